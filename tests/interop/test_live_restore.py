"""`--restore-to`: a disk is used while it is copied out of its source."""
import json
import os
from pathlib import Path

import pbs
import pytest
import vma
from harness import DISKPORT, KIB, MIB, Server, attempt, refusal, refusal_to_serve, run, wait_until
from images import (
    assert_clean,
    assert_same,
    compress,
    compressible,
    convert,
    create,
    noise,
    qemu_info,
    qemu_read,
    settings,
    write,
)
from model import exercise
from numbered import NumberedWriter
from outcomes import assert_unreadable
from storage import file_system, fill

DISK = compressible(5 * MIB) + bytes(2 * MIB) + noise(MIB)
ENDED = "its restore has ended"


def backup(disk: bytes = DISK, name: str = "backup.vma.zst") -> Path:
    return compress("zstd -T2 -B1M", vma.archive({"drive-scsi0": disk}), name)


def source_of(kind: str) -> Path:
    if kind == "pbs":
        return pbs.Datastore().add_snapshot({"drive-scsi0": DISK})
    if kind == "tar":
        run("tar", "cf", "appliance.tar", convert(DISK, "disk.vmdk", "-o", "subformat=streamOptimized"))
        return Path("appliance.tar")
    return backup() if kind == "vma" else create("cloud.qcow2", len(DISK), backing=convert(DISK, "base.qcow2", "-c"))


@pytest.mark.concurrent
@pytest.mark.parametrize("kind", ["vma", "pbs", "tar", "qcow2"])
def test_clients_agree_with_a_model_and_the_target_then_stands_alone(kind: str) -> None:
    source = source_of(kind)
    with Server("--restore-to", "vm.qcow2", "--rate=8M", source) as server:
        idle = server.connect()
        expected = exercise(server, DISK)
        server.await_log(ENDED)
        wait_until(lambda: not server.has_open(source.name))
        assert idle.pread(len(DISK), 0) == expected and not server.listed()["jobs"]
    run("rm", "-r", source)
    assert_clean("vm.qcow2")
    assert_same(qemu_read("vm.qcow2"), expected)
    with Server("--restore-to", "vm.qcow2", source) as server:
        assert_same(server.read(), expected)


@pytest.mark.parametrize("end", ["stop", "crash", "cancel"])
def test_the_same_command_goes_on_where_it_was(end: str) -> None:
    source = backup()
    with Server("--restore-to", "vm.qcow2", "--rate=1M", "--metrics", "127.0.0.1:0", source) as server:
        writer = NumberedWriter([server.connect()], [DISK])
        wait_until(lambda: server.listed()["jobs"] and server.listed()["jobs"][0]["done"] > 0)
        writer.step()
        (job,) = server.listed()["jobs"]
        assert (job["command"], job["total"]) == ("restore", 6 * MIB)
        assert f'command="restore",image="vm.qcow2"}} {6 * MIB}' in server.metrics()
        assert "unfinished restore" in refusal("snapshot", "create", "vm.qcow2", "x")
        if end == "cancel":
            run(DISKPORT, "disconnect", job["id"])
            wait_until(lambda: "cancelled" in (server.listed()["jobs"][0]["problem"] or ""))
            run(DISKPORT, "backup", "vm.qcow2", "backups")
            writer.assert_current(qemu_read(*Path("backups/vm").glob("*.qcow2")))
        if end == "crash":
            server.crash()
    assert "diskport-restore" in attempt("qemu-io", "-r", "vm.qcow2").stderr
    assert "--restore-to" in refusal_to_serve("vm.qcow2")
    assert "unfinished restore" in refusal("snapshot", "create", "vm.qcow2", "x")
    other = backup(noise(len(DISK)), "other.vma.zst")
    assert "another disk" in refusal_to_serve("--restore-to", "vm.qcow2", other)
    run("cp", source, "copied.vma.zst")
    other.rename(source)
    assert "has been changed" in refusal_to_serve("--restore-to", "vm.qcow2", source)
    with Server("--restore-to", "vm.qcow2", "--rate=4M", "copied.vma.zst") as server:
        wait_until(lambda: ENDED in server.log or any(each["total"] for each in server.listed()["jobs"]))
        assert all(each["total"] < 6 * MIB for each in server.listed()["jobs"])
        server.await_log(ENDED)
    writer.assert_current(qemu_read("vm.qcow2"))
    Path("copied.vma.zst").unlink()
    with Server("--restore-to", "vm.qcow2", "copied.vma.zst") as server:
        writer.assert_current(server.read())


def test_a_reload_does_not_restore_a_target_anew_under_its_clients() -> None:
    with Server(
        "--config", settings(f'[[export]]\nname = ""\npath = "{backup()}"\nrestore-to = "vm.qcow2"\n')
    ) as server:
        handle = server.connect()
        handle.pwrite(b"kept", 0)
        Path("vm.qcow2").rename("aside.qcow2")
        assert "it is gone" in server.reload()
        assert handle.pread(4, 0) == b"kept" and not Path("vm.qcow2").exists()


def test_what_a_client_reads_is_kept_at_once_with_all_that_was_decoded_for_it() -> None:
    snapshot = pbs.Datastore(chunk=4 * MIB).add_snapshot({"drive-scsi0": noise(32 * MIB)})
    with Server("--restore-to", "vm.qcow2", "--rate=64k", snapshot) as server:
        server.connect().pread(512, 25 * MIB)
        wait_until(lambda: any(each["done"] >= 4 * MIB for each in server.listed()["jobs"]))
    alone = json.dumps({"driver": "qcow2", "file": {"filename": "vm.qcow2"}, "backing": None})
    assert qemu_read(f"json:{alone}")[20 * MIB :] == bytes(4 * MIB) + noise(32 * MIB)[24 * MIB : 28 * MIB] + bytes(
        4 * MIB
    )


def test_a_directory_takes_every_disk_and_serves_them_without_the_source() -> None:
    disks = {"drive-scsi0": noise(MIB), "drive-scsi1": DISK}
    source = compress("zstd", vma.archive(disks, {"qemu-server.conf": b"boot: order=scsi1\n"}), "backup.vma.zst")
    source.chmod(0o600)
    config = settings(f'[[export]]\nname = "vm"\npath = "{source}"\nrestore-to = "disks/"\nrate = "64M"\n')
    for _ in ("with the source", "without it"):
        with Server("--config", config) as server:
            assert sorted(server.exports()) == ["vm", "vm/drive-scsi0", "vm/drive-scsi1"]
            assert [server.read(name) for name in ("vm", "vm/drive-scsi0")] == [DISK, noise(MIB)]
            wait_until(lambda: not source.exists() or server.log.count(ENDED) == 2)
            source.unlink(missing_ok=True)
            assert "reloaded" in server.reload() and "error" not in server.log
    for name, disk in disks.items():
        assert_same(qemu_read(f"disks/{name}.qcow2"), disk)
        assert os.stat(f"disks/{name}.qcow2").st_mode & 0o077 == 0


def test_lost_data_gives_errors_and_leaves_the_restore_unfinished_with_the_writes() -> None:
    source = write("cut.vma", vma.archive({"drive-scsi0": noise(8 * MIB)})[: 6 * MIB])
    with Server("--restore-to", "vm.qcow2", source) as server:
        handle = server.connect()
        handle.pwrite(b"w" * 64 * KIB, 7 * MIB)
        server.await_log("stays unfinished")
        assert "--salvage" in server.listed()["jobs"][0]["problem"] and "stalled" in run(DISKPORT, "list")
        assert_unreadable(handle, 7 * MIB + 64 * KIB)
        assert handle.pread(MIB, 0) == noise(8 * MIB)[:MIB]
    assert "backing-filename" in qemu_info("vm.qcow2")
    with Server("--restore-to", "vm.qcow2", "--salvage", source) as server:
        server.await_log(ENDED)
    assert qemu_read("vm.qcow2")[7 * MIB :] == b"w" * 64 * KIB + bytes(MIB - 64 * KIB)


def test_an_unrelated_file_is_never_used_or_overwritten() -> None:
    source = backup()
    for target in (create("other.qcow2"), write("text.qcow2", b"notes"), create("disks/drive-scsi0.qcow2")):
        stored = target.read_bytes()
        assert "left alone" in refusal_to_serve("--restore-to", target.parent if target.parent.name else target, source)
        assert target.read_bytes() == stored
    assert "qcow2" in refusal_to_serve("--restore-to", "vm.raw", source)
    assert "leave out" in refusal_to_serve("-r", "--restore-to", "vm.qcow2", source)
    assert "restore-to" in refusal_to_serve("--rate=1M", source)
    assert not list(Path().glob("vm*"))


@pytest.mark.parametrize("moved", ["moved.qcow2", "moved.raw"])
def test_the_same_command_finds_a_target_that_has_been_moved(moved: str) -> None:
    source = backup()
    with Server("--restore-to", "vm.qcow2", source) as server:
        server.await_log(ENDED)
        run(DISKPORT, "move", "vm.qcow2", moved)
        server.connect().pwrite(b"later", 0)
    with Server("--restore-to", "vm.qcow2", source) as server:
        assert_same(server.read(), b"later" + DISK[5:])


@pytest.mark.system
def test_a_full_target_stalls_the_job_and_not_the_guest() -> None:
    source = backup(noise(24 * MIB))
    with file_system("ext4", 64 * MIB) as folder:
        ballast = fill(folder, leave=16 * MIB)
        with Server("--restore-to", folder / "vm.qcow2", "--rate=16M", source) as server:
            server.await_log("left to the guests")
            server.connect().pwrite(b"x" * MIB, 23 * MIB)
            ballast.unlink()
            server.await_log(ENDED)
        assert_same(qemu_read(folder / "vm.qcow2"), noise(24 * MIB)[: 23 * MIB] + b"x" * MIB)

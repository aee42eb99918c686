"""`diskport move`: the old name leads to the copy with all the writes, at every moment."""
import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbd
import pytest
from harness import (
    DISKPORT,
    MIB,
    PATIENCE,
    Server,
    Word,
    attempt,
    await_end,
    background,
    extents,
    refusal,
    run,
    wait_until,
)
from images import assert_clean, assert_same, convert, create, noise, qemu_info, qemu_read, settings, write
from model import exercise
from numbered import NumberedWriter
from storage import file_system, fill, loop_device

SIZE = 8 * MIB
INITIAL = noise(5 * MIB) + bytes(3 * MIB)


@pytest.mark.concurrent
@pytest.mark.parametrize(
    "source, target", [("qcow2", "qcow2"), ("qcow2", "raw"), ("raw", "qcow2"), ("qed", "qed"), ("raw", "raw")]
)
def test_clients_agree_with_a_model_and_a_restart_finds_their_writes(source: str, target: str) -> None:
    image, moved = convert(INITIAL, f"old/disk.{source}"), Path(f"new/disk.{target}")
    image.chmod(0o640)
    moved.parent.mkdir()
    with Server("-f", source, image) as server, ThreadPoolExecutor(1) as pool:
        idle = server.connect()
        moving = pool.submit(run, DISKPORT, "move", "--rate=32M", image, moved)
        expected = bytearray(exercise(server, INITIAL, steps=300))
        moving.result()
        assert not server.has_open("/old/")
        assert "reloaded" in server.reload()
        idle.pwrite(b"later", 0)
        expected[:5] = b"later"
        assert server.listed()["exports"][0]["path"] == str(moved.resolve())
        run(DISKPORT, "convert", image, "copy.raw")
        assert_same(qemu_read("copy.raw"), bytes(expected))
        server.crash()
    with Server("-f", source, image) as server:
        assert_same(server.read(), bytes(expected))
    assert_same(qemu_read(moved), bytes(expected))
    assert moved.stat().st_mode & 0o777 == 0o640 and os.listdir("new") == [moved.name]
    assert "lacks all writes" in refusal("serve", "-k", "s", f"{image}.diskport-outdated")
    # Through the old name, QEMU reads the right disk or none.
    assert image.exists() == (source == target)


def test_it_ends_under_a_client_that_writes_as_fast_as_it_can() -> None:
    image = convert(INITIAL, "disk.qcow2")
    with Server(image) as server:
        hammer: list[Word] = [
            "qemu-img",
            "bench",
            "-w",
            "-f",
            "raw",
            "-c",
            10**9,
            "-d",
            16,
            "-s",
            "64k",
            "-S",
            "192k",
            server.uri(),
        ]
        with background(*hammer) as client:
            wait_until(lambda: server.listed()["clients"])
            run(DISKPORT, "move", "--rate=16M", image, "moved.qcow2")
            assert client.poll() is None
    assert_clean("moved.qcow2")


@pytest.mark.uninstrumented
@pytest.mark.parametrize("calls", ["link,linkat", "symlink,symlinkat", "rename,renameat2", "fsync", "unlink"])
def test_a_server_that_is_killed_at_any_step_comes_back_with_all_writes(calls: str) -> None:
    for count in range(1, 20):
        image, moved = convert(INITIAL, f"{count}/disk.qcow2"), Path(f"{count}/moved.qcow2")
        with Server(image) as server:
            inject: list[Word] = [
                "-e",
                calls,
                "-e",
                f"inject={calls}:signal=KILL:when={count}",
                "-p",
                server.process.pid,
            ]
            writer = NumberedWriter([server.connect()], [INITIAL])
            (keeper,) = server.children()
            with background("strace", "-f", "-qq", "-o", "trace", *inject):
                wait_until(lambda: "TracerPid:\t0" not in Path(f"/proc/{server.process.pid}/status").read_text())
                try:
                    with writer.running():
                        has_moved = attempt(DISKPORT, "move", image, moved).returncode == 0
                except nbd.Error:
                    pass
                assert has_moved or server.process.wait() == -signal.SIGKILL
            server.kill()
            await_end(keeper)
        with Server(image) as server:
            writer.assert_has_answered(server.read())
        if moved.exists():
            writer.assert_has_answered(qemu_read(moved))
        if not image.is_symlink():
            run(DISKPORT, "move", image, moved)
        writer.assert_has_answered(qemu_read(moved))
        if has_moved:
            break
    assert 1 < count < 19


def test_snapshots_stay_behind_and_bitmaps_and_backups_go_on() -> None:
    image = create("disk.qcow2", SIZE, backing=convert(INITIAL, "base.qcow2"))
    run("qemu-img", "snapshot", "-c", "early", image)
    run("qemu-img", "bitmap", "--add", image, "changes")
    with Server("--snapshots", "-B", "changes", image) as server:
        run(DISKPORT, "backup", image, "backups")
        reader = server.connect("@early")
        assert "reads one" in refusal("move", image, "moved.qcow2")
        reader.shutdown()
        wait_until(lambda: not server.listed()["clients"])
        assert "offers a bitmap" in refusal("move", image, "moved.raw")
        run(DISKPORT, "move", image, "moved.qcow2")
        context = "qemu:dirty-bitmap:changes"
        assert extents(server.connect("", [context]), context) == [(0, SIZE, 1)]
        for method in ("comparison", "bitmap"):
            assert json.loads(run(DISKPORT, "backup", "--json", image, "backups"))["backups"][0]["method"] == method
    assert "backing-filename" not in qemu_info("moved.qcow2")
    run(DISKPORT, "convert", "-f", "qcow2", "-l", "early", "disk.qcow2.diskport-outdated", "early.raw")
    assert_same(Path("early.raw").read_bytes(), INITIAL)


def test_a_disk_at_rest_moves_on_and_back_and_needs_no_place_that_it_has_left() -> None:
    image = convert(INITIAL, "disk.qcow2")
    for place in ("a/disk.qcow2", "b/disk.qed", "c/disk.qed"):
        Path(place).parent.mkdir()
        run(DISKPORT, "move", image, place)
    run("rm", "-r", "a", "b", "disk.qcow2.diskport-outdated")
    run(DISKPORT, "move", image, image)
    run("rm", "-r", "c")
    assert not image.is_symlink()
    assert_same(qemu_read(image), INITIAL)


@pytest.mark.parametrize(
    "meanwhile, cause", [("echo other >moved.qcow2", "it exists"), ("ln disk.qcow2 twin", "linked")]
)
def test_names_that_change_during_the_copy_stop_the_switch(meanwhile: str, cause: str) -> None:
    image = convert(INITIAL, "disk.qcow2")
    with Server(image) as server:
        with background(DISKPORT, "move", "--rate=1M", image, "moved.qcow2", stderr=subprocess.PIPE) as move:
            wait_until(lambda: any(each["total"] for each in server.listed()["jobs"]))
            run("sh", "-c", meanwhile)
            assert cause in move.communicate(timeout=PATIENCE)[1].decode()
    assert not image.is_symlink() and not list(Path().glob("*.diskport-*"))
    assert [path.read_text() for path in Path().glob("moved*")] == ["other\n"] * ("echo" in meanwhile)


def test_an_encrypted_disk_stays_so() -> None:
    unlock: list[Word] = ["--passphrase-file", write("secret", b"sesame")]
    quick = ["-o", "encrypt.iter-time=10"]
    run(DISKPORT, "convert", "-o", "encrypt.format=luks", *quick, *unlock, write("plain.raw", INITIAL), "disk.qcow2")
    with Server(*unlock, "disk.qcow2"):
        assert "passphrase" in refusal("move", "disk.qcow2", "moved.qcow2")
        assert "wrong passphrase" in refusal(
            "move", "--passphrase-file", write("wrong", b"x"), "disk.qcow2", "moved.qcow2"
        )
        assert "must be too" in refusal("move", *unlock, "disk.qcow2", "moved.raw")
        run(DISKPORT, "move", *unlock, *quick, "disk.qcow2", "moved.qcow2")
    options = "driver=qcow2,file.filename=moved.qcow2,encrypt.key-secret=key"
    assert_same(qemu_read("--object", "secret,id=key,file=secret", "--image-opts", options), INITIAL)


def test_what_a_restart_would_not_find_is_refused_at_the_start() -> None:
    image = convert(INITIAL, "disks/disk.qcow2")
    with Server("--writable", "disks") as server:
        server.connect("disk.qcow2")
        assert "follows no links" in refusal("move", image, "moved.qcow2")
    top = create("disks/top.qcow2", SIZE, backing="gone.qcow2")
    with Server("--config", settings(f'[[export]]\npath = "{top}"\nbacking = "{image}"\n')):
        assert "names its backing files" in refusal("move", top, "moved.qcow2")
    assert "it exists" in refusal("move", "--force", image, top)
    assert "cannot be written" in refusal("move", image, "moved.vmdk")
    assert "cannot find this directory" in refusal("move", image, "nowhere/moved.qcow2")
    os.link(image, "twin.qcow2")
    assert "hard links" in refusal("move", image, "moved.qcow2")
    assert sorted(os.listdir("disks")) == ["disk.qcow2", "top.qcow2"] and not list(Path().glob("moved*"))


@pytest.mark.system
def test_a_device_gets_the_disk_and_keeps_nothing_of_its_own() -> None:
    image = convert(INITIAL, "disk.qcow2")
    with loop_device(write("store", noise(SIZE + MIB, 1))) as device:
        with Server(image) as server:
            writer = NumberedWriter([server.connect()], [INITIAL])
            assert "--force" in refusal("move", image, device)
            with writer.running():
                run(DISKPORT, "move", "--force", image, device)
            assert "whole local file" in refusal("move", image, "again.qcow2")
        with Server(image) as server:
            disk = server.read()
    writer.assert_current(disk[:SIZE])
    assert disk[SIZE:] == bytes(MIB)


@pytest.mark.system
def test_a_full_target_fails_the_move_and_no_write() -> None:
    image = convert(INITIAL, "disk.qcow2")
    with file_system("ext4", 32 * MIB) as folder, Server(image) as server:
        fill(folder, leave=6 * MIB)
        writer = NumberedWriter([server.connect()], [INITIAL])
        with writer.running():
            assert "space" in refusal("move", image, folder)
        assert not list(folder.glob("disk*")) and not image.is_symlink()
    writer.assert_current(qemu_read(image))

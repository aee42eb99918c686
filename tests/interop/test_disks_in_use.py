"""Commands on an image that a server holds, while a client writes to it."""
import contextlib
import json
import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbd
import pytest
from harness import (
    DISKPORT,
    KIB,
    MIB,
    PATIENCE,
    Server,
    Word,
    attempt,
    background,
    extents,
    info,
    read_range,
    refusal,
    run,
    wait_until,
)
from images import (
    Qcow2,
    assert_clean,
    assert_same,
    convert,
    create,
    held_by_qemu,
    noise,
    qemu_info,
    qemu_read,
    settings,
    write,
)
from numbered import NumberedWriter
from storage import file_system, fill

SIZE = 8 * MIB
INITIAL = noise(5 * MIB) + bytes(3 * MIB)
LUKS = "encrypt.format=luks,encrypt.iter-time=10"


@contextlib.contextmanager
def slow_copy(server: Server, image: Word, **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """A conversion that has its view, and that reads no more of it until its standard output is read."""
    with background(DISKPORT, "convert", image, "-", stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options) as copy:
        wait_until(lambda: server.listed()["jobs"])
        yield copy


@pytest.mark.concurrent
@pytest.mark.parametrize("options", ["compat=1.1", "compat=0.10", "extended_l2=on", "cluster_size=512"])
def test_each_snapshot_is_the_disk_after_a_prefix_of_the_writes(options: str) -> None:
    image = convert(INITIAL, "disk.qcow2", "-o", options)
    with Server(image) as server:
        writer = NumberedWriter([server.connect()], [INITIAL])
        bounds = {}
        with writer.running():
            for name in ("a", "b", "gone", "c"):
                before = writer.answered
                run(DISKPORT, "snapshot", "create", image, name)
                bounds[name] = range(before, writer.answered + 3)
            run(DISKPORT, "snapshot", "delete", image, "gone")
            del bounds["gone"]
            assert [each["name"] for each in info(image)["snapshots"]] == list(bounds)
            assert "no damage found" in run(DISKPORT, "check", image)
            run(DISKPORT, "convert", "-l", "b", image, "b.raw")
    assert_clean(image)
    writer.assert_current(qemu_read(image))
    for name, moments in bounds.items():
        assert writer.moment_of(qemu_read("-l", name, image)) in moments
    assert_same(Path("b.raw").read_bytes(), qemu_read("-l", "b", image))


@pytest.mark.concurrent
@pytest.mark.parametrize("kind", ["raw", "qcow2", "qed", "overlay", "data file", "encrypted"])
def test_a_copy_is_the_disk_after_a_prefix_of_the_writes(kind: str) -> None:
    flags: list[Word] = []
    if kind == "overlay":
        image = create("disk.qcow2", SIZE, backing=convert(INITIAL, "base.qed"))
    elif kind == "data file":
        image = convert(INITIAL, "disk.qcow2", "-o", "data_file=data.raw")
    elif kind == "encrypted":
        image, flags = Path("disk.qcow2"), ["--passphrase-file", write("secret", b"sesame")]
        run(DISKPORT, "convert", "-o", LUKS, *flags, write("plain.raw", INITIAL), image)
    else:
        image = convert(INITIAL, f"disk.{kind}")
    with Server(*flags, image) as server:
        writer = NumberedWriter([server.connect()], [INITIAL])
        with writer.running():
            before = writer.answered
            run(DISKPORT, "convert", "--rate=10M", image, "copy.qcow2")
            after = writer.answered
        assert before <= writer.moment_of(qemu_read("copy.qcow2")) < after
        writer.assert_current(server.read())


def test_volumes_of_a_served_image_include_what_has_not_been_flushed() -> None:
    run("mke2fs", "-q", "-t", "ext4", "-L", "fresh", "volume.raw", "4M")
    image = create("disk.qcow2")
    with Server(image) as server:
        server.connect().pwrite(Path("volume.raw").read_bytes(), 0)
        assert "fresh" in run(DISKPORT, "volumes", image)
        assert info(image)["served-by-pid"] == server.process.pid


def test_check_finds_damage_and_leaks_in_a_served_image() -> None:
    image = convert(INITIAL, "disk.qcow2")
    Qcow2(image).set_entry(0, 0)
    with Server(image) as server:
        handle = server.connect()
        handle.pwrite(b"x", 6 * MIB)
        done = attempt(DISKPORT, "check", "--json", image)
        assert (done.returncode, json.loads(done.stdout)["leaks"]) == (3, 1)
        client = server.listed()["clients"][0]["id"]
        assert f"ID {client}" in refusal("check", "--repair", image)
        handle.shutdown()
        wait_until(lambda: not server.listed()["clients"])
        assert "repaired 0 errors and 1 leaked cluster" in run(DISKPORT, "check", "--repair", image)
        server.connect().pwrite(b"y", 7 * MIB)
    assert_clean(image)
    assert qemu_read(image)[6 * MIB :: MIB] == b"xy"


def test_revert_waits_for_no_client_and_names_them() -> None:
    image = convert(INITIAL, "disk.qcow2")
    with Server(image) as server:
        handle = server.connect()
        run(DISKPORT, "snapshot", "create", image, "before")
        handle.pwrite(b"later", 0)
        client = server.listed()["clients"][0]
        message = refusal("snapshot", "revert", image, "before")
        assert client["peer"] in message and f"ID {client['id']}" in message and "diskport disconnect" in message
        assert handle.pread(5, 0) == b"later"
        run(DISKPORT, "disconnect", client["id"])
        run(DISKPORT, "snapshot", "revert", image, "before")
        assert_same(server.read(), INITIAL)
    assert_clean(image)


def test_new_snapshots_and_bitmaps_are_offered_at_once() -> None:
    image = convert(INITIAL, "disk.qcow2")
    config = settings(f'[[export]]\nname = "vm"\npath = "{image}"\nsnapshots = true\nbitmap = "since"\n')
    run(DISKPORT, "bitmap", "add", image, "since")
    with Server("--config", config) as server:
        handle = server.connect("vm")
        run(DISKPORT, "snapshot", "create", image, "monday")
        run(DISKPORT, "bitmap", "remove", image, "since")
        run(DISKPORT, "bitmap", "add", image, "since")
        handle.pwrite(b"x", MIB)
        assert server.exports() == ["vm", "vm/@monday"]
        snapshot = server.connect("vm/@monday")
        context = "qemu:dirty-bitmap:since"
        watcher = server.connect("vm", [context])
        run(DISKPORT, "snapshot", "create", image, "tuesday")
        handle.pwrite(b"x", 2 * MIB)
        assert [offset for offset, _, dirty in extents(watcher, context) if dirty] == [MIB, 2 * MIB]
        assert_same(read_range(snapshot, 0, SIZE), INITIAL)
        assert "in use by" in refusal("snapshot", "delete", image, "monday")
        run(DISKPORT, "snapshot", "delete", image, "tuesday")
        run(DISKPORT, "bitmap", "remove", image, "since")
        assert server.exports() == ["vm", "vm/@monday"]
        # The client that still asks for the bitmap must not be told that anything is unchanged.
        assert extents(watcher, context) == [(0, SIZE, 1)]
    assert_clean(image)


def test_a_bitmap_that_is_edited_in_use_has_the_changes_made_while_it_was_enabled() -> None:
    image = create("disk.qcow2", SIZE)
    with Server(image) as server:
        handle = server.connect()
        for at, action in enumerate(["add", "clear", "disable", "enable"]):
            run(DISKPORT, "bitmap", action, image, "changes")
            handle.pwrite(b"x", at * MIB)
        assert "is taken" in refusal("bitmap", "add", image, "changes")
        handle.pwrite(b"x", 5 * MIB)
        server.crash()
    assert_clean(image)
    context = "qemu:dirty-bitmap:changes"
    handle = nbd.NBD()
    handle.add_meta_context(context)
    handle.connect_systemd_socket_activation(["qemu-nbd", "-r", "-B", "changes", str(image)])
    assert [offset // MIB for offset, _, dirty in extents(handle, context) if dirty] == [1, 3, 5]


@pytest.mark.concurrent
@pytest.mark.parametrize("kind", ["raw", "qcow2", "qed"])
def test_resize_shows_to_new_clients_while_an_old_one_writes(kind: str) -> None:
    image = convert(INITIAL, f"disk.{kind}")
    with Server(image) as server:
        writer = NumberedWriter([server.connect()], [INITIAL])
        with writer.running():
            run(DISKPORT, "resize", image, "+1M")
            run(DISKPORT, "resize", image, "2G")
            assert "can only grow" in refusal("resize", image, "1G")
        handle = server.connect()
        assert handle.get_size() == 2048 * MIB
        assert handle.pread(2 * MIB, SIZE) == bytes(2 * MIB)
        handle.pwrite(b"end", 2048 * MIB - 3)
        writer.assert_current(read_range(handle, 0, SIZE))
    assert qemu_info(image)["virtual-size"] == 2048 * MIB
    assert kind == "raw" or attempt("qemu-img", "check", image).returncode == 0


def test_a_running_qemu_learns_the_new_size_as_the_manual_says() -> None:
    image = convert(INITIAL, "disk.qcow2")
    with Server(image) as server:
        drive = f"if=none,id=disk,driver=nbd,server.type=unix,server.path={server.socket},reconnect-delay=60"
        machine = ["qemu-system-x86_64", "-M", "none", "-display", "none", "-monitor", "stdio", "-drive", drive]
        with background(*machine, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as qemu:
            wait_until(lambda: server.listed()["clients"])
            run(DISKPORT, "resize", image, "16M")
            run(DISKPORT, "disconnect", server.listed()["clients"][0]["id"])
            commands = ['qemu-io disk "read 0 512"', "block_resize disk 16M", 'qemu-io disk "write -P 7 15M 1M"', "q\n"]
            output = qemu.communicate("\n".join(commands).encode(), PATIENCE)[0].decode()
        assert "wrote 1048576/1048576" in output, output
        assert_same(server.read(), INITIAL + bytes(7 * MIB) + b"\7" * MIB)


def test_a_stalled_copy_is_listed_delays_no_write_and_stays_right() -> None:
    data = noise(64 * MIB)
    image = convert(data, "disk.qcow2")
    with Server(image) as server, slow_copy(server, image) as copy:
        (job,) = server.listed()["jobs"]
        assert (job["command"], job["process"]) == ("convert", copy.pid)
        assert f"convert with pid {copy.pid}" in run(DISKPORT, "list")
        handle = server.connect()
        handle.zero(60 * MIB, 2 * MIB)
        run(DISKPORT, "snapshot", "create", image, "meanwhile")
        run(DISKPORT, "resize", image, "+1M")
        handle.pwrite(b"x" * MIB, 63 * MIB)
        assert_same(copy.communicate(timeout=PATIENCE)[0], data)
        assert copy.returncode == 0


@pytest.mark.parametrize("end", ["killed", "cancelled", "server stops"])
def test_a_copy_that_ends_early_leaves_nothing_and_harms_no_write(end: str) -> None:
    image = convert(noise(64 * MIB), "disk.qcow2")
    Path("scratch").mkdir()

    def scratch_files() -> list[str]:
        return [path for path in server.open_files().values() if "/scratch/" in path]

    with Server(image) as server, slow_copy(server, image, env=os.environ | {"TMPDIR": "scratch"}) as copy:
        handle = server.connect()
        handle.pwrite(b"x" * MIB, 60 * MIB)
        assert scratch_files()
        if end == "killed":
            copy.kill()
        elif end == "cancelled":
            run(DISKPORT, "disconnect", server.listed()["jobs"][0]["id"])
        else:
            assert server.stop() == 0
        errors = copy.communicate(timeout=PATIENCE)[1].decode()
        assert copy.returncode == -signal.SIGKILL or (copy.returncode == 1 and "has cancelled this" in errors)
        if end != "server stops":
            wait_until(lambda: not server.listed()["jobs"] and not scratch_files())
            handle.pwrite(b"y", 61 * MIB)
    assert not os.listdir("scratch")
    assert qemu_read(image)[60 * MIB : 61 * MIB] == b"x" * MIB


@pytest.mark.system
@pytest.mark.parametrize("holds_image", [False, True])
def test_a_full_scratch_space_fails_the_copy_and_no_write(holds_image: bool) -> None:
    with file_system("ext4", 160 * MIB) as folder:
        image = create((folder if holds_image else Path()) / "disk.qcow2", "128M")
        with Server(image) as server:
            handle = server.connect()
            for offset in range(0, 80 * MIB, 16 * MIB):
                handle.pwrite(b"a" * 16 * MIB, offset)
            handle.flush()
            if not holds_image:
                fill(folder, leave=28 * MIB)
            with slow_copy(server, image, env=os.environ | {"TMPDIR": str(folder)}) as copy:
                handle.pwrite(b"b" * 32 * MIB, 48 * MIB)
                # Beside the image, the old data has fitted, and is then in the way of new clusters.
                if holds_image:
                    fill(folder)
                    handle.pwrite(b"c" * 24 * MIB, 96 * MIB)
                handle.flush()
                errors = copy.communicate(timeout=PATIENCE)[1].decode()
                assert copy.returncode == 1 and "TMPDIR" in errors, errors
        assert_clean(image)
        assert qemu_read(image)[64 * MIB : 80 * MIB] == b"b" * 16 * MIB


def test_list_shows_clients_and_disconnect_drops_only_one() -> None:
    image = create("disk.qcow2")
    with Server("--config", settings(f'[[export]]\nname = "vm"\npath = "{image}"\n')) as server:
        first, second = server.connect("vm"), server.connect("vm")
        first.pwrite(b"kept", 0)
        state = server.listed()
        assert [(each["name"], Path(each["path"]).name) for each in state["exports"]] == [("vm", image.name)]
        assert [(each["export"], each["writable"]) for each in state["clients"]] == [("vm", True)] * 2
        assert abs(state["clients"][0]["since"] - time.time()) < PATIENCE
        assert state["clients"][0]["id"] in run(DISKPORT, "list")
        run(DISKPORT, "disconnect", state["clients"][0]["id"])
        server.wait_until_dropped(first)
        assert second.pread(4, 0) == b"kept"
        assert "no such client" in refusal("disconnect", state["clients"][0]["id"])
        assert "is no ID" in refusal("disconnect", "7")
        assert server.log.count('using the export "vm"') == 2
        server.await_log(f"(ID {state['clients'][0]['id']}): has left")


def test_an_error_names_a_holder_that_is_not_diskport() -> None:
    image = create("disk.qcow2")
    with held_by_qemu(image) as pid:
        for command in (f"snapshot create {image} x", f"resize {image} 1G", f"backup {image} backups"):
            message = refusal(*command.split())
            assert "qemu-io" in message and str(pid) in message, message


@pytest.mark.system
def test_only_root_and_the_servers_user_give_commands(monkeypatch: pytest.MonkeyPatch) -> None:
    # Other users may have no way to the checkout, or to the test's own folder.
    home = tempfile.TemporaryDirectory()
    os.chmod(home.name, 0o755)
    monkeypatch.chdir(home.name)
    program = shutil.copy(DISKPORT, home.name)
    image = create("disk.qcow2")
    image.chmod(0o666)
    with Server("--user", "nobody", image) as server:
        server.connect()
        client = server.listed()["clients"][0]["id"]
        for command in (["snapshot", "create", image, "x"], ["convert", image, "-"], ["disconnect", client]):
            done = attempt(program, *command, user="daemon")
            assert done.returncode == 1 and "only root and the server's user" in done.stderr and not done.stdout, done
        assert client not in run(program, "list", user="daemon")
        run(program, "snapshot", "create", image, "by-its-user", user="nobody")
        run(program, "snapshot", "create", image, "by-root")
    assert [each["name"] for each in qemu_info(image)["snapshots"]] == ["by-its-user", "by-root"]


def test_an_image_that_a_directory_serves_is_edited_with_a_client_or_without() -> None:
    image = convert(INITIAL, "disks/vm.qcow2")
    with Server("--writable", "disks") as server:
        run(DISKPORT, "snapshot", "create", image, "idle")
        handle = server.connect("vm.qcow2")
        handle.pwrite(b"x" * 4 * KIB, 0)
        run(DISKPORT, "snapshot", "create", image, "busy")
        handle.pwrite(b"y" * 4 * KIB, 0)
    assert [qemu_read("-l", name, image)[:1] for name in ("idle", "busy")] == [INITIAL[:1], b"x"]

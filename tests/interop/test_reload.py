"""SIGHUP: who stays, who goes, and where writes land."""
import errno

import pytest

import wire
from harness import DISKPORT, MIB, Server, attempt, background, errno_of, refusal, run, wait_until
from images import assert_same, create, noise, qemu_io, settings, write


@pytest.mark.concurrent
def test_reload() -> None:
    def export(name: str, more: str = "") -> str:
        return f'[[export]]\nname = "{name}"\npath = "{name}.qcow2"\n{more}\n'

    for name in ("kept", "demoted", "removed", "promoted", "added"):
        create(f"{name}.qcow2")
    settings(export("kept") + export("demoted") + export("removed") + export("promoted", "read-only = true"))
    with Server("--config", "settings.toml") as server:
        kept, demoted, removed = (server.connect(name) for name in ("kept", "demoted", "removed"))
        removed.pwrite(b"\1" * 512, 0)
        for broken in ("[[export", export("kept").replace("kept.qcow2", "mistyped"), export("kept", 'offset = "1T"')):
            settings(broken)
            assert "stay in force" in server.reload()
        assert len(server.exports()) == 4

        settings(export("kept") + export("demoted", "read-only = true") + export("promoted") + export("added"))
        assert "reloaded" in server.reload()
        server.wait_until_dropped(removed)
        server.await_log("no longer write")
        assert errno_of(demoted.pwrite, b"x", 0) == errno.EPERM and demoted.pread(1, 0) == b"\0"
        for handle in (kept, server.connect("promoted"), server.connect("added")):
            handle.pwrite(b"x", 0)
        wait_until(lambda: attempt("qemu-img", "check", "removed.qcow2").returncode == 0)
        qemu_io("removed.qcow2", "read -P 1 0 512")


def test_each_export_has_its_own_overlay_and_a_reload_can_remove_it() -> None:
    write("golden.raw", b"gold")
    exports = [
        f'[[export]]\nname = "{name}"\npath = "golden.raw"\n{how} = true\n'
        for name, how in (("a", "snapshot"), ("b", "snapshot"), ("c", "read-only"))
    ]
    with Server("--config", settings("".join(exports))) as server:
        server.connect("a").pwrite(b"mine", 0)
        assert [server.read(name) for name in "abc"] == [b"mine", b"gold", b"gold"]
        settings("")
        server.reload()
        wait_until(lambda: attempt("qemu-io", "-f", "raw", "-c", "flush", "golden.raw").returncode == 0)


def test_a_reload_takes_rights_away_even_if_a_file_cannot_be_reopened_yet() -> None:
    write("a.raw", b"a"), write("b.raw", b"b")
    with Server(
        "--config", settings('[[export]]\npath = "a.raw"\nread-only = true\n[[export]]\npath = "b.raw"')
    ) as server:
        reader, removed = server.connect("a.raw"), server.connect("b.raw")
        settings('[[export]]\npath = "a.raw"')
        assert "stays open as it was" in server.reload()
        server.wait_until_dropped(removed)
        assert reader.pread(1, 0) == b"a"


def test_requests_that_wait_behind_a_dropped_client_are_not_carried_out() -> None:
    image = write("disk.raw", noise(32 * MIB))
    with Server("--config", settings('[[export]]\npath = "disk.raw"')) as server:
        client = wire.Client(server.socket).go(b"disk.raw")
        client.send(wire.request(wire.READ, 0, 32 * MIB) * 9 + wire.request(wire.WRITE, 0, 1) + b"x")
        client.simple_reply()
        settings("")
        server.reload()
        server.await_log("dropped")
    assert_same(image.read_bytes(), noise(32 * MIB))


@pytest.mark.parametrize("path", ["dump", "dump/disk.qcow2"])
@pytest.mark.parametrize(
    "before, after",
    [
        ("writable = true", 'writable = true\ncache = "unsafe"'),
        ("read-only = true", "writable = true"),
        ("read-only = true", "read-only = true\nsnapshots = true"),
        ("snapshot = true", 'snapshot = true\ncache = "unsafe"'),
    ],
)
def test_another_manner_of_opening_drops_no_client_and_no_write(path: str, before: str, after: str) -> None:
    create("dump/disk.qcow2"), write("other.raw", b"other")
    export = f'[[export]]\npath = "{path}"\n'
    with Server("--config", settings(f'{export}{before}\n[[export]]\npath = "other.raw"')) as server:
        handle, removed = server.connect("disk.qcow2"), server.connect("other.raw")
        expected = b"\0" if handle.is_read_only() else b"x"
        if not handle.is_read_only():
            handle.pwrite(expected, 0)
        settings(export + after)
        assert "reloaded" in server.reload()
        server.wait_until_dropped(removed)
        server.await_log("stays open as it was")
        assert handle.pread(1, 0) == expected
        handle.shutdown()

        def has_new_rights() -> bool:
            late = server.connect("disk.qcow2")
            assert late.pread(1, 0) == expected
            is_read_only = late.is_read_only()
            late.shutdown()
            return bool(is_read_only == ("read-only" in after))

        wait_until(has_new_rights)
        assert server.log.count("dropped") == 1


@pytest.mark.parametrize("path", ["dump", "dump/disk.raw"])
def test_once_the_overlay_is_turned_off_writes_reach_the_image(path: str) -> None:
    image = write("dump/disk.raw", b"old")
    export = f'[[export]]\npath = "{path}"\n'
    with Server("--config", settings(export + "snapshot = true")) as server:
        handle = server.connect("disk.raw")
        handle.pwrite(b"tmp", 0)
        settings(export + "writable = true")
        server.reload()
        server.wait_until_dropped(handle)
        write_anew = ("qemu-io", "-f", "raw", "-c", "write -P 0x6e 0 3", server.uri("disk.raw"))
        wait_until(lambda: attempt(*write_anew).returncode == 0)
    assert image.read_bytes() == b"nnn"


def test_once_the_overlay_is_turned_on_no_write_reaches_the_image() -> None:
    image = write("disk.raw", b"old")
    with Server("--config", settings('[[export]]\npath = "disk.raw"')) as server:
        writer = server.connect("disk.raw")
        settings('[[export]]\npath = "disk.raw"\nsnapshot = true')
        assert "takes no writes" in server.reload()
        server.await_log("no longer write")
        assert errno_of(writer.pwrite, b"new", 0) == errno.EPERM and server.connect("disk.raw").is_read_only()
    assert image.read_bytes() == b"old"


def test_a_folders_overlay_goes_with_its_export() -> None:
    image = write("dump/disk.raw", b"old")
    with Server("--config", settings('[[export]]\npath = "dump"\nsnapshot = true')) as server:
        server.connect("disk.raw").pwrite(b"tmp", 0)
        settings("")
        server.reload()
        wait_until(lambda: attempt("qemu-io", "-f", "raw", "-c", "flush", image).returncode == 0)


def test_a_written_overlay_outlasts_changes_there_and_back_and_a_failed_reload() -> None:
    write("disk.raw", b"old")
    export = '[[export]]\npath = "disk.raw"\n'
    read_only, writable = f"{export}snapshot = true\nread-only = true", f"{export}snapshot = true"
    with Server("--config", settings(read_only)) as server:
        reader = server.connect("disk.raw")
        settings(writable), server.reload()
        reader.shutdown()
        wait_until(lambda: attempt("nbdinfo", "--can", "write", server.uri("disk.raw")).returncode == 0)
        writer = server.connect("disk.raw")
        writer.pwrite(b"new", 0)
        for text in (read_only, writable + '\ncache = "unsafe"', writable):
            settings(text)
            assert "reloaded" in server.reload() and server.read("disk.raw") == writer.pread(3, 0) == b"new"
        writer.shutdown()
        settings(export + 'offset = "1G"')
        assert "stay in force" in server.reload() and server.read("disk.raw") == b"new"


def test_settings_that_must_wait_for_a_client_are_checked_at_once() -> None:
    run("qemu-img", "bitmap", "--add", create("disk.qcow2"), "real")
    export = '[[export]]\npath = "disk.qcow2"\n'
    with Server("--config", settings(export)) as server:
        handle = server.connect("disk.qcow2")
        settings(export + 'bitmap = ["real", "typo"]')
        assert 'stay in force: settings.toml:2: path: disk.qcow2: it has no bitmap "typo"' in server.reload()
        settings(export + 'bitmap = ["real"]')
        assert "reloaded" in server.reload()
        handle.shutdown()
        wait_until(lambda: "dirty-bitmap:real" in run("nbdinfo", server.uri("disk.qcow2")))


def test_the_second_export_of_a_file_keeps_its_clients_too() -> None:
    create("disk.qcow2"), write("other.raw", b"other")
    both = "".join(f'[[export]]\nname = "{name}"\npath = "disk.qcow2"\nread-only = true\n' for name in "ab")
    with Server("--config", settings(both + '[[export]]\npath = "other.raw"')) as server:
        handle, removed = server.connect("b"), server.connect("other.raw")
        settings(both + "snapshots = true")
        assert "stays open as it was" in server.reload()
        server.wait_until_dropped(removed)
        assert handle.pread(1, 0) == b"\0"


@pytest.mark.concurrent
def test_the_reload_command_waits_for_the_result() -> None:
    export = '[[export]]\npath = "{}.raw"\n'.format
    write("a.raw", b"a"), write("b.raw", b"b")
    with Server("--config", settings(export("a"))) as server:
        settings(export("a") + export("b"))
        run(DISKPORT, "reload", server.process.pid)
        assert server.read("b.raw") == b"b"
        settings("[[export")
        assert "stay in force: settings.toml:1" in refusal("reload", server.process.pid)
        settings(export("b") + export("c"))
        assert "unavailable: settings.toml:4: path: c.raw" in refusal("reload", server.process.pid)
        assert server.exports() == ["b.raw"]
        settings('aio = "threads"')
        assert "at the next start" in attempt(DISKPORT, "reload", server.process.pid).stderr


def test_the_reload_command_leaves_other_processes_alone() -> None:
    with background("sleep", 60) as other:
        assert "no diskport server" in refusal("reload", other.pid) and other.poll() is None


def test_the_reload_command_says_when_a_change_needs_another_reload() -> None:
    create("top.qcow2", backing="a.raw"), write("a.raw", b"a"), write("b.raw", b"b")
    with Server("--config", settings('[[export]]\npath = "top.qcow2"')) as server:
        handle = server.connect("top.qcow2")
        settings('[[export]]\npath = "top.qcow2"\nbacking = "b.raw"')
        assert "reload again" in attempt(DISKPORT, "reload", server.process.pid).stderr
        handle.shutdown()
        wait_until(lambda: attempt(DISKPORT, "reload", server.process.pid).stderr == "")
        assert server.read("top.qcow2")[:1] == b"b"

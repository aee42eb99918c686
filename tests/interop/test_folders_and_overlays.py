import errno
import os
import time
from collections.abc import Callable
from pathlib import Path

import nbd
import pytest

import vma
import wire
from harness import DISKPORT, MIB, Server, attempt, background, errno_of, refusal_to_serve, run, wait_until
from images import Qcow2, assert_clean, assert_same, compressible, convert, create, noise, poke, qemu_read, write
from model import exercise


def fill_folder() -> None:
    write("dump/backup.vma", vma.archive({"drive-scsi0": noise(MIB)}, {"qemu-server.conf": b"conf"}))
    run("zstd", "-q", "--rm", "dump/backup.vma")
    write("dump/backup.log", b"a log")
    run("gzip", write("dump/container.tar", noise(9999)))
    write("dump/base.img", noise(MIB, 1))
    create("dump/vm/disk.qcow2", MIB, backing="../base.raw")
    os.symlink("base.img", "dump/base.raw")
    os.mkfifo("dump/pipe.raw")


def is_open(server: Server, path: str) -> bool:
    return str(Path(path).resolve()) in server.open_files().values()


def test_listing_reads_headers_only_and_files_open_on_first_use() -> None:
    fill_folder()
    with Server("dump") as server:
        assert server.exports() == [
            "backup.vma.zst",
            "backup.vma.zst/drive-scsi0",
            "backup.vma.zst/qemu-server.conf",
            "base.img",
            "base.raw",
            "vm/disk.qcow2",
        ]
        assert "indexing" not in server.log and not is_open(server, "dump/vm/disk.qcow2")
        assert_same(server.read("backup.vma.zst"), noise(MIB))
        assert_same(server.read("vm/disk.qcow2"), noise(MIB, 1))
        assert server.connect("base.img").is_read_only()
        assert is_open(server, "dump/vm/disk.qcow2")
        wait_until(lambda: not is_open(server, "dump/vm/disk.qcow2"))
        assert is_open(server, "dump/base.img")


def test_new_and_changed_files_appear() -> None:
    os.mkdir("dump")
    with Server("name=dump") as server:
        for content in (b"first", b"the second"):
            write("dump/new.vma", vma.archive({"drive-sata0": content}))
            assert "name/new.vma" in server.exports()
            wait_until(lambda: server.read("name/new.vma/drive-sata0") == content)


def test_no_name_leads_out() -> None:
    fill_folder()
    outside = convert(noise(MIB), "outside/disk.qcow2").resolve()
    os.symlink(outside, "dump/link.qcow2")
    os.symlink(outside.parent, "dump/folder")
    create("dump/overlay.qcow2", MIB, backing=outside)
    with Server("dump") as server:
        assert not [name for name in server.exports() if name.startswith(("link", "folder"))]
        client = wire.Client(server.socket)
        for name in (
            "",
            "vm",
            "../outside/disk.qcow2",
            "vm/../../outside/disk.qcow2",
            str(outside),
            "link.qcow2",
            "folder/disk.qcow2",
            "overlay.qcow2",
            "backup.log",
            "pipe.raw",
            "base.img\0",
            "./base.img",
        ):
            assert client.ask(wire.GO, wire.counted(name.encode()) + b"\0\0") == wire.UNKNOWN, name


@pytest.mark.concurrent
def test_writable_folder() -> None:
    fill_folder()
    with Server("--writable", "dump") as server:
        exercise(server, noise(MIB, 1), steps=30, export="vm/disk.qcow2")
        assert server.connect("backup.vma.zst").is_read_only()
        holder = server.connect("vm/disk.qcow2")
        pytest.raises(nbd.Error, server.connect, "base.img")  # it is that overlay's backing file
        holder.shutdown()
    assert_clean("dump/vm/disk.qcow2")


@pytest.mark.parametrize("flags", [[], ["--writable"], ["--snapshot"]])
def test_info_answers_as_go_does(flags: list[str]) -> None:
    fill_folder()
    create("dump/orphan.qcow2", MIB, backing="gone.raw")
    poke(create("dump/bad-snapshots.qcow2"), 60, (1).to_bytes(4, "big") + (1 << 40).to_bytes(8, "big"))
    poke(create("dump/corrupt.qcow2"), Qcow2.INCOMPATIBLE, 2)
    secret = ("--object", "secret,id=key,data=a", "-o", "encrypt.format=aes,encrypt.key-secret=key")
    run("qemu-img", "create", "-f", "qcow2", *secret, "dump/encrypted.qcow2", "1M")
    os.unlink(create("dump/no-data.qcow2", MIB, "data_file=dump/data").with_name("data"))
    with Server(create("dump/in-use.qcow2")), Server(*flags, "dump") as server:
        names = [str(path.relative_to("dump")) for path in sorted(Path("dump").rglob("*"))]
        refused = []
        for name in [*names, "backup.vma.zst/qemu-server.conf", "backup.vma.zst/gone"]:
            client, answers = wire.Client(server.socket), []
            for option in (wire.INFO, wire.GO):
                client.send(wire.option(option, wire.counted(name.encode()) + b"\0\0"))
                answers.append(client.replies())
            client.socket.close()
            assert answers[0] == answers[1], name
            refused += [name] if answers[0][-1][0] != wire.ACK else []
        assert {"orphan.qcow2", "encrypted.qcow2", "no-data.qcow2", "in-use.qcow2"} <= set(refused)
        assert "orphan.qcow2?" not in server.log and "in-use.qcow2?" not in server.log  # not listed


def folder_with_a_slow_file() -> None:
    """slow.qcow2 does not open until something is written to the pipe `passphrase`."""
    write("dump/quick.raw", b"quick")
    os.mkfifo("passphrase")
    secret = ("--object", "secret,id=key,data=a", "-o", "encrypt.format=aes,encrypt.key-secret=key")
    run("qemu-img", "create", "-f", "qcow2", *secret, "dump/slow.qcow2", "1M")


def test_a_slow_open_stalls_nobody_and_is_off_the_negotiation_clock() -> None:
    folder_with_a_slow_file()
    write("settings.toml", b'[limits]\nnegotiation-seconds = 3\n[[export]]\npath="dump"\npassphrase-file="passphrase"')
    with Server("--config", "settings.toml") as server:
        waiting = wire.Client(server.socket)
        waiting.send(wire.option(wire.GO, wire.counted(b"slow.qcow2") + b"\0\0"))
        with open("passphrase", "w") as pipe:
            assert server.read("quick.raw") == b"quick"
            time.sleep(3.5)
            pipe.write("a")
        assert waiting.replies()[-1][0] == wire.ACK
        assert waiting.read(0, 2) == b"\0\0"


@pytest.mark.parametrize("source", ["disk.raw", "disk.qcow2", "backup.vma.gz"])
def test_snapshot_takes_writes_and_leaves_no_trace(source: str) -> None:
    data = compressible(2 * MIB + (512 if source == "disk.qcow2" else 77))
    write("disk.raw", data)
    convert(data, "disk.qcow2")
    run("gzip", write("backup.vma", vma.archive({"drive-scsi0": data})))
    before = Path(source).read_bytes()
    os.mkdir("scratch")
    with Server("--snapshot", source, prefix=["env", "TMPDIR=scratch"]) as server:
        assert exercise(server, data, steps=40) != data
        assert server.has_open("/scratch/")
        server.kill()
    assert Path(source).read_bytes() == before and not os.listdir("scratch")


def test_snapshot_in_a_folder_outlasts_the_idle_close() -> None:
    write("dump/changed.raw", b"old")
    write("dump/read.raw", b"old")
    with Server("--snapshot", "dump") as server:
        handle = server.connect("changed.raw")
        handle.pwrite(b"new", 0)
        handle.shutdown()
        server.read("read.raw")
        wait_until(lambda: not is_open(server, "dump/read.raw"))
        assert server.read("changed.raw") == b"new"


@pytest.mark.system
def test_attach_without_root_shows_the_nbdfuse_way() -> None:
    write("a b.vma", vma.archive({"drive-scsi0": b"main", "drive-scsi1": noise(MIB)}))
    done = attempt("unshare", "--user", DISKPORT, "attach", "-r", "-o", "1k", "-x", "drive-scsi1", "a b.vma")
    assert done.returncode == 1 and done.stdout == "" and "root" in done.stderr
    command = next(line for line in done.stderr.splitlines() if "--run" in line).rstrip("&")
    with background("sh", "-c", f"PATH={DISKPORT.parent}:$PATH; {command}") as shell:
        wait_until(Path("disk/nbd").exists)
        try:
            assert_same(Path("disk/nbd").read_bytes(), noise(MIB)[1024:])
        finally:
            run("fusermount3", "-u", "disk")
        assert shell.wait() == 0


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_one_overlay_under_two_names_finds_each_backing_file(link: Callable[[Path, str], None]) -> None:
    write("dump/mon/base.raw", b"mon".ljust(512)), write("dump/tue/base.raw", b"tue".ljust(512))
    link(create("dump/mon/top.qcow2", 512, backing="base.raw").resolve(), "dump/tue/top.qcow2")
    with Server("dump") as server:
        for day in ("mon", "tue", "mon"):
            assert server.connect(f"{day}/top.qcow2").pread(512, 0) == qemu_read(f"dump/{day}/top.qcow2")


def test_one_image_under_two_names_has_one_writer() -> None:
    os.link(create("dump/a.qcow2"), "dump/b.qcow2")
    with Server("--writable", "dump") as server:
        first, second = server.connect("a.qcow2"), server.connect("b.qcow2")
        first.pwrite(b"x", 0)
        assert second.pread(1, 0) == b"x"


def test_two_folders_never_answer_for_each_other() -> None:
    write("a/d.img", b"a"), write("b/d.img", b"b"), write("b/a/d.img", b"hidden")
    assert "NAME=PATH" in refusal_to_serve("a", "b")
    write("settings.toml", b'[[export]]\npath = "missing"\n[[export]]\npath = "b"\n')
    assert "each other's files" in refusal_to_serve("--config", "settings.toml")
    with Server("b", "a=a") as server:
        assert server.exports() == ["d.img", "a/d.img"] and "is hidden" in server.log
        assert (server.read("d.img"), server.read("a/d.img")) == (b"b", b"a")
        Path("a/d.img").unlink()
        assert errno_of(server.connect, "a/d.img") == errno.ENOENT


def test_what_the_server_may_not_read_is_warned_of_once() -> None:
    for secret in (write("dump/disk.raw", b"data"), write("dump/sub/disk.raw", b"data").parent):
        secret.chmod(0)
    with Server("dump", prefix=["unshare", "--user"]) as server:
        assert server.exports() == []
        assert [server.log.count(f"dump/{name}: ") for name in ("disk.raw", "sub")] == [1, 1]
    assert "may not read" in attempt("unshare", "--user", DISKPORT, "serve", "--run", "true", "dump/sub").stderr


@pytest.mark.uninstrumented
def test_clients_that_give_up_on_a_slow_open_do_not_pile_up() -> None:
    folder_with_a_slow_file()
    with Server("--passphrase-file", "passphrase", "dump") as server:
        for _ in range(1100):
            client = wire.Client(server.socket)
            client.send(wire.option(wire.GO, wire.counted(b"slow.qcow2") + b"\0\0"))
        server.await_log("waiting for it to open")
        assert server.read("quick.raw") == b"quick"
        server.kill()

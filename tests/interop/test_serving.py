"""`diskport serve` as a process: listeners, names, locks, signals, and the usual clients."""
import os
import re
import signal
import socket
import subprocess
from pathlib import Path

import nbd
import pytest

import vma
import wire
from harness import (
    DISKPORT,
    KIB,
    MIB,
    Server,
    attempt,
    background,
    extents,
    info,
    refusal,
    refusal_to_serve,
    run,
    wait_until,
)
from images import assert_clean, assert_same, convert, create, noise, qemu_check, qemu_info, qemu_io, qemu_read, write


def printed_uris(server: Server) -> list[str]:
    return re.findall(r"nbds?(?:\+unix)?://\S+", server.log)


@pytest.mark.concurrent
@pytest.mark.parametrize("kind", ["raw", "qcow2", "qed"])
def test_copies_with_nbdcopy_qemu_img_and_qemu_io(kind: str) -> None:
    data = noise(9 * MIB) + bytes(5 * MIB) + noise(MIB, 1)
    image = create(f"disk.{kind}", len(data))
    with Server(image) as server:
        run("nbdcopy", "--connections=4", "--flush", write("in", data), server.uri())
        assert_same(qemu_read(server.uri()), data)
        run("qemu-img", "convert", "-n", "-W", write("in", data[::-1]), server.uri())
        qemu_io(server.uri(), "write -P 3 1 1000", "read -P 3 1 1000", flags=("-f", "raw"))
        run("nbdcopy", server.uri(), "out")
    expected = data[-1:] + b"\3" * 1000 + data[::-1][1001:]
    assert_same(Path("out").read_bytes(), expected)
    assert_same(qemu_read(image), expected)


@pytest.mark.parametrize("flags, hosts", [(["-p", "0"], ["127.0.0.1", "[::1]"]), (["-b", "::1", "-p", "0"], ["[::1]"])])
def test_printed_uris_work_over_tcp_and_unix_at_once(flags: list[str], hosts: list[str]) -> None:
    data = noise(3 * MIB)
    with Server("-r", *flags, "-x", "a b%", write("disk.raw", data)) as server:
        uris = printed_uris(server)
        assert [re.sub(r"nbd://(.*):\d+/.*", r"\1", uri) for uri in uris[1:]] == hosts
        for uri in uris:
            run("nbdcopy", uri, "out")
            assert_same(Path("out").read_bytes(), data)
        assert "3 MiB" in server.log


def test_export_names() -> None:
    write("d/one.raw", b"1")
    write("k=v.raw", b"2")
    write("a.vma", vma.archive({"drive-scsi0": b"3"}, {"qemu-server.conf": b"4"}))
    with Server("d/one.raw", "k=v.raw", "a.vma", "named=d/one.raw") as server:
        assert {name: server.read(name) for name in server.exports()} == {
            "one.raw": b"1",
            "k=v.raw": b"2",
            "named": b"1",
            "a.vma": b"3",
            "a.vma/drive-scsi0": b"3",
            "a.vma/qemu-server.conf": b"4",
        }
        for missing in ("", "a.vma/", "one.raw/x"):
            pytest.raises(nbd.Error, server.connect, missing)
    assert "is taken" in refusal_to_serve("d/one.raw", write("e/one.raw", b"5"))


def test_offset() -> None:
    image = write("disk.raw", noise(MIB))
    with Server("-o", "1k", image) as server:
        assert_same(server.read(), noise(MIB)[KIB:])
        server.connect().pwrite(b"x", 0)
    assert image.read_bytes()[KIB : KIB + 1] == b"x"
    assert "offset" in refusal_to_serve("-o", "1M", image)


def test_format_is_recognised_by_content_unless_given() -> None:
    image = convert(noise(MIB), "disk.qcow2").rename("disk.img")
    with Server(image) as server:
        assert_same(server.read(), noise(MIB))
    with Server("-f", "raw", image) as server:
        assert_same(server.read(), image.read_bytes())
    assert "not a QED image" in refusal_to_serve("-f", "qed", image)
    assert "lz4" in refusal_to_serve(write("disk.img", b"\x04\x22\x4d\x18"))


@pytest.mark.parametrize("flag, hole", [("off", False), ("on", True), ("unmap", True)])
def test_detect_zeroes(flag: str, hole: bool) -> None:
    with Server(f"--detect-zeroes={flag}", create("disk.qcow2", MIB)) as server:
        handle = server.connect()
        handle.pwrite(bytes(MIB), 0)
        assert bool(extents(handle)[0][2] & nbd.STATE_HOLE) == hole


def test_discard_ignore_frees_nothing() -> None:
    with Server("--discard=ignore", convert(noise(MIB), "disk.qcow2")) as server:
        handle = server.connect()
        handle.trim(MIB, 0)
        assert_same(server.read(), noise(MIB))
        handle.zero(MIB, 0)
        assert extents(handle) == [(0, MIB, nbd.STATE_ZERO)]


@pytest.mark.parametrize("kind", ["raw", "qcow2", "qed"])
@pytest.mark.parametrize("we_write, qemu_writes", [(True, True), (True, False), (False, True), (False, False)])
def test_locks_agree_with_qemu(kind: str, we_write: bool, qemu_writes: bool) -> None:
    image = create(f"disk.{kind}")
    ours, theirs = ([] if we_write else ["-r"]), ([] if qemu_writes else ["-r"])
    # A QEMU that only reads a raw file declares that it does not mind writers.
    conflict = qemu_writes or (we_write and kind != "raw")
    with Server(*ours, image):
        done = attempt("qemu-io", "-f", kind, *theirs, "-c", "read 0 512", image)
        assert ("lock" in done.stderr) == conflict
    with background("qemu-io", "-f", kind, *theirs, image, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as qemu:
        assert qemu.stdout and qemu.stdout.read(1)  # its prompt
        if conflict:
            assert "in use" in refusal_to_serve(*ours, image)
        else:
            with Server(*ours, image):
                pass


def test_a_backing_file_is_locked_against_writers() -> None:
    create("base.qcow2")
    with Server(create("top.qcow2", backing="base.qcow2")):
        assert "in use" in refusal_to_serve("base.qcow2")
        assert info("top.qcow2")["backing-filename"] == "base.qcow2"


@pytest.mark.concurrent
@pytest.mark.parametrize("image_name, options", [("disk.qcow2", "lazy_refcounts=on"), ("disk.qed", "")])
def test_sigterm_drains_flushes_and_cleans_up(image_name: str, options: str) -> None:
    image = create(image_name, options=options)
    with Server(image) as server:
        idle, client = wire.Client(server.socket), wire.Client(server.socket).go()
        client.send(b"".join(wire.request(wire.WRITE, n * 65536, 512) + b"\6" * 512 for n in range(50)))
        server.process.send_signal(signal.SIGTERM)
        assert [client.simple_reply()[0] for _ in range(50)] == [0] * 50
        assert client.is_closed() and idle.is_closed()
        assert server.process.wait() == 0
        assert not server.socket.exists()
    assert not info(image)["dirty-flag"]
    assert_clean(image)
    qemu_io(image, *(f"read -P 6 {n * 64}k 512" for n in range(50)))


@pytest.mark.parametrize("kind", ["qcow2", "qed"])
@pytest.mark.parametrize("how", ["flush on another connection", "fua", "writethrough"])
def test_durable_write_survives_kill_and_the_stale_socket_is_replaced(kind: str, how: str) -> None:
    image = create(f"disk.{kind}")
    with Server(*(["--cache=writethrough"] if how == "writethrough" else []), image) as first:
        writer, other = first.connect(), first.connect()
        writer.pwrite(b"kept", MIB, nbd.CMD_FLAG_FUA if how == "fua" else 0)
        if how.startswith("flush"):
            other.flush()
        first.kill_with_keeper()  # The keeper would store the write even if the flush had not.
        assert first.socket.exists() and qemu_check(image) in (0, 3)
        with Server(image, socket=first.socket) as second:
            assert second.connect().pread(4, MIB) == b"kept"


def test_a_socket_path_or_port_in_use_is_left_alone() -> None:
    image = write("disk.raw", b"data")
    with Server("-r", image) as server:
        assert "in use" in refusal("serve", "-r", "-k", server.socket, image)
        assert server.read() == b"data"
    assert "not a socket" in refusal("serve", "-r", "-k", image, image)
    assert image.read_bytes() == b"data"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in refusal("serve", "-p", taken.getsockname()[1], image)


def test_fork_returns_when_ready() -> None:
    assert "missing.raw" in refusal("serve", "--fork", "-k", "s", "missing.raw")
    run(DISKPORT, "serve", "--fork", "--pid-file", "pid", "-t", "-k", "s", write("disk.raw", noise(KIB)))
    try:
        assert run("nbdinfo", "--size", "nbd+unix:///?socket=s") == "1024\n"
    finally:
        os.kill(int(Path("pid").read_text()), signal.SIGTERM)
    wait_until(lambda: not Path("pid").exists())


@pytest.mark.parametrize(
    "words, flag",
    [
        ("--cache=fast", "--cache"),
        ("--aio=posix", "--aio"),
        ("-p 65536", "--port"),
        ("-b 127.0.0.1:10809", "--bind"),
        ("--cache-size=1x", "--cache-size"),
        ("-e -1", "--shared"),
        ("-f parallels", "--format"),
        ("--nonsense", "--nonsense"),
    ],
)
def test_bad_flag_is_named(words: str, flag: str) -> None:
    assert flag in refusal_to_serve(*words.split(), write("disk.raw", b"x"))


def test_info_agrees_with_qemu_img() -> None:
    create("base.qed")
    for image in (
        create("a.qcow2", "1G", "extended_l2=on,compression_type=zstd,refcount_bits=4", "base.qed"),
        create("b.qcow2", options="compat=0.10"),
        create("c.raw"),
        Path("base.qed"),
    ):
        theirs, ours = qemu_info(image), info(image)
        assert {key: ours[key] for key in theirs} == theirs
    assert "virtual size: 1 GiB" in run(DISKPORT, "info", "a.qcow2")

"""Serving an export of another NBD server."""
import contextlib
import errno
import re
import signal
import subprocess
from collections.abc import Iterator
from pathlib import Path

import nbd
import pytest

from credentials import Authority
from harness import DISKPORT, KIB, MIB, PATIENCE, Server, Word, background, errno_of, extents, refusal
from harness import refusal_to_serve, run, wait_until
from images import assert_clean, assert_same, convert, create, noise, qemu_read, write
from model import exercise
from remote import Proxy, freeze, nbdkit_on, reserved_port, uri

DATA = noise(4 * MIB)
HOLE = nbd.STATE_HOLE | nbd.STATE_ZERO


@pytest.fixture
def port() -> Iterator[int]:
    write("disk.raw", DATA)
    with reserved_port() as reserved:
        yield reserved


def nbdkit(port: int, *arguments: Word) -> contextlib.AbstractContextManager["subprocess.Popen[bytes]"]:
    return nbdkit_on(port, *(arguments or ("file", "disk.raw")))


STRICT_BLOCKS = ("blocksize-minimum=4096", "blocksize-maximum=65536", "blocksize-error-policy=error")
UPSTREAMS = {
    "plain": ("file", "disk.raw"),
    "simple-replies": ("--no-sr", "file", "disk.raw"),
    "no-zeroing": ("--filter=nozero", "file", "disk.raw"),
    "4k-blocks": ("--filter=blocksize-policy", "file", "disk.raw", *STRICT_BLOCKS),
}


@pytest.mark.concurrent
@pytest.mark.parametrize("upstream", UPSTREAMS)
def test_model_on_a_raw_disk(port: int, upstream: str) -> None:
    with nbdkit(port, *UPSTREAMS[upstream]), Server(uri(port)) as server:
        expected = exercise(server, DATA)
    assert_same(Path("disk.raw").read_bytes(), expected)


@pytest.mark.parametrize("kind", ["qcow2", "qed"])
def test_model_on_an_image_in_the_export(port: int, kind: str) -> None:
    image = create(f"disk.{kind}")
    image.write_bytes(image.read_bytes().ljust(MIB, b"\0") + bytes(15 * MIB))
    with nbdkit(port, "file", image), Server(uri(port)) as server:
        expected = exercise(server, bytes(4 * MIB))
    if kind == "qcow2":
        assert_clean(image)
    assert_same(qemu_read(image), expected)


def test_qemu_nbd_with_its_defaults_takes_one_client_and_then_exits(port: int) -> None:
    socket = Path("/tmp") / f"diskport-test-{port}.sock"
    with background("qemu-nbd", "-f", "qcow2", "-k", socket, convert(DATA, "disk.qcow2")) as upstream:
        wait_until(lambda: socket.name in Path("/proc/net/unix").read_text())
        with Server(f"nbd+unix:///?socket={socket}") as server:
            expected = exercise(server, DATA, steps=30)
            assert "reloaded" in server.reload()
        assert upstream.wait(PATIENCE) == 0
    assert_same(qemu_read("disk.qcow2"), expected)


def test_block_status_trim_and_flush_are_passed_on(port: int) -> None:
    with nbdkit(port, "--filter=log", "memory", "4M", "logfile=calls"), Server(uri(port)) as server:
        handle = server.connect()
        handle.pwrite(DATA[: 2 * MIB], MIB)
        handle.trim(MIB, 2 * MIB)
        assert extents(handle) == [(0, MIB, HOLE), (MIB, MIB, 0), (2 * MIB, 2 * MIB, HOLE)]
        assert "Flush" not in Path("calls").read_text()
        handle.flush()
        assert "Flush" in Path("calls").read_text()


def test_a_read_only_export_is_served_read_only(port: int) -> None:
    with nbdkit(port, "-r", "file", "disk.raw"), Server(uri(port)) as server:
        assert server.connect().is_read_only()
        assert_same(server.read(), DATA)


def test_convert_from_and_to_an_export(port: int) -> None:
    with nbdkit(port):
        run(DISKPORT, "convert", "-O", "qcow2", uri(port), "copy.qcow2")
        source = convert(bytes(MIB) + DATA[: 3 * MIB], "source.qcow2")
        assert "--force" in refusal("convert", source, uri(port))
        assert "source" in refusal("convert", "--force", uri(port), uri(port))
        run(DISKPORT, "convert", "--force", source, uri(port))
    assert_same(qemu_read("copy.qcow2"), DATA)
    assert_same(Path("disk.raw").read_bytes(), qemu_read(source))


def test_a_wrong_export_name() -> None:
    with Server("-p", "0", "-x", "right", write("disk.raw", DATA)) as upstream:
        assert "lists the server's exports" in refusal("info", f"{uri(upstream.port)}/wrong")


def test_tls(port: int) -> None:
    authority = Authority("authority")
    certificates, client = authority.issue("server", "server"), authority.issue("client")
    with nbdkit(port, "--tls=require", f"--tls-certificates={certificates}", "file", "disk.raw"):
        with Server(f"nbds://localhost:{port}/?tls-certificates={client}") as server:
            exercise(server, DATA, steps=20)
        stranger = Authority("other").issue("stranger")
        assert "certificate" in refusal_to_serve(f"nbds://localhost:{port}/?tls-certificates={stranger}")
        assert "TLS" in refusal_to_serve(uri(port))


def test_a_server_that_nobody_vouches_for_is_refused(port: int) -> None:
    authority = Authority("authority")
    with nbdkit(port, "--tls=require", f"--tls-certificates={authority.issue('server', 'server')}", "file", "disk.raw"):
        for query in ("", "?tls-certificates=mistyped", "?tls-certificates=."):
            assert "certificate" in refusal("info", f"nbds://localhost:{port}/{query}")
        run(DISKPORT, "info", "--ca-file", authority.cert, f"nbds://localhost:{port}/")


def test_an_export_with_a_partial_last_block_is_refused(port: int) -> None:
    write("disk.raw", DATA + bytes(512))
    with nbdkit(port, "--filter=blocksize-policy", "file", "disk.raw", "blocksize-minimum=4096"):
        assert "last 512 bytes cannot be read" in refusal("convert", uri(port), "copy.raw")


def test_it_reconnects_and_loses_nothing_that_was_flushed(port: int) -> None:
    with contextlib.ExitStack() as stack:
        first = stack.enter_context(nbdkit(port))
        server = stack.enter_context(Server("--remote-timeout=2", uri(port)))
        handle = server.connect()
        handle.pwrite(b"before", 0)
        handle.flush()
        first.kill()
        assert errno_of(handle.pread, 6, 0) == errno.EIO
        server.await_log("refused")
        handle.flush()
        with nbdkit(port):
            handle.pwrite(b"after", 6)
            handle.flush()
            assert handle.pread(11, 0) == b"beforeafter"
        with nbdkit(port, "memory", "8M"):
            assert errno_of(handle.pread, 6, 0) == errno.EIO
            server.await_log("another size")


@pytest.mark.parametrize("fault", ["killed", "stopping", "hung-in-write"])
def test_if_unflushed_writes_may_be_lost_every_flush_fails(port: int, fault: str) -> None:
    with nbdkit(port) as first, Server("--remote-timeout=2", uri(port)) as server:
        handle = server.connect()
        if fault == "hung-in-write":
            freeze(first.pid)
            assert errno_of(handle.pwrite, b"unflushed", 2 * MIB) == errno.EIO
            server.await_log("timed out")
            first.kill()
        else:
            handle.pwrite(b"unflushed", 2 * MIB)
            first.send_signal(signal.SIGKILL if fault == "killed" else signal.SIGTERM)
            with contextlib.suppress(nbd.Error):
                wait_until(lambda: handle.pread(1, 0) and first.poll() is not None)
        first.wait(PATIENCE)
        with nbdkit(port):
            assert handle.pread(KIB, MIB) == DATA[MIB:][:KIB]
            assert [errno_of(handle.flush) for _ in range(2)] == [errno.EIO] * 2
            server.await_log("unflushed writes may be lost")
            assert server.stop() == 1


def test_a_request_that_was_cut_off_is_sent_again(port: int) -> None:
    with nbdkit(port), Proxy(port) as proxy, Server(uri(proxy.port)) as server:

        def cut_once(_: bytes) -> bytes:
            proxy.tamper = None
            raise ConnectionError

        handle = server.connect()
        proxy.tamper = cut_once
        assert_same(handle.pread(MIB, MIB), DATA[MIB : 2 * MIB])
        proxy.tamper = cut_once
        handle.pwrite(b"again", 2 * MIB)
        # The server could still carry out the first one, after later writes to the same place.
        assert errno_of(handle.pwrite, b"later", 2 * MIB + 1) == errno.EIO
        handle.pwrite(b"elsewhere", 0)
        assert errno_of(handle.flush) == errno.EIO and server.stop() == 1
    assert Path("disk.raw").read_bytes().startswith(b"again", 2 * MIB)


@pytest.mark.parametrize("kind", ["qcow2", "qed"])
def test_another_server_finds_every_answered_change(port: int, kind: str) -> None:
    image = create(f"disk.{kind}")
    bitmap = ["-B", "b"] if kind == "qcow2" else []
    if bitmap:
        run(DISKPORT, "bitmap", "add", image, "b")
    run("truncate", "-s", "16M", image)
    with nbdkit(port, "file", image):
        with Server("-f", kind, uri(port)) as first:
            handle = first.connect()
            handle.pwrite(DATA[:MIB], MIB)
            handle.zero(128 * KIB, MIB)
            assert first.children() == []
            first.kill()
        with Server("-f", kind, *bitmap, uri(port)) as second:
            assert_same(second.read(), bytes(MIB + 128 * KIB) + DATA[128 * KIB : MIB] + bytes(2 * MIB))
            context = "qemu:dirty-bitmap:b"
            dirty = [(0, MIB, 0), (MIB, MIB, 1), (2 * MIB, 2 * MIB, 0)]
            assert not bitmap or extents(second.connect(contexts=[context]), context) == dirty


def test_a_reply_that_leaves_bytes_out_is_no_data(port: int) -> None:
    def only_the_end(reply: bytes) -> bytes:
        """A structured reply's last chunk, of the type that has no content."""
        return reply[:4] + b"\0\1\0\0" + reply[8:16] + bytes(4) if reply.startswith(b"\x66\x8e\x33\xef") else b""

    with nbdkit(port), Proxy(port) as proxy, Server("--remote-timeout=2", "-r", uri(proxy.port)) as server:
        handle = server.connect()
        proxy.tamper = only_the_end
        assert errno_of(handle.pread, 512, MIB) == errno.EIO


def test_errors_of_the_server(port: int) -> None:
    errors = ("error=ENOSPC", "error-pwrite-rate=1", "error-pread=EINVAL", "error-pread-rate=1", "error-file=on")
    with nbdkit(port, "--filter=error", "file", "disk.raw", *errors), Server(uri(port)) as server:
        handle = server.connect()
        write("on", b"")
        assert errno_of(handle.pwrite, b"x", MIB) == errno.ENOSPC
        assert errno_of(handle.pread, 1, MIB) == errno.EIO
        Path("on").unlink()
        handle.pwrite(b"x", MIB)
        handle.flush()


def test_an_image_cannot_reach_a_local_socket_or_file(port: int) -> None:
    for name in ("nbd+unix:///?socket=/nonexistent", f"nbds://127.0.0.1:{port}/?tls-psk-file=/nonexistent"):
        run("qemu-img", "create", "-q", "-f", "qcow2", "-u", "-b", name, "-F", "raw", "top.qcow2", "4M")
        assert re.search("not (permitted|allowed|lead to)", refusal_to_serve("--allow-url", name, "top.qcow2"))


def test_an_overlay_on_a_local_socket_is_served_as_create_advises() -> None:
    with Server("-r", write("base.raw", DATA)) as base:
        advice = run("sh", "-c", '"$@" 2>&1', "sh", DISKPORT, "create", "-f", "qcow2", "-b", base.uri(), "top.qcow2")
        assert "--backing" in advice and "--allow-url" not in advice
        with Server("--backing", base.uri(), "top.qcow2") as server:
            assert_same(server.read(), DATA)

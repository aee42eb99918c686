"""A client gives up on a connection and goes on with another. What it sent on the first must not land late."""
import os
import signal
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbd
import pytest

import wire
from harness import KIB, MIB, PATIENCE, Server, background, wait_until
from images import noise, write
from remote import freeze

DATA = noise(2 * MIB)


def hang_up(handle: Any) -> None:
    with socket.socket(fileno=os.dup(handle.aio_get_fd())) as connection:
        connection.shutdown(socket.SHUT_RDWR)


def start_write(handle: Any, data: bytes, offset: int) -> int:
    return int(handle.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(data)), offset))


def finish(handle: Any, cookie: int) -> None:
    while not handle.aio_command_completed(cookie):
        assert handle.poll(PATIENCE * 1000)


@pytest.mark.parametrize("change", ["write", "zero"])
def test_a_later_write_waits_for_one_that_the_storage_holds_up(change: str) -> None:
    disk = write("disk", DATA).resolve()
    stall = f"if rmdir {disk}.stall 2>/dev/null; then while [ ! -e {disk}.go ]; do sleep 0.01; done; fi"
    plugin = (
        *("eval", "thread_model=echo parallel", f"get_size=echo {len(DATA)}", "flush=:"),
        f"pread=dd if={disk} skip=$4 count=$3 iflag=count_bytes,skip_bytes status=none",
        f"pwrite={stall}; dd of={disk} seek=$4 oflag=seek_bytes conv=notrunc status=none",
    )
    with background("nbdkit", "-f", "-U", "up", "-P", "up.pid", *plugin):
        wait_until(Path("up.pid").exists)
        with Server("-f", "raw", "nbd+unix:///?socket=up") as server:
            os.mkdir("disk.stall")
            first, second = server.connect(), server.connect()
            try:
                start_write(first, b"old" * KIB, MIB) if change == "write" else first.aio_zero(3 * KIB, MIB)
                wait_until(lambda: not Path("disk.stall").exists())
                hang_up(first)
                later = start_write(second, b"new", MIB)
                second.pwrite(b"elsewhere", 0)
                second.pwrite(b"elsewhere", 0)
                assert not second.aio_command_completed(later)
            finally:
                Path("disk.go").touch()
            finish(second, later)
    assert disk.read_bytes()[MIB:].startswith(b"newold" if change == "write" else b"new\0\0\0")


class BackedUp:
    """A server with a client that takes no replies, so that its next requests are not started."""

    def __init__(self, server: Server, uses_tls: bool) -> None:
        self.server, self.uses_tls = server, uses_tls
        self.old, self.sibling = self.connect(), self.connect()
        for _ in range(100):
            self.old.aio_pread(nbd.Buffer(MIB), MIB)
        start_write(self.old, b"old" * 3, 0)
        self.last = self.old.aio_zero(9, 100)
        # The server is on one core, so these take turns with the reads until those are stalled.
        for _ in range(200):
            self.sibling.pread(1, 0)

    def connect(self) -> Any:
        handle = nbd.NBD()
        if self.uses_tls:
            handle.set_tls(nbd.TLS_REQUIRE)
            handle.set_tls_username("user")
            handle.set_tls_psk_file("keys")
        handle.connect_unix(str(self.server.socket))
        return handle

    def write_newer_data(self, newer: Any) -> None:
        newer.pwrite(b"new", 3)
        newer.pwrite(b"new", 103)

    def result(self) -> tuple[bytes, bytes]:
        assert self.server.stop() == 0
        content = Path("disk.raw").read_bytes()
        return content[:9], content[100:109]


@pytest.fixture(params=["plain", "tls"])
def backed_up(request: pytest.FixtureRequest) -> Iterator[BackedUp]:
    keys = write("keys", b"user:" + b"ab" * 32 + b"\n")
    flags = [f"--tls-psk={keys}"] if request.param == "tls" else []
    one_core = ("taskset", "-c", min(os.sched_getaffinity(0)))
    with Server("-v", *flags, write("disk.raw", b"." * KIB + DATA), prefix=one_core) as server:
        yield BackedUp(server, request.param == "tls")


@pytest.mark.concurrent
@pytest.mark.parametrize("reconnects", [True, False])
def test_requests_that_were_waiting_leave_newer_data_alone(backed_up: BackedUp, reconnects: bool) -> None:
    backed_up.write_newer_data(backed_up.connect() if reconnects else backed_up.sibling)
    finish(backed_up.old, backed_up.last)
    backed_up.old.shutdown()
    assert backed_up.result() == (b"oldnewold", b"\0\0\0new\0\0\0")


def test_an_aborted_connection_loses_its_unstarted_requests(backed_up: BackedUp) -> None:
    hang_up(backed_up.old)
    backed_up.server.await_log("cannot send")  # It logs this once the connection has ended.
    assert backed_up.result() == (b"." * 9, b"." * 9)


def test_a_client_that_disconnects_properly_need_not_wait_for_its_writes(backed_up: BackedUp) -> None:
    backed_up.old.aio_disconnect(0)
    backed_up.write_newer_data(backed_up.connect())
    hang_up(backed_up.old)
    wait_until(lambda: Path("disk.raw").read_bytes()[108] == 0)
    assert backed_up.result() == (b"oldnewold", b"\0\0\0new\0\0\0")


def test_a_write_whose_payload_ends_with_the_hang_up_is_dropped() -> None:
    with Server("-v", write("disk.raw", b"." * KIB)) as server:
        old = wire.Client(server.socket).go()
        old.send(wire.request(wire.WRITE, 0, 1) + b"a" + wire.request(wire.WRITE, 1, 2) + b"b")
        assert old.simple_reply()[0] == 0
        freeze(server.process.pid)
        old.send(b"b")
        old.socket.close()
        server.process.send_signal(signal.SIGCONT)
        server.await_log("it hung up")
        assert server.connect().pread(3, 0) == b"a.."

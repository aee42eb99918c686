"""A FUSE mount that hangs, as NFS does without its server, must hold up no other export."""
import contextlib
import os
import random
import signal
from collections.abc import Iterator
from pathlib import Path

import pytest

import wire
from harness import DISKPORT, KIB, MIB, Server, background, wait_until
from images import Qed, assert_same, create, noise, settings, write
from storage import loop_device

pytestmark = pytest.mark.system

# With one core, all clients share a loop.
ONE_CORE = ("taskset", "-c", min(os.sched_getaffinity(0)))
CONFIGURATION = """
aio = "{aio}"
[[export]]
name = "far"
path = "far/disk.raw"
format = "raw"
{far}
[[export]]
path = "far"
[[export]]
name = "local"
path = "local.qed"
[[export]]
name = "near"
path = "near"
"""


class Mount:
    def __init__(self, pid: int) -> None:
        self.pid = pid

    @contextlib.contextmanager
    def hanging(self) -> Iterator[None]:
        os.kill(self.pid, signal.SIGSTOP)
        try:
            wait_until(lambda: "\nState:\tT" in Path(f"/proc/{self.pid}/status").read_text())
            yield
        finally:
            os.kill(self.pid, signal.SIGCONT)


@pytest.fixture
def mount() -> Iterator[Mount]:
    create("local.qed")
    write("near/disk.raw", noise(MIB))
    write("remote.raw", noise(32 * MIB))
    os.mkdir("far")
    # The kernel may keep no attributes, so every fstat goes to the mount.
    uncached = ("-o", "attr_timeout=0,entry_timeout=0")
    with background("nbdfuse", *uncached, "far/disk.raw", "[", DISKPORT, "serve", "remote.raw", "]") as fuse:
        wait_until(Path("far/disk.raw").exists)
        yield Mount(fuse.pid)


def go_without_waiting(server: Server, name: bytes) -> wire.Client:
    client = wire.Client(server.socket)
    client.send(wire.option(wire.GO, wire.counted(name) + b"\0\0"))
    return client


def use_the_other_exports(server: Server) -> None:
    """Any wait beyond the clients' patience fails the test."""
    local = wire.Client(server.socket).go(b"local")
    local.send(wire.request(wire.WRITE, 0, MIB) + noise(MIB) + wire.request(wire.FLUSH))
    assert [local.simple_reply()[0] for _ in range(2)] == [0, 0]
    assert_same(local.read(0, MIB), noise(MIB))
    local.send(wire.request(wire.ZERO, 0, 4 * KIB))
    assert local.simple_reply()[0] == 0
    assert_same(wire.Client(server.socket).go(b"near/disk.raw").read(0, MIB), noise(MIB))
    wait_until(lambda: not Qed("local.qed").needs_check())  # it is still marked clean when idle


@pytest.mark.parametrize("aio", ["io_uring", "threads"])
def test_requests_that_hang(mount: Mount, aio: str) -> None:
    with Server("--config", settings(CONFIGURATION.format(aio=aio, far="")), prefix=ONE_CORE) as server:
        clients = [wire.Client(server.socket).go(b"far") for _ in range(4)]
        with mount.hanging():
            for number, client in enumerate(clients):
                client.send(wire.request(wire.READ, 16 * MIB, MIB) + wire.request(wire.TRIM, number * MIB, MIB))
                client.send(wire.request(wire.WRITE, 5 * MIB, 1) + b"x" + wire.request(wire.FLUSH))
                client.send(b"".join(wire.request(wire.READ, 8 * MIB + at * 64 * KIB, 1) for at in range(100)))
            use_the_other_exports(server)
        for client in clients:
            client.socket.close()


@pytest.mark.parametrize("aio", ["io_uring", "threads"])
def test_more_reads_than_a_hanging_device_can_queue(mount: Mount, aio: str) -> None:
    with loop_device(Path("far/disk.raw")) as device:
        text = CONFIGURATION.format(aio=aio, far="read-only = true").replace("far/disk.raw", str(device))
        with Server("--config", settings(text), prefix=ONE_CORE) as server:
            clients = [wire.Client(server.socket).go(b"far") for _ in range(2)]
            offsets = random.Random(0).sample(range(MIB, 32 * MIB, 64 * KIB), 400)
            with mount.hanging():
                for number, client in enumerate(clients):
                    client.send(b"".join(wire.request(wire.READ, at, 1) for at in offsets[number::2]))
                use_the_other_exports(server)
            for client in clients:
                client.socket.close()


def test_opening_and_reloading_that_hang(mount: Mount) -> None:
    configuration = settings(CONFIGURATION.format(aio="io_uring", far="read-only = true"))
    with Server("--config", configuration, prefix=ONE_CORE) as server:
        with mount.hanging():
            waiting = [go_without_waiting(server, name) for name in [b"far", b"disk.raw"] * 150]
            server.process.send_signal(signal.SIGHUP)
            use_the_other_exports(server)
        assert all(client.replies()[-1][0] == wire.ACK for client in waiting)
        server.await_log("reloaded")


def test_the_other_images_are_closed_at_shutdown(mount: Mount) -> None:
    with Server("-v", "--config", settings(CONFIGURATION.format(aio="io_uring", far="")), prefix=ONE_CORE) as server:
        with mount.hanging():
            server.process.terminate()
            server.await_log("local.qed: closed")
        assert server.process.wait() == 0

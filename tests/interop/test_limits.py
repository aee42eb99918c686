"""Crowds, hostile clients, files that ask for much, and a host that runs short."""
import json
import os
import resource
import socket
from pathlib import Path

import nbd
import pytest

import vma
import wire
from harness import DISKPORT, GIB, MIB, TIB, Server, attempt, extents, run, wait_until
from images import assert_clean, assert_same, compressible, convert, create, noise, poke, qemu_io, write


def test_past_the_connection_limit_the_refusal_is_clear() -> None:
    with Server("-e", "1", write("disk.raw", b"data")) as server:
        first = server.connect()
        assert not first.can_multi_conn()
        late = wire.Client(server.socket)
        late.send(wire.option(wire.GO, wire.counted(b"") + b"\0\0"))
        kind, message = late.replies()[-1]
        assert kind == wire.POLICY and b"limit of 1 connections" in message
        first.shutdown()
        assert late.go().read(0, 4) == b"data"


@pytest.mark.uninstrumented
def test_running_out_of_descriptors_is_survived() -> None:
    with Server("-r", write("disk.raw", noise(MIB)), prefix=["prlimit", "--nofile=40"]) as server:
        early = server.connect()
        crowd = [socket.socket(socket.AF_UNIX) for _ in range(60)]
        for client in crowd:
            client.connect(str(server.socket))
        assert crowd[-1].recv(8) == b""
        server.await_log("turning clients away")
        assert_same(early.pread(MIB, 0), noise(MIB))
        for client in crowd:
            client.close()
        wait_until(lambda: attempt("nbdinfo", "--size", server.uri()).stdout == f"{MIB}\n")


@pytest.mark.uninstrumented
def test_1000_clients_of_which_most_stall() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    data = noise(32 * MIB)
    image = convert(data, "disk.qcow2")
    with Server(image) as server:
        stalled = [wire.Client(server.socket).go() for _ in range(999)]
        for number, client in enumerate(stalled):
            client.send(
                [
                    wire.request(wire.READ, 0, MIB) * 300,
                    wire.request(wire.READ, 0, 4096) * 600,
                    wire.request(wire.WRITE, 0, 32 * MIB) + data[:100_000],
                    wire.request(wire.READ)[:9],
                ][number % 4]
            )
        stalled[3].send(wire.request(wire.READ, 0, 32 * MIB)[9:])
        for structured in (True, False):
            handle = server.connect(structured=structured)
            handle.pwrite(noise(5 * MIB, structured), 9 * MIB + 1, nbd.CMD_FLAG_FUA)
            assert_same(
                handle.pread(32 * MIB, 0), data[: 9 * MIB + 1] + noise(5 * MIB, structured) + data[14 * MIB + 1 :]
            )
        assert server.memory() < 512 * MIB
    assert_clean(image)


def bomb(name: str) -> Path:
    """A small file that asks for much."""
    if name == "chain":
        template = create("template.qcow2", MIB, "cluster_size=512", "0000.qcow2").read_bytes()
        for depth in range(1001):
            write(f"{depth:04}.qcow2", template.replace(b"0000.qcow2", b"%04d.qcow2" % (depth + 1)))
        return Path("0000.qcow2")
    if name == "vma header":
        poke(archive := write("a.vma", vma.archive({})), 56, 2**32 - 1, ">I")
        return archive
    image = create("disk.qcow2")
    os.truncate(image, TIB)
    offset, value = {"L1 table": (36, 2**22 + 1), "refcount table": (56, 129), "snapshots": (60, 65537)}[name]
    poke(image, offset, value, ">I")
    return image


@pytest.mark.uninstrumented
@pytest.mark.parametrize(
    "name, cause",
    [
        ("chain", "more than 1000 layers"),
        ("vma header", "sizes are impossible"),
        ("L1 table", "larger than 32 MiB"),
        ("refcount table", "larger than 8 MiB"),
        ("snapshots", "65,536 snapshots"),
    ],
)
def test_past_a_limit_the_refusal_needs_under_1_gib_and_5_s(name: str, cause: str) -> None:
    done = attempt("prlimit", f"--as={GIB}", "--cpu=5", DISKPORT, "serve", "--run", "true", bomb(name))
    assert done.returncode == 1 and cause in done.stderr


@pytest.mark.uninstrumented
def test_memory_follows_the_cache_budget_and_not_the_image() -> None:
    image = create("disk.qcow2", "512G", "preallocation=metadata")
    with Server("--cache-size=8M", image) as server:
        assert server.memory("VmRSS") < 20 * MIB
        assert json.loads(run("nbdinfo", "--json", "--map", server.uri()))[0]["length"] == 512 * GIB
        handle = server.connect()
        for step in range(0, 16384, 4):
            handle.pwrite(b"x", step * 32 * MIB)
        assert len(extents(handle)) > 4096 and server.memory() < (20 + 8) * MIB


@pytest.mark.uninstrumented
@pytest.mark.parametrize("aio", ["io_uring", "threads"])
@pytest.mark.system
def test_a_shortage_of_threads_is_survived(aio: str) -> None:
    data = compressible(MIB)
    image = convert(data, "disk.qcow2", "-c")
    with Server("--user", "nobody", "--aio", aio, image) as server:
        handle = server.connect()
        run(
            "setpriv",
            "--reuid=65534",
            "--regid=65534",
            "--clear-groups",
            "prlimit",
            "--nproc=1",
            "-p",
            server.process.pid,
        )
        assert_same(handle.pread(MIB, 0), data)
        handle.pwrite(b"\1" * 512, 0, nbd.CMD_FLAG_FUA)
    qemu_io(image, "read -P 1 0 512")

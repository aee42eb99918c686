"""Many files and clients at once. These tests count, and the benchmarks take the times."""
import contextlib
import gzip
import lzma
import os
import resource
import subprocess
from pathlib import Path

import nbd
import pytest

import pbs
import wire
from harness import DISKPORT, GIB, KIB, MIB, Server, background, run, wait_until
from images import assert_clean, compress, compressible, convert, create, full_qcow2, noise, settings, write
from remote import Nginx, Proxy
from slow_bucket import SlowBucket

measures_memory = pytest.mark.uninstrumented


@measures_memory
def test_the_clients_of_a_datastore_stay_within_the_cache() -> None:
    chunk = noise(4 * MIB)
    first = pbs.Datastore(chunk=len(chunk)).add_snapshot({"drive-scsi0": 16 * chunk})
    names = [f"vm/{number}/{pbs.TIME}" for number in range(101, 161)]
    for name in names:
        run("install", "-Dt", f"store/{name}", *first.iterdir())
    with Server("--cache-size=64M", "store") as server:
        handles, buffer = [server.connect(name) for name in names], nbd.Buffer(4 * KIB)
        reads = [(handle, handle.aio_pread(buffer, n * 5 * len(chunk))) for handle in handles for n in range(4)]
        for handle, cookie in reads:
            while not handle.aio_command_completed(cookie):
                handle.poll(-1)
        assert buffer.to_bytearray() == chunk[: 4 * KIB] and server.memory() < (64 + 64) * MIB


@measures_memory
def test_of_many_blocks_that_are_larger_than_the_cache_only_one_is_in_memory() -> None:
    line = b"some disk data.\n"
    packed = 2 * lzma.compress(line * (4 * MIB), preset=0)
    for number in range(8):
        write(f"dump/{number}.raw.xz", packed)
    with Server("--cache-size=16M", "dump") as server:
        handles = [server.connect(f"{number}.raw.xz") for number in range(8)]
        for offset in (MIB, 100 * MIB, 2 * MIB):
            assert [handle.pread(len(line), offset) for handle in handles] == [line] * 8
        assert server.memory() < (16 + 64 + 64) * MIB


def test_without_room_to_spill_the_bytes_are_still_right() -> None:
    data = compressible(3 * MIB)
    image = compress("xz -0 --block-size=1MiB", data, "disk.raw.xz")
    with Server("--cache-size=1M", image, prefix=["env", "TMPDIR=/nowhere"]) as server:
        handle = server.connect()
        for offset in (2 * MIB + 1, 1, MIB + 1, 2):
            assert handle.pread(KIB, offset) == data[offset : offset + KIB]
        assert server.log.count("may be decoded many times") == 1


@measures_memory
def test_many_readers_of_remote_archives_fetch_each_byte_about_once() -> None:
    data = noise(12 * MIB)
    archive = compress("zstd -1 -T2", data, "0.raw.zst")
    run(DISKPORT, "index", "--beside", archive)
    for number in range(1, 32):
        for suffix in ("", ".dpindex"):
            os.link(f"{archive}{suffix}", f"{number}.raw.zst{suffix}")
    with Nginx() as web, Proxy(web.port) as proxy:
        sources = [f"{number}={proxy.origin}/{number}.raw.zst" for number in range(32)]
        with Server("--cache-size=64M", *sources) as server:
            handles, before = [server.connect(str(number)) for number in range(32)], proxy.transferred
            # Each reader then waits for seconds in the middle of a block, while the others fetch theirs.
            proxy.delay = 0.1
            for offset in range(0, len(data), 256 * KIB):
                assert all(handle.pread(256 * KIB, offset) == data[offset : offset + 256 * KIB] for handle in handles)
            assert proxy.transferred - before < 1.1 * 32 * len(data)
            assert server.memory() < (64 + 64) * MIB + len(sources) * 512 * KIB


@measures_memory
def test_clients_that_wait_for_an_index_hold_no_thread_and_delay_no_other_export() -> None:
    packed = 1024 * gzip.compress(b"\1" * (4 * MIB))
    os.mkdir("dump")
    for number in range(300):
        os.link(write("first", packed) if number == 0 else "first", f"dump/{number}.raw.gz")
    with Server("-r", f"vm={create('vm.qcow2')}", "dump=dump") as server:
        assert "dump: it has 300 entries" in server.log
        waiting = [wire.Client(server.socket) for _ in range(300)]
        for number, client in enumerate(waiting):
            client.send(wire.option(wire.GO, wire.counted(b"dump/%d.raw.gz" % number) + b"\0\0"))
        server.await_log("indexing")
        assert server.connect("vm").pread(1, 0) == b"\0"
        assert "100%" not in server.log


def test_a_reload_keeps_the_clients_of_a_file_that_was_deleted_from_a_directory() -> None:
    for name in ("deleted", "replaced", "moved"):
        write(f"dump/{name}.raw", bytes(MIB))
    with Server("--config", settings("[[export]]\npath = 'dump'\nsnapshot = true\n")) as server:
        deleted, replaced, moved = (server.connect(f"{name}.raw") for name in ("deleted", "replaced", "moved"))
        os.rename("dump/moved.raw", "private.raw")
        deleted.pwrite(b"mine", 0)
        os.unlink("dump/deleted.raw")
        write("new", bytes(MIB)).rename("dump/replaced.raw")
        server.reload()
        server.wait_until_dropped(replaced)
        server.wait_until_dropped(moved)
        deleted.pwrite(b"more", 4)
        assert deleted.pread(8, 0) == b"minemore"
        settings("[[export]]\npath = 'dump'\nsnapshot = true\nallow-read = [{ unix-user = 'daemon' }]\n")
        server.reload()
        server.wait_until_dropped(deleted)


@measures_memory
def test_a_lack_of_descriptors_is_not_taken_for_a_missing_file() -> None:
    write("dump/disk.raw", bytes(MIB))
    refusals = 0
    for spare in range(1, 6):
        with Server("dump") as server:
            server.exports()
            used = [int(link.name) for link in server.open_files()]
            limit = [number for number in range(1000) if number not in used][spare]
            resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (limit, limit))
            try:
                server.connect("disk.raw").shutdown()
            except nbd.Error:
                refusals += 1
                server.await_log("Too many open files")
    assert refusals != 0


@measures_memory
def test_a_lack_of_memory_never_aborts_the_server() -> None:
    data = noise(2 * MIB)
    os.mkdir("dump")
    convert(data, "dump/a.qcow2")
    compress("zstd", data, "dump/b.raw.zst")
    outcomes = set()
    for limit in range(50, 200, 6):
        command = ("prlimit", "--core=0", f"--as={limit * MIB}", DISKPORT, "serve", "-k", f"{limit}.sock", "dump")
        with background(*command, stderr=subprocess.DEVNULL) as server:
            wait_until(lambda: Path(f"{limit}.sock").exists() or server.poll() is not None)
            handles = [nbd.NBD() for _ in range(6)]
            for handle, name in zip(handles, 3 * ["a.qcow2", "b.raw.zst"]):
                outcome = "refused"
                with contextlib.suppress(nbd.Error):
                    handle.connect_uri(f"nbd+unix:///{name}?socket={limit}.sock")
                    outcome = "right" if handle.pread(len(data), 0) == data else "wrong"
                outcomes.add(outcome)
        assert server.returncode in (0, 1, -15), limit
    assert outcomes == {"refused", "right"}


def test_a_bucket_is_listed_in_parallel_and_a_stop_does_not_wait_for_that() -> None:
    bucket = SlowBucket(count=64, delay=0.1)
    with bucket.running() as prefix, Server("s3://bucket/", prefix=prefix) as server:
        assert server.log.count("read-only, at") == 64 and bucket.most_at_once >= 16
        bucket.count, bucket.requests = 5000, 0
        client = wire.Client(server.socket)
        client.send(wire.option(wire.LIST))
        wait_until(lambda: bucket.requests > 1)
    assert bucket.requests < 2500


@pytest.mark.uninstrumented
def test_hundreds_of_snapshots_of_a_full_and_fragmented_image_can_be_counted() -> None:
    image = full_qcow2("disk.qcow2", 4 * GIB, snapshots=260)
    assert_clean(image)
    run(DISKPORT, "check", image)
    run(DISKPORT, "snapshot", "delete", image, "0001")
    assert_clean(image)


@pytest.mark.parametrize("name", ["disk.qcow2", "disk.qed"])
@pytest.mark.parametrize("is_killed", [False, True])
def test_the_stock_of_prepared_clusters_is_given_back(name: str, is_killed: bool) -> None:
    with Server(create(name, "64M")) as server:
        handle = server.connect()
        for number in range(40):
            handle.pwrite(b"data", number * MIB, nbd.CMD_FLAG_FUA)
        assert Path(name).stat().st_size > (40 + 32) * 64 * KIB
        if is_killed:
            server.crash()
    assert_clean(name)
    assert Path(name).stat().st_size < (40 + 16) * 64 * KIB

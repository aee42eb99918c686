"""Images on block devices."""
import errno
import os
import sys
from pathlib import Path

import nbd
import pytest

from guest import in_guest
from harness import KIB, MIB, ROOT, Server, attempt, background, errno_of, refusal_to_serve, run, wait_until
from images import assert_clean, assert_same, create, noise, qemu_io, write
from model import exercise_device
from storage import as_root, file_system, fill, loop_device, mounted, space_of

pytestmark = pytest.mark.system

IMAGES = [("raw", ""), ("qcow2", "compat=1.1"), ("qcow2", "extended_l2=on"), ("qcow2", "compat=0.10"), ("qed", "")]


@pytest.mark.parametrize("cache", ["writeback", "none"])
@pytest.mark.parametrize("kind, options", IMAGES)
def test_model_on_a_loop_device(kind: str, options: str, cache: str) -> None:
    with loop_device(write("store", noise(8 * MIB))) as device:
        exercise_device(device, kind, options, cache)


@pytest.mark.parametrize("kind, options", IMAGES)
def test_model_on_a_device_that_can_neither_zero_nor_discard(kind: str, options: str) -> None:
    with mounted("-t", "ramfs", "none") as ram, loop_device(write(ram / "store", noise(8 * MIB))) as device:
        exercise_device(device, kind, options, "writeback")


@pytest.mark.uninstrumented
def test_model_and_trims_on_a_thin_volume() -> None:
    write(
        "model_on_thin.py",
        f"""
from pathlib import Path
from images import noise
from model import exercise_device
for kind, options, cache in {[(*IMAGES[number], "writeback") for number in (0, 1, 4)] + [(*IMAGES[2], "none")]}:
    Path("/dev/mapper/thin").write_bytes(noise(8 << 20))
    exercise_device(Path("/dev/mapper/thin"), kind, options, cache, steps=60)
    print("passed", kind, options)
""".encode(),
    )
    output = in_guest(
        f"""
        truncate -s 4M metadata; truncate -s 32M data
        metadata=$(losetup --find --show metadata) data=$(losetup --find --show data)
        dmsetup create pool --table "0 65536 thin-pool $metadata $data 128 0 1 skip_block_zeroing"; dmsetup mknodes
        dmsetup message pool 0 'create_thin 0'
        dmsetup create thin --table '0 16384 thin /dev/mapper/pool 0'; dmsetup mknodes
        [ $(cat /sys/block/dm-1/queue/write_zeroes_max_bytes) = 0 ]
        PYTHONPATH={ROOT}/tests/interop DISKPORT=$(command -v diskport) /usr/bin/python3 -B $HOST/model_on_thin.py

        mapped_sectors() {{ dmsetup status thin | cut -d' ' -f4; }}
        for format in raw qcow2 qed; do
          blkdiscard -f /dev/mapper/thin
          qemu-img create -q -f $format image 4M; dd if=image of=/dev/mapper/thin bs=64k
          diskport serve -f $format /dev/mapper/thin --run 'qemu-io -f raw -c "write -q 0 4M" "$uri"'
          before=$(mapped_sectors)
          diskport serve -f $format /dev/mapper/thin --run 'qemu-io -f raw -c "discard -q 0 4M" "$uri"'
          [ $((before - $(mapped_sectors))) = 8192 ]
        done
    """
    )
    assert output.count("\npassed") == 4


def test_a_refused_fast_zero_leaves_an_acknowledged_write_alone() -> None:
    with mounted("-t", "ramfs", "none") as ram, loop_device(write(ram / "store", noise(4 * MIB))) as device:
        with Server("-f", "raw", device) as server:
            handle = server.connect()
            handle.pwrite(b"D" * MIB, MIB)
            for flags in (0, nbd.CMD_FLAG_NO_HOLE):
                assert errno_of(handle.zero, MIB, MIB, nbd.CMD_FLAG_FAST_ZERO | flags) == errno.ENOTSUP
            handle.trim(MIB, MIB)
        assert_same(device.read_bytes()[MIB : 2 * MIB], b"D" * MIB)


@pytest.mark.parametrize("offset", [0, 32 * MIB - 4 * KIB])
def test_a_fast_zero_that_would_allocate_is_refused_wherever_it_starts(offset: int) -> None:
    with mounted("-t", "ramfs", "none") as ram:
        os.truncate(create(ram / "store.qcow2", "64M"), 8 * MIB)
        with loop_device(ram / "store.qcow2") as device, Server(device) as server:
            flags = nbd.CMD_FLAG_FAST_ZERO | nbd.CMD_FLAG_NO_HOLE
            assert errno_of(server.connect().zero, 4 * MIB, offset, flags) == errno.ENOTSUP


def test_a_trim_frees_the_storage_below_a_device() -> None:
    store = write("store", noise(4 * MIB))
    with loop_device(store) as device, Server("-f", "raw", device) as server:
        server.connect().trim(3 * MIB, 0)
    assert space_of(store) == MIB


def test_a_write_back_that_fails_during_a_trim_still_fails_the_flush() -> None:
    with file_system("tmpfs", MIB) as small:
        os.truncate(write(small / "store", b""), 4 * MIB)
        fill(small)
        with loop_device(small / "store") as device, Server("-f", "raw", device) as server:
            handle = server.connect()
            handle.pwrite(noise(MIB), 0)
            try:
                handle.trim(MIB, 0)
            except nbd.Error as error:
                assert error.errnum == errno.EIO
            pytest.raises(nbd.Error, handle.flush)
            assert server.stop() == 1 and "a sync failed" in server.log


def test_writes_of_a_client_that_flushes_often_go_out_early_and_their_failure_fails_the_flush() -> None:
    with file_system("tmpfs", 2 * MIB) as small:
        store = write(small / "store", b"")
        os.truncate(store, 4 * MIB)
        with loop_device(store) as device, Server("-f", "raw", device) as server:
            handle = server.connect()
            handle.pwrite(noise(MIB), 0, nbd.CMD_FLAG_FUA)
            handle.pwrite(noise(MIB), MIB)
            # The kernel by itself would keep the pages for 30 seconds.
            wait_until(lambda: store.read_bytes()[MIB : 2 * MIB] == noise(MIB), seconds=20)
            handle.pwrite(noise(MIB), 2 * MIB)
            pytest.raises(nbd.Error, handle.flush)
            assert server.stop() == 1 and "a sync failed" in server.log


def test_a_full_device_takes_writes_after_a_trim_and_after_it_is_enlarged() -> None:
    store = create("store.qcow2", "16M")
    os.truncate(store, 4 * MIB + 320 * KIB)  # the header, four tables, and 4 MiB of data
    with loop_device(store) as device:
        with Server(device) as server:
            handle = server.connect()
            handle.pwrite(b"\1" * 4 * MIB, 0)
            assert errno_of(handle.pwrite, b"x", 8 * MIB) == errno.ENOSPC
            for cluster in range(0, 32, 2):
                handle.trim(64 * KIB, cluster * 64 * KIB)
            handle.pwrite(b"\2" * MIB, 8 * MIB)

            with open(store, "ab") as longer:
                longer.write(noise(MIB))
            as_root("losetup", "--set-capacity", device)
            handle.pwrite(b"\3", 12 * MIB)
        assert_clean(device)
        qemu_io(device, "read -P 1 2M 2M", "read -P 2 8M 1M", "read -P 3 12M 1", f"read -P 0 {12 * MIB + 1} 1M")


def test_a_range_is_zeroed_and_trimmed_while_its_pages_get_dirty() -> None:
    """A write beside the range does that too, but rarely, if the page cache has both in one large folio."""
    with loop_device(write("store", noise(8 * MIB))) as device, Server(device) as server:
        handle = server.connect()
        script = f"import os\nfd = os.open('{device}', os.O_WRONLY)\nwhile True: os.pwrite(fd, bytes(4096), 0)"
        with background(sys.executable, "-c", script):
            wait_until(lambda: handle.pread(4 * KIB, 0) == bytes(4 * KIB))
            for clear in [handle.trim, handle.zero] * 100:
                clear(MIB, 0)
        assert handle.pread(MIB, 0) == bytes(MIB)


def test_a_mounted_device_is_not_written() -> None:
    run("mkfs.ext4", "-q", "store", "8M")
    with loop_device(Path("store")) as device:
        as_root("mount", "-m", device, "mounted")
        try:
            assert "it is mounted" in refusal_to_serve(device)
        finally:
            as_root("umount", "mounted")
        with Server(device):
            assert attempt("mount", device, "mounted").returncode != 0

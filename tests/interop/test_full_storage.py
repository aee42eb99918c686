"""File systems and devices that have run out of space."""
import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbd
import pytest

import wire
from harness import (
    DISKPORT,
    GIB,
    KIB,
    MIB,
    Server,
    attempt,
    background,
    errno_of,
    extents,
    info,
    refusal,
    run,
    wait_until,
)
from images import Qcow2, assert_clean, assert_same, create, noise, poke, qemu_io, qemu_read, write
from model import exercise
from storage import file_system, fill, loop_device, space_of

pytestmark = pytest.mark.system

SIZES = {"ext4": 32 * MIB, "tmpfs": 16 * MIB, "xfs": 300 * MIB}
IMAGES = [
    ("qcow2", "compat=1.1"),
    ("qcow2", "compat=0.10"),
    ("qcow2", "extended_l2=on,lazy_refcounts=on"),
    ("qcow2", "cluster_size=512,refcount_bits=64"),
    ("qed", "table_size=4"),
]


def write_until_full(handle: Any, stride: int) -> int:
    """Returns how many writes were acknowledged."""
    count = 0
    with pytest.raises(nbd.Error) as full:
        while True:
            handle.pwrite(noise(64 * KIB, count), count * stride)
            count += 1
    assert full.value.errnum == errno.ENOSPC
    return count


@pytest.mark.parametrize("stride", [64 * KIB, 40 * MIB])
@pytest.mark.parametrize("kind, options", IMAGES)
@pytest.mark.parametrize("storage", ["ext4", "tmpfs"])
def test_what_was_acknowledged_can_be_flushed_and_trimmed(storage: str, kind: str, options: str, stride: int) -> None:
    with file_system(storage, SIZES[storage]) as small:
        image = small / f"disk.{kind}"
        run(DISKPORT, "create", "-f", kind, "-o", options, image, "16G")
        fill(small, leave=3 * MIB)
        with Server(image) as server:
            handle = server.connect()
            count = write_until_full(handle, stride)
            fill(small)
            handle.flush()
            handle.trim(8 * stride, 0)
            handle.pwrite(b"again", 0)
        assert_clean(image)
        with Server("-r", image) as server:
            handle = server.connect()
            assert count > 8 and handle.pread(5, 0) == b"again"
            for number in range(8, count):
                assert_same(handle.pread(64 * KIB, number * stride), noise(64 * KIB, number))


def test_tables_that_share_their_blocks_with_a_copy_are_reserved_too() -> None:
    with file_system("xfs", SIZES["xfs"]) as small:
        qemu_io(create(small / "template.qcow2", "1G"), "write 0 64k")
        run("cp", "--reflink=always", small / "template.qcow2", image := small / "disk.qcow2")
        with Server(image) as server:
            handle = server.connect()
            handle.pwrite(b"\1" * MIB, MIB)
            fill(small)
            handle.flush()
        assert_clean(image)
        qemu_io(image, "read -P 1 1M 1M", flags=("-r",))


@pytest.mark.parametrize("kind", SIZES)
def test_a_small_hole_leaves_the_bytes_beside_it_in_a_reply_that_is_read_late(kind: str) -> None:
    data, start = noise(MIB), 64 * KIB + 512
    with file_system(kind, SIZES[kind]) as small:
        (image := small / "disk.raw").write_bytes(data)
        with Server("-f", "raw", image) as server:
            reader = wire.Client(server.socket).go()
            reader.send(wire.request(wire.READ, 0, MIB))
            assert reader.simple_reply()[0] == 0
            server.connect().trim(512, start)
            late = reader.receive(MIB)
    assert_same(late[:start] + late[start + 512 :], data[:start] + data[start + 512 :])


def test_a_write_back_that_cannot_start_fails_the_next_flush() -> None:
    """strace stands in for ext4, which reports some losses only to the call that started the write-back."""
    with file_system("ext4", SIZES["ext4"]) as small:
        with Server("-f", "raw", write(small / "disk.raw", bytes(2 * MIB))) as server, open("trace", "w") as trace:
            handle = server.connect()
            handle.pwrite(noise(MIB), 0, nbd.CMD_FLAG_FUA)
            failing = ("strace", "-f", "-p", server.process.pid, "-e", "inject=sync_file_range:error=EIO")
            with background(*failing, stderr=trace):
                wait_until(lambda: "attached" in Path("trace").read_text())
                handle.pwrite(noise(MIB), MIB)
                wait_until(lambda: "INJECTED" in Path("trace").read_text())
            assert errno_of(handle.flush) == errno.EIO
            assert server.stop() == 1 and "a sync failed" in server.log


class Patient:
    """A connection that repeats a change which found no space, once there is more."""

    def __init__(self, handle: Any, ballast: Path, waits: list[str]) -> None:
        self.handle, self.ballast, self.waits = handle, ballast, waits

    def __getattr__(self, name: str) -> Any:
        def call(*arguments: Any) -> Any:
            while True:
                try:
                    return getattr(self.handle, name)(*arguments)
                except nbd.Error as error:
                    if error.errnum != errno.ENOSPC or name not in ("pwrite", "zero"):
                        raise
                    self.waits.append(name)
                    os.truncate(self.ballast, self.ballast.stat().st_size - 128 * KIB)

        return call


@pytest.mark.parametrize("kind, options", [*IMAGES, ("raw", "")])
def test_model_on_a_nearly_full_ext4(kind: str, options: str) -> None:
    with file_system("ext4", SIZES["ext4"]) as small:
        image = create(small / f"disk.{kind}", 5 * MIB, options)
        ballast = fill(small, leave=256 * KIB)
        waits: list[str] = []
        with Server(image) as server:
            connect = server.connect
            server.connect = lambda *a, **k: Patient(connect(*a, **k), ballast, waits)  # type: ignore[assignment]
            expected = exercise(server, bytes(5 * MIB))
        assert len(waits) > 5
        if kind != "raw":
            assert_clean(image)
        assert_same(qemu_read(image), expected)


@contextlib.contextmanager
def with_no_room(image: Path, storage: str) -> Iterator[Path]:
    """A copy of a qcow2 image that can get neither another block nor another cluster."""
    if storage == "device":
        os.truncate(image, -(-image.stat().st_size // (64 * KIB)) * 64 * KIB)
        layout = Qcow2(image)
        # Its free clusters are filled with data.
        free = image.read_bytes()[layout.refcount_block :][: image.stat().st_size // (32 * KIB)]
        count = sum(free[at : at + 2] == b"\0\0" for at in range(0, len(free), 2))
        with loop_device(image) as device:
            with Server(device) as server:
                for cluster in range(count):
                    server.connect().pwrite(b"f", 400 * MIB + cluster * 64 * KIB)
            yield device
        return
    with file_system(storage, SIZES[storage]) as small:
        run("cp", "--sparse=always", image, small)
        fill(small)
        yield small / image


@pytest.mark.parametrize("storage", ["ext4", "tmpfs", "device"])
@pytest.mark.parametrize(
    "command, snapshots, bitmaps",
    [
        ("snapshot delete first", ["second"], ["a", "b"]),
        ("snapshot delete second", ["first"], ["a", "b"]),
        ("snapshot revert first", ["first", "second"], ["a", "b"]),
        ("bitmap remove a", ["first", "second"], ["b"]),
        ("bitmap remove b", ["first", "second"], ["a"]),
        ("bitmap clear a", ["first", "second"], ["a", "b"]),
        ("bitmap disable a", ["first", "second"], ["a", "b"]),
    ],
)
def test_commands_that_free_space_need_none(
    storage: str, command: str, snapshots: list[str], bitmaps: list[str]
) -> None:
    image = create("disk.qcow2", "1T")  # most of its tables are holes
    for number, name in enumerate(["first", "second"]):
        qemu_io(image, f"write -P {number + 1} 0 1M", f"write {256 + number}M 64k")
        run("qemu-img", "snapshot", "-c", name, image)
        run("qemu-img", "bitmap", "--add", image, "ab"[number])
    qemu_io(image, "write -P 3 0 1M")
    with with_no_room(image, storage) as full:
        assert "No space left" in refusal("snapshot", "create", full, "third")
        noun, verb, name = command.split()
        run(DISKPORT, noun, verb, full, name)
        assert_clean(full)
        qemu_io(full, f"read -P {1 if verb == 'revert' else 3} 0 1M", flags=("-r",))
        found = info(full)
        assert [snapshot["name"] for snapshot in found["snapshots"]] == snapshots
        assert [bitmap["name"] for bitmap in found["format-specific"]["data"]["bitmaps"]] == bitmaps
        with Server("-r", "-B", bitmaps[0], full) as server:
            context = f"qemu:dirty-bitmap:{bitmaps[0]}"
            assert extents(server.connect(contexts=[context]), context)[0][2] == (verb != "clear")


def test_a_deletion_that_cannot_be_finished_leaves_a_snapshot_that_nobody_reverts_to() -> None:
    image = create("disk.qcow2")
    qemu_io(image, "write -P 1 0 64k")
    for number in range(40):
        run(DISKPORT, "snapshot", "create", image, str(number).ljust(250, "x"))
    with with_no_room(image, "tmpfs") as full:
        assert "delete it again" in refusal("snapshot", "delete", full, "1")
        assert "interrupted" in refusal("snapshot", "revert", full, "1")
        (full.parent / "ballast").unlink()
        assert attempt("qemu-img", "snapshot", "-a", "1", full).returncode == 1
        run(DISKPORT, "snapshot", "delete", full, "1")
        assert_clean(full)
        assert len(info(full)["snapshots"]) == 39
        qemu_io(full, "read -P 1 0 64k")


@pytest.mark.parametrize("storage", ["ext4", "tmpfs"])
def test_a_dirty_image_with_leaks_is_repaired_on_a_full_file_system(storage: str) -> None:
    image = create("disk.qcow2", "8M", "lazy_refcounts=on")
    qemu_io(image, "write -P 1 0 2M")
    poke(image, Qcow2(image).l2, bytes(8 * 16))
    poke(image, Qcow2.INCOMPATIBLE, 1)
    with with_no_room(image, storage) as full:
        before = space_of(full)
        run(DISKPORT, "check", "--repair", full)
        assert_clean(full)
        assert before - space_of(full) >= MIB - 8 * KIB


@pytest.mark.parametrize("request_name", ["trim", "zero"])
def test_freeing_a_range_whose_start_has_no_table_works_on_a_full_file_system(request_name: str) -> None:
    write("base.raw", noise(MIB))
    image = create("disk.qcow2", "1G", backing=Path("base.raw").resolve())
    qemu_io(image, "write 600M 4M")
    with with_no_room(image, "ext4") as full:
        before = space_of(full)
        with Server("--allow-path", ".", full) as server:
            getattr(server.connect(), request_name)(GIB, 0)
        assert before - space_of(full) > 3 * MIB
        assert_clean(full)
        qemu_io(full, "read -P 0 600M 4M", *(["read -P 0 0 1M"] if request_name == "zero" else []))


def test_a_bitmap_that_finds_no_room_marks_too_much_and_stays_usable() -> None:
    image = create("disk.qcow2", "8M")
    qemu_io(image, "write 0 1M")
    run("qemu-img", "bitmap", "--add", image, "changes")
    with file_system("tmpfs", SIZES["tmpfs"]) as small:
        with Server(full := shutil.copy(image, small)) as server:
            fill(small)
            server.connect().pwrite(b"x", 0)
            assert errno_of(server.connect().pwrite, b"x", 4 * MIB) == errno.ENOSPC
        assert "marks more than has changed" in server.log
        assert_clean(full)
        dirty = run("nbdinfo", "--map=qemu:dirty-bitmap:changes", "--", "[", "qemu-nbd", "-rB", "changes", full, "]")
        assert dirty.split() == ["0", str(8 * MIB), "1", "dirty"]

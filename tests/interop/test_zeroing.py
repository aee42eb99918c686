"""An explicit zeroing hides all that is below, now or later, and a fast one is fast or harmless."""
import errno
from pathlib import Path

import nbd
import pytest

from harness import KIB, MIB, Server, errno_of, extents, run
from images import Qcow2, assert_clean, assert_same, create, noise, poke, qemu_io, qemu_read, write
from storage import file_system, space_of

SETTINGS = ["--discard=unmap", "--discard=ignore", "--detect-zeroes=on", "--detect-zeroes=unmap"]
# Unallocated, written, and zeroed with its storage kept; each whole and in part.
RANGES = [(0, MIB), (MIB + 700, 9000), (2 * MIB, 256 * KIB), (2 * MIB + 300 * KIB, 777), (3 * MIB, 128 * KIB)]


def zero_the_ranges(image: Path, setting: str) -> None:
    with Server(setting, image) as server:
        handle = server.connect()
        handle.pwrite(b"\1" * 512 * KIB, 2 * MIB)
        handle.zero(128 * KIB, 3 * MIB, nbd.CMD_FLAG_NO_HOLE)
        for offset, length in RANGES:
            handle.pwrite(bytes(length), offset) if "detect" in setting else handle.zero(length, offset)
    assert_clean(image)


def assert_zeroed(content: bytes) -> None:
    for offset, length in RANGES:
        assert_same(content[offset : offset + length], bytes(length))


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize(
    "kind, options",
    [
        ("qcow2", "compat=1.1"),
        ("qcow2", "compat=0.10"),
        ("qcow2", "extended_l2=on"),
        ("qcow2", "data_file=data"),
        ("qed", ""),
    ],
)
def test_zeros_still_hide_a_backing_file_that_comes_later(kind: str, options: str, setting: str) -> None:
    image = create(f"increment.{kind}", "5M", options)
    zero_the_ranges(image, setting)
    write("full.raw", b"\xaa" * 5 * MIB)
    run("qemu-img", "rebase", "-u", "-b", "full.raw", "-F", "raw", image)
    content = qemu_read(image)
    assert_zeroed(content)
    assert_same(content[4 * MIB :], b"\xaa" * MIB)


@pytest.mark.parametrize("setting", SETTINGS)
def test_zeros_reach_a_raw_data_file_where_the_tables_have_nothing(setting: str) -> None:
    image = create("disk.qcow2", "5M", "data_file=data")
    poke(image, Qcow2.AUTOCLEAR, 2)  # data_file_raw, with empty tables
    write("data", noise(5 * MIB))
    zero_the_ranges(image, setting)
    assert_zeroed(Path("data").read_bytes())


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.system
def test_no_zeroed_byte_stays_in_a_data_file(setting: str) -> None:
    with file_system("tmpfs", 16 * MIB) as folder:
        image = create(folder / "disk.qcow2", "5M", f"data_file={folder}/data")
        qemu_io(image, "write 0 1M", "write -z 0 1M")  # QEMU only sets the flags
        zero_the_ranges(image, setting)
        assert_zeroed((folder / "data").read_bytes())


@pytest.mark.parametrize("kind, options", [("qcow2", "compat=1.1"), ("qcow2", "compat=0.10"), ("qed", ""), ("raw", "")])
def test_zeroing_allocates_no_data_where_discards_are_ignored(kind: str, options: str) -> None:
    image = create(f"disk.{kind}", "64M", options)
    qemu_io(image, "write 0 1M", flags=("-f", kind))
    before = space_of(image)
    with Server("--discard=ignore", image) as server:
        server.connect().zero(64 * MIB, 0)
    assert before <= space_of(image) < before + 64 * KIB
    assert_same(qemu_read(image), bytes(64 * MIB))


@pytest.mark.parametrize(
    "kind, options, flags",
    [
        ("raw", "", nbd.CMD_FLAG_NO_HOLE),
        ("raw", "", 0),
        ("qed", "", 0),
        ("qcow2", "compat=0.10", 0),
        ("qcow2", "compat=1.1", nbd.CMD_FLAG_NO_HOLE),
    ],
)
@pytest.mark.system
def test_a_refused_fast_zero_changes_nothing(kind: str, options: str, flags: int) -> None:
    """tmpfs cannot zero a range and keep its storage. The data lies in pieces too small to be refused one by one."""
    with file_system("tmpfs", 16 * MIB) as folder:
        image = create(folder / f"disk.{kind}", "4M", options)
        qemu_io(image, *(f"write -P 7 {at}k 64k" for at in range(4032, 0, -128)), flags=("-f", kind))
        before = qemu_read(image)
        tracked = ["-B", "changes"] if options == "compat=1.1" else []
        if tracked:
            run("qemu-img", "bitmap", "--add", image, "changes")
        with Server("--discard=ignore", *tracked, image) as server:
            handle = server.connect(contexts=["qemu:dirty-bitmap:changes"])
            assert errno_of(handle.zero, 4 * MIB, 0, nbd.CMD_FLAG_FAST_ZERO | flags) == errno.ENOTSUP
            assert not tracked or extents(handle, "qemu:dirty-bitmap:changes") == [(0, 4 * MIB, 0)]
        assert_same(qemu_read(image), before)

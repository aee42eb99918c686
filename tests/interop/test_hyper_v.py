"""What qemu-img does not write of VHD and VHDX: logs, large sectors, bitmaps and damage."""
import gzip
import os
import struct
from pathlib import Path
from uuid import UUID

import pytest

import foreign
from harness import GIB, KIB, MIB, Server, info, refusal_to_serve, run
from images import assert_same, noise, peek, poke, qemu_read, write
from outcomes import assert_reads, assert_unreadable, damage_found_in

ONE, TWO = UUID(int=1), UUID(int=2)
BLOCK = noise(MIB)
SECTORS = foreign.scattered(4 * MIB, 512, 0)


def test_a_dynamic_vhd_has_zeros_for_clear_bits_and_needs_only_one_footer() -> None:
    whole, expected = foreign.vhd(4 * MIB, SECTORS, ONE), foreign.laid_over(bytes(4 * MIB), SECTORS)
    for stored in (whole, whole[:-512], whole[:-1], bytes(512) + whole[512:]):
        assert_reads(expected, write("disk.vhd", stored))


def test_a_fixed_vhd_is_its_footer_s_whatever_its_guest_has_written() -> None:
    for start in (b"QFI\xfb", b"\x1f\x8b\x08\0", foreign.vhd(MIB, {}, TWO)):
        disk = start + BLOCK[len(start) :]
        assert_reads(disk, write("disk.vhd", disk + foreign.vhd_footer(MIB, 2)))
    disk = b"KDMV" + BLOCK[4:]
    assert_reads(disk, write("disk.vhd.gz", gzip.compress(disk + foreign.vhd_footer(MIB, 2))))
    assert "the file is cut" in refusal_to_serve(write("disk.vhd", BLOCK[512:] + foreign.vhd_footer(MIB, 2)))
    assert "it is named .vhd" in refusal_to_serve(write("disk.vhd", BLOCK))


def test_a_vhd_block_that_is_in_the_metadata_or_used_twice_is_found() -> None:
    image = write("disk.vhd", foreign.vhd(4 * MIB, SECTORS, ONE))
    poke(image, 1540, peek(image, 1536, ">I"), ">I")
    assert "two parts of the disk are both stored at" in damage_found_in(image)
    poke(image, 1540, 0, ">I")
    with Server(image) as server:
        assert_unreadable(server.connect(), 2 * MIB)
    poke(image, 600, b"flip")
    assert "fails its checksum" in refusal_to_serve(image)


@pytest.mark.parametrize("sector", [512, 4096])
def test_a_checkpoint_has_a_bitmap_for_each_chunk(sector: int) -> None:
    chunk = sector << 23
    parent = foreign.Vhdx(chunk + GIB, ONE, sector=sector)
    child = foreign.Vhdx(chunk + GIB, TWO, {"parent_linkage": str(ONE), "relative_path": r".\base.vhdx"}, sector)
    first = chunk // MIB - 2
    for number in range(4):
        parent.add_block(first + number, BLOCK)
    changed = foreign.scattered(2 * MIB, sector, 1)
    child.add_sectors({(chunk - MIB) // sector + number: data for number, data in changed.items()})
    child.set_block(first + 3, 2)
    write("base.vhdx", parent.bytes)
    assert info(write("top.avhdx", child.bytes))["format-specific"]["data"]["sector-size"] == sector
    with Server("top.avhdx") as server:
        expected = BLOCK + foreign.laid_over(2 * BLOCK, changed) + bytes(MIB)
        assert_same(server.connect().pread(4 * MIB, first * MIB), expected)
    poke("top.avhdx", child.BAT + 8 * child.chunk_ratio, 0)
    with Server("top.avhdx") as server:
        assert_unreadable(server.connect(), chunk - MIB)


def with_log() -> tuple[Path, bytes]:
    """The log wraps around. It maps a block that is past the end of the file, and changes the data of another."""
    image = foreign.Vhdx(3 * MIB, ONE)
    image.add_block(0, BLOCK)
    table = struct.pack("<QQ", 4 * MIB | 6, 5 * MIB | 6).ljust(4 * KIB, b"\0")
    image.log(64 * KIB, 99, 64 * KIB, {image.BAT: b"x" * 4 * KIB}, under=TWO)
    image.log(128 * KIB, 6, 128 * KIB, {4 * MIB + 64 * KIB: b"o" * 4 * KIB})
    tail = MIB - 8 * KIB
    second = image.log(tail, 7, tail, {image.BAT: table, 4 * MIB: b"a" * 4 * KIB})
    image.log(second, 8, tail, {4 * MIB + 4 * KIB: bytes(8 * KIB), 4 * MIB + 8 * KIB: BLOCK[: 4 * KIB]})
    expected = b"a" * 4 * KIB + bytes(4 * KIB) + BLOCK[: 4 * KIB] + BLOCK[12 * KIB :] + bytes(2 * MIB)
    return write("disk.vhdx", image.bytes), expected


def test_the_log_is_replayed_in_memory_as_qemu_replays_it_in_the_file() -> None:
    image, expected = with_log()
    stored = image.read_bytes()
    assert info(image)["dirty-flag"]
    assert_reads(expected, image)
    assert image.read_bytes() == stored
    # QEMU does not find an entry that wraps around, so it gets a log that does not.
    simple = foreign.Vhdx(MIB, ONE)
    simple.add_block(0, BLOCK)
    simple.log(0, 1, 0, {4 * MIB: BLOCK[-4 * KIB :], 4 * MIB + 8 * KIB: bytes(4 * KIB)})
    run("qemu-img", "check", "-r", "all", write("replayed.vhdx", simple.bytes))
    assert_reads(qemu_read("replayed.vhdx"), write(image, simple.bytes))


def test_a_log_with_a_gap_or_a_cut_file_is_refused() -> None:
    image, _ = with_log()
    os.truncate(image, 5 * MIB - 1)
    assert "the file is cut" in refusal_to_serve(image)
    image, _ = with_log()
    poke(image, 2 * MIB - 100, b"flip")
    assert "lacks an entry" in refusal_to_serve(image)


@pytest.mark.parametrize("first, second", [(128 * KIB, 64 * KIB), (192 * KIB, 256 * KIB)])
def test_one_copy_of_a_vhdx_header_is_enough(first: int, second: int) -> None:
    image = foreign.Vhdx(MIB, ONE)
    image.add_block(0, BLOCK)
    poke(write("disk.vhdx", image.bytes), first + 20, b"flip")
    assert_reads(BLOCK, "disk.vhdx")
    poke("disk.vhdx", second + 20, b"flip")
    assert "fail their checksums" in refusal_to_serve("disk.vhdx")


@pytest.mark.parametrize("entry", [6, 3 * MIB | 6, 4 * MIB | 4, 1 << 60 | 6])
def test_an_invalid_vhdx_entry_is_an_error(entry: int) -> None:
    image = foreign.Vhdx(MIB, ONE)
    image.add_block(0, BLOCK)
    image.set_block(0, entry)
    with Server(write("disk.vhdx", image.bytes)) as server:
        assert_unreadable(server.connect(), 0)


def test_a_vhdx_without_a_parent_has_all_of_a_partly_present_block() -> None:
    image = foreign.Vhdx(MIB, ONE)
    image.set_block(0, image.append(BLOCK) | 7)
    assert_reads(BLOCK, write("disk.vhdx", image.bytes))


def test_a_fixed_vhd_of_an_old_qemu_ends_before_its_geometry_does() -> None:
    run("qemu-img", "create", "-f", "vpc", "-o", "subformat=fixed", "new.vhd", len(BLOCK))
    footer = bytearray(Path("new.vhd").read_bytes()[-512:])
    assert struct.unpack_from(">Q", footer, 48)[0] > len(BLOCK)
    struct.pack_into(">QQ", footer, 40, len(BLOCK), len(BLOCK))
    footer[64:68] = bytes(4)
    assert_reads(BLOCK, write("old.vhd", BLOCK + foreign.vhd_sealed(bytes(footer), 64)))

"""Descriptors, and streams as VMware exports them."""
import struct

import pytest

import foreign
from harness import DISKPORT, KIB, MIB, Server, extents, refusal_to_serve, run
from images import assert_same, noise, poke, qemu_read, write
from outcomes import assert_reads, assert_unreadable, damage_found_in

DATA = noise(64 * KIB)
GRAIN = 64 * KIB
SIZE = 33 * MIB + 512
GRAINS = {0: noise(GRAIN), 1: b"a" * GRAIN, 7: noise(GRAIN, 1), 528: b"z" * 512}
STREAM = foreign.stream_optimized(SIZE, GRAINS)
DISK = foreign.laid_over(bytes(SIZE - 512), {number: GRAINS[number] for number in (0, 1, 7)}) + GRAINS[528]


@pytest.mark.parametrize(
    "name, declared, codec",
    [
        ("größe", "UTF-8", "utf-8-sig"),
        ("größe€", "windows-1252", "cp1252"),
        ("磁盘", "GBK", "gbk"),
        ("功能", "Big5", "big5"),
        ("ソフト", "Shift_JIS", "cp932"),
        ("größe", "UTF-8", "utf-16"),
    ],
)
def test_a_descriptor_may_have_any_encoding_and_spacing(name: str, declared: str, codec: str) -> None:
    write(f"{name}-flat.vmdk", DATA)
    lines = ["# a comment", "Version=1", f'encoding = "{declared}"', "cid=0", 'createType = "vmfsThin"', ""]
    text = " \r\n".join([*lines, f'rdonly\t128  vmfs "{name}-flat.vmdk"', "\0\0\0"])
    assert_reads(DATA, write("descriptor.vmdk", text.encode(codec)))


@pytest.mark.parametrize("declared", ["UTF-8", "no such"])
def test_a_descriptor_that_is_not_in_its_declared_encoding_says_so(declared: str) -> None:
    write("größe-flat.vmdk", DATA)
    text = f'# Disk DescriptorFile\nencoding="{declared}"\nRW 128 FLAT "größe-flat.vmdk"\n'
    assert f'in the encoding "{declared}"' in refusal_to_serve(write("disk.vmdk", text.encode("cp1252")))


def test_extents_of_all_kinds_follow_each_other() -> None:
    write("a b=c.img", DATA)
    write("sparse.vmdk", foreign.cowd(MIB, {1: b"s" * 512}))
    lines = [
        'RW 3 FLAT "a b=c.img" 5',
        "RW 128 ZERO",
        'RW 2 VMFSSPARSE "sparse.vmdk"',
        r'RW 1 FLAT "D:\VM\a b=c.img" 0',
    ]
    image = write("disk.vmdk", foreign.descriptor(*lines).encode())
    assert_reads(DATA[2560:4096] + bytes(129 * 512) + b"s" * 512 + DATA[:512], image)
    write(image, foreign.descriptor('NOACCESS 1 FLAT "gone"', 'RW 129 FLAT "a b=c.img"').encode())
    with Server(image) as server:
        handle = server.connect()
        assert handle.pread(len(DATA), 512) == DATA
        assert_unreadable(handle, 0)
        assert_unreadable(handle, 129 * 512)


@pytest.mark.parametrize(
    "line, cause",
    [
        ("RW 12x ZERO", "invalid line"),
        ('RW 1 FLAT "unfinished', "invalid line"),
        ("RW 99999999999999999999 ZERO", "invalid line"),
        ("", "lists no extent"),
        ('RW 1 VMFSRDM "x"', "is not in a file"),
        ('RW 1 FLAT "../secret"', "would be used as raw data"),
        ('RW 1 FLAT "/dev/null"', "is not a regular file"),
        ('RW 1 FLAT "disk.vmdk"', "names itself"),
        ('RW 1 SPARSE "flat.img"', "lacks the header of a sparse extent"),
        ("RW 1 ZERO\n" * 8193, "over 8192 extents"),
    ],
    ids=lambda text: str(text)[:25],
)
def test_a_bad_descriptor_is_refused(line: str, cause: str) -> None:
    write("secret", DATA)
    write("vm/flat.img", DATA)
    assert cause in refusal_to_serve(write("vm/disk.vmdk", foreign.descriptor(line).encode()))


def test_an_extent_without_its_descriptor_can_only_be_salvaged() -> None:
    extent = write("delta.vmdk", foreign.cowd(len(DATA), {n: DATA[512 * n : 512 * n + 512] for n in range(128)}))
    assert "give its descriptor" in refusal_to_serve(extent)
    assert "it is only an extent" in assert_reads(DATA, "--salvage", extent)
    assert "one extent of a disk" in refusal_to_serve(write("disk-f001.vmdk", DATA))


def test_a_stream_has_its_directory_in_the_footer_even_if_it_is_padded() -> None:
    assert_same(qemu_read(write("disk.vmdk", STREAM)), DISK)
    for padding in (b"", b"x" * 100):
        with Server(write("disk.vmdk", STREAM + padding)) as server:
            assert_same(server.read(), DISK)
            assert [start for start, _, flags in extents(server.connect()) if not flags] == [0, 7 * GRAIN, 528 * GRAIN]


@pytest.mark.parametrize("overhead", [2, 7])
def test_a_cut_stream_is_refused_and_can_be_salvaged(overhead: int) -> None:
    image = write("disk.vmdk", STREAM[: 100 * KIB])
    poke(image, 64, overhead, "<Q")
    assert "the file is cut" in refusal_to_serve(image)
    run(DISKPORT, "convert", "--salvage", image, "copy.raw")
    assert_same(qemu_read("-f", "raw", "copy.raw"), DISK[: 2 * GRAIN].ljust(SIZE, b"\0"))


@pytest.mark.parametrize("offset, value", [(5000, b"flip"), (1024, struct.pack("<Q", 128)), (1032, b"\xff" * 4)])
def test_a_corrupt_or_misplaced_grain_is_an_error(offset: int, value: bytes) -> None:
    image = write("disk.vmdk", STREAM)
    poke(image, offset, value)
    with Server(image) as server:
        assert_unreadable(server.connect(), 0)
        assert server.connect().pread(GRAIN, GRAIN) == GRAINS[1]
    assert "the compressed grain at offset 1024" in damage_found_in(image)

"""qcow2's feature bits, and the places where real files differ from the specification."""
import errno
import os
import struct
import zlib
from pathlib import Path

import nbd
import pytest

from harness import KIB, MIB, Server, errno_of, extents, info, refusal_to_serve, run
from images import (
    Qcow2,
    assert_clean,
    assert_same,
    compressible,
    convert,
    create,
    noise,
    peek,
    poke,
    qemu_check,
    qemu_io,
    qemu_read,
    write,
)

CLUSTER = 64 * KIB


def test_unknown_incompatible_bit_is_refused_by_name() -> None:
    image = create("disk.qcow2")
    poke(image, Qcow2.INCOMPATIBLE, 1 << 40)
    poke(image, 112 + 8, b"\0\50teleportation\0")
    message = refusal_to_serve("-r", image)
    assert "bit 40" in message and "teleportation" in message


def test_unknown_compatible_bits_and_extensions_stay_and_autoclear_bits_go() -> None:
    image = create("disk.qcow2", "8M", "cluster_size=512,refcount_bits=64,lazy_refcounts=on")
    extension = struct.pack(">II", 0x12345678, 5) + b"hello\0\0\0" + bytes(8)
    poke(image, 112, extension)
    poke(image, Qcow2.COMPATIBLE, 1 << 33 | 1)
    poke(image, Qcow2.AUTOCLEAR, 1 << 20)
    with Server("-r", image):
        assert peek(image, Qcow2.AUTOCLEAR) == 1 << 20
    with Server(image) as server:
        server.connect().pwrite(noise(8 * MIB), 0)
    assert (peek(image, Qcow2.COMPATIBLE), peek(image, Qcow2.AUTOCLEAR)) == (1 << 33 | 1, 0)
    assert image.read_bytes()[112 : 112 + len(extension)] == extension
    assert_clean(image)


def test_corrupt_bit_allows_only_salvaging() -> None:
    image = convert(noise(MIB), "disk.qcow2")
    poke(image, Qcow2.INCOMPATIBLE, 2)
    assert "corrupt" in refusal_to_serve(image) and "--salvage" in refusal_to_serve("-r", image)
    with Server("-r", "--salvage", image) as server:
        assert_same(server.read(), noise(MIB))


def test_refcounts_are_written_even_if_they_may_be_lazy() -> None:
    image = create("disk.qcow2", options="lazy_refcounts=on")
    with Server(image) as server:
        server.connect().pwrite(b"x", 0, nbd.CMD_FLAG_FUA)
        assert peek(image, Qcow2.INCOMPATIBLE) == 0
        assert_clean("-U", image)


def test_dirty_image_is_repaired_by_a_writer_only() -> None:
    image = create("disk.qcow2", options="lazy_refcounts=on")
    run("sh", "-c", f"qemu-io -c 'write -P 9 0 1M' -c flush -c 'sigraise 9' {image} || true")
    assert qemu_check(image) == 2 and info(image)["dirty-flag"]
    before = image.read_bytes()
    with Server("-r", image) as server:
        assert server.connect().pread(MIB, 0) == b"\x09" * MIB
    assert image.read_bytes() == before
    with Server(image) as server:
        server.connect().pwrite(b"\1" * MIB, 2 * MIB)
    assert_clean(image)
    qemu_io(image, "read -P 9 0 1M", "read -P 1 2M 1M")


@pytest.mark.parametrize("kind", ["qcow2", "qed"])
def test_opening_and_closing_changes_nothing(kind: str) -> None:
    image = create(f"disk.{kind}")
    before = image.read_bytes()
    with Server(image) as server:
        server.connect().flush()
    assert image.read_bytes() == before


def test_missing_tail_of_the_last_cluster_reads_as_zeros() -> None:
    image = convert(noise(2 * CLUSTER), "disk.qcow2")
    os.truncate(image, image.stat().st_size - 1000)
    expected = noise(2 * CLUSTER)[:-1000] + bytes(1000)
    with Server(image) as server:
        assert_same(server.read(), expected)
        server.connect().pwrite(b"x", 2 * CLUSTER - 10)
    assert_same(qemu_read(image), expected[:-10] + b"x" + expected[-9:])
    assert_clean(image)


@pytest.mark.parametrize("kind", ["qcow2", "qed"])
def test_clusters_that_were_cut_off_never_become_zeros(kind: str) -> None:
    image = create(f"disk.{kind}")
    qemu_io(image, "write -P 1 0 64k", "write -P 2 64k 192k")
    os.truncate(image, image.stat().st_size - 2 * CLUSTER)
    with Server(image) as server:
        handle = server.connect()
        assert handle.pread(1, CLUSTER) == b"\2"
        assert extents(handle)[0] == (0, 4 * CLUSTER, 0)
        assert errno_of(handle.pwrite, noise(MIB), MIB) == errno.EIO
        assert errno_of(handle.pread, 1, 3 * CLUSTER) == errno.EIO


def test_virtual_size_rounds_down() -> None:
    image = create("disk.qcow2")
    poke(image, 24, MIB + 511)
    assert info(image)["virtual-size"] == MIB


def with_compressed_cluster(stored: bytes, compression: str) -> Path:
    image = convert(compressible(CLUSTER), "disk.qcow2", "-c", "-o", f"compression_type={compression}")
    start = 5 * CLUSTER + 100
    os.truncate(image, start)
    poke(image, start, stored)
    Qcow2(image).set_entry(0, 1 << 62 | (100 + len(stored) - 1) // 512 << 54 | start)
    return image


def test_deflate_stream_that_goes_on_past_the_cluster() -> None:
    data = compressible(CLUSTER + 999)
    encoder = zlib.compressobj(wbits=-15)
    with Server("-r", with_compressed_cluster(encoder.compress(data) + encoder.flush(), "zlib")) as server:
        assert_same(server.read(), data[:CLUSTER])


def test_zstd_cluster_of_several_frames_and_trailing_bytes() -> None:
    data = compressible(CLUSTER)
    run("zstd", "-q", write("a", data[:1000]), write("b", data[1000:]))
    stored = Path("a.zst").read_bytes() + Path("b.zst").read_bytes() + b"trailing"
    with Server("-r", with_compressed_cluster(stored, "zstd")) as server:
        assert_same(server.read(), data)


@pytest.mark.parametrize("compression", ["zlib", "zstd"])
def test_undecodable_cluster_gives_eio(compression: str) -> None:
    with Server("-r", with_compressed_cluster(b"\xff" * 300, compression)) as server:
        assert errno_of(server.connect().pread, 512, 0) == errno.EIO
        assert errno_of(server.connect(structured=False).pread, CLUSTER, 0) == errno.EIO


def test_subclusters_are_copied_one_by_one() -> None:
    write("base.raw", noise(MIB))
    with Server("-A", create("disk.qcow2", MIB, "extended_l2=on", "base.raw")) as server:
        depth = "qemu:allocation-depth"
        handle = server.connect(contexts=[depth])
        handle.pwrite(b"x", 5000)
        assert extents(handle, depth) == [(0, 4096, 2), (4096, 2048, 1), (6144, MIB - 6144, 2)]


def test_trimming_gives_space_back() -> None:
    image = convert(noise(8 * MIB), "disk.qcow2")
    with Server(image) as server:
        server.connect().trim(8 * MIB, 0)
    assert image.stat().st_blocks * 512 < MIB
    assert_clean(image)


@pytest.mark.parametrize(
    "offset, layout, value, cause",
    [
        (4, ">I", 1, "version 1"),
        (20, ">I", 8, "cluster size"),
        (20, ">I", 22, "cluster size"),
        (24, ">Q", 2**64 - 1, "L1 table"),
        (32, ">I", 3, "encryption"),
        (36, ">I", 2**32 - 1, "L1 table"),
        (40, ">Q", 1, "L1 table"),
        (40, ">Q", 2**63, "L1 table"),
        (56, ">I", 2**32 - 1, "refcount table"),
        (8, ">Q", 2**64 - 1, "backing file name"),
        (60, ">I", 2**32 - 1, "snapshot"),
        (96, ">I", 7, "refcounts"),
        (100, ">I", 8, "too short"),
        (100, ">I", 2**32 - 8, "longer"),
        (104, "B", 9, "compression"),
        (116, ">I", 2**32 - 1, "extension"),
    ],
)
def test_impossible_header_is_refused(offset: int, layout: str, value: int, cause: str) -> None:
    image = create("disk.qcow2")
    poke(image, offset, value, layout)
    message = refusal_to_serve(image)
    assert "disk.qcow2" in message and cause in message


def test_copied_flags_that_are_wrongly_clear_cost_only_a_copy() -> None:
    image = convert(noise(CLUSTER), "disk.qcow2")
    layout = Qcow2(image)
    poke(image, layout.l1, layout.l2)
    layout.set_entry(0, layout.data(0))
    with Server(image) as server:
        server.connect().pwrite(b"x", 0)
    assert_clean(image)
    assert_same(qemu_read(image), b"x" + noise(CLUSTER)[1:])


@pytest.mark.parametrize("damage", ["entry past the end", "refcount 0"])
def test_a_cluster_in_use_is_never_handed_out_again(damage: str) -> None:
    image = create("disk.qcow2")
    qemu_io(image, "write 0 64k")
    if damage == "refcount 0":
        Qcow2(image).set_refcount(Qcow2(image).data(0), 0)
    else:
        Qcow2(image).set_entry(1, 1 << 63 | image.stat().st_size)
    with Server(image) as server:
        assert errno_of(server.connect().pwrite, b"x", MIB) == errno.EIO


def test_the_tail_of_a_cluster_is_lost_if_later_clusters_are() -> None:
    image = convert(noise(MIB), "disk.qcow2")
    os.truncate(image, Qcow2(image).data(5) + 4096)
    with Server("-r", image) as server:
        assert errno_of(server.connect().pread, 1, 5 * CLUSTER + 4096) == errno.EIO


def test_a_run_of_clusters_ends_where_the_file_is_cut() -> None:
    data = noise(MIB)
    image = convert(data, "disk.qcow2")
    os.truncate(image, image.stat().st_size - 128 * KIB)
    with Server("-r", "--salvage", image) as server:
        assert_same(server.read(), data[: -128 * KIB] + bytes(128 * KIB))
    with Server("-r", image) as server:
        assert errno_of(server.connect().pread, MIB, 0) == errno.EIO

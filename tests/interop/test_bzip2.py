"""bzip2 streams, whose blocks start at any bit and can be larger than a segment."""
import bz2
import random

import pytest

import vma
from harness import DISKPORT, KIB, MIB, Server, attempt, info, refusal_to_serve, run
from images import assert_same, compress, compressible, noise, poke, write
from outcomes import assert_reads, assert_unreadable, damage_found_in

DATA = compressible(2 * MIB) + noise(300 * KIB + 77)


@pytest.mark.parametrize("command", ["bzip2 -1", "bzip2 -9", "split -b 700k --filter=bzip2; bzip2 </dev/null"])
def test_each_block_is_a_seek_point(command: str) -> None:
    image = compress(command, DATA, "disk.raw.bz2")
    assert "warning" not in assert_reads(DATA, image)
    assert info(image)["compression"] == "bzip2"
    run(DISKPORT, "index", "--beside", image)
    assert image.with_suffix(".bz2.dpindex").stat().st_size < 64 * KIB


@pytest.mark.parametrize("size", [8 * MIB, 17 * MIB])
def test_a_block_may_stand_for_many_megabytes(size: int) -> None:
    data = b"".join(bytes([number % 251]) * 64 * KIB for number in range(size // (64 * KIB)))
    assert_reads(data, write("disk.raw.bz2", bz2.compress(data)))


def test_a_tar_archive_may_be_in_bzip2() -> None:
    write("disk.raw", DATA[:MIB])
    run("tar", "cjf", "vm.tbz2", "disk.raw")
    assert_reads(DATA[:MIB], "vm.tbz2")


def test_a_cut_stream_keeps_its_whole_blocks() -> None:
    image = write("disk.raw.bz2", bz2.compress(noise(MIB), 1)[: 750 * KIB])
    assert "is cut short" in damage_found_in(image)
    with Server(image) as server:
        assert server.connect().pread(600 * KIB, 0) == noise(MIB)[: 600 * KIB]
        assert_unreadable(server.connect(), 800 * KIB)


def test_the_blocks_before_a_bad_one_are_served() -> None:
    image = write("disk.raw.bz2", bz2.compress(noise(MIB), 1))
    poke(image, 650_000, b"flip")
    with Server(image) as server:
        assert server.connect().pread(590_000, 0) == noise(MIB)[:590_000]
        assert_unreadable(server.connect(), 610_000)


def test_a_wrong_sum_of_the_blocks_is_refused() -> None:
    stream = bz2.compress(DATA[:MIB], 1)
    image = write("disk.raw.bz2", stream)
    poke(image, len(stream) - 2, bytes([stream[-2] ^ 1]))
    assert "fails its checksum" in refusal_to_serve(image)


def test_no_flipped_bit_gives_wrong_data() -> None:
    data, rng = DATA[: 400 * KIB], random.Random(1)
    stream = bz2.compress(data, 1)
    for number in range(20):
        damaged = bytearray(stream)
        damaged[rng.randrange(len(stream))] ^= 1 << rng.randrange(8)
        done = attempt(DISKPORT, "convert", write(f"{number}.raw.bz2", damaged), f"{number}.raw")
        assert done.returncode == 1 or open(f"{number}.raw", "rb").read() == data, done


def test_a_backup_is_salvaged_past_a_bad_block() -> None:
    data = noise(12 * MIB)
    archive = write("backup.vma.bz2", bz2.compress(vma.archive({"drive-scsi0": data}), 1))
    poke(archive, 2 * MIB, b"flip")
    with Server("--salvage", archive) as server:
        served = server.read()
    assert_same(served[:MIB] + served[4 * MIB :], data[:MIB] + data[4 * MIB :])
    assert served[2 * MIB :][: 4 * KIB] == bytes(4 * KIB)

"""Behind a bad place in a compressed backup, --salvage goes on, and serves no byte that it had to guess."""
import errno
import functools
import json
import os
from pathlib import Path

import pytest

import vma
from harness import DISKPORT, KIB, MIB, Server, attempt, errno_of, run
from images import assert_same, compress, compressible, noise, poke, write

SIZE = 56 * MIB
CLUSTERS = SIZE // vma.CLUSTER


@functools.cache
def disk() -> bytes:
    """In its first 20 MiB a phrase recurs, which a stream copies onwards from wherever the damage is."""
    text, phrase = compressible(MIB), noise(200)
    data = bytearray(b"".join(text.translate(noise(256, seed)) for seed in range(SIZE // MIB)))
    for start in range(0, 20 * MIB, 16 * KIB):
        data[start : start + len(phrase)] = phrase
    return bytes(data)


def backup(command: str, data: bytes) -> Path:
    return compress(command, vma.archive({"drive-scsi0": data}), "archive")


def wipe(archive: Path, percent: int, junk: bytes) -> None:
    poke(archive, archive.stat().st_size * percent // 100, junk)


def lost_clusters(archive: Path, expected: bytes) -> list[int]:
    """Checks that salvaging gives each cluster whole, or its start and then zeros."""
    with Server("--salvage", "--index-dir", "indexes", archive) as server:
        served = server.read()
    lost = []
    for start in range(0, len(expected), vma.CLUSTER):
        ours, right = served[start : start + vma.CLUSTER], expected[start : start + vma.CLUSTER]
        if ours != right:
            lost.append(start // vma.CLUSTER)
            assert_same(ours, right[: len(ours.rstrip(b"\0"))].ljust(len(right), b"\0"))
    return lost


@pytest.mark.parametrize("command", ["zstd", "zstd --rsyncable", "pzstd -q -p1", "gzip -1", "pigz -1 -R", "lzop"])
def test_the_rest_of_the_backup_is_found(command: str) -> None:
    archive = backup(command, disk())
    wipe(archive, 5, bytes(300 * KIB) if command.startswith("lzop") else b"\xff" * 300 * KIB)
    lost = lost_clusters(archive, disk())
    assert lost and lost[-1] < CLUSTERS * 2 // 3
    # Without --rsyncable, which vzdump uses, nothing marks a job, and more segments have to be stored after the damage.
    share = 2 if command == "zstd" else 4
    assert os.path.getsize(next(Path("indexes").iterdir())) < archive.stat().st_size // share

    report = json.loads(attempt(DISKPORT, "check", "--json", archive).stdout)
    assert report["parts"][0]["missing-bytes"] // vma.CLUSTER in (len(lost) - 1, len(lost))
    with Server("--index-dir", "indexes", archive) as server:
        assert "pass --salvage to recover all that is left" in server.log
        assert errno_of(server.connect().pread, 512, SIZE - 512) == errno.EIO


@pytest.mark.parametrize("command", ["zstd", "gzip -1", "lzop"])
def test_two_bad_places_in_data_that_does_not_compress(command: str) -> None:
    data = noise(SIZE)
    archive = backup(command, data)
    for percent in (10, 50):
        wipe(archive, percent, b"\xff" * 300 * KIB)
    lost = lost_clusters(archive, data)
    assert {CLUSTERS * 11 // 100 - 6, CLUSTERS // 2 + 1} <= set(lost)
    assert CLUSTERS * 45 // 100 not in lost and lost[-1] < CLUSTERS * 85 // 100


@pytest.mark.parametrize("size, count", [(120_000, 200), (4000, 6000)])
def test_the_guests_own_zstd_files_are_not_taken_for_the_stream(size: int, count: int) -> None:
    for number in range(count):
        write(f"files/{number}", noise(size, number))
    run("zstd", "-q", "--no-check", "--rm", "-r", "files")
    files = b"".join(path.read_bytes() for path in sorted(Path("files").iterdir()))
    data = (files + disk())[: 32 * MIB]
    archive = backup("zstd", data)
    wipe(archive, 5, b"\xff" * 140 * KIB)
    assert 0 < len(lost_clusters(archive, data)) * vma.CLUSTER < 16 * MIB


def test_an_offset_that_is_repeated_long_after_it_was_lost() -> None:
    pattern = b"1234567" * 150_000
    data = (pattern + noise(14 * MIB) + pattern)[: 16 * MIB]
    archive = backup("zstd --single-thread", data)
    wipe(archive, 5, b"\xff" * 140 * KIB)
    assert lost_clusters(archive, data)


def test_junk_that_passes_for_the_last_block_of_a_frame_without_its_start() -> None:
    data = noise(20 * MIB)
    archive = backup("zstd", data)
    wipe(archive, 5, b"\xff" * 140 * KIB)
    stream, raw_block = archive.read_bytes(), b"\0\0\x10"
    late = next(at for at in range(16 * MIB, 17 * MIB) if stream[at : at + 3] == raw_block)
    poke(archive, late, b"\1\0\x10" + noise(9999, 1))
    assert len(lost_clusters(archive, data)) < len(data) // vma.CLUSTER * 4 // 5


def test_a_large_window_goes_on_at_the_next_frame() -> None:
    data = disk()[: 16 * MIB]
    archive = backup("split -b 4M --filter='zstd --long=23'", data)
    wipe(archive, 5, b"\xff" * 140 * KIB)
    assert lost_clusters(archive, data)[-1] < 8 * MIB // vma.CLUSTER


@pytest.mark.parametrize("command", ["zstd", "gzip -1"])
def test_damage_right_behind_the_header(command: str) -> None:
    data = noise(16 * MIB)
    archive = backup(command, data)
    poke(archive, 130_000 if command == "zstd" else 30_000, b"\xff" * 200_000)
    assert lost_clusters(archive, data)[-1] < 12 * MIB // vma.CLUSTER
    assert "further damage could go unnoticed" in attempt(DISKPORT, "check", archive).stdout


def test_a_frame_behind_a_whole_archive_takes_nothing_from_it() -> None:
    archive = backup("zstd", disk()[:MIB])
    run("sh", "-c", f"(echo junk; echo more | zstd) >>{archive}")
    assert not lost_clusters(archive, disk()[:MIB])
    assert "within it" not in attempt(DISKPORT, "check", archive).stdout


def test_a_raw_disk_has_nothing_by_which_to_place_the_rest() -> None:
    wipe(compress("gzip -1", disk(), "archive"), 5, b"\xff" * 300 * KIB)
    with Server("--salvage", "archive") as server:
        served = server.read()
    assert MIB < len(served) <= 4 * MIB
    assert_same(served, disk()[: len(served.rstrip(b"\0"))].ljust(len(served), b"\0"))

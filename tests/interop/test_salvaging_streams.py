"""Behind a bad place in a compressed backup, --salvage goes on, and serves no byte that it had to guess."""
import errno
import functools
import json
import os
from pathlib import Path

import pytest

import vma
from harness import DISKPORT, KIB, MIB, Server, attempt, errno_of, run
from images import assert_same, compressible, noise, poke, write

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
    run("sh", "-c", f"{command} <{write('plain', vma.archive({'drive-scsi0': data}))} >archive")
    return Path("archive")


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
    assert os.path.getsize(next(Path("indexes").iterdir())) < archive.stat().st_size // 4

    report = json.loads(attempt(DISKPORT, "check", "--json", archive).stdout)
    assert report["parts"][0]["missing-bytes"] // vma.CLUSTER in (len(lost) - 1, len(lost))
    with Server("--index-dir", "indexes", archive) as server:
        assert "--salvage recovers all it can" in server.log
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


def test_a_raw_disk_has_nothing_by_which_to_place_the_rest() -> None:
    run("sh", "-c", f"gzip -1 <{write('plain', disk())} >archive")
    wipe(Path("archive"), 5, b"\xff" * 300 * KIB)
    with Server("--salvage", "archive") as server:
        served = server.read()
    assert MIB < len(served) <= 4 * MIB
    assert_same(served, disk()[: len(served.rstrip(b"\0"))].ljust(len(served), b"\0"))

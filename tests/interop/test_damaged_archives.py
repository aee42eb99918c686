"""What is there reads correctly, and what is missing is an error, never zeros or a hole."""
import errno
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import nbd
import pytest

import vma
from harness import DISKPORT, KIB, MIB, Server, attempt, corpus, extents, refusal_to_serve, run
from images import assert_same, compress, compressible, convert, noise, peek, poke, write

CLUSTER = vma.CLUSTER
DISK = compressible(4 * MIB)


def readable_clusters(handle: Any, expected: bytes) -> list[int]:
    """Checks every cluster, and yields those that could be read."""
    found = []
    for number in range(-(-len(expected) // CLUSTER)):
        wanted = expected[number * CLUSTER : (number + 1) * CLUSTER]
        try:
            assert_same(handle.pread(len(wanted), number * CLUSTER), wanted)
            found.append(number)
        except nbd.Error as error:
            assert error.errnum == errno.EIO
    for offset, length, flags in extents(handle):
        assert flags == 0 or handle.pread(length, offset) == bytes(length)
    return found


def missing_bytes(path: Path) -> dict[str, int]:
    done = attempt(DISKPORT, "check", "--json", path)
    assert done.returncode == 2, done
    return {part["name"]: part["missing-bytes"] for part in json.loads(done.stdout).get("parts", [])}


def eight_extents() -> list[bytes]:
    return vma.pieces({"drive-scsi0": DISK}, per_extent=8)


@pytest.mark.parametrize("folder", ["vma-plain", "vma-compressed"])
def test_check_tells_the_whole_archives_of_the_corpus_from_the_others(folder: str) -> None:
    for path, entry in corpus(folder):
        assert attempt(DISKPORT, "check", path).returncode == (2 if entry["damaged"] else 0), path


def test_cut_archives_of_the_corpus() -> None:
    files = {path.name: path for path, _ in corpus("vma-plain")}
    with Server(files["three.vma"]) as whole:
        disks = {name: whole.read(name) for name in whole.exports() if name.startswith("drive")}
    for cut in ("three-cut-boundary.vma", "three-cut-inside.vma"):
        with Server(files[cut]) as server:
            assert "damaged" in server.log and "%" in server.log
            readable = sum(len(readable_clusters(server.connect(name), data)) for name, data in disks.items())
        assert 116 <= readable < 174  # two extents are whole, and the third is not
        assert sum(missing_bytes(files[cut]).values()) > 0


def test_cut_archive_from_a_real_host() -> None:
    path, entry = next(item for item in corpus("vma-compressed") if item[1]["damaged"])
    with Server(path) as server:
        handle = server.connect()
        for part in entry["exports"]["drive-scsi0"]["ranges"]:
            assert hashlib.sha256(handle.pread(part["length"], part["offset"])).hexdigest() == part["sha256"]
        pytest.raises(nbd.Error, handle.pread, 512, handle.get_size() - 512)
        assert extents(handle)[-1][2] == 0


@pytest.mark.parametrize("extra, clusters", [(0, 24), (100, 24), (512 + 2 * CLUSTER + 5, 26)])
def test_cut_archive(extra: int, clusters: int) -> None:
    parts = eight_extents()
    archive = write("a.vma", b"".join(parts[:4]) + parts[4][:extra])
    with Server(archive) as server:
        assert readable_clusters(server.connect(), DISK) == list(range(clusters))
        assert f"({100 * clusters // 64}%)" in server.log
    with Server("--salvage", archive) as server:
        present = clusters * CLUSTER + extra % 512 % 100
        assert_same(server.read(), DISK[:present].ljust(len(DISK), b"\0"))
        assert extents(server.connect()) == [(0, len(DISK), 0)]
    assert missing_bytes(archive) == {"drive-scsi0": len(DISK) - present}


@pytest.mark.parametrize("fault", ["md5", "uuid", "magic", "count", "device", "cluster", "inserted bytes"])
def test_corrupt_extent_stops_the_scan_and_salvage_finds_the_next(fault: str) -> None:
    parts = eight_extents()
    head = bytearray(parts[3][:512])
    head[{"uuid": 8, "magic": 0, "count": 7, "device": 43, "cluster": 44}.get(fault, 100)] ^= 0x40
    head[:0] = b"VMAE..." if fault == "inserted bytes" else b""
    resealed = bytes(head) if fault in ("md5", "inserted bytes") else vma.with_md5(bytes(head), 24)
    parts[3] = resealed + parts[3][512:]
    archive = write("a.vma", b"".join(parts))
    for _ in range(2):  # each way has its own index
        with Server(archive) as server:
            assert readable_clusters(server.connect(), DISK) == list(range(16))
        with Server("--salvage", archive) as server:
            assert_same(server.read(), DISK[:MIB] + bytes(512 * KIB) + DISK[MIB + 512 * KIB :])
    assert missing_bytes(archive) == {"drive-scsi0": 512 * KIB}


def test_an_extent_magic_in_guest_data_casts_no_doubt_on_earlier_extents() -> None:
    data = DISK[: MIB + 5000] + b"VMAE" + DISK[MIB + 5004 :]
    parts = vma.pieces({"drive-scsi0": data}, per_extent=8)
    parts[3] = parts[3][:100] + b"!" + parts[3][101:]
    with Server("--salvage", write("a.vma", b"".join(parts))) as server:
        assert_same(server.read(), data[:MIB] + bytes(512 * KIB) + data[MIB + 512 * KIB :])


def test_a_cluster_that_is_listed_twice_is_not_trusted() -> None:
    archive = write("a.vma", b"".join(eight_extents()) + vma.extent([(1, 5, b"other")]))
    with Server(archive) as server:
        assert readable_clusters(server.connect(), DISK) == [number for number in range(64) if number != 5]


@pytest.mark.parametrize("command", ["zstd", "gzip", "lzop"])
def test_cut_stream(command: str) -> None:
    archive = compress(command, b"".join(eight_extents()), "archive")
    os.truncate(archive, archive.stat().st_size // 2)
    with Server(archive) as server:
        assert "cut short" in server.log
        readable = readable_clusters(server.connect(), DISK)
    assert 16 <= len(readable) < 48 and readable == list(range(len(readable)))
    assert missing_bytes(archive)["drive-scsi0"] > MIB
    assert attempt(DISKPORT, "index", archive).returncode == 2


@pytest.mark.parametrize("command", ["zstd", "gzip", "lzop"])
def test_a_cut_raw_disk_of_unknown_size_cannot_be_copied_as_if_it_were_whole(command: str) -> None:
    archive = compress(command, DISK, "archive")
    os.truncate(archive, archive.stat().st_size // 2)
    with Server(archive) as server:
        assert "may be much larger" in server.log
        assert server.connect().pread(MIB, 0) == DISK[:MIB]
        assert attempt("nbdcopy", server.uri(), "null:").returncode != 0


def test_an_archive_that_is_cut_behind_its_header() -> None:
    assert missing_bytes(write("a.vma", eight_extents()[0])) == {"drive-scsi0": len(DISK)}


def test_cut_stream_that_declares_its_size() -> None:
    run("zstd", "-q", write("disk.raw", DISK))
    os.truncate("disk.raw.zst", os.path.getsize("disk.raw.zst") // 2)
    with Server("disk.raw.zst") as server:
        assert server.connect().get_size() == len(DISK)
        assert 16 <= len(readable_clusters(server.connect(), DISK)) < 48


@pytest.mark.parametrize("command", ["zstd", "gzip"])
def test_failed_stream_checksum_is_refused_unless_salvaged(command: str) -> None:
    data = noise(MIB)
    archive = compress(command, vma.archive({"drive-scsi0": data}), "archive")
    poke(archive, 500_000, peek(archive, 500_000, "B") ^ 1, "B")
    for _ in range(2):  # the second time from the index
        message = refusal_to_serve(archive)
        assert "checksum" in message and "--salvage" in message
    with Server("--salvage", archive) as server:
        assert sum(ours != right for ours, right in zip(server.read(), data)) == 1
    assert missing_bytes(archive) == {"drive-scsi0": 0}


def test_corrupt_lzop_block_costs_only_that_block() -> None:
    archive = compress("lzop", vma.archive({"drive-scsi0": DISK}), "archive")
    poke(archive, archive.stat().st_size // 3, b"damage")
    with Server(archive) as server:
        assert len(readable_clusters(server.connect(), DISK)) == 64 - 5
    assert missing_bytes(archive) == {"drive-scsi0": 256 * KIB}


@pytest.mark.parametrize("command", ["zstd", "gzip", "lzop"])
def test_corruption_anywhere_never_gives_a_wrong_byte(command: str) -> None:
    whole = compress(command, b"".join(eight_extents()), "archive").read_bytes()
    for step in range(1, 9):
        at, junk = len(whole) * step // 9, [noise(3, step), bytes(5000)][step % 2]
        archive = write("damaged", whole[:at] + junk + whole[at + len(junk) :])
        missing_bytes(archive)
        if "cannot be located" not in attempt(DISKPORT, "serve", "--run", "true", archive).stderr:
            with Server(archive) as server:
                assert len(readable_clusters(server.connect(), DISK)) < 64


@pytest.mark.parametrize("command", ["cat", "zstd", "gzip", "lzop"])
@pytest.mark.parametrize("data", [DISK, noise(4 * MIB)], ids=["text", "noise"])
def test_an_end_that_is_filled_with_zeros(command: str, data: bytes) -> None:
    archive = compress(command, b"".join(vma.pieces({"drive-scsi0": data}, per_extent=8)), "archive")
    size = archive.stat().st_size
    os.truncate(archive, size * 3 // 5)
    os.truncate(archive, size)
    with Server(archive) as server:
        assert 16 <= len(readable_clusters(server.connect(), data)) < 40


def test_bytes_dropped_from_an_extent() -> None:
    parts = eight_extents()
    parts[3] = parts[3][:9000] + parts[3][9512:]
    with Server(write("a.vma", b"".join(parts))) as server:
        assert readable_clusters(server.connect(), DISK) == list(range(16))


def test_zstd_frame_that_has_not_the_size_it_declares() -> None:
    run("zstd", "-q", write("disk.raw", DISK))
    poke("disk.raw.zst", 6, len(DISK) + 1, "<I")
    assert "cannot be located" in refusal_to_serve("disk.raw.zst")


def test_the_tail_of_a_cut_qcow2_stream_is_not_zeros() -> None:
    archive = compress("gzip", convert(DISK, "disk.qcow2").read_bytes(), "archive")
    os.truncate(archive, archive.stat().st_size // 2)
    with Server(archive) as server:
        assert 16 <= len(readable_clusters(server.connect(), DISK)) < 48


@pytest.mark.parametrize("command", ["zstd", "lzop"])
def test_damage_that_takes_the_header(command: str) -> None:
    archive = compress(command, b"".join(eight_extents()), "archive")
    poke(archive, 5000, bytes(100_000))
    assert "nothing can be read" in refusal_to_serve(archive)
    assert missing_bytes(archive) == {}

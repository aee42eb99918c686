"""Compressed qcow2 clusters that diskport writes, judged by QEMU."""
from pathlib import Path

import pytest
import vma
from harness import DISKPORT, KIB, MIB, Server, Word, refusal, run
from images import assert_clean, assert_same, compressed_clusters, compressible, noise, qemu_info, qemu_read, write
from model import exercise

# It has clusters that shrink to almost nothing, some that do not shrink, holes, and a last one that is partial.
DISK = compressible(5 * MIB) + b"a" * MIB + noise(2 * MIB) + bytes(3 * MIB) + compressible(MIB + 3 * KIB, 1)


@pytest.mark.concurrent
@pytest.mark.parametrize(
    "options",
    [
        "compression_type=zlib",
        "compression_type=zstd",
        "compat=0.10",
        "cluster_size=512",
        "cluster_size=2M,compression_type=zstd",
        "extended_l2=on",
        "refcount_bits=1",
        "refcount_bits=4",
    ],
)
def test_qemu_reads_them_and_packs_them_no_better(options: str) -> None:
    source = write("disk.raw", DISK)
    run(DISKPORT, "convert", "-c", "-o", options, source, "ours.qcow2")
    assert_clean("ours.qcow2")
    assert_same(qemu_read("ours.qcow2"), DISK)
    run("qemu-img", "convert", "-c", "-O", "qcow2", "-o", options, source, "theirs.qcow2")
    assert qemu_info("ours.qcow2")["format-specific"] == qemu_info("theirs.qcow2")["format-specific"]
    assert compressed_clusters("ours.qcow2") > 0
    assert Path("ours.qcow2").stat().st_size < 1.1 * Path("theirs.qcow2").stat().st_size + 64 * KIB


def test_an_archive_in_any_order_is_compressed_and_can_then_be_written() -> None:
    archive = write("backup.vma", vma.archive({"drive-scsi0": DISK}, {}, True))
    run(DISKPORT, "convert", "-c", "-o", "cluster_size=256k", archive, "disk.qcow2")
    assert compressed_clusters("disk.qcow2") >= 28
    with Server("disk.qcow2") as server:
        expected = exercise(server, DISK)
    assert_clean("disk.qcow2")
    assert_same(qemu_read("disk.qcow2"), expected)


@pytest.mark.parametrize("options", ["data_file=data", "encrypt.format=luks,encrypt.iter-time=10"])
def test_what_qcow2_cannot_compress_is_refused(options: str) -> None:
    flags: list[Word] = ["-c", "-o", options, "--passphrase-file", write("secret", b"x")]
    assert "cannot be compressed" in refusal("convert", *flags, write("disk.raw", DISK), "disk.qcow2")
    assert sorted(path.name for path in Path().iterdir()) == ["disk.raw", "secret"]

"""Writes VMA archives, so that tests can have the sizes and the damage that they need."""
import hashlib
import random
import struct
import subprocess
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

UUID = bytes.fromhex("6466a64d7c114a63880bbd1d2e2eb3be")
CLUSTER, BLOCK = 65536, 4096
Cluster = tuple[int, int, bytes]  # device, number, content (empty for zeros)


def with_md5(header: bytes, at: int) -> bytes:
    header = header[:at] + bytes(16) + header[at + 16 :]
    return header[:at] + hashlib.md5(header).digest() + header[at + 16 :]


def header(sizes: Mapping[str, int], configs: Mapping[str, bytes]) -> bytes:
    blobs = bytearray(1)

    def blob(content: bytes) -> int:
        blobs.extend(struct.pack("<H", len(content)) + content)
        return len(blobs) - len(content) - 2

    def name(text: str) -> int:
        return blob(text.encode(errors="surrogateescape") + b"\0")

    fixed = bytearray(12288)
    for slot, (config, content) in enumerate(configs.items()):
        struct.pack_into(">I", fixed, 2044 + 4 * slot, name(config))
        struct.pack_into(">I", fixed, 3068 + 4 * slot, blob(content))
    for device, (disk, size) in enumerate(sizes.items(), 1):
        struct.pack_into(">I4xQ", fixed, 4096 + 32 * device, name(disk), size)
    padded = blobs + bytes(-len(blobs) % 512)
    struct.pack_into(
        ">4sI16sQ16xIII", fixed, 0, b"VMA", 1, UUID, 1700000000, len(fixed), len(blobs), len(fixed) + len(padded)
    )
    return with_md5(bytes(fixed + padded), 32)


def extent(clusters: Iterable[Cluster]) -> bytes:
    slots, blocks = b"", []
    for device, number, content in clusters:
        mask = 0
        for start in range(0, len(content), BLOCK):
            if (block := content[start : start + BLOCK].ljust(BLOCK, b"\0")) != bytes(BLOCK):
                mask |= 1 << start // BLOCK
                blocks.append(block)
        slots += struct.pack(">HxBI", mask, device, number)
    head = struct.pack(">4s2xH16s16x472s", b"VMAE", len(blocks), UUID, slots)
    return with_md5(head, 24) + b"".join(blocks)


def extents(clusters: Iterable[Cluster], per_extent: int = 58) -> Iterator[bytes]:
    batch = []
    for cluster in clusters:
        batch.append(cluster)
        if len(batch) == per_extent:
            yield extent(batch)
            batch = []
    if batch:
        yield extent(batch)


def pieces(
    disks: Mapping[str, bytes], configs: Mapping[str, bytes] = {}, shuffle: bool = False, per_extent: int = 58
) -> list[bytes]:
    """The header, and then each extent."""
    clusters = [
        (device, start // CLUSTER, content[start : start + CLUSTER])
        for device, content in enumerate(disks.values(), 1)
        for start in range(0, len(content), CLUSTER)
    ]
    if shuffle:
        random.Random(0).shuffle(clusters)
    sizes = {name: len(content) for name, content in disks.items()}
    return [header(sizes, configs), *extents(clusters, per_extent)]


def archive(disks: Mapping[str, bytes], configs: Mapping[str, bytes] = {}, shuffle: bool = False) -> bytes:
    return b"".join(pieces(disks, configs, shuffle))


def compress_disk(
    disk: Path, path: Path, size: int = 0, compressor: Sequence[str] = ("zstd", "--rsyncable", "-T0")
) -> Path:
    """Backs up a raw disk as vzdump would, without holding it in memory. A larger size adds zeros."""
    size = size or disk.stat().st_size
    with open(disk, "rb") as source, open(path, "wb") as output:
        with subprocess.Popen(compressor, stdin=subprocess.PIPE, stdout=output) as process:
            assert process.stdin
            process.stdin.write(header({"drive-scsi0": size}, {}))
            process.stdin.writelines(
                extents((1, at // CLUSTER, source.read(CLUSTER)) for at in range(0, size, CLUSTER))
            )
    assert process.returncode == 0
    return path

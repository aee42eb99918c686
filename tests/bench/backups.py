"""Compressed backups, beside the time that the decompressor takes to test them."""
import os
import random
import shutil
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import nbd

import vma
from harness import DISKPORT, GIB, MIB, Server, Word, run
from samples import provide, warm
from servers import Usage

HEADING = (
    "| Archive | Size, MiB | `-t`, s | First open | Later open | nbdcopy | Cold read, MiB | Index |"
    " Memory, MiB |\n|---|--:|--:|--:|--:|--:|--:|--:|--:|"
)

# The streams that vzdump writes. The number of threads does not change them.
COMPRESSORS = {"zstd": ["zstd", "--rsyncable", "-T0"], "gzip": ["pigz", "--rsyncable"]}
COLD_READS = 50


@dataclass
class Archive:
    codec: str
    disk_size: int
    data_size: int  # the rest of the disk is empty
    sample: str = "disk.raw"  # the data is this file, repeated as needed


ARCHIVES = {
    **{f"{codec}-{size}g": Archive(codec, size * GIB, size * GIB) for size in (2, 20) for codec in COMPRESSORS},
    "zstd-2t-empty": Archive("zstd", 2048 * GIB, 256 * MIB),
}


def clusters(archive: Archive) -> Iterator[vma.Cluster]:
    with open(archive.sample, "rb") as disk:
        size = os.fstat(disk.fileno()).st_size
        for offset in range(0, archive.disk_size, vma.CLUSTER):
            content = os.pread(disk.fileno(), vma.CLUSTER, offset % size) if offset < archive.data_size else b""
            yield 1, offset // vma.CLUSTER, content


def provide_archive(archive: Archive, path: Path) -> None:
    if path.exists():
        return
    provide(archive.sample)
    with open("unfinished", "wb") as output, subprocess.Popen(
        COMPRESSORS[archive.codec], stdin=subprocess.PIPE, stdout=output
    ) as compressor:
        assert compressor.stdin
        compressor.stdin.write(vma.header({"drive-scsi0": archive.disk_size}, {}))
        compressor.stdin.writelines(vma.extents(clusters(archive)))
    assert compressor.returncode == 0
    os.rename("unfinished", path)
    os.sync()


def seconds_of(*command: Word) -> float:
    start = time.monotonic()
    run(*command, timeout=3600)
    return time.monotonic() - start


def time_open(indexes: Path, path: Path) -> tuple[float, int]:
    """The seconds from the server's start until a client is connected, and the server's peak memory."""
    start, handle = time.monotonic(), nbd.NBD()
    handle.connect_systemd_socket_activation([str(DISKPORT), "serve", "--index-dir", str(indexes), str(path)])
    seconds = time.monotonic() - start
    server = int(Path(f"/proc/self/task/{os.getpid()}/children").read_text())
    return seconds, Usage([server]).peak_memory()


def cpu_per_cold_read(server: Server, archive: Archive) -> float:
    handle, usage = server.connect(), Usage([server.process.pid])
    before = usage.cpu_seconds()
    for block in random.Random(0).sample(range(archive.data_size // vma.BLOCK), COLD_READS):
        handle.pread(vma.BLOCK, block * vma.BLOCK)
    handle.shutdown()
    return (usage.cpu_seconds() - before) / COLD_READS


def measure(name: str) -> tuple[str, bool]:
    """A row of the table, and whether it meets the targets."""
    archive, path, indexes = ARCHIVES[name], Path(f"{name}.vma"), Path("indexes")
    provide_archive(archive, path)
    warm(str(path))
    shutil.rmtree(indexes, ignore_errors=True)
    test = seconds_of(archive.codec, "-t", path)
    first, first_memory = time_open(indexes, path)
    later, _ = time_open(indexes, path)
    with Server("--index-dir", indexes, path) as server:
        cold = cpu_per_cold_read(server, archive)
    with Server("--index-dir", indexes, path) as server:
        copy = seconds_of("nbdcopy", server.uri(), "null:")
        memory = max(server.memory(), first_memory) / MIB
    index = sum(file.stat().st_size for file in indexes.iterdir()) / path.stat().st_size
    shutil.rmtree(indexes)

    is_full = archive.data_size == archive.disk_size  # the targets for time are set for these
    judged = [
        (first / test, 1.5, ".2f"),
        (later / test, 0.02, ".1%"),
        (copy / test, 1.2, ".2f"),
        (cold / test * archive.data_size / MIB, None, ".1f"),
        (index, 0.06, ".1%"),
    ]
    shown = [(value, target if is_full else None, style) for value, target, style in judged] + [(memory, 320, ".0f")]
    cells = [
        f"**{value:{style}}**" if target and value > target else f"{value:{style}}" for value, target, style in shown
    ]
    row = f"| {name} | {path.stat().st_size // MIB:,} | {test:.1f} | {' | '.join(cells)} |"
    return row, "**" not in row

"""Compressed backups, beside the time that the decompressor takes to test them."""
import os
import shutil
import statistics
import time
from dataclasses import dataclass
from pathlib import Path

import nbd

import vma
from clients import fio
from harness import DISKPORT, GIB, MIB, Server, Word, run
from samples import provide, warm
from servers import Contender, Endpoint, Usage, serving, socket_path

HEADING = (
    "| Archive | Size, MiB | `-t`, s | First open | Later open | nbdcopy | Reads, depth 1 | Reads, depth 16 | Index |"
    " Memory, MiB |\n|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|"
)

# The streams that vzdump writes. The number of threads does not change them.
COMPRESSORS = {"zstd": ["zstd", "--rsyncable", "-T0"], "gzip": ["pigz", "--rsyncable"]}
DEPTHS = (1, 16)
INDEXES = Path("indexes")


@dataclass
class Archive:
    codec: str
    sample: str  # the start of the disk, whose rest is empty
    disk_size: int
    has_targets: bool = False  # for anything but memory


ARCHIVES = {
    "zstd-12g": Archive("zstd", "large-system.raw", 12 * GIB, has_targets=True),
    "zstd-4g": Archive("zstd", "system.raw", 4 * GIB),
    "gzip-4g": Archive("gzip", "system.raw", 4 * GIB),
    "zstd-2t-empty": Archive("zstd", "small.raw", 2048 * GIB),
}


def provide_archive(name: str) -> Path:
    archive, path = ARCHIVES[name], Path(f"{name}.vma")
    if path.exists():
        return path
    provide(archive.sample)
    vma.compress_disk(Path(archive.sample), Path("unfinished"), archive.disk_size, COMPRESSORS[archive.codec]).rename(
        path
    )
    os.sync()
    return path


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


def cold_reads_per_second(name: str, depth: int) -> float:
    endpoint = Endpoint(socket_path())
    span = os.path.getsize(ARCHIVES[name].sample)
    with serving(
        Contender([[str(DISKPORT), "serve", *endpoint.flags, f"--index-dir={INDEXES}", f"{name}.vma"]], [endpoint])
    ):
        return fio(f"--rw=randread --bs=4k --iodepth={depth} --size={span} --runtime=4")([endpoint]).rate


def measure_round(name: str, path: Path) -> list[float]:
    """The seconds of `-t`, the figures that are relative to it, the rate at each depth, and the memory."""
    shutil.rmtree(INDEXES, ignore_errors=True)
    test = seconds_of(ARCHIVES[name].codec, "-t", path)
    first, first_memory = time_open(INDEXES, path)
    later, _ = time_open(INDEXES, path)
    with Server("--index-dir", INDEXES, path) as server:
        copy = seconds_of("nbdcopy", server.uri(), "null:")
        memory = max(server.memory(), first_memory) / MIB
    rates = [cold_reads_per_second(name, depth) for depth in DEPTHS]
    return [test, first / test, later / test, copy / test, *rates, memory]


def measure(name: str, rounds: int) -> tuple[str, bool]:
    """A row of the table, and whether it meets the targets."""
    path = provide_archive(name)
    warm(str(path))
    medians: list[float] = [
        statistics.median(column) for column in zip(*(measure_round(name, path) for _ in range(rounds)))
    ]
    test, first, later, copy, *rates, memory = medians
    index = sum(file.stat().st_size for file in INDEXES.iterdir()) / path.stat().st_size
    shutil.rmtree(INDEXES)

    judged = [(f"{first:.2f}", first <= 1.15), (f"{later:.1%}", later <= 0.02), (f"{copy:.2f}", copy <= 0.8)]
    judged = [(text, is_met or not ARCHIVES[name].has_targets) for text, is_met in judged]
    judged.append((f"{memory:.0f}", memory <= 320))
    *times, peak = (text if is_met else f"**{text}**" for text, is_met in judged)
    cells = " | ".join([*times, *(f"{rate:,.0f}" for rate in rates), f"{index:.1%}", peak])
    return f"| {name} | {path.stat().st_size // MIB:,} | {test:.1f} | {cells} |", all(is_met for _, is_met in judged)

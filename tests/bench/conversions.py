"""Restoring and converting a real file system, beside the programs that people use for that."""
import os
import statistics
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Optional

import backups
from harness import DISKPORT, MIB, run
from peers import builds
from samples import provide, warm

HEADING = (
    "| Conversion | Seconds | Peer | Ratio | Target | With the peer's sync | Memory, MiB |\n"
    "|---|--:|---|--:|--:|--:|--:|"
)
MAX_MEMORY = 128 * MIB
OUTPUT = "converted"


@dataclass
class Conversion:
    source: str
    flags: str
    peer: str  # a command, to which the names of the source and the output are added
    target: Optional[float] = 1.0


ZSTD, QEMU = "zstd -qd {} -o {}", "qemu-img convert -O %s {} {}"
CONVERSIONS = {
    "restore-raw": Conversion("zstd-4g.vma", "", ZSTD),
    "restore-qcow2": Conversion("zstd-4g.vma", "-O qcow2", ZSTD),
    # The peer only writes the list of clusters here, so this row is for the memory.
    "restore-2t-empty": Conversion("zstd-2t-empty.vma", "", ZSTD, target=None),
    "qcow2-to-raw": Conversion("system.qcow2", "", QEMU % "raw"),
    "qcow2-to-qcow2": Conversion("system.qcow2", "-O qcow2", QEMU % "qcow2"),
    "compressed-to-raw": Conversion("system-zlib.qcow2", "", QEMU % "raw"),
}


@dataclass
class Timing:
    seconds: float
    seconds_with_sync: float
    memory: int


def provide_source(name: str) -> None:
    provide("system.raw")
    if name.endswith(".qcow2"):
        provide(name)
    else:
        backups.provide_archive(Path(name).stem)
    warm(name)


def time_command(command: list[str]) -> Timing:
    Path(OUTPUT).unlink(missing_ok=True)
    os.sync()
    start = time.monotonic()
    # GNU time reports the command's own memory, where wait4() would include that of this process.
    subprocess.run(["time", "-f%M", "-omemory", *command], stderr=subprocess.DEVNULL, check=True, timeout=3600)
    seconds = time.monotonic() - start
    run("sync", OUTPUT, timeout=3600)
    return Timing(seconds, time.monotonic() - start, int(Path("memory").read_text()) * 1024)


def peers_for(conversion: Conversion) -> dict[str, list[str]]:
    program, *words = conversion.peer.format(conversion.source, OUTPUT).split()
    if program != "qemu-img":
        return {program: [program, *words]}
    return {build.name_of(program): [*build.command(program), *words] for build in builds()}


def median_seconds(timings: list[Timing]) -> float:
    return statistics.median(timing.seconds for timing in timings)


def measure(name: str, rounds: int) -> tuple[str, bool]:
    """A row of the table, and whether it meets the targets."""
    conversion = CONVERSIONS[name]
    provide_source(conversion.source)
    peers = peers_for(conversion)
    timings: dict[str, list[Timing]] = {peer: [] for peer in peers}
    ours = []
    for _ in range(rounds):
        for peer, command in peers.items():
            timings[peer].append(time_command(command))
        ours.append(time_command([str(DISKPORT), "convert", *conversion.flags.split(), conversion.source, OUTPUT]))
    if conversion.target:
        run("qemu-img", "compare", "system.raw", OUTPUT, timeout=3600)
    os.unlink(OUTPUT)

    peer = min(timings, key=lambda each: median_seconds(timings[each]))
    seconds, theirs = median_seconds(ours), timings[peer]
    ratio = seconds / median_seconds(theirs)
    memory = max(timing.memory for timing in ours)
    cells = (
        name,
        f"{seconds:.1f}",
        peer,
        f"**{ratio:.2f}**" if conversion.target and ratio > conversion.target else f"{ratio:.2f}",
        f"{conversion.target:.1f}" if conversion.target else "n/a",
        f"{seconds / statistics.median(timing.seconds_with_sync for timing in theirs):.2f}",
        f"**{memory // MIB}**" if memory >= MAX_MEMORY else f"{memory // MIB}",
    )
    row = f"| {' | '.join(cells)} |"
    return row, "**" not in row

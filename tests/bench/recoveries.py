"""How long the keeper takes after a kill, beside a flush of the same changes, at two sizes of image."""
import random
import statistics
import time
from pathlib import Path

from harness import GIB, KIB, TIB, Server, run
from images import create

CHANGES, CLUSTER = 1000, 64 * KIB
RECOVERIES = {
    "recover-qcow2-200g": ("qcow2", 200 * GIB),
    "recover-qcow2-2t": ("qcow2", 2 * TIB),
    "recover-qed-200g": ("qed", 200 * GIB),
    "recover-qed-2t": ("qed", 2 * TIB),
}
HEADING = "| Image | Recovery, s | Flush, s | Ratio |\n|---|--:|--:|--:|"


def make_image(kind: str, size: int) -> Path:
    if kind == "qed":
        return create("recovered.qed", size)
    image = Path("recovered.qcow2")
    run("qemu-img", "create", "-q", "-f", kind, "-o", "preallocation=metadata", image, size, timeout=600)
    run("qemu-img", "bitmap", "--add", image, "b")
    return image


def seconds_to_store(image: Path, size: int, seed: int, kills: bool) -> float:
    clusters = random.Random(seed).sample(range(0, size, CLUSTER), 2 * CHANGES)
    with Server(image) as server:
        handle = server.connect()
        for offset in clusters[:CHANGES]:
            handle.zero(CLUSTER, offset)
        handle.flush()
        for unmapped, other in zip(clusters[:CHANGES], clusters[CHANGES:]):
            handle.pwrite(b"x" * 4 * KIB, unmapped)
            handle.zero(CLUSTER, other)
        start = time.monotonic()
        server.crash() if kills else handle.flush()
        return time.monotonic() - start


def measure(name: str, rounds: int) -> tuple[str, bool]:
    kind, size = RECOVERIES[name]
    image = make_image(kind, size)
    run("sync", image, timeout=600)
    times = [seconds_to_store(image, size, turn, turn % 2 == 0) for turn in range(2 * rounds)]
    image.unlink()
    recovery, flush = statistics.median(times[::2]), statistics.median(times[1::2])
    return f"| {name} | {recovery:.2f} | {flush:.2f} | {recovery / flush:.2f} |", recovery < 1

"""Work on a disk that a client is writing to, beside qemu-storage-daemon, and how that work scales."""
import contextlib
import json
import multiprocessing
import os
import random
import shutil
import socket
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import nbd
from harness import DISKPORT, GIB, KIB, MIB, TIB, Server, Word, background, run, wait_until
from images import create
from samples import SIZE, provide, shell, touch_free_pages, warm

HEADING = "| Job | Seconds | Ratio | Target | Stall, ms | Peer's stall, ms |\n|---|--:|--:|--:|--:|--:|"
SCALING_HEADING = "| Work | Small | Large | Target | Memory, MiB |\n|---|--:|--:|--:|--:|"
IMAGE, NEW = "live/vm.qcow2", "live/new.qcow2"
# A shorter stall is the scheduler's, and not the server's.
NOISE = 0.02


class Monitor:
    """The peer's QMP socket."""

    def __init__(self) -> None:
        connection = socket.socket(socket.AF_UNIX)
        connection.connect("live/qmp")
        self.stream = connection.makefile("rw")
        self.call("qmp_capabilities")

    def call(self, command: str, arguments: Any = {}, until: str = "") -> None:
        print(json.dumps({"execute": command, "arguments": arguments}), file=self.stream, flush=True)
        for message in map(json.loads, self.stream):
            assert "error" not in message and "error" not in message.get("data", {}), message
            if message.get("event") == until if until else "return" in message:
                return

    def copy(self, command: str, until: str) -> None:
        create(NEW, SIZE)
        self.call("blockdev-add", {"driver": "qcow2", "node-name": "new", "file": {"driver": "file", "filename": NEW}})
        self.call(command, {"job-id": "job", "device": "disk", "target": "new", "sync": "full"}, until)

    def snapshot(self) -> None:
        self.call("blockdev-snapshot-internal-sync", {"device": "disk", "name": "now"})

    def backup(self) -> None:
        self.copy("blockdev-backup", "BLOCK_JOB_COMPLETED")
        self.call("blockdev-del", {"node-name": "new"})

    def move(self) -> None:
        self.copy("blockdev-mirror", "BLOCK_JOB_READY")
        self.call("job-complete", {"id": "job"}, "BLOCK_JOB_COMPLETED")

    def flatten(self) -> None:
        self.call("block-stream", {"job-id": "job", "device": "disk"}, "BLOCK_JOB_COMPLETED")
        run("sync", IMAGE)


@dataclass
class Job:
    recipe: str
    command: str
    peer: Callable[[Monitor], None]
    target: float


MAPPED = f"qemu-img create -q -f qcow2 -o preallocation=metadata {IMAGE}"
JOBS = {
    "live-snapshot": Job(f"{MAPPED} 256G", f"snapshot create {IMAGE} now", Monitor.snapshot, 1.0),
    "live-backup": Job(f"cp plain.qcow2 {IMAGE}", f"backup {IMAGE} live/backups", Monitor.backup, 0.8),
    "live-move": Job(f"cp plain.qcow2 {IMAGE}", f"move {IMAGE} {NEW}", Monitor.move, 0.8),
    "live-flatten": Job(
        f"qemu-img create -q -f qcow2 -F qcow2 -b ../zlib.qcow2 {IMAGE}", f"flatten {IMAGE}", Monitor.flatten, 0.5
    ),
}


def start_afresh(recipe: str, touched: int = 2 * SIZE) -> None:
    shutil.rmtree("live", ignore_errors=True)
    shell(f"mkdir live && {recipe} && sync")
    touch_free_pages(touched)


def write_until_told(path: Path, connections: int, pipe: Connection) -> None:
    """Overwrites random blocks of 4 KiB, one at a time and 1,000 a second, and sends the longest wait."""
    handles, rng, longest = [nbd.NBD() for _ in range(connections)], random.Random(1), 0.0
    for handle in handles:
        handle.connect_unix(str(path))
    pipe.send(None)
    while not pipe.poll(0.001):
        start = time.monotonic()
        rng.choice(handles).pwrite(b"w" * 4 * KIB, rng.randrange(SIZE // (4 * KIB)) * 4 * KIB)
        longest = max(longest, time.monotonic() - start)
    pipe.send(longest)


def seconds_and_stall(path: Path, work: Callable[[], object], connections: int = 1) -> tuple[float, float]:
    ours, theirs = multiprocessing.Pipe()
    client = multiprocessing.Process(target=write_until_told, args=(path, connections, theirs), daemon=True)
    client.start()
    ours.recv()
    time.sleep(0.5)
    start = time.monotonic()
    work()
    seconds = time.monotonic() - start
    ours.send(None)
    stall = ours.recv()
    client.join()
    return seconds, stall


@contextlib.contextmanager
def storage_daemon() -> Iterator[Path]:
    with background(
        *f"""qemu-storage-daemon --pidfile live/pid --chardev socket,id=m,path=live/qmp,server=on,wait=off --monitor m
        --blockdev driver=qcow2,node-name=disk,file.driver=file,file.filename={IMAGE}
        --nbd-server addr.type=unix,addr.path=live/nbd
        --export type=nbd,id=e,node-name=disk,name=,writable=on""".split(),
        env=os.environ | {"MALLOC_MMAP_THRESHOLD_": str(32 * MIB), "MALLOC_TRIM_THRESHOLD_": str(256 * MIB)},
    ):
        wait_until(Path("live/pid").exists)
        yield Path("live/nbd")


def medians(pairs: list[tuple[float, float]]) -> tuple[float, float]:
    return statistics.median(pair[0] for pair in pairs), statistics.median(pair[1] for pair in pairs)


def marked(value: float, is_met: bool, digits: int = 2) -> str:
    return f"{value:.{digits}f}" if is_met else f"**{value:.{digits}f}**"


def measure(name: str, rounds: int) -> tuple[str, bool]:
    job = JOBS[name]
    for sample in ("disk.raw", "plain.qcow2", "zlib.qcow2"):
        provide(sample)
    ours, theirs = [], []
    for turn in range(2 * rounds):
        start_afresh(job.recipe)
        warm("zlib.qcow2")
        # Each goes first in every other round.
        if turn % 4 in (0, 3):
            with storage_daemon() as path:
                theirs.append(seconds_and_stall(path, lambda: job.peer(Monitor())))
        else:
            with Server("--allow-path", ".", IMAGE) as server:
                ours.append(seconds_and_stall(server.socket, lambda: run(DISKPORT, *job.command.split())))
    shutil.rmtree("live")
    (seconds, stall), (peer_seconds, peer_stall) = medians(ours), medians(theirs)
    ratio = marked(seconds / peer_seconds, seconds <= job.target * peer_seconds)
    stalled = marked(stall * 1000, stall <= max(peer_stall / 2, NOISE), 0)
    row = f"| {name} | {seconds:.2f} | {ratio} | {job.target} | {stalled} | {peer_stall * 1000:.0f} |"
    return row, "**" not in row


def back_up_changes(size: int) -> tuple[float, int]:
    """The time to back up 64 MiB in 1,024 places, and the larger of the two processes' memory."""
    start_afresh(f"{MAPPED} {size}")
    with Server(IMAGE) as server:
        command: list[Word] = [DISKPORT, "backup", IMAGE, "live/backups"]
        run(*command, timeout=3600)
        handle = server.connect()
        for offset in random.Random(1).sample(range(0, size, 64 * KIB), 1024):
            handle.pwrite(b"c" * 64 * KIB, offset)
        handle.flush()
        start = time.monotonic()
        run("time", "-f%M", "-olive/memory", *command)
        return time.monotonic() - start, max(server.memory(), int(Path("live/memory").read_text()) * KIB)


def upgrade_stall(size: int) -> tuple[float, int]:
    start_afresh(f"{MAPPED} {size}")
    with Server(IMAGE) as server:
        stall = seconds_and_stall(server.socket, lambda: run(DISKPORT, "upgrade", server.process.pid), 100)[1]
        return stall, server.memory()


SCALINGS = {"backup-changes": back_up_changes, "upgrade-stall": upgrade_stall}


def measure_scaling(name: str, rounds: int) -> tuple[str, bool]:
    """Compares a disk of 20 GiB with one of 2 TiB, in seconds."""
    runs = [[SCALINGS[name](size) for _ in range(rounds)] for size in (20 * GIB, 2 * TIB)]
    shutil.rmtree("live")
    small, large = (statistics.median(seconds for seconds, _ in each) for each in runs)
    target = 0.2 if name == "upgrade-stall" else 1.5 * small
    memory = max(peak for _, peak in runs[1]) / MIB
    cells = (
        marked(small, small <= target),
        marked(large, large <= target),
        f"{target:.2f}",
        marked(memory, memory < 128, 0),
    )
    row = f"| {name} | {' | '.join(cells)} |"
    return row, "**" not in row

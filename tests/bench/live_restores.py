"""Serving a backup while it is restored, beside restoring it first."""
import json
import re
import shutil
import time
from collections.abc import Callable
from pathlib import Path

import backups
import vma
from guest import build_package, debian_root, under_systemd
from harness import DISKPORT, GIB, KIB, Server, Word, background, run, wait_until
from in_use import marked, medians, start_afresh
from samples import evict, warm

HEADING = "| Restore | Seconds | Beside | Ratio | Target |\n|---|--:|--:|--:|--:|"
TARGET = "live/restored.qcow2"


def restoring(archive: Path) -> Server:
    run(DISKPORT, "index", "--index-dir", backups.INDEXES, archive, timeout=3600)
    warm(str(archive))
    start_afresh("true", 4 * GIB)
    return Server("--index-dir", backups.INDEXES, "--restore-to", TARGET, archive)


def seconds_until(archive: Path, done: Callable[[Server], object]) -> float:
    """From the start of the server."""
    server = restoring(archive)
    with server:
        done(server)
        return time.monotonic() - server.started


def first_read() -> tuple[float, float]:
    """Its target is one second."""
    archive = backups.provide_archive("zstd-4g")
    return seconds_until(archive, lambda server: server.connect().pread(4 * KIB, 0)), 1.0


def idle() -> tuple[float, float]:
    archive = backups.provide_archive("zstd-4g")
    ours = seconds_until(archive, lambda server: server.await_log("its restore has ended"))
    start_afresh("true", 4 * GIB)
    command: list[Word] = [DISKPORT, "convert", archive, TARGET]
    return ours, backups.seconds_of(*command)


def record_boot() -> list[list[int]]:
    """The reads with which Debian boots to multi-user.target, and its disk as an image and as a backup."""
    if not Path("boot.json").exists():
        root = debian_root(build_package())
        run("qemu-img", "convert", "-O", "qcow2", root, "boot.qcow2")
        vma.compress_disk(root, Path("boot.vma"))
        path = Path("boot.sock").resolve()
        path.unlink(missing_ok=True)
        with background("nbdkit", "-f", "-U", path, "--filter=log", "--filter=cow", "file", root, "logfile=boot.log"):
            wait_until(path.exists)
            under_systemd("true", drive=f"if=virtio,driver=nbd,server.type=unix,server.path={path}")
        reads = re.findall(r" Read id=\d+ offset=(\w+) count=(\w+)", Path("boot.log").read_text())
        Path("boot.json").write_text(json.dumps([[int(number, 16) for number in read] for read in reads]))
    return list(json.loads(Path("boot.json").read_text()))


def boot() -> tuple[float, float]:
    """The reads come one after another, with none of the guest's own time between them."""
    reads = record_boot()

    def replay(server: Server) -> float:
        with server:
            handle, start = server.connect(), time.monotonic()
            for offset, length in reads:
                handle.pread(length, offset)
            return time.monotonic() - start

    ours = replay(restoring(Path("boot.vma")))
    run("sync")
    evict("boot.qcow2")
    return ours, replay(Server("boot.qcow2"))


RESTORES = {
    "live-restore-first-read": (first_read, 1.0),
    "live-restore-boot": (boot, 2.0),
    "live-restore-idle": (idle, 1.2),
}


def measure(name: str, rounds: int) -> tuple[str, bool]:
    work, target = RESTORES[name]
    ours, theirs = medians([work() for _ in range(rounds)])
    shutil.rmtree("live")
    is_met = ours <= target * theirs
    return f"| {name} | {ours:.2f} | {theirs:.2f} | {marked(ours / theirs, is_met)} | {target} |", is_met

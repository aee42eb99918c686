"""Work at a usual size and at about ten times that, and the cost of many readers and of TLS."""
import contextlib
import os
import re
import resource
import shutil
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import nbd

from harness import DISKPORT, GIB, KIB, MIB, TIB, Server, Word, run
from images import full_qcow2, settings
from samples import SIZE, provide, shell, warm
from servers import Contender, Endpoint, Usage, free_port, serving, socket_path
from slow_bucket import SlowBucket

HEADING = "| Work | Figure | Beside | Ratio | Target |\n|---|--:|--:|--:|--:|"
# Growth in proportion, with some room for the processor's caches.
SLACK = 1.5


def cpu_of(*command: Word) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    run(*command, timeout=600)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def fragmented(size: int, snapshots: int = 0) -> Path:
    image = Path(f"fragmented-{size // GIB}-{snapshots}.qcow2")
    return image if image.exists() else full_qcow2("part", size, snapshots).rename(image)


def cpu_to_open(*program: Word, size: int = 256 * GIB) -> float:
    endpoint = Endpoint(socket_path())
    with serving(Contender([[*map(str, program), *endpoint.flags, str(fragmented(size))]], [endpoint])) as usage:
        run("nbdinfo", "--size", endpoint.uri)
        return usage.cpu_seconds()


def cpu_to_delete(size: int) -> float:
    run("cp", "--sparse=always", fragmented(size, 260), "copy.qcow2")
    return cpu_of(DISKPORT, "snapshot", "delete", "copy.qcow2", "0001")


def small_files(count: int) -> list[Path]:
    shutil.rmtree("small", ignore_errors=True)
    os.mkdir("small")
    run("qemu-img", "create", "-qf", "qcow2", "small/0.qcow2", "1G")
    return [Path("small/0.qcow2"), *(Path(shutil.copy("small/0.qcow2", f"small/{n}.qcow2")) for n in range(1, count))]


def seconds_to_reload(exports: int) -> float:
    text = "".join(f"[[export]]\npath = '{path}'\nread-only = true\n" for path in small_files(exports))
    with Server("--config", settings(text)) as server:
        start = time.monotonic()
        run(DISKPORT, "reload", server.process.pid)
        return time.monotonic() - start


def seconds_to_greet(files: int) -> float:
    small_files(files)
    with Server("small") as server:
        server.connect("0.qcow2")
        return time.monotonic() - server.started


def listing() -> tuple[float, float]:
    """Beside it is the time that the same round trips would take one after another."""
    bucket = SlowBucket(count=1000, delay=0.02)
    with bucket.running() as prefix, Server("s3://bucket/", prefix=prefix) as server:
        handle = nbd.NBD()
        handle.set_opt_mode(True)
        handle.connect_unix(str(server.socket))
        bucket.requests, start = 0, time.monotonic()
        assert handle.opt_list(lambda *_: 0) == bucket.count
        return time.monotonic() - start, bucket.requests * bucket.delay


def cpu_per_gib(readers: int) -> float:
    provide("disk.raw")
    length, step = 256 * MIB, 128 * KIB
    if not Path("readers").exists():
        shell(f"mkdir part; head -c {length} disk.raw | zstd -T0 >part/0.raw.zst")
        run(DISKPORT, "index", "--beside", "part/0.raw.zst")
        shell("cd part; for n in $(seq 31); do for end in '' .dpindex; do cp 0.raw.zst$end $n.raw.zst$end; done; done")
        os.rename("part", "readers")
    warm("readers/*")
    with Server("readers") as server:
        handles, usage = [server.connect(f"{n}.raw.zst") for n in range(readers)], Usage([server.process.pid])
        before = usage.cpu_seconds()
        for offset in range(0, length, step):
            for handle in handles:
                handle.pread(step, offset)
        return (usage.cpu_seconds() - before) * GIB / (length * readers)


def tls() -> tuple[float, float]:
    """Both are CPU seconds for each GiB."""
    provide("plain.qcow2")
    warm("plain.qcow2")
    endpoint = Endpoint(free_port(), tls=True)
    command = [str(DISKPORT), "serve", "-r", *endpoint.flags, "--tls-certificates", "server", "plain.qcow2"]
    with serving(Contender([command], [endpoint])) as usage:
        before = usage.cpu_seconds()
        run("nbdcopy", "--no-extents", endpoint.uri, "null:")
        cpu = usage.cpu_seconds() - before
    speed = run("openssl", "speed", "-seconds", 1, "-bytes", 16 * KIB, "-evp", "aes-128-gcm")
    return cpu * GIB / SIZE, GIB / 1000 / float(re.findall(r"([\d.]+)k$", speed, re.M)[0])


# Each gives a figure and the one that it stands beside, in seconds. Their ratio is to be at most the number.
SCALINGS: dict[str, tuple[Callable[[], tuple[float, float]], float]] = {
    "open-fragmented": (lambda: (cpu_to_open(DISKPORT, "serve"), cpu_to_open("qemu-nbd", "-t")), 1),
    "open-fragmented-growth": (
        lambda: (cpu_to_open(DISKPORT, "serve"), cpu_to_open(DISKPORT, "serve", size=32 * GIB)),
        8 * SLACK,
    ),
    "check-fragmented": (
        lambda: (cpu_of(DISKPORT, "check", fragmented(2 * TIB)), cpu_of(DISKPORT, "check", fragmented(256 * GIB))),
        8 * SLACK,
    ),
    "delete-of-260-snapshots": (lambda: (cpu_to_delete(768 * GIB), cpu_to_delete(96 * GIB)), 8 * SLACK),
    "reload-1000-exports": (lambda: (seconds_to_reload(1000), seconds_to_reload(100)), 10 * SLACK),
    "start-5000-files": (lambda: (seconds_to_greet(5000), 1), 0.5),
    "list-s3": (listing, 1 / 16),
    "32-readers": (lambda: (cpu_per_gib(32), cpu_per_gib(1)), 1.5),
    "tls-cpu": (tls, 2),
}


def measure(name: str, rounds: int) -> tuple[str, bool]:
    work, target = SCALINGS[name]
    runs = [work() for _ in range(rounds)]
    figure, beside = (statistics.median(pair[side] for pair in runs) for side in (0, 1))
    with contextlib.suppress(FileNotFoundError):
        os.unlink("copy.qcow2")
    is_met = figure / beside <= target
    ratio = f"{figure / beside:.3g}" if is_met else f"**{figure / beside:.3g}**"
    return f"| `{name}` | {figure:.2f} s | {beside:.2f} s | {ratio} | {target:.3g} |", is_met

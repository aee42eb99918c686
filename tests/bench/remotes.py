"""The remote storage that some rows read from: nginx behind a delay, and a Ceph cluster."""
import contextlib
import functools
import json
import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import backups
from harness import DISKPORT, KIB, MIB, ROOT, Server, run
from remote import Nginx, Proxy

DELAY = 0.020
HEADING = "| Archive over HTTP | Size, MiB | Transferred, MiB | Target | Seconds |\n|---|--:|--:|--:|--:|"
OPENS = ("http-index-beside", "http-first-open")

# What runs until the benchmark ends.
running = contextlib.ExitStack()


@functools.cache
def web_server() -> Nginx:
    os.environ["no_proxy"] = "127.0.0.1"
    server = Nginx()
    running.callback(shutil.rmtree, server.home)
    return running.enter_context(server)


@functools.cache
def start_ceph() -> None:
    script = "python3 -c 'import json, os; print(json.dumps(dict(os.environ)))'; exec cat"
    command = [str(ROOT / "tests/interop/with-ceph"), "sh", "-c", script]
    cluster = running.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
    assert cluster.stdout
    os.environ["CEPH_CONF"] = json.loads(cluster.stdout.readline())["CEPH_CONF"]


@functools.cache
def path_of(image: str, storage: str) -> str:
    """Puts the image on the storage, and returns its name there."""
    if storage == "http":
        return f"{running.enter_context(Proxy(web_server().port, DELAY)).origin}/{image}"
    if storage in ("rbd", "rbd-without-fast-diff"):
        start_ceph()
        features = [] if storage == "rbd" else ["--image-feature=layering,exclusive-lock"]
        run("rbd", "import", "--no-progress", *features, image, f"rbd/{storage}-{image}", timeout=600)
        return f"rbd:rbd/{storage}-{image}"
    return image


@contextlib.contextmanager
def index_beside(archive: Path) -> Iterator[None]:
    run(DISKPORT, "index", "--beside", archive, timeout=600)
    try:
        yield
    finally:
        os.unlink(f"{archive}.dpindex")


def measure_open(name: str) -> tuple[str, bool]:
    """A row of the table, and whether it meets its target."""
    archive, has_index = backups.provide_archive("zstd-4g"), name == "http-index-beside"
    size = archive.stat().st_size
    limit = 16 * MIB if has_index else size + MIB
    with index_beside(archive) if has_index else contextlib.nullcontext(), Proxy(web_server().port, DELAY) as proxy:
        shutil.rmtree("remote-indexes", ignore_errors=True)
        start = time.monotonic()
        with Server("--index-dir=remote-indexes", f"{proxy.origin}/{archive}") as server:
            handle = server.connect()
            if has_index:
                handle.pread(4 * KIB, handle.get_size() // 4)
            seconds = time.monotonic() - start
    is_met = proxy.transferred < limit
    transferred = f"{proxy.transferred / MIB:.1f}"
    cells = (name, f"{size / MIB:.1f}", transferred if is_met else f"**{transferred}**", f"{limit / MIB:.1f}")
    return f"| {' | '.join(cells)} | {seconds:.1f} |", is_met

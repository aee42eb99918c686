"""The loads. Each runs against the endpoints that it is given and says what it got."""
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Optional

from harness import DISKPORT, run
from samples import SIZE, shell
from servers import Endpoint


@dataclass
class Outcome:
    requests: float
    rate: float
    p99: Optional[float] = None  # seconds


Client = Callable[[list[Endpoint]], Outcome]


def run_client(command: str) -> str:
    """Gives up on a server that hangs, as qemu-nbd 7.2 occasionally does over HTTP."""
    return shell(f"exec {command}", timeout=300)


def fio(options: str) -> Client:
    """Of several jobs, the first is the one that is measured. Its reads and writes both count.

    The buffers start at a page, as those of QEMU and the kernel do. fio's own start 16 bytes into one, and AMD's
    Zen 3 copies from the page cache to such an address at a quarter of its speed.
    """

    def client(endpoints: list[Endpoint]) -> Outcome:
        text = run_client(
            f"fio --output-format=json --ioengine=nbd --uri='{endpoints[0].uri}' --size={SIZE}"
            f" --iomem_align=4096 --name=measured {options}"
        )
        jobs = json.loads(text[text.index("{") :])["jobs"]
        kinds = [kind for kind in ("read", "write") if jobs[0][kind]["total_ios"]]
        return Outcome(
            sum(job[kind]["total_ios"] for job in jobs for kind in kinds),
            sum(jobs[0][kind]["iops"] for kind in kinds),
            max(jobs[0][kind]["clat_ns"]["percentile"]["99.000000"] for kind in kinds) / 1e9,
        )

    return client


def saturate(connections: int = 1, span: int = SIZE, duration: int = 2) -> Client:
    def client(endpoints: list[Endpoint]) -> Outcome:
        targets = (endpoints * connections)[:connections]
        words = [word for endpoint in targets for word in (endpoint.address, endpoint.export)]
        requests, seconds, p99 = map(float, run(DISKPORT.parent / "saturate", span, duration, *words).split())
        return Outcome(requests, requests / seconds, p99)

    return client


def program(command: str, units: int) -> Client:
    """Times a command that has {uri} in it. `units` stands in for its requests, which it does not count."""

    def client(endpoints: list[Endpoint]) -> Outcome:
        start = time.monotonic()
        run_client(command.format(uri=f"'{endpoints[0].uri}'"))
        seconds = time.monotonic() - start
        Path("copy.raw").unlink(missing_ok=True)
        return Outcome(units, units / seconds)

    return client

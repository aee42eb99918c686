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


def fio(options: str) -> Client:
    """Of several jobs, the first is the one that is measured."""

    def client(endpoints: list[Endpoint]) -> Outcome:
        text = shell(
            f"fio --output-format=json --ioengine=nbd --uri='{endpoints[0].uri}' --size={SIZE}"
            f" --name=measured {options}"
        )
        jobs = json.loads(text[text.index("{") :])["jobs"]
        kind = "write" if jobs[0]["write"]["total_ios"] else "read"
        return Outcome(
            sum(job[kind]["total_ios"] for job in jobs),
            jobs[0][kind]["iops"],
            jobs[0][kind]["clat_ns"]["percentile"]["99.000000"] / 1e9,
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
        shell(command.format(uri=f"'{endpoints[0].uri}'"))
        seconds = time.monotonic() - start
        Path("copy.raw").unlink(missing_ok=True)
        return Outcome(units, units / seconds)

    return client

"""Runs one workload against each server in turn, and makes a row of the medians."""
import statistics
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Optional

from harness import MIB, run
from samples import FRESH, evict, provide, touch_free_pages, warm
from servers import Contender, serving
from workloads import WORKLOADS, Workload, baseline_of, contenders

HEADING = (
    "| Workload | Per second | Best peer | Ratio | Target | Of baseline | p99, ms | CPU, us | Memory, MiB |\n"
    "|---|--:|---|--:|--:|--:|--:|--:|--:|"
)


@dataclass
class Figures:
    rate: float
    p99: float  # 0 if the client does not tell
    cpu_per_request: float
    memory: float


@dataclass
class Row:
    name: str
    ours: Figures
    peer: str
    theirs: Figures
    target: float
    share_of_baseline: Optional[float]
    share_target: float

    @property
    def ratio(self) -> float:
        return self.ours.rate / self.theirs.rate

    @property
    def is_met(self) -> bool:
        return self.ratio >= self.target and (self.share_of_baseline or 0) >= self.share_target

    def share_cell(self) -> str:
        if self.share_of_baseline is None:
            return "n/a"
        share = f"{self.share_of_baseline:.0%}"
        share = share if self.share_of_baseline >= self.share_target else f"**{share}**"
        return f"{share} ({self.share_target:.0%})" if self.share_target else share

    def __str__(self) -> str:
        def both(field: str, scale: float, digits: int) -> str:
            return " / ".join(f"{getattr(side, field) * scale:.{digits}f}" for side in (self.ours, self.theirs))

        cells = (
            self.name,
            f"{self.ours.rate:,.0f}",
            self.peer,
            f"{self.ratio:.2f}" if self.ratio >= self.target else f"**{self.ratio:.2f}**",
            str(self.target),
            self.share_cell(),
            both("p99", 1e3, 2) if self.ours.p99 else "n/a",
            both("cpu_per_request", 1e6, 0),
            both("memory", 1 / MIB, 0),
        )
        return f"| {' | '.join(cells)} |"


def measure(work: Workload, contender: Contender) -> Figures:
    for image in work.images:
        provide(image)
    if work.image in FRESH:
        touch_free_pages()
    if work.cold_from is not None:
        evict(work.image, work.cold_from)
    with serving(contender) as usage:
        cpu_before = usage.cpu_seconds()
        got = work.client(contender.endpoints)
        cpu = usage.cpu_seconds() - cpu_before
        figures = Figures(got.rate, got.p99 or 0, cpu / got.requests, usage.peak_memory())
    if work.image in FRESH:
        run("qemu-img", "check", work.image)
        Path(work.image).unlink()
    return figures


def median(samples: list[Figures]) -> Figures:
    return Figures(*(statistics.median(column) for column in zip(*map(astuple, samples))))


def compare(name: str, rounds: int) -> Row:
    work = WORKLOADS[name]
    for image in ("disk.raw", "plain.qcow2", *work.images):
        provide(image)
        if image != "huge.qcow2":
            warm(image)
    runs = {server: (work, contender) for server, contender in contenders(work).items()}
    if work.share_of_baseline is not None:
        runs["baseline"] = baseline_of(work)
    samples: dict[str, list[Figures]] = {server: [] for server in runs}
    for _ in range(rounds):
        for server, each in runs.items():
            samples[server].append(measure(*each))
    found = {server: median(figures) for server, figures in samples.items()}
    ours, baseline = found.pop("diskport"), found.pop("baseline", None)
    peer = max(found, key=lambda server: found[server].rate)
    share = ours.rate / baseline.rate if baseline else None
    return Row(name, ours, peer, found[peer], work.target, share, work.share_of_baseline or 0)

"""Measures diskport beside its peers, in turn, in one run. Exits 1 if a figure misses its target.

The tables are Markdown, and docs/benchmarks.md explains their columns. The test files are kept in
$XDG_CACHE_HOME/diskport-bench and take about 50 GiB.
"""
import argparse
import os
import shutil
import sys
from collections.abc import Callable, Container, Iterable
from pathlib import Path

import backups
import comparison
import conversions
import datastores
import guest_files
import in_use
import live_restores
import recoveries
import remotes
import scalings
from credentials import Authority
from workloads import WORKLOADS


Measure = Callable[[str, int], tuple[str, bool]]


def make_certificates() -> None:
    for folder in ("authority", "server", "client"):
        shutil.rmtree(folder, ignore_errors=True)
    authority = Authority("authority")
    authority.issue("server", "server")
    authority.issue("client")


def print_table(heading: str, names: Iterable[str], measure: Measure, rounds: int) -> list[str]:
    """Returns the names of the rows that miss a target."""
    short = []
    for number, name in enumerate(names):
        if number == 0:
            print("\n" + heading)
        line, is_met = measure(name, rounds)
        print(line, flush=True)
        short += [] if is_met else [name]
    return short


def main() -> int:
    names = [*WORKLOADS, *backups.ARCHIVES, *datastores.DATASTORES, *remotes.OPENS, *conversions.CONVERSIONS]
    names += [*recoveries.RECOVERIES, *in_use.JOBS, *in_use.SCALINGS, *live_restores.RESTORES]
    names += [*guest_files.COPIES, *scalings.SCALINGS]
    parser = argparse.ArgumentParser("./dev bench", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="ROW", help="of: %(choices)s")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    data = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "diskport-bench"
    data.mkdir(parents=True, exist_ok=True)
    os.chdir(data)
    make_certificates()

    rows: list[comparison.Row] = []
    for name in filter(WORKLOADS.__contains__, args.only):
        if not rows:
            print(comparison.HEADING)
        rows.append(comparison.compare(name, args.rounds))
        print(rows[-1], flush=True)
    short = [row.name for row in rows if not row.is_met]

    tables: list[tuple[str, Container[str], Measure]] = [
        (backups.HEADING, backups.ARCHIVES, backups.measure),
        (datastores.HEADING, datastores.DATASTORES, datastores.measure),
        (remotes.HEADING, remotes.OPENS, lambda name, _: remotes.measure_open(name)),
        (conversions.HEADING, conversions.CONVERSIONS, conversions.measure),
        (recoveries.HEADING, recoveries.RECOVERIES, recoveries.measure),
        (in_use.HEADING, in_use.JOBS, in_use.measure),
        (in_use.SCALING_HEADING, in_use.SCALINGS, in_use.measure_scaling),
        (live_restores.HEADING, live_restores.RESTORES, live_restores.measure),
        (guest_files.HEADING, guest_files.COPIES, guest_files.measure),
        (scalings.HEADING, scalings.SCALINGS, scalings.measure),
    ]
    for heading, table, measure in tables:
        short += print_table(heading, [name for name in args.only if name in table], measure, args.rounds)
    print("\nbelow target: " + ", ".join(short) if short else "\nall targets met")
    return 1 if short else 0


if __name__ == "__main__":
    with remotes.running:
        sys.exit(main())

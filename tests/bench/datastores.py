"""Copying a disk out of Proxmox Backup Server's chunks, beside the time that decoding and hashing them takes."""
import os
import statistics
from pathlib import Path
from typing import Optional

import pbs
from backups import seconds_of
from harness import DISKPORT, MIB, Server, Word, run
from samples import provide, warm

HEADING = (
    "| Datastore | Data, MiB | Decoding and hashing, s | convert | nbdcopy | Memory, MiB |\n|---|--:|--:|--:|--:|--:|"
)
DATASTORES = {"pbs-copy": None, "pbs-encrypted-copy": pbs.Key(bytes(range(32)))}
CHUNK = 4 * MIB
TARGET = 1.2


def provide_datastore(store: pbs.Datastore) -> list[Path]:
    """Returns the file of each chunk of the disk that is not all zeros."""
    provide("system.raw")
    if not (store.root / pbs.SNAPSHOT / "index.json.blob").exists():
        store.add_snapshot({"drive-scsi0": Path("system.raw").read_bytes()})
        os.sync()
    with open("system.raw", "rb") as disk:
        return [store.chunk_path(chunk) for chunk in iter(lambda: disk.read(CHUNK), b"") if chunk != bytes(CHUNK)]


def measure(name: str, rounds: int) -> tuple[str, bool]:
    """A row of the table, and whether it meets the target."""
    key: Optional[pbs.Key] = DATASTORES[name]
    store = pbs.Datastore(name, key, CHUNK)
    chunks = provide_datastore(store)
    warm(f"{name}/.chunks/*/*")
    flags: list[Word] = ["--keyfile", key.file("key.json")] if key else []
    floors, conversions, copies = [], [], []
    for _ in range(rounds):
        floors.append(float(run(DISKPORT.parent / "chunk_floor", *chunks)))
        convert = [DISKPORT, "convert", store.root / pbs.SNAPSHOT, "-", *flags]
        conversions.append(seconds_of("sh", "-c", '"$@" >/dev/null', "sh", *map(str, convert)))
        with Server(store.root / pbs.SNAPSHOT, *flags) as server:
            copies.append(seconds_of("nbdcopy", server.uri(), "null:"))
            memory = server.memory() // MIB
    floor = statistics.median(floors)
    ratios = [statistics.median(seconds) / floor for seconds in (conversions, copies)]
    cells = " | ".join(f"{ratio:.2f}" if ratio <= TARGET else f"**{ratio:.2f}**" for ratio in ratios)
    return f"| {name} | {len(chunks) * CHUNK // MIB:,} | {floor:.2f} | {cells} | {memory} |", max(ratios) <= TARGET

"""Holding a server's exports against the hashes in the corpus's manifests."""
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harness import Server, corpus, read_range


def sound_archives() -> Iterator[tuple[Path, Any]]:
    for folder in ("vma-plain", "vma-compressed", "xen"):
        yield from ((path, entry) for path, entry in corpus(folder) if not entry["damaged"])


def assert_hashes(server: Server, entry: Any, prefix: str = "") -> None:
    for name, expected in (entry["exports"] | entry.get("configs", {})).items():
        handle = server.connect(prefix + name)
        assert handle.get_size() == expected["size"]
        for part in expected.get("ranges") or [{"offset": 0, "length": expected["size"], **expected}]:
            assert hashlib.sha256(read_range(handle, part["offset"], part["length"])).hexdigest() == part["sha256"]
        handle.shutdown()

"""Seeded random changes from several connections at once, held against a copy in memory."""
import random
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nbd

from harness import KIB, MIB, Server, run
from images import assert_clean, assert_same, qemu_read

CONNECTIONS = 3


def change(handle: Any, model: bytearray, rng: random.Random, start: int, end: int) -> None:
    unit = rng.choice([1, 1, 512, 4 * KIB, 64 * KIB])
    offset = max(start, rng.randrange(start, end) // unit * unit)
    length = min(end - offset, rng.randrange(1, rng.choice([700, 9 * KIB, 400 * KIB]) // unit + 2) * unit)
    span = slice(offset, offset + length)
    flags = nbd.CMD_FLAG_FUA if rng.random() < 0.05 else 0
    kind = rng.choices(["write", "zero", "trim", "read", "flush"], [9, 3, 2, 4, 1])[0]
    if kind == "write":
        model[span] = rng.randbytes(length)
        handle.pwrite(bytes(model[span]), offset, flags)
    elif kind == "zero":
        flags |= rng.choice([0, 0, nbd.CMD_FLAG_NO_HOLE, nbd.CMD_FLAG_FAST_ZERO])
        try:
            handle.zero(length, offset, flags)
            model[span] = bytes(length)
        except nbd.Error as error:
            assert error.errno == "ENOTSUP" and flags & nbd.CMD_FLAG_FAST_ZERO
    elif kind == "trim":
        handle.trim(length, offset, flags)
        after = handle.pread(length, offset)
        # No bit may appear that was not there.
        assert int.from_bytes(after, "big") & ~int.from_bytes(model[span], "big") == 0
        model[span] = after
    elif kind == "read":
        assert_same(handle.pread(length, offset), bytes(model[span]))
    else:
        handle.flush()


def exercise(server: Server, initial: bytes, seed: int = 1, steps: int = 120, export: str = "") -> bytes:
    """Yields what the disk holds afterwards.

    Each connection owns every third stripe. Stripes begin at odd offsets, so connections share
    clusters and sectors but never bytes.
    """
    model = bytearray(initial)
    cuts = [0, *sorted(random.Random(seed).sample(range(1, len(model)), 11)), len(model)]
    stripes = list(zip(cuts, cuts[1:]))

    def work(number: int) -> None:
        rng = random.Random(seed * 100 + number)
        handle = server.connect(export, structured=number != 0)
        for _ in range(steps):
            change(handle, model, rng, *rng.choice(stripes[number::CONNECTIONS]))
        handle.shutdown()

    with ThreadPoolExecutor(CONNECTIONS) as pool:
        list(pool.map(work, range(CONNECTIONS)))
    assert_same(server.read(export), bytes(model))
    return bytes(model)


def exercise_device(device: Path, kind: str, options: str, cache: str, steps: int = 120) -> None:
    """Makes an image on a device that holds old data, and has QEMU judge what the model leaves."""
    if kind != "raw":
        run("qemu-img", "create", "-q", "-f", kind, *(["-o", options] if options else []), "image", 4 * MIB)
        with open(device, "r+b") as start:
            start.write(Path("image").read_bytes())
    with Server("-f", kind, "--cache", cache, device) as server:
        expected = exercise(server, qemu_read("-U", "-f", kind, device), steps=steps)
    if kind == "qcow2":
        assert_clean(device)
    assert_same(qemu_read("-f", kind, device), expected)

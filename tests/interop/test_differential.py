"""The same seeded requests through diskport and through qemu-nbd."""
import json
import random
from pathlib import Path
from typing import Any

import nbd
import pytest

from harness import KIB, MIB, Server, run
from images import assert_clean, assert_same, create, noise, qemu_io, qemu_read, write
from storage import space_of

SIZE, CLUSTER = 32 * MIB, 64 * KIB
Request = tuple[str, int, int]
# What the requests have made of a byte.
UNTOUCHED, DEFINED, TRIMMED = b"\0", b"\xff", b"\1"


def requests(seed: str) -> list[Request]:
    """NO_HOLE is left out: QEMU only sets a flag for it, where the protocol demands storage."""
    rng, found = random.Random(seed), []
    for _ in range(250):
        kind = rng.choices(["write", "zero", "trim", "flush"], [10, 3, 2, 2])[0]
        unit = CLUSTER if kind == "trim" else rng.choice([512, 4 * KIB, CLUSTER])
        offset = rng.randrange(SIZE // unit) * unit
        length = min(SIZE - offset, rng.randrange(1, rng.choice([8 * KIB, MIB]) // unit + 2) * unit)
        found.append((kind, offset, length))
    return found


def send(handle: Any, work: list[Request]) -> None:
    for number, (kind, offset, length) in enumerate(work):
        if kind == "write":
            handle.pwrite(noise(length, number), offset)
        elif kind == "flush":
            handle.flush()
        else:
            getattr(handle, kind)(length, offset)
    handle.flush()
    handle.shutdown()


def outcome(work: list[Request]) -> tuple[bytes, bytes]:
    """What is written or zeroed, and which bytes those are."""
    content, states = bytearray(SIZE), bytearray(UNTOUCHED * SIZE)
    for number, (kind, offset, length) in enumerate(work):
        if kind != "flush":
            content[offset : offset + length] = noise(length, number) if kind == "write" else bytes(length)
            states[offset : offset + length] = (TRIMMED if kind == "trim" else DEFINED) * length
    return bytes(content), bytes(states)


def only(content: bytes, mask: bytes) -> bytes:
    return (int.from_bytes(content, "big") & int.from_bytes(mask, "big")).to_bytes(SIZE, "big")


def untrimmed_clusters(work: list[Request]) -> bytes:
    """A trim leaves what it likes, and a later write copies that into the rest of its cluster."""
    mask = bytearray(DEFINED * SIZE)
    for kind, offset, length in work:
        if kind == "trim":
            mask[offset : offset + length] = bytes(length)
    return bytes(mask)


def data_extents(image: Path) -> int:
    """Runs that are contiguous both on the disk and in the file, whatever holes the file has in them."""
    count, end, shift = 0, -1, 0
    for extent in json.loads(run("qemu-img", "map", "--output=json", image)):
        if extent["data"] and extent["depth"] == 0:
            count += (extent["start"], extent["offset"] - extent["start"]) != (end, shift)
            end, shift = extent["start"] + extent["length"], extent["offset"] - extent["start"]
    return count


def through_both(image: Path, work: list[Request]) -> tuple[Path, Path]:
    ours, theirs = Path(f"ours{image.suffix}"), Path(f"theirs{image.suffix}")
    for copy in (ours, theirs):
        run("cp", "--sparse=auto", image, copy)
    with Server(ours) as server:
        send(server.connect(), work)
    peer = nbd.NBD()
    peer.connect_systemd_socket_activation(["qemu-nbd", "--discard=unmap", "-f", image.suffix[1:], str(theirs)])
    send(peer, work)
    del peer  # waits for qemu-nbd to end
    assert_clean(ours)
    return ours, theirs


@pytest.mark.parametrize("history", ["empty", "overlay", "snapshot"])
@pytest.mark.parametrize("options", ["compat=1.1", "extended_l2=on", "compat=0.10"])
@pytest.mark.uninstrumented
def test_qcow2_is_as_qemu_nbd_leaves_it_or_better(options: str, history: str) -> None:
    write("base.raw", noise(SIZE, 1000))
    image = create("disk.qcow2", SIZE, options, "base.raw" if history == "overlay" else "")
    if history == "snapshot":
        qemu_io(image, "write -P 9 0 20M", "write -P 8 24M 4k")
        run("qemu-img", "snapshot", "-c", "before", image)
    work = requests(f"{options} {history}")
    ours, theirs = through_both(image, work)
    content, states = outcome(work)
    defined, comparable = states.replace(TRIMMED, UNTOUCHED), untrimmed_clusters(work)

    def compare(with_qemu: bool) -> None:
        found = qemu_read(ours)
        assert_same(only(found, defined), content)
        if with_qemu:
            assert_same(only(found, comparable), only(qemu_read(theirs), comparable))

    compare(with_qemu=True)
    # In version 2 QEMU does not record zeros, so there its image is smaller and wrong after a rebase.
    is_judge = options != "compat=0.10" or history == "overlay"
    if is_judge:
        # Which gaps get reused differs, and that can cost an extent or two, and less than a cluster of space.
        assert data_extents(ours) <= 1.02 * data_extents(theirs)
        assert space_of(ours) < space_of(theirs) + CLUSTER
    write("other.raw", noise(SIZE, 2000))
    for copy in (ours, theirs):
        run("qemu-img", "rebase", "-u", "-b", "other.raw", "-F", "raw", copy)
    compare(with_qemu=is_judge)


def test_qed_holds_what_qemu_nbd_would_in_no_more_space() -> None:
    work = requests("qed")
    ours, theirs = through_both(create("disk.qed", SIZE), work)
    comparable = untrimmed_clusters(work)
    assert_same(only(qemu_read(ours), comparable), only(qemu_read(theirs), comparable))
    assert space_of(ours) <= space_of(theirs)


def test_concurrent_writes_after_a_snapshot_stay_in_one_piece_each() -> None:
    image = create("disk.qcow2", "64M")
    qemu_io(image, "write 0 64M")
    run("qemu-img", "snapshot", "-c", "before", image)
    with Server(image) as server:
        run("qemu-img", "bench", "-w", "-f", "raw", "-s", "1M", "-c", "64", "-d", "8", server.uri())
    assert data_extents(image) <= 64
    assert_clean(image)


def test_a_small_write_after_a_snapshot_copies_no_unallocated_subcluster() -> None:
    write("base.raw", noise(4 * MIB))
    image = create("disk.qcow2", "4M", "cluster_size=128k,extended_l2=on", "base.raw")
    qemu_io(image, *(f"write -P 1 {at}k 8k" for at in range(16, 4096, 128)))
    run("qemu-img", "snapshot", "-c", "before", image)
    ours, theirs = through_both(image, [("write", at * KIB, 4 * KIB) for at in range(20, 4096, 128)])
    assert_same(qemu_read(ours), qemu_read(theirs))
    assert space_of(ours) <= space_of(theirs)

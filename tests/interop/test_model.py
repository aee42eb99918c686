"""Random changes across the format options. QEMU makes each image and judges the result."""
from pathlib import Path

import pytest

from harness import MIB, Server, run
from images import (
    assert_clean,
    assert_same,
    compressible,
    convert,
    create,
    noise,
    peek,
    poke,
    qemu_io,
    qemu_read,
    write,
)
from model import exercise

SIZE = 5 * MIB + 1536

QCOW2 = [
    "compat=0.10",
    "compat=0.10,cluster_size=512",
    "lazy_refcounts=on",
    "extended_l2=on",
    "extended_l2=on,cluster_size=16k,lazy_refcounts=on",
    "extended_l2=on,cluster_size=2M",
    "cluster_size=512,refcount_bits=64",
    "cluster_size=512,refcount_bits=64,lazy_refcounts=on",
    "preallocation=metadata",
    "preallocation=falloc,extended_l2=on",
    *(f"cluster_size={1 << bits}" for bits in range(9, 22)),
    *(f"cluster_size=4k,refcount_bits={1 << order}" for order in range(7)),
]
QED = [
    "cluster_size=4k,table_size=2",
    "cluster_size=4k,table_size=16",
    "cluster_size=64k",
    "cluster_size=1M,table_size=8",
    "cluster_size=4M,table_size=2",
]
IMAGES = [*(("qcow2", options) for options in QCOW2), *(("qed", options) for options in QED)]


def check_against_qemu(image: Path, initial: bytes, *flags: str) -> None:
    with Server(*flags, image) as server:
        expected = exercise(server, initial)
    if image.suffix != ".raw":
        assert_clean(image)
    assert_same(qemu_read(image), expected)


def overlay(kind: str, options: str = "") -> tuple[Path, bytes]:
    below = noise(SIZE - MIB - 512)
    write("base.raw", below)
    return create(f"disk.{kind}", SIZE, options, "base.raw"), below.ljust(SIZE, b"\0")


@pytest.mark.parametrize("kind, options", [*IMAGES, ("raw", "")])
def test_empty_image(kind: str, options: str) -> None:
    check_against_qemu(create(f"disk.{kind}", SIZE, options), bytes(SIZE))


@pytest.mark.parametrize("kind, options", [image for image in IMAGES if image[1] != "preallocation=metadata"])
def test_over_a_shorter_backing_file(kind: str, options: str) -> None:
    check_against_qemu(*overlay(kind, options))


@pytest.mark.parametrize(
    "options",
    [
        "compat=0.10",
        "cluster_size=512",
        "cluster_size=2M",
        "compression_type=zstd",
        "compression_type=zstd,extended_l2=on",
        "refcount_bits=2,cluster_size=4k",
    ],
)
def test_compressed_clusters(options: str) -> None:
    data = compressible(SIZE)
    check_against_qemu(convert(data, "disk.qcow2", "-c", "-o", options), data)


@pytest.mark.concurrent
@pytest.mark.parametrize("kind", ["qcow2", "qed"])
@pytest.mark.parametrize(
    "flags",
    [
        "--aio=threads",
        "--cache=none",
        "--cache=none --aio=threads",
        "--cache=writethrough",
        "--cache=directsync",
        "--cache=unsafe",
        "--cache-size=64k",
        "--discard=ignore",
        "--detect-zeroes=unmap",
    ],
)
def test_serving_options(kind: str, flags: str) -> None:
    options = "cluster_size=1k" if kind == "qcow2" else "cluster_size=4k"
    check_against_qemu(*overlay(kind, options), *flags.split())


def test_raw_file_of_odd_size_keeps_its_size_under_o_direct() -> None:
    image = write("disk.raw", noise(MIB + 123))
    with Server("--cache=none", image) as server:
        expected = exercise(server, noise(MIB + 123))
        server.connect().pwrite(b"end", MIB + 120)
    assert_same(image.read_bytes(), expected[:-3] + b"end")


def test_qed_with_one_cluster_tables() -> None:
    """QEMU creates these but cannot open them, so a second server has to be the judge."""
    image = create("disk.qed", SIZE, "cluster_size=4k,table_size=2")
    poke(image, 8, 1, "<I")
    with Server(image) as server:
        expected = exercise(server, bytes(SIZE))
    with Server("-r", image) as server:
        assert_same(server.read(), expected)


@pytest.mark.parametrize("lazy", ["off", "on"])
def test_refcount_table_grows(lazy: str) -> None:
    image = create("disk.qcow2", "24M", f"cluster_size=512,refcount_bits=64,lazy_refcounts={lazy}")
    data = noise(24 * MIB)
    with Server(image) as server:
        run("nbdcopy", write("data", data), server.uri())
    assert peek(image, 56, ">I") >= 8
    assert_clean(image)
    assert_same(qemu_read(image), data)


@pytest.mark.parametrize("options", ["compat=1.1", "extended_l2=on"])
def test_qemu_and_diskport_take_turns(options: str) -> None:
    image, expected = overlay("qcow2", options)
    for seed in range(3):
        with Server(image) as server:
            exercise(server, expected, seed, steps=40)
        qemu_io(image, f"write -P {seed + 1} {seed}M 300k", "write -z 3M 200k", "discard 4M 128k")
        expected = qemu_read(image)
    assert_clean(image)

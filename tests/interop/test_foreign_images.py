"""VMDK, VHD, VHDX and VDI as qemu-img writes them, judged by QEMU."""
import json
import os
import random
from collections.abc import Iterable
from pathlib import Path

import pytest

from harness import DISKPORT, GIB, KIB, MIB, Server, extents, info, refusal, run
from images import assert_same, compressible, noise, qemu_info, qemu_io, qemu_read, write
from outcomes import assert_reads, assert_unreadable, damage_found_in
from remote import Nginx

VARIANTS = [
    *(f"vmdk:subformat={kind}" for kind in ("monolithicFlat", "twoGbMaxExtentFlat", "streamOptimized")),
    *(
        f"vmdk:subformat={kind}Sparse,zeroed_grain={flag}"
        for kind in ("monolithic", "twoGbMaxExtent")
        for flag in ("on", "off")
    ),
    "vmdk:compat6=on,adapter_type=lsilogic",
    *(f"vpc:subformat={kind},force_size={flag}" for kind in ("dynamic", "fixed") for flag in ("on", "off")),
    *(
        f"vhdx:subformat={kind},block_size=1M,block_state_zero={flag}"
        for kind in ("dynamic", "fixed")
        for flag in ("on", "off")
    ),
    "vhdx:block_size=8M,log_size=2M",
    "vdi:static=off",
    "vdi:static=on",
]
DYNAMIC = {"vmdk": "disk.vmdk", "vpc": "disk.vhd", "vhdx": "disk.vhdx", "vdi": "disk.vdi"}
DATA = noise(5 * MIB)


def converted(kind: str, data: bytes = DATA, name: str = "", options: str = "") -> Path:
    options = options or {"vpc": "force_size=on", "vhdx": "block_size=1M"}.get(kind, "")
    name = name or DYNAMIC[kind]
    run(
        "qemu-img",
        "convert",
        "-f",
        "raw",
        "-O",
        kind,
        *(["-o", options] if options else []),
        write("source", data),
        name,
    )
    os.unlink("source")
    return Path(name)


def seeded(kind: str, options: str, seed: int) -> None:
    """The disk is large enough for several extents and VHDX chunks, unless the image would take all of that."""
    rng = random.Random(seed)
    size = (24 * MIB if "fixed" in options or "static=on" in options else 5 * GIB) + 512 * rng.randrange(1, 100)
    places = [0, size - 100 * KIB, (2 * GIB - 5000) % size, (4 * GIB - 5000) % size]
    places += [rng.randrange(size - MIB) for _ in range(8)]
    with open("source", "wb") as source:
        source.truncate(size)
        for number, offset in enumerate(places):
            os.pwrite(source.fileno(), compressible(min(size - offset, rng.randrange(100, 200) * KIB), number), offset)
    run("qemu-img", "convert", "-f", "raw", "-O", kind, "-o", options, "source", "image")
    if "streamOptimized" not in options:
        writes = [f"write -P {rng.randrange(256)} {rng.randrange(size - MIB) & ~511} 70k" for _ in range(4)]
        qemu_io("image", *writes, "write -z 64k 128k", flags=("-f", kind))


def zero_ranges(found: Iterable[tuple[int, int, int]]) -> list[list[int]]:
    ranges: list[list[int]] = []
    for start, length, is_zero in found:
        if is_zero and ranges and ranges[-1][1] == start:
            ranges[-1][1] += length
        elif is_zero:
            ranges.append([start, start + length])
    return ranges


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_seeded_image_reads_as_qemu_reads_it(variant: str) -> None:
    kind, options = variant.split(":")
    seeded(kind, options, VARIANTS.index(variant))
    # Only a file that is named as an image may name others.
    name = "image.vmdk" if "Flat" in options or "twoGb" in options else "image"
    os.rename("image", name)
    assert info(name)["format"] == kind
    mapped = json.loads(run("qemu-img", "map", "--output=json", "-f", kind, name))
    with Server(name) as server:
        found = extents(server.connect())
        assert sum(found[-1][:2]) == mapped[-1]["start"] + mapped[-1]["length"]
        run("qemu-img", "convert", "-f", kind, name, "expected")
        run("qemu-img", "compare", "-f", "raw", "-F", "raw", "expected", server.uri())
        # QEMU reports all of a VHDX as data.
        if kind != "vhdx":
            ours = zero_ranges((start, length, flags & 2) for start, length, flags in found)
            theirs = zero_ranges((entry["start"], entry["length"], entry["zero"]) for entry in mapped)
            # diskport also reports the holes that the file has within an allocated block.
            assert all(any(a <= start and end <= b for a, b in ours) for start, end in theirs)
            holes = zero_ranges((start, length, flags & 1) for start, length, flags in found)
            assert holes == zero_ranges((entry["start"], entry["length"], not entry["data"]) for entry in mapped)
    run(DISKPORT, "check", name)


@pytest.mark.parametrize("kind", DYNAMIC)
def test_it_is_a_backing_file_and_takes_a_temporary_overlay(kind: str) -> None:
    Path("base").mkdir()
    image = converted(kind, name="base/" + DYNAMIC[kind])
    stored = image.read_bytes()
    run(DISKPORT, "create", "-f", "qcow2", "-b", image, "top.qcow2")
    assert qemu_info("top.qcow2")["backing-filename-format"] == kind
    expected = DATA[:1000] + b"new" + DATA[1003:]
    for arguments in (["top.qcow2"], ["--snapshot", str(image)]):
        with Server(*arguments) as server:
            server.connect().pwrite(b"new", 1000)
            assert_same(server.read(), expected)
    assert_same(qemu_read("top.qcow2"), expected)
    assert image.read_bytes() == stored
    assert "only an uncompressed qcow2" in refusal("resize", image, "+1M")


@pytest.mark.parametrize("kind", DYNAMIC)
def test_what_a_cut_file_lacks_is_an_error_and_not_zeros(kind: str) -> None:
    image = converted(kind)
    os.truncate(image, image.stat().st_size - 1536 * KIB)
    with Server(image) as server:
        handle = server.connect()
        assert handle.pread(KIB, 0) == DATA[:KIB]
        assert_unreadable(handle, len(DATA) - 512)
        assert not any(flags for _, _, flags in extents(handle))
    assert "data is missing from disk offset" in damage_found_in(image)
    assert "missing from the file" in refusal("convert", image, "copy.raw")
    os.truncate(image, 530)
    assert "the file is cut" in damage_found_in(image)


def test_all_are_served_from_a_directory_and_over_http_and_converted() -> None:
    Path("disks").mkdir()
    images = [converted(kind, name=f"disks/{name}") for kind, name in DYNAMIC.items()]
    images += [
        converted("vmdk", DATA, f"disks/{kind}.vmdk", f"subformat=twoGbMaxExtent{kind}") for kind in ("Flat", "Sparse")
    ]
    images += [converted("vpc", DATA, "disks/fixed", "subformat=fixed,force_size=on")]
    with Server("--writable", "disks") as server, Nginx() as web:
        assert server.exports() == sorted(image.name for image in images)
        assert all(
            export["is_read_only"] for export in json.loads(run("nbdinfo", "--list", "--json", server.uri()))["exports"]
        )
        for image in images:
            assert_same(server.read(image.name), DATA)
            run(DISKPORT, "convert", "--force", web.url(image), "copy.raw")
            assert_same(Path("copy.raw").read_bytes(), DATA)


@pytest.mark.concurrent
def test_parallel_readers_share_compressed_grains() -> None:
    data = compressible(2 * MIB)
    with Server(converted("vmdk", data, options="subformat=streamOptimized")) as server:
        run("nbdcopy", "--request-size=16384", "--threads=4", server.uri(), "copy")
    assert_same(Path("copy").read_bytes(), data)


def test_the_format_can_be_named_by_its_usual_name() -> None:
    assert_reads(DATA, "-f", "vhd", converted("vpc", name="disk.img", options="subformat=fixed,force_size=on"))

"""Files that VMware, Microsoft, VirtualBox and others have written."""
import hashlib
import os
from pathlib import Path
from typing import Any
from uuid import UUID

import pytest

import foreign
from harness import DISKPORT, GIB, MIB, Server, attempt, corpus, extents, info, read_range, refusal_to_serve, run
from images import write
from outcomes import damage_found_in

# Hashing all the zeros of the larger disks takes minutes, so QEMU judges those unless this is set.
MAX_HASHED = 2**63 if "DISKPORT_HASH_ALL" in os.environ else GIB // 2


def unpack(name: str) -> list[Any]:
    """Copies the files whose names start like this into the working folder, and returns their manifest entries."""
    entries = [(path, entry) for path, entry in corpus("foreign") if entry["file"].startswith(name)]
    for path, entry in entries:
        entry["name"] = path.name.removesuffix(".zst")
        run("zstd", "-qdf", "--sparse", path, "-o", entry["name"]) if path.suffix == ".zst" else run("cp", path, ".")
    assert entries
    return [entry for _, entry in entries]


def sha256_of(handle: Any) -> str:
    digest, zeros = hashlib.sha256(), memoryview(bytes(4 * MIB))
    for start, length, flags in extents(handle):
        for offset in range(start, start + length, len(zeros)):
            size = min(len(zeros), start + length - offset)
            digest.update(zeros[:size] if flags & 2 else handle.pread(size, offset))
    return digest.hexdigest()


def copy_for_qemu(name: str, member: str) -> str:
    if member:
        run("sh", "-c", f"tar xOf {name} {member} | gzip -df >member")
        return "member"
    if info(name)["dirty-flag"]:
        run("cp", "--sparse=always", name, "replayed")
        run("qemu-img", "check", "-r", "all", "replayed")
        return "replayed"
    return name


@pytest.mark.parametrize("folder", ["ova", "vdi", "vhd/", "vhdx", "vmdk"])
def test_every_whole_file_gives_its_size_and_its_hash(folder: str) -> None:
    for entry in unpack(folder):
        disks = [disk for disk in entry.get("disks", [entry]) if disk["guest_sha256"]]
        if not disks:
            continue
        is_extent = "extent-without-descriptor" in info(entry["name"])
        with Server("--salvage" if is_extent else "-r", entry["name"]) as server:
            for disk in disks:
                member = disk.get("member", "")
                handle = server.connect(member)
                assert handle.get_size() == disk["virtual_size"], entry
                if disk["virtual_size"] <= MAX_HASHED:
                    assert sha256_of(handle) == disk["guest_sha256"], entry
                elif disk["all_zeros"]:
                    assert all(flags & 2 or not any(read_range(handle, *where)) for *where, flags in extents(handle))
                else:
                    run("qemu-img", "convert", copy_for_qemu(entry["name"], member), "expected")
                    run("qemu-img", "compare", "-f", "raw", "-F", "raw", "expected", server.uri(member))
        assert attempt(DISKPORT, "check", entry["name"]).returncode == is_extent


@pytest.mark.parametrize(
    "name", ["vhd/Shared", "vhd/dissect-dynamic", "vhdx/dissect-fixed", "vmdk/stroz/streamOptimizedW"]
)
def test_a_compressed_image_opens_as_it_is(name: str) -> None:
    path, entry = next(pair for pair in corpus("foreign") if pair[1]["file"].startswith(name))
    assert info(path)["virtual-size"] == entry["virtual_size"]
    with Server(path) as server:
        assert sha256_of(server.connect()) == entry["guest_sha256"]


@pytest.mark.parametrize(
    "name, cause",
    [
        ("ova/tdAppliance1-t1", "holds no disk"),
        ("ova/ttylinux", "the file is cut"),
        ("pbs/", "give the directory of a snapshot"),
        ("vhd/fat-differential", r'its parent ".\fat-parent.vhd" with the ID 5fa21a55-'),
        ("vhdx/dissect-differencing", "with the ID ff34003b-11ed-4cf8-a166-b2be05e20b80 is missing"),
        ("vmdk/stroz/vmfs_thick-000001", "vmfs_thick-000001-delta.vmdk"),
    ],
)
def test_a_file_that_is_not_a_whole_disk_is_refused_with_the_cause(name: str, cause: str) -> None:
    assert cause in refusal_to_serve(unpack(name)[0]["name"])


def test_the_differencing_vhd_takes_the_sectors_of_clear_bits_from_its_parent() -> None:
    (entry,) = unpack("vhd/fat-differential")
    write(
        "fat-parent.vhd", b"\xee" * 4 * MIB + foreign.vhd_footer(4 * MIB, 2, UUID("5fa21a55f394aa4d99581951a67d5540"))
    )
    with Server(entry["name"]) as server:
        assert sha256_of(server.connect()) == entry["sha256_over_parent_of_0xee"]


def test_the_hyper_v_checkpoint_has_its_own_sectors_over_its_parent() -> None:
    (entry,) = unpack("vhdx/dissect-differencing")
    parent = foreign.Vhdx(8 * GIB, UUID("ff34003b-11ed-4cf8-a166-b2be05e20b80"))
    write("Generation 1_49C4BAF3-4B25-4406-8C4B-D39E65C32385.avhdx", parent.bytes)
    with Server(entry["name"], "-A") as server:
        handle = server.connect(contexts=["base:allocation", "qemu:allocation-depth"])
        own = [
            [start // 512, length // 512]
            for start, length, depth in extents(handle, "qemu:allocation-depth")
            if depth == 1
        ]
        assert own[:6] == entry["first_present_sectors_start_count"]
        assert (len(own), sum(count for _, count in own)) == (entry["present_runs"], entry["present_sectors"])
        if handle.get_size() <= MAX_HASHED:
            assert sha256_of(handle) == entry["sha256_over_zero_parent"]


def test_salvaging_the_cut_ova_gives_the_start_of_its_disk() -> None:
    (entry,) = unpack("ova/ttylinux")
    assert "the file is cut" in damage_found_in(entry["name"])
    run(DISKPORT, "convert", "--salvage", entry["name"], "disk.raw")
    disk = Path("disk.raw").read_bytes()
    assert len(disk) == entry["disks"][0]["virtual_size"] and disk[510:512] == b"\x55\xaa"

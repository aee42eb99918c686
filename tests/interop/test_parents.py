"""Snapshots of VMware, Hyper-V and VirtualBox, and how their parents are found."""
import os
from pathlib import Path
from uuid import UUID

import pytest

import foreign
from harness import DISKPORT, KIB, MIB, Server, attempt, info, refusal, refusal_to_serve, run
from images import PathName, assert_same, create, noise, poke, qemu_io, qemu_read, write
from outcomes import assert_reads
from remote import Nginx

SIZE = 4 * MIB
BASE = noise(SIZE)
CHANGED = foreign.scattered(SIZE, 512, 1)
EXPECTED = foreign.laid_over(BASE, CHANGED)
CHILD, PARENT, STRANGER = (UUID(int=0x0123456789ABCDEF << 64 | number) for number in (1, 2, 3))
KINDS = ["vmdk", "vhd", "vhdx"]


def units_of(data: bytes, unit: int) -> dict[int, bytes]:
    return {number: data[number * unit : (number + 1) * unit] for number in range(len(data) // unit)}


def write_parent(path: PathName, own: UUID = PARENT, data: bytes = BASE) -> Path:
    kind = Path(path).suffix[1:].lower()
    if kind == "vmdk":
        flat = write(Path(path).with_name(f"{own}-flat.vmdk"), data)
        return write(
            path, foreign.descriptor(f'RW {SIZE // 512} VMFS "{flat.name}"', kind="vmfs", cid=own.hex[-8:]).encode()
        )
    if kind == "vhd":
        return write(path, data + foreign.vhd_footer(SIZE, 2, own))
    if kind == "vdi":
        return write(path, foreign.vdi(SIZE, units_of(data, MIB), own))
    image = foreign.Vhdx(SIZE, own)
    for number, block in units_of(data, MIB).items():
        image.add_block(number, block)
    return write(path, image.bytes)


def write_child(path: PathName, recorded: str) -> Path:
    kind = Path(path).suffix[1:]
    if kind == "vmdk":
        write(Path(path).with_name("delta.vmdk"), foreign.cowd(SIZE, CHANGED))
        extent = f'RW {SIZE // 512} VMFSSPARSE "delta.vmdk"'
        return write(path, foreign.descriptor(extent, kind="vmfsSparse", parent=recorded, parent_cid="2").encode())
    if kind == "vhd":
        return write(path, foreign.vhd(SIZE, CHANGED, CHILD, PARENT, recorded))
    image = foreign.Vhdx(SIZE, CHILD, {"parent_linkage": f"{{{PARENT}}}".upper(), "absolute_win32_path": recorded})
    image.add_sectors(CHANGED)
    return write(path, image.bytes)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "recorded, actual",
    [
        (r"..\bases\base", "bases/base"),
        (r"C:\VMs\Bäse", "vm/Bäse"),
        ("/vmfs/volumes/1/base", "vm/base"),
        (r"\\server\share\BASE", "vm/base"),
    ],
)
def test_a_parent_is_found_by_its_recorded_path_or_beside_the_child(kind: str, recorded: str, actual: str) -> None:
    write_parent(f"{actual}.{kind}")
    assert_reads(EXPECTED, write_child(f"vm/child.{kind}", f"{recorded}.{kind}"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_parent_is_checked_by_its_id_and_never_left_out(kind: str) -> None:
    child = write_child(f"vm/child.{kind}", rf"..\base.{kind}")
    assert "is missing; put it beside this file, or pass --backing" in refusal_to_serve(child)
    wrong = write_parent(f"base.{kind}", STRANGER, bytes(SIZE))
    for arguments in ([str(child)], [str(child), "--backing", str(wrong)]):
        assert "is another disk or has been changed" in refusal_to_serve(*arguments)
    assert "any byte may be wrong" in assert_reads(foreign.laid_over(bytes(SIZE), CHANGED), "--salvage", child)
    assert_reads(EXPECTED, child, "--backing", write_parent(f"elsewhere/renamed.{kind}"))
    right = write_parent(f"vm/base.{kind}")
    assert info(child)["full-backing-filename"] == str(right)
    with Nginx() as web:
        assert_reads(EXPECTED, web.url(child))


@pytest.mark.parametrize("kind", KINDS)
def test_a_parent_under_another_name_is_found_only_by_a_uuid_that_no_other_file_has(kind: str) -> None:
    child = write_child(f"vm/Snapshots/child.{kind}", f"merged.{kind}")
    write_parent(f"vm/other.{kind}", STRANGER, bytes(SIZE))
    write_parent(f"vm/base.{kind}")
    if kind == "vmdk":
        assert "is missing" in refusal_to_serve(child)
        return
    os.symlink(f"base.{kind}", f"vm/link.{kind}")
    assert_reads(EXPECTED, child)
    unreadable = write(f"vm/Snapshots/merged.{kind}", BASE)
    assert f"merged.{kind} is not in the format" in refusal_to_serve(child)
    unreadable.unlink()
    write_parent(f"vm/clone.{kind}", PARENT, bytes(SIZE))
    assert "have the ID of its parent; pass --backing" in refusal_to_serve(child)


def test_a_parents_path_must_be_valid_up_to_its_end() -> None:
    write_parent("base.vhd")
    stored = write_child("child.vhd", "base.vhd\0?").read_bytes()
    lone_surrogate = b"\0\xd8"
    assert_reads(EXPECTED, write("child.vhd", stored.replace(b"d\0\0\0?\0", b"d\0\0\0" + lone_surrogate)))
    write("child.vhd", stored.replace(b"b\0a\0s\0", lone_surrogate + b"a\0s\0"))
    assert "its parent locator is not valid UTF-16" in refusal_to_serve("child.vhd")


def test_a_parent_outside_a_served_directory_is_refused() -> None:
    write_parent("base.vhd")
    child = write_child("served/child.vhd", r"..\base.vhd")
    assert "--allow-path" in refusal_to_serve("--confine", child)
    with Server("served") as server:
        assert server.exports() == []


def test_a_raw_disk_whose_guest_wrote_a_footer_is_not_followed_as_a_parent() -> None:
    write("other-guest/disk.raw", BASE + foreign.vhd_footer(SIZE, 2, PARENT))
    assert "would be used as raw data" in refusal_to_serve(write_child("vm/child.vhd", r"..\other-guest\disk.raw"))


def test_a_chain_of_vmdk_snapshots_reads_as_qemu_reads_it() -> None:
    qemu_io(create("0.vmdk", "8M"), "write -P 1 0 6M")
    for number, options in enumerate(["zeroed_grain=on", "subformat=twoGbMaxExtentSparse"], 1):
        image = create(f"{number}.vmdk", "8M", options, f"{number - 1}.vmdk")
        qemu_io(image, f"write -P {number + 1} {number * 1000}k 1500k", f"write -z {number + 3}M 256k")
    assert_reads(qemu_read("2.vmdk"), "2.vmdk")
    qemu_io("0.vmdk", "write 0 512")
    assert "has been changed" in refusal_to_serve("2.vmdk")


def test_qemu_agrees_on_the_deltas_of_esxi() -> None:
    write_parent("base.vmdk")
    assert_same(qemu_read(write_child("child.vmdk", "base.vmdk")), EXPECTED)
    grains = foreign.scattered(SIZE, 4096, 2) | {5: bytes(4096), 6: bytes(4096)}
    write("se.vmdk", foreign.sesparse(SIZE, grains, first_grain=4090))
    text = foreign.descriptor(
        f'RW {SIZE // 512} SESPARSE "se.vmdk"', kind="seSparse", parent="child.vmdk", parent_cid="1"
    )
    expected = foreign.laid_over(EXPECTED, grains)
    assert_same(qemu_read(write("top.vmdk", text.encode())), expected)
    assert_reads(expected, "top.vmdk")
    poke("se.vmdk", 512 + 24, 1, "<Q")
    assert "only ESXi can replay its journal" in refusal_to_serve("top.vmdk")


def test_virtualbox_snapshots_are_linked_by_uuid_alone() -> None:
    write_parent("vm/another.vdi", STRANGER, bytes(SIZE))
    first, second = {0: noise(MIB, 1), 2: bytes(MIB)}, foreign.scattered(SIZE, 64 * KIB, 3, 1)
    write("vm/Snapshots/{a}.vdi", foreign.vdi(SIZE, first, CHILD, PARENT))
    top = write("vm/Snapshots/{b}.vdi", foreign.vdi(SIZE, second, UUID(int=9), CHILD, 64 * KIB, prefix=512))
    assert f"with the ID {PARENT} is missing" in refusal_to_serve(top)
    base = write_parent("vm/base.vdi")
    expected = foreign.laid_over(foreign.laid_over(BASE, first), second)
    assert "warning" not in assert_reads(expected, top)
    assert_reads(expected, "vm", export="Snapshots/{b}.vdi")
    poke("vm/Snapshots/{a}.vdi", 440, b"an older version")
    assert "warning" not in assert_reads(expected, top)
    poke(base, 408, b"an older version")
    write_parent("vm/a stale copy.vdi", data=bytes(SIZE))
    assert "warning" not in assert_reads(expected, top)
    run("tar", "cf", "vm.tar", "vm")
    os.unlink(base)
    assert_reads(expected, "vm.tar", export=str(top))


def test_virtualbox_links_vmdk_snapshots_by_uuid_too() -> None:
    write("delta.vmdk", foreign.cowd(SIZE, CHANGED))
    lines = (f'RW {SIZE // 512} VMFSSPARSE "delta.vmdk"', f'ddb.uuid.parent="{PARENT}"')
    child = write("child.vmdk", foreign.descriptor(*lines).encode())
    base = write_parent("base.vmdk")
    assert f"with the ID {PARENT} is missing" in refusal_to_serve(child)
    write(base, base.read_bytes() + f'ddb.uuid.image="{PARENT}"'.encode())
    run(DISKPORT, "convert", child, "copy.raw")
    assert_same(Path("copy.raw").read_bytes(), EXPECTED)


def test_a_clone_with_the_name_of_its_parent_does_not_take_itself() -> None:
    assert "is missing; put it beside" in refusal_to_serve(write_child("disk.vhd", r"C:\base\disk.vhd"))


def test_a_compressed_child_does_not_lose_its_parent_with_its_first_sector() -> None:
    write_parent("base.vhd")
    child = write_child("child.vhd", "base.vhd")
    run("gzip", "-k", child)
    assert_reads(EXPECTED, "child.vhd.gz")
    poke(child, 100, b"flip")
    run("gzip", "-f", child)
    assert "does not show which parent it has" in refusal_to_serve("child.vhd.gz")


def test_an_overlay_that_qemu_would_misread_is_made_so_that_qemu_refuses_it() -> None:
    write_parent("base.vhd")
    run(DISKPORT, "create", "-f", "qcow2", "-b", write_child("child.vhd", "base.vhd"), "middle.qcow2")
    run(DISKPORT, "create", "-f", "qcow2", "-b", "middle.qcow2", "top.qcow2")
    for overlay in ("middle.qcow2", "top.qcow2"):
        assert "Unknown driver" in attempt("qemu-img", "convert", overlay, "misread").stderr
    assert "make a qcow2 overlay" in refusal("create", "-f", "qed", "-b", "child.vhd", "top.qed")
    assert_reads(EXPECTED, "-r", "top.qcow2")

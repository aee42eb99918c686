"""A raw disk stays raw, and a file that is no disk is not served as one."""
import errno
import io
import tarfile
from pathlib import Path

import pytest

import foreign
import pbs
from harness import DISKPORT, KIB, MIB, Server, errno_of, info, refusal, refusal_to_serve, run
from images import convert, create, noise, poke, qemu_io, write
from remote import Nginx


def tar_header() -> bytes:
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w", format=tarfile.GNU_FORMAT) as writer:
        writer.addfile(tarfile.TarInfo("disk.raw"))
    return archive.getvalue()[:512]


FOOTER = foreign.vhd_footer(MIB - 512, 2)
WEAK = [
    (0, tar_header()),
    (0, b"PK\3\4"),
    (0, foreign.cowd(MIB, {})[:512]),
    (0, foreign.sesparse(MIB, {})[:512]),
    (0, b"version=1\nCID=0\n"),
    (0, pbs.blob(b"{}")),
    (MIB - 512, FOOTER),
    (MIB - 511, FOOTER[:511]),
]
STRONG = [(0, b"KDMV"), (0, b"vhdxfile"), (0, b"conectix"), (64, b"\x7f\x10\xda\xbe"), (0, b"\xfd7zXZ\0")]
STRONG += [(0, b"BZh91AY&SY")]


@pytest.mark.parametrize("name", ["disk.raw", "disk.img", "disk.ISO", "disk-flat.vmdk", "disk.img.bak"])
def test_a_file_that_is_named_as_raw_takes_weak_signatures_and_stays_raw(name: str) -> None:
    for offset, data in WEAK:
        with Server(write(name, bytes(MIB))) as server:
            server.connect().pwrite(data, offset)
        assert (info(name)["format"], info(name)["virtual-size"]) == ("raw", MIB)


@pytest.mark.parametrize("name, signatures", [("disk", WEAK + STRONG), ("disk.img", STRONG)])
def test_a_guest_cannot_write_a_signature_that_the_next_open_would_heed(
    name: str, signatures: list[tuple[int, bytes]]
) -> None:
    with Server(write(name, bytes(MIB))) as server:
        handle = server.connect()
        for offset, data in signatures:
            assert errno_of(handle.pwrite, data, offset) == errno.EPERM
        handle.pwrite(FOOTER, MIB - 1024)
    assert Path(name).read_bytes() == bytes(MIB - 1024) + FOOTER + bytes(512)


def test_a_footer_cannot_be_written_in_pieces() -> None:
    with Server(write("disk", bytes(MIB))) as server:
        handle = server.connect()
        handle.pwrite(FOOTER[4:], MIB - 508)
        assert errno_of(handle.pwrite, bytes(MIB - 512) + FOOTER[:4], 0) == errno.EPERM
    with Server("-f", "raw", "disk") as server:
        server.connect().pwrite(FOOTER[:4], MIB - 512)
    assert info("disk")["format"] == "vpc"


@pytest.mark.parametrize(
    "suffix, cause",
    [
        *((suffix, "it is encrypted") for suffix in (".vma.zst.gpg", ".vma.zst.enc", ".raw.age")),
        *((suffix, "one piece of a file") for suffix in (".vma.zst.part-ab", ".vma.ab", ".ova.002", ".part-ab")),
        *((suffix, f"it is named {suffix}") for suffix in (".vmdk", ".vhdx", ".vdi", ".ova", ".zip", ".xz")),
    ],
)
def test_a_name_that_promises_something_else_is_not_served_as_raw(suffix: str, cause: str) -> None:
    message = refusal_to_serve(write("backup" + suffix, noise(4096)))
    assert cause in message and "-f raw" in message
    assert info("-f", "raw", "backup" + suffix)["virtual-size"] == 4096


@pytest.mark.parametrize("name", ["luks.enc", "vm-100.1", "disk.2024", "disk.qcow2.raw"])
def test_other_names_are_raw_disks(name: str) -> None:
    assert info(write(name, noise(4096)))["format"] == "raw"


def test_the_guard_also_covers_the_name_that_a_link_leads_to() -> None:
    Path("link.img").symlink_to(write("disk", bytes(MIB)))
    with Server("link.img") as server:
        assert errno_of(server.connect().pwrite, FOOTER, MIB - 512) == errno.EPERM


def test_an_image_that_a_footer_would_turn_into_a_vhd_is_not_written() -> None:
    assert "rename it, or pass -r" in refusal_to_serve(create("disk.qcow2").rename("disk.vhd"))


def test_only_the_names_of_flat_extents_make_a_vmdk_raw() -> None:
    assert "it is named .vmdk" in refusal_to_serve(write("a-f001.old/fedora-f38.vmdk", noise(4096)))


SEVEN_ZIP = b"7z\xbc\xaf\x27\x1c\0\4" + noise(MIB - 8)
PAGE = b"<!DOCTYPE html><html><body>Please log in</body></html>"
OTHER_FILES = {
    "debian.img": (PAGE, "a web page"),
    "debian.raw": (PAGE.ljust(4 * KIB), "a web page"),
    "disk.7z": (SEVEN_ZIP, "7-zip archive"),
    "download": (SEVEN_ZIP + b"odd", "7-zip archive"),
    "100.conf": (b"cores: 2\nmemory: 2048\n", "a text file"),
    "package": (b'<?xml version="1.0"?><Envelope/>', "XML"),
    "vm.zfs": (bytes(8) + (0x2F5BACBAC).to_bytes(8, "little") + noise(1000), "ZFS"),
    "dump.sql": (b"some rows\n" * MIB + b"end\n", "a text file"),
    "lfs.img": (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
}


@pytest.mark.parametrize("name", OTHER_FILES)
def test_another_kind_of_file_is_refused_with_what_it_is_wherever_it_stands(name: str) -> None:
    content, kind = OTHER_FILES[name]
    assert kind in refusal_to_serve(write(name, content)) and "-f raw" in refusal("convert", name, "out.raw")
    assert info("-f", "raw", name)["virtual-size"] == len(content)
    with Nginx() as web:
        assert kind in refusal_to_serve(web.url(name))
    assert kind in refusal("create", "-f", "qcow2", "-b", name, "new.qcow2")
    assert "is none" in refusal_to_serve("--backing", name, create("top.qcow2", backing="base.raw"))
    run("tar", "cf", "all.tar", name)
    refusal("convert", "all.tar", "out.raw")
    run("gzip", name)
    assert name == "disk.7z" or kind in refusal("convert", f"{name}.gz", "out.raw")


@pytest.mark.parametrize("name", ["vm.vmx", "vm.vbox"])
def test_the_description_of_a_vm_is_no_disk(name: str) -> None:
    assert "give the disk that it lists" in refusal_to_serve(write(name, b"text".ljust(512)))


def test_a_parallels_disk_is_refused_under_any_name_that_is_probed() -> None:
    disk = convert(noise(MIB), "disk.parallels")
    for name in ("disk.hds", "disk", "disk.img"):
        assert "a Parallels disk" in refusal_to_serve(disk := disk.rename(name))


@pytest.mark.parametrize(
    "flags, piece",
    [("", "xab"), ("-d", "disk.raw.00"), ("", "disk.img.aa"), ("", "part_ac"), ("-d", "x01"), ("-d", "disk.raw_02")],
)
def test_a_piece_that_split_has_made_is_no_disk(flags: str, piece: str) -> None:
    run("split", "-b1M", *flags.split(), write("whole", noise(3 * MIB)), piece[:-2])
    assert "one piece of a file" in refusal_to_serve(piece)


def test_disks_that_are_only_numbered_are_no_pieces() -> None:
    disks = [write(name, bytes(MIB)) for name in ("vm-00", "vm-01", "sdaa", "sdab", "sda1")]
    assert {info(disk)["format"] for disk in (*disks[:2], disks[-1])} == {"raw"}


def test_an_xva_is_named_as_such() -> None:
    run("tar", "czf", "vm.xva", write("ova.xml", b"<value/>"), write("Ref9/00000000", bytes(510) + b"\x55\xaa" * MIB))
    assert "XVA of XenServer" in refusal("convert", "vm.xva", "out.raw")


@pytest.mark.parametrize("size", [0, 600])
def test_a_destroyed_manifest_is_not_the_disk(size: int) -> None:
    pbs.Datastore().add_snapshot({"drive-scsi0": noise(MIB)})
    write(f"store/{pbs.SNAPSHOT}/index.json.blob", bytes(size))
    assert "damaged" in refusal("convert", f"store/{pbs.SNAPSHOT}", "out.raw")


@pytest.mark.parametrize("name", ["disk", "disk.img", "disk.raw", "web.example.org"])
def test_nothing_that_a_guest_stores_makes_its_disk_another_kind_of_file(name: str) -> None:
    for start in (SEVEN_ZIP[:512], PAGE, b"%PDF-1.4\n", b"text\n" * 200, b"\x7fELF\2\1\1"):
        with Server(write(name, bytes(MIB))) as server:
            server.connect().pwrite(start, 0)
        assert info(name)["format"] == "raw"


@pytest.mark.parametrize("options", ["backing_file=other.raw,backing_fmt=raw", "data_file=other.raw"])
def test_a_header_that_a_guest_has_written_leads_to_no_other_file(options: str) -> None:
    write("other.raw", bytes(MIB))
    header = create("header.qcow2", MIB, options).read_bytes().ljust(MIB, b"\0")
    poke("other.raw", 0, b"neighbour")
    with Server(write("disk.raw", bytes(MIB))) as server:
        server.connect().pwrite(header, 0)
    with Server("disk.raw") as server:
        assert server.read() == header
    for name in ("disk.img", "disk"):
        assert "a guest could have written that" in refusal_to_serve(write(name, header))
        assert "-F" in refusal("create", "-f", "qcow2", "-b", name, "top.qcow2")
        with Server("-f", "qcow2", name) as server:
            assert server.connect().get_size() == MIB


def test_nor_does_one_in_a_fixed_vhd_or_in_a_member() -> None:
    write("other.raw", b"neighbour".ljust(MIB))
    header = create("header.qcow2", backing="other.raw").read_bytes().ljust(MIB, b"\0")
    vhd = header + foreign.vhd_footer(MIB, 2)
    assert info(write("guest.vhd.bak", vhd))["format"] == "vpc"
    run("qemu-img", "create", "-q", "-f", "qed", "-u", "-b", write("guest.vhd", vhd).name, "-F", "vpc", "top.qed", "1M")
    assert "a guest could have written that" in refusal_to_serve("top.qed")
    run("tar", "cf", "all.tar", write("guest.img", header), "other.raw")
    assert "with -f as tar" in refusal_to_serve("all.tar")
    assert run(DISKPORT, "convert", "-f", "tar", "all.tar", "-").startswith("neighbour")


def test_no_image_is_made_or_opened_under_the_name_of_a_raw_disk() -> None:
    assert "always opened as a raw disk" in refusal("create", "-f", "qcow2", "disk.raw", "1M")
    assert "has the format qcow2" in refusal_to_serve(create("disk.qcow2").rename("disk.raw"))
    qemu_io("disk.raw", "write -P 1 0 1k", flags=("-f", "qcow2"))
    assert run(DISKPORT, "convert", "-f", "qcow2", "disk.raw", "-").startswith("\1" * KIB)

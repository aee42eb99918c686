"""A raw disk stays raw, and a file that is no disk is not served as one."""
import errno
import io
import tarfile
from pathlib import Path

import pytest

import foreign
import pbs
from harness import MIB, Server, errno_of, info, refusal_to_serve
from images import create, noise, write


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


@pytest.mark.parametrize(
    "name", ["disk.raw", "disk.img", "disk.ISO", "disk-flat.vmdk", "disk-f001.vmdk", "disk.img.bak"]
)
def test_a_file_that_is_named_as_raw_takes_weak_signatures_and_stays_raw(name: str) -> None:
    for offset, data in WEAK:
        with Server(write(name, bytes(MIB))) as server:
            server.connect().pwrite(data, offset)
        assert (info(name)["format"], info(name)["virtual-size"]) == ("raw", MIB)


@pytest.mark.parametrize("name, signatures", [("disk", WEAK + STRONG), ("disk.raw", STRONG)])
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

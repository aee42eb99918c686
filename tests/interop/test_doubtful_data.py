"""Where the bytes may be wrong, diskport gives the right ones or refuses, and only --salvage goes on."""
import errno
import hashlib
import struct
import zlib
from pathlib import Path

import pytest

import foreign
from harness import DISKPORT, GIB, KIB, MIB, Server, errno_of, info, refusal, refusal_to_serve, run
from images import COPIED, Qcow2, Qed, assert_same, compressible, convert, noise, poke, write
from outcomes import damage_found_in


@pytest.mark.parametrize("kind", ["qcow2", "qed"])
def test_data_that_is_mapped_onto_a_table_is_not_given_as_the_disk(kind: str) -> None:
    image = convert(data := noise(MIB), f"disk.{kind}")
    if kind == "qcow2":
        Qcow2(image).set_entry(1, COPIED | Qcow2(image).l1)
    else:
        Qed(image).set_entry(1, Qed(image).l2)
    assert "overlaps the header or a table" in refusal("convert", image, "out.raw")
    with Server(image) as server:
        assert errno_of(server.connect().pread, KIB, 64 * KIB) == errno.EIO
    run(DISKPORT, "convert", "--salvage", image, "out.raw")
    assert_same(Path("out.raw").read_bytes(), data[: 64 * KIB] + bytes(64 * KIB) + data[128 * KIB :])


def legacy_aes(data: bytes) -> Path:
    secret = ("--object", f"secret,id=s,file={write('right', b'right')}")
    return convert(data, "disk.qcow2", *secret, "-o", "encrypt.format=aes,encrypt.key-secret=s")


def test_a_wrong_passphrase_for_legacy_aes_is_refused() -> None:
    image, wrong = legacy_aes(data := compressible(MIB)), write("wrong", b"wrogn")
    assert "wrong passphrase" in refusal_to_serve("--passphrase-file", wrong, image)
    with Server("--passphrase-file", wrong, "--passphrase-file", "right", image) as server:
        assert_same(server.read(), data)


def test_legacy_aes_with_nothing_but_noise_can_be_salvaged() -> None:
    image = legacy_aes(data := noise(MIB))
    assert "--salvage" in refusal("convert", "--passphrase-file", "right", image, "out.raw")
    run(DISKPORT, "convert", "--salvage", "--passphrase-file", "right", image, "out.raw")
    assert_same(Path("out.raw").read_bytes(), data)


@pytest.mark.parametrize(
    "line, codec",
    [
        ("SHA2-256(disk.qcow2)= {}\n", "utf-8"),
        ("SHA256 (disk.qcow2) = {}\r\n", "utf-8-sig"),
        ("SHA256(disk.qcow2)= {}\r\n", "utf-16"),
    ],
)
def test_a_manifest_counts_however_it_was_saved(line: str, codec: str) -> None:
    disk = convert(noise(MIB), "disk.qcow2")
    manifest = write("vm.mf", line.format(hashlib.sha256(disk.read_bytes()).hexdigest()).encode(codec))
    run("tar", "cf", "sound.ova", manifest, disk)
    run(DISKPORT, "convert", "sound.ova", "sound.raw")
    poke(disk, MIB, b"damage")
    run("tar", "cf", "damaged.ova", manifest, disk)
    assert "does not have the hash" in refusal("convert", "damaged.ova", "out.raw")


@pytest.mark.parametrize(
    "name, text, cause",
    [
        ("vm.mf", b"0123  disk.qcow2\n", "not of the form"),
        ("vm.mf", b"SHA256(renamed.qcow2)= 0123\n", "which is missing"),
        ("vm.ovf", foreign.ovf(["disk.qcow2"])[:-5], "no valid XML"),
    ],
)
def test_what_is_not_understood_in_an_ova_is_not_skipped(name: str, text: bytes, cause: str) -> None:
    run("tar", "cf", "vm.ova", write(name, text), convert(noise(MIB), "disk.qcow2"))
    assert cause in refusal("convert", "vm.ova", "out.raw")
    run(DISKPORT, "convert", "--salvage", "vm.ova", "out.raw")
    assert_same(Path("out.raw").read_bytes(), noise(MIB))


def test_a_vhd_that_ends_in_zeros_is_an_unfinished_download() -> None:
    size = convert(noise(8 * MIB), "disk.vpc").stat().st_size
    for length in (3 * MIB, size):
        run("truncate", "-s", length, "disk.vpc")
    assert "ends in zeros" in refusal_to_serve("disk.vpc") and "ends in zeros" in damage_found_in("disk.vpc")
    with Server("--salvage", "disk.vpc") as server:
        assert_same(server.connect().pread(MIB, 0), noise(8 * MIB)[:MIB])


@pytest.mark.uninstrumented
def test_a_zip_member_whose_size_has_wrapped_is_whole() -> None:
    coder = zlib.compressobj(wbits=-15)
    stream, crc = (coder.compress(bytes(MIB)) + coder.flush(zlib.Z_FULL_FLUSH)) * 4097 + coder.flush(), 0
    for _ in range(4097):
        crc = zlib.crc32(bytes(MIB), crc)
    fields = struct.pack("<HH4xIIIH2x", 0, 8, crc, len(stream), MIB, 8)
    body, entry = b"PK\3\4\0\0" + fields + b"card.img" + stream, b"PK\1\2\0\0\0\0" + fields + bytes(14) + b"card.img"
    write("card.zip", body + entry + b"PK\5\6" + struct.pack("<4xHHII2x", 1, 1, len(entry), len(body)))
    assert info("card.zip")["virtual-size"] == 4 * GIB + MIB


def test_the_partitions_of_a_raid_member_are_those_of_its_array() -> None:
    """The superblock has version 0.90, which is at the end."""
    words = [0xA92B4EFC, 0, 90, 0, 0, 1, 1, 0, 8 * KIB] + [0] * 1015
    table = bytes(446) + struct.pack("<4xB3xII", 0x83, 2048, 8192) + bytes(48) + b"\x55\xaa"
    member = write("member.raw", table.ljust(8 * MIB, b"\1") + struct.pack("<1024I", *words).ljust(64 * KIB, b"\0"))
    assert "linux_raid_member" in run(DISKPORT, "volumes", member)
    assert "member of a RAID array" in refusal("convert", "-P1", member, "out.raw")
    run(DISKPORT, "convert", "-P1", "--salvage", member, "out.raw")
    assert Path("out.raw").read_bytes() == b"\1" * 4 * MIB


def test_a_half_done_revert_is_refused_until_it_is_repeated() -> None:
    image = convert(data := noise(MIB), "disk.qcow2")
    run(DISKPORT, "snapshot", "create", image, "old")
    with Server(image) as server:
        server.connect().pwrite(b"new", 0)
    poke(image, 40, Qcow2(image).l1 + ord("R"))
    for command in ("convert disk.qcow2 out.raw", "snapshot delete disk.qcow2 old", "resize disk.qcow2 2M"):
        assert "revert it again" in refusal(*command.split())
    assert "revert it again" in damage_found_in("--repair", image) and "revert it again" in refusal_to_serve(image)
    assert "old" in run(DISKPORT, "snapshot", "list", image)
    assert "L1 table offset invalid" in run("sh", "-c", "! qemu-img convert disk.qcow2 out.raw 2>&1")
    run(DISKPORT, "snapshot", "revert", image, "old")
    run("qemu-img", "compare", image, write("old.raw", data))

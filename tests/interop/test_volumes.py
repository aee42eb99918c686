"""Partitions and logical volumes, against what fdisk, LVM and blkid make of them."""
import json
import shutil
import struct
from pathlib import Path
from typing import Any

import pytest

import vma
from bsd import bsd_disk
from harness import DISKPORT, MIB, Server, Word, extents, refusal, refusal_to_serve, run
from images import assert_clean, assert_same, convert, noise, peek, poke, qemu_read, settings, write
from linux_guest import corpus_guests, linux_guest


def report(*arguments: Word) -> Any:
    return json.loads(run(DISKPORT, "volumes", "--json", *arguments))


def volumes(*arguments: Word) -> dict[str, Any]:
    return {volume["name"]: volume for volume in report(*arguments)["volumes"]}


def partitioned(keys: str, sector_size: int = 512) -> Path:
    """Types the keys into fdisk, on a disk of noise. A semicolon stands for Enter."""
    disk = write("disk.raw", bytes(MIB) + noise(23 * MIB))
    run("fdisk", "-b", sector_size, disk, input=keys.replace(";", "\n") + "w\n")
    return disk


def places(disk: Path, sector_size: int = 512) -> dict[str, tuple[int, int]]:
    """The offset and the size of each partition according to fdisk, but not of an extended one."""
    rows = [
        line.split() for line in run("fdisk", "-b", sector_size, "-lo", "Device,Start,Sectors,Type", disk).split("\n")
    ]
    return {
        "disk/p" + row[0].removeprefix(disk.name): (int(row[1]) * sector_size, int(row[2]) * sector_size)
        for row in rows
        if row and row[0].startswith(disk.name) and row[3] != "Extended"
    }


def format_partition(disk: Path, place: tuple[int, int], label: str) -> None:
    run("mkfs.ext4", "-qF", "-L", label, "-E", f"offset={place[0]}", disk, f"{place[1] // 1024}k")


GPT = "g;n;1;;+4M;n;3;;+8M;"
MBR = "o;n;p;1;;+4M;n;e;3;;;n;;+3M;n;;+2M;n;;+3M;"


@pytest.mark.parametrize("sector_size", [512, 4096])
@pytest.mark.parametrize("keys, table, numbers", [(GPT, "gpt", "13"), (MBR, "dos", "1567")])
def test_each_partition_is_where_fdisk_says(keys: str, table: str, numbers: str, sector_size: int) -> None:
    disk = partitioned(keys, sector_size)
    expected = places(disk, sector_size)
    assert list(expected) == [f"disk/p{number}" for number in numbers]
    format_partition(disk, expected["disk/p" + numbers[-1]], "läst")
    found = volumes(disk)
    assert {name: volume["size"] for name, volume in found.items()} == {n: size for n, (_, size) in expected.items()}
    assert [(volume["type"], volume["label"]) for volume in found.values()][-2:] == [(None, None), ("ext4", "läst")]
    assert [(each["partition-table"], each["sector-size"]) for each in report(disk)["disks"]] == [(table, sector_size)]
    for name, (offset, size) in expected.items():
        with Server("-r", "--volume", name, disk) as server:
            assert_same(server.read(), disk.read_bytes()[offset : offset + size])


@pytest.mark.parametrize("sector_size", [512, 4096])
@pytest.mark.parametrize("damage", ["header", "entries", "start", "header of an enlarged disk"])
def test_the_backup_gpt_stands_in_for_a_damaged_one(damage: str, sector_size: int) -> None:
    disk = partitioned(GPT, sector_size)
    sound = volumes(disk)
    if damage == "start":
        poke(disk, 0, bytes(MIB))
    else:
        poke(disk, (2 if damage == "entries" else 1) * sector_size + 40, b"\x07")
    if "enlarged" in damage:
        run("truncate", "-s", "+3M", disk)
    assert volumes(disk) == sound
    assert "its backup is used" in run(DISKPORT, "volumes", disk)
    poke(disk, 24 * MIB - sector_size + 40, b"\x07")
    assert list(volumes(disk)) == (["disk"] if damage == "start" else [])
    assert damage == "start" or "both copies of the GPT are damaged" in run(DISKPORT, "volumes", disk)


def test_a_loop_of_logical_partitions_ends() -> None:
    disk = partitioned(MBR)
    first_record = peek(disk, 446 + 2 * 16 + 8, "<I") * 512
    poke(disk, first_record + 446 + 16 + 8, 0, "<I")
    assert list(volumes(disk)) == ["disk/p1", "disk/p5"]
    assert "is broken" in report(disk)["disks"][0]["problem"]


def sizes_by_partx(disk: Path) -> dict[str, int]:
    rows = [line.split() for line in run("partx", "-gbo", "NR,SIZE,TYPE", disk).splitlines()]
    return {f"disk/p{number}": int(size) for number, size, kind in rows if kind != "0x5"}


def test_logical_partitions_may_be_in_any_entry_of_their_record() -> None:
    disk, none = write("disk.raw", bytes(16 * MIB)), (0, 0, 0)
    records = {
        0: [(0x05, 2048, 30720), none, none, none],
        2048: [(0x83, 64, 2048), (0x05, 8192, 8192), (0x83, 4096, 1024), (0x83, 30000, 1024)],
        10240: [(0x83, 64, 4096), none, none, (0x05, 16384, 8192)],
        18432: [(0x83, 64, 512), none, none, none],
    }
    for sector, entries in records.items():
        poke(disk, sector * 512 + 446, b"".join(struct.pack("<4xB3xII", *entry) for entry in entries) + b"\x55\xaa")
    assert {name: volume["size"] for name, volume in volumes(disk).items()} == sizes_by_partx(disk)
    assert len(sizes_by_partx(disk)) == 4


def test_the_partitions_in_a_bsd_slice_are_listed() -> None:
    disk = bsd_disk()
    found = volumes(disk)
    assert {name: volume["size"] for name, volume in found.items()} == sizes_by_partx(disk)
    assert {name: volume["type"] for name, volume in found.items()} == {"disk/p1": "BSD_slice", "disk/p5": "ufs"}


@pytest.mark.parametrize("size, expected", [(8 * MIB, "ntfs"), (16 * MIB, "LDM_member")])
def test_a_partition_of_a_dynamic_disk_is_a_file_system_only_if_it_has_all_of_it(size: int, expected: str) -> None:
    disk = partitioned("o;n;p;1;;+8M;t;42;")
    run("mkntfs", "-qQF", write("ntfs", bytes(size)))
    poke(disk, MIB, Path("ntfs").read_bytes()[: 8 * MIB])
    assert volumes(disk)["disk/p1"]["type"] == expected


@pytest.mark.parametrize("iso_size, expected", [(MIB, "disk/p1"), (9 * MIB, "disk")])
def test_an_iso_hides_only_the_partitions_within_it(iso_size: int, expected: str) -> None:
    disk = partitioned("o;n;p;1;;+8M;")
    poke(disk, 32768, b"\1CD001\1".ljust(80, b"\0") + struct.pack("<I44xH", iso_size // 2048, 2048))
    poke(disk, 34816, b"\xffCD001\1")
    assert list(volumes(disk)) == [expected]


def test_a_partition_past_the_end_of_the_disk_can_only_be_salvaged() -> None:
    disk = partitioned(MBR)
    run("truncate", "-s", "3M", disk)
    assert volumes(disk)["disk/p1"]["problem"] == "the disk ends after 2 MiB of it"
    assert "--salvage" in refusal_to_serve("-P1", disk)
    with Server("-P1", "--salvage", disk) as server:
        assert_same(server.read(), disk.read_bytes()[MIB:])
        assert "the disk ends after 2 MiB" in server.log


@pytest.mark.parametrize(
    "command",
    [
        "mkfs.ext4 -q -L name",
        "mkfs.xfs -q -L name",
        "mkfs.btrfs -q -L name",
        "mkfs.vfat -F 32 -s 1 -n NAME",
        "mkfs.vfat -F 16 --mbr=y -n NAME",
        "mkfs.exfat -L name",
        "mkntfs -qQF -c 131072 -L name",
        "mkswap -q -L name",
        "echo secret | cryptsetup luksFormat -q --disable-locks --pbkdf pbkdf2 --pbkdf-force-iterations 1000",
    ],
)
def test_a_whole_disk_has_the_type_and_label_that_blkid_finds(command: str) -> None:
    run("sh", "-c", f"truncate -s 320M disk.raw && {command} disk.raw")
    expected = dict(line.split("=", 1) for line in run("blkid", "-p", "-o", "export", "disk.raw").splitlines())
    (volume,) = volumes("disk.raw").values()
    assert (volume["name"], volume["type"], volume["uuid"]) == ("disk", expected["TYPE"], expected["UUID"])
    assert volume["label"] == expected.get("LABEL")


@pytest.mark.parametrize("system, field", [(b"-FVE-FS-", 176), (b"MSWIN4.1", 440)])
def test_bitlocker_is_shown_as_that(system: bytes, field: int) -> None:
    """No tool for Linux makes such a volume, so this has just the fields that blkid asks for."""
    disk = write("disk.raw", (b"\xeb\x58\x90" + system).ljust(4 * MIB, b"\0"))
    poke(disk, field, 2 * MIB, "<Q")
    poke(disk, 2 * MIB, b"-FVE-FS-")
    assert volumes(disk)["disk"]["type"] == run("blkid", "-p", "-o", "value", "-s", "TYPE", disk).strip() == "BitLocker"


def test_writes_stay_within_the_partition() -> None:
    disk = partitioned(GPT)
    offset, size = places(disk)["disk/p3"]
    expected = bytearray(disk.read_bytes())
    with Server("-P", 3, convert(bytes(expected), "disk.qcow2")) as server:
        handle = server.connect()
        assert server.exports() == [""] and handle.get_size() == size
        handle.zero(size, 0)
        handle.pwrite(b"end", size - 3)
        assert extents(handle)[0][2] == 3
    expected[offset : offset + size] = b"end".rjust(size, b"\0")
    assert_clean("disk.qcow2")
    assert_same(qemu_read("disk.qcow2"), bytes(expected))


def test_a_volume_in_a_configuration_file_keeps_its_clients_across_a_reload() -> None:
    disk = partitioned(GPT)
    text = "[[export]]\nname = 'a'\npath = 'disk.raw'\npartition = 1\n"
    with Server("--config", settings(text + "[[export]]\nname = 'b'\npath = 'disk.raw'\nvolume = 'disk/p3'")) as server:
        first, third = server.connect("a"), server.connect("b")
        settings(text + "[[export]]\nname = 'b'\npath = 'disk.raw'\nvolume = 'disk/p1'")
        server.reload()
        server.wait_until_dropped(third)
        assert first.pread(100, 0) == disk.read_bytes()[MIB : MIB + 100]


def test_a_wrong_choice_names_the_right_ones() -> None:
    disk = partitioned(GPT)
    write(
        "backup.vma", vma.archive({"drive-scsi0": disk.read_bytes(), "../odd": bytes(512)}, {"qemu-server.conf": b""})
    )
    assert "no volume drive-scsi0/p2; its volumes are drive-scsi0/p1, drive-scsi0/p3, %2E.%2Fodd\n" in refusal_to_serve(
        "-P2", "backup.vma"
    )
    assert "contradict" in refusal_to_serve("-P1", "--volume", "disk/p1", disk)
    assert "the name is empty" in refusal_to_serve("--volume=", disk)
    assert "a directory has no volumes" in refusal_to_serve("-P1", ".")
    assert "missing.raw" in refusal("volumes", "missing.raw")


def test_the_corpus_guests() -> None:
    found = {path.name: volumes(path) for path in corpus_guests()}
    assert found["lvm.vma.zst"]["ubuntu-vg/ubuntu-lv"]["type"] == "ext4"
    assert found["lvm.vma.zst"]["drive-scsi0/p3"]["volume-group"] == "ubuntu-vg"
    assert found["ntfs.vma.zst"]["drive-scsi0/p3"]["label"] == "Windows"


@pytest.mark.system
def test_a_volume_group_over_two_disks_reads_as_it_does_in_the_kernel() -> None:
    guest = linux_guest()
    found = volumes(guest / "backup.vma.zst")
    assert {name: (volume["layout"], volume["type"], volume["label"]) for name, volume in found.items()} == {
        "drive-scsi0/p1": ("partition", "vfat", "FAT"),
        "drive-scsi0/p2": ("partition", "btrfs", "butter"),
        "drive-scsi0/p5": ("partition", "xfs", "extents"),
        "drive-scsi0/p6": ("partition", "LVM2_member", None),
        "drive-scsi0/p7": ("partition", "crypto_LUKS", None),
        "drive-scsi1": ("disk", "LVM2_member", None),
        "guest/span": ("linear", "ext4", "span"),
        "guest/stripes": ("striped", "ext4", "stripes"),
        "guest/mirror": ("raid1", None, None),
        "guest/pool": ("thin-pool", None, None),
        "guest/thin": ("thin", None, None),
        "guest/origin": ("linear", None, None),
        "guest/snap": ("snapshot", None, None),
    }
    for name in ("span", "stripes"):
        expected = bytearray((guest / f"{name}.raw").read_bytes())
        with Server("--snapshot", "--volume", f"guest/{name}", guest / "backup.vma.zst") as server:
            assert_same(server.read(), bytes(expected))
            handle = server.connect()
            holes = [(offset, length) for offset, length, flags in extents(handle) if flags & 2]
            assert holes and not any(any(expected[offset : offset + length]) for offset, length in holes)
            expected[7 * MIB + 1 : 17 * MIB + 1] = data = noise(10 * MIB)
            handle.pwrite(data, 7 * MIB + 1)
            expected[8 * MIB - 5 : 9 * MIB] = bytes(MIB + 5)
            handle.zero(MIB + 5, 8 * MIB - 5)
            handle.flush()
            assert_same(server.read(), bytes(expected))
    assert "mount --isolated" in refusal_to_serve("--volume", "guest/thin", guest / "backup.vma.zst")


@pytest.mark.system
def test_a_volume_that_would_read_wrongly_is_refused() -> None:
    guest = linux_guest()
    assert "not among these disks" in refusal_to_serve("-r", "--volume", "guest/span", guest / "first")
    second = (guest / "second").read_bytes()
    write("twins.vma", vma.archive({"a": second, "b": second, "c": (guest / "first").read_bytes()}))
    assert not any(volumes("twins.vma")[name]["readable"] for name in ("guest/span", "guest/stripes"))
    assert "a and b are copies" in run(DISKPORT, "volumes", "twins.vma")

    shutil.copy(guest / "second", "damaged")
    poke("damaged", 4096 + peek("damaged", 4096 + 40, "<Q") + 100, b"?")
    (volume,) = volumes("damaged").values()
    assert volume["problem"] == "its LVM metadata is damaged: it fails its checksum"

    run("cp", "--sparse=always", guest / "first", "first")
    assert "would corrupt its LVM snapshots; pass -r" in refusal_to_serve("--volume", "guest/origin", "first")


def test_a_member_of_a_zfs_pool_is_no_file_system() -> None:
    """This has only the uberblocks of the four labels, which is what blkid asks for."""
    disk = write("disk.raw", bytes(64 * MIB))
    for label in (0, 1, 254, 255):
        for slot in range(4):
            poke(disk, (label * 256 + 128 + slot) * 1024, struct.pack("<QQ", 0xBAB10C, 5000))
    assert (
        volumes(disk)["disk"]["type"] == run("blkid", "-p", "-o", "value", "-s", "TYPE", disk).strip() == "zfs_member"
    )


def test_blkid_gets_what_it_asks_for_wherever_that_is() -> None:
    disk = write("disk.raw", bytes(8 * MIB))
    poke(disk, 8 * MIB - 3087 * 512, b"Promise Technology, Inc.")
    assert volumes(disk)["disk"]["type"] == run("blkid", "-p", "-o", "value", "-s", "TYPE", disk).strip() != ""

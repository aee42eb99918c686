import hashlib

import nbd
import pytest

import vma
from harness import KIB, MIB, Server, corpus, extents, info, read_in_random_order, refusal_to_serve
from images import assert_same, noise, poke, write


@pytest.mark.parametrize("folder", ["vma-plain", "vma-compressed"])
def test_corpus_gives_its_hashes(folder: str) -> None:
    for path, entry in corpus(folder):
        if entry["damaged"]:
            continue
        parts = entry["exports"] | entry["configs"]
        with Server(path) as server:
            assert sorted(server.exports()) == sorted(parts)
            for name, expected in parts.items():
                data = read_in_random_order(server.connect(name))
                assert (len(data), hashlib.sha256(data).hexdigest()) == (expected["size"], expected["sha256"])


def test_thirty_disks_out_of_order() -> None:
    disks = {f"drive-scsi{n}": noise(9000 * n, n) + bytes(70_000) + noise(513, n) for n in range(30)}
    with Server(write("backup", vma.archive(disks, {"empty": b""}, shuffle=True))) as server:
        assert server.connect().is_read_only()
        for name, content in (disks | {"empty": b""}).items():
            assert_same(server.read(name), content)


def test_zero_blocks_are_holes_and_data_is_clipped_to_the_size() -> None:
    content = bytes(4 * KIB) + noise(4 * KIB) + bytes(120 * KIB) + noise(64 * KIB)
    parts = [vma.header({"drive-sata0": 129 * KIB}, {}), *vma.pieces({"disk": content})[1:]]
    with Server(write("a.vma", b"".join(parts))) as server:
        hole = nbd.STATE_HOLE | nbd.STATE_ZERO
        assert extents(server.connect()) == [
            (0, 4 * KIB, hole),
            (4 * KIB, 4 * KIB, 0),
            (8 * KIB, 120 * KIB, hole),
            (128 * KIB, KIB, 0),
        ]
        assert_same(server.read(), content[: 129 * KIB])


@pytest.mark.parametrize(
    "config, main",
    [
        (b"boot: order=ide2;virtio1;scsi0;net0\n", "drive-virtio1"),
        (b"boot: cdn\nbootdisk: virtio1\n", "drive-virtio1"),
        (b"boot: order=efidisk0\n[old]\nbootdisk: virtio1\n", "drive-scsi0"),
        (b"", "drive-scsi0"),
    ],
)
def test_the_empty_name_is_the_boot_disk(config: bytes, main: str) -> None:
    names = ["drive-efidisk0", "drive-tpmstate0-backup", "vmstate", "drive-scsi0", "drive-virtio1"]
    archive = write("a.vma", vma.archive({name: name.encode() for name in names}, {"qemu-server.conf": config}))
    with Server(archive) as server:
        assert server.read() == main.encode()
    assert [part["name"] for part in info(archive)["parts"] if part.get("main")] == [main]


@pytest.mark.parametrize("listed", [1, 5])
def test_vmstate_may_list_more_or_fewer_clusters(listed: int) -> None:
    state = noise(listed * vma.CLUSTER)
    parts = [vma.header({"vmstate": 3 * vma.CLUSTER}, {}), *vma.pieces({"vmstate": state})[1:]]
    with Server(write("a.vma", b"".join(parts))) as server:
        assert_same(server.read("vmstate"), state.ljust(3 * vma.CLUSTER, b"\0")[: 3 * vma.CLUSTER])
        assert "warning" not in server.log


def test_header_checksum_is_verified() -> None:
    archive = write("a.vma", vma.archive({"drive-scsi0": noise(MIB)}))
    poke(archive, 4096 + 32 + 8, 2 * MIB)
    assert "MD5" in refusal_to_serve(archive)

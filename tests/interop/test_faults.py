"""Full disks, corrupt metadata, and the faults that others shipped."""
import errno
import os
import shutil
import struct
import time
from collections.abc import Callable
from pathlib import Path

import nbd
import pytest

import vma
import wire
from harness import DISKPORT, KIB, MIB, Server, errno_of, info, refusal_to_serve, run
from images import (
    COPIED,
    Qcow2,
    Qed,
    assert_clean,
    assert_same,
    compress,
    convert,
    create,
    noise,
    peek,
    poke,
    qemu_check,
    qemu_io,
    write,
)

CLUSTER = 64 * KIB


@pytest.mark.parametrize(
    "name, options",
    [
        ("disk.qcow2", "cluster_size=4k"),
        ("disk.qcow2", "extended_l2=on,cluster_size=16k"),
        ("disk.qcow2", "lazy_refcounts=on,cluster_size=512"),
        ("disk.qed", "cluster_size=4k,table_size=2"),
    ],
)
def test_cloud_hypervisor_8748_the_disk_fills_while_tables_are_allocated(name: str, options: str) -> None:
    image = create(name, "1G", options)
    os.mkdir("small")
    mount = (
        f'mount -t tmpfs -o size=3M tmpfs small && cp {image} small && head -c 2M /dev/zero >small/ballast && exec "$@"'
    )
    with Server(f"small/{image}", prefix=["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "-"]) as server:
        small = Path(f"/proc/{server.process.pid}/cwd/small")
        handle, written = server.connect(), 0
        with pytest.raises(nbd.Error) as full:
            for written in range(60):
                handle.pwrite(bytes([written + 1]) * 20_000, written * 16 * MIB)
        assert full.value.errnum == errno.ENOSPC
        handle.flush()
        assert qemu_check(write(f"when-full-{image}", (small / image).read_bytes())) in (0, 3)
        (small / "ballast").unlink()
        handle.pwrite(bytes([written + 1]) * 20_000, written * 16 * MIB)
        with open(small / image, "rb") as stored:
            assert server.stop() == 0
            image.write_bytes(stored.read())
    assert_clean(image)
    qemu_io(image, *(f"read -P {number + 1} {number * 16}M 20000" for number in range(written + 1)))


CORRUPTIONS: dict[str, Callable[[Qcow2], None]] = {
    "data in the header": lambda q: q.set_entry(0, 1 << 62 | 512),
    "data in the L1 table": lambda q: q.set_entry(0, COPIED | q.l1),
    "data in an L2 table": lambda q: q.set_entry(0, COPIED | q.l2),
    "data in the refcount table": lambda q: q.set_entry(0, COPIED | q.refcount_table),
    "zero cluster in a refcount block": lambda q: q.set_entry(0, COPIED | q.refcount_block | 1),
    "L2 table in the L1 table": lambda q: poke(q.path, q.l1, COPIED | q.l1),
    "refcount block in the L2 table": lambda q: poke(q.path, q.refcount_table, q.l2),
    "free header": lambda q: q.set_refcount(0, 0),
    "free L2 table": lambda q: q.set_refcount(q.l2, 0),
}


@pytest.mark.parametrize("name", CORRUPTIONS)
@pytest.mark.parametrize("command", ["write", "trim"])
def test_corrupt_metadata_never_lets_a_change_land_on_a_table(name: str, command: str) -> None:
    image = create("disk.qcow2")
    qemu_io(image, "write 0 64k")
    CORRUPTIONS[name](Qcow2(image))
    before = image.read_bytes()
    with Server(image, write("other.raw", b"fine")) as server:
        handle = server.connect("disk.qcow2")
        offset = MIB if name.startswith("free") else 0
        if command == "trim" and offset == 0:
            assert errno_of(handle.trim, CLUSTER, 0) == errno.EIO
        else:
            assert errno_of(handle.pwrite, b"\xff" * CLUSTER, offset) == errno.EIO
        assert peek(image, Qcow2.INCOMPATIBLE) == 2
        assert errno_of(handle.pwrite, b"x", 2 * MIB) == errno.EIO
        server.connect("other.raw").pwrite(b"F", 0)
    poke(image, Qcow2.INCOMPATIBLE, 0)
    assert_same(image.read_bytes(), before)


def test_corrupt_qed_entry_never_lets_a_write_land_on_a_table() -> None:
    qed = Qed(convert(noise(MIB), "disk.qed"))
    qed.set_entry(0, qed.l1)
    before = Path("disk.qed").read_bytes()
    with Server("disk.qed") as server:
        assert errno_of(server.connect().pwrite, b"\xff" * 512, 0) == errno.EIO
    assert qed.needs_check()
    assert_same(Path("disk.qed").read_bytes()[64:], before[64:])


@pytest.mark.parametrize("field", ["backing", "data"])
@pytest.mark.parametrize(
    "name", ["/etc/passwd", "../host-file", "/dev/zero", 'json:{"file":{"driver":"null-co"}}', "file:x"]
)
def test_cve_2024_32498_and_4467_names_of_host_files_and_protocols(field: str, name: str) -> None:
    write("host-file", noise(MIB))
    image = create("images/disk.qcow2", MIB)
    if field == "data":
        poke(image, Qcow2.INCOMPATIBLE, 4)
        poke(image, 112, struct.pack(">II", 0x44415441, len(name)) + name.encode() + bytes(16))
    else:
        poke(image, 8, struct.pack(">QI", 1024, len(name)))
        poke(image, 1024, name.encode())
    message = refusal_to_serve("-r", image)
    assert "refused" in message and name in message and "--allow-path" in message


def test_cve_2026_24708_a_guest_cannot_turn_a_probed_raw_disk_into_another_format() -> None:
    image = write("disk.img", bytes(MIB))
    header = create("evil.qcow2").read_bytes()[:512]
    with Server(image) as server:
        handle = server.connect()
        for signed in (header, b"QED\0", b"VMA\0", b"\x28\xb5\x2f\xfd", b"\x1f\x8b\x08\0", b"LibxlFmt"):
            assert errno_of(handle.pwrite, signed, 0) == errno.EPERM
        handle.pwrite(b"QFI", 0)
        assert errno_of(handle.pwrite, b"\xfb", 3) == errno.EPERM
        handle.pwrite(b"QEDx", 0)
        assert errno_of(handle.zero, 64 * KIB, 3) == errno.EPERM
        for harmless in (noise(512), b"LUKS\xba\xbe", bytes(510) + b"\x55\xaa"):
            handle.pwrite(harmless, 0)
        handle.pwrite(header, 512)
    with Server("-f", "raw", image) as server:
        server.connect().pwrite(header, 0)


def test_cve_2024_7409_clients_that_never_finish_negotiating() -> None:
    with Server("-e", "2", write("disk.raw", b"data")) as server:
        started = time.monotonic()
        idlers = [wire.Client(server.socket) for _ in range(20)]
        settled = server.connect()
        assert server.read() == b"data"
        assert all(idler.is_closed(within=60) for idler in idlers) and time.monotonic() - started >= 9
        assert settled.pread(4, 0) == b"data"


@pytest.mark.parametrize("kind", ["qcow2", "raw"])
def test_cve_2025_47711_and_47712_block_status_of_the_largest_length(kind: str) -> None:
    with Server(create(f"disk.{kind}", "9G")) as server:
        for flags in (0, nbd.CMD_FLAG_REQ_ONE):
            seen = []
            server.connect().block_status(2**32 - 1, MIB + 1, lambda _, __, entries, ___: seen.append(entries), flags)
            assert seen == [[2**32 - 1, nbd.STATE_HOLE | nbd.STATE_ZERO]]


def test_cve_2022_26495_and_26496_lengths_of_0xffffffff() -> None:
    with Server(write("disk.raw", b"data")) as server:
        client = wire.Client(server.socket)
        for option in (wire.INFO, wire.GO, wire.LIST_META):
            assert client.ask(option, b"\xff" * 4 + b"name\0\0") == wire.INVALID
        assert client.ask(wire.LIST_META, wire.counted(b"") + b"\xff" * 4) == wire.INVALID
        client.send(b"IHAVEOPT" + struct.pack(">II", wire.GO, 2**32 - 1))
        assert client.replies()[0][0] == wire.TOO_BIG and client.is_closed()
        assert server.read() == b"data"


@pytest.mark.concurrent
def test_cloud_hypervisor_8624_a_late_hole_punch_never_hits_a_reused_cluster() -> None:
    image = convert(noise(2 * MIB), "disk.qcow2")
    with Server(image) as server:
        trimmer, flusher, writer = (wire.Client(server.socket).go() for _ in range(3))
        for round_ in range(60):
            old, new = round_ % 2 * MIB, (round_ + 1) % 2 * MIB
            data = noise(MIB, round_)
            trimmer.send(wire.request(wire.TRIM, old, MIB))
            flusher.send(wire.request(wire.FLUSH) * 2)
            writer.send(wire.request(wire.WRITE, new, MIB) + data)
            assert [client.simple_reply()[0] for client in (trimmer, flusher, flusher, writer)] == [0] * 4
            assert_same(writer.read(new, MIB), data)
    assert_clean(image)


@pytest.mark.parametrize("is_given_away", [False, pytest.param(True, marks=pytest.mark.system)])
def test_a_reply_that_is_read_late_never_shows_the_next_owner_of_its_clusters(is_given_away: bool) -> None:
    """The trim covers half of a page, which a hole does not take out of the page cache.

    Once the file has been given to another user, Linux no longer tells the server which of its pages are cached.
    """
    image, length = create("disk.qcow2", "16M", "cluster_size=2k"), 42 * KIB
    if is_given_away:
        shutil.chown(image, "nobody")
    with Server(*(["--user", "nobody"] if is_given_away else []), image) as server:
        handle, reader = server.connect(), wire.Client(server.socket).go()
        handle.pwrite(b"o" * 2 * KIB, 8 * MIB)
        for offset in range(0, 256 * KIB, 4 * KIB):  # Small writes get small folios.
            handle.pwrite(b"o" * 4 * KIB, offset)
        reader.send(wire.request(wire.READ, 0, 256 * KIB))
        assert reader.simple_reply()[0] == 0
        if is_given_away:
            shutil.chown(image, "root")
        handle.trim(length, 64 * KIB)
        handle.flush()
        handle.pwrite(b"n" * length, 8 * MIB + 64 * KIB)
        assert reader.receive(256 * KIB).count(b"n") == 0
        if is_given_away:  # The trimmed clusters are leaked until the server can see that they are unused.
            shutil.chown(image, "nobody")
    assert_clean(image)


def test_clusters_that_were_read_are_reused_after_a_trim() -> None:
    image = create("disk.qcow2", "64M")
    with Server(image) as server:
        handle = server.connect()
        for round_ in range(60):
            data = noise(MIB, round_)
            handle.pwrite(data, round_ * MIB)
            assert_same(handle.pread(MIB, round_ * MIB), data)
            handle.trim(MIB, round_ * MIB)
            handle.flush()
        assert image.stat().st_size < 8 * MIB
    assert_clean(image)


@pytest.mark.parametrize("cluster, trimmed", [("2k", 6 * KIB), ("64k", 64 * KIB)])
def test_a_trim_that_ends_in_a_dirty_folio_leaks_nothing_without_syncs(cluster: str, trimmed: int) -> None:
    image = create("disk.qcow2", "16M", f"cluster_size={cluster}")
    with Server("--cache=unsafe", image) as server:
        handle = server.connect()
        handle.pwrite(noise(2 * MIB), 0)
        handle.trim(trimmed, 0)
        handle.trim(trimmed, MIB)
    assert_clean(image)


@pytest.mark.system
def test_reading_a_snapshot_holds_back_no_clusters_where_the_page_cache_is_hidden() -> None:
    """The server gives up root, and may then not ask Linux what is cached of root's file."""
    image = create("disk.qcow2", "16M")
    qemu_io(image, "write -P 1 0 1M")
    run("qemu-img", "snapshot", "-c", "before", image)
    with Server("--user", "nobody", "--snapshots", image) as server:
        assert_same(server.connect("@before").pread(MIB, 0), b"\1" * MIB)
        handle = server.connect()
        handle.pwrite(noise(MIB), 8 * MIB)
        handle.trim(MIB, 8 * MIB)
    assert_clean(image)


@pytest.mark.parametrize("options", ["compat=1.1", "compat=0.10", "lazy_refcounts=on,extended_l2=on"])
def test_cloud_hypervisor_8597_the_file_stops_growing(options: str) -> None:
    image = create("disk.qcow2", "64M", options)
    with Server(image) as server:
        handle = server.connect()
        for round_ in range(60):
            handle.pwrite(noise(MIB), round_ * MIB)
            handle.flush()
            handle.trim(MIB, round_ * MIB)
        assert image.stat().st_size < 3 * MIB
    assert_clean(image)


def test_dissect_hypervisor_17_several_disks_in_one_extent() -> None:
    disks = {"drive-scsi0": noise(3 * CLUSTER, 0), "drive-scsi1": noise(3 * CLUSTER, 1)}
    parts = vma.pieces(disks, shuffle=True)
    assert len(parts) == 2
    with Server(write("a.vma", b"".join(parts))) as server:
        assert {name: server.read(name) for name in disks} == disks


@pytest.mark.parametrize("command", ["cat", "zstd", "gzip", "lzop"])
def test_vma_extractor_3_and_4_a_compressed_or_renamed_archive(command: str) -> None:
    compress(command, vma.archive({"drive-scsi0": b"disk"}), "nixos.img")
    with Server("nixos.img") as server:
        assert server.read() == b"disk"


def test_names_are_escaped_everywhere() -> None:
    name = "a\x1b[2J\n\udcff\u202e b"
    shown = r"a\x1b[2J\x0a\xff\xe2\x80\xae b"
    archive = write("a.vma", vma.archive({name: b"data"}))
    assert shown in run(DISKPORT, "info", archive) and shown in run(DISKPORT, "check", archive)
    assert run(DISKPORT, "info", "--json", archive).isascii()
    assert info(archive)["parts"][0]["name"] == name.replace("\udcff", r"\xff")
    assert shown in refusal_to_serve(create("top.qcow2", backing=name + ".raw"))
    with Server(archive) as server:
        assert "///a%1B%5B2J%0A%5Cxff%E2%80%AE%20b?" in server.log
        client = wire.Client(server.socket)
        client.send(wire.option(wire.EXPORT_NAME, os.fsencode(name) + b"!"))
        server.await_log(shown + "!")
        assert "\x1b" not in server.log
        assert wire.Client(server.socket).go(os.fsencode(name)).read(0, 4) == b"data"

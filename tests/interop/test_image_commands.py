"""create, resize and check."""
import errno
import json
import os
from collections.abc import Callable
from pathlib import Path

import pytest

from harness import DISKPORT, GIB, KIB, MIB, Server, attempt, errno_of, extents, info, read_range, refusal, run
from images import (
    held_by_qemu,
    COPIED,
    Qcow2,
    Qed,
    assert_clean,
    assert_same,
    compressible,
    convert,
    create,
    noise,
    peek,
    poke,
    qemu_check,
    qemu_io,
    qemu_read,
    write,
)
from model import exercise

CLUSTER = 64 * KIB


@pytest.mark.parametrize(
    "kind, options, size, expected",
    [
        ("qcow2", "compat=1.1", "1.5G", 3 * GIB // 2),
        ("qcow2", "cluster_size=512,refcount_bits=64", "1000", 1024),
        ("qcow2", "cluster_size=2M", "1P", 1 << 50),
        ("qcow2", "preallocation=full,cluster_size=1k", "3M", 3 * MIB),
        ("qcow2", "preallocation=falloc,refcount_bits=1", "3M", 3 * MIB),
        ("qcow2", "compat=0.10", "0", 0),
        ("qed", "cluster_size=4k,table_size=2", "4G", 4 * GIB),
        ("raw", "preallocation=falloc", "3072k", 3 * MIB),
    ],
)
def test_create(kind: str, options: str, size: str, expected: int) -> None:
    run(DISKPORT, "create", "-f", kind, "-o", options, "new", size)
    theirs = json.loads(run("qemu-img", "info", "--output=json", "new"))
    assert (theirs["format"], theirs["virtual-size"]) == (kind, expected)
    assert (theirs["actual-size"] >= max(expected, MIB)) == ("preallocation" in options)
    assert kind == "raw" or qemu_check("new") == 0
    assert os.listdir() == ["new"]


def test_qed_with_the_largest_clusters() -> None:
    """QEMU's arithmetic overflows on these, so a second server has to be the judge."""
    write("base.raw", noise(MIB))
    run(DISKPORT, "create", "-f", "qed", "-o", "cluster_size=64M,table_size=1", "-b", "base.raw", "disk.qed")
    with Server("disk.qed") as server:
        expected = exercise(server, noise(MIB), steps=10)
    with Server("-r", "disk.qed") as server:
        assert_same(server.read(), expected)


@pytest.mark.parametrize("kind", ["qcow2", "qed"])
@pytest.mark.parametrize("backing", ["base.raw", "base.qcow2", "base.qed"])
def test_overlay_takes_size_and_format_from_its_backing_file(kind: str, backing: str) -> None:
    os.mkdir("vm")
    convert(noise(MIB), f"vm/{backing}")
    run(DISKPORT, "create", "-f", kind, "-b", backing, "vm/top")
    assert_same(qemu_read("vm/top"), noise(MIB))


def test_create_overwrites_only_when_forced_and_able() -> None:
    image = write("disk", b"precious")
    assert "--force" in refusal("create", "-f", "qcow2", image, "1M")
    assert "cluster_size" in refusal("create", "--force", "-f", "qcow2", "-o", "cluster_size=3", image, "1M")
    assert "own backing" in refusal("create", "--force", "-f", "qcow2", "-b", image, image)
    assert "--force" in refusal("create", "-f", "qcow2", "-o", "data_file=disk", "other", "1M")
    with Server("-r", image):
        assert "in use" in refusal("create", "--force", "-f", "raw", image, "1M")
    assert image.read_bytes() == b"precious" and os.listdir() == ["disk"]
    run(DISKPORT, "create", "--force", "-f", "qcow2", image, "1M")
    assert_clean(image)


def test_create_never_replaces_a_file_of_its_own_backing_chain() -> None:
    base = write("base.raw", noise(MIB))
    create("middle.qcow2", MIB, backing=base)
    force = ("create", "--force", "-f", "qcow2", "-b", "middle.qcow2")
    assert "own backing" in refusal(*force, base)
    assert "own backing" in refusal(*force, "-o", f"data_file={base}", "top.qcow2")
    assert_same(qemu_read("middle.qcow2"), noise(MIB))


def test_create_warns_of_a_backing_file_that_serve_would_refuse() -> None:
    for base, is_followed in ((write("other/base.raw", b"data"), False), (create("other/base.qcow2"), True)):
        done = attempt(DISKPORT, "create", "--force", "-f", "qcow2", "-b", base, "top.qcow2")
        assert done.returncode == 0 and ("--allow-path" not in done.stderr) == is_followed


@pytest.mark.parametrize("cluster, table", [("64k", 1), ("2M", 8), ("2M", 16), ("4M", 2), ("4M", 4)])
def test_create_warns_of_just_the_qed_images_that_qemu_cannot_open(cluster: str, table: int) -> None:
    done = attempt(DISKPORT, "create", "-f", "qed", "-o", f"cluster_size={cluster},table_size={table}", "new", "1G")
    assert done.returncode == 0
    assert ("QEMU cannot" in done.stderr) == (attempt("qemu-io", "-c", "read 0 512", "new").returncode != 0)


def test_a_backing_name_that_does_not_fit_a_qed_header() -> None:
    name = "./" * 2025 + str(write("base", b"data"))
    assert "does not fit" in refusal("create", "-f", "qed", "-o", "cluster_size=4k", "-b", name, "new")


def test_resize_tells_how_qemu_can_revert_a_version_2_image() -> None:
    image = create("disk.qcow2", "1M", "compat=0.10")
    run("qemu-img", "snapshot", "-c", "small", image)
    assert "qemu-img amend -o compat=1.1" in attempt(DISKPORT, "resize", image, "2M").stderr
    run("qemu-img", "amend", "-o", "compat=1.1", image)
    run("qemu-img", "snapshot", "-a", "small", image)
    assert qemu_read(image) == bytes(MIB)


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ("-f qcow2 -o colour=red new 1M", "colour"),
        ("-f qcow2 -o compat=0.10,lazy_refcounts new 1M", "compat=1.1"),
        ("-f qcow2 -o cluster_size=512 new 1T", "cluster_size"),
        ("-f qed -o table_size=1,cluster_size=4k new 2G", "cannot hold"),
        ("-f qcow2 new", "SIZE"),
        ("new 1M", "-f"),
        ("-f qcow2 -b gone new", "gone"),
        ("-f raw new 1x", "not a size"),
    ],
)
def test_create_refuses(arguments: str, cause: str) -> None:
    assert cause in refusal("create", *arguments.split())
    assert not os.listdir()


@pytest.mark.parametrize(
    "kind, options",
    [
        ("qcow2", "cluster_size=512"),
        ("qcow2", "compat=0.10"),
        ("qcow2", "extended_l2=on"),
        ("qcow2", "data_file=data"),
        ("qed", ""),
    ],
)
def test_resize_shows_zeros_over_a_longer_backing_file(kind: str, options: str) -> None:
    write("base.raw", noise(4 * MIB))
    old = MIB + 512
    image = create(f"disk.{kind}", old, options, "base.raw")
    qemu_io(image, "write -P 1 0 512")
    run(DISKPORT, "resize", image, "+7M")
    assert_clean(image)
    assert_same(qemu_read(image), (b"\1" * 512 + noise(4 * MIB)[512:old]).ljust(old + 7 * MIB, b"\0"))
    run(DISKPORT, "resize", image, "100G")
    with Server(image) as server:
        handle = server.connect()
        handle.pwrite(b"\2" * 512, 100 * GIB - 512)
        assert read_range(handle, old, 4 * MIB) == bytes(4 * MIB)
    assert_clean(image)
    qemu_io(image, f"read -P 2 {100 * GIB - 512} 512")


def test_resize_of_raw_and_what_resize_refuses() -> None:
    raw = write("disk.raw", b"data")
    run(DISKPORT, "resize", raw, "1k")
    assert raw.read_bytes() == b"data".ljust(1024, b"\0")
    assert "only grow" in refusal("resize", raw, "512")
    qed = create("disk.qed", "1G", "cluster_size=4k,table_size=2")
    assert "cannot hold" in refusal("resize", qed, "5G")
    with Server("-r", qed):
        assert "in use" in refusal("resize", qed, "2G")
    assert info(qed)["virtual-size"] == GIB


# What is done to the image, and whether a repair can mend it.
QCOW2_DAMAGE: dict[str, tuple[Callable[[Qcow2], None], bool]] = {
    "none": (lambda q: None, True),
    "leak": (lambda q: q.set_entry(1, 0), True),
    "refcount too low": (lambda q: q.set_refcount(q.data(1), 0), True),
    "refcount too high": (lambda q: q.set_refcount(q.data(1), 2), True),
    "table's refcount": (lambda q: q.set_refcount(q.l2, 0), True),
    "COPIED clear": (lambda q: q.set_entry(1, q.data(1)), True),
    "COPIED clear in L1": (lambda q: poke(q.path, q.l1, q.l2), True),
    "double reference": (lambda q: q.set_entry(1, COPIED | q.data(0)), True),
    "no refcount block": (lambda q: poke(q.path, q.refcount_table, 0), True),
    "refcount block out of range": (lambda q: poke(q.path, q.refcount_table, 1 << 40), True),
    "data out of range": (lambda q: q.set_entry(1, COPIED | 1 << 40), False),
    "misaligned data": (lambda q: q.set_entry(1, COPIED | q.data(1) + 512), False),
    "reserved bits": (lambda q: q.set_entry(1, COPIED | q.data(1) | 2), True),
    "data in the L1 table": (lambda q: q.set_entry(1, COPIED | q.l1), False),
    "L2 table out of range": (lambda q: poke(q.path, q.l1, COPIED | 1 << 40), False),
}


def our_check(*arguments: object) -> tuple[int, dict[str, int]]:
    done = attempt(DISKPORT, "check", "--json", *map(str, arguments))
    return done.returncode, json.loads(done.stdout)


@pytest.mark.parametrize("name", QCOW2_DAMAGE)
def test_qcow2_check_agrees_with_qemu_img(name: str) -> None:
    damage, is_repairable = QCOW2_DAMAGE[name]
    image = convert(noise(MIB), "disk.qcow2")
    damage(Qcow2(image))
    before = image.read_bytes()
    code, report = our_check(image)
    theirs = attempt("qemu-img", "check", "--output=json", image)
    assert code == theirs.returncode and image.read_bytes() == before
    if code == 3:
        assert report["leaks"] == json.loads(theirs.stdout)["leaks"]
    assert code != 2 or ("--repair" in attempt(DISKPORT, "check", image).stdout) == is_repairable
    if not is_repairable:
        assert our_check("--repair", image)[0] == 2 and image.read_bytes() == before
        return
    content = qemu_read(image)
    poke(image, Qcow2.INCOMPATIBLE, 2)
    assert our_check("--repair", image)[0] == 0
    assert_clean(image)
    with Server(image) as server:
        exercise(server, content, steps=20)


@pytest.mark.parametrize(
    "options, entry, bits",
    [("extended_l2=on", 0, 1), ("compat=1.1", 5, COPIED), ("compat=1.1", 5, COPIED | 1), ("compat=0.10", 5, COPIED)],
)
def test_an_entry_that_qemu_accepts_is_read_and_written(options: str, entry: int, bits: int) -> None:
    image = create("disk.qcow2", MIB, options)
    qemu_io(image, "write -P 9 0 64k")
    Qcow2(image).set_entry(entry, peek(image, Qcow2(image).l2 + 8 * entry) | bits)
    assert qemu_check(image) == our_check(image)[0] == 0
    initial = qemu_read(image)
    with Server(image) as server:
        expected = exercise(server, initial, steps=20)
    assert_clean(image)
    assert_same(qemu_read(image), expected)


@pytest.mark.parametrize("options", ["data_file=data", "compat=1.1"])
def test_a_read_never_marks_an_image_corrupt(options: str) -> None:
    """`qemu-img check` passes the first of these, whose entry points elsewhere in the data file."""
    image = create("disk.qcow2", MIB, options)
    qemu_io(image, "write -P 9 0 128k")
    Qcow2(image).set_entry(1, COPIED | Qcow2(image).data(1) + (CLUSTER if "data" in options else 512))
    before = image.read_bytes()
    with Server(image) as server:
        assert errno_of(server.connect().pread, 1, CLUSTER) == errno.EIO
        assert server.connect().pread(1, 0) == b"\x09"
    assert_same(image.read_bytes(), before)


REPAIRABLE: dict[str, Callable[[Qcow2], None]] = {
    "reserved bit in an L2 entry": lambda q: q.set_entry(1, COPIED | q.data(1) | 1 << 57),
    "reserved bit in an empty entry": lambda q: q.set_entry(9, 2),
    "reserved bit in an L1 entry": lambda q: poke(q.path, q.l1, COPIED | q.l2 | 2),
    "misaligned zero cluster": lambda q: q.set_entry(2, COPIED | q.data(2) + 512 | 1),
    "zero cluster past the end": lambda q: q.set_entry(2, COPIED | 1 << 40 | 1),
    "zero cluster in a table": lambda q: q.set_entry(2, COPIED | q.l1 | 1),
}


@pytest.mark.parametrize("name", REPAIRABLE)
def test_an_entry_whose_meaning_is_beyond_doubt_is_repaired(name: str) -> None:
    image = create("disk.qcow2", MIB)
    qemu_io(image, "write -P 9 0 256k", "write -z 128k 64k")
    expected = qemu_read(image)
    REPAIRABLE[name](Qcow2(image))
    poke(image, Qcow2.INCOMPATIBLE, 2)
    assert our_check(image)[0] == 2 and our_check("--repair", image)[0] == 0
    assert_clean(image)
    assert_same(qemu_read(image), expected)


def test_an_overwritten_entry_is_not_repaired_into_zeros() -> None:
    image = convert(noise(MIB), "disk.qcow2")
    Qcow2(image).set_entry(1, 2)
    before = image.read_bytes()
    assert our_check("--repair", image)[0] == 2 and image.read_bytes() == before


@pytest.mark.parametrize("command", ["bitmap clear b", "bitmap add c", "bitmap remove b", "snapshot create s"])
def test_an_edit_keeps_the_refcount_structures(command: str) -> None:
    image = create("disk.qcow2", "16M", "cluster_size=512,preallocation=metadata")
    run("qemu-img", "bitmap", "--add", image, "b")
    qemu_io(image, "write 0 1k")
    if "snapshot" in command:
        run("qemu-img", "snapshot", "-c", "earlier", image)
    table = image.read_bytes()[48:60]
    noun, verb, name = command.split()
    run(DISKPORT, noun, verb, image, name)
    assert_clean(image)
    assert image.read_bytes()[48:60] == table


def test_check_counts_snapshots_bitmaps_and_compressed_clusters() -> None:
    image = convert(compressible(2 * MIB), "disk.qcow2", "-c")
    for round_ in range(3):
        run("qemu-img", "snapshot", "-c", f"s{round_}", image)
        run("qemu-img", "bitmap", "--add", image, f"b{round_}")
        qemu_io(image, f"write {round_ * 300}k 200k")
    assert our_check(image)[0] == 0
    Qcow2(image).set_refcount(Qcow2(image).l1, 0)
    assert our_check("--repair", image)[1]["corruptions-fixed"] == 1
    assert_clean(image)


QED_DAMAGE: dict[str, Callable[[Qed], None]] = {
    "none": lambda q: None,
    "leak at the end": lambda q: os.truncate(q.path, os.path.getsize(q.path) + CLUSTER),
    "leak": lambda q: q.set_entry(1, 0),
    "double reference": lambda q: q.set_entry(1, q.data(0)),
    "out of range": lambda q: q.set_entry(1, 1 << 40),
    "misaligned": lambda q: q.set_entry(1, q.data(1) + 512),
}


@pytest.mark.parametrize("name", QED_DAMAGE)
def test_qed_check_agrees_with_qemu_img(name: str) -> None:
    image = convert(noise(MIB), "disk.qed")
    QED_DAMAGE[name](Qed(image))
    assert our_check(image)[0] == qemu_check(image)
    Qed(image).mark_dirty()
    code, report = our_check("--repair", image)
    assert code == qemu_check(image) == (0 if name in ("none", "leak at the end") else 3)
    assert ("is lost" in str(report["messages"])) == (name in ("out of range", "misaligned"))
    assert not Qed(image).needs_check()
    assert_same(qemu_read(image)[2 * CLUSTER :], noise(MIB)[2 * CLUSTER :])


def test_check_exits_1_when_it_cannot_check() -> None:
    image = create("disk.qcow2")
    with held_by_qemu(image):
        assert "in use" in refusal("check", image)
    poke(image, 20, 99, ">I")
    assert "cluster size" in refusal("check", image)
    assert "gone" in refusal("check", Path("gone"))


def test_qed_repair_never_edits_what_may_be_guest_data() -> None:
    image = create("disk.qed", "4G")
    qemu_io(image, "write -P 0x41 0 1M")
    poke(image, Qed(image).l1 + 8, Qed(image).data(4), "<Q")
    before = image.read_bytes()
    assert our_check("--repair", image)[0] == 2 and image.read_bytes() == before


def test_a_damaged_snapshot_can_be_deleted() -> None:
    image = convert(noise(MIB), "disk.qcow2")
    run("qemu-img", "snapshot", "-c", "bad", image)
    poke(image, peek(image, 64), 1 << 40)
    run(DISKPORT, "snapshot", "delete", image, "bad")
    assert_clean(image)
    assert_same(qemu_read(image), noise(MIB))


def test_resize_keeps_a_longer_raw_data_file_equal_to_the_disk() -> None:
    image = create("disk.qcow2", "1M", "data_file=data,data_file_raw=on")
    poke("data", MIB, noise(MIB))
    run(DISKPORT, "resize", image, "2M")
    assert Path("data").read_bytes() == qemu_read(image) == bytes(2 * MIB)


@pytest.mark.parametrize("name", ["disk.qcow2", "disk.qed"])
@pytest.mark.parametrize("level", ["l1", "l2"])
def test_what_no_repair_can_mend_is_salvaged(name: str, level: str) -> None:
    image = create(name, "4G")
    qemu_io(image, "write -P 1 0 192k", "write -P 2 3G 64k")
    layout: Qcow2 | Qed = Qcow2(image) if name == "disk.qcow2" else Qed(image)
    if level == "l2":
        layout.set_entry(1, layout.data(1) + 512)
    else:
        poke(image, layout.l1, b"\1\1\1\1\1\1\1\1")
    expected = b"\1" * CLUSTER + bytes(CLUSTER) + b"\1" * CLUSTER if level == "l2" else bytes(3 * CLUSTER)
    assert attempt(DISKPORT, "serve", "-r", image, "--run", 'nbdcopy "$uri" null:').returncode != 0
    with Server("-r", "--salvage", image) as server:
        handle = server.connect()
        assert_same(handle.pread(3 * CLUSTER, 0), expected)
        assert handle.pread(CLUSTER, 3 * GIB) == b"\2" * CLUSTER and extents(handle)[0][2] == 0
        assert server.log.count("reads as zeros") == 1


def test_a_corrupt_compressed_cluster_is_salvaged() -> None:
    data = compressible(2 * CLUSTER)
    image = convert(data, "disk.qcow2", "-c")
    poke(image, peek(image, Qcow2(image).l2) & 0xFFFFFFFF, b"\xff" * 64)
    with Server("-r", "--salvage", image) as server:
        assert_same(server.read(), bytes(CLUSTER) + data[CLUSTER:])
        assert "reads as zeros" in server.log
    with Server("--salvage", image) as server:
        assert errno_of(server.connect().pwrite, b"x", 0) == errno.EIO


def test_a_grown_raw_data_file_and_its_image_show_the_same() -> None:
    image = create("disk.qcow2", "1M", "data_file=data,data_file_raw=on")
    run(DISKPORT, "resize", image, "1G")
    poke("data", 2 * MIB, b"\7" * 512)
    qemu_io(image, "read -P 7 2M 512")
    assert os.stat("data").st_blocks * 512 < 4 * MIB
    assert_clean(image)


def test_a_refused_change_leaves_the_image_as_it_was() -> None:
    folder = Path("d" * 200, "e" * 190)
    folder.mkdir(parents=True)
    image = create("disk.qcow2", options=f"data_file={folder}/data")
    before = image.read_bytes()[:CLUSTER]
    assert "too long" in refusal("bitmap", "add", image, "b")
    assert image.read_bytes()[:CLUSTER] == before


@pytest.mark.uninstrumented
@pytest.mark.parametrize("missing", ["renameat2", "renameat2,link,linkat"])
def test_create_needs_neither_hard_links_nor_rename_flags(missing: str) -> None:
    strace = ("strace", "-f", "-o", "/dev/null", "-e", f"inject={missing}:error=EINVAL")
    run(*strace, DISKPORT, "create", "-f", "qcow2", "disk.qcow2", "16M")
    assert_clean("disk.qcow2")
    assert [path.name for path in Path().iterdir()] == ["disk.qcow2"]

    # Here the first look finds nothing, as when another program creates the file meanwhile.
    before = Path("disk.qcow2").read_bytes()
    late = ("-P", "disk.qcow2", "-e", "inject=newfstatat,statx:error=ENOENT")
    assert "it exists" in attempt(*strace, *late, DISKPORT, "create", "-f", "raw", "disk.qcow2", "1M").stderr
    assert_same(Path("disk.qcow2").read_bytes(), before)

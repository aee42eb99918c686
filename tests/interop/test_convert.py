"""`diskport convert`, judged by qemu-img and by the corpus's manifests."""
import hashlib
import os
import pty
import re
import signal
import subprocess
from pathlib import Path

import pytest

import vma
from guest import in_guest
from harness import DISKPORT, GIB, KIB, MIB, PATIENCE, TIB, Server, Word, attempt, corpus, refusal, run, wait_until
from images import (
    assert_clean,
    assert_same,
    compress,
    compressible,
    convert,
    create,
    noise,
    poke,
    qemu_info,
    qemu_io,
    qemu_read,
    write,
)
from storage import file_system, loop_device, mounted, space_of

CONFIG = b"boot: order=scsi1\n"
# It has holes that are smaller and larger than a cluster, and ends within one.
DISK = compressible(9 * MIB) + bytes(20 * MIB) + (noise(8 * KIB) + bytes(12 * KIB)) * 50 + noise(512)
DISKS = {"drive-scsi0": noise(300 * KIB), "drive-scsi1": DISK}
SECRET = ("--object", "secret,id=key,data=open", "--image-opts")


def backup(compressor: str = "zstd", shuffle: bool = False) -> Path:
    return compress(compressor, vma.archive(DISKS, {"qemu-server.conf": CONFIG}, shuffle), "backup")


def restore(*arguments: Word) -> str:
    done = attempt(DISKPORT, "convert", *arguments)
    assert done.returncode == 0, done.stderr
    return done.stderr


def shell(command: str) -> str:
    return run("bash", "-o", "pipefail", "-c", command.replace("diskport", str(DISKPORT)))


@pytest.mark.concurrent
@pytest.mark.parametrize("source", ["backup", "- <backup", "<(cat backup)"])
@pytest.mark.parametrize("compressor, kind", [("cat", "raw"), ("zstd", "qcow2"), ("gzip -1", "qed"), ("lzop", "raw")])
def test_one_pass_restores_every_part_with_no_index(compressor: str, kind: str, source: str) -> None:
    backup(compressor, shuffle=source == "backup")
    shell(f"diskport convert -O {kind} {source} vm/")
    assert sorted(os.listdir("vm")) == [f"drive-scsi0.{kind}", f"drive-scsi1.{kind}", "qemu-server.conf"]
    assert Path("vm/qemu-server.conf").read_bytes() == CONFIG
    for name, content in DISKS.items():
        assert_same(qemu_read("-f", kind, f"vm/{name}.{kind}"), content)
        if kind != "raw":
            assert_clean(f"vm/{name}.{kind}")
    assert space_of(Path(f"vm/drive-scsi1.{kind}")) < 11 * MIB
    assert not Path(os.environ["XDG_CACHE_HOME"]).exists()


@pytest.mark.parametrize("folder", ["vma-plain", "vma-compressed"])
def test_the_corpus_archives(folder: str) -> None:
    for number, (path, entry) in enumerate(corpus(folder)):
        if entry["damaged"]:
            assert "use another copy" in refusal("convert", path, "damaged/") and not Path("damaged").exists()
            continue
        restore(path, f"{number}/")
        expected = {f"{name}.raw": part for name, part in entry["exports"].items()} | entry["configs"]
        assert {file.name: hashlib.sha256(file.read_bytes()).hexdigest() for file in Path(str(number)).iterdir()} == {
            name.replace("vmstate.raw", "vmstate"): part["sha256"] for name, part in expected.items()
        }


def test_a_file_gets_the_main_disk_or_the_chosen_part() -> None:
    backup()
    assert "only drive-scsi1 is converted; to get its other disks too, give a directory" in restore("backup", "main")
    assert_same(Path("main").read_bytes(), DISK)
    restore("-x", "drive-scsi0", "backup", ".")
    assert Path("drive-scsi0.raw").read_bytes() == DISKS["drive-scsi0"] and not Path("drive-scsi1.raw").exists()
    assert 'with -x choose one of: "drive-scsi0"' in refusal("convert", "-x", "scsi0", "backup", "other")


@pytest.mark.parametrize("command", ["diskport convert backup -", "cat backup | diskport convert - -"])
def test_standard_output_gets_the_disk_in_order(command: str) -> None:
    backup(shuffle=True)
    shell(f"{command} | cat >disk")
    assert_same(Path("disk").read_bytes(), DISK)


@pytest.mark.parametrize("compressor", ["cat", "zstd"])
def test_the_configuration_needs_only_the_header(compressor: str) -> None:
    os.truncate(backup(compressor), MIB)
    assert shell("diskport convert -x qemu-server.conf backup - 2>&1") == CONFIG.decode()
    assert shell("diskport convert -x qemu-server.conf - - <backup") == CONFIG.decode()
    assert not Path(os.environ["XDG_CACHE_HOME"]).exists()


@pytest.mark.concurrent
@pytest.mark.parametrize("kind", ["raw", "qcow2", "qed"])
def test_a_backing_chain_becomes_one_sparse_image(kind: str) -> None:
    convert(DISK, "base.qcow2", "-c")
    qemu_io(create("top.qcow2", GIB, backing="base.qcow2"), "write -P 7 5000 3M", "write -P 0 40M 9M", "write -z 6M 1M")
    restore("-O", kind, "top.qcow2", "copy")
    run("qemu-img", "compare", "-F", kind, "top.qcow2", "copy")
    assert qemu_info("copy")["virtual-size"] == GIB and "backing-filename" not in qemu_info("copy")
    assert space_of(Path("copy")) < 11 * MIB


@pytest.mark.parametrize(
    "options",
    [
        "cluster_size=512",
        "cluster_size=2M,extended_l2=on",
        "compat=0.10",
        "preallocation=metadata,lazy_refcounts=on",
        "data_file=data,data_file_raw=on",
        "encrypt.format=luks,encrypt.iter-time=1",
        "encrypt.format=luks,encrypt.iter-time=1,preallocation=falloc",
    ],
)
def test_qemu_reads_what_is_written_with_these_options(options: str) -> None:
    restore("-O", "qcow2", "-o", options, "--passphrase-file", write("key", b"open\n"), backup(shuffle=True), "disk")
    image = (*SECRET, "driver=qcow2,file.filename=disk,encrypt.key-secret=key") if "luks" in options else ("disk",)
    assert_same(qemu_read(*image), DISK)
    assert_clean(*image)


def test_a_raw_copy_keeps_an_odd_size_and_an_image_is_padded() -> None:
    for size in (0, 70001):
        write("odd.raw", noise(size))
        restore("--force", "odd.raw", "copy.raw")
        restore("--force", "-O", "qcow2", "odd.raw", "copy.qcow2")
        assert Path("copy.raw").read_bytes() == noise(size)
        assert qemu_read("copy.qcow2") == noise(size) + bytes(-size % 512)


def test_one_volume_is_converted() -> None:
    disk = write("disk.raw", noise(6 * MIB))
    run("sfdisk", "-q", "--wipe=never", disk, input="label: dos\n2048,4096\n")
    write("backup.vma", vma.archive({"drive-scsi0": bytes(512), "drive-scsi1": disk.read_bytes()}))
    restore("-P1", disk, "first")
    restore("-x", "drive-scsi1", "-P1", "backup.vma", "second")
    restore("--volume", "drive-scsi1/p1", "backup.vma", "folder/")
    for name in ("first", "second", "folder/drive-scsi1-p1.raw"):
        assert_same(Path(name).read_bytes(), disk.read_bytes()[MIB : 3 * MIB])


def damaged(how: str) -> None:
    pieces = vma.pieces(DISKS, {"qemu-server.conf": CONFIG})
    if how == "an extent is missing":
        del pieces[2]
    elif how == "an extent comes twice":
        pieces[2] = pieces[1]
    elif how == "an extent header is corrupt":
        pieces[2] = pieces[2][:50] + b"?" + pieces[2][51:]
    elif how == "it ends within an extent":
        pieces[-1] = pieces[-1][:-1]
    archive = compress("gzip -1" if "gzip" in how else "zstd", b"".join(pieces), "backup")
    if "checksum" in how:
        poke(archive, archive.stat().st_size - (8 if "gzip" in how else 4), b"junk")
    elif how == "the stream is cut":
        os.truncate(archive, archive.stat().st_size - 2)


@pytest.mark.concurrent
@pytest.mark.parametrize(
    "how, cause",
    [
        ("an extent is missing", "ends before all clusters have been listed"),
        ("an extent comes twice", "cluster 0 of drive-scsi0 is listed twice"),
        ("an extent header is corrupt", "fails its MD5 checksum"),
        ("it ends within an extent", "ends inside an extent's data"),
        ("the stream is cut", "is cut short"),
        ("zstd's checksum is wrong", "fails its checksum"),
        ("gzip's checksum is wrong", "fails its checksum"),
    ],
)
def test_damage_leaves_no_file_and_keeps_the_old_one(how: str, cause: str) -> None:
    damaged(how)
    write("old", b"old")
    before = sorted(os.listdir())
    for arguments in (("backup", "vm/"), ("--force", "backup", "old"), ("-", "new"), ("backup", "-")):
        with open("backup", "rb") as archive:
            done = attempt(DISKPORT, "convert", *arguments, stdin=archive)
        assert done.returncode == 1 and cause in done.stderr and "pass --salvage" in done.stderr and not done.stdout
    assert sorted(os.listdir()) == before and Path("old").read_bytes() == b"old"
    assert "damaged" in restore("--salvage", "backup", "vm/")
    assert Path("vm/drive-scsi1.raw").read_bytes()[8 * MIB : 9 * MIB] == DISK[8 * MIB : 9 * MIB]


def test_a_stalled_pipe_does_not_hold_an_error_back() -> None:
    pieces = vma.pieces({"drive-scsi0": noise(20 * MIB)})
    pieces[4] = pieces[3]
    stream = compress("zstd", b"".join(pieces)).read_bytes()
    with subprocess.Popen([DISKPORT, "convert", "-", "disk"], stdin=subprocess.PIPE, bufsize=0) as process:
        assert process.stdin
        process.stdin.write(stream[: 18 * MIB])
        assert process.wait(PATIENCE) == 1


def test_ram_state_may_have_gaps_and_is_cut_only_when_salvaged() -> None:
    write("old.vma", vma.header({"vmstate": 128 * KIB}, {}) + vma.extent([(1, 1, b"kept"), (1, 2, b"surplus")]))
    assert "more data than the header declares" in refusal("convert", "old.vma", "vm/")
    restore("--salvage", "old.vma", "vm/")
    assert Path("vm/vmstate").read_bytes() == bytes(64 * KIB) + b"kept".ljust(64 * KIB, b"\0")


def test_a_cut_image_is_not_padded_with_zeros() -> None:
    os.truncate(convert(noise(2 * MIB), "cut.qcow2"), MIB)
    assert "--salvage" in refusal("convert", "cut.qcow2", "copy") and not Path("copy").exists()


def test_nothing_is_overwritten_without_force_and_never_the_source_or_an_image_in_use() -> None:
    backup()
    write("vm/qemu-server.conf", b"old")
    assert "vm/qemu-server.conf: it exists; pass --force" in refusal("convert", "backup", "vm")
    assert os.listdir("vm") == ["qemu-server.conf"]
    restore("--force", "backup", "vm")
    assert Path("vm/qemu-server.conf").read_bytes() == CONFIG
    create("top.qcow2", backing=create("base.qcow2"))
    assert "the source is read from it" in refusal("convert", "--force", "top.qcow2", "base.qcow2")
    with open("backup", "rb") as archive:
        assert "the source is read from it" in refusal("convert", "--force", "-", "backup", stdin=archive)
    assert "the source is read from it" in shell("! diskport convert base.qcow2 - 2>&1 >>base.qcow2")
    with Server("top.qcow2"):
        assert "stop that one first, or choose another name" in refusal("convert", "--force", "backup", "top.qcow2")
    assert "it is a single disk" in refusal("convert", "-x", "drive-scsi0", "top.qcow2", "copy")


def test_the_names_in_an_archive_stay_inside_the_directory() -> None:
    write("odd.vma", vma.archive({"../disk": b"d"}, {"/config": b"c", "..": b""}))
    restore("odd.vma", "a/")
    assert sorted(os.listdir("a")) == ["%2E.", "%2E.%2Fdisk.raw", "%2Fconfig"]
    write("twice.vma", vma.archive({"disk": b"d"}, {"disk.raw": b"c"}))
    assert "two of its parts would be disk.raw" in refusal("convert", "--force", "twice.vma", "b/")


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("-O qcow2 backup -", "only a raw disk can go to standard output"),
        ("- new", "standard input: it ends after 0 bytes"),
        ("-P1 - new", "it can be read only once"),
        ("-o cluster_size=4k backup new", 'raw has no option "cluster_size"'),
        ("-O qcow2 -o backing_file=other backup new", 'no option "backing_file"'),
        ("-O qcow2 -o data_file=data backup vm/", "convert them one by one"),
        ("backup missing/new", "missing/new: cannot create it"),
        ("-O qcow2 -o data_file=../work/new backup new", "cannot be its own data file"),
        ("backup /dev/null", "not a regular file"),
        ("-c backup new", "qcow2"),
        ("--json backup -", "no room for --json"),
        ("--rate=1 backup new", "--rate"),
        ("--progress=xml backup new", "other than json"),
    ],
)
def test_a_mistake_is_explained(arguments: str, message: str) -> None:
    write("backup", vma.archive({"a": b"a", "b": b"b"}))
    assert message in refusal("convert", *arguments.split())
    assert os.listdir() == ["backup"]


def test_only_a_vma_comes_from_a_pipe() -> None:
    with create("disk.qcow2").open("rb") as image:
        assert "does not start like that; give a file" in refusal("convert", "-", "new", stdin=image)


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGTERM])
def test_an_interruption_leaves_nothing(number: int) -> None:
    with subprocess.Popen([DISKPORT, "convert", "-", "vm/"], stdin=subprocess.PIPE) as process:
        assert process.stdin
        process.stdin.write(vma.archive(DISKS)[: 5 * MIB])
        wait_until(Path("vm").exists)
        assert not any(name.startswith("drive") for name in os.listdir("vm"))
        process.send_signal(number)
        assert process.wait(PATIENCE) == -number
    assert os.listdir() == []


def test_a_file_is_synced_before_it_gets_its_name() -> None:
    backup()
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    traced = "trace=pwrite64,fdatasync,fsync,renameat2"
    run("strace", "-f", "-o", "calls", "-e", traced, DISKPORT, "convert", "backup", "disk", env=environment)
    calls = [line.split()[1].split("(")[0] for line in Path("calls").read_text().splitlines() if "(" in line.split()[1]]
    last_write = len(calls) - calls[::-1].index("pwrite64")
    assert calls[last_write] == "fdatasync" and calls[-2:] == ["renameat2", "fsync"]


def test_a_terminal_gets_a_progress_bar_and_no_disk() -> None:
    ours, theirs = pty.openpty()
    subprocess.run([DISKPORT, "convert", backup(), "disk"], stderr=theirs, check=True)
    assert re.search(rb"\r\[[#.]{30}\] \d+%, .* left", os.read(ours, 65536))
    done = subprocess.run([DISKPORT, "convert", "backup", "-"], stdout=theirs, stderr=subprocess.PIPE)
    assert done.returncode == 1 and b"standard output is a terminal" in done.stderr


def test_a_huge_disk_that_lacks_its_clusters_fails_quickly() -> None:
    write("huge.vma", vma.header({"drive-scsi0": 200 * TIB}, {}) + vma.extent([(1, 3_000_000_000, b"x")]))
    assert "ends before all clusters" in refusal("convert", "-O", "qcow2", "huge.vma", "disk")


@pytest.mark.system
@pytest.mark.parametrize("kind", ["raw", "qcow2"])
@pytest.mark.parametrize("file_system_kind", ["tmpfs", "ext4"])
def test_storage_that_fills_up_gets_its_space_back(file_system_kind: str, kind: str) -> None:
    with file_system(file_system_kind, 8 * MIB) as folder:
        before = os.listdir(folder), os.statvfs(folder).f_bfree
        assert "No space left on device" in refusal("convert", "-O", kind, backup(), f"{folder}/vm/")
        os.sync()
        assert (os.listdir(folder), os.statvfs(folder).f_bfree) == before


@pytest.mark.system
def test_a_block_device_gets_the_zeros_too() -> None:
    backup(shuffle=True)
    old = noise(40 * MIB)
    with loop_device(write("store", old)) as device:
        assert "it is a block device; pass --force" in refusal("convert", "backup", device)
        assert "only a raw disk" in refusal("convert", "--force", "-O", "qcow2", "backup", device)
        assert "enlarge it" in refusal("convert", "--force", create("large.qcow2", "41M"), device)
        restore("--force", "backup", device)
        assert_same(Path("store").read_bytes(), DISK + old[len(DISK) :])
        damaged("the stream is cut")
        assert "damaged" in refusal("convert", "--force", "backup", device)
        assert_same(Path("store").read_bytes(), DISK + old[len(DISK) :])
        run("mkfs.ext4", "-qF", device)
        with mounted(device):
            assert "it is mounted or otherwise in use" in refusal("convert", "--force", "backup", device)


@pytest.mark.system
@pytest.mark.uninstrumented
def test_a_thin_volume_stays_thin() -> None:
    backup()
    write("expected", DISK)
    output = in_guest(
        """
        truncate -s 4M metadata; truncate -s 64M data
        dmsetup create pool --table "0 131072 thin-pool $(losetup -f --show metadata) $(losetup -f --show data) 128 0"
        dmsetup mknodes; dmsetup message pool 0 'create_thin 0'
        dmsetup create thin --table '0 65536 thin /dev/mapper/pool 0'; dmsetup mknodes
        echo old | dd of=/dev/mapper/thin bs=1M seek=20 conv=fsync
        diskport convert --force $HOST/backup /dev/mapper/thin
        cmp -n $(stat -c%s $HOST/expected) $HOST/expected /dev/mapper/thin
        dmsetup status thin
    """
    )
    (sectors,) = re.findall(r"^0 65536 thin (\d+)", output, re.M)
    assert int(sectors) * 512 < 12 * MIB


@pytest.mark.system
def test_map_gives_each_disk_a_target_of_its_own_in_one_pass() -> None:
    backup()
    with loop_device(write("store", noise(MIB))) as device:
        mapping = ["--map", f"drive-scsi0={device}", "--map", "drive-scsi1=second.qcow2"]
        assert "--force" in refusal("convert", *mapping, "backup")
        assert "two parts" in refusal("convert", *mapping, "--map", "qemu-server.conf=./second.qcow2", "backup")
        assert "leave out TARGET" in refusal("convert", *mapping, "backup", "other")
        shell(f"cat backup | diskport convert --force {' '.join(mapping)} -")
    assert_same(Path("store").read_bytes()[: 300 * KIB], DISKS["drive-scsi0"])
    assert_same(qemu_read("second.qcow2"), DISK)

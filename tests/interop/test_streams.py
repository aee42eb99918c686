"""Streams from the real zstd, pzstd, gzip, pigz and lzop, and the index that makes them seekable."""
import errno
import functools
import os
import pty
import shutil
import stat
import subprocess
import zlib
from pathlib import Path

import pytest

import vma
from harness import (
    DISKPORT,
    KIB,
    MIB,
    Server,
    attempt,
    errno_of,
    info,
    read_in_random_order,
    refusal,
    refusal_to_serve,
    run,
)
from images import assert_same, compress, compressible, convert, noise, peek, poke, write

# Offsets in the header of an index.
INDEX_VERSION, INDEX_CHANGE_TIME, INDEX_HEADER_SIZE = 16, 36, 104


@functools.cache
def disk() -> bytes:
    """Over three zstd jobs, with parts that do not compress and parts that compress to nothing."""
    text = compressible(3 * MIB)
    varied = b"".join(text.translate(bytes((byte + turn) % 256 for byte in range(256))) for turn in range(5))
    return varied + noise(MIB) + bytes(9 * MIB) + text[: MIB + 77]


def indexes() -> list[Path]:
    return sorted(Path(os.environ["XDG_CACHE_HOME"], "diskport").glob("*"))


@pytest.mark.parametrize(
    "command",
    [
        "zstd --threads=1",
        "zstd --threads=2 --rsyncable",
        "zstd --single-thread",
        "zstd -1 -T2 --no-check",
        "zstd -9 -T2",
        "zstd -19 -T2 --zstd=strategy=7,searchLog=1,targetLength=16",
        "zstd --long=27",
        "zstd -c plain",
        "zstd --fast=5 --zstd=windowLog=10",
        "pzstd -q -p 2",
        "split -b 300k --filter=zstd",
        "gzip --rsyncable",
        "gzip -1",
        "pigz -p 2 --rsyncable",
        "pigz -0",
        "pigz -H",
        "split -b 3000k --filter='gzip -1'",
        "gzip -1; head -c 999 /dev/zero",
        "lzop",
        "lzop -1 --crc32",
        "lzop -7 -F",
        "lzop --filter=3",
        "split -b 7000k --filter=lzop",
    ],
)
def test_every_variant_reads_in_random_order(command: str) -> None:
    with Server(compress(command, disk())) as server:
        handle = server.connect()
        assert handle.is_read_only()
        assert_same(read_in_random_order(handle), disk())
        assert "warning" not in server.log


@pytest.mark.parametrize("command", ["zstd --threads=1", "zstd --threads=1 --rsyncable", "gzip -1", "lzop"])
def test_vzdump_streams_need_no_copy_of_their_data_in_the_index(command: str) -> None:
    archive = compress(command, disk())
    run(DISKPORT, "index", archive)
    assert indexes()[0].stat().st_size < 0.15 * archive.stat().st_size


@pytest.mark.parametrize("command", ["zstd --threads=1 --rsyncable", "gzip -1"])
def test_the_index_of_an_encrypted_disk_has_no_histories(command: str) -> None:
    data = noise(24 * MIB)
    with Server(compress(command, data)) as server:
        assert_same(read_in_random_order(server.connect()), data)
    assert indexes()[0].stat().st_size < 16 * KIB


@pytest.mark.parametrize("command, period", [("zstd --threads=1", 250 * KIB), ("gzip", 31 * KIB)])
def test_a_history_that_does_not_compress_is_kept_if_it_is_referred_to(command: str, period: int) -> None:
    data = noise(period) * (24 * MIB // period)
    with Server(compress(command, data)) as server:
        assert_same(read_in_random_order(server.connect()), data)
    assert indexes()[0].stat().st_size > 2 * period


class HandMadeFrame:
    """A zstd frame from RFC 8878. After a block with a match, a job seems to start."""

    def __init__(self) -> None:
        self.blocks: list[tuple[int, bytes]] = []
        self.content = b""
        self.last_offset = 1

    def add_raw(self, data: bytes) -> None:
        self.blocks += [(0, data[at : at + 128 * KIB]) for at in range(0, len(data), 128 * KIB)]
        self.content += data

    def add_match(self, offset_code: int) -> None:
        """Adds three literals and a match of eight bytes. The code 0 repeats the last offset."""
        self.last_offset = (1 << offset_code) - 3 if offset_code else self.last_offset
        bits = (1 << offset_code).to_bytes(offset_code // 8 + 1, "little")
        self.blocks.append((2, b"\x18abc" + bytes([1, 0x54, 3, offset_code, 5]) + bits))
        self.content += b"abc"
        self.content += self.content[-self.last_offset :][:8]

    def write(self) -> Path:
        frame = b"\x28\xb5\x2f\xfd\x04\x50"  # with a checksum, and a window of 1 MiB
        for number, (kind, block) in enumerate(self.blocks, 1):
            frame += (len(block) << 3 | kind << 1 | (number == len(self.blocks))).to_bytes(3, "little") + block
        frame += compress("zstd", self.content).read_bytes()[-4:]
        assert subprocess.check_output(["zstd", "-d"], input=frame) == self.content
        return write("hand-made.zst", frame)


@pytest.mark.parametrize(
    "offset_code, passes", [(12, 1), (19, 1), (0, 2)], ids=["a true job", "a far match", "a repeated offset"]
)
def test_a_wrong_guess_at_a_job_gives_no_wrong_byte(offset_code: int, passes: int) -> None:
    frame, data = HandMadeFrame(), noise(4 * MIB)
    for number, code in enumerate((10, 10, offset_code, 10)):
        frame.add_raw(data[number * MIB : (number + 1) * MIB] if code == 10 else data[: 128 * KIB])
        frame.add_match(code)
    with Server(frame.write()) as server:
        assert_same(server.read(), frame.content)
        assert server.log.count("read again") == passes - 1 and "warning" not in server.log


@pytest.mark.parametrize("command", ["zstd", "gzip"])
def test_a_segment_that_decays_after_its_start_was_read_gives_eio(command: str) -> None:
    data = noise(4 * MIB)
    archive = compress(command, data)
    with Server(archive) as server:
        handle = server.connect()
        assert handle.pread(4 * KIB, 0) == data[: 4 * KIB]
        poke(archive, MIB, b"rot")
        assert errno_of(handle.pread, 8 * KIB, MIB - 4 * KIB) == errno.EIO
        assert handle.pread(4 * KIB, 0) == data[: 4 * KIB]


@pytest.mark.concurrent
@pytest.mark.parametrize("flags", ["--cache-size=256M", "--cache-size=1M", "--cache=none"])
def test_sequential_readers_side_by_side(flags: str) -> None:
    with Server(flags, compress("zstd -T2", vma.archive({"drive-scsi0": disk()}))) as server:
        run("nbdcopy", "--connections=4", "--threads=4", server.uri(), "out")
    assert_same(Path("out").read_bytes(), disk())


@pytest.mark.parametrize("name, command", [("disk.qcow2", "gzip"), ("disk.qed", "lzop"), ("disk.qcow2", "zstd")])
def test_any_format_inside(name: str, command: str) -> None:
    data = compressible(2 * MIB)
    image = compress(command, convert(data, name).read_bytes(), "renamed")
    with Server(image) as server:
        assert_same(server.read(), data)
    assert (info(image)["format"], info(image)["virtual-size"]) == (name[5:], 2 * MIB)
    assert "no damage" in run(DISKPORT, "check", image)


def test_with_f_raw_only_the_name_says_that_a_file_is_compressed() -> None:
    image = compress("gzip", b"inner", "disk.raw.gz")
    shutil.copy(image, "disk.raw")
    with Server("-f", "raw", image, "disk.raw") as server:
        assert (server.read("disk.raw.gz"), server.read("disk.raw")) == (b"inner", image.read_bytes())
    assert info(image)["virtual-size"] == 5


def test_a_window_over_128_mib_is_refused() -> None:
    assert "window" in refusal_to_serve(compress("zstd --long=28", b"data"))


def test_the_index_is_private_and_used_again() -> None:
    archive = compress("zstd", compressible(MIB))
    assert "indexing" in attempt(DISKPORT, "index", archive).stderr
    (index,) = indexes()
    assert stat.S_IMODE(index.stat().st_mode) == 0o600 and stat.S_IMODE(index.parent.stat().st_mode) == 0o700
    assert sorted(os.listdir()) == [archive.name, "plain"]
    with Server(archive) as server:
        assert_same(server.read(), compressible(MIB))
        assert "indexing" not in server.log


@pytest.mark.parametrize("fault", ["archive", "version", "body", "cut", "empty", "writable by others"])
def test_an_index_that_cannot_be_trusted_is_rebuilt(fault: str) -> None:
    data = noise(3 * MIB)
    archive = compress("pigz -0", data)
    run(DISKPORT, "index", archive)
    (index,), before = indexes(), archive.stat()
    middle_of_body = (INDEX_HEADER_SIZE + index.stat().st_size) // 2
    if fault == "archive":
        data = data[:MIB] + b"x" + data[MIB + 1 :]
        assert compress("pigz -0", data).stat().st_size == before.st_size
        os.utime(archive, ns=(before.st_atime_ns, before.st_mtime_ns))
    elif fault in ("version", "body"):
        offset = INDEX_VERSION if fault == "version" else middle_of_body
        poke(index, offset, peek(index, offset, "B") ^ 2, "B")
    elif fault == "writable by others":
        index.chmod(0o666)
    else:
        os.truncate(index, middle_of_body if fault == "cut" else 0)
    with Server(archive) as server:
        assert "indexing" in server.log
        assert_same(server.read(), data)
    assert "indexing" not in attempt(DISKPORT, "index", archive).stderr


def archive_of_kind(kind: str, data: bytes) -> Path:
    backup = vma.archive({"drive-scsi0": data})
    return write("backup.vma", backup) if kind == "plain" else compress(kind, backup)


@pytest.mark.parametrize("kind", ["plain", "zstd", "lzop", "xz -0 --block-size=1M"])
def test_a_change_that_is_not_to_the_content_keeps_the_index(kind: str) -> None:
    data = compressible(5 * MIB)
    archive = archive_of_kind(kind, data)
    run(DISKPORT, "index", archive)
    (index,) = indexes()
    os.link(index, "first-index")
    link = Path("link")
    for change, name in ((f"chmod 400 {archive}", archive), (f"ln {archive} link", link), ("touch link", archive)):
        run("sh", "-c", change)
        with Server(name) as server:
            assert_same(server.read(), data)
        assert indexes() == [index] and index.samefile("first-index")
        assert peek(index, INDEX_CHANGE_TIME, "<Q") == archive.stat().st_ctime_ns


def test_a_hidden_change_in_the_middle_is_found() -> None:
    data = noise(8 * MIB)
    first, *middle, last = vma.pieces({"drive-scsi0": data}, per_extent=16)
    archive = write("backup.vma", b"".join([first, *middle, last]))
    run(DISKPORT, "index", archive)
    before = archive.stat()
    archive.write_bytes(b"".join([first, *reversed(middle), last]))
    os.utime(archive, ns=(before.st_atime_ns, before.st_mtime_ns))
    archive.chmod(0o400)
    with Server(archive) as server:
        assert_same(server.read(), data)
        assert "out of date" in server.log


def set_version(index: Path, version: int) -> None:
    poke(index, INDEX_VERSION, version, "<I")
    poke(index, INDEX_HEADER_SIZE - 4, zlib.crc32(index.read_bytes()[: INDEX_HEADER_SIZE - 4]), "<I")


@pytest.mark.parametrize("version, is_rebuilt", [(2, True), (3, True), (4, False), (5, True)])
def test_an_intact_index_of_an_unusable_version_is_rebuilt(version: int, is_rebuilt: bool) -> None:
    archive = compress("zstd", compressible(MIB))
    run(DISKPORT, "index", archive)
    set_version(indexes()[0], version)
    assert ("indexing" in attempt(DISKPORT, "index", archive).stderr) == is_rebuilt


def test_an_archive_that_decays_while_served_gives_eio() -> None:
    archive = compress("zstd", noise(MIB))
    with Server(archive) as server:
        handle = server.connect()
        poke(archive, 5000, b"rot")
        assert errno_of(handle.pread, 8 * KIB, 0) == errno.EIO


def test_several_processes_build_one_index() -> None:
    archive = compress("zstd", disk())
    builders = [subprocess.Popen([DISKPORT, "index", archive], stderr=subprocess.DEVNULL) for _ in range(3)]
    assert [builder.wait() for builder in builders] == [0, 0, 0]
    assert len(indexes()) == 1
    with Server(archive) as server:
        assert "indexing" not in server.log
        assert_same(server.read(), disk())


def test_serving_works_without_a_writable_cache() -> None:
    archive = compress("zstd --single-thread", disk())
    with Server("--index-dir", "plain/below-a-file", archive) as server:
        assert_same(server.read(), disk())
        assert "will not be kept" in server.log
    assert "--index-dir" in refusal("index", "--index-dir", "plain/below-a-file", archive)


def test_prune_drops_only_indexes_whose_archive_is_gone() -> None:
    kept, gone = compress("gzip", b"a", "kept.gz"), compress("gzip", b"b", "gone.gz")
    run(DISKPORT, "index", "--index-dir", "here", kept, gone)
    write("here/notes.index", b"not ours")
    gone.unlink()
    run(DISKPORT, "index", "--index-dir", "here", "--prune")
    assert len(os.listdir("here")) == 2 and Path("here/notes.index").exists()
    assert "indexing" not in attempt(DISKPORT, "index", "--index-dir", "here", kept).stderr


def test_progress_is_a_bar_on_a_terminal_only() -> None:
    archive = compress("zstd", compressible(MIB))
    screen, terminal = pty.openpty()
    subprocess.run([DISKPORT, "index", "--index-dir", "a", archive], stderr=terminal, check=True)
    shown = os.read(screen, 65536).decode()
    assert "\r[" in shown and "left" in shown
    logged = attempt(DISKPORT, "index", archive).stderr
    assert "100%" in logged and "\x1b" not in logged

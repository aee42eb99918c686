"""Images made, changed and judged by QEMU, and edited byte by byte."""
import array
import contextlib
import json
import random
import struct
import subprocess
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Union

from harness import KIB, MIB, Word, attempt, background, run

PathName = Union[str, Path]
COPIED = 1 << 63
OFFSET_MASK = 0x00FFFFFFFFFFFE00


def noise(size: int, seed: int = 0) -> bytes:
    return random.Random(seed).randbytes(size)


def compressible(size: int, seed: int = 0) -> bytes:
    """About half as large when compressed, with matches near and far, and different everywhere."""
    rng = random.Random(seed)
    data = bytearray(rng.randbytes(64))
    while len(data) < size:
        start = len(data) - rng.randrange(1, min(len(data), rng.choice([30 * KIB, 3 * MIB])))
        data += data[start : start + rng.randrange(600)] + rng.randbytes(rng.randrange(300)).hex().encode()
    return bytes(data[:size])


def write(path: PathName, data: bytes) -> Path:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(data)
    return Path(path)


def settings(text: str) -> Path:
    return write("settings.toml", text.encode())


def format_of(path: PathName) -> str:
    return Path(path).suffix[1:]


def create(path: PathName, size: Word = "4M", options: str = "", backing: PathName = "") -> Path:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    run(
        "qemu-img",
        "create",
        "-q",
        "-f",
        format_of(path),
        *(["-o", options] if options else []),
        *(["-u", "-b", backing, "-F", format_of(backing)] if backing else []),
        path,
        size,
    )
    return Path(path)


def convert(data: bytes, path: PathName, *flags: Word) -> Path:
    source = write(f"{path}.source", data)
    run("qemu-img", "convert", "-f", "raw", "-O", format_of(path), *flags, source, path)
    source.unlink()
    return Path(path)


def compress(command: str, data: bytes, name: str = "disk.raw.z") -> Path:
    """Pipes the data through a shell command, and leaves it in the file "plain" too."""
    write("plain", data)
    run("sh", "-c", f"({command}) <plain >{name}")
    return Path(name)


def qemu_io(target: PathName, *commands: str, flags: tuple[Word, ...] = ()) -> str:
    output = run("qemu-io", *flags, *(word for command in commands for word in ("-c", command)), target)
    assert "failed" not in output, output
    return output


@contextlib.contextmanager
def held_by_qemu(image: PathName) -> Iterator[int]:
    """Has qemu-io keep the image open for writing, and yields its process ID."""
    with background("qemu-io", image, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as qemu:
        assert qemu.stdout is not None and qemu.stdout.read(8) == b"qemu-io>"
        yield qemu.pid


def qemu_read(*source: Word) -> bytes:
    run("qemu-img", "convert", "-O", "raw", *source, "read-by-qemu")
    return Path("read-by-qemu").read_bytes()


def qemu_info(path: PathName) -> Any:
    """Leaves out QEMU's description of its own block nodes, which newer versions add."""
    described = json.loads(run("qemu-img", "info", "--output=json", path))
    described.pop("children", None)
    return described


def qemu_check(*target: Word) -> int:
    """0 clean, 2 corrupt, 3 only leaks."""
    return attempt("qemu-img", "check", *target).returncode


def compressed_clusters(path: PathName) -> int:
    return int(json.loads(run("qemu-img", "check", "--output=json", path)).get("compressed-clusters", 0))


def assert_clean(*target: Word) -> None:
    assert "No errors were found" in run("qemu-img", "check", *target)


def assert_same(actual: bytes, expected: bytes) -> None:
    if actual != expected:
        assert len(actual) == len(expected)
        first = next(at for at in range(len(actual)) if actual[at] != expected[at])
        raise AssertionError(
            f"differs from byte {first}: {actual[first:first + 8]!r}, " f"expected {expected[first:first + 8]!r}"
        )


def peek(path: PathName, offset: int, layout: str = ">Q") -> int:
    with open(path, "rb") as file:
        file.seek(offset)
        return int(struct.unpack(layout, file.read(struct.calcsize(layout)))[0])


def poke(path: PathName, offset: int, value: Union[int, bytes], layout: str = ">Q") -> None:
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(value if isinstance(value, bytes) else struct.pack(layout, value))


class Qcow2:
    """Where things lie in a qcow2 image with the default sizes."""

    INCOMPATIBLE, COMPATIBLE, AUTOCLEAR = 72, 80, 88

    def __init__(self, path: PathName) -> None:
        self.path = path
        self.l1 = peek(path, 40)
        self.l2 = peek(path, self.l1) & OFFSET_MASK
        self.refcount_table = peek(path, 48)
        self.refcount_block = peek(path, self.refcount_table)

    def data(self, cluster: int) -> int:
        return peek(self.path, self.l2 + 8 * cluster) & OFFSET_MASK

    def set_entry(self, cluster: int, entry: int) -> None:
        poke(self.path, self.l2 + 8 * cluster, entry)

    def set_refcount(self, offset: int, count: int) -> None:
        poke(self.path, self.refcount_block + 2 * (offset >> 16), count, ">H")


class Qed:
    FEATURES, COMPAT, AUTOCLEAR = 16, 24, 32
    NEED_CHECK = 2

    def __init__(self, path: PathName) -> None:
        self.path = path
        self.l1 = peek(path, 40, "<Q")
        self.l2 = peek(path, self.l1, "<Q")

    def data(self, cluster: int) -> int:
        return peek(self.path, self.l2 + 8 * cluster, "<Q")

    def set_entry(self, cluster: int, entry: int) -> None:
        poke(self.path, self.l2 + 8 * cluster, entry, "<Q")

    def needs_check(self) -> bool:
        return bool(peek(self.path, self.FEATURES, "<Q") & self.NEED_CHECK)

    def mark_dirty(self) -> None:
        poke(self.path, self.FEATURES, peek(self.path, self.FEATURES, "<Q") | self.NEED_CHECK, "<Q")


def full_qcow2(path: PathName, size: int, snapshots: int = 0) -> Path:
    """An image whose clusters are all allocated, and none beside its neighbour's. Its data is one hole."""
    cluster = 64 * KIB
    count = size // cluster
    tables = -(-count // (cluster // 8))
    blocks = (count + tables) // (cluster // 2) + 2
    first_l1 = 2 + blocks
    snapshot_table = first_l1 + 1 + snapshots
    first_l2 = snapshot_table + 1
    first_data = first_l2 + tables

    def pointers(numbers: Iterable[int], flag: int = 0) -> bytes:
        words = array.array("Q", (number * cluster | flag for number in numbers))
        words.byteswap()
        return words.tobytes()

    def snapshot(number: int) -> bytes:
        name = b"%04d" % number
        return struct.pack(">QIHH20xI8xQ", (first_l1 + number) * cluster, tables, 4, 4, 16, size) + name + name

    header = struct.pack(">4sI12xIQ4xI", b"QFI\xfb", 3, 16, size, tables)
    header += struct.pack(">QQIIQ24xII", first_l1 * cluster, cluster, 1, snapshots, snapshot_table * cluster, 4, 104)
    flag = 0 if snapshots else COPIED
    pieces = {
        0: header,
        1: pointers(range(2, first_l1)),
        2: struct.pack(">H", 1) * first_l2 + struct.pack(">H", 1 + snapshots) * (tables + count),
        snapshot_table: b"".join(map(snapshot, range(1, snapshots + 1))) or bytes(8),
        first_l2: pointers((first_data + index * 2654435761 % count for index in range(count)), flag),
    }
    pieces |= dict.fromkeys(range(first_l1, snapshot_table), pointers(range(first_l2, first_data), flag))
    if not snapshots:
        pieces[2] = pieces[2][: 2 * snapshot_table] + bytes(2) + pieces[2][2 * first_l2 :]
    with open(path, "wb") as image:
        for number, content in pieces.items():
            image.seek(number * cluster)
            image.write(content)
        image.truncate((first_data + count) * cluster)
    return Path(path)

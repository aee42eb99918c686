"""Loop devices and small file systems. They need root."""
import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path

from harness import KIB, Word, require_system_test, run


def as_root(*command: Word) -> str:
    require_system_test()
    return run(*command)


@contextlib.contextmanager
def loop_device(store: Path) -> Iterator[Path]:
    device = Path(as_root("losetup", "--find", "--show", store).strip())
    try:
        yield device
    finally:
        as_root("losetup", "--detach", device)


@contextlib.contextmanager
def mounted(*source: Word) -> Iterator[Path]:
    point = Path("mnt").resolve()
    point.mkdir()
    as_root("mount", *source, point)
    try:
        yield point
    finally:
        as_root("umount", "--lazy", point)


@contextlib.contextmanager
def file_system(kind: str, size: int) -> Iterator[Path]:
    if kind == "tmpfs":
        source: list[Word] = ["-t", "tmpfs", "-o", f"size={size}", "none"]
    else:
        run("truncate", "-s", size, "file-system")
        run(f"mkfs.{kind}", "-q", *(["-b", "4096", "-m", "0"] if kind == "ext4" else []), "file-system")
        source = ["-o", "loop", "file-system"]
    with mounted(*source) as point:
        yield point


def fill(folder: Path, leave: int = 0) -> Path:
    """Takes all of a file system's space but `leave` bytes, and returns the file that holds it."""
    with open(folder / "ballast", "ab", buffering=0) as ballast:
        # A sync gives back what was only set aside, so there may be room again after one.
        for step in (1024 * KIB, 4 * KIB, 4 * KIB):
            try:
                while True:
                    ballast.write(b"b" * step)
            except OSError as error:
                assert error.errno == errno.ENOSPC
            run("sync", "--file-system", folder)
        ballast.truncate(os.fstat(ballast.fileno()).st_size - leave)
    return folder / "ballast"


def space_of(path: Path) -> int:
    with open(path, "rb") as file:
        os.fsync(file.fileno())
    return path.stat().st_blocks * 512

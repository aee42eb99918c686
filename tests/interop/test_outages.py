"""A read that the storage fails says nothing about the bytes, so it must never pass for damage."""
import contextlib
import errno
import tarfile
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import DISKPORT, KIB, MIB, Server, Word, attempt, errno_of, refusal, run
from images import assert_same, compress, convert, noise, peek, write
from remote import nbdkit_on, reserved_port, uri

DATA = noise(4 * MIB)


@contextlib.contextmanager
def upstream(*arguments: Word) -> Iterator[str]:
    with reserved_port() as port, nbdkit_on(port, "-r", *arguments):
        yield uri(port)


def down_while_marked(image: Path) -> contextlib.AbstractContextManager[str]:
    """Fails all reads while the file `outage` exists."""
    return upstream("--filter=error", "file", image, "error-pread-rate=1", f"error-pread-file={Path.cwd()}/outage")


def failing_at(offset: int, image: Path) -> contextlib.AbstractContextManager[str]:
    """Fails the reads that touch the sector at this offset."""
    areas = f"0 +\n0 {offset} +\n{offset} 512 -\n{offset + 512} {image.stat().st_size} +\n"
    return upstream("--filter=ddrescue", "file", image, f"ddrescue-mapfile={write('map', areas.encode())}")


def partitioned(table: str) -> Path:
    disk = write("disk.raw", bytes(MIB) + DATA + bytes(7 * MIB))
    run("sfdisk", "-q", disk, input=f"label: {table}\n,4M\n" + (",,E\n,2M\n" if table == "dos" else ""))
    return disk


@pytest.mark.parametrize("table, offset", [("gpt", 1024), ("gpt", MIB + 4096), ("dos", MIB), ("dos", 5 * MIB)])
def test_no_list_of_volumes_is_made_without_one_of_its_sectors(table: str, offset: int) -> None:
    with failing_at(offset, partitioned(table)) as remote:
        assert "the server cannot read" in refusal("volumes", remote)


def test_salvaging_gives_no_zeros_for_an_outage() -> None:
    with down_while_marked(compress("xz -0 --block-size=256k", DATA, "disk.raw.xz")) as remote:
        with Server("--salvage", remote) as server:
            handle = server.connect()
            write("outage", b"")
            assert errno_of(handle.pread, KIB, 3 * MIB) == errno.EIO
            Path("outage").unlink()
            assert_same(server.read(), DATA)


def test_a_check_does_not_call_an_outage_corruption() -> None:
    with failing_at(3 * MIB, convert(DATA, "disk.vdi")) as remote:
        done = attempt(DISKPORT, "check", remote)
    assert done.returncode == 1 and "the server cannot read" in done.stderr, done


def test_a_qcow2_is_not_served_without_knowing_where_its_tables_are() -> None:
    image = convert(DATA, "disk.qcow2")
    with failing_at(peek(image, 48, ">Q"), image) as remote:
        assert "the server cannot read" in refusal("convert", remote, "copy.raw")


def test_a_member_that_cannot_be_read_does_not_become_an_ordinary_file() -> None:
    with tarfile.open("disks.tar", "w") as archive:
        archive.add(write("first.raw", DATA))
        archive.add(convert(DATA, "second.qcow2"), "second")
    with tarfile.open("disks.tar") as archive:
        start = archive.getmember("second").offset_data
    with failing_at(start, Path("disks.tar")) as remote:
        assert "the server cannot read" in refusal("info", "-f", "tar", remote)

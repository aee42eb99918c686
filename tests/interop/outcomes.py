"""What a read-only image gives: its bytes, read errors, or a verdict of `diskport check`."""
import errno
from typing import Any

from harness import DISKPORT, Server, Word, attempt, errno_of, read_in_random_order
from images import assert_same


def assert_reads(expected: bytes, *arguments: Word, export: str = "") -> str:
    """Returns the server's log."""
    with Server(*arguments) as server:
        handle = server.connect(export)
        assert handle.is_read_only()
        assert_same(read_in_random_order(handle), expected)
        return server.log


def assert_unreadable(handle: Any, offset: int) -> None:
    assert errno_of(handle.pread, 512, offset) == errno.EIO


def damage_found_in(*arguments: Word) -> str:
    done = attempt(DISKPORT, "check", *arguments)
    assert done.returncode == 2, done
    return done.stdout

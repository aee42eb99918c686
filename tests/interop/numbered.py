"""A client whose changes are numbered, so that a copy of its disks tells which moment it shows."""
import contextlib
import random
import re
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from harness import KIB, wait_until

SECTOR = 512


class NumberedWriter:
    """Changes the disks in turn, each change after the answer to the one before."""

    def __init__(self, handles: Sequence[Any], initial: Sequence[bytes]) -> None:
        self.handles = handles
        self.initial = initial
        self.answered = 0

    def change(self, number: int) -> tuple[int, int, bytes]:
        """The disk, the offset and the bytes. Every seventh change writes zeros."""
        rng = random.Random(number)
        disk = number % len(self.handles)
        length = rng.choice([SECTOR, 4 * KIB, 64 * KIB, 200 * KIB])
        offset = rng.randrange((len(self.initial[disk]) - length) // SECTOR + 1) * SECTOR
        sector = bytes(SECTOR) if number % 7 == 6 else (b"<change %09d>" % number).ljust(SECTOR, b".")
        return disk, offset, sector * (length // SECTOR)

    def step(self) -> None:
        disk, offset, data = self.change(self.answered)
        if data[0]:
            self.handles[disk].pwrite(data, offset)
        else:
            self.handles[disk].zero(len(data), offset)
        self.answered += 1

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """A change that fails makes the block fail."""
        stop = threading.Event()

        def work() -> None:
            while not stop.wait(0.001):
                self.step()

        with ThreadPoolExecutor(1) as pool:
            start, working = self.answered, pool.submit(work)
            try:
                wait_until(lambda: self.answered > start + 10 or working.done())
                yield
            finally:
                stop.set()
            working.result()

    def moment_of(self, *copies: bytes) -> int:
        """The number of changes after which the disks were equal to the copies. Fails if there is none."""
        last = max((int(found) for copy in copies for found in re.findall(rb"<change (\d{9})>", copy)), default=-1)
        disks = [bytearray(disk) for disk in self.initial]
        moment = None
        # Zeros carry no number, and may have covered the changes before them.
        for number in range(last + 9):
            if number > last and disks == list(copies):
                moment = number
            disk, offset, data = self.change(number)
            disks[disk][offset : offset + len(data)] = data
        assert moment is not None, f"no prefix of the changes gives these disks; they have change {last}"
        return moment

    def assert_current(self, *copies: bytes) -> None:
        assert self.moment_of(*copies) >= self.answered

    def assert_has_answered(self, copy: bytes) -> None:
        """For one disk whose server was killed, which may have made a part of the unanswered change."""
        disk = bytearray(self.initial[0])
        for _, offset, data in map(self.change, range(self.answered)):
            disk[offset : offset + len(data)] = data
        _, offset, data = self.change(self.answered)
        for start in range(offset, offset + len(data), SECTOR):
            if copy[start : start + SECTOR] == data[:SECTOR]:
                disk[start : start + SECTOR] = data[:SECTOR]
        is_right = disk == copy
        assert is_right, f"the disk is not as {self.answered} changes have left it"

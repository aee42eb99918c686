"""A server that dies loses nothing that it has answered, and the keeper that sees to it."""
import array
import contextlib
import ctypes
import json
import os
import random
import signal
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import nbd
import pytest

from harness import DISKPORT, KIB, MIB, PATIENCE, Server, Word, attempt, await_end, background, extents, run, wait_until
from images import assert_clean, assert_same, create, noise, qemu_check, qemu_io, qemu_read, write
from remote import freeze

SIZE, SECTOR, WRITERS, KILLS = 12 * MIB, 512, 3, 20
DIRTY = "qemu:dirty-bitmap:b"
SECRET = ("--object", "secret,id=key,file=passphrase")
NO_CORE = ("prlimit", "--core=0")


class Model:
    """What the answers say that the disk holds. Each writer owns every third stripe, and they share clusters."""

    STRIPE = 300 * KIB + SECTOR

    def __init__(self, content: bytes) -> None:
        self.content = bytearray(content)
        self.unanswered: dict[int, tuple[int, bytes]] = {}
        self.answered_sectors: set[int] = set()
        self.requested_sectors: set[int] = set()

    def change(self, handle: Any, writer: int, rng: random.Random) -> None:
        stripe = rng.randrange(writer, SIZE // self.STRIPE, WRITERS) * self.STRIPE
        offset = stripe + rng.randrange(0, self.STRIPE, SECTOR)
        kind = rng.choices(["write", "zero", "trim"], [4, 1, 1])[0]
        longest = 24 * KIB if kind == "write" else 200 * KIB
        length = min(rng.randrange(SECTOR, longest, SECTOR), stripe + self.STRIPE - offset)
        data = rng.randbytes(length) if kind == "write" else bytes(length)
        sectors = range(offset // SECTOR, (offset + length) // SECTOR)
        self.requested_sectors.update(sectors)
        self.unanswered[writer] = (offset, data)
        if kind == "write":
            handle.pwrite(data, offset)
        elif kind == "zero":
            handle.zero(length, offset, rng.choice([0, nbd.CMD_FLAG_NO_HOLE]))
        else:
            handle.trim(length, offset)
            data = handle.pread(length, offset)  # A trim may leave some of it.
        self.content[offset : offset + length] = data
        self.answered_sectors.update(sectors)
        del self.unanswered[writer]

    def judge(self, found: bytes) -> None:
        for offset, data in self.unanswered.values():
            for at in range(0, len(data), SECTOR):
                span = slice(offset + at, offset + at + SECTOR)
                if found[span] == data[at : at + SECTOR]:
                    self.content[span] = found[span]
        self.unanswered.clear()
        assert_same(found, bytes(self.content))


def dirty_sectors(server: Server) -> set[int]:
    found = extents(server.connect(contexts=[DIRTY]), DIRTY)
    return {sector for at, length, flags in found if flags for sector in range(at // SECTOR, (at + length) // SECTOR)}


def write_until_killed(server: Server, model: Model, rng: random.Random) -> None:
    answers = threading.Semaphore(0)

    def work(writer: int, handle: Any, seed: float) -> None:
        own = random.Random(seed)
        with pytest.raises(nbd.Error):
            while True:
                model.change(handle, writer, own)
                answers.release()
        assert handle.aio_is_dead() or handle.aio_is_closed(), "a request has failed"

    with ThreadPoolExecutor(WRITERS) as pool:
        jobs = [pool.submit(work, writer, server.connect(), rng.random()) for writer in range(WRITERS)]
        is_busy = all(answers.acquire(timeout=PATIENCE) for _ in range(rng.randrange(1, 90)))
        time.sleep(rng.random() / 1000)
        server.process.send_signal(rng.choice([signal.SIGKILL, signal.SIGABRT]))
        server.process.wait(PATIENCE)
        assert [job.result() for job in jobs] and is_busy


@pytest.mark.parametrize(
    "name, options, flags",
    [
        ("disk.qcow2", "", ""),
        ("disk.qcow2", "cluster_size=512,refcount_bits=64", "--cache-size=64k"),
        ("disk.qcow2", "compat=0.10,cluster_size=4k", "--aio=threads"),
        ("disk.qcow2", "extended_l2=on,cluster_size=32k", "--cache-size=64k"),
        ("disk.qcow2", "lazy_refcounts=on,cluster_size=2k", "--cache=none"),
        ("disk.qcow2", "encrypt.format=luks,encrypt.iter-time=10,cluster_size=8k", "--passphrase-file=passphrase"),
        ("disk.qcow2", "data_file=data.raw,cluster_size=4k", "--cache-size=64k"),
        ("disk.qed", "cluster_size=4k,table_size=2", "--cache-size=64k"),
        ("disk.qed", "cluster_size=16k", "--cache=none"),
        ("disk.raw", "", ""),
    ],
)
@pytest.mark.uninstrumented
def test_no_answered_change_is_lost_in_twenty_deaths(name: str, options: str, flags: str) -> None:
    rng, kind = random.Random(name + options), name.split(".")[1]
    write("passphrase", b"secret")
    base = noise(SIZE - MIB)
    if kind == "raw":
        write(name, base.ljust(SIZE, b"\0"))
    else:
        key = ["--passphrase-file=passphrase"] if "encrypt" in options else []
        backing = ("-b", write("base.raw", base), "-F", "raw")
        run(DISKPORT, "create", "-f", kind, *(["-o", options] if options else []), *key, *backing, name, SIZE)
    secret = ",encrypt.key-secret=key" if "encrypt" in options else ""
    for_qemu = (*SECRET, "--image-opts", f"driver={kind},file.filename={name}{secret}")
    arguments: list[Word] = [*flags.split(), "-f", kind, name]
    has_bitmap = kind == "qcow2" and "0.10" not in options
    if has_bitmap:
        run(DISKPORT, "bitmap", "add", "-g", SECTOR, name, "b")
        arguments += ["-B", "b"]
    model, snapshots = Model(base.ljust(SIZE, b"\0")), {}

    for death in range(KILLS + 1):
        # Every other server starts at once, and has to wait for the keeper itself.
        with Server(*arguments, prefix=NO_CORE) as server:
            model.judge(server.read())
            assert kind == "raw" or qemu_check("-U", *for_qemu) in (0, 3)
            assert not has_bitmap or model.answered_sectors <= dirty_sectors(server) <= model.requested_sectors
            if death == KILLS:
                break
            keepers = server.children()
            write_until_killed(server, model, rng)
            if death % 2 == 0:
                continue
            await_end(*keepers)
            assert "error" not in server.log
        assert kind == "raw" or qemu_check(*for_qemu) in (0, 3)
        model.judge(qemu_read(*for_qemu))
        if kind == "qcow2" and "data_file" not in options and death % 6 == 1:
            run("qemu-img", "snapshot", "-c", f"s{death}", *for_qemu)
            snapshots[f"s{death}"] = bytes(model.content)
    for snapshot, content in snapshots.items():
        assert_same(qemu_read("-l", f"snapshot.name={snapshot}", *for_qemu), content)


def write_unflushed(server: Server) -> None:
    handle = server.connect()
    for number in range(100):
        handle.pwrite(b"w" * 4 * KIB, number * 128 * KIB)


def assert_has_unflushed(image: Path) -> None:
    qemu_io(image, *(f"read -P {ord('w')} {number * 128}k 4k" for number in range(100)))


@pytest.mark.parametrize("name", ["disk.qcow2", "disk.qed"])
def test_a_death_between_requests_leaks_nothing(name: str) -> None:
    image = create(name, "16M")
    with Server(image) as server:
        write_unflushed(server)
        server.crash()
        assert "all answered changes have been stored" in server.log
    assert_clean(image)
    assert_has_unflushed(image)


def test_nobody_gets_the_image_before_the_keeper_has_ended() -> None:
    image = create("disk.qcow2", "16M")
    with Server(image) as first:
        write_unflushed(first)
        (keeper,) = first.children()
        freeze(keeper)
        try:
            first.kill()
            assert "lock" in attempt("qemu-io", "-c", "write 0 4k", image).stderr
            with open("log", "w") as log, background(DISKPORT, "serve", "-k", "s", image, stderr=log) as impatient:
                wait_until(lambda: "its server has died; waiting" in Path("log").read_text())
            assert impatient.returncode == -signal.SIGTERM
            threading.Timer(1, os.kill, (keeper, signal.SIGCONT)).start()
            with Server(image) as second:
                assert second.connect().pread(1, 128 * KIB) == b"w"
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.kill(keeper, signal.SIGCONT)


@pytest.mark.parametrize("name", ["disk.qcow2", "disk.raw"])
def test_a_server_may_start_while_the_killed_one_is_still_dying(name: str) -> None:
    """A tracer can hold a killed process at its exit, as a long sync does."""
    image, ptrace = create(name, "16M"), ctypes.CDLL(None).ptrace
    seize, detach, stop_at_exit = 0x4206, 17, 0x40
    with Server("--pid-file", "pid", image) as first, ThreadPoolExecutor(1) as pool:
        write_unflushed(first)
        assert ptrace(seize, first.process.pid, None, ctypes.c_void_p(stop_at_exit)) == 0
        first.process.kill()
        os.waitpid(first.process.pid, 0)
        starting = pool.submit(Server, "--pid-file", "pid", image, socket=first.socket)
        try:
            assert not wait([starting], timeout=1).done
        finally:
            ptrace(detach, first.process.pid, None, None)
            first.kill()
        with starting.result() as second:
            assert second.connect().pread(1, 128 * KIB) == b"w"


def test_the_keeper_ignores_other_signals_and_is_replaced_if_it_is_killed() -> None:
    image = create("disk.qcow2", "16M")
    with Server(image) as server:
        (first,) = server.children()
        assert Path(f"/proc/{first}/comm").read_text() == "nbd-keeper\n"
        assert b"diskport" not in Path(f"/proc/{first}/cmdline").read_bytes()
        os.kill(first, signal.SIGKILL)
        wait_until(lambda: server.children() not in ([], [first]))
        write_unflushed(server)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGABRT):
            os.kill(server.children()[0], number)
        server.crash()
        assert server.log.count("starting another") == 1
    assert_has_unflushed(image)


def test_only_a_writer_of_tables_has_a_keeper_and_it_ends_with_the_server() -> None:
    image = create("disk.qcow2")
    for flag, path in (("-r", image), ("--snapshot", image), ("--persistent", create("disk.raw"))):
        with Server(flag, path) as server:
            assert server.children() == []
            assert ("are discarded when the server stops" in server.log) == (flag == "--snapshot")
    with Server(f"a={image}", f"b={create('other.qed')}") as server:
        (keeper,) = server.children()
    assert not Path(f"/proc/{keeper}").exists()


def test_an_image_that_is_no_longer_served_is_left_alone() -> None:
    image = create("disk.qcow2", "16M")
    config = write("config.toml", f'[[export]]\npath = "{image}"\nname = ""\n'.encode())
    with Server("-v", "--config", config) as server:
        write_unflushed(server)
        config.write_text(f'[[export]]\npath = "{create("other.qcow2")}"\n')
        server.reload()
        wait_until(lambda: attempt("qemu-io", "-c", "discard 0 16M", "-c", "write -P 7 1M 1M", image).returncode == 0)
        before = image.read_bytes()
        server.crash()
    assert image.read_bytes() == before


@pytest.mark.parametrize("name", ["disk.qcow2", "disk.qed"])
def test_an_image_without_a_lock_commits_before_it_answers(name: str) -> None:
    image = create(name, "16M")
    with Server("--no-lock", image) as server:
        write_unflushed(server)
        assert server.children() == []
        server.kill()
    assert_has_unflushed(image)


@pytest.mark.parametrize("name", ["disk.qcow2", "disk.qed"])
def test_a_disk_that_is_never_idle_commits(name: str) -> None:
    image = create(name)
    with Server(image) as server:
        handle = server.connect()

        def is_committed_after_a_write() -> bool:
            handle.pwrite(b"busy", 0)
            return bool(json.loads(run("qemu-img", "map", "-U", "--output=json", image))[0]["data"])

        wait_until(is_committed_after_a_write)


class Manager:
    """Stands in for systemd's store of descriptors."""

    def __init__(self, listener: socket.socket) -> None:
        self.listener = listener
        self.store: dict[str, int] = {}

    def names(self) -> list[str]:
        with contextlib.suppress(BlockingIOError):
            while True:
                message, rights, _, _ = self.listener.recvmsg(999, 999, socket.MSG_DONTWAIT)
                fields = dict(line.split("=", 1) for line in message.decode().splitlines())
                if "FDSTORE" in fields:
                    self.store[fields["FDNAME"]] = array.array("i", rights[0][2])[0]
                elif "FDSTOREREMOVE" in fields and fields["FDNAME"] in self.store:
                    os.close(self.store.pop(fields["FDNAME"]))
        return list(self.store)

    def server(self, image: Path) -> Server:
        names = self.names()
        sources = [self.store[name] for name in names]
        moves = " ".join(f"{3 + place}<&{source}" for place, source in enumerate(sources))
        assert all(source >= 3 + len(sources) for source in sources)
        variables = f"FDSTORE=9 NOTIFY_SOCKET={self.listener.getsockname()} LISTEN_PID=$$ LISTEN_FDS={len(names)}"
        script = f'{variables} LISTEN_FDNAMES={":".join(names)} exec "$@" {moves}'
        return Server(image, prefix=["bash", "-c", script, "-"], inherited=sources)


@pytest.fixture
def manager(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Manager]:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(str(tmp_path_factory.mktemp("m") / "notify"))
        found = Manager(listener)
        yield found
        for descriptor in found.store.values():
            os.close(descriptor)


def test_a_service_manager_keeps_the_changes_if_the_keeper_dies_too(manager: Manager) -> None:
    image = create("disk.qcow2", "16M", "data_file=data.raw")
    with manager.server(image) as first:
        write_unflushed(first)
        first.kill_with_keeper()
    left = manager.names()
    assert len(left) == 3 and "lock" in attempt("qemu-io", "-c", "write 0 4k", image).stderr
    with manager.server(image) as second:
        wait_until(lambda: not set(left) & set(manager.names()))
        assert second.connect().pread(1, 128 * KIB) == b"w"
    assert manager.names() == []
    assert_has_unflushed(image)


def test_a_server_that_fails_to_start_still_has_the_changes_stored(manager: Manager) -> None:
    image = create("disk.qcow2", "16M")
    with manager.server(image) as first:
        write_unflushed(first)
        first.kill_with_keeper()
    with pytest.raises(AssertionError, match="missing.qcow2"):
        manager.server(Path("missing.qcow2"))
    run(DISKPORT, "check", image)
    assert_has_unflushed(image)


def test_a_journal_is_not_replayed_over_what_another_program_has_written(manager: Manager) -> None:
    image = create("disk.qcow2", "16M")
    with manager.server(image) as first:
        write_unflushed(first)
        first.crash()
    qemu_io(image, "discard 0 16M", "write -P 7 1M 1M")
    expected, left = qemu_read(image), manager.names()
    with manager.server(image) as second:
        wait_until(lambda: not set(left) & set(manager.names()))
        assert_same(second.read(), expected)

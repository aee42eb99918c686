"""Images in a real Ceph cluster. The rbd command and QEMU judge the results."""
import errno
import json
import os
import signal
import socket
import textwrap
import time
import uuid
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import nbd
import pytest

from harness import DISKPORT, KIB, MIB, PATIENCE, Server, attempt, background, errno_of, extents, info, refusal
from harness import recipe, refusal_to_serve, run, wait_until
from images import assert_clean, assert_same, convert, create, noise, qemu_read, settings, write
from model import exercise
from numbered import NumberedWriter
from remote import freeze, using_ceph

pytestmark = pytest.mark.ceph
OBJECT = 256 * KIB
DATA = noise(3 * MIB)
HOLE = nbd.STATE_HOLE | nbd.STATE_ZERO


@pytest.fixture
def image() -> Iterator[str]:
    """The name of an image that does not exist yet."""
    with using_ceph():
        yield f"rbd/{uuid.uuid4().hex}"


def upload(image: str, data: bytes = DATA, *flags: str) -> str:
    run("rbd", "import", "--no-progress", f"--object-size={OBJECT}", *flags, write("upload", data), image)
    return f"rbd:{image}"


def download(image: str) -> bytes:
    Path("download").unlink(missing_ok=True)
    run("rbd", "export", "--no-progress", image, "download")
    return Path("download").read_bytes()


def assert_holes_are_zeros(server: Server, content: bytes) -> None:
    for offset, length, flags in extents(server.connect()):
        assert flags == 0 or content[offset : offset + length] == bytes(length)


def test_model_on_a_raw_image(image: str) -> None:
    with Server(upload(image)) as server:
        expected = exercise(server, DATA)
        assert_holes_are_zeros(server, expected)
    assert_same(download(image), expected)


def test_a_copy_with_many_reads_in_flight(image: str) -> None:
    data = noise(24 * MIB + 512)
    with Server("-r", upload(image, data)) as server:
        run("nbdcopy", "--connections=2", "--threads=2", server.uri(), "copy")
    assert_same(Path("copy").read_bytes(), data)


def test_model_on_qcow2_in_an_image(image: str) -> None:
    with Server(upload(image, create("disk.qcow2").read_bytes().ljust(16 * MIB, b"\0"))) as server:
        expected = exercise(server, bytes(4 * MIB))
    stored = write("stored.qcow2", download(image))
    assert_clean(stored)
    assert_same(qemu_read(stored), expected)


@pytest.mark.parametrize("striping", [(), ("--stripe-unit=65536", "--stripe-count=3")])
def test_holes_are_zeros_after_discards_below_snapshots(image: str, striping: tuple[str, ...]) -> None:
    name = upload(image, bytes(MIB) + DATA, *striping)
    run("rbd", "snap", "create", "--no-progress", f"{image}@old")
    run("rbd", "clone", "--rbd-default-clone-format=2", *striping, f"{image}@old", f"{image}-clone")
    for suffix in ("", "-clone"):
        with Server(name + suffix) as server:
            handle = server.connect()
            for offset, length in (
                (MIB + 128 * KIB, 128 * KIB),
                (2 * MIB - 64 * KIB, MIB),
                (3 * MIB + 64 * KIB, 64 * KIB),
            ):
                handle.trim(length, offset)
            handle.pwrite(b"new", 200 * KIB)
            assert_holes_are_zeros(server, download(image + suffix))
        run("rbd", "snap", "create", "--no-progress", f"{image}{suffix}@new")
        with Server(f"{name}{suffix}@new") as server:
            assert_holes_are_zeros(server, download(image + suffix))


def test_what_is_being_read_does_not_turn_into_zeros(image: str) -> None:
    name = upload(image)
    run("rbd", "snap", "create", "--no-progress", f"{image}@old")
    with Server("-r", f"now={name}", f"old={name}@old") as server:
        old = server.connect("old")
        run("rbd", "snap", "rm", "--no-progress", f"{image}@old")
        assert [errno_of(old.pread, KIB, MIB) for _ in range(2)] == [errno.EIO] * 2
        assert attempt("rbd", "rm", "--no-progress", image).returncode != 0
    with Server("--force-share", f"now={name}") as server:
        assert_same(server.read("now"), DATA)
        now = server.connect("now")
        run("rbd", "resize", "--no-progress", "--allow-shrink", "--size=1M", image)
        assert errno_of(now.pread, KIB, 2 * MIB) == errno.EIO


@pytest.mark.parametrize("features", ["layering,exclusive-lock", "layering,exclusive-lock,object-map,fast-diff"])
def test_snapshots_clones_discard_and_block_status(image: str, features: str) -> None:
    content = bytes(MIB) + DATA[:MIB] + bytes(MIB)
    name = upload(image, content, f"--image-feature={features}")
    run("rbd", "snap", "create", "--no-progress", f"{image}@old")
    run("rbd", "clone", "--rbd-default-clone-format=2", f"{image}@old", f"{image}-clone")
    with Server(f"now={name}", f"old={name}@old", f"clone={name}-clone") as server:
        now, old, clone = map(server.connect, ("now", "old", "clone"))
        before = [(0, MIB, HOLE), (MIB, MIB, 0), (2 * MIB, MIB, HOLE)]
        assert extents(now) == before
        now.trim(MIB, MIB)
        now.pwrite(b"new", 5)
        assert extents(now) == [(0, OBJECT, 0), (OBJECT, 3 * MIB - OBJECT, HOLE)]
        assert old.is_read_only() and extents(old) == extents(clone) == before
        assert_same(server.read("old"), content)
    with Server(f"{name}-clone") as server:
        expected = exercise(server, content, steps=10)
        assert_holes_are_zeros(server, expected)
    assert_same(download(f"{image}-clone"), expected)


def test_commands_and_a_user_of_its_own(image: str) -> None:
    user, keyring = image[4:], Path("keyring").resolve()
    run("ceph", "auth", "get-or-create", f"client.{user}", "mon", "profile rbd", "osd", "profile rbd", "-o", keyring)
    run("rbd", "namespace", "create", image)
    name = upload(f"{image}/disk") + f":conf={os.environ['CEPH_CONF']}:id={user}"
    assert "keyring" in refusal("info", name)
    name += f":keyring={keyring}"
    assert info(name)["virtual-size"] == len(DATA)
    source = convert(bytes(MIB) + DATA[: 2 * MIB], "source.qcow2")
    run(DISKPORT, "convert", "--force", source, name)
    run(DISKPORT, "convert", name, "copy")
    assert "in use" in refusal("convert", "--force", name, f"rbd:{image}/disk")
    assert download(f"{image}/disk") == Path("copy").read_bytes() == qemu_read(source)


@pytest.mark.parametrize("event", ["removal", "writer"])
def test_a_user_who_may_only_read_gets_one_version(image: str, event: str) -> None:
    user, keyring = image[4:], Path("keyring").resolve()
    rights = ("mon", "profile rbd", "osd", "profile rbd-read-only")
    run("ceph", "auth", "get-or-create", f"client.{user}", *rights, "-o", keyring)
    name = upload(image)
    run("rbd", "snap", "create", "--no-progress", f"{image}@old")
    options = f":id={user}:keyring={keyring}"
    with Server("-r", f"now={name}{options}", f"old={name}@old{options}") as server:
        now, old = server.connect("now"), server.connect("old")
        assert now.pread(KIB, MIB) == DATA[MIB:][:KIB]
        if event == "writer":
            run("qemu-io", "-f", "raw", "-c", "write 1M 1k", name)
            assert_same(server.read("old"), DATA)
        else:
            run("sh", "-c", f"rbd snap rm --no-progress {image}@old && rbd rm --no-progress {image}")
            assert errno_of(old.pread, KIB, MIB) == errno.EIO
        assert errno_of(now.pread, KIB, MIB) == errno.EIO


def record_every_use(image: str) -> None:
    """By default, librbd notes the time of a read or a write in the header only once a minute."""
    for kind in ("atime", "mtime"):
        run("rbd", "config", "image", "set", image, f"rbd_{kind}_update_interval", "1")


def read_until_it_is_recorded(image: str) -> None:
    def access_time() -> str:
        return str(json.loads(run("rbd", "info", "--format=json", image))["access_timestamp"])

    before = access_time()
    wait_until(lambda: download(image) != b"" and access_time() != before)


@pytest.mark.parametrize("features", ["layering", "layering,exclusive-lock", "layering,exclusive-lock,object-map"])
def test_a_reader_tells_other_readers_from_a_writer(image: str, features: str) -> None:
    name = upload(image, DATA, f"--image-feature={features}")
    record_every_use(image)
    with Server("-r", name) as server:
        handle = server.connect()
        for _ in range(2):
            read_until_it_is_recorded(image)
            assert handle.pread(KIB, MIB) == DATA[MIB:][:KIB]
        run("qemu-io", "-f", "raw", "-c", "write 1M 1k", name)
        read_until_it_is_recorded(image)
        assert errno_of(handle.pread, KIB, MIB) == errno.EIO


@pytest.mark.parametrize("features", ["layering,exclusive-lock", "layering,exclusive-lock,object-map"])
def test_a_reader_notices_a_writer_that_records_no_time(image: str, features: str) -> None:
    name = upload(image, DATA, f"--image-feature={features}")
    run("rbd", "snap", "create", "--no-progress", f"{image}@old")
    with Server("-r", name) as server:
        handle = server.connect()
        if "object-map" in features:
            run("rbd", "clone", "--rbd-default-clone-format=2", f"{image}@old", f"{image}-clone")
        assert handle.pread(KIB, MIB) == DATA[MIB:][:KIB]
        run("qemu-io", "-f", "raw", "-c", "write 1M 1k", f"{name}:rbd_mtime_update_interval=0")
        assert errno_of(handle.pread, KIB, MIB) == errno.EIO


def test_all_of_ceph_args_is_honoured_or_refused(image: str, monkeypatch: pytest.MonkeyPatch) -> None:
    name, configuration = upload(image), os.environ["CEPH_CONF"]
    monkeypatch.setenv("CEPH_CONF", "none.conf")
    for words in (f"--conf {configuration}", f"-c {configuration} --name=client.admin --debug-ms 0"):
        monkeypatch.setenv("CEPH_ARGS", words)
        assert info(name)["virtual-size"] == len(DATA)
    for words, cause in (("--id nobody", "keyring"), ("--pool=other", "has --pool,"), ("--cluster", "no value")):
        monkeypatch.setenv("CEPH_ARGS", f"--conf={configuration} {words}")
        assert cause in refusal("info", name)


def test_a_lost_lock_stays_lost_when_the_fencing_ends(image: str) -> None:
    with Server(name := upload(image)) as server:
        stale = server.connect()
        (lock,) = json.loads(run("rbd", "lock", "ls", "--format=json", image))
        freeze(server.process.pid)
        run("rbd", "lock", "rm", image, lock["id"], lock["locker"])
        run("qemu-io", "-f", "raw", "-c", "write -P 66 0 1k", name)
        run("ceph", "osd", "blocklist", "rm", lock["address"])
        time.sleep(16)  # Fencing lasts an hour, after which no watch has been confirmed lately.
        server.process.send_signal(signal.SIGCONT)
        assert errno_of(stale.pwrite, b"stale", 0) == errno.EIO
        wait_until(lambda: attempt(DISKPORT, "serve", "--run", "true", name).returncode == 0)
        assert errno_of(stale.pwrite, b"stale", 0) == errno.EIO
        server.stop()
    assert download(image)[:5] == b"BBBBB"


def test_mistakes(image: str) -> None:
    assert "rbd ls" in refusal("info", f"rbd:{image}")
    run(DISKPORT, "convert", write("disk.raw", DATA), f"rbd:{image}-new")
    assert_same(download(f"{image}-new"), DATA)
    assert "pool ls" in refusal("info", "rbd:none/disk")
    assert ":conf=FILE" in refusal("info", f"rbd:{image}:conf=none.conf")
    assert "secret" not in refusal("info", f"rbd:{image}:key=secret")
    name = upload(image, DATA, "--image-feature=layering")
    assert "exclusive-lock" in refusal_to_serve(name)
    with Server("--no-lock", name) as server:
        server.connect().pwrite(b"new", 0)
    run("rbd", "config", "image", "set", image, "rbd_cache", "true")
    assert "rbd_cache" in refusal_to_serve("--no-lock", name)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monitor = f"v2\\:127.0.0.1\\:{silent.getsockname()[1]}"
        assert "timed out" in refusal("info", "--remote-timeout=1", f"{name}:mon_host={monitor}")


def test_a_writer_keeps_others_out(image: str) -> None:
    name = upload(image)
    with Server(name) as server:
        assert "exclusive lock" in refusal_to_serve(name)
        assert "--force-share" in refusal_to_serve("-r", name)
        assert attempt("qemu-io", "-f", "raw", "-c", "write 0 1k", "-c", "flush", name).returncode != 0
        with Server("--force-share", name) as reader:
            server.connect().pwrite(b"new", 0)
            assert_same(reader.read(), b"new" + DATA[3:])


def test_the_lock_is_not_taken_from_a_running_qemu(image: str) -> None:
    name = upload(image)
    with background("qemu-io", "-f", "raw", "-c", "write 0 1k", "-c", "flush", "-c", "sleep 600000", name):
        wait_until(lambda: json.loads(run("rbd", "lock", "ls", "--format=json", image)))
        assert "exclusive lock" in refusal_to_serve(name)


@pytest.mark.parametrize("kind", ["raw", "qcow2"])
def test_qemu_goes_on_writing_when_a_standby_takes_over_from_a_killed_server(image: str, kind: str) -> None:
    documented = textwrap.dedent(recipe("ceph.md", "cluster-configuration")).replace('"raw"', f'"{kind}"')
    empty = create(f"empty.{kind}", "1M", "" if kind == "raw" else "cluster_size=4k").read_bytes().ljust(2 * MIB, b"\0")
    other = f'[[export]]\npath = "{write("other.raw", DATA)}"\nread-only = true\n'
    config = settings(documented.replace("rbd:vms/vm-100-disk-0:id=diskport", upload(image, empty)) + other)
    with Server("--config", config) as first, Server("--config", config) as standby:
        address = first.socket.with_name("floating")
        address.symlink_to(first.socket)
        options = f"driver=nbd,server.type=unix,server.path={address},export=vm100,reconnect-delay=120"
        commands = [f"write -P {n + 1} {n * 4}k 4k;sleep 20" for n in range(100)]
        words = [word for line in commands for command in line.split(";") for word in ("-c", command)]
        with open("written", "w") as log, background(
            "stdbuf", "-oL", "qemu-io", "-t", "writeback", *words, "--image-opts", options, stdout=log
        ) as client:
            wait_until(lambda: Path("written").read_text().count("wrote") >= 20)
            first.kill()
            address.unlink()
            address.symlink_to(standby.socket)
            assert client.wait(2 * PATIENCE) == 0
        assert "took its lock over" in standby.log
    found = qemu_read("-f", kind, write("stored", download(image)))
    assert_same(found[:MIB], b"".join(bytes([n + 1]) * 4 * KIB for n in range(100)).ljust(MIB, b"\0"))


def test_a_stopped_server_is_fenced_and_cannot_write_when_it_continues(image: str) -> None:
    name = upload(image)
    with Server(name) as first:
        stale = first.connect()
        stale.pwrite(b"first", MIB)
        freeze(first.process.pid)
        queued = stale.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"stale")), MIB + 5)
        with Server(name) as second:
            fenced = json.loads(run("ceph", "osd", "dump", "--format=json"))["blocklist"]
            until = next(time for address, time in fenced.items() if address in second.log)
            assert date.fromisoformat(until[:10]) > date.today() + timedelta(days=20)
            second.connect().pwrite(b"second", MIB + 5)
            first.process.send_signal(signal.SIGCONT)
            assert errno_of(wait_until, lambda: stale.poll(100) and stale.aio_command_completed(queued)) == errno.EIO
        # The lock is free by now, and must still not come back.
        assert errno_of(stale.pwrite, b"stale", MIB) == errno_of(stale.flush) == errno.EIO
        first.await_log("fenced")
        assert first.stop() == 1
    assert_same(download(image), DATA[:MIB] + b"firstsecond" + DATA[MIB + 11 :])


def test_a_cluster_that_hangs_fails_requests_until_it_is_back() -> None:
    image, empty = f"rbd/{uuid.uuid4().hex}", bytes(2 * MIB)  # A write has to change the object map too.
    with using_ceph(alone=True), Server("--remote-timeout=4", f"ceph={upload(image, empty)}", "local=upload") as server:
        handle, osd = server.connect("ceph"), int(os.environ["DISKPORT_OSD_PID"])
        freeze(osd)
        try:
            assert errno_of(handle.pwrite, b"late", MIB) == errno_of(handle.flush) == errno.EIO
            assert_same(server.read("local"), empty)
            # This write is queued while the abandoned one is still on its way, and must not overtake it.
            queued = handle.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"back")), MIB)
        finally:
            os.kill(osd, signal.SIGCONT)
        server.await_log("timed out")
        wait_until(lambda: handle.poll(100) and handle.aio_command_completed(queued))
        handle.flush()
        assert_same(download(image), bytes(MIB) + b"back".ljust(MIB, b"\0"))
        assert json.loads(run("rbd", "info", "--format=json", image))["flags"] == []


def test_a_disk_in_use_moves_into_an_image_and_lives_through_an_upgrade(image: str) -> None:
    disk = convert(DATA, "disk.qcow2")
    with Server(disk) as server:
        writer = NumberedWriter([server.connect()], [DATA])
        with writer.running():
            run(DISKPORT, "move", disk, f"rbd:{image}")
            run(DISKPORT, "upgrade", server.process.pid)
    with Server("-f", "qcow2", disk) as server:
        writer.assert_current(server.read())
    writer.assert_current(download(image))


def test_an_image_that_is_being_imported_is_all_data(image: str) -> None:
    source = {"type": "raw", "stream": {"type": "file", "file_path": str(write("disk.raw", DATA).resolve())}}
    run("rbd", "migration", "prepare", "--import-only", image, "--source-spec", json.dumps(source))
    with Server("-r", f"rbd:{image}") as server:
        assert extents(server.connect()) == [(0, len(DATA), 0)]
        assert_same(server.read(), DATA)

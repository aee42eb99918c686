"""`diskport upgrade`: a server gets another program, and its clients notice nothing."""
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Optional

import nbd
import pytest
import vma
import wire
from harness import DISKPORT, MIB, PATIENCE, Server, Word, attempt, extents, refusal, run, wait_until
from images import assert_clean, assert_same, compress, convert, create, noise, qemu_read, settings, write
from model import exercise
from numbered import NumberedWriter

INITIAL = noise(5 * MIB) + bytes(3 * MIB)


def install(script: Optional[str] = None) -> Path:
    """Puts the program, or a script in its place, where a server is started from."""
    if script is None:
        os.symlink(DISKPORT, "new")
    else:
        write("new", f"#!/bin/bash\n{script}\n".encode()).chmod(0o755)
    return Path("new").rename("diskport").absolute()


def upgrade(server: Server) -> None:
    run(DISKPORT, "upgrade", server.process.pid)


def test_the_process_runs_the_new_program_and_keeps_all_else() -> None:
    image = convert(INITIAL, "disk.qcow2")
    run("qemu-img", "bitmap", "--add", image, "changes")
    context = "qemu:dirty-bitmap:changes"
    flags: list[Word] = ["-p", 0, "--metrics", "127.0.0.1:0", "--pid-file", "pid", "-B", "changes"]
    with Server(*flags, image, program=install()) as server:
        handles = [server.connect(), server.connect(structured=False), server.connect("", [context]), nbd.NBD()]
        handles[3].connect_tcp("127.0.0.1", str(server.port))
        handles[0].pwrite(b"before", MIB)
        clients = server.listed()["clients"]
        Path(shutil.copy(DISKPORT, "new")).rename("diskport")
        upgrade(server)
        assert Path(f"/proc/{server.process.pid}/exe").resolve() == Path("diskport").resolve()
        assert server.listed()["clients"] == clients and len(server.children()) == 1
        handles[1].pwrite(b"after", 2 * MIB)
        assert [handle.pread(6, MIB) for handle in handles] == [b"before"] * 4
        assert [offset for offset, _, dirty in extents(handles[2], context) if dirty] == [MIB, 2 * MIB]
        assert "diskport_connections 4" in server.metrics() and server.exports() == [""]
        assert "lock" in attempt("qemu-io", image).stderr
        assert "owns this PID file" in refusal("serve", "--pid-file", "pid", "-k", "s", create("other.qcow2"))
        assert server.stop() == 0 and not server.socket.exists() and not Path("pid").exists()
    assert_clean(image)


@pytest.mark.concurrent
@pytest.mark.parametrize(
    "name, flags", [("disk.qcow2", []), ("disk.qed", ["--cache=none"]), ("disk.raw", ["--snapshot"])]
)
def test_busy_clients_agree_with_a_model_through_many_upgrades(name: str, flags: list[str]) -> None:
    image = convert(INITIAL, name)
    with Server(*flags, image) as server, ThreadPoolExecutor(1) as pool:
        working = pool.submit(exercise, server, INITIAL, steps=400)
        upgrade(server)
        while not working.done():
            upgrade(server)
        expected = working.result()
        # A server that answers has opened all that it needs.
        server.listed()
        descriptors = len(server.open_files())
        for _ in range(20):
            upgrade(server)
        server.listed()
        assert len(server.open_files()) < descriptors + 20
        assert_same(server.read(), expected)
        server.crash()
    assert_same(qemu_read(image), INITIAL if "--snapshot" in flags else expected)


def test_a_request_that_has_only_begun_to_arrive_is_completed_afterwards() -> None:
    with Server(write("disk.raw", INITIAL)) as server:
        client = wire.Client(server.socket)
        client.go()
        request = wire.request(wire.READ, 100, 8)
        client.send(request[:11])
        upgrade(server)
        client.send(request[11:])
        assert client.receive(24)[16:] == INITIAL[100:108]


def test_overlays_keys_and_the_configuration_in_force_are_kept() -> None:
    unlock: list[Word] = ["--passphrase-file", write("secret", b"sesame")]
    luks = ["-o", "encrypt.format=luks,encrypt.iter-time=10"]
    run(DISKPORT, "convert", *luks, *unlock, write("plain.raw", INITIAL), "locked.qcow2")
    write("dump/backup.vma", vma.archive({"drive-scsi0": INITIAL, "drive-scsi1": INITIAL}))
    exports = 'path = "locked.qcow2"\npassphrase-file = "secret"', 'name = "dump"\npath = "dump"'
    config = settings("".join(f"[[export]]\n{export}\nsnapshot = true\n" for export in exports))
    with Server("--config", config) as server:
        names = ["locked.qcow2", "dump/backup.vma/drive-scsi0", "dump/backup.vma/drive-scsi1"]
        for name in names:
            handle = server.connect(name)
            handle.pwrite(name.encode(), 0)
            handle.shutdown()
        Path("secret").unlink()
        config.write_text("half an edit")
        for _ in range(2):
            upgrade(server)
        for name in names:
            assert_same(server.read(name), name.encode() + INITIAL[len(name) :])
        assert "not valid TOML" in server.reload()


@pytest.mark.parametrize(
    "before, after, is_refused",
    [
        ("", "read-only = true", False),
        ("read-only = true", "", True),
        ("", "snapshot = true", True),
        ("snapshot = true",) * 2 + (False,),
    ],
)
def test_a_reload_before_it_costs_no_client_its_disk(before: str, after: str, is_refused: bool) -> None:
    image = convert(INITIAL, "disk.qcow2")
    Path("link.qcow2").symlink_to(image)
    with Server("--config", settings(f'[[export]]\nname = ""\npath = "{image}"\n{before}\n')) as server:
        handle = server.connect()
        if not handle.is_read_only():
            handle.pwrite(b"kept", 0)
        expected = handle.pread(4, 0)
        settings(f'[[export]]\nname = ""\npath = "{"link.qcow2" if before == after else image}"\n{after}\n')
        assert "reloaded" in server.reload()
        assert attempt(DISKPORT, "upgrade", server.process.pid).returncode == is_refused
        assert handle.pread(4, 0) == expected


def test_a_restore_goes_on() -> None:
    source = compress("zstd", vma.archive({"drive-scsi0": INITIAL}), "backup.vma.zst")
    with Server("--restore-to", "vm.qcow2", "--rate=2M", source) as server:
        writer = NumberedWriter([server.connect()], [INITIAL])
        writer.step()
        upgrade(server)
        with writer.running():
            server.await_log("its restore has ended")
            upgrade(server)
    writer.assert_current(qemu_read("vm.qcow2"))


def test_a_tls_client_is_closed_after_a_flush_and_can_come_back() -> None:
    keys = write("keys.psk", b"anna:" + b"ab" * 32 + b"\n").resolve()
    with Server("--tls-psk", keys, create("disk.qcow2")) as server:
        handles = [nbd.NBD(), nbd.NBD()]
        for handle in handles:
            handle.set_tls(nbd.TLS_REQUIRE)
            handle.set_tls_username("anna")
            handle.set_tls_psk_file(str(keys))
        handles[0].connect_unix(str(server.socket))
        handles[0].pwrite(b"kept", 0)
        upgrade(server)
        server.wait_until_dropped(handles[0])
        handles[1].connect_unix(str(server.socket))
        assert handles[1].pread(4, 0) == b"kept"


@pytest.mark.parametrize(
    "script, cause",
    [
        ("echo no such library >&2; exit 127", "no such library"),
        ("exit 0", "status 0"),
        ("kill -SEGV $$", "status 139"),
        # This one passes its rehearsal, whose output goes to a file without a name.
        (
            f'[[ $(readlink /proc/$$/fd/2) = */log ]] && set -- "$@" --no-such-flag; exec {DISKPORT} "$@"',
            "no-such-flag",
        ),
        (f'[[ $(readlink /proc/$$/fd/2) = */log ]] && set -- "$@" -o 512; exec {DISKPORT} "$@"', "deleted or replaced"),
    ],
)
def test_the_old_program_goes_on_if_the_new_cannot(script: str, cause: str) -> None:
    image = convert(INITIAL, "disk.qcow2")
    with Server("--pid-file", "pid", image, program=install(), prefix=["prlimit", "--core=0"]) as server:
        writer = NumberedWriter([server.connect()], [INITIAL])
        with writer.running():
            install(script)
            message = refusal("upgrade", server.process.pid)
            assert "goes on with its old program" in message and cause in message, message
            assert Path(f"/proc/{server.process.pid}/comm").read_text() == "diskport\n" and Path("pid").exists()
            install()
            upgrade(server)
    writer.assert_current(qemu_read(image))
    assert_clean(image)


def test_no_client_gets_another_disk_or_is_dropped_for_an_upgrade() -> None:
    image = write("disk.raw", INITIAL)
    with Server(image) as server:
        handle = server.connect()
        image.rename("aside.raw")
        write(image, bytes(len(INITIAL)))
        assert "deleted or replaced" in refusal("upgrade", server.process.pid)
        Path("aside.raw").rename(image)
        stalled = wire.Client(server.socket)
        stalled.go()
        stalled.send(wire.request(wire.WRITE, 0, 8) + b"half")
        assert "has not finished its requests" in refusal("upgrade", server.process.pid)
        stalled.send(b" all")
        assert stalled.simple_reply()[0] == 0
        upgrade(server)
        assert handle.pread(8, 0) == b"half all"


def test_once_and_a_signal_still_end_it() -> None:
    with Server("--once", create("disk.qcow2")) as server:
        handle = server.connect()
        upgrade(server)
        handle.shutdown()
        assert server.process.wait(PATIENCE) == 0
    for _ in range(5):
        with Server("disk.qcow2") as server, ThreadPoolExecutor(1) as pool:
            upgrading = pool.submit(lambda: [attempt(DISKPORT, "upgrade", server.process.pid) for _ in range(3)])
            wait_until(lambda: "upgraded" in server.log)
            server.process.send_signal(signal.SIGTERM)
            assert server.process.wait(PATIENCE) == 0
            upgrading.result()

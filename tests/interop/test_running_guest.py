"""A guest goes on writing, with QEMU's default cache mode, whatever is done to its server and its disk."""
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import vma
from guest import build_package, debian_root, in_guest, under_systemd
from harness import DISKPORT, MIB, Server, Word, run, wait_until
from images import assert_clean, assert_same, create, noise, qemu_check, write
from storage import mounted

DEATHS = 5

# Each direct write has been answered when the server dies, and only the sync afterwards flushes it.
SCRIPT = f"""
mkdir mnt; mount -o commit=600 /dev/vda mnt
while [ ! -e stop ]; do dd if=$HOST/data of=mnt/busy bs=64k oflag=direct conv=notrunc status=none; done & busy=$!
for n in $(seq {DEATHS}); do
  dd if=$HOST/data of=mnt/file$n bs=64k oflag=direct status=none
  touch /run/output/written$n; while [ -e /run/output/written$n ]; do sleep 0.1; done
  sync mnt/file$n
  touch /run/output/synced$n; while [ -e /run/output/synced$n ]; do sleep 0.1; done
done
touch stop; wait $busy; umount mnt
"""


@pytest.mark.system
@pytest.mark.uninstrumented
def test_files_and_fsck_are_right() -> None:
    data = write("data", noise(2 * MIB)).read_bytes()
    run("mkfs.ext4", "-q", "base.raw", "64M")
    image, output = create("disk.qcow2", "64M", backing="base.raw"), Path("output").resolve()
    output.mkdir()
    with ThreadPoolExecutor(1) as pool:
        port = 0
        for death in range(1, DEATHS + 2):
            with Server("-p", port, image, listen=False, prefix=["prlimit", "--core=0"]) as server:
                if port == 0:
                    port = server.port
                    drive = f"if=virtio,driver=nbd,host=127.0.0.1,port={port},reconnect-delay=60"
                    guest = pool.submit(in_guest, SCRIPT, output, drive)
                else:
                    (output / f"written{death - 1}").unlink()
                    wait_until((output / f"synced{death - 1}").exists, 900)
                    run(DISKPORT, "backup", "--rate=32M", image, "backups")
                    (output / f"synced{death - 1}").unlink()
                wait_until(lambda: (output / f"written{death}").exists() or guest.done(), 900)
                if guest.done():
                    guest.result()
                    break
                server.process.send_signal(signal.SIGKILL if death % 2 else signal.SIGABRT)
                server.process.wait()
    assert death == DEATHS + 1 and qemu_check(image) in (0, 3)
    run("qemu-img", "convert", "-O", "raw", image, "found.raw")
    run("e2fsck", "-fn", "found.raw")
    for name in ["busy", *(f"file{number + 1}" for number in range(DEATHS))]:
        run("debugfs", "-R", f"dump {name} {name}", "found.raw")
        assert_same(Path(name).read_bytes(), data)
    backups = sorted(Path("backups/disk").glob("*.qcow2"))
    assert len(backups) == DEATHS
    for count, backup in enumerate(backups, 1):
        run("qemu-img", "convert", "-O", "raw", backup, "backup.raw")
        with mounted("-o", "loop", "backup.raw") as point:
            assert [path.read_bytes() for path in point.glob("file*")] == [data] * count
        point.rmdir()


STEPS = 4
RESTORED_SCRIPT = f"""
mount -t 9p -o trans=virtio output /mnt
for n in $(seq {STEPS}); do
  dd if=$HOST/data of=file$n bs=64k oflag=direct status=none
  touch /mnt/written$n
  while [ -e /mnt/written$n ]; do dd if=$HOST/data of=busy bs=64k oflag=direct conv=notrunc status=none; done
done
journalctl --sync --relinquish-var; sync; echo u >/proc/sysrq-trigger
until grep '^/dev/vda / ext4 ro' /proc/mounts; do sleep 0.1; done
"""


@pytest.mark.system
@pytest.mark.uninstrumented
def test_a_guest_boots_from_its_backup_and_lives_through_a_kill_a_move_and_upgrades() -> None:
    data, output = write("data", noise(MIB)).read_bytes(), Path("output").resolve()
    output.mkdir()
    backup = vma.compress_disk(debian_root(build_package()), Path("backup.vma.zst"))
    flags = ["--restore-to", "vm.qcow2", str(backup)]

    def step(number: int, *command: Word) -> None:
        wait_until(lambda: (output / f"written{number}").exists() or guest.done(), 900)
        run(*command)
        (output / f"written{number}").unlink()

    with ThreadPoolExecutor(1) as pool, Server("-p", 0, "--rate=64k", *flags, listen=False) as first:
        drive = f"if=virtio,driver=nbd,host=127.0.0.1,port={first.port},reconnect-delay=60"
        guest = pool.submit(under_systemd, RESTORED_SCRIPT, output=output, drive=drive)
        step(1, "kill", "-KILL", first.process.pid)
        first.process.wait()
        assert "has ended" not in first.log
        with Server("-p", first.port, *flags, listen=False) as server:
            step(2, DISKPORT, "upgrade", server.process.pid)
            server.await_log("its restore has ended")
            step(3, DISKPORT, "move", "vm.qcow2", "moved.qcow2")
            step(4, DISKPORT, "upgrade", server.process.pid)
            guest.result()
    assert_clean("moved.qcow2")
    run("qemu-img", "convert", "-O", "raw", "moved.qcow2", "found.raw")
    run("e2fsck", "-fn", "found.raw")
    for number in range(1, STEPS + 1):
        run("debugfs", "-R", f"dump /root/file{number} found", "found.raw")
        assert_same(Path("found").read_bytes(), data)

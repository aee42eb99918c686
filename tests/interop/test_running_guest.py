"""A guest's file system writes through the deaths of its server and through backups, with QEMU's default cache mode."""
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from guest import in_guest
from harness import DISKPORT, MIB, Server, run, wait_until
from images import assert_same, create, noise, qemu_check, write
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

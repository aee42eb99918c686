"""The Linux kernel as the client."""
import hashlib

import pytest

from guest import in_guest
from images import create, noise, write

pytestmark = pytest.mark.uninstrumented


def test_ext4_is_made_filled_and_checked_through_nbd_client() -> None:
    create("disk.qcow2", "64M")
    content = write("content", noise(3_000_000)).read_bytes()
    output = in_guest("""
        cp $HOST/disk.qcow2 . && mkdir mnt
        diskport serve --fork --pid-file pid -k nbd.sock disk.qcow2
        nbd-client -C 2 -unix nbd.sock /dev/nbd0
        mkfs.ext4 -q /dev/nbd0 && mount /dev/nbd0 mnt
        cp $HOST/content mnt/kept && cp $HOST/content mnt/dropped && sync
        rm mnt/dropped && fstrim mnt && umount mnt
        e2fsck -fn /dev/nbd0
        nbd-client -d /dev/nbd0
        kill $(cat pid) && while [ -e pid ]; do sleep 0.1; done
        qemu-img check disk.qcow2
        qemu-img convert -O raw disk.qcow2 disk.raw
        debugfs -R 'cat kept' disk.raw | sha256sum
    """)
    assert hashlib.sha256(content).hexdigest() in output


def test_images_on_a_block_device_with_4_kib_sectors() -> None:
    create("disk.qcow2", "64M")
    create("disk.qed", "64M")
    create("disk.raw", "8M")
    output = in_guest("""
        for format in qcow2 qed raw; do
          cp $HOST/disk.$format store && truncate -s 8M store
          device=$(losetup --find --show --sector-size 4096 store)
          diskport serve --fork --pid-file pid --cache=none -k nbd.sock $device
          qemu-io -f raw -c 'write -P 5 1000 1M' -c 'write -z -u 5000 200k' 'nbd+unix:///?socket=nbd.sock'
          kill $(cat pid) && while [ -e pid ]; do sleep 0.1; done
          qemu-io -f $format -c 'read -P 5 1000 4000' -c 'read -P 0 5000 200k' -c 'read -P 5 1M 1000' $device
          echo "passed $format"
        done
    """)
    assert "failed" not in output and all(f"passed {kind}" in output for kind in ("qcow2", "qed", "raw"))

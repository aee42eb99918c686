"""Choosing and finding devices, containers, and the hints of `diskport attach`."""
from pathlib import Path

import pytest

from guest import in_guest
from harness import run
from images import write
from linux_guest import LOAD_FILE_SYSTEMS, REFUSED, linux_guest

pytestmark = [pytest.mark.system, pytest.mark.uninstrumented]


def partitioned(name: str, sector_size: int, label: str) -> None:
    write("tree/file", b"content\n")
    run("truncate", "-s", "16M", name)
    run("fdisk", "-b", sector_size, name, input="g\nn\n\n\n+8M\nw\n")
    run("mkfs.ext4", "-qF", "-b", 4096, "-L", label, "-d", "tree", "-E", "offset=1048576", name, "8M")


def test_devices_are_chosen_listed_and_found_by_their_image() -> None:
    partitioned("large.raw", 4096, "';touch pwned\n`")
    output = in_guest(
        REFUSED
        + f"""
        cp $HOST/large.raw .; mount -t tmpfs none /mnt
        [ $(diskport attach -r large.raw /dev/nbd5 2>hints) = /dev/nbd5 ]; [ $(blockdev --getss /dev/nbd5) = 4096 ]
        grep -v '^diskport: ' hints >pasted; cat pasted; bash -e pasted
        [ ! -e pwned ]; [ $(cat /mnt/nbd5p1/file) = content ]; umount /mnt/nbd5p1
        refused 'has attached something there' diskport attach -r -c /dev/nbd5 large.raw
        [ $(diskport attach -s -P1 --sector-size 512 -c /dev/nbd40 large.raw) = /dev/nbd40 ]
        [ $(blockdev --getss --getsize64 /dev/nbd40 | paste -sd,) = 512,8388608 ]
        diskport list; diskport list --json | tr -d ' \\n'; echo
        refused 'give one of /dev/nbd5, /dev/nbd40' diskport detach large.raw
        kill -9 $(cat /sys/block/nbd40/pid); until diskport list | grep 'nbd40.*dead'; do sleep 0.1; done
        diskport detach /dev/nbd40; ln -s large.raw link; diskport detach link
        refused 'not an attached image' diskport detach large.raw
        [ -z "$(diskport list)" ]

        # An attached image is edited through its server, and its device grows.
        diskport create -f qcow2 vm.qcow2 4M; device=$(diskport attach vm.qcow2); mkfs.ext4 -q $device
        mkdir vm; mount $device vm; echo early >vm/file; sync; diskport snapshot create vm.qcow2 early
        diskport resize vm.qcow2 16M; [ $(blockdev --getsize64 $device) = 16777216 ]; resize2fs $device
        dd if=/dev/urandom of=vm/large bs=1M count=8 conv=fsync; echo late >vm/file; sync
        diskport mount --json vm.qcow2 copy; cmp vm/large copy/disk/large; echo later >vm/file; sync
        [ $(cat copy/disk/file) = late ]; diskport umount copy
        refused 'diskport detach' diskport snapshot revert vm.qcow2 early
        diskport move vm.qcow2 moved.qcow2; diskport upgrade; diskport resize vm.qcow2 20M; echo last >vm/file
        [ $(blockdev --getsize64 $device) = 20971520 ]; diskport list | grep "$device.*running as"
        umount vm; diskport detach vm.qcow2; qemu-img check moved.qcow2
        device=$(diskport attach --restore-to restored.qcow2 moved.qcow2); mount $device vm; diskport upgrade
        [ $(cat vm/file) = last ]; umount vm; diskport detach $device

        # The device of a dead server has gone to another program.
        device=$(diskport attach large.raw); kill -9 $(cat /sys/block/nbd0/pid)
        while [ -e /sys/block/nbd0/pid ]; do sleep 0.1; done
        truncate -s 1M other.raw; qemu-nbd -f raw -c $device -k /run/other.sock other.raw
        refused 'may be lost' diskport detach large.raw; [ -e /sys/block/nbd0/pid ]; qemu-nbd -d $device

        {LOAD_FILE_SYSTEMS}
        device=$(diskport attach -r {linux_guest()}/first 2>hints); cat hints
        refused ${{device}}p5 bash -e hints; umount ${{device}}p1; diskport detach $device
        for copy in 1 2; do diskport attach -s {linux_guest()}/first 2>hints$copy; bash -e hints$copy; done
        cat hints2; [ $(grep -c ' /mnt/nbd.* xfs ' /proc/mounts) = 2 ]; [ $(grep -c ' btrfs ' /proc/mounts) = 1 ]
    """
    )
    assert '"device":"/dev/nbd40","source":"/run/large.raw","part":"p1","mode":"snapshot"' in output
    assert "Its journal may hold the newest files" in output and "norecovery" not in output
    assert "xfs, label extents" in output and "in the volume group guest" in output
    assert "diskport mount large.raw DIR" in output and "vgchange" not in output


def test_attach_works_in_a_container_or_says_what_to_change() -> None:
    partitioned("disk.raw", 512, "root")
    Path("container.sh").write_text(
        REFUSED
        + """
        mount -t tmpfs none /dev; mknod -m 666 /dev/null c 1 3; mknod /dev/nbd1p1 b 1 1
        mount -o remount,ro /dev; refused 'cannot create its node' diskport attach disk.raw
        mount -o remount,rw /dev
        device=$(diskport attach disk.raw); [ $device = /dev/nbd1 ]
        mount ${device}p1 mnt; echo written >mnt/new
        refused 'umount /run/mnt' diskport detach $device
        umount mnt; diskport detach disk.raw; [ ! -e /sys/block/nbd1/pid ]
        diskport mount disk.raw files; [ $(cat files/disk/p1/new) = written ]
        diskport umount files; [ ! -e /sys/block/nbd1/pid ]

        device=$(diskport attach -r disk.raw)
        kill -9 $(diskport list | sed -n 's/.*running as //p' | tail -1)
        while [ -e /sys/block/nbd1/pid ]; do sleep 0.1; done; diskport detach $device
        """
    )
    in_guest(
        REFUSED
        + """
        cp $HOST/disk.raw .; mkdir mnt; truncate -s 1M other.raw; diskport attach other.raw
        unshare --net --mount --pid --fork --mount-proc bash -eux $HOST/container.sh
        [ "$(debugfs -R 'cat new' 'disk.raw?offset=1048576')" = written ]
        refused 'this is a user namespace' unshare --user --map-root-user diskport attach -r disk.raw
        refused 'cap-add SYS_ADMIN' setpriv --bounding-set -sys_admin diskport attach -r disk.raw

        mkdir cgroup; mount -t cgroup -o devices none cgroup; mkdir cgroup/box
        echo 'b 43:* rw' >cgroup/box/devices.deny
        refused 'device-cgroup-rule' sh -c 'echo $$ >cgroup/box/tasks; diskport attach -r disk.raw'
        [ $(diskport list | wc -l) = 2 ]
    """
    )


def test_remote_paths_are_attached_and_found_again() -> None:
    run("mkfs.ext4", "-qF", "-d", write("tree/file", b"content\n").parent, "disk.raw", "4M")
    output = in_guest(
        """
        ip link set lo up; cp $HOST/disk.raw .; mount -t tmpfs none /mnt; mkdir /mnt/web
        busybox httpd -p 127.0.0.1:8080 -h $PWD; nbdkit -i 127.0.0.1 -p 8081 file disk.raw
        url=http://127.0.0.1:8080/disk.raw
        mount -r $(diskport attach "$url?token=secret") /mnt/web; grep -x content /mnt/web/file; umount /mnt/web
        diskport list; diskport detach $url
        diskport mount $url /mnt/vm; grep -x content /mnt/vm/disk/file; diskport umount /mnt/vm
        mount $(diskport attach nbd://127.0.0.1:8081) /mnt/web; echo written >/mnt/web/new; umount /mnt/web
        diskport detach nbd://127.0.0.1:8081; debugfs -R 'cat new' disk.raw | grep -x written
        """
    )
    printed = "".join(line for line in output.splitlines() if not line.startswith("+"))
    assert "8080/disk.raw" in printed and "secret" not in printed and "web page" not in printed

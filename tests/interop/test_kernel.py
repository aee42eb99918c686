"""The Linux kernel as the client."""
import hashlib
from pathlib import Path
from textwrap import dedent

import pytest

import vma
from guest import in_guest
from harness import MIB, corpus, run
from images import convert, create, noise, write

pytestmark = [pytest.mark.system, pytest.mark.uninstrumented]


def test_ext4_is_made_filled_and_checked_through_nbd_client() -> None:
    create("disk.qcow2", "64M")
    content = write("content", noise(3_000_000)).read_bytes()
    output = in_guest(
        """
        cp $HOST/disk.qcow2 .; mkdir mnt
        diskport serve --fork --pid-file pid -k nbd.sock disk.qcow2
        nbd-client -C 2 -unix nbd.sock /dev/nbd0
        mkfs.ext4 -q /dev/nbd0; mount /dev/nbd0 mnt
        cp $HOST/content mnt/kept; cp $HOST/content mnt/dropped; sync
        dd if=$HOST/content of=mnt/kept bs=4k oflag=direct conv=notrunc & diskport upgrade $(cat pid); wait $!
        rm mnt/dropped; fstrim mnt; umount mnt
        e2fsck -fn /dev/nbd0
        nbd-client -d /dev/nbd0
        kill $(cat pid); while [ -e pid ]; do sleep 0.1; done
        qemu-img check disk.qcow2
        qemu-img convert -O raw disk.qcow2 disk.raw
        debugfs -R 'cat kept' disk.raw | sha256sum
    """
    )
    assert hashlib.sha256(content).hexdigest() in output


def test_images_on_a_block_device_with_4_kib_sectors() -> None:
    create("disk.qcow2", "64M")
    create("disk.qed", "64M")
    create("disk.raw", "8M")
    output = in_guest(
        """
        for format in qcow2 qed raw; do
          cp $HOST/disk.$format store; truncate -s 8M store
          device=$(losetup --find --show --sector-size 4096 store)
          diskport serve --fork --pid-file pid --cache=none -k nbd.sock $device
          qemu-io -f raw -c 'write -P 5 1000 1M' -c 'write -z -u 5000 200k' 'nbd+unix:///?socket=nbd.sock'
          kill $(cat pid); while [ -e pid ]; do sleep 0.1; done
          qemu-io -f $format -c 'read -P 5 1000 4000' -c 'read -P 0 5000 200k' -c 'read -P 5 1M 1000' $device
          echo "passed $format"
        done
    """
    )
    assert "failed" not in output and all(f"\npassed {kind}" in output for kind in ("qcow2", "qed", "raw"))


def test_attach_mount_and_detach() -> None:
    write("tree/file", b"from the backup\n")
    run(
        "sh",
        "-c",
        "truncate -s 9M disk.raw && echo '2049,16001' | sfdisk -q disk.raw &&"
        "mkfs.ext4 -q -d tree -E offset=$((2049 * 512)) disk.raw 8000k",
    )
    write("backup.vma", vma.archive({"drive-efidisk0": b"efi", "drive-scsi0": Path("disk.raw").read_bytes()}))
    run("zstd", "-q", "backup.vma")
    convert(Path("disk.raw").read_bytes(), "disk.qcow2", "-o", "lazy_refcounts=on")
    output = in_guest(
        """
        mkdir mnt; cp $HOST/disk.qcow2 .
        first=$(diskport attach $HOST/backup.vma.zst 2>hints); [ $first = /dev/nbd0 ]
        grep '^mount -o ro,nosuid,nodev,noexec.*,nosymfollow,.* /dev/nbd0p1 ' hints
        [ $(blockdev --getss $first) = 512 ]; [ $(blockdev --getsz ${first}p1) = 16001 ]  # nbd 157
        [ $(ls -l /proc/$(cat /sys/block/nbd0/pid)/fd | grep -c socket:) -ge 2 ]
        # OpenNebula 5582: PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE, in every thread.
        for task in /proc/$(cat /sys/block/nbd0/pid)/task/*; do
          [ $(($(cut -d' ' -f9 $task/stat) & 0x180000)) = $((0x180000)) ]
        done
        mount -o ro,noload ${first}p1 mnt; cat mnt/file
        if diskport detach $first; then exit 1; fi
        umount mnt

        second=$(diskport attach disk.qcow2); [ $second = /dev/nbd1 ]
        mount ${second}p1 mnt; echo written >mnt/new; umount mnt
        diskport detach $second; qemu-img check disk.qcow2
        diskport detach $first; [ ! -e /sys/block/nbd0/pid ]

        device=$(diskport attach --snapshot $HOST/backup.vma.zst)
        mount ${device}p1 mnt; rm mnt/file; umount mnt
        kill $(cat /sys/block/${device#/dev/}/pid); while [ -e /sys/block/${device#/dev/}/pid ]; do sleep 0.1; done
        [ "$(tr -d '\\0' <$(diskport attach -x drive-efidisk0 $HOST/backup.vma.zst))" = efi ]
        mount -o ro $(diskport attach -r disk.qcow2)p1 mnt; cat mnt/new
    """
    )
    assert "from the backup\n" in output and "\nwritten\n" in output


PARTITIONED = """
    truncate -s 24M disk.raw; printf ',8M\\n,\\n' | sfdisk -q disk.raw; mkdir mnt
    attach() { device=$(diskport attach -v -f raw "$@" disk.raw 2>log); server=$(cat /sys/block/${device#/dev/}/pid); }
    is_running() { grep -qs '^State:.[^Z]' /proc/$1/status; }
    await_end() { while is_running $1; do sleep 0.1; done; }
    stored() { dd if=disk.raw bs=512 skip=$1 count=1 status=none | tr -d '\\0'; }
    # Runs the commands that a refused detach has named.
    release() { eval "$(sed 's/.*release it with `\\(.*\\)`.*/\\1/' refusal)"; }
"""


def test_no_ending_of_an_attachment_loses_a_write() -> None:
    in_guest(
        PARTITIONED
        + """
        attach; mkfs.ext4 -q ${device}p1; mount ${device}p1 mnt; echo early >mnt/early
        mv disk.raw moved; truncate -s 1M disk.raw; kill -HUP $server; sleep 1; mv moved disk.raw
        kill $server; until grep -q "stays attached.*umount /run/mnt" log; do sleep 0.1; done
        echo late >mnt/late; umount mnt; await_end $server
        [ ! -e /sys/block/nbd0/pid ]; e2fsck -fn "disk.raw?offset=1048576"
        for name in early late; do [ "$(debugfs -R "cat $name" "disk.raw?offset=1048576")" = $name ]; done

        # A reader keeps the partition's page cache, with another program's write in it.
        attach; exec 7<${device}p2; echo cached >${device}p2
        diskport detach $device 7<&-; exec 7<&-; [ "$(stored 18432)" = cached ]

        attach; dmsetup create 'guest-lv' --table "0 8192 linear ${device}p1 0"; dmsetup mknodes
        loop=$(losetup --find --show ${device}p2); mkswap -q $loop; swapon $loop
        sleep 1000 >>/dev/mapper/guest-lv & writer=$!
        until [ "$(cat /proc/$writer/comm)" = sleep ]; do sleep 0.1; done
        if diskport detach $device 2>refusal; then exit 1; fi
        for holder in "process $writer (sleep)" /dev/mapper/guest-lv "swap on $loop"; do grep -F "$holder" refusal; done
        release; diskport detach $device

        attach; mkdir own; unshare -m sh -c "mount ${device}p1 own && exec sleep 1000" & other=$!
        until [ "$(cat /proc/$other/comm)" = sleep ]; do sleep 0.1; done
        if diskport detach $device 2>refusal; then exit 1; fi
        release; diskport detach $device; kill $other

        # The image cannot be closed, since its storage has filled up.
        mkdir small; mount -t tmpfs -o size=64k none small; truncate -s 8M small/store
        device=$(diskport attach -f raw $(losetup --find --show small/store))
        head -c 1M /dev/urandom >$device
        if diskport detach $device 2>refusal; then exit 1; fi
        grep 'may be lost' refusal
    """
    )


def test_a_dead_server_leaves_nothing_hanging() -> None:
    in_guest(
        PARTITIONED
        + """
        hang_a_writer() {
          kill -STOP $server; dd if=/dev/zero of=$device bs=4k seek=99 count=1 oflag=direct & writer=$!
          until [ "$(awk '{print $2}' /sys/block/nbd0/inflight)" != 0 ]; do sleep 0.1; done
        }
        attach; hang_a_writer; pkill -9 diskport
        if wait $writer; then exit 1; fi
        if diskport detach $device 2>refusal; then exit 1; fi
        grep 'it is detached, but its server had died' refusal; [ ! -e /sys/block/nbd0/pid ]

        # Without the watchdog, detach ends the waiting.
        attach; hang_a_writer; pkill -9 nbd-watchdog; kill -9 $server; await_end $server
        if diskport detach $device 2>refusal; then exit 1; fi
        grep 'it is detached' refusal
        if wait $writer; then exit 1; fi

        # A stack of holders, and a server that is killed as it begins to flush.
        attach; mkfs.ext4 -q ${device}p1; diskport detach $device
        attach --snapshot; dmsetup create guest-lv --table "0 16384 linear ${device}p1 0"; dmsetup mknodes
        mount /dev/mapper/guest-lv mnt; head -c 4M /dev/urandom >mnt/file
        kill $server; until grep -q 'stays attached' log; do sleep 0.01; done; kill -9 $server; await_end $server
        if diskport detach $device 2>refusal; then exit 1; fi
        grep 'its server has died.*umount /run/mnt && dmsetup remove guest-lv' refusal
        release; diskport detach $device; [ ! -e /sys/block/nbd0/pid ]

        attach -r; sleep 1000 <$device & reader=$!
        until [ "$(cat /proc/$reader/comm)" = sleep ]; do sleep 0.1; done
        kill -9 $server; await_end $server
        if diskport detach $device 2>refusal; then exit 1; fi
        grep "process $reader (sleep)" refusal; release
        [ -z "$(diskport detach $device 2>&1)" ]; [ ! -e /sys/block/nbd0/pid ]
        if diskport detach $device 2>refusal; then exit 1; fi
        grep 'nothing is attached' refusal
    """
    )


def test_a_file_comes_out_of_the_corpus_backup() -> None:
    path, entry = next(corpus("vma-compressed"))
    output = in_guest(
        f"""
        mkdir mnt; mount -o ro,noload $(diskport attach {path})p1 mnt
        sha256sum mnt{entry["ext4"]["path"]}
    """
    )
    assert entry["ext4"]["sha256"] in output


@pytest.mark.parametrize("folder", ["xfs/upper", "overlay"])
def test_a_hole_in_an_xfs_realtime_file_leaves_the_bytes_beside_it_in_a_reply_that_is_read_late(folder: str) -> None:
    start, kept = 6 * MIB, MIB - 4096
    write("disk.raw", noise(8 * MIB))
    client = f"""
        import nbd, sys, wire
        reader = wire.Client("nbd.sock").go()
        reader.send(wire.request(wire.READ, {start}, {MIB}))
        assert reader.simple_reply()[0] == 0
        writer = nbd.NBD()
        writer.connect_unix("nbd.sock")
        writer.trim(4096, {start + kept})
        sys.stdout.buffer.write(reader.receive({MIB}))
    """
    Path("client.py").write_text(dedent(client))
    # The fault needs large folios, which Linux 6.1 makes only well into a sequential read from the device.
    in_guest(
        f"""
        modprobe -d $kernel -a xfs overlay; mkdir xfs lower overlay; truncate -s 300M data realtime
        data=$(losetup -f --show data); realtime=$(losetup -f --show realtime)
        mkfs.xfs -q -m reflink=0 -d rtinherit=1 -r rtdev=$realtime,extsize=28k $data
        mount -o rtdev=$realtime $data xfs; mkdir xfs/upper xfs/work
        dd if=$HOST/disk.raw of=xfs/upper/disk.raw bs=1M oflag=direct; cmp $HOST/disk.raw xfs/upper/disk.raw
        mount -t overlay -o lowerdir=lower,upperdir=xfs/upper,workdir=xfs/work overlay overlay
        diskport serve --fork -k nbd.sock -f raw {folder}/disk.raw
        PYTHONPATH={Path(__file__).parent} /usr/bin/python3 $HOST/client.py >late
        cmp -i {start}:0 -n {kept} $HOST/disk.raw late
    """
    )

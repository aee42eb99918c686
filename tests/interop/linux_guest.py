"""The disks of a running Linux guest, made by the kernel, sfdisk, LVM and each file system's own tools."""
import fcntl
import hashlib
import json
import os
import shutil
import zlib
from pathlib import Path
from typing import Any

import pytest

import vma
from guest import BOOT_FILES, in_guest
from harness import ROOT, require_system_test, run
from images import noise, write

# Every file system gets this as `file`, which is synced only as far as its journal.
CONTENT = noise(2_000_000)
DIGEST = hashlib.sha256(CONTENT).hexdigest()
LOAD_FILE_SYSTEMS = "modprobe -d $kernel -a xfs btrfs vfat nls_cp437 nls_ascii nls_utf8"

# `refused TEXT COMMAND...` demands that the command fails with the text in its message.
REFUSED = """
    refused() { if "${@:2}" 2>/run/refusal; then exit 1; fi; cat /run/refusal; grep -qF -- "$1" /run/refusal; }
"""

NOTHING_IS_LEFT = """
    nothing_is_left() {
      [ -z "$(grep /run/monday /proc/mounts; cat /sys/block/nbd*/pid 2>/dev/null; diskport list 2>/dev/null)" ] &&
        [ ! -e monday ] && ! pgrep -rR,S,D -x 'diskport|nbd-watchdog'
    }
    await() { until "$@"; do sleep 0.2; done; }
    server() { diskport list --json | sed -n 's/.*"pid": \\(.*\\),/\\1/p'; }
"""

SCRIPT = f"""
    {LOAD_FILE_SYSTEMS} dm_raid raid1 dm_snapshot dm_crypt xts ecb aes_generic algif_skcipher
    export DM_DISABLE_UDEV=1 LVM_SYSTEM_DIR=/run; mkdir lock
    echo 'activation {{ monitoring = 0 }} backup {{ backup = 0 archive = 0 }}
          global {{ thin_check_executable = "" }}' >lvm.conf
    truncate -s 640M first; truncate -s 128M second
    printf ',40M,c\\n,120M\\n,,E\\n,300M\\n,128M,8e\\n,16M\\n' | sfdisk -q first
    a=$(losetup -Pf --show first); b=$(losetup -f --show second)
    printf secret | cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 ${{a}}p7 -
    printf secret | cryptsetup open ${{a}}p7 p7 -d -; mkfs.ext4 -q -m 0 -L secret /dev/mapper/p7
    lvm <<END
vgcreate guest ${{a}}p6 $b
lvcreate -n span -l 2 guest ${{a}}p6
lvcreate -n stripes -l 6 -i 2 -I 64k guest
lvextend -l +2 guest/span $b
lvextend -l +2 guest/span ${{a}}p6
lvcreate -n mirror -l 5 --type raid1 --nosync guest
lvcreate -n thin -V 20M -l 6 --thinpool pool --poolmetadataspare n guest
lvcreate -n origin -l 1 guest
lvcreate -n snap -l 1 -s guest/origin
END
    mkfs.vfat -F 32 -n FAT ${{a}}p1; mkfs.btrfs -q -L butter ${{a}}p2; mkfs.xfs -q -L extents ${{a}}p5
    for name in span stripes mirror thin; do mkfs.ext4 -q -L $name /dev/guest/$name; done
    for device in ${{a}}p[125] /dev/mapper/p7 /dev/guest/{{span,stripes,mirror,thin}}; do
      directory=${{device##*/}}; mkdir $directory; mount $device $directory
      dd if=$HOST/content of=$directory/file bs=1M conv=fsync status=none
    done
    sync -f ${{a##*/}}p1  # FAT has no journal.
    # The file systems stay mounted and may write at any time, but all copies must show one moment.
    copied=; until [ "$copied" = "$(stat -c %y first second)" ]; do
      copied=$(stat -c %y first second); mkdir -p copies
      for name in span stripes; do dd if=/dev/guest/$name of=copies/$name.raw bs=1M iflag=direct status=none; done
      cp --sparse=always first second copies
    done
    cp --sparse=always copies/* output
"""

# Each of these disks has /boot/name and /home/anna/name, which say where they are, and /latest as a link to the second.
SYSTEMS = ["ubuntu", "fedora", "suse"]
SCRIPT += """
    uuid() { blkid -p -o value -s UUID $1; }
    new_disk() {
      truncate -s 48M $1.raw; printf 'label: gpt\\n,4M\\n,\\n' | sfdisk -q $1.raw; disk=$(losetup -Pf --show $1.raw)
      mkdir -p boot$1 $1; echo $1 boot >boot$1/name; mkfs.ext4 -q -d boot$1 ${disk}p1
    }
    fill() { mkdir -p $2/{etc,boot,home} $3/anna; cat >$2/etc/fstab
      echo $1 home >$3/anna/name; ln -s /home/anna/name $2/latest; }

    new_disk ubuntu
    printf '%s\\n' "vgcreate ubuntu-vg ${disk}p2" 'lvcreate -l 2 -n '{ubuntu-lv,home}' ubuntu-vg' | lvm
    by_id() { echo /dev/disk/by-id/dm-uuid-$(dmsetup info -c --noheadings -o uuid /dev/ubuntu-vg/$1); }
    printf '%s\\n' "$(by_id ubuntu-lv) / ext4 defaults 0 1" "$(by_id home) /home ext4 defaults 0 1" \\
      "/dev/disk/by-uuid/$(uuid ${disk}p1) /boot ext4 defaults 0 1" '/swap.img none swap sw 0 0' |
      fill ubuntu ubuntu/ubuntu-lv ubuntu/home
    for name in ubuntu-lv home; do mkfs.ext4 -q -d ubuntu/$name /dev/ubuntu-vg/$name; done

    btrfs_fstab() { printf 'UUID=%s %s\\n' $(uuid ${disk}p1) '/boot ext4 defaults 1 2' \\
        $(uuid ${disk}p2) "/ btrfs $1 0 0" \\
      $(uuid ${disk}p2) "/home btrfs $2 0 0"; }
    new_disk fedora; mkfs.btrfs -qM ${disk}p2; mount ${disk}p2 fedora
    for name in root home; do btrfs subvolume create fedora/$name; done
    btrfs_fstab subvol={root,home},compress=zstd:1 | fill fedora fedora/root fedora/home
    btrfs subvolume snapshot fedora/root fedora/root.old

    new_disk suse; mkfs.btrfs -qM ${disk}p2; mount ${disk}p2 suse
    for name in @ @/home @/snapshot; do btrfs subvolume create suse/$name; done
    btrfs_fstab defaults subvol=/@/home | fill suse suse/@/snapshot suse/@/home
    btrfs subvolume set-default suse/@/snapshot
    umount fedora suse; sync; cp --sparse=always {ubuntu,fedora,suse}.raw output
"""

# What the kernel can mount without the guest's LVM, and what it cannot.
PLAIN = ["drive-scsi0/p1", "drive-scsi0/p2", "drive-scsi0/p5", "guest/span", "guest/stripes"]
SPECIAL = ["drive-scsi0/p7", "guest/mirror", "guest/thin"]


def linux_guest() -> Path:
    """A folder with the disks `first` and `second`, backup.vma.zst of both, `content`, and the SYSTEMS, made once."""
    require_system_test()
    folder = ROOT / "build" / BOOT_FILES.name / f"linux-{zlib.crc32(SCRIPT.encode()):08x}"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with open(f"{folder}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            part = Path(f"{folder}.part")
            shutil.rmtree(part, ignore_errors=True)
            part.mkdir()
            write("content", CONTENT)
            write(part / "content", CONTENT)
            in_guest(SCRIPT, output=part)
            disks = {"drive-scsi0": (part / "first").read_bytes(), "drive-scsi1": (part / "second").read_bytes()}
            run("zstd", "-q", "--rm", write(part / "backup.vma", vma.archive(disks)))
            part.rename(folder)
    return folder


def corpus_guests() -> dict[Path, dict[str, str]]:
    """The digests of the files in each backup of the corpus, by their paths below the mount."""
    if "DISKPORT_CORPUS" not in os.environ:
        pytest.skip("DISKPORT_CORPUS is not set")
    root = Path(os.environ["DISKPORT_CORPUS"]) / "guests"
    manifest: dict[str, Any] = json.loads((root / "manifest.json").read_text())
    guests = {root / name: entry["files"] for name, entry in manifest.items() if name != "about"}
    assert guests
    return guests

"""`diskport mount` in both its ways, on backups of running guests."""
import contextlib
import hashlib
import json
import os
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

from bsd import bsd_disk
from guest import as_ordinary_user, in_guest, libguestfs_environment
from harness import DISKPORT, Word, attempt, background, corpus, refusal, run, wait_until
from images import create, poke, write
from linux_guest import DIGEST, LOAD_FILE_SYSTEMS, NOTHING_IS_LEFT, PLAIN, REFUSED, SPECIAL, linux_guest

in_emulator = pytest.mark.uninstrumented


@pytest.mark.system
@in_emulator
def test_the_kernel_mounts_two_backups_beside_the_running_guest() -> None:
    guest = linux_guest()
    output = in_guest(
        f"""
        {LOAD_FILE_SYSTEMS}{REFUSED}{NOTHING_IS_LEFT}
        cp --sparse=always {guest}/first live; live=$(losetup -Pf --show live)
        mkdir p2 p5 tuesday; mount ${{live}}p2 p2; mount ${{live}}p5 p5; rm p2/file p5/file
        for day in monday tuesday; do
          diskport mount {guest}/backup.vma.zst $day
          for volume in {" ".join(PLAIN)}; do
            grep " /run/$day/$volume [a-z4]* ro,nosuid,nodev,noexec" /proc/mounts
            cmp $day/$volume/file {guest}/content
          done
        done
        [ $(cat /sys/block/nbd*/pid | wc -l) = {2 * len(PLAIN)} ]; if blkid /dev/nbd* | grep LVM; then exit 1; fi
        refused 'Read-only' touch monday/saved
        refused 'is mounted there' diskport mount {guest}/first monday
        diskport list | grep '/run/monday .*backup.vma.zst .*kernel .*running'

        exec 7<monday/guest/span/file; refused 'monday/guest/span: target is busy' diskport umount monday
        exec 7<&-; diskport umount monday; cmp tuesday/drive-scsi0/p2/file {guest}/content
        diskport umount tuesday/; rmdir tuesday; await nothing_is_left
        touch p2/new; umount p2 p5; btrfs check ${{live}}p2
    """
    )
    assert "guest/thin      20 MiB" in output and "try --isolated" in output
    assert "not mounted: it is encrypted" in output


@pytest.mark.system
@in_emulator
def test_no_ending_of_a_mount_leaves_anything_behind() -> None:
    write("tree/file", b"content\n").with_name("link").symlink_to("/etc/passwd")
    run("truncate", "-s", "12M", "disk.raw", "broken.raw")
    run("sfdisk", "-q", "disk.raw", input="2048,8192\n,\n")
    for image, offset in (("disk.raw", 1), ("disk.raw", 5), ("broken.raw", 0)):
        run("mkfs.ext4", "-qF", "-b", 4096, "-e", "panic", "-d", "tree", "-E", f"offset={offset << 20}", image, "4M")
        if offset != 5:
            poke(image, (offset << 20) + 4096, b"\xff" * 64)  # the group descriptor
    output = in_guest(
        REFUSED
        + NOTHING_IS_LEFT
        + """
        mount_it() { diskport mount $HOST/disk.raw monday; [ $(cat monday/disk/p2/file) = content ]; }
        mount_it; [ $(ls monday/disk) = p2 ];
        refused 'symbolic links' cat monday/disk/p2/link; [ $(readlink monday/disk/p2/link) = /etc/passwd ]
        mount -t tmpfs cover monday; refused 'not visible there' diskport umount monday; umount monday
        umount monday/disk/p2; await nothing_is_left
        mount_it; exec 7<monday/disk/p2/file; kill $(server); await test ! -e monday; exec 7<&-; await nothing_is_left
        mount_it; kill -9 $(server); await sh -c 'diskport list | grep "dead; run diskport umount"'
        diskport umount monday; await nothing_is_left
        refused 'no file system that could be mounted' diskport mount $HOST/broken.raw monday; await nothing_is_left
    """
    )
    assert "not mounted: EXT4-fs (nbd0): ext4_check_descriptors" in output


def mounts_on(directory: Path) -> list[Any]:
    mounts = json.loads(run(DISKPORT, "list", "--json"))["mounts"]
    return [mount for mount in mounts if mount["directory"] == str(directory.resolve())]


def session_of_guestfish(server: int) -> str:
    return attempt("pgrep", "-P", server, "-x", "guestfish").stdout.strip()


def is_alive(session: str) -> bool:
    return attempt("pgrep", "-rR,S,D", "-s", session).returncode == 0


@contextlib.contextmanager
def isolated(*arguments: Word) -> Iterator[str]:
    """Mounts on `files`, and yields the table."""
    table = run(DISKPORT, "mount", "--isolated", *arguments, "files", env=libguestfs_environment(), timeout=900)
    (mount,) = mounts_on(Path("files"))
    session = session_of_guestfish(mount["server"]["pid"])
    try:
        assert mount["mode"] == "isolated" and is_alive(session)
        yield table
    finally:
        run(DISKPORT, "umount", "files")
    assert not Path("files").exists() and not mounts_on(Path("files"))
    wait_until(lambda: not is_alive(session))


def digest_of(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.mark.system
@in_emulator
def test_libguestfs_also_mounts_what_the_kernel_is_not_given() -> None:
    with isolated("--passphrase-file", write("key", b"secret\n"), linux_guest() / "backup.vma.zst") as table:
        for volume in [*PLAIN, *SPECIAL]:
            assert f" files/{volume}\n" in table
            assert digest_of(Path("files", volume, "file")) == DIGEST
        with pytest.raises(OSError, match="Read-only"):
            Path("files/guest/span/new").touch()
        with open("files/guest/span/file"):
            assert "busy" in refusal("umount", "files")


@pytest.mark.system
@in_emulator
def test_an_ordinary_user_mounts_freebsd_dynamic_disks_and_a_private_directory_whose_links_stay_in_the_guest() -> None:
    for path, entry in corpus("vendors"):
        if entry["file"].startswith("ldm/ldm-2008r2"):
            run("zstd", "-qd", "--sparse", path, "-o", path.stem)
    write("tree/root/file", b"content\n").parent.chmod(0o700)
    write("tree/etc/passwd", b"guest\n")
    for name, target in (("absolute", "/etc/passwd"), ("climbing", "../" * 9 + "etc/passwd"), ("top", "/")):
        Path("tree/root", name).symlink_to(target)
    run("mkfs.ext4", "-q", "-d", "tree", "linux.raw", "4M")
    with as_ordinary_user() as (home, run_script):
        run("tar", "cSf", home / "disks.tar", bsd_disk(), "linux.raw", *Path().glob("ldm-*"))
        output = run_script(
            """
            diskport mount disks.tar files; trap 'diskport umount files; test ! -e files' EXIT
            cat files/bsd.raw/p5/rc.conf files/ldm_vol_*/test.txt
            (cd files/linux.raw/root && cat file absolute climbing top/etc/passwd)
        """
        )
    assert "not mounted: it is part of a Windows dynamic disk" in output
    assert output.endswith("\ntextFilesystem testcontent\n" + "guest\n" * 3)


@pytest.mark.system
@in_emulator
@pytest.mark.parametrize("kill", [os.kill, os.killpg])
def test_an_interrupted_mount_takes_its_vm_along(kill: Any) -> None:
    run("mkfs.ext4", "-q", "disk.raw", "4M")
    command = (DISKPORT, "mount", "--isolated", "disk.raw", "files")
    with background(*command, env=libguestfs_environment(), start_new_session=True) as process:
        wait_until(lambda: mounts_on(Path("files")))
        server = mounts_on(Path("files"))[0]["server"]["pid"]
        wait_until(lambda: session_of_guestfish(server))
        session = session_of_guestfish(server)
        assert "it is still being mounted" in refusal("umount", "files")
        kill(process.pid, signal.SIGTERM)
        wait_until(lambda: not mounts_on(Path("files")) and not is_alive(session))
    assert not Path("files").exists()


@pytest.mark.system
def test_a_mistake_is_explained_before_anything_is_mounted() -> None:
    write("full/file", b"")
    create("disk.qcow2")
    assert "full: not an empty directory" in refusal("mount", "disk.qcow2", "full")
    assert "missing.qcow2" in refusal("mount", "missing.qcow2", "files")
    assert "this user has mounted nothing there" in refusal("umount", "full")
    assert "it is named .vma" in refusal("mount", write("cut.vma", b"junk"), "files")
    assert sorted(os.listdir()) == ["cut.vma", "disk.qcow2", "full"]

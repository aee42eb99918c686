"""`diskport mount` in both its ways, on backups of running guests."""
import contextlib
import hashlib
import json
import os
import shlex
import signal
import tempfile

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

import foreign
import pbs
from bsd import bsd_disk
from guest import in_guest, libguestfs_environment
from harness import DISKPORT, Word, attempt, background, corpus, refusal, run, wait_until
from images import create, poke, write
from linux_guest import DIGEST, LOAD_FILE_SYSTEMS, PLAIN, REFUSED, SPECIAL, corpus_guests, linux_guest

in_emulator = pytest.mark.uninstrumented

NOTHING_IS_LEFT = """
    nothing_is_left() {
      [ -z "$(grep /run/monday /proc/mounts; cat /sys/block/nbd*/pid 2>/dev/null; diskport list 2>/dev/null)" ] &&
        [ ! -e monday ] && ! pgrep -rR,S,D -x 'diskport|nbd-watchdog'
    }
    await() { until "$@"; do sleep 0.2; done; }
    server() { diskport list --json | sed -n 's/.*"pid": \\(.*\\),/\\1/p'; }
"""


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
    assert "guest/thin      20 MiB" in output and "try `diskport mount --isolated`" in output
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


@pytest.mark.system
@in_emulator
def test_the_kernel_mounts_an_ova_and_an_encrypted_snapshot() -> None:
    write("tree/file", b"content\n")
    run("mkfs.ext4", "-q", "-d", "tree", "disk.raw", "4M")
    run("qemu-img", "convert", "-O", "vmdk", "-o", "subformat=streamOptimized", "disk.raw", "disk.vmdk")
    run("tar", "cf", "vm.ova", write("vm.ovf", foreign.ovf(["disk.vmdk"])), "disk.vmdk")
    key = pbs.Key(bytes(32))
    pbs.Datastore(key=key).add_snapshot({"drive-scsi0": Path("disk.raw").read_bytes()})
    key.file("key")
    in_guest(
        f"""
        cd {Path.cwd()}
        diskport mount vm.ova /run/a; cmp /run/a/disk.vmdk/file tree/file
        diskport mount --keyfile key store/{pbs.SNAPSHOT} /run/b; cmp /run/b/drive-scsi0/file tree/file
        diskport umount /run/a; diskport umount /run/b
        device=$(diskport attach --keyfile key -x {pbs.SNAPSHOT}/drive-scsi0 store)
        cmp $device disk.raw; diskport detach $device
    """
    )


@pytest.mark.system
@in_emulator
def test_the_kernel_gives_the_files_of_the_corpus() -> None:
    script = LOAD_FILE_SYSTEMS
    for path, files in corpus_guests().items():
        script += f"\ndiskport mount {path} files\n"
        script += "".join(f"sha256sum -c <<<{shlex.quote(f'{sha}  files/{name}')}\n" for name, sha in files.items())
        script += "diskport umount files"
    assert in_guest(script).count(": OK") == sum(map(len, corpus_guests().values()))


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
def test_libguestfs_mounts_the_disks_of_freebsd_and_dynamic_ones_of_windows() -> None:
    for path, entry in corpus("vendors"):
        if entry["file"].startswith("ldm/ldm-2008r2"):
            run("zstd", "-qd", "--sparse", path, "-o", path.stem)
    run("tar", "cSf", "disks.tar", bsd_disk(), *Path().glob("ldm-*"))
    with isolated("disks.tar") as table:
        assert Path("files/bsd.raw/p5/rc.conf").read_text() == "text"
        assert "not mounted: it is part of a Windows dynamic disk" in table
        assert [path.read_text() for path in Path("files").glob("ldm_vol_*/test.txt")] == ["Filesystem test"]


@pytest.mark.system
@in_emulator
def test_libguestfs_gives_the_files_of_the_corpus() -> None:
    for path, files in corpus_guests().items():
        with isolated(path):
            assert {name: digest_of(Path("files", name)) for name in files} == files


@pytest.mark.system
@in_emulator
def test_an_ordinary_user_reaches_a_private_directory_and_links_stay_in_the_guest() -> None:
    write("tree/root/file", b"content\n").parent.chmod(0o700)
    write("tree/etc/passwd", b"guest\n")
    for name, target in (("absolute", "/etc/passwd"), ("climbing", "../" * 9 + "etc/passwd"), ("top", "/")):
        Path("tree/root", name).symlink_to(target)
    environment = libguestfs_environment()
    with tempfile.TemporaryDirectory() as home:
        run("mkfs.ext4", "-q", "-d", "tree", f"{home}/disk.raw", "4M")
        # The user may have no way to the checkout.
        run("cp", DISKPORT, environment["SUPERMIN_KERNEL"], home)
        run("cp", "-r", environment["SUPERMIN_MODULES"], home)
        for name in ("SUPERMIN_KERNEL", "SUPERMIN_MODULES"):
            environment[name] = f"{home}/{Path(environment[name]).name}"
        run("chown", "nobody", home)
        script = """
            ./diskport mount disk.raw files; trap './diskport umount files; test ! -e files' EXIT
            (cd files/disk/root && cat file absolute climbing top/etc/passwd)
        """
        environment |= {"LIBGUESTFS_CACHEDIR": home, "XDG_CACHE_HOME": home}
        # udev opens /dev/fuse to all users. A machine without udev does not, so the test has a node of its own.
        with_fuse = 'mount -m -t tmpfs dev dev; mknod -m 666 dev/fuse c 10 229; mount -B dev/fuse /dev/fuse; "$@"'
        as_user = ("unshare", "--mount", "sh", "-ec", with_fuse, "sh", "runuser", "-u", "nobody", "--")
        output = run(*as_user, "sh", "-ec", script, cwd=home, env=environment, timeout=900)
    assert output.endswith("files/disk\ncontent\n" + "guest\n" * 3)


@pytest.mark.system
@in_emulator
@pytest.mark.parametrize("kill", [os.kill, os.killpg])
def test_an_interrupted_mount_takes_its_vm_along(kill: Any) -> None:
    command = (DISKPORT, "mount", "--isolated", create("disk.qcow2"), "files")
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

"""`diskport ls` and `cp` in both ways of mounting. The unit tests have the many forms of an fstab."""
import hashlib
import json
import os
import re
import shlex
import signal
import stat
import struct
import termios
from pathlib import Path

import pytest

import foreign
import pbs
import vma
from guest import as_ordinary_user, in_guest, libguestfs_environment
from harness import DISKPORT, GIB, MIB, PATIENCE, attempt, background, corpus, refusal, run, wait_until
from images import create, poke, write
from linux_guest import LOAD_FILE_SYSTEMS, NOTHING_IS_LEFT, REFUSED, SYSTEMS, corpus_guests, linux_guest

pytestmark = [pytest.mark.system, pytest.mark.uninstrumented]

ODD_NAME = b"-rf \n\x1b[2J\xff$(x)"
# How the guests of the corpus name the files that its manifest gives by their volumes.
GUEST_PATHS = {"ubuntu-vg/ubuntu-lv/": "/", "drive-scsi0/p3/": "c:\\", "drive-scsi1/": "/"}


def debian_disk(path: str, has_anna: bool = True) -> Path:
    """An MBR with the root, and /home on a logical partition. Its user has left some traps."""
    host_file = write("host/secret", b"host\n").resolve()
    run("rm", "-rf", "root", "home")
    fstab = f"""
        UUID=11111111-1111-1111-1111-111111111111 / ext4 errors=remount-ro 0 1
        PARTUUID=0a0b0c0d-05 /home ext4 defaults 0 2
        /dev/sr0 /media/cdrom0 udf,iso9660 user,noauto 0 0
        {host_file.parent} /mnt none bind 0 0
        /dev/sda5 /../..{host_file.parent} ext4
    """
    write("root/etc/fstab", fstab.encode())
    Path("root/latest").symlink_to("/home/anna/name")
    write("home/eve/locked", b"locked\n").chmod(0)
    if has_anna:
        write("home/anna/name", b"debian home\n")
    write("home/eve/" + os.fsdecode(ODD_NAME), b"odd\n")
    links = {"absolute": str(host_file), "climbing": f"../../../../../../..{host_file}", "loop": "loop"}
    for name, target in links.items():
        Path("home/eve", name).symlink_to(target)
    program = write("home/eve/program", b"start")
    poke(program, 8 * MIB, b"end")
    os.chown(program, 1234, 5678)
    program.chmod(0o6755)
    os.utime(program, (10**9, 10**9))
    os.link(program, "home/eve/twin")
    os.mknod("home/eve/device", stat.S_IFBLK | 0o666, os.makedev(8, 0))
    disk = write(path, bytes(12 * MIB))
    run("sfdisk", "-q", disk, input="label-id: 0x0a0b0c0d\n2048,8192\n10240,,E\n12288,8192\n")
    run("mkfs.ext4", "-qF", "-U", fstab.split()[0][5:], "-d", "root", "-E", f"offset={MIB}", disk, "4M")
    run("mkfs.ext4", "-qF", "-d", "home", "-E", f"offset={6 * MIB}", disk, "4M")
    return disk


def assert_copy_of_eve(copy: Path, owner: tuple[int, int]) -> None:
    names = {"absolute", "climbing", "locked", "loop", "program", "twin", os.fsdecode(ODD_NAME)}
    assert set(os.listdir(copy)) == names
    assert (copy / "locked").read_bytes() == b"locked\n" and (copy / "locked").stat().st_mode == stat.S_IFREG
    assert (copy / "program").read_bytes() == Path("home/eve/program").read_bytes()
    status = (copy / "twin").stat()
    assert (status.st_mode, status.st_mtime, status.st_nlink) == (stat.S_IFREG | 0o755, 10**9, 2)
    assert (status.st_uid, status.st_gid) == owner and status.st_blocks < 100
    assert (copy / "climbing").readlink() == Path("home/eve/climbing").readlink()


def windows_disk_with_a_log(path: str) -> Path:
    """A volume that Windows has written, as if the record of a_directory had reached only the log."""
    for source, entry in corpus("vendors"):
        if re.fullmatch(r"dfvfs/ntfs-\w+\.vhd\.zst", entry["file"]):
            run("zstd", "-qd", source, "-o", source.stem)
    run(DISKPORT, "convert", "-P", 1, "ntfs-differential.vhd", "volume.raw")
    volume = bytearray(Path("volume.raw").read_bytes())
    for at in range(0, len(volume), 1024):
        if volume[at : at + 4] == b"FILE" and struct.unpack_from("<I", volume, at + 44) == (34,):
            volume[at : at + 1024] = bytes(1024)
        if volume[at : at + 4] == b"RSTR":
            struct.pack_into("<HH", volume, at + 0x1A, 0, 2)  # the version of a running Windows
            struct.pack_into("<H", volume, at + 0x3E, 0)  # not clean
            struct.pack_into("<QQ", volume, at + 0x70, 0x30460C, 0x30460C)  # the oldest record that is needed
    disk = write(path, bytes(volume))
    assert attempt("ntfscat", "-f", disk, "a_directory/a_file").returncode != 0
    return disk


def corpus_script(with_data_disk: bool) -> str:
    """Copies the files of the corpus, one command for each volume, and checks their digests."""
    script = ""
    for backup, files in corpus_guests().items():
        for volume, start in GUEST_PATHS.items():
            chosen = {name.removeprefix(volume): sha for name, sha in files.items() if name.startswith(volume)}
            if not chosen or (volume == "drive-scsi1/" and not with_data_disk):
                continue
            paths = [start + (name.upper().replace("/", "\\") if start != "/" else name) for name in chosen]
            choice = ["--volume", "drive-scsi1"] if volume == "drive-scsi1/" else []
            script += shlex.join(["diskport", "cp", *choice, backup.name, *paths, "corpus/"]) + "\n"
            for name, sha in chosen.items():
                script += f"echo {shlex.quote(f'{sha}  corpus/{Path(name).name}')} | sha256sum -c\n"
    return script


def test_root_copies_through_the_kernel() -> None:
    guests = linux_guest()
    Path("output").mkdir()
    debian = debian_disk("debian.raw")
    windows_disk_with_a_log("windows.raw")
    run("qemu-img", "convert", "-O", "vmdk", "-o", "subformat=streamOptimized", debian, "disk.vmdk")
    run("tar", "cf", "vm.ova", write("vm.ovf", foreign.ovf(["disk.vmdk"])), "disk.vmdk")
    key = pbs.Key(bytes(32))
    key.file("key")
    store = pbs.Datastore(key=key)
    store.add_snapshot({"drive-scsi0": debian.read_bytes()})
    store.add_snapshot({"drive-scsi0": debian_disk("later.raw", False).read_bytes()}, at="vm/100/2025-07-15T00:00:00Z")
    write("large/file", b"data")
    os.truncate("large/file", GIB)
    run("mkfs.ext4", "-q", "-d", "large", "large.raw", "4M")
    output = in_guest(
        f"""
        {LOAD_FILE_SYSTEMS}{REFUSED}{NOTHING_IS_LEFT}
        ln -s {" ".join(map(str, corpus_guests()))} .; {corpus_script(with_data_disk=True)}
        for name in {" ".join(SYSTEMS)}; do
          [ "$(diskport cp {guests}/$name.raw /boot/name /latest - | xargs)" = "$name boot $name home" ]
        done
        diskport cp $HOST/windows.raw 'C:\\A_DIRECTORY\\a_file' - | grep 'This is a text file'
        diskport cp $HOST/vm.ova /home/eve .; tar cSf output/eve.tar eve
        if diskport cp $HOST/debian.raw /home/eve/{{absolute,climbing,loop,device}} /mnt/secret - 2>errors
        then exit 1; fi
        [ $(grep -c error: errors) = 5 ]
        diskport ls --json --keyfile $HOST/key $HOST/store /latest >output/store.json
        device=$(diskport attach --keyfile $HOST/key -x {pbs.SNAPSHOT}/drive-scsi0 $HOST/store)
        cmp $device $HOST/debian.raw; diskport detach $device

        mkfifo pipe
        for signal in TERM KILL; do
          diskport cp $HOST/large.raw /file - >pipe &
          exec 7<pipe; head -c 4 <&7; kill -$signal $!; if wait $!; then exit 1; fi; exec 7<&-
          [ $signal = KILL ] || [ -z "$(ls /run/diskport-mount)" ]
          await nothing_is_left; [ -z "$(ls /run/diskport-mount)" ]
        done
    """,
        output=Path("output").resolve(),
    )
    assert output.count(": OK") == sum(map(len, corpus_guests().values()))
    run("tar", "xf", "output/eve.tar")
    assert_copy_of_eve(Path("eve"), (1234, 5678))
    first, second = json.loads(Path("output/store.json").read_text())["files"]
    assert first["source"].endswith(pbs.SNAPSHOT) and (first["path"], first["size"]) == ("/home/anna/name", 12)
    assert (second["type"], second["target"]) == ("link", "/home/anna/name")


def test_an_ordinary_user_copies_inside_a_vm() -> None:
    with as_ordinary_user() as (home, run_script):
        run("cp", debian_disk("debian.raw"), *corpus_guests(), home)
        output = run_script(
            corpus_script(with_data_disk=False)
            + """
            if diskport cp debian.raw /home/eve /home/eve/absolute /home/eve/climbing /mnt/secret out; then exit 1; fi
        """
        )
        assert output.count(": OK") == 3 and os.listdir(home / "out") == ["eve"]
        assert_copy_of_eve(home / "out/eve", (home.stat().st_uid, (home / "out").stat().st_gid))


def test_one_vm_shows_a_file_in_many_backups_in_the_order_of_time() -> None:
    guests = linux_guest()
    disks = [debian_disk("debian.raw"), *(guests / f"{name}.raw" for name in [*SYSTEMS, "fedora", "ubuntu"])]
    for day, disk in enumerate([*disks, debian_disk("later.raw", has_anna=False)]):
        archive = bytearray(vma.archive({"drive-scsi0": disk.read_bytes()}))
        size = struct.unpack_from(">I", archive, 56)[0]
        archive[24:48] = struct.pack(">Q16x", 1_700_000_000 + day * 86400)
        archive[32:48] = hashlib.md5(archive[:size]).digest()
        write(f"dump/{9 - day}.vma", bytes(archive))
    write("dump/broken.vma.zst", b"junk")
    write("dump/9.vma.notes", b"text")
    run("tar", "czf", "dump/vzdump-lxc-101.tar.gz", "root")
    done = attempt(DISKPORT, "ls", "--isolated", "dump", "/home/anna/name", env=libguestfs_environment(), timeout=900)
    assert done.returncode == 1 and done.stderr.count("starting a small VM") == 1, done.stderr
    assert done.stderr.count("error: ") == 1 and "error: dump/broken.vma.zst" in done.stderr
    *found, vanished, broken = [line.split() for line in done.stdout.splitlines()]
    names = ["debian", *SYSTEMS, "fedora", "ubuntu"]
    assert [(row[0], int(row[4])) for row in found] == [
        (f"{9 - day}.vma", len(name) + 6) for day, name in enumerate(names)
    ]
    assert (vanished, broken) == (["3.vma", "(not", "there)"], ["broken.vma.zst", "(cannot", "be", "read)"])


def test_a_vm_has_a_time_limit_and_ends_with_an_interrupted_command() -> None:
    write("tree/file", b"content")
    run("mkfs.ext4", "-q", "-d", "tree", "disk.raw", "4M")
    command = ("cp", "--isolated", "disk.raw", "/file", "copy")
    assert "has not finished `launch` within 1 s" in refusal(*command, "--vm-timeout", 1, env=libguestfs_environment())
    with open("log", "w") as log, background(DISKPORT, *command, env=libguestfs_environment(), stderr=log) as process:
        wait_until(lambda: "starting a small VM" in Path("log").read_text())
        server = run("pgrep", "-P", process.pid).strip()
        guestfish = run("pgrep", "-P", server, "-x", "guestfish").strip()
        process.send_signal(signal.SIGINT)
        assert process.wait() == -signal.SIGINT
    assert not Path("/proc", server).exists() and "error" not in Path("log").read_text()
    wait_until(lambda: attempt("pgrep", "-rR,S,D", "-s", guestfish).returncode != 0)
    assert sorted(os.listdir()) == ["disk.raw", "log", "tree"]


def encrypted_image(path: str) -> Path:
    Path(path).parent.mkdir(exist_ok=True)
    options = "encrypt.format=luks,encrypt.key-secret=key,encrypt.iter-time=10"
    run("qemu-img", "create", "-qf", "qcow2", "--object", "secret,id=key,data=secret", "-o", options, path, "4M")
    return Path(path)


def test_a_passphrase_from_a_pipe_serves_every_backup() -> None:
    for name in "ab":
        encrypted_image(f"dump/{name}.qcow2")
    command = ("ls", "--isolated", "--passphrase-file", "/dev/stdin", "dump")
    assert refusal(*command, input="secret", env=libguestfs_environment()).count("it has no file system") == 2


def test_ctrl_c_at_the_prompt_gives_the_terminal_back() -> None:
    image = encrypted_image("disk.qcow2")
    keyboard, terminal = os.openpty()
    command = ("setsid", "--ctty", DISKPORT, "ls", "--isolated", image)
    with background(*command, stdin=terminal) as process:
        wait_until(lambda: not termios.tcgetattr(terminal)[3] & termios.ECHO)
        os.write(keyboard, b"\x03")
        assert process.wait(PATIENCE) == -signal.SIGINT
    assert termios.tcgetattr(terminal)[3] & termios.ECHO


def test_a_mistake_is_explained_before_a_vm_starts() -> None:
    image = create("disk.qcow2")
    write("taken", b"mine")
    assert "give a PATH in the guest and a TARGET" in refusal("cp", image, "/etc/fstab")
    assert "taken: it exists; pass --force" in refusal("cp", image, "/etc/fstab", "taken")
    assert "/dev/null: it is not a directory" in refusal("cp", "--force", image, "/etc/fstab", "/dev/null")
    assert "no: there is no such directory" in refusal("cp", image, "/etc/fstab", "no/copy")
    assert "it is a directory; give a file" in refusal("cp", ".", "/etc/fstab", "copy")
    assert "disk.qcow2: it has no file system" in refusal("ls", "--isolated", image, env=libguestfs_environment())
    Path("empty").mkdir()
    assert "empty: it holds no image or backup" in refusal("ls", "--isolated", "empty")

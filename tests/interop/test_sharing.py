"""Images on a mount without locks, and images that another program is writing."""
import contextlib
import random
import subprocess

import nbd
import pytest
from harness import DISKPORT, KIB, MIB, Server, attempt, background, extents, refusal_to_serve, run, wait_until
from images import assert_clean, create, format_of, settings

# strace stands in for the mount. It fails every fcntl() on the image, as NFS does when it has no lock manager.
WITHOUT_LOCKS = ("strace", "-f", "-o", "/dev/null", "-P", "disk.qcow2", "-e", "inject=fcntl:error=ENOLCK")


@pytest.mark.uninstrumented
@pytest.mark.parametrize(
    "command",
    [
        "serve disk.qcow2 --run true",
        "resize disk.qcow2 8M",
        "check --repair disk.qcow2",
        "snapshot create disk.qcow2 s",
        "bitmap add disk.qcow2 b",
        "create --force -f qcow2 disk.qcow2 1M",
    ],
)
def test_every_writer_works_on_a_mount_without_locks(command: str) -> None:
    image = create("disk.qcow2")
    refused = attempt(*WITHOUT_LOCKS, DISKPORT, *command.split())
    assert refused.returncode == 1 and "pass --no-lock" in refused.stderr
    run(*WITHOUT_LOCKS, DISKPORT, *command.split(), "--no-lock")
    assert_clean(image)


def test_no_lock_keeps_no_other_program_out() -> None:
    with Server("--no-lock", create("disk.qcow2")):
        assert_clean("disk.qcow2")


def test_no_lock_still_gives_a_file_one_writer_in_a_server() -> None:
    create("disk.qcow2")
    exports = "".join(f'[[export]]\nname = "{name}"\npath = "disk.qcow2"\nno-lock = true\n' for name in "ab")
    with Server("--config", settings(exports)) as server:
        server.connect("a").pwrite(b"data", MIB)
        assert server.connect("b").pread(4, MIB) == b"data"
    create("top.qcow2", backing="disk.qcow2")
    assert "another export of this server" in refusal_to_serve("--no-lock", "disk.qcow2", "top.qcow2")


@pytest.mark.parametrize("cache", ["writeback", "none"])
@pytest.mark.parametrize("name", ["disk.qcow2", "disk.qed", "disk.raw"])
def test_force_share_reads_what_a_writer_has_added_since_the_start(name: str, cache: str) -> None:
    image = create(name, "64M")
    with Server(image) as owner:
        writer = owner.connect()
        writer.pwrite(b"old", 0, nbd.CMD_FLAG_FUA)
        assert "pass --force-share" in refusal_to_serve("-r", image)
        with Server("--force-share", "--cache", cache, image) as server:
            assert "may be inconsistent" in server.log
            reader = server.connect()
            assert reader.is_read_only() and reader.pread(3, 0) == b"old"
            if name == "disk.raw":
                assert extents(reader)[-1][2] == 3, "the hole must not be remembered"
            writer.pwrite(b"new" * MIB, 48 * MIB, nbd.CMD_FLAG_FUA)
            assert reader.pread(3 * MIB, 48 * MIB) == b"new" * MIB
            assert any(offset <= 48 * MIB < offset + length and flags == 0 for offset, length, flags in extents(reader))


@pytest.mark.parametrize("name, options", [("disk.qcow2", "cluster_size=4k"), ("disk.qed", "cluster_size=4k")])
def test_force_share_survives_whatever_qemu_does_to_the_image(name: str, options: str) -> None:
    image, chance = create(name, "64M", options), random.Random(0)
    changes = ["write", "write -z -u", "discard"] + ["write -c"] * (format_of(name) == "qcow2")
    qemu_io = background("qemu-io", image, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, bufsize=0)
    with qemu_io as qemu, Server("--force-share", "--cache-size=64k", image) as server:
        assert qemu.stdin is not None
        qemu.stdin.write(b"write -P 7 0 1M\nflush\n")
        wait_until(
            lambda: run(DISKPORT, "serve", "--force-share", image, "--run", 'nbdcopy "$uri" - | head -c1') == "\7"
        )
        reader = server.connect()
        for _ in range(250):
            offset = chance.randrange(1000) * 64 * KIB
            qemu.stdin.write(f"{chance.choice(changes)} {offset} {chance.choice([4, 64, 1024])}k\nflush\n".encode())
            with contextlib.suppress(nbd.Error):
                reader.pread(MIB, offset)
                extents(reader)
        run("truncate", "-s", "100k", image)
        for offset in range(0, 64 * MIB, MIB):
            with contextlib.suppress(nbd.Error):
                reader.pread(MIB, offset)
        reader.flush()


def test_force_share_takes_writes_only_into_an_overlay() -> None:
    image = create("disk.qcow2")
    with Server(image) as owner, Server("--force-share", "-s", image) as server:
        server.connect().pwrite(b"mine", 0)
        assert (server.read()[:4], owner.read()[:4]) == (b"mine", bytes(4))

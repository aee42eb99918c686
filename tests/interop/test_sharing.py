"""Images on a mount without locks, and images that another program is writing."""
import pytest
from harness import DISKPORT, MIB, Server, attempt, refusal_to_serve, run
from images import assert_clean, create, settings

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

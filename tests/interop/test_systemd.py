"""The package's life under a running systemd. Booting takes long, so all steps share one guest."""
from pathlib import Path

import pytest
import vma
from guest import build_package, debian_root, under_systemd
from harness import MIB, recipe, run
from images import create, noise, write


@pytest.mark.system
@pytest.mark.uninstrumented
def test_the_package_under_a_live_systemd() -> None:
    root = debian_root(build_package())
    create("disk.qcow2", "4M")
    run("mkfs.ext4", "-q", "-L", "guest-root", "labelled.raw", "4M")
    run("mkfs.ext4", "-q", "ext4.raw", "16M")
    run("qemu-img", "convert", "-O", "qcow2", "ext4.raw", "ext4.qcow2")
    run("zstd", "-q", "--rm", write("backup.vma", vma.archive({"drive-scsi0": noise(MIB)})))
    for name in ("root-image", "logical-volume", "socket-activation"):
        write(name, recipe("service.md", name).encode())
    write("backup-timer", recipe("in-use.md", "backup-timer").encode())
    write("hook", recipe("backups.md", "vzdump-hook").encode())
    script = Path(__file__).with_name("under-systemd").read_text()
    assert "all steps passed" in under_systemd(script, root)

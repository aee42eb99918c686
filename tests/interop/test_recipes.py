"""Recipes of the manual that no other test follows."""
import os
from pathlib import Path

import vma
from harness import DISKPORT, MIB, Server, recipe, run, unpacked
from images import noise, write


def test_the_vzdump_hook_builds_and_prunes_indexes() -> None:
    hook = write("hook", recipe("backups.md", "vzdump-hook").encode())
    run("zstd", "-q", "--rm", write("backup.vma", vma.archive({"drive-scsi0": noise(MIB)})))
    environment = {"PATH": str(DISKPORT.parent), "XDG_CACHE_HOME": os.getcwd()}

    def indexes_after(phase: str, target: str) -> int:
        run("/bin/sh", hook, phase, env=environment | {"TARGET": target})
        return len(list(Path("diskport").glob("*")))

    assert indexes_after("backup-end", "container.tar.zst") == 0
    assert indexes_after("backup-end", "unreadable.vma.zst") == 0
    assert indexes_after("backup-end", "backup.vma.zst") == 1
    assert indexes_after("job-end", "") == 1
    with Server("--index-dir", "diskport", "backup.vma.zst") as server:
        assert server.read() == noise(MIB) and "indexing" not in server.log
    os.remove("backup.vma.zst")
    assert indexes_after("job-end", "") == 0


def test_the_libvirt_disk_fits_its_schema() -> None:
    disk = recipe("service.md", "libvirt-disk")
    domain = f"<domain type='kvm'><name>vm</name><os><type>hvm</type></os><devices>{disk}</devices></domain>"
    schema = unpacked("libvirt-common", "libvirt0") / "usr/share/libvirt/schemas/domain.rng"
    run("xmllint", "--noout", "--relaxng", schema, write("domain.xml", domain.encode()))

"""Recipes of the manual that no other test follows."""
import os
from pathlib import Path

import vma
from harness import DISKPORT, MIB, Server, recipe, run, unpacked
from images import noise, write


def test_the_vzdump_hook_builds_and_prunes_indexes() -> None:
    hook = write("hook", recipe("backups.md", "vzdump-hook").encode())
    run("zstd", "-q", "--rm", write("dump/vzdump-1.vma", vma.archive({"drive-scsi0": noise(MIB)})))
    environment = {"PATH": str(DISKPORT.parent), "DUMPDIR": "dump"}

    def indexes_after(phase: str, target: str) -> int:
        run("/bin/sh", hook, phase, env=environment | {"TARGET": target})
        return len(list(Path("dump").glob("*.dpindex")))

    assert indexes_after("backup-end", "dump/vzdump-2.tar.zst") == 0
    assert indexes_after("backup-end", "dump/vzdump-3.vma.zst") == 0
    assert indexes_after("backup-end", "dump/vzdump-1.vma.zst") == 1
    assert indexes_after("job-end", "") == 1
    with Server("dump/vzdump-1.vma.zst") as server:
        assert server.read() == noise(MIB) and "indexing" not in server.log
    os.remove("dump/vzdump-1.vma.zst")
    assert indexes_after("job-end", "") == 0


def test_the_libvirt_disk_fits_its_schema() -> None:
    disk = recipe("service.md", "libvirt-disk")
    domain = f"<domain type='kvm'><name>vm</name><os><type>hvm</type></os><devices>{disk}</devices></domain>"
    schema = unpacked("libvirt-common", "libvirt0") / "usr/share/libvirt/schemas/domain.rng"
    run("xmllint", "--noout", "--relaxng", schema, write("domain.xml", domain.encode()))

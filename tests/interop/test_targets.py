"""`convert` writes to the right target in the right format, or to none."""
import os
import subprocess
from pathlib import Path

import pytest

import vma
from harness import DISKPORT, MIB, PATIENCE, Server, background, refusal, run
from images import assert_same, noise, poke, qemu_info, write

DATA = noise(4 * MIB)


@pytest.mark.parametrize(
    "name, kind", [("a.qcow2", "qcow2"), ("a.qcow2.tmp", "qcow2"), ("a.QED", "qed"), ("a.img", "raw"), ("a", "raw")]
)
def test_the_suffix_gives_the_format(name: str, kind: str) -> None:
    run(DISKPORT, "convert", write("in.raw", DATA), name)
    assert qemu_info(name)["format"] == kind


@pytest.mark.parametrize("name", ["a.vmdk", "a.vhdx", "a.ova", "a.qcow", "a.raw.zst"])
def test_a_suffix_that_cannot_be_written_is_refused_unless_the_format_is_given(name: str) -> None:
    assert "-O" in refusal("convert", write("in.raw", DATA), name) and not Path(name).exists()
    run(DISKPORT, "convert", "-O", "raw", "in.raw", name)


@pytest.mark.parametrize("command", ["cat", "zstd", "tar c plain"])
def test_a_backup_is_never_replaced(command: str) -> None:
    write("plain", vma.archive({"drive-scsi0": DATA}))
    run("sh", "-c", f"{command} <plain >backup")
    before = Path("backup").read_bytes()
    assert "never replaced" in refusal("convert", "--force", write("in.raw", DATA), "backup")
    assert "never replaced" in refusal("create", "--force", "-f", "raw", "backup", "1M")
    assert Path("backup").read_bytes() == before


@pytest.mark.parametrize("name", ["vm.tar.lz4", "vm.vma.gpg", "vm.vma.zst.part-ab", "vm.vbk"])
def test_nor_is_a_backup_that_cannot_be_read(name: str) -> None:
    before = write(name, b"\x04\x22\x4d\x18" + DATA if name.endswith("lz4") else DATA).read_bytes()
    assert "never replaced" in refusal("convert", "--force", write("in.raw", bytes(MIB)), name)
    assert Path(name).read_bytes() == before


@pytest.mark.parametrize("old, is_read_twice", [(b"old!" * MIB, True), (bytes(4 * MIB), False)], ids=["used", "empty"])
def test_a_device_with_data_is_overwritten_only_from_a_sound_source(old: bytes, is_read_twice: bool) -> None:
    archive = vma.archive({"drive-scsi0": DATA})
    with Server(write("device.raw", old)) as server:
        message = refusal("convert", "--force", write("cut.vma", archive[: -MIB // 8]), server.uri())
        assert "damaged" in message and ("partly overwritten" not in message) == is_read_twice
        assert (server.read() == old) == is_read_twice
        run(DISKPORT, "convert", "--force", write("whole.vma", archive), server.uri())
        assert_same(server.read(), DATA)


def test_a_source_that_changes_meanwhile_fails_the_copy() -> None:
    os.utime(source := write("in.raw", DATA * 16), (0, 0))
    with background(DISKPORT, "convert", source, "-", stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout and process.stdout.read(1)
        poke(source, 60 * MIB, b"new")
        assert b"has changed while it was read" in process.communicate(timeout=PATIENCE)[1]
        assert process.returncode == 1

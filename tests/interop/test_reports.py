"""What the commands tell a script: progress, JSON, and the verdict on several files."""
import json
from pathlib import Path

import pytest
import vma
from harness import DISKPORT, MIB, Word, attempt, refusal, run
from images import Qcow2, compress, convert, create, noise, write


@pytest.mark.parametrize("command", ["convert old.vma.zst copy", "backup disk.qcow2 backups", "index old.vma.zst"])
def test_progress_is_json_or_silent_as_asked(command: str) -> None:
    compress("zstd", vma.archive({"drive-scsi0": noise(9 * MIB)}), "old.vma.zst")
    convert(noise(9 * MIB), "disk.qcow2")
    name, *operands = command.split()

    def output_with(flag: str) -> str:
        run("sh", "-c", 'rm -rf copy backups *.dpindex "$XDG_CACHE_HOME"')
        done = attempt(DISKPORT, name, flag, *operands)
        assert done.returncode == 0, done
        return done.stderr

    lines = [json.loads(line) for line in output_with("--progress=json").splitlines()]
    assert [line["finished"] for line in lines] == [False] * (len(lines) - 1) + [True]
    assert lines[-1]["done"] == lines[-1]["total"] >= 9 * MIB and lines[-1]["file"].endswith(operands[0])
    assert "100%" in output_with("-p")
    assert output_with("-q") == ""


def test_the_rate_limits_a_copy() -> None:
    done = attempt(DISKPORT, "convert", "--progress=json", "--rate=8M", write("disk.raw", noise(8 * MIB)), "copy")
    # A slow machine can only make this longer.
    assert json.loads(done.stderr.splitlines()[-1])["seconds"] >= 0.99


def test_convert_says_what_it_made_and_what_it_left_behind() -> None:
    unlock: list[Word] = ["--passphrase-file", write("secret", b"x")]
    run(
        DISKPORT, "create", "-f", "qcow2", "-o", "encrypt.format=luks,encrypt.iter-time=10", *unlock, "disk.qcow2", "1M"
    )
    for name in ("a", "b"):
        run(DISKPORT, "snapshot", "create", "disk.qcow2", name)
    run(DISKPORT, "bitmap", "add", "disk.qcow2", "changes")
    assert (
        "leaves behind its 2 snapshots, 1 bitmap, encryption"
        in attempt(DISKPORT, "convert", *unlock, "disk.qcow2", "a").stderr
    )
    assert json.loads(run(DISKPORT, "convert", "--json", *unlock, "disk.qcow2", "b.qed")) == {
        "source": "disk.qcow2",
        "outputs": [{"part": None, "path": "b.qed", "format": "qed", "size": MIB}],
        "left-behind": {"snapshots": 2, "bitmaps": 1, "encryption": True},
    }


def test_check_goes_through_all_files_and_exits_with_the_worst_verdict() -> None:
    create("all/clean.qcow2")
    write("all/notes.txt", b"no image")
    write("all/plain.raw", noise(MIB))
    Qcow2(convert(noise(MIB), "all/deeper/leaking.qcow2")).set_entry(0, 0)
    assert attempt(DISKPORT, "check", "all").returncode == 3
    missing = attempt(DISKPORT, "check", "missing", "all/clean.qcow2")
    assert missing.returncode == 1 and "clean.qcow2: no damage found" in missing.stdout
    write("all/cut.vma", vma.archive({"drive-scsi0": noise(MIB)})[: MIB // 2])
    done = attempt(DISKPORT, "check", "--json", "all")
    verdicts = {
        Path(each["filename"]).name: (each["corruptions"] > 0, each["leaks"])
        for each in json.loads(done.stdout)["files"]
    }
    assert verdicts == {"clean.qcow2": (False, 0), "cut.vma": (True, 0), "leaking.qcow2": (False, 1)}
    assert done.returncode == 2
    assert "name each image" in refusal("check", "--repair", "all")

"""`diskport backup`, judged by what QEMU reads from each backup."""
import json
import os
import signal
from pathlib import Path
from typing import Any

import pytest
from harness import DISKPORT, KIB, MIB, TIB, Server, Word, attempt, refusal, run
from images import (
    assert_clean,
    assert_same,
    compressed_clusters,
    compressible,
    convert,
    create,
    noise,
    poke,
    qemu_check,
    qemu_info,
    qemu_io,
    qemu_read,
    write,
)
from numbered import NumberedWriter
from storage import file_system, fill

SIZE = 8 * MIB
INITIAL = noise(5 * MIB) + bytes(3 * MIB)
# The header and the tables of a backup take this much.
OVERHEAD = 6 * 64 * KIB


def back_up(image: Word, *flags: Word, folder: str = "backups") -> Any:
    (backup,) = json.loads(run(DISKPORT, "backup", "--json", *flags, image, folder))["backups"]
    return backup


def backups_in(folder: str = "backups/disk") -> list[Path]:
    return sorted(Path(folder).glob("*.qcow2"))


def bitmaps_of(image: Path) -> list[str]:
    return [each["name"] for each in qemu_info(image)["format-specific"]["data"].get("bitmaps", [])]


def assert_small_and_right(backup: Any, image: Path, method: str, changed: int) -> None:
    assert backup["method"] == method
    assert os.path.getsize(backup["path"]) <= changed + OVERHEAD
    assert_clean(backup["path"])
    assert_same(qemu_read(backup["path"]), qemu_read(image))


@pytest.mark.concurrent
@pytest.mark.parametrize("second", ["qcow2", "raw", "qed"])
def test_each_backup_of_two_served_disks_shows_one_prefix_of_the_writes(second: str) -> None:
    images = [convert(INITIAL, "disks/one.qcow2"), convert(INITIAL, f"disks/two.{second}")]
    with Server("--writable", "disks") as server:
        writer = NumberedWriter([server.connect(image.name) for image in images], [INITIAL] * 2)
        rounds = []
        with writer.running():
            for _ in range(4):
                before = writer.answered
                made = json.loads(run(DISKPORT, "backup", "--json", "--keep=3", *images, "backups"))["backups"]
                rounds.append((made, range(before, writer.answered + 3)))
    for made, moments in rounds[1:]:
        assert [each["method"] for each in made] == ["bitmap", "bitmap" if second == "qcow2" else "comparison"]
        assert writer.moment_of(*(qemu_read(each["path"]) for each in made)) in moments
    assert backups_in("backups/one") == [Path(made[0]["path"]) for made, _ in rounds[1:]]
    assert_clean(images[0])
    writer.assert_current(*map(qemu_read, images))


def test_changes_count_whoever_made_them_and_two_directories_keep_their_own() -> None:
    image = convert(INITIAL, "disk.qcow2")
    first = back_up(image)
    assert (first["method"], first["previous"], first["bytes-read"]) == ("full", None, 5 * MIB)
    back_up(image, folder="weekly")
    qemu_io(image, "write -P 1 0 64k", "write -z 1M 2M")
    second = back_up(image)
    assert_small_and_right(second, image, "bitmap", 64 * KIB)
    assert qemu_info(second["path"])["backing-filename"] == second["previous"] == Path(first["path"]).name
    with Server(image) as server:
        server.connect().pwrite(b"served", 7 * MIB)
        server.crash()
    third = back_up(image)
    assert_small_and_right(third, image, "bitmap", 64 * KIB)
    assert third["bytes-read"] == 64 * KIB
    assert_small_and_right(back_up(image, folder="weekly"), image, "bitmap", 128 * KIB)
    assert len(bitmaps_of(image)) == 2
    Path("backups").rename("moved")
    assert_same(qemu_read(backups_in("moved/disk")[0]), INITIAL)
    assert_small_and_right(back_up(image, folder="moved"), image, "bitmap", 0)


def spoil_bitmap(image: Path, how: str) -> None:
    (name,) = bitmaps_of(image)
    if how in ("remove", "disable"):
        run("qemu-img", "bitmap", f"--{how}", image, name)
    if how == "crash of QEMU":
        killed = attempt("sh", "-c", f"qemu-io -c 'write -P 3 3M 64k' -c flush -c 'sigraise 9' {image}; echo $?")
        assert killed.stdout.endswith("137\n")
    elif how == "changed backing file":
        qemu_io("base.qcow2", "write -P 3 3M 64k")
    elif how == "rebase":
        other = create("other.qcow2", SIZE, backing="base.qcow2")
        qemu_io(other, "write -P 3 3M 64k")
        run("qemu-img", "rebase", "-u", "-F", "qcow2", "-b", other, image)
    elif how == "revert":
        run(DISKPORT, "snapshot", "revert", image, "early")
    elif how == "changed backup":
        qemu_io(backups_in()[0], "write -P 3 3M 64k")
    elif how == "lost record":
        Path("backups/disk/backup.json").write_text("{")
    elif how == "older copy of the image":
        back_up(image)
        run("cp", "copy.qcow2", image)
    elif how == "grown":
        run("qemu-img", "resize", "-q", image, "+1M")
    if how in ("remove", "disable", "lost record"):
        qemu_io(image, "write -P 3 3M 64k")


SPOILERS = ["remove", "disable", "crash of QEMU", "changed backing file", "rebase", "revert", "changed backup"]


@pytest.mark.parametrize("is_served", [False, True])
@pytest.mark.parametrize("how", SPOILERS + ["lost record", "older copy of the image", "grown"])
def test_a_backup_is_right_and_small_without_a_bitmap_to_trust(how: str, is_served: bool) -> None:
    image = create("disk.qcow2", SIZE, backing=convert(INITIAL, "base.qcow2"))
    run("qemu-img", "snapshot", "-c", "early", image)
    run("cp", image, "copy.qcow2")
    qemu_io(image, "write -P 2 2M 64k")
    back_up(image)
    spoil_bitmap(image, how)
    if is_served:
        with Server(image):
            backup = back_up(image)
    else:
        backup = back_up(image)
    assert_small_and_right(backup, image, "bitmap" if how == "revert" else "comparison", 64 * KIB)
    assert_small_and_right(back_up(image), image, "bitmap", 0)


def test_compare_finds_what_a_cleared_bitmap_has_lost() -> None:
    image = convert(INITIAL, "disk.qcow2")
    back_up(image)
    qemu_io(image, "write 0 64k")
    (name,) = bitmaps_of(image)
    assert "backup" in refusal("bitmap", "clear", image, name)
    run("qemu-img", "bitmap", "--clear", image, name)
    assert_small_and_right(back_up(image, "--compare"), image, "comparison", 64 * KIB)


@pytest.mark.parametrize("name, options", [("disk.raw", ""), ("disk.qed", ""), ("disk.qcow2", "compat=0.10")])
def test_a_format_without_bitmaps_is_compared(name: str, options: str) -> None:
    image = convert(INITIAL, name, *(["-o", options] if options else []))
    back_up(image)
    qemu_io(image, "write 6M 4k", "write -z 0 1M", flags=("-f", image.suffix[1:]))
    assert_small_and_right(back_up(image), image, "comparison", 64 * KIB)


def test_a_huge_disk_is_read_only_where_it_has_changed() -> None:
    image = create("disk.qcow2", 2 * TIB)
    qemu_io(image, "write -P 1 1T 1M")
    assert back_up(image)["bytes-read"] == MIB
    qemu_io(image, "write -P 2 2047G 64k")
    backup = back_up(image, "--keep=1")
    assert backup["bytes-read"] == 64 * KIB
    run("qemu-img", "compare", image, backup["path"])


@pytest.mark.parametrize("flags", [[], ["-c"], ["-c", "-o", "compression_type=zstd"]])
def test_keep_merges_the_oldest_backups(flags: list[str]) -> None:
    image = convert(compressible(5 * MIB) + bytes(3 * MIB), "disk.qcow2")
    states = {}
    for number, change in enumerate(["write -P 1 0 1M", "write -z 512k 2M", "write -P 2 7M 4k", "truncate 9M"] * 2):
        backup = back_up(image, "--keep=2", *flags)
        states[Path(backup["path"])] = qemu_read(image)
        assert len(backup["dropped"]) == (number >= 2)
        assert sorted(Path("backups/disk").iterdir()) == [*list(states)[-2:], Path("backups/disk/backup.json")]
        for path in backups_in():
            assert_same(qemu_read(path), states[path])
            assert_clean(path)
        qemu_io(image, change)
    assert "backing-filename" not in qemu_info(backups_in()[0])
    assert (compressed_clusters(backups_in()[0]) > 0) == bool(flags)


def test_a_merge_leaves_a_hard_linked_copy_of_the_directory_alone() -> None:
    image = convert(INITIAL, "disk.qcow2")
    back_up(image)
    run("cp", "-al", "backups", "linked")
    qemu_io(image, "write 0 1M")
    assert_same(qemu_read(back_up(image, "--keep=1")["path"]), qemu_read(image))
    assert_same(qemu_read(*backups_in("linked/disk")), INITIAL)


@pytest.mark.uninstrumented
@pytest.mark.parametrize("calls", ["fsync", "fdatasync", "pwrite64", "link,linkat", "rename,renameat2", "unlink"])
def test_a_backup_that_is_killed_at_any_call_loses_no_backup_and_no_change(calls: str) -> None:
    image = convert(noise(MIB), "start/disk.qcow2")
    states = [noise(MIB)]
    for number in (1, 2):
        run(DISKPORT, "backup", image, "start/backups")
        qemu_io(image, f"write -P {number} {number}00k 200k")
        states.append(qemu_read(image))
    known = dict(zip((path.name for path in backups_in("start/backups/disk")), states))
    Path("start").rename("saved")
    for count in range(1, 200):
        run("sh", "-c", "rm -rf start; cp -a saved start")
        # strace counts the calls of each thread apart, so this kills at the first thread to get that far.
        inject = ["strace", "-f", "-o", "trace", "-e", f"inject={calls}:signal=KILL:when={count}", "-e", calls]
        status = run(
            "sh", "-c", '"$@" >&2; echo $?', "-", *inject, DISKPORT, "backup", "--keep=2", image, "start/backups"
        )
        for _ in ("after the kill", "after the next backup"):
            kept = backups_in("start/backups/disk")
            assert len(kept) >= 2 or kept[0].name not in known
            for path in kept:
                assert_same(qemu_read(path), known.get(path.name, states[-1]))
                assert qemu_check(path) in (0, 3)
            run(DISKPORT, "backup", "--keep=2", image, "start/backups")
        assert len(os.listdir("start/backups/disk")) == 3 and len(bitmaps_of(image)) == 1
        if int(status) == 0:
            break
        assert int(status) == 128 + signal.SIGKILL
    assert 1 < count < 199


@pytest.mark.system
def test_a_full_target_fails_the_backup_and_loses_no_change() -> None:
    image = convert(INITIAL, "disk.qcow2")
    with file_system("ext4", 64 * MIB) as folder, Server(image) as server:
        back_up(image, folder=str(folder))
        server.connect().pwrite(noise(4 * MIB, 1), MIB)
        filler = fill(folder, leave=MIB)
        assert "space" in refusal("backup", image, folder)
        assert len(list((folder / "disk").iterdir())) == 2
        filler.unlink()
        backup = back_up(image, folder=str(folder))
        assert backup["method"] == "bitmap"
        assert_same(qemu_read(backup["path"]), server.read())


@pytest.mark.parametrize("is_served", [False, True])
def test_the_backup_of_an_encrypted_image_is_encrypted(is_served: bool) -> None:
    text = b"a secret text ".ljust(512) * 2048
    unlock: list[Word] = ["--passphrase-file", write("secret", b"sesame")]
    quick = ["-o", "encrypt.iter-time=10"]
    run(DISKPORT, "convert", "-o", "encrypt.format=luks", *quick, *unlock, write("plain.raw", text), "disk.qcow2")
    with Server(*unlock, "disk.qcow2") as server:
        back_up("disk.qcow2", *unlock, *quick)
        server.connect().pwrite(b"another secret", 0)
        if not is_served:
            assert server.stop() == 0
        assert "passphrase" in refusal("backup", "disk.qcow2", "backups")
        assert "passphrase" in refusal("backup", "--passphrase-file", write("wrong", b"x"), "disk.qcow2", "backups")
        backup = back_up("disk.qcow2", "--keep=1", *unlock, *quick)
    assert backup["method"] == "bitmap"
    path = Path(backup["path"])
    assert b"secret" not in path.read_bytes() and path.stat().st_mode & 0o077 == 0
    options = f"driver=qcow2,file.filename={path},encrypt.key-secret=key"
    assert_same(
        qemu_read("--object", "secret,id=key,file=secret", "--image-opts", options), b"another secret" + text[14:]
    )


def test_the_backup_of_a_private_image_is_private() -> None:
    image = convert(INITIAL, "disk.qcow2")
    image.chmod(0o600)
    with Server(image):
        assert os.stat(back_up(image)["path"]).st_mode & 0o077 == 0


def test_a_backup_does_not_rest_on_a_damaged_or_missing_one() -> None:
    image = convert(compressible(MIB), "disk.qcow2")
    first = Path(back_up(image, "-c")["path"])
    poke(first, first.stat().st_size - 200 * KIB, noise(64 * KIB))
    assert_same(qemu_read(back_up(image)["path"]), qemu_read(image))
    first.unlink()
    assert_small_and_right(back_up(image), image, "full", MIB)


def test_a_kept_backup_is_served_read_only_and_never_changed() -> None:
    path = Path(back_up(convert(INITIAL, "disk.qcow2"))["path"])
    stored = path.read_bytes()
    with Server(path) as server:
        assert server.connect().is_read_only()
    assert "backup" in refusal("resize", path, "1G")
    assert "backup" in refusal("convert", "--force", "disk.qcow2", path)
    assert_same(path.read_bytes(), stored)


def test_mistakes_are_refused_before_anything_is_stored() -> None:
    one, two = create("a/disk.qcow2"), create("b/disk.qcow2")
    assert "same name" in refusal("backup", one, two, "backups")
    assert "no directory" in refusal("backup", one, two)
    assert "DIR" in refusal("backup", one)
    assert "--keep" in refusal("backup", "--keep=0", one, "backups")
    assert "missing.qcow2" in refusal("backup", "missing.qcow2", "backups")
    assert not Path("backups").exists() and not bitmaps_of(one)
    back_up(one)
    assert "it has the backups of" in refusal("backup", two, "backups")
    assert len(backups_in()) == 1

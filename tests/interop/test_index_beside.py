"""The index that travels with its archive."""
import errno
import os
from pathlib import Path

import nbd
import pytest

import vma
from harness import DISKPORT, KIB, MIB, Server, attempt, read_in_random_order, run
from images import assert_same, compress, compressible, noise, poke, write
from remote import Nginx, Proxy

DISK = compressible(3 * MIB)


def indexed_backup(command: str = "zstd", disk: bytes = DISK, name: str = "b.vma.z") -> tuple[Path, Path]:
    backup = compress(command, vma.archive({"drive-scsi0": disk}), name)
    run(DISKPORT, "index", "--beside", backup)
    return backup, Path(f"{backup}.dpindex")


@pytest.mark.parametrize("command", ["cat", "zstd", "gzip", "lzop"])
def test_copies_of_both_stay_valid_here_and_on_a_web_server(command: str) -> None:
    backup, index = indexed_backup(command)
    write("elsewhere/renamed", backup.read_bytes())
    write("elsewhere/renamed.dpindex", index.read_bytes())
    with Nginx() as web:
        for path in ("elsewhere/renamed", web.url("elsewhere/renamed")):
            with Server(path) as server:
                assert_same(read_in_random_order(server.connect()), DISK)
                assert "index" not in server.log
    assert not Path(os.environ["XDG_CACHE_HOME"]).exists()


def test_it_has_the_archives_permissions_and_replaces_what_is_there() -> None:
    backup, index = indexed_backup()
    index.unlink()
    index.symlink_to(write("victim", b"kept"))
    backup.chmod(0o600)
    run("setfacl", "-m", "u:4711:r", backup)
    run(DISKPORT, "index", "--beside", backup)
    assert index.lstat().st_mode == backup.stat().st_mode and Path("victim").read_bytes() == b"kept"
    assert run("getfacl", "--omit-header", index) == run("getfacl", "--omit-header", backup)
    with Server(".") as server:
        assert not [name for name in server.exports() if "dpindex" in name]


@pytest.mark.parametrize("fault", ["other", "cut", "flipped", "header", "empty", "writable", "fifo"])
def test_one_that_does_not_fit_is_ignored_with_a_warning(fault: str) -> None:
    backup, index = indexed_backup("cat", noise(3 * MIB))
    disk = noise(3 * MIB)
    if fault == "other":  # The size and the header stay the same.
        write(backup, vma.archive({"drive-scsi0": disk}, shuffle=True))
    elif fault in ("cut", "empty"):
        os.truncate(index, index.stat().st_size - 1 if fault == "cut" else 0)
    elif fault in ("flipped", "header"):
        poke(index, 110 if fault == "flipped" else 16, b"\xff\xff")
    elif fault == "writable":
        index.chmod(0o666)
    else:
        index.unlink()
        os.mkfifo(index)
    with Server(backup) as server:
        assert f"warning: ignoring the index {index}" in server.log
        assert_same(server.read(), disk)


def test_damage_that_only_shows_later_gives_errors_and_no_wrong_byte() -> None:
    disk = noise(6 * MIB)
    backup, _ = indexed_backup("lzop", disk)
    poke(backup, 3 * MIB, b"rot")
    # This stream cannot be divided, so its index holds the data, and is too large to be verified at once.
    other, large_index = indexed_backup("zstd --long=23", disk * 2, "c.vma.z")
    poke(large_index, large_index.stat().st_size // 2, b"rot")
    with Nginx() as web:
        for path, expected, cause in ((backup, disk, "decayed"), (other, disk * 2, "the index is damaged")):
            with Server(web.url(path)) as server:
                handle, errors = server.connect(), set()
                for offset in range(0, len(expected), 256 * KIB):
                    try:
                        assert handle.pread(256 * KIB, offset) == expected[offset : offset + 256 * KIB]
                    except nbd.Error as error:
                        errors.add(error.errnum)
                assert errors == {errno.EIO}
                server.await_log(cause)


def test_it_saves_the_download_that_a_first_open_otherwise_makes_once() -> None:
    disk = noise(40 * MIB)  # It does not compress, so each segment costs as much as it can.
    backup, index = indexed_backup("zstd", disk)
    with Nginx() as web:
        with Proxy(web.port) as proxy, Server(f"{proxy.origin}/{backup}") as server:
            assert server.connect().pread(4 * KIB, 20 * MIB) == disk[20 * MIB :][: 4 * KIB]
        assert proxy.transferred < 11 * MIB
        index.unlink()
        with Proxy(web.port) as proxy:
            with Server(f"{proxy.origin}/{backup}") as server:
                assert backup.stat().st_size <= proxy.transferred < backup.stat().st_size + MIB
            proxy.sizes.clear()
            with Server(f"{proxy.origin}/{backup}"):
                assert proxy.transferred < MIB


def test_a_damaged_archive_is_still_reported() -> None:
    backup, _ = indexed_backup()
    os.truncate(backup, backup.stat().st_size // 2)
    assert attempt(DISKPORT, "index", "--beside", backup).returncode == 2
    with Server(backup) as server:
        assert "damaged" in server.log and "indexing" not in server.log

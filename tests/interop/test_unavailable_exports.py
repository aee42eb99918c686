"""One export that cannot be opened leaves the others alone, and comes back by itself."""
import re
import shutil
from pathlib import Path

import nbd
import pytest
from harness import Server, refusal_to_serve, run
from images import create, settings, write

GOOD = '[[export]]\npath = "good.raw"\n'


@pytest.fixture(autouse=True)
def good_image(own_folder: None) -> None:
    write("good.raw", b"good")


def is_refused(server: Server, export: str) -> bool:
    try:
        server.connect(export)
    except nbd.Error:
        return True
    return False


def availability(server: Server) -> dict[str, str]:
    return dict(re.findall(r'^diskport_export_available{export="(.*)"} (.)', server.metrics(), re.M))


@pytest.mark.concurrent
@pytest.mark.parametrize("at_start", [True, False])
def test_a_missing_file_is_reported_and_retried(at_start: bool) -> None:
    both = GOOD + '[[export]]\nname = "late"\npath = "late.raw"\n'
    with Server("--metrics=:0", "--config", settings(both if at_start else GOOD)) as server:
        if not at_start:
            settings(both)
            assert "reloaded" in server.reload()
        assert "settings.toml:5: path: late.raw: cannot open it" in server.log
        assert server.exports() == ["good.raw"] and is_refused(server, "late")
        assert availability(server) == {"good.raw": "1", "late": "0"}
        write("late.raw", b"late")
        assert (server.read("late"), server.read("good.raw")) == (b"late", b"good")
        assert availability(server) == {"good.raw": "1", "late": "1"}


def test_an_image_that_another_program_holds_is_served_once_it_is_free() -> None:
    image = create("held.qcow2")
    with Server(image) as holder, Server("--config", settings(GOOD + f'[[export]]\npath = "{image}"')) as server:
        assert is_refused(server, "held.qcow2")
        holder.stop()
        server.connect("held.qcow2").pwrite(b"data", 0)


def test_the_error_names_the_key_that_is_at_fault() -> None:
    secret = ("--object", "secret,id=key,data=x")
    run("qemu-img", "create", *secret, "-f", "qcow2", "-o", "encrypt.format=aes,encrypt.key-secret=key", "disk", "1M")
    text = '[[export]]\npath = "disk"\nallow-path = "unmounted"\npassphrase-file = "gone"\n'
    with Server("--config", settings(text + GOOD)) as server:
        assert "settings.toml:4: passphrase-file: gone: cannot open it" in server.log
    assert "3: allow-path: unmounted" in refusal_to_serve("--config", "settings.toml", "--check-config")


@pytest.mark.parametrize("is_listed_first", [True, False])
def test_a_missing_path_that_turns_out_to_be_a_directory_gets_a_directorys_defaults(is_listed_first: bool) -> None:
    text = GOOD + '[[export]]\npath = "a/dump"\n[[export]]\npath = "b.d"\n[[export]]\npath = "c"\nname = "named"'
    with Server("--config", settings(text)) as server:
        for folder in ("a/dump", "b.d", "c"):
            write(f"{folder}/{folder[0]}.raw", b"data")
        if is_listed_first:
            assert server.exports() == ["good.raw", "a.raw", "b.d/b.raw", "named/c.raw"]
        assert all(server.connect(name).is_read_only() for name in ("b.d/b.raw", "a.raw", "named/c.raw"))


def test_no_other_disk_is_served_under_the_name_of_an_unavailable_one() -> None:
    write("dump/vm.raw", b"another")
    with Server("--config", settings('[[export]]\npath = "vm.raw"\n[[export]]\npath = "dump"')) as server:
        assert is_refused(server, "vm.raw")


def test_a_deleted_backup_does_not_hold_back_a_reload() -> None:
    write("deleted.raw", b"data"), write("dump/vm.raw", b"data")
    others = '[[export]]\npath = "deleted.raw"\n[[export]]\npath = "dump"\n'
    with Server("--config", settings(GOOD + others)) as server:
        handle = server.connect("good.raw")
        Path("deleted.raw").unlink()
        shutil.rmtree("dump")
        settings(GOOD + "read-only = true\n" + others)
        assert "reloaded" in server.reload()
        assert server.connect("good.raw").is_read_only() and handle.pread(4, 0) == b"good"
        assert is_refused(server, "deleted.raw")


def test_a_deleted_file_stays_open_for_its_clients_and_its_overlay() -> None:
    write("golden.raw", b"gold")
    with Server("--config", settings(GOOD + '[[export]]\npath = "golden.raw"\nsnapshot = true')) as server:
        handle, writer = server.connect("good.raw"), server.connect("golden.raw")
        writer.pwrite(b"mine", 0)
        writer.shutdown()
        for name in ("good.raw", "golden.raw"):
            Path(name).unlink()
        assert server.reload().count("stays open because it is in use") == 2
        assert (handle.pread(4, 0), server.read("golden.raw")) == (b"good", b"mine")


@pytest.mark.parametrize("name", ["", "d"])
def test_a_reload_keeps_the_overlays_of_a_directory_that_is_missing_for_a_moment(name: str) -> None:
    write("dump/vm.raw", b"old")
    text = '[[export]]\npath = "dump"\nsnapshot = true\n' + (f'name = "{name}"' if name else "")
    export = f"{name}/vm.raw".lstrip("/")
    with Server("--config", settings(text)) as server:
        handle = server.connect(export)
        handle.pwrite(b"new", 0)
        Path("dump").rename("away")
        assert "stay in force" in server.reload()
        Path("away").rename("dump")
        assert handle.pread(3, 0) == server.read(export) == b"new"

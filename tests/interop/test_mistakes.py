"""What a user may get wrong is refused, and the message says what to do."""
from pathlib import Path

import pytest

import vma
from harness import DISKPORT, MIB, Server, attempt, info, refusal, refusal_to_serve, run
from images import create, held_by_qemu, noise, write


@pytest.mark.parametrize(
    "words, advice",
    [
        ("-r -k socket disk.qcow2", "diskport serve"),
        ("-c /dev/nbd0 disk.qcow2", "diskport attach"),
        ("serve --object=secret disk.qcow2", "with id="),
        ("check -r all disk.qcow2", "--repair"),
        ("snapshot -l disk.qcow2", "snapshot list"),
        ("info .", "give a file in it"),
        ("attach -c /dev/sda disk.qcow2", "not an NBD device"),
        ("serve --selinux-label label disk.qcow2", "socket activation"),
        ("serve --readonly disk.qcow2", "did you mean --read-only?"),
        ("serve --sokcet=socket disk.qcow2", "did you mean --socket?"),
        ("serve --pers disk.qcow2", "did you mean --persistent?"),
        ("serve --frobnicate disk.qcow2", "see `diskport help serve`"),
        ("atach disk.qcow2", "did you mean attach?"),
    ],
)
def test_habits_from_other_programs(words: str, advice: str) -> None:
    assert advice in refusal(*words.split())


@pytest.mark.parametrize("name", ["backup.vma", "backup.vma.zst", "disk.qcow2", "disk.qed", "disk.raw.gz"])
@pytest.mark.parametrize("size", [0, MIB])
def test_a_file_that_has_lost_its_start_is_no_raw_disk(name: str, size: int) -> None:
    write(name, bytes(size))
    assert "-f raw" in refusal_to_serve(name) and "-f raw" in refusal("index", name)
    assert attempt(DISKPORT, "check", name).returncode == 2
    assert info("-f", "raw", name)["virtual-size"] == size


def test_check_never_calls_a_raw_disk_clean() -> None:
    for flags in ((), ("--repair",)):
        assert "no structure to check" in refusal("check", *flags, write("disk", noise(MIB)))


def test_a_containers_backup_is_no_disk() -> None:
    run("tar", "--zstd", "-cf", "vzdump-lxc-101.tar.zst", write("file", b"data"))
    assert "holds no disk; unpack it" in refusal_to_serve("vzdump-lxc-101.tar.zst")


def test_a_backup_in_the_wrong_wrapping() -> None:
    archive = write("backup.vma", vma.archive({"drive-scsi0": b"data"}))
    assert "leave out -f" in refusal_to_serve("-f", "xen", archive)
    run("sh", "-c", f"zstd <{archive} | gzip >twice; zstd --format=lz4 <{archive} >other")
    assert "compressed twice" in refusal_to_serve("twice")
    assert "lz4" in refusal_to_serve("other")


def test_the_main_disk_is_not_served_under_the_name_of_another() -> None:
    archive = write("backup.vma", vma.archive({"drive-scsi0": b"first", "drive-scsi1": b"second"}))
    assert "ask for drive-scsi1" in refusal_to_serve("-x", "drive-scsi1", archive)
    assert "ask for drive-scsi1" in refusal_to_serve("-x", "scsi1", archive)
    assert run(DISKPORT, "serve", "-x", "drive-scsi0", archive, "--run", 'nbdcopy "$uri" -') == "first"


def test_no_image_is_made_that_names_a_protocol() -> None:
    create("base.qcow2").rename("10:30.qcow2")
    assert "./10:30.qcow2" in refusal("create", "-f", "qcow2", "-b", "10:30.qcow2", "top.qcow2")
    assert "./a:b" in refusal("create", "-f", "qcow2", "-o", "data_file=a:b", "top.qcow2", "1M")
    assert not Path("top.qcow2").exists()
    run(DISKPORT, "create", "-f", "qcow2", "-b", "./10:30.qcow2", "top.qcow2")
    run("qemu-io", "-c", "read 0 1k", "top.qcow2")


def test_a_remedy_is_a_flag_on_the_command_line_and_a_key_in_a_configuration_file() -> None:
    write("disk.qcow2", b"no image")
    assert "pass -f raw" in refusal_to_serve("disk.qcow2")
    export = '[[export]]\npath = "disk.qcow2"\n'
    message = refusal_to_serve("--config", write("bad.toml", export.encode()))
    assert 'set format = "raw"' in message and "-f" not in message
    with Server("--config", write("good.toml", (export + 'format = "raw"').encode())) as server:
        assert server.read("disk.qcow2") == b"no image"


def test_help_is_a_command_too() -> None:
    assert run(DISKPORT, "help") == run(DISKPORT, "--help")
    assert run(DISKPORT, "help", "attach") == run(DISKPORT, "attach", "--help") != run(DISKPORT, "help")


def test_a_remedy_names_only_flags_that_the_command_has() -> None:
    write("base.qcow2", b"no image")
    assert "pass -F raw" in refusal("create", "-f", "qcow2", "-b", "base.qcow2", "top.qcow2")
    run(DISKPORT, "create", "-f", "qcow2", "-b", "base.qcow2", "-F", "raw", "top.qcow2")
    assert "use `diskport serve -f raw`" in refusal("bitmap", "list", "base.qcow2")
    with held_by_qemu("top.qcow2"):
        assert "use `diskport serve --force-share`" in refusal("check", "top.qcow2")
        run(DISKPORT, "serve", "--force-share", "top.qcow2", "--run", "true")


def test_the_advice_on_a_renamed_data_file_works() -> None:
    run("qemu-img", "create", "-f", "qcow2", "-o", "data_file=old.raw", "disk.qcow2", "1M")
    Path("old.raw").rename("new.raw")
    command = refusal_to_serve("disk.qcow2").split("`")[1]
    run(*command.replace("IMAGE", "disk.qcow2").replace("FILE", "new.raw").split())
    run(DISKPORT, "serve", "disk.qcow2", "--run", "true")


def test_a_flag_that_belongs_in_the_configuration_file_is_given_its_key() -> None:
    for flag, key in (
        ("-n", 'cache = "none" under [[export]]'),
        ("-e2", "connections under [limits]"),
        ("--tls-psk=k", "psk under [tls]"),
    ):
        assert f"set {key} in that file" in refusal_to_serve("--config", "settings.toml", flag)

"""The command lines with which other programs start qemu-nbd, given to `diskport serve`."""
from pathlib import Path

import pytest
import wire
from harness import DISKPORT, MIB, Server, run
from images import convert, noise


def served(*arguments: str | Path) -> bytes:
    run(DISKPORT, "serve", "--run", 'nbdcopy "$uri" copy', *arguments)
    return Path("copy").read_bytes()


@pytest.mark.parametrize(
    "flags",
    [
        ["--export-name=", "--persistent"],
        ["-e 2", "--shared=+0x8"],
        ["-n", "--aio=native"],
        ["--cache=off", "--handshake-limit=0"],
        ["--description="],
    ],
)
def test_flags_in_the_spellings_of_qemu_nbd(flags: list[str]) -> None:
    assert served(*flags, convert(noise(MIB), "disk.qcow2"), "--") == noise(MIB)


def test_the_handshake_limit() -> None:
    with Server("--handshake-limit=1", convert(noise(MIB), "disk.qcow2")) as server:
        assert wire.Client(server.socket).is_closed()


def test_serve_prints_the_version() -> None:
    assert run(DISKPORT, "serve", "--version") == run(DISKPORT, "--version") != ""

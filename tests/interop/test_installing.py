"""The manual page, completion, the systemd units, and what `cmake --install` and the package hold."""
import re
import shutil
from pathlib import Path

import pytest

from harness import DISKPORT, ROOT, attempt, run
from images import write

pytestmark = pytest.mark.uninstrumented
UNITS = [
    "diskport.service",
    "diskport.socket",
    "diskport@.service",
    "diskport-backup@.service",
    "diskport-backup@.timer",
]


def flags_by_command() -> dict[str, set[str]]:
    commands = re.findall(r"^  (\w+) ", run(DISKPORT, "--help").split("Subcommands:")[1], re.M)
    assert len(commands) >= 10
    listed = {command: re.findall(r"^  (-\S+)", run(DISKPORT, command, "--help"), re.M) for command in commands}
    return {command: set(",".join(flags).split(",")) for command, flags in listed.items()}


def test_the_manual_has_the_commands_and_flags_of_help() -> None:
    source = (ROOT / "docs/diskport.1").read_text().replace("\\-", "-")
    described = {
        flag
        for line in re.findall(r"^\.TP\n(.*)", source, re.M)
        for flag in re.findall(r"(?<![\w-])--?[a-zA-Z][\w-]*", line)
    }
    commands = flags_by_command()
    assert described == set.union(*commands.values()) | {"-V", "--version"}
    assert set(re.findall(r"^\.SY \"diskport (\w+)", source, re.M)) == {*commands, "help"}
    assert attempt("man", "--warnings", "-l", ROOT / "docs/diskport.1").stderr == ""


@pytest.mark.parametrize(
    "words, expected",
    [
        ("diskport sn", "snapshot"),
        ("diskport serve --tls-v", "--tls-verify-peer"),
        ("diskport serve --cache d", "directsync"),
        ("diskport bitmap en", "enable"),
    ],
)
def test_completion(words: str, expected: str) -> None:
    script = (
        f"PATH={DISKPORT.parent}:$PATH; . {ROOT}/packaging/diskport.bash;"
        f" COMP_WORDS=({words}); COMP_CWORD={words.count(' ')};"
        '_diskport diskport; echo "${COMPREPLY[@]}"'
    )
    assert run("bash", "-c", script) == expected + "\n"


def test_cmake_install_and_its_units() -> None:
    prefix = Path("prefix").resolve()
    run("cmake", "--install", DISKPORT.parent, "--prefix", prefix)
    assert run(prefix / "bin/diskport", "serve", "--run", 'nbdcopy "$uri" -', write("disk.raw", b"data")) == "data"
    for unit in UNITS:
        path = prefix / "lib/systemd/system" / unit
        verdict = attempt("systemd-analyze", "verify", "--man=no", path)
        assert (verdict.returncode, verdict.stderr) == (0, "")
        if unit.endswith(".service"):
            run("systemd-analyze", "security", "--offline=true", "--threshold=20", path)
            assert (
                "io_uring_enter" in run("systemd-analyze", "syscall-filter", "@aio")
                and "SystemCallFilter=@system-service" in path.read_text()
            )


def test_the_package() -> None:
    run("cpack", "--config", DISKPORT.parent / "CPackConfig.cmake", "-B", "made")
    (package,) = Path("made").glob("*.deb")
    depends = run("dpkg-deb", "--field", package, "Depends")
    assert all(
        library in depends
        for library in ("liburing", "libssl", "libzstd", "libsystemd", "libnl-genl", "libtomlplusplus")
    )
    assert "libfmt" not in depends and "libspdlog" not in depends, "these have another name in each release"
    run("dpkg-deb", "--raw-extract", package, "root")
    shutil.rmtree("made")
    for path in (
        *(f"lib/systemd/system/{unit}" for unit in UNITS),
        "lib/udev/rules.d/59-diskport.rules",
        "usr/lib/sysusers.d/diskport.conf",
        "usr/share/man/man1/diskport.1.gz",
        "usr/share/bash-completion/completions/diskport",
    ):
        assert Path("root", path).is_file(), path
    assert Path("root/DEBIAN/conffiles").read_text().split() == ["/etc/diskport/diskport.toml"]
    assert "ExecStart=/usr/bin/diskport " in Path("root/lib/systemd/system/diskport.service").read_text()
    run("root/usr/bin/diskport", "serve", "--check-config", "--config", "root/etc/diskport/diskport.toml")


def test_the_links_of_the_installed_manual_work() -> None:
    run("cmake", "--install", DISKPORT.parent, "--prefix", Path("prefix").resolve())
    pages = list(Path("prefix/share/doc/diskport").rglob("*.md"))
    assert len(pages) > 10
    for page in pages:
        for name, anchor in re.findall(r"]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.is_file(), f"{page}: {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
                assert anchor in anchors, f"{page}: {name}#{anchor}"

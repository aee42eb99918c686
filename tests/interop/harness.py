"""Starting diskport and the programs that judge it."""
import contextlib
import fcntl
import json
import os
import random
import re
import select
import signal
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Optional, Union

import nbd
import pytest

KIB, MIB, GIB, TIB = 1 << 10, 1 << 20, 1 << 30, 1 << 40
ROOT = Path(__file__).resolve().parents[2]
DISKPORT = Path(os.environ.get("DISKPORT", ROOT / "build/diskport")).resolve()
PATIENCE = 60  # seconds; only a hang should ever reach it

Word = Union[str, Path, int]
Done = subprocess.CompletedProcess[str]


def attempt(*command: Word, **options: Any) -> Done:
    """Runs a program to its end. A crash or a sanitizer's report fails the test."""
    options.setdefault("timeout", PATIENCE)
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    for _ in range(20):
        done = subprocess.run(
            [str(word) for word in command], capture_output=True, text=True, errors="surrogateescape", **options
        )
        # qemu-img gives up on a new LUKS header if its trial of PBKDF2 ends within one tick of the clock.
        if "Unable to get accurate CPU usage" not in done.stderr:
            break
    assert done.returncode >= 0, done.stderr
    assert_no_sanitizer_report(done.stderr)
    return done


def run(*command: Word, **options: Any) -> str:
    done = attempt(*command, **options)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def assert_no_sanitizer_report(log: str) -> None:
    assert "Sanitizer" not in log and "runtime error" not in log, log


def require_system_test() -> None:
    assert "DISKPORT_ORDINARY_TEST" not in os.environ, "this needs root or a guest; add @pytest.mark.system"


def refusal(*arguments: Word, **options: Any) -> str:
    """The message with which diskport refuses to run."""
    done = attempt(DISKPORT, *arguments, **options)
    assert done.returncode == 1, done
    return done.stderr


def refusal_to_serve(*arguments: Word) -> str:
    return refusal("serve", "-k", "refused.sock", *arguments)


def info(*arguments: Word) -> Any:
    return json.loads(run(DISKPORT, "info", "--json", *arguments))


def wait_until(condition: Callable[[], Any], seconds: float = PATIENCE) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.005)


def await_end(*pids: int) -> None:
    """They need not be children, and nobody has to reap them."""
    for pid in pids:
        with contextlib.suppress(ProcessLookupError), open(os.pidfd_open(pid)) as process:
            assert select.select([process], [], [], PATIENCE)[0], "gave up waiting"


def errno_of(call: Callable[..., Any], *arguments: Any) -> int:
    with pytest.raises(nbd.Error) as caught:
        call(*arguments)
    return int(caught.value.errnum)


def memory_of(pid: int, field: str = "VmHWM") -> int:
    return int(Path(f"/proc/{pid}/status").read_text().split(field + ":")[1].split()[0]) * KIB


class Server:
    """`diskport serve` on a Unix socket. Leaving the block stops it and demands a clean exit."""

    def __init__(
        self,
        *arguments: Word,
        socket: Optional[Path] = None,
        prefix: Sequence[Word] = (),
        listen: bool = True,
        inherited: Sequence[int] = (),
        program: Path = DISKPORT,
    ) -> None:
        self.folder = tempfile.TemporaryDirectory()  # short, unlike a test's own
        self.socket = socket or Path(self.folder.name) / "nbd.sock"
        self.log_file = Path(self.folder.name) / "log"
        self.handles: list[Any] = []
        command = [*prefix, program, "serve", *(["-k", self.socket] if listen else []), *arguments]
        self.started = time.monotonic()
        with self.log_file.open("w") as log:
            self.process = subprocess.Popen(
                [str(word) for word in command], stderr=log, stdin=subprocess.DEVNULL, pass_fds=inherited
            )
        wait_until(lambda: "ready\n" in self.log or self.process.poll() is not None)
        assert self.process.poll() is None, self.log

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        try:
            if kind is None and self.process.returncode is None:
                assert self.stop() == 0, self.log
            assert_no_sanitizer_report(self.log)
        finally:
            if kind is not None:
                print(self.log)
            self.kill()

    @property
    def log(self) -> str:
        return self.log_file.read_text(errors="surrogateescape")

    def await_log(self, text: str) -> None:
        """A client may learn of an event before the server has logged it."""
        wait_until(lambda: text in self.log)

    @property
    def port(self) -> int:
        return int(re.findall(r"nbds?://127.0.0.1:(\d+)", self.log)[0])

    def uri(self, export: str = "") -> str:
        return f"nbd+unix:///{export}?socket={self.socket}"

    def connect(self, export: str = "", contexts: Sequence[str] = ("base:allocation",), structured: bool = True) -> Any:
        handle = nbd.NBD()
        handle.set_strict_mode(0)
        handle.set_export_name(export)
        handle.set_request_structured_replies(structured)
        if hasattr(handle, "set_request_extended_headers"):  # since libnbd 1.18
            handle.set_request_extended_headers(structured)
        for context in contexts:
            handle.add_meta_context(context)
        handle.connect_unix(str(self.socket))
        self.handles.append(handle)
        return handle

    def exports(self) -> list[str]:
        listing = json.loads(run("nbdinfo", "--list", "--json", self.uri()))
        return [export["export-name"] for export in listing["exports"]]

    def read(self, export: str = "") -> bytes:
        handle = self.connect(export)
        data = read_range(handle, 0, handle.get_size())
        handle.shutdown()
        return data

    def listed(self) -> Any:
        """What `diskport list` says about it."""
        servers = json.loads(run(DISKPORT, "list", "--json"))["servers"]
        (found,) = [each for each in servers if each["pid"] == self.process.pid]
        return found

    def metrics(self) -> str:
        address = re.findall(r"metrics at (\S+)", self.log)[0]
        return str(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address).read().decode())

    def memory(self, field: str = "VmHWM") -> int:
        return memory_of(self.process.pid, field)

    def reload(self) -> str:
        """Yields what the server has logged meanwhile."""
        before = len(self.log)
        self.process.send_signal(signal.SIGHUP)
        wait_until(lambda: re.search("reloaded|reload failed", self.log[before:]))
        return self.log[before:]

    @staticmethod
    def wait_until_dropped(handle: Any) -> None:
        with pytest.raises(nbd.Error):
            wait_until(lambda: not handle.pread(1, 0))

    def stop(self) -> int:
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(PATIENCE)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def children(self) -> list[int]:
        return [int(word) for word in attempt("pgrep", "-P", self.process.pid).stdout.split()]

    def open_files(self) -> dict[Path, str]:
        """Returns what each of its descriptors stands for."""
        files = {}
        for link in Path(f"/proc/{self.process.pid}/fd").iterdir():
            with contextlib.suppress(FileNotFoundError):  # It has been closed meanwhile.
                files[link] = os.readlink(link)
        return files

    def has_open(self, part_of_path: str) -> bool:
        return any(part_of_path in path for path in self.open_files().values())

    def kill_with_keeper(self) -> None:
        (keeper,) = self.children()
        os.kill(keeper, signal.SIGSTOP)
        self.kill()
        os.kill(keeper, signal.SIGKILL)
        await_end(keeper)

    def crash(self) -> None:
        """Kills the server, and waits until its keeper has recovered the images."""
        keepers = self.children()
        self.kill()
        await_end(*keepers)


def read_range(handle: Any, offset: int, length: int) -> bytes:
    end = offset + length
    return b"".join(handle.pread(min(4 * MIB, end - at), at) for at in range(offset, end, 4 * MIB))


def read_in_random_order(handle: Any) -> bytes:
    size, step = handle.get_size(), 300 * KIB + 1
    offsets = random.Random(0).sample(range(0, size, step), -(-size // step))
    parts = {offset: handle.pread(min(step, size - offset), offset) for offset in offsets}
    return b"".join(parts[offset] for offset in sorted(parts))


def extents(handle: Any, context: str = "base:allocation") -> list[tuple[int, int, int]]:
    """(offset, length, flags) for a whole export, neighbours merged."""
    found: list[tuple[int, int, int]] = []

    def collect(name: str, offset: int, entries: list[int], _: Any) -> None:
        for length, flags in zip(entries[::2], entries[1::2]) if name == context else ():
            if found and found[-1][2] == flags:
                found[-1] = (found[-1][0], found[-1][1] + length, flags)
            else:
                found.append((offset, length, flags))
            offset += length

    while (done := sum(found[-1][:2]) if found else 0) < handle.get_size():
        handle.block_status(min(handle.get_size() - done, 2 * GIB), done, collect)
    return found


def corpus(folder: str) -> Iterator[tuple[Path, Any]]:
    """Each file of a corpus folder with its manifest entry."""
    if "DISKPORT_CORPUS" not in os.environ:
        pytest.skip("DISKPORT_CORPUS is not set")
    root = Path(os.environ["DISKPORT_CORPUS"]) / folder
    entries = json.loads((root / "manifest.json").read_text())
    entries = entries["files"] if "files" in entries else entries
    assert entries
    return ((root / entry["file"], entry) for entry in entries)


def unpacked(*alternatives: str) -> Path:
    """A Debian package's files, for a tool whose package would also install a daemon.

    Releases name some packages differently, so this takes the first of the alternatives that apt offers.
    """
    home = ROOT / "build/packages"
    home.mkdir(parents=True, exist_ok=True)
    files = home / alternatives[0]
    with open(home / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not files.exists():
            download = " || ".join(f"apt-get download -qq {package}" for package in alternatives)
            run(
                "sh", "-c", f"rm -f *.deb; {download} || {{ apt-get update -qq && {download}; }}", cwd=home, timeout=600
            )
            run("sh", "-c", f"dpkg -x *.deb part && mv part {files}", cwd=home, timeout=600)
    return files


def recipe(page: str, name: str) -> str:
    """The code block of the manual that is marked `<!-- name -->`, so that what it says is what is tried."""
    return (ROOT / "docs" / page).read_text().split(f"<!-- {name} -->")[1].split("```")[1].split("\n", 1)[1]


@contextlib.contextmanager
def background(*command: Word, **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    process = subprocess.Popen([str(word) for word in command], **options)
    try:
        yield process
    finally:
        process.terminate()
        process.wait(PATIENCE)

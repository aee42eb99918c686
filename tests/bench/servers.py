"""Starting diskport or a peer, and watching what it uses."""
import contextlib
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from harness import background, memory_of, wait_until


@dataclass(frozen=True)
class Endpoint:
    address: str  # a socket's path, or a port on loopback
    export: str = ""
    tls: bool = False

    @property
    def uri(self) -> str:
        if not self.address.isdigit():
            return f"nbd+unix:///{self.export}?socket={self.address}"
        if self.tls:
            return f"nbds://localhost:{self.address}/?tls-certificates={Path('client').resolve()}"
        return f"nbd://127.0.0.1:{self.address}"

    @property
    def flags(self) -> list[str]:
        return ["-b", "127.0.0.1", "-p", self.address] if self.address.isdigit() else ["-k", self.address]

    def accepts(self) -> bool:
        is_tcp = self.address.isdigit()
        with socket.socket(socket.AF_INET if is_tcp else socket.AF_UNIX) as probe:
            return probe.connect_ex(("127.0.0.1", int(self.address)) if is_tcp else self.address) == 0


@dataclass
class Contender:
    commands: list[list[str]]
    endpoints: list[Endpoint]


def socket_path(number: int = 0) -> str:
    return f"{tempfile.gettempdir()}/diskport-bench-{os.getpid()}-{number}.sock"


def free_port() -> str:
    with socket.create_server(("127.0.0.1", 0)) as holder:
        return str(holder.getsockname()[1])


@dataclass
class Usage:
    pids: Sequence[int]

    def cpu_seconds(self) -> float:
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self.pids)  # as clock_getcpuclockid() has it

    def peak_memory(self) -> int:
        return sum(map(memory_of, self.pids))


@contextlib.contextmanager
def serving(contender: Contender) -> Iterator[Usage]:
    with contextlib.ExitStack() as stack:
        for endpoint in contender.endpoints:
            if not endpoint.address.isdigit():
                stack.callback(Path(endpoint.address).unlink, missing_ok=True)
        servers = [
            stack.enter_context(background(*command, stderr=subprocess.DEVNULL)) for command in contender.commands
        ]
        wait_until(
            lambda: any(server.poll() is not None for server in servers)
            or all(endpoint.accepts() for endpoint in contender.endpoints)
        )
        time.sleep(0.1)
        assert all(server.poll() is None for server in servers), f"did not start: {contender.commands[0]}"
        yield Usage([server.pid for server in servers])

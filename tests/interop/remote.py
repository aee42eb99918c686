"""Real servers for diskport to read from, and a proxy that adds delay and faults in front of them."""
import contextlib
import fcntl
import os
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Optional

from harness import MIB, PATIENCE, Word, background, unpacked, wait_until


@contextlib.contextmanager
def reserved_port() -> Iterator[int]:
    """A port that no other test can get, even while the server that listens on it is down."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def freeze(pid: int) -> None:
    """Stops a process. Its threads run on for a moment after the signal, so this waits for each."""

    def is_stopped(thread: Path) -> bool:
        with contextlib.suppress(OSError):
            return "\nState:\tT" in (thread / "status").read_text()
        return False

    os.kill(pid, signal.SIGSTOP)
    wait_until(lambda: all(map(is_stopped, Path(f"/proc/{pid}/task").iterdir())))


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def listening(port: int, *command: Word) -> Iterator["subprocess.Popen[bytes]"]:
    with background(*command) as process:
        wait_until(lambda: process.poll() is not None or accepts(port))
        assert process.poll() is None, command
        try:
            yield process
        finally:
            process.kill()


def nbdkit_on(port: int, *arguments: Word) -> contextlib.AbstractContextManager["subprocess.Popen[bytes]"]:
    return listening(port, "nbdkit", "-f", "-i", "127.0.0.1", "-p", port, *arguments)


def uri(port: int) -> str:
    return f"nbd://127.0.0.1:{port}"


class Nginx:
    """Serves the working folder. `settings` go into the server block, and `certificates` turn TLS on."""

    def __init__(self, settings: str = "", certificates: Optional[Path] = None) -> None:
        self.stack = contextlib.ExitStack()
        self.port = self.stack.enter_context(reserved_port())
        self.origin = f"http{'s' if certificates else ''}://127.0.0.1:{self.port}"
        self.home = Path(f"nginx-{self.port}").resolve()
        self.home.mkdir(exist_ok=True)
        if certificates:
            settings += f"ssl_certificate {certificates}/server-cert.pem;"
            settings += f"ssl_certificate_key {certificates}/server-key.pem;"
        scratch = "".join(f"{kind}_temp_path .;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        (self.home / "conf").write_text(
            f"""daemon off; master_process off; pid pid; events {{}}
            http {{ {scratch} sendfile on; keepalive_requests 1000000; limit_conn_zone $server_port zone=all:1m;
              log_format requests '$connection $status $uri $http_range $http_authorization'; access_log log requests;
              server {{ listen 127.0.0.1:{self.port} {'ssl' if certificates else ''}; root {Path.cwd()}; {settings} }}
            }}"""
        )

    def start(self) -> None:
        program = unpacked("nginx") / "usr/sbin/nginx"
        command = (program, "-p", self.home, "-c", "conf", "-e", "errors")
        self.process = self.stack.enter_context(listening(self.port, *command))

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def __enter__(self) -> "Nginx":
        self.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self.stack.close()

    def url(self, path: Word) -> str:
        return f"{self.origin}/{path}"

    def requests(self) -> list[list[str]]:
        """The connection, status, path, range and credentials of each request so far."""
        return [line.split(" ", 4) for line in (self.home / "log").read_text().splitlines()]


class Proxy:
    """Passes TCP connections on to a port on loopback, and counts the bytes that come back.

    Each request, and each new connection, waits for `delay` seconds. `tamper` gets each piece of a reply. It returns
    the bytes to send in its place, or raises ConnectionError to cut the connection.
    """

    def __init__(self, target: int, delay: float = 0) -> None:
        self.target, self.delay = target, delay
        self.tamper: Optional[Callable[[bytes], bytes]] = None
        self.sizes: list[int] = []
        self.requests: list[bytes] = []
        self.listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.port = self.listener.getsockname()[1]
        self.origin = f"http://127.0.0.1:{self.port}"
        threading.Thread(target=self.accept, daemon=True).start()

    def __enter__(self) -> "Proxy":
        return self

    def __exit__(self, *_: Any) -> None:
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    @property
    def transferred(self) -> int:
        return sum(self.sizes)

    def accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self.serve, args=[self.listener.accept()[0]], daemon=True).start()

    def serve(self, client: socket.socket) -> None:
        time.sleep(self.delay)
        with client, contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.target)) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            replies = threading.Thread(target=self.pass_on, args=(server, client, self.on_reply), daemon=True)
            replies.start()
            self.pass_on(client, server, self.on_request)
            replies.join(PATIENCE)

    def on_request(self, data: bytes) -> bytes:
        self.requests.append(data)
        time.sleep(self.delay)
        return data

    def on_reply(self, data: bytes) -> bytes:
        self.sizes.append(len(data))
        return self.tamper(data) if self.tamper else data

    @staticmethod
    def pass_on(source: socket.socket, sink: socket.socket, change: Callable[[bytes], bytes]) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(MIB):
                sink.sendall(change(data))
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


@contextlib.contextmanager
def using_ceph(alone: bool = False) -> Iterator[None]:
    """A test that disturbs the cluster has it alone."""
    assert "DISKPORT_OSD_PID" in os.environ, "this needs a Ceph cluster; run it with ./dev test-ceph"
    with open(os.environ["CEPH_CONF"]) as configuration:
        fcntl.flock(configuration, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
        yield

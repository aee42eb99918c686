"""A stand-in for S3 on loopback that is some way off, for what depends on its round trips."""
import contextlib
import http.server
import threading
import time
from collections.abc import Iterator
from typing import Any

SECTORS = bytes(4096)


class SlowBucket(http.server.ThreadingHTTPServer):
    """Has `count` raw disks, and counts the requests for them."""

    request_queue_size = 128

    def __init__(self, count: int, delay: float) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.count, self.delay = count, delay
        self.waiting: set[int] = set()
        self.most_at_once = self.requests = 0

    def handle_error(self, *_: Any) -> None:
        """A server that stops hangs up."""

    @contextlib.contextmanager
    def running(self) -> Iterator[list[str]]:
        """Yields the start of a command that uses it."""
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        with self:
            try:
                yield ["env", f"AWS_ENDPOINT_URL=http://127.0.0.1:{self.server_port}", "no_proxy=127.0.0.1"]
            finally:
                self.shutdown()


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: SlowBucket

    def log_message(self, *_: Any) -> None:
        pass

    def do_GET(self) -> None:
        bucket = self.server
        bucket.requests += 1
        bucket.waiting.add(threading.get_ident())
        bucket.most_at_once = max(bucket.most_at_once, len(bucket.waiting))
        time.sleep(bucket.delay)
        bucket.waiting.remove(threading.get_ident())
        if "list-type" in self.path:
            keys = "".join(f"<Contents><Key>{number}.raw</Key></Contents>" for number in range(bucket.count))
            self.reply(200, f"<ListBucketResult><IsTruncated>false</IsTruncated>{keys}</ListBucketResult>".encode())
        elif self.path.endswith(".raw"):
            self.reply(206, SECTORS, ("ETag", '"1"'), ("Content-Range", f"bytes 0-{len(SECTORS) - 1}/{len(SECTORS)}"))
        else:
            self.reply(404, b"<Error><Code>NoSuchKey</Code></Error>")

    def reply(self, status: int, body: bytes, *headers: tuple[str, str]) -> None:
        self.send_response(status)
        for name, value in (*headers, ("Content-Length", str(len(body)))):
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

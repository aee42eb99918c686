"""A web server that is dead, slow or wrong."""
import contextlib
import email.utils
import errno
import os
import re
import threading
import time
from collections.abc import Callable, Iterator

import nbd
import pytest

from harness import KIB, MIB, Server, errno_of, info, refusal_to_serve, wait_until
from images import assert_same, compress, noise, write
from remote import Nginx, Proxy, freeze, reserved_port

DATA = noise(8 * MIB)
Tamper = Callable[[bytes], bytes]


@pytest.fixture
def web() -> Iterator[Nginx]:
    write("a.raw", DATA)
    with Nginx() as started:
        yield started


def replacing(pattern: bytes, replacement: bytes) -> Tamper:
    return lambda data: re.sub(pattern, replacement, data, count=1) if data.startswith(b"HTTP/") else data


def cutting(data: bytes) -> bytes:
    if len(data) > KIB:
        raise ConnectionError
    return data


def answering(reply: bytes) -> Tamper:
    """Puts a whole reply of its own in place of each."""
    return lambda data: reply if data.startswith(b"HTTP/") else b""


def status(number: int) -> Tamper:
    return answering(b"HTTP/1.1 %d No\r\nContent-Length: 0\r\nConnection: close\r\n\r\n" % number)


FAULTS = {
    "shifted": (replacing(rb"bytes \d+-\d+/", b"bytes 1-65536/"), "were asked for"),
    "no-range": (replacing(rb"Content-Range", b"Other"), "were asked for"),
    "two-ranges": (replacing(rb"(Content-Range.*\n)", rb"\1\1"), "were asked for"),
    "ignored-range": (replacing(rb"(?s) 206 (.*)Content-Range", rb" 200 \1Other"), "changed on the server"),
    "tiny": (replacing(rb"bytes (\d+)-\d+/", rb"bytes \1-\1/"), "were asked for"),
    # The connection is closed, or the rest of the body could pass for the next reply.
    "short": (replacing(rb"(?s)Length: \d+(.*?)keep-alive", rb"Length: 100\1close"), "shorter than it says"),
    "cut": (cutting, "attempts"),
    "encoded": (replacing(rb"\r\n", b"\r\nContent-Encoding: gzip\r\n"), "encoded"),
    "other-size": (replacing(rb"/8388608", b"/8388609"), "changed on the server"),
    "no-etag": (replacing(rb"ETag", b"Other"), "changed on the server"),
    "not-http": (answering(b"\0" * 100), "attempts"),
    "gone": (status(404), "404"),
    "denied": (status(403), "403"),
    "overloaded": (status(503), "503"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_reply_is_never_data_and_service_resumes(web: Nginx, fault: str) -> None:
    with Proxy(web.port) as proxy, Server("--remote-timeout=2", f"{proxy.origin}/a.raw") as server:
        handle = server.connect()
        proxy.tamper, cause = FAULTS[fault]
        assert errno_of(handle.pread, 4 * KIB, 3 * MIB) == errno.EIO
        server.await_log(cause)
        proxy.tamper = None
        assert_same(handle.pread(MIB, 3 * MIB), DATA[3 * MIB : 4 * MIB])


@pytest.mark.parametrize("fault", ["cut", "shifted", "overloaded"])
def test_a_passing_fault_is_retried(web: Nginx, fault: str) -> None:
    with Proxy(web.port) as proxy, Server(f"{proxy.origin}/a.raw") as server:
        handle = server.connect()
        until = len(proxy.requests) + 2
        proxy.tamper = lambda data: FAULTS[fault][0](data) if len(proxy.requests) <= until else data
        assert handle.pread(4 * KIB, 3 * MIB) == DATA[3 * MIB :][: 4 * KIB]
        assert len(proxy.requests) == until + 1


def test_a_refusal_is_not_retried(web: Nginx) -> None:
    assert "404" in refusal_to_serve(web.url("none.raw"))
    web.kill()
    assert len(web.requests()) <= 1


@pytest.mark.parametrize("server_settings", ["", "etag off;", "etag off; add_header ETag 'W/\"same\"';"])
def test_a_replaced_file_is_never_mixed_with_the_old(server_settings: str) -> None:
    os.utime(write("a.raw", DATA), (1, 1))
    with Nginx(server_settings) as web, Server(web.url("a.raw")) as server:
        handle = server.connect()
        assert handle.pread(512, MIB) == DATA[MIB:][:512]
        write("a.raw", noise(len(DATA), 1))
        assert errno_of(handle.pread, 512, 5 * MIB) == errno.EIO
        server.await_log("changed on the server")
        assert handle.pread(512, MIB) == DATA[MIB:][:512]
        os.truncate("a.raw", MIB)
        assert errno_of(handle.pread, 512, 5 * MIB) == errno.EIO


def test_a_file_that_is_replaced_between_clients_is_opened_anew(web: Nginx) -> None:
    with Server(web.url("a.raw")) as server:
        write("a.raw", noise(MIB, 1))
        assert_same(server.read(), noise(MIB, 1))


# This is not for TSan, which cannot see the count with which libstdc++ guards a shared exception.
def test_a_hung_or_dead_server_fails_only_its_own_requests(web: Nginx) -> None:
    with Nginx() as other, Server("--remote-timeout=3", f"a={web.url('a.raw')}", f"b={other.url('a.raw')}") as server:
        handle = server.connect("a")
        freeze(web.process.pid)
        errors: list[int] = []
        reader = threading.Thread(target=lambda: errors.append(errno_of(handle.pread, 7 * MIB, MIB)))
        reader.start()
        assert_same(server.read("b"), DATA)
        reader.join()
        assert errors == [errno.EIO]
        server.await_log("timed out")
        web.kill()
        web.start()

        def has_resumed() -> bool:
            """A read may still join a request from the time of the hang, and fail with it."""
            with contextlib.suppress(nbd.Error):
                return server.read("a") == DATA
            return False

        wait_until(has_resumed)


def test_a_first_reply_that_understates_the_size(web: Nginx) -> None:
    with Proxy(web.port) as proxy:
        proxy.tamper = replacing(rb" 206 ", b" 200 ")
        assert info(f"{proxy.origin}/a.raw")["virtual-size"] == len(DATA)
        proxy.tamper = answering(b"HTTP/1.1 416 No\r\nContent-Range: bytes */5000\r\nContent-Length: 0\r\n\r\n")
        assert "refuses a range" in refusal_to_serve(f"{proxy.origin}/a.raw")


def test_an_open_file_stays_with_its_mirror_and_a_later_open_follows_the_redirect(web: Nginx) -> None:
    write("b.raw", noise(2 * MIB, 1))
    with Nginx(f"location /latest {{ return 302 {web.url('a.raw')}; }}") as front, Proxy(front.port) as proxy:
        with Server(f"{proxy.origin}/latest") as server:
            handle = server.connect()
            proxy.tamper = replacing(rb"a\.raw", b"b.raw")
            assert handle.pread(512, MIB) == DATA[MIB:][:512]
            handle.shutdown()
            wait_until(lambda: server.read() == noise(2 * MIB, 1))


@pytest.mark.parametrize("fault", ["cut", "overloaded"])
def test_a_passing_fault_of_a_mirror_is_retried_there(web: Nginx, fault: str) -> None:
    with Proxy(web.port) as mirror, Nginx(f"location /latest {{ return 302 {mirror.origin}/a.raw; }}") as front:
        with Server(front.url("latest")) as server:
            handle = server.connect()
            front.kill()
            until = len(mirror.requests) + 2
            mirror.tamper = lambda data: FAULTS[fault][0](data) if len(mirror.requests) <= until else data
            assert handle.pread(4 * KIB, 3 * MIB) == DATA[3 * MIB :][: 4 * KIB]
            assert len(mirror.requests) == until + 1


def test_a_mirror_that_sends_something_else_is_left(web: Nginx) -> None:
    with Proxy(web.port) as mirror, Nginx(f"location /latest {{ return 302 {mirror.origin}/a.raw; }}") as front:
        with Proxy(front.port) as proxy, Server(f"{proxy.origin}/latest") as server:
            handle = server.connect()
            mirror.tamper = FAULTS["other-size"][0]
            proxy.tamper = replacing(re.escape(mirror.origin.encode()), web.origin.encode())
            assert errno_of(handle.pread, 512, 3 * MIB) == errno.EIO
            assert handle.pread(512, 3 * MIB) == DATA[3 * MIB :][:512]


def test_a_server_that_limits_connections_gets_fewer(web: Nginx) -> None:
    def read_at_once(places: range) -> int:
        """Returns the refusals so far."""
        buffers = [nbd.Buffer(512) for _ in places]
        cookies = [handle.aio_pread(buffer, place) for buffer, place in zip(buffers, places)]
        while handle.aio_in_flight():
            handle.poll(-1)
        assert all(handle.aio_command_completed(cookie) for cookie in cookies)
        assert [buffer.to_bytearray() for buffer in buffers] == [DATA[place:][:512] for place in places]
        return [request[1] for request in front.requests()].count("503")

    with Proxy(web.port, delay=0.02) as slow:
        rules = f"limit_conn all 1; location / {{ proxy_pass {slow.origin}; proxy_buffering off; }}"
        with Nginx(rules) as front, Server(front.url("a.raw")) as server:
            handle = server.connect()
            at_first = read_at_once(range(4 * MIB, 0, -256 * KIB))
            assert at_first > 0 and read_at_once(range(8 * MIB - 256 * KIB, 4 * MIB, -256 * KIB)) < at_first + 10


def test_retry_after_may_be_a_date(web: Nginx) -> None:
    with Proxy(web.port) as proxy, Server(f"{proxy.origin}/a.raw") as server:
        handle, until = server.connect(), int(time.time()) + 3
        date = email.utils.formatdate(until, usegmt=True).encode()
        busy = answering(b"HTTP/1.1 503 No\r\nRetry-After: %b\r\nContent-Length: 0\r\nConnection: close\r\n\r\n" % date)
        before = len(proxy.requests)
        proxy.tamper = lambda data: busy(data) if time.time() < until - 0.1 else data
        assert handle.pread(512, 3 * MIB) == DATA[3 * MIB :][:512] and len(proxy.requests) <= before + 2


def test_a_compressed_file_may_be_called_encoded() -> None:
    os.utime(compress("gzip -1", DATA[:MIB], "a.raw.gz"), (1, 1))
    with Nginx("add_header Content-Encoding gzip;") as web, Server(web.url("a.raw.gz")) as server:
        assert_same(server.read(), DATA[:MIB])


def test_s3_takes_its_region_from_an_error_and_no_token_from_another_file(monkeypatch: pytest.MonkeyPatch) -> None:
    os.utime(write("bucket/a.raw", DATA[:MIB]), (1, 1))
    rules = """if ($http_x_amz_security_token) { return 403; }
        if ($http_authorization !~ /garage/s3/) { return 400 "<Error><Region>garage</Region></Error>"; }"""
    keys = "[default]\naws_access_key_id = key\naws_secret_access_key = secret\n"
    other = "aws_session_token = stale\n[profile other]\ncredential_process = tool\n  --flag\n"
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(write("credentials", keys.encode())))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(write("config", (keys + other).encode())))
    with Nginx(rules) as web:
        monkeypatch.setenv("AWS_ENDPOINT_URL", web.origin)
        assert info("s3://bucket/a.raw")["virtual-size"] == MIB


def test_a_file_is_pinned_only_once_the_second_of_its_last_change_is_over(web: Nginx) -> None:
    time.sleep(1.02 - time.time() % 1)
    write("fresh.raw", DATA)
    with Server(web.url("fresh.raw")) as server:
        handle = server.connect()
        write("next", DATA[::-1]).rename("fresh.raw")
        assert errno_of(handle.pread, 512, MIB) == errno.EIO


def test_no_server() -> None:
    with reserved_port() as port:
        assert "connect" in refusal_to_serve(f"http://127.0.0.1:{port}/a.raw")


def test_a_download_that_breaks_off_or_may_have() -> None:
    write("a.raw", DATA)
    with Nginx("max_ranges 0;") as web, Proxy(web.port) as proxy:
        proxy.tamper = lambda data: data if b"Range" in proxy.requests[-1] else cutting(data)
        assert "attempts" in refusal_to_serve(f"{proxy.origin}/a.raw")
        proxy.tamper = replacing(rb"Content-Length", b"Other")
        assert "how long it is" in refusal_to_serve(f"{proxy.origin}/a.raw")

"""The NBD protocol, through libnbd and on the bare wire."""
import errno
import json
import os
import struct
from collections.abc import Iterator
from typing import Any

import nbd
import pytest

import wire
from harness import GIB, KIB, MIB, Server, errno_of, extents, run
from images import assert_same, convert, create, noise, qemu_io, write

HOLE, ZERO = nbd.STATE_HOLE, nbd.STATE_ZERO
SIZE = 64 * MIB


@pytest.fixture
def server() -> Iterator[Server]:
    image = create("disk.qcow2", SIZE)
    qemu_io(image, "write -P 7 64k 64k")
    with Server("-A", "-D", "a test disk", image) as started:
        yield started


def chunks(handle: Any, length: int, offset: int, flags: int = 0) -> list[tuple[int, int, int]]:
    found = []
    handle.pread_structured(length, offset, lambda data, at, kind, _: found.append((at, len(data), kind)), flags)
    return found


def test_what_is_advertised(server: Server) -> None:
    report = json.loads(run("nbdinfo", "--json", server.uri()))
    export = report["exports"][0]
    assert (report["protocol"], export["export-size"]) == ("newstyle-fixed", SIZE)
    assert export["description"] == "a test disk"
    assert export["contexts"] == ["base:allocation", "qemu:allocation-depth"]
    assert (export["block_size_minimum"], export["block_size_maximum"]) == (1, 32 * MIB)
    assert not export["is_read_only"]
    for ability in ("cache", "df", "fast_zero", "flush", "fua", "multi_conn", "trim", "zero"):
        assert export["can_" + ability], ability


@pytest.mark.parametrize("flags, padding", [(1, 124), (3, 0), (0, 124)])
def test_export_name_option(server: Server, flags: int, padding: int) -> None:
    client = wire.Client(server.socket, flags)
    client.send(wire.option(wire.EXPORT_NAME))
    assert struct.unpack(">Q2x", client.receive(10)) == (SIZE,)
    assert client.receive(padding) == bytes(padding)
    assert client.read(64 * KIB, 3) == b"\7\7\7"


def test_info_gives_the_name_when_asked(server: Server) -> None:
    client = wire.Client(server.socket)
    client.send(wire.option(wire.INFO, wire.counted(b"") + b"\0\1\0\1"))
    assert (3, b"\0\1") in client.replies()


def test_bad_options_are_refused_and_negotiation_goes_on(server: Server) -> None:
    client = wire.Client(server.socket)
    nothing = wire.counted(b"") + bytes(4)
    assert client.ask(1234, b"data") == wire.UNSUPPORTED
    assert client.ask(wire.LIST, b"x") == wire.INVALID
    assert client.ask(wire.GO, b"\0\0") == wire.INVALID
    assert client.ask(wire.GO, wire.counted(b"") + b"\0\5") == wire.INVALID
    assert client.ask(wire.GO, wire.counted(b"n" * 5000) + b"\0\0") == wire.INVALID
    assert client.ask(wire.GO, wire.counted(b"other") + b"\0\0") == wire.UNKNOWN
    assert client.ask(wire.GO, bytes(100 * KIB)) == wire.TOO_BIG
    assert client.ask(wire.STARTTLS) == wire.POLICY
    assert client.ask(wire.SET_META, nothing) == wire.INVALID
    assert client.go().read(64 * KIB, 1) == b"\7"


@pytest.mark.parametrize("message", [wire.option(wire.EXPORT_NAME, b"other"), b"GET / HTTP/1.1\r\n"])
def test_hangs_up_where_the_protocol_has_no_error(server: Server, message: bytes) -> None:
    client = wire.Client(server.socket)
    client.send(message)
    assert client.is_closed()


def test_abort(server: Server) -> None:
    client = wire.Client(server.socket)
    assert client.ask(wire.ABORT) == wire.ACK
    assert client.is_closed()


def test_context_wildcards_list_but_do_not_select(server: Server) -> None:
    client = wire.Client(server.socket)
    assert client.ask(wire.STRUCTURED_REPLY) == wire.ACK
    query = wire.counted(b"") + struct.pack(">I", 1) + wire.counted(b"qemu:")
    for option, expected in ((wire.LIST_META, [b"qemu:allocation-depth"]), (wire.SET_META, [])):
        client.send(wire.option(option, query))
        assert [data[4:] for _, data in client.replies()[:-1]] == expected


@pytest.mark.parametrize(
    "message, error",
    [
        (wire.request(wire.READ, SIZE - 1, 2), errno.EINVAL),
        (wire.request(wire.READ, 2**64 - 1, 2), errno.EINVAL),
        (wire.request(wire.READ, 0, 0), errno.EINVAL),
        (wire.request(wire.READ, 0, 32 * MIB + 1), errno.EINVAL),
        (wire.request(wire.READ, 0, 1, flags=4), errno.EINVAL),
        (wire.request(wire.READ, 0, 1, flags=0x8000), errno.EINVAL),
        (wire.request(wire.WRITE, SIZE - 1, 2) + b"ab", errno.ENOSPC),
        (wire.request(wire.WRITE, 0, 2, flags=2) + b"ab", errno.EINVAL),
        (wire.request(wire.WRITE, 0, 33 * MIB) + bytes(33 * MIB), errno.EINVAL),
        (wire.request(wire.ZERO, SIZE, 1), errno.ENOSPC),
        (wire.request(wire.TRIM, SIZE, 1), errno.EINVAL),
        (wire.request(wire.CACHE, SIZE, 1), errno.EINVAL),
        (wire.request(wire.FLUSH, 0, 1), errno.EINVAL),
        (wire.request(wire.STATUS, 0, 1), errno.EINVAL),
        (wire.request(99), errno.EINVAL),
    ],
    ids=lambda value: value[4:28].hex() if isinstance(value, bytes) else "",
)
def test_bad_request_gets_an_error_and_the_connection_lives(server: Server, message: bytes, error: int) -> None:
    client = wire.Client(server.socket).go()
    client.send(message)
    assert client.simple_reply()[0] == error
    assert client.read(64 * KIB - 1, 2) == b"\0\7"


def test_read_only_export_refuses_changes() -> None:
    with Server("-r", write("disk.raw", noise(MIB))) as server:
        handle = server.connect()
        assert handle.is_read_only()
        assert errno_of(handle.pwrite, b"x", 0) == errno.EPERM
        assert errno_of(handle.trim, 512, 0) == errno.EPERM
        assert errno_of(handle.zero, 512, 0) == errno.EPERM
        handle.cache(MIB, 0)
        assert_same(server.read(), noise(MIB))


def test_holes_are_sent_as_hole_chunks_unless_df(server: Server) -> None:
    handle = server.connect()
    assert chunks(handle, 192 * KIB, 0) == [
        (0, 64 * KIB, nbd.READ_HOLE),
        (64 * KIB, 64 * KIB, nbd.READ_DATA),
        (128 * KIB, 64 * KIB, nbd.READ_HOLE),
    ]
    assert chunks(handle, 192 * KIB, 0, nbd.CMD_FLAG_DF) == [(0, 192 * KIB, nbd.READ_DATA)]


def test_holes_of_a_raw_file() -> None:
    image = create("disk.raw", "4M")
    with Server(image) as server:
        handle = server.connect()
        handle.pwrite(noise(MIB), MIB)
        handle.trim(MIB, 0)
        assert extents(handle) == [(0, MIB, HOLE | ZERO), (MIB, MIB, 0), (2 * MIB, 2 * MIB, HOLE | ZERO)]
        assert chunks(handle, 2 * MIB, MIB) == [(MIB, MIB, nbd.READ_DATA), (2 * MIB, MIB, nbd.READ_HOLE)]
        assert chunks(handle, 512, 0) == [(0, 512, nbd.READ_HOLE)]


def test_req_one_gives_one_extent(server: Server) -> None:
    seen = []
    server.connect().block_status(MIB, 512, lambda _, __, entries, ___: seen.append(entries), nbd.CMD_FLAG_REQ_ONE)
    assert seen == [[64 * KIB - 512, HOLE | ZERO]]


def test_no_hole_keeps_or_makes_storage(server: Server) -> None:
    handle = server.connect()
    handle.zero(128 * KIB, 0, nbd.CMD_FLAG_NO_HOLE)
    assert extents(handle)[0] == (0, 128 * KIB, ZERO)
    handle.zero(128 * KIB, 0)
    assert extents(handle) == [(0, SIZE, HOLE | ZERO)]


@pytest.mark.parametrize("compat, offset, is_fast", [("1.1", 0, True), ("1.1", 512, False), ("0.10", 0, False)])
def test_fast_zero_is_fast_or_changes_nothing(compat: str, offset: int, is_fast: bool) -> None:
    write("base.raw", noise(MIB))
    with Server(create("disk.qcow2", MIB, f"compat={compat}", "base.raw")) as server:
        arguments = (MIB - offset, offset, nbd.CMD_FLAG_FAST_ZERO)
        if is_fast:
            server.connect().zero(*arguments)
        else:
            assert errno_of(server.connect().zero, *arguments) == errno.ENOTSUP
        assert_same(server.read(), bytes(MIB) if is_fast else noise(MIB))


@pytest.mark.parametrize("structured", [True, False])
@pytest.mark.parametrize("kind", ["raw", "qcow2", "qed"])
def test_large_reads_at_any_alignment(kind: str, structured: bool) -> None:
    data = noise(20 * MIB) + bytes(MIB) + noise(12 * MIB, 1)
    with Server("-r", convert(data, f"disk.{kind}")) as server:
        handle = server.connect(structured=structured)
        for offset, length in ((0, 32 * MIB), (1, MIB), (4095, 3 * MIB + 2), (19 * MIB + 7, 4 * MIB)):
            assert_same(handle.pread(length, offset), data[offset : offset + length])


@pytest.mark.concurrent
def test_many_requests_in_flight_with_a_slow_reader() -> None:
    data = noise(8 * MIB)
    with Server("-r", write("disk.raw", data)) as server:
        client = wire.Client(server.socket).go()
        wanted = {n: (n * 997, 1 + n * 7919 % (300 * KIB)) for n in range(2000)}
        client.send(
            b"".join(wire.request(wire.READ, *span, cookie=n) for n, span in wanted.items()) + wire.request(wire.DISC)
        )
        while wanted:
            error, cookie = client.simple_reply()
            offset, length = wanted.pop(cookie)
            assert error == 0 and client.receive(length) == data[offset : offset + length]
        assert client.is_closed()


def test_a_read_overtakes_a_flush(server: Server) -> None:
    client = wire.Client(server.socket).go()
    client.read(0, 1)
    client.send(wire.request(wire.FLUSH, cookie=1) + wire.request(wire.READ, 0, 1, cookie=2))
    assert client.simple_reply() == (0, 2)


def test_offsets_past_4_gib() -> None:
    image = create("disk.qcow2", "9G")
    with Server(image) as server:
        handle = server.connect()
        handle.pwrite(b"\5" * 1024, 8 * GIB - 512)
        handle.zero(4 * GIB - 1, 0)
    qemu_io(image, f"read -P 5 {8 * GIB - 512} 1k", "read -P 0 0 1M")


@pytest.mark.parametrize("ending", ["disconnect", "shutdown"])
def test_the_last_replies_arrive_though_the_client_sends_more(ending: str) -> None:
    """TLS clients follow NBD_CMD_DISC with close_notify, which the server has no reason to read."""
    with Server("-v", "-p", "0", write("disk.raw", noise(MIB))) as server:
        client = wire.Client(server.port).go()
        client.send(wire.request(wire.READ, 0, MIB) + (wire.request(wire.DISC) if ending == "disconnect" else b""))
        assert client.simple_reply()[0] == 0
        if ending == "shutdown":
            server.process.terminate()
        server.await_log(": has left")
        client.send(b"more")
        assert_same(client.receive(MIB), noise(MIB))
        assert client.is_closed()
        if ending == "shutdown":
            assert server.process.wait() == 0


def test_names_and_descriptions_are_utf8_and_both_spellings_open_the_export() -> None:
    write(os.fsdecode(b"dump/m\xfcller.raw"), b"data")
    with Server("-D", os.fsdecode(b"caf\xe9"), "dump") as server:
        client = wire.Client(server.socket)
        client.send(wire.option(wire.LIST))
        assert client.replies()[0][1] == wire.counted(rb"m\xfcller.raw") + rb"caf\xe9"
        assert server.exports() == [r"m\xfcller.raw"]
        for name in (rb"m\xfcller.raw", b"m\xfcller.raw"):
            assert wire.Client(server.socket).go(name).read(0, 4) == b"data"


def test_info_fails_as_go_does_at_the_connection_limit() -> None:
    with Server("-e", "1", write("disk.raw", b"data")) as server:
        server.connect()
        late = wire.Client(server.socket)
        assert [late.ask(option, wire.counted(b"") + b"\0\0") for option in (wire.INFO, wire.GO)] == [wire.POLICY] * 2

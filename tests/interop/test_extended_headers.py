"""Extended headers on the wire. Debian 12's clients do not speak them; Debian 13's use them in all other tests."""
import errno
import struct
from collections.abc import Iterator

import pytest
import wire
from harness import GIB, KIB, MIB, TIB, Server, run
from images import create, qemu_io

NONE, DATA, STATUS, ERROR = 0, 1, 6, 0x8001
CONTEXTS = (b"base:allocation", b"qemu:allocation-depth", b"qemu:dirty-bitmap:b")
HOLE_AND_ZERO = 3


def connect(server: Server) -> wire.Client:
    client = wire.Client(server.socket)
    assert client.ask(wire.EXTENDED_HEADERS) == wire.ACK
    queries = struct.pack(">I", len(CONTEXTS)) + b"".join(map(wire.counted, CONTEXTS))
    assert client.ask(wire.SET_META, wire.counted(b"") + queries) == wire.ACK
    return client.go()


def exchange(client: wire.Client, request: bytes) -> list[tuple[int, bytes]]:
    client.send(request)
    return client.extended_reply()


def status(client: wire.Client, request: bytes) -> dict[int, list[tuple[int, ...]]]:
    """(length, flags) of each extent, by context ID."""
    found = {}
    for kind, payload in exchange(client, request):
        context, count = struct.unpack(">II", payload[:8])
        assert kind == STATUS and context not in found and len(payload) == 8 + 16 * count
        found[context] = list(struct.iter_unpack(">QQ", payload[8:]))
    return found


@pytest.fixture
def server() -> Iterator[Server]:
    image = create("disk.qcow2", "1T")
    run("qemu-img", "bitmap", "--add", image, "b")
    qemu_io(image, "write -P 7 8G 64k")
    with Server("-A", "-B", "b", image) as started:
        yield started
    run("qemu-img", "check", image)


def test_one_request_maps_a_tebibyte(server: Server) -> None:
    rest = TIB - 8 * GIB - 64 * KIB
    assert status(connect(server), wire.extended_request(wire.STATUS, 0, TIB)) == {
        0: [(8 * GIB, HOLE_AND_ZERO), (64 * KIB, 0), (rest, HOLE_AND_ZERO)],
        1: [(8 * GIB, 0), (64 * KIB, 1), (rest, 0)],
        2: [(8 * GIB, 0), (64 * KIB, 1), (rest, 0)],
    }


@pytest.mark.parametrize("command, flags", [(wire.TRIM, 0), (wire.ZERO, 0), (wire.ZERO, 16)])
def test_one_request_clears_more_than_4_gib(server: Server, command: int, flags: int) -> None:
    client = connect(server)
    for offset in (KIB - 1, 20 * GIB):
        assert exchange(client, wire.extended_request(wire.WRITE, offset, 1, wire.PAYLOAD_LEN) + b"x") == [(NONE, b"")]
    assert exchange(client, wire.extended_request(command, MIB, 20 * GIB - MIB, flags)) == [(NONE, b"")]
    handle = server.connect()
    assert [handle.pread(1, offset) for offset in (KIB - 1, 8 * GIB, 20 * GIB)] == [b"x", b"\0", b"x"]


def test_a_payload_selects_contexts(server: Server) -> None:
    client = connect(server)
    assert status(client, wire.status_with_payload(8 * GIB, 5 * GIB, 2)) == {
        2: [(64 * KIB, 1), (5 * GIB - 64 * KIB, 0)]
    }
    assert status(client, wire.status_with_payload(0, 512, 1, 0)) == {0: [(512, HOLE_AND_ZERO)], 1: [(512, 0)]}


def test_a_bad_payload_is_consumed_and_refused(server: Server) -> None:
    client = connect(server)
    for request in (
        wire.status_with_payload(0, 512),
        wire.status_with_payload(0, 512, 3),
        wire.status_with_payload(0, 512, 1, 1),
        wire.status_with_payload(0, 512, 0, 1, 2, 0),
        wire.status_with_payload(0, 0, 0),
        wire.status_with_payload(1, TIB, 0),
        wire.extended_request(wire.STATUS, 0, 13, wire.PAYLOAD_LEN) + bytes(13),
        wire.extended_request(wire.STATUS, 0, 0, wire.PAYLOAD_LEN),
        wire.extended_request(wire.TRIM, 8 * GIB, 64 * KIB, wire.PAYLOAD_LEN) + bytes(64 * KIB),
        wire.extended_request(99, 0, 5, wire.PAYLOAD_LEN) + bytes(5),
        wire.extended_request(wire.WRITE, 8 * GIB, 33 * MIB, wire.PAYLOAD_LEN) + bytes(33 * MIB),
    ):
        [(kind, payload)] = exchange(client, request)
        assert (kind, payload[:4]) == (ERROR, struct.pack(">I", errno.EINVAL)), request[:48].hex()
        assert exchange(client, wire.extended_request(wire.READ, 8 * GIB, 1)) == [
            (DATA, struct.pack(">QB", 8 * GIB, 7))
        ]


@pytest.mark.parametrize(
    "sent", [wire.extended_request(wire.WRITE, 0, TIB, wire.PAYLOAD_LEN), 2 * wire.request(wire.FLUSH)]
)
def test_a_request_with_no_end_closes_the_connection(server: Server, sent: bytes) -> None:
    client = connect(server)
    client.send(sent)
    assert client.is_closed()

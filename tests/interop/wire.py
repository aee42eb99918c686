"""An NBD client that sends whatever it is told to, for what real clients would refuse to send."""
import socket
import struct
from pathlib import Path

from harness import PATIENCE

EXPORT_NAME, ABORT, LIST, STARTTLS, INFO, GO, STRUCTURED_REPLY, LIST_META, SET_META = 1, 2, 3, 5, 6, 7, 8, 9, 10
EXTENDED_HEADERS = 11
ACK = 1
UNSUPPORTED, POLICY, INVALID, TLS_REQUIRED, UNKNOWN, TOO_BIG = (0x80000000 + n for n in (1, 2, 3, 5, 6, 9))
READ, WRITE, DISC, FLUSH, TRIM, CACHE, ZERO, STATUS = range(8)
PAYLOAD_LEN = 32


def option(number: int, data: bytes = b"") -> bytes:
    return b"IHAVEOPT" + struct.pack(">II", number, len(data)) + data


def counted(text: bytes) -> bytes:
    return struct.pack(">I", len(text)) + text


def request(command: int, offset: int = 0, length: int = 0, flags: int = 0, cookie: int = 0) -> bytes:
    return struct.pack(">IHHQQI", 0x25609513, flags, command, cookie, offset, length)


def extended_request(command: int, offset: int = 0, length: int = 0, flags: int = 0, cookie: int = 0) -> bytes:
    return struct.pack(">IHHQQQ", 0x21E41C71, flags, command, cookie, offset, length)


def status_with_payload(offset: int, length: int, *context_ids: int) -> bytes:
    payload = struct.pack(f">Q{len(context_ids)}I", length, *context_ids)
    return extended_request(STATUS, offset, len(payload), PAYLOAD_LEN) + payload


class Client:
    def __init__(self, address: Path | int, flags: int = 3) -> None:
        """The address is a socket's path, or a port on loopback."""
        self.socket = socket.socket(socket.AF_INET if isinstance(address, int) else socket.AF_UNIX)
        self.socket.connect(("127.0.0.1", address) if isinstance(address, int) else str(address))
        self.socket.settimeout(PATIENCE)
        assert self.receive(18) == b"NBDMAGICIHAVEOPT\0\3"
        self.send(struct.pack(">I", flags))

    def send(self, data: bytes) -> None:
        self.socket.sendall(data)

    def receive(self, length: int) -> bytes:
        data = bytearray()
        while len(data) < length:
            if not (more := self.socket.recv(min(length - len(data), 1 << 20))):
                raise EOFError
            data += more
        return bytes(data)

    def is_closed(self, within: int = 8) -> bool:
        """The default is less than the time after which any client that is negotiating is dropped."""
        self.socket.settimeout(within)
        try:
            return self.socket.recv(1) == b""
        except ConnectionResetError:
            return True

    def replies(self) -> list[tuple[int, bytes]]:
        """Those to one option."""
        found: list[tuple[int, bytes]] = []
        while not found or not (found[-1][0] == ACK or found[-1][0] >> 31):
            magic, _, kind, length = struct.unpack(">QIII", self.receive(20))
            assert magic == 0x3E889045565A9
            found.append((kind, self.receive(length)))
        return found

    def ask(self, number: int, data: bytes = b"") -> int:
        self.send(option(number, data))
        return self.replies()[-1][0]

    def go(self, name: bytes = b"") -> "Client":
        assert self.ask(GO, counted(name) + b"\0\0") == ACK
        return self

    def simple_reply(self) -> tuple[int, int]:
        """(error, cookie)"""
        magic, error, cookie = struct.unpack(">IIQ", self.receive(16))
        assert magic == 0x67446698
        return error, cookie

    def extended_reply(self) -> list[tuple[int, bytes]]:
        """The type and the payload of each chunk."""
        chunks: list[tuple[int, bytes]] = []
        flags = 0
        while not flags & 1:
            magic, flags, kind, _, _, length = struct.unpack(">IHHQQQ", self.receive(32))
            assert magic == 0x6E8A278C
            chunks.append((kind, self.receive(length)))
        return chunks

    def read(self, offset: int, length: int) -> bytes:
        self.send(request(READ, offset, length))
        assert self.simple_reply()[0] == 0
        return self.receive(length)

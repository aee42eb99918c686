"""Writes saved Xen guests in each format and wrapper. `order` is struct's "<" or ">"."""
import struct
import zlib
from collections.abc import Sequence
from typing import Optional

PAGE = 4096
ABSENT = 0xF
Entry = tuple[int, int, Optional[bytes]]  # type, pfn, data


def page(mark: int) -> bytes:
    return struct.pack("<II", mark, 0xFEEDF00D) * (PAGE // 8)


def pages(*marked: tuple[int, int]) -> list[Entry]:
    return [(0, pfn, page(mark)) for pfn, mark in marked]


def memory(*marked: tuple[int, int]) -> bytes:
    content = dict(marked)
    return b"".join(page(content[pfn]) if pfn in content else bytes(PAGE) for pfn in range(max(content) + 1))


def hvm_context(cr3s: Sequence[int], order: str = "<") -> bytes:
    cpus = b"".join(struct.pack(f"{order}HHI672xQ344x", 2, vcpu, 1024, cr3) for vcpu, cr3 in enumerate(cr3s))
    return struct.pack(f"{order}HHII20x", 1, 0, 24, 0x54381286) + cpus + bytes(8)


def pv_context(pfn: int, width: int = 8, order: str = "<") -> bytes:
    if width == 8:
        return struct.pack(f"{order}5008xQ152x", pfn << 12)
    return struct.pack(f"{order}2728xI68x", (pfn << 12 | pfn >> 20) & 0xFFFFFFFF)


def page_data(entries: Sequence[Entry], order: str) -> bytes:
    listed = b"".join(struct.pack(f"{order}Q", kind << 60 | pfn) for kind, pfn, _ in entries)
    return struct.pack(f"{order}I4x", len(entries)) + listed + b"".join(data or b"" for _, _, data in entries)


def image_header(version: int, order: str) -> bytes:
    return b"\xff" * 8 + b"XENF" + struct.pack(">IH6x", version, order == ">")


class Stream:
    """libxc and libxl records."""

    def __init__(self, order: str = "<", version: int = 3, is_pv: bool = False) -> None:
        self.order, self.version, self.is_pv = order, version, is_pv

    def record(self, kind: int, body: bytes = b"") -> bytes:
        return struct.pack(f"{self.order}II", kind, len(body)) + body + bytes(-len(body) % 8)

    def numbers(self, *values: int) -> bytes:
        return struct.pack(f"{self.order}{len(values)}I", *values)

    def libxc_head(self) -> bytes:
        head = image_header(self.version, self.order) + struct.pack(
            f"{self.order}IH2xII", 1 if self.is_pv else 2, 12, 4, 17
        )
        head += self.record(2, b"\x08\x04" + bytes(6)) if self.is_pv else b""
        if self.version == 3:
            head += self.record(0x11, bytes(24)) + self.record(0x12, bytes(16)) + self.record(0x10)
        return head + (self.record(3, self.numbers(0, 99) + bytes(8)) if self.is_pv else b"")

    def pages(self, entries: Sequence[Entry]) -> bytes:
        return self.record(1, page_data(entries, self.order))

    def cpus(self, *pfns: int) -> bytes:
        state = self.record(8, bytes(24))
        if not self.is_pv:
            context = hvm_context([pfn << 12 for pfn in pfns], self.order)
            return state + self.record(9, context) + self.record(0xA, self.numbers(1, 0) + bytes(16))
        for vcpu, pfn in enumerate(pfns):
            prefix = self.numbers(vcpu, 0)
            state += self.record(4, prefix + pv_context(pfn, 8, self.order)) + self.record(5, prefix + b"e" * 128)
        return state + self.record(7, bytes(PAGE))

    def libxc(self, records: bytes) -> bytes:
        return self.libxc_head() + records + self.record(0)

    def libxl_head(self, options: int = 0) -> bytes:
        return b"LibxlFmt" + struct.pack(">II", 2, options | (self.order == ">")) + self.record(1)

    def emulator(self, state: bytes, index: int = 0) -> bytes:
        return self.record(3, self.numbers(2, index) + state)

    def libxl(self, libxc: bytes, records: bytes = b"", options: int = 0) -> bytes:
        return self.libxl_head(options) + libxc + records + self.record(0)


def draft_b(entries: Sequence[Entry], order: str = "<", checksums: bool = True) -> bytes:
    def record(kind: int, body: bytes = b"") -> bytes:
        padded = body + bytes(-len(body) % 8)
        return (
            struct.pack(f"{order}IIH6x", kind, len(body), checksums)
            + padded
            + struct.pack(f"{order}I4x", zlib.crc32(padded) if checksums else 0)
        )

    return (
        image_header(1, order)
        + struct.pack(f"{order}HHH2x", 1, 1, 12)
        + record(4, b"\x08\x04" + bytes(6))
        + record(5, struct.pack(f"{order}4Q", 0, 2, 7, 8))
        + b"".join(record(1, page_data([entry], order)) for entry in entries)
        + record(2, bytes(8))
        + record(3, bytes(8) + b"odd context")
        + record(0)
    )


class Legacy:
    def __init__(self, word: int, guest_width: int = 0) -> None:
        """A guest width of 0 stands for HVM."""
        self.word, self.guest_width = word, guest_width

    def words(self, *values: int) -> bytes:
        return b"".join(value.to_bytes(self.word, "little") for value in values)

    def head(self) -> bytes:
        if not self.guest_width:
            return self.words(100)
        context = pv_context(0, self.guest_width)
        blocks = (
            b"vcpu"
            + struct.pack("<I", len(context))
            + context
            + b"extv"
            + bytes(4)
            + b"xcnt"
            + struct.pack("<II", 4, 32)
        )
        return self.words(100, (1 << 8 * self.word) - 1) + struct.pack("<I", len(blocks)) + blocks + self.words(1)

    def batch(self, entries: Sequence[Entry]) -> bytes:
        return (
            struct.pack("<i", len(entries))
            + self.words(*(kind << 28 | pfn for kind, pfn, _ in entries))
            + b"".join(data or b"" for _, _, data in entries)
        )

    def tail(self, pfn: int, qemu: bytes = b"DeviceModelRecord0002\4\0\0\0QEVM") -> bytes:
        chunks = struct.pack("<iiQ", -2, 2, 0b101) + struct.pack("<i20x", -7)
        if not self.guest_width:
            context = hvm_context([pfn << 12])
            return chunks + struct.pack("<i4xQi24xI", -3, 1, 0, len(context)) + context + qemu
        vcpu = pv_context(pfn, self.guest_width) + b"e" * 128 + struct.pack("<QQ", 3, 16) + b"x" * 16
        return chunks + struct.pack("<iI", 0, 1) + self.words(9) + 2 * vcpu + bytes(PAGE)


def xl(config: bytes, inner: bytes, is_legacy: bool = False) -> bytes:
    return (
        b"Xen saved domain, xl format\n \0 \r"
        + struct.pack("<5I", 0x01020304, 1 if is_legacy else 3, 0, 4 + len(config), len(config))
        + config
        + inner
    )


def libvirt(config: bytes, inner: bytes, is_legacy: bool = False) -> bytes:
    return b"libvirt-xml\n \0 \r" + struct.pack("<II40x", 1 if is_legacy else 2, len(config)) + config + inner


def xenopsd(config: bytes, inner: bytes, is_legacy: bool = False) -> bytes:
    def section(kind: int, body: bytes) -> bytes:
        return struct.pack("<QQ", kind, len(body)) + body

    return (
        b"XenSavedDomv2-\n"
        + section(0xF, config)
        + section(0xF2 if is_legacy else 0xF0, b"")
        + inner
        + section(0xF11, b"vars")
        + section(0xF00, b"QEVM")
        + section(0xFFFF, b"")
        + b"ignored"
    )

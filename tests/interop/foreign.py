"""Writes the variants of VHD, VHDX, VDI and VMDK that qemu-img does not, from their specifications.

Each writer takes the units of the disk that the image holds, as a mapping from a unit's number to its bytes.
"""
import functools
import random
import struct
import uuid
import zlib
from collections.abc import Mapping, Sequence
from typing import Optional

from harness import KIB, MIB

Units = Mapping[int, bytes]
NIL = uuid.UUID(int=0)


def scattered(size: int, unit: int, seed: int, runs: int = 12) -> dict[int, bytes]:
    """Runs of random units, including the first and the last."""
    rng, count = random.Random(seed), size // unit
    starts = [0, count - 1, *rng.choices(range(count), k=runs)]
    numbers = {number for start in starts for number in range(start, min(count, start + rng.randrange(1, 20)))}
    return {number: rng.randbytes(unit) for number in sorted(numbers)}


def laid_over(below: bytes, units: Units) -> bytes:
    disk = bytearray(below)
    for number, data in units.items():
        disk[number * len(data) : (number + 1) * len(data)] = data
    return bytes(disk)


def padded(data: bytes, unit: int = 512) -> bytes:
    return data + bytes(-len(data) % unit)


def in_groups(units: Units, per_group: int) -> dict[int, dict[int, bytes]]:
    groups: dict[int, dict[int, bytes]] = {}
    for number, data in units.items():
        groups.setdefault(number // per_group, {})[number % per_group] = data
    return groups


def vhd_sealed(structure: bytes, at: int) -> bytes:
    return structure[:at] + struct.pack(">I", ~sum(structure) & 0xFFFFFFFF) + structure[at + 4 :]


def vhd_footer(size: int, kind: int, own: uuid.UUID = NIL) -> bytes:
    header = 2**64 - 1 if kind == 2 else 512
    fields = (b"conectix", 2, 1 << 16, header, b"win ", size, size, kind, own.bytes)
    return vhd_sealed(struct.pack(">8sIIQ4x4s8xQQ4xI4x16s428x", *fields), 64)


def vhd(
    size: int, sectors: Units, own: uuid.UUID, parent: Optional[uuid.UUID] = None, path: str = "", block: int = 2 * MIB
) -> bytes:
    """Sectors that are not given have a clear bit, and garbage in their place."""
    table = [0xFFFFFFFF] * -(-size // block)
    body = padded(path.encode("utf-16le"))
    table_offset = 1536 + len(body)
    body += padded(bytes(4 * len(table)))
    for number, given in in_groups(sectors, block // 512).items():
        table[number] = (1536 + len(body)) // 512
        bitmap = bytearray(padded(bytes(-(-block // 4096))))
        for sector in given:
            bitmap[sector // 8] |= 0x80 >> sector % 8
        body += bitmap + laid_over(b"\xdd" * block, given)
    locator = struct.pack(">4sIIIQ", b"W2ku", 512, 2 * len(path), 0, 1536) if path else b""
    fields = (b"cxsparse", 2**64 - 1, table_offset, 1 << 16, len(table), block, (parent or NIL).bytes, locator)
    header = vhd_sealed(struct.pack(">8sQQIII4x16s520x448s", *fields), 36)
    footer = vhd_footer(size, 4 if parent else 3, own)
    image = bytearray(footer + header + body + footer)
    struct.pack_into(f">{len(table)}I", image, table_offset, *table)
    return bytes(image)


@functools.cache
def crc32c_table() -> list[int]:
    return [functools.reduce(lambda crc, _: crc >> 1 ^ 0x82F63B78 * (crc & 1), range(8), byte) for byte in range(256)]


@functools.cache
def vhdx_sealed(structure: bytes, size: int) -> bytes:
    structure, crc, table = structure.ljust(size, b"\0"), 0xFFFFFFFF, crc32c_table()
    for byte in structure:
        crc = table[(crc ^ byte) & 0xFF] ^ crc >> 8
    return structure[:4] + struct.pack("<I", crc ^ 0xFFFFFFFF) + structure[8:]


def guid(text: str) -> bytes:
    return uuid.UUID(text).bytes_le


class Vhdx:
    """The log, the metadata and the BAT take one megabyte each, in that order. The blocks follow."""

    LOG, METADATA, BAT = MIB, 2 * MIB, 3 * MIB
    LOG_GUID = uuid.UUID(int=0x106)

    def __init__(
        self, size: int, own: uuid.UUID, locator: Mapping[str, str] = {}, sector: int = 512, block: int = MIB
    ) -> None:
        self.own, self.sector, self.block = own, sector, block
        self.chunk_ratio = (sector << 23) // block
        self.bytes = bytearray(4 * MIB)
        self.put(0, b"vhdxfile")
        self.put_headers(NIL)
        regions = struct.pack("<4s4xI4x", b"regi", 2)
        regions += struct.pack("<16sQII", guid("2DC27766-F623-4200-9D64-115E9BFD4A08"), self.BAT, MIB, 1)
        regions += struct.pack("<16sQII", guid("8B7CA206-4790-4B9A-B8FE-575F050F886E"), self.METADATA, MIB, 1)
        self.put(192 * KIB, 2 * vhdx_sealed(regions, 64 * KIB))
        items = {
            "CAA16737-FA36-4D43-B3B6-33F0AA44E76B": struct.pack("<II", block, 2 if locator else 0),
            "2FA54224-CD1B-4876-B211-5DBED83BF4B8": struct.pack("<Q", size),
            "BECA12AB-B2E6-4523-93EF-C309E000C746": b"the disk's own ID"[:16],
            "8141BF1D-A96F-4709-BA47-F233A8FAAB5F": struct.pack("<I", sector),
            "CDA348C7-445D-4471-9CC9-E9885251C556": struct.pack("<I", 4096),
            **({"DA02D7BC-3D3A-423C-AC88-2A36AB21479B": struct.pack("<II", 16, 63)} if locator else {}),
            **({"A8D35F2D-B30B-454D-ABF7-D3D84834AB0C": self.parent_locator(locator)} if locator else {}),
        }
        table, offset = struct.pack("<8s2xH20x", b"metadata", len(items)), 64 * KIB
        for name, item in items.items():
            table += struct.pack("<16sIII4x", guid(name), offset, len(item), 4)
            self.put(self.METADATA + offset, item)
            offset += len(item)
        self.put(self.METADATA, table)

    @staticmethod
    def parent_locator(values: Mapping[str, str]) -> bytes:
        entries, texts, start = b"", b"", 20 + 12 * len(values)
        for key, value in ((key.encode("utf-16le"), value.encode("utf-16le")) for key, value in values.items()):
            entries += struct.pack("<IIHH", start + len(texts), start + len(texts) + len(key), len(key), len(value))
            texts += key + value
        return struct.pack("<16s2xH", guid("B04AEFB7-D19E-4A81-B789-25B8E9445913"), len(values)) + entries + texts

    def put(self, offset: int, data: bytes) -> None:
        self.bytes[offset : offset + len(data)] = data

    def put_headers(self, log: uuid.UUID) -> None:
        for number in (1, 2):
            header = struct.pack(
                "<4s4xQ16x16s16sHHIQ", b"head", number, self.own.bytes_le, log.bytes_le, 0, 1, MIB, MIB
            )
            self.put(number * 64 * KIB, vhdx_sealed(header, 4 * KIB))

    def append(self, data: bytes) -> int:
        self.bytes += data
        return len(self.bytes) - len(data)

    def set_block(self, number: int, entry: int) -> None:
        self.put(self.BAT + 8 * (number + number // self.chunk_ratio), struct.pack("<Q", entry))

    def add_block(self, number: int, data: bytes) -> None:
        self.set_block(number, self.append(data) | 6)

    def add_sectors(self, sectors: Units) -> None:
        """Makes partly present blocks, which have garbage for the other sectors."""
        for chunk, given in in_groups(sectors, 1 << 23).items():
            bitmap = bytearray(MIB)
            for sector in given:
                bitmap[sector // 8] |= 1 << sector % 8
            entry = chunk * (self.chunk_ratio + 1) + self.chunk_ratio
            self.put(self.BAT + 8 * entry, struct.pack("<Q", self.append(bitmap) | 6))
        for number, given in in_groups(sectors, self.block // self.sector).items():
            self.set_block(number, self.append(laid_over(b"\xdd" * self.block, given)) | 7)

    def log(self, at: int, number: int, tail: int, changes: Mapping[int, bytes], under: uuid.UUID = LOG_GUID) -> int:
        """Writes an entry, and returns where the next one goes. A change is 4 KiB of data, or any number of zeros."""
        descriptors = sectors = b""
        for offset, data in changes.items():
            if any(data):
                descriptors += struct.pack("<4s4s8sQQ", b"desc", data[-4:], data[:8], offset, number)
                sectors += struct.pack("<4sI4084sI", b"data", number >> 32, data[8:-4], number & 0xFFFFFFFF)
            else:
                descriptors += struct.pack("<4s4xQQQ", b"zero", len(data), offset, number)
        size = 4 * KIB + len(sectors)
        fields = (b"loge", size, tail, number, len(changes), under.bytes_le, len(self.bytes), len(self.bytes) + MIB)
        entry = vhdx_sealed(padded(struct.pack("<4s4xIIQI4x16sQQ", *fields) + descriptors, 4 * KIB) + sectors, size)
        self.put(self.LOG + at, entry[: MIB - at])
        self.put(self.LOG, entry[MIB - at :])
        self.put_headers(self.LOG_GUID)
        return (at + size) % MIB


def vdi(size: int, blocks: Units, own: uuid.UUID, parent: uuid.UUID = NIL, block: int = MIB, prefix: int = 0) -> bytes:
    """A block of zeros is only marked as such."""
    table, data = [0xFFFFFFFF] * -(-size // block), b""
    for number, content in reversed(list(blocks.items())):
        table[number] = len(data) // (prefix + block) if any(content) else 0xFFFFFFFE
        data += b"\xdd" * prefix + content if any(content) else b""
    stored = padded(struct.pack(f"<{len(table)}I", *table))
    header = struct.pack("<64xIIII260xII", 0xBEDA107F, 0x10001, 400, 1 if parent == NIL else 4, 512, 512 + len(stored))
    header += struct.pack("<12xI4xQIIII", 512, size, block, prefix, len(table), len(data) // (prefix + block))
    return padded(header + own.bytes_le + bytes(16) + parent.bytes_le) + stored + data


def descriptor(
    *extents: str, kind: str = "custom", cid: str = "1", parent: str = "", parent_cid: str = "ffffffff"
) -> str:
    lines = ["# Disk DescriptorFile", "version=1", f"CID={cid}", f"parentCID={parent_cid}", f'createType="{kind}"']
    return "\n".join([*lines, *([f'parentFileNameHint="{parent}"'] if parent else []), *extents, ""])


def cowd(size: int, sectors: Units) -> bytes:
    directory = [0] * -(-size // (2 * MIB))
    start = 4 + len(padded(bytes(4 * len(directory)))) // 512
    body = b""
    for number, given in in_groups(sectors, 4096).items():
        directory[number] = start + len(body) // 512
        places = {sector: directory[number] + 32 + index for index, sector in enumerate(given)}
        body += struct.pack("<4096I", *(places.get(sector, 0) for sector in range(4096))) + b"".join(given.values())
    header = struct.pack("<4s7I", b"COWD", 1, 3, size // 512, 1, 4, len(directory), start + len(body) // 512)
    return padded(header, 2048) + padded(struct.pack(f"<{len(directory)}I", *directory)) + body


def sesparse(size: int, grains: Units, first_grain: int = 0) -> bytes:
    """A grain of zeros is only marked as such. The first `first_grain` places for grains stay unused."""
    directory, tables, data = [0] * 64, b"", bytes(4096 * first_grain)
    for number, given in in_groups(grains, 4096).items():
        directory[number], table = 0x10000000 << 32 | len(tables) // (32 * KIB), [0] * 4096
        for grain, content in given.items():
            place = len(data) // 4096
            table[grain] = 3 << 60 | (place & 0xFFF) << 48 | place >> 12 if any(content) else (1 + grain % 2) << 60
            data += content if any(content) else b""
        tables += struct.pack("<4096Q", *table)
    areas = (1, 1, 0, 0, 0, 0, 2, 1, 3, len(tables) // 512, 0, 0, 0, 0, 3 + len(tables) // 512, size // 512)
    header = struct.pack("<6Q32x16Q", 0xCAFEBABE, 0x200000001, size // 512, 8, 64, 0, *areas)
    return padded(header) + padded(struct.pack("<Q", 0xCAFECAFE)) + struct.pack("<64Q", *directory) + tables + data


def stream_optimized(size: int, grains: Units, grain: int = 64 * KIB) -> bytes:
    """Has its directory in the footer, as VMware's exports do."""

    def header(directory: int) -> bytes:
        fields = (b"KDMV", 3, 0x30001, size // 512, grain // 512, 1, 1, 512, 0, directory, 2, 0, b"\n \r\n", 1)
        return padded(struct.pack("<4sII4QI3QB4sH", *fields))

    def marked(kind: int, content: bytes) -> bytes:
        return padded(struct.pack("<QII", len(padded(content)) // 512, 0, kind)) + padded(content)

    text = descriptor(f'RDONLY {size // 512} SPARSE "generated-stream.vmdk"', kind="streamOptimized")
    image, directory = header(2**64 - 1) + padded(text.encode()), [0] * -(-size // (512 * grain))
    for number, given in in_groups(grains, 512).items():
        table = [0] * 512
        for index, content in given.items():
            table[index], stored = len(image) // 512, zlib.compress(content)
            image += padded(struct.pack("<QI", (512 * number + index) * grain // 512, len(stored)) + stored)
        directory[number] = len(image) // 512 + 1
        image += marked(1, struct.pack("<512I", *table))
    footer = header(len(image) // 512 + 1)
    return image + marked(2, struct.pack(f"<{len(directory)}I", *directory)) + marked(3, footer) + bytes(512)


def ovf(files: Sequence[str], boot: int = 0, attributes: str = "") -> bytes:
    references = "".join(f'<File o:id="f{n}" o:href="{name}" {attributes}/>' for n, name in enumerate(files))
    disks = "".join(f'<o:Disk o:diskId="d{n}" o:fileRef="f{n}"/>' for n in range(len(files)))
    return (
        f'<Envelope xmlns:o="http://schemas.dmtf.org/ovf/envelope/1"><References>{references}</References>'
        f'<DiskSection>{disks}<Disk o:diskId="blank"/></DiskSection>'
        f"<VirtualSystem><Item><HostResource>ovf:/disk/d{boot}</HostResource></Item></VirtualSystem></Envelope>"
    ).encode()

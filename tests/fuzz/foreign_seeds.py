"""The seeds of the targets in foreign_targets.cpp."""
import json
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from uuid import UUID

import foreign
import pbs
from harness import KIB, MIB, run
from images import compress, compressible, write

CHILD, PARENT = UUID(int=1), UUID(int=2)
SECTORS = {0: b"a" * 512, 9: b"b" * 512}
OTHER = b"<other>"


def vmdk() -> Iterator[bytes]:
    stream = foreign.stream_optimized(64 * KIB, {0: b"a" * 4096, 15: b"b" * 4096}, 4096)
    yield stream
    yield stream[:-2048]
    # With other flags, the same tables describe an extent that is not compressed.
    directory = stream[-1024 + 56 : -1024 + 64]
    yield stream[:8] + struct.pack("<I", 5) + stream[12:56] + directory + stream[64:77] + bytes(2) + stream[79:]
    yield foreign.descriptor('RW 8 FLAT "other" 1', "RW 8 ZERO", 'encoding="GBK"').encode() + OTHER + bytes(5000)
    yield foreign.descriptor("RW 128 ZERO", parent="C:\\OTHER", parent_cid="1").encode("utf-16") + OTHER + stream
    yield foreign.descriptor('RW 64 VMFSSPARSE "other"').encode() + OTHER + foreign.cowd(32 * KIB, SECTORS)
    yield foreign.sesparse(64 * KIB, {0: b"a" * 4096, 1: bytes(4096)})


def vhd() -> Iterator[bytes]:
    parent = foreign.vhd(16 * KIB, SECTORS, PARENT, block=4096)
    yield parent
    yield bytes(1024) + foreign.vhd_footer(1024, 2)
    yield foreign.vhd(16 * KIB, {1: b"c" * 512}, CHILD, PARENT, ".\\other", 4096) + OTHER + parent


def vhdx() -> Iterator[bytes]:
    places = ((0, 8), (64 * KIB, 80), (192 * KIB, 112), (2 * MIB, 256), (2 * MIB + 64 * KIB, 512), (3 * MIB, 64))
    locators: list[dict[str, str]] = [{}, {"parent_linkage": str(PARENT), "relative_path": "other"}]
    for locator in locators:
        for has_log in (False, True):
            image = foreign.Vhdx(64 * MIB, CHILD, locator, block=32 * MIB)
            image.set_block(0, 5 * MIB | (7 if locator else 6))
            image.put(image.BAT + KIB, struct.pack("<Q", 4 * MIB | 6))
            if has_log:
                after = image.log(0, 1, 0, {image.BAT: struct.pack("<Q", 6 * MIB | 6).ljust(4096, b"\0")})
                image.log(after, 2, 0, {6 * MIB: bytes(8192)})
            wanted = (*places, (3 * MIB + KIB, 8), (0, 64), (MIB, 12 * KIB if has_log else 0))
            yield b"".join(image.bytes[offset : offset + length] for offset, length in wanted)


def vdi() -> Iterator[bytes]:
    parent = foreign.vdi(8 * KIB, SECTORS | {1: bytes(512)}, PARENT, block=512)
    yield parent
    yield foreign.vdi(8 * KIB, {2: b"c" * 512}, CHILD, PARENT, 512, 16) + OTHER + parent


def make_members() -> list[str]:
    stream = foreign.stream_optimized(64 * KIB, {0: b"a" * 4096}, 4096)
    with open("sparse.raw", "wb") as file:
        for number in range(6):
            os.pwrite(file.fileno(), b"data", number * 64 * KIB)
    write("a.ovf", foreign.ovf(["a.vmdk"]))
    write("a.vmdk.000000000", stream[:1024])
    write("a.vmdk.000000001", stream[1024:])
    return ["a.ovf", "a.vmdk.000000000", "a.vmdk.000000001", write("long" * 30 + ".img", b"x").name]


def tar() -> Iterator[bytes]:
    members = make_members()
    for flags in ("--format=gnu", *(f"--format=pax --sparse-version={version}" for version in ("0.0", "0.1", "1.0"))):
        for names in (members, ["sparse.raw", "sparse.raw"]):
            run("tar", "-cSb1", "--hole-detection=raw", *flags.split(), "-f", "seed.tar", *names)
            yield Path("seed.tar").read_bytes()


def zip_archives() -> Iterator[bytes]:
    members = make_members()
    run("tar", "-cb1", "-f", "inner.ova", *members)
    for flags, names in (("-0", members), ("-fz", members), ("-9", ["inner.ova"])):
        run("zip", "-q", flags, "seed.zip", *names)
        yield Path("seed.zip").read_bytes()
        Path("seed.zip").unlink()


def ovf() -> Iterator[bytes]:
    yield foreign.ovf(["a.mf", "b%20.vmdk"], 1, 'o:size="5" o:chunkSize="2"')
    yield b"SHA1(a.ovf)= 00\r\nSHA256 (missing) = 11\n"


def xz() -> Iterator[bytes]:
    for flags in ("", "--block-size=1000", "--block-size=1000 --check=none", "--block-size=900 --x86 --lzma2=preset=0"):
        stream = compress(f"xz -0 {flags}", compressible(3000)).read_bytes()
        yield stream
        yield stream + bytes(8) + stream


def pbs_files() -> Iterator[bytes]:
    key = pbs.Key(bytes(32))
    for store in (pbs.Datastore(), pbs.Datastore(key=key)):
        store.add_snapshot({"drive-scsi0": b"data"}, {"qemu-server.conf": b"boot: c"})
        yield json.dumps(store.manifest).encode()
    yield key.file("key").read_bytes()
    yield key.file("key", b"passphrase").read_bytes()
    yield struct.pack("<QQ", 1024, 512) + pbs.blob(os.urandom(512))
    yield struct.pack("<QQ", 1024, 512) + pbs.blob(b"a" * 512)
    yield struct.pack("<QQ", 1023, 512) + pbs.blob(b"a" * 512, key)


SEEDS = {
    "vmdk": vmdk,
    "vhd": vhd,
    "vhdx": vhdx,
    "vdi": vdi,
    "tar": tar,
    "zip": zip_archives,
    "ovf": ovf,
    "xz": xz,
    "pbs": pbs_files,
}

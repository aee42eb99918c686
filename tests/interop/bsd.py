"""A disk as FreeBSD lays it out under an MBR."""
import struct
from pathlib import Path

from harness import KIB, MIB, run
from images import poke, write


def bsd_disk() -> Path:
    """The first partition of its slice is a UFS2 with the file rc.conf."""
    write("tree/rc.conf", b"text")
    run("makefs", "-t", "ffs", "-o", "version=2,bsize=32768,fsize=4096", "-s", "16m", "ufs", "tree")
    ufs = bytearray(Path("ufs").read_bytes())
    # FreeBSD has the superblock at 64 KiB, and makefs at 8 KiB. What this overwrites is needed only for writing.
    struct.pack_into("<Q", ufs, 8 * KIB + 1000, 64 * KIB)
    ufs[64 * KIB : 72 * KIB], ufs[8 * KIB : 16 * KIB] = ufs[8 * KIB : 16 * KIB], bytes(8 * KIB)
    disk = write("bsd.raw", bytes(MIB + 8 * KIB) + ufs + bytes(3 * MIB))
    run("sfdisk", "-q", disk, input="start=2048, size=36864, type=a5\n")
    magic = struct.pack("<I", 0x82564557)
    entries = [(32768, 16, 7), (0, 0, 0), (36864, 0, 0)]
    table = b"".join(struct.pack("<II4xB3x", *entry) for entry in entries)
    poke(disk, MIB + 512, magic + bytes(128) + magic + struct.pack("<2xH8x", len(entries)) + table)
    return disk

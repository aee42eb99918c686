"""Seeds the libFuzzer targets and runs them, a core each. What they find is left in BUILD/findings."""
import argparse
import json
import os
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import foreign_seeds
import vma
import wire
import xen
from harness import run
from images import compress, compressible, create, qemu_io, write


def negotiation() -> Iterator[bytes]:
    queries = wire.counted(b"") + struct.pack(">I", 2) + wire.counted(b"base:") + wire.counted(b"qemu:dirty-bitmap:b")
    options = [
        wire.option(wire.STARTTLS),
        wire.option(wire.LIST),
        wire.option(wire.STRUCTURED_REPLY),
        wire.option(wire.LIST_META, queries),
        wire.option(wire.SET_META, queries),
        wire.option(wire.INFO, wire.counted(b"ab") + b"\0\1\0\1"),
    ]
    for last in (wire.option(wire.GO, bytes(6)), wire.option(wire.EXPORT_NAME), wire.option(wire.ABORT)):
        yield struct.pack(">I", 3) + b"".join(options) + last
        yield struct.pack(">I", 3) + options[0] + wire.option(wire.EXTENDED_HEADERS) + b"".join(options[1:]) + last


def transmission() -> Iterator[bytes]:
    commands = (wire.READ, wire.ZERO, wire.STATUS, wire.TRIM, wire.CACHE)
    for choices in (0, 0x13, 0x36, 0x43, 0x66):
        is_extended = bool(choices & 0x40)
        request = wire.extended_request if is_extended else wire.request
        script = request(wire.WRITE, 100, 9, wire.PAYLOAD_LEN if is_extended else 0) + b"some data"
        script += b"".join(request(command, 7 * command, 200_000) for command in commands)
        if is_extended:
            script += wire.status_with_payload(5, 100_000, 2, 0)
        yield bytes([choices]) + script + request(wire.FLUSH)


def qcow2() -> Iterator[bytes]:
    for options in (
        "cluster_size=512",
        "cluster_size=512,compat=0.10",
        "cluster_size=16k,extended_l2=on",
        "cluster_size=512,data_file=data",
        "cluster_size=1k,compression_type=zstd,refcount_bits=4,lazy_refcounts=on",
    ):
        image = create("seed.qcow2", "64k", options)
        qemu_io(image, "write 0 1k", "write -z 48k 16k")
        if "data_file" not in options:
            qemu_io(image, "write -c 32k 16k" if "16k" in options else "write -c 22k 2k")
            run("qemu-img", "snapshot", "-c", "s", image)
        if "compat" not in options:
            run("qemu-img", "bitmap", "--add", image, "b")
        qemu_io(image, "write 512 1k")
        yield image.read_bytes()
    # The start of a LUKS header, as far as it is parsed before a passphrase is needed.
    luks = bytearray(create("seed.qcow2", "64k", "cluster_size=512").read_bytes().ljust(4096, b"\0"))
    struct.pack_into(">I", luks, 32, 2)
    struct.pack_into(">IIQQ8x", luks, 112, 0x0537BE77, 16, 2048, 2048)
    struct.pack_into(
        ">6sH32s32s32sII52xI40xII32xII",
        luks,
        2048,
        b"LUKS\xba\xbe",
        1,
        b"aes",
        b"cbc-essiv:sha256",
        b"sha1",
        0,
        32,
        1,
        0xAC71F3,
        1,
        2,
        4,
    )
    yield bytes(luks)


def qed() -> Iterator[bytes]:
    for backing in ("", "base.raw"):
        write("base.raw", bytes(512))
        image = create("seed.qed", "64k", "cluster_size=4k,table_size=2", backing)
        qemu_io(image, "write 0 5k", "write -z 24k 4k")
        yield image.read_bytes()


def vma_archives() -> Iterator[bytes]:
    disks = {"drive-scsi0": b"a" + bytes(70_000) + b"b", "vmstate": bytes(100)}
    yield b"".join(vma.pieces(disks, {"qemu-server.conf": b"boot: order=scsi0\n"}, per_extent=1))


def xen_saves() -> Iterator[bytes]:
    pages = [*xen.pages((3, 1)), (xen.ABSENT, 1, None)]
    for stream in (xen.Stream(), xen.Stream(">", 2, True)):
        body = stream.pages(pages) + stream.cpus(1)
        xenstore = stream.record(2, stream.numbers(2, 0) + b"key\0value\0")
        yield xen.xl(b"{}", stream.libxl(stream.libxc(body), xenstore + stream.emulator(b"QEVM")))
        yield xen.libvirt(
            b"<a/>", stream.libxl_head() + stream.libxc_head() + 2 * (body + stream.record(0xE) + stream.record(4))
        )
        yield xen.xenopsd(b"()", stream.libxc(body))
    yield xen.draft_b(pages, checksums=False)
    for legacy in (xen.Legacy(4), xen.Legacy(8, 4)):
        yield legacy.head() + legacy.batch(pages) + legacy.tail(1)


def streams() -> Iterator[bytes]:
    for command in (
        "zstd --no-check --zstd=windowLog=10",
        "zstd -c plain",
        "pzstd -q",
        "gzip",
        "pigz -0",
        "bzip2",
        "lzop -F",
        "lzop --crc32 --filter=2",
    ):
        for data in (compressible(3000), b"repeated" * 50_000):
            yield compress(command, data).read_bytes() * 2


def damaged_streams() -> Iterator[bytes]:
    # Several frames or members, for the fuzzer to damage. A large seed would slow every mutation.
    yield from (seed for seed in streams() if len(seed) < 16 << 10)
    # Long enough behind its damage for decoding to go on.
    runs = b"".join(bytes([number]) * (128 << 10) for number in range(90))
    for command in ("zstd", "pigz -b 512", "lzop"):
        whole = compress(command, runs).read_bytes()
        yield whole[:64] + b"\xff" * 8 + whole[72:]


def indexes() -> Iterator[bytes]:
    def ref(number: int) -> bytes:
        return b"REF" + bytes([number]) + bytes(16)

    points = b"".join(struct.pack("<QIQIII", start, 4096, 0, 0, 0, 0) + ref(0) for start in (0, 4096))
    blobs = [bytes(4096), points, struct.pack("<QQ", 8192, 1 << 20), bytes(8) + ref(1), bytes(16) + ref(0)]
    yield b"".join(struct.pack("<I", len(blob)) + blob for blob in blobs)
    yield b"diskport index\r\n\2\0\0\0" + bytes(84)


def physical_volume() -> bytes:
    """It has a linear, a striped and a thin volume, and a snapshot. The target adds the checksums."""

    def volume(name: str, *segments: str) -> str:
        body = "".join(
            f"segment{number + 1} {{ start_extent = {2 * number} extent_count = 2 {segment} }}\n"
            for number, segment in enumerate(segments)
        )
        return f'{name} {{ status = ["VISIBLE"] segment_count = {len(segments)} {body} }}\n'

    linear = 'type = "striped" stripe_count = 1 stripes = ["pv0", %d]'
    text = (
        'vg { id = "group" seqno = 1 extent_size = 16 # a comment\n'
        f'physical_volumes {{ pv0 {{ id = "{"p" * 32}" pe_start = 16 pe_count = 100 }} }} logical_volumes {{'
        + volume("a", linear % 4, linear % 0)
        + volume("b", 'type = "striped" stripe_count = 2 stripe_size = 8 stripes = ["pv0", 8, "pv0", 20]')
        + volume("c", 'type = "thin"')
        + volume("snapshot0", 'type = "snapshot" origin = "a" cow_store = "b"')
        + "} }"
    ).encode()
    label = struct.pack(
        "<8sQ4xI8s32s7Q", b"LABELONE", 1, 32, b"LVM2 001", b"p" * 32, 1 << 20, 8192, 0, 0, 0, 1024, 4096
    )
    area = struct.pack("<4x16sI4Q", b" LVM2 x[5A%r0N*>", 1, 1024, 4096, 512, len(text))
    return bytes(512) + label.ljust(512, b"\0") + area.ljust(512, b"\0") + text


def disks() -> Iterator[bytes]:
    yield physical_volume()
    yield physical_volume().replace(b'"snapshot"', b'"mirror"  ')
    for sector_size, keys in ((512, "g;n;;;+8;"), (4096, "g;n;;;+8;"), (512, "o;n;p;;;+4;n;e;;;;n;;+2;n;;+2;")):
        disk = write("seed.raw", bytes(1536 << 10))
        run("fdisk", "-b", sector_size, disk, input=keys.replace(";", "\n") + "w\n")
        yield disk.read_bytes()[: 24 << 10]


def journals() -> Iterator[bytes]:
    """Each format as it is, with a new entry, and with a stray write to the journal."""
    for kind in range(4):
        for step in ((), (1, 9, 1, 0), (1, 3, 1 << 63 | 1 << 16, 0), (2, 0, 255, 0), (3, 8195, 1, 0)):
            yield bytes([kind]) + (struct.pack("<BQQQ", *step) if step else b"")


def commands() -> Iterator[bytes]:
    """Each edit, and each kind of view with every request for it."""

    def lines(*requests: dict[str, object]) -> bytes:
        shared = {"version": 1, "image": "it", "command": "test", "view": 0}
        return "".join(json.dumps(shared | request) + "\n" for request in requests).encode()

    edits: list[dict[str, object]] = [
        {"request": "edit", "kind": kind, "name": "a", "size": 1 << 21} for kind in (0, 3, 7, 6, 5, 8, 9, 10, 1, 4, 2)
    ]
    yield lines(*edits, {"request": "list"}, {"request": "find"}, {"request": "reload"})
    for of_file, snapshot, bitmap in [(False, "", ""), (True, "", ""), (False, "a", ""), (False, "", "a")]:
        yield lines(
            edits[0],
            edits[1] | {"size": 0},
            {"request": "prepare", "of-file": of_file, "snapshot": snapshot, "bitmap": bitmap, "scratch": "s"},
            {"request": "freeze"},
            edits[6],
            {"request": "changes", "offset": 0},
            {"request": "status", "offset": 0, "length": 1 << 17},
            {
                "request": "read",
                "ranges": [{"offset": 65536, "length": 9}],
                "wanted-from": 65536,
                "done": 0,
                "total": 1,
            },
            {"request": "disconnect", "id": 3},
            {"request": "close"},
        )


SEEDS = {
    "negotiation": negotiation,
    "transmission": transmission,
    "control": commands,
    "qcow2": qcow2,
    "qed": qed,
    "journal": journals,
    "vma": vma_archives,
    "xen": xen_saves,
    "stream": streams,
    "salvage": damaged_streams,
    "index": indexes,
    "volumes": disks,
    **foreign_seeds.SEEDS,
}


def fuzz(build: Path, target: str, seconds: int) -> bool:
    log = build / f"{target}.log"
    with log.open("w") as output:
        done = subprocess.run(
            [
                build / "diskport_fuzz",
                f"-max_total_time={seconds}",
                "-timeout=5",
                "-rss_limit_mb=1024",
                "-print_final_stats=1",
                f"-artifact_prefix={build}/findings/{target}-",
                build / "corpus" / target,
            ],
            env=os.environ | {"DISKPORT_FUZZ": target, "ASAN_OPTIONS": "quarantine_size_mb=64"},
            stderr=output,
        )
    runs = [line.split()[-1] for line in log.read_text(errors="replace").splitlines() if "executed_units" in line]
    print(f"{target}: {''.join(runs)} inputs, {'nothing found' if done.returncode == 0 else f'see {log}'}", flush=True)
    return done.returncode == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path)
    parser.add_argument("--only", default=",".join(SEEDS))
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="how many targets run at once")
    args = parser.parse_args()
    build, targets = args.build.resolve(), args.only.split(",")
    (build / "findings").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for target in targets:
            for number, seed in enumerate(SEEDS[target]()):
                write(build / "corpus" / target / f"seed-{number}", seed)
        with ThreadPoolExecutor(args.jobs) as pool:
            return 0 if all(list(pool.map(lambda target: fuzz(build, target, args.seconds), targets))) else 1


if __name__ == "__main__":
    sys.exit(main())

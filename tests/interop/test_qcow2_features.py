"""Snapshots, bitmaps, encryption and data files, alone and together, in both directions with QEMU."""
import errno
import json
import os
import pty
import struct
import subprocess
from pathlib import Path
from typing import Any

import nbd
import pytest

from harness import DISKPORT, KIB, MIB, Server, attempt, errno_of, extents, info, refusal, refusal_to_serve, run
from images import (
    COPIED,
    Qcow2,
    assert_clean,
    assert_same,
    compressible,
    convert,
    create,
    noise,
    peek,
    poke,
    qemu_info,
    qemu_io,
    qemu_read,
    write,
)
from model import exercise

SIZE = 3 * MIB + 512
SECRET = ("--object", "secret,id=key,data=open sesame")
PASSPHRASE = ("--passphrase-file", "passphrase")
LUKS = "encrypt.format=luks,encrypt.iter-time=10"


def for_qemu(path: str = "disk.qcow2") -> tuple[str, ...]:
    key = ",encrypt.key-secret=key" if info(path).get("encrypted") else ""
    return (*SECRET, "--image-opts", f"driver=qcow2,file.filename={path}{key}")


def qemu_changes(*commands: str, path: str = "disk.qcow2") -> None:
    qemu_io(for_qemu(path)[-1], *commands, flags=for_qemu(path)[:-1])


def make(maker: str, options: str, path: str = "disk.qcow2") -> None:
    write("passphrase", b"open sesame\n")
    write("base.raw", noise(2 * MIB))
    if maker == "diskport":
        run(DISKPORT, "create", "-f", "qcow2", "-o", options, *PASSPHRASE, path, SIZE)
        return
    key = ",encrypt.key-secret=key" if "encrypt" in options else ""
    # QEMU times PBKDF2 by the thread's CPU clock, and gives up when that is too coarse.
    command = ("qemu-img", "create", "-q", *SECRET, "-f", "qcow2", "-o", options + key, path, SIZE)
    assert any(attempt(*command).returncode == 0 for _ in range(20))


def dirty_ranges(server: Server, name: str) -> list[tuple[int, int]]:
    context = f"qemu:dirty-bitmap:{name}"
    handle = server.connect(contexts=[context])
    return [(offset, length) for offset, length, dirty in extents(handle, context) if dirty]


def qemus_dirty_ranges(name: str) -> list[tuple[int, int]]:
    listing = run(
        "nbdinfo",
        "--json",
        f"--map=qemu:dirty-bitmap:{name}",
        "--",
        "[",
        "qemu-nbd",
        "-r",
        "-B",
        name,
        *for_qemu(),
        "]",
    )
    return [(entry["offset"], entry["length"]) for entry in json.loads(listing) if entry["type"]]


BACKING = "backing_file=base.raw,backing_fmt=raw"
COMBINATIONS = [
    "compat=1.1",
    "compat=0.10",
    f"compat=0.10,{BACKING}",
    f"extended_l2=on,{BACKING}",
    "cluster_size=512,refcount_bits=4",
    "lazy_refcounts=on,preallocation=metadata",
    "compression_type=zstd,extended_l2=on",
    LUKS,
    f"{LUKS},extended_l2=on,{BACKING}",
    f"{LUKS},cluster_size=2M",
    f"encrypt.format=aes,compat=0.10,{BACKING}",
    "data_file=data",
    "data_file=data,data_file_raw=on",
    f"data_file=data,extended_l2=on,{BACKING}",
    f"data_file=data,{LUKS}",
    "data_file=data,data_file_raw=on,extended_l2=on",
]


@pytest.mark.parametrize("maker", ["qemu", "diskport"])
@pytest.mark.parametrize("options", COMBINATIONS)
@pytest.mark.uninstrumented
def test_features_together(maker: str, options: str) -> None:
    """The maker creates the image, its bitmap and its snapshots. Both programs write between those."""
    make(maker, options)
    has_snapshots, has_bitmap = "data_file" not in options, "0.10" not in options
    qemu_changes("write -P 1 100k 1M", *(["write -c -P 2 2M 64k"] if "compat" in options or "zstd" in options else []))
    snapshots = {}
    for round_, name in enumerate(["first", "second"]):
        expected = qemu_read(*for_qemu())
        if has_snapshots:
            snapshots[name] = expected
            if maker == "qemu":
                run("qemu-img", "snapshot", "-c", name, *for_qemu())
            else:
                run(DISKPORT, "snapshot", "create", "disk.qcow2", name)
        if has_bitmap and round_ == 1:
            if maker == "qemu":
                run("qemu-img", "bitmap", "--add", *for_qemu(), "b")
            else:
                run(DISKPORT, "bitmap", "add", "disk.qcow2", "b")
        before = expected
        with Server("--snapshots", *PASSPHRASE, "disk.qcow2") as server:
            expected = exercise(server, before, seed=round_, steps=25)
            for snapshot, content in snapshots.items():
                assert_same(server.read("@" + snapshot), content)
        assert_clean(*for_qemu())
        assert "no damage" in run(DISKPORT, "check", "disk.qcow2")
        assert_same(qemu_read(*for_qemu()), expected)
        if "data_file_raw" in options:
            assert_same(Path("data").read_bytes()[:SIZE], expected)
    for snapshot, content in snapshots.items():
        assert_same(qemu_read("-l", snapshot, *for_qemu()), content)
    if has_bitmap:
        patched = bytearray(before)
        for offset, length in qemus_dirty_ranges("b"):
            patched[offset : offset + length] = expected[offset : offset + length]
        assert_same(bytes(patched), expected)


def test_snapshots_of_compressed_clusters_are_reverted_and_deleted() -> None:
    data = compressible(SIZE)
    image = convert(data, "disk.qcow2", "-c")
    run(DISKPORT, "snapshot", "create", image, "old")
    run(DISKPORT, "resize", image, "1G")
    with Server(image) as server:
        server.connect().pwrite(noise(2 * MIB), 1000)
    run("qemu-img", "snapshot", "-c", "new", image)
    assert [
        (entry["id"], entry["name"]) for entry in json.loads(run(DISKPORT, "snapshot", "list", "--json", image))
    ] == [("1", "old"), ("2", "new")]
    for wanted in ("old", "1", "snapshot.name=old"):
        with Server("-l", wanted, image) as server:
            assert server.connect().is_read_only()
            assert_same(server.read(), data)
    assert "no snapshot" in refusal_to_serve("-l", "other", image)
    assert "taken" in refusal("snapshot", "create", image, "old")
    for action, name in (("revert", "old"), ("delete", "new"), ("delete", "old")):
        run(DISKPORT, "snapshot", action, image, name)
        assert_clean(image)
        assert_same(qemu_read(image), data)
    assert "snapshots" not in info(image) and image.stat().st_blocks * 512 < SIZE


def test_vm_state_and_unknown_extra_data_are_kept() -> None:
    image = create("disk.qcow2")
    qemu_io(image, "write -b -P 9 0 100k")
    run("qemu-img", "snapshot", "-c", "running", image)
    table = peek(image, 64)
    entry = bytearray(image.read_bytes()[table : table + 72].ljust(72, b"\0"))
    entry[36:48] = (32).to_bytes(4, "big") + (100 * KIB).to_bytes(8, "big")
    entry[64:64] = b"UNKNOWN!"
    poke(image, table, bytes(entry))
    for action, name in (("create", "other"), ("revert", "running"), ("delete", "other")):
        run(DISKPORT, "snapshot", action, image, name)
    assert image.read_bytes()[peek(image, 64) :][:80] == entry
    assert_clean(image)
    run("qemu-img", "snapshot", "-a", "running", image)
    qemu_io(image, "read -b -P 9 0 100k")


def test_refcounts_too_narrow_for_a_snapshot_change_nothing() -> None:
    image = convert(noise(MIB), "disk.qcow2", "-o", "refcount_bits=1")
    assert "refcount" in refusal("snapshot", "create", image, "s")
    assert_clean(image)


def test_a_bitmap_records_writes_zeroing_and_trims() -> None:
    image = convert(noise(8 * MIB), "disk.qcow2")
    run(DISKPORT, "bitmap", "add", image, "since-full")
    with Server(image) as server:
        handle = server.connect()
        handle.pwrite(b"ab", MIB - 1)
        handle.zero(64 * KIB, 3 * MIB)
        handle.trim(128 * KIB, 5 * MIB)
    changes = [(MIB - 64 * KIB, 128 * KIB), (3 * MIB, 64 * KIB), (5 * MIB, 128 * KIB)]
    with Server("-r", "-B", "since-full", image) as server:
        assert dirty_ranges(server, "since-full") == changes == qemus_dirty_ranges("since-full")
    run(DISKPORT, "bitmap", "clear", image, "since-full")
    assert qemus_dirty_ranges("since-full") == []


def test_bitmap_commands_and_those_that_touch_bitmaps() -> None:
    image = create("disk.qcow2", "16M", "cluster_size=512")
    run(DISKPORT, "bitmap", "add", "-g", "512", image, "fine")
    run("qemu-img", "bitmap", "--add", image, "paused")
    run(DISKPORT, "bitmap", "disable", image, "paused")
    run(DISKPORT, "snapshot", "create", image, "s")
    qemu_io(image, "write 1k 512")
    with Server("-B", "fine", "-B", "paused", image) as server:
        server.connect().pwrite(b"x", 15 * MIB)
        assert (dirty_ranges(server, "fine"), dirty_ranges(server, "paused")) == ([(KIB, 512), (15 * MIB, 512)], [])
    run(DISKPORT, "resize", image, "+16M")
    assert qemus_dirty_ranges("fine") == [(KIB, 512), (15 * MIB, 512)]
    run(DISKPORT, "snapshot", "revert", image, "s")
    assert (qemus_dirty_ranges("fine"), qemus_dirty_ranges("paused")) == ([(0, 16 * MIB)], [])
    run(DISKPORT, "bitmap", "enable", image, "paused")
    assert [entry["flags"] for entry in json.loads(run(DISKPORT, "bitmap", "list", "--json", image))] == [["auto"]] * 2
    for name in ("fine", "paused"):
        run(DISKPORT, "bitmap", "remove", image, name)
        assert_clean(image)
    assert "no bitmap" in refusal_to_serve("-B", "fine", image)


def leave_bitmaps_in_use(image: Path) -> None:
    """The file is then as a power loss leaves it."""
    run("sh", "-c", f"qemu-io -c 'write 0 1k' -c flush -c 'sigraise 9' {image} || true")


@pytest.mark.parametrize("remedy", ["clear", "remove"])
def test_a_bitmap_left_in_use_reports_everything_as_dirty(remedy: str) -> None:
    image = create("disk.qcow2")
    run(DISKPORT, "bitmap", "add", image, "b")
    leave_bitmaps_in_use(image)
    with Server(image) as server:
        assert "inconsistent" in server.log
        server.connect().pwrite(b"x", MIB)
        server.crash()  # The keeper must not take the flag for its own server's.
    for flag in ("-r", "--persistent"):
        with Server(flag, "-B", "b", image) as server:
            assert "reports everything as dirty" in server.log and "diskport bitmap clear" in server.log
            assert dirty_ranges(server, "b") == [(0, 4 * MIB)]
    assert "inconsistent" in run(DISKPORT, "bitmap", "list", image) and "inconsistent" in run(DISKPORT, "check", image)
    assert "in-use" in run("qemu-img", "info", image)
    run(DISKPORT, "bitmap", remedy, image, "b")
    assert_clean(image)
    if remedy == "clear":
        qemu_io(image, "write 1M 1k")
        assert qemus_dirty_ranges("b") == [(MIB, 64 * KIB)]


@pytest.mark.parametrize("maker", ["qemu", "diskport"])
@pytest.mark.parametrize(
    "cipher, mode, iv, digest",
    [
        ("aes-128", "xts", "plain", "sha1"),
        ("aes-256", "xts", "essiv", "sha512"),
        ("aes-128", "cbc", "essiv", "sha224"),
        ("aes-256", "cbc", "plain64", "sha384"),
        ("aes-256", "cbc", "plain", "ripemd160"),
        ("aes-128", "ctr", "plain64", "md5"),
    ],
)
@pytest.mark.uninstrumented
def test_luks_variants(maker: str, cipher: str, mode: str, iv: str, digest: str) -> None:
    make(
        maker,
        f"{LUKS},encrypt.cipher-alg={cipher},encrypt.cipher-mode={mode},encrypt.ivgen-alg={iv},"
        f"encrypt.hash-alg={digest},encrypt.ivgen-hash-alg=sha256",
    )
    qemu_changes("write -P 1 0 1M")
    with Server(*PASSPHRASE, "disk.qcow2") as server:
        handle = server.connect()
        assert handle.pread(MIB, 0) == b"\1" * MIB
        handle.pwrite(b"\2" * MIB, 1000)
    qemu_changes("read -P 1 0 1000", "read -P 2 1000 1M")


@pytest.mark.parametrize("cipher", ["twofish-256", "aes-192"])
def test_a_cipher_that_openssl_lacks_is_refused_by_name(cipher: str) -> None:
    make("diskport", LUKS)
    luks = 2 * 64 * KIB
    poke(image := "disk.qcow2", luks + 8, cipher[:-4].encode() + b"\0")
    poke(image, luks + 108, int(cipher[-3:]) // 4, ">I")
    assert f"{cipher[:-4]}-xts-plain64" in refusal_to_serve(image)


def test_passphrase_files_and_key_slots() -> None:
    make("qemu", LUKS)
    amend = (
        "qemu-img",
        "amend",
        "--object",
        f"secret,id=new,file={write('exact', b'ends in a line feed' + bytes([10]))}",
        "-o",
        "encrypt.state=active,encrypt.keyslot=5,encrypt.new-secret=new,encrypt.iter-time=10",
        *for_qemu(),
    )
    assert any(attempt(*amend).returncode == 0 for _ in range(20))
    for content in (b"open sesame", b"open sesame\r\n", b"\xef\xbb\xbfopen sesame\n", b"ends in a line feed\n"):
        with Server("-v", "--passphrase-file", write("given", content), "disk.qcow2") as server:
            assert server.connect().pread(1, 0) == b"\0" and "sesame" not in server.log
    assert "wrong passphrase" in refusal_to_serve("--passphrase-file", write("given", b"open sesame\n\n"), "disk.qcow2")
    assert "--passphrase-file" in refusal_to_serve("disk.qcow2")


@pytest.mark.uninstrumented
def test_the_passphrase_does_not_stay_in_memory() -> None:
    make("diskport", LUKS)
    with Server(*PASSPHRASE, "disk.qcow2") as server, open(f"/proc/{server.process.pid}/mem", "rb", 0) as memory:
        found = b""
        for region in Path(f"/proc/{server.process.pid}/maps").read_text().splitlines():
            start, end = (int(address, 16) for address in region.split()[0].split("-"))
            if region.split()[1] == "rw-p":
                found += os.pread(memory.fileno(), end - start, start)
        assert b"disk.qcow2" in found and b"open sesame" not in found


def test_prompt_does_not_echo() -> None:
    make("diskport", LUKS)
    screen, terminal = pty.openpty()
    process = subprocess.Popen([DISKPORT, "serve", "--run", "true", "disk.qcow2"], stdin=terminal, stderr=terminal)
    assert b"Passphrase" in os.read(screen, 999)
    os.write(screen, b"open sesame\n")
    assert process.wait() == 0 and b"sesame" not in os.read(screen, 9999)


def test_encrypted_backing_file_with_its_own_passphrase() -> None:
    make("qemu", "encrypt.format=aes", "old.qcow2")
    qemu_changes("write -P 4 0 1M", path="old.qcow2")
    make("qemu", LUKS, "base.qcow2")
    qemu_changes("write -P 3 0 1M", path="base.qcow2")
    run(
        DISKPORT,
        "create",
        "-f",
        "qcow2",
        "-o",
        LUKS,
        "-b",
        "base.qcow2",
        "--passphrase-file",
        write("top", b"other"),
        "top.qcow2",
    )
    with Server(*PASSPHRASE, "--passphrase-file", "top", "top.qcow2") as server:
        exercise(server, (b"\3" * MIB).ljust(SIZE, b"\0"), steps=20)
    assert "wrong passphrase" in refusal_to_serve("--passphrase-file", "top", "old.qcow2")
    with Server(*PASSPHRASE, create("plain.qed", SIZE, backing="old.qcow2")) as server:
        assert server.connect().pread(1, 0) == b"\4" and "legacy AES" in server.log


def test_data_file_is_found_beside_the_image_and_obeys_the_path_rule() -> None:
    os.mkdir("vm")
    run(
        "qemu-img", "create", "-q", "-f", "qcow2", "-o", "data_file=data,data_file_raw=on", "disk.qcow2", "1M", cwd="vm"
    )
    write("data", noise(MIB))
    with Server("vm/disk.qcow2") as server:
        assert server.read() == bytes(MIB)
        assert "in use" in refusal_to_serve("vm/data")
    os.remove("vm/data")
    assert "--allow-path" in refusal_to_serve("vm/disk.qcow2")
    with Server("--allow-path", ".", "vm/disk.qcow2") as server:
        assert_same(server.read(), noise(MIB))
    os.truncate("data", MIB - 999)
    assert "shorter" in refusal_to_serve("--allow-path", ".", "vm/disk.qcow2")
    with Server("-r", "--allow-path", ".", "vm/disk.qcow2") as server:
        assert errno_of(server.connect().pread, 1, MIB - 1) == errno.EIO


def assert_covers(ours: Any, theirs: Any) -> None:
    if isinstance(theirs, dict):
        for key, value in theirs.items():
            assert_covers(ours[key], value)
    elif isinstance(theirs, list):
        for mine, other in zip(ours, theirs, strict=True):
            assert_covers(mine, other)
    else:
        assert ours == theirs


@pytest.mark.parametrize("options", [LUKS, "data_file=data"])
def test_info_has_what_qemu_img_has(options: str) -> None:
    make("qemu", options)
    run("qemu-img", "bitmap", "--add", *for_qemu(), "b")
    attempt("qemu-img", "snapshot", "-c", "s", *for_qemu())
    assert_covers(info("disk.qcow2"), qemu_info("disk.qcow2"))


def test_a_bitmap_is_not_inconsistent_while_its_image_is_served() -> None:
    run("qemu-img", "bitmap", "--add", image := create("disk.qcow2"), "b")
    with Server(image) as server:
        assert "inconsistent" not in run(DISKPORT, "bitmap", "list", image) + run(DISKPORT, "info", image)
    leave_bitmaps_in_use(image)
    assert "inconsistent" in run(DISKPORT, "bitmap", "list", image)

    top = create("top.qcow2", backing=image)
    assert "would miss its changes" in refusal_to_serve("-B", "b", top)
    assert "temporary overlay" in refusal_to_serve("-B", "b", "--snapshot", image)
    run("qemu-img", "bitmap", "--add", top, "b")
    qemu_io(top, "write 0 1k")
    with Server("-B", "b", top) as server:
        assert dirty_ranges(server, "b") == [(0, 64 * KIB)]


def test_each_snapshot_gets_a_name_of_its_own() -> None:
    image = create("disk.qcow2", "64k")
    for mark, name in enumerate(("a", "a", "2"), 1):
        qemu_io(image, f"write -P {mark} 0 64k")
        run("qemu-img", "snapshot", "-c", name, image)
    with Server("--snapshots", image) as server:
        marks = {name: server.read(name)[0] for name in server.exports()}
    assert marks == {"": 3, "@a": 1, "@2.2": 2, "@2": 3}


@pytest.mark.uninstrumented
def test_snapshots_of_a_deep_chain_cost_little_memory() -> None:
    for depth in range(4):
        image = create(f"{depth}.qcow2", "8G", backing=f"{depth - 1}.qcow2" if depth else "")
    entry = struct.pack(">QIHH20xI4s4x", 0, 0, 4, 0, 0, b"same")
    poke(image, MIB, entry * 1000)
    poke(image, 60, struct.pack(">IQ", 1000, MIB))
    with Server("-r", "--snapshots", image) as server:
        assert server.log.count("///%40") == 1000 and server.memory() < 40 * MIB


def test_fast_zero_does_not_copy_a_compressed_cluster() -> None:
    image = convert(compressible(MIB), "disk.qcow2", "-c", "-o", "extended_l2=on")
    with Server(image) as server:
        handle = server.connect()
        assert errno_of(handle.zero, 2 * KIB, 2 * KIB, nbd.CMD_FLAG_FAST_ZERO) == errno.ENOTSUP
        handle.zero(64 * KIB, 64 * KIB, nbd.CMD_FLAG_FAST_ZERO)


def test_a_fast_zero_that_is_refused_has_changed_nothing() -> None:
    make("diskport", LUKS)
    with Server(*PASSPHRASE, "disk.qcow2") as server:
        handle = server.connect()
        handle.pwrite(noise(64 * KIB), 0)
        assert errno_of(handle.zero, MIB, 0, nbd.CMD_FLAG_FAST_ZERO | nbd.CMD_FLAG_NO_HOLE) == errno.ENOTSUP
        assert_same(handle.pread(64 * KIB, 0), noise(64 * KIB))


@pytest.mark.parametrize("level", ["L1", "L2"])
def test_a_wrongly_set_copied_flag_lets_no_write_into_a_snapshot(level: str) -> None:
    layout = Qcow2(convert(noise(MIB), "disk.qcow2"))
    run("qemu-img", "snapshot", "-c", "kept", "disk.qcow2")
    if level == "L1":
        poke("disk.qcow2", layout.l1, COPIED | layout.l2)
    else:
        layout.set_entry(0, COPIED | layout.data(0))
    with Server("disk.qcow2") as server:
        assert errno_of(server.connect().pwrite, b"new", 0) == errno.EIO
        server.await_log("COPIED")
        server.stop()
    run(DISKPORT, "check", "--repair", "disk.qcow2")
    with Server("disk.qcow2") as server:
        server.connect().pwrite(b"new", 0)
    assert_clean("disk.qcow2")
    assert_same(qemu_read("-l", "kept", "disk.qcow2"), noise(MIB))


def test_zeroing_reaches_a_raw_data_file_where_qemu_has_only_set_the_zero_flag() -> None:
    create("disk.qcow2", MIB, "data_file=data,data_file_raw=on")
    options = "driver=qcow2,file.filename=disk.qcow2,discard=unmap,pass-discard-request=off"
    qemu_io(options, "write -P 1 0 1M", "discard 0 1M", flags=("--image-opts",))
    assert Path("data").read_bytes() == b"\1" * MIB
    with Server("disk.qcow2") as server:
        server.connect().zero(MIB, 0)
    assert_same(Path("data").read_bytes(), bytes(MIB))
    assert_clean("disk.qcow2")

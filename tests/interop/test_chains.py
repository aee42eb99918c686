"""Backing chains, and the rule on files named inside an image."""
import os
import re
from pathlib import Path

import pytest

from harness import KIB, MIB, Server, attempt, background, extents, info, refusal_to_serve, run, wait_until
from images import assert_clean, assert_same, convert, create, noise, poke, qemu_io, qemu_read, settings, write
from model import exercise


def test_mixed_chain_agrees_with_qemu_nbd() -> None:
    write("base.raw", noise(3 * MIB))
    qemu_io(create("short.qed", "2M", backing="base.raw"), "write -P 1 1M 100k", "write -z 0 64k")
    qemu_io(create("mid.qcow2", "4M", "cluster_size=4k", "short.qed"), "write -P 2 3M 10k")
    qemu_io(create("top.qcow2", "5M", "extended_l2=on", "mid.qcow2"), "write -P 3 1100k 3k", "write -z 512k 4k")
    depth = "qemu:allocation-depth"
    with Server("-r", "-A", "top.qcow2") as server:
        assert_same(server.read(), qemu_read("top.qcow2"))
        ours = extents(server.connect(contexts=["base:allocation", depth]), depth)
        server.socket = server.socket.with_name("qemu.sock")
        with background("qemu-nbd", "-rAt", "-k", server.socket, "top.qcow2"):
            wait_until(lambda: attempt("nbdinfo", "--size", server.uri()).returncode == 0)
            assert ours == extents(server.connect(contexts=[depth]), depth)


def test_120_layers() -> None:
    below, expected = write("0.raw", noise(MIB)), bytearray(noise(MIB))
    for depth in range(1, 120):
        below = create(f"{depth}.{'qed' if depth % 3 == 0 else 'qcow2'}", MIB, "cluster_size=4k", below)
        if depth % 10 == 0:
            qemu_io(below, f"write -P {depth} {depth * 8}k 5k")
            expected[depth * 8 * KIB : (depth * 8 + 5) * KIB] = bytes([depth]) * 5 * KIB
    with Server(below) as server:
        final = exercise(server, bytes(expected), steps=30)
    assert_clean(below)
    assert_same(qemu_read(below), final)
    assert len(info(below)["backing-chain"]) == 119


def test_small_reads_in_a_deep_chain_skip_only_empty_layers() -> None:
    below = write("0.raw", noise(MIB))
    for depth, (size, change) in enumerate(
        [("1M", "write -P 1 65535 2"), ("900k", "write -z 256k 4k"), ("1M", "write -P 3 511k 1k"), ("1M", "flush")], 1
    ):
        below = create(f"{depth}.qcow2", size, "cluster_size=512", below)
        qemu_io(below, change)
    expected = qemu_read(below)
    with Server("-r", below) as server:
        handle = server.connect()
        for step in (4 * KIB, 1000):
            assert_same(b"".join(handle.pread(min(step, MIB - at), at) for at in range(0, MIB, step)), expected)
    with Server(below) as server:
        handle = server.connect()
        assert handle.pread(3, 128 * KIB) == expected[128 * KIB :][:3]
        handle.pwrite(b"new", 128 * KIB)
        assert handle.pread(3, 128 * KIB) == b"new", "a writable layer must not be skipped"


def test_names_are_relative_to_each_image() -> None:
    write("a/b/base.raw", noise(MIB))
    create("a/b/mid.qcow2", MIB, backing="base.raw")
    create("c/top.qcow2", MIB, backing="../a/b/mid.qcow2")
    os.symlink("c/top.qcow2", "link")
    for path in ("c/top.qcow2", "link"):
        with Server(path) as server:
            assert_same(server.read(), noise(MIB))


@pytest.mark.parametrize("back_to", ["a.qcow2", "./b.qed"])
def test_loops_are_refused(back_to: str) -> None:
    create("a.qcow2", backing="b.qed")
    create("b.qed", backing=back_to)
    assert "loops back" in refusal_to_serve("a.qcow2")


def test_missing_backing_file_is_named() -> None:
    message = refusal_to_serve(create("top.qcow2", backing="gone.raw"))
    assert "top.qcow2" in message and "gone.raw" in message


@pytest.mark.parametrize("kind", ["qcow2", "qed"])
def test_declared_raw_backing_is_never_probed(kind: str) -> None:
    looks_like_qcow2 = convert(noise(MIB), "inner.qcow2").read_bytes()
    write("base.raw", looks_like_qcow2)
    with Server(create(f"top.{kind}", len(looks_like_qcow2), backing="base.raw")) as server:
        assert_same(server.read(), looks_like_qcow2)


def test_version_2_with_its_backing_name_right_behind_the_header() -> None:
    convert(noise(MIB), "base.qcow2")
    image = create("top.qcow2", MIB, "compat=0.10")
    poke(image, 72, b"base.qcow2")
    poke(image, 8, 72)
    poke(image, 16, 10, ">I")
    with Server(image) as server:
        expected = exercise(server, noise(MIB), steps=20)
    assert_same(qemu_read(image), expected)


def test_backing_format_spelled_file() -> None:
    write("base.file", noise(MIB))
    with Server(create("top.qcow2", MIB, backing="base.file")) as server:
        assert_same(server.read(), noise(MIB))


def test_raw_file_elsewhere_needs_allow_path() -> None:
    secret = write("host/deep/secret.raw", noise(MIB)).resolve()
    image = create("images/top.qcow2", MIB, backing=secret)
    message = refusal_to_serve(image)
    assert str(secret) in message and f"--allow-path {secret.parent}" in message
    Path("hos").mkdir()
    assert "--allow-path" in refusal_to_serve("--allow-path", "hos", image)
    with Server("--allow-path", "host", image) as server:
        assert_same(server.read(), noise(MIB))


def test_a_link_is_judged_by_its_target() -> None:
    write("host/secret", noise(MIB))
    image = create("images/top.qcow2", MIB, backing="base.raw")
    os.symlink("../host/secret", "images/base.raw")
    assert "--allow-path" in refusal_to_serve(image)


def test_a_file_that_only_claims_to_be_qcow2_is_refused() -> None:
    write("host/secret.qcow2", noise(MIB))
    assert "--allow-path" in refusal_to_serve(create("images/top.qcow2", backing="../host/secret.qcow2"))


def test_confine_refuses_an_image_elsewhere() -> None:
    create("pool/base.qcow2")
    image = create("vm/top.qcow2", backing="../pool/base.qcow2")
    assert "--confine" in refusal_to_serve("--confine", image)
    with Server("--confine", "--allow-path", "pool", image) as server:
        assert server.connect().get_size() == 4 * MIB


def test_a_fifo_is_refused_without_a_hang() -> None:
    os.mkfifo("base.raw")
    assert "not a regular file" in refusal_to_serve(create("top.qcow2", backing="base.raw"))
    assert "not a regular file" in refusal_to_serve("base.raw")


def test_backing_stands_in_for_names_that_are_out_of_date() -> None:
    base = write("elsewhere/base.raw", noise(4 * MIB))
    middle = create("elsewhere/middle.qed", backing="/gone/base.raw")
    top = create("top.qcow2", backing="/gone/middle.qed")
    assert "pass --backing" in refusal_to_serve(top)
    assert re.search(
        "/gone/base.raw.* for each backing file from the top down", refusal_to_serve("--backing", middle, top)
    )
    flags = ("--backing", middle, "--backing", base)
    with Server(*flags, top) as server:
        server.connect().pwrite(b"data", 100)
        assert server.read() == noise(4 * MIB)[:100] + b"data" + noise(4 * MIB)[104:]
    assert [layer["filename"] for layer in info(*flags, top)["backing-chain"]] == [str(middle), str(base)]
    assert "backing file: /gone/middle.qed" in run("qemu-img", "info", top)
    assert "has no backing file" in refusal_to_serve(*flags, "--backing", base, top)
    assert "not in the format qed" in refusal_to_serve("--backing", base, top)
    assert "loops back" in refusal_to_serve("--backing", top, top)


def test_exports_with_different_stand_ins_do_not_share_an_image() -> None:
    create("top.qcow2", "1k", backing="gone.raw")
    text = ""
    for name in "ab":
        write(name, name.encode() * 1024)
        text += f'[[export]]\nname = "{name}"\npath = "top.qcow2"\nread-only = true\nbacking = "{name}"\n'
    with Server("--config", settings(text)) as server:
        assert (server.read("a"), server.read("b")) == (b"a" * 1024, b"b" * 1024)

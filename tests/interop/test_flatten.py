"""`diskport flatten`, in use and at rest, judged by QEMU."""
import json
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import DISKPORT, KIB, MIB, PATIENCE, Server, Word, background, extents, refusal, run, wait_until
from images import assert_clean, assert_same, convert, create, noise, qemu_info, qemu_io, qemu_read, write
from model import exercise
from storage import file_system, fill

SIZE = 8 * MIB
INITIAL = noise(5 * MIB) + bytes(3 * MIB)


def chain(top: str = "top.qcow2", options: str = "") -> Path:
    """The middle layer is shorter than the others, and hides some of the base with zeros."""
    middle = create("middle.qcow2", "4M", backing=convert(INITIAL, "base.raw"))
    qemu_io(middle, "write -P 1 1M 100k", "write -z 2M 1M")
    return create(top, SIZE, options, backing=middle)


@pytest.mark.concurrent
@pytest.mark.parametrize("base", [[], ["--base", "base.raw"]])
@pytest.mark.parametrize(
    "top, options", [("top.qed", ""), ("top.qcow2", "compat=0.10"), ("top.qcow2", "extended_l2=on")]
)
def test_clients_agree_with_a_model_throughout(top: str, options: str, base: list[str]) -> None:
    image = chain(top, options)
    stored, initial = Path("middle.qcow2").read_bytes(), qemu_read(image)
    with Server(image) as server, ThreadPoolExecutor(1) as pool:
        idle = server.connect()
        flattening = pool.submit(run, DISKPORT, "flatten", "--rate=16M", *base, image)
        expected = exercise(server, initial)
        flattening.result()
        assert_same(Path("middle.qcow2").read_bytes(), stored)
        # The file is free, although a client from before is still there.
        qemu_io("middle.qcow2", "write -P 9 0 4M")
        assert idle.pread(KIB, MIB) == expected[MIB : MIB + KIB]
    assert qemu_info(image).get("backing-filename") == (base[1] if base else None)
    assert_same(qemu_read(image), expected)
    assert_clean(image)


@pytest.mark.parametrize("is_served", [False, True])
@pytest.mark.parametrize("base", [[], ["--base", "base.raw"]])
@pytest.mark.parametrize("options", ["compat=1.1", "compat=0.10", "extended_l2=on", "cluster_size=512"])
def test_snapshots_show_the_same_and_share_what_they_can(options: str, base: list[str], is_served: bool) -> None:
    image = chain(options=options)
    for number in range(3):
        run("qemu-img", "snapshot", "-c", f"s{number}", image)
        qemu_io(image, f"write -P {number + 2} {number}M 10k", f"write -z {number + 3}M 70k")
    views: list[list[Word]] = [["-l", "s0"], ["-l", "s1"], ["-l", "s2"], []]
    expected, size = [qemu_read(*view, image) for view in views], image.stat().st_size
    if is_served:
        with Server("--snapshots", image) as server:
            reader = server.connect("@s1")
            run(DISKPORT, "flatten", *base, image)
            assert reader.pread(SIZE, 0) == expected[1]
    else:
        run(DISKPORT, "flatten", *base, image)
    Path("middle.qcow2").unlink()
    assert_clean(image)
    assert [qemu_read(*view, image) for view in views] == expected
    # Version 2 has to store the zeros that hide its base.
    assert image.stat().st_size < size + (7 if base and options == "compat=0.10" else 4.5) * MIB


def test_holes_and_bitmaps_are_kept() -> None:
    image = create("top.qcow2", SIZE, backing=write("base.raw", INITIAL))
    run("qemu-img", "bitmap", "--add", image, "changes")
    qemu_io(image, "write 6M 64k")
    run(DISKPORT, "flatten", image)
    run(DISKPORT, "flatten", image)
    mapped = json.loads(run("qemu-img", "map", "--output=json", image))
    assert sum(each["length"] for each in mapped if each["data"]) == 5 * MIB + 64 * KIB
    with Server("-B", "changes", image) as server:
        context = "qemu:dirty-bitmap:changes"
        assert [each[:2] for each in extents(server.connect("", [context]), context) if each[2]] == [
            (6 * MIB, 64 * KIB)
        ]


@pytest.mark.parametrize("end", ["interrupted at rest", "interrupted", "cancelled", "server stops", "server dies"])
def test_a_job_that_ends_early_does_no_harm(end: str) -> None:
    image = chain()
    run("qemu-img", "bitmap", "--add", image, "changes")
    run("qemu-img", "snapshot", "-c", "early", image)
    expected = qemu_read(image)
    with Server("--metrics", "127.0.0.1:0", image) as server:
        if end == "interrupted at rest":
            assert server.stop() == 0
        command = (DISKPORT, "flatten", "--progress=json", "--rate=256k", image)
        with background(*command, stderr=subprocess.PIPE) as job:
            assert job.stderr is not None
            while json.loads(job.stderr.readline())["done"] == 0:
                pass
            if end == "cancelled":
                assert 'command="flatten"' in server.metrics()
                assert "flatten with pid" in refusal("snapshot", "create", image, "x")
                assert "flatten with pid" in refusal("upgrade", server.process.pid)
                run(DISKPORT, "disconnect", server.listed()["jobs"][0]["id"])
            elif end.startswith("interrupted"):
                job.send_signal(signal.SIGINT)
            else:
                server.stop() if end == "server stops" else server.crash()
            assert job.wait(PATIENCE) in (1, -signal.SIGINT)
        if server.process.poll() is None:
            wait_until(lambda: not server.listed()["jobs"])
    assert qemu_info(image)["format-specific"]["data"]["bitmaps"][0]["flags"] == ["auto"]
    assert_same(qemu_read(image), expected)
    if end != "server dies":
        assert_clean(image)
    run(DISKPORT, "flatten", image)
    assert_clean(image)
    assert_same(qemu_read("-l", "early", image), expected)


def test_protected_data_does_not_go_where_it_is_less_so() -> None:
    unlock: list[Word] = ["--passphrase-file", write("secret", b"sesame")]
    luks = ["-o", "encrypt.format=luks,encrypt.iter-time=10"]
    run(DISKPORT, "convert", *luks, *unlock, write("plain.raw", INITIAL), "base.qcow2")
    run(DISKPORT, "create", "-f", "qcow2", "-b", "base.qcow2", "open.qcow2")
    assert "not encrypted" in refusal("flatten", *unlock, "open.qcow2")
    run(DISKPORT, "create", "-f", "qcow2", *luks, *unlock, "-b", "base.qcow2", "top.qcow2")
    run(DISKPORT, "snapshot", "create", "top.qcow2", "early")
    Path("top.qcow2").chmod(0o644)
    Path("base.qcow2").chmod(0o600)
    assert "chmod" in refusal("flatten", "--allow-path", ".", *unlock, "top.qcow2")
    Path("top.qcow2").chmod(0o600)
    assert "not in its backing chain" in refusal("flatten", "--base", "plain.raw", *unlock, "top.qcow2")
    run(DISKPORT, "flatten", *unlock, "top.qcow2")
    options = "driver=qcow2,file.filename=top.qcow2,encrypt.key-secret=key"
    assert_same(qemu_read("--object", "secret,id=key,file=secret", "-l", "early", "--image-opts", options), INITIAL)


@pytest.mark.system
def test_full_storage_fails_the_job_and_not_the_guest() -> None:
    base = convert(noise(32 * MIB), "base.qcow2").resolve()
    with file_system("ext4", 64 * MIB) as folder:
        image = create(folder / "top.qcow2", "32M", backing=base)
        fill(folder, leave=20 * MIB)
        with Server("--allow-path", base.parent, image) as server:
            assert "left to the guests" in refusal("flatten", "--rate=16M", image)
            server.connect().pwrite(b"x" * MIB, 31 * MIB)
        assert_same(qemu_read(image), noise(32 * MIB)[: 31 * MIB] + b"x" * MIB)

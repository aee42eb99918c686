"""The command lines with which other programs start qemu-nbd, given to `diskport serve`."""
import base64
import errno
import json
import os
from pathlib import Path
from typing import Any

import nbd
import pytest
import wire
from credentials import Authority
from harness import (
    DISKPORT,
    KIB,
    MIB,
    Server,
    attempt,
    background,
    errno_of,
    extents,
    recipe,
    refusal_to_serve,
    run,
    wait_until,
)
from images import assert_clean, compress, compressible, convert, create, noise, qemu_io, qemu_read, write


def named(**node: Any) -> str:
    return "json:" + json.dumps(node)


def file(path: str | Path) -> dict[str, str]:
    return {"driver": "file", "filename": str(path)}


def in_tar(content: bytes, offset: int = 1536) -> dict[str, Any]:
    """The node for a member of an OVA, which is surrounded by other bytes."""
    write("box.ova", b"<" * offset + content + b">" * MIB)
    return {"driver": "raw", "offset": offset, "size": len(content), "file": file("box.ova")}


def served(*arguments: str | Path) -> bytes:
    run(DISKPORT, "serve", "--run", 'nbdcopy "$uri" copy', *arguments)
    return Path("copy").read_bytes()


@pytest.mark.parametrize(
    "flags",
    [
        ["--export-name=", "--persistent"],
        ["-e 2", "--shared=+0x8"],
        ["-n", "--aio=native"],
        ["--cache=off", "--handshake-limit=0"],
        ["--description="],
    ],
)
def test_flags_in_the_spellings_of_qemu_nbd(flags: list[str]) -> None:
    assert served(*flags, convert(noise(MIB), "disk.qcow2"), "--") == noise(MIB)


def test_the_handshake_limit() -> None:
    with Server("--handshake-limit=1", convert(noise(MIB), "disk.qcow2")) as server:
        assert wire.Client(server.socket).is_closed()


def test_serve_prints_the_version() -> None:
    assert run(DISKPORT, "serve", "--version") == run(DISKPORT, "--version") != ""


def image_names() -> dict[str, str]:
    """Each name is one that QEMU opens too."""
    write("base.raw", noise(MIB))
    convert(noise(MIB, 1), "other,=.qcow2")
    qemu_io(create("top.qcow2", "1M", backing="base.raw"), "write -P 1 64k 64k")
    top = {"driver": "qcow2", "file": file("top.qcow2")}
    member = in_tar(Path("other,=.qcow2").read_bytes())
    return {
        "plain": named(**top),
        "dotted": named(**{"driver": "qcow2", "file.filename": "top.qcow2"}),
        "no-driver": named(file={"filename": "top.qcow2"}),
        "file-alone": named(**file("top.qcow2")),
        "top-layer": named(**top, backing=None),
        "backing": named(**top, backing={"driver": "qcow2", "file": file("other,=.qcow2"), "backing": None}),
        "raw-range": named(driver="raw", offset=1000, size="64k", file=file("base.raw")),
        "two-ranges": named(
            driver="raw", offset=512, file={"driver": "raw", "offset": 7, "size": 4096, "file": file("base.raw")}
        ),
        "disk-range": named(driver="raw", offset=32 * KIB, size=64 * KIB, file=top),
        "ova": named(driver="qcow2", file=member),
        "ova-probed": named(file=member),
    }


def test_json_names_give_what_qemu_reads() -> None:
    for case, name in image_names().items():
        assert served("-r", name) == qemu_read(name), case


@pytest.mark.parametrize(
    "options",
    [
        "driver=qcow2,file.driver=file,file.filename=other,,=.qcow2",
        "driver=qcow2,file.filename=top.qcow2,backing=",
        "driver=qcow2,file.filename=top.qcow2,backing.driver=qcow2,backing.file.filename=other,,=.qcow2",
        "driver=raw,offset=0x200,size=1k,file.filename=base.raw,file.locking=off,node-name=disk",
    ],
)
def test_image_opts_give_what_qemu_reads(options: str) -> None:
    image_names()
    assert served("--image-opts", options) == qemu_read("--image-opts", options)


def test_an_offset_flag_counts_within_a_range() -> None:
    name = image_names()["raw-range"]
    assert served("-o", "24", name) == noise(MIB)[1024 : 1000 + 64 * KIB]
    assert "past the end" in refusal_to_serve("-o", "65k", name)


def test_the_command_line_of_ovirt() -> None:
    write("base.raw", noise(MIB))
    image = create("top.qcow2", "1M", backing="base.raw")
    run("qemu-img", "bitmap", "--add", image, "b")
    flags = "--export-name= --persistent --shared=8 --cache=none --aio=native --discard=unmap --detect-zeroes=unmap"
    name = named(driver="qcow2", file=file(image.resolve()), backing=None)
    with Server(*flags.split(), "--allocation-depth", "--bitmap=b", name) as server:
        handle = server.connect(contexts=["qemu:allocation-depth"])
        handle.pwrite(b"x" * 64 * KIB, 0)
        assert extents(handle, "qemu:allocation-depth") == [(0, 64 * KIB, 1), (64 * KIB, MIB - 64 * KIB, 0)]
    assert qemu_read(image) == b"x" * 64 * KIB + noise(MIB)[64 * KIB :]


@pytest.fixture
def wrapper(monkeypatch: pytest.MonkeyPatch, own_folder: None) -> tuple[str, ...]:
    monkeypatch.setenv("PATH", f"{DISKPORT.parent}:{os.environ['PATH']}")
    return "sh", str(write("qemu-nbd", recipe("qemu-nbd.md", "wrapper").encode()))


def test_the_command_line_of_virt_v2v(wrapper: tuple[str, ...]) -> None:
    name = named(file=in_tar(convert(noise(MIB), "disk.qcow2").read_bytes()))
    flags = "-t --shared=0 --discard=unmap --pid-file pid --socket socket -s --format qcow2"
    with background(*wrapper, *flags.split(), name):
        wait_until(Path("pid").exists)
        qemu_io("nbd+unix:///?socket=socket", "discard 0 64k", flags=("-f", "raw"))
        assert qemu_read("nbd+unix:///?socket=socket") == bytes(64 * KIB) + noise(MIB)[64 * KIB :]
    assert qemu_read(name) == noise(MIB)


def test_the_restore_command_line_of_virtnbdbackup(wrapper: tuple[str, ...]) -> None:
    image, pid_file = create("disk.qcow2"), write("pid", b"")
    run(
        *wrapper,
        "--discard=unmap",
        "--format=qcow2",
        "-x",
        "sda",
        image,
        "-k",
        "socket",
        "--fork",
        "--pid-file",
        pid_file,
    )
    assert int(pid_file.read_text()) > 1
    qemu_io("nbd+unix:///sda?socket=socket", "write -P 1 0 1k", flags=("-f", "raw"))
    wait_until(lambda: not pid_file.exists())
    qemu_io(image, "read -P 1 0 1k")


@pytest.mark.parametrize("name", ["disk.qcow2", "disk.qed"])
def test_an_image_in_a_range_fills_it_and_touches_nothing_outside(name: str) -> None:
    content = create(name, "8M").read_bytes().ljust(2 * MIB, b"\xff")
    member = in_tar(content)
    with Server(named(driver=name[5:], file=member)) as server:
        handle = server.connect()
        handle.pwrite(noise(MIB), 100)
        assert errno_of(handle.pwrite, noise(4 * MIB), 4 * MIB) == errno.ENOSPC
        assert handle.pread(MIB, 100) == noise(MIB)
    whole = Path("box.ova").read_bytes()
    assert (whole[:1536], whole[1536 + 2 * MIB :]) == (b"<" * 1536, b">" * MIB)
    assert qemu_read(named(driver=name[5:], file=member))[: 100 + MIB] == bytes(100) + noise(MIB)


def test_compressed_members_of_one_file_do_not_share_an_index() -> None:
    members = [compress("gzip", letter * MIB).read_bytes() for letter in (b"a", b"b")]
    assert len(members[0]) == len(members[1])
    write("box.ova", b"".join(members))
    for number, letter in enumerate((b"a", b"b")):
        member = {"driver": "raw", "offset": number * len(members[0]), "size": len(members[0]), "file": file("box.ova")}
        assert served(named(file=member)) == letter * MIB


def test_a_file_whose_name_starts_with_json_is_that_file() -> None:
    assert served(write("json:{}", b"data")) == b"data"


@pytest.mark.parametrize(
    "secret",
    [
        "secret,id=key,file=passphrase",
        "secret,id=key,data=a,,b\n",
        "secret,id=key,format=base64,data=" + base64.b64encode(b"a,b\n").decode(),
        json.dumps({"qom-type": "secret", "id": "key", "file": "passphrase"}),
    ],
)
def test_a_secret_object_is_used_exactly_as_it_is(secret: str) -> None:
    write("passphrase", b"a,b\n")
    qemu = ("--object", "secret,id=key,file=passphrase")
    run(
        "qemu-img",
        "convert",
        *qemu,
        "-O",
        "qcow2",
        "-o",
        "encrypt.format=aes,encrypt.key-secret=key",
        write("plain", compressible(MIB)),
        "disk",
    )
    options = "driver=qcow2,file.filename=disk,encrypt.format=aes,encrypt.key-secret=key"
    assert served("--object", secret, "--image-opts", options) == compressible(MIB)
    assert_clean(*qemu, "--image-opts", options)


@pytest.mark.parametrize("option, admits_anyone", [("", False), (",verify-peer=false", True)])
def test_certificates_as_virtnbdbackup_gives_them(option: str, admits_anyone: bool) -> None:
    authority = Authority("authority")
    definition = f"tls-creds-x509,id=tls0,endpoint=server,dir={authority.issue('server', 'server')}{option}"
    anonymous = write("anonymous/ca-cert.pem", authority.cert.read_bytes()).parent
    with Server("-p", 0, "--object", definition, "--tls-creds", "tls0", write("disk", b"data")) as server:
        with pytest.raises(nbd.Error):
            server.connect()
        for folder, is_admitted in ((authority.issue("client"), True), (anonymous, admits_anyone)):
            client = ("--object", f"tls-creds-x509,id=t,endpoint=client,dir={folder}", "--image-opts")
            done = attempt("qemu-img", "info", *client, f"driver=nbd,host=127.0.0.1,port={server.port},tls-creds=t")
            assert (done.returncode == 0) == is_admitted


def test_pre_shared_keys_as_an_object() -> None:
    keys = write("tls/keys.psk", b"user:" + b"ab" * 16 + b"\n")
    flags = ("--object", "tls-creds-psk,id=t,endpoint=server,dir=tls", "--tls-creds=t")
    with Server(*flags, write("disk", b"data")) as server:
        assert run("nbdcopy", f"nbds+unix://user@/?socket={server.socket}&tls-psk-file={keys}", "-") == "data"


@pytest.mark.parametrize(
    "words, advice",
    [
        ("--image-opts driver=compress,file.driver=qcow2,file.file.filename=disk", "diskport convert -c"),
        ("--image-opts driver=luks,file.filename=disk", 'driver "luks" is not supported; use a local file as'),
        ("--image-opts driver=qcow2,file.driver=rbd,file.pool=p", 'driver "rbd" is not supported'),
        ("--image-opts driver=qcow2,file.filename=disk,l2-cache-size=1M", "use --cache-size"),
        ("--image-opts driver=qcow2,file.filename=disk,offset=512", '"offset" is not supported here'),
        ("--image-opts driver=qcow2,file.filename=disk,backing=node", "give backing.file.filename"),
        ("--image-opts driver=qcow2,file.filename=disk,encrypt.key-secret=k", "add --object secret,id=k"),
        ("--image-opts driver=qcow2", "give filename"),
        ("--image-opts driver=raw,file.filename=disk,size=1M", "has only 512 bytes"),
        ("--image-opts driver=qcow2,file.driver=raw,file.offset=1M,file.file.filename=disk", "has only 512 bytes"),
        ("--image-opts driver=raw,file.filename=disk,offset=-1", 'offset: "-1" is not a size'),
        ("--image-opts -f qed driver=raw,file.filename=disk", "leave out -f"),
        ('json:{"driver":', "not valid JSON"),
        ("json:" + "[" * 50_000, "nested too deeply"),
        ('json:{"filename":"disk\\u0000x"}', "NUL"),
        ("--object tls-creds-anon,id=t disk", "use secret, tls-creds-x509 or tls-creds-psk"),
        ("--object authz-simple,id=a,identity=x disk", "allow-read"),
        ("--object tls-creds-x509,id=t,dir=.,endpoint=client disk", "endpoint=server"),
        ("--object secret,id=k,data=x,keyid=master disk", "unencrypted"),
        ("--object secret,id=k,data=x-y,format=base64 disk", "not valid base64"),
        ("--tls-creds t disk", "add --object"),
        ("--tls-creds= disk", "add --object"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_what_is_not_supported_is_refused_by_name(words: str, advice: str) -> None:
    write("disk", bytes(512))
    assert advice in refusal_to_serve(*words.split())

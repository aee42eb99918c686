"""The settings file, systemd's protocols, metrics and long-lived links."""
import errno
import os
import re
import socket
import subprocess
import urllib.error
import urllib.request
from pathlib import Path

import pytest

import wire
from credentials import Authority
from harness import (
    DISKPORT,
    MIB,
    PATIENCE,
    ROOT,
    Server,
    attempt,
    background,
    errno_of,
    refusal,
    run,
    unpacked,
    wait_until,
)
from images import assert_clean, assert_same, convert, create, noise, qemu_io, settings, write


def test_settings_with_a_bom_and_crlf() -> None:
    write("etc/disk.raw", b"data"), write("etc/more/other.img", b"other")
    write(
        "etc/settings.toml",
        "\ufeff".encode()
        + b"""
        aio = "threads"
        [[listen]]
        socket = "nbd.sock"
        [[listen]]
        address = "127.0.0.1"
        port = 0
        [limits]
        cache-size = "1M"
        [[export]]
        name = "vm"
        path = "disk.raw"
        offset = 1
        read-only = true
        [[export]]
        path = "more"
    """.replace(
            b"\n", b"\r\n"
        ),
    )
    assert "valid" in run(DISKPORT, "serve", "--config", "etc/settings.toml", "--check-config")
    assert not Path("etc/nbd.sock").exists()
    with Server("--config", "etc/settings.toml", socket=Path("etc/nbd.sock"), listen=False) as server:
        assert {name: server.read(name) for name in server.exports()} == {"vm": b"ata", "other.img": b"other"}
        assert run("nbdinfo", "--size", f"nbd://127.0.0.1:{server.port}/vm") == "3\n"


@pytest.mark.parametrize(
    "text, line, key",
    [
        ("\ncolour = 1", 2, "colour"),
        ('[[export]]\npath = "disk.raw"\nreadonly = true', 3, "readonly"),
        ('[[export]]\npath = "disk.raw"\nread-only = "yes"', 3, "read-only"),
        ('[[export]]\npath = "gone"', 2, "path"),
        ("[[export]]", 1, "path"),
        ("[[listen]]\nport = 70000", 2, "port"),
        ("[limits]\ncache-size = 1.5", 2, "cache-size"),
        ('[[export]]\npath = "disk.raw"\n[[export]]\nname = "disk.raw"\npath = "."', 4, "name"),
        ("\n\naio = threads", 3, "aio"),
        ('[[export]]\npath = "."\nallow-read = [\n{ address = "10.0.0.0/33" }]', 4, "address"),
        ("export = 1", 1, "export"),
        ('[[export]]\npath = "."\nallow-read = [{ certificate = "a" }]', 3, "certificate"),
        ('[tls]\nmode = "require"', 1, "tls"),
        ('[tls]\npsk = "gone"', 2, "psk"),
        ('[tls]\n\ncertificates = "."', 3, "certificates"),
        ('[[listen]]\naddress = "127.0.0.1:10809"', 2, "address"),
        ('[[export]]\npath = "."\nallow-read = [{ unix-user = 0, address = "127.0.0.1" }]', 3, "unix-user"),
    ],
)
def test_an_error_names_the_file_line_and_key(text: str, line: int, key: str) -> None:
    write("disk.raw", b"data")
    assert f"settings.toml:{line}: {key}" in refusal("serve", "--check-config", "--config", settings(text))


@pytest.mark.parametrize("rules, advice", [("[]", "read-only = true"), ("[{}]", "writable = true")])
def test_rules_that_do_not_do_what_they_seem_to_are_warned_of(rules: str, advice: str) -> None:
    done = attempt(
        DISKPORT, "serve", "--check-config", "--config", settings(f'[[export]]\npath="."\nallow-write={rules}')
    )
    assert done.returncode == 0 and "settings.toml:3: allow-write" in done.stderr and advice in done.stderr


def test_a_flag_that_the_file_would_override_is_refused() -> None:
    assert "--read-only" in refusal("serve", "-r", "--config", settings(""))


def test_a_forbidden_export_is_like_a_missing_one() -> None:
    rules = {
        "mine": f"allow-write = [{{ unix-user = {os.getuid()} }}]",
        "theirs": 'allow-write = [{ unix-user = "nobody" }]',
        "local": 'allow-read = [{ address = "127.0.0.0/8" }]',
        "far": 'allow-write = [{ address = "::/0" }, { address = "127.0.0.2" }]',
        "public": "allow-read = [{}]",
    }
    write("disk.raw", b"data")
    with Server(
        "-p",
        "0",
        "--config",
        settings("".join(f'[[export]]\nname = "{name}"\npath = "disk.raw"\n{rule}\n' for name, rule in rules.items())),
    ) as server:
        assert sorted(server.exports()) == ["mine", "public"]
        over_tcp = run("nbdinfo", "--list", f"nbd://127.0.0.1:{server.port}")
        assert sorted(re.findall('export="(.*)"', over_tcp)) == ["local", "public"]
        server.connect("mine").pwrite(b"D", 0)
        assert errno_of(server.connect("public").pwrite, b"x", 0) == errno.EPERM
        client = wire.Client(server.socket)
        for option, rest in ((wire.INFO, bytes(2)), (wire.GO, bytes(2)), (wire.LIST_META, bytes(4))):
            client.send(
                wire.option(option, wire.counted(b"theirs") + rest)
                + wire.option(option, wire.counted(b"absent") + rest)
            )
            assert client.replies() == client.replies()


@pytest.mark.system
def test_socket_activation() -> None:
    run("nbdcopy", "--", "[", DISKPORT, "serve", convert(noise(MIB), "disk.qcow2"), "]", "out")
    assert_same(Path("out").read_bytes(), noise(MIB))
    os.mkdir("fuse")
    with background("nbdfuse", "-r", "fuse", "[", DISKPORT, "serve", "-r", "disk.qcow2", "]"):
        wait_until(Path("fuse/nbd").exists)
        assert_same(Path("fuse/nbd").read_bytes(), noise(MIB))


def test_readiness_watchdog_and_journal_priorities() -> None:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address := f"\0diskport-test-{os.getpid()}")
        manager.settimeout(60)
        journal = 'JOURNAL_STREAM=$(stat -Lc %d:%i /proc/$$/fd/2) exec "$@"'
        environment = ["env", f"NOTIFY_SOCKET=@{address[1:]}", "WATCHDOG_USEC=3000000", "sh", "-c", journal, "-"]
        with Server(write("disk.raw", b"data"), prefix=environment) as server:
            assert [manager.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            errno_of(server.connect().pread, 9, 0)
            server.await_log("<6>ready\n<4>client")
            server.process.terminate()
            wait_until(lambda: manager.recv(99) == b"STOPPING=1")
            assert server.process.wait(PATIENCE) == 0


def test_run_serves_for_the_length_of_one_command() -> None:
    image = create("disk.qcow2", options="lazy_refcounts=on")
    done = attempt(
        DISKPORT,
        "serve",
        "-x",
        "a b",
        image,
        "--run",
        'qemu-io -f raw -c "write -P 1 0 512" "$uri"; echo "$unixsocket"; exit 7',
    )
    assert done.returncode == 7 and not Path(done.stdout.splitlines()[-1]).parent.exists()
    assert_clean(image)
    qemu_io(image, "read -P 1 0 512")


def test_run_uses_a_private_socket_unless_told_where_to_listen() -> None:
    write("disk.raw", b"data")
    export, show = '[[export]]\npath = "disk.raw"\n', ("--run", 'echo "$unixsocket,$port"')
    assert re.fullmatch("/.*/socket,\n", run(DISKPORT, "serve", "--config", settings(export), *show))
    assert re.fullmatch(r",\d+\n", run(DISKPORT, "serve", "--config", settings(export + "[[listen]]\nport = 0"), *show))
    assert re.fullmatch(r".*own.sock,\d+\n", run(DISKPORT, "serve", "-k", "own.sock", "-p", "0", "disk.raw", *show))
    assert "set TMPDIR" in refusal("serve", "disk.raw", *show, env=os.environ | {"TMPDIR": "gone"})


@pytest.mark.system
def test_user_drops_privileges_in_every_thread() -> None:
    with Server("--user", "nobody", create("disk.qcow2")) as server:
        server.connect().pwrite(b"x", 0)
        for thread in Path(f"/proc/{server.process.pid}/task").iterdir():
            status = (thread / "status").read_text()
            assert "Uid:\t65534\t65534\t65534" in status and "CapPrm:\t0000000000000000" in status


def test_listening_beyond_loopback_without_tls_is_warned_of() -> None:
    """In a network namespace of its own, where "beyond" is nowhere."""
    command = (
        "unshare",
        "--map-root-user",
        "--net",
        DISKPORT,
        "serve",
        "-b",
        "0.0.0.0",
        "--run",
        "true",
        write("disk.raw", b"data"),
    )
    assert "does not require TLS" in attempt(*command).stderr
    assert "TLS" not in attempt(*command, "--tls-psk", write("keys", b"a:00\n")).stderr


def test_tcp_connections_have_keep_alive() -> None:
    with Server("-p", "0", write("disk.raw", b"data")) as server, socket.create_connection(
        ("127.0.0.1", server.port)
    ) as client:
        client.recv(18)
        wait_until(lambda: "keepalive" in run("ss", "-tno", f"sport = :{server.port}"))


def test_qemu_carries_on_through_a_restart() -> None:
    image = create("disk.qcow2")
    with Server(image) as first:
        options = f"driver=nbd,server.type=unix,server.path={first.socket},reconnect-delay=60"
        with background("qemu-io", "--image-opts", options, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as qemu:
            assert qemu.stdin and qemu.stdout
            os.write(qemu.stdin.fileno(), b"write -P 1 0 64k\n")  # qemu-io writes through
            assert b"wrote" in qemu.stdout.readline()
            first.kill()
            os.write(qemu.stdin.fileno(), b"write -P 2 1M 64k\n")
            with Server(image, socket=first.socket):
                assert b"failed" not in qemu.communicate()[0]
    qemu_io(image, "read -P 1 0 64k", "read -P 2 1M 64k")


def test_qemu_boots_a_guest_from_an_export() -> None:
    # Prints "up" to the debug port, and leaves through the exit port.
    sector = bytes.fromhex("b075 e6e9 b070 e6e9 b000 e6f4 f4").ljust(510, b"\0") + b"\x55\xaa"
    with Server(convert(sector.ljust(MIB, b"\0"), "disk.qcow2")) as server:
        done = attempt(
            "qemu-system-x86_64",
            "-nic",
            "none",
            "-display",
            "none",
            "-debugcon",
            "stdio",
            "-device",
            "isa-debug-exit,iobase=0xf4",
            "-drive",
            f"file={server.uri()},format=raw,if=virtio",
        )
    assert (done.stdout, done.returncode) == ("up", 1)


@pytest.mark.concurrent
def test_metrics() -> None:
    with Server("--metrics", "127.0.0.1:0", "-x", 'a"\\\n', convert(noise(MIB), "disk.qcow2")) as server:
        handle = server.connect('a"\\\n')
        handle.pread(1000, 0), handle.pread(24, 0), errno_of(handle.pread, 1, MIB)
        url = re.findall("http://.*", server.log)[0]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        text = direct.open(url).read().decode()
        with pytest.raises(urllib.error.HTTPError, match="404"):
            direct.open(url + "/other")
    run(unpacked("promtool", "prometheus") / "usr/bin/promtool", "check", "metrics", input=text)
    values = dict(line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    reads = r'export="a\"\\\\x0a",command="read"'
    for name, value in (
        ("requests_total", 3),
        ("request_bytes_total", 1024),
        ("request_errors_total", 1),
        ("request_duration_seconds_count", 3),
    ):
        assert values[f"diskport_{name}{{{reads}}}"] == str(value)
    assert values["diskport_connections"] == "1" and int(values["diskport_cache_hits_total"]) > 0


def test_the_sample_settings_are_valid_with_every_example_switched_on() -> None:
    sample = (ROOT / "packaging/diskport.toml").read_text()
    run(DISKPORT, "serve", "--check-config", "--config", settings(sample))
    Authority("ca").issue("tls", "server"), write("keys.psk", b"backup:00\n"), write("disk", b"data")
    examples = re.sub(r"^#(?=\S)", "", sample, flags=re.M).replace("/etc/diskport/", "")
    run(DISKPORT, "serve", "--check-config", "--config", settings(re.sub(r'path = "/.*"', 'path = "disk"', examples)))


def test_a_signal_during_the_start_closes_what_is_open() -> None:
    image = create("disk.qcow2")
    run(DISKPORT, "bitmap", "add", image, "b")
    run("sh", "-c", "head -c 64M /dev/zero | zstd >frame; for n in $(seq 2000); do cat frame; done >slow.raw.zst")
    with background(DISKPORT, "serve", "-k", "nbd.sock", image, "slow.raw.zst", stderr=subprocess.PIPE) as server:
        assert server.stderr and b"indexing" in server.stderr.readline()
    assert "in-use" not in run("qemu-img", "info", image)


def test_the_uri_of_an_abstract_socket() -> None:
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"\0diskport/{os.getpid()}")
        listener.listen()
        activate = f'LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&{listener.fileno()}'
        command = (DISKPORT, "serve", write("disk.raw", b"data"), "--run", 'echo "$uri"')
        uri = run("bash", "-c", activate, "-", *command, pass_fds=[listener.fileno()])
    assert uri == f"nbd+unix:///?socket=%00diskport/{os.getpid()}\n"

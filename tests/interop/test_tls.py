import errno
import shutil
import ssl
import struct
from pathlib import Path
from typing import Any, Optional

import nbd
import pytest

import wire
from credentials import Authority
from guest import in_guest
from harness import MIB, Server, errno_of, refusal_to_serve, run
from images import assert_same, noise, qemu_read, write
from model import exercise

KEYS = b"alice:00112233445566778899aabbccddeeff\nbob:ffeeddccbbaa99887766554433221100\n"


def connect(
    server: Server, export: str = "", certificates: Optional[Path] = None, psk: Optional[tuple[str, bytes]] = None
) -> Any:
    handle = nbd.NBD()
    handle.set_strict_mode(0)
    handle.set_export_name(export)
    handle.set_tls(nbd.TLS_REQUIRE)
    if certificates:
        handle.set_tls_certificates(str(certificates))
    if psk:
        handle.set_tls_username(psk[0])
        handle.set_tls_psk_file(str(write("client.psk", psk[1])))
    handle.connect_tcp("localhost", str(server.port))
    return handle


@pytest.mark.concurrent
def test_libnbd_and_qemu_with_certificates() -> None:
    authority = Authority("ca")
    client, data = authority.issue("client"), noise(6 * MIB)
    with Server(
        "-p",
        "0",
        "--tls-certificates",
        authority.issue("server", "server"),
        "--tls-verify-peer",
        write("disk.raw", data),
    ) as server:
        assert "nbds://127.0.0.1" in server.log
        run(
            "qemu-io",
            "--object",
            f"tls-creds-x509,id=tls,endpoint=client,dir={client}",
            "--image-opts",
            "-c",
            "write -P 1 1 3M",
            f"driver=nbd,host=localhost,port={server.port},tls-creds=tls",
        )
        server.connect = lambda export="", **_: connect(server, export, client)  # type: ignore[assignment]
        expected = exercise(server, data[:1] + b"\1" * 3 * MIB + data[3 * MIB + 1 :], steps=40)
    assert_same(Path("disk.raw").read_bytes(), expected)


@pytest.mark.uninstrumented
@pytest.mark.system
def test_nbd_client() -> None:
    authority = Authority("ca")
    authority.issue("client"), authority.issue("server", "server"), write("disk.raw", b"over TLS\n".ljust(MIB, b"\0"))
    assert "over TLS" in in_guest(
        """
        diskport serve --fork -r --tls-certificates $HOST/server --tls-verify-peer $HOST/disk.raw
        cd $HOST/client
        nbd-client 127.0.0.1 /dev/nbd0 -N '' -cacertfile ca-cert.pem \\
          -certfile client-cert.pem -keyfile client-key.pem -tlshostname localhost
        head -n 1 /dev/nbd0
    """
    )


def test_clients_without_good_credentials_get_nothing() -> None:
    authority = Authority("ca")
    folder, good, revoked = authority.issue("server", "server"), authority.issue("good"), authority.issue("revoked")
    foreign = Authority("other").issue("foreign")
    shutil.copy(authority.cert, foreign)
    authority.revoke(revoked, folder)
    with Server("-p", "0", "--tls-certificates", folder, "--tls-verify-peer", write("disk.raw", b"data")) as server:
        for bad in (authority.folder, foreign, revoked):
            pytest.raises(nbd.Error, connect, server, "", bad)
        server.await_log("revoked")
        plain = wire.Client(server.socket)
        for option in (wire.LIST, wire.STRUCTURED_REPLY, wire.INFO, wire.GO):
            assert plain.ask(option, wire.counted(b"") + b"\0\0") == wire.TLS_REQUIRED
        assert plain.ask(wire.GO, bytes(100_000)) == wire.TLS_REQUIRED
        plain.send(wire.option(wire.EXPORT_NAME))
        assert plain.is_closed()
        assert connect(server, "", good).pread(4, 0) == b"data"


def test_pre_shared_keys() -> None:
    Path("keys").mkdir()
    run("psktool", "-u", "alice", "-p", "keys/keys.psk")
    keys = Path("keys/keys.psk").read_bytes()
    as_from_windows = write("server.psk", b"\xef\xbb\xbf" + keys.replace(b"\n", b"\r\n"))
    with Server("-p", "0", "--tls-psk", as_from_windows, write("disk.raw", noise(MIB))) as server:
        assert_same(connect(server, psk=("alice", keys)).pread(MIB, 0), noise(MIB))
        assert_same(
            qemu_read(
                "--object",
                "tls-creds-psk,id=tls,endpoint=client,dir=keys,username=alice",
                "--image-opts",
                f"driver=nbd,host=localhost,port={server.port},tls-creds=tls",
            ),
            noise(MIB),
        )
        for user in ("alice", "bob"):
            pytest.raises(nbd.Error, connect, server, psk=(user, KEYS))
        server.await_log('the right key for "alice"')
        server.await_log("named no user of the key file")
    message = refusal_to_serve("--tls-psk", write("bad.psk", KEYS + b"carol:0123secret\n"), "disk.raw")
    assert "bad.psk:3" in message and "secret" not in message


def encrypt(client: wire.Client, newest: ssl.TLSVersion = ssl.TLSVersion.TLSv1_3) -> None:
    context = ssl.create_default_context(cafile="ca/ca-cert.pem")
    context.set_ciphers("ALL:@SECLEVEL=0")
    context.load_cert_chain("server/server-cert.pem", "server/server-key.pem")  # It serves for a client too.
    context.minimum_version, context.maximum_version = ssl.TLSVersion.MINIMUM_SUPPORTED, newest
    client.socket = context.wrap_socket(client.socket, server_hostname="localhost")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_tls_on_is_optional_and_1_2_at_the_least() -> None:
    with Server(
        "--tls=on", "--tls-certificates", Authority("ca").issue("server", "server"), write("disk.raw", b"data")
    ) as server:
        assert server.read() == b"data"
        old, recent = wire.Client(server.socket), wire.Client(server.socket)
        assert old.ask(wire.STARTTLS) == recent.ask(wire.STARTTLS) == wire.ACK
        with pytest.raises(ssl.SSLError, match="PROTOCOL_VERSION"):
            encrypt(old, ssl.TLSVersion.TLSv1_1)
        encrypt(recent, ssl.TLSVersion.TLSv1_2)
        assert recent.ask(wire.STARTTLS) == wire.INVALID
        assert recent.go().read(0, 4) == b"data"


def test_cve_2021_3716_nothing_sent_in_plain_text_survives_into_tls() -> None:
    with Server(
        "--tls=on", "--tls-certificates", Authority("ca").issue("server", "server"), write("disk.raw", b"data")
    ) as server:
        before = wire.Client(server.socket)
        assert before.ask(wire.STRUCTURED_REPLY) == wire.ACK
        assert (
            before.ask(wire.SET_META, wire.counted(b"") + struct.pack(">I", 1) + wire.counted(b"base:allocation"))
            == wire.ACK
        )
        assert before.ask(wire.STARTTLS) == wire.ACK
        encrypt(before)
        assert before.go().read(0, 4) == b"data"  # a simple reply
        before.send(wire.request(wire.STATUS, 0, 1))
        assert before.simple_reply()[0] == errno.EINVAL

        behind = wire.Client(server.socket)
        behind.send(wire.option(wire.STARTTLS) + wire.option(wire.STRUCTURED_REPLY))
        assert behind.replies()[0][0] == wire.ACK
        pytest.raises(OSError, encrypt, behind)


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--tls=require", "needs credentials"),
        ("--tls-verify-peer", "needs certificates"),
        ("--tls-certificates=.", "server-cert.pem"),
    ],
)
def test_settings_that_would_protect_nothing_are_refused(flags: str, cause: str) -> None:
    assert cause in refusal_to_serve(flags, write("disk.raw", b"data"))


@pytest.mark.concurrent
def test_access_by_certificate_and_key_and_reloading_them() -> None:
    authority = Authority("ca")
    folder = authority.issue("server", "server")
    writer, reader, stranger = (authority.issue(name) for name in ("writer", "reader", "stranger"))
    write("disk.raw", b"data"), write("keys.psk", KEYS)
    write(
        "settings.toml",
        b"""
        tls = { certificates = "server", verify-peer = true, psk = "keys.psk" }
        [[export]]
        path = "disk.raw"
        allow-read = [{ certificate = "Reader.example" }, { psk-user = "bob", address = "10.0.0.0/8" }]
        allow-write = [{ certificate = "writer" }, { psk-user = "alice" }]
    """,
    )
    with Server("-p", "0", "--config", "settings.toml") as server:
        writing, reading = connect(server, "disk.raw", writer), connect(server, "disk.raw", reader)
        alice = connect(server, "disk.raw", psk=("alice", KEYS))
        writing.pwrite(b"D", 0)
        alice.pwrite(b"A", 1)
        assert errno_of(reading.pwrite, b"x", 0) == errno.EPERM
        pytest.raises(nbd.Error, connect, server, "disk.raw", stranger)
        pytest.raises(nbd.Error, connect, server, "disk.raw", psk=("bob", KEYS))

        authority.revoke(writer, folder)
        write("keys.psk", KEYS.replace(b"0011", b"1100"))
        server.reload()
        for dropped in (writing, alice):
            server.wait_until_dropped(dropped)
        assert reading.pread(4, 0) == b"DAta"

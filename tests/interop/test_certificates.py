"""Revocation, expiry, and certificate folders that were made for QEMU or nbdkit."""
import base64
import shutil
from pathlib import Path

import pytest

from credentials import LIST_SCOPES, Authority
from harness import DISKPORT, Done, attempt, refusal_to_serve, run
from images import settings, write


def visit(server: Path, client: Path, program: str = "diskport") -> Done:
    command = f'nbdinfo --size "nbds+unix://localhost/?socket=$unixsocket&tls-certificates={client}"'
    flags = (f"--tls-certificates={server}", "--tls-verify-peer", "--run", command)
    if program == "nbdkit":
        return attempt("nbdkit", "-U", "-", "--tls=require", *flags, "null", "512")
    return attempt(DISKPORT, "serve", *flags, write("disk.raw", bytes(512)))


def is_admitted(server: Path, client: Path, program: str = "diskport") -> bool:
    return visit(server, client, program).stdout == "512\n"


def join(target: Path, *sources: Path) -> None:
    write(target, b"".join(source.read_bytes() for source in sources))


@pytest.mark.parametrize("scope", LIST_SCOPES)
def test_a_list_of_any_scope_keeps_out_those_on_it_and_no_others(scope: str) -> None:
    authority = Authority("ca")
    server, good, bad = authority.issue("server", "server"), authority.issue("good"), authority.issue("bad")
    write(server / "ca-crl.pem", authority.list_revoked(bad / "client-cert.pem", scope=scope))
    assert is_admitted(server, good) and not is_admitted(server, bad)


def test_every_list_in_the_file_counts_and_an_authority_needs_none() -> None:
    authority, listless = Authority("ca"), Authority("listless")
    server, bad, other = authority.issue("server", "server"), authority.issue("bad"), listless.issue("other")
    join(server / "ca-cert.pem", authority.cert, listless.cert)
    shutil.copy(authority.cert, other)
    empty = authority.list_revoked()
    older = authority.list_revoked(bad / "client-cert.pem", flags=("-crl_lastupdate", "20200101000000Z"))
    write(server / "ca-crl.pem", empty + older + empty)
    assert is_admitted(server, other) and not is_admitted(server, bad)


@pytest.mark.parametrize("revoked", ["upper", "lower"])
def test_a_revoked_authority_admits_nobody_even_if_it_is_in_the_folder(revoked: str) -> None:
    root = Authority("root")
    upper = Authority("upper", root)
    lower = Authority("lower", upper)
    server, client = root.issue("server", "server"), lower.issue("client")
    shutil.copy(root.cert, client)
    join(server / "ca-cert.pem", lower.cert, upper.cert, root.cert)
    assert is_admitted(server, client)
    write(
        server / "ca-crl.pem", root.list_revoked(upper.cert) if revoked == "upper" else upper.list_revoked(lower.cert)
    )
    assert not is_admitted(server, client)


@pytest.mark.parametrize("glue", [b"", b" ", b"\n  ", b"\nlist: ", b"\r\n\xef\xbb\xbf"])
def test_no_way_of_joining_lists_hides_one(glue: bytes) -> None:
    authority = Authority("ca")
    server, good, bad = authority.issue("server", "server"), authority.issue("good"), authority.issue("bad")
    write(
        server / "ca-crl.pem",
        authority.list_revoked().rstrip() + glue + authority.list_revoked(bad / "client-cert.pem"),
    )
    assert is_admitted(server, good) and not is_admitted(server, bad)


def test_a_list_among_the_authorities_counts_too() -> None:
    authority = Authority("ca")
    server, bad = authority.issue("server", "server"), authority.issue("bad")
    write(server / "ca-cert.pem", authority.cert.read_bytes() + authority.list_revoked(bad / "client-cert.pem"))
    assert is_admitted(server, authority.issue("good")) and not is_admitted(server, bad)


def test_a_list_that_is_expired_damaged_or_cut_admits_nobody() -> None:
    authority = Authority("ca")
    server, client = authority.issue("server", "server"), authority.issue("client")
    past = ("-crl_lastupdate", "20200101000000Z", "-crl_nextupdate", "20210101000000Z")
    write(server / "ca-crl.pem", authority.list_revoked(flags=past))
    done = visit(server, client)
    assert done.returncode != 0 and "a list in it has expired" in done.stderr

    first, *lines, last = authority.list_revoked().splitlines()
    encoded = base64.b64decode(b"".join(lines))
    forged = base64.encodebytes(encoded[:-1] + bytes([encoded[-1] ^ 1]))
    write(server / "ca-crl.pem", first + b"\n" + forged + last + b"\n")
    assert not is_admitted(server, client)

    write(server / "ca-crl.pem", authority.list_revoked() + authority.list_revoked()[:100])
    assert "ca-crl.pem" in refusal_to_serve("--tls-certificates", server, "--tls-verify-peer", "disk.raw")


def certtool(folder: str, name: str, template: str, key: str = "--key-type=ecdsa", signer: str = "") -> Path:
    """Makes FOLDER/NAME-cert.pem as QEMU's manual does."""
    stem = f"{folder}/{name}"
    write(f"{stem}.template", template.replace(";", "\n").encode())
    run("certtool", "--generate-privkey", *key.split(), "--outfile", f"{stem}-key.pem")
    how = ["-c", "--load-ca-certificate", f"{signer}-cert.pem", "--load-ca-privkey", f"{signer}-key.pem"]
    files = ("--load-privkey", f"{stem}-key.pem", "--template", f"{stem}.template", "--outfile", f"{stem}-cert.pem")
    run("certtool", *(how if signer else ["-s"]), *files)
    return Path(f"{stem}-cert.pem")


@pytest.mark.parametrize("key", ["--key-type=rsa --bits=1024", "--key-type=rsa-pss --bits=2048", "--key-type=ed25519"])
@pytest.mark.parametrize("trusted", ["root", "intermediate"])
def test_a_folder_that_works_with_nbdkit_works_here(key: str, trusted: str) -> None:
    root = certtool("root", "ca", "cn=root;ca;cert_signing_key", key)
    intermediate = certtool("intermediate", "ca", "cn=intermediate;ca;cert_signing_key", key, "root/ca")
    for role in ("server", "client"):
        template = f"cn=localhost;dns_name=localhost;tls_www_{role};signing_key"
        own = certtool(role, role, template, key, "intermediate/ca")
        join(own, own, *([intermediate] if trusted == "root" else []))
        shutil.copy(root if trusted == "root" else intermediate, role)
    for program in ("nbdkit", "diskport"):
        assert is_admitted(Path("server").resolve(), Path("client").resolve(), program), program


def test_a_client_may_use_a_server_certificate_as_with_nbdkit() -> None:
    authority = Authority("ca")
    folder = authority.issue("server", "server")
    for kind in ("cert", "key"):
        shutil.copy(folder / f"server-{kind}.pem", folder / f"client-{kind}.pem")
    write(folder / "ca-cert.pem", b"".join(b"  " + line for line in authority.cert.read_bytes().splitlines(True)))
    run(
        "openssl",
        "pkcs8",
        "-topk8",
        "-passout",
        "pass:",
        "-in",
        folder / "client-key.pem",
        "-out",
        folder / "server-key.pem",
    )
    assert is_admitted(folder, folder, "nbdkit") and is_admitted(folder, folder)


def test_a_certificate_that_is_no_authority_signs_no_client() -> None:
    authority = certtool("server", "ca", "cn=ca;ca;cert_signing_key")
    certtool("server", "server", "cn=localhost;dns_name=localhost;signing_key", signer="server/ca")
    leaf = certtool("leaf", "leaf", "cn=leaf;signing_key", signer="server/ca")
    own = certtool("client", "client", "cn=client;signing_key", signer="leaf/leaf")
    join(own, own, leaf)
    shutil.copy(authority, "client")
    assert "invalid CA certificate" in visit(Path("server"), Path("client").resolve()).stderr


def test_an_expired_certificate_is_named_at_the_start_and_by_the_check() -> None:
    dates = 'activation_date="2020-01-01 00:00:00 UTC";expiration_date="2021-01-01 00:00:00 UTC"'
    authority = certtool("server", "ca", "cn=ca;ca;cert_signing_key")
    certtool("server", "server", f"cn=localhost;dns_name=localhost;signing_key;{dates}", signer="server/ca")
    certtool("client", "client", "cn=client;signing_key", signer="server/ca")
    shutil.copy(authority, "client")
    warning = "server-cert.pem: a certificate in it expired on 2021-01-01"
    assert warning in visit(Path("server"), Path("client").resolve()).stderr
    configuration = settings('tls.certificates = "server"\n[[export]]\npath = "disk.raw"')
    assert warning in attempt(DISKPORT, "serve", "--config", configuration, "--check-config").stderr

"""Certificates in the folder layout of QEMU and nbdkit, made by the openssl program."""
import shutil
from pathlib import Path
from typing import Optional

from harness import Word, run
from images import write

NEW_KEY = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "2")
LIST_SCOPES = {
    "plain": "authorityKeyIdentifier=keyid",
    "indirect": "issuingDistributionPoint=critical,indirectCRL:TRUE",
    "some-reasons": "issuingDistributionPoint=critical,onlysomereasons:keyCompromise",
    "authorities-only": "issuingDistributionPoint=critical,onlyCA:TRUE",
    "other-address": "issuingDistributionPoint=critical,fullname:URI:http://ca.example/list",
}


class Authority:
    def __init__(self, name: str, parent: Optional["Authority"] = None) -> None:
        self.folder = Path(name).resolve()
        write(self.folder / "revoked", b"")
        self.cert, self.key = self.folder / "ca-cert.pem", self.folder / "ca-key.pem"
        signer: list[Word] = ["-CA", parent.cert, "-CAkey", parent.key] if parent else []
        purpose = ("-subj", f"/CN={name}", "-addext", "keyUsage=keyCertSign,cRLSign")
        run("openssl", "req", "-x509", *NEW_KEY, *signer, *purpose, "-keyout", self.key, "-out", self.cert)

    def issue(self, name: str, role: str = "client") -> Path:
        """Yields a folder that has the certificate, its key, and this authority's certificate."""
        folder = Path(name).resolve()
        folder.mkdir()
        shutil.copy(self.cert, folder)
        run(
            "openssl",
            "req",
            "-x509",
            *NEW_KEY,
            "-subj",
            f"/CN={name}",
            "-CA",
            self.cert,
            "-CAkey",
            self.key,
            "-addext",
            f"subjectAltName=DNS:{name}.example,DNS:localhost,IP:127.0.0.1",
            "-addext",
            "basicConstraints=CA:FALSE",
            "-addext",
            f"extendedKeyUsage={role}Auth",
            "-keyout",
            folder / f"{role}-key.pem",
            "-out",
            folder / f"{role}-cert.pem",
        )
        return folder

    def list_revoked(self, *certificates: Path, scope: str = "plain", flags: tuple[str, ...] = ()) -> bytes:
        """Revokes the certificates, and returns a list of all that have been revoked so far."""
        text = f"[ca]\ndefault_ca=ca\ndatabase={self.folder}/revoked\ndefault_md=sha256\n[scope]\n{LIST_SCOPES[scope]}"
        config = write(self.folder / "config", text.encode())
        command = ("openssl", "ca", "-config", config, "-cert", self.cert, "-keyfile", self.key)
        for certificate in certificates:
            run(*command, "-revoke", certificate, "-crl_reason", "keyCompromise")
        return run(*command, "-gencrl", "-crldays", "2", "-crlexts", "scope", *flags).encode()

    def revoke(self, client: Path, server: Path) -> None:
        write(server / "ca-crl.pem", self.list_revoked(client / "client-cert.pem"))

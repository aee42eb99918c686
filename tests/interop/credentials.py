"""Certificates in the folder layout of QEMU and nbdkit, made by the openssl program."""
import shutil
from pathlib import Path

from harness import run
from images import write

NEW_KEY = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "2")


class Authority:
    def __init__(self, name: str) -> None:
        self.folder = Path(name).resolve()
        write(self.folder / "revoked", b"")
        self.cert, self.key = self.folder / "ca-cert.pem", self.folder / "ca-key.pem"
        run(
            "openssl",
            "req",
            "-x509",
            *NEW_KEY,
            "-subj",
            f"/CN={name}",
            "-addext",
            "keyUsage=keyCertSign,cRLSign",
            "-keyout",
            self.key,
            "-out",
            self.cert,
        )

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

    def revoke(self, client: Path, server: Path) -> None:
        config = write(
            self.folder / "config", f"[ca]\ndefault_ca=ca\ndatabase={self.folder}/revoked\ndefault_md=sha256\n".encode()
        )
        command = ("openssl", "ca", "-config", config, "-cert", self.cert, "-keyfile", self.key)
        run(*command, "-revoke", client / "client-cert.pem")
        run(*command, "-gencrl", "-crldays", "2", "-out", server / "ca-crl.pem")

"""Writes a datastore of Proxmox Backup Server, from the description of its format."""
import base64
import ctypes
import hashlib
import hmac
import json
import os
import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Optional

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from harness import KIB
from images import PathName, write

TIME = "2025-07-14T14:20:02Z"
SNAPSHOT = f"vm/100/{TIME}"
# These are indexed by whether the blob is encrypted, and then by whether it is compressed.
MAGICS = (("42ab3807be8370a1", "31b958426fb6a37f"), ("7b6785be222d4cf0", "e6591bbf0bbfd80b"))
ZSTD = ctypes.CDLL("libzstd.so.1")
ZSTD.ZSTD_compress.restype = ctypes.c_size_t


def compressed(data: bytes) -> bytes:
    out = ctypes.create_string_buffer(len(data) + len(data) // 100 + KIB)
    return ctypes.string_at(
        out, ZSTD.ZSTD_compress(out, ctypes.c_size_t(len(out)), data, ctypes.c_size_t(len(data)), 1)
    )


def encrypted(key: bytes, data: bytes) -> bytes:
    """The IV, the tag and the ciphertext."""
    iv = os.urandom(16)
    sealed: bytes = AESGCM(key).encrypt(iv, data, None)
    return iv + sealed[-16:] + sealed[:-16]


class Key:
    def __init__(self, secret: bytes) -> None:
        self.secret = secret
        self.id_key = hashlib.pbkdf2_hmac("sha256", secret, b"_id_key", 10)
        self.fingerprint = self.digest(hashlib.sha256(b"Proxmox Backup Encryption Key Fingerprint").digest()).hex(":")

    def digest(self, data: bytes) -> bytes:
        return hashlib.sha256(data + self.id_key).digest()

    def file(self, path: PathName, passphrase: bytes = b"", kdf: str = "Scrypt") -> Path:
        salt, data, settings = os.urandom(32), self.secret, None
        if passphrase and kdf == "Scrypt":
            data = encrypted(hashlib.scrypt(passphrase, salt=salt, n=65536, r=8, p=1, maxmem=1 << 27, dklen=32), data)
            settings = {kdf: {"n": 65536, "r": 8, "p": 1, "salt": base64.b64encode(salt).decode()}}
        elif passphrase:
            data = encrypted(hashlib.pbkdf2_hmac("sha256", passphrase, salt, 65535), data)
            settings = {kdf: {"iter": 65535, "salt": base64.b64encode(salt).decode()}}
        fields = {"kdf": settings, "data": base64.b64encode(data).decode(), "fingerprint": self.fingerprint}
        return write(path, json.dumps(fields | {"hint": "the usual"}).encode())


def blob(data: bytes, key: Optional[Key] = None) -> bytes:
    payload = min(data, compressed(data), key=len)
    magic = bytes.fromhex(MAGICS[key is not None][payload != data])
    rest = encrypted(key.secret, payload) if key else payload
    return magic + struct.pack("<I", zlib.crc32(rest[32:] if key else rest)) + rest


class Datastore:
    """With `content` set to ".cnt", it has the layout of a datastore in S3."""

    def __init__(
        self, root: PathName = "store", key: Optional[Key] = None, chunk: int = 64 * KIB, content: str = ""
    ) -> None:
        self.root, self.key, self.chunk, self.content = Path(root), key, chunk, content

    def digest(self, data: bytes) -> bytes:
        return self.key.digest(data) if self.key else hashlib.sha256(data).digest()

    def chunk_path(self, data: bytes) -> Path:
        digest = self.digest(data).hex()
        return self.root / ".chunks" / digest[:4] / digest

    def add_disk(self, index: Path, disk: bytes) -> str:
        chunks = [disk[at : at + self.chunk] for at in range(0, len(disk), self.chunk)]
        for chunk in set(chunks):
            write(self.chunk_path(chunk), blob(chunk, self.key))
        digests = b"".join(map(self.digest, chunks))
        checksum = hashlib.sha256(digests)
        header = struct.pack("<8s24x32sQQ", bytes.fromhex("2f7f41ed91fd0fcd"), checksum.digest(), len(disk), self.chunk)
        write(index, header.ljust(4096, b"\0") + digests)
        return checksum.hexdigest()

    def add_snapshot(
        self,
        disks: Mapping[str, bytes],
        configs: Mapping[str, bytes] = {},
        at: str = SNAPSHOT,
        signer: Optional[Key] = None,
    ) -> Path:
        folder, signer = self.root / self.content / at, signer or self.key
        files = []
        for name, content in configs.items():
            stored = write(folder / f"{name}.blob", blob(content, self.key)).read_bytes()
            files.append((f"{name}.blob", len(stored), hashlib.sha256(stored).hexdigest()))
        for name, disk in disks.items():
            files.append((f"{name}.img.fidx", len(disk), self.add_disk(folder / f"{name}.img.fidx", disk)))
        mode = "encrypt" if self.key else "sign-only" if signer else "none"
        self.manifest: dict[str, Any] = {
            "backup-type": "vm",
            "backup-id": "100",
            "backup-time": 1752502802,
            "files": [{"filename": name, "size": size, "csum": csum, "crypt-mode": mode} for name, size, csum in files],
        }
        canonical = json.dumps(self.manifest, sort_keys=True, separators=(",", ":")).encode()
        self.manifest["signature"] = hmac.new(signer.id_key, canonical, "sha256").hexdigest() if signer else None
        self.manifest["unprotected"] = {"key-fingerprint": signer.fingerprint} if signer else {}
        self.store_manifest(folder)
        return folder

    def store_manifest(self, folder: Path) -> None:
        write(folder / "index.json.blob", blob(json.dumps(self.manifest, indent=2).encode()))

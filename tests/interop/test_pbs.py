"""Datastores of Proxmox Backup Server. No real one was to be had, so pbs.py writes them."""
import json
import shutil
from pathlib import Path
from typing import Optional

import nbd
import pytest

import pbs
from harness import DISKPORT, KIB, MIB, Server, Word, attempt, extents, info, refusal, refusal_to_serve, run
from images import assert_same, compressible, noise, poke, write
from outcomes import assert_reads, assert_unreadable, damage_found_in
from remote import Nginx

CHUNK = 64 * KIB
DISK = noise(CHUNK) + bytes(2 * CHUNK) + compressible(3 * CHUNK) + noise(CHUNK, 2) + bytes(1000)
DISKS = {"drive-efidisk0": b"firmware", "drive-scsi0": b"data" * KIB, "drive-scsi1": DISK}
CONFIG = {"qemu-server.conf": b"boot: order=ide2;scsi1\n"}
KEY = pbs.Key(bytes(range(32)))


def key_flags(key: Optional[pbs.Key]) -> list[Word]:
    return ["--keyfile", key.file("key.json")] if key else []


def test_the_writer_agrees_with_the_vectors_of_proxmox() -> None:
    assert KEY.fingerprint.replace(":", "") == "0eabd4460b6eb9ca345023dee2b778c790e54a1683b9659c0a57ae199090159b"


@pytest.mark.parametrize("key", [None, KEY])
def test_a_snapshot_has_the_parts_of_a_vma_and_holes_for_its_zero_chunks(key: Optional[pbs.Key]) -> None:
    store = pbs.Datastore(key=key)
    snapshot = store.add_snapshot(DISKS, CONFIG)
    for zeros in (bytes(CHUNK), bytes(1000)):
        store.chunk_path(zeros).unlink()
    with Server(snapshot, *key_flags(key)) as server:
        assert server.exports() == [*DISKS, *CONFIG]
        assert all(server.read(name) == content for name, content in (DISKS | CONFIG | {"": DISK}).items())
        assert [(start // CHUNK, flags) for start, _, flags in extents(server.connect())] == [
            (0, 0),
            (1, 3),
            (3, 0),
            (7, 3),
        ]
    assert info(snapshot, *key_flags(key))["virtual-size"] == len(DISK)
    run(DISKPORT, "check", snapshot, *key_flags(key))
    run(DISKPORT, "convert", snapshot, "out/", *key_flags(key))
    assert_same(Path("out/drive-scsi1.raw").read_bytes(), DISK)
    assert Path("out/qemu-server.conf").read_bytes() == CONFIG["qemu-server.conf"]


@pytest.mark.concurrent
def test_parallel_readers_get_chunks_of_the_usual_size() -> None:
    disk = b"".join(noise(KIB, seed) * 4 * KIB for seed in range(6)) + bytes(4 * MIB) + noise(MIB)
    snapshot = pbs.Datastore(key=KEY, chunk=4 * MIB).add_snapshot({"drive-scsi0": disk})
    with Server(snapshot, *key_flags(KEY)) as server:
        run("nbdcopy", "--threads=4", server.uri(), "copy")
    assert_same(Path("copy").read_bytes(), disk)


@pytest.mark.parametrize("content", ["", ".cnt"])
def test_a_whole_datastore_is_served_with_its_namespaces(content: str) -> None:
    store = pbs.Datastore("ns/store", content=content)
    places = [f"ns/a/ns/ns/{pbs.SNAPSHOT}", f"ns/vm/{pbs.SNAPSHOT}", pbs.SNAPSHOT]
    for place in places:
        store.add_snapshot({"drive-scsi0": place.encode()}, at=place)
    (store.add_snapshot({"unfinished": DISK}, at=f"vm/101/{pbs.TIME}") / "index.json.blob").unlink()
    container = store.add_snapshot({}, {"pct.conf": b""}, at=f"ct/102/{pbs.TIME}")
    write(store.root / ".chunks/0000/not-to-be-listed.raw", bytes(512))
    with Server(store.root) as server:
        assert server.exports() == [name for place in places for name in (place, f"{place}/drive-scsi0")]
        assert all(server.read(f"{place}/drive-scsi0") == place.encode() for place in places)
        assert "warning" not in server.log
    assert [backup["name"] for backup in info(store.root)["backups"]] == [f"ct/102/{pbs.TIME}", *places]
    checked = attempt(DISKPORT, "check", store.root)
    assert checked.returncode == 0 and checked.stdout.count("no damage found") == 3, checked
    assert "skipped: this backup of" in checked.stderr
    assert run(DISKPORT, "convert", "-x", f"{places[1]}/drive-scsi0", store.root, "-") == places[1]
    assert "holds files and no disk" in refusal_to_serve(container)
    with Nginx() as web:
        url = web.url(pbs.Datastore("web", content=content).add_snapshot(DISKS, CONFIG, at=places[0]))
        assert_reads(DISK, f"{url}/index.json.blob")


def test_chunks_outside_a_served_directory_have_to_be_allowed() -> None:
    pbs.Datastore().add_snapshot({"disk": DISK})
    assert "serve the whole datastore" in refusal_to_serve("--confine", f"store/{pbs.SNAPSHOT}")
    with Server("store/vm") as server, pytest.raises(nbd.Error):
        server.connect(f"100/{pbs.TIME}")
    assert_reads(DISK, "store/vm", "--allow-path", "store", export=f"100/{pbs.TIME}")


@pytest.mark.parametrize("number", [1e132, 1.5, -1])
@pytest.mark.parametrize("member", ["backup-time", "size"])
def test_a_number_in_a_manifest_must_be_a_count(member: str, number: float) -> None:
    store = pbs.Datastore()
    snapshot = store.add_snapshot({"disk": DISK})
    (store.manifest["files"][0] if member == "size" else store.manifest)[member] = number
    store.store_manifest(snapshot)
    assert "no valid manifest" in refusal_to_serve(snapshot)


def test_a_snapshot_without_its_datastore_says_what_is_missing() -> None:
    shutil.copytree(pbs.Datastore().add_snapshot(DISKS, CONFIG), "a/b/c/copy")
    assert "directory .chunks, which is missing" in refusal_to_serve("a/b/c/copy")
    for name in ("drive-scsi0.img.fidx", "qemu-server.conf.blob"):
        assert "give the directory of a snapshot" in refusal_to_serve(f"a/b/c/copy/{name}")


@pytest.mark.parametrize("key", [None, KEY])
def test_a_missing_empty_or_bad_chunk_is_an_error_until_it_is_back(key: Optional[pbs.Key]) -> None:
    store = pbs.Datastore(key=key)
    snapshot, chunk = store.add_snapshot({"disk": DISK}), store.chunk_path(DISK[:CHUNK])
    sound = chunk.read_bytes()
    faults = {
        "is an empty file": b"",
        "fails its CRC": sound[:-1] + bytes([sound[-1] ^ 1]),
        "has no valid header": sound[1:],
        "does not match its digest": pbs.blob(noise(CHUNK, 1), key),
        "is too short": pbs.blob(DISK[: CHUNK - 1], key),
        "is too large": pbs.blob(bytes(CHUNK + 1), key),
        "encrypted, but": pbs.blob(DISK[:CHUNK], None if key else KEY),
        **({"fails its authentication": pbs.blob(DISK[:CHUNK], pbs.Key(bytes(32)))} if key else {}),
    }
    for cause, stored in faults.items():
        write(chunk, stored)
        assert cause in damage_found_in(snapshot, *key_flags(key))
    chunk.unlink()
    assert "is missing" in refusal("convert", snapshot, "copy.raw", *key_flags(key))
    assert_reads(bytes(CHUNK) + DISK[CHUNK:], "--salvage", snapshot, *key_flags(key))
    write(f"{chunk}.0.bad", b"corrupt")
    with Server(snapshot, *key_flags(key)) as server:
        assert_unreadable(server.connect(), 0)
        server.await_log("has failed a verification")
        write(chunk, sound)
        assert_same(server.read(), DISK)


@pytest.mark.parametrize(
    "name, offset, cause",
    [
        ("disk.img.fidx", 4100, "fails its checksum"),
        ("disk.img.fidx", 64, "disagree on the disk's size"),
        ("disk.img.fidx", 72, "has no valid header"),
        ("qemu-server.conf.blob", 14, "not the file that the manifest lists"),
        ("index.json.blob", 30, "fails its CRC"),
    ],
)
def test_the_files_of_a_snapshot_are_verified(name: str, offset: int, cause: str) -> None:
    snapshot = pbs.Datastore().add_snapshot({"disk": DISK}, CONFIG)
    poke(snapshot / name, offset, b"\x55")
    assert cause in refusal_to_serve(snapshot)


def test_the_signature_is_verified_and_cannot_be_removed() -> None:
    store = pbs.Datastore(key=KEY)
    snapshot = store.add_snapshot({"disk": DISK})
    assert "encrypted with the key 0e:ab:d4:46:0b:6e:b9:ca; give its key with --keyfile" in refusal_to_serve(snapshot)
    assert info(snapshot)["encrypted"] and info(snapshot)["parts"][0]["size"] == len(DISK)
    other = pbs.Key(bytes(32)).file("other.json")
    assert "wrong key" in refusal_to_serve(snapshot, "--keyfile", other)
    store.manifest["unprotected"]["notes"] = "anyone may change these"
    store.store_manifest(snapshot)
    assert_reads(DISK, snapshot, "--keyfile", other, *key_flags(KEY))
    for member, value, cause in (("backup-id", "101", "signature is wrong"), ("signature", None, "has been removed")):
        store.manifest[member] = value
        store.store_manifest(snapshot)
        assert cause in refusal_to_serve(snapshot, *key_flags(KEY))


def test_a_signed_snapshot_can_be_read_without_its_key() -> None:
    snapshot = pbs.Datastore().add_snapshot({"disk": DISK}, signer=KEY)
    assert "to verify that, give its key" in assert_reads(DISK, snapshot)
    assert "to verify that" not in assert_reads(DISK, snapshot, *key_flags(KEY))


@pytest.mark.parametrize("kdf", ["Scrypt", "PBKDF2"])
def test_a_key_file_may_have_a_passphrase(kdf: str, monkeypatch: pytest.MonkeyPatch) -> None:
    flags: list[Word] = [
        pbs.Datastore(key=KEY).add_snapshot({"disk": DISK}),
        "--keyfile",
        KEY.file("key.json", b"secret", kdf),
    ]
    assert "--passphrase-file" in refusal_to_serve(*flags)
    assert 'its hint is "the usual"' in refusal_to_serve(*flags, "--passphrase-file", write("wrong", b"guess"))
    assert_reads(DISK, *flags, "--passphrase-file", write("right", b"secret\n"))
    monkeypatch.setenv("PBS_ENCRYPTION_PASSWORD", "guess")
    assert "PBS_ENCRYPTION_PASSWORD is not its passphrase" in refusal_to_serve(*flags)
    monkeypatch.setenv("PBS_ENCRYPTION_PASSWORD", "secret")
    assert_reads(DISK, *flags)


def test_a_key_file_may_come_from_paper_and_a_bad_one_is_not_quoted() -> None:
    snapshot, text = pbs.Datastore(key=KEY).add_snapshot({"disk": DISK}), KEY.file("key").read_text()
    paper = f"\ufeff-----BEGIN PROXMOX BACKUP KEY-----\r\n{text}\r\n-----END PROXMOX BACKUP KEY-----\r\n"
    write("settings.toml", f'[[export]]\nname = ""\npath = "{snapshot.resolve()}"\nkeyfile = "key"\n'.encode())
    write("key", paper.encode())
    assert_reads(DISK, "--config", "settings.toml")
    data = json.loads(text)["data"]
    for bad in ("", text.replace(data + '"', data), text.replace(data, data[4:]), text.replace(data, "B" + data[1:])):
        message = refusal_to_serve(snapshot, "--keyfile", write("key", bad.encode()))
        assert "it is not a key file" in message and data[4:20] not in message


def test_a_datastore_lists_only_the_snapshots_whose_key_has_been_given() -> None:
    pbs.Datastore(key=KEY).add_snapshot({"disk": DISK})
    for key, listed in ((None, 0), (pbs.Key(bytes(32)), 0), (KEY, 2)):
        with Server("store", *key_flags(key)) as server:
            assert len(server.exports()) == listed


def test_salvaging_gives_the_other_disks_of_a_snapshot_but_no_other_main_one() -> None:
    snapshot = pbs.Datastore().add_snapshot(DISKS, CONFIG)
    (snapshot / "drive-scsi1.img.fidx").unlink()
    assert "drive-scsi1.img.fidx" in damage_found_in(snapshot)
    assert_reads(DISKS["drive-scsi0"], "--salvage", snapshot, export="drive-scsi0")
    assert "it has no main disk" in refusal("convert", "--salvage", snapshot, "copy.raw")

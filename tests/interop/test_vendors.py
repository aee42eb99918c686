"""Chains and snapshots that the programs of Microsoft, VirtualBox, Xen and Proxmox have written."""
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import pytest

from harness import DISKPORT, GIB, Server, Word, corpus, info, refusal, refusal_to_serve, run
from images import write


def unpack(name: str) -> list[Any]:
    entries = [(path, entry) for path, entry in corpus("vendors") if entry["file"].startswith(name)]
    for path, entry in entries:
        unpacked = path.name.removesuffix(".zst")
        run("zstd", "-qdf", "--sparse", path, "-o", unpacked)
        os.chmod(unpacked, 0o644)
        if unpacked.endswith(".tar"):
            run("tar", "xf", unpacked)
        entry.setdefault("open", unpacked)
    assert entries
    return [entry for _, entry in entries]


def digest_of(*arguments: Word) -> str:
    with Server(*arguments) as server:
        digest = hashlib.sha256(server.read()).hexdigest()
        assert "warning" not in server.log
    return digest


@pytest.mark.parametrize(
    "name",
    [
        *("dfvfs", "adiskreader", "blktap/chain", "blktap/padded-chain", "blktap/raw-parent", "virtualbox/with-iso"),
        *(f"virtualbox/{kind}-chain" for kind in ("vdi", "vhd", "vhd-fixed", "vmdk", "vmdk-split")),
        *(f"virtualbox/{kind}-snapshot-deleted" for kind in ("vdi", "vhd", "vmdk")),
    ],
)
def test_the_disk_is_the_one_that_its_maker_reads(name: str) -> None:
    for entry in unpack(name):
        run(DISKPORT, "convert", "--force", entry["open"], "disk.raw")
        assert digest_of("disk.raw") == digest_of(entry["open"]) == entry["guest_sha256"], entry["file"]


def test_a_vhd_that_virtualbox_has_enlarged_has_its_new_size() -> None:
    (entry,) = unpack("virtualbox/grown")
    with Server(entry["open"]) as server:
        handle = server.connect()
        assert (handle.get_size(), handle.pread(11, 15 * GIB)) == (entry["virtual_size"], b"late sector")
    run(DISKPORT, "create", "-f", "qcow2", "-b", entry["open"], "top.qcow2")
    assert info("top.qcow2")["backing-filename-format"] == "diskport-vpc"


def test_a_vhd_that_xen_has_encrypted_is_refused() -> None:
    assert "Xen has encrypted it" in refusal("convert", unpack("blktap/encrypted")[0]["open"], "disk.raw")


def test_the_partitions_of_a_dynamic_disk_are_no_file_systems() -> None:
    for entry in unpack("ldm"):
        volumes = json.loads(run(DISKPORT, "volumes", "--json", entry["open"]))["volumes"]
        assert {volume["type"] for volume in volumes} - {None} == {"LDM_member"}, entry["file"]


def test_the_origin_of_thin_snapshots_is_not_written() -> None:
    image = unpack("lvm/external-origin")[0]["open"]
    assert "corrupt its LVM snapshots" in refusal_to_serve("--volume", "vg/base", image)
    run(DISKPORT, "serve", "-r", "--run", "true", "--volume", "vg/base", image)


def test_snapshots_that_the_code_of_proxmox_has_written() -> None:
    (entry,) = unpack("pbs")
    passphrase = write("passphrase", entry["passphrase"].encode())
    for number, (snapshot, kind) in enumerate(entry["snapshots"].items()):
        key = ["--keyfile", kind.split()[-1], f"--passphrase-file={passphrase}"] if "keys/" in kind else []
        run(DISKPORT, "convert", *key, snapshot, f"{number}/")
        found = {path.name.removesuffix(".raw"): path.read_bytes() for path in Path(str(number)).iterdir()}
        assert {name: hashlib.sha256(data).hexdigest() for name, data in found.items()} == {
            name: part["sha256"] for name, part in entry["parts_of_each"].items()
        }

"""Objects in Ceph's S3 gateway, put there by AWS's own library."""
import errno
import json
import os
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import botocore.config
import botocore.session
import nbd
import pytest

import pbs
import vma
from harness import DISKPORT, KIB, MIB, Server, errno_of, info, refusal, refusal_to_serve, run
from images import assert_same, convert, create, noise, write
from manifests import assert_hashes, sound_archives
from remote import Proxy, using_ceph

pytestmark = pytest.mark.ceph
DATA = noise(3 * MIB)
KEYS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")


class Bucket:
    def __init__(self) -> None:
        self.name = uuid.uuid4().hex
        self.endpoint = os.environ["AWS_ENDPOINT_URL"]
        self.port = int(self.endpoint.rsplit(":", 1)[1])
        self.client = self.client_for("s3")
        self.client.create_bucket(Bucket=self.name)

    def client_for(self, service: str) -> Any:
        config = botocore.config.Config(signature_version="s3v4" if service == "s3" else "v4")
        return botocore.session.Session().create_client(service, "us-east-1", endpoint_url=self.endpoint, config=config)

    def put(self, key: str, data: bytes = DATA, **options: str) -> str:
        self.client.put_object(Bucket=self.name, Key=key, Body=data, **options)
        return self.url(key)

    def url(self, key: str = "") -> str:
        return f"s3://{self.name}/{key}"


@pytest.fixture
def bucket() -> Iterator[Bucket]:
    with using_ceph():
        yield Bucket()


def without_keys(monkeypatch: pytest.MonkeyPatch) -> str:
    """Returns them as lines for a profile."""
    lines = "".join(f"{name.lower()} = {os.environ[name]}\n" for name in KEYS)
    for name in KEYS:
        monkeypatch.delenv(name)
    return lines


def test_corpus_gives_its_hashes(bucket: Bucket) -> None:
    archives = list(sound_archives())
    for path, _ in archives:
        bucket.put(f"dump/{path.name}", path.read_bytes())
    with Server(bucket.url("dump/")) as server:
        for path, entry in archives:
            assert_hashes(server, entry, f"{path.name}/")


def test_a_prefix_with_any_legal_key(bucket: Bucket) -> None:
    names = ["a b+c.raw", "100%41&x=?#.raw", "ü/日本.raw", "a//b.raw", "/first.raw", "./c.raw", "../d.raw"]
    names += ["<&>'\"\\.raw", "line\nbreak\x01.raw", "both.raw", "both.raw/inner.raw", "~*(:;,@!$).raw"]
    for name in names:
        bucket.put(f"a b/{name}", name.encode())
    for other in ("a b/folder/", "a b/notes.txt", "a b.raw", "outside.raw"):
        bucket.put(other, b"")
    with Server(bucket.url("a b/")) as server:
        assert sorted(server.exports()) == sorted(names)
        assert [server.read(name).decode() for name in names] == names
        assert server.connect(names[0]).is_read_only()
        for name in ("../outside.raw", "none.raw", "folder", "a/" * 2000 + "a"):
            with pytest.raises(nbd.Error):
                server.connect(name)
    assert info(bucket.url(f"a b/{names[1]}"))["virtual-size"] == len(names[1])


def test_a_listing_of_several_pages(bucket: Bucket) -> None:
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: bucket.put(f"m {number}/", b""), range(1005)))
    for name in ("a.raw", "z.raw"):
        bucket.put(name, b"data")
    with Server(f"s3://{bucket.name}") as server:
        assert server.exports() == ["a.raw", "z.raw"]


def test_a_backing_chain_and_an_index_beside(bucket: Bucket) -> None:
    convert(DATA, "100/base.qcow2")
    create("101/clone.qcow2", len(DATA), backing="../100/base.qcow2")
    run("zstd", "-q", "--rm", write("102/b.vma", vma.archive({"drive-scsi0": DATA})))
    run(DISKPORT, "index", "--beside", "102/b.vma.zst")
    for path in Path().glob("10?/*"):
        bucket.put(f"images/{path}", path.read_bytes())
    assert f"--allow-url {bucket.url('images/100/')}" in refusal_to_serve(bucket.url("images/101/clone.qcow2"))
    with Server(bucket.url("images/")) as server:
        assert server.read("101/clone.qcow2") == server.read("102/b.vma.zst") == DATA
        assert "index" not in server.log


def test_anonymous_access(bucket: Bucket, monkeypatch: pytest.MonkeyPatch) -> None:
    public, private = bucket.put("public", ACL="public-read"), bucket.put("private")
    without_keys(monkeypatch)
    with Server(public) as server:
        assert_same(server.read(), DATA)
    assert "no credentials were found" in refusal_to_serve(private)


def test_a_presigned_url(bucket: Bucket) -> None:
    bucket.put("a.raw")
    with Server(bucket.client.generate_presigned_url("get_object", {"Bucket": bucket.name, "Key": "a.raw"})) as server:
        assert_same(server.read(), DATA)


def test_a_profile_with_a_region_and_virtual_hosts(bucket: Bucket, monkeypatch: pytest.MonkeyPatch) -> None:
    url = bucket.put("a.raw")
    with Proxy(bucket.port) as proxy:
        write(os.environ["AWS_SHARED_CREDENTIALS_FILE"], f"[backup]\n{without_keys(monkeypatch)}".encode())
        profile = (
            f"region = eu-west-1\nendpoint_url = http://localhost:{proxy.port}\ns3 =\n  addressing_style = virtual"
        )
        write(os.environ["AWS_CONFIG_FILE"], f"[default]\nregion = other\n[profile backup]\n{profile}".encode())
        for name in ("AWS_ENDPOINT_URL", "AWS_REGION"):
            monkeypatch.delenv(name)
        monkeypatch.setenv("AWS_PROFILE", "backup")
        with Server(url) as server:
            assert_same(server.read(), DATA)
        for expected in ("GET /a.raw ", f"Host: {bucket.name}.localhost:", "/eu-west-1/s3/"):
            assert expected.encode() in proxy.requests[0]


def policy(**statement: Any) -> str:
    return json.dumps({"Version": "2012-10-17", "Statement": [{"Effect": "Allow", **statement}]})


def test_a_session_token(bucket: Bucket, monkeypatch: pytest.MonkeyPatch) -> None:
    url = bucket.put("a.raw")
    role = f"--role-name={bucket.name}"
    trust = policy(Action="sts:AssumeRole", Principal={"AWS": ["arn:aws:iam:::user/test"]})
    run("radosgw-admin", "role", "create", role, "--assume-role-policy-doc", trust)
    rights = policy(Action="s3:GetObject", Resource="arn:aws:s3:::*")
    run("radosgw-admin", "role-policy", "put", role, "--policy-name=read", "--policy-doc", rights)
    sts = bucket.client_for("sts")
    issued = sts.assume_role(RoleArn=f"arn:aws:iam:::role/{bucket.name}", RoleSessionName="test")["Credentials"]
    for name, field in zip(KEYS, ("AccessKeyId", "SecretAccessKey")):
        monkeypatch.setenv(name, issued[field])
    assert "403" in refusal_to_serve(url)
    monkeypatch.setenv("AWS_SESSION_TOKEN", issued["SessionToken"])
    with Server(url) as server:
        assert_same(server.read(), DATA)


def test_renewed_keys_are_taken_from_the_file(bucket: Bucket, monkeypatch: pytest.MonkeyPatch) -> None:
    url = bucket.put("a.raw")
    lasting = without_keys(monkeypatch)
    key = ("--uid=test", f"--access-key={bucket.name}")
    run("radosgw-admin", "key", "create", *key, "--secret=passing")
    file = os.environ["AWS_SHARED_CREDENTIALS_FILE"]
    write(file, f"[default]\naws_access_key_id={bucket.name}\naws_secret_access_key=passing".encode())
    with Server(url) as server:
        handle = server.connect()
        run("radosgw-admin", "key", "rm", *key)
        assert errno_of(handle.pread, KIB, MIB) == errno.EIO
        write(file, f"[default]\n{lasting}".encode())
        assert handle.pread(KIB, MIB) == DATA[MIB:][:KIB]


def test_a_replaced_object_gives_an_error(bucket: Bucket) -> None:
    with Server(bucket.put("a.raw")) as server:
        handle = server.connect()
        bucket.put("a.raw", noise(len(DATA), 1))
        assert errno_of(handle.pread, KIB, MIB) == errno.EIO


def test_mistakes(bucket: Bucket) -> None:
    url = bucket.put("dump/a.raw")
    assert "end it with a slash" in refusal("info", bucket.url("dump"))
    assert "NoSuchBucket" in refusal_to_serve("s3://none/")
    assert "prefix" in refusal("info", bucket.url("dump/"))
    with Server("--writable", bucket.url("dmp/")) as server:
        assert "no object has this prefix" in server.log and "served read-only" in server.log
    for name, value, expected in (
        ("AWS_SECRET_ACCESS_KEY", "wrong", "check the credentials"),
        ("AWS_SECRET_ACCESS_KEY", "", "set both"),
        ("AWS_PROFILE", "none", "AWS_PROFILE"),
        ("AWS_ENDPOINT_URL", "127.0.0.1:1", "endpoint"),
        ("AWS_REGION", "a/b", "region"),
    ):
        assert expected in refusal("info", url, env=os.environ | {name: value})


@pytest.mark.parametrize("content", ["", ".cnt"])
def test_a_datastore_of_proxmox_backup_server_is_read_from_its_bucket(bucket: Bucket, content: str) -> None:
    store, place = pbs.Datastore(chunk=MIB, content=content), f"ns/a/{pbs.SNAPSHOT}"
    snapshot = store.add_snapshot({"drive-scsi0": DATA}, at=place)
    files = {str(path): path.read_bytes() for path in store.root.rglob("*") if path.is_file()}
    # These fill more than one page of a listing, and would be offered if they were looked at.
    files |= {f"store/.chunks/0000/{number}.raw": bytes(512) for number in range(0 if content else 1001)}
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(bucket.put, files, files.values()))
    with Server(bucket.url("store/")) as server:
        assert server.exports() == [place, f"{place}/drive-scsi0"]
        assert_same(server.read(f"{place}/drive-scsi0"), DATA)
    assert info(bucket.url(f"{snapshot}/"))["format"] == "pbs"
    bucket.client.delete_object(Bucket=bucket.name, Key=str(store.chunk_path(DATA[:MIB])))
    with Server(bucket.url(f"{snapshot}/")) as server:
        assert errno_of(server.connect().pread, 512, 0) == errno.EIO
        assert server.connect().pread(512, MIB) == DATA[MIB : MIB + 512]

"""Images and backups on a web server."""
import base64
import hashlib
import json
import os
import shutil
import time
from pathlib import Path

import pytest

import vma
from credentials import Authority
from harness import DISKPORT, KIB, MIB, Server, attempt, info, read_in_random_order, refusal, refusal_to_serve, run
from images import assert_same, compress, compressible, convert, create, noise, qemu_info, qemu_read, settings, write
from manifests import assert_hashes, sound_archives
from remote import Nginx, Proxy

DATA = noise(6 * MIB + 512)
PASSWORD = "s3cr/et@"
ENCODED_PASSWORD = "s3cr%2Fet%40"


def protected() -> str:
    return f"auth_basic disks; auth_basic_user_file {write('users', f'anna:{{PLAIN}}{PASSWORD}'.encode()).resolve()};"


def test_corpus_gives_its_hashes() -> None:
    with Nginx() as web:
        for path, entry in sound_archives():
            os.symlink(path, path.name)
            with Server(web.url(path.name)) as server:
                assert_hashes(server, entry)


@pytest.mark.concurrent
@pytest.mark.parametrize("name, flags", [("a.raw", ()), ("a.qed", ()), ("a.qcow2", ()), ("a b%.qcow2", ("-c",))])
def test_each_format_is_served_read_only(name: str, flags: tuple[str, ...]) -> None:
    convert(DATA, name, *flags)
    with Nginx() as web, Server("--cache-size=2M", web.url(name.replace("%", "%25"))) as server:
        assert server.connect().is_read_only()
        assert_same(read_in_random_order(server.connect()), DATA)
        run("nbdcopy", "-C2", "--threads=2", server.uri(), "copy")
    assert_same(Path("copy").read_bytes(), DATA)


@pytest.mark.parametrize("size", [0, 1, 64 * KIB, 64 * KIB + 1])
def test_sizes_around_the_first_block(size: int) -> None:
    write("a.raw", DATA[:size])
    with Nginx() as web, Server(web.url("a.raw")) as server:
        assert_same(server.read(), DATA[:size])


def test_each_command_takes_a_url() -> None:
    convert(DATA, "a.qcow2")
    run("qemu-img", "snapshot", "-c", "before", "a.qcow2")
    run("zstd", "-q", write("b.vma", vma.archive({"drive-scsi0": DATA})))
    with Nginx() as web:
        image, backup = web.url("a.qcow2"), web.url("b.vma.zst")
        assert info(image)["virtual-size"] == len(DATA) and info(backup)["format"] == "vma"
        assert "before" in run(DISKPORT, "snapshot", "list", image)
        for url in (image, backup):
            assert "no damage" in run(DISKPORT, "check", url)
            assert len(json.loads(run(DISKPORT, "volumes", "--json", url))["volumes"]) == 1
            run(DISKPORT, "convert", "--force", url, "copy")
            assert_same(Path("copy").read_bytes(), DATA)
        run(DISKPORT, "index", backup)
        run(DISKPORT, "index", "--prune")
        with Server("--snapshot", backup) as server:
            assert "indexing" not in server.log
            server.connect().pwrite(b"new", 0)
            assert_same(server.read(), b"new" + DATA[3:])
        assert "read-only" in refusal("resize", image, "+1M")
        assert "can only be read" in refusal("convert", "--force", "a.qcow2", web.url("new.raw"))
        assert "local file" in refusal("create", "-f", "raw", web.url("new.raw"), "1M")
        assert "upload" in refusal("index", "--beside", backup)


def test_names_of_exports_and_files() -> None:
    write("a=b.raw", DATA)
    with Nginx() as web:
        shadowed = write(web.url("local.raw"), b"local")
        config = settings(f'[[export]]\npath = "{web.url("a=b.raw")}?token=1"\nremote-timeout = 5\n')
        with Server(web.url("a=b.raw?x=y"), f"named={web.url('a=b.raw?z=1')}", web.url(shadowed.name)) as server:
            assert sorted(server.exports()) == ["a=b.raw", "local.raw", "named"]
            assert server.read("local.raw") == b"local" and server.read("named") == DATA
        with Server("--config", config) as server:
            assert_same(server.read("a=b.raw"), DATA)


def test_mistakes_in_a_url() -> None:
    write("dump/a.raw", DATA)
    with Nginx("autoindex on;") as web:
        assert "web page" in attempt(DISKPORT, "info", web.url("dump")).stderr
        assert "directory" in refusal("info", web.url("dump/"))
        assert "write http://" in refusal("info", web.url("dump/a.raw").replace("http", "https"))
        assert "starts with http://" in refusal("info", web.url("dump/a.raw").replace("http", "ftp"))


def test_a_local_image_loads_no_client_library() -> None:
    with Server(create("a.qcow2")) as server:
        server.read()
        loaded = Path(f"/proc/{server.process.pid}/maps").read_text()
    assert "libc.so" in loaded
    assert not [name for name in ("libcurl", "libnbd", "librbd", "libexpat") if name in loaded]


@pytest.mark.parametrize(
    "url, library, package",
    [
        ("http://127.0.0.1:1/a", "libcurl.so.4", "libcurl4"),
        ("nbd://127.0.0.1:1", "libnbd.so.0", "libnbd0"),
        ("rbd:pool/a", "librbd.so.1", "librbd1"),
    ],
)
def test_a_missing_library_names_its_package(url: str, library: str, package: str) -> None:
    write(f"broken/{library}", b"")
    assert f"install the package {package}" in refusal("info", url, env=os.environ | {"LD_LIBRARY_PATH": "broken"})


def test_a_sequential_reader_gets_few_requests_on_kept_connections_and_then_the_cache() -> None:
    data = noise(24 * MIB)
    write("a.raw", data)
    with Nginx() as web, Proxy(web.port) as proxy, Server(f"{proxy.origin}/a.raw") as server:
        handle = server.connect()
        assert_same(b"".join(handle.pread(32 * KIB, at) for at in range(0, len(data), 32 * KIB)), data)
        requests = len(proxy.requests)
        assert requests < 100 and proxy.transferred < len(data) + MIB
        assert len({connection for connection, *_ in web.requests()}) < requests / 2
        assert_same(read_in_random_order(handle), data)
        assert len(proxy.requests) == requests


def test_a_random_reader_gets_no_read_ahead() -> None:
    os.truncate(write("a.raw", b""), 1 << 40)
    with Nginx() as web, Proxy(web.port) as proxy, Server(f"{proxy.origin}/a.raw") as server:
        handle = server.connect()
        before = proxy.transferred
        for number in range(1, 21):
            handle.pread(4 * KIB, number * 7919 % 1000 << 30)
        assert proxy.transferred - before < 20 * 65 * KIB


def test_a_private_authority(monkeypatch: pytest.MonkeyPatch) -> None:
    write("a.raw", DATA)
    authority = Authority("authority")
    with Nginx() as plain, Nginx(
        f"location /down {{ return 302 {plain.url('a.raw')}; }}", authority.issue("server", "server")
    ) as web:
        assert "--ca-file" in refusal_to_serve(web.url("a.raw"))
        assert "not trusted" in refusal_to_serve("--ca-file", Authority("other").cert, web.url("a.raw"))
        wrong_host = web.url("a.raw").replace("127.0.0.1", "other.localhost")
        assert "not trusted" in refusal_to_serve("--ca-file", authority.cert, wrong_host)
        assert "missing.pem" in refusal_to_serve("--ca-file", "missing.pem", web.url("a.raw"))
        assert "encryption" in refusal_to_serve("--ca-file", authority.cert, web.url("down"))
        with Server("--ca-file", authority.cert, web.url("a.raw")) as server:
            assert_same(server.read(), DATA)
        monkeypatch.setenv("CURL_CA_BUNDLE", str(authority.cert))
        assert info(web.url("a.raw"))["format"] == "raw"


def test_credentials_come_from_the_url_or_netrc_and_never_show() -> None:
    run("zstd", "-q", write("b.vma", vma.archive({"drive-scsi0": DATA})))
    with Nginx(protected()) as web:
        assert ".netrc" in refusal_to_serve(web.url("b.vma.zst"))
        url = web.url("b.vma.zst?sig=s3cret").replace("//", f"//anna:{ENCODED_PASSWORD}@")
        with Server("-v", url, "plain=b.vma") as server:
            assert_same(server.read("b.vma.zst"), DATA)
            shown = server.log + " ".join(server.exports())
        shown += run(DISKPORT, "info", "--json", url) + run(DISKPORT, "check", "--json", url)
        shown += refusal_to_serve("--volume=none", url) + refusal_to_serve(url.replace("b.vma", "none"))
        shown += refusal_to_serve(url.replace(ENCODED_PASSWORD, PASSWORD))
        shown += refusal_to_serve(url.replace(ENCODED_PASSWORD, "a s3cret")) + refusal_to_serve(f"{url} s3cret")
        shown += refusal("create", "-f", "qcow2", "-b", url, "top.qcow2")
        run("qemu-img", "create", "-q", "-f", "qcow2", "-u", "-b", url, "-F", "raw", "top.qcow2", "1M")
        described = attempt(DISKPORT, "info", "top.qcow2")
        shown += described.stdout + described.stderr
        bad_proxy = {"http_proxy": "socks5://anna:s3cret@127.0.0.1:99999", "no_proxy": ""}
        shown += refusal("info", url, env=os.environ | bad_proxy)
        assert "s3cr" not in shown
        write(os.environ["NETRC"], f"machine 127.0.0.1 login anna password {PASSWORD}\n".encode())
        assert info(web.url("b.vma.zst"))["format"] == "vma"


def test_credentials_do_not_follow_a_redirect_to_another_server() -> None:
    write("a.raw", DATA)
    with Nginx() as other, Nginx(f"location /a {{ return 307 {other.url('a.raw')}; }}") as web:
        with Server(web.url("a").replace("//", "//anna:secret@")) as server:
            assert_same(server.read(), DATA)
        assert {request[4][:5] for request in web.requests()} == {"Basic"}
        assert {request[4] for request in other.requests()} == {"-"}


def test_a_proxy_from_the_environment(monkeypatch: pytest.MonkeyPatch) -> None:
    write("a.raw", DATA)
    with Nginx() as web, Proxy(web.port) as proxy:
        monkeypatch.setenv("http_proxy", proxy.origin)
        with Server("http://images.invalid/a.raw") as server:
            assert_same(server.read(), DATA)
        assert proxy.requests[0].startswith(b"GET http://images.invalid/a.raw ")


def test_a_signed_redirect_is_renewed_when_it_expires() -> None:
    write("signed/a.raw", DATA)
    check = """location /signed { secure_link $arg_md5,$arg_expires; secure_link_md5 "$secure_link_expires key";
        if ($secure_link != "1") { return 403; } }
        location /latest { return 302 /signed/a.raw?SIGNATURE; }"""

    def signature(expires: int) -> bytes:
        digest = base64.urlsafe_b64encode(hashlib.md5(f"{expires} key".encode()).digest()).rstrip(b"=")
        return b"md5=%s&expires=%d" % (digest, expires)

    with Nginx(check + "absolute_redirect off;") as web, Proxy(web.port) as proxy:
        proxy.tamper = lambda data: data.replace(b"SIGNATURE", signature(int(time.time()) + 1))
        with Server(f"{proxy.origin}/latest") as server:
            handle = server.connect()
            assert handle.pread(512, MIB) == DATA[MIB:][:512]
            time.sleep(2.1)
            assert handle.pread(512, 5 * MIB) == DATA[5 * MIB :][:512]
    assert ["403", "302", "206"] == [request[1] for request in web.requests()[-3:]]


def test_redirects_that_do_not_end_or_leave_http() -> None:
    with Nginx("location /loop { return 302 /loop; } location /out { return 302 file:///etc/passwd; }") as web:
        assert "do not end" in refusal_to_serve(web.url("loop"))
        assert "refused" in refusal_to_serve(web.url("out"))


@pytest.mark.parametrize(
    "server_settings", ["max_ranges 0;", "etag off; add_header Last-Modified '';", "ssi on; ssi_types *;"]
)
def test_without_ranges_or_a_validator_it_is_downloaded_once(server_settings: str) -> None:
    data = compressible(3 * MIB) + bytes(MIB)
    size = compress("gzip", data, "a.raw.gz").stat().st_size
    with Nginx(server_settings) as web, Proxy(web.port) as proxy, Server(f"{proxy.origin}/a.raw.gz") as server:
        for _ in range(2):
            assert_same(server.read(), data)
        assert "downloading: 100%" in server.log and size > MIB
        assert len([request for request in proxy.requests if b"Range" not in request]) == 1


def test_a_backing_chain_stays_in_the_remote_directory() -> None:
    base = convert(DATA, "100/below/base.qcow2").resolve()
    create("100/top.qcow2", len(DATA), backing="below/base.qcow2")
    create("101/clone.qcow2", len(DATA), backing="../100/below/base.qcow2")
    create("101/local.qcow2", len(DATA), backing=base)
    with Nginx() as web:
        with Server(web.url("100/top.qcow2")) as server:
            assert_same(server.read(), DATA)
        assert f"--allow-url {web.url('100/below/')}" in refusal_to_serve(web.url("101/clone.qcow2"))
        with Server("--allow-url", web.url("100/"), web.url("101/clone.qcow2")) as server:
            assert_same(server.read(), DATA)
        allowing_all = ("--allow-path", "/", "--allow-url", web.origin)
        assert "cannot name a local file" in refusal_to_serve(*allowing_all, web.url("101/local.qcow2"))
        with Server("--backing", base, web.url("101/local.qcow2")) as server:
            assert_same(server.read(), DATA)


def test_a_url_inside_an_image_is_fetched_only_within_an_allowed_prefix() -> None:
    shutil.copy(write("public/base.raw", DATA), write("private/base.raw", b""))
    with Nginx("location /public/out.raw { return 302 /private/base.raw; }") as web:
        allowed = ("--allow-url", web.url("public/"))
        run(DISKPORT, "create", "-f", "qcow2", "-b", web.url("public/base.raw"), "top.qcow2")
        before = len(web.requests())
        assert " ".join(allowed) in refusal_to_serve("top.qcow2")
        assert "refused" in refusal_to_serve("--allow-url", web.origin[:-1], "top.qcow2")
        for path in ("public/../private/base.raw", "public/%2e%2e/private/base.raw", "public/out.raw"):
            assert "refused" in refusal_to_serve(*allowed, create("bad.qcow2", backing=web.url(path)))
        create("up/top.qcow2", backing="../public/out.raw")
        assert "redirect" in refusal_to_serve(*allowed, web.url("up/top.qcow2"))
        assert "/private/base.raw" not in {request[2] for request in web.requests()[before:]}
        with Server(*allowed, "top.qcow2") as server:
            server.connect().pwrite(b"new", 70_000)
        assert qemu_info("top.qcow2")["backing-filename"] == web.url("public/base.raw")
    # QEMU 7.2 sometimes hangs when it reads over HTTP, so it gets the local file.
    run("qemu-img", "rebase", "-u", "-b", "public/base.raw", "-F", "raw", "top.qcow2")
    assert_same(qemu_read("top.qcow2"), DATA[:70_000] + b"new" + DATA[70_003:])

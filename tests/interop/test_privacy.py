"""Private data stays private, and only those who were let in get in."""
import os
import shlex
import shutil
import signal
import stat
import subprocess
import tempfile
from pathlib import Path

import pytest

import pbs
import vma
from credentials import Authority
from harness import DISKPORT, MIB, Done, Server, Word, attempt, refusal, refusal_to_serve, run
from images import assert_same, convert, create, noise, settings, write
from remote import Nginx

SECRET = b"top secret data " * (MIB // 16)


@pytest.fixture(autouse=True)
def usual_umask() -> None:
    os.umask(0o022)


def mode_of(path: str) -> int:
    return stat.S_IMODE(os.stat(path).st_mode)


def with_mode(path: Path, mode: int) -> Path:
    path.chmod(mode)
    return path


def luks_image() -> tuple[Word, ...]:
    secret = ("--object", f"secret,id=s,file={write('passphrase', b'open sesame')}")
    options = "encrypt.format=luks,encrypt.key-secret=s,encrypt.iter-time=10"
    return "--passphrase-file", "passphrase", convert(SECRET, "luks.qcow2", *secret, "-o", options)


@pytest.mark.parametrize(
    "mode, folder_mode, expected", [(0o644, 0o755, 0o644), (0o640, 0o755, 0o600), (0o644, 0o750, 0o600)]
)
def test_a_new_file_is_no_more_readable_than_its_source(mode: int, folder_mode: int, expected: int) -> None:
    base = with_mode(create("vms/base.qcow2"), mode)
    archive = with_mode(write("vms/b.vma", vma.archive({"drive-scsi0": SECRET}, {"a.conf": b"a"})), mode)
    base.parent.chmod(folder_mode)
    run(DISKPORT, "create", "-f", "qcow2", "-b", base, "overlay.qcow2")
    run(DISKPORT, "convert", "--allow-path", "vms", create("top.qcow2", backing=base), "copy.raw")
    run(DISKPORT, "convert", "--force", base, write("replaced.raw", b"old"))
    run(DISKPORT, "convert", archive, "restored/")
    made = ["overlay.qcow2", "copy.raw", "replaced.raw", "restored/a.conf", "restored/drive-scsi0.raw"]
    assert {mode_of(path) for path in made} == {expected}


def test_a_copy_of_an_encrypted_image_or_a_pipe_is_private() -> None:
    run(DISKPORT, "convert", *luks_image(), "plain.raw")
    write("b.vma", vma.archive({"drive-scsi0": SECRET}))
    run("sh", "-c", f"cat b.vma | {DISKPORT} convert - piped.raw")
    assert mode_of("plain.raw") == mode_of("piped.raw") == 0o600


def test_a_passphrase_from_a_pipe_serves_both_to_verify_and_to_copy() -> None:
    image = luks_image()[-1]
    with Server(write("device.raw", noise(MIB))) as server:
        run("bash", "-c", f"{DISKPORT} convert --force --passphrase-file <(cat passphrase) {image} '{server.uri()}'")
        assert_same(server.read(), SECRET)


@pytest.mark.system
@pytest.mark.parametrize("kind", ["luks", "pbs"])
def test_the_temporary_overlay_of_an_encrypted_image_has_no_plaintext(kind: str) -> None:
    key = pbs.Key(bytes(32))
    pbs.Datastore(key=key).add_snapshot({"drive-scsi0": SECRET})
    key.file("key")
    arguments = luks_image() if kind == "luks" else ("--keyfile", "key", f"store/{pbs.SNAPSHOT}")
    with Server("--snapshot", *arguments, prefix=("env", f"TMPDIR={Path.cwd()}")) as server:
        server.connect().pwrite(b"written by the guest", 5000)
        assert_same(server.read(), SECRET[:5000] + b"written by the guest" + SECRET[5020:])
        files = [fd for fd, path in server.open_files().items() if f"{Path.cwd()}/#" in path]
        stored = b"".join(file.read_bytes() for file in files)
        assert stored.startswith(b"QFI") and b"top secret" not in stored and b"the guest" not in stored


@pytest.mark.uninstrumented
def test_a_server_that_has_a_key_dumps_no_core() -> None:
    server = Server(*luks_image(), prefix=("sh", "-c", 'ulimit -c "$(ulimit -Hc)"; exec "$@"', "sh"))
    server.process.send_signal(signal.SIGABRT)
    assert not os.WCOREDUMP(os.waitpid(server.process.pid, 0)[1])


@pytest.mark.parametrize(
    "named, named_mode, image_mode, is_followed",
    [
        ("../vms/vm-101.qcow2", 0o600, 0o644, False),
        ("../vms/vm-101.qcow2", 0o600, 0o600, False),
        ("../vms/vm-101.qcow2", 0o644, 0o644, False),  # Its directory is private.
        ("../vms/base-100.qcow2", 0o444, 0o640, True),
        ("../vms/base-100.raw", 0o444, 0o640, True),
        ("../public/base.qcow2", 0o644, 0o644, True),
        ("vm-101.qcow2", 0o600, 0o644, False),
        ("vm-101.raw", 0o640, 0o644, False),
        ("base.qcow2", 0o600, 0o600, True),
        ("base.raw", 0o640, 0o640, True),
        (".netrc", 0o600, 0o600, False),
        (".netrc", 0o400, 0o644, False),
        (".env", 0o644, 0o644, False),  # The test's directory is private.
        ("../vms/vm-101.raw", 0o400, 0o644, False),
    ],
)
def test_an_image_shows_no_private_file(named: str, named_mode: int, image_mode: int, is_followed: bool) -> None:
    for folder, mode in (("vms", 0o700), ("public", 0o755), ("downloads", 0o755)):
        Path(folder).mkdir(mode)
    path, kind = Path("downloads", named), "qcow2" if named.endswith("qcow2") else "raw"
    with_mode(convert(SECRET, path) if kind == "qcow2" else write(path, SECRET), named_mode)
    image = Path("downloads/appliance.qcow2")
    run("qemu-img", "create", "-q", "-f", "qcow2", "-u", "-b", named, "-F", kind, image, "1M")
    done = attempt(DISKPORT, "convert", with_mode(image, image_mode), "-")
    assert done.stdout.encode() == (SECRET if is_followed else b""), done.stderr
    if not is_followed:
        advice = shlex.split(done.stderr.split("pass ")[-1])
        assert run(DISKPORT, "convert", *advice, image, "-").encode() == SECRET


@pytest.mark.system
def test_the_image_of_another_user_leads_to_no_write_to_a_neighbour() -> None:
    image = create("upload.qcow2", MIB, "data_file=neighbour.raw")
    shutil.chown(image, "nobody")
    assert "belongs to another user" in refusal_to_serve(image)
    for flags in (("-r",), ("--allow-path", ".")):
        with Server(*flags, image) as server:
            assert server.connect().get_size() == MIB


def test_a_served_directory_shows_no_private_file_that_is_no_disk() -> None:
    with_mode(write("dump/.netrc", SECRET), 0o600)
    run("qemu-img", "create", "-q", "-f", "qcow2", "-u", "-b", ".netrc", "-F", "raw", "dump/a.qcow2", "1M")
    create("dump/b.qcow2", backing=with_mode(create("dump/base.qcow2"), 0o600).name)
    with Server("dump") as server:
        assert server.exports() == ["b.qcow2", "base.qcow2"]


@pytest.mark.parametrize("name", ["http://127.0.0.1:1/$(touch${IFS}pasted)/a.raw", "../$(touch pasted)'/a.raw"])
def test_advice_can_be_pasted(name: str) -> None:
    write("$(touch pasted)'/a.raw", SECRET)
    advice = refusal_to_serve(create("vm/disk.qcow2", backing=name)).split("pass ")[1].split(", or else")[0]
    flag, value = run("bash", "-c", f"printf '%s\\n' {advice}").splitlines()
    assert flag.startswith("--allow-") and "$(touch" in value and not Path("pasted").exists()


def test_secrets_neither_follow_a_redirect_nor_show_in_its_refusal() -> None:
    write("a.raw", noise(512))
    write(os.environ["NETRC"], b"default login anna password secret\n")
    with Nginx() as other:
        redirects = f"""location /a {{ return 307 {other.url("a.raw")}; }}
            location /b {{ return 307 ftp://anna:s3cret@127.0.0.1/a?sig=s3cret; }}"""
        with Nginx(redirects) as web:
            run(DISKPORT, "convert", web.url("a"), "out.raw")
            assert "s3cret" not in refusal("info", web.url("b"))
            assert {request[4][:5] for request in web.requests()} == {"Basic"}
        assert {request[4] for request in other.requests()} == {"-"}


def as_nobody(*command: Word) -> Done:
    return attempt(*command, user="nobody", group="nogroup", extra_groups=[], cwd="/")


@pytest.mark.system
def test_by_default_only_root_and_the_own_user_get_in() -> None:
    disk = create("disk.raw")
    rule = settings('[[export]]\npath = "disk.raw"\nname = ""\nallow-read = [{ address = "127.0.0.1" }]')
    cases: list[tuple[tuple[Word, ...], bool]] = [
        ((disk,), False),
        (("--user", "nobody", disk), True),
        (("-b", "127.0.0.1", disk), True),
        (("--config", rule), True),
    ]
    for arguments, is_admitted in cases:
        with Server("-p", "0", *arguments, listen=False) as server:
            hosts = [
                "127.0.0.1",
                *(["[::1]", "[::ffff:127.0.0.1]"] if "[::1]" in server.log and not is_admitted else []),
            ]
            for uri in (f"nbd://{host}:{server.port}" for host in hosts):
                run("nbdinfo", "--size", uri)
                assert (as_nobody("nbdinfo", "--size", uri).returncode == 0) == is_admitted
            assert ("-b 127.0.0.1" in server.log) != is_admitted
            assert ("-b 127.0.0.1" in as_nobody("qemu-img", "info", uri).stderr) != is_admitted


@pytest.mark.system
def test_a_user_may_put_a_private_overlay_on_a_base_that_a_group_shares() -> None:
    with tempfile.TemporaryDirectory() as folder:
        base = with_mode(convert(SECRET, f"{folder}/base.qcow2"), 0o640)
        shutil.chown(base, group="nogroup")
        shutil.chown(folder, "nobody")
        program = shutil.copy(DISKPORT, folder)
        made = as_nobody(program, "create", "-f", "qcow2", "-b", base, f"{folder}/mine.img")
        assert "give it the suffix .qcow2" in made.stderr and "warning" not in made.stderr
        assert as_nobody(program, "convert", "-f", "qcow2", f"{folder}/mine.img", "-").stdout.encode() == SECRET


def test_an_authority_in_the_directory_means_that_clients_are_verified() -> None:
    authority = Authority("ca")
    folder = authority.issue("server", "server")
    write("anonymous/ca-cert.pem", authority.cert.read_bytes())
    for flag, is_admitted in (("--persistent", False), ("--tls-no-verify-peer", True)):
        with Server("-p", "0", "--tls-certificates", folder, flag, create("disk.raw")) as server:
            uri = f"nbds://localhost:{server.port}/?tls-certificates=anonymous"
            assert (subprocess.run(["nbdinfo", "--size", uri], capture_output=True).returncode == 0) == is_admitted


def test_a_long_invalid_line_of_a_configuration_file_is_quoted_without_its_password() -> None:
    line = f"path = https://user:{'secret' * 20}@example.com/disk.raw"
    message = refusal("serve", "--config", write("settings.toml", line.encode()))
    assert "not valid TOML" in message and "example.com" in message and "secret" not in message


@pytest.mark.parametrize("scheme", ["http", "htp", "s3"])
def test_a_url_in_any_place_is_shown_without_its_secrets(scheme: str, monkeypatch: pytest.MonkeyPatch) -> None:
    url = f"{scheme}://anna:s3cret@127.0.0.1:99999/a.raw?sig=s3cret"
    monkeypatch.setenv("AWS_ENDPOINT_URL", url)
    create("a.qcow2")
    run("qemu-img", "create", "-q", "-f", "qcow2", "-u", "-b", url, "-F", "raw", "top.qcow2", "1M")
    write("a.vmdk", f'# Disk DescriptorFile\ncreateType="monolithicFlat"\nRW 8 FLAT "{url}" 0\n'.encode())
    lines = """URL|info URL|check URL|index URL|volumes URL|attach URL|attach a.qcow2 URL|detach URL|mount URL dir
        |mount a.qcow2 URL|umount URL|reload URL|resize URL 1G|resize a.qcow2 URL|snapshot URL list|bitmap list URL
        |convert URL a.raw|convert a.qcow2 URL|create -f raw URL 1M|create -f qcow2 -b URL new.qcow2
        |create -f qcow2 -o data_file=URL new.qcow2 1M|info a.qcow2 URL|info --path=URL a.qcow2|info -f URL a.qcow2
        |info top.qcow2|info a.vmdk|info --backing URL a.qcow2|info s3://bucket/key|convert --allow-url URL top.qcow2 b
        |serve -k s name=URL|serve -k s --image-opts URL|serve -k s json:{"file.filename":"URL","x":1}
        |serve --config URL|serve --config a.toml URL|serve -k s -o URL a.qcow2|serve -k s --tls-psk URL a.qcow2
        |serve -k URL a.qcow2|serve -k s --restore-to URL a.qcow2|serve -k s --restore-to b.qcow2 URL|upgrade URL
        |backup URL dir|backup a.qcow2 URL|flatten URL|flatten --base URL a.qcow2|move URL b.raw|move a.qcow2 URL
        |convert --map URL a.qcow2|convert --map a=URL a.qcow2|disconnect URL"""
    commands = [line.replace("URL", url).split() for line in lines.split("|")]
    for number, key in enumerate(("path", "backing", "offset", "keyfile")):
        text = f'[[export]]\n{key} = "{url}"\n' + ('path = "a.qcow2"' if key != "path" else "")
        commands.append(["serve", "-k", "s", "--config", str(write(f"{number}.toml", text.encode()))])
    for command in commands:
        done = attempt(DISKPORT, *command)
        assert done.returncode == 1 and "s3cret" not in done.stdout + done.stderr, done

"""xz, tar, zip and OVA, as the usual programs write them."""
import gzip
import hashlib
import json
import os
import zipfile
from pathlib import Path

import pytest

import foreign
import vma
from harness import DISKPORT, GIB, KIB, MIB, Server, extents, info, refusal, refusal_to_serve, run
from images import assert_same, compress, compressible, convert, create, noise, poke, write
from outcomes import assert_reads, assert_unreadable, damage_found_in
from remote import Nginx

DATA = compressible(MIB)
OTHER = noise(256 * KIB)


def shell(command: str) -> None:
    run("sh", "-c", command)


def indexes() -> list[Path]:
    return list(Path(os.environ["XDG_CACHE_HOME"]).glob("diskport/*"))


@pytest.mark.concurrent
@pytest.mark.parametrize("flags", ["-T2 --block-size=100k", "--block-size=300k --check=sha256 --x86 --lzma2=preset=0"])
def test_xz_of_several_blocks_opens_from_its_own_index(flags: str) -> None:
    stream = compress(f"xz -0 {flags}", DATA).read_bytes()
    assert "indexing" not in assert_reads(3 * DATA, write("disk.img.xz", stream + bytes(8) + 2 * stream))
    assert info("disk.img.xz")["compression"] == "xz" and not indexes()


def test_xz_of_one_block_is_indexed_once() -> None:
    image = compress("xz -0 -T1", 5 * DATA, "disk.raw.xz")
    assert "indexing" in assert_reads(5 * DATA, image)
    assert "indexing" not in assert_reads(5 * DATA, image)


def test_a_damaged_xz_block_is_an_error_and_the_others_are_not() -> None:
    image = compress("xz -0 --block-size=256k", noise(MIB), "disk.raw.xz")
    poke(image, 300 * KIB, b"flip")
    with Server(image) as server:
        assert_unreadable(server.connect(), 256 * KIB)
        assert server.connect().pread(KIB, 512 * KIB) == noise(MIB)[512 * KIB : 513 * KIB]
    assert "fails its checksum" in damage_found_in(image)
    assert_reads(noise(MIB)[: 256 * KIB] + bytes(256 * KIB) + noise(MIB)[512 * KIB :], "--salvage", image)


def test_a_damaged_or_cut_xz_of_one_block_is_never_served_as_whole() -> None:
    image = compress("xz -0 -T1", noise(MIB), "disk.raw.xz")
    whole = image.read_bytes()
    poke(image, 300 * KIB, b"flip")
    assert "the bad bytes cannot be located" in refusal_to_serve(image)
    with Server(write(image, whole[: 600 * KIB])) as server:
        assert server.connect().pread(KIB, 0) == noise(MIB)[:KIB]
        assert_unreadable(server.connect(), 700 * KIB)


@pytest.mark.parametrize("flags", ["-T1", "--block-size=100k"])
def test_a_backup_can_be_in_xz(flags: str) -> None:
    backup = compress(f"xz -0 {flags}", vma.archive({"drive-scsi0": DATA}), "backup.vma.xz")
    assert_reads(DATA, backup)
    run(DISKPORT, "convert", backup, "copy.raw")
    assert_same(Path("copy.raw").read_bytes(), DATA)


@pytest.mark.parametrize("command", ["gzip", "zstd", "xz -0"])
def test_a_signature_after_a_stream_is_no_damage_but_a_broken_frame_is(command: str) -> None:
    stream, small = compress(command, DATA).read_bytes(), compress(command, bytes(MIB)).read_bytes()
    for trailer in (b"signed by the publisher\n", bytes(8) + noise(600)):
        log = assert_reads(DATA, write("disk.img.z", stream + trailer))
        assert "ignoring what follows" in log and "damaged" not in log
        run(DISKPORT, "check", "disk.img.z")
    for trailer in (b"\x55" + small[1:], noise(100) + small, noise(20 * KIB), small + noise(100)):
        assert "goes on with other bytes" in damage_found_in(write("disk.img.z", stream + trailer))


@pytest.mark.parametrize(
    "command",
    [
        "tar cf download ./*.* ./Vagrantfile",
        "tar czf download --format=pax *.* Vagrantfile",
        "tar c *.* Vagrantfile | zstd >download",
        "tar c *.* Vagrantfile | xz -0 --block-size=200k >download",
        "zip -q0 - *.* Vagrantfile | cat >download",
        "zip -qfz download.zip *.* Vagrantfile && mv download.zip download",
        "zip -q - *.* Vagrantfile | gzip >download",
    ],
)
def test_a_container_is_recognised_by_content_and_gives_each_member(command: str) -> None:
    convert(DATA, "box.qcow2").rename("box.img")
    write("Vagrantfile", b"the settings")
    write("notes.txt.bz2", b"BZh91AY&SY")
    shell(command)
    with Server("download") as server:
        assert sorted(server.exports()) == ["Vagrantfile", "box.img", "notes.txt.bz2"]
        assert_same(server.read(), DATA)
        assert server.read("Vagrantfile") == b"the settings" and server.connect().is_read_only()
    assert {"name": "box.img", "size": MIB, "format": "qcow2", "main": True} in info("download")["parts"]
    run(DISKPORT, "check", "download")


@pytest.mark.parametrize(
    "flags", ["--format=gnu", *(f"--format=pax --sparse-version={v}" for v in ("0.0", "0.1", "1.0"))]
)
def test_a_sparse_member_has_its_holes(flags: str) -> None:
    name, places = "long" * 30 + "/disk.raw", range(MIB, 9 * GIB, 100 * MIB)
    with open(write(name, b""), "wb") as disk:
        for offset in places:
            os.pwrite(disk.fileno(), noise(4 * KIB, offset), offset)
        disk.truncate(9 * GIB)
    shell(f"tar czSf image.tar.gz {flags} {name}")
    with Server("image.tar.gz") as server:
        handle = server.connect(name)
        assert handle.get_size() == 9 * GIB
        assert [start for start, _, flags in extents(handle) if not flags] == list(places)
        assert all(handle.pread(5 * KIB, offset) == noise(4 * KIB, offset) + bytes(KIB) for offset in places)


@pytest.mark.parametrize("kind", ["gnu", "pax"])
def test_a_member_of_over_8_gib_has_its_size(kind: str) -> None:
    os.truncate(write("disk.raw", b""), 9 * GIB)
    shell(f"tar c --format={kind} disk.raw | head -c 10240 >large.tar; truncate -s 10G large.tar")
    assert info("large.tar")["virtual-size"] == 9 * GIB


def test_a_hard_link_has_the_latest_member_of_its_name() -> None:
    write("a.img", DATA)
    shell("tar cf disks.tar a.img")
    os.link(write("a.img", OTHER), "b.img")
    shell("tar rf disks.tar a.img b.img")
    assert_reads(OTHER, "disks.tar", export="b.img")


def test_members_refer_to_each_other_and_to_nothing_outside() -> None:
    Path("vm").mkdir()
    data = 5 * DATA
    convert(data, "vm/disk.vmdk", "-o", "subformat=twoGbMaxExtentFlat")
    create("vm/top.qcow2", len(data), backing="disk.vmdk")
    write("__MACOSX/vm/._disk.vmdk", b"attributes")
    shell("zip -qr1 vm.zip vm __MACOSX; tar cf alone.tar vm/top.qcow2")
    assert "indexing" in assert_reads(data, "vm.zip")
    assert [part["name"] for part in info("vm.zip")["parts"] if "main" in part] == ["vm/top.qcow2"]
    run(DISKPORT, "index", "--prune")
    assert "indexing" not in assert_reads(data, "vm.zip", export="vm/disk-f001.vmdk")
    assert "has no member vm/disk.vmdk" in refusal_to_serve("alone.tar")
    assert_reads(data, "alone.tar", "--backing", "vm/disk.vmdk")
    os.unlink("vm.zip")
    run(DISKPORT, "index", "--prune")
    assert not indexes()


@pytest.mark.parametrize(
    "command",
    [
        "tar -H v7 -cf archive disk.raw",
        "zip -q -s 10m archive.zip disk.raw && mv archive.zip archive",
        r"printf '\242r\031\366' >disk-ctk.vmdk && tar cf archive disk.raw disk-ctk.vmdk",
        ': >vm.mf && sums=$(sha256sum --tag vm.mf disk.raw) && echo "$sums" >vm.mf && tar cf archive vm.mf disk.raw',
    ],
)
def test_an_odd_archive_that_its_maker_reads_gives_its_disk(command: str) -> None:
    write("disk.raw", DATA)
    shell(command)
    run(DISKPORT, "convert", "archive", "copy.raw")
    assert_same(Path("copy.raw").read_bytes(), DATA)


def test_a_tar_past_a_limit_is_not_called_damaged() -> None:
    Path("directory").mkdir()
    shell("yes directory | head -n 16385 | tar cf many.tar -T -")
    assert "it has over 16384 headers, which is the limit; unpack it" in refusal_to_serve("many.tar")


def test_several_disks_without_an_ovf_have_no_main_one() -> None:
    write("a.raw", DATA)
    write("b", OTHER[:510] + b"\x55\xaa" + OTHER[512:])
    shell("ln a.raw c.img; tar cf two.tar a.raw b c.img")
    assert "it has no main disk" in refusal("convert", "two.tar", "copy.raw")
    run(DISKPORT, "convert", "two.tar", "out/")
    assert [path.read_bytes() for path in sorted(Path("out").iterdir())] == [DATA, Path("b").read_bytes(), DATA]


def write_ova(attributes: str = "") -> Path:
    """Has a gzipped disk, and then the boot disk in chunks."""
    write("vm.ovf", foreign.ovf(["data.vmdk.gz", "boot%20disk.vmdk"], 1, attributes))
    write("data.vmdk.gz", gzip.compress(convert(OTHER, "data.vmdk", "-o", "subformat=streamOptimized").read_bytes()))
    convert(DATA, "boot disk.vmdk", "-o", "subformat=streamOptimized")
    write("tools.iso", OTHER)
    write("vm.mf", f"SHA256(tools.iso)= {hashlib.sha256(OTHER).hexdigest()}\n".encode())
    shell("split -da9 -b200k boot*.vmdk 'boot disk.vmdk.'; tar cf vm.ova vm.ovf vm.mf *.gz boot*.0* *.iso")
    return Path("vm.ova")


def test_an_ova_is_served_by_its_ovf_from_anywhere() -> None:
    image = write_ova()
    assert info(image)["format"] == "ova"
    Path("served").mkdir()
    shell("cp vm.ova served; zip -q served/vm.zip vm.ova; tar czf served/files.tar.gz vm.mf")
    with Server("served") as server, Nginx() as web:
        names = ["boot disk.vmdk", "data.vmdk.gz", "tools.iso", "vm.mf", "vm.ovf"]
        assert sorted(server.exports()) == ["vm.ova", *(f"vm.ova/{name}" for name in names), "vm.zip", "vm.zip/vm.ova"]
        assert_same(server.read("vm.ova"), DATA)
        assert_same(server.read("vm.zip"), DATA)
        assert_same(server.read("vm.zip/vm.ova/data.vmdk.gz"), OTHER)
        assert_reads(OTHER, web.url(image), export="data.vmdk.gz")
    volumes = json.loads(run(DISKPORT, "volumes", "--json", image))["volumes"]
    assert sorted(volume["name"] for volume in volumes) == names[:2]
    with Server("--snapshot", image) as server:
        server.connect().pwrite(b"new", 0)
        assert_same(server.read(), b"new" + DATA[3:])


def test_a_loose_ovf_gives_the_disks_beside_it() -> None:
    write_ova('o:chunkSize="204800"')
    shell("mv data.vmdk.gz data.vmdk.gz.000000000; rm vm.ova boot*.vmdk")
    assert_reads(DATA, "vm.ovf")
    write("vm.ovf", foreign.ovf(["data%20disk.qcow2", "flat.vmdk"], 1))
    data = convert(OTHER, "data disk.qcow2")
    convert(DATA, "flat.vmdk", "-o", "subformat=monolithicFlat")
    write("vm.mf", f"SHA256({data})= {hashlib.sha256(data.read_bytes()).hexdigest()}\n".encode())
    assert info("vm.ovf")["format"] == "ovf"
    with Server("vm.ovf") as server, Nginx() as web:
        assert_same(server.read(), DATA)
        assert_same(server.read(data.name), OTHER)
        assert server.connect(data.name).is_read_only()
        assert_reads(DATA, web.url(Path("vm.ovf")))
    run(DISKPORT, "check", "vm.ovf")
    poke(data, data.stat().st_size - 4, b"flip")
    assert "does not have the hash that vm.mf lists" in damage_found_in(Path("vm.ovf"))
    data.unlink()
    assert "which it does not have" in refusal_to_serve("vm.ovf")


def test_a_loose_ovf_sees_a_new_disk_and_reaches_no_other_directory() -> None:
    write("vm/vm.ovf", foreign.ovf(["disk.raw.gz"]))
    for content in (DATA, OTHER):
        write("vm/disk.raw.gz", gzip.compress(content))
        assert_reads(content, "vm/vm.ovf")
    secret = write("secret.raw", DATA)
    Path("vm/link.raw").symlink_to(secret.resolve())
    write("vm/secret.raw", OTHER)
    for href in ("link.raw", "../secret.raw", str(secret.resolve())):
        assert "is refused" in refusal_to_serve(write("vm/vm.ovf", foreign.ovf([href])))
        assert_reads(DATA, "--allow-path", ".", "vm/vm.ovf")
    for number in (0, 1, 3):
        write(f"vm/split.raw.{number:09}", DATA)
    assert "is missing" in refusal_to_serve(write("vm/vm.ovf", foreign.ovf(["split.raw"], 0, 'o:chunkSize="1"')))
    assert "no valid XML" in refusal_to_serve(write("vm/vm.ovf", b"<Envelope"))


def test_an_ova_that_lacks_something_says_what() -> None:
    image = write_ova()
    poke(image, image.read_bytes().rindex(OTHER[-100:]), b"flip")
    assert "tools.iso does not have the hash that vm.mf lists" in damage_found_in(image)
    run("tar", "--delete", "-f", image, "data.vmdk.gz")
    assert "lists the disk data.vmdk.gz, which it does not have" in refusal_to_serve(image)
    assert_reads(DATA, "--salvage", image)
    assert "has only" in refusal_to_serve(write_ova('o:chunkSize="204800" o:size="99999999"'))


def test_a_cut_tar_gives_errors_for_what_it_lacks() -> None:
    write("disk.raw", DATA)
    shell("tar c disk.raw | head -c 500k >cut.tar")
    with Server("cut.tar") as server:
        assert "the tar archive is cut short" in server.log
        assert server.connect().pread(KIB, 0) == DATA[:KIB]
        assert_unreadable(server.connect(), 600 * KIB)
    assert "data is missing" in damage_found_in("cut.tar")


@pytest.mark.parametrize(
    "method, size, cause",
    [
        (zipfile.ZIP_STORED, 1, "fails its CRC"),
        (zipfile.ZIP_DEFLATED, 1, "fails its CRC"),
        (zipfile.ZIP_DEFLATED, 5, "fails its checksum"),
    ],
)
def test_a_changed_zip_member_is_found(method: int, size: int, cause: str) -> None:
    with zipfile.ZipFile("disk.zip", "w", method) as archive:
        archive.writestr("disk.raw", noise(size * MIB))
    poke("disk.zip", 500 * KIB, b"flip")
    assert cause in damage_found_in("disk.zip")
    assert cause in refusal("convert", "disk.zip", "copy.raw")
    os.truncate("disk.zip", 600 * KIB)
    assert "has no central directory" in refusal_to_serve("disk.zip")


@pytest.mark.parametrize(
    "command, cause",
    [
        ("tar czf archive text", "this tar archive holds no disk"),
        ("zip -q - text >archive", "this zip archive holds no disk"),
        ("mkdir tree; seq -f tree/%g 1025 | xargs touch; tar c tree | zstd >archive", "over 1024 files"),
        ("gzip <text >initrd.img; tar czf archive text initrd.img", "holds no disk"),
        ("zip -qP secret - disk.raw >archive", "is encrypted"),
        ("zip -qZ bzip2 - disk.raw >archive", "another method than Deflate"),
    ],
)
def test_a_container_without_a_readable_disk_says_so(command: str, cause: str) -> None:
    write("text", b"some text")
    write("disk.raw", bytes(MIB))
    shell(command)
    assert cause in refusal_to_serve("archive")


def test_a_wiped_header_or_a_missing_chunk_does_not_pass_for_the_end() -> None:
    for name in ("a.raw", "b.raw", "c.raw.000000000", "c.raw.000000002"):
        write(name, OTHER)
    shell("tar cf two.tar a.raw b.raw; tar cf gap.tar c.raw.*")
    poke("two.tar", 512 + len(OTHER), bytes(512))
    assert "has a header of zeros" in damage_found_in("two.tar")
    assert "a chunk before c.raw.000000002 is missing" in refusal_to_serve("gap.tar")


def test_an_ovf_of_ovirt_names_its_disk_in_its_own_way_and_gives_its_format() -> None:
    ovf = b'<E><File id="v" href="i/v"/><Disk fileRef="i/v" format="http://example.org/qcow-image-format.html"/></E>'
    write("master/vms/a/a.ovf", ovf)
    write("images/i/v", convert(DATA, "disk.qcow2").read_bytes())
    shell("tar cf vm.ova images master")
    assert_reads(DATA, ".", export="vm.ova")
    poke("images/i/v", 0, bytes(512))
    shell("tar cf vm.ova images master")
    assert "does not start as the format that the OVF gives" in refusal_to_serve("vm.ova")


def test_a_zip_of_windows_has_names_in_its_code_page_and_may_have_unreadable_notes() -> None:
    with zipfile.ZipFile("vm.zip", "w") as archive:
        archive.writestr("B?ro-flat.vmdk", OTHER)
        archive.filelist[0].create_system = 0
        archive.writestr("vm.vmdk", foreign.descriptor('RW 512 FLAT "Büro-flat.vmdk"'))
        archive.writestr("notes", "text", zipfile.ZIP_BZIP2)
    write("vm.zip", Path("vm.zip").read_bytes().replace(b"B?ro-flat", "Büro-flat".encode("cp437")))
    assert "so it is left out" in assert_reads(OTHER, "vm.zip")


def test_a_directory_lists_what_opens_if_that_can_be_told_without_an_index() -> None:
    write("disk", convert(DATA, "disk.qcow2").read_bytes())
    write("served/cut.vmdk", foreign.stream_optimized(MIB, {0: OTHER[: 64 * KIB]})[:-2048])
    shell("tar cf served/good.tar disk; tar cf served/cut.ova -C served cut.vmdk")
    with Server("served") as server:
        assert server.exports() == ["good.tar", "good.tar/disk"]
        assert "size known once opened" not in server.log

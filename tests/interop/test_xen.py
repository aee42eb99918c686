import os
import struct
from pathlib import Path
from typing import Any

import nbd
import pytest

import xen
from harness import DISKPORT, MIB, Server, attempt, corpus, extents, info, refusal_to_serve, run, unpacked
from images import assert_same, peek, poke, write
from manifests import assert_hashes
from xen import ABSENT, PAGE, Legacy, Stream, memory, page, pages

CONFIG = b'{"name": "guest"}\0'
# A live migration: pfn 1 is sent again, pfn 5 leaves the guest, and pfn 4 is a page table.
FIRST = [*pages((0, 10), (1, 11), (5, 15)), (ABSENT, 2, None), (4, 4, page(14))]
SECOND = [*pages((1, 21)), (ABSENT, 5, None), (ABSENT, 90, None)]
MEMORY = memory((0, 10), (1, 21), (4, 14), (5, 15))


def xens_tool(name: str, *arguments: Any) -> None:
    (tools,) = unpacked("xen-utils-4.20", "xen-utils-4.17").glob("usr/lib/xen-4.*")
    run(
        "/usr/bin/python3", tools / "bin" / name, *arguments, env=os.environ | {"PYTHONPATH": str(tools / "lib/python")}
    )


def parts(save: bytes, *flags: str) -> dict[str, bytes]:
    with Server(*flags, write("save", save)) as server:
        assert server.connect().is_read_only() and server.read() == server.read("memory")
        return {name: server.read(name) for name in server.exports()}


def facts(*flags: str) -> Any:
    return info(*flags, "save")["format-specific"]["data"]


def damage_in(save: bytes, *flags: str) -> str:
    message = refusal_to_serve(*flags, write("save", save))
    assert attempt(DISKPORT, "check", *flags, "save").returncode == 2 and "--salvage" in message
    return message


def test_corpus_gives_its_hashes() -> None:
    for path, entry in corpus("xen"):
        if entry["damaged"]:
            assert "cut short" in damage_in(path.read_bytes())
            continue
        with Server(path) as server:
            assert_hashes(server, entry)
        details = info(path)["format-specific"]["data"]
        assert [vcpu["cr3"] for vcpu in details["vcpus"]] == entry["cr3"] and details["xen-version"] == "4.17"
        run(DISKPORT, "check", path)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("is_pv", [True, False])
def test_streams_nested_and_bare(order: str, version: int, is_pv: bool) -> None:
    stream = Stream(order, version, is_pv)
    libxc = stream.libxc(stream.pages(FIRST) + stream.pages(SECOND) + stream.cpus(4, 7))
    libxl = stream.libxl(libxc, stream.emulator(b"QEVM") + stream.emulator(b"other", 3))
    if order == "<":  # Xen reads no other
        xens_tool("verify-stream-v2", "-q", "-f", "libxl", "-i", write("libxl", libxl))
    assert parts(libxc)["memory"] == MEMORY
    found = parts(xen.xl(CONFIG, libxl) + b"migration receiver ready\n")
    expected = {"memory": MEMORY, "config": CONFIG, "emulator-0": b"QEVM", "emulator-3": b"other"}
    if is_pv:
        for vcpu, pfn in enumerate([4, 7]):
            expected |= {f"vcpu-{vcpu}": xen.pv_context(pfn, 8, order), f"vcpu-{vcpu}-extended": b"e" * 128}
    else:
        expected["hvm-context"] = xen.hvm_context([0x4000, 0x7000], order)
    assert found == expected
    assert facts()["vcpus"] == [{"id": 0, "cr3": 0x4000}, {"id": 1, "cr3": 0x7000}]
    assert facts()["layers"] == ["xl", "libxl v2", f"libxc v{version}"]
    assert (facts()["guest-type"], facts()["memory-size"]) == ("x86 PV" if is_pv else "x86 HVM", 4 * PAGE)


def plain_libxc(extra: bytes = b"") -> bytes:
    stream = Stream()
    return stream.libxc(stream.pages(FIRST) + stream.pages(SECOND) + extra + stream.cpus(4))


def test_absent_pages_are_holes() -> None:
    with Server(write("save", plain_libxc(Stream().pages([(0xD, 0, None), (0xE, 3, None)])))) as server:
        assert extents(server.connect()) == [
            (0, 2 * PAGE, 0),
            (2 * PAGE, 2 * PAGE, nbd.STATE_HOLE | nbd.STATE_ZERO),
            (4 * PAGE, 2 * PAGE, 0),
        ]


def test_pages_after_verify_are_not_applied() -> None:
    assert parts(plain_libxc(Stream().record(0xD) + Stream().pages(pages((0, 99), (50, 99)))))["memory"] == MEMORY


def test_xenstore_keys_the_legacy_bit_and_unknown_records() -> None:
    stream = Stream()
    optional = stream.record(0x80000001, b"skipped")
    xenstore = stream.record(2, stream.numbers(2, 0) + b"physmap/f0/size\x00800000\x00physmap/f0/name\x00\x00")
    assert parts(stream.libxl(plain_libxc(optional), optional + xenstore, options=2))["memory"] == MEMORY
    assert facts()["xenstore"] == {"physmap/f0/size": "800000", "physmap/f0/name": ""}
    assert "converted from legacy" in run(DISKPORT, "info", "save")
    assert "libxl record type 77 " in damage_in(stream.libxl(plain_libxc(), stream.record(77)))
    assert "libxc record type 78 " in damage_in(plain_libxc(stream.record(78)))


@pytest.mark.parametrize("kind", ["remus", "colo", "bare"])
def test_checkpointed_stream_is_served_as_of_its_last_complete_checkpoint(kind: str) -> None:
    stream = Stream()

    def checkpoint(number: int, entries: list[xen.Entry]) -> bytes:
        libxl = stream.emulator(b"state %d" % number) + stream.record(4)
        return stream.pages(entries) + stream.cpus(number) + stream.record(0xE) + (libxl if kind != "bare" else b"")

    between = stream.record(5, bytes(4)) if kind == "colo" else b""
    head = (stream.libxl_head() if kind != "bare" else b"") + stream.libxc_head()
    two = head + checkpoint(1, FIRST) + between + checkpoint(2, SECOND) + between
    third = checkpoint(3, pages((0, 99), (60, 99)))
    for cut in (0, 5, PAGE + 100, len(third) - 1):
        found = parts(two + third[:cut])
        assert found["memory"] == MEMORY and found.get("emulator-0", b"state 2") == b"state 2"
        assert (facts()["checkpoints"], facts()["vcpus"][0]["cr3"]) == (2, 0x2000)
    assert "cut short" in damage_in(head + checkpoint(1, FIRST)[:-1])


@pytest.mark.parametrize("order", "<>")
def test_draft_b(order: str) -> None:
    for checksums in (False, True):
        save = xen.draft_b(FIRST + SECOND, order, checksums)
        assert parts(save) == {"memory": MEMORY, "vcpu-0": b"odd context"}
    spoilt = save.replace(page(14), page(13))
    assert "CRC-32" in damage_in(spoilt)
    assert parts(spoilt, "--salvage")["memory"] == memory((0, 10), (1, 21), (5, 15))
    assert "type 5 cannot have" in damage_in(
        save.replace(struct.pack(f"{order}3Q", 0, 2, 7), struct.pack(f"{order}3Q", 0, 3, 7))
    )


def legacy_save(legacy: Legacy, **tail: bytes) -> bytes:
    unmappable: list[xen.Entry] = [(ABSENT, 0, None)]
    return legacy.head() + legacy.batch(FIRST) + legacy.batch(SECOND + unmappable) + legacy.tail(0x100004, **tail)


@pytest.mark.parametrize("word", [4, 8])
@pytest.mark.parametrize("guest_width", [0, 4, 8])
def test_legacy_agrees_with_xens_converter(word: int, guest_width: int) -> None:
    save = legacy_save(Legacy(word, guest_width))
    xens_tool(
        "convert-legacy-stream",
        "-i",
        write("legacy", save),
        "-o",
        "converted",
        "-w",
        8 * word,
        "-f",
        "libxl",
        "-g",
        "pv" if guest_width else "hvm",
    )
    converted, converted_vcpus = parts(Path("converted").read_bytes()), facts()["vcpus"]
    found = parts(save, "-f", "xen")
    assert found["memory"] == MEMORY and found == converted
    assert facts("-f", "xen")["vcpus"] == converted_vcpus and converted_vcpus[0]["cr3"] == 0x100004000
    assert info("save")["format"] == "raw"


def test_legacy_checkpoints() -> None:
    legacy = Legacy(8)
    two = legacy.head() + legacy.batch(FIRST) + legacy.tail(1) + legacy.batch(SECOND) + legacy.tail(2)
    assert parts(two + legacy.batch(pages((0, 99))), "-f", "xen")["memory"] == MEMORY
    assert "chunk -77" in damage_in(two + legacy.batch(pages((0, 99))) + struct.pack("<i", -77), "-f", "xen")
    assert "tmem" in damage_in(legacy.head() + struct.pack("<i", -5), "-f", "xen")


WRAPPED = {
    "xl, legacy": xen.xl(CONFIG, legacy_save(Legacy(8), qemu=b"QemuDeviceModelRecordQEVM"), True),
    "libvirt": xen.libvirt(CONFIG, Stream().libxl(plain_libxc(), Stream().emulator(b"QEVM"))),
    "libvirt, legacy": xen.libvirt(CONFIG, legacy_save(Legacy(4)), True),
    "xenopsd": xen.xenopsd(CONFIG, plain_libxc()),
    "xenopsd, legacy": xen.xenopsd(CONFIG, legacy_save(Legacy(4), qemu=b""), True),
    "old XenServer": b"XenSavedDomain\n" + legacy_save(Legacy(4), qemu=b"QemuDeviceModelRecord\n\0\0\0\4QEVM"),
    "xend": b"LinuxGuestRecord" + struct.pack(">I", len(CONFIG)) + CONFIG + legacy_save(Legacy(8)),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_wrappers_plain_and_compressed(name: str) -> None:
    found = parts(WRAPPED[name])
    assert (found["memory"], found["emulator-0"]) == (MEMORY, b"QEVM")
    assert found.get("config") == (None if name == "old XenServer" else CONFIG)
    run("gzip", "save")
    assert parts(Path("save.gz").read_bytes()) == found


def test_cut_and_corrupt_saves_are_refused_with_the_offset() -> None:
    save = plain_libxc()
    second = save.index(Stream().pages(SECOND))
    cut = save[: second + 100]
    assert f"at offset {second}: the save is cut short" in damage_in(cut)
    assert parts(cut, "--salvage")["memory"] == memory((0, 10), (1, 11), (4, 14), (5, 15))
    assert parts(save[: second - 1], "--salvage")["memory"] == memory((0, 10), (1, 11), (5, 15))
    assert "zeros stand" in damage_in(save[:second].ljust(len(save), b"\0"))
    assert "undefined page type 8" in damage_in(plain_libxc(Stream().pages([(8, 3, None)])))
    write("save", save)
    poke("save", second + 4, peek("save", second + 4, "<I") + PAGE, "<I")
    assert f"at offset {second}: a PAGE_DATA record's length" in damage_in(Path("save").read_bytes())


@pytest.mark.uninstrumented
def test_a_huge_pfn_costs_no_memory_and_indexing_reads_no_pages() -> None:
    stream = Stream()
    bulk = b"".join(
        stream.pages(pages(*((pfn, 1) for pfn in range(start, start + 1024)))) for start in range(0, 8192, 1024)
    )
    with Server(write("save", stream.libxc(bulk + stream.pages(pages((1 << 50, 7))) + stream.cpus(1)))) as server:
        assert int(Path(f"/proc/{server.process.pid}/io").read_text().split()[1]) < MIB
        assert_same(server.connect().pread(2 * PAGE, (1 << 62) - PAGE), bytes(PAGE) + page(7))
        assert server.memory() < 20 * MIB
    assert "8 EiB" in damage_in(plain_libxc(stream.pages(pages(((1 << 52) - 1, 7)))))


@pytest.mark.parametrize("guest_width", [0, 8])
@pytest.mark.parametrize("checkpoints", [0, 2])
@pytest.mark.parametrize("rest", [bytes(MIB), b"junk" * 200], ids=["zeros", "junk"])
def test_what_follows_a_legacy_image_is_no_checkpoint(guest_width: int, checkpoints: int, rest: bytes) -> None:
    legacy = Legacy(8, guest_width)
    save = legacy.head() + (legacy.batch(FIRST) + legacy.tail(1)) * max(checkpoints, 1)
    alone = parts(save, "-f", "xen"), facts("-f", "xen")
    assert (parts(save + rest, "-f", "xen"), facts("-f", "xen")) == alone and alone[1]["checkpoints"] == checkpoints

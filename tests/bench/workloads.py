"""The rows that compare diskport with other NBD servers, and how each server is started for them."""
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Optional

from clients import Client, fio, program, saturate
from harness import DISKPORT, MIB, TIB
from peers import Build, builds
from remotes import path_of
from samples import FRESH, SECRET, SIZE
from servers import Contender, Endpoint, free_port, socket_path


@dataclass
class Workload:
    image: str  # a name from samples.py; "clone" stands for one overlay per export
    client: Client
    target: float
    share_of_baseline: Optional[float] = None  # a second target; with 0 the baseline is only measured
    baseline: str = "floor"  # or the name of a workload, for diskport's own rate in that
    flags: tuple[str, ...] = ()
    link: str = "unix"  # or tcp, or tls
    cold_from: Optional[int] = None  # the page cache is emptied from this offset of the file on
    exports: int = 1
    storage: str = "file"  # or http, or rbd
    writes: bool = False

    @property
    def images(self) -> list[str]:
        return [f"clone{number}.qcow2" for number in range(self.exports)] if self.image == "clone" else [self.image]


TIMED = "--time_based --runtime=2"
RANDOM_4K = fio(f"--rw=randread --bs=4k --iodepth=32 {TIMED}")
ONE_PASS_1M = fio("--rw=read --bs=1m --iodepth=8")  # one pass, so a cache of decoded data cannot answer it
ALLOCATING_4K = fio("--rw=randwrite --bs=4k --iodepth=32 --number_ios=8000")
WRITE_1M = fio("--rw=write --bs=1m --iodepth=8")
FLUSH_EACH = "--rw=randwrite --bs=4k --fsync=1"
MIXED = fio(f"--rw=randrw --rwmixread=70 --bssplit=4k/50:16k/20:64k/20:256k/10 --fsync=64 --iodepth=16 {TIMED}")
COLD_4K = "--rw=randread --bs=4k --iodepth=32 --runtime=2"
CACHED_BESIDE_COLD = fio(
    f"--rw=randread --bs=4k --size=256m --time_based --runtime=1 --name=cold {COLD_4K}"
    " --offset=384m --size=384m --runtime=1"
)
MEGABYTES = SIZE // MIB
COPY_AWAY = program("nbdcopy {uri} null:", MEGABYTES)

WORKLOADS = {
    "qcow2-4k-depth1": Workload("plain.qcow2", fio(f"--rw=randread --bs=4k --iodepth=1 {TIMED}"), 1.05, 0.95),
    "qcow2-4k": Workload("plain.qcow2", RANDOM_4K, 1.3, 0.95),
    "qcow2-4k-saturated": Workload("plain.qcow2", saturate(), 4.5, 0.85),
    "qed-4k-saturated": Workload("plain.qed", saturate(), 4.5, 0.85),
    "raw-4k-saturated": Workload("disk.raw", saturate(), 2.8, 0.85),
    "vmdk-4k-saturated": Workload("plain.vmdk", saturate(), 2.5, 0),
    "vhd-4k-saturated": Workload("plain.vpc", saturate(), 2.5, 0),
    "vhdx-4k-saturated": Workload("plain.vhdx", saturate(), 2.5, 0),
    "vdi-4k-saturated": Workload("plain.vdi", saturate(), 2.5, 0),
    "qcow2-chain30": Workload("chain.qcow2", saturate(), 7.0, 0.8),
    "qcow2-1m": Workload("plain.qcow2", ONE_PASS_1M, 2.2, 0.95),
    "qcow2-1m-writable": Workload("full.qcow2", ONE_PASS_1M, 2.0, 0.95),
    "raw-1m": Workload("disk.raw", ONE_PASS_1M, 1.5, 0.95),
    "qcow2-4k-direct": Workload("plain.qcow2", RANDOM_4K, 3.5, flags=("--cache=none",)),
    "zlib-1m": Workload("zlib.qcow2", ONE_PASS_1M, 2.3),
    "zstd-1m": Workload("zstd.qcow2", ONE_PASS_1M, 1.7),
    "zlib-4k-in-order": Workload("zlib.qcow2", fio(f"--rw=read --bs=4k --iodepth=1 {TIMED}"), 10.0),
    "vmdk-stream-copy": Workload("stream.vmdk", COPY_AWAY, 1.5),
    "qcow2-cow-4k": Workload("new.qcow2", ALLOCATING_4K, 2.5),
    "qed-cow-4k": Workload("new.qed", ALLOCATING_4K, 12.0),
    "qcow2-write-1m": Workload("new.qcow2", WRITE_1M, 2.8),
    "qcow2-after-snapshot": Workload("snapshotted.qcow2", WRITE_1M, 2.5),
    "qcow2-write-flush": Workload("new.qcow2", fio(f"{FLUSH_EACH} --number_ios=1000"), 1.2),
    "qcow2-empty-flush": Workload("empty.qcow2", fio(f"{FLUSH_EACH} --number_ios=1000"), 1.8),
    "qcow2-flush-8-clients": Workload("new.qcow2", fio(f"{FLUSH_EACH} --numjobs=8 --group_reporting {TIMED}"), 3.0),
    "qcow2-mixed": Workload("full.qcow2", MIXED, 1.8),
    "luks-1m": Workload("luks.qcow2", ONE_PASS_1M, 1.5),
    "luks-4k": Workload("luks.qcow2", RANDOM_4K, 1.5),
    "tcp-4k": Workload("plain.qcow2", RANDOM_4K, 1.3, link="tcp"),
    "tcp-1m": Workload("plain.qcow2", ONE_PASS_1M, 1.3, link="tcp"),
    "tls-copy": Workload("plain.qcow2", COPY_AWAY, 1.8, link="tls"),
    "cold-4k": Workload("plain.qcow2", fio(f"{COLD_4K} --number_ios=30000"), 1.0, cold_from=0),
    "cold-1m": Workload("plain.qcow2", ONE_PASS_1M, 1.0, cold_from=0),
    "cached-beside-cold": Workload("plain.qcow2", CACHED_BESIDE_COLD, 1.0, cold_from=SIZE // 2),
    "1tib-4k": Workload("huge.qcow2", saturate(span=TIB, duration=5), 3.0),  # long enough for caches to fill
    "1tib-map": Workload("huge.qcow2", program("nbdinfo --map {uri} >/dev/null", 1024), 1.0),
    "4-connections": Workload("plain.qcow2", saturate(4), 1.0),
    "64-connections": Workload("plain.qcow2", saturate(64), 1.0, 0.95, "4-connections"),
    **{f"{count}-exports": Workload("clone", saturate(count), 1.0, exports=count) for count in (1, 4)},
    "64-exports": Workload("clone", saturate(64), 1.0, 0.95, "4-exports", exports=64),
    "nbdcopy-out": Workload("plain.qcow2", program("nbdcopy {uri} copy.raw", MEGABYTES), 1.0),
    "nbdcopy-in": Workload("empty.qcow2", program("nbdcopy disk.raw {uri}", MEGABYTES), 1.0),
    "convert-out": Workload("plain.qcow2", program("qemu-img convert -f raw {uri} copy.raw", MEGABYTES), 1.0),
    "convert-in": Workload("empty.qcow2", program("qemu-img convert -n -f raw disk.raw {uri}", MEGABYTES), 1.0),
    "http-copy": Workload("plain.qcow2", COPY_AWAY, 3.0, storage="http"),
    "http-4k": Workload("plain.qcow2", RANDOM_4K, 1.5, storage="http"),
    "rbd-copy": Workload("disk.raw", COPY_AWAY, 1.1, storage="rbd"),
    "rbd-4k": Workload("disk.raw", RANDOM_4K, 1.1, storage="rbd"),
    "rbd-write-4k": Workload(
        "disk.raw", fio(f"--rw=randwrite --bs=4k --iodepth=32 --end_fsync=1 {TIMED}"), 1.1, storage="rbd", writes=True
    ),
}


def diskport(work: Workload, endpoint: Endpoint, flags: list[str]) -> Contender:
    command = [str(DISKPORT), "serve", *endpoint.flags, *flags, "-f", work.images[0].split(".")[1]]
    command += [path_of(image, work.storage) for image in work.images]
    command += ["--passphrase-file", "passphrase"] if work.image == "luks.qcow2" else []
    command += ["--tls-certificates", "server"] if endpoint.tls else []
    named = [replace(endpoint, export=image) for image in work.images]
    return Contender([command], named if work.exports > 1 else [endpoint])


def qemu_nbd(build: Build, work: Workload, endpoint: Endpoint, flags: list[str], read_ahead: str = "") -> Contender:
    """One process for each export, since it serves no more."""

    def command(image: str, at: Endpoint) -> list[str]:
        words = [*build.command("qemu-nbd"), "-t", "-e", "64", *at.flags, *flags]
        if at.tls:
            credentials = f"tls-creds-x509,id=tls,endpoint=server,verify-peer=off,dir={Path('server').resolve()}"
            words += ["--object", credentials, "--tls-creds", "tls"]
        if image == "luks.qcow2":
            options = f"driver=qcow2,file.filename={image},encrypt.key-secret=key"
            return [*words, *SECRET.split(), "--image-opts", options]
        path = path_of(image, work.storage)
        if read_ahead:
            options = f"driver=qcow2,file.driver=http,file.url={path},file.readahead={read_ahead}"
            return [*words, "--image-opts", options]
        return [*words, "-f", image.split(".")[1], path]

    endpoints = [endpoint, *(Endpoint(socket_path(number)) for number in range(1, work.exports))]
    return Contender(list(map(command, work.images, endpoints)), endpoints)


def qemu_nbd_settings(build: Build, work: Workload, endpoint: Endpoint, flags: list[str]) -> dict[str, Contender]:
    if work.storage == "http":
        # The default is 256k. With random reads and 4M, qemu-nbd 7.2 stops answering.
        sizes = ("64k", "256k") if work.client is RANDOM_4K else ("256k", "1M", "4M")
        return {size: qemu_nbd(build, work, endpoint, flags, size) for size in sizes}
    if work.storage == "rbd":
        found = {mode: qemu_nbd(build, work, endpoint, [*flags, f"--cache={mode}"]) for mode in ("writeback", "none")}
        # With fast-diff, qemu-nbd asks Ceph for the block status before each read.
        plain = replace(work, storage="rbd-without-fast-diff")
        return found | {"no fast-diff": qemu_nbd(build, plain, endpoint, flags)}
    return {aio: qemu_nbd(build, work, endpoint, [*flags, f"--aio={aio}"]) for aio in ("io_uring", "threads")}


def nbdkit(build: Build, work: Workload, endpoint: Endpoint, threads: int) -> Contender:
    plugin = str(build.libraries / "nbdkit/plugins/nbdkit-file-plugin.so")
    command = [*build.command("nbdkit"), "-fr", "-t", str(threads), "-U", endpoint.address, plugin, work.image]
    return Contender([command], [endpoint])


def contenders(work: Workload) -> dict[str, Contender]:
    endpoint = Endpoint(socket_path() if work.link == "unix" else free_port(), tls=work.link == "tls")
    flags = [*work.flags, *([] if work.image in FRESH or work.writes else ["-r"])]
    found = {"diskport": diskport(work, endpoint, flags)}
    for build in builds():
        for setting, contender in qemu_nbd_settings(build, work, endpoint, flags).items():
            found[f"{build.name_of('qemu-nbd')} {setting}"] = contender
        for threads in (1, 16) if (work.image, work.storage) == ("disk.raw", "file") else ():
            found[f"{build.name_of('nbdkit')} -t{threads}"] = nbdkit(build, work, endpoint, threads)
    return found


def baseline_of(work: Workload) -> tuple[Workload, Contender]:
    if work.baseline != "floor":
        return WORKLOADS[work.baseline], contenders(WORKLOADS[work.baseline])["diskport"]
    endpoint = Endpoint(socket_path())
    floor = [str(DISKPORT.parent / "floor"), endpoint.address, "disk.raw"]
    return replace(work, image="disk.raw"), Contender([floor], [endpoint])

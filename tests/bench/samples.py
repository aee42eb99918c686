"""The files that the benchmark serves. They are made on first use, in the current folder, and kept."""
import os
from pathlib import Path

from harness import MIB, ROOT, run

SIZE = 768 * MIB
SECRET = "--object secret,id=key,data=bench"
CONVERT = "qemu-img convert -f raw disk.raw $OUT -O"
OVERLAY = "qemu-img create -q -f qcow2 -F qcow2 -b"


def file_system(size: str, content: str) -> str:
    """The recipe for an ext4 file system with the first of this machine's programs, headers and libraries."""
    return (
        f"rm -rf tree $OUT; mkdir tree; tar -C /usr --sort=name -cf - bin include share lib local | head -c {content} |"
        f" tar -C tree -xf - 2>/dev/null; mke2fs -q -t ext4 -d tree $OUT {size} && rm -rf tree"
    )


RECIPES = {
    "disk.raw": f"tar -C /usr --sort=name -cf - bin include share lib | head -c {SIZE} >$OUT; truncate -s {SIZE} $OUT",
    "plain.qcow2": f"{CONVERT} qcow2",
    "plain.qed": f"{CONVERT} qed",
    "plain.vmdk": f"{CONVERT} vmdk",
    "plain.vpc": f"{CONVERT} vpc -o force_size=on",
    "plain.vhdx": f"{CONVERT} vhdx",
    "plain.vdi": f"{CONVERT} vdi",
    "stream.vmdk": f"{CONVERT} vmdk -o subformat=streamOptimized",
    "zlib.qcow2": f"{CONVERT} qcow2 -c",
    "zstd.qcow2": f"{CONVERT} qcow2 -c -o compression_type=zstd",
    "luks.qcow2": f"printf bench >passphrase && {CONVERT} qcow2 {SECRET}"
    " -o encrypt.format=luks,encrypt.key-secret=key,encrypt.iter-time=10",
    "chain.qcow2": f"below=plain.qcow2; for n in $(seq 30); do {OVERLAY} $below layer$n.qcow2;"
    ' qemu-io -c "write -q $((n * 20))M 2M" layer$n.qcow2; below=layer$n.qcow2; done; mv $below $OUT',
    "small.raw": "tar -C /usr --sort=name -cf - bin include share lib | head -c 256M >$OUT",
    "system.raw": file_system("4G", "2G"),
    "large-system.raw": file_system("12G", "9G"),
    "system.qcow2": "qemu-img convert -O qcow2 system.raw $OUT",
    "system-zlib.qcow2": "qemu-img convert -O qcow2 -c -W system.raw $OUT",
    "debian13": f"rm -rf $OUT; {ROOT}/tests/interop/debian-root trixie $OUT"
    " --include=qemu-utils,qemu-block-extra,nbdkit",
    "huge.qcow2": "qemu-img create -q -f qcow2 -o preallocation=metadata $OUT 1T",
    **{f"clone{number}.qcow2": f"{OVERLAY} plain.qcow2 $OUT" for number in range(64)},
}

# Made anew for each run, since the run writes to them.
FRESH = {
    "new.qcow2": "qemu-img create -q -f qcow2 -F raw -b disk.raw $OUT",
    "new.qed": "qemu-img create -q -f qed -F raw -b disk.raw $OUT",
    "full.qcow2": "cp plain.qcow2 $OUT",
    "snapshotted.qcow2": "cp plain.qcow2 $OUT && qemu-img snapshot -c before $OUT",
    "empty.qcow2": f"qemu-img create -q -f qcow2 $OUT {SIZE}",
}


def shell(command: str, timeout: int = 3600) -> str:
    return run("sh", "-c", command, timeout=timeout)


def provide(name: str) -> None:
    if name in FRESH or not Path(name).exists():
        shell(f"OUT=unfinished; {(FRESH | RECIPES)[name]} && mv $OUT {name} && sync")


def warm(*names: str) -> None:
    shell(f"cat {' '.join(names)} >/dev/null")


def touch_free_pages(size: int = 2 * SIZE) -> None:
    """A virtual machine hands its free pages back to its host, and the first write to each is then slow."""
    shell(f"dd if=/dev/zero of=pages bs=1M count={size // MIB} status=none && rm pages")


def evict(name: str, offset: int = 0) -> None:
    with open(name, "rb") as file:
        os.posix_fadvise(file.fileno(), offset, 0, os.POSIX_FADV_DONTNEED)

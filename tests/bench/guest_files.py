"""`diskport cp` of one small file through the kernel, beside `mount` and `umount` of the same backup."""
import re
import statistics
from pathlib import Path

import vma
from guest import in_guest
from linux_guest import linux_guest

HEADING = "| Copy | cp | mount and umount | Ratio | Target |\n|---|--:|--:|--:|--:|"
COPIES = ["cp-one-file"]
TARGET = 1.2


def measure(name: str, rounds: int) -> tuple[str, bool]:
    """Both run in an emulated guest, since not every host has the nbd module. They take turns to go first."""
    vma.compress_disk(linux_guest() / "ubuntu.raw", Path("ubuntu.vma.zst"))
    output = in_guest(
        f"""
        set +x; cp $HOST/ubuntu.vma.zst .; diskport index ubuntu.vma.zst
        copy() {{ diskport cp --force ubuntu.vma.zst /home/anna/name .; }}
        peer() {{ diskport mount -q ubuntu.vma.zst files >/dev/null; diskport umount files; }}
        copy; peer
        for round in $(seq {rounds}); do
          for work in copy peer peer copy; do TIMEFORMAT="$work took %R"; time $work; done
        done
    """
    )
    own, peer = (statistics.median(map(float, re.findall(rf"{work} took (\S+)", output))) for work in ("copy", "peer"))
    is_met = own / peer <= TARGET
    ratio = f"{own / peer:.2f}" if is_met else f"**{own / peer:.2f}**"
    return f"| `{name}` | {own:.2f} s | {peer:.2f} s | {ratio} | {TARGET} |", is_met

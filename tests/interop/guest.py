"""Scripts under a real kernel that has the nbd, loop and device-mapper modules."""
import os
from pathlib import Path

from harness import DISKPORT, require_system_test, run


def in_guest(script: str) -> str:
    """The guest sees the test's folder read-only as $HOST, and works in the writable /run."""
    require_system_test()
    Path("guest.sh").write_text(f"set -eux\nHOST={Path.cwd()}\nPATH={DISKPORT.parent}:$PATH\ncd /run\n{script}")
    boot_files = DISKPORT.parent / "guest"
    boot_files.mkdir(exist_ok=True)
    return run(
        "flock",
        boot_files,
        Path(__file__).with_name("in-guest"),
        "guest.sh",
        timeout=900,
        env=os.environ | {"XDG_CACHE_HOME": str(boot_files), "GUEST_SECONDS": "400"},
    )

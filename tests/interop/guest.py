"""Scripts under a real kernel that has the nbd, loop and device-mapper modules."""
import contextlib
import fcntl
import os
import platform
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Optional

from harness import DISKPORT, Word, require_system_test, run

BOOT_FILES = DISKPORT.parent / "guest"


def launch(*arguments: Word, output: Optional[Path] = None, drive: str = "") -> str:
    require_system_test()
    BOOT_FILES.mkdir(exist_ok=True)
    environment = os.environ | {"XDG_CACHE_HOME": str(BOOT_FILES), "GUEST_SECONDS": "600", "GUEST_DRIVE": drive}
    if output:
        environment["GUEST_OUTPUT"] = str(output)
    program = Path(__file__).with_name("in-guest")
    # The first call builds the boot files, which only one test may do at a time.
    run("flock", BOOT_FILES, program, "--kernel", timeout=900, env=environment)
    return run(program, *arguments, timeout=900, env=environment)


def boot(script: str, *root: Path, output: Optional[Path] = None, drive: str = "") -> str:
    Path("guest.sh").write_text(f"set -eux\n{script}")
    return launch("guest.sh", *root, output=output, drive=drive)


def in_guest(script: str, output: Optional[Path] = None, drive: str = "") -> str:
    """The guest sees the test's folder read-only as $HOST, and works in the writable /run."""
    return boot(f"HOST={Path.cwd()}\nPATH={DISKPORT.parent}:$PATH\ncd /run\n{script}", output=output, drive=drive)


def libguestfs_environment() -> dict[str, str]:
    """Has libguestfs use the guest's kernel, since a container has none installed."""
    kernel = Path(launch("--kernel").splitlines()[-1])
    Path("/lib/modules").mkdir(exist_ok=True)  # supermin copies its owner and mode.
    return os.environ | {
        # Nested KVM can hang.
        "LIBGUESTFS_BACKEND_SETTINGS": "force_tcg",
        "SUPERMIN_KERNEL": str(next(kernel.glob("boot/vmlinuz-*"))),
        "SUPERMIN_MODULES": str(next(kernel.glob("lib/modules/*"))),
        "LIBGUESTFS_CACHEDIR": str(BOOT_FILES),
    }


@contextlib.contextmanager
def as_ordinary_user() -> Iterator[tuple[Path, Callable[[str], str]]]:
    """Yields a folder that has the program, and a function that runs a script there as a user of libguestfs."""
    environment = libguestfs_environment()
    with tempfile.TemporaryDirectory() as home:
        # The user may have no way to the checkout.
        run("cp", "-r", DISKPORT, environment["SUPERMIN_KERNEL"], environment["SUPERMIN_MODULES"], home)
        for name in ("SUPERMIN_KERNEL", "SUPERMIN_MODULES"):
            environment[name] = f"{home}/{Path(environment[name]).name}"
        run("chown", "nobody", home)
        environment |= {"LIBGUESTFS_CACHEDIR": home, "XDG_CACHE_HOME": home, "PATH": f"{home}:{os.environ['PATH']}"}
        # udev opens /dev/fuse to all users. A machine without udev does not, so the test has a node of its own.
        with_fuse = 'mount -m -t tmpfs dev dev; mknod -m 666 dev/fuse c 10 229; mount -B dev/fuse /dev/fuse; "$@"'
        as_user = ("unshare", "--mount", "sh", "-ec", with_fuse, "sh", "runuser", "-u", "nobody", "--")
        yield Path(home), lambda script: run(*as_user, "sh", "-ec", script, cwd=home, env=environment, timeout=900)


def build_package() -> Path:
    run("cpack", "--config", DISKPORT.parent / "CPackConfig.cmake", "-B", "made", timeout=300)
    (package,) = Path("made").glob("*.deb")
    return package.rename("diskport.deb")


def debian_root(package: Path) -> Path:
    """The ext4 image of a minimal Debian, which has only the package's dependencies and a few tools."""
    require_system_test()
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
    dependencies = run("dpkg-deb", "--field", package, "Depends").strip()
    options = (
        "--include=systemd,udev,lvm2,acl,libnbd-bin",
        f'--customize-hook=chroot "$1" apt-get satisfy -y --no-install-recommends "{dependencies}"',
    )
    root = BOOT_FILES / f"root-{zlib.crc32(repr((suite, options)).encode()):08x}.ext4"
    BOOT_FILES.mkdir(exist_ok=True)
    with open(f"{root}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not root.exists():
            run(Path(__file__).with_name("debian-root"), suite, "root", *options, timeout=600)
            run("mke2fs", "-q", "-t", "ext4", "-d", "root", f"{root}.part", "1G")
            shutil.rmtree("root")
            os.rename(f"{root}.part", root)
    return root


def under_systemd(script: str, root: Path = Path("-"), output: Optional[Path] = None, drive: str = "") -> str:
    """Boots the root, or else the drive. The test's folder is $HOST there."""
    return boot(f"HOST=/host{Path.cwd()}\ncd /root\n{script}", root, output=output, drive=drive)

"""The builds of QEMU and nbdkit that diskport is compared with: this machine's, and those of Debian 13."""
import functools
import re
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from harness import run
from samples import provide

# Without these, glibc gives each large buffer back, and page faults take most of a peer's time.
SETTINGS = ["env", f"MALLOC_MMAP_THRESHOLD_={32 << 20}", f"MALLOC_TRIM_THRESHOLD_={256 << 20}"]


@dataclass(frozen=True)
class Build:
    root: Path

    @property
    def libraries(self) -> Path:
        return self.root / "usr/lib" / str(sysconfig.get_config_var("MULTIARCH"))

    def command(self, program: str) -> list[str]:
        """Runs a program with the root's own loader and libraries, which unlike chroot needs no privileges."""
        loader = next(self.libraries.glob("ld-linux*"))
        return [
            *SETTINGS,
            f"QEMU_MODULE_DIR={self.libraries}/qemu",
            *(str(loader), "--library-path", f"{self.libraries}:{self.libraries}/ceph"),
            str(self.root / "usr/bin" / program),
        ]

    @functools.cache
    def name_of(self, program: str) -> str:
        version = re.findall(r"\d+\.\d+", run(*self.command(program), "--version"))[0]
        return f"{program} {version}"


def builds() -> list[Build]:
    provide("debian13")
    return [Build(Path("/")), Build(Path("debian13").resolve())]

"""Compiles each source file and header by itself, because the unity build hides a missing include."""
import functools
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Optional, Union

from layers import product_sources

# Much of the project includes these, so parsing them once saves most of the time. The largest come first.
PRECOMPILED = (
    "server/exports/export_source.h",
    "formats/image/probe.h",
    "formats/driver/driver.h",
    "formats/block/disk.h",
    "io/async/cache.h",
    "io/file/location.h",
    "io/file/file.h",
    "io/async/task.h",
    "io/base/error.h",
    "io/base/bytes.h",
)


def preprocessor_flags(build: Path) -> list[str]:
    """Returns the macros and include directories of all targets together."""
    flags = set()
    for entry in json.loads((build / "compile_commands.json").read_text()):
        words = shlex.split(entry["command"].replace("-isystem ", "-isystem"))
        flags |= {word for word in words if word.startswith(("-D", "-I", "-isystem"))}
    return sorted(flags)


def files_to_compile(root: Path) -> list[Path]:
    """A header that some source file includes before anything else is checked along with that file."""
    sources = product_sources(root) + sorted((root / "tests").rglob("*.h"))
    first_includes = {
        next((line for line in path.read_text().splitlines() if line.startswith("#include")), "")
        for path in sources
        if path.suffix == ".cpp"
    }
    return [path for path in sources if f'#include "{path.relative_to(root)}"' not in first_includes]


@functools.cache
def included_by(root: Path, path: Path) -> frozenset[str]:
    """The project's headers that the file includes, at any depth."""
    direct = re.findall(r'^#include "(.*/.*)"', path.read_text(), re.M)
    return frozenset(direct).union(*(included_by(root, root / name) for name in direct))


def precompiled_header_for(root: Path, path: Path) -> Optional[str]:
    """Chooses one that the file includes anyway, and that so cannot hide a missing include."""
    headers = included_by(root, path)
    first = re.search(r"^#include (.*)", path.read_text(), re.M)
    if path.suffix == ".cpp" and first and first[1].startswith('"'):
        # The first header is being checked too, so it has to include the precompiled one itself.
        headers = included_by(root, root / first[1].strip('"'))
    return next((header for header in PRECOMPILED if header in headers), None)


def clang(flags: list[str], *arguments: Union[str, Path]) -> str:
    """Returns the errors."""
    done = subprocess.run(["clang++-19", "-std=c++20", "-w", *flags, *arguments], capture_output=True, text=True)
    return f"{arguments[-1]} does not compile by itself:\n{done.stderr}" if done.returncode else ""


def main(root: Path, build: Path) -> int:
    flags = preprocessor_flags(build)
    choices = {path: precompiled_header_for(root, path) for path in files_to_compile(root)}
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        outputs = {header: Path(scratch, header.replace("/", "-")) for header in choices.values() if header}

        def precompile(header: str) -> str:
            outputs[header].write_text(f'#include "{header}"\n')
            options = ("-fpch-instantiate-templates", "-x", "c++-header", "-o", f"{outputs[header]}.pch")
            return clang(flags, *options, outputs[header])

        def check(path: Path, header: Optional[str]) -> str:
            options = ("-include-pch", f"{outputs[header]}.pch") if header else ()
            return clang(flags, *options, "-fsyntax-only", "-x", "c++", path)

        errors = "".join(pool.map(precompile, outputs)) or "".join(pool.map(check, choices, choices.values()))
    sys.stderr.write(errors)
    return 1 if errors else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), Path(sys.argv[2])))

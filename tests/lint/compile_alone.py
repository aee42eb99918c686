"""Compiles each source file and header by itself, because the unity build hides a missing include."""
import json
import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from layers import product_sources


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


def errors_of(path: Path, flags: list[str]) -> str:
    command = ["clang++-19", "-std=c++20", "-fsyntax-only", "-w", *flags, "-x", "c++", str(path)]
    done = subprocess.run(command, capture_output=True, text=True)
    return f"{path} does not compile by itself:\n{done.stderr}" if done.returncode else ""


def main(root: Path, build: Path) -> int:
    flags = preprocessor_flags(build)
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        errors = "".join(pool.map(lambda path: errors_of(path, flags), files_to_compile(root)))
    sys.stderr.write(errors)
    return 1 if errors else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), Path(sys.argv[2])))

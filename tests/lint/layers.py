"""Checks that the source keeps to the layers of docs/architecture.md, whose table is the rule."""
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Optional

TOP_DIRECTORIES = ("cli", "server", "formats", "io")
DRIVERS = "formats/NAME"
REGISTRY = "formats/image/registry.cpp"

INCLUDE = re.compile(r'\s*#\s*include\s*(?:"([^"]+)"|<((?:cli|server|formats|io|tests)/[^>]+)>)')
# What io and formats leave to the front end: a long flag, a short one after a verb, or a command.
FLAG_IN_STRING = re.compile(r'"[^"]*(?:(?<![\w-])--[a-z]|\b(?:pass|give|leave out) -[a-zA-Z]\b|`diskport)')


def read_layers(root: Path) -> list[str]:
    """Returns the directories from the highest to the lowest."""
    page = (root / "docs/architecture.md").read_text()
    table = page.split("<!-- layers -->")[1].strip().split("\n\n")[0]
    return re.findall(r"^\| `([\w/]+)`", table, re.M)


def layer_of(path: str, layers: list[str]) -> Optional[str]:
    directory = Path(path).parent
    if str(directory) in layers:
        return str(directory)
    is_driver = len(directory.parts) > 1 and directory.parts[0] == "formats"
    return DRIVERS if is_driver and "/".join(directory.parts[:2]) not in layers else None


def include_fault(path: str, header: str, layers: list[str]) -> Optional[str]:
    own, other = layer_of(path, layers), layer_of(header, layers)
    if own is None or other is None or ".." in header:
        return f"{header} is in no layer; name a header of the project by its path from the root"
    if layers.index(other) < layers.index(own):
        return f"{header} is in a higher layer"
    is_same_driver = Path(path).parts[:2] == Path(header).parts[:2]
    if other == DRIVERS and not is_same_driver and path != REGISTRY:
        return f"{header} belongs to a driver, which only {REGISTRY} may include"
    return None


def faults_of(path: str, text: str, layers: list[str]) -> Iterator[str]:
    if layer_of(path, layers) is None:
        yield f"{path}: its directory is not in the table of docs/architecture.md"
        return
    for number, line in enumerate(text.splitlines(), 1):
        if include := INCLUDE.match(line):
            if fault := include_fault(path, include[1] or include[2], layers):
                yield f"{path}:{number}: {fault}"
        elif path.startswith(("io/", "formats/")) and FLAG_IN_STRING.search(line):
            yield f"{path}:{number}: a message names a flag or a command; use a Remedy"


def product_sources(root: Path) -> list[Path]:
    return sorted(path for top in TOP_DIRECTORIES for path in (root / top).rglob("*") if path.suffix in (".h", ".cpp"))


def main(root: Path) -> int:
    layers = read_layers(root)
    faults = [
        fault
        for path in product_sources(root)
        for fault in faults_of(str(path.relative_to(root)), path.read_text(), layers)
    ]
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))

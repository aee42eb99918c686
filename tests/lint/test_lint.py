"""The checks of the layers and of the coroutines fail when they should."""
import subprocess
from pathlib import Path

import pytest

import coroutines
from layers import faults_of, read_layers

LAYERS = read_layers(Path(__file__).resolve().parents[2])


@pytest.mark.parametrize(
    "path, line, fault",
    [
        ("io/base/a.h", '#include "io/async/task.h"', "higher layer"),
        ("io/stream/a.cpp", "#include <formats/block/disk.h>", "higher layer"),
        ("formats/raw/a.cpp", '#include "formats/image/registry.h"', "higher layer"),
        ("server/nbd/a.cpp", '#include "server/daemon/server.h"', "higher layer"),
        ("formats/qed/a.cpp", '#include "formats/qcow2/header.h"', "belongs to a driver"),
        ("cli/a.cpp", '#include "formats/qcow2/edit/check.h"', "belongs to a driver"),
        ("io/base/a.cpp", '#include "../async/task.h"', "in no layer"),
        ("cli/a.cpp", '#include "tests/support/helpers.h"', "in no layer"),
        ("io/loose.h", "", "not in the table"),
        ("formats/loose.h", "", "not in the table"),
        ("io/local/a.cpp", 'fail(EROFS, "it is read-only; pass -r");', "use a Remedy"),
        ("formats/vma/a.cpp", 'fail(EIO, "damaged; try --salvage");', "use a Remedy"),
    ],
)
def test_a_fault_is_found(path: str, line: str, fault: str) -> None:
    (found,) = faults_of(path, line, LAYERS)
    assert fault in found


@pytest.mark.parametrize(
    "path, line",
    [
        ("io/async/a.h", '#include "io/base/bytes.h"'),
        ("formats/qcow2/edit/a.cpp", '#include "formats/qcow2/header.h"'),
        ("formats/image/registry.cpp", '#include "formats/qed/qed_driver.h"'),
        ("cli/a.cpp", 'fail(EINVAL, "pass -r");'),
    ],
)
def test_what_is_allowed_passes(path: str, line: str) -> None:
    assert not list(faults_of(path, line, LAYERS))


def test_a_missing_include_is_found(tmp_path: Path) -> None:
    (tmp_path / "a.cpp").write_text("std::uint8_t a();")
    assert coroutines.faults_in(tmp_path / "a.cpp", "--")


def test_the_check_finds_just_what_gcc_12_gets_wrong(tmp_path: Path) -> None:
    source = Path(__file__).with_name("miscompiled.cpp")
    subprocess.run(["g++-12", "-std=c++20", "-o", tmp_path / "program", source], check=True)
    wrong = {int(line) for line in subprocess.check_output(tmp_path / "program").split()}
    found = {int(fault.split(":")[1]) for fault in coroutines.faults_in(source, "--", "-std=c++20")}
    # A default argument is reported where it is declared.
    lines = source.read_text().splitlines()
    declaration, call = (number for number, line in enumerate(lines, 1) if "take_default(" in line)
    assert len(wrong) == 5 and found == wrong - {call} | {declaration}

"""The checks of the layers and of the includes fail when they should."""
from pathlib import Path

import pytest

import compile_alone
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


@pytest.mark.parametrize("header, status", [("#include <cstdint>\nstd::uint8_t a();", 0), ("std::uint8_t a();", 1)])
def test_a_header_must_include_what_it_uses(tmp_path: Path, header: str, status: int) -> None:
    (tmp_path / "io").mkdir()
    (tmp_path / "io/a.h").write_text(header)
    (tmp_path / "io/a.cpp").write_text('#include <cstdint>\n#include "a.h"')
    (tmp_path / "compile_commands.json").write_text("[]")
    assert compile_alone.main(tmp_path, tmp_path) == status

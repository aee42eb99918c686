"""Extended headers with libnbd 1.22 and QEMU 10. Only `./dev test-debian13` has those, so only it runs this file."""
import re

import nbd
from harness import GIB, KIB, TIB, Server, run
from images import assert_clean, create


def request_count(server: Server, command: str) -> int:
    return int(
        re.findall(rf'^diskport_requests_total{{export="",command="{command}"}} (\d+)', server.metrics(), re.M)[0]
    )


def test_libnbd_filters_contexts_and_zeroes_a_tebibyte_at_once() -> None:
    with Server("-A", image := create("disk.qcow2", "1T")) as server:
        handle = server.connect(contexts=["base:allocation", "qemu:allocation-depth"])
        assert handle.get_extended_headers_negotiated() and handle.can_block_status_payload()
        handle.set_strict_mode(nbd.STRICT_MASK)
        handle.pwrite(b"data", 8 * GIB)
        found: dict[str, list[tuple[int, int]]] = {}
        handle.block_status_filter(
            TIB, 0, ["qemu:allocation-depth"], lambda name, _, entries, __: found.update({name: entries})
        )
        assert found == {"qemu:allocation-depth": [(8 * GIB, 0), (64 * KIB, 1), (TIB - 8 * GIB - 64 * KIB, 0)]}
        handle.zero(TIB, 0)
        assert handle.pread(4, 8 * GIB) == bytes(4)
    assert_clean(image)


def test_the_tools_need_only_a_few_requests_for_an_empty_tebibyte() -> None:
    with Server("--metrics=:0", create("disk.qcow2", "1T")) as server:
        run("nbdinfo", "--map", server.uri())
        run("qemu-img", "map", "--output=json", "-f", "raw", server.uri())
        assert 2 <= request_count(server, "block_status") <= 5
        run("qemu-io", "-f", "raw", "-c", "write -z -u -n 0 1T", server.uri())
        assert 1 <= request_count(server, "write_zeroes") <= 5

import pytest

from harness import DISKPORT, KIB, MIB, Server, refusal_to_serve, run, wait_until
from images import Qed, assert_clean, assert_same, convert, create, noise, peek, poke, qemu_io, qemu_read, write


def test_need_check_is_set_by_allocating_and_cleared_when_idle_and_at_close() -> None:
    image = create("disk.qed")
    qed = Qed(image)
    with Server(image) as server:
        handle = server.connect()
        assert not qed.needs_check()
        handle.pwrite(b"a", 0)
        assert qed.needs_check()
        wait_until(lambda: not qed.needs_check())
        handle.pwrite(b"b", 1)
        assert not qed.needs_check()
        handle.pwrite(b"c", MIB)
        assert qed.needs_check()
    assert not qed.needs_check()
    assert_clean(image)


def test_dirty_image_with_only_leaks_opens() -> None:
    image = convert(noise(MIB), "disk.qed")
    Qed(image).mark_dirty()
    poke(image, image.stat().st_size, b"\xff" * 100_000)
    with Server("-r", image):
        assert Qed(image).needs_check()
    with Server(image) as server:
        assert not Qed(image).needs_check()
        assert_same(server.read(), noise(MIB))
    assert_clean(image)


@pytest.mark.parametrize("damage", ["twice", "misaligned", "past the end", "in a table"])
def test_dirty_image_that_fails_the_check_is_refused(damage: str) -> None:
    qed = Qed(convert(noise(MIB), "disk.qed"))
    qed.set_entry(
        1,
        {
            "twice": qed.data(0),
            "misaligned": qed.data(1) + 512,
            "past the end": 1 << 40,
            "in a table": qed.l2 + 64 * KIB,
        }[damage],
    )
    qed.mark_dirty()
    assert "consistency check" in refusal_to_serve("disk.qed")
    assert "consistency check" in refusal_to_serve("-r", "disk.qed")


def test_partial_write_into_a_zero_cluster_leaves_the_rest_zero() -> None:
    write("base.raw", noise(128 * KIB))
    image = create("disk.qed", "128k", backing="base.raw")
    qemu_io(image, "write -z 0 64k")
    assert Qed(image).data(0) == 1
    with Server(image) as server:
        handle = server.connect()
        handle.pwrite(b"x", 100)
        handle.zero(64 * KIB, 64 * KIB)
    assert Qed(image).data(1) == 1
    assert_same(qemu_read(image), bytes(100) + b"x" + bytes(128 * KIB - 101))


def test_the_three_feature_masks() -> None:
    image = create("disk.qed")
    poke(image, Qed.COMPAT, 0x10, "<Q")
    poke(image, Qed.AUTOCLEAR, 0x20, "<Q")
    with Server("-r", image):
        assert peek(image, Qed.AUTOCLEAR, "<Q") == 0x20
    with Server(image) as server:
        server.connect().pwrite(b"x", 0)
    assert (peek(image, Qed.COMPAT, "<Q"), peek(image, Qed.AUTOCLEAR, "<Q")) == (0x10, 0)
    poke(image, Qed.FEATURES, 0x40, "<Q")
    assert "0x40" in refusal_to_serve("-r", image)


@pytest.mark.parametrize(
    "offset, layout, value, cause",
    [
        (4, "<I", 2048, "cluster size"),
        (4, "<I", 1 << 27, "cluster size"),
        (8, "<I", 3, "table size"),
        (8, "<I", 32, "table size"),
        (12, "<I", 0, "header size"),
        (12, "<I", 2**32 - 1, "header size"),
        (40, "<Q", 2**64 - 65536, "L1 table"),
        (48, "<Q", 1, "multiple of 512"),
        (48, "<Q", 1 << 60, "more than the tables"),
        (60, "<I", 2**32 - 1, "backing file name"),
    ],
)
def test_impossible_header_is_refused(offset: int, layout: str, value: int, cause: str) -> None:
    image = create("disk.qed", backing="base.raw")
    poke(image, offset, value, layout)
    message = refusal_to_serve(image)
    assert "disk.qed" in message and cause in message


def test_info_gives_the_table_size_in_clusters() -> None:
    assert "table size: 4 clusters" in run(DISKPORT, "info", create("disk.qed", options="table_size=4"))

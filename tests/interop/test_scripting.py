"""What a script relies on when it starts the server, waits for it and stops it."""
import wire
from harness import PATIENCE, Server
from images import assert_clean, create, qemu_read


def test_once_exits_when_the_last_client_has_left() -> None:
    image = create("disk.qcow2")
    with Server("--once", image) as server:
        wire.Client(server.socket).socket.close()
        assert server.exports() == [""]
        first, second = server.connect(), server.connect()
        first.shutdown()
        second.pwrite(b"data", 0)
        third = server.connect()
        second.shutdown()
        third.shutdown()
        assert server.process.wait(PATIENCE) == 0 and not server.socket.exists()
    assert_clean(image)
    assert qemu_read(image)[:4] == b"data"


def test_persistent_cancels_once() -> None:
    with Server("--once", "-t", create("disk.qcow2")) as server:
        for _ in range(20):
            server.read()

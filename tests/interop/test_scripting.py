"""What a script relies on when it starts the server, waits for it and stops it."""
import os
import pty
import signal
import subprocess
import termios
from pathlib import Path

import pytest
import wire
from harness import DISKPORT, PATIENCE, Server, background, refusal, run, wait_until
from images import assert_clean, create, qemu_read, write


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


def slow_to_open() -> list[str]:
    """Arguments with which the server stays in its startup until a passphrase is written to the pipe "key"."""
    secret = ("--object", "secret,id=key,data=x")
    run("qemu-img", "create", *secret, "-f", "qcow2", "-o", "encrypt.format=aes,encrypt.key-secret=key", "disk", "1M")
    os.mkfifo("key")
    return ["--passphrase-file", "key", "disk"]


def test_the_pid_file_appears_only_when_clients_can_connect() -> None:
    pid_file = write("pid", b"1\n")
    with background(DISKPORT, "serve", "--pid-file", pid_file, "-k", "socket", *slow_to_open()) as server:
        with open("key", "w") as key:
            assert not pid_file.exists()
            key.write("x")
        wait_until(pid_file.exists)
        assert pid_file.read_text() == f"{server.pid}\n"
        wire.Client(Path("socket")).go()
        # virt-v2v removes the file at once, so a later file of that name is someone else's.
        pid_file.unlink()
        write(pid_file, b"another")
    assert pid_file.read_text() == "another" and not list(Path().glob(".diskport*"))


def test_fork_fills_a_pid_file_that_the_caller_has_made() -> None:
    with open("pid", "w+") as pid_file:
        run(DISKPORT, "serve", "--fork", "--pid-file=pid", "-k", "socket", create("disk.qcow2"))
        os.kill(int(pid_file.read()), signal.SIGTERM)
    wait_until(lambda: not Path("pid").exists())


def test_a_bad_address_is_found_before_the_exports_are_opened() -> None:
    export = slow_to_open()
    with Server("-p", 0, write("other", b"data")) as other:
        for flags, cause in (
            (["-k", "s" * 108], "at most 107 bytes"),
            (["-k", "missing/socket"], "cannot listen there"),
            (["-k", str(other.socket)], "in use"),
            (["-p", str(other.port)], "in use"),
            (["-k", "socket", f"--metrics=:{other.port}"], "in use"),
            (["-k", "socket", "--pid-file=missing/pid"], "cannot create the PID file"),
        ):
            assert cause in refusal("serve", *flags, *export)


def test_sigterm_reaches_the_whole_command_which_can_still_write() -> None:
    script = (
        """trap 'qemu-io -f raw -c "write -P $1 ${1}k 1k" "$uri"; exit' TERM; touch up$1; while :; do sleep 0.1; done"""
    )
    write("part.sh", script.encode())
    command = "(sh part.sh 1 &); sh part.sh 2 | sh part.sh 3; touch too-far"
    image = create("disk.qcow2")
    with background(DISKPORT, "serve", image, "--run", command, stdout=subprocess.DEVNULL) as server:
        wait_until(lambda: len(list(Path().glob("up?"))) == 3)
        server.terminate()
        assert server.wait(PATIENCE) == 128 + signal.SIGTERM
    assert qemu_read(image)[:4096:1024] == bytes(range(4)) and not Path("too-far").exists()


@pytest.mark.parametrize(
    "command",
    ["serve --pid-file=pid --run true disk", "resize disk 2M", "create -f qcow2 -o encrypt.format=luks new 1M"],
)
def test_ctrl_c_at_a_prompt_is_quiet_and_leaves_nothing_behind(command: str) -> None:
    slow_to_open()
    files = set(os.listdir())
    master, terminal = pty.openpty()
    with background(DISKPORT, *command.split(), stdin=terminal, stderr=subprocess.PIPE) as process:
        wait_until(lambda: not termios.tcgetattr(terminal)[3] & termios.ECHO)
        process.send_signal(signal.SIGINT)
        assert b"error" not in process.communicate(timeout=PATIENCE)[1].replace(b"no error", b"")
        assert process.returncode == -signal.SIGINT
    assert termios.tcgetattr(terminal)[3] & termios.ECHO and set(os.listdir()) == files
    os.close(master)
    os.close(terminal)


def test_a_pid_file_that_is_no_regular_file_is_left_alone() -> None:
    os.mkfifo("pid")
    with open(os.open("pid", os.O_RDWR)):
        assert "not a regular file" in refusal("serve", "--pid-file=pid", "--run=true", write("disk", b"data"))
    assert Path("pid").is_fifo()


def test_sigterm_spares_the_processes_that_the_server_has_inherited() -> None:
    script = """exec "$0" serve disk --run 'touch up; sleep 60' 2> >(cat >/dev/null; touch log-is-whole)"""
    write("disk", b"data")
    with background("bash", "-c", script, DISKPORT):
        wait_until(Path("up").exists)
    wait_until(Path("log-is-whole").exists)


def test_a_stop_right_after_the_pid_file_has_appeared_is_a_clean_exit() -> None:
    for number in range(500):
        write(f"dump/{number}.raw", b"data")
    with background(DISKPORT, "serve", "--pid-file=pid", "-k", "socket", "dump", stderr=subprocess.DEVNULL) as server:
        wait_until(Path("pid").exists)
    assert server.returncode == 0

import faulthandler
import os
import signal
from collections.abc import Iterator
from pathlib import Path

import pytest

pytest.register_assert_rewrite("harness", "images", "manifests", "model", "outcomes", "storage", "wire")


@pytest.fixture(autouse=True)
def own_folder(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    """Each test works in a folder of its own, with an index cache of its own."""
    work = tmp_path / "work"
    work.mkdir()
    monkeypatch.chdir(work)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture(autouse=True)
def own_remotes(request: pytest.FixtureRequest, tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    """No request leaves loopback through the user's proxy, or carries the user's credentials."""
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")
    if request.node.get_closest_marker("ceph") is None:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            monkeypatch.delenv(name)
    for name in ("NETRC", "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(name, str(tmp_path / name.lower()))


@pytest.fixture(autouse=True)
def note_privileges(request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> None:
    """Lets the helpers that need root or a guest refuse a test that is not marked, even when root runs it."""
    if request.node.get_closest_marker("system") is None:
        monkeypatch.setenv("DISKPORT_ORDINARY_TEST", "1")


@pytest.fixture(autouse=True)
def hang_alarm() -> Iterator[None]:
    """libnbd waits for ever and runs no signal handler meanwhile, so a hang has to end the worker."""
    faulthandler.dump_traceback_later(1800, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


def pytest_configure() -> None:
    """A child would inherit an ignored SIGHUP from nohup, and an ignored SIGINT from a script's background job.

    A signal with a handler gets its default action in the child.
    """
    for number in (signal.SIGHUP, signal.SIGINT):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)

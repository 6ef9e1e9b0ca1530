import signal
import sys
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest

from spinsmith import Client, cli
from spinsmith.serving.server import running
from spinsmith_service.settings import load_settings
from tests.service import toys


class LiveService:
    """A real service in this process, which a test may stop and start again at the same address."""

    def __init__(self, state):
        self._state, self._running, self._port = state, ExitStack(), 0

    def start(self, token=None):
        tokens = [token] if token else []
        settings = load_settings(
            host="127.0.0.1", port=self._port, state=self._state, workers=1, tokens=tokens
        )
        self.url = self._running.enter_context(running(settings, pytest.fail))
        self.client = self._running.enter_context(Client(self.url, token))
        self._port = urlsplit(self.url).port

    def stop(self):
        self._running.close()


@pytest.fixture
def live(tmp_path, monkeypatch):
    """A service that also knows the quick kind `walk`."""
    toys.register(monkeypatch.setitem)
    monkeypatch.delenv("SPINSMITH_TOKEN", raising=False)
    service = LiveService(tmp_path / "state")
    service.start()
    monkeypatch.setenv("SPINSMITH_URL", service.url)
    yield service
    service.stop()


@pytest.fixture
def spinsmith(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, and gives its exit status, output and errors."""
    toys.register(monkeypatch.setitem)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "use_one_thread", lambda: None)
    handler = signal.getsignal(signal.SIGTERM)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["spinsmith", *arguments])
        with pytest.raises(SystemExit) as end:
            cli.main()
        return end.value.code, *capsys.readouterr()

    yield command
    signal.signal(signal.SIGTERM, handler)

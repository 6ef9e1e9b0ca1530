import contextlib

import pytest

from tests.service import toys
from tests.service.harness import Processes, live_service


@pytest.fixture(autouse=True)
def toy_kind(monkeypatch):
    toys.register(monkeypatch.setitem)


@pytest.fixture
def start_service(tmp_path):
    """Starts services in this process, which last until the test ends."""
    with contextlib.ExitStack() as stack:
        yield lambda **settings: stack.enter_context(live_service(tmp_path / "state", **settings))


@pytest.fixture
def api(start_service):
    return start_service()


@pytest.fixture
def processes(tmp_path):
    with contextlib.closing(Processes(tmp_path)) as family:
        yield family

import pytest

from spinsmith_workers.kinds.mrf.map_export import report
from tests.workers.kinds.mrf.map_export.results import random_maps, write_result


@pytest.fixture
def no_figures(monkeypatch):
    """They take longer than the export, and have a test of their own."""
    monkeypatch.setattr(report, "pictures", lambda images: [])


@pytest.fixture
def maps():
    return random_maps(every=True)


@pytest.fixture
def folder(tmp_path, maps):
    return write_result(tmp_path / "result", maps)

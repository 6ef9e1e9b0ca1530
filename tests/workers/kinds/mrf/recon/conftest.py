import pytest

from spinsmith_workers.kinds.mrf.recon import figures, fingerprints


@pytest.fixture
def no_figures(monkeypatch):
    """They take longer than the jobs, and have tests of their own."""
    for name in "maps_picture", "trust_picture", "errors_picture", "convergence_picture", "regions_picture":
        monkeypatch.setattr(figures, name, lambda *arguments: None)
    monkeypatch.setattr(fingerprints, "fingerprints_picture", lambda *arguments: None)

import json

PICTURES = {"run-jobs.png": "shim/maps.png"}


def check(folder):
    """A service gives what a run on this machine gives."""
    assert (folder / "fetched/shim.csv").read_text() == (folder / "shim/shim.csv").read_text()
    assert not json.loads((folder / "shim/result.json").read_text())["warnings"]

import json

from tests.manual.pages.readme import prepare as prepare


def check(folder):
    assert json.loads((folder / "result.json").read_text())["spec"]["b1"]["file"].endswith("/maps.mat")

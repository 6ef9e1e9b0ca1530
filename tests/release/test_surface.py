"""A program written for a release keeps working. Add a folder for a new release; never edit an old one."""

import copy
import json
from pathlib import Path

import pytest

from tests.release.compatibility import breaks
from tests.release.surface import surface

RELEASES = {
    path.parent.name: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*/surface.json")
}
SEARCH = "schemas", "spec.SearchSpec"


@pytest.mark.parametrize("release", RELEASES)
def test_no_name_option_route_or_field_is_removed_or_narrowed(release):
    found = breaks(RELEASES[release], surface())
    assert not found, "\n".join(found)


def changed(path, value):
    """The first release with one entry replaced, or with None removed."""
    whole = node = copy.deepcopy(RELEASES["0.1.0"])
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] = value
    if value is None:
        del node[path[-1]]
    return whole


@pytest.mark.parametrize(
    ("path", "narrower", "wider"),
    [
        (("names", "spinsmith_kernels.search.minimise"), None, "search cost seed= * more="),
        (("names", "spinsmith_kernels.search.minimise"), "search cost seed", "search cost= seed="),
        (
            ("names", "spinsmith_kernels.search.minimise"),
            "search cost more= seed=",
            "search cost seed= more=",
        ),
        (
            ("names", "spinsmith_kernels.search.minimise"),
            "search cost seed= * more",
            "search cost seed= **more",
        ),
        (("accepted", "spinsmith run", "properties", "-o"), None, {}),
        (("accepted", "spinsmith run", "properties", "--workers", "minimum"), 2, 0),
        (("accepted", "GET /v1/jobs", "required"), ["state"], []),
        (("schemas", "Job", "properties", "best"), None, {"type": "number"}),
        ((*SEARCH, "properties", "cooling"), None, {"type": ["number", "null"]}),
        ((*SEARCH, "properties", "cooling"), {"type": "number"}, {}),
        ((*SEARCH, "properties", "evaluations", "maximum"), 1000, None),
        ((*SEARCH, "properties", "method"), {"enum": ["auto"]}, {"type": "string"}),
        ((*SEARCH, "required"), ["method"], []),
        (("schemas", "spec.RobustSpec", "properties", "directions_deg", "maxItems"), 8, 32),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(path, narrower, wider):
    assert breaks(RELEASES["0.1.0"], changed(path, narrower))
    assert not breaks(RELEASES["0.1.0"], changed(path, wider))

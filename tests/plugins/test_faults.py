"""A plug-in that is broken or missing gets a clear message, and harms no other kind."""

import dataclasses
import shutil

import pytest

from spinsmith import InputError
from spinsmith.examples import example, examples
from spinsmith_workers import registry
from spinsmith_workers.framework import rounds
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import local_job
from spinsmith_workers.pool.worker import Worker, pack_job, pack_step

SOUND = """
from typing import Annotated, Callable, Literal
from spinsmith.plugin import *

class BowlSpec(MinimisationSpec):
    kind: Literal["bowl"]
    # More fields.

class Bowl(Minimisation):
    spec_type = BowlSpec
    example = "kind: bowl"
    def bounds(self): return {"x": (-1, 1)}
    def cost(self, values): return values["x"] ** 2
"""


def install(site, source=SOUND, kind="bowl", package="bowls"):
    site.install(package, source, {kind: f"{package}:Bowl"})


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("from typing", "import absent\nfrom typing", "No module named 'absent'"),
        ("from typing", "raise SystemExit(3)\nfrom typing", "SystemExit"),
        ("class Bowl(", "class Bowl((", "SyntaxError"),
        ("class Bowl(", "class Dish(", "has no attribute 'Bowl'"),
        ("Bowl(Minimisation)", "Bowl", "subclass of spinsmith.plugin.Job"),
        ("def cost", "def price", "lacks the methods cost"),
        ("spec_type = BowlSpec", "", "spec_type"),
        ('Literal["bowl"]', 'Literal["dish"]', 'Literal["bowl"]'),
        ("    example", "    state_type = dict\n    example", "dataclass"),
        ("    example", "    guide = 'Bowls'\n    example", "Guide"),
        ('example = "kind: bowl"', "", "no example"),
        ('"kind: bowl"', '"{kind: bowl, depth: 1}"', "depth: unknown key"),
        ("# More fields.", "shape: Callable = abs", "JsonSchema"),
        ("# More fields.", "depth: float = float('inf')", "JSON"),
    ],
)
def test_a_broken_plugin_is_named_with_its_fault_and_left_out(site, old, new, cause):
    install(site, SOUND.replace(old, new))
    with pytest.raises(SpecError, match=r"the plug-in 'bowl' of bowls 1\.0 is broken") as caught:
        local_job({"kind": "bowl"})
    assert cause in str(caught.value)
    assert registry.kinds() == [*registry.KINDS, "echo-times"]


def test_a_mended_plugin_needs_no_restart(site):
    install(site, "import absent")
    with pytest.raises(InputError, match="absent"):
        example("bowl")
    assert "bowl" not in examples()
    install(site)
    assert examples()["bowl"] == "kind: bowl\n"


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("shim-design", "a name of Spinsmith's own"),
        ("campaign", "a name of Spinsmith's own"),
        ("My Bowl", "small letters"),
        ("echo-times", "bowls 1.0 and spinsmith-echo-times 1.0"),
    ],
)
def test_a_plugin_takes_no_name_of_another(site, kind, cause):
    install(site, kind=kind)
    assert cause in registry.broken_plugins()[kind]
    assert registry.job_type("shim-design").__name__ == "ShimDesign"
    assert "base:" in example("campaign")


def test_a_malformed_list_of_entry_points_hides_no_other_plugin(site):
    install(site)
    (site.folder / "bowls-1.0.dist-info" / "entry_points.txt").write_text("[spinsmith.kinds]\nbowl\n")
    assert registry.kinds()[-1] == "echo-times"


def test_the_service_serves_the_others_and_says_which_is_broken(site, api):
    install(site, "import absent")
    answer = api.read("/v1/kinds")
    assert [each["kind"] for each in answer["kinds"]] == [*registry.KINDS, "echo-times"]
    assert "No module named 'absent'" in answer["broken_plugins"]["bowl"]
    assert "spec.EchoTimesSpec" in api.read("/openapi.json")["components"]["schemas"]
    refusal = api.post("/v1/jobs", json={"kind": "bowl"})
    assert refusal.status_code == 422
    assert refusal.json()["problems"] == [{"field": "kind", "message": answer["broken_plugins"]["bowl"]}]


def test_a_worker_says_what_is_wrong_with_its_copy(site):
    install(site)
    parcel, step = pack_job(local_job({"kind": "bowl"})), pack_step(rounds.finish, None)

    def refusal(parcel):
        site.unload()
        fault = Worker().execute(parcel, step)
        assert fault.cause == "refused"
        return fault.message

    newer = dataclasses.replace(parcel, plugin=("bowl", "bowls 2.0"))
    assert "has bowls 1.0 and the service bowls 2.0" in refusal(newer)
    install(site, "import absent")
    assert "No module named 'absent'" in refusal(parcel)
    shutil.rmtree(site.folder / "bowls-1.0.dist-info")
    assert "lacks the plug-in 'bowl'; install bowls 1.0 on every node" in refusal(parcel)

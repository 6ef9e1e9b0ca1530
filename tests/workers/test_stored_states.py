"""Checkpoints that users have stored must keep opening."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from spinsmith_workers.framework import checkpoint
from spinsmith_workers.framework.job import JobError
from spinsmith_workers.registry import KINDS, job_type

RELEASED = json.loads(Path(__file__).with_name("state_layouts.json").read_text())


@pytest.mark.parametrize("kind", RELEASED)
def test_a_released_state_changes_only_with_its_version(kind):
    """If this fails: raise the kind's `state_version`, add a tested step to `migrate`, and record the new layout."""
    job = job_type(kind)
    classes = checkpoint._classes_in(job.state_type)
    layout = {
        name: " ".join(field.name for field in dataclasses.fields(each)) for name, each in classes.items()
    }
    assert layout == RELEASED[kind][str(job.state_version)]


def test_every_kind_has_its_layout_recorded():
    assert set(RELEASED) == set(KINDS)


@dataclasses.dataclass
class Tally:
    counts: np.ndarray
    pair: tuple[float, str]


class Counting:
    state_type, state_version = Tally, 2

    def migrate(self, state, version):
        return {"__type__": "Tally", "counts": state["old"], "pair": state["pair"]}


VERSION_1 = bytes.fromhex(
    "83ae666f726d61745f76657273696f6e01ad73746174655f76657273696f6e01a5737461746583a85f5f747970655f5fa554616c"
    "6c79a36f6c64c78201934e554d5059010076007b276465736372273a20277c7531272c2027666f727472616e5f6f72646572273a"
    "2046616c73652c20277368617065273a2028322c292c207d20202020202020202020202020202020202020202020202020202020"
    "20202020202020202020202020202020202020202020202020202020202020200a0102a470616972c70c0292cb7ff00000000000"
    "00a161"
)


def test_the_first_format_opens_through_a_migration():
    state = checkpoint.decode(Counting(), VERSION_1)
    assert state.counts.tolist() == [1, 2]
    assert state.pair == (np.inf, "a")


def test_a_state_from_a_later_release_is_refused_with_the_mend():
    later = type("Later", (Counting,), {"state_version": 3})()
    with pytest.raises(JobError, match="upgrade"):
        checkpoint.decode(Counting(), checkpoint.encode(later, Tally(np.zeros(1), (0.0, ""))))

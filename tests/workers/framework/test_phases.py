import json
from typing import Annotated

import numpy as np
import pytest

from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.spec import Section, SpecError, validate
from spinsmith_workers.inline import final_state, local_job
from tests.workers.formats.test_binary import saved

DEGREES = np.random.default_rng(0).uniform(-180, 180, (12, 12, 4))
CODINGS = {
    "siemens b1": np.round(2048 + 10 * DEGREES).astype(np.int16),
    "signed": np.round(DEGREES / 180 * 4096).astype(np.int16),
    "unsigned": np.floor(2048 + DEGREES / 180 * 2048).astype(np.uint16),
    "tenths": np.round(10 * DEGREES),
    "milliradians": np.round(1000 * np.radians(DEGREES)).astype(np.float32),
    "sixteen bits": np.floor(DEGREES / 180 * 32768).astype(np.int16),
    "resampled": 2048 + 10 * DEGREES,
}


class Maps(Section):
    b1: Annotated[Array, Holds(np.complex128, axes=(1, 2, 3), finite=False)]


def read(name, phase, **options):
    files = {"size": saved(np.save, np.ones(phase.shape)), "phase": saved(np.save, phase)}
    parts = {"magnitude": {"file": "size"}, name: {"file": "phase"} | options}
    return validate(Maps, {"b1": parts}, files.get).b1.values


def advice(error):
    """The scale that a message gives, with its offset."""
    return json.loads("{" + str(error).partition("give it ")[2] + "}")


@pytest.mark.parametrize("name", ["phase_deg", "phase_rad"])
@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_scanners_integers_are_queried_with_the_scale_that_mends_them(name, coding, sign):
    stored = CODINGS[coding].copy()
    stored[0] = 0
    with pytest.raises(SpecError, match="looks like a scanner's integers") as caught:
        read(name, stored, **({"scale": -1} if sign < 0 else {}))
    assert "call it" not in str(caught.value)
    mended = read(name, stored, **advice(caught.value))
    np.testing.assert_allclose(mended[1:], np.exp(1j * sign * np.radians(DEGREES[1:])), atol=2e-3)


def test_a_range_that_fits_several_scanners_names_none_as_the_one():
    with pytest.raises(SpecError, match="does not tell their unit"):
        read("phase_deg", np.round(2048 + 2 * DEGREES))


@pytest.mark.parametrize(
    "stored", [CODINGS["signed"][..., 0], CODINGS["signed"].ravel(), CODINGS["signed"][0, 0]]
)
def test_integers_are_queried_in_an_array_of_any_shape(stored):
    with pytest.raises(SpecError, match="a scanner's integers"):
        read("phase_deg", stored)


def test_radians_are_not_taken_for_degrees():
    with pytest.raises(SpecError, match="looks like radians; call it phase_rad"):
        read("phase_deg", np.radians(DEGREES))


@pytest.mark.parametrize(
    "degrees",
    [
        np.round(DEGREES + 180),
        3 * DEGREES,
        90.0 * np.arange(16),
        np.round(5000 * np.linspace(-1, 1, 400)[:, None] ** 2 + [0, 90]),
        np.where(DEGREES > 0, DEGREES, np.nan),
    ],
    ids=["whole", "unwrapped", "a mode", "a sweep", "holes"],
)
def test_true_degrees_pass(degrees):
    np.testing.assert_allclose(read("phase_deg", degrees), np.exp(1j * np.radians(degrees)), atol=1e-12)


def test_a_scale_of_one_says_that_the_values_are_meant():
    phase = CODINGS["signed"]
    np.testing.assert_allclose(read("phase_rad", phase, scale=1), np.exp(1j * phase.astype(float)), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["phase_deg", "phase_rad"])
def test_the_advice_mends_the_reference_shims(reference_dir, name):
    folder = reference_dir / "cases/faults/reported"
    document = json.loads((folder / f"shim_{name}.json").read_text())
    with pytest.raises(SpecError) as caught:
        local_job(document, folder)
    document["b1"][name] |= advice(caught.value)
    job = local_job(document, folder)
    report = job.report(final_state(job))
    assert report.metrics["nrmse"] < 0.0095
    assert not report.warnings

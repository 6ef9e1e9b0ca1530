"""Trajectories and schedules as people save them."""

import io
import itertools

import numpy as np
import pytest

from spinsmith_workers.framework.spec import SpecError, validate
from spinsmith_workers.kinds.mrf.sections.schedule import ScheduleSpec
from spinsmith_workers.kinds.mrf.sections.trajectory import TrajectorySpec

TIME = np.linspace(0, 1, 200)
ARM = 0.5 * TIME * np.exp(6j * np.pi * TIME)
SPIRAL = ARM * np.exp(2j * np.pi * np.arange(12) / 12)[:, None]
RADIAL = (TIME - 0.5) * np.exp(1j * np.deg2rad(111.25) * np.arange(300))[:, None]
WEIGHTS = (0.1 + np.abs(SPIRAL)) * np.linspace(1, 1.01, 12)[:, None]


def read(section, **fields):
    files = {}

    def saved(name, value):
        values, options = value if isinstance(value, tuple) else (value, {})
        if not isinstance(values, np.ndarray):
            return value
        np.save(stream := io.BytesIO(), values)
        files[name] = stream.getvalue()
        return {"file": name} | options

    return validate(section, {name: saved(name, value) for name, value in fields.items()}, files.__getitem__)


def arms(**fields):
    return read(TrajectorySpec, **fields).k.values


def pairs(k, *more):
    return np.stack([k.real, k.imag, *more], axis=-1)


@pytest.mark.parametrize("k", [SPIRAL, SPIRAL[:, ::-1], RADIAL[:50]], ids=["out", "in", "radial"])
def test_a_trajectory_is_read_with_its_axes_in_any_order(k):
    for saved in k, k.T, k.ravel(), k.T[:, None], pairs(k.ravel()), pairs(k.ravel()).T:
        assert np.array_equal(arms(k=saved), k)
    for order in itertools.permutations(range(3)):
        assert np.array_equal(arms(k=pairs(k).transpose(order)), k)
        assert np.array_equal(arms(k=pairs(k, 0 * k.real).transpose(order).astype(complex)), k)


def test_what_its_values_do_not_show_is_asked_and_can_be_stated():
    fine = ARM[::4] * np.exp(2j * np.pi * np.arange(200) / 200)[:, None]  # closer across arms than along them
    assert np.array_equal(arms(k=fine), fine)
    for k, saved, axes in [
        (fine, fine.T, ["samples", "arms"]),
        (SPIRAL[:2], pairs(SPIRAL[:2]).T, ["xy", "samples", "arms"]),
    ]:
        with pytest.raises(SpecError, match=r'^k: .*add "axes"'):
            arms(k=saved)
        assert np.array_equal(arms(k=(saved, {"axes": axes})), k)


def test_more_arms_than_samples_are_not_turned():
    assert np.array_equal(arms(k=RADIAL), RADIAL)


@pytest.mark.parametrize(
    "rotation",
    [{"rotations": 12}, {"rotations": 12, "rotation_deg": 30}, {"rotation_deg": list(range(0, 360, 30))}],
)
def test_one_arm_is_rotated(rotation):
    for saved in ARM, ARM[:, None], pairs(ARM):
        assert arms(k=saved, **rotation) == pytest.approx(SPIRAL)


def test_weights_are_read_in_any_order_or_flat():
    def density(saved, k=SPIRAL):
        return read(TrajectorySpec, k=k, density=saved).build(32).weights

    for saved in WEIGHTS, WEIGHTS.T, WEIGHTS.ravel(), WEIGHTS.T.ravel(), WEIGHTS.reshape(-1, 1):
        assert np.array_equal(density(saved), WEIGHTS)
    assert np.array_equal(density(WEIGHTS[0][:, None]), np.tile(WEIGHTS[0], (12, 1)))
    square = np.abs(RADIAL[:200])
    assert np.array_equal(density(square.T, RADIAL[:200]), square)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"k": pairs(ARM)}, 'k: is one arm; .*"rotations"'),
        ({"k": SPIRAL, "rotations": 12}, "k: has 12 arms already"),
        ({"k": ARM, "rotation_deg": [0, 2.1, 4.2]}, "k: .*radians"),
        ({"k": ARM, "rotation_deg": 30}, "k: .*number of rotations"),
        ({"k": pairs(SPIRAL, WEIGHTS)}, "k: has a third coordinate"),
        ({"k": SPIRAL.real}, "k: is real"),
        ({"k": SPIRAL, "density": WEIGHTS[:5]}, "density: has shape"),
        ({"rotations": 12}, "rotations: belongs to a trajectory of your own"),
    ],
)
def test_a_wrong_trajectory_is_refused_with_the_mend(fields, cause):
    with pytest.raises(SpecError, match=f"^{cause}"):
        arms(**fields)


FLIP = 40 + 30 * np.sin(np.arange(100))


def test_fractions_and_extensions_are_converted_as_stated():
    extension = np.linspace(0, 3000, 100)
    spec = read(
        ScheduleSpec, flip_deg=(FLIP / 75, {"scale": 75}), tr_ms=(extension, {"scale": 1e-3, "offset": 11})
    )
    assert spec.flip_deg.values == pytest.approx(FLIP)
    assert spec.tr_ms.values == pytest.approx(np.linspace(11, 14, 100))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"flip_deg": FLIP / 70}, "flip_deg: .*fractions of a peak angle"),
        ({"flip_deg": np.deg2rad(FLIP)}, "flip_deg: .*looks like radians"),
        ({"flip_deg": np.arange(100)}, "flip_deg: .*numbers of the rows"),
        ({"tr_ms": np.linspace(0, 0.9, 100)}, 'tr_ms: .*"offset"'),
        ({"tr_ms": np.full(100, 11_500)}, "tr_ms: .*microseconds"),
        ({"tr_ms": FLIP}, "tr_ms: has the values of flip_deg"),
    ],
)
def test_values_that_no_scan_would_have_are_queried(fields, cause):
    with pytest.raises(SpecError, match=f"^{cause}"):
        read(ScheduleSpec, **{"flip_deg": FLIP, "tr_ms": 12} | fields)


def test_a_stated_scale_answers_the_query():
    assert read(ScheduleSpec, flip_deg=FLIP, tr_ms=(np.full(100, 3000), {"scale": 1})).tr_ms.values[0] == 3000


def test_concentric_rings_are_not_taken_for_spokes():
    rings = np.linspace(0, 0.5, 16)[:, None] * np.exp(2j * np.pi * TIME)
    assert np.array_equal(arms(k=rings), rings)

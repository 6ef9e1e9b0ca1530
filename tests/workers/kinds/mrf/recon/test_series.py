import numpy as np
import pytest

from spinsmith_workers.framework.spec import SpecError
from tests.workers.kinds.mrf.recon.scans import (
    FRAMES,
    SHAPE,
    T1_MS,
    TISSUE,
    K,
    assert_true_maps,
    job,
    kspace,
    reconstruct,
    series,
)

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.mark.parametrize("method", ["subspace-tv", "matched-filter"])
def test_magnitudes_are_matched_as_magnitudes_unless_the_spec_denies_it(method):
    assert_true_maps(reconstruct(images=np.abs(series()), method=method)[0], rtol=0.01)
    signed = reconstruct(images=np.abs(series()), method=method, magnitude=False)[0]
    assert np.median(np.abs(signed["t1_ms"] / np.maximum(T1_MS, 1) - 1)[TISSUE]) > 0.3


@pytest.mark.parametrize(("pulses", "step", "skip"), [(24, 1, 0), (8, 8, 0), (1, 1, 13), (10, 4, 5)])
def test_frames_that_are_means_over_windows_give_their_tissues(pulses, step, skip):
    starts = range(skip, FRAMES - pulses + 1, step)
    images = np.stack([series()[..., at : at + pulses].mean(axis=-1) for at in starts], axis=-1)
    assert_true_maps(
        reconstruct(images=images, window={"pulses": pulses, "step": step, "skip": skip})[0], 0.005
    )


def test_a_pulse_may_have_several_readouts():
    rows = np.stack([kspace(series()), kspace(series(), k=K[::-1])], axis=1).reshape(2 * FRAMES, 1, -1)
    k = np.stack([K, K[::-1]], axis=1).reshape(8, -1)
    assert_true_maps(reconstruct(kspace=rows, trajectory={"k": k}, readouts_per_frame=2)[0], 0.01)


def test_nan_is_air():
    maps, _ = reconstruct(images=np.where(TISSUE[..., None], series(), np.nan))
    assert_true_maps(maps, 0.005)
    np.testing.assert_array_equal(maps["foreground"], TISSUE)


def test_the_order_of_axes_may_be_stated():
    made = job(images=series().T, stated={"images": ["frames", "columns", "rows"]})
    assert made.spec.inputs.shape == SHAPE
    made = job(kspace=kspace(series())[:, 0].T, stated={"kspace": ["samples", "frames"]})
    assert (made.spec.inputs.coils, made.spec.inputs.slices) == (1, 1)


@pytest.mark.parametrize(
    ("field", "frames", "advice"),
    [
        ("images", 137, '"window": {"pulses": 24}'),
        ("images", 100, '"window": {"pulses": 61}'),
        ("images", 40, '"window": {"pulses": 4, "step": 4}'),
        ("kspace", 157, '"window": {"skip": 3}'),
        ("kspace", 480, "readouts_per_frame"),
    ],
)
def test_missing_frames_are_not_blamed_on_the_schedule(field, frames, advice):
    with pytest.raises(SpecError) as error:
        job(**{field: np.ones((*SHAPE, frames) if field == "images" else (frames, 1, 48))})
    assert advice in str(error.value)
    assert "schedule.pulses" not in str(error.value)

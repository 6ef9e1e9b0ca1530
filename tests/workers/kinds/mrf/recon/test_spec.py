import numpy as np
import pytest

from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import local_job
from tests.workers.kinds.mrf.recon.scans import (
    DENSITY,
    DICTIONARY,
    FLIP_DEG,
    FRAMES,
    SHAPE,
    T1_MS,
    T2_MS,
    TR_MS,
    K,
    job,
)

DATA, IMAGES = np.ones((FRAMES, 2, 48)), np.ones((*SHAPE, FRAMES))
TRUTH = {"t1_ms": T1_MS, "t2_ms": T2_MS, "proton_density": DENSITY}
WITH_B1 = DICTIONARY | {"b1": [0.9, 1.1]}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"kspace": DATA[:150]}, r"kspace: .*150 frames.*160 pulses; if the scan played only the first 150"),
        ({"kspace": DATA.transpose(1, 0, 2)}, r"kspace: .*axes should be \(frames, coils, samples\)"),
        ({"kspace": DATA[..., :40]}, r"trajectory.k: has shape \(4, 48\).* 40 samples"),
        ({"kspace": 0 * DATA}, "kspace: is zero throughout"),
        ({"kspace": np.nan * DATA}, "kspace: holds .* NaN"),
        ({"kspace": None}, "kspace: is missing"),
        ({"trajectory": None}, "trajectory: is missing"),
        ({"trajectory": {}}, "trajectory.spiral: .* 48 samples"),
        ({"trajectory": {"k": np.tile(K, (41, 1))}}, "trajectory.k: .* 160 frames"),
        ({"trajectory": {"k": np.tile(K, (40, 1))[:-1]}}, "trajectory.k: .* one whole cycle"),
        ({"trajectory": {"k": 2 * np.pi * K}}, "trajectory.k: .*cycles per pixel.*radians"),
        ({"trajectory": {"k": 16 * K}}, 'trajectory.k: .*cycles per pixel.*"scale": 0.0625'),
        ({"matrix": None}, "matrix: is missing"),
        ({"matrix": [16, 5000]}, "matrix.1: "),
        ({"coil_maps": np.ones((2, *SHAPE))}, r"coil_maps: .* 2 coils; give \(rows, columns, coils\)"),
        (
            {"coil_maps": np.ones((12, 16, 2))},
            r"coil_maps: has \(12, 16\) pixels, but the matrix is \(16, 12\)",
        ),
        ({"coil_maps": np.ones((3, *SHAPE, 2))}, "coil_maps: has 3 slices, but the scan has 1"),
        ({"schedule": None}, "schedule: is missing"),
        ({"schedule": {"flip_deg": FLIP_DEG, "tr_ms": TR_MS / 1000}}, "schedule.tr_ms: .*seconds"),
        ({"dictionary": {"t1_ms": ["0.1:0.1:3"]}}, "dictionary.t1_ms: .*seconds"),
        ({"te_ms": 0.002}, "te_ms: .*seconds"),
        ({"te_ms": 20}, "te_ms: .*shortest TR"),
        ({"inversion_time_ms": 0.02}, "inversion_time_ms: .*seconds"),
        ({"truth": TRUTH | {"t2_ms": T2_MS / 1000}}, "truth.t2_ms: .*seconds"),
        ({"truth": TRUTH | {"t2_ms": T2_MS.T}}, "truth.t2_ms: has shape"),
        ({"truth": {"t1_ms": T1_MS}}, "truth.t2_ms: is missing"),
        ({"dictionary": {"off_resonance_hz": [0, 10]}}, "dictionary.off_resonance_hz: .*bssfp"),
        ({"dictionary": {"b1": ["80:10:120"]}}, "dictionary.b1: .*near 1"),
        ({"dictionary": {"b1": 1e300}}, "dictionary.b1: .*check its unit"),
        ({"dictionary": {"b1": "5:1e-300:5"}}, "dictionary.b1: .*near 1"),
        ({"dictionary": {"b1": ["0.5:0.001:1.5"]}}, "dictionary: has .* atoms"),
        ({"b1_map": np.ones(SHAPE), "dictionary": {"b1": 1}}, "dictionary.b1: should span the b1_map"),
        ({"b1_map": np.full(SHAPE, 95), "dictionary": WITH_B1}, "b1_map: .*per cent"),
        (
            {"rank": 9, "method": "flor", "dictionary": {"t1_ms": [500, 900], "t2_ms": [50, 90]}},
            "rank: .*at most 4",
        ),
        ({"simulation": {}}, "simulation: cannot go with kspace"),
        ({"kspace": None, "images": IMAGES.T}, r"images: .*\(rows, columns, frames\)"),
        ({"kspace": None, "images": IMAGES, "trajectory": {"k": K}}, "trajectory: .*cannot go with images"),
        (
            {"kspace": None, "simulation": {"snr_db": 20, "kspace_noise_sd": 1}},
            "simulation.snr_db: cannot go",
        ),
        ({"kspace": None, "simulation": TRUTH, "matrix": 32}, r"simulation.t1_ms: has \(16, 12\) pixels"),
    ],
)
def test_a_spec_that_does_not_fit_is_refused_with_the_field_and_the_mend(fields, message):
    with pytest.raises(SpecError, match="^" + message):
        job(**{"kspace": DATA} | fields)


def test_the_matrix_comes_from_the_coil_maps():
    assert job(kspace=DATA, matrix=None, coil_maps=np.ones((*SHAPE, 2))).spec.inputs.shape == SHAPE


def test_a_bare_spec_simulates_the_brain_and_is_valid_with_its_defaults_filled_in():
    filled = local_job({"kind": "mrf-reconstruction"}).spec.model_dump(mode="json")
    spec = local_job(filled).spec
    assert spec.simulation is not None
    assert spec.inputs.shape == (256, 256)
    assert spec.model_dump(mode="json") == filled

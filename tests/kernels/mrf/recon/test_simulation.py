import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.coils import estimate_sensitivities, normalised, ring_of_coils
from spinsmith_kernels.mrf.recon.simulation import coil_samples
from spinsmith_kernels.mrf.scan.sampling import Sampling
from spinsmith_kernels.mrf.scan.schedule import standard_schedule
from spinsmith_kernels.mrf.signal.ideal_slice import IdealSlice
from spinsmith_kernels.mrf.tissues import QUANTITIES, Tissues
from tests.kernels.mrf.scan.test_nufft import fourier_matrix


@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize(("arms", "kinds"), [(2, 3), (2, 80), (90, 80)])
def test_samples_equal_a_direct_transform_of_every_frame(arms, kinds, balanced):
    rng, shape = np.random.default_rng(0), (8, 10)
    sequence = IdealSlice(standard_schedule(90), balanced)
    tissues = rng.uniform([0.5, 0.03, 0.8, -40], [2, 0.3, 1.2, 40], (kinds, 4))[np.arange(80) % kinds].T
    tissues = Tissues(**dict(zip(QUANTITIES, tissues, strict=False)))
    density = (rng.standard_normal((80, 2)) @ [1, 1j]) * (rng.random(80) > 0.2)
    k, maps = rng.uniform(-0.5, 0.5, (arms, 25, 2)) @ [1, 1j], ring_of_coils(2, shape)
    series = maps.reshape(2, -1, 1) * density[:, None] * sequence.signals(tissues)
    expected = np.stack([series[:, :, t] @ fourier_matrix(k[t % arms], shape).T for t in range(90)], axis=1)
    found = coil_samples(sequence, Sampling.of(k, 90), tissues.reshape(*shape), density.reshape(shape), maps)
    assert np.linalg.norm(found - expected) < 2e-5 * np.linalg.norm(expected)


def test_estimated_sensitivities_are_the_true_ones_up_to_a_phase():
    rng, maps = np.random.default_rng(0), normalised(ring_of_coils(6, (48, 40)))[0]
    contrasts = rng.uniform(0.5, 1, (2, 48, 40)) * np.exp(2j * np.pi * rng.random((48, 40)))
    images = maps[:, None] * contrasts + 0.03 * rng.standard_normal((6, 2, 48, 40))
    found = estimate_sensitivities(images.astype(np.complex64))
    assert np.abs(np.sum(found.conj() * maps, axis=0)).min() > 0.995

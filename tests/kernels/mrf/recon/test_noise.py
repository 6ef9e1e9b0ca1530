import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.coils import ring_of_coils, virtual_coils
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.noise import estimate_covariance, series_noise
from spinsmith_kernels.mrf.recon.options import ReconOptions
from spinsmith_kernels.mrf.recon.reconstruction import Reconstruction
from spinsmith_kernels.mrf.recon.simulation import coil_samples, complex_noise
from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.scan.sampling import ReadoutPath, Sampling
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.spiral import Spiral
from spinsmith_kernels.mrf.signal.ideal_slice import IdealSlice
from spinsmith_kernels.mrf.tissues import Tissues, TissueSpace
from tests.kernels.mrf.small_scan import rings, wavy_schedule

SIGNALS, LABELS = IdealSlice(wavy_schedule(240)), rings()
TISSUES = Tissues([1, 0.8, 1.4, 2], [0.1, 0.04, 0.06, 0.3])[LABELS]
ARMS = Spiral(32, 0.3, 8, 4, 8).trajectory()
COLOURING = np.diag([1, 2, 0.5, 1, 3, 1]) + 0.4j * np.eye(6, k=1)


def scan(k, sd):
    sampling = Sampling.of(k, 240)
    clean = coil_samples(SIGNALS, sampling, TISSUES, 1.0 * (LABELS > 0), ring_of_coils(6, LABELS.shape), 1e-4)
    clean = clean.transpose(1, 0, 2)
    return sampling, clean + COLOURING @ complex_noise(clean.shape, sd, np.random.default_rng(0))


@pytest.mark.parametrize(
    "k", [ARMS, ARMS[0] * np.exp(2.4j * np.arange(240))[:, None]], ids=["cycle", "golden"]
)
@pytest.mark.parametrize("sd", [0.02, 1.0])
def test_the_coils_covariance_is_found_beside_the_signal(k, sd):
    sampling, samples = scan(k, sd)
    expected = sd**2 * COLOURING @ COLOURING.conj().T
    assert np.linalg.norm(estimate_covariance(samples, sampling) - expected) < 0.15 * np.linalg.norm(expected)


def test_virtual_coils_have_white_noise_and_nearly_all_of_the_signal():
    sampling, samples = scan(ARMS, 0.0)
    covariance, weights = 1e-2 * COLOURING @ COLOURING.conj().T, sampling.weights()[sampling.arm]
    fewer, whole = (virtual_coils(samples, weights, covariance, count) for count in (None, 6))
    whitened = fewer @ covariance @ fewer.conj().T
    np.testing.assert_allclose(whitened / whitened[0, 0], np.eye(len(fewer)), atol=0.12)
    kept, all_of_it = (np.sum(weights[:, None] * np.abs(mixing @ samples) ** 2) for mixing in (fewer, whole))
    assert len(fewer) < 6
    assert kept > 0.985 * all_of_it


def test_the_noise_of_a_series_is_what_its_components_leave():
    series = SIGNALS.signals(TISSUES.reshape(-1))
    noisy = series + complex_noise(series.shape, 0.01, np.random.default_rng(0))
    assert series_noise(noisy) == pytest.approx(0.01, rel=0.03)
    assert series_noise(noisy[:5]) is None


def test_the_default_gains_from_the_noise_that_it_measures():
    def maps(noise_sd):
        data = Kspace(
            scan=Scan(SIGNALS.schedule),
            framing=Framing(240),
            shape=LABELS.shape,
            coils=6,
            noise_sd=noise_sd,
            path=ReadoutPath("k", ARMS),
            samples=scan(ARMS, 0.3)[1][None],
        )
        steps = Reconstruction(data, TissueSpace.spanning((0.2, 3.0), (0.02, 0.5)), ReconOptions())
        found = steps.whole_slice(steps.find_subspace(np.random.default_rng(0)), 0)[1]
        return Tissues(**found.values)[LABELS.ravel() == 1]

    measured, ignored = maps(None), maps(0.0)
    errors = [np.sqrt(np.mean((each.t2 / 0.04 - 1) ** 2)) for each in (measured, ignored)]
    assert errors[0] < errors[1] / 2
    assert np.median(measured.t1) == pytest.approx(0.8, rel=0.03)

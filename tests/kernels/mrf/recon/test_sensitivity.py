import numpy as np

from spinsmith_kernels.mrf.recon.sensitivity import BRAIN, sensitivities

TIMES = np.linspace(0.01, 2, 60)


def recovery(tissues):
    """An inversion recovery whose frames all decay alike with T2, which the density hides."""
    return (1 - 2 * np.exp(-TIMES / tissues[0][:, None])) * np.exp(-0.01 / tissues[1][:, None])


def test_a_sensitivity_is_the_part_of_a_slope_that_no_other_explains():
    for (t1, _, _), found in zip(BRAIN, sensitivities(recovery, BRAIN), strict=True):
        signal, slope = 1 - 2 * np.exp(-TIMES / t1), -2 * TIMES / t1 * np.exp(-TIMES / t1)
        own = slope - signal * (signal @ slope) / (signal @ signal)
        np.testing.assert_allclose(found, [np.linalg.norm(own) / np.linalg.norm(signal), 0], 1e-3, 1e-5)

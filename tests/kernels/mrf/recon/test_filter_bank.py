import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.filter_bank import FilterBank
from tests.kernels.mrf.recon.test_encoding import error, noise


@pytest.mark.parametrize(("shape", "count"), [((16, 48), 1), ((64, 16), 2), ((112, 256), 3)])
def test_both_directions_equal_those_by_a_librarys_transforms(shape, count):
    rng = np.random.default_rng(0)
    factors, gains, images = noise(rng, count, *shape), noise(rng, count, *shape), noise(rng, 2, 1, *shape)
    bank = FilterBank(factors, gains)
    forward = np.fft.ifft2(gains * np.fft.fft2(factors * images)).sum(axis=1)
    adjoint = np.sum(factors.conj() * np.fft.ifft2(gains.conj() * np.fft.fft2(images)), axis=1)
    assert FilterBank.takes(shape)
    assert error(bank.apply(images[:, 0], adjoint=False), forward.ravel()) < 1e-6
    assert error(bank.apply(images[:, 0], adjoint=True), adjoint.ravel()) < 1e-6


def test_it_takes_no_volume_and_no_side_that_its_transform_would_pad():
    assert not any(map(FilterBank.takes, [(16, 16, 16), (200, 256), (8, 16)]))

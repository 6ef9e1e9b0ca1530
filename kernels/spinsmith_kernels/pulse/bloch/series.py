"""The polynomials that stand for cos and sinc in the simulator's hot loops, which may call no library function."""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from spinsmith_kernels.base.arrays import FloatArray

RANGE = 2.5
"""The largest square of a half angle that the polynomials take. The loops reach larger angles by doubling."""


def half_angle_series(cos_degree: int, sinc_degree: int) -> tuple[FloatArray, FloatArray]:
    """The coefficients of cos(h) and of sin(h) / h in rising powers of h^2."""
    cos = Chebyshev.interpolate(lambda s: np.cos(np.sqrt(s)), cos_degree, (0, RANGE))
    sinc = Chebyshev.interpolate(lambda s: np.sinc(np.sqrt(s) / np.pi), sinc_degree, (0, RANGE))
    return np.asarray(cos.convert(kind=Polynomial).coef), np.asarray(sinc.convert(kind=Polynomial).coef)

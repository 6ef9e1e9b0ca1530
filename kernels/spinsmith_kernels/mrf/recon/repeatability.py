"""How well a measurement repeats in the same subjects, and which of a study's scans stand out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtri

from spinsmith_kernels.base.arrays import BoolArray

Repeats = Sequence[Sequence[float]]
"""The values of each subject. One that has a single value tells nothing of repeats, and is left out."""

_NORMAL_95 = 1.96
"""So many standard deviations to each side hold 95% of a normal distribution."""
_MAD_OF_NORMAL = 0.6745
_MOST_SCORE = 3.5
"""The usual limit of the modified z-score."""
_LEAST_RATIO = 1.5
"""A scan stands out only at so many times the median. In an even study the spread is tiny, so a few per cent would
score highly, though the loading of the coil alone explains more."""
_LEAST_EXCESS = 0.005
"""It must also exceed the median by this share of the signal, which is the reconstruction's own accuracy."""
LEAST_COMPARED = 3
"""Of two scans, neither is the usual one."""


@dataclass(frozen=True)
class LimitsOfAgreement:
    """The mean difference of pairs, and the limits within which 95% of differences lie. One pair has no limits."""

    bias: float
    lower: float | None
    upper: float | None


@dataclass(frozen=True)
class Intraclass:
    """An intraclass correlation, with the ends of its 95% confidence interval."""

    value: float
    lower: float
    upper: float


def limits_of_agreement(first: ArrayLike, second: ArrayLike) -> LimitsOfAgreement:
    """Bland and Altman's, of `second - first`: the mean, and 1.96 sample standard deviations to each side."""
    differences = np.subtract(second, first, dtype=float)
    bias = float(differences.mean())
    if differences.size < 2:
        return LimitsOfAgreement(bias, None, None)
    reach = _NORMAL_95 * float(differences.std(ddof=1))
    return LimitsOfAgreement(bias, bias - reach, bias + reach)


def within_subject_cv(repeats: Repeats) -> float | None:
    """The root mean square of each subject's standard deviation over its mean, weighted by its degrees of freedom."""
    groups = [np.array(each, float) for each in repeats if len(each) > 1]
    if not groups or min(each.mean() for each in groups) <= 0:
        return None
    squares = [each.var(ddof=1) / each.mean() ** 2 for each in groups]
    return math.sqrt(np.average(squares, weights=[len(each) - 1 for each in groups]))


def intraclass_correlation(repeats: Repeats) -> Intraclass | None:
    """ICC(1,1): one-way random effects, absolute agreement, single scans. None without two subjects, or any spread.

    It is (B - W) / (B + (k - 1) W), for the mean squares between and within subjects. With unequal numbers of
    repeats, k is their effective number, and the interval is approximate.
    """
    groups = [np.array(each, float) for each in repeats if len(each) > 1]
    if len(groups) < 2 or not np.ptp(np.concatenate(groups)):
        return None
    counts, means = np.array([len(each) for each in groups]), np.array([each.mean() for each in groups])
    total, subjects = int(counts.sum()), len(groups)
    between = counts @ (means - counts @ means / total) ** 2 / (subjects - 1)
    within = sum(len(each) * each.var() for each in groups) / (total - subjects)
    k = (total - counts @ counts / total) / (subjects - 1)
    factors = 1.0, *(1 / fdtri(subjects - 1, total - subjects, share) for share in (0.975, 0.025))
    return Intraclass(*(float((f * between - within) / (f * between + (k - 1) * within)) for f in factors))


def standing_out(misfits: ArrayLike) -> BoolArray:
    """Which of some scans' misfits are far above the others, by the median and the median absolute deviation."""
    values = np.asarray(misfits, float)
    if values.size < LEAST_COMPARED:
        return np.zeros(values.shape, bool)
    median = float(np.median(values))
    spread = float(np.median(np.abs(values - median))) / _MAD_OF_NORMAL
    return np.asarray(values - median > max(_MOST_SCORE * spread, (_LEAST_RATIO - 1) * median, _LEAST_EXCESS))

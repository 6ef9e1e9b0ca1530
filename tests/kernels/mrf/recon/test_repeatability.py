import numpy as np
import pytest

from spinsmith_kernels.mrf.recon.repeatability import (
    intraclass_correlation,
    limits_of_agreement,
    standing_out,
    within_subject_cv,
)


def test_the_peak_flow_meters_of_bland_and_altman_differ_by_2_1_with_a_deviation_of_38_8():
    large = [494, 395, 516, 434, 476, 557, 413, 442, 650, 433, 417, 656, 267, 478, 178, 423, 427]
    mini = [512, 430, 520, 428, 500, 600, 364, 380, 658, 445, 432, 626, 260, 477, 259, 350, 451]
    found = limits_of_agreement(mini, large)
    assert (found.bias, found.lower, found.upper) == pytest.approx((-2.1, -78.1, 73.9), abs=0.05)


def test_the_ratings_of_shrout_and_fleiss_have_a_one_way_icc_of_0_17():
    """The interval is that of R's psych::ICC."""
    ratings = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    found = intraclass_correlation(ratings)
    assert (found.value, found.lower, found.upper) == pytest.approx((0.17, -0.133, 0.72), abs=0.005)


def test_unequal_repeats_give_the_values_found_by_hand_and_a_single_scan_counts_for_nothing():
    """The means are 10 and 20, so B = 120, W = (2 + 8) / 3 and k = 5 - 13 / 5."""
    repeats = [[9, 11], [18, 20, 22], [500]]
    assert intraclass_correlation(repeats).value == pytest.approx((120 - 10 / 3) / (120 + 1.4 * 10 / 3))
    assert within_subject_cv(repeats) == pytest.approx(np.sqrt((2 / 100 + 2 * 4 / 400) / 3))


def test_what_too_few_values_cannot_tell_is_none():
    assert vars(limits_of_agreement([3], [5])) == {"bias": 2, "lower": None, "upper": None}
    assert within_subject_cv([[1], [2]]) is within_subject_cv([[0, 0]]) is None
    assert intraclass_correlation([[1, 2], [3]]) is intraclass_correlation([[1, 1], [1, 1]]) is None
    assert vars(intraclass_correlation([[1, 1], [2, 2]])) == {"value": 1, "lower": 1, "upper": 1}


@pytest.mark.parametrize(
    ("misfits", "expected"),
    [
        ([0.03, 0.03, 0.03, 0.033], []),
        ([1e-7, 1e-7, 1e-5], []),
        ([0.02, 0.04, 0.06, 0.08, 0.1], []),
        ([0.03, 0.3], []),
        ([0.03, 0.031, 0.001], []),
        ([0.03, 0.031, 0.06], [2]),
        ([0.03, 0.9, 0.032, 0.028, 0.07, 0.031], [1, 4]),
    ],
)
def test_a_misfit_stands_out_only_if_it_is_far_above_the_rest_and_a_worse_one_does_not_hide_it(
    misfits, expected
):
    assert np.flatnonzero(standing_out(misfits)).tolist() == expected

from collections import defaultdict
from itertools import pairwise
from typing import get_args

from spinsmith_kernels.mrf.design.organs import PUBLISHED, Organ


def test_each_organ_lists_distinct_tissues_with_a_target_first() -> None:
    assert {organ for organ, _ in PUBLISHED} == set(get_args(Organ))
    for (organ, field), tissues in PUBLISHED.items():
        assert field in (0.55, 1.5, 3.0, 7.0), organ
        assert len({tissue.name for tissue in tissues}) == len(tissues) >= 2, (organ, field)
        assert tissues[0].is_target, (organ, field)


def test_values_are_those_of_soft_tissue_in_milliseconds_and_fractions() -> None:
    for tissues in PUBLISHED.values():
        for tissue in tissues:
            assert 300 < tissue.t1_ms < 3000, tissue
            assert 15 < tissue.t2_ms < tissue.t1_ms / 3, tissue
            assert 0.01 < tissue.bound_fraction < 0.25, tissue


def test_t1_rises_with_the_field() -> None:
    t1_by_tissue = defaultdict(list)
    for organ, field in sorted(PUBLISHED):
        for tissue in PUBLISHED[organ, field]:
            t1_by_tissue[organ, tissue.name].append(tissue.t1_ms)
    for name, t1_ms in t1_by_tissue.items():
        assert all(lower < higher for lower, higher in pairwise(t1_ms)), name

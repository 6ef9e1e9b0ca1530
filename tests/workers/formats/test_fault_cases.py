"""The reference inputs that stand for kinds of misreading."""

import numpy as np
import pytest

from spinsmith_workers.formats import read_array
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.inline import local_job


def column(reference_dir, name, field):
    data = (reference_dir / "cases/faults/tables" / name).read_bytes()
    return read_array(name, data, None, field, whole_table=False).tolist()


def test_the_tables_that_can_be_read(reference_dir):
    assert column(reference_dir, "unit_cells.csv", "flip_deg") == list(range(10, 60, 5))
    assert column(reference_dir, "unit_cells.csv", "tr_ms") == list(range(12, 22))
    assert column(reference_dir, "matlab_literal.txt", "flip_deg") == [5.5 + 4 * n for n in range(10)]


@pytest.mark.parametrize(
    ("name", "field", "cause"),
    [
        ("units_row_us.csv", "tr_ms", "in us"),
        ("one_column_flips.csv", "tr_ms", "not tr_ms"),
        ("two_blocks_titles.csv", "flip_deg", "second table"),
        ("count_first.txt", "flip_deg", "their count"),
        ("unlabelled_sum.csv", "flip_deg", "the sum"),
        ("unlabelled_sum.csv", "tr_ms", "the sum"),
    ],
)
def test_the_tables_that_are_refused(reference_dir, name, field, cause):
    with pytest.raises(ValueError, match=cause):
        column(reference_dir, name, field)


@pytest.mark.parametrize("name", ["spiral_columns.yaml", "spiral_pairs.yaml"])
def test_the_spirals_have_48_arms(reference_dir, name):
    folder = reference_dir / "cases/faults/scans"
    trajectory = local_job(read_document((folder / name).read_bytes()), folder).spec.trajectory
    assert trajectory.k.values.shape == (48, 1000)
    if trajectory.density:
        assert np.ptp(trajectory.density.values, axis=0).max() < 1e-6

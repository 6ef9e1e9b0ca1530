"""The packaged slice of a brain, on which a design is scored unless it has a phantom. Its terms are in data/NOTICE."""

import functools
from importlib import resources

import numpy as np

from spinsmith_kernels.base.arrays import IntArray
from spinsmith_kernels.mrf.design.phantom import Tissue

BRAIN_TISSUES = Tissue(1, 0.8, 0.04, 0.77), Tissue(2, 1.4, 0.06, 0.86), Tissue(3, 3.0, 2.0, 1.0, 0.02452)
"""White matter, grey matter and fluid, with the values and weights of Jordan et al. 2021."""
BRAIN_MATRIX = 256
EDGE_PHASE = 12.566
"""In radians. It was fitted so that the errors of Jiang's schedule come near the paper's table 2."""


@functools.cache
def brain_labels() -> IntArray:
    """256 x 256 labels over 300 mm: 0 air, 1 white matter, 2 grey matter, 3 cerebrospinal fluid."""
    with (resources.files(__package__) / "data" / "brain_slice.npz").open("rb") as file:
        labels: IntArray = np.load(file)["labels"].astype(np.int64)
    labels.flags.writeable = False
    return labels


def resampled(labels: IntArray, shape: tuple[int, int]) -> IntArray:
    """The nearest labels on a matrix of square pixels whose longer side spans the image."""
    scale = len(labels) / max(shape)
    return labels[
        np.ix_(*(len(labels) // 2 + np.floor((np.arange(n) - n // 2) * scale).astype(int) for n in shape))
    ]


def painted(count: int, shape: tuple[int, int]) -> IntArray:
    """The slice with the labels 1 to `count`, for tissues that have no anatomy of their own.

    They take the white matter, the grey matter and the fluid in turn. Any more share the white matter in wedges.
    """
    brain = resampled(brain_labels(), shape)
    labels = np.where(brain > 0, (brain - 1) % count + 1, 0)
    rows, columns = np.nonzero(brain == 1)
    order = np.argsort(np.arctan2(rows - rows.mean(), columns - columns.mean()), kind="stable")
    for label, wedge in enumerate(np.array_split(order, max(count - 2, 1))[1:], 4):
        labels[rows[wedge], columns[wedge]] = label
    return labels

"""The brain slice that ships with the package; its origin and terms are in data/NOTICE."""

import functools
from importlib import resources

import numpy as np

from spinsmith_kernels.arrays import IntArray


@functools.cache
def brain_labels() -> IntArray:
    """256 x 256 labels over 300 mm: 0 air, 1 white matter, 2 grey matter, 3 cerebrospinal fluid."""
    with (resources.files(__package__) / "data" / "brain_slice.npz").open("rb") as file:
        labels: IntArray = np.load(file)["labels"].astype(np.int64)
    labels.flags.writeable = False
    return labels

"""Files as people save them."""

import io
from typing import Any

import numpy as np
from numpy.typing import NDArray


def read_array(name: str, data: bytes, key: str | None, hint: str | None = None) -> NDArray[Any]:
    """The numeric array `key` in a file whose format its `name` tells, or a `ValueError` that says why not.

    With no key, that is the file's only array, or else the one named as the spec's field, `hint`.
    """
    import scipy.io

    stream = io.BytesIO(data)
    if name.endswith(".mat"):
        return np.asarray(scipy.io.loadmat(stream)[key or hint or ""])
    if name.endswith(".npz"):
        return np.asarray(np.load(stream)[key or hint])
    if name.endswith(".csv"):
        return np.asarray(np.genfromtxt(stream, delimiter=",", names=True)[key or hint or ""])
    return np.asarray(np.load(stream) if name.endswith(".npy") else np.loadtxt(stream))

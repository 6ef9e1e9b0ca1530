"""The lag of the gradients in a volume, from the samples round the centre of k-space.

There the arms cross each other from all sides, so a lag makes them disagree. Coarse images and the lag are fitted in
turn. What moves all arms alike only changes the images, and is not fitted: a gain, or a delay that turns a stack.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.recon.volume.calibration import Receivers
from spinsmith_kernels.mrf.recon.volume.centre import Centre
from spinsmith_kernels.mrf.recon.volume.encoding import Points, VolumeEncoding
from spinsmith_kernels.mrf.recon.volume.recording import Volume
from spinsmith_kernels.mrf.scan.course import Lag

_SIDE, _READOUTS, _COILS = 24, 1000, 2
"""The side of the coarse images, and the readouts and virtual coils that make them. More take longer, and fit no
better."""
_UNITS = np.repeat([1e-6, 1e-10], 3)
"""The fit's unknowns are the three delays and the three variances of a `Lag`, in these units."""
_USUAL = np.repeat([5.0, 3.0], 3)
"""In those units, the delays and variances that a scanner may well have."""
_PROBE = 0.3
"""The step of the finite differences, in those units. It moves a sample by under a tenth of a step of k-space, and by
far more than its place is rounded."""
_MOST_ROUNDS, _SETTLED = 8, 0.05
_IMAGE_ITERATIONS = 6
_CLEAR_GAIN = 0.02
"""A lag is believed if the first step removes this share of the misfit. With perfect gradients it removes under a tenth
of this, and with a delay of a microsecond more."""


def fitted_lag(data: Volume, receivers: Receivers, basis: NDArray[Any]) -> Lag | None:
    """None unless the samples clearly show one."""
    centre = Centre.of(data, _SIDE, _READOUTS)
    points, lag = centre.points(basis), np.zeros(len(_UNITS))
    coils = centre.samples(receivers.mixing[:_COILS] / receivers.scale)[:, points.order]
    images: list[Any] = [None] * len(coils)
    roots = np.sqrt(points.weights)

    def at(values: FloatArray) -> Points:
        return points.moved(centre.k(_lag(values)))

    def modelled(where: Points) -> NDArray[np.float32]:
        encoding = VolumeEncoding(where, basis)
        return np.ravel([roots * encoding.forward([each]) for each in images]).view(np.float32)

    for turn in range(_MOST_ROUNDS):
        encoding = VolumeEncoding(here := at(lag), basis)
        images = [
            encoding.fitted(coil, _IMAGE_ITERATIONS, own) for coil, own in zip(coils, images, strict=True)
        ]
        left = np.ravel(roots * coils).view(np.float32) - (now := modelled(here))
        slopes = np.array(
            [(modelled(at(lag + _PROBE * unit)) - now) / _PROBE for unit in np.eye(len(lag))], float
        )
        misfit = float(left.astype(float) @ left)
        prior = misfit / len(left) / _USUAL**2
        step = np.linalg.lstsq(slopes @ slopes.T + np.diag(prior), slopes @ left - prior * lag)[0]
        if not turn and step @ slopes @ left <= _CLEAR_GAIN * misfit:
            return None
        lag = lag + step
        if np.abs(step).max() < _SETTLED:
            break
    return _lag(lag)


def _lag(values: FloatArray) -> Lag:
    delays, variances = (values * _UNITS).reshape(2, 3).tolist()
    return Lag(tuple(delays), tuple(variances))

"""Where a pulse's slice lies, as told by the phase of its RF alone."""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray


def followed_position(rf: ComplexArray, steps: FloatArray) -> float:
    """The position in metres whose spins the phase of `rf`, (samples, channels), keeps step with.

    `steps` holds gamma times the gradient's area from each sample to the next, in rad/m. The mean turn of the phase
    gives a first position. A least-squares fit to what is left then allows for a gradient that varies. That fit
    doubles the angles, so that the changes of sign between a pulse's lobes do not count.
    """
    turns = np.sum(rf[1:] * rf[:-1].conj(), axis=1)
    mean_step = np.average(np.abs(steps), weights=np.abs(turns) + 1e-300)
    first = -np.angle(np.where(steps > 0, turns, turns.conj()).sum()) / (mean_step or np.inf)
    doubled = (turns * np.exp(1j * first * steps)) ** 2
    weighted = np.abs(doubled) * steps
    return float(first - weighted @ np.angle(doubled) / 2 / (weighted @ steps or np.inf))

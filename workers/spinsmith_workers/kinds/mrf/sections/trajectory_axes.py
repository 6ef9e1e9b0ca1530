"""A trajectory as people save it, put into the order (arms, samples)."""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray

AXES = "arms", "samples", "xy"
_CLEARLY = 2.0
"""Arms and samples are told apart if the steps along one axis are so many times finer than those along the other."""
_SAME_RADIUS = 0.02
"""Rotated arms differ in radius by less than this share of its range, even if they were measured."""
_JUMP = 10.0
"""From the end of one arm to the next arm's start is more than so many usual steps."""


def as_arms(values: ComplexArray, names: tuple[str, ...] | None) -> ComplexArray:
    """kx + i ky as (arms, samples), or a `ValueError` that asks. Stated `names` are in the order of `AXES`."""
    if names:
        if "samples" not in names:
            raise ValueError('"axes" should name the samples')
        k = _paired(values, -1) if "xy" in names else _complex(values)
        return np.atleast_2d(k)
    if values.imag.any():
        if values.ndim == 3:
            values = values.squeeze()
        if values.ndim == 3:
            raise ValueError(f"is complex, of shape {values.shape}; give (arms, samples) of one slice")
        if values.ndim == 2 and values.shape[1] > 1:
            return _arms_first(values, documented=True)
        return _cut_at_jumps(values.ravel())
    values = values.squeeze()
    places = [axis for axis, length in enumerate(values.shape) if length == 2]
    places = places or [axis for axis, length in enumerate(values.shape) if length == 3]
    if not places or values.ndim < 2:
        return _complex(values)
    if len(places) > 1:
        raise _unclear(values.shape, "which axis holds kx and ky")
    k = _paired(values, places[0])
    return _cut_at_jumps(k) if k.ndim == 1 else _arms_first(k, documented=False)


def weights_for(k: ComplexArray, weights: FloatArray, stated: bool) -> FloatArray:
    """Weights of one arm, or of all in any order of axes or flat, in the shape of `k`."""
    if weights.size == k.shape[1] == max(weights.shape):
        return weights.reshape(1, -1)
    flat = weights.size == k.size == max(weights.shape)
    choices = [weights.reshape(k.shape), weights.reshape(k.shape[::-1]).T] if flat else [weights, weights.T]
    choices = [choice for choice in choices[: 1 if stated and not flat else 2] if choice.shape == k.shape]
    if not choices:
        raise ValueError(f"has shape {weights.shape}; give {k.shape} like k, that flattened, or one arm's")
    # Weights change little from one sample to the next, and from one arm to the next.
    roughness = [sum(np.abs(np.diff(choice, axis=axis)).sum() for axis in (0, 1)) for choice in choices]
    if len(choices) == 2 and not flat:  # A square is as rough either way, but its arms are alike.
        roughness = [choice.std(axis=0).sum() for choice in choices]
    return np.ascontiguousarray(choices[int(np.argmin(roughness))])


def _complex(values: ComplexArray) -> ComplexArray:
    if not values.imag.any():
        raise ValueError('is real; give kx + i ky, an axis of (kx, ky) pairs, or {"real": KX, "imag": KY}')
    return values


def _paired(values: ComplexArray, axis: int) -> ComplexArray:
    parts = np.moveaxis(values, axis, 0)
    if parts.imag.any() or len(parts) not in (2, 3):
        raise ValueError("should have real kx and ky along its axis xy")
    if parts[2:].any():
        raise ValueError(
            "has a third coordinate that is not zero; give kx and ky alone, and any weights as density"
        )
    return np.asarray(parts[0].real + 1j * parts[1].real)


def _arms_first(k: ComplexArray, documented: bool) -> ComplexArray:
    """An arm moves in fine steps, and all arms run through the same radii."""
    if len(k) == 1:
        return k
    across, along = (np.abs(np.diff(k, axis=axis)).mean() for axis in (0, 1))
    spread = [np.abs(k).std(axis=axis).mean() for axis in (0, 1)]
    if spread[0] < _SAME_RADIUS * spread[1]:
        # Rings that are stored as (samples, arms) look the same as spokes, but for their steps.
        if documented or along < _CLEARLY * across:
            return k
    elif _CLEARLY * across < along and len(k) > k.shape[1]:
        return k.T
    elif spread[1] >= _SAME_RADIUS * spread[0] and _CLEARLY * across >= along:
        if documented or _CLEARLY * along < across:
            return k
    elif documented and _CLEARLY * along < across and np.ptp(np.angle(k[1:, 0])) < _SAME_RADIUS:
        return k  # concentric rings, which all start in one direction
    if documented and len(k) < k.shape[1] and spread[1] >= _SAME_RADIUS * spread[0]:
        return k  # Cartesian or scattered samples, in the documented order and of a usual shape
    raise _unclear(k.shape, "which axis holds the arms")


def _cut_at_jumps(k: ComplexArray) -> ComplexArray:
    """One arm, or several of one length that follow one another."""
    steps = np.abs(np.diff(k))
    starts = 1 + np.flatnonzero(steps > _JUMP * np.median(steps)) if len(steps) else np.zeros(0, int)
    if (
        len(starts)
        and len(k) % starts[0] == 0
        and np.array_equal(starts, np.arange(starts[0], len(k), starts[0]))
    ):
        return k.reshape(-1, starts[0])
    return k[None]


def _unclear(shape: tuple[int, ...], what: str) -> ValueError:
    return ValueError(
        f'its values of shape {shape} do not show {what}; add "axes" with {", ".join(AXES)} '
        "in their stored order, such as [samples, arms], with xy for an axis of (kx, ky) pairs"
    )

"""The shim of least RMS field or least lost signal, and what any currents leave.

Each subject has a free centre frequency in each shim, since a scanner can set that at no cost.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.b0.currents import CoilLimits, best_currents
from spinsmith_kernels.b0.subject import ShimSubject, SliceGroups
from spinsmith_kernels.base.arrays import Float32Array, FloatArray
from spinsmith_kernels.base.errors import FieldError

RMS_WEIGHT = 0.5
"""The loss of signal alone would let the field run wild within the slice. At this weight a head's RMS field stays
within a tenth of its least, and most of the signal that can be won is won."""
_WEIGHED_HZ = 100.0
"""The RMS field that costs as much as losing the share `rms_weight` of the signal."""
_MOST_STEPS, _LEAST_GAIN = 30, 1e-4
"""Of the search for the least loss, which gains under this share of its cost after five to ten steps."""
_SMALL_TURNS = 1e-3
"""Below this, the slope of the loss is its limit at zero to six digits, and its formula loses digits."""


@dataclass(frozen=True, eq=False)
class ShimmedField:
    """What currents leave in one subject. RMS values are weighted, and in hertz.

    `field` is the offset from `frequency`, the centre frequency of each slice's shim. `before` is about the mean
    of the whole region. `slice_before` and `slice_after` are the same for each slice, and NaN in empty ones.
    """

    field: Float32Array
    frequency: FloatArray
    before: float
    after: float
    slice_before: FloatArray
    slice_after: FloatArray


def shimmed_field(subject: ShimSubject, currents: FloatArray, groups: SliceGroups) -> ShimmedField:
    """Apply `currents`, which are (channels,) or (slices, channels), voxel by voxel."""
    levels, weights, count = subject.slice_of, subject.weights, subject.slice_count
    field = subject.shimmed(np.broadcast_to(currents, (count, currents.shape[-1])))
    shims = groups.shims(subject) + 1  # So that the slices that are not played have a place, with no weight.
    sums = [
        np.bincount(shims[levels], w, groups.count + 1)
        for w in (weights * field.flat[subject.voxels], weights)
    ]
    frequency = np.divide(sums[0], sums[1], out=np.zeros(groups.count + 1), where=sums[1] > 0)[shims]
    np.moveaxis(field, subject.slice_axis, -1)[...] -= frequency.astype(np.float32)
    b0 = subject.b0.flat[subject.voxels].astype(float)
    before, after = (
        np.bincount(levels, weights * offsets**2, count)
        for offsets in (b0 - np.average(b0, weights=weights), field.flat[subject.voxels].astype(float))
    )
    in_slice = np.bincount(levels, weights, count)
    in_slice[in_slice == 0] = np.nan
    rms_before, rms_after = (float(np.sqrt(squares.sum() / weights.sum())) for squares in (before, after))
    return ShimmedField(field, frequency, rms_before, rms_after, *np.sqrt([before, after] / in_slice))


def lost_share(turns: FloatArray) -> FloatArray:
    """The signal lost in a rectangular slice whose phase changes by `turns` across it: 1 - sinc.

    From one turn on all is lost: the side lobes are nothing that a shim should aim for.
    """
    return np.asarray(1 - np.sinc(np.minimum(np.abs(turns), 1.0)))


def loss_slope(turns: FloatArray) -> FloatArray:
    """The derivative of `lost_share` by the square of `turns`."""
    size = np.clip(np.abs(turns), _SMALL_TURNS, 1.0)
    return np.where(size < 1, (np.sinc(size) - np.cos(np.pi * size)) / (2 * size**2), 0.0)


def signal_losses(
    subjects: Sequence[ShimSubject], currents: FloatArray, echo_time: float
) -> tuple[float, float]:
    """The weighted mean of `lost_share` before and after `currents`; NaN if no voxel has a known neighbour."""
    sums, total = np.zeros(2), 0.0
    for subject in subjects:
        for level, weights, rows in subject.spans():
            after = rows @ np.r_[currents if currents.ndim == 1 else currents[level], 1]
            sums += lost_share(echo_time * np.array([rows[:, -1], after])) @ weights
            total += weights.sum()
    before, left = (sums / (total or np.nan)).tolist()
    return before, left


def least_rms(
    subjects: Sequence[ShimSubject], coils: Sequence[CoilLimits], groups: SliceGroups
) -> tuple[FloatArray, float]:
    """The best changes of current, (channels,) or (slices, channels), and an RMS field that none can beat."""
    changes, lowest = best_currents(_mean_square_forms(subjects, coils, groups), coils)
    return _per_slice(changes, coils, groups), float(np.sqrt(lowest))


def least_loss(
    subjects: Sequence[ShimSubject],
    coils: Sequence[CoilLimits],
    groups: SliceGroups,
    echo_time: float,
    rms_weight: float = RMS_WEIGHT,
) -> FloatArray:
    """Changes of current at a local minimum of `mean(lost_share) + rms_weight (RMS field / 100 Hz)^2`.

    The loss is concave in the square of the turns, so its tangent there is a quadratic cost that lies above it.
    Each step minimises that, and so lowers the true cost. The start is no worse than the shim of least RMS field.
    """
    squares = _mean_square_forms(subjects, coils, groups)
    in_plane = squares * rms_weight / _WEIGHED_HZ**2
    spans = [
        (groups.shims(subject)[level], weights, rows)
        for subject in subjects
        for level, weights, rows in subject.spans()
    ]
    if not spans:
        raise FieldError(
            "objective", "signal_loss needs the field in neighbouring slices; give a map of a volume"
        )
    total = sum(weights.sum() for _, weights, _ in spans)

    def assessed(changes: FloatArray) -> tuple[float, FloatArray, list[FloatArray]]:
        extended = np.c_[changes, np.ones(len(changes))]
        turns = [echo_time * (rows @ extended[shim]) for shim, _, rows in spans]
        loss = (
            sum(weights @ lost_share(each) for (_, weights, _), each in zip(spans, turns, strict=True))
            / total
        )
        return float(loss + np.einsum("si,sij,sj", extended, in_plane, extended)), changes, turns

    def step_from(turns: Iterable[FloatArray]) -> FloatArray:
        forms = in_plane.copy()
        for (shim, weights, rows), each in zip(spans, turns, strict=True):
            scaled = rows * (echo_time * np.sqrt(weights * loss_slope(each) / total))[:, None]
            forms[shim] += scaled.T @ scaled
        return best_currents(forms, coils)[0]

    starts = best_currents(squares, coils)[0], step_from(np.zeros(1) for _ in spans)
    cost, changes, turns = min(map(assessed, starts), key=lambda found: found[0])
    for _ in range(_MOST_STEPS):
        last, found = cost, assessed(step_from(turns))
        if found[0] < cost:
            cost, changes, turns = found
        if cost >= (1 - _LEAST_GAIN) * last:
            break
    return _per_slice(changes, coils, groups)


def _mean_square_forms(
    subjects: Sequence[ShimSubject], coils: Sequence[CoilLimits], groups: SliceGroups
) -> FloatArray:
    """For each shim, the matrix F with which [x, 1] F [x, 1] is its part of the mean squared field."""
    size = sum(len(coil.most) for coil in coils) + 1
    forms = np.zeros((groups.count, size, size))
    for subject in subjects:
        shims, origins = groups.shims(subject), dict[int, FloatArray]()
        sums, totals = np.zeros((groups.count, size)), np.zeros(groups.count)
        for level, block in subject.blocks():
            shim, rows, weights = shims[level], subject.rows(subject.voxels[block]), subject.weights[block]
            # Counted from one of its own voxels, a channel that is constant in a slice is exactly zero there.
            rows -= origins.setdefault(shim, rows[0].copy())
            sums[shim] += weights @ rows
            totals[shim] += weights.sum()
            rows *= np.sqrt(weights)[:, None]
            forms[shim] += rows.T @ rows
        for shim in origins:
            forms[shim] -= np.outer(sums[shim], sums[shim]) / totals[shim]
    return np.asarray(forms / sum(subject.weights.sum() for subject in subjects))


def _per_slice(changes: FloatArray, coils: Sequence[CoilLimits], groups: SliceGroups) -> FloatArray:
    """In a slice that is not played, only the fixed coils change."""
    if groups.of_slice is None:
        return np.asarray(changes[0])
    is_fixed = np.concatenate([np.full(len(coil.most), coil.fixed) for coil in coils])
    return np.where((groups.of_slice[:, None] >= 0) | is_fixed, changes[groups.of_slice], 0.0)

"""The profile's tolerances as inequalities at points (Rund et al. 2018, equations 6 and 7)."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray, IntArray
from spinsmith_kernels.pulse.problem import ROUND_OFF_M, Target

REGIONS = (
    "in-slice error",
    "out-of-slice error",
    "guard error",
    "loss of signal within the least width",
    "signal beyond the greatest width",
)
INSIDE, OUTSIDE, GUARD, NARROW, WIDE = range(len(REGIONS))

# They miss a ripple's peak by a few per cent, which the last stages mend on the finest grid.
_SEARCH_POINTS_PER_RIPPLE = 10
# The steep flanks press hardest on the edges of the regions, so an edge counts as this many ripples.
_EDGE_WEIGHT = 0.5


@dataclass(frozen=True, eq=False)
class Bounds:
    """One-sided bounds on the tip |b|^2: (tip - ideal) / (limit - ideal) <= 1 at each z.

    The first `coarse` rows are the regions' edges and a grid that is fine enough to search on.
    A row's weight is the length that it stands for, in ripples and per slice.
    """

    z_m: FloatArray
    ideal: FloatArray
    limit: FloatArray
    weight: FloatArray
    region: IntArray
    coarse: int

    def ratios(self, b: ComplexArray) -> FloatArray:
        """Each row's error over its limit, given b at every row."""
        return np.asarray((b.real**2 + b.imag**2 - self.ideal) / (self.limit - self.ideal))

    def subset(self, rows: IntArray) -> "Bounds":
        """Some of the rows, which must begin with all coarse ones."""
        columns = self.z_m, self.ideal, self.limit, self.weight
        z_m, ideal, limit, weight = (column[rows] for column in columns)
        return Bounds(z_m, ideal, limit, weight, self.region[rows], self.coarse)


def _tip_bounds(target: Target, folded: bool) -> Bounds:
    reach = target.half_fov_m + target.guard_m
    centres = np.array(target.centres_m)
    offsets = [target.in_slice_half_width_m, target.out_of_slice_distance_m]
    offsets += [width / 2 for width in (target.min_width_m, target.max_width_m) if width]
    edges = np.concatenate([*(centres + d for d in offsets), *(centres - d for d in offsets)])
    edges = np.unique(np.concatenate([edges, [-reach, -target.half_fov_m, target.half_fov_m, reach]]))

    count = math.ceil(reach / target.ripple_m * _SEARCH_POINTS_PER_RIPPLE)
    search = np.linspace(-reach, reach, 2 * count + 1)
    fine = target.grid(target.refinement)
    step = fine[1] - fine[0]
    beyond = target.half_fov_m + step * np.arange(1, int(target.guard_m / step) + 1)
    fine = np.concatenate([-beyond[::-1], fine, beyond])

    slices = len(centres) / (2 if folded else 1)
    groups = []
    for z, length in (edges, _EDGE_WEIGHT * target.ripple_m), (search, reach / count), (fine, 4 * step):
        kept = z[(z >= (-ROUND_OFF_M if folded else -reach - ROUND_OFF_M)) & (z <= reach + ROUND_OFF_M)]
        groups.append(region_rows(target, kept, length / target.ripple_m / slices))
    z_m, ideal, limit, weight, region = np.concatenate(groups, axis=1)
    coarse = groups[0].shape[1] + groups[1].shape[1]
    return Bounds(z_m, ideal, limit, weight, region.astype(np.int64), coarse)


def region_rows(target: Target, z: FloatArray, weight: float) -> FloatArray:
    """The bounds at positions z, as rows (5, bounds) of z, ideal, limit, weight and region."""
    distance = target.distance(z)
    inside = distance <= target.in_slice_half_width_m + ROUND_OFF_M
    outside = distance >= target.out_of_slice_distance_m - ROUND_OFF_M
    in_view = np.abs(z) <= target.half_fov_m + ROUND_OFF_M
    low, high = target.in_slice_tips()
    rules = [
        (INSIDE, inside, target.tip, low),
        (INSIDE, inside, target.tip, high),
        (OUTSIDE, outside & in_view, 0.0, target.tip_at(target.out_of_slice_error / target.error_scale)),
        (GUARD, outside & ~in_view, 0.0, target.tip_at(target.guard_error / target.error_scale)),
    ]
    if target.min_width_m:
        core = distance <= target.min_width_m / 2 + ROUND_OFF_M
        rules.append((NARROW, core & ~inside, target.tip, target.tip_at(0.5)))
    if target.max_width_m:
        flank = distance >= target.max_width_m / 2 - ROUND_OFF_M
        rules.append((WIDE, flank & ~outside, 0.0, target.tip_at(0.5)))
    rows = [
        np.broadcast_arrays(z[where], ideal, limit, weight, region)
        for region, where, ideal, limit in rules
        if 0 < limit < 1
    ]
    return np.concatenate([np.empty((5, 0)), *rows], axis=1)


class SlicePhases:
    """The phase in each slice, less its mean; for an excitation, also less the slope that a rephaser undoes.

    The mean depends on the grid, so each slice counts once on the user's grid and once on each finer one.
    """

    def __init__(self, target: Target, folded: bool) -> None:
        grids = [target.grid(refinement) for refinement in sorted({1, 4, target.refinement})]
        reach = target.in_slice_half_width_m + ROUND_OFF_M
        centres = [centre for centre in sorted(target.centres_m) if centre >= -ROUND_OFF_M or not folded]
        runs = [(z[np.abs(z - centre) <= reach], centre) for z in grids for centre in centres]
        runs = [(z, centre) for z, centre in runs if z.size > 1]
        self._sizes = np.array([z.size for z, _ in runs], dtype=np.int64)
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._excitation = target.purpose == "excitation"
        self.z_m: FloatArray = np.concatenate([np.empty(0), *(z for z, _ in runs)])
        self.weight: FloatArray = np.repeat(1 / (self._sizes * len(runs)), self._sizes)
        self.centres_m: FloatArray = np.repeat([centre for _, centre in runs], self._sizes)
        self._lever = self._centred(self.z_m)
        # When folded, a slice off the centre also stands for its mirror image.
        fit = self._lever * np.where(folded & (self.centres_m > ROUND_OFF_M), 2.0, 1.0)
        self._fit = fit / max(float(fit @ self._lever), 1e-300)

    def _centred(self, values: FloatArray) -> FloatArray:
        return values - np.repeat(np.add.reduceat(values, self._starts) / self._sizes, self._sizes)

    def _unwrapped(self, spinors: ComplexArray) -> FloatArray:
        a, b = spinors
        signal = a.conj() * b if self._excitation else b * b
        return np.cumsum(np.angle(signal * np.roll(signal, 1).conj()))

    def _project(self, phase: FloatArray) -> FloatArray:
        centred = self._centred(phase)
        return centred - self._lever * (self._fit @ centred) if self._excitation else centred

    def _project_back(self, derivative: FloatArray) -> FloatArray:
        if self._excitation:
            derivative = derivative - self._fit * (self._lever @ derivative)
        return self._centred(derivative)

    def rates(self, spinors: ComplexArray) -> ComplexArray:
        """The cotangent of the phase itself."""
        factors = np.array([[-1j], [1j]] if self._excitation else [[0], [2j]])
        return np.asarray(factors * spinors / (spinors.real**2 + spinors.imag**2 + 1e-12))

    def errors(self, spinors: ComplexArray) -> FloatArray:
        """The phase error in radians at each z, given a and b there."""
        return self._project(self._unwrapped(spinors))

    def slope(self, spinors: ComplexArray) -> float:
        """The phase's common slope in radians per metre."""
        return float(self._fit @ self._centred(self._unwrapped(spinors)))

    def slope_cotangent(self, spinors: ComplexArray) -> ComplexArray:
        """The cotangent of that slope."""
        return self.rates(spinors) * self._centred(self._fit)

    def cotangent(self, spinors: ComplexArray, derivative: FloatArray) -> ComplexArray:
        """The cotangent of a cost, given its derivative by the errors."""
        return self.rates(spinors) * self._project_back(derivative)

    def error_change(self, spinors: ComplexArray, tangent: ComplexArray) -> FloatArray:
        """The derivative of `errors` along a tangent of the spinors."""
        return self._project((self.rates(spinors).conj() * tangent).real.sum(axis=0))

    def cotangent_change(
        self, spinors: ComplexArray, tangent: ComplexArray, derivative: FloatArray
    ) -> ComplexArray:
        """The derivative of `cotangent` along a tangent of the spinors, with `derivative` held."""
        relative = tangent.conj() * spinors / (spinors.real**2 + spinors.imag**2 + 1e-12)
        return np.asarray(-relative * self.cotangent(spinors, derivative))


@functools.lru_cache(maxsize=4)
def rephaser_phases(target: Target) -> SlicePhases:
    """The phases whose slope a rephaser removes. An in-slice region that is a point is widened, to have a slope."""
    half_width = max(target.in_slice_half_width_m, target.ripple_m / 16)
    return SlicePhases(replace(target, in_slice_half_width_m=half_width), False)


@functools.lru_cache(maxsize=4)
def rows_of(target: Target, folded: bool) -> tuple[Bounds, SlicePhases | None]:
    """A target's constraints; if `folded`, only those of z >= 0, which is enough for real RF."""
    phases = SlicePhases(target, folded) if target.phase_error_rad else None
    # A slice that holds one point or none has no phase error.
    return _tip_bounds(target, folded), phases if phases and phases.z_m.size else None

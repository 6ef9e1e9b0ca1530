"""The order of a volume's steps. Those of one round are independent, and how they are cut depends on sizes alone.

A job spreads each round over its workers, and `reconstruct` takes the steps in turn. Both get the same maps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, cast

import numpy as np

from spinsmith_kernels.base.arrays import Complex64Array
from spinsmith_kernels.mrf.recon.calibration import inverse_gain
from spinsmith_kernels.mrf.recon.options import USUAL_ITERATIONS
from spinsmith_kernels.mrf.recon.slice_fit import PoolUse
from spinsmith_kernels.mrf.recon.solvers import SolverState
from spinsmith_kernels.mrf.recon.state import Convergence, FinishedSlice, ReconStep, SliceNoise, VoxelMaps
from spinsmith_kernels.mrf.recon.total_variation import REACH
from spinsmith_kernels.mrf.recon.volume import calibration, focus, gradient_fit, plane_fit
from spinsmith_kernels.mrf.recon.volume.reconstruction import VolumeReconstruction
from spinsmith_kernels.mrf.recon.volume.recording import sides_of
from spinsmith_kernels.mrf.recon.volume.state import VolumeInWork

_SLAB_PLANES = 20
"""The most planes of a slab. A slab also computes `REACH` planes to each side, which would be most of a thinner one's
work."""
_PART_BYTES = 32 * 10**6
"""The size of the readouts that one step compresses."""
_MATCHED_VOXELS = 100_000
"""They take about a second."""
_TELLING_PLANES = 0.3, 0.45, 0.55, 0.7
"""The planes that tell whether the object has a bound pool, by their shares of the box's depth."""
_LAG_RANK = 8
_SHARES = {
    "survey": 2,
    "outline": 4,
    "place": 3,
    "grid": 5,
    "begin": 1,
    "pull": 66,
    "step": 0,
    "focus": 2,
    "pool": 2,
    "match": 12,
    "blur": 0,
    "check": 3,
    "done": 0,
}
"""Each stage's share of the work, in per cent."""

Round = tuple[list[ReconStep], Callable[[list[Any]], VolumeInWork]]
"""Its steps, and the state after their results."""


@dataclass(frozen=True, eq=False)
class VolumeRounds:
    """The round that follows a `state`. Its methods are named for the stages, and compute next to nothing."""

    steps: VolumeReconstruction
    state: VolumeInWork

    def next(self) -> Round:
        """It has no steps once the maps are done."""
        return cast(Round, getattr(self, f"_{self.state.stage}")())

    @property
    def share(self) -> float:
        """Of the work, that is done."""
        stage, count = self.state.stage, len(self.state.history.changes) + len(self.state.history.misfits)
        if stage not in ("pull", "step"):
            return sum(list(_SHARES.values())[: list(_SHARES).index(stage)]) / 100
        before = VolumeRounds(self.steps, VolumeInWork("begin")).share + _SHARES["begin"] / 100
        return before + _SHARES["pull"] / 100 * (1 - math.exp(-count / USUAL_ITERATIONS))

    def coefficients(self) -> Complex64Array:
        """Before the match: the whole volume's images (planes, rows, columns, rank), in the unit of the density."""
        runs, whole = self._planes(0, sides_of(self._where[0])[0]), self.steps.data.whole
        images = np.concatenate([run.images for run in runs])
        factor = runs[0].scale * inverse_gain(np.concatenate([run.gain for run in runs]).astype(float))
        found = np.zeros((*whole, images.shape[1]), np.complex64)
        found[tuple(slice(*ends) for ends in self._where[0])] = np.moveaxis(images, 1, -1) * factor[..., None]
        return found

    def _survey(self) -> Round:
        steps = [
            ReconStep("find_subspace"),
            _on_data(calibration.receivers_of, self.steps.options.virtual_coils),
        ]
        return steps, lambda found: self._then("outline", subspace=found[0], receivers=found[1])

    def _outline(self) -> Round:
        data, subspace, receivers = self.steps.data, self.state.subspace, self.state.receivers
        assert subspace is not None
        count, fits = len(data.frame), self.steps.options.fit_gradients
        edges = _edges(count, _PART_BYTES // (8 * data.coils * len(data.times)))
        steps = [_on_data(calibration.outline_of, receivers, subspace.basis[:_LAG_RANK])]
        steps += [_on_data(gradient_fit.fitted_lag, receivers, self._basis[:_LAG_RANK])] * fits
        steps += [ReconStep("compress", (receivers, *ends)) for ends in edges]

        def after(found: list[Any]) -> VolumeInWork:
            lagged = replace(subspace, reading=replace(subspace.reading, lag=found[1] if fits else None))
            return self._then("place", outline=found[0], subspace=lagged, parts=found[1 + fits :])

        return steps, after

    def _place(self) -> Round:
        state = self.state
        steps = [
            ReconStep("place", (self._basis, *self._where)),
            _on_data(calibration.coil_maps, state.receivers, state.outline),
        ]
        return steps, lambda found: self._then("grid", points=found[0], maps=found[1][0], gain=found[1][1])

    def _grid(self) -> Round:
        state = self.state
        steps = [ReconStep("scales", (state.points, self._basis, state.receivers))]
        for at, coil in enumerate(self._maps):
            parts = [part[at : at + 1] for part in state.parts]
            steps.append(ReconStep("grid", (state.points, self._basis, *self._where, coil, parts)))

        def after(found: list[Any]) -> VolumeInWork:
            coils, pulls = map(list, zip(*found[1:], strict=True))
            return self._then("begin", scales=found[0], coils=coils, pulls=pulls, parts=[])

        return steps, after

    def _begin(self) -> Round:
        scales = self.state.scales
        assert scales is not None

        def after(found: list[Any]) -> VolumeInWork:
            slabs, starts = zip(*found, strict=True)
            largest = math.sqrt(np.linalg.eigvalsh(sum(each.products for each in starts))[-1]) or 1.0
            share = scales.noise * math.sqrt(math.prod(sides_of(self._where[0]))) / largest
            strong = float(np.percentile(np.concatenate([each.lengths for each in starts]), 99))
            known = replace(scales, share=share, strong=strong)
            return self._then(
                "pull", scales=known, slabs=list(slabs), links=[each.links for each in starts], pulls=[]
            )

        return [ReconStep("begin", (self._gradients(wide), own)) for wide, own in self._slabs], after

    def _pull(self) -> Round:
        state = self.state
        ahead = [slab.carried[0] if slab.carried else slab.images for slab in state.slabs]

        def after(found: list[Any]) -> VolumeInWork:
            misfit = math.sqrt(
                sum(each.misfit for each in found) / sum(coil.energy[1] for coil in state.coils)
            )
            return self._then(
                "step", pulls=found, history=replace(state.history, misfits=[*state.history.misfits, misfit])
            )

        return self._by_coil("pull", ahead), after

    def _step(self) -> Round:
        state, steps = self.state, []
        assert state.scales is not None
        settings = self.steps.settings(noise_share=state.scales.share)
        for wide, own in self._slabs:
            cuts = self._cuts(wide)
            links = [state.links[at][cut] for at, cut in cuts]
            states = [_cut(state.slabs[at], cut) for at, cut in cuts]
            steps.append(ReconStep("step", (state.scales, self._gradients(wide), links, states, own)))

        def after(found: list[Any]) -> VolumeInWork:
            change = math.sqrt(
                sum(each.moved for each in found) / (sum(each.energy for each in found) or 1.0)
            )
            history, slabs = (
                replace(state.history, changes=[*state.history.changes, change]),
                [each.state for each in found],
            )
            if change > settings.tolerance and len(history.changes) < settings.max_iterations:
                return self._then("pull", slabs=slabs, history=history, pulls=[])
            return self._then(
                "focus",
                slabs=[SolverState(each.images) for each in slabs],
                history=history,
                pulls=[],
                links=[],
            )

        return steps, after

    def _focus(self) -> Round:
        state = self.state
        assert state.scales is not None
        assert state.subspace is not None
        subspace, images = state.subspace, [slab.images for slab in state.slabs]
        asks = self.steps.fits_pool and self.steps.options.pool.fraction == "auto"

        def after(found: list[Any]) -> VolumeInWork:
            signed = replace(subspace, reading=replace(subspace.reading, b0_sign=found[0].b0_sign))
            return self._then(
                "pool" if asks else "match", settled=found[0], subspace=signed, pool=subspace.pool, slabs=[]
            )

        return [_on_data(focus.focused, subspace, self._where[0], state.scales.noise, images)], after

    def _pool(self) -> Round:
        count = sides_of(self._where[0])[0]
        places = sorted({int(share * count) for share in _TELLING_PLANES})
        steps = [
            ReconStep(plane_fit.pools_of, (self.state.subspace, *self._planes(at, at + 1))) for at in places
        ]

        def after(found: list[list[PoolUse]]) -> VolumeInWork:
            # Flawed gradients leave it unclear. A pool that is fitted in vain adds noise, and a missed one 15% of bias.
            votes = [vote for each in found for vote in each] or ["none"]
            return self._then(
                "match", pool="none" if 2 * votes.count("none") > len(votes) else self.state.pool
            )

        return steps, after

    def _match(self) -> Round:
        state, (planes, rows, columns) = self.state, sides_of(self._where[0])
        runs = [
            run for ends in _edges(planes, _MATCHED_VOXELS // (rows * columns)) for run in self._planes(*ends)
        ]
        steps = [ReconStep(plane_fit.maps_of, (state.subspace, run, state.pool)) for run in runs]

        def after(found: list[Any]) -> VolumeInWork:
            assert state.settled is not None
            is_blurred = self.steps.data.b0_hz is not None or state.settled.b0_hz is not None
            settled = replace(state.settled, images=[], fat=None)
            finished = self._finished([maps for run, _ in found for maps in run])
            return self._then(
                "blur" if is_blurred else "check",
                planes=finished,
                modelled=[images for _, images in found],
                settled=settled,
            )

        return steps, after

    def _blur(self) -> Round:
        step = _on_data(focus.blurred, self._where[0], self.state.settled, self.state.modelled)
        return [step], lambda found: self._then("check", modelled=found[0])

    def _check(self) -> Round:
        state, receivers = self.state, self.state.receivers
        assert receivers is not None

        def after(found: list[tuple[float, float]]) -> VolumeInWork:
            share = receivers.scale**2 / len(state.planes)
            energy, left = (
                share * sum(each[0] for each in pairs)
                for pairs in ([coil.energy for coil in state.coils], found)
            )
            planes = [replace(plane, energy=energy, unexplained=left) for plane in state.planes]
            return VolumeInWork("done", state.subspace, history=state.history, planes=planes)

        return self._by_coil("check", state.modelled), after

    def _done(self) -> Round:
        return [], lambda found: self.state

    def _then(self, stage: str, **changes: Any) -> VolumeInWork:
        return replace(self.state, stage=stage, **changes)

    @property
    def _basis(self) -> Any:
        assert self.state.subspace is not None
        return self.state.subspace.with_fat().basis

    @property
    def _where(self) -> tuple[Any, Any]:
        """The box, and the lag of the gradients."""
        assert self.state.outline is not None
        assert self.state.subspace is not None
        return self.state.outline.box, self.state.subspace.reading.lag

    @property
    def _maps(self) -> list[Complex64Array]:
        """Each coil's own, as a stack of one."""
        assert self.state.maps is not None
        return [self.state.maps[at : at + 1] for at in range(len(self.state.maps))]

    @property
    def _edges(self) -> list[tuple[int, int]]:
        return _edges(sides_of(self._where[0])[0], _SLAB_PLANES, even=True)

    @property
    def _slabs(self) -> list[tuple[slice, slice]]:
        """The planes of each slab with those round it, and its own among them."""
        ends = [(max(start - REACH, 0), start, stop) for start, stop in self._edges]
        return [(slice(low, stop + REACH), slice(start - low, stop - low)) for low, start, stop in ends]

    def _cuts(self, planes: slice) -> list[tuple[int, slice]]:
        """The slabs that have some of these planes, each with its part."""
        return [
            (at, slice(max(planes.start - start, 0), min(planes.stop, stop) - start))
            for at, (start, stop) in enumerate(self._edges)
            if start < planes.stop and stop > planes.start
        ]

    def _gradients(self, planes: slice) -> list[Complex64Array]:
        return [pull.gradient[planes] for pull in self.state.pulls]

    def _by_coil(self, method: str, images: list[Complex64Array]) -> list[ReconStep]:
        pairs = zip(self._maps, self.state.coils, strict=True)
        return [
            ReconStep(method, (self.state.points, self._basis, seen, coil.samples, images))
            for seen, coil in pairs
        ]

    def _planes(self, start: int, stop: int) -> list[plane_fit.Planes]:
        state, settled, found = self.state, self.state.settled, []
        assert settled is not None
        assert state.gain is not None
        assert state.receivers is not None
        assert state.scales is not None
        for at, cut in self._cuts(slice(start, stop)):
            first, fat = self._edges[at][0] + cut.start, settled.fat and settled.fat[at]
            gain, levels = (
                state.gain[first : first + cut.stop - cut.start],
                (state.receivers.scale, state.scales.noise, settled.faint_length),
            )
            found.append(
                plane_fit.Planes(
                    self._where[0], first, settled.images[at][cut], gain, *levels, fat or None, cut.start
                )
            )
        return found

    def _finished(self, maps: list[VoxelMaps]) -> list[FinishedSlice]:
        """The planes of the box, as slices. The first has the history of all."""
        state, subspace = self.state, self.state.subspace
        assert subspace is not None
        assert state.settled is not None
        assert state.receivers is not None
        assert state.scales is not None
        sd, coils = state.receivers.noise, len(state.coils)
        values = sum(len(coil.samples) for coil in state.coils) / len(maps)
        noise = (
            SliceNoise(sd, sd**2 * values, state.scales.noise * state.receivers.scale, state.scales.share)
            if sd
            else None
        )
        kind = state.settled.fat[0].kind if state.settled.fat else None
        shared = 0.0, 0.0, None, len(subspace.basis), subspace.loss, noise, coils, kind, state.settled.blur_hz
        return [
            FinishedSlice(self._where[0][0][0] + at, each, Convergence() if at else state.history, *shared)
            for at, each in enumerate(maps)
        ]


def _on_data(function: Callable[..., Any], *arguments: Any) -> ReconStep:
    return ReconStep(_with_data, (function, *arguments))


def _with_data(steps: VolumeReconstruction, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(steps.data, *arguments)


def _edges(count: int, most: int, even: bool = False) -> list[tuple[int, int]]:
    """Equal runs of at most so many. An `even` number of them keeps two workers busy to the end."""
    runs = math.ceil(count / max(most, 1))
    runs = min(runs + (even and runs % 2), count)
    return list(pairwise(count * run // runs for run in range(runs + 1)))


def _cut(state: SolverState, planes: slice) -> SolverState:
    return SolverState(state.images[planes], tuple(each[planes] for each in state.carried), state.scalar)

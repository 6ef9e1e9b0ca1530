"""A volume's images once they have settled: brought into focus, and with any fat apart.

Off-resonance blurs all coils alike, so the solver need not know of it. It finds the blurred images, and the blur is
undone once, here.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from spinsmith_kernels.base.arrays import Complex64Array, FloatArray
from spinsmith_kernels.mrf.recon import faint
from spinsmith_kernels.mrf.recon.blur_phase import USUAL_HZ, BlurPhase
from spinsmith_kernels.mrf.recon.calibration import Gridded
from spinsmith_kernels.mrf.recon.fat_separation import separated
from spinsmith_kernels.mrf.recon.solvers import SolverState
from spinsmith_kernels.mrf.recon.spiral_blur import SpiralBlur
from spinsmith_kernels.mrf.recon.state import Convergence, FatImages, Reading, SliceInWork, Subspace
from spinsmith_kernels.mrf.recon.volume.recording import Box, Volume
from spinsmith_kernels.mrf.recon.volume.state import Settled

_RARE = 99.9
"""The percentile of a map's sizes that stands for its extreme."""
_LEAST_SIDE = 96
"""The least side at which the blur is judged. At 64, the aliasing of a volume in focus looks like a field of 120 Hz."""


def focused(data: Volume, subspace: Subspace, box: Box, noise: float, slabs: list[Complex64Array]) -> Settled:
    """From the solver's images. Each array of the result is cut into the same `slabs`."""
    whole, edges = data.as_one(box), np.cumsum([0, *map(len, slabs)]).tolist()
    images = np.concatenate([slab.swapaxes(0, 1) for slab in slabs], axis=1)
    times, sign = whole.time_grid(USUAL_HZ) if min(data.shape) >= _LEAST_SIDE else None, 1
    if (b0 := whole.b0(0, Reading())) is not None:
        sign = 1 if times is None else BlurPhase.of(images[:1], times).sense(b0, may_conjugate=False)[1]
        images = _sharp(whole, sign * b0, images)
    fat = estimate = None
    if subspace.fat_rows is not None:
        signed = replace(subspace, reading=replace(subspace.reading, b0_sign=sign))
        work = SliceInWork(
            0, Gridded(images[:0], 0.0, 1.0, noise=noise), SolverState(images), Convergence(), True
        )
        water, fat = separated(whole, signed, work)
        if (estimate := fat.b0_hz) is not None:
            sharp = SolverState(_sharp(whole, estimate.astype(float), images) - fat.taken)
            water, fat = separated(whole, signed, replace(work, iterate=sharp, fat=fat))
        images = water
    return Settled(
        [np.ascontiguousarray(images[:, start:stop].swapaxes(0, 1)) for start, stop in pairwise(edges)],
        faint.faint_length(images, noise),
        sign,
        0.0 if times is None else BlurPhase.of(images[:1], times).worst_hz,
        [planes_of(fat, slice(*ends)) for ends in pairwise(edges)] if fat else None,
        estimate,
    )


def blurred(data: Volume, box: Box, settled: Settled, slabs: list[Complex64Array]) -> list[Complex64Array]:
    """Images as the readouts show them. This is the inverse of what `focused` does to them, but for the fat."""
    whole = data.as_one(box)
    hz = (
        whole.b0(0, Reading(b0_sign=settled.b0_sign))
        if settled.b0_hz is None
        else settled.b0_hz.astype(float)
    )
    if hz is None or (blur := blur_of(whole, hz)) is None:
        return slabs
    return [np.ascontiguousarray(blur.forward(np.concatenate(slabs).swapaxes(0, 1)).swapaxes(0, 1))]


def planes_of(fat: FatImages, planes: slice | int) -> FatImages:
    """The fat of some planes, or of one."""
    field = None if fat.b0_hz is None else fat.b0_hz[planes]
    return replace(fat, images=fat.images[:, planes], taken=fat.taken[:, planes], b0_hz=field)


def _sharp(whole: Volume, hz: FloatArray, images: Complex64Array) -> Complex64Array:
    return blur.adjoint(images) if (blur := blur_of(whole, hz)) else images


def blur_of(whole: Volume, hz: FloatArray) -> SpiralBlur | None:
    """That of a map; None if it is zero, or if the readouts are not such that a blur can stand for it."""
    extreme = float(np.percentile(np.abs(hz), _RARE))
    return SpiralBlur.at_times(hz, whole.time_grid(extreme)) if extreme else None

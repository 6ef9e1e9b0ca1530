"""Once a slice's images are roughly known, its problem is stated again: without its fat, and without its blur."""

from dataclasses import replace

import numpy as np

from spinsmith_kernels.mrf.recon.fat_separation import separated
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.spiral_blur import SpiralBlur
from spinsmith_kernels.mrf.recon.state import SliceInWork, Subspace

_LEAST_BLUR_TURNS = 0.03
"""A field that turns a readout by fewer cycles, as an RMS over the object, is not worth the time of its correction."""


def less_fat(kspace: Kspace, subspace: Subspace, work: SliceInWork) -> SliceInWork:
    """The same problem for the images less their fat, whose smear would pass for edges with the prior."""
    fat, data, last = separated(kspace, subspace, work)[1], work.data, work.iterate
    seen = kspace.normal(work.index, subspace.with_fat(), data)(fat.taken)
    explained = float(np.vdot(fat.taken.astype(complex), 2 * data.target - seen).real)
    images, (ahead, dual) = last.images - fat.taken, last.carried
    data = replace(data, target=data.target - seen, explained=explained, start=images)
    iterate = replace(last, images=images, carried=(ahead - fat.taken, dual))
    return replace(work, data=data, iterate=iterate, fat=fat)


def sharpened(data: Kspace, work: SliceInWork) -> SliceInWork:
    """The same problem without the blur of the field that the echo times have told, unless a map was given."""
    last, fat = work.iterate, work.fat
    if fat is None or fat.b0_hz is None or (times := data.path.times) is None:
        return work
    most = np.float32(0.999 * SpiralBlur.most_hz(times, data.shape))
    hz, power = fat.b0_hz.clip(-most, most), np.abs(last.images[0]) ** 2
    turns = np.ptp(times) * np.sqrt(np.sum(power * hz**2) / (power.sum() or 1.0))
    if turns < _LEAST_BLUR_TURNS or (blur := data.estimated_blur(hz)) is None:
        return work
    images, ahead, target, taken = map(
        blur.adjoint, (last.images, last.carried[0], work.data.target, fat.taken)
    )
    return replace(
        work,
        data=replace(work.data, target=target, start=images, b0_hz=hz),
        iterate=replace(last, images=images, carried=(ahead, last.carried[1])),
        fat=replace(fat, taken=taken),
    )

"""A complete stack, whose partitions a Fourier transform has made into slices, and whose Pulseq file has one of
them."""

from dataclasses import replace

import numpy as np

from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.timeline import SAMPLE
from spinsmith_kernels.mrf.scan.voxel_timeline import in_one_voxel

_FLAT = 0.03
"""Flips that are off by this share move T2 by about twice as much."""


def in_partitions(scan: Scan, count: int, thickness_mm: float | None) -> tuple[Scan, list[str]]:
    """The scan as one of so many partitions meets it, with any warning. Each has one flip, and not the slab's mean."""
    timeline = scan.timeline
    if timeline is None or not scan.has_real_pulses:
        return scan, []
    pulses = np.flatnonzero((timeline.action[:-1] >= 0) & (timeline.action[1:] == SAMPLE))
    pulse = timeline.shapes[np.bincount(timeline.action[pulses]).argmax()]
    if not pulse.selective:
        return scan, []
    winding = np.cumsum(pulse.gradient_hz_per_m[:, 2]) * pulse.dt
    between = np.diff(np.cumsum(timeline.moment, axis=0)[pulses], axis=0)
    partition = thickness_mm / 1e3 if thickness_mm else timeline.voxel[2] / count
    flat = in_one_voxel(timeline, np.median(between, axis=0) + np.array([0, 0, winding[-1]]))
    depths = (np.arange(count) - count // 2) * partition
    profile = np.abs(
        np.exp(2j * np.pi * np.outer(depths, winding)) @ pulse.samples_hz / pulse.samples_hz.sum()
    )
    if not (off := np.flatnonzero(np.abs(profile - 1) > _FLAT)).size:
        return replace(scan, timeline=flat), []
    return replace(scan, timeline=flat), [
        f"The stack was made slices, and each was fitted with the flips in the middle of the slab. In slice "
        f"{', '.join(map(str, off))} the pulse gives {profile[off].min():.0%} to {profile[off].max():.0%} of those, so "
        "T1 and T2 are wrong there. With the Pulseq file of the whole stack, each plane gets its own flips."
    ]

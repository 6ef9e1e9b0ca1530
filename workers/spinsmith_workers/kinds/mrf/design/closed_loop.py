"""A trial of a design: its scan with coils, noise and an uneven B1, reconstructed by the default method."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_erosion

from spinsmith_kernels.base.arrays import Float32Array, FloatArray
from spinsmith_kernels.mrf import Model
from spinsmith_kernels.mrf.design.phantom import quadratic_phase
from spinsmith_kernels.mrf.recon import pipeline, simulation
from spinsmith_kernels.mrf.recon.b1_fit import FITTED_B1
from spinsmith_kernels.mrf.recon.coils import normalised, ring_of_coils
from spinsmith_kernels.mrf.recon.continuous_match import TissueRange
from spinsmith_kernels.mrf.recon.encoding import Sampling
from spinsmith_kernels.mrf.signal.scan_model import ScanModel
from spinsmith_kernels.mrf.signal.timeline import Timeline
from spinsmith_workers.kinds.mrf.design.fields import DesignFields

_BRIGHT_SPOT = 0.4
"""The radius at which B1 has fallen by 63% of its range, over half the field of view: a head at 3 T."""
_B1_LEVELS = 9
"""Each is simulated apart."""
_REACH = 4.0
"""The fit may miss the tissues by this factor, which is beyond the 100% at which errors are capped."""
_ACCURACY = 1e-3
"""Of the simulated k-space: far under any scan's noise."""


@dataclass(frozen=True)
class TrialScan:
    """A named schedule's maps (2, rows, columns) of T1 and T2, in seconds."""

    name: str
    maps: Float32Array


def trial_maps(spec: DesignFields, model: Model, timeline: Timeline, b1_given: bool) -> Float32Array:
    """Simulate the model's phantom, and reconstruct it. Every schedule meets noise from the same seed."""
    phantom, scan, shape = model.phantom, ScanModel(timeline), model.phantom.labels.shape
    low, high = (spec.robust and spec.robust.b1_range) or (1.0, 1.0)
    rows, columns = ((np.arange(n) - n // 2) / (max(shape) / 2) for n in shape)
    spot = np.exp(-(rows[:, None] ** 2 + columns**2) / _BRIGHT_SPOT**2)
    b1 = low + (high - low) * np.round(spot * (_B1_LEVELS - 1)) / (_B1_LEVELS - 1)
    masks = np.array([phantom.labels == tissue.label for tissue in phantom.tissues])
    t1, t2, m0 = np.tensordot([(t.t1, t.t2, t.m0) for t in phantom.tissues], masks, (0, 0))
    density = m0 * quadratic_phase(shape, phantom.edge_phase, phantom.direction)

    sampling = Sampling.of(model.trajectory.k, timeline.frames)
    coils = normalised(ring_of_coils(spec.closed_loop.coils, shape))[0]
    samples = simulation.coil_samples(
        scan.signals, sampling, np.array([t1, t2, b1, 0 * b1]), density, coils, _ACCURACY
    )
    noise = spec.closed_loop.noise * np.sqrt(b1.size)
    samples += simulation.complex_noise(samples.shape, noise, np.random.default_rng(spec.seed))

    t1_range, t2_range = (
        (float(truth.min() / _REACH), float(max(min(truth.max() * _REACH, grid[-1]), truth.max())))
        for truth, grid in zip(model.truth.T, (model.grid.t1, model.grid.t2), strict=True)
    )
    tissues = TissueRange(t1_range, t2_range, (low, high) if b1_given else FITTED_B1)
    maps = pipeline.reconstruct(
        scan.table(tissues.t1, tissues.t2, tissues.b1).signals,
        tissues,
        sampling,
        samples.transpose(1, 0, 2),
        (shape[0], shape[1]),
        weights=sampling.weights(model.trajectory.density),
        b1_map=b1 if b1_given else None,
    )
    return np.array([maps.t1, maps.t2], np.float32)


def errors_percent(model: Model, maps: Float32Array) -> FloatArray:
    """For each tissue, the RMS errors in T1 and T2 and then their medians, a voxel away from its borders.

    Each voxel's error is capped at 100%.
    """
    rows = []
    for tissue, truth in zip(model.phantom.tissues, model.truth, strict=True):
        whole = model.phantom.labels == tissue.label
        inside = binary_erosion(whole)
        errors = np.clip(100 * (maps[:, inside if inside.any() else whole] / truth[:, None] - 1), -100, 100)
        rows.append([*np.sqrt(np.mean(errors**2, axis=1)), *np.median(errors, axis=1)])
    return np.array(rows)

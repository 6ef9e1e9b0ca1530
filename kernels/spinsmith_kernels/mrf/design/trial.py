"""A trial of a design: its scan with coils, noise, uneven fields and fat, reconstructed by the default method."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_erosion, binary_fill_holes, distance_transform_edt

from spinsmith_kernels.base.arrays import Float32Array, FloatArray
from spinsmith_kernels.base.randomness import stream
from spinsmith_kernels.mrf.design.cost import Model
from spinsmith_kernels.mrf.design.phantom import phantom_maps, quadratic_phase
from spinsmith_kernels.mrf.design.problem import SequenceProblem
from spinsmith_kernels.mrf.recon.coils import normalised, ring_of_coils
from spinsmith_kernels.mrf.recon.options import BoundPool, ReconOptions
from spinsmith_kernels.mrf.recon.reconstruction import Reconstruction
from spinsmith_kernels.mrf.recon.simulated_kspace import SimulatedKspace, TrueMaps
from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.scan.sampling import ReadoutPath
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.tissues import TIMES, TissueSpace

_BRIGHT_SPOT = 0.4
"""The radius at which B1 has fallen by 63% of its range, over half the field of view: a head at 3 T."""
_B1_LEVELS = 9
"""Each is simulated apart."""
_B0_HZ_PER_T, _SINUS, _SINUS_RADIUS = (-10.0, 40.0), (0.35, 0.15), 0.25
"""The range of the field in a shimmed head, and the place and size of its peak, over half the field of view."""
_FAT_LAYER, _FAT_M0 = (0.01, 0.025), 0.9
"""A layer of fat lies so far outside the object, over the field of view: 3 to 7.5 mm from a brain."""
_REACH = 4.0
"""The fit may miss the tissues by this factor, which is beyond the 100% at which errors are capped."""
_ACCURACY = 1e-3
"""Of the simulated k-space: far under any scan's noise."""


@dataclass(frozen=True)
class TrialScan:
    """A named schedule's maps (2, rows, columns) of T1 and T2, in seconds."""

    name: str
    maps: Float32Array


def trial_maps(problem: SequenceProblem, model: Model, scan: Scan) -> Float32Array:
    """Simulate the model's phantom, and reconstruct it. Every scan meets noise from the same seed.

    A scan that does not measure B1 is given its map, and every scan is given that of B0.
    """
    phantom, shape = model.phantom, (model.phantom.labels.shape[0], model.phantom.labels.shape[1])
    low, high = problem.b1_range or (1.0, 1.0)
    rows, columns = ((np.arange(n) - n // 2) / (max(shape) / 2) for n in shape)
    spot = np.exp(-(rows[:, None] ** 2 + columns**2) / _BRIGHT_SPOT**2)
    b1 = low + (high - low) * np.round(spot * (_B1_LEVELS - 1)) / (_B1_LEVELS - 1)
    t1, t2, m0 = phantom_maps(phantom.labels, phantom.tissues)
    fractions = sum(tissue.bound_fraction * (phantom.labels == tissue.label) for tissue in phantom.tissues)
    phase = quadratic_phase(shape, phantom.edge_phase, phantom.direction)
    b0, fat, times = None, None, None
    if problem.is_living:
        sinus = np.exp(-((rows[:, None] - _SINUS[0]) ** 2 + (columns - _SINUS[1]) ** 2) / _SINUS_RADIUS**2)
        b0 = problem.scanner.field_strength * (_B0_HZ_PER_T[0] + np.ptp(_B0_HZ_PER_T) * sinus)
        away = distance_transform_edt(~binary_fill_holes(m0 > 0)) / max(shape)
        fat = _FAT_M0 * ((away > _FAT_LAYER[0]) & (away <= _FAT_LAYER[1])) * phase
        times = np.arange(model.trajectory.k.shape[1]) - np.abs(model.trajectory.k[0]).argmin()
        times = np.asarray(times * (problem.arms.dwell or 0.0), float)
    truth = TrueMaps.of(t1, t2, m0 * phase, b1, b0, bound_fraction=fractions, **problem.pool_constants)
    truth = replace(truth, fat=fat)
    data = SimulatedKspace(
        scan=scan,
        framing=Framing(scan.frames),
        shape=shape,
        coils=problem.trial_coils,
        b1_map=None if "b1" in scan.unknowns else truth.tissues.b1[None],
        path=ReadoutPath("trajectory", model.trajectory.k, model.trajectory.density, times),
        b0_hz=None if b0 is None else b0[None],
        coil_maps=np.moveaxis(normalised(ring_of_coils(problem.trial_coils, shape))[0], 0, -1)[None],
        hides_coil_maps=problem.trial_coils > 1,
        truth=lambda index: truth,
        added_sd=problem.trial_noise * np.sqrt(b1.size),
        accuracy=_ACCURACY,
        seed=problem.seed,
    )
    t1_range, t2_range = (
        (float(times.min() / _REACH), float(max(min(times.max() * _REACH, grid[-1]), times.max())))
        for times, grid in zip(model.truth.T, (model.grid.t1, model.grid.t2), strict=True)
    )
    options = ReconOptions(
        seed=problem.seed, pool=BoundPool("fit" if problem.has_pool else 0.0, problem.pool_constants)
    )
    steps = Reconstruction(data, TissueSpace.spanning(t1_range, t2_range), options)
    maps = steps.whole_slice(steps.find_subspace(stream(problem.seed, 0, 0)), 0)[1]
    return np.array([maps.values[name].reshape(shape) for name in TIMES], np.float32)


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

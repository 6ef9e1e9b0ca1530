"""Rough time and memory of a reconstruction, from its sizes alone. No result depends on them."""

import math

import numpy as np

from spinsmith_kernels.mrf.recon.encoding import MOST_KERNEL_BYTES, has_few_samples, kernel_bytes
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.options import DEFAULT_METHOD, USUAL_ITERATIONS
from spinsmith_kernels.mrf.recon.reconstruction import Reconstruction
from spinsmith_kernels.mrf.recon.simulated_kspace import SimulatedKspace
from spinsmith_kernels.mrf.recon.subspace import MOST_RANK
from spinsmith_kernels.mrf.scan.convention import has_real_signals

_BASE_BYTES = 400 * 10**6
"""The sample of atoms that gives the basis, and the chunks in which all else is done."""
_REPORT_BYTES = 40
"""For each voxel: the masks, and the one map that is being drawn or written."""
_DEFAULT_RANK, _FISP_RANK, _WIDE_RANK = 6, 12, 24
"""Usual ranks: of the default method, of the paper's methods on FISP, and the most that either needs."""
_SEGMENTS = 5
"""The time segments of a B0 map that turns the readout's phase by about one cycle."""
_POINT_BYTES = 160
"""For each distinct sample: its place in the transforms, and its values in eight images."""
_MBIR_PRODUCTS = 4
_POOL_MATCHES = 3
"""A slice is matched several times to find its bound pool, but air is not."""

# Seconds of one core, from a profile of benchmarks/reconstruction.py.
_SETUP_S = 2.0
_ATOM_PULSE_S = 3e-8
_COEFFICIENT_S, _SAMPLE_S = 2.5e-8, 2e-8
_SCORE_S, _CLIMB_S = 2e-9, 1.5e-6


class Costs:
    """The costs of a reconstruction of slices, at the `rank` of its subspace if that is known yet."""

    def __init__(self, steps: Reconstruction, rank: int | None = None) -> None:
        self._steps, self._data, self._continuous = steps, steps.data, steps.is_continuous
        data, options, usual = steps.data, steps.options, _DEFAULT_RANK if steps.is_continuous else _FISP_RANK
        self._rank = rank or options.rank or min(steps.most_rank, MOST_RANK if data.scan.balanced else usual)
        self._pixels, self._is_simulated = math.prod(data.shape), isinstance(data, SimulatedKspace)
        self._k = data.path.k if isinstance(data, Kspace) else np.zeros((0, 0))
        self._segments = _SEGMENTS if isinstance(data, Kspace) and data.has_segments else 1
        # An array of many coils compresses to about half of them.
        self._coils = min(data.coils, options.virtual_coils or max(4, data.coils // 2))

    def atom_s(self) -> float:
        """To simulate one tissue."""
        return _ATOM_PULSE_S * self._data.scan.frames

    def match_s(self) -> float:
        """For one voxel."""
        if self._continuous:
            return (
                _CLIMB_S
                * max(1, self._rank / _DEFAULT_RANK)
                * (1 if len(self._steps.space.axes["b1"]) == 1 else 3)
                * (_POOL_MATCHES if self._steps.fits_pool else 1)
            )
        return self._score_s() + 2 * self.atom_s()

    def iteration_s(self, coils: int | None = None) -> float:
        """For one slice, with so many virtual coils."""
        method, normal_s = self._steps.options.method, _COEFFICIENT_S * self._pixels
        if self._kernel_bytes(self._rank) > MOST_KERNEL_BYTES:
            normal_s += 2 * self._transform_s()
        products = (
            self._rank * (coils or self._coils) * self._segments * (_MBIR_PRODUCTS if method == "mbir" else 1)
        )
        return products * normal_s + (method in ("blip", "mbir")) * self._pixels * self._score_s()

    def slice_s(self) -> float:
        """To simulate, grid, solve, match and check one slice."""
        iterations = self._steps.iterates * min(self._steps.settings().max_iterations, USUAL_ITERATIONS)
        images = (self._rank + _WIDE_RANK) * self._coils + self._is_simulated * self._rank * self._data.coils
        transforms_s = images * self._segments * self._transform_s()
        return transforms_s + iterations * self.iteration_s() + self._pixels * self.match_s()

    def job_s(self) -> float:
        """For all of the job."""
        atoms = 0 if self._continuous else self._steps.space.size
        return _SETUP_S + atoms * self.atom_s() + self._data.slices * self.slice_s()

    def stored_slice_bytes(self) -> int:
        """What a slice in work takes of the job's files."""
        arrays = {DEFAULT_METHOD: 6, "mbir": 5}.get(self._steps.options.method, 3)
        return 8 * self._pixels * (arrays * self._rank + self._coils)

    def memory_bytes(self) -> int:
        """A generous estimate for one worker, beside the data themselves."""
        steps, data, pixels, frames = self._steps, self._data, self._pixels, self._data.framing.frames
        rank = steps.options.rank or min(steps.most_rank, 2 * self._rank, MOST_RANK)
        dictionary = 0 if self._continuous else 16 * steps.space.size * min(rank, _WIDE_RANK)
        solving = 8 * pixels * (rank * (data.coils + 16) + data.coils**2)
        kernels, checking = min(self._kernel_bytes(rank), MOST_KERNEL_BYTES), 0
        if self._k.size:
            simulates = self._is_simulated or not self._continuous
            series = (
                (8 if has_real_signals(data.scan) else 16)
                * pixels
                * (frames if simulates else 4 * _WIDE_RANK)
            )
            checking = series + frames * self._k.shape[1] * (64 + 8 * data.coils * (2 + self._is_simulated))
            checking += _POINT_BYTES * self._k.size
        return _BASE_BYTES + dictionary + kernels + solving + checking + _REPORT_BYTES * pixels * data.slices

    def _score_s(self) -> float:
        """Most blocks of other off-resonances are ruled out unscored."""
        space = self._steps.space
        b1s = 1 if self._data.b1_map is not None else len(space.axes["b1"])
        return float(_SCORE_S * space.grid.size * len(space.axes.get("off_resonance", [0])) ** 0.5 * b1s)

    def _transform_s(self) -> float:
        return _SAMPLE_S * (self._pixels + self._k.size) / 2 if self._k.size else 0.0

    def _kernel_bytes(self, rank: int) -> int:
        shape, real = self._data.shape, has_real_signals(self._data.scan)
        if self._segments == 1 and has_few_samples(self._k.size, shape, rank * self._coils, real=real):
            return 0
        return self._segments * kernel_bytes(shape, rank, real=real)

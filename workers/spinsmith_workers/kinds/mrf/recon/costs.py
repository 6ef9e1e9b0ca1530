"""Rough time and memory of a reconstruction, from its sizes alone. No result depends on them."""

import math

from spinsmith_kernels.mrf.recon.encoding import MOST_KERNEL_BYTES, kernel_bytes
from spinsmith_workers.kinds.mrf.recon.settings import (
    MOST_DEFAULT_RANK,
    iterates,
    matches_continuously,
    settings_of,
)
from spinsmith_workers.kinds.mrf.recon.spec import DEFAULT_METHOD, ReconstructionSpec

_BASE_BYTES = 400 * 10**6
"""The sample of atoms that gives the basis, and the chunks in which all else is done."""
_DEFAULT_RANK, _FISP_RANK, _WIDE_RANK = 6, 12, 24
"""Usual ranks: of the default method, of the paper's methods on FISP, and the most that either needs."""
_SEGMENTS = 5
"""Of a B0 map that turns the readout's phase by about one cycle."""
_USUAL_ITERATIONS = 30
_MBIR_PRODUCTS = 4

# Seconds of one core, from a profile of benchmarks/reconstruction.py.
_SETUP_S = 3.0
_ATOM_PULSE_S = 3e-8
_COEFFICIENT_S, _SAMPLE_S = 3e-8, 1e-7
_SCORE_S, _CLIMB_S = 2e-9, 4e-6


class Costs:
    """Those of a spec, at the `rank` of its subspace if that is known yet."""

    def __init__(self, spec: ReconstructionSpec, rank: int | None = None) -> None:
        scan, self._spec, self._continuous = spec.scan, spec, matches_continuously(spec)
        usual = _DEFAULT_RANK if self._continuous else _FISP_RANK
        self._rank = (
            rank or spec.rank or min(scan.most_rank, usual if spec.sequence == "fisp" else MOST_DEFAULT_RANK)
        )
        self._scan, self._pixels, self._segments = scan, math.prod(scan.shape), _SEGMENTS if spec.b0_hz else 1
        self._samples = 0 if scan.path is None else scan.path.k.size
        # An array of many coils compresses to about half of them.
        self._coils = min(scan.coils, spec.virtual_coils or max(4, scan.coils // 2))

    def atom_s(self) -> float:
        """To simulate one tissue."""
        return _ATOM_PULSE_S * self._spec.frames

    def match_s(self) -> float:
        """For one voxel."""
        if self._continuous:
            return _CLIMB_S * max(1, self._rank / _DEFAULT_RANK) * (1 if len(self._scan.axes.b1) == 1 else 3)
        return self._score_s() + 2 * self.atom_s()

    def iteration_s(self, coils: int | None = None) -> float:
        """For one slice, with so many virtual coils."""
        method, normal_s = self._spec.method, _COEFFICIENT_S * self._pixels
        if self._kernel_bytes(self._rank) > MOST_KERNEL_BYTES:
            normal_s += 2 * self._transform_s()
        products = (
            self._rank * (coils or self._coils) * self._segments * (_MBIR_PRODUCTS if method == "mbir" else 1)
        )
        return products * normal_s + (method in ("blip", "mbir")) * self._pixels * self._score_s()

    def slice_s(self) -> float:
        """To simulate, grid, solve, match and check one slice."""
        iterations = iterates(self._spec) * min(settings_of(self._spec).max_iterations, _USUAL_ITERATIONS)
        images = (self._rank + _WIDE_RANK) * self._coils + bool(
            self._spec.simulation
        ) * self._rank * self._scan.coils
        transforms_s = images * self._segments * self._transform_s()
        return transforms_s + iterations * self.iteration_s() + self._pixels * self.match_s()

    def job_s(self) -> float:
        """For all of the job."""
        atoms = 0 if self._continuous else self._scan.axes.size
        return _SETUP_S + atoms * self.atom_s() + self._scan.slices * self.slice_s()

    def stored_slice_bytes(self) -> int:
        """What a slice in work takes of a checkpoint."""
        arrays = {DEFAULT_METHOD: 6, "mbir": 5}.get(self._spec.method, 3)
        return 8 * self._pixels * (arrays * self._rank + self._coils)

    def memory_bytes(self) -> int:
        """A generous estimate for one worker."""
        spec, scan, pixels, frames = self._spec, self._scan, self._pixels, self._scan.framing.frames
        rank = spec.rank or min(scan.most_rank, 2 * self._rank, MOST_DEFAULT_RANK)
        given = sum(array.values.nbytes for array in (spec.kspace, spec.images, spec.coil_maps) if array)
        dictionary = 0 if self._continuous else 16 * scan.axes.size * min(rank, _WIDE_RANK)
        solving = 8 * pixels * (rank * (scan.coils + 16) + scan.coils**2)
        kernels, checking = min(self._kernel_bytes(rank), MOST_KERNEL_BYTES), 0
        if scan.path is not None:
            values = frames * scan.path.k.shape[1]
            simulates = spec.simulation or not self._continuous
            series = (8 if spec.has_real_signals else 16) * pixels * (frames if simulates else 4 * _WIDE_RANK)
            checking = series + values * (64 + 8 * scan.coils * (3 if spec.simulation else 2))
        return _BASE_BYTES + given + dictionary + kernels + solving + checking + 100 * pixels * scan.slices

    def _score_s(self) -> float:
        """Most blocks of other off-resonances are ruled out unscored."""
        axes = self._scan.axes
        return float(
            _SCORE_S
            * axes.grid.size
            * len(axes.off_resonance) ** 0.5
            * (1 if self._spec.b1_map else len(axes.b1))
        )

    def _transform_s(self) -> float:
        return _SAMPLE_S * (self._pixels + self._samples) / 2 if self._samples else 0.0

    def _kernel_bytes(self, rank: int) -> int:
        return self._segments * kernel_bytes(self._scan.shape, rank, real=self._spec.has_real_signals)

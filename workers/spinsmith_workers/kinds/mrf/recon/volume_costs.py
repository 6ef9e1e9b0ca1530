"""Rough time and memory of a volume's reconstruction, from its sizes alone. No result depends on them."""

import math

from spinsmith_kernels.mrf.recon.options import USUAL_ITERATIONS
from spinsmith_kernels.mrf.recon.volume.reconstruction import VolumeReconstruction
from spinsmith_kernels.mrf.recon.volume.spectrum import grid_shape
from spinsmith_workers.sections.placement import MIN_SIDE

_BASE_BYTES = 500 * 10**6
"""The program, and the table of tissues."""
_RANK, _FAT_ROWS, _LANES = 7, 5, 8
"""The usual rank, what two echo times add to it, and the coefficients that are transformed at once."""
_CELL_BYTES, _SAMPLE_BYTES = 64, 80
"""Of a point of the padded spectrum, and of a sample while the samples are sorted."""
_COPIES, _FAT_COPIES = 5, 10
"""Of the coefficient images: while the operator's norm is found, and while fat is separated."""

# Seconds of one core, from benchmarks/volume.py.
_SETUP_S = 5.0
_CELL_S, _SAMPLE_S, _COEFFICIENT_S, _MATCH_S = 6e-8, 7e-8, 5e-8, 8e-6


class VolumeCosts:
    """The costs of a volume's reconstruction, for an object that fills the field of view."""

    def __init__(self, steps: VolumeReconstruction) -> None:
        data, options = steps.data, steps.options
        self._steps, self._samples = steps, len(data.frame) * len(data.times)
        self._has_fat = options.separate_fat and bool(data.echo_offsets.any())
        self._rank = (options.rank or _RANK) + _FAT_ROWS * self._has_fat
        self._coils = min(data.coils, options.virtual_coils or max(4, data.coils // 2))

    def job_s(self) -> float:
        """For all of the job."""
        voxels, cells = math.prod(self._steps.data.whole), math.prod(grid_shape(self._steps.data.whole))
        coil_s = math.ceil(self._rank / _LANES) * (_CELL_S * cells + _SAMPLE_S * self._samples)
        iterations = min(self._steps.settings().max_iterations, USUAL_ITERATIONS)
        return (
            _SETUP_S
            + iterations * (self._coils * coil_s + _COEFFICIENT_S * self._rank * voxels)
            + _MATCH_S * voxels
        )

    def memory_bytes(self, whole: tuple[int, ...] = ()) -> int:
        """For one worker; or what it would be with other planes, rows and columns."""
        whole = whole or self._steps.data.whole
        values = max(self._rank * (_FAT_COPIES if self._has_fat else _COPIES), 2 * self._coils) * math.prod(
            whole
        )
        return (
            _BASE_BYTES
            + _CELL_BYTES * math.prod(grid_shape(whole))
            + max(8 * values, _SAMPLE_BYTES * self._samples)
        )

    def smaller(self, memory_bytes: int) -> str:
        """The finest matrix that fits."""
        whole = self._steps.data.whole
        for longest in range(max(whole) // 8 * 8, 0, -8):
            planes, rows, columns = sides = tuple(
                max(2 * round(side * longest / max(whole) / 2), MIN_SIDE) for side in whole
            )
            if self.memory_bytes(sides) <= memory_bytes:
                return f"a matrix of [{rows}, {columns}, {planes}] would fit"
        return "no matrix would fit, so use a machine with more"

"""The reconstruction of a scan that plays several slices.

An inversion that selects no slice reaches them all, and each slice's pulses saturate the others a little. So each
has its own history, and needs a subspace and a table of its own. It carries those in `SliceInWork.own`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spinsmith_kernels.base.arrays import Complex64Array
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.recon.compressed_dictionary import AtomBlock
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.options import DEFAULT_METHOD, ReconOptions
from spinsmith_kernels.mrf.recon.reconstruction import Reconstruction
from spinsmith_kernels.mrf.recon.recording import Slices
from spinsmith_kernels.mrf.recon.state import FinishedSlice, SliceInWork, Subspace, VoxelMaps
from spinsmith_kernels.mrf.tissues import TissueSpace


def reconstruction_of(data: Slices, space: TissueSpace, options: ReconOptions) -> Reconstruction:
    """The steps for any recording of slices."""
    if not data.scan.slices:
        return Reconstruction(data, space, options)
    assert isinstance(data, Kspace)
    return SliceBySlice(data, space, options)


class SliceBySlice(Reconstruction):
    """The shared subspace is that of the middle slice, which also tells the scanner's conventions and lag."""

    def __init__(self, data: Kspace, space: TissueSpace, options: ReconOptions) -> None:
        super().__init__(data, space, options)
        if options.method != DEFAULT_METHOD:
            raise FieldError("method", f"should be {DEFAULT_METHOD} for a Pulseq file of several slices")
        if not self.is_continuous:
            raise FieldError(
                "dictionary", "should have ranges of T1 and T2 for a Pulseq file of several slices"
            )
        self._kspace, self._given, self._middle = (
            data,
            space if self._b1_is_open else self.space,
            data.slices // 2,
        )
        self._last: tuple[int, Reconstruction] | None = None

    def find_subspace(self, rng: np.random.Generator, like: Subspace | None = None) -> Subspace:
        return self._alone(self._middle).find_subspace(rng, like)

    def calibrate(self, subspace: Subspace, index: int) -> SliceInWork:
        steps, rng = self._alone(index), np.random.default_rng([self.options.seed, index])
        own = subspace if index == self._middle else steps.find_subspace(rng, subspace)
        return replace(steps.calibrate(own, 0), index=index, own=own)

    def solve(
        self,
        subspace: Subspace,
        blocks: list[AtomBlock],
        work: SliceInWork,
        count: int | None = None,
        on_iteration: Callable[[int], None] | None = None,
    ) -> SliceInWork:
        steps, own, alone = self._apart(work)
        return replace(steps.solve(own, blocks, alone, count, on_iteration), index=work.index, own=own)

    def match(
        self,
        subspace: Subspace,
        blocks: list[AtomBlock],
        work: SliceInWork,
        voxels: Complex64Array,
        start: int = 0,
    ) -> VoxelMaps:
        steps, own, alone = self._apart(work)
        return steps.match(own, blocks, alone, voxels, start)

    def check(self, subspace: Subspace, work: SliceInWork, maps: VoxelMaps) -> FinishedSlice:
        steps, own, alone = self._apart(work)
        return replace(steps.check(own, alone, maps), index=work.index)

    def coefficients(self, subspace: Subspace, work: SliceInWork) -> Complex64Array:
        steps, own, alone = self._apart(work)
        return np.asarray(
            steps.coefficients(own, alone) @ (own.basis @ subspace.basis.conj().T), np.complex64
        )

    def _apart(self, work: SliceInWork) -> tuple[Reconstruction, Subspace, SliceInWork]:
        assert work.own is not None
        return self._alone(work.index), work.own, replace(work, index=0, own=None)

    def _alone(self, index: int) -> Reconstruction:
        if self._last is None or self._last[0] != index:
            self._last = index, Reconstruction(self._kspace.alone(index), self._given, self.options)
        return self._last[1]

"""The checkpoint of a reconstruction. Its large arrays are references to the job's files."""

from dataclasses import dataclass, field

from spinsmith_kernels.mrf.recon.compressed_dictionary import AtomBlock
from spinsmith_kernels.mrf.recon.state import FinishedSlice, SliceInWork, Subspace
from spinsmith_kernels.mrf.recon.volume.state import VolumeInWork


@dataclass(frozen=True)
class ReconstructionState:
    """Only a few slices are in work at once, so that the state stays small."""

    subspace: Subspace | None = None
    blocks: list[AtomBlock] = field(default_factory=list)
    working: list[SliceInWork] = field(default_factory=list)
    finished: list[FinishedSlice] = field(default_factory=list)
    volume: VolumeInWork | None = None
    """A volume has this alone."""

    @property
    def misfits(self) -> list[list[float]]:
        """Those of each iteration, for each slice that has had any, or for the volume."""
        parts: list[SliceInWork | FinishedSlice | VolumeInWork | None] = [
            *self.working,
            *self.finished,
            self.volume,
        ]
        return [part.history.misfits for part in parts if part and part.history.misfits]

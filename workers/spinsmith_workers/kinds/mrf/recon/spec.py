"""The fields of a reconstruction's spec."""

from typing import Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from spinsmith_kernels.mrf.recon.options import Method, ReconOptions
from spinsmith_kernels.mrf.recon.reconstruction import Reconstruction
from spinsmith_kernels.mrf.recon.slice_by_slice import reconstruction_of
from spinsmith_kernels.mrf.recon.volume.reconstruction import VolumeReconstruction
from spinsmith_kernels.mrf.recon.volume.recording import Volume
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.recon.fields import DataFields
from spinsmith_workers.kinds.mrf.recon.inputs import Inputs, resolve
from spinsmith_workers.kinds.mrf.recon.recording import recording_of
from spinsmith_workers.kinds.mrf.recon.sections import MAX_COILS, ColourRanges
from spinsmith_workers.kinds.mrf.released import with_method

MAX_RANK = 128


class ReconstructionSpec(DataFields):
    """Maps from `kspace`, from `images`, or from a `simulation`, which is the default."""

    kind: Literal["mrf-reconstruction"]
    method: Method = "subspace-tv"
    """The default has a spatial prior; the others are those of Mazor et al. Balanced SSFP needs flor-ii."""
    separate_fat: bool = True
    """If the scan tells fat from water, write `fat_fraction`, and give the water's values in the other maps."""
    noise_sd: float | None = Field(default=None, ge=0, le=1e30)
    """The noise of one complex value of the data, taken as white. Measured if left out; 0 ignores the noise."""
    virtual_coils: int | None = Field(default=None, ge=1, le=MAX_COILS)
    """Compress the coils to at most so many. If left out, to those that hold 99% of the signal, and at least 4."""
    rank: int | None = Field(default=None, ge=2, le=MAX_RANK)
    """Of the subspace. If left out, the least that holds nearly all of the dictionary."""
    smoothing: float | None = Field(default=None, ge=0, le=100)
    """For subspace-tv: the weight of the spatial prior, over the noise. 0.6 if left out, and 0 for images."""
    regularisation: float | None = Field(default=None, ge=0, lt=1)
    """For FLOR and MBIR: lambda, as a share of the gridded series' largest singular value."""
    step: float | None = Field(default=None, ge=0.01, le=1.25)
    """For subspace-tv, FLOR and BLIP: as a share of one over the operator's norm."""
    max_iterations: int | None = Field(default=None, ge=1, le=10_000)
    """Stop after so many, even if the series still changes."""
    tolerance: float | None = Field(default=None, ge=0, lt=1)
    """Stop when an iteration changes the series by less than this share."""
    colour_ranges: ColourRanges = ColourRanges()
    """Fixed ends for the colours of the maps, so that the figures of several scans can be compared."""

    _inputs: Inputs = PrivateAttr()

    @property
    def inputs(self) -> Inputs:
        """The inputs, with their defaults resolved and their maps on the scan's voxels."""
        return self._inputs

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        spec = with_method(self)
        spec._inputs = resolve(spec)
        may_fail = (
            self.rank
            or "bound_pool" in self.model_fields_set
            or spec.inputs.scan.slices
            or spec.inputs.scan.is_volume
        )
        steps = spec.reconstruction() if may_fail else None
        if steps and self.rank and self.rank > (most := steps.most_rank):
            raise FieldError("rank", f"is more than the frames, atoms or matrix allow; give at most {most}")
        if self.noise_sd is not None and self.noise is not None:
            raise FieldError("noise_sd", "cannot go with noise; keep one of the two")
        return spec

    def reconstruction(self) -> Reconstruction | VolumeReconstruction:
        """The steps that make its maps."""
        settings = {"smoothing", "regularisation", "step", "max_iterations", "tolerance"}
        chosen = {name: value for name, value in self if name in settings and value is not None}
        options = ReconOptions(
            self.method,
            self.rank,
            self.virtual_coils,
            chosen,
            self.seed,
            self.bound_pool.build(),
            self.separate_fat,
            self.fit_gradients,
        )
        data = recording_of(self, self.inputs, self.noise_sd)
        space = self.dictionary.space(self.sequence == "bssfp")
        return (
            VolumeReconstruction(data, space, options)
            if isinstance(data, Volume)
            else reconstruction_of(data, space, options)
        )

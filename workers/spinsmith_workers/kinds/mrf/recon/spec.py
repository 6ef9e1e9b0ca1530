"""The fields of a reconstruction's spec."""

from typing import Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from spinsmith_kernels.mrf.recon.options import Method, ReconOptions
from spinsmith_kernels.mrf.recon.reconstruction import Reconstruction
from spinsmith_kernels.mrf.recon.slice_by_slice import reconstruction_of
from spinsmith_kernels.mrf.recon.volume.reconstruction import VolumeReconstruction
from spinsmith_kernels.mrf.recon.volume.recording import Volume
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.recon.data_fields import DataFields
from spinsmith_workers.kinds.mrf.recon.inputs import Inputs, resolve
from spinsmith_workers.kinds.mrf.recon.recording import recording_of
from spinsmith_workers.kinds.mrf.recon.sections import MAX_COILS, ColourRanges
from spinsmith_workers.kinds.mrf.released import with_method

MAX_RANK = 128


class ReconstructionSpec(DataFields):
    """Maps from `kspace`, from `images`, or from a `simulation`, which is the default."""

    kind: Literal["mrf-reconstruction"]
    method: Method = "subspace-tv"
    """How the maps are found. The default has a spatial prior and fits T1 and T2 continuously; the others are those of
    Mazor et al., for comparison. Balanced SSFP needs `flor-ii`."""
    separate_fat: bool = True
    """Whether to separate fat, if the scan tells it from water. The result then has `fat_fraction`, and its other maps
    are those of the water."""
    noise_sd: float | None = Field(default=None, ge=0, le=1e30)
    """The standard deviation of the noise in one complex value of the data, taken as equal and independent in all
    coils. If left out, it is measured. With 0, the methods ignore the noise."""
    virtual_coils: int | None = Field(default=None, ge=1, le=MAX_COILS)
    """The most virtual coils to which the coils are compressed. By default these are as many as hold 99% of the signal,
    and at least four. Fewer make the job quicker."""
    rank: int | None = Field(default=None, ge=2, le=MAX_RANK)
    """How many basis functions describe a fingerprint. By default these are the fewest that keep 99.98% of the energy
    of typical tissues, but seldom more than ten for k-space; the methods of Mazor et al. keep more. Raise it if the
    report warns that too much is left out."""
    smoothing: float | None = Field(default=None, ge=0, le=100)
    """The weight of the spatial prior of `subspace-tv`, relative to the noise. If left out, it is 0.6, or 0 for
    `images`. Try 0.3 to keep faint, small lesions, and 1 for quieter maps."""
    regularisation: float | None = Field(default=None, ge=0, lt=1)
    """The weight of the low-rank penalty of FLOR and MBIR, as a share of the gridded series' largest singular value. If
    left out, it follows the noise, and is 0 for `images`. More of it biases T2."""
    step: float | None = Field(default=None, ge=0.01, le=1.25)
    """A factor on the step of `subspace-tv`, FLOR and BLIP, which is 1 if left out. Lower it if the misfit rises in the
    report's figure of the convergence."""
    max_iterations: int | None = Field(default=None, ge=1, le=10_000)
    """The iteration stops after so many steps, even if it has not settled. If left out, it is 1000 for `subspace-tv`,
    300 for FLOR, 40 for BLIP and 30 for MBIR."""
    tolerance: float | None = Field(default=None, ge=0, lt=1)
    """The iteration has settled when a step changes the images by less than this share. If left out, it suits the
    method and the noise: for the default method, 0.0001 to 0.0005 in slices, and 0.002 in a volume."""
    colour_ranges: ColourRanges = ColourRanges()
    """Fixes the ends of the maps' colour scales, so that the figures of several scans can be compared. A map that is
    left out gets a scale that suits its values."""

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

"""The fields of a reconstruction's spec."""

from typing import Any, Literal, Self

from pydantic import (
    Field,
    PrivateAttr,
    model_validator,
)

from spinsmith_workers.framework.spec import FieldError, Spec
from spinsmith_workers.kinds.mrf.recon.inputs import Inputs
from spinsmith_workers.kinds.mrf.recon.scan import Scan, resolve
from spinsmith_workers.kinds.mrf.recon.sections import MAX_COILS

MAX_RANK = 128
DEFAULT_METHOD = "subspace-tv"

Method = Literal["subspace-tv", "matched-filter", "blip", "mbir", "flor", "flor-ii"]


class ReconstructionSpec(Inputs, Spec):
    """Maps from `kspace`, from `images`, or from a `simulation`, which is the default."""

    kind: Literal["mrf-reconstruction"]
    method: Method = "subspace-tv"
    """The default has a spatial prior; the others are those of Mazor et al. Balanced SSFP defaults to flor-ii."""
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

    _scan: Scan = PrivateAttr()

    @property
    def scan(self) -> Scan:
        """The inputs, with their defaults resolved and their maps on the scan's voxels."""
        return self._scan

    @model_validator(mode="before")
    @classmethod
    def _method_by_default(cls, given: Any) -> Any:
        """Balanced SSFP needs too high a rank for the spatial prior, and only FLOR has a `regularisation`."""
        if isinstance(given, dict) and (
            given.get("sequence") == "bssfp" or given.get("regularisation") is not None
        ):
            return {"method": "flor-ii"} | given
        return given

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        self._scan = scan = resolve(self)
        if self.rank and self.rank > (most := scan.most_rank):
            raise FieldError("rank", f"is more than the frames, atoms or matrix allow; give at most {most}")
        if self.noise_sd is not None and self.noise is not None:
            raise FieldError("noise_sd", "cannot go with noise; keep one of the two")
        return self

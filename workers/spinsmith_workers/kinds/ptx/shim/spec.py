"""The spec of a `shim-design` job."""

from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.ptx.sections.maps import PowerWeight
from spinsmith_workers.kinds.ptx.sections.shim_target import ShimTarget
from spinsmith_workers.kinds.ptx.sections.voxels import Parts, Voxels

_MAX_STARTS_IN_ALL = 2_000_000
"""Each start's cost is kept in the checkpoint, which this holds to 16 MB."""
_L_CURVE = np.logspace(-5, 0.5, 12)
"""Power weights over the maps' mean gain: from one that changes little to one that leaves little field."""


class ShimSpec(ShimTarget):
    """One complex weight for each channel, to minimise `mean((|b1 w| - target)^2) + power_weight |w|^2`."""

    kind: Literal["shim-design"]
    power_weight: PowerWeight = 0.0
    """The cost of a unit of power, in the unit of the target squared."""
    phase_only: bool = False
    """Give all channels one amplitude."""
    slice_by_slice: bool = False
    """Design a shim for each slice of a volume."""
    leave_one_out: bool | None = None
    """Design again without each subject, and report its error then. By default for up to 32 subjects."""
    l_curve: list[PowerWeight] | None = Field(default=None, max_length=50)
    """Further power weights at which to design, or `true` for twelve that suit the maps."""
    method: Literal["minibatch", "exact", "circular"] = "minibatch"
    """How a start explores: by minibatches or by exact Gerchberg-Saxton. `circular` gives that mode alone."""
    starts: int | None = Field(default=None, ge=1, le=100_000)
    """Starts for each shim. By default 64; twice that above 8 channels, and four times for phase only."""

    @field_validator("l_curve", mode="before")
    @classmethod
    def _switch(cls, value: object) -> object:
        return ([] if value else None) if isinstance(value, bool) else value

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        spec = self._with_scanner()
        spec._check_drive("slice_by_slice")
        count = len(spec.parts) * len(spec.power_weights) * spec.start_count
        if count > _MAX_STARTS_IN_ALL:
            raise FieldError("starts", f"come to {count} in all; ask for at most {_MAX_STARTS_IN_ALL}")
        _ = spec.folds
        return spec

    @property
    def across(self) -> int | None:
        return self.slice_axis if self.slice_by_slice else None

    @property
    def needs_place(self) -> bool:
        return self.slice_by_slice

    @cached_property
    def folds(self) -> list[Parts]:
        return self.folds_of(self.leave_one_out)

    @cached_property
    def power_weights(self) -> list[float]:
        """The design's own, then those of the L-curve."""
        further = self.l_curve or []
        if self.l_curve == []:
            rows = Voxels.of(self.regions).sample(4096).b1()
            further = [
                float(f"{weight:.2g}") for weight in _L_CURVE * np.mean(np.abs(rows) ** 2) * rows.shape[1]
            ]
        return list(dict.fromkeys([self.power_weight, *further]))

    @property
    def start_count(self) -> int:
        if self.method == "circular":
            return 0
        return self.starts or 64 * (2 if self.regions[0].channels > 8 else 1) * (4 if self.phase_only else 1)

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
    """What a unit of power costs against the mean squared error of the field. Raise it to trade uniformity for lower
    power; `l_curve` shows that trade."""
    phase_only: bool = False
    """Gives all channels one amplitude, which is optimised together with their phases."""
    slice_by_slice: bool = False
    """Designs a shim for each slice of a volume, each within the limits. A slice that holds no voxel of the mask
    repeats the nearest one's."""
    leave_one_out: bool | None = None
    """Whether to design again without each subject in turn, to find the error to expect on a new one. By default that
    is done for 2 to 32 subjects. Each of these designs takes as long as the main one."""
    l_curve: list[PowerWeight] | None = Field(default=None, max_length=50)
    """Further values of `power_weight` at which to design, so that the report can plot the error against the power.
    `true` chooses twelve that suit the maps."""
    method: Literal["minibatch", "exact", "circular"] = "minibatch"
    """How each start explores: with the minibatches of Martin et al., or with `exact` Gerchberg-Saxton updates alone.
    `circular` does not search, and gives the circularly polarised mode."""
    starts: int | None = Field(default=None, ge=1, le=100_000)
    """How many starts the search has for each shim. The default of 64 doubles above 8 channels, and is four times as
    large for `phase_only`. Raise it if only one start ends near the best."""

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

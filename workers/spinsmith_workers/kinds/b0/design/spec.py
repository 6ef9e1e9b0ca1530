"""The spec of a `b0-shim-design` job."""

from typing import Literal, Self

from pydantic import Field, model_validator

from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.b0.sections.spec import B0ShimFields


class B0ShimSpec(B0ShimFields):
    """The currents that flatten a field map, within the limits of their coils."""

    kind: Literal["b0-shim-design"]
    objective: Literal["rms", "signal_loss"] = "rms"
    """What to minimise: the `rms` field, or the signal that a gradient echo loses through its slices. `signal_loss`
    needs `echo_time_ms`."""
    rms_weight: float | None = Field(default=None, ge=0, le=1e4)
    """For the objective `signal_loss`: how much a flat field within the slice still counts; by default, 0.5. An RMS
    field of 100 Hz costs as much as losing this share of the signal. Raise it if distortion matters more to you than
    signal."""

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        if self.objective == "signal_loss" and self.echo_time_ms is None:
            raise FieldError("echo_time_ms", "is missing; give that of the scan whose signal is to be kept")
        if self.objective == "rms" and self.rms_weight is not None:
            raise FieldError("rms_weight", "goes with the objective signal_loss; leave it out")
        self._check_shim()
        return self

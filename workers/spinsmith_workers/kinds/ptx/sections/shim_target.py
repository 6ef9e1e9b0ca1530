"""What a shim is judged by, whether it is designed or given."""

from functools import cached_property
from typing import Any

from pydantic import Field, model_validator

from spinsmith_kernels.hardware.scanner import check_peaks
from spinsmith_kernels.ptx.limits import DriveLimits
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.ptx.sections.drive import DriveSpec
from spinsmith_workers.kinds.ptx.sections.excitation import WindowedSinc
from spinsmith_workers.kinds.ptx.sections.units import magnitude_doubt


class ShimTarget(DriveSpec):
    """Maps, limits and the wanted field."""

    target: float | None = Field(default=1.0, gt=1e-30, lt=1e30)
    """The wanted magnitude of the field: in microtesla for maps per volt, and otherwise in the maps' unit. Power and
    SAR are then those of continuous RF. Leave it out if you give `excitation`."""
    excitation: WindowedSinc | None = None
    """The Hamming-windowed sinc that is to be shimmed, in place of `target`. The weights are then the drive at its
    peak, and power and SAR are its means."""
    slice_axis: int = Field(default=2, ge=0, le=2)
    """The axis of the grid along which the slices are stacked, counted from 0. The report shows those slices, and
    each may have a shim of its own."""

    @model_validator(mode="before")
    @classmethod
    def _target_or_excitation(cls, document: Any) -> Any:
        if not isinstance(document, dict):
            return document
        if document.get("excitation") is None:
            return document if document.get("target") is not None else document | {"target": 1.0}
        if document.get("target") is not None:
            raise FieldError("target", "follows from excitation; remove one of the two")
        return document | {"target": None}

    @cached_property
    def wanted(self) -> float:
        """The target, or the excitation's peak field."""
        return self.excitation.peak_ut(self.scanner) if self.excitation else self.target or 1.0

    @cached_property
    def duty_cycle(self) -> float:
        """The mean square of the RF, for weights of one."""
        return self.excitation.duty_cycle(self.scanner) if self.excitation else 1.0

    @property
    def drive_limits(self) -> DriveLimits:
        return self.budget.drive_limits(mean_square=self.duty_cycle)

    def unit_warnings(self) -> list[str]:
        if self.excitation:
            return super().unit_warnings()
        region = self.regions[0]
        doubt = None if self.in_volts else magnitude_doubt(region.sample(), region.unit)
        return [f"b1_unit {doubt}. State it, to have the shim in volts and to export it."] if doubt else []

    def _check_drive(self, key: str) -> None:
        super()._check_drive(key)
        if self.excitation:
            mend = "lower excitation.flip_deg, or raise excitation.duration_ms"
            check_peaks(self.scanner.hardware, "the excitation", mend, b1=self.wanted / 1e6)
        self.unit_warnings()

"""The `pulseq` section: a scan as its own Pulseq file states it."""

from typing import Annotated, ClassVar, Self, cast

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from spinsmith_kernels.mrf.scan.readouts import Readouts
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_workers.formats.pulseq.scan_reader import ScanReader
from spinsmith_workers.framework.arrays import RealVector
from spinsmith_workers.framework.spec import FieldError, FileSource, Section
from spinsmith_workers.kinds.mrf.sections.schedule import refuse_seconds

_MAX_HEARTBEAT_MS = 60_000

Millimetres = Annotated[float, Field(ge=0.1, le=2000)]


class PulseqSpec(Section):
    """A spoiled scan of one or more slices as a Pulseq file, which gives its pulses, timing and trajectory."""

    file: str
    """The scan's `.seq` file, of Pulseq version 1.2 to 1.5."""
    heartbeats_ms: RealVector | None = None
    """The recorded intervals between the triggers of a gated scan, or one value for all. In a file without triggers,
    they are the intervals between the starts of its trains of readouts. If left out, the file's own timing is used."""
    soft_delays_ms: dict[str, Annotated[float, Field(ge=0, le=1e6)]] = Field(
        default_factory=dict, max_length=100
    )
    """The times that the operator entered for the file's soft delays, by name, as in `{TI: 300}`. If left out, the
    file's defaults are used."""
    field_of_view_mm: (
        Millimetres | Annotated[tuple[Millimetres, ...], Field(min_length=2, max_length=3)] | None
    ) = None
    """The field of view, as one size or one for each encoded axis. Give it if the file's `FOV` definition is missing or
    wrong."""
    slice_thickness_mm: Millimetres | None = None
    """The object's thickness, for an excitation without a gradient in a file that states none. The thickness of a
    selected slice is measured on its pulse."""
    field_strength_t: float | None = Field(default=None, ge=0.01, le=30)
    """The main field, which converts the file's offsets in ppm and sets the shift of fat. If left out, it is 3 T,
    unless a reconstruction finds another in its `scanner` or its raw data."""

    _scan: Scan = PrivateAttr()
    _is_played: ClassVar[bool] = False

    @property
    def scan(self) -> Scan:
        """What the file plays."""
        return self._scan

    @property
    def readouts(self) -> Readouts:
        """Where it samples k-space."""
        assert self._scan.readouts is not None
        return self._scan.readouts

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        if self.heartbeats_ms is not None:
            beats = self.heartbeats_ms.values
            refuse_seconds("heartbeats_ms", beats, 20.0, 'add "scale": 1000')
            if not 0 < beats.min() <= beats.max() <= _MAX_HEARTBEAT_MS:
                span = f"values are {beats.min():g} to {beats.max():g}"
                raise FieldError(
                    "heartbeats_ms", f"{span}; give the intervals, each up to {_MAX_HEARTBEAT_MS} ms"
                )
        reader = ScanReader(
            None if self.heartbeats_ms is None else self.heartbeats_ms.values / 1e3,
            {hint: ms / 1e3 for hint, ms in self.soft_delays_ms.items()},
            None if self.field_of_view_mm is None else np.divide(self.field_of_view_mm, 1e3),
            self.slice_thickness_mm and self.slice_thickness_mm / 1e3,
            self.field_strength_t,
        )
        try:
            content = cast(FileSource, info.context)(self.file)
        except ValueError as error:
            raise FieldError("file", str(error)) from None
        self._scan = reader.read(self.file.rpartition("/")[2], content, self._is_played)
        if self._scan.is_volume and not self._is_played:
            raise FieldError(
                "file", "encodes a volume, which only a reconstruction takes; give the file of one slice"
            )
        return self


class PlayedPulseq(PulseqSpec):
    """The Pulseq file of a scan that was played, which gives its pulses, timing and trajectory."""

    ignore_signature: bool = False
    """Goes on with a warning if the raw data say that another Pulseq file was played. Without it, such data are
    refused."""

    _is_played: ClassVar[bool] = True

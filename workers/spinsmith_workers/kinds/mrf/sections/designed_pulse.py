"""The pulse of a `pulse-design` job, as a scan's excitation."""

from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray
from pydantic import PrivateAttr, ValidationInfo, model_validator

from spinsmith_kernels.mrf.scan.blocks import Blocks
from spinsmith_kernels.pulse import Pulse
from spinsmith_kernels.pulse.problem import MIN_SAMPLES
from spinsmith_workers.formats import read_catalog
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.spec import FieldError, FileSource, Section

KEPT_PULSE = "excitation.npz"
"""A result's copy of its pulse, which its export plays."""
_KEYS = "rf_ut", "gradient_mt_per_m", "dt_s"
_STEPS_S, _LONGEST_S = (1e-7, 5e-4), 0.02
"""The time steps that a design may have, and the longest excitation, as for a sinc."""
_PEAKS = {"rf_ut": (1e-3, 2000.0), "gradient_mt_per_m": (0.05, 2000.0)}
"""A waveform that peaks outside its range is in another unit."""
_MEND = "give the pulse.npz of a pulse-design job for one excitation"


class DesignedPulse(Section):
    """An excitation of one slice, with its gradient."""

    file: str
    """The `pulse.npz` of a `pulse-design` job for one excitation at the centre."""

    _arrays: dict[str, NDArray[Any]] = PrivateAttr()

    @model_validator(mode="before")
    @classmethod
    def _names_a_file(cls, given: Any) -> Any:
        if isinstance(given, dict) and "job" in given and "file" not in given:
            raise FieldError("file", 'is missing; add "file": "pulse.npz" beside the job')
        return given

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        try:
            self._arrays = _arrays_of(self.file.rpartition("/")[2], cast(FileSource, info.context)(self.file))
        except ValueError as error:
            raise FieldError("file", str(error)) from None
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DesignedPulse) and other.file == self.file

    def __hash__(self) -> int:
        return hash(self.file)

    def build(self) -> Pulse:
        """In SI units."""
        rf, gradient, dt = (self._arrays[key] for key in _KEYS)
        return Pulse(1e-6 * rf.astype(complex), 1e-3 * gradient.astype(float), float(dt))

    def added_to(self, report: Report, blocks: Blocks) -> Report:
        """A report that keeps the pulse, and says what was measured of it."""
        excitation = blocks.excitation
        remark = (
            "The excitation is the designed pulse, scaled to each flip angle. It selects "
            f"{1e3 * excitation.thickness:g} mm and lasts {1e3 * excitation.duration:.4g} ms, and TE counts "
            f"from {1e3 * blocks.centre_share * excitation.duration:.4g} ms after its start."
        )
        return replace(
            report,
            data=report.data | {KEPT_PULSE: self._arrays},
            warnings=[*report.warnings, *blocks.warnings],
            remarks=[*report.remarks, remark],
        )


def _arrays_of(name: str, content: bytes) -> dict[str, NDArray[Any]]:
    catalog = read_catalog(name, content)
    if missing := [key for key in _KEYS if key not in catalog]:
        raise ValueError(f"has no array {missing[0]}; {_MEND}")
    rf, gradient, dt = arrays = [np.squeeze(catalog[key]()) for key in _KEYS]
    if rf.ndim != 1 or gradient.shape != rf.shape or dt.ndim or rf.size < MIN_SAMPLES:
        shapes = ", ".join(f"{key} {array.shape}" for key, array in zip(_KEYS, arrays, strict=True))
        raise ValueError(f"has the shapes {shapes}, which are not those of one slice pulse; {_MEND}")
    if np.iscomplexobj(gradient) or np.iscomplexobj(dt) or not _STEPS_S[0] <= dt <= _STEPS_S[1]:
        raise ValueError(
            f"should have a real gradient, and a dt_s of {_STEPS_S[0]:g} to {_STEPS_S[1]:g} s; {_MEND}"
        )
    if rf.size * dt > _LONGEST_S * (1 + 1e-9):
        raise ValueError(
            f"lasts {1e3 * rf.size * dt:.3g} ms; design a pulse of at most {1e3 * _LONGEST_S:g} ms"
        )
    if not gradient.any():
        raise ValueError(f"has no gradient, so it selects no slice; {_MEND}")
    for (key, (least, most)), values in zip(_PEAKS.items(), (rf, gradient), strict=True):
        if not least <= (peak := np.abs(values).max()) <= most:
            raise ValueError(f"has a peak of {peak:.3g} in {key}, which cannot be in that unit; {_MEND}")
    return dict(zip(_KEYS, arrays, strict=True))

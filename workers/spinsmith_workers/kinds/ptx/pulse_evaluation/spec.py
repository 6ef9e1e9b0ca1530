"""The spec of a `ptx-evaluation` job, and the pulses that it plays."""

from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import ValidationInfo, model_validator

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.ptx.slices import at_isocentre, selects_slice
from spinsmith_kernels.pulse.waveform import Waveform
from spinsmith_workers.formats import read_catalog
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.ptx.pulse_evaluation.file_pulse import TransmitFile
from spinsmith_workers.kinds.ptx.sections.conventions import REFERENCE_HZ, file_sign
from spinsmith_workers.kinds.ptx.sections.pulse_target import AIMS, GRADIENT_LIMITS, Conditions, PulseTarget
from spinsmith_workers.kinds.ptx.sections.scanner_files import read_whole
from spinsmith_workers.kinds.ptx.sections.waveforms import GivenPulse


class PtxEvaluationSpec(PulseTarget):
    """The flip angles and the SAR of a given pulse."""

    kind: Literal["ptx-evaluation"]
    pulse: GivenPulse | None = None
    """The pulse as a design's `pulse.npz`, or as arrays of your own. A design's file also brings its `flip_deg`,
    `tr_ms`, frequencies and `robustness`, unless you state others."""
    pulseq: TransmitFile | None = None
    """The pulse in a Pulseq file, in place of `pulse`. By default, errors are then measured from its mean flip angle,
    or from 180 degrees for an inversion or a refocusing pulse. SAR is averaged up to the file's next pulse, unless
    you give `tr_ms`."""

    @model_validator(mode="before")
    @classmethod
    def _as_designed(cls, document: Any, info: ValidationInfo) -> Any:
        pulse = document.get("pulse") if isinstance(document, dict) else None
        if not isinstance(pulse, dict) or not isinstance(pulse.get("file"), str):
            return document
        if pulse["file"].lower().endswith(".seq") and not document.get("pulseq"):
            return document | {"pulse": None, "pulseq": pulse}
        try:
            catalog = read_whole(pulse["file"], info, read_catalog)
            keys = AIMS if document.get("scanner") or document.get("system_file") else AIMS + GRADIENT_LIMITS
            aims = {key: np.squeeze(catalog[key]()).tolist() for key in keys if key in catalog}
            ranges = {key: catalog.get(f"robustness_{key}") for key in Conditions.model_fields}
            ends = {key: np.ravel(read()).tolist() for key, read in ranges.items() if read}
            return aims | {"robustness": ends or None} | document
        except ValueError as error:
            raise FieldError("pulse", str(error)) from None

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        if (self.pulse is None) == (self.pulseq is None):
            raise FieldError("pulse", "or else pulseq is needed; give one of the two")
        spec = self._with_scanner()
        derived: dict[str, Any] = {}
        if not spec.pulse_type and (use := spec.pulseq.purpose if spec.pulseq else spec.given.pulse_type):
            derived["pulse_type"] = use
            derived |= (
                {} if use == "excitation" or "flip_deg" in spec.model_fields_set else {"flip_deg": 180.0}
            )
        if spec.pulseq and not spec.tr_ms:
            derived["tr_ms"] = 1e3 * spec.pulseq.period_s
        spec = spec.model_copy(update=derived)
        spec._check()
        return spec

    def _check(self) -> None:
        key = "pulse" if self.pulse else "pulseq"
        if self.pulseq:
            self._check_file(self.pulseq)
        self._check_pulse(key)
        self._check_period(self.pulses[0].duration)
        if self.robustness and self.is_selective:
            raise FieldError("robustness", "is reported only for a pulse that selects no slice; remove it")
        if not (given := self.pulse):
            return
        if (channels := self.pulses[0].channels) != self.regions[0].channels:
            fault = f"has {channels} channels on its last axis, but the maps {self.regions[0].channels}"
            raise FieldError("pulse", f"{fault}; give a pulse for this coil")
        if len(self.pulses) != self.slice_count:
            fault = f"is for {len(self.pulses)} slices, but the maps have {self.slice_count}"
            raise FieldError("pulse", f"{fault}; give maps of the same stack")
        if given.rf_v and not self.in_volts:
            raise FieldError(
                "b1_unit", "is not uT/V or nT/V, but the pulse is in volts; state the maps' unit"
            )
        if given.rf_ut and self.in_volts:
            fault = "is in nominal microtesla, but the maps are per volt"
            raise FieldError("pulse.rf_ut", f"{fault}; give the drive in volts as rf_v, or relative maps")
        given.check_sign(self.scanner)

    def _check_file(self, file: TransmitFile) -> None:
        if (channels := self._as_written.channels) != self.regions[0].channels:
            mend = (
                "for a pulse of one, use pulse-evaluation" if channels == 1 else "give a pulse for this coil"
            )
            raise FieldError(
                "pulseq", f"drives {channels} of the maps' {self.regions[0].channels} channels; {mend}"
            )
        if self.in_volts and not file.volts:
            raise FieldError(
                "pulseq.reference_voltage_v",
                "is missing. The maps are per volt, and a Pulseq file is in hertz; give the volts that your "
                f"interpreter plays on one channel when the file asks that channel for {REFERENCE_HZ:g} Hz",
            )
        if file.volts and not self.in_volts:
            raise FieldError(
                "b1_unit", "is not uT/V or nT/V, but the pulse is in volts; state the maps' unit"
            )

    @property
    def given(self) -> GivenPulse:
        assert self.pulse is not None
        return self.pulse

    @cached_property
    def _as_written(self) -> Waveform:
        assert self.pulseq is not None
        return self.pulseq.waveform(self.scanner)

    @cached_property
    def from_file(self) -> tuple[Waveform, float | None]:
        """In the maps' channels, unit and axes. A slice is moved to the isocentre, and comes with its position."""
        assert self.pulseq is not None
        written, axes = self._as_written, np.eye(3) if self.directions is None else self.directions
        scale = self.pulseq.volts * self.scanner.gamma / 1e6 / REFERENCE_HZ if self.pulseq.volts else 1.0
        rf = scale * self.conventions.from_scanner(written.rf)
        pulse = Waveform(rf, written.gradient @ self.conventions.axes @ axes, written.dt)
        if not selects_slice(pulse):
            return pulse, None
        pulse, position = at_isocentre(pulse)
        return pulse, self.precession_sign * position

    @property
    def pulses(self) -> list[Waveform]:
        """One, or one for each slice."""
        return self.pulse.pulses if self.pulse else [self.from_file[0]]

    @property
    def is_selective(self) -> bool:
        return self.pulse.is_selective if self.pulse else self.from_file[1] is not None

    @property
    def across(self) -> int | None:
        return 2 if self.pulse and len(self.pulses) > 1 else None

    @property
    def needs_place(self) -> bool:
        return self.pulseq is not None or super().needs_place

    @property
    def axes_to_read(self) -> int:
        """Whether a file's pulse selects one of the maps' slices is known only once they are read."""
        return 2 if self.pulseq else self.axes_used

    @property
    def axes_used(self) -> int:
        axes = 2 if self.is_selective else 3
        return axes * any(pulse.gradient[:, :axes].any() for pulse in self.pulses)

    @property
    def directions(self) -> FloatArray | None:
        own = super().directions
        return self.pulse.axes.values if self.pulse and self.pulse.axes and own is not None else own

    @property
    def precession_sign(self) -> int:
        if self.pulseq:
            return file_sign(self.scanner)
        return self.given.map_phase_sign or super().precession_sign

"""The fields of a reconstruction that say what the scanner played, and the signal model that they give."""

import itertools
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PrivateAttr, model_validator

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.mrf.recon.compressed_dictionary import Axes
from spinsmith_kernels.mrf.signal.model import Sequence, SignalModel
from spinsmith_kernels.mrf.signal.schedule import Schedule
from spinsmith_kernels.mrf.signal.timeline import Timeline
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.mrf.recon.signal_models import (
    Convention,
    InConvention,
    Tabulated,
    Untabulated,
    best_convention,
)
from spinsmith_workers.kinds.mrf.sections.protocol import (
    INVERTED_MZ,
    ExcitationSpec,
    ProtocolSpec,
    inverts_itself,
    opening,
)
from spinsmith_workers.kinds.mrf.sections.pulseq import PulseqSpec
from spinsmith_workers.kinds.mrf.sections.pulseq_readouts import Readouts
from spinsmith_workers.kinds.mrf.sections.schedule import MAX_PULSES, ScheduleSpec
from spinsmith_workers.sections.scanner import Scanner

_FISP_TE_MS = 2.0
_NO_PHASE = 1e-3
"""In radians: a file rounds 180 degrees by less."""


class Acquisition(Section):
    """A scan by its Pulseq file; or by its schedule, with a protocol if it is known."""

    pulseq: PulseqSpec | None = None
    """The scan's own file, which stands for the schedule, the protocol and the trajectory."""
    sequence: Literal["fisp", "bssfp"] = "fisp"
    """Spoiled or balanced."""
    schedule: ScheduleSpec = Field(default_factory=ScheduleSpec)
    """The flip angles and TRs, for a scan without a Pulseq file."""
    protocol: ProtocolSpec | None = None
    """The pulse, the preparations and the repeats round the schedule. Without `excitation`, the slice is ideal."""
    scanner: Scanner = Scanner()
    """With a `protocol`: its limits set how long the ramps and crushers are."""
    te_ms: float | None = Field(default=None, ge=0, le=1000)
    """Where the schedule has none: 2 for FISP, and half of each TR for balanced SSFP, if left out."""
    initial_mz: float = Field(default=INVERTED_MZ, ge=-1, le=1)
    """The longitudinal magnetisation that the inversion leaves; 1 if the schedule opens with its own."""
    inversion_time_ms: float = Field(default=0.0, ge=0, le=60_000)
    """From the inversion to the first pulse."""
    receiver_phase: Literal["follows-rf", "fixed"] | None = None
    """Whether the receiver's phase followed the RF phase. If left out, whichever explains the data better."""
    rf_phase_sign: Literal[1, -1] | None = None
    """1 if the data turn as the RF phases do in Pulseq, and -1 if against them. If left out, told from the data."""

    _tables: dict[bytes, Tabulated] = PrivateAttr(default_factory=dict)

    @model_validator(mode="after")
    def _check_acquisition(self) -> Self:
        opening_fields = {
            "initial_mz": self.initial_mz != INVERTED_MZ,
            "inversion_time_ms": self.inversion_time_ms,
        }
        if self.pulseq is not None:
            stated = {
                "schedule": any(value is not None for _, value in self.schedule),
                "protocol": self.protocol,
                "sequence": self.sequence != "fisp",
                "te_ms": self.te_ms is not None,
            }
            _refuse(stated | opening_fields, "cannot go with pulseq, whose file states it; leave it out")
            return self
        if self.te_ms is not None or self.sequence == "fisp":
            self.schedule.check_echo_time("te_ms", _FISP_TE_MS if self.te_ms is None else self.te_ms)
        for name, least_ms in ("te_ms", 0.02), ("inversion_time_ms", 1.0):
            if 0 < (value := getattr(self, name) or 0) < least_ms:
                raise FieldError(name, f"is {value:g}, which looks like seconds; multiply it by 1000")
        if self.protocol and self.protocol.preparations is not None:
            _refuse(opening_fields, "cannot go with protocol.preparations; state the inversion there")
        elif "initial_mz" not in self.model_fields_set and inverts_itself(self._schedule):
            return self.model_copy(update={"initial_mz": 1.0})._checked_protocol()
        return self._checked_protocol()

    def _checked_protocol(self) -> Self:
        if self.protocol is None:
            return self
        if self.sequence != "fisp":
            raise FieldError("protocol", "describes a spoiled scan; leave it out for balanced SSFP")
        if self.frames > MAX_PULSES:
            raise FieldError("protocol.shots", f"makes {self.frames:,} frames; give at most {MAX_PULSES:,}")
        try:
            self._protocol.check(self.scanner, self._schedule)
        except FieldError as error:
            if self.protocol.preparations is None and error.field.startswith("protocol.preparations"):
                raise FieldError("inversion_time_ms", str(error)) from None
            raise
        return self

    @property
    def frames(self) -> int:
        """The readouts that hold an image."""
        if self.pulseq is not None:
            return len(self.pulseq.scan.readouts.imaging)
        return self.schedule.length * (self.protocol.shots if self.protocol else 1)

    @property
    def readouts(self) -> Readouts | None:
        """Those of the Pulseq file."""
        return self.pulseq.scan.readouts if self.pulseq else None

    @property
    def echo_times(self) -> FloatArray:
        """Of each frame, in seconds from the centre of its pulse."""
        return self.readouts.echo_times if self.readouts else np.resize(self._schedule.te, self.frames)

    @property
    def has_real_signals(self) -> bool:
        """Whether all signals share one phase, which halves the work on them."""
        return self.sequence == "fisp" and not any(np.abs(phase).max() > _NO_PHASE for phase in self._phases)

    @property
    def convention(self) -> Convention:
        """As far as the spec states it. A bare schedule's sign is that of `simulate_fisp`."""
        return Convention(
            self.receiver_phase != "fixed", self.rf_phase_sign or (1 if self.pulseq or self.protocol else -1)
        )

    def told_from(self, probes: NDArray[Any], basis: NDArray[Any]) -> tuple[Convention, NDArray[Any]]:
        """The convention of measured time courses, and the `basis` of `self.convention` turned into it."""
        stated = self.convention
        receivers = [stated.receiver_follows_rf] + [False] * (
            self.receiver_phase is None and self._receiver_turns
        )
        # In balanced SSFP the other sign only mirrors the off-resonance, so the data cannot tell it.
        open_sign = self.rf_phase_sign is None and self.sequence == "fisp" and self._sign_matters
        signs = [stated.rf_phase_sign] + [-stated.rf_phase_sign] * open_sign
        candidates = [Convention(*each) for each in itertools.product(receivers, signs)]
        return best_convention(candidates, probes, basis, self._receiver)

    def played(self, convention: Convention, axes: Axes | None = None) -> SignalModel:
        """The signals of the frames. With `axes` they are quick, and hold within that dictionary's ranges."""
        if self.pulseq is None and self.protocol is None:
            schedule = replace(self._schedule, phase=-convention.rf_phase_sign * self._schedule.phase)
            inversion = self.initial_mz, self.inversion_time_ms / 1000
            return Sequence(schedule, self.sequence == "bssfp", *inversion, convention.receiver_follows_rf)
        if axes is None:
            return InConvention(Untabulated(self._timeline()), convention, self._receiver)
        bounds = np.array([values[[0, -1]] for values in (axes.grid.t1, axes.grid.t2, axes.b1)])
        if bounds.tobytes() not in self._tables:
            self._tables[bounds.tobytes()] = Tabulated(self._timeline(), bounds)
        return InConvention(self._tables[bounds.tobytes()], convention, self._receiver)

    def acquisition_metrics(self, convention: Convention) -> dict[str, Any]:
        """The convention, as far as it makes a difference to this scan."""
        metrics: dict[str, Any] = {}
        if self._receiver_turns or self._phases[0].any():
            metrics["receiver_phase"] = "follows-rf" if convention.receiver_follows_rf else "fixed"
        if self._sign_matters:
            metrics["rf_phase_sign"] = convention.rf_phase_sign
        return metrics

    def acquisition_warnings(self, measured: bool) -> list[str]:
        """Where the model may not be the scan. A simulation plays the model itself."""
        if self.pulseq is not None:
            return list(self.pulseq.scan.warnings)
        warnings = []
        if measured and self.sequence == "fisp" and not (self.protocol and self.protocol.excitation):
            warnings.append(
                "No pulse shape was given, so the dictionary has an ideal slice. On a real scan T2 may then read "
                "up to twice too high, and T1 too low. Give the scan's file as pulseq, or its pulse as "
                "protocol.excitation; for data of an ideal slice, set protocol.excitation.shape to ideal."
            )
        if inverts_itself(self._schedule) and any(
            each.kind == "inversion"
            and (each.before_pulse or each.beat or 1) == 1
            and (each.efficiency or 1) > 0
            for each in self._protocol.preparations or ()
        ):
            warnings.append(
                "The schedule opens with an inversion of its own, and the spec puts another before it. "
                "Unless the scan inverted twice, set initial_mz to 1, or leave out that preparation."
            )
        return warnings

    @property
    def _schedule(self) -> Schedule:
        """In SI units. Balanced SSFP alternates its RF phase unless the schedule has signs."""
        if self.pulseq is not None:
            return self.pulseq.scan.schedule
        schedule = self.schedule.build(_FISP_TE_MS if self.te_ms is None else self.te_ms)
        if self.sequence == "bssfp":
            if self.te_ms is None and self.schedule.te_ms is None:
                schedule = replace(schedule, te=schedule.tr / 2)
            if self.schedule.phase_deg is None and schedule.flip.min() >= 0:
                schedule = replace(schedule, phase=np.resize(np.array([0.0, np.pi]), schedule.pulses))
        return schedule

    @property
    def _protocol(self) -> ProtocolSpec:
        stated = self.protocol or ProtocolSpec()
        excitation = stated.excitation or ExcitationSpec(shape="ideal")
        first = opening(self.initial_mz, self.inversion_time_ms, ideal=excitation.shape == "ideal")
        return stated.filled(first, excitation)

    def _timeline(self) -> Timeline:
        if self.pulseq is not None:
            return self.pulseq.scan.timeline
        return self._protocol.build(self.scanner).timeline(self._schedule)

    @property
    def _receiver(self) -> FloatArray:
        """The receiver's phase in each frame; of a file, from the first frame's."""
        if self.pulseq is None:
            return np.resize(self._schedule.phase, self.frames)
        phases = self.pulseq.scan.played.receiver[0]
        return np.asarray(phases - phases[0])

    @property
    def _phases(self) -> tuple[FloatArray, FloatArray]:
        return self._schedule.phase, self._receiver

    @property
    def _receiver_turns(self) -> bool:
        return bool(np.abs(self._receiver).max() > _NO_PHASE)

    @property
    def _sign_matters(self) -> bool:
        return any(np.abs(np.sin(phase)).max() > _NO_PHASE for phase in self._phases)


def _refuse(stated: dict[str, Any], message: str) -> None:
    for name, given in stated.items():
        if given:
            raise FieldError(name, message)

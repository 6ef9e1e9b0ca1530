"""The spec of a pulse's evaluation."""

from functools import cached_property
from typing import Literal, Self

from pydantic import Field, model_validator

from spinsmith_kernels.pulse.problem import MAX_SLICES, Purpose
from spinsmith_workers.formats.pulseq.pulse_reader import Waveforms
from spinsmith_workers.framework.spec import FieldError, Spec
from spinsmith_workers.kinds.pulse.evaluation.file_pulse import PulseqPulse
from spinsmith_workers.kinds.pulse.sections.conditions import RelaxationSpec
from spinsmith_workers.kinds.pulse.sections.own_pulse import OwnPulse
from spinsmith_workers.kinds.pulse.sections.pair import EchoTrainSpec, OwnRefocusing
from spinsmith_workers.kinds.pulse.sections.safeguards import BodyLimits
from spinsmith_workers.kinds.pulse.sections.spec import Position
from spinsmith_workers.sections.scanner import Scanner

_MOST_FILE_ECHOES = 32
"""By default. A train whose pulses all differ takes time with the square of its length."""


class PulseEvaluationSpec(Spec):
    """What your own RF pulse does, whether it is selective or not, and adiabatic or not."""

    kind: Literal["pulse-evaluation"]
    pulse: OwnPulse | None = None
    """The pulse as arrays. Give either this or `pulseq`."""
    pulseq: PulseqPulse | None = None
    """The pulse in a Pulseq file. Give either this or `pulse`."""
    refocusing: OwnRefocusing | None = None
    """A refocusing pulse, as arrays. With it, `pulse` is the excitation of a pair, and the report shows their
    echoes."""
    echo_train: EchoTrainSpec | None = None
    """How a pair of arrays is played. With `pulseq`, `{}` asks for the file's own train, and only `echoes` may be
    stated; by default up to 32 are simulated."""
    pulse_type: Purpose | None = None
    """Which signal is judged; by default, what the file says. Failing that, a pulse of up to 135 degrees is an
    excitation, an adiabatic one or one past 225 degrees is an inversion, and any other refocuses."""
    flip_deg: float | None = Field(default=None, ge=0.1, le=100_000)
    """The flip angle that you meant, against which errors are measured. By default it is the one found at the centre
    of the innermost slice."""
    slice_centres_mm: list[Position] | None = Field(default=None, min_length=1, max_length=MAX_SLICES)
    """Where you meant the slices to lie. By default they are the strongest bands that simulation finds, and weaker
    bands count as ghosts."""
    slice_thickness_mm: float | None = Field(default=None, ge=0.05, le=300)
    """The thickness that you meant, against which the widths are measured. By default it is the measured width."""
    safeguards: BodyLimits = BodyLimits()
    """The limits beyond which the report warns. For the flip angle, the width, the phase and the narrow band of a
    pulse without a gradient, it only remarks, unless you state the limit or what you meant."""
    scanner: Scanner = Scanner()
    """The scanner whose gradient amplifier and field strength are simulated. The report warns if the pulse is beyond
    its limits."""
    tissue: RelaxationSpec = RelaxationSpec()
    """The tissue for the report's picture of relaxation. All other figures neglect relaxation."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.pulse is None) == (self.pulseq is None):
            raise FieldError(
                "pulse", "give either pulse, with rf_ut, gradient_mt_per_m and dt_s, or pulseq, with a file"
            )
        if self.pulse_type == "excitation" and 175 < (self.flip_deg or 0) <= 180:
            raise FieldError(
                "flip_deg", "leaves no transverse signal; give at most 175, or pulse_type inversion"
            )
        if not self.waveforms.pulse.gradient_t_per_m.any():
            for name in "slice_centres_mm", "slice_thickness_mm":
                if getattr(self, name):
                    raise FieldError(
                        name, "means nothing for a pulse without a gradient; remove it, or add the gradient"
                    )
        return self

    @model_validator(mode="after")
    def _pair(self) -> Self:
        exported = self.pulseq and self.pulseq.is_exported_pair and self.pulse_type in (None, "excitation")
        if not (self.refocusing or self.echo_train or exported):
            return self
        field, train = "refocusing" if self.refocusing else "echo_train", self.echo_train or EchoTrainSpec()
        purpose = self.pulse_type or (self.pulseq and self.pulseq.purpose) or "excitation"
        if purpose != "excitation" or not self.waveforms.pulse.gradient_t_per_m.any():
            mend = "choose its pulseq.block" if self.pulseq else "give that as pulse"
            raise FieldError(field, f"needs an excitation that selects a slice; {mend}")
        if not self.pulseq:
            if not self.refocusing:
                raise FieldError(field, "needs a refocusing pulse; add refocusing, or remove it")
            return self.model_copy(update={"pulse_type": purpose, "echo_train": train.completed()})
        if self.refocusing or train.spacing_ms or train.crusher_cycles:
            raise FieldError(
                field, "states what the Pulseq file has; give only echo_train.echoes, or echo_train: {}"
            )
        echoes = train.echoes or min(self.pulseq.echoes, _MOST_FILE_ECHOES)
        if not 0 < echoes <= self.pulseq.echoes:
            fault = f"{self.pulseq.echoes} refocusing pulses follow the excitation"
            raise FieldError("echo_train.echoes", f"{fault}; ask for no more, or choose another pulseq.block")
        self.pulseq.echo_reader(echoes, self.scanner).check_axes()
        return self.model_copy(update={"pulse_type": purpose, "echo_train": EchoTrainSpec(echoes=echoes)})

    @cached_property
    def waveforms(self) -> Waveforms:
        """The pulse, from either source."""
        if self.pulseq:
            return self.pulseq.waveforms(self.scanner)
        assert self.pulse is not None
        return Waveforms(self.pulse.pulse())

"""The fields of a pair: its refocusing pulse, to be designed or given, and the train in which it is played."""

import cmath
import math
from dataclasses import replace

from pydantic import Field

from spinsmith_kernels.hardware.scanner import Hardware
from spinsmith_kernels.pulse.echoes.schedule import TrainSchedule
from spinsmith_kernels.pulse.echoes.train import MAX_ECHOES
from spinsmith_kernels.pulse.problem import DesignProblem
from spinsmith_kernels.pulse.waveform import Pulse
from spinsmith_workers.formats.pulseq.sense import KERNELS
from spinsmith_workers.framework.spec import Section
from spinsmith_workers.kinds.pulse.sections.own_pulse import OwnPulse

USUAL_ECHOES = 8
"""By then, a band that misses the CPMG condition has lost most of its signal."""
USUAL_CRUSHER_CYCLES = 8.0
"""What the refocusing pulses excite at their edges then changes an echo by about 1%. With four cycles, it is 3%."""


class RefocusingSpec(Section):
    """The refocusing pulse of a pair. It has the excitation's slices, tolerances, safeguards and scanner."""

    flip_deg: float = Field(default=180.0, ge=30, le=180)
    """The flip angle of every refocusing pulse. A smaller one saves power in a long train."""
    slice_thickness_mm: float | None = Field(default=None, ge=0.05, le=300)
    """The thickness that is refocused. By default it is 1.2 times the excitation's, or less if the slices are close.
    A wider pulse keeps more of the excited slice, and saturates more of its neighbours."""
    max_duration_ms: float | None = Field(default=None, ge=0.02, le=200)
    """The longest that the refocusing pulse may last; by default, as long as the excitation. Off resonance, the two
    pulses' slices move apart least if the excitation is no shorter than this."""


class OwnRefocusing(OwnPulse):
    """Your own refocusing pulse. The arrays' keys are those of `refocusing.npz`."""

    phase_deg: float = Field(default=0.0, ge=-360, le=360)
    """A phase that is added to `rf_ut`. Two pulses of the same phase need 90 here for a CPMG train, while a designed
    pair needs none."""

    def pulse(self) -> Pulse:
        """The same in SI units and in the kernels' sense, with that phase."""
        pulse, turn = super().pulse(), math.radians(self.phase_deg) * self.sense * KERNELS
        return replace(pulse, rf_t=pulse.rf_t * cmath.exp(1j * turn))


class EchoTrainSpec(Section):
    """How an excitation and its refocusing pulse are played."""

    echoes: int | None = Field(default=None, ge=1, le=MAX_ECHOES)
    """The number of echoes: one is a spin echo, and more are a CPMG train. By default there are 8."""
    spacing_ms: float | None = Field(default=None, ge=0.1, le=2000)
    """The time between echoes, and from the excitation to the first. By default it is the shortest that fits, so
    raise it to make room for your readout. If the pulses do not fit, the job fails and names a spacing that does."""
    crusher_cycles: float | None = Field(default=None, ge=2, le=1000)
    """How many times each crusher turns the phase across a slice; by default, 8. A slab needs 2 for each of its
    partitions."""

    def completed(self) -> "EchoTrainSpec":
        """With the defaults that need no pulse."""
        filled = {
            "echoes": self.echoes or USUAL_ECHOES,
            "crusher_cycles": self.crusher_cycles or USUAL_CRUSHER_CYCLES,
        }
        return self.model_copy(update=filled)

    def schedule(
        self, problem: DesignProblem, scanner: Hardware, excitation: Pulse, refocusing: Pulse
    ) -> TrainSchedule:
        """Of a completed section, for the slices of the excitation's problem."""
        assert self.echoes is not None
        assert self.crusher_cycles is not None
        spacing_s = self.spacing_ms and 1e-3 * self.spacing_ms
        return TrainSchedule(
            problem, scanner, excitation, refocusing, self.echoes, self.crusher_cycles, spacing_s
        )


def spacing_failure(schedule: TrainSchedule) -> str | None:
    """What to say of a spacing that is too short."""
    if schedule.fits:
        return None
    fault = f"the pulses, the rephaser and the crushers need {1e3 * schedule.least_spacing_s:.6g} ms"
    return f"echo_train.spacing_ms: {fault}; give at least that, or shorten the pulses."

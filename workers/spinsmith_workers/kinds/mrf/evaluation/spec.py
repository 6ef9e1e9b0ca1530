"""The spec of a sequence evaluation."""

from typing import Literal, Self

from pydantic import Field

from spinsmith_kernels.mrf import Trajectory
from spinsmith_kernels.mrf.scan.sampling import first_arms
from spinsmith_kernels.mrf.scan.schedule import INVERTED_MZ, MAX_PULSES, inverts_itself
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.released import ModelSpelling
from spinsmith_workers.kinds.mrf.sections.protocol import ProtocolSpec, opening
from spinsmith_workers.kinds.mrf.sections.pulseq import PulseqSpec
from spinsmith_workers.kinds.mrf.sections.schedule import ScheduleSpec
from spinsmith_workers.kinds.mrf.sections.scoring import ScoringFields
from spinsmith_workers.kinds.mrf.sections.trajectory import SpiralSpec
from spinsmith_workers.sections.scanner import Scanner


class EvaluationSpec(ModelSpelling):
    """Score a FISP schedule or a Pulseq file by the exact model, beside the standard schedule."""

    kind: Literal["sequence-evaluation"]
    schedule: ScheduleSpec = Field(default_factory=ScheduleSpec)
    """The flip angles and TRs to score. If left out, the standard schedule is scored."""
    pulseq: PulseqSpec | None = None
    """A Pulseq file to score, in place of `schedule` and `protocol`. It is scored on its own trajectory and matrix."""
    protocol: ProtocolSpec | None = None
    """The excitation, the preparations and the repeats with which the schedule is played. Give `{}` for the usual sinc
    after one inversion. If left out, the slice is ideal, as in Jordan et al., which no scanner plays."""
    scanner: Scanner = Scanner()
    """The scanner whose limits and dead times set the timing of `protocol`. An export of the result is written for
    it."""

    def _resolved(self) -> Self:
        self.check_scoring()
        self.check_labels("phantom.labels", self.image)
        if self.pulseq:
            self._check_file()
            return self
        self.schedule.check_echo_time("te_ms", self.te_ms)
        schedule = self.schedule.build(self.te_ms)
        spec = self._uninverted() if inverts_itself(schedule) else self
        protocol = self.protocol and self.protocol.filled(opening(spec.initial_mz))
        if protocol:
            protocol.check(self.scanner, schedule)
        return spec.model_copy(update={"protocol": protocol})

    def _usual_shape(self) -> tuple[int, int]:
        return self.pulseq.readouts.matrix if self.pulseq else super()._usual_shape()

    def _check_file(self) -> None:
        if self.pulseq and (slices := self.pulseq.scan.slices):
            raise FieldError("pulseq.file", f"plays {len(slices)} slices; give the file of one slice")
        others = {
            "schedule": self.schedule != ScheduleSpec(),
            "protocol": self.protocol is not None,
            "te_ms": self.te_ms != ScoringFields.model_fields["te_ms"].default,
            "model.initial_mz": self.initial_mz != INVERTED_MZ,
            "trajectory.spiral": self.trajectory.spiral not in (None, SpiralSpec()),
            "trajectory.radial": self.trajectory.radial is not None,
        }
        for field, stated in others.items():
            if stated:
                raise FieldError(field, "cannot go with pulseq, since the file states it; leave it out")
        try:
            self.arms(MAX_PULSES)
        except FieldError as error:
            is_own = error.field == "matrix" and self.phantom.labels is not None
            raise FieldError("phantom.labels" if is_own else error.field, str(error)) from None

    def arms(self, frames: int) -> Trajectory:
        """Those that so many frames take; of a Pulseq file, its own or the measured ones."""
        rows, columns = self.image.shape
        if not self.pulseq:
            return first_arms(self.trajectory.build(max(rows, columns)), frames)
        readouts, (k, weights) = self.pulseq.readouts, self.trajectory.measured()
        # The weights are put into the frames' order as the arms are.
        density = (
            None if weights is None else readouts.trajectory((rows, columns), weights.astype(complex)).real
        )
        return Trajectory(readouts.trajectory((rows, columns), k), density)

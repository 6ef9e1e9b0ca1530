"""The spec of a sequence evaluation."""

from typing import Literal, Self

from pydantic import Field, model_validator

from spinsmith_kernels.base.arrays import IntArray
from spinsmith_kernels.mrf import Trajectory
from spinsmith_workers.framework.spec import FieldError, Spec
from spinsmith_workers.kinds.mrf.sections.model import ModelSpec
from spinsmith_workers.kinds.mrf.sections.phantom import brain_labels, resampled
from spinsmith_workers.kinds.mrf.sections.protocol import ProtocolSpec, inverts_itself, opening
from spinsmith_workers.kinds.mrf.sections.pulseq import PulseqSpec
from spinsmith_workers.kinds.mrf.sections.schedule import ScheduleSpec
from spinsmith_workers.sections.scanner import Scanner


class EvaluationSpec(Spec):
    """Score a FISP schedule or a Pulseq file by the exact model, beside the standard schedule."""

    kind: Literal["sequence-evaluation"]
    schedule: ScheduleSpec = Field(default_factory=ScheduleSpec)
    """The flip angles and TRs; by default the standard ones."""
    pulseq: PulseqSpec | None = None
    """A Pulseq file, in place of `schedule`, `protocol` and the model's trajectory."""
    protocol: ProtocolSpec | None = None
    """The pulse's shape, preparations and repeats. Without it the slice is ideal, as in the paper."""
    scanner: Scanner = Scanner()
    """Its limits and dead times set the timing of the protocol."""
    model: ModelSpec = Field(default_factory=ModelSpec)
    """The object, the trajectory, the dictionary and the weights of the cost."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.pulseq:
            self._check_file()
            return self
        self.model.phantom.check_labels()
        self.schedule.check_echo_time("model.te_ms", self.model.te_ms)
        schedule, model = self.schedule.build(self.model.te_ms), self.model
        if inverts_itself(schedule) and "initial_mz" not in model.model_fields_set:
            model = model.model_copy(update={"initial_mz": 1.0})
        protocol = self.protocol and self.protocol.filled(opening(model.initial_mz))
        if protocol:
            protocol.check(self.scanner, schedule)
        return self.model_copy(update={"model": model, "protocol": protocol})

    def _check_file(self) -> None:
        usual = ModelSpec()
        others = {
            "schedule": self.schedule != ScheduleSpec(),
            "protocol": self.protocol is not None,
            "model.te_ms": self.model.te_ms != usual.te_ms,
            "model.initial_mz": self.model.initial_mz != usual.initial_mz,
            "model.trajectory.spiral": self.model.trajectory.spiral not in (None, usual.trajectory.spiral),
        }
        for field, stated in others.items():
            if stated:
                raise FieldError(field, "cannot go with pulseq, since the file states it; leave it out")
        try:
            scanned = self.scanned()
        except FieldError as error:
            field = "model.phantom.labels" if error.field == "matrix" else f"model.{error.field}"
            raise FieldError(field, str(error)) from None
        assert scanned
        self.model.phantom.check_labels(image=scanned[0])

    def scanned(self) -> tuple[IntArray, Trajectory] | None:
        """With a Pulseq file: the labels on its matrix, and its trajectory or the measured one."""
        if not self.pulseq:
            return None
        readouts, own = self.pulseq.scan.readouts, self.model.trajectory
        given = self.model.phantom.labels
        labels = resampled(brain_labels(), readouts.matrix) if given is None else given.values
        shape = len(labels), labels.shape[1]
        k = readouts.trajectory(shape, None if own.k is None else own.k.values)
        if own.density is None:
            return labels, Trajectory(k)
        # The weights are put into the frames' order as the arms are.
        return labels, Trajectory(
            k, readouts.trajectory(shape, own.build(max(shape))[1].astype(complex)).real
        )

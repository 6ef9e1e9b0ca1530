"""The spec of a sequence design."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.mrf.design.parametrisation import ScheduleBounds
from spinsmith_workers.framework.spec import FieldError, Section, Spec
from spinsmith_workers.kinds.mrf.sections.model import ModelSpec
from spinsmith_workers.kinds.mrf.sections.phantom import Degrees, Labels
from spinsmith_workers.kinds.mrf.sections.schedule import Pulses, ScheduleSpec, refuse_seconds

Flip = Annotated[float, Field(ge=0, le=180)]
Phase = Annotated[float, Field(ge=-3600, le=3600)]
RepetitionTime = Annotated[float, Field(gt=0, le=10_000)]
_DEFAULT_PULSES = 480
_METHODS_OF = {
    "population": ("anisa", "ssmc", "l-bfgs-b", "slsqp"),
    "cooling": ("anisa", "ssmc"),
    "calibration_samples": ("anisa",),
}


class SearchSpec(Section):
    """The optimiser and its budget."""

    method: Literal["auto", "anisa", "ssmc", "l-bfgs-b", "slsqp"] = "auto"
    """`auto` races gradient descents. The others are those of Jordan et al."""
    evaluations: int = Field(default=30_000, ge=10, le=100_000_000)
    """The budget, in evaluations of the fast cost. Other work, such as a gradient, counts by its time."""
    time_limit_s: float | None = Field(default=None, gt=0, le=1e7)
    """Hurry the search so that it ends in about this time. The result then depends on the machine's speed."""
    knots: int | None = Field(default=None, ge=4, le=2500)
    """Of each curve: by default 11 movable ones, or for `auto` a fixed one every 8 pulses."""
    population: int | None = Field(default=None, ge=1, le=4096)
    """Chains of `anisa`, walkers of `ssmc` (20), or runs side by side."""
    cooling: float | None = Field(default=None, gt=0, le=1)
    """The last step size over the first."""
    calibration_samples: int | None = Field(default=None, ge=1, le=10_000)
    """Pairs for each type of variable and each scale in `anisa`. By default they take 4% of the budget."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, methods in _METHODS_OF.items():
            if getattr(self, name) is not None and self.method not in methods:
                raise FieldError(
                    name, f"has no use in {self.method}; leave it out, or choose {' or '.join(methods)}"
                )
        return self


class RobustSpec(Section):
    """Design for several phase directions and anatomies at once: each anatomy at each direction."""

    directions_deg: list[Degrees] = Field(default=[0, 45, 90, 135], min_length=1, max_length=16)
    phantoms: list[Labels] = Field(default=[], max_length=15)
    """Further label images, with the tissues, shape and field of view of `model.phantom`."""
    objective: Literal["mean", "worst"] = "mean"


class DesignSpec(Spec):
    """Find the FISP schedule that maps T1 and T2 most precisely for its duration."""

    kind: Literal["sequence-design"]
    pulses: Pulses = _DEFAULT_PULSES
    """By default 480, or as many as `start` has."""
    flip_range_deg: tuple[Flip, Flip] = (0, 73)
    tr_range_ms: tuple[RepetitionTime, RepetitionTime] = (10, 100)
    phase_range_deg: tuple[Phase, Phase] = (0, 0)
    """A wider range adds a spline of RF phases."""
    max_duration_s: float | None = Field(default=None, gt=0)
    start: ScheduleSpec | None = None
    """A schedule to improve on. If it keeps the limits, the result is never worse."""
    search: SearchSpec = Field(default_factory=SearchSpec)
    robust: RobustSpec | None = None
    model: ModelSpec = Field(default_factory=ModelSpec)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.start is not None and "pulses" not in self.model_fields_set:
            object.__setattr__(self, "pulses", self.start.length)
        self._check_limits()
        self._check_search()
        if self.start is not None:
            self._check_start(self.start)
        for index, labels in enumerate(self.robust.phantoms if self.robust else []):
            field, shape = f"robust.phantoms.{index}", self.model.phantom.image.shape
            if labels.values.shape != shape:
                raise FieldError(
                    field, f"has shape {labels.values.shape}; give {shape}, like the model's labels"
                )
            self.model.phantom.check_labels(field, labels.values)
        return self

    def _check_limits(self) -> None:
        ranges: dict[str, Any] = {
            n: getattr(self, n) for n in ("flip_range_deg", "tr_range_ms", "phase_range_deg")
        }
        for name, (low, high) in ranges.items():
            if low > high:
                raise FieldError(name, f"runs downwards; write [{high:g}, {low:g}]")
        if all(low == high for low, high in ranges.values()):
            raise FieldError("flip_range_deg", "with every range fixed there is nothing to design; widen one")
        if self.flip_range_deg[1] <= np.pi + 1e-3:
            raise FieldError("flip_range_deg", "ends below 3.2, which looks like radians; give degrees")
        refuse_seconds("tr_range_ms", np.array(self.tr_range_ms[:1]), 0.5, "multiply them by 1000")
        shortest = self.tr_range_ms[0]
        if self.model.te_ms >= shortest:
            raise FieldError("tr_range_ms", f"should begin above model.te_ms, {self.model.te_ms:g} ms")
        if self.max_duration_s is not None and self.max_duration_s < self.pulses * shortest / 1000 - 1e-9:
            least = f"{self.pulses} pulses of {shortest:g} ms take {self.pulses * shortest / 1000:g} s"
            raise FieldError("max_duration_s", f"is too short: {least}; raise it, or lower pulses")

    def _check_search(self) -> None:
        search = self.search
        if search.knots is not None and search.knots > self.pulses:
            raise FieldError("search.knots", f"is more than the {self.pulses} pulses; lower it")
        calibration = 16 * len(self.limits().free) * (search.calibration_samples or 0)
        if calibration >= search.evaluations:
            message = f"takes {calibration} evaluations, the whole budget; lower it, or raise evaluations"
            raise FieldError("search.calibration_samples", message)

    def _check_start(self, start: ScheduleSpec) -> None:
        if (start.flip_deg is not None and start.length != self.pulses) or start.pulses not in (
            None,
            self.pulses,
        ):
            raise FieldError(
                "start", f"has {start.length} pulses, not {self.pulses}; set one of the two `pulses`"
            )
        if start.te_ms is not None and not np.allclose(start.te_ms.values, self.model.te_ms):
            raise FieldError("start.te_ms", "differs from model.te_ms, which a design keeps; make them equal")
        if start.phase_deg is not None and start.phase_deg.values.any() and not any(self.phase_range_deg):
            raise FieldError("start.phase_deg", "is not zero; add a phase_range_deg that holds it")

    def limits(self) -> ScheduleBounds:
        """The limits in SI units."""
        flip, phase = (
            tuple(np.deg2rad(pair).tolist()) for pair in (self.flip_range_deg, self.phase_range_deg)
        )
        tr = self.tr_range_ms[0] / 1000, self.tr_range_ms[1] / 1000
        return ScheduleBounds(
            self.pulses, flip, phase, tr, self.model.te_ms / 1000, self.max_duration_s or np.inf
        )

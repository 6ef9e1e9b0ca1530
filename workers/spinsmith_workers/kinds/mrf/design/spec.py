"""The spec of a sequence design: its fields, resolved and checked against each other."""

from typing import Self

import numpy as np

from spinsmith_kernels.mrf.design.plan import Plan
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.design.fields import DesignFields
from spinsmith_workers.kinds.mrf.design.problem import problem_of, resolved
from spinsmith_workers.kinds.mrf.sections.schedule import ScheduleSpec, refuse_seconds

_CALIBRATION_PAIRS = 16
"""Evaluations for each curve and calibration sample: two types of variable, four scales, and pairs."""
_LEAST_PER_MEMBER = 10
"""Evaluations, which a descent needs to draw its start."""


class DesignSpec(DesignFields):
    """Find the FISP schedule that maps T1 and T2 most precisely."""

    def _resolved(self) -> Self:
        self.check_scoring()
        self._check_uses()
        spec = resolved(self)
        spec._check_limits()
        spec._check_pulses()
        spec._check_search(len(Plan(problem_of(spec)).bounds.free))
        if spec.start is not None:
            spec._check_start(spec.start)
        if spec.objective == "maps" or spec.closed_loop.enabled:
            spec._check_phantoms()
        return spec

    def _check_uses(self) -> None:
        """Refuse a field that would change nothing, or that lacks its partner."""
        own, precision = self.trajectory.k is not None, self.objective == "precision"
        for name, partner in ("field_of_view_mm", self.dwell_us), ("dwell_us", self.field_of_view_mm):
            if getattr(self, name) is not None and not own:
                raise FieldError(name, f"goes with a trajectory of your own; set trajectory.spiral.{name}")
            if getattr(self, name) is None and partner is not None and own:
                raise FieldError(name, "is missing; give field_of_view_mm and dwell_us together")
        if precision and self.aliasing_weights is not None:
            raise FieldError(
                "aliasing_weights", "have no use in the objective precision; remove one of the two"
            )
        if precision and self.robust and self.robust.phantoms:
            raise FieldError(
                "robust.phantoms", "have no use in the objective precision; remove one of the two"
            )
        _check_order("delay_range_ms", self.delay_range_ms)
        _check_order("echo_time_range_ms", self.echo_time_range_ms)
        if self.robust and self.robust.b1_range:
            _check_order("robust.b1_range", self.robust.b1_range)

    def _check_pulses(self) -> None:
        problem, mend = problem_of(self), "leave it out, or set preset to scanner"
        if problem.has_real_pulses:
            return
        if problem.has_pool:
            name = "bound_pool.fraction" if self.bound_pool.fraction else "tissues"
            raise FieldError(name, f"a bound fraction needs real pulses, and these are ideal; {mend}")
        if self.max_b1_rms_ut:
            raise FieldError("max_b1_rms_ut", f"needs real pulses, and these are ideal; {mend}")

    def _check_phantoms(self) -> None:
        self.check_labels("phantom.labels", self.image)
        for index, labels in enumerate(self.robust.phantoms if self.robust else []):
            field, shape = f"robust.phantoms.{index}", self.image.shape
            if labels.values.shape != shape:
                raise FieldError(
                    field, f"has shape {labels.values.shape}; give {shape}, like the phantom's labels"
                )
            self.check_labels(field, labels.values)

    def _check_limits(self) -> None:
        ranges = {name: getattr(self, name) for name in ("flip_range_deg", "tr_range_ms", "phase_range_deg")}
        for name, ends in ranges.items():
            _check_order(name, ends)
        if all(low == high for low, high in ranges.values()):
            raise FieldError("flip_range_deg", "with every range fixed there is nothing to design; widen one")
        if self.flip_range_deg[1] <= np.pi + 1e-3:
            raise FieldError("flip_range_deg", "ends below 3.2, which looks like radians; give degrees")
        refuse_seconds("tr_range_ms", np.array(self.tr_range_ms[:1]), 0.5, "multiply them by 1000")
        shortest = self.tr_range_ms[0]
        if (te_ms := self.te_ms + self.te_step_ms) >= shortest:
            names = "te_ms and te_step_ms" if self.te_step_ms else "te_ms"
            raise FieldError("tr_range_ms", f"should begin above {names}, {te_ms:g} ms")

    def _check_search(self, curves: int) -> None:
        search = self.search
        if search.knots is not None and search.knots > self.pulses:
            raise FieldError("search.knots", f"is more than the {self.pulses} pulses; lower it")
        if (
            search.method == "auto"
            and (least := _LEAST_PER_MEMBER * (search.population or 0)) > search.evaluations
        ):
            raise FieldError(
                "search.population", f"needs {least} evaluations or more; lower it, or raise evaluations"
            )
        calibration = _CALIBRATION_PAIRS * curves * (search.calibration_samples or 0)
        if calibration >= search.evaluations:
            message = f"takes {calibration} evaluations, the whole budget; lower it, or raise evaluations"
            raise FieldError("search.calibration_samples", message)

    def _check_start(self, start: ScheduleSpec) -> None:
        has_length = start.flip_deg is not None or start.pulses is not None
        if has_length and start.length != self.pulses:
            raise FieldError(
                "start", f"has {start.length} pulses, not {self.pulses}; set one of the two `pulses`"
            )
        own = self.te_ms, self.te_ms + self.te_step_ms
        if start.te_ms is not None and not np.isclose(start.te_ms.values[:, None], own).any(axis=1).all():
            raise FieldError("start.te_ms", "differs from te_ms, which a design keeps; make them equal")
        if start.phase_deg is not None and start.phase_deg.values.any() and not any(self.phase_range_deg):
            raise FieldError("start.phase_deg", "is not zero; add a phase_range_deg that holds it")


def _check_order(name: str, ends: tuple[float, float]) -> None:
    if ends[0] > ends[1]:
        raise FieldError(name, f"runs downwards; write [{ends[1]:g}, {ends[0]:g}]")

"""A pulse design as a job: the kernels' search, with its checkpoint, progress and report."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from spinsmith_kernels.pulse.design.pair import PairSearch, PairTask
from spinsmith_kernels.pulse.design.search import Result, SearchState, SlicePulseSearch, Task
from spinsmith_kernels.pulse.problem import DesignProblem
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.job import Curve, Export, Job, Progress
from spinsmith_workers.framework.report import Report
from spinsmith_workers.kinds.pulse import released
from spinsmith_workers.kinds.pulse.assessment.metrics import (
    ECHO_METRICS,
    OF_REFOCUSING,
    PULSE_METRICS,
    of_refocusing,
)
from spinsmith_workers.kinds.pulse.sections.resolve import PulseSpec, refocusing_spec
from spinsmith_workers.kinds.pulse.sections.units import POWER_UNIT_T2_S, given, options_of, problem_of
from spinsmith_workers.sections.scanner import LIMITS

_SEARCH_FIELDS = "start_pulse", "fixed_gradient", "start", "starts", "generations", "solver", "name", "seed"
# From benchmarks/pulse_design.py: seconds for each line of descent, fixed and for each unit of its size.
_FREE_FORM_S, _SMOOTH_S, _REPORT_S = (0.7, 6e-6), (2.0, 3e-3), 5.0


class PulseDesign(Job[PulseSpec, SearchState, Task | PairTask, Result]):
    """Designs a slice-selective or multiband RF pulse with its gradient, or a matched pair for a spin echo."""

    spec_type = PulseSpec
    state_type = SearchState
    spec_version = state_version = 3
    export_kind = "pulse-export"
    guide = Guide(
        title="RF pulse",
        method=(
            "RF and gradient are optimised together from conventional pulses, after Rund et al. (2018). The preset "
            "scanner keeps the gradient smooth and adds safeguards for a whole body; the preset paper frees every "
            "sample and asks only what the spec states. All figures come from the exact Bloch rotations of the file."
        ),
        first=(
            "pulse_type",
            "flip_deg",
            "slice_centres_mm",
            "slice_thickness_mm",
            "max_duration_ms",
            "echo_train.echoes",
        ),
        metrics={"feasible": ("Keeps all limits that may not give way", "")}
        | ECHO_METRICS
        | PULSE_METRICS
        | of_refocusing(*OF_REFOCUSING)
        | {
            "relaxed_safeguards": ("Safeguards that gave way", ""),
            "sufficient_duration_ms": ("A duration with which the limits can be kept", "ms"),
            "sufficient_b1_ut": ("A peak B1 with which the limits can be kept", "µT"),
            "in_slice_error": ("Largest error in the slices", ""),
            "out_of_slice_error": ("Largest error between the slices", ""),
            "phase_error_rad": ("Largest phase error in the slices", "rad"),
            "ghost_slices": ("Ghost slices beyond the field of view", ""),
            "start": ("The start that won", ""),
            "start_power_100ut2_ms": ("RF power of the start that won", "100 µT² ms"),
            "start_duration_ms": ("Duration of the start that won", "ms"),
        },
    )

    migrate_spec = staticmethod(released.design_spec)

    migrate = staticmethod(released.design_state)

    @classmethod
    def export(cls, result: dict[str, Any]) -> Export:
        spec, files = result["spec"], []
        design = {key: value for key, value in spec.items() if key not in _SEARCH_FIELDS}
        if (amplifier := spec.get("scanner", {}).get("amplifier", {})).get("impulse_response") is not None:
            measured = amplifier | {"impulse_response": {"file": "amplifier.npz"}}
            design["scanner"] = spec["scanner"] | {"amplifier": measured}
            files.append("amplifier.npz")
        if girf := spec.get("scanner", {}).get("girf"):
            own = {
                name: {"file": "girf.npz", "key": name} for name, array in girf.items() if array is not None
            }
            design["scanner"] = spec["scanner"] | {"girf": own}
            files.append("girf.npz")
        names = ["pulse", "refocusing"] if spec.get("refocusing") else ["pulse"]
        keys = "rf_ut", "gradient_mt_per_m", "dt_s"
        pulses = {name: {key: {"file": f"{name}.npz"} for key in keys} for name in names}
        scanner = {name: spec[name] for name in LIMITS}
        return Export(
            {"scanner": scanner, **pulses, "design": design}, [f"{name}.npz" for name in names] + files
        )

    @cached_property
    def problem(self) -> DesignProblem:
        """The spec in SI units."""
        return problem_of(self.spec)

    @cached_property
    def _search(self) -> SlicePulseSearch | PairSearch:
        if not self.spec.refocusing:
            return SlicePulseSearch(self.problem, options_of(self.spec))
        other = refocusing_spec(self.spec)
        return PairSearch(
            self.problem, options_of(self.spec), SlicePulseSearch(problem_of(other), options_of(other))
        )

    def memory_bytes(self) -> int:
        target = self.problem.target
        rows = target.grid_points * target.refinement * (1 + target.guard_m / target.half_fov_m)
        if guards := self.problem.safeguards:
            rows += 60 * guards.half_body_m / target.ripple_m
        return int(200e6 + rows * (1500 + 200 * len(self.problem.conditions)) + 5000 * self.problem.samples)

    def core_seconds(self) -> float:
        problem, starts, generations = self.problem, given(self.spec.starts), given(self.spec.generations)
        if not problem.safeguards:
            return _REPORT_S + (starts + 5 * generations + 3) * (
                _FREE_FORM_S[0] + _FREE_FORM_S[1] * problem.work
            )
        samples = problem.samples / (1 if problem.objective == "power" else 4)
        size = samples * len(problem.target.centres_m) * (len(problem.conditions) + 1) / 2
        each = _REPORT_S + (starts + 2 * generations) * (_SMOOTH_S[0] + _SMOOTH_S[1] * size)
        return 2 * each if self.spec.refocusing else each

    def start(self) -> SearchState:
        return self._search.start()

    def tasks(self, state: SearchState) -> list[Task | PairTask]:
        return list(self._search.tasks(state))

    def run(self, task: Task | PairTask, rng: np.random.Generator) -> Result:
        return self._search.run(task, rng)  # type: ignore[arg-type]

    def advance(self, state: SearchState, results: list[Result], rng: np.random.Generator) -> SearchState:
        return self._search.advance(state, results, rng)

    def progress(self, state: SearchState) -> Progress:
        done, total = self._search.progress(state)
        label, unit = (
            ("power_100ut2_ms", POWER_UNIT_T2_S) if self.spec.objective == "power" else ("duration_ms", 1e-3)
        )
        if state.best and state.best.miss == 1:
            return Progress(done, total, state.best.cost / unit, label)
        # Until a pulse is feasible, show what the best candidate promises.
        promises = [each.score for each in state.free_form.elite or state.free_form.candidates]
        score = min(promises or state.scores, default=math.inf)
        return Progress(done, total, math.exp(score) / unit if score < 0 else None, label)

    def preview(self, state: SearchState) -> list[Curve]:
        lines = state.free_form.elite or state.free_form.candidates
        if not (state.best or lines):
            return self.preview(state.refocusing) if state.refocusing else []
        pulse = state.best.pulse if state.best else lines[0].pulse
        time_ms = (np.arange(pulse.samples) + 0.5) * pulse.dt_s * 1e3
        return [
            Curve("time (ms)", "|B1| (µT)", time_ms, np.abs(pulse.rf_t) * 1e6),
            Curve("time (ms)", "gradient (mT/m)", time_ms, pulse.gradient_t_per_m * 1e3),
        ]

    def report(self, state: SearchState) -> Report:
        from spinsmith_workers.kinds.pulse.design.pair_report import build_pair_report
        from spinsmith_workers.kinds.pulse.design.report import build_report

        if isinstance(self._search, PairSearch):
            return build_pair_report(self.spec, self._search, state)
        return build_report(
            self.spec, self.problem, given(state.best).pulse, state, *self._search.lines(state)
        )

"""Whole jobs, judged by a Bloch simulation in three dimensions that shares no code with the product."""

import io
import json
import subprocess
import sys

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from spinsmith_kernels.pulse.analysis.assessment import assess
from spinsmith_workers.framework import rounds
from spinsmith_workers.inline import final_state, local_job, run_inline
from spinsmith_workers.kinds.pulse.assessment.scoring import pulse_from
from spinsmith_workers.kinds.pulse.sections.units import problem_of
from spinsmith_workers.registry import example

SMALL = {
    "kind": "pulse-design",
    "preset": "paper",
    "slice_count": 2,
    "slice_spacing_mm": 16,
    "slice_thickness_mm": 4,
    "max_duration_ms": 3,
    "dt_s": 3e-5,
    "starts": 2,
    "generations": 0,
}


class Design:
    def __init__(self, pulse_npz, spec):
        self.spec = spec
        with np.load(io.BytesIO(pulse_npz)) as data:
            self.rf, self.gradient, self.dt = data["rf_ut"], data["gradient_mt_per_m"], data["dt_s"].item()
        self.power = self.dt * 10 * np.sum(np.abs(self.rf) ** 2)
        reach = spec.half_fov_mm + spec.guard_mm
        self.z = np.linspace(-reach, reach, 1501)
        self.distances = np.abs(self.z - np.array(spec.slice_centres_mm)[:, None])
        self.slices = self.distances <= spec.in_slice_half_width_mm
        self.inside = self.slices.any(axis=0)
        self.outside = self.distances.min(axis=0) >= spec.out_of_slice_distance_mm

    def rotation(self, b1_scale=1.0, offset_hz=0.0, delay_us=0.0):
        gamma, steps = self.spec.gamma_rad_per_s_per_ut, np.arange(self.rf.size)
        total = Rotation.identity(self.z.size)
        late = np.interp(steps - delay_us * 1e-6 / self.dt, steps, self.gradient)
        for b1, gradient in zip(b1_scale * self.rf, late, strict=True):
            field = np.broadcast_arrays(b1.real, b1.imag, gradient * self.z + 2 * np.pi * offset_hz / gamma)
            total = Rotation.from_rotvec(-gamma * self.dt * np.column_stack(field)) * total
        return total.as_matrix()

    def echo(self, **condition):
        matrix = self.rotation(**condition)
        return (matrix[:, 0, 0] - matrix[:, 1, 1] + 1j * (matrix[:, 1, 0] + matrix[:, 0, 1])) / 2

    def phase_error(self, signal):
        phases = [np.unwrap(np.angle(signal[inside])) for inside in self.slices]
        return max(np.abs(phase - phase.mean()).max() for phase in phases)

    def refocuses(self, ideal=1.0, **condition):
        echo, limit = self.echo(**condition) / ideal, self.spec.max_phase_error_rad
        return bool(
            np.abs(1 - abs(echo[self.inside])).max() <= 0.0301
            and abs(echo[self.outside & (abs(self.z) <= self.spec.half_fov_mm)]).max() <= 0.0201
            # The mean phase differs a little from grid to grid.
            and (limit is None or self.phase_error(echo) <= 1.1 * limit)
        )

    def keeps_hardware_limits(self):
        spec = self.spec
        return (
            abs(self.rf).max() <= spec.max_b1_ut
            and spec.min_gradient_mt_per_m - 1e-9 <= self.gradient.min()
            and self.gradient.max() <= spec.max_gradient_mt_per_m + 1e-9
            and abs(np.diff(self.gradient)).max() <= spec.max_slew_t_per_m_per_s * self.dt * 1e3 + 1e-9
            and np.allclose(self.gradient[[0, -1]], spec.boundary_gradient_mt_per_m)
        )


def design(base=SMALL, **fields):
    """A design without its report, whose figures take longer than a small search."""
    job = local_job(base | fields)
    pulse, stream = final_state(job).best.pulse, io.BytesIO()
    np.savez(stream, rf_ut=pulse.rf_t * 1e6, gradient_mt_per_m=pulse.gradient_t_per_m * 1e3, dt_s=pulse.dt_s)
    found = Design(stream.getvalue(), job.spec)
    assert found.keeps_hardware_limits()
    return found


def as_start(found):
    rf = {"real": found.rf.real.tolist(), "imag": found.rf.imag.tolist()}
    return {"rf_ut": rf, "gradient_mt_per_m": found.gradient.tolist(), "dt_s": found.dt}


@pytest.fixture(scope="module")
def plain():
    return design()


def test_a_pulse_of_least_power_keeps_its_limits(plain):
    hard_pulse = 10 * np.pi**2 / (plain.spec.gamma_rad_per_s_per_ut**2 * 3e-3)
    assert plain.refocuses()
    assert plain.power < 2.2 * hard_pulse
    problem = problem_of(plain.spec).relaxed
    assert all(check.holds for check in assess(problem, pulse_from(plain.rf, plain.gradient, plain.dt)))
    weak = assess(problem, pulse_from(0.9 * plain.rf, plain.gradient, plain.dt))
    assert "in-slice error" in [check.name for check in weak if not check.holds]


@pytest.mark.slow
def test_the_example_runs_and_its_report_tells_the_truth():
    document = yaml.safe_load(example("pulse-design"))
    outcome = run_inline(document)
    found, metrics = Design(outcome.files["pulse.npz"], local_job(document).spec), outcome.metrics
    assert outcome.failure is None
    assert metrics["feasible"]
    assert found.refocuses()
    assert found.keeps_hardware_limits()
    assert metrics["power_100ut2_ms"] == pytest.approx(found.power)
    assert metrics["power_100ut2_ms"] < metrics["start_power_100ut2_ms"]
    echo = found.echo()
    widths = [np.sum(abs(echo[near]) > 0.5) * (found.z[1] - found.z[0]) for near in found.distances < 5]
    assert metrics["slice_widths_mm"] == pytest.approx(widths, abs=0.07)
    assert all(2.8 <= width <= 3.2 for width in metrics["slice_widths_mm"])
    assert not any(warning.startswith("Ghost slices") for warning in outcome.warnings)
    assert {"waveforms.png", "profile.png", "slices.png", "sensitivity.png", "relaxation.png"} < set(
        outcome.files
    )


@pytest.mark.slow
def test_the_same_spec_gives_the_same_bits_with_a_new_worker_for_each_task():
    document = SMALL | {"generations": 1, "seed": 3}
    job = local_job(document)
    state, index, done = job.start(), 0, []
    while tasks := job.tasks(state):
        results = [rounds.run_task(local_job(document), task, index, i) for i, task in enumerate(tasks)]
        state, index = rounds.advance(job, state, results, index), index + 1
        done.append(job.progress(state).done)
        assert job.preview(state)
    assert done == sorted(done)
    assert done[-1] == job.progress(state).total
    np.testing.assert_array_equal(state.best.pulse.rf_t, final_state(job).best.pulse.rf_t)


@pytest.mark.slow
def test_uneven_off_centre_slices_with_unequal_end_gradients():
    layout = {"slice_centres_mm": [-9, 8, 20], "slice_count": None, "slice_spacing_mm": None}
    assert design(**layout, boundary_gradient_mt_per_m=[2, 5], min_gradient_mt_per_m=2).refocuses()


@pytest.mark.slow
def test_the_shortest_pulse_uses_up_the_power_that_it_is_given(plain):
    found = design(objective="duration", max_duration_ms=None, max_power_100ut2_ms=plain.power)
    assert found.refocuses()
    assert 0.95 * plain.power < found.power <= plain.power
    assert found.rf.size * found.dt == pytest.approx(3e-3, rel=0.06)


@pytest.mark.slow
def test_a_robust_design_holds_at_five_per_cent_of_b1_where_the_plain_one_does_not(plain):
    robust = design(robustness={"b1_scale": [0.95, 1.05]})
    assert all(robust.refocuses(b1_scale=scale) for scale in (0.95, 0.975, 1.0, 1.025, 1.05))
    assert not plain.refocuses(b1_scale=0.95)
    assert not plain.refocuses(b1_scale=1.05)


@pytest.mark.slow
def test_a_design_can_bear_off_resonance_and_delay(plain):
    robust = design(robustness={"off_resonance_hz": [-20, 20], "gradient_delay_us": [0, 4]}, starts=1)
    for condition in {"offset_hz": -20}, {"offset_hz": 10, "delay_us": 2}, {"offset_hz": 20, "delay_us": 4}:
        assert robust.refocuses(**condition)
        assert not plain.refocuses(**condition)


@pytest.mark.slow
def test_a_guard_removes_the_ghost_slices(plain):
    guarded = design(guard_mm=16)
    beyond = abs(guarded.z) > guarded.spec.half_fov_mm
    assert guarded.refocuses()
    assert abs(guarded.echo()[beyond]).max() <= 0.0501
    guarded.rf, guarded.gradient = plain.rf, plain.gradient
    assert abs(guarded.echo()[beyond]).max() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("flip_deg", [10, 90, 130])
def test_an_excitation_has_flat_phase_after_the_reported_rephaser(flip_deg):
    document = SMALL | {"pulse_type": "excitation", "flip_deg": flip_deg, "starts": 1}
    outcome = run_inline(document)
    found = Design(outcome.files["pulse.npz"], local_job(document).spec)
    assert outcome.failure is None
    mx, my, mz = found.rotation()[:, :, 2].T
    signal = (mx + 1j * my) / np.sin(np.radians(flip_deg))
    turn = found.spec.gamma_rad_per_s_per_ut * 1e-3 * outcome.metrics["rephasing_area_mt_ms_per_m"] * found.z
    assert abs(1 - abs(signal[found.inside])).max() <= 0.0301
    assert abs(signal[found.outside]).max() <= 0.0202
    assert np.degrees(np.arccos(mz[found.inside])) == pytest.approx(flip_deg, rel=0.16)
    rephased = signal * np.exp(-1j * turn)
    assert found.phase_error(rephased) <= 0.022
    at_centres = rephased[found.distances.argmin(axis=1)] * np.exp(
        -1j * np.array(outcome.metrics["slice_phases_rad"])
    )
    assert np.angle(at_centres) == pytest.approx(0, abs=0.01)


@pytest.mark.slow
def test_an_inversion_keeps_its_errors_in_mz():
    found = design(pulse_type="inversion")
    mz = found.rotation()[:, 2, 2]
    assert mz[found.inside].max() == pytest.approx(-0.97, abs=5e-4)
    assert mz[found.outside].min() >= 0.9799


@pytest.mark.slow
def test_refocusing_at_a_lower_flip_angle():
    assert design(flip_deg=140).refocuses(ideal=np.sin(np.radians(70)) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["lp-quasi-newton", "lp-newton"])
def test_the_papers_solvers_come_near_the_default(plain, solver):
    found = design(solver=solver, starts=1)
    assert found.refocuses()
    assert found.power < 1.4 * plain.power


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["augmented-lagrangian", "lp-quasi-newton"])
def test_a_fixed_gradient_is_kept_and_the_rf_is_mended(solver):
    time = np.linspace(-1, 1, 100)
    start = {"rf_ut": (20 * np.sinc(1.5 * time) * np.cos(6 * np.pi * time)).tolist(), "dt_s": 3e-5}
    fields = {"fixed_gradient": True, "starts": 1, "solver": solver, "max_b1_ut": 25}
    found = design(start_pulse=start | {"gradient_mt_per_m": 5.9}, **fields)
    assert found.refocuses()
    np.testing.assert_allclose(found.gradient, 5.9, rtol=1e-14)


@pytest.mark.slow
def test_a_feasible_start_is_never_made_worse(plain):
    found = design(start_pulse=as_start(plain), starts=1)
    assert found.refocuses()
    assert found.power <= plain.power * (1 + 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields",
    [{"max_b1_ut": 2}, {"max_slew_t_per_m_per_s": 0.5}, {"objective": "duration", "max_duration_ms": 0.6}],
)
def test_an_impossible_spec_fails_and_names_what_it_missed(fields):
    outcome = run_inline(SMALL | fields | {"starts": 1})
    ratios = outcome.metrics["limit_ratios"]
    worst = max(ratios, key=ratios.get)
    assert not outcome.metrics["feasible"]
    assert f"{worst}: " in outcome.failure
    assert f"{ratios[worst] - 1:.2%}" in outcome.failure
    assert "pulse.npz" in outcome.files
    assert f"max_duration_ms: {outcome.metrics['sufficient_duration_ms']:g}" in outcome.failure


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "fields", "metric", "most"),
    [
        ("sup_mb3", {}, "power_100ut2_ms", 0.56),
        ("root_flipped_mb6", {}, "power_100ut2_ms", 1.15),
        ("pins_mb10", {}, "power_100ut2_ms", 0.50),
        ("mb5", {"starts": 3}, "power_100ut2_ms", 0.27),
        ("challenge_tse_mb12_1mm", {}, "duration_ms", 6.4),
        ("challenge_diffusion_mb3_2mm", {}, "duration_ms", 6.8),
    ],
)
def test_reference_cases_pass_the_referee_even_with_a_small_search(
    reference_dir, tmp_path, case, fields, metric, most
):
    path = reference_dir / "cases" / f"pulse_{case}.json"
    outcome = run_inline(json.loads(path.read_text()) | {"starts": 1, "generations": 0} | fields)
    (tmp_path / "pulse.npz").write_bytes(outcome.files["pulse.npz"])
    command = [sys.executable, reference_dir / "referee" / "check_pulse.py", path, tmp_path / "pulse.npz"]
    verdict = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert max(float(line.split()[0]) for line in verdict.splitlines() if "finer grid" in line) <= 1
    assert outcome.metrics[metric] <= most

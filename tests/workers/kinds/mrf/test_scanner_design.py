"""Designs on the signal model: the preset `scanner`, the objective `precision`, and the limits that people set."""

import json
from dataclasses import replace

import numpy as np
import pytest

from spinsmith_kernels.mrf import Schedule, Spiral
from spinsmith_kernels.mrf.design.scan_objective import Rating
from spinsmith_kernels.mrf.design.scoring import STANDARD
from spinsmith_kernels.mrf.design.sequence_search import Rate, Try
from spinsmith_kernels.mrf.design.trial import TrialScan, errors_percent, trial_maps
from spinsmith_kernels.mrf.design.verdict import Verdict
from spinsmith_kernels.search import Point
from spinsmith_workers import registry
from spinsmith_workers.framework import checkpoint, rounds
from spinsmith_workers.framework.spec import SpecError, stored_form
from spinsmith_workers.inline import final_state, local_job, run_inline
from spinsmith_workers.kinds.mrf.design.problem import problem_of
from tests.kernels.mrf.small_scan import bloch
from tests.workers.kinds.mrf.small_specs import MODEL, design

KIND = {"kind": "sequence-design"}
LEAN = {
    "robust": {"directions_deg": [0], "b1_range": [1, 1], "tissue_factors": []},
    "closed_loop": {"enabled": False},
}
TISSUES = [
    {"name": "liver", "t1_ms": 600, "t2_ms": 45},
    {"name": "muscle", "t1_ms": 1100, "t2_ms": 30, "weight": 3},
]
HEART = {
    "heartbeat": {"pulses": 12, "period_ms": 500},
    "preparations": [
        {"kind": "inversion"},
        {"kind": "t2", "beat": 3},
        {"kind": "t2", "beat": 4, "echo_time_ms": 80},
    ],
}


def scanner(search=None, **fields):
    return design({"evaluations": 40} | (search or {}), **{"preset": "scanner", "pulses": 48} | LEAN | fields)


def precision(**fields):
    model = {"phantom": {"tissues": TISSUES}}
    return (
        KIND
        | {"objective": "precision", "pulses": 60, "model": model, "search": {"evaluations": 150}}
        | fields
    )


def report_of(spec):
    job = local_job(spec)
    return job.report(final_state(job))


def search_of(spec):
    return local_job(spec).search


def exported(outcome, folder):
    (folder / "schedule.csv").write_bytes(outcome.files["schedule.csv"])
    return run_inline(registry.export_spec(json.loads(outcome.files["result.json"]))[0], folder)


@pytest.fixture(scope="module")
def outcome():
    weak = {"max_gradient_mt_per_m": 20, "max_slew_t_per_m_per_s": 80, "max_b1_ut": 14}
    spec = design(
        {"evaluations": 60}, preset="scanner", max_duration_s=1.0, scanner=weak, closed_loop={"coils": 2}
    )
    del spec["pulses"]
    return run_inline(spec | {"unknowns": []})


@pytest.mark.parametrize(
    ("fields", "preset"),
    [({}, "scanner"), ({"model": {}}, "paper"), ({"model": {}, "preset": "scanner"}, "scanner")],
)
def test_a_spec_with_a_model_is_the_papers_unless_it_says_otherwise(fields, preset):
    spec = local_job(KIND | fields).spec
    assert (spec.preset, problem_of(spec).linearised, spec.closed_loop.enabled) == (
        preset,
        *[preset == "scanner"] * 2,
    )
    assert local_job(registry.migrated_spec(KIND | {"pulses": 96}, 1)).spec.preset == "paper"


def test_a_design_uses_its_time_and_beats_a_standard_as_long_in_the_closed_loop(outcome):
    metrics = outcome.metrics
    assert 0.97 < metrics["duration_s"] <= 1
    assert metrics["search_cost"] == pytest.approx(metrics["linearised_cost"], rel=0.02)
    assert metrics["rms_t2_percent"] < 0.7 * metrics["standard_rms_t2_percent"]
    assert metrics["worst_bias_percent"] < 5
    assert {"trial_t1.png", "trial_t2.png", "t1_maps.png", "directions.png"} <= set(outcome.files)
    filled = json.loads(outcome.files["result.json"])["spec"]
    assert stored_form(local_job(filled).spec) == filled


def test_what_is_designed_for_a_weak_scanner_exports_as_it_is_and_scores_the_same_from_the_file(
    outcome, tmp_path
):
    export = exported(outcome, tmp_path)
    assert export.warnings == []
    assert export.metrics["duration_s"] == pytest.approx(outcome.metrics["duration_s"])
    assert export.metrics["peak_b1_ut"] <= 14
    (tmp_path / "scan.seq").write_bytes(export.files["sequence.seq"])
    model = json.loads(outcome.files["result.json"])["spec"]["model"]
    model = {key: value for key, value in model.items() if key not in ("te_ms", "trajectory")}
    job = local_job({"kind": "sequence-evaluation", "pulseq": {"file": "scan.seq"}, "model": model}, tmp_path)
    tissues = job.report(final_state(job)).metrics["tissues"]
    for name in "t1_random_ms", "t2_random_ms":
        assert tissues["wm"][name] == pytest.approx(outcome.metrics["tissues"]["wm"][name], rel=0.01)


@pytest.mark.parametrize("method", ["anisa", "ssmc", "l-bfgs-b", "slsqp"])
def test_the_papers_optimisers_keep_the_scanners_limits_and_the_users(method):
    spec = scanner(
        {"method": method, "evaluations": 120 if method == "anisa" else 30},
        max_flip_step_deg=2,
        max_relative_rf_power=4,
    )
    report = report_of(spec)
    assert report.failure is None
    assert np.abs(np.diff(report.data["schedule.csv"]["flip_deg"])).max() <= 2 + 1e-9
    assert report.metrics["relative_rf_power"] <= 4


def test_the_power_is_that_of_the_squared_flips_over_the_duration_against_the_stated_schedule():
    reference = {"flip_deg": [20] * 50, "tr_ms": 10}
    table = report_of(precision(max_relative_rf_power=0.5, rf_power_reference=reference)).data["schedule.csv"]
    assert 0.49 < np.sum(table["flip_deg"] ** 2) / table["tr_ms"].sum() / (20**2 / 10) <= 0.5


def test_the_preparations_open_times_are_designed_and_exported_in_their_heartbeats(tmp_path):
    spec = scanner({"evaluations": 100}, protocol=HEART, delay_range_ms=[30, 200], echo_time_range_ms=[0, 60])
    del spec["pulses"]
    outcome = run_inline(spec)
    inversion, found, stated = outcome.metrics["protocol"]["preparations"]
    assert outcome.metrics["pulses"] == 48
    assert 30 <= inversion["delay_ms"] <= 200
    assert 20 < found["echo_time_ms"] <= 60
    assert stated["echo_time_ms"] == 80
    export = exported(outcome, tmp_path)
    assert export.metrics["inversion_time_ms"] == pytest.approx(inversion["delay_ms"])
    assert export.metrics["duration_s"] == pytest.approx(outcome.metrics["duration_s"])
    assert not any("raster" in warning for warning in export.warnings)


@pytest.mark.parametrize("unknowns", [[], ["b1"]])
def test_precision_is_the_weighted_cramer_rao_bound_times_the_root_of_the_duration(unknowns):
    report = report_of(precision(unknowns=unknowns, max_flip_step_deg=5))
    table = report.data["schedule.csv"]
    schedule = Schedule(
        np.deg2rad(table["flip_deg"]), table["phase_deg"], table["tr_ms"] / 1e3, table["te_ms"] / 1e3
    )

    def bound(t1_ms, t2_ms, **_):
        def signal(t1, t2, b1):
            return bloch(
                replace(schedule, flip=b1 * schedule.flip), t1 * t1_ms / 1e3, t2 * t2_ms / 1e3, spins=64
            )[0].real

        slopes = [
            (signal(*1 + step) - signal(*1 - step)) / 2e-4 for step in 1e-4 * np.eye(3)[: 2 + len(unknowns)]
        ]
        return np.linalg.norm(np.linalg.pinv(np.column_stack([*slopes, signal(1, 1, 1)])), axis=1)[:2].mean()

    expected = np.average([bound(**tissue) for tissue in TISSUES], weights=[1, 3]) * schedule.duration**0.5
    assert report.metrics["precision"] == pytest.approx(expected, rel=2e-3)
    assert report.metrics["precision"] < 0.7 * report.metrics["standard_precision"]


@pytest.mark.parametrize(
    "change",
    [
        {"unknowns": ["b1"], "aliasing_weights": [0.5, 0.15], "model": MODEL | {"t2_weight": 50}},
        {"aliasing_weights": [0.5, 2]},
        {"robust": LEAN["robust"] | {"b1_range": [0.7, 1]}},
        {"robust": LEAN["robust"] | {"tissue_factors": [[2, 2]]}},
        {"robust": LEAN["robust"] | {"phantoms": [np.transpose(MODEL["phantom"]["labels"]).tolist()]}},
        {"protocol": {"excitation": {"time_bandwidth": 2}}},
        {"protocol": {"dummy_shots": 1}},
        {"model": MODEL | {"magnitude_weight": 1}},
        {"model": MODEL | {"initial_mz": 1}},
    ],
)
def test_each_field_changes_the_cost_of_a_schedule(change):
    costs = [
        p.objective.fast_cost(p.given_start)
        for p in (search_of(scanner(start={"pulses": 48}, **c)) for c in ({}, change))
    ]
    assert costs[1] != pytest.approx(costs[0], rel=1e-4)


@pytest.mark.parametrize("unknowns", [[], ["b1"]])
def test_a_design_that_measures_b1_has_it_fitted_from_its_file(unknowns, tmp_path):
    spec = stored_form(local_job(scanner(unknowns=unknowns)).spec)
    result = {"spec": spec | {"schedule": {"pulses": 24}}, "metrics": {"matrix": 32}, "error": None}
    (tmp_path / "scan.seq").write_bytes(run_inline(registry.export_spec(result)[0]).files["sequence.seq"])
    dictionary = {"t1_ms": "700:100:1500", "t2_ms": "35:5:70"}
    recon = {
        "kind": "mrf-reconstruction",
        "pulseq": {"file": "scan.seq"},
        "simulation": {},
        "dictionary": dictionary,
    }
    subspace = local_job(recon, tmp_path).steps.find_subspace(np.random.default_rng(0))
    assert subspace.fits_b1 == bool(unknowns)


def test_the_spirals_arms_step_by_about_the_golden_angle_unless_told():
    def turn_deg(**spiral):
        model = MODEL | {"trajectory": {"spiral": {"arms": 48} | spiral}}
        k = search_of(scanner(model=model)).problem.model().trajectory.k
        return np.angle(k[1, -1] / k[0, -1], deg=True)

    assert (turn_deg(), turn_deg(arm_step=1)) == pytest.approx((142.5, 7.5))
    with pytest.raises(SpecError, match="never played"):
        turn_deg(arm_step=18)


def test_the_closed_loop_follows_its_coils_and_noise():
    def error(**closed_loop):
        search = search_of(scanner(start={"pulses": 48}, closed_loop=closed_loop))
        model = search.scorer.model(search.scorer.own_case)
        maps = trial_maps(search.problem, model, search.plan.scan(search.given_start))
        return errors_percent(model, maps)[0, 0]

    quiet = error(coils=4, noise=0)
    assert quiet < 0.5 * error(coils=4, noise=0.05)
    assert quiet != error(coils=1, noise=0)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"tr_range_ms": [5, 50]}, "TRs begin there"),
        ({"tr_range_ms": [5, 6]}, "may not play it"),
        ({"flip_range_deg": [0, 170]}, "flip angles end there"),
        ({"pulses": 100, "tr_range_ms": [10, 20], "max_duration_s": 1}, "the inversion adds"),
    ],
)
def test_limits_that_the_first_release_took_are_warned_of_and_not_refused(fields, words):
    assert words in " ".join(search_of(KIND | fields).plan.warnings)


def test_a_trajectory_of_ones_own_is_timed_by_its_dwell():
    k = Spiral(32, arms=6, centre_arms=3, edge_arms=6).trajectory()
    model = MODEL | {"trajectory": {"k": {"real": k.real.tolist(), "imag": k.imag.tolist()}}}
    assert "has no timing" in search_of(scanner(model=model)).plan.warnings[0]
    fast, slow = (
        search_of(scanner(model=model, field_of_view_mm=300, dwell_us=dwell)).plan for dwell in (4, 8)
    )
    assert fast.warnings == []
    assert slow.bounds.tr[0] - fast.bounds.tr[0] == pytest.approx(4e-6 * k.shape[1], rel=0.1)


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({"protocol": {"excitation": {"shape": "ideal"}}}, "protocol.excitation.shape"),
        ({"scanner": {"max_b1_ut": 10}}, "scanner.max_b1_ut"),
        ({"max_relative_rf_power": 0.02}, "max_relative_rf_power"),
        ({"protocol": HEART, "echo_time_range_ms": [0, 10]}, "echo_time_range_ms"),
        (
            {"protocol": HEART | {"heartbeat": {"pulses": 60, "period_ms": 500}}},
            "protocol.heartbeat.period_ms",
        ),
        ({"protocol": HEART, "pulses": 48, "max_duration_s": 1}, "max_duration_s"),
        ({"robust": {"b1_range": [1.2, 0.8]}}, "robust.b1_range"),
        ({"dwell_us": 4}, "dwell_us"),
        ({"objective": "precision", "aliasing_weights": [1, 1]}, "aliasing_weights"),
        (
            {"model": {"phantom": {"tissues": TISSUES, "labels": [[1] * 8] * 8}}},
            "model.phantom.tissues.0.label",
        ),
        ({"tissues": TISSUES, "phantom": {"labels": [[1] * 8] * 8}}, "tissues.0.label"),
    ],
)
def test_what_cannot_be_designed_is_refused_by_its_field(fields, field):
    with pytest.raises(SpecError) as caught:
        local_job(KIND | fields)
    assert caught.value.problems[0].field == field


@pytest.mark.parametrize(
    ("own", "warned", "remarked"), [((2.1, 3), 0, 1), ((3, 3), 1, 0), ((2.1, 7.5), 2, 0), ((1, 3), 0, 0)]
)
def test_a_small_trade_of_t1_for_t2_is_a_remark_and_a_worse_design_a_warning(own, warned, remarked):
    search = search_of(scanner())
    model = search.scorer.model(search.scorer.own_case)
    truth = np.tensordot(
        model.truth, [model.phantom.labels == t.label for t in model.phantom.tissues], (0, 0)
    )
    own_name = "leader 0"
    signs = (-1) ** np.indices(truth.shape[1:]).sum(axis=0)
    trials = [
        TrialScan(name, truth * (1 + np.multiply.outer(percent, signs) / 100))
        for name, percent in ((own_name, own), (STANDARD, (2, 7)))
    ]
    ratings = {name: Rating(cost, np.zeros(0), 1.0, 1.0) for name, cost in ((own_name, 1.0), (STANDARD, 2.0))}
    leaders = [Point(np.zeros_like(search.space.upper), 1.0)]
    report = Verdict(search, replace(search.start(), leaders=leaders, ratings=ratings, trials=trials))
    assert [sum("the error in" in each for each in said) for said in (report.warnings, report.remarks)] == [
        warned,
        remarked,
    ]


def test_the_default_design_is_for_living_tissue_within_a_usual_power():
    spec = local_job(KIND).spec
    assert ([tissue.bound_fraction for tissue in spec.tissues], spec.max_b1_rms_ut) == (
        [0.139, 0.066, 0.0],
        2.0,
    )
    assert search_of(scanner()).objective.errors.unknowns == ("b1", "bound_fraction")
    assert search_of(scanner(bound_pool={"fraction": 0})).objective.errors.unknowns == ("b1",)
    assert search_of(scanner(unknowns=[])).objective.errors.unknowns == ("bound_fraction",)
    own = local_job(KIND | {"tissues": [TISSUES[0], TISSUES[1] | {"bound_fraction": 0.05}]}).spec
    assert [tissue.bound_fraction for tissue in own.tissues] == [0.1, 0.05]


def test_the_gradient_with_a_bound_pool_matches_finite_differences():
    objective, rng = search_of(scanner(vary_tr=True)).objective, np.random.default_rng(0)
    limits = objective.limits
    start = limits.schedule(
        np.array([0.2 + 0.5 * np.sin(np.arange(48) / 5) ** 2, np.full(48, 0.004)]), np.zeros(0)
    )
    cost = objective.smoothed(start, 0, rng)
    for row, name, size in (0, "flip", 0.003), (2, "tr", 1e-4):
        gradient = cost(start)[1][0][row]
        change = size * np.sign(gradient)
        above, below = (cost(replace(start, **{name: getattr(start, name) + k * change}))[0] for k in (1, -1))
        assert gradient @ change == pytest.approx((above - below) / 2, rel=0.02)


@pytest.mark.parametrize("duration_ms", [1.0, 2.0])
def test_the_rms_b1_is_kept_at_any_pulse_length_and_the_export_plays_it(tmp_path, duration_ms):
    outcome = run_inline(scanner(max_b1_rms_ut=1.55, protocol={"excitation": {"duration_ms": duration_ms}}))
    assert 1.4 < outcome.metrics["b1_rms_ut"] <= 1.55
    (tmp_path / "schedule.csv").write_bytes(outcome.files["schedule.csv"])
    exported = run_inline(registry.export_spec(json.loads(outcome.files["result.json"]))[0], tmp_path)
    assert exported.metrics["b1_rms_ut"] == pytest.approx(outcome.metrics["b1_rms_ut"], rel=2e-3)


def test_the_usual_power_never_refuses_what_a_spec_asks_for():
    assert local_job(KIND | {"flip_range_deg": [70, 90]}).spec.max_b1_rms_ut > 2.5
    assert local_job(KIND | {"max_relative_rf_power": 20}).spec.max_b1_rms_ut is None


def test_an_organ_has_its_published_tissues_at_the_scanners_field():
    fields = {"organ": "knee", "matrix": 32, "pulses": 48, "search": {"evaluations": 20}} | LEAN
    first = local_job(KIND | fields | {"scanner": {"field_strength_t": 1.494}}).spec.tissues[0]
    assert (first.name, first.t1_ms, first.bound_fraction) == ("cartilage", 1060, 0.146)
    [table] = [each for each in report_of(KIND | fields).tables if each.title == "Published tissues"]
    assert table.rows[0][:2] == ("cartilage", 1240)
    assert "Gold" in table.rows[0][3]
    assert [t.weight for t in local_job(KIND | {"organ": "brain"}).spec.tissues] == [1, 1, 0]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"max_b1_rms_ut": 0.05}, "max_b1_rms_ut: is too low"),
        ({"preset": "paper", "max_b1_rms_ut": 2}, "max_b1_rms_ut: needs real pulses"),
        ({"preset": "paper", "bound_pool": {"fraction": 0.1}}, "bound_pool.fraction: a bound fraction needs"),
        ({"organ": "heart", "scanner": {"field_strength_t": 7}}, "organ: has values at 0.55, 1.5, 3 T"),
    ],
)
def test_a_pool_a_power_or_an_organ_that_cannot_be_served_is_refused(fields, message):
    with pytest.raises(SpecError, match=message):
        local_job(KIND | fields)


def test_a_stored_spec_keeps_one_pool_and_its_free_power():
    spec = local_job(registry.migrated_spec(KIND, 2)).spec
    assert (problem_of(spec).has_pool, spec.t2_weight) == (False, 85)
    assert spec.max_b1_rms_ut > 20


def test_the_trials_are_foreseen_while_the_best_leader_is_being_confirmed():
    job = local_job(scanner(closed_loop={"enabled": True}))
    state, seen, foreseen = job.start(), [], None
    while not isinstance((tasks := job.tasks(state))[0], Try):
        if isinstance(tasks[0], Rate):
            foreseen, seen = foreseen or job.foresee(state, {}), [*seen, tasks]
        results = [rounds.run_task(job, task, 0, number) for number, task in enumerate(tasks)]
        state = checkpoint.decode(job, checkpoint.encode(job, rounds.advance(job, state, results, 0)))
    real = {(at, n): task for at, each in enumerate([*seen, tasks]) for n, task in enumerate(each) if at}
    assert list(foreseen) == list(real)
    assert all(checkpoint.are_equal(foreseen[place], task) for place, task in real.items())
    assert not checkpoint.are_equal(*tasks[:2])

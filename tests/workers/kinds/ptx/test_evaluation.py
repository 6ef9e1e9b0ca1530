"""Given drives on other maps, and subjects that are left out."""

import numpy as np
import pytest

from spinsmith import Client
from spinsmith_kernels.ptx import design_shim
from spinsmith_kernels.ptx.head_phantom import simulated_head
from spinsmith_workers.inline import final_state

HEADS = [simulated_head(10, 3, subject) for subject in range(3)]
SUBJECTS = [{"b1": head.b1, "mask": head.mask} for head in HEADS]
AFFINE = np.array([[-22.0, 0, 0, 125], [0, 22, 0, -90], [0, 0, 33, -12], [0, 0, 0, 1]])
HARD = {"rf_ut": np.ones((2, 8)), "dt_s": 1e-4}


def test_given_weights_are_scored_slice_by_slice_and_fail_beyond_a_limit(design):
    weights, head = np.random.default_rng(0).standard_normal((3, 16)).view(complex), HEADS[1]
    report = design("shim-evaluation", **SUBJECTS[1], weights=weights, target=2, limits={"total_power": 1})
    field = np.abs(np.einsum("ijsc,sc->ijs", head.b1, weights))[head.mask]
    assert report.metrics["nrmse"] == pytest.approx(np.sqrt(np.mean((field / 2 - 1) ** 2)))
    assert report.failure.startswith(f"total_power is {np.sum(np.abs(weights) ** 2, axis=1).max():.6g}")


def test_a_pulse_does_the_same_on_its_maps_saved_in_another_orientation(finished, design, image):
    head, limits = HEADS[0], {"local_sar": {"matrices": HEADS[0].local_sar, "max": 0.2}}
    maps = {"b1": head.b1, "mask": head.mask, "b0_hz": head.b0}
    saved = {key: image(values, AFFINE) for key, values in maps.items()}
    designed = finished("ptx", **saved, flip_deg=25, tr_ms=30, limits=limits, starts=1)[0].metrics
    turned = AFFINE @ [[0, -1, 0, 9], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    saved = {key: image(values[::-1].swapaxes(0, 1), turned) for key, values in maps.items()}
    found = design("ptx-evaluation", pulse={"file": "pulse.npz"}, **saved, limits=limits).metrics
    for key in "nrmse", "mean_flip_deg", "fraction_of_limit":
        assert found[key] == pytest.approx(designed[key])


def test_a_hard_pulse_in_volts_tips_by_its_area(design):
    pulse = {"rf_v": 50 * HARD["rf_ut"], "dt_s": 1e-4}
    maps = {"b1": 100 * HEADS[0].b1, "b1_unit": "nT/V", "mask": HEADS[0].mask}
    report = design("ptx-evaluation", pulse=pulse, **maps, limits={"total_power": 1e4}, tr_ms=1, fat_hz=-5000)
    expected = 360 * 42.577478518 * 2e-4 * 5 * np.abs(HEADS[0].b1[HEADS[0].mask].sum(axis=1))
    assert report.metrics["mean_flip_deg"] == pytest.approx(expected.mean())
    assert report.metrics["max_fat_flip_deg"] < 0.01
    assert report.metrics["fraction_of_limit"]["total_power"] == pytest.approx(8 * 50**2 * 0.2 / 1e4)


def test_a_subjects_left_out_error_is_that_of_the_shim_of_the_others(design):
    report = design("shim", subjects=SUBJECTS, starts=16, power_weight=1e-3)
    rows = [head.b1[head.mask] for head in HEADS]
    for index, subject in enumerate(report.metrics["subjects"]):
        weights = design_shim(np.concatenate(rows[:index] + rows[index + 1 :]), 1.0, 1e-3, starts=16)
        error = np.sqrt(np.mean((np.abs(rows[index] @ weights) - 1) ** 2))
        assert subject["left_out_nrmse"] == pytest.approx(error, rel=1e-3)
    assert report.metrics["nrmse"] < report.metrics["left_out_nrmse"] < report.metrics["worst_left_out_nrmse"]
    alone = design("shim", subjects=SUBJECTS, starts=16, power_weight=1e-3, leave_one_out=False)
    assert "left_out_nrmse" not in alone.metrics
    np.testing.assert_array_equal(alone.data["shim.npz"]["weights"], report.data["shim.npz"]["weights"])


@pytest.mark.parametrize(("kind", "fields"), [("shim", {}), ("ptx", {"subpulses": 1})])
def test_a_design_knows_nothing_of_the_subject_that_it_leaves_out(job_of, kind, fields):
    """The second subject's coil is twice as strong, and it alone has the first slice."""
    upper = HEADS[0].mask & (np.arange(3) > 0)
    subjects = [{"b1": HEADS[0].b1, "mask": upper}, {"b1": 2 * HEADS[0].b1, "mask": HEADS[0].mask}]
    job = job_of(kind, subjects=subjects, slice_by_slice=True, starts=1, **fields)
    assert len(job.tasks(job.start())) == 3 + 3 + 2
    errors = [subject["left_out_nrmse"] for subject in job.report(final_state(job)).metrics["subjects"]]
    assert errors == pytest.approx([0.5, 1], rel=0.15)


@pytest.mark.slow
def test_subjects_are_left_out_alike_on_two_workers(design):
    fields = {"simulated_head": {"size": 12, "subjects": 3}, "starts": 2}
    with Client.local(workers=2) as client:
        metrics = client.submit({"kind": "ptx-design"} | fields).wait(progress=False).metrics
    assert metrics["subjects"] == design("ptx", **fields).metrics["subjects"]
    assert metrics["left_out_nrmse"] > metrics["nrmse"]


@pytest.mark.parametrize(
    ("kind", "fields", "expected"),
    [
        ("shim-evaluation", {"weights": np.ones(7)}, "weights: has shape (7,); give 8 channels"),
        ("shim-evaluation", {"weights": np.ones((4, 8))}, "weights: are for 4 slices"),
        ("shim-evaluation", {"weights": np.zeros(8)}, "weights: holds a shim that is zero"),
        ("shim", {"leave_one_out": True}, "leave_one_out: needs several subjects"),
        ("ptx-evaluation", {"pulse": {}}, "pulse.rf_v: or else rf_ut"),
        ("ptx-evaluation", {"pulse": HARD | {"dt_s": 10}}, "pulse.dt_s: should be one time in seconds"),
        ("ptx-evaluation", {"pulse": HARD | {"rf_ut": np.ones((8, 2))}}, "pulse: has 2 channels"),
        ("ptx-evaluation", {"pulse": HARD | {"rf_ut": np.ones((5, 2, 8))}}, "pulse: is for 5 slices"),
        ("ptx-evaluation", {"pulse": HARD | {"gradient_mt_per_m": np.ones((3, 2))}}, "give (2, 3)"),
        (
            "ptx-evaluation",
            {"pulse": HARD | {"gradient_mt_per_m": np.ones((2, 3))}},
            "voxel_size_mm: is missing",
        ),
        ("ptx-evaluation", {"pulse": HARD, "b1_unit": "uT/V"}, "pulse.rf_ut: is in nominal microtesla"),
        ("ptx-evaluation", {"pulse": {"rf_v": np.ones((2, 8)), "dt_s": 1e-4}}, "the pulse is in volts"),
        (
            "ptx-evaluation",
            {"pulse": HARD | {"map_phase_sign": 1}, "scanner": {"map_phase_sign": -1}},
            "designed for 1",
        ),
    ],
)
def test_bad_input_names_its_field_and_the_mend(refusal, kind, fields, expected):
    assert expected in refusal(kind, **SUBJECTS[0], **fields)


def test_subjects_bring_their_names_and_b0_and_need_not_be_left_out(job_of):
    subjects = [
        each | {"b0_hz": head.b0, "name": f"V{n}"}
        for n, (each, head) in enumerate(zip(SUBJECTS, HEADS, strict=True))
    ]
    spec = job_of("ptx", subjects=subjects, voxel_size_mm=22, leave_one_out=False).spec
    assert ([region.name for region in spec.regions], spec.folds) == (["V0", "V1", "V2"], [])
    np.testing.assert_array_equal(
        spec.spins(spec.parts[0]).offset, np.concatenate([h.b0[h.mask] for h in HEADS])
    )
    regions = job_of("ptx", simulated_head={"size": 10, "slices": 3, "subjects": 3}).spec.regions
    np.testing.assert_array_equal([region.b1 for region in regions], [head.b1 for head in HEADS])

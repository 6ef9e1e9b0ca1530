import numpy as np
import pytest

from spinsmith_kernels.mrf.design.brain import brain_labels
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import local_job
from spinsmith_workers.kinds.mrf.design.problem import problem_of
from tests.workers.kinds.mrf.small_specs import design, evaluation

FLIPS = list(range(10, 30))
GOOD = {"flip_deg": FLIPS, "tr_ms": 12}
TISSUE = {"name": "a", "label": 1, "t1_ms": 800, "t2_ms": 40}
ARM = {"real": [[0, 0.5]], "imag": [[0.1, 0.2]]}


def tissues(*changes):
    return evaluation(GOOD, phantom={"tissues": [TISSUE | change for change in changes]})


@pytest.mark.parametrize(
    ("spec", "field", "mend"),
    [
        (evaluation(GOOD | {"tr_ms": [0.012] * 20}), "schedule.tr_ms", '"scale": 1000'),
        (evaluation(GOOD | {"flip_deg": [0.5] * 20}), "schedule.flip_deg", "radians"),
        (evaluation(GOOD | {"flip_deg": [0] * 20}), "schedule.flip_deg", "no signal"),
        (evaluation(GOOD | {"tr_ms": [12] * 19}), "schedule.tr_ms", "19 values for 20 pulses"),
        (evaluation(GOOD | {"pulses": 50}), "schedule.flip_deg", "lower pulses"),
        (evaluation(GOOD | {"te_ms": 13}), "schedule.te_ms", "less than its TR"),
        (evaluation({"flip_deg": FLIPS}), "schedule.tr_ms", "is missing"),
        (evaluation(GOOD, te_ms=15), "model.te_ms", "shortest TR"),
        (evaluation(GOOD, te_ms=0.002), "model.te_ms", "seconds"),
        (evaluation(GOOD, noise=1), "model.noise", "did you mean 'noise_sd'"),
        (evaluation(GOOD, dictionary={"t1_ms": ["100:0:200"]}), "model.dictionary.t1_ms", "positive step"),
        (evaluation(GOOD, dictionary={"t1_ms": ["1:1e-9:200"]}), "model.dictionary.t1_ms", "larger step"),
        (evaluation(GOOD, dictionary={"t1_ms": ["0.1:0.1:3"]}), "model.dictionary.t1_ms", "seconds"),
        (evaluation(GOOD, dictionary={"t1_ms": 100, "t2_ms": 200}), "model.dictionary.t2_ms", "shorter T2"),
        (
            evaluation(GOOD, trajectory={"k": ARM | {"real": [[0, 3.14]]}}),
            "model.trajectory.k",
            "radians per pixel",
        ),
        (evaluation(GOOD, trajectory={"k": ARM, "density": [1, 2, 3]}), "model.trajectory.density", "like k"),
        (evaluation(GOOD, trajectory={"k": ARM, "spiral": {}}), "model.trajectory.spiral", "keep one"),
        (tissues({"label": 7}), "model.phantom.labels", "only 0, 1, 2, 3"),
        (tissues({"t1_ms": 0.8, "t2_ms": 0.04}), "model.phantom.tissues.0.t1_ms", "seconds"),
        (tissues({"t2_ms": 900}), "model.phantom.tissues.0.t2_ms", "swapped"),
        (tissues({}, {"name": "b"}), "model.phantom.tissues.1.label", "is taken"),
        (tissues({"weight": 0}), "model.phantom.tissues", "positive weight"),
        (design(flip_range_deg=[73, 0]), "flip_range_deg", "write [0, 73]"),
        (design(flip_range_deg=[0, 1.27]), "flip_range_deg", "radians"),
        (design(flip_range_deg=[30, 30], tr_range_ms=[10, 10]), "flip_range_deg", "nothing to design"),
        (design(tr_range_ms=[0.01, 0.1]), "tr_range_ms", "seconds"),
        (design(tr_range_ms=[1, 100]), "tr_range_ms", "above te_ms"),
        (design(max_duration_s=0.5), "max_duration_s", "take 0.96 s"),
        (design(start=GOOD), "start", "20 pulses, not 96"),
        (design(start=GOOD | {"phase_deg": 90}, pulses=20), "start.phase_deg", "phase_range_deg"),
        (design({"method": "adam"}), "search.method", "anisa"),
        (design({"cooling": 0.1}), "search.cooling", "no use in auto"),
        (design({"method": "anisa", "calibration_samples": 499}), "search.calibration_samples", "15968"),
        (design(robust={"phantoms": [[[1, 2], [3, 0]]]}), "robust.phantoms.0", "(32, 32)"),
    ],
)
def test_a_bad_spec_names_the_field_and_the_mend(spec, field, mend):
    with pytest.raises(SpecError) as caught:
        local_job(spec)
    (problem,) = caught.value.problems
    assert problem.field == field
    assert mend in problem.message


def test_the_preset_paper_alone_gives_the_papers_model():
    spec = local_job({"kind": "sequence-design", "preset": "paper"}).spec
    model = problem_of(spec).model()
    assert (spec.pulses, model.arms, model.grid.size, model.t2_weight) == (480, 48, 15967, 12.02)
    assert model.phantom.labels.shape == (256, 256)


def test_the_packaged_slice_is_a_brain_of_three_tissues():
    labels = brain_labels()
    length_mm, width_mm = (np.ptp(index) * 300 / 256 for index in np.nonzero(labels))
    assert np.bincount(labels.ravel())[1:].min() > 1000
    assert (length_mm, width_mm) == pytest.approx((175, 140), abs=10)


def test_an_odd_model_gets_warnings():
    warnings = local_job(tissues({"t1_ms": 4000})).spec.scoring_warnings()
    assert "outside the dictionary" in warnings[0]
    assert "label 2, 3" in warnings[1]

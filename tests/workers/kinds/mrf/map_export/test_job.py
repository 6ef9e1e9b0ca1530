"""The way from a result to its export, the synthetic images, and what is refused."""

import json
import time
from pathlib import Path

import numpy as np
import pytest
from nibabel import Nifti1Image

from spinsmith import Client, specs
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import run_inline
from spinsmith_workers.registry import export_spec
from tests.workers.kinds.mrf.map_export.results import (
    FILES,
    OBLIQUE,
    dicom_series,
    exported,
    members,
    nifti,
    random_maps,
    write_result,
)
from tests.workers.kinds.mrf.recon import scans

RELEASED = sorted(Path(__file__).parents[4].glob("release/*/jobs/mrf-reconstruction*/result.json"))


def head(fluid_t1_ms):
    """A row each of white matter, grey matter, fluid, and fluid mixed with tissue."""
    tissues = [(850, 45, 0.7), (1400, 70, 0.85), (fluid_t1_ms, 1500, 1), (2550, 320, 0.95)]
    t1, t2, density = np.array(tissues, np.float32).T[:, :, None, None] * np.ones((1, 1, 12, 1), np.float32)
    return {"t1_ms": t1, "t2_ms": t2, "proton_density": density, "foreground": t1 > 0}


def synthetic(report):
    return {
        name: nifti(report.files[f"synthetic_{name}.nii.gz"]).get_fdata()[:, 0, 0]
        for name in ("t1w", "t2w", "flair")
    }


@pytest.mark.parametrize("fluid_t1_ms", [3000, 4400])
def test_the_default_images_have_the_contrasts_of_a_head(tmp_path, no_figures, fluid_t1_ms):
    report = exported(write_result(tmp_path, head(fluid_t1_ms)), outputs=["synthetic"])
    images = synthetic(report)
    assert len(report.files) == 3
    assert np.all(np.diff(images["t1w"][:3]) < 0)
    assert np.all(np.diff(images["t2w"][:3]) > 0)
    white, grey, fluid, _ = images["flair"]
    assert fluid < 1e-3 * white < 1e-3 * grey
    assert report.metrics["fluid_t1_ms"] == pytest.approx(fluid_t1_ms)


def test_the_stated_times_make_the_images_and_are_written_beside_them(tmp_path, no_figures):
    times = {
        "t1_weighted": {"tr_ms": 850, "te_ms": 0},
        "t2_weighted": {"tr_ms": 90_000, "te_ms": 45},
        "flair": {"tr_ms": 80_000, "te_ms": 135, "ti_ms": 1700},
    }
    report = exported(write_result(tmp_path, head(4000)), subject="01", **times)
    white = [image[0] / 0.7 / report.metrics["synthetic_scale"] for image in synthetic(report).values()]
    assert white == pytest.approx([1 - 1 / np.e, 1 / np.e, (1 - 2 / np.e**2) / np.e**3], rel=1e-5)
    files, path = members(report, "bids.zip"), "sub-01/anat/sub-01_desc-synthetic_FLAIR"
    sidecar, image = json.loads(files[f"{path}.json"]), dicom_series(report)["desc-synthetic_FLAIR"][0]
    assert [sidecar[key] for key in ("RepetitionTimeExcitation", "EchoTime", "InversionTime")] == [
        80,
        0.135,
        1.7,
    ]
    assert (image.RepetitionTime, image.EchoTime, image.InversionTime) == (80_000, 135, 1700)
    assert all(source.removeprefix("bids::") in files for source in sidecar["Sources"])
    assert files[f"{path}.nii.gz"] == report.files["synthetic_flair.nii.gz"]
    assert b"Synthetic" in nifti(files[f"{path}.nii.gz"]).header["descrip"].item()


def test_an_export_gives_the_same_bytes_on_another_day(monkeypatch):
    document = {"kind": "map-export", "phantom": True, "subject": "<b>$1$"}
    first = run_inline(document)
    monkeypatch.setattr(time, "time", lambda: 1e9)
    second = run_inline(document)
    assert {"bids.zip", "dicom.zip", "maps.png", "synthetic.png"} <= first.files.keys()
    assert all(
        first.files[name] == second.files[name] for name in first.files if name.endswith((".zip", ".gz"))
    )
    assert b"<b>$1$" not in first.files["report.html"]
    assert first.warnings == []
    assert b"front is at the top, and the subject's left on the right" in first.files["result.json"]


def test_maps_of_nothing_but_air_are_drawn_and_warned_of(tmp_path):
    maps = random_maps()
    outcome = run_inline(FILES, write_result(tmp_path, maps | {"foreground": maps["t1_ms"] < 0}))
    assert ["no object" in warning for warning in outcome.warnings] == [True]


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parents[2].name}/{path.parent.name}")
def test_the_result_of_a_release_names_only_files_that_it_wrote(path, folder, no_figures):
    result = json.loads(path.read_text())
    document, files = export_spec(result)
    assert {*files} <= json.loads(path.with_name("job.json").read_text())["files"].keys()
    sidecar = json.loads(
        members(exported(folder, **document, subject="01"), "bids.zip")["sub-01/anat/sub-01_T1map.json"]
    )
    assert result["spec"]["method"] in sidecar["EstimationAlgorithm"]
    assert sidecar.get("ReconstructionWarnings", []) == result["warnings"]


def test_only_a_field_strength_that_was_stated_or_simulated_is_passed_on():
    result = json.loads(RELEASED[-1].read_text())

    def strength(**fields):
        return export_spec(result | {"spec": result["spec"] | fields})[0].get("field_strength_t")

    assert strength() == 3
    assert strength(simulation=None) is None
    assert strength(simulation=None, scanner={"field_strength_t": 0.55}) == 0.55
    assert strength(simulation=None, pulseq={"field_strength_t": 3}) == 3
    with pytest.raises(ValueError, match="plain image"):
        export_spec(result | {"metrics": {}})


@pytest.mark.slow
def test_a_service_exports_its_reconstruction_in_the_place_of_its_scan(tmp_path):
    series = np.stack([scans.series(), scans.series()[::-1]], axis=2)
    (tmp_path / "frames.nii").write_bytes(Nifti1Image(series.astype(np.complex64), OBLIQUE).to_bytes())
    document = {
        "kind": "mrf-reconstruction",
        "images": {"file": tmp_path / "frames.nii"},
        "schedule": {"flip_deg": scans.FLIP_DEG, "tr_ms": scans.TR_MS},
        "dictionary": scans.DICTIONARY,
        "scanner": {"field_strength_t": 3},
    }
    with Client.local(workers=1) as client:
        made = client.submit(document).wait(progress=False)
        export = made.export(subject="01").wait(progress=False)
        made.fetch(tmp_path / "result")
        files = {"bids.zip": export.read("bids.zip"), "dicom.zip": export.read("dicom.zip")}
    document, _ = specs.export(json.loads((tmp_path / "result/result.json").read_text()), {"subject": "01"})
    assert document["field_strength_t"] == 3
    report = exported(tmp_path / "result", **document)
    assert files == {name: report.files[name] for name in files}
    image = nifti(members(report, "bids.zip")["sub-01/anat/sub-01_T1map.nii.gz"])
    truth = np.where(scans.TISSUE, scans.T1_MS / 1000, 0)
    np.testing.assert_allclose(image.get_fdata(), np.stack([truth, truth[::-1]], axis=2), rtol=0.01)
    np.testing.assert_allclose(image.affine, OBLIQUE, atol=1e-4)
    assert report.metrics["placed"]


@pytest.mark.slow
def test_slices_that_are_no_even_stack_are_warned_of_again(tmp_path):
    scan = {"schedule": {"pulses": 60}, "matrix": 16, "trajectory": {"spiral": {"arms": 2}}}
    sequence = run_inline({"kind": "sequence-export", "slice_positions_mm": [-20, 0, 35]} | scan)
    (tmp_path / "sequence.seq").write_bytes(sequence.files["sequence.seq"])
    made = {
        "kind": "mrf-reconstruction",
        "pulseq": {"file": "sequence.seq"},
        "simulation": {},
        "max_iterations": 2,
    }
    for name, content in run_inline(made | {"dictionary": scans.DICTIONARY}, tmp_path).files.items():
        (tmp_path / name).write_bytes(content)
    document, _ = export_spec(json.loads((tmp_path / "result.json").read_text()))
    report = exported(tmp_path, **document)
    (warning,) = report.warnings
    assert "do not lie where they were scanned" in warning
    assert any("-20, 0, 35 mm" in remark for remark in report.remarks)


@pytest.mark.parametrize(
    ("metrics", "warning", "count"),
    [
        ({"slices_misplaced": True}, "In any words.", 1),
        ({}, "That is no even stack, so the NIfTI files do not say so.", 1),
        ({}, "In any words.", 0),
    ],
    ids=["by its metric", "in an earlier result", "not for other warnings"],
)
def test_misplaced_slices_are_told_from_the_result(folder, no_figures, metrics, warning, count):
    result = json.loads(RELEASED[0].read_text())
    document, _ = export_spec(result | {"metrics": result["metrics"] | metrics, "warnings": [warning]})
    assert len(exported(folder, **document).warnings) == count


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"maps": None}, "maps: is missing"),
        ({"geometry": None}, "geometry: is missing"),
        ({"phantom": True}, "phantom: cannot go with"),
        ({"maps": {"file": "t1_ms.nii.gz"}}, "maps: .* has no t1_ms"),
        ({"geometry": {"file": "maps.npz"}}, "geometry: .* no NIfTI"),
        ({"geometry": {"file": "../other/t1_ms.nii.gz"}}, "geometry: .* same reconstruction"),
        ({"subject": 1.10}, "subject: .* quotes"),
        ({"outputs": []}, "outputs: "),
        ({"t2_weighted": {"te_ms": 0.09}}, "t2_weighted.te_ms: .* seconds"),
        ({"flair": {"ti_ms": 2.5}}, "flair.ti_ms: .* seconds"),
        ({"flair": {"tr_ms": 2000, "ti_ms": 2500}}, "flair.tr_ms: ends before the echo"),
        ({"dicom": {"study_uid": "1.2.3"}}, "dicom.patient_id: is missing"),
        ({"dicom": {"patient_id": "a", "study_uid": "1.02.x"}}, "dicom.study_uid: is no UID"),
        ({"dicom": {"patient_id": "a\\b"}}, "dicom.patient_id: .* backslash"),
        ({"dicom": {"patient_name": "é" * 40}}, "dicom.patient_name: .* 64 bytes"),
        ({"dicom": {"patient_name": "a^b^c^d^e^f"}}, "dicom.patient_name: .* more parts"),
        ({"dicom": {"study_date": "31.01.2024"}}, "dicom.study_date: is no date"),
    ],
)
def test_a_bad_field_is_named(tmp_path, folder, fields, message):
    write_result(tmp_path / "other", random_maps(seed=1))
    with pytest.raises(SpecError, match=message):
        exported(folder, **fields)


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("t1_ms", lambda values: values / 1000, "seconds"),
        ("t2_ms", lambda values: values[1:], "t2_ms of shape"),
        ("proton_density", lambda values: values * 1j, "complex"),
    ],
)
def test_bad_maps_are_refused(tmp_path, maps, key, change, message):
    with pytest.raises(SpecError, match=f"maps: .*{message}"):
        exported(write_result(tmp_path, maps | {key: change(maps[key])}))


def test_sheared_slices_go_into_bids_but_not_into_dicom(tmp_path, maps, no_figures):
    affine = np.eye(4) + 0.1 * np.eye(4, k=1)
    folder = write_result(tmp_path, maps, affine)
    with pytest.raises(SpecError, match=r"geometry: .*sheared"):
        exported(folder)
    image = nifti(
        members(exported(folder, subject="1", outputs=["bids"]), "bids.zip")["sub-1/anat/sub-1_T1map.nii.gz"]
    )
    np.testing.assert_allclose(image.affine, affine, atol=1e-6)
    assert image.header["qform_code"] == 0

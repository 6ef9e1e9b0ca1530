"""The data set has the maps in BIDS's units and names, and those of many scans make one."""

import json
import os
import shutil
import subprocess
from importlib import resources

import numpy as np
import pytest

from spinsmith_workers.formats.bids_names import ScanLabels
from tests.workers.kinds.mrf.map_export.results import (
    OBLIQUE,
    exported,
    members,
    nifti,
    random_maps,
    write_result,
)

pytestmark = pytest.mark.usefixtures("no_figures")


def test_each_map_has_its_name_its_unit_its_place_and_no_air(folder, maps):
    stated = {
        "field_strength_t": 1.5,
        "slice_thickness_mm": 4,
        "algorithm": "A fit",
        "source_warnings": ["Noisy."],
    }
    report = exported(folder, subject="01", session="a", run=2, **stated)
    files, inside = members(report, "bids.zip"), maps["foreground"]
    for name, values, unit in [
        ("anat/T1map", maps["t1_ms"] / 1000 * inside, "s"),
        ("anat/T2map", maps["t2_ms"] / 1000 * inside, "s"),
        ("anat/M0map", maps["proton_density"] * inside, "arbitrary"),
        ("anat/desc-sd_T1map", maps["t1_sd_ms"] / 1000 * inside, "s"),
        ("anat/desc-sd_T2map", maps["t2_sd_ms"] / 1000 * inside, "s"),
        ("anat/BPFmap", 100 * maps["bound_fraction"] * inside, "%"),
        ("anat/desc-sd_BPFmap", 100 * maps["bound_fraction_sd"] * inside, "%"),
        ("anat/FFmap", 100 * maps["fat_fraction"], "%"),
        ("fmap/TB1map", 100 * maps["b1"] * inside, "%"),
        ("fmap/fieldmap", maps["b0_hz"] * inside, "Hz"),
        ("fmap/OFFRESmap", maps["off_resonance_hz"] * inside, "Hz"),
        ("anat/desc-foreground_mask", inside, None),
        ("anat/desc-edge_mask", maps["at_edge"], None),
    ]:
        path = "sub-01/ses-a/" + name.replace("/", "/sub-01_ses-a_run-2_")
        image, sidecar = nifti(files[f"{path}.nii.gz"]), json.loads(files[f"{path}.json"])
        np.testing.assert_allclose(image.get_fdata(), values, rtol=1e-6)
        for affine, code in image.get_sform(coded=True), image.get_qform(coded=True):
            np.testing.assert_allclose(affine, OBLIQUE, atol=1e-4)
            assert code == 1
        assert sidecar.get("Units") == unit
        keys = "MagneticFieldStrength", "SliceThickness", "EstimationAlgorithm", "ReconstructionWarnings"
        assert not unit or [sidecar[key] for key in keys] == [*stated.values()]
    assert report.warnings == []


def test_a_sidecar_states_no_field_strength_that_is_not_known(folder):
    report = exported(folder, subject="01")
    assert b"MagneticFieldStrength" not in members(report, "bids.zip")["sub-01/anat/sub-01_T1map.json"]
    assert any("field_strength_t" in remark for remark in report.remarks)


@pytest.mark.parametrize("archive", ["bids.zip", "dicom.zip"])
def test_the_archives_of_two_scans_share_only_files_that_are_the_same(tmp_path, folder, archive):
    first = members(exported(folder, subject="01", session="a", run=1, outputs=["bids", "dicom"]), archive)
    other = write_result(tmp_path / "other", random_maps(seed=1))
    for names in ("02", "a", 1), ("01", "b", 1), ("01", "a", 2), ("01", "a", "rescan"):
        second = members(
            exported(other, **dict(zip(("subject", "session", "run"), names, strict=True))), archive
        )
        shared = first.keys() & second.keys()
        assert shared == (
            {"dataset_description.json", "README", ".bidsignore"} if archive == "bids.zip" else set()
        )
        assert all(first[path] == second[path] for path in shared)


def test_names_that_bids_forbids_get_labels_of_their_own():
    names = [
        "P01",
        "P_01",
        "P-01",
        "P 01",
        "P.01",
        "01",
        "1",
        "Müller",
        "Muller",
        "患者",
        "病人",
        "../x",
        "sub-",
        "_" * 60,
    ]
    names += ["a" * 58 + "_1", "a" * 58 + "_2"]
    labels = [ScanLabels.of(name, name, None) for name in names]
    assert len({each.subject for each in labels}) == len({each.session for each in labels}) == len(names)
    assert all(
        each.subject.isascii() and each.subject.isalnum() and len(each.subject) <= 64 for each in labels
    )
    assert ScanLabels.of("sub-01", "ses-pre+op", "run-02").stem == "sub-01_ses-pre+op_run-02"
    assert ScanLabels.of("Mu\u0308ller", None, None) == ScanLabels.of("M\xfcller", None, None)


def test_scans_with_no_subject_get_different_labels_and_the_report_says_so(tmp_path, folder):
    first, second = exported(folder), exported(write_result(tmp_path / "other", random_maps(seed=1)))
    assert first.metrics["label"] != second.metrics["label"]
    assert first.metrics["label"].removeprefix("sub-") in first.remarks[0]
    renamed = exported(folder, subject="P_01")
    assert renamed.metrics["label"].removeprefix("sub-") in renamed.remarks[0]


def validator_errors(tree):
    """The codes of the official validator's errors. Its own command would allow it the network."""
    from deno import find_deno_bin

    program = resources.files("bids_validator_deno") / "bids-validator.js"
    command = [
        find_deno_bin(),
        "run",
        "--no-prompt",
        "--no-remote",
        "--deny-net",
        "--allow-read",
        "--allow-env",
    ]
    environment = os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tree.parent / "deno")}
    done = subprocess.run([*command, program, "--format", "json", tree], capture_output=True, env=environment)
    assert done.stdout, done.stderr
    found = json.loads(done.stdout)
    errors = {issue["code"] for issue in found["issues"]["issues"] if issue["severity"] == "error"}
    assert bool(done.returncode) == bool(errors)
    return errors, found["summary"]


@pytest.mark.slow
def test_the_official_validator_accepts_a_study_and_refuses_a_spoilt_copy(tmp_path, folder):
    tree, bare = (
        tmp_path / "bids",
        write_result(tmp_path / "bare", random_maps((7, 6, 1)), code="aligned", unit="unknown"),
    )
    for source, fields in [
        (
            folder,
            {
                "subject": "01",
                "session": "a",
                "field_strength_t": 3,
                "slice_thickness_mm": 4,
                "algorithm": "A fit",
            },
        ),
        (folder, {"subject": "01", "session": "b", "run": 1, "source_warnings": ["Noisy."]}),
        (folder, {"subject": "01", "session": "b", "run": "re-scan"}),
        (bare, {"subject": "P_02 é", "session": "a"}),
        (bare, {"subject": "P_02 é", "session": "b"}),
    ]:
        for path, content in members(exported(source, **fields), "bids.zip").items():
            (tree / path).parent.mkdir(parents=True, exist_ok=True)
            (tree / path).write_bytes(content)
    errors, summary = validator_errors(tree)
    assert errors == set()
    assert (len(summary["subjects"]), sorted(summary["sessions"])) == (2, ["a", "b"])

    start = shutil.copytree(tree, tmp_path / "spoilt") / "sub-01/ses-a"
    (start / "anat/sub-01_ses-a_T1map.json").write_text(
        '{"Units": "s"}'
    )  # Only a derivative needs SkullStripped.
    (start / "anat/sub-01_ses-a_T2map.nii.gz").rename(start / "anat/sub-01_ses-a_T9map.nii.gz")
    (start / "fmap/sub-01_ses-a_magnitude.nii.gz").unlink()
    (start / "anat/sub-01_ses-a_M0map.nii.gz").write_bytes(b"no image" * 100)
    wanted = {
        "SIDECAR_KEY_REQUIRED",
        "NOT_INCLUDED",
        "FIELDMAP_WITHOUT_MAGNITUDE_FILE",
        "NIFTI_HEADER_UNREADABLE",
    }
    assert validator_errors(tmp_path / "spoilt")[0] >= wanted

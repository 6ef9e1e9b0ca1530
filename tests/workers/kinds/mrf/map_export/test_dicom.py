"""The DICOM images have the values and the place of the NIfTI files."""

import subprocess
from importlib import resources

import nibabel
import numpy as np
import pytest

from spinsmith_workers.framework.spec import SpecError
from tests.workers.kinds.mrf.map_export.results import (
    GEOMETRIES,
    OBLIQUE,
    assert_same_voxels,
    dicom_series,
    exported,
    members,
    nifti,
    random_maps,
    write_result,
)

pytestmark = pytest.mark.usefixtures("no_figures")
STUDY = {
    "patient_id": "4711",
    "patient_name": "Müller^Jörg",
    "study_uid": "1.2.3.4",
    "study_date": "2024-01-31",
    "frame_of_reference_uid": "1.2.3.5",
}


def pixels_of(series):
    """The places and values by the standard's own equations (PS3.3, C.7.6.2.1.1 and C.11.1)."""
    places, values = [], []
    for image in series:
        across, down = np.reshape(image.ImageOrientationPatient, (2, 3))
        rows, columns = np.indices((image.Rows, image.Columns)).reshape(2, -1, 1)
        between_rows, between_columns = image.PixelSpacing
        places.append(
            image.ImagePositionPatient[:] + across * between_columns * columns + down * between_rows * rows
        )
        values.append(image.pixel_array.ravel() * image.RescaleSlope + image.RescaleIntercept)
    return np.concatenate(places) * [-1, -1, 1], np.concatenate(values)


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_each_pixel_has_the_place_and_the_value_of_a_voxel(tmp_path, geometry):
    shape, affine, is_volume = GEOMETRIES[geometry]
    maps = random_maps(shape)
    series = dicom_series(exported(write_result(tmp_path, maps, affine, is_volume), outputs=["dicom"]))
    assert [*series] == ["T1map", "T2map", "M0map"]
    for name, key, tolerance in (
        ("T1map", "t1_ms", 0.026),
        ("T2map", "t2_ms", 0.0026),
        ("M0map", "proton_density", 3e-11),
    ):
        assert_same_voxels(*pixels_of(series[name]), maps[key] * maps["foreground"], affine, tolerance)
    first = series["T1map"][0]
    across, down = np.reshape(first.ImageOrientationPatient, (2, 3))
    usual = {"sagittal": ([0, 1, 0], [0, 0, -1]), "coronal": ([1, 0, 0], [0, 0, -1])}.get(
        geometry, np.eye(3)[:2]
    )
    assert min(across @ usual[0], down @ usual[1]) > 0.7
    depths = [np.cross(across, down) @ image.ImagePositionPatient for image in series["T1map"]]
    assert depths == pytest.approx(first.SliceLocation + 6 * np.arange(shape[2]), abs=1e-4)
    assert first.SpacingBetweenSlices == pytest.approx(6)
    assert first.SliceThickness == (pytest.approx(6) if is_volume or shape[2] == 1 else None)


def test_every_series_has_the_values_of_its_bids_file_in_a_stated_unit_and_a_window_that_shows_them(folder):
    report = exported(folder, subject="01")
    images = {path.partition("_")[2]: content for path, content in members(report, "bids.zip").items()}
    found = dicom_series(report)
    for name, series in found.items():
        first = series[0]
        (mapping,) = first.RealWorldValueMappingSequence
        unit = mapping.MeasurementUnitsCodeSequence[0].CodeValue
        assert (unit == "ms") == name.endswith(("T1map", "T2map"))
        assert mapping.RealWorldValueSlope == first.RescaleSlope
        volume = nifti(images[f"{name}.nii.gz"]).get_fdata() * (1000 if unit == "ms" else 1)
        assert_same_voxels(*pixels_of(series), volume, OBLIQUE, 4e-5 * np.abs(volume).max())
        shades = (volume[volume != 0] - first.WindowCenter) / first.WindowWidth + 0.5
        assert 0.15 < np.median(shades) < 0.85
        assert first.WindowWidth >= 1 or first.VOILUTFunction == "LINEAR_EXACT"
        assert (
            ("SYNTHETIC" in first.ImageType)
            == ("Synthetic" in first.SeriesDescription)
            == ("synthetic" in name)
        )
    assert len({series[0].SeriesNumber for series in found.values()}) == len(found) == 14


def test_a_huge_or_missing_deviation_does_not_cost_the_others_their_digits(tmp_path, maps):
    maps["foreground"][0, :2, 0], maps["t1_sd_ms"][0, :2, 0] = True, (1e9, np.nan)
    report = exported(write_result(tmp_path, maps), outputs=["dicom"])
    volume = np.nan_to_num(maps["t1_sd_ms"]) * maps["foreground"]
    volume = np.minimum(volume, maps["t1_ms"][maps["foreground"]].max())
    assert_same_voxels(*pixels_of(dicom_series(report)["desc-sd_T1map"]), volume, OBLIQUE, 0.026)
    assert any("SD of T1" in remark for remark in report.remarks)


def test_uids_follow_the_content(tmp_path, folder):
    def uids(source, **fields):
        found = dicom_series(exported(source, subject="01", **fields))
        images = [image for series in found.values() for image in series]
        assert len({image.SOPInstanceUID for image in images if image.SOPInstanceUID.is_valid}) == len(images)
        (study,) = {(image.StudyInstanceUID, image.FrameOfReferenceUID) for image in images}
        return {*study}, {name: series[0].SeriesInstanceUID for name, series in found.items()}

    source = write_result(tmp_path / "first", random_maps())
    (study, series), (same, changed) = uids(source), uids(source, t2_weighted={"te_ms": 60})
    assert same == study
    assert [name for name in series if series[name] != changed[name]] == ["desc-synthetic_T2w"]
    other, others = uids(write_result(tmp_path / "second", random_maps(seed=1)))
    assert not other & study
    assert not {*others.values()} & {*series.values()}


def test_the_maps_join_a_study_with_the_stated_thickness_and_field(folder):
    report = exported(folder, dicom=STUDY, slice_thickness_mm=4, field_strength_t=1.5, outputs=["dicom"])
    image = dicom_series(report)["T1map"][1]
    found = (
        image.PatientID,
        image.PatientName,
        image.StudyInstanceUID,
        image.StudyDate,
        image.FrameOfReferenceUID,
    )
    assert found == ("4711", "Müller^Jörg", "1.2.3.4", "20240131", "1.2.3.5")
    assert (image.SliceThickness, image.MagneticFieldStrength) == (4, 1.5)
    assert "StudyDescription" not in image
    assert report.warnings == []


@pytest.mark.parametrize(
    ("code", "unit", "warnings"), [("aligned", "mm", 0), ("mni", "mm", 0), ("aligned", "unknown", 1)]
)
def test_maps_with_no_place_say_so_and_cannot_share_a_frame_of_reference(tmp_path, code, unit, warnings):
    maps = random_maps()
    folder = write_result(tmp_path, maps, code=code, unit=unit)
    report = exported(folder, subject="01", outputs=["bids", "dicom"])
    series = dicom_series(report)["T1map"]
    assert_same_voxels(*pixels_of(series), maps["t1_ms"] * maps["foreground"], OBLIQUE, 0.026)
    assert "no true place" in series[0].SeriesDescription
    assert (len(report.warnings), report.metrics["placed"]) == (warnings, False)
    header = nifti(members(report, "bids.zip")["sub-01/anat/sub-01_T1map.nii.gz"]).header
    assert header.get_xyzt_units()[0] == unit
    assert 1 not in (header["sform_code"], header["qform_code"])
    assert "left and right" in exported(folder, dicom=STUDY | {"frame_of_reference_uid": None}).warnings[-1]
    with pytest.raises(SpecError, match=r"dicom.frame_of_reference_uid: .* not known"):
        exported(folder, dicom=STUDY)


@pytest.mark.slow
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_dcm2niix_gets_the_values_and_the_place_of_the_nifti_files(tmp_path, geometry):
    shape, affine, is_volume = GEOMETRIES[geometry]
    folder = write_result(tmp_path / "result", random_maps(shape, every=True), affine, is_volume)
    report = exported(folder, subject="01", slice_thickness_mm=None if geometry != "oblique" else 4)
    for path, content in members(report, "dicom.zip").items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_bytes(content)
    command = [
        resources.files("dcm2niix") / "dcm2niix",
        "-g",
        "i",
        "-b",
        "n",
        "-f",
        "%s",
        "-o",
        tmp_path,
        tmp_path / "sub-01",
    ]
    subprocess.run(command, check=True, capture_output=True)
    images = {path.partition("_")[2]: content for path, content in members(report, "bids.zip").items()}
    for name, series in dicom_series(report).items():
        (path,) = tmp_path.glob(f"{series[0].SeriesNumber}*.nii")
        theirs, ours = nibabel.load(path), nifti(images[f"{name}.nii.gz"])
        volume = ours.get_fdata() * (1000 if name.endswith(("T1map", "T2map")) else 1)
        values = np.atleast_3d(theirs.get_fdata())
        places = nibabel.affines.apply_affine(theirs.affine, np.indices(values.shape).reshape(3, -1).T)
        assert_same_voxels(places, values.ravel(), volume, ours.affine, 4e-5 * np.abs(volume).max())

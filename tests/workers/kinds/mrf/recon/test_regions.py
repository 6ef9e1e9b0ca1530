import io

import numpy as np
import pytest
from nibabel import Nifti1Image

from spinsmith.packer import Packer
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.registry import parse_job
from tests.workers.kinds.mrf.recon.scans import FLIP_DEG, LABELS, SHAPE, TR_MS, job, reconstruct, series

TABLE = b"index\tname\n0\tbackground\n1\tliver\n2\tlesion\n3\tblood\n"
NO_LESION = np.where(LABELS == 2, 0, LABELS)


def image(values, labels=None, affine=None, **fields):
    """A spec's reference to an image, and the regions that it gives in a scan with these fields."""
    if affine is None:
        np.save(stream := io.BytesIO(), values)
    content = (
        stream.getvalue() if affine is None else Nifti1Image(values.astype(np.float32), affine).to_bytes()
    )
    table = {"file": "dseg.tsv"} if isinstance(labels, bytes) else labels
    document = {
        "kind": "mrf-reconstruction",
        "simulation": {},
        "matrix": SHAPE,
        "schedule": {"flip_deg": FLIP_DEG.tolist(), "tr_ms": TR_MS.tolist()},
        "regions": {"organs": {"file": "image", "labels": table}},
    }
    return parse_job(
        document | fields, {"image": content, "dseg.tsv": labels}.__getitem__
    ).spec.inputs.regions


def counts(regions):
    return {name: int(mask.sum()) for name, mask in regions.masks.items()}


def count(*labels):
    return int(np.isin(LABELS, labels).sum())


@pytest.mark.parametrize(
    "labels",
    [
        TABLE,
        ["liver", "lesion", "blood"],
        ["Background", "liver", "lesion", "blood"],
        {"1": "liver", "2": "lesion", "3": "blood"},
    ],
)
def test_each_named_label_is_a_region_whether_the_image_has_it_or_not(labels):
    regions = image(NO_LESION * 1.00001, labels)
    assert list(counts(regions).items()) == [("liver", count(1)), ("lesion", 0), ("blood", count(3))]
    assert regions.warnings == regions.remarks == []
    assert counts(image(0 * LABELS, labels)) == {"liver": 0, "lesion": 0, "blood": 0}


def test_an_absent_region_has_no_values_and_the_others_have_their_own(no_figures):
    masks = {"liver": LABELS == 1, "lesion": LABELS == 9, "blood": LABELS == 3}
    _, report = reconstruct(images=series(), regions=masks)
    liver, lesion, blood = report.metrics["regions"]
    assert (lesion["voxels"], lesion["t1_ms"]) == (0, {"mean": None, "sd": None, "median": None})
    assert [liver["t1_ms"]["mean"], blood["t1_ms"]["mean"]] == pytest.approx([600, 1500], rel=1e-3)
    assert liver["label"] == 1
    assert "field_strength_t" not in report.metrics, "it is only assumed"
    assert any(remark.endswith("no values: lesion.") for remark in report.remarks)


def test_unnamed_labels_keep_their_numbers_and_an_image_of_one_value_is_a_mask():
    assert list(image(NO_LESION).masks) == ["organs 1", "organs 3"]
    assert image(3 * (LABELS == 3)).labels == {"organs": 3}
    for inside in 1, 100, 255, 0.8:
        assert counts(image(inside * (LABELS == 3))) == {"organs": count(3)}


def test_a_table_that_was_found_beside_a_mask_of_fractions_is_passed_over():
    found = {"regions": {"organs": {"file": "image", "sidecar": {"file": "dseg.tsv"}}}}
    assert counts(image(0.8 * (LABELS == 3), TABLE, **found)) == {"organs": count(3)}


def test_labels_of_one_name_are_joined_and_those_of_none_are_told_of():
    assert counts(image(LABELS, {"1": "kidney", "3": "kidney"})) == {"kidney": count(1, 3)}
    regions = image(LABELS, b"index\tname\n0\tliver\n1\tlesion\n2\tblood")
    assert list(regions.masks) == ["lesion", "blood", "organs 3"]
    assert "shifted by one" in regions.warnings[0]
    atlas = "".join(f"{label}\tpart {label}\n" for label in range(999)).encode()
    assert list(image(LABELS, atlas).masks) == ["part 1", "part 2", "part 3"]


def test_two_images_that_share_a_name_keep_their_regions_apart():
    own = {"file": "image", "labels": {"1": "liver"}}
    other = {"file": "image", "labels": {"2": "liver", "3": "blood"}}
    found = counts(image(LABELS, regions={"a": own, "b": other}))
    assert found == {"a liver": count(1), "b liver": count(2), "blood": count(3)}
    with pytest.raises(SpecError, match=r"^regions\.a 1: makes a second region"):
        job(images=series(), regions={"a": LABELS, "a 1": LABELS > 0})


@pytest.mark.parametrize(
    ("values", "labels", "message"),
    [
        (LABELS, ["liver", "lesion"], r"regions.organs.labels: .* also has 3"),
        (LABELS, {"liver": 1}, r"regions.organs.labels: has 'liver' as a label"),
        (LABELS, "dseg.tsv", r"regions.organs.labels: should be a list"),
        (LABELS, b"a\tb\n1\t2", r"regions.organs.labels: dseg.tsv starts with"),
        (LABELS / 2, TABLE, r"regions.organs: .* holds fractions"),
    ],
)
def test_names_that_may_be_wrong_are_refused(values, labels, message):
    with pytest.raises(SpecError, match=f"^{message}"):
        image(values, labels)


def test_erosion_is_in_millimetres_along_each_axis():
    block = np.pad(np.ones((3, 12, 8)), ((1, 1), (2, 2), (2, 2)))
    for sides, expected in ((1, 2, 5), 3 * 8 * 6), ((2, 1, 3), 1 * 10 * 4):
        assert counts(image(block, voxel_size_mm=sides, region_erosion_mm=2)) == {"organs": expected}
    # A single slice has no edge across it, however thin it is.
    assert counts(image(block[1], voxel_size_mm=(1, 1, 1), region_erosion_mm=2)) == {"organs": 8 * 4}
    gone = image(block[1], voxel_size_mm=(1, 1, 1), region_erosion_mm=5)
    assert (counts(gone), gone.remarks) == (
        {"organs": 0},
        ["The erosion by 5 mm left nothing of these regions: organs."],
    )
    with pytest.raises(SpecError, match=r"^region_erosion_mm: .* add voxel_size_mm"):
        job(images=series(), regions={"all": LABELS > 0}, region_erosion_mm=1)


def test_a_fine_image_is_eroded_across_a_thick_slice_and_a_lesion_beside_that_is_absent():
    """The slice spans -4 to 4 mm. The liver ends at 1 mm in its first eight rows, and the lesion starts at 6 mm."""
    labels = np.ones((32, 24, 20))
    labels[:16, :, 11:], labels[..., 16:] = 0, 2
    affine = np.diag([2.0, 2, 1, 1])
    affine[:3, 3] = -33, -25, -9.5
    scan = {"affine": affine, "voxel_size_mm": (4, 4, 8)}
    assert counts(image(labels, ["liver", "lesion"], **scan)) == {"liver": 16 * 12, "lesion": 0}
    assert counts(image(labels, ["liver", "lesion"], **scan, region_erosion_mm=1.9))["liver"] == 8 * 12
    assert counts(image(labels == 2, **scan)) == {"organs": 0}
    with pytest.raises(SpecError, match="lies outside the scan"):
        image(labels, **scan | {"affine": affine + 500 * np.eye(4, k=3)})


def test_the_client_finds_the_nearest_table_that_belongs_to_an_image(tmp_path):
    path = "masks/sub-01/ses-a/anat/sub-01_ses-a_desc-organs_dseg.nii.gz"
    (tmp_path / path).parent.mkdir(parents=True)
    (tmp_path / path).write_bytes(b"image")

    def packed(document):
        return Packer(tmp_path, lambda name, stream: stream.read().decode()).pack(document)

    for stranger in "dseg.tsv", "masks/desc-vessels_dseg.tsv", "masks/sub-01/sub-02_dseg.tsv":
        (tmp_path / stranger).write_text(stranger)
    assert packed({"regions": {"organs": {"file": path}}}) == {"regions": {"organs": {"file": "image"}}}
    tables = ["masks/dseg.tsv", "masks/desc-organs_dseg.tsv", "masks/sub-01/sub-01_dseg.tsv"]
    for table in [*tables, path.replace(".nii.gz", ".tsv")]:
        (tmp_path / table).write_text(table)
        assert packed({"regions": {"organs": tmp_path / path}})["regions"]["organs"]["sidecar"] == {
            "file": table
        }
    own = packed({"subjects": {"01": {"regions.organs.file": path}}})["subjects"]["01"]
    assert own["regions.organs.sidecar"] == {"file": table}
    with pytest.warns(UserWarning, match="without their sidecars"):
        assert packed({"grid": {"regions.organs.file": [path]}}) == {
            "grid": {"regions.organs.file": ["image"]}
        }


def test_stated_names_come_before_a_found_table_and_a_broken_one_is_warned_of():
    found = {"file": "image", "sidecar": {"file": "dseg.tsv"}}
    assert list(image(LABELS, TABLE, regions={"a": found}).masks) == ["liver", "lesion", "blood"]
    assert list(image(LABELS, TABLE, regions={"a": found | {"labels": {"2": "cyst"}}}).masks) == ["cyst"]
    broken = image(LABELS, b"onset\tduration", regions={"a": found})
    assert list(broken.masks) == ["a 1", "a 2", "a 3"]
    assert "dseg.tsv starts with" in broken.warnings[0]

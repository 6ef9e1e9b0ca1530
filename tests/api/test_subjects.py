import os

import pytest

from spinsmith import InputError
from spinsmith.subjects import with_subjects

SCANS = "raw/sub-{subject}/ses-{session}"
BASE = {
    "kind": "k",
    "kspace": {"file": f"{SCANS}/meas_*.dat"},
    "regions": {"L. lobe": {"file": "labels/{subject}_dseg.nii", "key": "of_{session}"}},
    "pulseq": {"file": "scan.seq"},
}
FILES = [
    *(f"raw/sub-{n}/ses-{s}/meas_{n}{s}.dat" for n in ("10", "2") for s in "ab"),
    *("labels/10_dseg.nii", "labels/2_dseg.nii", "raw/README", "raw/sub-2/ses-a/.meas_hidden.dat"),
]


@pytest.fixture(params=["a folder", "a list"])
def find(request, tmp_path):
    def found(source, files=FILES, base=BASE, **rest):
        for name in files:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).touch()
        campaign = {"base": base, "subjects_from": source, **rest}
        return with_subjects(campaign, tmp_path if request.param == "a folder" else files)

    return found


@pytest.mark.parametrize(
    "source", [{"bids": "./raw/"}, {"pattern": SCANS}, {"pattern": BASE["kspace"]["file"]}]
)
def test_each_scan_gets_its_own_files(find, source):
    campaign = find(
        source, then={"next": {"kind": "k", "title": "{subject}", "data": {"job": "base", "file": "x"}}}
    )
    assert list(campaign["subjects"]) == list(campaign["parts"]) == ["2/a", "2/b", "10/a", "10/b"]
    assert campaign["parts"]["10/b"] == {"subject": "10", "session": "b"}
    assert campaign["subjects"]["10/b"] == {
        "kspace": {"file": "raw/sub-10/ses-b/meas_10b.dat"},
        "regions": {"L. lobe": {"file": "labels/10_dseg.nii", "key": "of_b"}},
        "then.next.title": "10",
    }
    assert campaign["base"] == {"kind": "k", "pulseq": {"file": "scan.seq"}}
    assert "subjects_from" not in campaign


def test_a_data_set_needs_no_sessions_and_a_pattern_may_have_other_parts(find):
    base = {"data": {"file": "sub-{subject}/x.npy"}}
    assert find({"bids": "."}, ["sub-01/x.npy"], base)["parts"] == {"01": {"subject": "01"}}
    pattern = "{site}/{subject}/{subject}_run-{run}.npy"
    parts = find(
        {"pattern": pattern}, ["A/p_1/p_1_run-2.npy", "A/p_1/q_run-3.npy"], {"data": {"file": pattern}}
    )
    assert parts["parts"] == {"p_1/A/2": {"subject": "p_1", "site": "A", "run": "2"}}


def test_every_scan_that_lacks_a_file_is_named_and_can_be_left_out(find):
    odd = [
        "raw/sub-3/ses-a/meas_1.dat",
        "raw/sub-4/notes.txt",
        "raw/sub-2/ses-c/notes.txt",
        "labels/5_dseg.nii",
    ]
    files, source = [*FILES, *odd, "raw/sub-10/ses-b/meas_again.dat"], {"pattern": BASE["kspace"]["file"]}
    with pytest.raises(InputError) as refusal:
        find(source, files)
    assert [problem["message"] for problem in refusal.value.problems[:-1]] == [
        "2/c lacks raw/sub-2/ses-c/meas_*.dat",
        "3/a lacks labels/3_dseg.nii",
        "4 lacks raw/sub-4/ses-{session}/meas_*.dat",
        "5 lacks raw/sub-5/ses-{session}/meas_*.dat",
        "10/b has several of raw/sub-10/ses-b/meas_*.dat: meas_10b.dat, meas_again.dat",
    ]
    assert 'exclude: ["2/c", "3/a", "4", "5", "10/b"]' in str(refusal.value)
    own = {"10/b": {"kspace": {"file": "chosen.dat"}}, "10": {"rank": 5}}
    campaign = find(source | {"exclude": ["2/c", 3, "4", "5"]}, files, subjects=own)
    assert list(campaign["subjects"]) == ["2/a", "2/b", "10/a", "10/b"]
    assert [fields.get("rank") for fields in campaign["subjects"].values()] == [None, None, 5, 5]
    assert campaign["subjects"]["10/b"]["kspace"] == {"file": "chosen.dat"}


@pytest.mark.parametrize(
    ("source", "base", "message"),
    [
        ("raw", BASE, "should be {pattern"),
        ({"pattern": "raw/sub-*"}, BASE, "has no {subject}"),
        ({"pattern": "rwa/{subject}/{session}"}, {"data": "{subject}{session}"}, "nothing matches"),
        ({"bids": "raw"}, {"data": {"file": "{subject}/{sesion}"}}, "base.data: has no part {sesion}"),
        ({"bids": "raw"}, {"data": {"file": "labels/{subject}_dseg.nii"}}, "would get the same result"),
        ({"bids": "raw", "exclude": ["02"]}, BASE, "'02' is none of the scans"),
        ({"bids": "raw", "exclude": ["2", "10"]}, BASE, "leaves no subject"),
    ],
)
def test_a_mistake_is_named(find, source, base, message):
    with pytest.raises(InputError) as refusal:
        find(source, base=base)
    assert message in str(refusal.value)


def test_a_subject_whose_folder_is_empty_is_named(tmp_path):
    (tmp_path / "raw/a").mkdir(parents=True)
    (tmp_path / "raw/README").touch()
    pattern = "raw/{subject}/x.npy"
    with pytest.raises(InputError) as refusal:
        with_subjects({"base": {"data": {"file": pattern}}, "subjects_from": {"pattern": pattern}}, tmp_path)
    assert refusal.value.lacking == {"a": "lacks raw/a/x.npy"}


def test_an_absolute_pattern_passes_over_the_folder_of_the_results(tmp_path):
    for name in "a/x.npy", "a/.spinsmith.json", "out/.spinsmith.json", "out/jobs", "begun/.spinsmith":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    pattern = tmp_path / "{subject}" / "x.npy"
    campaign = with_subjects(
        {"base": {"data": pattern}, "subjects_from": {"pattern": pattern}}, tmp_path / "a"
    )
    assert campaign["subjects"] == {"a": {"data": {"file": os.fspath(tmp_path / "a/x.npy")}}}

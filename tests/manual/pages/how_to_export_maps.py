import nibabel
import numpy as np
import pydicom
import pytest

from spinsmith_workers.inline import run_inline
from tests.manual.pages.scanned_brain import LABELS, WHITE_MATTER_MS, metrics, scan
from tests.workers.formats.scanner_files import image

PICTURES = {"synthetic-images.png": "exported/synthetic.png"}
STUDY = {"StudyInstanceUID": "1.2.3.4", "StudyDate": "20240131", "FrameOfReferenceUID": "1.2.3.5"}


def prepare(folder):
    scan(folder)
    spec = {"kind": "mrf-reconstruction", "pulseq": {"file": "sequence.seq"}, "kspace": {"file": "scan.dat"}}
    (folder / "scan").mkdir()
    for name, content in run_inline(spec, folder).files.items():
        (folder / "scan" / name).write_bytes(content)
    image(np.ones((4, 4)), **STUDY).save_as(folder / "localiser.dcm", enforce_file_format=True)


def check(folder):
    assert all(metrics(folder / name)["placed"] for name in ("exported", "joined"))
    t1 = nibabel.load(folder / "exported/bids/sub-01/ses-baseline/anat/sub-01_ses-baseline_T1map.nii.gz")
    assert 1e3 * np.median(t1.get_fdata()[LABELS == 1]) == pytest.approx(WHITE_MATTER_MS[0], rel=0.05)
    assert any(folder.glob("exported/dicom/**/*.dcm"))
    joined = pydicom.dcmread(next(folder.glob("joined/dicom/**/*.dcm")))
    assert {keyword: joined.get(keyword) for keyword in STUDY} == STUDY

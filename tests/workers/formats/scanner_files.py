"""Siemens raw data and DICOM of a patient, written by twixtools and pydicom."""

import contextlib
import io
import struct

import numpy as np
import pydicom
import twixtools
from pydicom.dataset import Dataset

PATIENT = "Testperson^Zyx"
AXIAL = np.sqrt(0.5), 0, 0, np.sqrt(0.5)


def readout(values, *flags, centre=(0, 0, 0), quaternion=AXIAL, slice_counter=0):
    block = twixtools.mdb.Mdb_local(np.asarray(values, np.complex64))
    for flag in flags:
        block.add_flag(flag)
    place = block.mdh.SliceData
    place.SlicePos.Sag, place.SlicePos.Cor, place.SlicePos.Tra = centre
    place.Quaternion[:], block.mdh.Counter.Sli = quaternion, slice_counter
    return block


def write_twix(path, *measurements, signature="", tesla=2.89):
    text = (
        f'<ParamString."tPatientName">  {{ "{PATIENT}"  }}\n<ParamString."tPatientPosition">  {{ "HFS"  }}\n'
        f'<ParamString."tSequenceVariant">  {{ "{signature}"  }}\nsProtConsistencyInfo.flNominalB0\t = \t{tesla}\n'
    ).encode()
    body = b"Config\0" + struct.pack("<I", len(text)) + text
    header = np.frombuffer(struct.pack("<II", 8 + len(body), 1) + body, np.uint8)
    entry = np.zeros(1, twixtools.hdr_def.MrParcRaidFileEntry)[0]
    entry["patName_"] = PATIENT
    path.unlink(missing_ok=True)
    with contextlib.redirect_stdout(io.StringIO()):
        twixtools.write_twix(
            [{"hdr_str": header, "mdb": each, "raidfile_hdr": entry} for each in measurements], str(path)
        )
    return path


def image(pixels, number=1, z_mm=0.0, part="M", series=3, **more):
    """An axial image with pixels of 2 by 3 mm."""
    file = Dataset()
    file.set_pixel_data(np.asarray(pixels).round().astype(np.uint16), "MONOCHROME2", more.pop("bits", 16))
    file.SOPClassUID, file.PatientName, file.PatientID = pydicom.uid.MRImageStorage, PATIENT, PATIENT[:10]
    file.add_new((0x0029, 0x1020), "OB", PATIENT.encode())
    file.ImageType, file.SeriesNumber, file.InstanceNumber = ["ORIGINAL", "PRIMARY", part], series, number
    file.ImageOrientationPatient, file.ImagePositionPatient = [1, 0, 0, 0, 1, 0], [-10, -20, z_mm]
    file.PixelSpacing, file.SliceThickness = [2, 3], 5
    file.update(more)
    return file


def phase_image(radians, *arguments, **more):
    """As Siemens stores it."""
    stored = (np.round(np.asarray(radians) * 2048 / np.pi) + 2048) % 4096
    return image(
        stored, *arguments, part="P", series=4, bits=12, RescaleSlope=2, RescaleIntercept=-4096, **more
    )


def write_dicom(folder, images):
    """In an order of names that is not theirs."""
    folder.mkdir(exist_ok=True)
    (folder / "notes.txt").write_text(PATIENT)
    for name, each in zip(np.random.default_rng(0).permutation(len(images)), images, strict=True):
        each.save_as(folder / f"{PATIENT[:10]}.MR.{name}.IMA", enforce_file_format=True)
    return folder

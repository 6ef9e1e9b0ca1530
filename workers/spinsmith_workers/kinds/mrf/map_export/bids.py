"""The images as a BIDS derivative data set. Those of many scans can be unpacked into one folder."""

import json
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_workers.formats.nifti_writer import write_nifti
from spinsmith_workers.kinds.mrf.map_export.images import ExportedImage, ExportedImages
from spinsmith_workers.kinds.mrf.map_export.source import MapSource

_BIDS_VERSION = "1.11.1"
_IGNORED = "".join(f"*_{suffix}.*\n" for suffix in ("BPFmap", "FFmap", "OFFRESmap"))
"""BIDS has no suffix for these maps."""
_README = """\
Maps from MR fingerprinting, written by Spinsmith as a BIDS derivative data set.

T1map and T2map are in seconds. M0map is the proton density, in the unit of the raw data. Each image's sidecar gives
its unit. A voxel of air, or one that has no value, is zero.

desc-foreground_mask marks the object, and desc-edge_mask those of its voxels whose values are only bounds, since they
lie at an end of the dictionary. Files with desc-sd hold standard deviations. Images with desc-synthetic were not
acquired, but computed from the maps.

BIDS has no names for the bound pool's fraction (BPFmap), the fat fraction (FFmap) and the off-resonance of balanced
SSFP (OFFRESmap), so .bidsignore lists them.
"""
_MASKS = {
    "foreground": ("foreground", "The voxels that hold the object, and not air or pure fat."),
    "at_edge": ("edge", "The voxels at an end of the dictionary, whose values are only bounds."),
}
_SYNTHETIC_FROM = "anat/T1map", "anat/T2map", "anat/M0map"


def nifti_of(source: MapSource, volume: NDArray[Any], title: str) -> bytes:
    """An image on the voxels of the maps, which claims no more about their place than the source does."""
    return write_nifti(volume, source.grid.affine, source.grid.space, has_size=source.has_size, title=title)


def bids_files(images: ExportedImages) -> Iterator[tuple[str, bytes]]:
    """Each file by its path. Those at the top are the same for every scan."""
    spec, source = images.spec, images.source
    yield "dataset_description.json", _json(_description())
    yield "README", _README.encode()
    yield ".bidsignore", _IGNORED.encode()

    def path(name: str) -> str:
        folder, _, ending = name.partition("/")
        return f"{spec.labels.folder}/{folder}/{spec.labels.stem}_{ending}"

    def pair(
        name: str, volume: NDArray[Any], title: str, sidecar: dict[str, Any]
    ) -> Iterator[tuple[str, bytes]]:
        yield f"{path(name)}.nii.gz", nifti_of(source, volume, title)
        yield (
            f"{path(name)}.json",
            _json({key: value for key, value in sidecar.items() if value not in (None, [])}),
        )

    def sources(*names: str) -> dict[str, Any]:
        return {"Sources": [f"bids::{path(name)}.nii.gz" for name in names]}

    for image in images.all:
        kind, sidecar = image.kind, _sidecar(images, image)
        values = image.values() / np.float32(1e3 if kind.unit == "ms" else 1)
        yield from pair(
            kind.bids, values, kind.title, sidecar | (sources(*_SYNTHETIC_FROM) if image.times_ms else {})
        )
        if image.key == "b0_hz":  # BIDS wants an image of the anatomy beside a field map.
            density = next(each for each in images.maps if each.key == "proton_density")
            sidecar = _sidecar(images, density) | sources(density.kind.bids)
            yield from pair("fmap/magnitude", density.values(), density.kind.title, sidecar)
    for key, (label, description) in _MASKS.items():
        if key in source.stored:
            mask = (images.inside & (source.volume(key) > 0)).astype(np.uint8)
            sidecar = {"Description": description, "Type": "ROI"}
            yield from pair(f"anat/desc-{label}_mask", mask, "Mask", sidecar)


def _description() -> dict[str, Any]:
    return {
        "Name": "Spinsmith maps",
        "BIDSVersion": _BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [
            {
                "Name": "Spinsmith",
                "Version": metadata.version("spinsmith"),
                "Description": "Quantitative maps from MR fingerprinting.",
            }
        ],
    }


def _sidecar(images: ExportedImages, image: ExportedImage) -> dict[str, Any]:
    spec, kind = images.spec, image.kind
    equation = f"The spin-echo equation with ideal pulses, times {images.synthetic_scale:g}"
    return {
        "Description": " ".join(filter(None, [kind.description, spec.source.doubt_of_place])),
        "Units": "s" if kind.unit == "ms" else kind.unit,
        "SkullStripped": False,
        "MagneticFieldStrength": spec.field_strength_t,
        "SliceThickness": spec.slice_thickness_mm,
        "EstimationAlgorithm": equation if image.times_ms else spec.algorithm,
        # BIDS keeps RepetitionTime for the time between the volumes of a series.
        **{
            name.replace("RepetitionTime", "RepetitionTimeExcitation"): ms / 1e3
            for name, ms in image.times_ms.items()
        },
        "ReconstructionWarnings": spec.source_warnings,
    }


def _json(document: dict[str, Any]) -> bytes:
    return json.dumps(document, indent=2).encode() + b"\n"

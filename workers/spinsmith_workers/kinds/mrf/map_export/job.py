"""`map-export`: a reconstruction's maps as BIDS and DICOM, with synthetic weighted images."""

import math

from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.report import Report
from spinsmith_workers.framework.report_only import ReportOnlyJob, Unstarted
from spinsmith_workers.kinds.mrf.map_export.spec import MapExportSpec

# Measured on a slice and on a volume of 200 voxels a side; the constant part is the imports and the figures.
_BASE_S, _VOXEL_S = 1.5, 4e-6
_BASE_BYTES, _VOXEL_BYTES = 300_000_000, 160


class MapExport(ReportOnlyJob[MapExportSpec]):
    """Writes a reconstruction's maps as BIDS and DICOM, with synthetic T1-weighted, T2-weighted and FLAIR images."""

    spec_type = MapExportSpec
    guide = Guide(
        title="Map export",
        method="The maps keep their voxels and their place, and air is set to zero. BIDS has them in single "
        "precision, with times in seconds. DICOM has them as 16-bit MR images, with times in milliseconds. The "
        "synthetic images follow from T1, T2 and M0 by the equations of a spin echo with ideal pulses.",
        first=("subject", "session", "run", "outputs", "maps.file", "geometry.file", "field_strength_t"),
        metrics={
            "label": ("Start of the files' names", ""),
            "images": ("Maps and images written", ""),
            "slices": ("Slices", ""),
            "object_voxels": ("Voxels of the object", ""),
            "placed": ("Placed in the scanner's coordinates", ""),
            "flair_ti_ms": ("Inversion time of FLAIR", "ms"),
            "fluid_t1_ms": ("T1 of the fluid in the maps", "ms"),
            "synthetic_scale": ("Factor on the synthetic images", ""),
        },
    )

    def memory_bytes(self) -> int:
        return _BASE_BYTES + _VOXEL_BYTES * math.prod(self.spec.source.grid.shape)

    def core_seconds(self) -> float:
        return _BASE_S + _VOXEL_S * math.prod(self.spec.source.grid.shape)

    def report(self, state: Unstarted) -> Report:
        from spinsmith_workers.kinds.mrf.map_export.report import map_export_report

        return map_export_report(self.spec)

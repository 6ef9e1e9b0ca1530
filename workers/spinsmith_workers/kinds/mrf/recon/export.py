"""The `map-export` spec for a finished reconstruction."""

from typing import Any

from spinsmith_kernels.base.constants import USUAL_FIELD_T
from spinsmith_workers.framework.job import Export

_FILES = {"maps": "maps.npz", "geometry": "t1_ms.nii.gz"}
_ONCE_MISPLACED = "the NIfTI files do not"
"""Earlier results lack the metric `slices_misplaced`, and have a warning with these words."""


def map_export(result: dict[str, Any]) -> Export:
    """The export of the maps beside a `result.json`, with all that it knows for certain of their scan."""
    spec, pulseq = result["spec"], result["spec"].get("pulseq") or {}
    if "residual" not in result["metrics"]:
        raise ValueError("that scan gave a plain image and no maps; its image.nii.gz needs no export")
    # Earlier results lack the metric. Their spec has the usual field also if it stated none, whatever the data say.
    strength = (spec.get("scanner") or {}).get("field_strength_t")
    strength = strength if strength != USUAL_FIELD_T or spec["simulation"] else None
    version = result["versions"]["spinsmith"]
    known = {
        "field_strength_t": result["metrics"].get("field_strength_t")
        or pulseq.get("field_strength_t")
        or strength,
        "algorithm": f"MR fingerprinting, reconstructed by the method {spec['method']} of Spinsmith {version}",
        "source_warnings": result["warnings"],
        "slices_misplaced": result["metrics"].get("slices_misplaced")
        or any(_ONCE_MISPLACED in warning for warning in result["warnings"]),
    }
    files = {field: {"file": name} for field, name in _FILES.items()}
    return Export(files | {field: value for field, value in known.items() if value}, [*_FILES.values()])

"""Specs and checkpoints of earlier releases, as they are read today."""

from typing import Any

import numpy as np

from spinsmith_workers.kinds.mrf.recon.sections import MAX_COILS, measured_b1
from spinsmith_workers.kinds.mrf.recon.spec import DEFAULT_METHOD, ReconstructionSpec

_DEFAULTS_OF_VERSION_1 = {
    "method": "flor-ii",
    "initial_mz": -0.95,
    "rf_phase_sign": -1,
    "noise_sd": 0.0,
    "virtual_coils": MAX_COILS,
    "magnitude": False,
    "use_affines": False,
}


def spec_from_version_1(document: dict[str, Any]) -> dict[str, Any]:
    """That version ignored the noise, used each coil as it was, and took every array as stored."""
    dictionary = document.get("dictionary", {})
    if isinstance(dictionary, dict):
        document = document | {"dictionary": {"b1": [1.0]} | dictionary}
    return _DEFAULTS_OF_VERSION_1 | document


def spec_from_version_2(document: dict[str, Any]) -> dict[str, Any]:
    """That version stopped its default method sooner. FLOR, the other default, still stops there."""
    is_usual = document.get("method", DEFAULT_METHOD) == DEFAULT_METHOD
    return (
        document | {"max_iterations": 300}
        if is_usual and document.get("max_iterations") is None
        else document
    )


def state_from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """That version had one sign of RF phases, and kept no misfit for the voxels that it had matched."""
    for subspace in filter(None, [state["subspace"], *(work["own"] for work in state["working"])]):
        follows = subspace.pop("receiver_follows_rf")
        subspace["convention"] = {
            "__type__": "Convention",
            "receiver_follows_rf": follows,
            "rf_phase_sign": -1,
        }
    for maps in filter(None, (work["maps"] for work in state["working"] + state["finished"])):
        maps["misfit"] = np.full_like(maps["signal"], np.nan)
    return state


def state_from_version_2(state: dict[str, Any], spec: ReconstructionSpec) -> dict[str, Any]:
    """That version misread some inputs. A job that has one starts over, so that no slice keeps wrong values."""
    scan, raw = spec.scan, spec.scan.raw
    b1 = scan.given.get("b1_map")
    misread = (
        scan.maps
        or (b1 and not measured_b1(b1.stack).all())
        or (spec.readouts and spec.readouts.modulation)
        or (raw and (raw.is_reordered or raw.backwards))
        or (raw and raw.k is not None and raw.header.resolved not in (None, raw.header.matrix))
        or (raw and spec.matrix is None and raw.header.matrix not in (None, scan.shape))
    )
    return {"__type__": "State"} if misread else state

"""How released pulse specs and checkpoints are read today.

`docs/reference/earlier-spellings.md` lists the spellings.
"""

from typing import Any, TypeVar

from spinsmith_workers.framework.spec import Spec

PresetSpec = TypeVar("PresetSpec", bound=Spec)


def with_preset(spec: PresetSpec) -> PresetSpec:
    """A spec that has `half_fov_mm` and no preset keeps the paper's problem."""
    given = dict(spec)
    if given["preset"] is not None or given["half_fov_mm"] is None:
        return spec
    return spec._having_chosen(
        "The spec has half_fov_mm and no preset, so it has the preset paper, which adds no safeguards. For a pulse "
        "that is to be played, set preset to scanner.",
        preset="paper",
    )


def design_spec(document: dict[str, Any], version: int) -> dict[str, Any]:
    """Version 1 had only the paper's problem. Version 2 had no safeguard for the edges off resonance."""
    if version == 1:
        return {"preset": "paper"} | document
    preset = document.get("preset") or ("scanner" if document.get("half_fov_mm") is None else "paper")
    if preset == "scanner" and isinstance(safeguards := document.get("safeguards") or {}, dict):
        document["safeguards"] = {"max_off_resonance_edge_error": None} | safeguards
    return document


def design_state(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Version 1 had only the search for free-form pulses, and version 2 no pairs."""
    if version == 2:
        return state
    free_form = state | {"__type__": "FreeFormState"}
    free_form["restart"] = free_form.pop("wave")
    finished = state["round_index"] > 0 and not state["candidates"]
    return {"__type__": "SearchState", "phase": "done" if finished else "free-form", "free_form": free_form}


def export_spec(document: dict[str, Any], version: int) -> dict[str, Any]:
    """Version 1 had the paper's designs and one raster. Version 2 wrote the RF as it was given."""
    if version == 2:
        return {"conjugate_rf": False} | document
    if isinstance(document.get("design"), dict):
        document["design"] = {"preset": "paper"} | document["design"]
    if isinstance(scanner := document.get("scanner", {}), dict):
        document["scanner"] = {"gradient_raster_us": 10} | scanner
    return document

"""The `sequence-export` spec for a finished design or evaluation."""

from typing import Any

from spinsmith_kernels.mrf.design.brain import BRAIN_MATRIX
from spinsmith_workers.framework.job import Export
from spinsmith_workers.kinds.mrf.sections.designed_pulse import KEPT_PULSE
from spinsmith_workers.kinds.mrf.sections.protocol import opening
from spinsmith_workers.sections.scanner import LIMITS, Scanner


def sequence_export(result: dict[str, Any]) -> Export:
    """The export of the schedule in a `result.json`, with the protocol and the scanner that it was scored for."""
    spec, model = result["spec"], result["spec"]["model"]
    if spec.get("pulseq"):
        raise ValueError("that job scored a Pulseq file, which needs no export; play the file itself")
    usual = Scanner().model_dump(mode="json")
    # The file does not depend on the gradients' response, whose own files may be gone.
    scanner = usual | (spec.get("scanner") or {}) | {"girf": None}
    ideal = [each.model_dump() for each in opening(model["initial_mz"], ideal=True)]
    protocol = result["metrics"].get("protocol") or {"excitation": {"shape": "ideal"}, "preparations": ideal}
    files = [] if "schedule" in spec else ["schedule.csv"]
    if protocol["excitation"].get("pulse"):
        protocol = protocol | {"excitation": protocol["excitation"] | {"pulse": {"file": KEPT_PULSE}}}
        files.append(KEPT_PULSE)
    columns = {key: {"file": "schedule.csv"} for key in ("flip_deg", "phase_deg", "tr_ms", "te_ms")}
    fields = {
        "scanner": {key: value for key, value in scanner.items() if key in LIMITS or value != usual.get(key)},
        "schedule": spec.get("schedule", columns),
        "te_ms": model["te_ms"],
        "arm_order": "in-turn",
        "protocol": _stated(protocol),
        "matrix": result["metrics"].get("matrix", None if model["phantom"]["labels"] else BRAIN_MATRIX),
        "trajectory": {
            key: value for key, value in model["trajectory"].items() if value and key != "density"
        },
    }
    fields |= {key: spec[key] for key in ("field_of_view_mm", "dwell_us", "unknowns") if spec.get(key)}
    return Export(fields, files)


def _stated(value: Any) -> Any:
    """A part of a spec without the keys that are null, since people read and edit an export's spec."""
    if isinstance(value, dict):
        return {key: _stated(item) for key, item in value.items() if item is not None}
    return [_stated(item) for item in value] if isinstance(value, list) else value

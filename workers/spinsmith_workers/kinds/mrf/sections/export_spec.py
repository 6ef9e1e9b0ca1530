"""The `sequence-export` spec for a finished design or evaluation."""

from typing import Any

from spinsmith_workers.framework.job import Export

_BRAIN_MATRIX = 256


def sequence_export(result: dict[str, Any]) -> Export:
    """The export of the schedule in a `result.json`, for the scan that it was scored on."""
    spec, model = result["spec"], result["spec"]["model"]
    columns = {key: {"file": "schedule.csv"} for key in ("flip_deg", "phase_deg", "tr_ms", "te_ms")}
    fields = {
        "scanner": {"max_gradient_mt_per_m": 40, "max_slew_t_per_m_per_s": 150, "max_b1_ut": 20},
        "schedule": spec.get("schedule", columns),
        "te_ms": model["te_ms"],
        "inversion": model["initial_mz"] < 0,
        "matrix": result["metrics"].get("matrix", None if model["phantom"]["labels"] else _BRAIN_MATRIX),
        "trajectory": {
            key: value for key, value in model["trajectory"].items() if value and key != "density"
        },
    }
    return Export(fields, [] if "schedule" in spec else ["schedule.csv"])

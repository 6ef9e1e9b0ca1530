"""The spec that exports the design of a finished job."""

from typing import Any

_SEARCH_FIELDS = "start_pulse", "fixed_gradient", "start", "starts", "generations", "solver", "name", "seed"
_BRAIN_MATRIX = 256


def export_spec(result: Any) -> tuple[dict[str, Any], list[str]]:
    """The spec for the content of a `result.json`, and the result's files that it names; or a `ValueError`."""
    try:
        spec = result["spec"]
        if spec["kind"] == "pulse-design":
            export, files = _pulse(spec), ["pulse.npz"]
        elif spec["kind"] in ("sequence-design", "sequence-evaluation"):
            export = _sequence(spec, result["metrics"])
            files = [] if "schedule" in spec else ["schedule.csv"]
        else:
            hint = "; a shim's amplitudes and phases are in its shim.csv" * (spec["kind"] == "shim-design")
            raise ValueError(f"a {spec['kind']} job has no Pulseq file; export a schedule or a pulse{hint}")
        if result["error"]:
            raise ValueError(f"the design breaks a limit, so it is not exported: {result['error']}")
        return export | {"name": spec["name"] and f"{spec['name']:.180}, exported"}, files
    except (KeyError, TypeError, AttributeError):
        raise ValueError("that is not the result.json of a job; give a job's folder") from None


def _pulse(spec: dict[str, Any]) -> dict[str, Any]:
    limits = "max_gradient_mt_per_m", "max_slew_t_per_m_per_s", "max_b1_ut"
    return {
        "kind": "pulse-export",
        "name": None,
        "scanner": {name: spec[name] for name in limits},
        "pulse": {key: {"file": "pulse.npz"} for key in ("rf_ut", "gradient_mt_per_m", "dt_s")},
        "design": {key: value for key, value in spec.items() if key not in _SEARCH_FIELDS},
    }


def _sequence(spec: dict[str, Any], metrics: dict[str, Any]) -> dict[str, Any]:
    model = spec["model"]
    columns = {key: {"file": "schedule.csv"} for key in ("flip_deg", "phase_deg", "tr_ms", "te_ms")}
    return {
        "kind": "sequence-export",
        "name": None,
        "scanner": {"max_gradient_mt_per_m": 40, "max_slew_t_per_m_per_s": 150, "max_b1_ut": 20},
        "schedule": spec.get("schedule", columns),
        "te_ms": model["te_ms"],
        "inversion": model["initial_mz"] < 0,
        "matrix": metrics.get("matrix", None if model["phantom"]["labels"] else _BRAIN_MATRIX),
        "trajectory": {
            key: value for key, value in model["trajectory"].items() if value and key != "density"
        },
    }

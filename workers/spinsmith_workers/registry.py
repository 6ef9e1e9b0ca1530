"""The job kinds. Each is imported on first use, so that listing them loads no kernel."""

import copy
import pkgutil
from importlib import resources
from typing import Any

from spinsmith_workers.framework.job import AnyJob
from spinsmith_workers.framework.spec import FileSource, Problem, SpecError, validate

KINDS = {
    "sequence-design": "kinds.mrf.design.job:SequenceDesign",
    "sequence-evaluation": "kinds.mrf.evaluation.job:SequenceEvaluation",
    "mrf-reconstruction": "kinds.mrf.recon.job:Reconstruction",
    "pulse-design": "kinds.pulse.design.job:PulseDesign",
    "shim-design": "kinds.ptx.shim.job:ShimDesign",
    "ptx-design": "kinds.ptx.spokes.job:PtxDesign",
    "envelope-design": "kinds.ptx.envelope.job:EnvelopeDesign",
    "sequence-export": "kinds.mrf.export.job:SequenceExport",
    "pulse-export": "kinds.pulse.export.job:PulseExport",
}


def job_type(kind: object) -> type[AnyJob]:
    """The class of a kind's jobs."""
    found: type[AnyJob] = pkgutil.resolve_name(f"{__package__}.{KINDS[_known(kind)]}")
    return found


def example(kind: str) -> str:
    """A commented YAML spec of the kind, which needs no files."""
    folder = KINDS[_known(kind)].split(".")[:-1]
    return resources.files(__package__).joinpath(*folder, "example.yaml").read_text("utf-8")


def parse_job(document: object, files: FileSource) -> AnyJob:
    """The job that a spec describes, with its arrays loaded, or a `SpecError`."""
    if not isinstance(document, dict):
        raise SpecError(Problem("", 'a spec is a mapping, such as {"kind": "sequence-design"}'))
    kind = job_type(document.get("kind"))
    return kind(validate(kind.spec_type, document, files))


def migrated_spec(document: dict[str, Any], version: int) -> dict[str, Any]:
    """A spec that was submitted at its kind's `version`, with the defaults of that time written into it."""
    kind = job_type(document.get("kind"))
    if version > kind.spec_version:
        raise SpecError(Problem("", "the job was submitted to a newer Spinsmith; upgrade to run it"))
    for step in range(version, kind.spec_version):
        document = kind.migrate_spec(copy.deepcopy(document), step)
    return document


def export_spec(result: Any) -> tuple[dict[str, Any], list[str]]:
    """The spec that exports a `result.json`, and the result's files that it names; or a `ValueError`."""
    try:
        spec = result["spec"]
        kind = job_type(spec["kind"])
        if kind.export_kind and result["error"]:
            raise ValueError(f"the design breaks a limit, so it is not exported: {result['error']}")
        export = kind.export(result)
        name = spec["name"] and f"{spec['name']:.180}, exported"
        tags = {"tags": spec["tags"]} if spec.get("tags") else {}
        return {"kind": kind.export_kind, "name": name} | tags | export.fields, export.files
    except SpecError as error:
        raise ValueError(str(error)) from None
    except (KeyError, TypeError, AttributeError):
        raise ValueError("that is not the result.json of a job; give a job's folder") from None


def _known(kind: object) -> str:
    if not isinstance(kind, str) or kind not in KINDS:
        fault = "is missing" if kind is None else f"{kind!r:.60} is unknown"
        raise SpecError(Problem("kind", f"{fault}; choose one of {', '.join(KINDS)}"))
    return kind

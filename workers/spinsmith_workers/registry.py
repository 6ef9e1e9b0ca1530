"""The job kinds. Each is imported on first use, so that listing them loads no kernel."""

import pkgutil
from importlib import resources

from spinsmith_workers.job import AnyJob
from spinsmith_workers.spec import FileSource, Problem, SpecError, validate

KINDS = {
    "sequence-design": "sequence.design:SequenceDesign",
    "sequence-evaluation": "sequence.evaluation:SequenceEvaluation",
    "mrf-reconstruction": "reconstruction.job:Reconstruction",
    "pulse-design": "pulse.job:PulseDesign",
    "shim-design": "transmit.shim:ShimDesign",
    "ptx-design": "transmit.ptx:PtxDesign",
    "envelope-design": "transmit.envelope:EnvelopeDesign",
    "sequence-export": "export.sequence:SequenceExport",
    "pulse-export": "export.pulse:PulseExport",
}


def job_type(kind: object) -> type[AnyJob]:
    """The class of a kind's jobs."""
    found: type[AnyJob] = pkgutil.resolve_name(f"{__package__}.{KINDS[_known(kind)]}")
    return found


def example(kind: str) -> str:
    """A commented YAML spec of the kind, which needs no files."""
    return (resources.files(__package__) / "examples" / f"{_known(kind)}.yaml").read_text("utf-8")


def parse_job(document: object, files: FileSource) -> AnyJob:
    """The job that a spec describes, with its arrays loaded, or a `SpecError`."""
    if not isinstance(document, dict):
        raise SpecError(Problem("", 'a spec is a mapping, such as {"kind": "sequence-design"}'))
    kind = job_type(document.get("kind"))
    return kind(validate(kind.spec_type, document, files))


def _known(kind: object) -> str:
    if not isinstance(kind, str) or kind not in KINDS:
        fault = "is missing" if kind is None else f"{kind!r:.60} is unknown"
        raise SpecError(Problem("kind", f"{fault}; choose one of {', '.join(KINDS)}"))
    return kind

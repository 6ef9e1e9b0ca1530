"""The kinds of job: the built-in `KINDS` and the plug-ins. Each is imported on first use."""

import copy
import functools
import pkgutil
from collections.abc import Mapping
from importlib import metadata, resources
from typing import Any

from spinsmith_workers.framework import plugins
from spinsmith_workers.framework.job import AnyJob
from spinsmith_workers.framework.source_digest import source_digest
from spinsmith_workers.framework.spec import FileSource, Problem, SpecError, validate

KINDS = {
    "sequence-design": "kinds.mrf.design.job:SequenceDesign",
    "sequence-evaluation": "kinds.mrf.evaluation.job:SequenceEvaluation",
    "mrf-reconstruction": "kinds.mrf.recon.job:MrfReconstruction",
    "pulse-design": "kinds.pulse.design.job:PulseDesign",
    "pulse-evaluation": "kinds.pulse.evaluation.job:PulseEvaluation",
    "shim-design": "kinds.ptx.shim.job:ShimDesign",
    "ptx-design": "kinds.ptx.design.job:PtxDesign",
    "shim-evaluation": "kinds.ptx.shim_evaluation.job:ShimEvaluation",
    "ptx-evaluation": "kinds.ptx.pulse_evaluation.job:PtxEvaluation",
    "ptx-export": "kinds.ptx.export.job:PtxExport",
    "envelope-design": "kinds.ptx.envelope.job:EnvelopeDesign",
    "b0-shim-design": "kinds.b0.design.job:B0ShimDesign",
    "b0-shim-evaluation": "kinds.b0.evaluation.job:B0ShimEvaluation",
    "sequence-export": "kinds.mrf.export.job:SequenceExport",
    "pulse-export": "kinds.pulse.export.job:PulseExport",
    "map-export": "kinds.mrf.map_export.job:MapExport",
}
_LIBRARIES = (
    "clarabel",
    "finufft",
    "h5py",
    "nibabel",
    "numba",
    "numpy",
    "pydicom",
    "pypulseq",
    "scipy",
    "twixtools",
)
"""Those that compute a result, or read its input."""
_NO_KIND = "campaign"  # `spinsmith example` takes this word too.


def kinds() -> list[str]:
    """The kinds that can run: the built-in ones, and then the sound plug-ins."""
    return [*KINDS, *(kind for kind, fault in _plugin_faults().items() if fault is None)]


def broken_plugins() -> dict[str, str]:
    """Why each of the other installed plug-ins cannot run."""
    return {kind: fault for kind, fault in _plugin_faults().items() if fault}


def job_type(kind: object) -> type[AnyJob]:
    """The class of a kind's jobs, or a `SpecError`."""
    if not isinstance(kind, str) or kind not in KINDS:
        return _plugin(kind).job_type
    found: type[AnyJob] = pkgutil.resolve_name(f"{__package__}.{KINDS[kind]}")
    return found


def code_digest(kind: str) -> str:
    """A text that changes with any code that a kind's results depend on; or a `SpecError`."""
    plugin = None if kind in KINDS else _plugin(kind)
    return own_digest() + (f" {plugin.version} {plugin.digest}" if plugin else "")


@functools.cache
def own_digest() -> str:
    """The same for the built-in kinds, as their code was at the first call."""
    versions = map(metadata.version, ("spinsmith", *_LIBRARIES))
    return " ".join([*map(source_digest, ("spinsmith_kernels", "spinsmith_workers")), *versions])


def example(kind: str) -> str:
    """A commented YAML spec of the kind, which needs no files; or a `SpecError`."""
    if kind not in KINDS:
        return _plugin(kind).example
    folder = KINDS[kind].split(".")[:-1]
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


def export_spec(result: Any, settings: Mapping[str, Any] | None = None) -> tuple[dict[str, Any], list[str]]:
    """The spec that exports a `result.json`, and the result's files that it names; or a `ValueError`.

    The `settings` go to their dotted fields.
    """
    document, files = _export_spec(result)
    for field, value in (settings or {}).items():
        for key in reversed(field.split(".")):
            value = {key: value}
        document = _merged(document, value)
    return document, files


def _merged(old: Any, new: Any) -> Any:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        return {**old, **{key: _merged(old.get(key), value) for key, value in new.items()}}
    return new


def _export_spec(result: Any) -> tuple[dict[str, Any], list[str]]:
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


def _plugin(kind: object) -> plugins.Plugin:
    try:
        if isinstance(kind, str) and kind != _NO_KIND and (plugin := plugins.find(kind)):
            return plugin
    except plugins.PluginError as error:
        raise SpecError(Problem("kind", str(error))) from error
    choice = f"choose one of {', '.join(dict.fromkeys([*KINDS, *plugins.entries()]))}"
    if kind is None:
        raise SpecError(Problem("kind", f"is missing; {choice}"))
    raise SpecError(Problem("kind", f"{kind!r:.60} is unknown; {choice}, or install the plug-in that has it"))


def _plugin_faults() -> dict[str, str | None]:
    faults: dict[str, str | None] = {}
    for kind, offers in plugins.entries().items():
        faults[kind] = None
        if kind in KINDS or kind == _NO_KIND:
            faults[kind] = (
                f"{plugins.origin(offers)} offers {kind!r}, a name of Spinsmith's own; rename that kind"
            )
            continue
        try:
            plugins.find(kind)
        except plugins.PluginError as error:
            faults[kind] = str(error)
    return faults

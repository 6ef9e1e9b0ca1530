"""The spec of one job of a campaign: the base or a step of its chain, with the job's own values."""

from collections.abc import Collection, Mapping
from typing import Any

from spinsmith_workers import registry
from spinsmith_workers.framework.spec import Problem, SpecError
from spinsmith_workers.framework.study import RUN, SESSION, SUBJECT

BASE = "base"
"""What the steps of a chain call its first job."""
EXPORT_OF = "export_of"
FILLED_PARTS = SUBJECT, SESSION, RUN
"""A step gets these from its scan, if its kind has such fields."""


def member_spec(
    campaign: Mapping[str, Any], parameters: Mapping[str, Any], name: str | None, step: str | None = None
) -> Any:
    """A job's document, or a `SpecError` if a path does not fit. A step still calls other jobs by their steps."""
    steps, (entry, parts) = campaign.get("then") or {}, _scan_of(campaign, parameters)
    changes = {path: value for path, value in parameters.items() if path not in parts}
    own: dict[str, Any] = {"name": name}
    for path, value in (changes | (campaign["subjects"][entry] if parts else {})).items():
        owner, field = step_and_field(path, steps)
        own |= {field: value} if owner == step else {}
    spec = steps[step] if step else campaign[BASE]
    for path in sorted(own, key=lambda path: path.count(".")):  # A section before its own fields.
        spec = _with(spec, path.split("."), own[path], path)
    if step:
        fields = registry.job_type(kind_of(campaign, step)).spec_type.model_fields
        spec = {part: parts[part] for part in FILLED_PARTS if part in parts and part in fields} | spec
    return spec


def _scan_of(campaign: Mapping[str, Any], parameters: Mapping[str, Any]) -> tuple[str, dict[str, str]]:
    """The entry of `subjects` that a job belongs to, and its parts, which are none if there are no subjects."""
    for entry, parts in (campaign.get("parts") or {}).items():
        if all(parameters.get(part) == value for part, value in parts.items()):
            return entry, parts
    return (parameters[SUBJECT], {SUBJECT: parameters[SUBJECT]}) if SUBJECT in parameters else ("", {})


def step_and_field(path: str, steps: Collection[str]) -> tuple[str | None, str]:
    """Whose field a swept path names: a step's, as `then.STEP.FIELD` does, or else the base's."""
    match path.split(".", 2):
        case ["then", step, field] if step in steps:
            return step, field
    return None, path


def kind_of(campaign: Mapping[str, Any], step: str) -> Any:
    """The kind of a step's jobs, which an export need not state."""
    spec = campaign[BASE] if step == BASE else campaign["then"][step]
    if step == BASE or EXPORT_OF not in spec:
        return spec.get("kind")
    exported = kind_of(campaign, spec[EXPORT_OF])
    if not (kind := registry.job_type(exported).export_kind):
        raise SpecError(Problem(EXPORT_OF, f"a {exported} job has no export; name another step"))
    if spec.get("kind", kind) != kind:
        raise SpecError(Problem("kind", f"follows from {EXPORT_OF}, and is {kind}; leave it out"))
    return kind


def with_ids(node: Any, ids: Mapping[str, str]) -> Any:
    """A step's document, with the ids of the earlier jobs of its chain in place of their steps' names."""
    if isinstance(node, list):
        return [with_ids(item, ids) for item in node]
    if not isinstance(node, dict):
        return node
    return {
        key: ids.get(value, value)
        if key in ("job", EXPORT_OF) and isinstance(value, str)
        else with_ids(value, ids)
        for key, value in node.items()
    }


def _with(node: Any, steps: list[str], value: Any, path: str) -> Any:
    if not steps:
        return value
    step, rest = steps[0], steps[1:]
    if node is None or isinstance(node, dict):
        return (node or {}) | {step: _with((node or {}).get(step), rest, value, path)}
    if not isinstance(node, list):
        raise SpecError(
            Problem(path, f"the base has a plain value where {step!r:.60} should be; check the path")
        )
    if not (step.isdecimal() and len(step) < 10 and int(step) < len(node)):
        raise SpecError(
            Problem(path, f"{step!r:.60} is no index of the base's list of {len(node)}; count from 0")
        )
    index = int(step)
    return [*node[:index], _with(node[index], rest, value, path), *node[index + 1 :]]

"""A kind's form, from its JSON schema and its guide. The page draws whatever fields it is given."""

import functools
import inspect
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from spinsmith_service.member_specs import FILLED_PARTS
from spinsmith_service.sweep import Sweep
from spinsmith_workers import registry
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.framework.guide import Metric, plain_name
from spinsmith_workers.framework.spec import Section, Spec
from spinsmith_workers.sections.scanner import Scanner

Schema = dict[str, Any]
Box = Literal["text", "value", "list", "counts", "words", "array"]
"""How what is typed is read. `counts` is a list of whole numbers, and `words` one of texts."""
Control = Box | Literal["choice", "file", "section", "items", "named"]
_DEEPEST = 8
"""A plug-in's section may hold itself."""
_SETTINGS = "text", "value", "list", "counts", "words", "choice"
_BOUNDS = {
    "minimum": "at least",
    "exclusiveMinimum": "above",
    "maximum": "at most",
    "exclusiveMaximum": "below",
}
_UNBOUNDED = {"integer": "a whole number", "number": "a number", "object": "a mapping"}
_BOUNDLESS = 1e12
"""A bound beyond this only keeps the arithmetic from overflowing."""
_GIVEN_TO_STEPS = "name", "tags", *FILLED_PARTS
"""The campaign fills these in for each job."""


@dataclass(frozen=True)
class Field:
    """One field of a spec, and the control that sets it."""

    key: str
    control: Control
    title: str
    unit: str
    help: str
    required: bool = False
    optional: bool = False
    """It may be null, which for a section means that it is not used."""
    released: bool = False
    """It has another spelling today, and is shown only to a spec that has it."""
    default: Any = None
    choices: list[Any] = field(default_factory=list)
    limits: str = ""
    """What a plain value may be, in words, such as the range of a number."""
    parts: list[list[str]] = field(default_factory=list)
    """The pairs of real arrays that can make up a complex one."""
    fields: list["Field"] = field(default_factory=list)
    """Of a section; of `items` and `named`, the one field that each item is."""


@dataclass(frozen=True)
class Form:
    """All the fields, and the dotted paths of those that come first."""

    summary: str
    first: list[str]
    fields: list[Field]


@dataclass(frozen=True)
class CampaignForm:
    """The form of the `base`, and the campaign's own `fields` by their keys."""

    base: Form
    fields: dict[str, Field]
    metrics: dict[str, str]
    """The labels of those that it can be ranked by."""
    export: str | None
    """What the export of a result is called, if the kind has one."""
    export_fields: list[Field]
    """The export's everyday settings, by their dotted paths. What they are if left empty follows from each result."""


@functools.cache
def kind_form(kind: str) -> Form:
    """The form of a kind of job, or a `SpecError`."""
    job_type = registry.job_type(kind)
    fields = [each for each in fields_of(job_type.spec_type) if each.key != "kind"]
    shown = read_document(registry.example(kind).encode())
    own = [each for each in fields if each.key not in Spec.model_fields]
    first = [*job_type.guide.first] or [each.key for each in own if each.key in shown]
    first += [
        each.key for each in own if each.required and not any(p.split(".")[0] == each.key for p in first)
    ]
    summary = inspect.cleandoc(job_type.__doc__ or "").partition("\n\n")[0]
    return Form(summary, list(dict.fromkeys(["name", *first, "tags"])), fields)


def campaign_form(kind: str) -> CampaignForm:
    """The form of a campaign over a kind of job, or a `SpecError`."""
    job_type = registry.job_type(kind)
    return CampaignForm(
        kind_form(kind),
        {each.key: each for each in fields_of(Sweep)},
        {key: Metric(key, *named, None).label for key, named in job_type.guide.metrics.items()},
        export_label(job_type.export_kind) if job_type.export_kind else None,
        list(_export_settings(kind_form(job_type.export_kind))) if job_type.export_kind else [],
    )


def _export_settings(form: Form) -> Iterator[Field]:
    for path in form.first:
        section, found = form.fields, None
        for key in path.split("."):
            found = next((each for each in section if each.key == key), None)
            section = found.fields if found else []
        if found and not found.required and path not in _GIVEN_TO_STEPS and found.control in _SETTINGS:
            yield replace(found, key=path, default=None)


def export_label(export_kind: str) -> str:
    """What an export is called. One that takes no description of a scanner is not meant for one."""
    is_played = "scanner" in registry.job_type(export_kind).spec_type.model_fields
    return "Export for the scanner" if is_played else "Export for other programs"


def scanner_form() -> Form:
    """The form of a scanner's description."""
    fields = fields_of(Scanner)
    summary = "Any spec can then name it. What you leave empty keeps the default that is shown."
    return Form(summary, [each.key for each in fields if each.control != "section"], fields)


def fields_of(section: type[Section]) -> list[Field]:
    """The fields of a spec, or of a part of one."""
    schema = section.model_json_schema()
    return _field("", schema, schema.get("$defs", {}), 0).fields


def _field(key: str, schema: Schema, definitions: Schema, depth: int) -> Field:
    forms = _alternatives(schema, definitions)
    values = [form for form in forms if form.get("type") != "null"]
    help_text = schema.get("description") or (values[0].get("description", "") if values else "")
    base = Field(
        key,
        "value",
        *plain_name(key),
        help=" ".join(help_text.split()),
        optional=len(values) < len(forms),
        released=bool(schema.get("deprecated")),
        default=schema.get("default"),
        choices=[choice for form in values for choice in _choices(form)],
        limits=next(filter(None, (_limits(form) for form in values if not _choices(form))), ""),
    )
    sections = [form for form in values if "properties" in form]
    lists = [form for form in values if form.get("type") == "array"]
    if lists and any("file" in form["properties"] for form in sections):
        pairs = [form["required"] for form in values if "required" in form and "properties" not in form]
        return replace(base, control="array", parts=pairs)
    if sections and depth < _DEEPEST:
        return replace(base, control="section", default=None, fields=_members(sections, definitions, depth))
    collections: dict[str, Control] = {"items": "items", "additionalProperties": "named"}
    for form, (keyword, control) in itertools.product(values, collections.items()):
        if isinstance(form.get(keyword), dict) and depth < _DEEPEST:
            item = _field("", form[keyword], definitions, depth + 1)
            if item.control in ("section", "array"):
                return replace(base, control=control, fields=[item])
    if values and all(map(_choices, values)):
        return replace(base, control="choice")
    if values and len(lists) == len(values):
        items = [each for form in lists for each in form.get("prefixItems") or [form.get("items", {})]]
        types = {form.get("type") for item in items for form in _alternatives(item, definitions)}
        return replace(
            base, control="words" if types == {"string"} else "counts" if types == {"integer"} else "list"
        )
    if values and all(form.get("type") == "string" for form in values):
        return replace(base, control="file" if key == "file" else "text")
    return base


def _members(sections: list[Schema], definitions: Schema, depth: int) -> list[Field]:
    """The fields of a section. One that has several variants offers the fields of them all."""
    members = []
    for key in dict.fromkeys(key for section in sections for key in section["properties"]):
        variants = [section["properties"][key] for section in sections if key in section["properties"]]
        member = _field(
            key, variants[0] | {"anyOf": variants} if variants[1:] else variants[0], definitions, depth + 1
        )
        members.append(
            replace(member, required=all(key in section.get("required", ()) for section in sections))
        )
    return members


def _alternatives(schema: Schema, definitions: Schema) -> list[Schema]:
    """The plain schemas that a value may fit, with references followed and unions taken apart."""
    if forms := schema.get("anyOf") or schema.get("oneOf"):
        return [each for form in forms for each in _alternatives(form, definitions)]
    if "$ref" in schema:
        return _alternatives(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    return [schema]


def _limits(form: Schema) -> str:
    stated = {words: form[keyword] for keyword, words in _BOUNDS.items() if keyword in form}
    bounds = {words: round(bound, 12) for words, bound in stated.items() if abs(bound) < _BOUNDLESS}
    if bounds.keys() == {"at least", "at most"}:
        return "{:.10g} to {:.10g}".format(*bounds.values())
    told = " and ".join(f"{words} {bound:.10g}" for words, bound in bounds.items())
    return told or _UNBOUNDED.get(str(form.get("type")), "")


def _choices(form: Schema) -> list[Any]:
    if form.get("type") == "boolean":
        return [True, False]
    return [form["const"]] if "const" in form else list(form.get("enum", ()))

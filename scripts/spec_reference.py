"""Write docs/reference/specs.md and the pages under it, from the schemas of the specs and the kinds' guides."""

import inspect
import json
from collections.abc import Iterator
from pathlib import Path

from spinsmith.dashboard.forms import Field, fields_of, kind_form
from spinsmith_service.sweep import Sweep
from spinsmith_workers import registry
from spinsmith_workers.framework.spec import Section, Spec
from spinsmith_workers.sections.scanner import Scanner

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
MARK = "<!-- scripts/spec_reference.py writes this page from the source. -->"
OPENING = """# Fields of specs

A spec is a YAML or JSON document whose `kind` says what is to be done. Each kind has a page that lists all its fields,
with their defaults, and the metrics of its result. To begin a spec, print a short one with `spinsmith example KIND`.

A field's unit is the end of its name: `tr_ms` is in milliseconds. A dotted name is a field within a section, so
`search.evaluations` is written `search: {evaluations: 200}`. An *array* is a list of numbers or
[a file](files.md#arrays-in-a-spec). Where the column of defaults is empty, the field may be left out, and its
description says what then happens. Specs of earlier releases may use [other spellings](earlier-spellings.md).
"""
TAKES = {
    "array": "an [array](../files.md#arrays-in-a-spec)",
    "counts": "a list of whole numbers",
    "file": "a path",
    "list": "a list",
    "text": "text",
    "words": "a list of texts",
}


def code(value: object) -> str:
    """A value as a spec would state it."""
    if isinstance(value, float):
        value = int(value) if value.is_integer() else float(f"{value:.10g}")
    return f"`{value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)}`"


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def members(field: Field) -> list[Field]:
    """The fields within a section, or within each of a collection of sections."""
    if field.control in ("items", "named"):
        return field.fields[0].fields
    return [] if field.key == "scanner" else field.fields


def takes(field: Field, path: str) -> str:
    if field.key == "scanner":
        return "a [scanner](scanner.md)"
    link = f"(#{path.replace('.', '')})"
    if field.control in ("items", "named"):
        items = f"[sections]{link}" if members(field) else "[arrays](../files.md#arrays-in-a-spec)"
        return f"a list of {items}" if field.control == "items" else f"{items} by name"
    ways = [f"a [section]{link}" if field.fields else TAKES.get(field.control, field.limits)]
    return ", ".join(filter(None, [*ways, *map(code, field.choices)]))


def rows(fields: list[Field], prefix: str = "") -> str:
    listed = []
    for field in fields:
        is_stated = field.default not in (None, [], {}, "")
        default = "required" if field.required else code(field.default) if is_stated else ""
        listed.append([f"`{field.key}`", takes(field, prefix + field.key), default, field.help])
    return table(["Field", "Takes", "Default", "Meaning"], listed)


def current(fields: list[Field]) -> list[Field]:
    return [field for field in fields if not field.released]


def sections(fields: list[Field], prefix: str = "") -> Iterator[str]:
    for field in fields:
        if inner := current(members(field)):
            path = prefix + field.key
            yield f"### `{path}`\n\n{rows(inner, f'{path}.')}"
            yield from sections(inner, f"{path}.")


def with_sections(parts: list[str], fields: list[Field]) -> list[str]:
    inner = list(sections(fields))
    return [*parts, "## Sections", *inner] if inner else parts


def kind_page(kind: str) -> list[str]:
    form, guide = kind_form(kind), registry.job_type(kind).guide
    fields = [field for field in current(form.fields) if field.key not in Spec.model_fields]
    first = {path.split(".")[0] for path in form.first} | {"scanner"}
    parts = [f"# `{kind}`", form.summary]
    parts.append("It also takes the [fields of every job](../specs.md#fields-of-every-job).")
    for title, is_everyday in ("Everyday fields", True), ("Advanced fields", False):
        if chosen := [field for field in fields if (field.key in first) == is_everyday]:
            parts += [f"## {title}", rows(chosen)]
    parts = with_sections(parts, fields)
    if guide.metrics:
        metrics = [[f"`{key}`", name, unit] for key, (name, unit) in guide.metrics.items()]
        parts += [
            "## Metrics",
            "`result.json` has those that apply. A campaign can be ranked by any of them.",
        ]
        parts.append(table(["Metric", "Meaning", "Unit"], metrics))
    return parts


def section_page(title: str, section: type[Section]) -> list[str]:
    fields = current(fields_of(section))
    return with_sections([f"# {title}", inspect.cleandoc(section.__doc__ or ""), rows(fields)], fields)


def pages() -> dict[Path, str]:
    """The text of each page."""
    kinds = [
        [f"[`{kind}`](specs/{kind}.md)", " ".join(kind_form(kind).summary.split())] for kind in registry.KINDS
    ]
    common = rows([field for field in fields_of(Spec) if field.key != "kind"])
    parts = {
        "specs": [
            OPENING.strip(),
            table(["Kind", "What it does"], kinds),
            "The description of a [scanner](specs/scanner.md) and the fields of a [campaign](specs/campaign.md) "
            "have pages of their own.",
            "## Fields of every job",
            common,
        ],
        **{f"specs/{kind}": kind_page(kind) for kind in registry.KINDS},
        "specs/scanner": section_page("A scanner", Scanner),
        "specs/campaign": section_page("A campaign", Sweep),
    }
    return {FOLDER / f"{name}.md": "\n\n".join([*each, MARK]) + "\n" for name, each in parts.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)

"""What the dashboard's editor asks of the server, so that it reads YAML just as the command line does.

The spec's text is the one truth. The form sends each change here, and shows what comes back.
"""

import contextlib
import json
import re
from typing import Any

from fastapi import APIRouter, Request
from pydantic import BaseModel, Field

from spinsmith import specs
from spinsmith.dashboard import forms
from spinsmith.dashboard.attachments import Attachments
from spinsmith.dashboard.contents import contents
from spinsmith.errors import InputError
from spinsmith.examples import examples
from spinsmith.http.inputs import checked, in_turn, service_of, with_document
from spinsmith.subjects import with_subjects
from spinsmith_service.intake import CheckedSubmission
from spinsmith_service.loading import Loader
from spinsmith_service.member_specs import BASE, member_spec
from spinsmith_service.summary import guide_of
from spinsmith_workers.formats.documents import field_lines, read_document, write_yaml
from spinsmith_workers.formats.large_file import content_of
from spinsmith_workers.formats.limits import MAX_YAML_VALUES
from spinsmith_workers.framework import chains
from spinsmith_workers.framework.spec import Problem, SpecError, comma_query

_WORD = re.compile(r'\s*+("(?:[^"\\]|\\.)*+"(?=\s*+(?:,|$))|[^,]+)')

router = APIRouter()


class Draft(BaseModel):
    """The editor's text, and the uploads of the files that were attached, by their names."""

    text: str
    files: dict[str, str] = {}
    folder: dict[str, str | None] = {}
    """The same for the files of a folder, by their paths. Each is uploaded only once the spec needs it."""


class Change(BaseModel):
    """A field's new value, as JSON or as it was typed. With neither, the field is removed."""

    path: list[str | int] = Field(min_length=1, max_length=32)
    value: Any = None
    typed: str = ""
    reads_as: forms.Box = "value"
    keep: int = 0
    """Sections that a removal leaves empty go too, but for the outermost so many."""


class Edit(BaseModel):
    """The editor's text, and what the form changes in it."""

    text: str
    changes: list[Change] = []


@router.get("/examples")
def list_examples() -> dict[str, Any]:
    """The title and the example of each kind, and of a campaign."""
    texts = examples()
    return {kind: {"title": guide_of(kind).title or kind, "text": text} for kind, text in texts.items()}


router.get("/forms/kinds/{kind}")(forms.kind_form)
router.get("/forms/campaigns/{kind}")(forms.campaign_form)
router.get("/forms/scanner")(forms.scanner_form)


@router.get("/contents")
async def read_contents(
    request: Request, file: str, job: str | None = None, header: str | None = None
) -> dict[str, Any]:
    """The arrays in an upload or in a job's file; or the `fault` by which it has none, as a Pulseq file has not."""

    def describe() -> dict[str, Any]:
        reference = chains.join({"job": job, "file": file})["file"] if job else file
        try:
            read = service_of(request).loader.read_file
            return {
                "arrays": contents(
                    reference.rpartition("/")[2],
                    content_of(read, reference),
                    read(header) if header else None,
                )
            }
        except ValueError as error:
            return {"arrays": [], "fault": str(error)}

    return await in_turn(request, describe)


@router.post("/parse")
def parse(draft: Draft) -> dict[str, Any]:
    """The body to submit, as text since JavaScript would round a long seed, and the line of each field.

    The body is of no use while the spec `needs` files of the folder.
    """
    data = draft.text.encode(errors="replace")
    try:
        document = specs.spec_of(read_document(data))
    except ValueError as error:
        return {"lines": {}, "problems": [{"field": "", "message": str(error)}]}
    try:
        if specs.is_campaign(document):
            document = with_subjects(document, [*draft.folder, *draft.files])
    except InputError as error:
        return {"lines": field_lines(data), "problems": error.problems}
    attachments = Attachments(draft.files, draft.folder)
    body = json.dumps(attachments.pack(document))
    for name, upload in draft.files.items():
        # Else the job would succeed on other data than its user means, such as an example's.
        if json.dumps(upload) not in body:
            message = f"{name!r:.100} is attached, but no field uses it; say what it is, or remove it"
            attachments.problems.append({"field": "", "message": message})
    return {
        "body": body,
        "needs": list(attachments.needs),
        "resource": "campaigns" if specs.is_campaign(document) else "jobs",
        "lines": field_lines(data),
        "problems": attachments.problems[:20],
    }


@router.post("/check")
async def check(request: Request) -> dict[str, Any]:
    """An estimate, and the spec as it would run, since a default may depend on other fields."""
    service = service_of(request)

    def plan(document: Any) -> dict[str, Any]:
        planned = checked(request, document)
        if planned.members:
            resolved: Any = {BASE: _resolved_base(service.loader, planned)}
        else:
            resolved = planned.job and planned.job.spec.model_dump(mode="json")
        return {
            "jobs": len(planned.members) or 1,
            "core_hours": planned.about.estimated_core_hours,
            "resolved": resolved,
        }

    return await with_document(request, plan)


def _resolved_base(loader: Loader, planned: CheckedSubmission) -> Any:
    """What a campaign's first and last jobs would run with. Between them, every swept field has changed."""
    submission, ends = planned.submission, []
    members = [member for member in planned.members.values() if member.step is None]
    for member in members[0], members[-1]:
        with contextlib.suppress(SpecError):  # It fails when its turn comes.
            document = member_spec(submission.document, member.parameters, member.name)
            if job := loader.load_unless_waiting(document, submission.scanners):
                ends.append(job.spec.model_dump(mode="json"))
    return _shared(ends[0], ends[-1]) if ends else None


def _shared(first: Any, last: Any) -> Any:
    if isinstance(first, dict) and isinstance(last, dict):
        return {key: _shared(value, last.get(key)) for key, value in first.items()}
    return first if first == last else "different for each job"


@router.post("/edit")
def edit(given: Edit) -> dict[str, Any]:
    """The text after some changes, and its values for the form. With no change the text keeps its comments."""
    try:
        document = specs.spec_of(read_document(given.text.encode(errors="replace")))
    except ValueError as error:
        raise SpecError(Problem("", str(error))) from None
    for change in given.changes:
        value = _typed(change) if change.typed.strip() else change.value
        is_removal = not change.typed.strip() and "value" not in change.model_fields_set
        document = (
            _without(document, change.path, change.keep)
            if is_removal
            else _with(document, change.path, value)
        )
    return {"text": as_text(document) if given.changes else given.text, "document": _for_javascript(document)}


def _typed(change: Change) -> Any:
    """What a field's box means. What is unclear or means nothing stays text, for the spec's check to query."""
    text = change.typed.strip()
    if change.reads_as == "words":
        return _words(text)
    if change.reads_as == "text" or (change.reads_as != "counts" and comma_query(text)):
        return text
    if change.reads_as != "value" and re.fullmatch(r"[-+.\deE:\s]+", text):  # A row or a column was pasted.
        text = ", ".join(text.split())
    is_list = change.reads_as in ("list", "counts") or (change.reads_as == "array" and "," in text)
    if is_list and not text.startswith("[") and text != "null":
        text = f"[{text}]"
    try:
        return read_document(f"value: {text}".encode(errors="replace"))["value"]
    except ValueError:
        return change.typed


def _words(text: str) -> list[str]:
    """The texts between commas, as they were typed. One that holds a comma stands in double quotes."""
    words = []
    for word in _WORD.findall(text[1:-1] if re.fullmatch(r"\[[^\[\]]*\]", text) else text):
        with contextlib.suppress(ValueError):
            word = json.loads(word) if word.startswith('"') else word.strip()
        words.append(word)
    return words


def _with(node: Any, path: list[str | int], value: Any) -> Any:
    if not path:
        return value
    key, *rest = path
    if isinstance(key, int):
        items = node if isinstance(node, list) else []
        return [*items[:key], _with(next(iter(items[key:]), None), rest, value), *items[key + 1 :]]
    fields = node if isinstance(node, dict) else {}
    return fields | {key: _with(fields.get(key), rest, value)}


def _without(node: Any, path: list[str | int], keep: int) -> Any:
    key, *rest = path
    entries = (
        dict(enumerate(node)) if isinstance(node, list) else dict(node) if isinstance(node, dict) else {}
    )
    if key not in entries:
        return node
    if rest:
        entries[key] = _without(entries[key], rest, keep - 1)
    if not rest or (entries[key] in ({}, []) and keep <= 0):
        del entries[key]
    return list(entries.values()) if isinstance(node, list) else entries


def _for_javascript(node: Any) -> Any:
    """With the integers that it would round as text."""
    if isinstance(node, dict):
        return {key: _for_javascript(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_for_javascript(item) for item in node]
    return str(node) if isinstance(node, int) and abs(node) > 2**53 else node


@router.post("/yaml")
def as_yaml(draft: Draft) -> dict[str, Any]:
    """A stored spec as the editor shows it."""
    with contextlib.suppress(ValueError):
        return {"text": as_text(read_document(draft.text.encode(errors="replace")))}
    return {"text": draft.text}


def as_text(document: Any) -> str:
    """A document in YAML, unless it is too long for that."""
    text = json.dumps(document)
    return write_yaml(document) if len(text) <= MAX_YAML_VALUES else text

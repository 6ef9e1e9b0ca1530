"""What the dashboard's editor asks of the server, so that it reads YAML just as the command line does."""

import contextlib
import json
import unicodedata
from typing import Any

from fastapi import APIRouter
from pydantic import BaseModel

from spinsmith import specs
from spinsmith.examples import examples
from spinsmith_workers.formats.documents import field_lines, read_document, write_yaml
from spinsmith_workers.formats.limits import MAX_YAML_VALUES
from spinsmith_workers.framework.spec import Problem, SpecError
from spinsmith_workers.registry import export_spec

router = APIRouter()


class Draft(BaseModel):
    """The editor's text, and the uploads of the files that were attached, by their names."""

    text: str
    files: dict[str, str] = {}


class _Attachments(specs.Packer):
    """Finds a spec's files among the attached ones, by name. It never looks at the server's disk."""

    def __init__(self, uploads: dict[str, str]) -> None:
        self._uploads = {unicodedata.normalize("NFC", name): upload for name, upload in uploads.items()}
        self._paths: dict[str, str] = {}
        self.problems: list[dict[str, str]] = []

    def scanner(self, name: str, field: str) -> Any:
        self.problems.append({"field": field, "message": "names a file; save the scanner, and give its name"})
        return name

    def file(self, name: str, field: str) -> str:
        if specs.UPLOADED.fullmatch(name):
            return name
        last = unicodedata.normalize("NFC", name.replace("\\", "/").rpartition("/")[2])
        if self._paths.setdefault(last, name) != name:
            fault = f"another file is also called {last!r:.100}, and a browser tells no folders; rename one"
            self.problems.append({"field": field, "message": fault})
        elif last not in self._uploads:
            self.problems.append({"field": field, "message": f"{last!r:.100} is not attached; attach it"})
        return self._uploads.get(last, name)


router.get("/examples")(examples)


@router.post("/parse")
def parse(draft: Draft) -> dict[str, Any]:
    """The body to submit, as text since JavaScript would round a long seed, and the line of each field."""
    data = draft.text.encode(errors="replace")
    try:
        document = specs.spec_of(read_document(data))
    except ValueError as error:
        return {"lines": {}, "problems": [{"field": "", "message": str(error)}]}
    attachments = _Attachments(draft.files)
    return {
        "body": json.dumps(attachments.pack(document)),
        "resource": "campaigns" if specs.is_campaign(document) else "jobs",
        "lines": field_lines(data),
        "problems": attachments.problems[:20],
    }


@router.post("/export")
def export(draft: Draft) -> dict[str, Any]:
    """The spec that exports the job whose `result.json` is the text, and that job's files to attach."""
    try:
        document, files = export_spec(read_document(draft.text.encode(errors="replace")))
    except ValueError as error:
        raise SpecError(Problem("", str(error))) from None
    return as_yaml(Draft(text=json.dumps(document))) | {"files": files}


@router.post("/yaml")
def as_yaml(draft: Draft) -> dict[str, Any]:
    """A stored spec as the editor shows it: in YAML, unless it is too long for that."""
    if len(draft.text) <= MAX_YAML_VALUES:
        with contextlib.suppress(ValueError):
            return {"text": write_yaml(read_document(draft.text.encode(errors="replace")))}
    return {"text": draft.text}

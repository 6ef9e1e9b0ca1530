"""What all specs share, and how their faults are told to the user."""

import difflib
import re
import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Self, TypeVar

from pydantic import BeforeValidator, ConfigDict, Field, PrivateAttr, ValidationError, field_validator
from pydantic_core import ErrorDetails

from spinsmith_kernels.base.errors import FieldError as FieldError
from spinsmith_workers.formats.limits import one_spec
from spinsmith_workers.formats.numerals import is_number
from spinsmith_workers.framework import descriptions
from spinsmith_workers.framework.caching import unlock_cached_properties
from spinsmith_workers.framework.imports import LateModel

FileSource = Callable[[str], bytes]
"""Gives the bytes behind the `file` of an array, or raises `ValueError` with what to do about it."""

SectionT = TypeVar("SectionT", bound="Section")


def _number_as_text(label: object) -> object:
    return str(label) if type(label) in (int, float) else label


class Section(LateModel):
    """A spec, or a part of one. A field's docstring describes it in the manual, the forms and the OpenAPI page."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=descriptions.wanted
    )

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        unlock_cached_properties(cls)

    @field_validator("name", mode="before", check_fields=False)
    @classmethod
    def _number_as_name(cls, name: object) -> object:
        return _number_as_text(name)


_Tag = Annotated[str, Field(min_length=1, max_length=50), BeforeValidator(_number_as_text)]
Tags = Annotated[list[_Tag], Field(max_length=20)]


class Spec(Section):
    """The fields of every job. A kind narrows `kind` to its own name."""

    kind: str
    name: str | None = Field(default=None, max_length=200)
    """Your own label for the job."""
    tags: Tags = Field(default=[])
    """Words to find the job by, such as a study's name."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """The source of all the job's randomness. The same seed gives the same result; another one starts a search
    from elsewhere, and gives a simulated scan other noise."""
    vector_figures: bool = False
    """Also write each figure as SVG and PDF, for a paper."""
    _choices: tuple[str, ...] = PrivateAttr(())

    def _having_chosen(self, sentence: str, **values: Any) -> Self:
        """A copy with the preset or the method that a released spelling stands for."""
        spec = self.model_copy(update=values)
        spec._choices = (*self._choices, sentence)
        return spec

    def _stored(self) -> dict[str, Any]:
        """The spec as `result.json` has it."""
        return self.model_dump(mode="json")


RELEASED: dict[str, Any] = {"deprecated": True}
"""The `json_schema_extra` of a field that has another spelling today. It keeps working, and forms do not offer it."""


def stored_form(spec: Spec) -> dict[str, Any]:
    """A spec with its defaults filled in. Its fields stay where the first release wrote them, for programs to read."""
    return spec._stored()


def choices_of(spec: Spec) -> list[str]:
    """For the report: a sentence on each preset or method that a released spelling chose."""
    return list(spec._choices)


@dataclass(frozen=True)
class Problem:
    """One fault of a spec: the dotted path of its field, and a message that says the mend."""

    field: str
    message: str

    def __str__(self) -> str:
        return f"{self.field}: {self.message}" if self.field else self.message


class SpecError(Exception):
    """The spec cannot be run."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


def validate(section: type[SectionT], document: object, files: FileSource) -> SectionT:
    """Check a document against a section and load its arrays, or raise `SpecError`."""
    try:
        with one_spec():
            return section.model_validate(document, context=files)
    except ValidationError as error:
        # No local may hold the details. Their tracebacks lead back here, and that cycle would keep the arrays.
        raise SpecError(*(_problem(section, each) for each in error.errors(include_url=False)[:20])) from None


def _problem(section: type[Section], detail: ErrorDetails) -> Problem:
    path = [str(part) for part in detail["loc"]]
    cause = detail.get("ctx", {}).get("error")
    if isinstance(cause, AssertionError) and not cause.args:  # It states what the code relies on.
        raise cause
    if isinstance(cause, FieldError):
        path.append(cause.field)
    may_be_list = detail["type"] not in ("float_parsing", "int_parsing")
    wants_numbers = not may_be_list or detail["type"] in ("list_type", "tuple_type", "value_error")
    if wants_numbers and (query := comma_query(detail["input"], may_be_list)):
        message = query
    elif isinstance(cause, Exception):
        message = str(cause)
    elif detail["type"] == "extra_forbidden":
        known = _keys_at(section, path[:-1])
        close = difflib.get_close_matches(path[-1], known, n=1)
        mend = f"did you mean {close[0]!r}?" if close else f"the keys here are {', '.join(known)}"
        message = f"unknown key; {mend}"
    elif detail["type"] == "missing":
        message = "is missing; add it"
    elif detail["type"] == "model_type":
        message = f"should be a mapping with keys among {', '.join(_keys_at(section, path))}"
    else:
        message = detail["msg"].removeprefix("Input ")
        if isinstance(detail["input"], str | int | float):
            message += f", not {detail['input']!r:.60}"
    return Problem(".".join(path), message)


def comma_query(text: object, may_be_list: bool = True) -> str | None:
    """If typed numbers can be read in several ways, as `3,5` can, the question that says how to write each."""
    if not isinstance(text, str) or not re.fullmatch(r"[-+\u2212\d.,;:eE\s\[\]]+", text):
        return None
    items = (item.rstrip(",") for item in re.split(r"[\s;:\[\]]+", text))
    doubtful = next((item for item in items if "," in item and is_number(item)), None)
    if doubtful is None and not re.search(r"\d\s0\d\d", text):  # As in 10 000.
        return None
    if doubtful is None or "." in doubtful or doubtful.count(",") > 1:
        ways = ["each number with a decimal point and no mark between thousands"]
        ways += ["a comma and a space between two"] * may_be_list
        return f"{text!r:.60} can be read in several ways; write {', and '.join(ways)}"
    ways = [f"{doubtful.replace(',', '.')} for one number with a fraction"]
    ways += [f"{doubtful.replace(',', '')} for thousands"] * bool(re.search(r"[1-9]\d*,\d{3}$", doubtful))
    ways += [f"{doubtful.replace(',', ', ')} with a space for two numbers"] * may_be_list
    return f"the comma in {doubtful!r} is unclear; write {', or '.join(ways)}"


def _keys_at(section: type[Section], path: list[str]) -> list[str]:
    sections = [section]
    for key in path:
        fields = [s.model_fields[key] for s in sections if key in s.model_fields]
        sections = [inner for field in fields for inner in _sections_in(field.annotation)] or sections
    return list(dict.fromkeys(key for s in sections for key in s.model_fields))


def _sections_in(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _sections_in(argument)

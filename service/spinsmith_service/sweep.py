"""A campaign's document, and the specs of its jobs."""

import difflib
import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator
from pydantic_core import to_json

from spinsmith_service.summary import BEST
from spinsmith_workers.framework.spec import FieldError, Problem, Section, SpecError, Tags

SUBJECT = "subject"
_LONGEST_PARAMETERS = 10_000
"""Each job's record holds its swept values, so the largest campaign takes at most 100 MB of Redis."""


class Range(Section):
    """Where a field's random values come from: `min` to `max`, or `choices`."""

    min: float | None = Field(default=None, ge=-1e15, le=1e15)
    max: float | None = Field(default=None, ge=-1e15, le=1e15)
    log: bool = False
    """Uniform in the logarithm."""
    integer: bool = False
    choices: list[Any] | None = Field(default=None, min_length=1)

    @model_validator(mode="after")
    def _is_one_form(self) -> Self:
        if self.choices is not None:
            if self.min is not None or self.max is not None or self.log or self.integer:
                raise ValueError("has both choices and a range; keep one")
        elif self.min is None or self.max is None:
            raise ValueError("needs min and max, or choices")
        elif self.min > self.max:
            raise FieldError("max", "is below min; swap them")
        elif self.log and self.min <= 0:
            raise FieldError("min", "should be above 0 for a logarithmic range")
        elif self.integer and math.ceil(self.min) > self.max:
            raise ValueError("holds no whole number; widen it")
        return self

    def value(self, fraction: float) -> Any:
        """The value that a number drawn from [0, 1) stands for."""
        if self.choices is not None:
            return self.choices[int(fraction * len(self.choices))]
        assert self.min is not None
        assert self.max is not None
        least, most = (math.ceil(self.min), math.floor(self.max)) if self.integer else (self.min, self.max)
        end = most + 1 if self.integer else most
        if self.log:
            value = math.exp(math.log(least) + fraction * (math.log(end) - math.log(least)))
        else:
            value = least + fraction * (end - least)
        return min(max(math.floor(value) if self.integer else value, least), most)


class RandomSweep(Section):
    """Values drawn independently for each field."""

    samples: int = Field(ge=1)
    seed: int = Field(default=0, ge=0, lt=2**63)
    fields: dict[str, Range] = Field(min_length=1, max_length=100)

    def draws(self) -> list[dict[str, Any]]:
        """More samples add to the same first ones."""
        names = sorted(self.fields)
        fractions = np.random.default_rng(self.seed).random((self.samples, len(names))).tolist()
        return [{n: self.fields[n].value(f) for n, f in zip(names, row, strict=True)} for row in fractions]


class Sweep(Section):
    """A base spec, and a job for each combination of subject, grid point, random sample and seed.

    A field is named by its dotted path, such as `search.evaluations`; a list's item by its index.
    """

    name: str | None = Field(default=None, max_length=200)
    tags: Tags = Field(default=[])
    """Words to find it by. Its jobs have them too."""
    base: dict[str, Any]
    """A spec of any kind."""
    subjects: dict[Annotated[str, Field(min_length=1, max_length=200)], dict[str, Any]] = Field(default={})
    """For each subject's name, the fields that it sets: mostly its files."""
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default={}, max_length=100)
    """For each field, the values to try."""
    random: RandomSweep | None = None
    seeds: list[Annotated[int, Field(ge=0, lt=2**63)]] = Field(default=[])
    rank_by: str | None = Field(default=None, min_length=1, max_length=200)
    """The metric that ranks the summary, smallest first; `-name` for largest first."""

    @model_validator(mode="after")
    def _sets_each_field_once(self) -> Self:
        parts = {
            "subjects": {path for fields in self.subjects.values() for path in fields},
            "grid": set(self.grid),
            "random.fields": set(self.random.fields if self.random else ()),
            "seeds": {"seed"} if self.seeds else set(),
        }
        seen: dict[str, str] = {}
        for part, paths in parts.items():
            for path in sorted(paths):
                steps = path.split(".")
                if steps[0] in ("kind", SUBJECT) or not all(steps) or len(steps) > 16:
                    raise FieldError(
                        part, f"cannot sweep {path!r:.80}; name a field, such as search.evaluations"
                    )
                if seen.setdefault(path, part) != part:
                    raise FieldError(part, f"sets {path!r:.80}, and so does {seen[path]}; keep one")
        return self

    def check_rank_by(self, metrics: Collection[str]) -> None:
        """Refuse a ranking by what is none of a kind's scalar `metrics`, if the kind has listed them."""
        name = (self.rank_by or BEST).removeprefix("-")
        known = [*metrics, BEST, "seed", *self.grid, *(self.random.fields if self.random else ())]
        if metrics and name not in known and "." not in name:  # A dot leads into a list or a mapping.
            close = difflib.get_close_matches(name, known, n=1)
            mend = f"did you mean {close[0]!r}?" if close else f"choose among {', '.join(known)}"
            raise SpecError(Problem("rank_by", f"the jobs have no number {name!r:.60}; {mend}"))

    def size(self) -> int:
        counts = [len(self.subjects), self.random.samples if self.random else 0, len(self.seeds)]
        return math.prod(count or 1 for count in [*counts, *map(len, self.grid.values())])

    def members(self) -> Iterator[tuple[str | None, dict[str, Any]]]:
        """Each job's name and parameters."""
        axes: list[list[dict[str, Any]]] = [
            [{SUBJECT: subject} for subject in self.subjects],
            *([{path: value} for value in values] for path, values in self.grid.items()),
            self.random.draws() if self.random else [],
            [{"seed": seed} for seed in self.seeds],
        ]
        for combination in itertools.product(*filter(None, axes)):
            parameters = {path: value for part in combination for path, value in part.items()}
            if len(to_json(parameters)) > _LONGEST_PARAMETERS:
                message = (
                    f"a job's swept values take over {_LONGEST_PARAMETERS} bytes; upload arrays as files"
                )
                raise SpecError(Problem("grid", message))
            name = ", ".join(_label(path, value) for path, value in parameters.items())
            yield name[:200] or self.name, parameters


def _label(path: str, value: object) -> str:
    if isinstance(value, dict) and isinstance(value.get("file"), str):
        value = value["file"].rpartition("/")[2]
    text = value if isinstance(value, str) else f"{value:.4g}" if isinstance(value, float) else None
    text = to_json(value).decode() if text is None else text
    return text if path in (SUBJECT, "name") else f"{path}={text}"


def member_spec(campaign: Mapping[str, Any], parameters: Mapping[str, Any], name: str | None) -> Any:
    """The spec of one job of a campaign, or a `SpecError` if a path does not fit the base."""
    changes = {"name": name} | dict(parameters)
    if SUBJECT in changes:
        changes |= campaign["subjects"][changes.pop(SUBJECT)]
    spec = campaign["base"]
    for path in sorted(changes, key=lambda path: path.count(".")):  # A section before its own fields.
        spec = _with(spec, path.split("."), changes[path], path)
    return spec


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

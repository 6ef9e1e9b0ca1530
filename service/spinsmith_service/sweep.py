"""A campaign's document, and the jobs that it asks for."""

import difflib
import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator
from pydantic_core import to_json

from spinsmith_service.member_specs import BASE, EXPORT_OF, step_and_field
from spinsmith_service.summary import BEST
from spinsmith_service.sweep_labels import value_labels
from spinsmith_workers.framework.spec import FieldError, Problem, Section, SpecError, Tags
from spinsmith_workers.framework.study import SESSION, SUBJECT

_LONGEST_PARAMETERS = 10_000
"""Each job's record holds its swept values, so the largest campaign takes at most 100 MB of Redis."""


_Label = Annotated[str, Field(min_length=1, max_length=200)]
_Word = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,29}$")]


class Member(NamedTuple):
    """One job of a campaign."""

    name: str | None
    parameters: dict[str, Any]
    step: str | None


class _Setting(NamedTuple):
    path: str
    value: Any
    label: str


class Range(Section):
    """Where a field's random values come from: `min` to `max`, or `choices`."""

    min: float | None = Field(default=None, ge=-1e15, le=1e15)
    """The lowest value that can be drawn."""
    max: float | None = Field(default=None, ge=-1e15, le=1e15)
    """The highest value that can be drawn."""
    log: bool = False
    """Draw evenly in the logarithm, which suits a range of several decades."""
    integer: bool = False
    """Draw whole numbers."""
    choices: list[Any] | None = Field(default=None, min_length=1)
    """Values to draw from, in place of a range."""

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
    """How many combinations are drawn. Raising it keeps the earlier ones, so their results are reused."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """Decides the draws. The jobs have seeds of their own."""
    fields: dict[str, Range] = Field(min_length=1, max_length=100)
    """For each field of the base, the range that its values are drawn from."""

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
    """Your own label for the campaign."""
    tags: Tags = Field(default=[])
    """Words to find it by. Its jobs have them too."""
    base: dict[str, Any]
    """The spec that all jobs start from. It can be of any kind."""
    subjects: dict[_Label, dict[str, Any]] = Field(default={})
    """For each subject's name, the fields of the base that differ for that subject, which are mostly its files. The
    client writes this for you if you give it `subjects_from`, which finds the subjects in a folder."""
    parts: dict[str, dict[_Word, _Label]] = Field(default={})
    """Tells whose scan each entry of `subjects` is, if subjects have several, as in
    `{03/rescan: {subject: "03", session: rescan}}`. `subjects_from` writes this too."""
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default={}, max_length=100)
    """For each field of the base, the list of values to try. Every combination becomes a job."""
    random: RandomSweep | None = None
    """Draws values at random, which covers many fields with fewer jobs than a grid does."""
    seeds: list[Annotated[int, Field(ge=0, lt=2**63)]] = Field(default=[])
    """Each combination runs once with each of these seeds."""
    rank_by: str | None = Field(default=None, min_length=1, max_length=200)
    """The metric or swept field that ranks the summary, smallest first. Write `-name` for largest first. By default
    it is `best`, the value that each job's own search minimises."""
    then: dict[_Word, dict[str, Any]] = Field(default={}, max_length=10)
    """Further specs by name, which run in turn after each job of the base. They take its files with `job: base`, or
    export its result with `export_of: base`."""
    force: bool = False
    """Compute every job, even if a result of the same spec, files and code is at hand."""

    @model_validator(mode="before")
    @classmethod
    def _names_no_folder(cls, given: Any) -> Any:
        if isinstance(given, dict) and "subjects_from" in given:
            mend = "use `spinsmith submit` or the Python client, or list the uploads under subjects"
            raise FieldError("subjects_from", f"names a folder, and the service opens no paths; {mend}")
        return given

    @model_validator(mode="after")
    def _tells_scans_apart(self) -> Self:
        if not self.parts:
            return self
        if odd := sorted(self.parts.keys() ^ self.subjects.keys()):
            raise FieldError(
                "parts", f"and subjects should have the same entries; only one has {odd[0]!r:.80}"
            )
        names, seen = self.part_names(), dict[tuple[str, ...], str]()
        for entry, parts in self.parts.items():
            if SUBJECT not in parts or parts.keys() != set(names):
                wanted = ", ".join(dict.fromkeys([SUBJECT, *names]))
                raise FieldError(f"parts.{entry}", f"should have {wanted}, as each entry should")
            if (first := seen.setdefault(tuple(map(parts.__getitem__, names)), entry)) != entry:
                raise FieldError(f"parts.{entry}", f"are those of {first!r:.80} too; add one that differs")
        return self

    @model_validator(mode="after")
    def _steps_follow_earlier_ones(self) -> Self:
        earlier = [BASE]
        for step, spec in self.then.items():
            if step == BASE:
                raise FieldError(f"then.{step}", "is what the steps call the first job; choose another name")
            if spec.get(EXPORT_OF, BASE) not in earlier:
                raise FieldError(f"then.{step}.{EXPORT_OF}", f"should be {' or '.join(earlier)}")
            earlier.append(step)
        return self

    @model_validator(mode="after")
    def _sets_each_field_once(self) -> Self:
        parts = {
            "subjects": {path for fields in self.subjects.values() for path in fields},
            "grid": set(self.grid),
            "random.fields": set(self.random.fields if self.random else ()),
            "seeds": {"seed"} if self.seeds else set(),
            "parts": set(self.part_names()) - {SUBJECT},
        }
        seen: dict[str, str] = {}
        for part, paths in parts.items():
            for path in sorted(paths):
                steps = path.split(".")
                step, field = step_and_field(path, self.then)
                is_fixed = field.split(".")[0] in (("kind", EXPORT_OF) if step else ("kind", SUBJECT))
                if is_fixed or not all(steps) or len(steps) > 16:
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
        """The most jobs that it can have."""
        counts = [len(self.subjects), self.random.samples if self.random else 0, len(self.seeds)]
        chains = math.prod(count or 1 for count in [*counts, *map(len, self.grid.values())])
        return chains * (1 + len(self.then))

    def part_names(self) -> list[str]:
        """Those of `parts`, with the subject and the session first."""
        names = next(iter(self.parts.values()), {})
        return sorted(names, key=lambda name: (name != SUBJECT, name != SESSION))

    def chains(self) -> Iterator[list[Member]]:
        """For each combination, the job of the base and then that of each step."""
        for combination in itertools.product(*filter(None, self._axes())):
            settings = [setting for choice in combination for setting in choice]
            if len(to_json([setting.value for setting in settings])) > _LONGEST_PARAMETERS:
                message = (
                    f"a job's swept values take over {_LONGEST_PARAMETERS} bytes; upload arrays as files"
                )
                raise SpecError(Problem("grid", message))
            steps: list[str | None] = [None, *self.then]
            yield [self._member(settings, steps[:count]) for count in range(1, len(steps) + 1)]

    def _member(self, settings: list[_Setting], steps: list[str | None]) -> Member:
        """The job of the last of the `steps`, which does not depend on what is swept in later ones."""
        own = [each for each in settings if step_and_field(each.path, self.then)[0] in steps]
        name = ", ".join(each.label for each in own)[:200] or self.name
        name = f"{name:.150}, {steps[-1]}" if name and steps[-1] else name or steps[-1]
        return Member(name, {each.path: each.value for each in own}, steps[-1])

    def _axes(self) -> list[list[Sequence[_Setting]]]:
        """For each part of the sweep, its choices, each of which sets one field or several."""
        names = self.part_names() or [SUBJECT]
        scans = [self.parts.get(entry, {SUBJECT: entry}) for entry in self.subjects]
        draws = self.random.draws() if self.random else []
        drawn = [_settings(path, [draw[path] for draw in draws]) for path in (draws[0] if draws else ())]
        return [
            [
                [_Setting(n, scan[n], scan[n] if n == SUBJECT else f"{n}={scan[n]}") for n in names]
                for scan in scans
            ],
            *([[setting] for setting in _settings(path, values)] for path, values in self.grid.items()),
            list(zip(*drawn, strict=True)),
            [[setting] for setting in _settings("seed", self.seeds)],
        ]


def _settings(path: str, values: Sequence[Any]) -> list[_Setting]:
    return [_Setting(path, *each) for each in zip(values, value_labels(path, values), strict=True)]

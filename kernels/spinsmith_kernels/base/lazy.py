"""A mapping whose values are made when they are asked for. Together they might not fit into memory."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

Value = TypeVar("Value")
Other = TypeVar("Other")


@dataclass(frozen=True, eq=False)
class Lazy(Mapping[str, Value]):
    """Each value is made anew by its function."""

    makers: Mapping[str, Callable[[], Value]]

    def __getitem__(self, name: str) -> Value:
        return self.makers[name]()

    def __contains__(self, name: object) -> bool:
        return name in self.makers

    def __iter__(self) -> Iterator[str]:
        return iter(self.makers)

    def __len__(self) -> int:
        return len(self.makers)

    def __or__(self, more: Mapping[str, Value]) -> "Lazy[Value]":
        return Lazy({**self.makers, **{name: partial(more.__getitem__, name) for name in more}})


def changed(values: Mapping[str, Value], change: Callable[[Value], Other]) -> Lazy[Other]:
    """Each of the values after a change."""
    return Lazy({name: partial(lambda name: change(values[name]), name) for name in values})

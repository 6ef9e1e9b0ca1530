"""The refusal of an input, which names it and says what to do."""

import contextlib
import re
from collections.abc import Iterator

_UNIT = re.compile(r"(?<=[a-z0-9])_(?:ms|us|s|mm|deg|ut|mt_per_m|t_per_m_per_s)\b")


class FieldError(ValueError):
    """Blames one field of a spec. In a section's validator, its path is relative to that section."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


def as_arguments(text: str) -> str:
    """A message for a caller of the library, whose arguments are in SI units and so have none in their names."""
    return _UNIT.sub("", text)


@contextlib.contextmanager
def naming_arguments() -> Iterator[None]:
    """Turn a `FieldError` into a `ValueError` that opens with the argument's name."""
    try:
        yield
    except FieldError as error:
        raise ValueError(as_arguments(f"{error.field}: {error}")) from None

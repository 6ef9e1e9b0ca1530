"""How a scanner's console takes B0 shims."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from spinsmith_kernels.b0.harmonics import TERMS
from spinsmith_workers.framework.spec import FieldError, Section


def _plain(text: str) -> str:
    """Such text heads a column, and no spreadsheet may take it for a formula or split it."""
    if not re.fullmatch(r"\w[\w .^/()%+-]{0,59}", text):
        raise ValueError(
            "should start with a letter or digit, and have up to 60 of those, spaces and . ^ / ( ) % + -"
        )
    return text


ColumnName = Annotated[str, AfterValidator(_plain)]


class ConsoleChannel(Section):
    """One shim channel of a console."""

    drives: str
    """The field that the channel makes: a harmonic, such as `X` or `Z2`, or a measured coil's name and its channel
    counted from 1, such as `helmet 3`."""
    gain: float = Field(gt=-1e12, lt=1e12)
    """The field that one unit on the console makes, with its sign. It is in µT/m^n for a harmonic of order n, and in
    units of the measured profile for a coil."""
    unit: ColumnName
    """The unit that the console shows, such as mA."""
    name: ColumnName | None = None
    """What the console calls the channel. By default it is named after what it drives."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.drives not in TERMS and not re.fullmatch(r"\w.* [1-9]\d*", self.drives):
            mend = (
                f"give one of {', '.join(TERMS)}, or a coil's name and a channel from 1, such as `helmet 3`"
            )
            raise FieldError("drives", f"{self.drives!r:.60} is no channel; {mend}")
        if not self.gain:
            raise FieldError("gain", "is 0; leave out a channel that makes no field")
        return self


class B0Console(Section):
    """The shim channels of a scanner. None of their conventions has a default, since a wrong sign doubles the field."""

    takes: Literal["changes", "values"]
    """Whether the numbers that you type are `changes` that add to the present shim, or `values` that replace it."""
    channels: list[ConsoleChannel] = Field(min_length=1, max_length=256)
    """The shim channels, in the order in which the console lists them."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        driven = [channel.drives for channel in self.channels]
        for at, name in enumerate(driven):
            if name in driven[:at]:
                raise FieldError(f"channels.{at}.drives", f"names {name:.60} again; list each channel once")
        return self

    def __str__(self) -> str:
        return f"{len(self.channels)} channels, as {self.takes}"

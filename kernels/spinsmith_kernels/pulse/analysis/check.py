"""A quantity against its limit: what every assessment of a pulse or a shim is made of."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

ROUND_OFF = 1e-10
"""A waveform that is asked to sit exactly on a limit may pass it by this share."""


@dataclass(frozen=True)
class Check:
    """The limit holds if `ratio` is at most one. A value that depends on a convention has each in `readings`."""

    name: str
    value: float
    limit: float
    ratio: float
    readings: dict[str, float] = field(default_factory=dict)

    @property
    def holds(self) -> bool:
        """Whether the limit is kept, to within round-off."""
        return self.ratio <= 1 + ROUND_OFF


def ceiling(name: str, value: float, limit: float, **readings: float) -> Check:
    """A value that may be at most `limit`."""
    return Check(name, float(value), limit, float(value / limit), readings)


def worst_of(cases: Iterable[list[Check]]) -> list[Check]:
    """Of the same checks under several conditions, or on several slices, each where it is worst."""
    worst = []
    for same in zip(*cases, strict=True):
        readings = {key: max(check.readings[key] for check in same) for key in same[0].readings}
        worst.append(replace(max(same, key=lambda check: check.ratio), readings=readings))
    return worst

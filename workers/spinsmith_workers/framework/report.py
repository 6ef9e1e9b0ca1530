"""What a finished job hands back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Arrays = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Picture:
    """A figure, saved as `<name>.png`. The caption says how to read it."""

    name: str
    title: str
    caption: str
    figure: "Figure"


@dataclass(frozen=True)
class Table:
    """A table of the report. Numbers are shown to four digits."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | float | None]]


@dataclass(frozen=True)
class Report:
    """The outcome of a job, by the exact model, run on `data` as it is written."""

    metrics: dict[str, Any]
    data: dict[str, Any]
    """`Arrays` by file name: the keys of an `.npz`, or the columns of a `.csv`. Each is asked for in its turn."""
    pictures: list[Picture]
    tables: list[Table] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Reasons to doubt the result, each with what to do about it. A right result has none."""
    files: Mapping[str, bytes] = field(default_factory=dict)
    """Any further files. Each is asked for in its turn, too."""
    failure: str | None = None
    """The limit that the design breaks, and by how much. The job fails, and keeps its files."""
    remarks: list[str] = field(default_factory=list)
    """What helps to read a result that is right. They stand in the report, and do not mark the job."""

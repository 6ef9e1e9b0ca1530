"""A job's progress, as a bar in a terminal or a notebook, and as occasional lines in a log."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

Status = Mapping[str, Any]
_LOG_INTERVAL_S = 10


def number(value: object) -> str:
    """A metric to four digits."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
    return "n/a" if value is None else str(value)


def clock(seconds: float) -> str:
    """A span of time, as 1:05 or 2:01:05."""
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"


def core_time(hours: float) -> str:
    """An estimate, as a sentence."""
    value, unit = (hours, "hours") if hours >= 1 else (hours * 60, "minutes")
    value, unit = (value, unit) if value >= 1 else (max(value * 60, 1), "seconds")
    return f"It takes about {float(f'{value:.2g}'):,.10g} core-{unit}."


def fraction(status: Status) -> float:
    """How much of a job or a campaign is done."""
    if status["state"] == "succeeded":
        return 1.0
    return float(status["progress"].get("fraction", _counted(status)))


def _counted(status: Status) -> float:
    done, total = status["progress"]["done"], status["progress"]["total"]
    return min(done / total, 1.0) if total else 0.0


def describe(status: Status) -> str:
    """The share done, the best value so far and the time left."""
    parts = [f"{fraction(status):4.0%}"]
    if "counts" in status:
        parts.append("{done} of {total} jobs".format_map(status["progress"]))
        parts += [f"{status['counts']['failed']} failed"] if status["counts"]["failed"] else []
    if status.get("best") is not None:
        parts.append(f"best {status['best_label']} {number(float(status['best']))}")
    if status["state"] != "running":
        parts.append(status["state"])
    elif _counted(status) == 1:
        parts.append("writing the report")
    elif status["remaining_s"] is not None:
        parts.append(f"{clock(status['remaining_s'])} left")
    return "  ".join(parts)


@contextmanager
def progress_bar(visible: bool) -> Iterator[Callable[[Status], None]]:
    """A function that shows each new status on the standard error."""
    if not visible:
        yield lambda status: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    console = Console(stderr=True)
    if console.is_jupyter:
        yield _in_place
        print()
    elif console.is_interactive:
        kind, text = (
            TextColumn(field, markup=False) for field in ("{task.fields[kind]}", "{task.description}")
        )
        with Progress(kind, BarColumn(24), text, console=console, refresh_per_second=4) as bar:
            task = bar.add_task("", total=None, kind="")
            yield lambda status: bar.update(
                task,
                total=1 if fraction(status) else None,
                completed=fraction(status),
                description=describe(status),
                kind=status["kind"],
            )
    else:
        yield _Log(lambda line: console.out(line, highlight=False))


def _in_place(status: Status) -> None:
    # A notebook needs no widget to overwrite a line.
    bar = "█" * round(20 * fraction(status))
    print(f"\r{status['kind']} {bar:░<20} {describe(status):<60}", end="", flush=True)


class _Log:
    def __init__(self, write: Callable[[str], None]) -> None:
        self._write, self._state, self._due = write, "", 0.0

    def __call__(self, status: Status) -> None:
        if status["state"] != self._state or time.monotonic() >= self._due:
            self._write(f"{status['kind']} {describe(status)}")
            self._state, self._due = status["state"], time.monotonic() + _LOG_INTERVAL_S

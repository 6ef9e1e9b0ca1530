"""What the commands print. Results go to the standard output, and all else to the standard error."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from spinsmith.handles import Campaign, Job
from spinsmith.progress import clock, describe, fraction, number

JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]

_COLOURS = {"succeeded": "green", "failed": "red", "cancelled": "yellow", "running": "cyan"}
_MAX_METRICS, _MAX_ROWS, _MAX_COLUMNS = 14, 10, 6
_STUDY_TABLES, _STUDY_ROWS, _STUDY_COLUMNS = 3, 30, 9


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def note(text: str, label: str = "", colour: str = "") -> None:
    """A line for the person at the terminal."""
    lines = (Text.assemble((label, colour), _text(line)) for line in text.split("\n"))
    Console(stderr=True, soft_wrap=True).print(*lines, sep="\n")


def fail(error: Exception, as_json: bool) -> None:
    note(str(error), "error: ", "bold red")
    if as_json:
        print_json({"detail": str(error), "problems": getattr(error, "problems", [])})


def show(item: Job | Campaign, as_json: bool, folder: Path | None = None) -> None:
    """How a job or a campaign stands, with its results and the folder where they were saved."""
    status = item.status
    rows, study = item._rows_and_study() if isinstance(item, Campaign) else ([], None)
    if as_json:
        ranking = {"summary": rows, "study": study} if isinstance(item, Campaign) else {}
        print_json(status | ranking | ({"folder": str(folder)} if folder else {}))
        return
    console = Console(soft_wrap=True)
    title = Text.assemble(_text(status["name"] or status["kind"], "bold"), " ", _state(item))
    if not item.finished:
        title.append(f"  {describe(status | {'state': 'running'}).strip()}")
    elif isinstance(item, Job):
        title.append(" (reused)" if status.get("reused") else f" after {clock(status['elapsed_s'])}")
    else:
        counts = ", ".join(f"{count} {state}" for state, count in status["counts"].items() if count)
        total, reused = status["progress"]["total"], status.get("reused")
        title.append(f" ({total} jobs: {counts}" + (f"; {reused} reused)" if reused else ")"))
    console.print(title)
    if isinstance(item, Campaign):
        _show_campaign(item, rows, study)
    else:
        _show_result(item)
    if folder:
        page = "summary.csv" if isinstance(item, Campaign) and not study else "report.html"
        console.print(_text(f"{Path(page).stem.title()}: {folder / page}"))


def show_list(items: Sequence[Job | Campaign]) -> None:
    """One row for each job or campaign."""
    rows = [
        [
            item.id,
            item.status["kind"] + (" campaign" if isinstance(item, Campaign) else ""),
            item.status["name"] or "",
            _state(item),
            f"{fraction(item.status):.0%}",
            item.status.get("best") if item.status.get("best") is not None else "",
            item.status["created_at"][:16].replace("T", " "),
            item.status.get("submitter") or "",
        ]
        for item in items
    ]
    _table(["id", "kind", "name", "state", "done", "best", "submitted (UTC)", "by"], rows)


def _show_result(job: Job) -> None:
    if job.metrics:
        rows = [[m["key"], m["value"], m["unit"], _meaning(m)] for m in job.named_metrics()]
        _table(["metric", "value", "unit", "meaning"], rows[:_MAX_METRICS])
    if job.artifacts:
        print("Files:", ", ".join(name for name in job.artifacts if not name.endswith(".png")))
    for warning in job.warnings:
        note(warning, "warning: ", "bold yellow")
    if job.error:
        note(job.error, "error: ", "bold red")


def _meaning(metric: dict[str, Any]) -> str:
    """A metric's plain name, unless its key says the same."""
    return "" if metric["name"].lower() == metric["key"].replace("_", " ") else str(metric["name"])


def _show_campaign(campaign: Campaign, rows: list[dict[str, Any]], study: dict[str, Any] | None) -> None:
    if study:
        _show_study(study)
    if not study or campaign.status["rank_by"]:
        _show_ranking(campaign, rows)
    for row in [row for row in rows if row["error"]][:_MAX_ROWS]:
        note(": ".join(filter(None, [row["id"], row["name"], row["error"]])), "error: ", "bold red")


def _show_study(study: dict[str, Any]) -> None:
    for table in study["tables"][:_STUDY_TABLES]:
        if len(table["header"]) > _STUDY_COLUMNS:
            continue
        Console(soft_wrap=True).print(_text(table["title"], "bold"))
        _table(
            table["header"],
            [["" if cell is None else cell for cell in row] for row in table["rows"][:_STUDY_ROWS]],
        )
        if more := len(table["rows"][_STUDY_ROWS:]):
            print(f"The report has {more} more rows.")
    for warning in study["warnings"]:
        note(warning, "warning: ", "bold yellow")


def _show_ranking(campaign: Campaign, rows: list[dict[str, Any]]) -> None:
    if ranked := [row for row in rows if row["rank"]][:_MAX_ROWS]:
        first = (campaign.status["rank_by"] or "").lstrip("-")
        varied = {
            name
            for row in ranked
            for name, v in ranked[0]["metrics"].items()
            if row["metrics"].get(name) != v
        }
        metrics = sorted(ranked[0]["metrics"], key=lambda name: (name != first, name not in varied))
        values = [row["parameters"] | row["metrics"] for row in ranked]
        swept = [name for name, value in ranked[0]["parameters"].items() if not isinstance(value, dict)]
        names = list(dict.fromkeys([*swept[: _MAX_COLUMNS - 2], *metrics]))[:_MAX_COLUMNS]
        cells = [[row["rank"], row["id"], *map(v.get, names)] for row, v in zip(ranked, values, strict=True)]
        _table(["rank", "id", *names], cells)


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    for title in header:
        table.add_column(_text(title), overflow="fold", no_wrap=title == "id")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else _text(number(cell)) for cell in row))
    console = Console()
    # A pipe has no edge to fold at.
    (console if console.is_terminal else Console(width=400)).print(table)


def _state(item: Job | Campaign) -> Text:
    if item.state == "succeeded" and (item.status.get("warnings") or item.status.get("with_warnings")):
        return Text("succeeded with warnings", "yellow")
    return Text(item.state, _COLOURS.get(item.state, ""))


def _text(text: str, style: str = "") -> Text:
    """A user's text with nothing in it that the terminal, or `rich`, would act on."""
    return Text("".join(letter if letter.isprintable() else " " for letter in text), style)

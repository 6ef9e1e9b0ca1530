"""The commands that talk to a running service."""

import functools
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from spinsmith import specs
from spinsmith.cli.output import JsonFlag, note, print_json, show, show_list
from spinsmith.client import DEFAULT_URL, Client
from spinsmith.errors import InputError, NotFoundError
from spinsmith.handles import Campaign, Job
from spinsmith.progress import core_time

SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="A JSON or YAML file.")]
Id = Annotated[str, typer.Argument(metavar="ID", help="The id of a job or a campaign.")]
Url = Annotated[
    str, typer.Option(envvar="SPINSMITH_URL", help="The service. If it needs a token, set SPINSMITH_TOKEN.")
]
Force = Annotated[
    bool, typer.Option("--force", help="Compute all of a campaign's jobs, and reuse no result.")
]

_filter = functools.partial(typer.Option, rich_help_panel="Search")
_NOTABLE_CORE_HOURS = 1
"""A submission that is estimated to take longer says so."""


def submit(spec: SpecPath, url: Url = DEFAULT_URL, as_json: JsonFlag = False, force: Force = False) -> None:
    """Upload a spec's files, start its job and print the job's id."""
    with Client(url) as client:
        document, folder = load(spec, force)
        start = client.submit_campaign if specs.is_campaign(document) else client.submit
        _started(start(document, folder=folder), as_json)


def campaign(spec: SpecPath, url: Url = DEFAULT_URL, as_json: JsonFlag = False, force: Force = False) -> None:
    """Start many jobs from one base spec, and print the campaign's id.

    The file has a `base` spec, and a sweep or subjects. `spinsmith example campaign` prints one.
    """
    with Client(url) as client:
        document, folder = load(spec, force)
        _started(client.submit_campaign(document, folder=folder), as_json)


def status(
    identifier: Annotated[str | None, typer.Argument(metavar="[ID]", help="A job or a campaign.")] = None,
    limit: Annotated[int, typer.Option(min=1, max=10**6, help="How many to list, without an id.")] = 20,
    url: Url = DEFAULT_URL,
    as_json: JsonFlag = False,
    q: Annotated[str | None, _filter("--q", "-q", help="A part of the name, in any case.")] = None,
    kind: Annotated[str | None, _filter(help="Such as shim-design.")] = None,
    state: Annotated[str | None, _filter(help="queued, running, succeeded, failed or cancelled.")] = None,
    tag: Annotated[list[str] | None, _filter(help="Repeat it to ask for several at once.")] = None,
    submitter: Annotated[str | None, _filter(help="The name of a token.")] = None,
    since: Annotated[str | None, _filter(help="As 2026-03-31 or 2026-03-31T14:00, in UTC.")] = None,
    until: Annotated[str | None, _filter(help="Likewise. A day counts whole.")] = None,
    campaign: Annotated[str | None, _filter(metavar="ID", help="List this campaign's jobs.")] = None,
) -> None:
    """Show how a job or a campaign stands, or search and list the newest."""
    filters: dict[str, Any] = {"q": q, "kind": kind, "state": state, "tag": tag, "submitter": submitter}
    filters |= {"since": since, "until": until}
    is_search = any(filters.values()) or bool(campaign)
    if identifier is not None:
        if is_search:
            raise InputError("give an id or a search, not both; --campaign ID searches a campaign's jobs")
        with _found(url, identifier) as item:
            show(item, as_json)
        return
    with Client(url) as client:
        if as_json:
            jobs = itertools.islice(client.jobs(campaign=campaign, **filters), limit)
            campaigns = itertools.islice(() if campaign else client.campaigns(**filters), limit)
            print_json({"jobs": [j.status for j in jobs], "campaigns": [c.status for c in campaigns]})
            return
        found = client.jobs(campaign=campaign, **filters) if campaign else client.search(**filters)
        items: list[Job | Campaign] = list(itertools.islice(found, limit + 1))
    if not items:
        note("Nothing matches." if is_search else "No jobs yet. Start one with `spinsmith submit SPEC`.")
        return
    show_list(items[:limit])
    if items[limit:]:
        note("There are more. Raise --limit, or search: `spinsmith status --help` tells how.")


def estimate(spec: SpecPath, url: Url = DEFAULT_URL, as_json: JsonFlag = False) -> None:
    """Check a job or a campaign and tell its core-hours, without starting it."""
    with Client(url) as client:
        hours = client.estimate(spec)
    if as_json:
        print_json({"core_hours": hours})
    else:
        print("The spec is valid.", "Its time cannot be told yet." if hours is None else core_time(hours))


def scanner(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="What specs call it.")] = None,
    description: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="Its limits and rasters, in JSON or YAML.")
    ] = None,
    forget: Annotated[bool, typer.Option("--delete", help="Forget it.")] = False,
    url: Url = DEFAULT_URL,
    as_json: JsonFlag = False,
) -> None:
    """Save a scanner, for specs to say `scanner: NAME`; print one; or list them."""
    from spinsmith_workers.formats.documents import write_yaml

    if forget and (description or not name):
        raise InputError("--delete takes a scanner's name, and no file")
    with Client(url) as client:
        if name and forget:
            client.delete_scanner(name)
        elif name and description:
            client.save_scanner(name, description)
        saved = client.scanners()
    if name and not forget and name not in saved:
        raise InputError(f"no scanner is saved as {name!r}; `spinsmith scanner` lists them")
    shown = saved[name] if name and not forget else list(saved)
    if as_json:
        print_json(shown)
    elif shown:
        print(write_yaml(shown).rstrip() if isinstance(shown, dict) else "\n".join(shown))


def watch(identifier: Id, url: Url = DEFAULT_URL, as_json: JsonFlag = False) -> None:
    """Show progress until the end, and then the result. Ctrl-C leaves the job running."""
    with _found(url, identifier) as item:
        wait(item, as_json)
        show(item, as_json)
    raise typer.Exit(item.state != "succeeded")


def fetch(
    identifier: Id,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="The folder.", show_default="ID")] = None,
    url: Url = DEFAULT_URL,
    as_json: JsonFlag = False,
) -> None:
    """Download a job's files, or a campaign's summary and report with all its jobs' files."""
    with _found(url, identifier) as item:
        paths = [str(path) for path in item.fetch(out or Path(item.id).name)]
    if as_json:
        print_json({"files": paths})
    else:
        print(*paths, sep="\n")


def cancel(identifier: Id, url: Url = DEFAULT_URL, as_json: JsonFlag = False) -> None:
    """Stop a job, or all the jobs of a campaign."""
    with _found(url, identifier) as item:
        show(item.cancel(), as_json)


def retry(identifier: Id, url: Url = DEFAULT_URL, as_json: JsonFlag = False) -> None:
    """Go on with what failed or was cancelled, from its last checkpoint."""
    with _found(url, identifier) as item:
        show(item.retry(), as_json)


def delete(identifier: Id, url: Url = DEFAULT_URL, as_json: JsonFlag = False) -> None:
    """Remove a finished job or campaign from the service, with its files."""
    with _found(url, identifier) as item:
        item.delete()
    if as_json:
        print_json({"deleted": item.id})
    else:
        print(f"Deleted {item.id}")


def load(spec: Path, force: bool) -> tuple[dict[str, Any], Path]:
    """A spec and its folder. A lone job is always computed, so `force` does not change it."""
    document, folder = specs.load(spec)
    return document | ({"force": True} if force and specs.is_campaign(document) else {}), folder


def wait(item: Job | Campaign, as_json: bool) -> None:
    """Wait for any end, with a progress bar unless a script is reading."""
    if isinstance(item, Job):
        item.wait(progress=not as_json, check=False)
    else:
        item.wait(progress=not as_json)


@contextmanager
def _found(url: str, identifier: str) -> Iterator[Job | Campaign]:
    with Client(url) as client:
        item: Job | Campaign
        try:
            item = client.job(identifier)
        except NotFoundError:
            try:
                item = client.campaign(identifier)
            except NotFoundError:
                raise InputError(
                    f"{client.url} has no job or campaign {identifier!r}; `spinsmith status` lists them"
                ) from None
        yield item


def _started(item: Job | Campaign, as_json: bool) -> None:
    if as_json:
        print_json(item.status)
    else:
        print(item.id)
    if (hours := item.status.get("estimated_core_hours") or 0) > _NOTABLE_CORE_HOURS:
        note(f"{core_time(hours)} `spinsmith cancel {item.id}` stops it.")


COMMANDS: list[Callable[..., None]] = [
    submit,
    campaign,
    estimate,
    status,
    watch,
    fetch,
    cancel,
    retry,
    delete,
    scanner,
]

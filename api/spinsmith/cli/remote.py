"""The commands that talk to a running service."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from spinsmith import specs
from spinsmith.cli.output import JsonFlag, note, print_json, show, show_list
from spinsmith.client import DEFAULT_URL, Client
from spinsmith.errors import InputError, NotFoundError
from spinsmith.handles import Campaign, Job

SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="A JSON or YAML file.")]
Id = Annotated[str, typer.Argument(metavar="ID", help="The id of a job or a campaign.")]
Url = Annotated[
    str,
    typer.Option(envvar="SPINSMITH_URL", help="The service. If it needs a token, set SPINSMITH_TOKEN."),
]


def submit(spec: SpecPath, url: Url = DEFAULT_URL, as_json: JsonFlag = False) -> None:
    """Upload a spec's files, start its job and print the job's id."""
    with Client(url) as client:
        start = client.submit_campaign if specs.is_campaign(specs.load(spec)[0]) else client.submit
        _started(start(spec), as_json)


def campaign(spec: SpecPath, url: Url = DEFAULT_URL, as_json: JsonFlag = False) -> None:
    """Start many jobs from one base spec, and print the campaign's id.

    The file has a `base` spec, and a sweep or subjects. `spinsmith example campaign` prints one.
    """
    with Client(url) as client:
        _started(client.submit_campaign(spec), as_json)


def status(
    identifier: Annotated[str | None, typer.Argument(metavar="[ID]", help="A job or a campaign.")] = None,
    limit: Annotated[int, typer.Option(min=1, max=10**6, help="How many to list, without an id.")] = 20,
    url: Url = DEFAULT_URL,
    as_json: JsonFlag = False,
) -> None:
    """Show how a job or a campaign stands, or list the newest."""
    if identifier is not None:
        with _found(url, identifier) as item:
            show(item, as_json)
        return
    with Client(url) as client:
        jobs = list(itertools.islice(client.jobs(), limit))
        campaigns = list(itertools.islice(client.campaigns(), limit))
    if as_json:
        print_json({"jobs": [j.status for j in jobs], "campaigns": [c.status for c in campaigns]})
    elif jobs or campaigns:
        show_list([*campaigns, *jobs])
    else:
        note("No jobs yet. Start one with `spinsmith submit SPEC`.")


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
    """Download a job's files, or a campaign's summary with all its jobs' files."""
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


COMMANDS: list[Callable[..., None]] = [submit, campaign, status, watch, fetch, cancel, retry, delete]

"""The commands that work on this machine, with no service to talk to."""

import contextlib
import hashlib
import json
import logging
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, BinaryIO

import typer

from spinsmith import specs
from spinsmith.cli.output import JsonFlag, note, print_json, show
from spinsmith.cli.remote import SpecPath, wait
from spinsmith.client import Client
from spinsmith.errors import InputError, field_error
from spinsmith.handles import Campaign, Job

Workers = Annotated[
    int | None, typer.Option(min=1, help="Cores to use. With 1, Ray is not started.", show_default="all")
]
Out = Annotated[
    Path | None,
    typer.Option(
        "--out", "-o", help="The folder for the results.", show_default="NAME-result, for NAME.yaml"
    ),
]


def example(
    kind: Annotated[str | None, typer.Argument(metavar="[KIND]", help="Such as shim-design.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Print a commented spec to start from, or list the kinds of job."""
    from spinsmith import examples
    from spinsmith_workers import registry
    from spinsmith_workers.formats.documents import read_document

    names = [] if kind else list(examples.examples())
    text = examples.example(kind) if kind else "\n".join(names)
    if as_json:
        print_json(read_document(text.encode()) if kind else names)
    else:
        print(text.rstrip())
    for fault in [] if kind else registry.broken_plugins().values():
        note(fault)


def run(spec: SpecPath, out: Out = None, workers: Workers = None, as_json: JsonFlag = False) -> None:
    """Run a job or a campaign to its end, and save the results.

    If it is interrupted or stopped by a fault, such as a full disk, the same command goes on from the last checkpoint.
    """
    document, folder = specs.load(spec)
    _run(document, folder, out or Path(f"{spec.stem}-result"), workers, as_json)


def export(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="The folder of a schedule or a pulse.")],
    scanner: Annotated[
        Path | None, typer.Option(help="A JSON or YAML file with the scanner's limits and rasters.")
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="FIELD=VALUE", help="Set a field, such as round_to_raster=true."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="The folder for the files.", show_default="RESULT/scanner"),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a designed schedule or pulse as a Pulseq file, and check it as it reads back.

    `spinsmith example sequence-export` shows the fields, and under `scanner` the keys of that file.
    """
    from spinsmith_workers.formats.documents import read_document

    path = result if result.is_file() else result / "result.json"
    settings = {}
    if scanner:
        settings["scanner"] = specs.read_scanner(scanner)
    for change in changes or []:
        field, equals, text = change.partition("=")
        try:
            settings[field.strip()] = read_document(f"value: {text}".encode(errors="replace"))["value"]
        except ValueError:
            equals = ""
        if not equals:
            raise field_error("--set", f"{change!r} should be FIELD=VALUE, such as round_to_raster=true")
    document, _ = specs.export(specs.read(path, "give the folder that `run` or `fetch` wrote"), settings)
    _run(document, path.parent, out or path.parent / "scanner", 1, as_json)


def _run(document: dict[str, Any], folder: Path, out: Path, workers: int | None, as_json: bool) -> None:
    """Run a spec whose paths start from `folder`, on a private service whose state lies in `out`."""
    key = _checked_digest(document, folder)
    state = out / ".spinsmith"
    is_new = not state.exists()
    try:
        state.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"--out: {out} cannot be written ({error.strerror}); choose another folder"
        ) from None
    refusal = None
    try:
        with _showing_waits(), Client.local(workers, state) as client:
            submit = client.submit_campaign if specs.is_campaign(document) else client.submit
            try:
                item = submit(document, folder=folder, idempotency_key=key)
            except InputError as error:
                refusal = error
            else:
                can_go_on = _finish(client, item, out, as_json)
    except KeyboardInterrupt:
        note("Interrupted. Repeat the command to go on from the last checkpoint.")
        raise typer.Exit(130) from None
    if refusal:
        if is_new:
            shutil.rmtree(state, ignore_errors=True)
            with contextlib.suppress(OSError):
                out.rmdir()
        raise refusal
    if can_go_on:
        note(f"The work so far is kept in {state}. Mend the cause, and repeat the command to go on.")
    else:
        shutil.rmtree(state, ignore_errors=True)
    raise typer.Exit(item.state != "succeeded")


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


@contextlib.contextmanager
def _showing_waits() -> Iterator[None]:
    """The private service logs nothing, but a job that waits for memory would seem to hang."""
    from spinsmith_service.dispatcher import memory_log

    memory_log.addHandler(handler := _Notes())
    try:
        yield
    finally:
        memory_log.removeHandler(handler)


def serve(
    host: Annotated[
        str | None, typer.Option(help="The address to listen on.", show_default="127.0.0.1")
    ] = None,
    port: Annotated[int | None, typer.Option(min=0, max=65535, show_default="8000", help="The port.")] = None,
    state: Annotated[
        Path | None,
        typer.Option(help="The folder that keeps the jobs.", show_default="~/.local/state/spinsmith"),
    ] = None,
    workers: Workers = None,
    redis: Annotated[str | None, typer.Option(metavar="URL", help="Keep the jobs in this Redis.")] = None,
    ray: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run them on this Ray cluster.")] = None,
) -> None:
    """Serve the HTTP API and the dashboard until stopped.

    Each option can also be set in the environment, as SPINSMITH_PORT is. On any address but loopback,
    SPINSMITH_TOKENS must list the users' tokens.
    """
    from spinsmith.http import server
    from spinsmith_service.errors import StartError

    try:
        server.serve(host=host, port=port, state=state, workers=workers, redis=redis, ray=ray)
    except StartError as error:
        raise InputError(str(error)) from None


def node(
    ray: Annotated[str, typer.Option(metavar="HOST:PORT", help="The address of the cluster's head.")],
    head: Annotated[bool, typer.Option("--head", help="Be that head.")] = False,
    workers: Annotated[int | None, typer.Option(min=0, help="Cores to offer.", show_default="all")] = None,
) -> None:
    """Be one node of a Ray cluster, for `serve --ray`, until stopped."""
    from spinsmith_workers.pool.node import run_node

    try:
        run_node(ray, head=head, workers=workers)
    except ValueError as error:
        raise InputError(str(error)) from None


def _checked_digest(document: dict[str, Any], folder: Path) -> str:
    """A digest of a spec and its files. A job's spec is checked first, so that no service starts in vain."""
    from spinsmith_workers.framework.spec import SpecError
    from spinsmith_workers.registry import parse_job

    files: dict[str, bytes] = {}

    def keep(name: str, stream: BinaryIO) -> str:
        content = stream.read()
        reference = f"{hashlib.sha256(content).hexdigest()}/{name}"
        files[reference] = b"" if specs.is_campaign(document) else content
        return reference

    def read(reference: str) -> bytes:
        if reference not in files:
            raise ValueError(f"names {Path(reference).name} as it was once uploaded; give that file's path")
        return files[reference]

    packed = specs.Packer(folder, keep).pack(document)
    if not specs.is_campaign(document):
        try:
            _refuse_what_needs_a_service(packed)
            parse_job(packed, read)
        except SpecError as error:
            raise InputError(str(error), [vars(problem) for problem in error.problems]) from None
    return hashlib.sha256(json.dumps(packed).encode()).hexdigest()


def _refuse_what_needs_a_service(document: dict[str, Any]) -> None:
    from spinsmith_workers.framework import chains

    for field, _ in chains.parents(chains.join(document)):
        raise field_error(
            f"{field}.job", "names a service's job; use `spinsmith submit`, or give the file's path"
        )
    if isinstance(document.get("scanner"), str):
        mend = "use `spinsmith submit`, or give a .yaml file such as `spinsmith scanner NAME` prints"
        raise field_error("scanner", f"is a name, which only a service knows; {mend}")


def _finish(client: Client, item: Job | Campaign, out: Path, as_json: bool) -> bool:
    """Save and show the results. Says whether a job stopped short of its result, so that its checkpoint counts."""
    # An interrupted run of another spec may have left its job here, or have cancelled this one.
    for job in list(client.jobs()):
        if not job.finished and item.id not in (job.id, job.status["campaign"]):
            job.cancel()
    if isinstance(item, Campaign) or item.state in ("failed", "cancelled"):
        item.retry()
    wait(item, as_json)
    saved = (isinstance(item, Campaign) or item.artifacts) and item.fetch(out)
    show(item, as_json, out if saved else None)
    return _stopped_short(client, item)


def _stopped_short(client: Client, item: Job | Campaign) -> bool:
    """A job that failed with files ran to its end, and its design breaks a limit."""
    jobs = client.jobs(campaign=item.id) if isinstance(item, Campaign) else [item]
    return any(not job.artifacts for job in jobs)


COMMANDS: list[Callable[..., None]] = [example, run, export, serve, node]

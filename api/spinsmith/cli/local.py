"""The commands that work on this machine, with no service to talk to."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from spinsmith import specs
from spinsmith.cli.output import JsonFlag, note, print_json
from spinsmith.cli.private_run import importing, run_privately
from spinsmith.cli.remote import Force, SpecPath, load
from spinsmith.errors import InputError, field_error
from spinsmith.results_folder import holds_campaign

Workers = Annotated[
    int | None, typer.Option(min=1, help="Cores to use. With 1, Ray is not started.", show_default="all")
]
RunWorkers = Annotated[
    int | None,
    typer.Option(
        min=1, help="Cores to use. More than 1 run on Ray.", show_default="all, and a short job without Ray"
    ),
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


def run(
    spec: SpecPath,
    out: Out = None,
    workers: RunWorkers = None,
    as_json: JsonFlag = False,
    force: Force = False,
) -> None:
    """Run a job or a campaign to its end, and save the results.

    If it is interrupted or stopped by a fault, such as a full disk, the same command goes on from the last checkpoint.
    A campaign reuses the results that the folder already has.
    """
    with importing():
        document, folder = load(spec, force)
    run_privately(document, folder, out or Path(f"{spec.stem}-result"), workers, as_json)


def export(
    result: Annotated[
        Path, typer.Argument(metavar="RESULT", help="The folder of a design or a reconstruction.")
    ],
    scanner: Annotated[
        Path | None, typer.Option(help="A JSON or YAML file with the scanner's limits and rasters.")
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="FIELD=VALUE", help="Set a field, such as round_to_raster=true."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "-o",
            help="The folder for the files.",
            show_default="RESULT/scanner; for maps, RESULT/exported",
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a designed schedule or pulse as a Pulseq file, or a reconstruction's maps as BIDS and DICOM.

    `spinsmith example sequence-export` shows the fields, and under `scanner` the keys of that file.
    `spinsmith example map-export` shows those for maps.
    """
    from spinsmith_workers.formats.documents import read_document

    if holds_campaign(result) and not (result / "result.json").exists():
        mend = "give one of its jobs, or add `then: {export: {export_of: base}}` to the campaign and run it again"
        raise InputError(f"{result} is a campaign's folder; {mend}")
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
    usual = path.parent / ("exported" if document["kind"] == "map-export" else "scanner")
    run_privately(document, path.parent, out or usual, 1, as_json)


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
    from spinsmith.serving import server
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


COMMANDS: list[Callable[..., None]] = [example, run, export, serve, node]

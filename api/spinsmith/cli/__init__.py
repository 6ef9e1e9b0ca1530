"""The `spinsmith` command."""

import atexit
import contextlib
import os
import signal
import sys
import warnings

import typer

from spinsmith.cli import local, remote
from spinsmith.cli.output import fail, note
from spinsmith.errors import InputError, SpinsmithError
from spinsmith_workers.framework import descriptions
from spinsmith_workers.pool.threads import use_one_thread

app = typer.Typer(
    help="Design MRI sequences, RF pulses and RF shims.\n\n"
    "To begin: spinsmith example shim-design > shim.yaml && spinsmith run shim.yaml --out shim",
    epilog="Exit status: 0 done, 1 failed, 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in local.COMMANDS:
    app.command(rich_help_panel="On this machine")(_command)
for _command in remote.COMMANDS:
    app.command(rich_help_panel="With a service")(_command)


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version:
        from importlib import metadata

        print(f"spinsmith {metadata.version('spinsmith')}")
        raise typer.Exit


def main() -> None:
    """Run the command line, and tell what goes wrong without a traceback."""
    use_one_thread()
    descriptions.wanted = sys.argv[1:2] not in (["run"], ["export"])
    warnings.showwarning = lambda message, *_, **__: note(str(message), "warning: ", "yellow")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="spinsmith")
    except SpinsmithError as error:
        fail(error, as_json="--json" in sys.argv)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        fail(SpinsmithError(f"{place}{error.strerror or error}"), as_json="--json" in sys.argv)
        sys.exit(1)


def program() -> None:
    """`main` as a whole process. It leaves without Python's taking its libraries apart, which only takes time."""
    statuses: list[int] = []

    @atexit.register  # Those that are registered later run first.
    def leave() -> None:
        with contextlib.suppress(OSError, AttributeError, IndexError):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(statuses[0])

    try:
        main()
    except SystemExit as end:
        statuses += [end.code] if isinstance(end.code, int) else []
        raise

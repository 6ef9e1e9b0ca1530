"""Write the manual's reference of the command line and of the service's settings, from the source."""

import ast
import inspect
import itertools
from collections.abc import Iterator
from typing import Any

import typer.main

from spec_reference import FOLDER, code, table
from spinsmith.cli import app
from spinsmith_service.settings import Settings

MARK = "<!-- scripts/service_reference.py writes this page from the source. -->"
COMMANDS = """# Command line

[Run jobs from the command line](../how-to/run-jobs.md) shows these commands in use. `spinsmith COMMAND --help` prints
what stands here, and `spinsmith --version` prints the release.

Results go to the standard output. Progress, warnings and errors go to the standard error. With `--json`, the output is
one JSON value: the job as the [HTTP API](http-api.md) gives it, or an error's `detail` and `problems`.

| Exit status | Meaning |
| --- | --- |
| 0 | The command has done its work. |
| 1 | The job failed or was cancelled, or the service does not answer. |
| 2 | A spec, a file, an option, an id or a token is wrong. |
| 130 | The command was interrupted. |"""
SETTINGS = """# Settings of the service

[Run a service](../how-to/run-a-service.md) explains when you need these. Each is an environment variable, and the first
six are also [options of `spinsmith serve`](command-line.md#spinsmith-serve). A spec that breaks one of the limits is
refused with the status 422, unless the table names another."""
FIXED_LIMITS = """Two limits are fixed: a spec may be nested 32 levels deep, and the swept values of one job may take
10 kB. [Files](files.md) has the limits of each format."""


def parameter_row(parameter: Any) -> list[str]:
    if parameter.param_type_name == "argument":
        name = parameter.metavar
    else:
        value = "" if parameter.is_flag else f" {parameter.metavar or parameter.name.upper()}"
        name = ", ".join(dict.fromkeys(parameter.opts)) + value
    shown = parameter.show_default if isinstance(parameter.show_default, str) else parameter.default
    return [f"`{name}`", str(shown or ""), parameter.help or ""]


def commands() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    for panel, members in itertools.groupby(group.commands.values(), lambda each: each.rich_help_panel):
        yield f"## {panel}"
        for command in members:
            yield f"### `spinsmith {command.name}`\n\n{inspect.cleandoc(command.help)}"
            yield table(
                ["Argument or option", "Default", "Meaning"], list(map(parameter_row, command.params))
            )


def settings() -> Iterator[list[str]]:
    body = ast.parse(inspect.getsource(Settings)).body[0].body
    for field, text in itertools.pairwise(body):
        if isinstance(field, ast.AnnAssign):
            default = Settings.model_fields[name := field.target.id].default
            shown = code(default) if isinstance(default, int | float | str) else ""
            yield [f"`SPINSMITH_{name.upper()}`", shown, " ".join(text.value.value.split())]


def pages() -> dict[Any, str]:
    """The text of each page."""
    parts = {
        "command-line": [COMMANDS, *commands()],
        "settings": [SETTINGS, table(["Variable", "Default", "Meaning"], list(settings())), FIXED_LIMITS],
    }
    return {FOLDER / f"{name}.md": "\n\n".join([*each, MARK]) + "\n" for name, each in parts.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)

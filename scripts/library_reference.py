"""Write docs/reference/library.md from the signatures and docstrings of the library's public names."""

import ast
import dataclasses
import importlib
import inspect
import itertools
import textwrap
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "library.md"
MODULES = ["spinsmith", *(f"spinsmith_kernels.{name}" for name in ("mrf", "pulse", "ptx", "b0", "search"))]
OPENING = """# Reference of the library

These are the public functions and classes, with the results that they return. The
[notebook tutorial](../tutorials/notebook.md) shows them in use, and the [Python client](python-client.md) has a page of
its own. `scripts/library_reference.py` writes this page from the docstrings.
"""


def signature(name, function):
    parameters = [
        each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()
    ]
    call = f"{name}{inspect.Signature([each for each in parameters if each.name not in ('self', 'cls')])}"
    return textwrap.fill(call, 110, subsequent_indent="    ")


def members(cls):
    """A row for each field that has a docstring, and for each public method or property."""
    body = ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0].body
    for node, following in itertools.pairwise([*body, None]):
        if isinstance(node, ast.AnnAssign) and isinstance(following, ast.Expr):
            name, text = node.target.id, following.value.value
        elif isinstance(node, ast.FunctionDef) and (text := ast.get_docstring(node)):
            is_method = inspect.isroutine(member := getattr(cls, node.name)) and callable(member)
            name = " ".join(signature(node.name, member).split()) if is_method else node.name
        else:
            continue
        if not name.startswith("_"):
            yield f"| `{name}` | {' '.join(text.split()).replace('|', chr(92) + '|')} |"


def entry(name, value):
    parts = [f"### `{name}`", f"```text\n{signature(name, value)}\n```", inspect.getdoc(value)]
    if inspect.isclass(value) and (rows := list(members(value))):
        parts.append("\n".join(["| Member | Meaning |", "|---|---|", *rows]))
    return "\n\n".join(parts)


def page():
    modules = list(map(importlib.import_module, MODULES))
    seen, parts = {getattr(module, name) for module in modules for name in module.__all__}, [OPENING.strip()]
    for module in modules:
        parts.append(f"## `{module.__name__}`")
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            value = getattr(module, name)
            if module.__name__ == "spinsmith" and inspect.isclass(value):
                continue
            parts.append(entry(name, value))
            result = inspect.signature(value).return_annotation
            if inspect.isfunction(value) and dataclasses.is_dataclass(result) and result not in seen:
                seen.add(result)
                parts.append(entry(result.__name__, result))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())

"""No field of a spec is declared and then forgotten. `tests/field_audit.py` is the thorough check."""

import ast
import functools
import inspect
from pathlib import Path

import pytest

import spinsmith_workers
from spinsmith_workers import registry
from spinsmith_workers.framework.spec import Spec, _sections_in
from spinsmith_workers.sections.scanner import Scanner


def fields_of(section, nested=False):
    """The fields, as `Class.key` with the class that declares them."""
    found = {}
    for key, field in section.model_fields.items():
        owner = next(base for base in section.__mro__ if key in inspect.get_annotations(base))
        found[f"{owner.__name__}.{key}"] = field
        for inner in _sections_in(field.annotation) if nested else ():
            found |= fields_of(inner, nested)
    return found


@functools.cache
def words_read(folder):
    """Attributes that the source in a folder reads, and texts that may name one, other than in a `raise`."""
    words = set()
    pending = [ast.parse(path.read_text()) for path in folder.rglob("*.py")]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load):
            words.add(node.attr)
        elif isinstance(node, ast.Constant):
            words.add(node.value)
        if not isinstance(node, ast.Raise):
            pending += ast.iter_child_nodes(node)
    return words


def unread(spec, family):
    """One scanner serves all families, so each of its fields need only matter to one."""
    package = Path(spinsmith_workers.__file__).parent
    ours = words_read(package / "kinds" / family) | words_read(package / "sections") | {"kind"}
    shared = fields_of(Scanner, nested=True)
    names = (name for name in fields_of(spec, nested=True) if not name.startswith("Spec."))
    return [n for n in names if n.partition(".")[2] not in (words_read(package) if n in shared else ours)]


@pytest.mark.parametrize("kind", registry.KINDS)
def test_something_reads_each_field(kind):
    job = registry.job_type(kind)
    assert not unread(job.spec_type, family=job.__module__.split(".")[2])


def test_a_forgotten_field_is_found():
    class Forgetful(Spec):
        flip_deg: float = 0
        moon_phase_deg: float = 0

    assert unread(Forgetful, "mrf") == ["Forgetful.moon_phase_deg"]

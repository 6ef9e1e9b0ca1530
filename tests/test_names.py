"""A class's name means one thing in the whole project."""

import ast
import collections
import typing
from pathlib import Path

import pypulseq

ROOT = Path(__file__).parents[1]
RELEASED_TWICE = {"Job", "Campaign", "Curve", "Point", "Progress"}
"""Programs know these from the client, a plug-in or the search, and also from the OpenAPI document."""


def classes():
    files = (file for top in ("api", "service", "workers", "kernels") for file in (ROOT / top).rglob("*.py"))
    nodes = (node for file in files for node in ast.parse(file.read_text()).body)
    return collections.Counter(
        node.name for node in nodes if isinstance(node, ast.ClassDef) and node.name[0] != "_"
    )


def test_no_two_classes_share_a_name():
    assert {name for name, count in classes().items() if count > 1} == RELEASED_TWICE


def test_no_class_shadows_one_of_typing_or_pypulseq():
    assert not classes().keys() & {*typing.__all__, *dir(pypulseq)}

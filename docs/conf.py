"""How Sphinx builds the manual. The pages are plain Markdown, so the site's menu is made from their own links."""

import re
from importlib import metadata

project = "Spinsmith"
copyright = "The Spinsmith developers"
release = metadata.version("spinsmith")

extensions = ["myst_parser"]
myst_heading_anchors = 4
html_theme = "furo"
html_show_sourcelink = False

MENUS = {
    "index": {
        "Tutorials": "tutorials",
        "How-to guides": "how-to",
        "Explanations": "explanation",
        "Reference": "reference",
    },
    "reference/specs": {"": "specs"},
}
"""For each page that lists others: the caption of each part of the menu, and the folder of its pages."""


def add_menu(app, name, source):
    """Pages stand in the order of their last links. Sphinx warns of a page that no list has."""
    for caption, folder in MENUS.get(name, {}).items():
        linked = re.findall(rf"\]\(({folder}/[\w-]+)\.md\)", source[0])
        pages = reversed(dict.fromkeys(reversed(linked)))
        source[0] += "\n".join(
            ["\n```{toctree}", ":hidden:", f":caption: {caption or 'Kinds'}", *pages, "```\n"]
        )


def setup(app):
    app.connect("source-read", add_menu)

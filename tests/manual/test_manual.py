"""The manual's snippets run and tell the truth, its reference is current, and its links lead somewhere."""

import re
import runpy
import tomllib

import pytest
import yaml

from tests.manual.reader import PAGES, ROOT, blocks, follow


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)])
def test_a_reader_can_follow_the_page(page, tmp_path):
    follow(page, tmp_path)


def test_the_librarys_reference_is_that_of_the_docstrings():
    script = runpy.run_path(str(ROOT / "scripts/library_reference.py"))
    assert script["PAGE"].read_text() == script["page"](), "run `make reference`"


def test_the_reference_of_specs_is_that_of_the_schemas():
    pages = runpy.run_path(str(ROOT / "scripts/spec_reference.py"))["pages"]()
    written = {path: path.read_text() for path in ROOT.glob("docs/reference/specs*/*.md")}
    written |= {path: path.read_text() for path in ROOT.glob("docs/reference/specs.md")}
    assert written == pages, "run `make reference`"


@pytest.mark.slow  # Only with the pinned libraries: an old Typer under a new Click loses its arguments' help.
def test_the_reference_of_commands_and_settings_is_that_of_the_source(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    pages = runpy.run_path(str(ROOT / "scripts/service_reference.py"))["pages"]()
    assert {path: path.read_text() for path in pages} == pages, "run `make reference`"


def test_the_citation_and_the_page_on_upgrading_name_this_release():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == version
    assert f"| This one | {version} |" in (ROOT / "docs/how-to/upgrade.md").read_text()


@pytest.mark.parametrize("page", PAGES)
def test_each_link_leads_to_a_file_and_a_heading(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", (ROOT / page).read_text()):
        target = (ROOT / page).parent / path if path else ROOT / page
        titles = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor and target.exists() else []
        anchors = ["", *(re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles)]
        broken += [f"{path}#{anchor}"] * (not target.exists() or anchor not in anchors)
    assert not broken

"""Headless Chromium, kept off the network, and the steps that a user takes in it."""

import base64
import contextlib
import re
import shutil

import pytest

playwright = pytest.importorskip("playwright.sync_api", reason="needs the dev extra")
expect = playwright.expect

PATIENCE_MS = 60_000
OFF_THE_NETWORK = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_DROP = """(zone, files) => {
  const dataTransfer = new DataTransfer();
  for (const [name, text] of files)
    dataTransfer.items.add(new File([Uint8Array.from(atob(text), (c) => c.charCodeAt(0))], name));
  zone.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
}"""


@contextlib.contextmanager
def chromium():
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not path:
        pytest.skip("needs Chromium on the PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with (
        playwright.sync_playwright() as driver,
        contextlib.closing(driver.chromium.launch(executable_path=path, args=OFF_THE_NETWORK)) as browser,
    ):
        yield browser


@contextlib.contextmanager
def server_away(page):
    page.route("**/*", lambda route: route.abort())
    yield
    expect(page.locator("#away")).to_be_visible()
    page.unroute("**/*")


def drop(page, *paths):
    files = [[path.name, base64.b64encode(path.read_bytes()).decode()] for path in paths]
    page.locator(".drop").evaluate(_DROP, files)


def field(page, path):
    """A field's control, with the sections around it opened."""
    control = page.locator(f'[id="field-{path}"]')
    control.wait_for(state="attached")
    while (closed := page.locator("details:not([open])", has=control)).count():
        closed.first.locator("> summary").click()
    return control


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def follow(page, name):
    page.get_by_role("link", name=name, exact=True).click()


def yaml_of(page):
    press(page, "YAML")
    expect(spec := page.get_by_label("Spec", exact=True)).to_be_visible()
    return spec


def tile(page, name):
    return page.locator("dt", has_text=re.compile(f"^{name}$")).locator("+ dd")


def submit(page, text):
    yaml_of(page).fill(text)
    press(page, "Submit")


def download(page, name):
    with page.expect_download() as started:
        follow(page, name)
    return started.value.path().read_bytes()

import pytest


@pytest.fixture(scope="module")
def browser():
    from tests.api.dashboard.browser import chromium

    with chromium() as started:
        yield started


@pytest.fixture
def page(browser, live):
    """A page that may raise no error, break no policy and ask no other server for anything."""
    faults = []
    page = browser.new_page(base_url=live.url)
    page.set_default_timeout(60_000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: request.url.startswith(live.url) or faults.append(request.url))
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    yield page
    page.close()
    assert not faults

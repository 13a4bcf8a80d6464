"""Real Chromium, offline, noting every error and every request."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
_QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
_QUIET += ["--disable-component-update", "--disable-sync"]


@contextmanager
def launched():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=_QUIET)


@contextmanager
def opened(browser, path, **options):
    """Fails at the end if the page logged anything, or asked for anything but itself."""
    context = browser.new_context(
        **{"viewport": {"width": 1280, "height": 800}, "offline": True, **options}
    )
    context.set_default_timeout(60_000)
    page, faults, own = context.new_page(), [], ("data:", "blob:", path.as_uri())
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("request", lambda r: r.url.startswith(own) or faults.append(r.url))
    try:
        page.goto(path.as_uri())
        yield page
    finally:
        context.close()
    assert faults == []


def right_edge(locator):
    """Of the element that reaches furthest, in pixels from the window's left."""
    return max(locator.evaluate_all("(all) => all.map((one) => one.getBoundingClientRect().right)"))

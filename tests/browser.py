"""Chromium, for the tests of web pages."""

import re
import shutil
from contextlib import contextmanager

import pytest

# For each new window, Chromium would render the hidden menus of its address bar, which takes longer than
# most tests do.
UNUSED_FEATURES = "WebUIOmniboxPopup,WebUIOmniboxAimPopup"


@contextmanager
def chromium():
    """Gives Playwright's browser, or skips the test."""
    playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on PATH")
    playwright.expect.set_options(timeout=30_000)
    with playwright.sync_playwright() as driver:
        # Only the last such flag counts, so it must repeat Playwright's, which a first launch shows.
        with driver.chromium.launch(executable_path=path) as first:
            command = first.new_browser_cdp_session().send("SystemInfo.getInfo")["commandLine"]
        flag = re.findall(r"--disable-features=\S+", command)[-1]
        yield driver.chromium.launch(executable_path=path, args=[f"{flag},{UNUSED_FEATURES}"])

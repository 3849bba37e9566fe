import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=90_000)
KEEP_WHAT_IS_TOLD = """addEventListener("DOMContentLoaded", () => {
    const box = document.getElementById("outcome"), keep = () => box.checkVisibility() && (window.told = box.innerText);
    if (box) new MutationObserver(keep).observe(box, {childList: true, subtree: true});
})"""


@pytest.fixture(scope="module")
def browser():
    """Of the module, since Playwright holds the thread's event loop while it is up."""
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on the PATH; on Debian: apt-get install chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    """It fails a test in which a script breaks, the content policy is breached, or another host is asked."""
    faults = []
    with browser.new_context() as context:
        context.set_default_timeout(90_000)
        context.add_init_script(KEEP_WHAT_IS_TOLD)
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda said: "Content Security Policy" in said.text and faults.append(said.text))
        page.on(
            "request", lambda it: re.match(r"(http://127\.0\.0\.1:|file:|data:|blob:)", it.url) or faults.append(it)
        )
        yield page
    assert faults == []

"""The playground, in a real browser."""

import re
import shutil
import socket
import threading
from urllib.parse import urlencode

import pytest
import uvicorn
from starlette.applications import Starlette
from starlette.testclient import TestClient

from asyncbef import Quota
from asyncbef.asgi import create_app

playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
expect = playwright.expect
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture(scope="module")
def url():
    """Where it is mounted under a prefix."""
    outer = Starlette()
    outer.mount("/under/here", create_app(page=True, quota=Quota(steps=200_000)))
    server = uvicorn.Server(uvicorn.Config(outer, log_config=None, ws="websockets-sansio"))
    with socket.create_server(("127.0.0.1", 0)) as listening:
        (thread := threading.Thread(target=server.run, args=([listening],), daemon=True)).start()
        yield f"http://127.0.0.1:{listening.getsockname()[1]}/under/here"
        server.should_exit = True
        thread.join()


@pytest.fixture
def visit(browser, url):
    """Any error on the page, breach of its policy or request to another site fails the test."""
    contexts, trouble = [], []

    def visit(source=None, dialect="", **options):
        contexts.append(browser.new_context(**options))
        page = contexts[-1].new_page()
        page.on("pageerror", trouble.append)
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("request", lambda request: request.url.startswith(url) or trouble.append(request.url))
        page.goto(url if source is None else f"{url}#{urlencode({'source': source, 'dialect': dialect})}")
        return page

    yield visit
    for context in contexts:
        context.close()
    assert trouble == []


def test_the_page_is_served_only_on_request_and_under_a_policy():
    assert TestClient(create_app()).get("/").status_code == 404
    policy = TestClient(create_app(page=True)).get("/").headers["content-security-policy"]
    assert (policy.startswith("default-src 'none'"), "unsafe" in policy) == (True, False)


def test_every_example_runs_with_no_warning(visit):
    page = visit()
    names = page.locator("#example option").all_inner_texts()[1:]
    assert len(names) > 5
    for name in names:
        page.select_option("#example", name)
        page.click("#run")
        if "Double" in name:
            page.click("#eof")
        expect(page.locator("#status")).to_have_text("Halted")
        assert "Double" in name or page.locator("#notes li").count() == 0
        assert page.inner_text("#output") or page.locator(".changed").count() == 26


def test_a_conversation_by_keyboard_alone(visit):
    page = visit()
    page.focus("#source")
    page.keyboard.press("Control+a")
    page.keyboard.type('"?",&2*.')
    page.keyboard.press("Control+Enter")
    expect(page.locator("#input")).to_be_focused()
    page.keyboard.type("21\n")
    expect(page.locator("#output")).to_have_text("?21\n42 ?")
    page.keyboard.press("Escape")
    expect(page.locator("#status")).to_have_text("Stopped")
    expect(page.locator("#output")).to_be_focused()


def test_stepping_shows_the_pointer_the_stack_and_the_changes(visit):
    page = visit('"A"12v\n@    p\n     <')
    for _ in range(6):
        page.click("#step")
    expect(page.locator("#progress")).to_have_text("5 steps, at (5, 0)")
    expect(page.locator("#stack li")).to_have_text(["2", "1", "65'A'"])
    assert page.locator("#pointer").bounding_box() == page.locator('[title="(5, 0) = 118"]').bounding_box()
    page.keyboard.press("Shift+Enter")
    page.keyboard.press("Shift+Enter")
    expect(page.locator(".changed")).to_have_attribute("title", "(1, 2) = 65")
    expect(page.locator("#run")).to_have_text("Resume")


def test_slowing_down_pausing_and_speeding_up(visit):
    page = visit("><")
    page.locator("#speed").fill("3")
    page.click("#run")
    expect(page.locator("#progress")).to_contain_text(re.compile(r"^\d\d+ steps"))
    page.click("#run")
    expect(page.locator("#status")).to_have_text("Paused")
    page.locator("#speed").fill("9")
    page.click("#run")
    expect(page.locator("#status")).to_have_text("Ended by the server's steps limit")
    expect(page.locator("#notes")).to_contain_text("never halts")


def test_warnings_and_hints_point_at_their_cells(visit):
    page = visit("1\t a.@")
    page.click("#run")
    expect(page.locator("#notes strong")).to_have_text(["Warning: ", "Hint: "])
    assert [cell.get_attribute("title") for cell in page.locator(".noted").all()] == [
        "(1, 0) = 9",
        "(3, 0) = 97",
    ]
    page.locator("#notes button").last.click()


def test_a_link_carries_the_program(visit):
    page, source = visit(), '"é+%&#" ,,\n\n @'
    page.fill("#source", source)
    page.select_option("#dialect", "unicode")
    page.click("#share")
    other = visit()
    other.goto(page.url)
    expect(other.locator("#source")).to_have_value(source)
    expect(other.locator("#dialect")).to_have_value("unicode")


def test_source_and_output_stay_text(visit):
    markup = "<img src=x onerror=alert(1)>"
    page = visit(f'"{markup[::-1]}">:#,_@\n{markup}')
    page.click("#run")
    expect(page.locator("#output")).to_have_text(markup)
    assert page.locator("main img").count() == 0


def test_a_refusal_is_shown(visit):
    page = visit("x" * 5000, "wide")
    page.click("#run")
    expect(page.locator("#status")).to_contain_text("over the limit")


def test_a_phone_in_light_and_dark(visit):
    colours = set()
    for scheme in "light", "dark":
        page = visit("1" * 70 + "a.@", viewport={"width": 340, "height": 640}, color_scheme=scheme)
        page.click("#run")
        expect(page.locator("#status")).to_have_text("Halted")
        assert page.evaluate("document.documentElement.scrollWidth") == 340
        colours.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert len(colours) == 2


def test_a_hints_remedy_can_be_chosen_and_cells_show_what_g_reads(visit):
    page = visit("&.&.@é", "skip")
    page.click("#run")
    page.fill("#input", "3,4")
    page.click("#send")
    expect(page.locator("#output")).to_have_text("3,4\n3 4")
    expect(page.locator('[title="(5, 0) = -61"]')).to_have_text("-61")

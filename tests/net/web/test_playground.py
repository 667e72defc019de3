"""The playground, in a real browser."""

import re
import socket
import threading
from pathlib import Path
from urllib.parse import urlencode
from weakref import WeakKeyDictionary

import anyio
import pytest
import uvicorn
from starlette.applications import Starlette
from starlette.testclient import TestClient

from asyncbef import HostCall, Quota
from asyncbef.asgi import create_app
from tests.browser import chromium

expect = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed").expect

PROJECT = Path(__file__).parents[3]
PHONE = {"viewport": {"width": 375, "height": 667}, "has_touch": True, "is_mobile": True}
KEEP_SOCKETS = """
    window.sockets = [];
    window.WebSocket = class extends WebSocket { constructor(url) { super(url); sockets.push(this); } };
"""
TOTALS, MAY_REPEAT = WeakKeyDictionary(), threading.Event()


def add(process, first, second):
    """Add <b>both</b> to the total & push it

    Nobody is shown this line.
    """
    TOTALS[process] = TOTALS.get(process, 0) + first + second
    return TOTALS[process]


async def repeat(process, text, times):
    """Repeat a text, slowly."""
    await anyio.to_thread.run_sync(MAY_REPEAT.wait, 30)
    return text * times


CALLS = {
    "A": HostCall(add, pops=2, pushes=int),
    "R": HostCall(repeat, pops=(str, int), pushes=str, cost=60),
    "F": HostCall(lambda process: {}["password"], ends_turn=True),
}
ADD_HELP = "Add <b>both</b> to the total & push it. Pops 2 numbers. Pushes a number."


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def url():
    """Where it is mounted under a prefix. Below are servers that soon stop waiting, and one with calls."""
    outer = Starlette()
    for limit in "idle_time", "wall_time":
        outer.mount(f"/under/here/{limit}", create_app(page=True, quota=Quota(**{limit: 2})))
    outer.mount("/under/here/calls", create_app(page=True, calls=CALLS))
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

    def visit(source=None, dialect="", path="", link=(), **options):
        contexts.append(browser.new_context(permissions=["clipboard-read", "clipboard-write"], **options))
        page = contexts[-1].new_page()
        page.on("pageerror", trouble.append)
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("request", lambda request: request.url.startswith(url) or trouble.append(request.url))
        page.add_init_script(KEEP_SOCKETS)
        fields = {"source": source, "dialect": dialect, **dict(link)}
        page.goto(f"{url}{path}" if source is None else f"{url}{path}#{urlencode(fields)}")
        return page

    yield visit
    for context in contexts:
        context.close()
    assert trouble == []


def cell(page, x, y):
    return page.locator(f'#cells [title^="({x}, {y}) "]')


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def paste(page, text):
    page.evaluate("text => navigator.clipboard.writeText(text)", text)
    press(page, "Control+v")


def source_of(page):
    page.click("#plain")
    text = page.input_value("#source")
    page.click("#plain")
    return text


def until_disconnected(page):
    page.evaluate(
        "() => new Promise(done => sockets.at(-1).readyState === 3 ? done()"
        " : sockets.at(-1).addEventListener('close', () => done()))"
    )


def test_the_page_is_served_only_on_request_and_under_a_policy():
    assert TestClient(create_app()).get("/").status_code == 404
    policy = TestClient(create_app(page=True)).get("/").headers["content-security-policy"]
    assert (policy.startswith("default-src 'none'"), "unsafe" in policy) == (True, False)


def test_every_example_runs_with_no_warning(visit):
    page = visit()
    names = page.locator("#examples option").all_text_contents()
    assert len(names) > 5
    for name in names:
        page.select_option("#example", name)
        page.click("#run")
        if "Double" in name:
            page.click("#eof")
        expect(page.locator("#status")).to_have_text("Halted")
        assert "Double" in name or page.locator("#notes li").count() == 0
        if not page.inner_text("#output"):
            expect(page.locator(".changed")).to_have_count(26)


def test_a_conversation_by_keyboard_alone(visit):
    page = visit()
    page.focus("#keys")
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
    expect(page.locator("#pointer")).to_have_css("left", "100px")
    assert page.locator("#pointer").bounding_box() == cell(page, 5, 0).bounding_box()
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
    expect(page.locator(".noted")).to_have_text(["9", "a"])
    page.locator("#notes button").last.click()
    expect(page.locator("#cell")).to_have_text("(3, 0) = 97 'a'")


def test_a_link_carries_the_program(visit):
    page, source = visit(), '"é+%&#" ,,\n\n @'
    page.click("#plain")
    page.fill("#source", source)
    page.click("#dialect-menu summary")
    page.select_option("#dialect", "unicode")
    page.select_option("#set-eof", "zero")
    page.fill("#prepared", "1\n2")
    press(page, "Control+d")
    page.click("#share")
    expect(page.locator("#share")).to_have_text("Copied")
    other = visit()
    other.goto(page.evaluate("navigator.clipboard.readText()"))
    expect(other.locator("#dialect")).to_have_value("unicode")
    expect(other.locator("#set-eof")).to_have_value("zero")
    expect(other.locator("#prepared")).to_have_value("1\n2")
    expect(other.locator("#end-input")).to_be_checked()
    assert source_of(other) == source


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


def test_a_connection_that_closes_on_the_first_message_suggests_the_cause(visit):
    page = visit("@")
    page.evaluate("WebSocket.prototype.send = function () { this.close(); }; 0")
    page.click("#run")
    expect(page.locator("#status")).to_contain_text("may be too large")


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
    expect(cell(page, 5, 0)).to_have_attribute("title", "(5, 0) = -61")
    expect(cell(page, 6, 0)).to_have_text("-87")


def test_settings_combine_with_a_preset(visit):
    link = {"eof": "zero", "number_space": "false", "input": "a", "end_input": "true"}
    page = visit("~.~.99*9*00p00g.@", "wide", link=link)
    page.click("#run")
    expect(page.locator("#output")).to_have_text("970729")
    expect(page.locator("#input-read")).to_have_text("1 of 1 byte of input read")


def test_the_tutorials_loop_is_typed_row_by_row_or_along_its_arrows_and_the_choice_is_kept(visit):
    loop = re.search(r"-e '([^'\n]+\n[^']+)'", (PROJECT / "docs/tutorial.md").read_text("utf-8"))[1]
    page = visit("")
    switch = page.get_by_role("switch", name="Follow arrows")
    expect(switch).not_to_be_checked()
    page.focus("#keys")
    page.keyboard.type(loop)
    assert source_of(page) == loop
    switch.click()
    page.reload()
    expect(switch).to_be_checked()
    page.focus("#keys")
    press(page, "Control+a")
    page.keyboard.type("3>:.1-:v_")
    press(page, "ArrowUp", "ArrowRight", "@", "ArrowUp", "ArrowLeft", "ArrowLeft", "Alt+ArrowLeft")
    page.keyboard.type("     ^")
    assert source_of(page) == loop
    switch.click()
    expect(page.locator("#turn")).to_have_text("→")
    page.reload()
    expect(switch).not_to_be_checked()


def test_a_loop_is_typed_in_the_order_it_runs_and_widened(visit):
    page = visit("")
    page.click("#field", position={"x": 5, "y": 5})
    page.click("#follow")
    page.keyboard.type("12+v.<  @")
    expect(cell(page, 0, 2)).to_have_class("flow")
    page.click("#field", position={"x": 65, "y": 5})
    expect(page.locator("#cell")).to_have_text("(3, 0) = 118 'v'")
    press(page, "Shift+ArrowRight", "Alt+c")
    page.keyboard.type("2*")
    assert source_of(page) == "12+2*v\n     .\n@    <"
    page.click("#run")
    expect(page.locator("#output")).to_have_text("6")
    for _ in range(3):
        page.click("#undo")
    expect(page.locator("#pointer")).to_be_hidden()
    assert source_of(page) == "12+v\n   .\n@  <"


def test_a_program_is_pasted_and_a_rectangle_is_dragged_over_and_copied(visit):
    page = visit()
    page.focus("#keys")
    paste(page, "123\r\n456")
    expect(cell(page, 1, 1)).to_have_text("5")
    cell(page, 1, 0).drag_to(cell(page, 2, 1))
    press(page, "Control+x", "ArrowRight", "ArrowRight", "Control+v")
    assert source_of(page) == "1  23\n4  56"


def test_a_new_program_can_be_typed_at_once(visit):
    page = visit()
    page.click("#file-menu summary")
    page.click("#new")
    page.keyboard.type("1.@")
    assert source_of(page) == "1.@"


def test_the_undo_keys_reach_one_history_from_either_view_and_from_a_button(visit):
    page = visit("1.@")
    page.focus("#keys")
    page.keyboard.type("7")
    page.click("#step")
    press(page, "Control+z")
    assert source_of(page) == "1.@"
    page.click("#plain")
    press(page, "Control+y")
    page.keyboard.type("89")
    press(page, "Control+z")
    expect(page.locator("#source")).to_have_value("78.@")
    page.focus("#prepared")
    page.keyboard.type("5")
    press(page, "Control+z")
    expect(page.locator("#prepared")).to_have_value("")
    expect(page.locator("#source")).to_have_value("78.@")


def test_an_input_method_and_a_touch_keyboard(visit):
    page = visit("12345", "unicode", **PHONE)
    cell(page, 1, 0).tap()
    devtools = page.context.new_cdp_session(page)
    for text in "n", "ni", "nih":
        devtools.send("Input.imeSetComposition", {"text": text, "selectionStart": 1, "selectionEnd": 1})
    page.keyboard.insert_text("日")
    page.keyboard.insert_text("本")
    page.evaluate("document.execCommand('delete')")  # with no key event, as on Android
    assert source_of(page) == "1日 45"


def test_composed_text_is_typed_once_in_each_browsers_order_of_events(visit):
    def update(data, kind="insertCompositionText", *, composing=True):
        return ["input", {"inputType": kind, "data": data, "isComposing": composing}]

    def end(data):
        return ["compositionend", {"data": data}]

    orders = {
        "Chromium": lambda text: [update("^"), update(text), end(text)],
        "Firefox": lambda text: [update("^"), update(text), end(text), update(text, composing=False)],
        "Firefox with GTK's dead keys": lambda text: [
            update("^"),
            update(""),
            end(""),
            update("", composing=False),
            update(text, "insertText", composing=False),
        ],
        "Safari": lambda text: [
            update("^"),
            update(None, "deleteCompositionText"),
            update(text, "insertFromComposition"),
            end(text),
        ],
    }
    replay = """(box, events) => events.forEach(([type, fields]) =>
        box.dispatchEvent(new (type === "input" ? InputEvent : CompositionEvent)(type, fields)))"""
    page = visit("12345", "unicode")
    page.focus("#keys")
    for name, order in orders.items():
        for text in "^", "ê", "":  # a dead key and then Space, a letter, or Esc
            page.locator("#keys").evaluate(replay, order(text))
        assert source_of(page) == "^ê345", name
        press(page, "Control+z", "Control+z")
        expect(page.locator("#undo")).to_be_disabled()


def test_a_click_finishes_what_is_being_composed(visit):
    page = visit("12345")
    page.focus("#keys")
    devtools = page.context.new_cdp_session(page)
    devtools.send("Input.imeSetComposition", {"text": "^", "selectionStart": 1, "selectionEnd": 1})
    cell(page, 3, 0).click()
    page.keyboard.insert_text("x")
    assert source_of(page) == "^23x5"


def test_shortcuts_on_other_layouts(visit):
    page = visit("~.@")
    devtools, alt, ctrl = page.context.new_cdp_session(page), 1, 2

    def strike(modifiers, key, code, letter):
        fields = {"modifiers": modifiers, "key": key, "code": code, "windowsVirtualKeyCode": ord(letter)}
        devtools.send("Input.dispatchKeyEvent", {"type": "keyDown", **fields})

    page.focus("#keys")
    strike(alt, "r", "KeyO", "R")  # Dvorak
    strike(ctrl | alt, "ż", "KeyZ", "Z")  # Polish AltGr, as Windows reports it, is no shortcut
    assert source_of(page) == "\n~.@"
    strike(ctrl, "я", "KeyZ", "Z")  # Russian
    assert source_of(page) == "~.@"
    page.click("#run")
    expect(page.locator("#input")).to_be_focused()
    strike(ctrl, "в", "KeyD", "D")
    expect(page.locator("#output")).to_have_text("-1")


def test_nothing_looks_ready_or_takes_a_click_before_the_script_has_loaded(visit):
    page = visit("1.@")
    expect(page.locator("main")).to_have_css("opacity", "1")
    page.route("**/playground.js", lambda route: route.fulfill(content_type="text/javascript", body=""))
    page.reload()
    expect(page.locator("#status")).to_have_text("Loading")
    expect(page.locator("main")).to_have_css("opacity", "0.5")
    can_focus = "all => all.filter(one => (one.focus(), one === document.activeElement)).length"
    assert page.locator("button, select, textarea, input").evaluate_all(can_focus) == 0


def test_the_help_names_operands_as_the_manual_does():
    manual = (PROJECT / "docs/language.md").read_text("utf-8")
    page = TestClient(create_app(page=True)).get("/").text
    operands = r"Pop [ab](?: and|, then) [ab]|\b[ab] (?:[-+×]|divided by|is greater than) [ab]\b"  # noqa: RUF001
    assert set(re.findall(operands, page)) == set(re.findall(operands, manual)) != set()


def test_a_draft_survives_a_reload_an_example_and_a_link(visit, url):
    page = visit("1.@")
    page.focus("#keys")
    page.keyboard.type("7")
    page.reload()
    assert source_of(page) == "7.@"
    page.select_option("#example", "Primes")
    page.focus("#keys")
    page.keyboard.type("3")
    page.goto(f"{url}/#source=9")
    expect(page.locator("#cells span")).to_have_text(["9"])
    page.go_back()
    expect(cell(page, 0, 0)).to_have_text("3")
    page.reload()
    expect(page.locator("#drafts option")).to_have_count(2)
    page.select_option("#example", label="7.@")
    assert source_of(page) == "7.@"


def test_a_file_is_opened_and_saved(visit, tmp_path):
    (tmp_path / "mine.bf").write_text('#!/bin/bef\r\n"é".@\r\n', encoding="utf-16")
    page = visit()
    page.set_input_files("#file", tmp_path / "mine.bf")
    expect(cell(page, 1, 0)).to_have_text("é")
    page.set_input_files("#file", PROJECT / "tests/fixtures/recording-v1.bin")
    expect(page.locator("#notice")).to_contain_text("recording-v1.bin is a recording")
    page.click("#file-menu summary")
    with page.expect_download() as download:
        page.click("#save")
    assert download.value.suggested_filename == "mine.bf"
    assert download.value.path().read_bytes() == '#!/bin/bef\n"é".@\n'.encode()


def test_pasted_input_keeps_its_line_ends_and_ctrl_d_ends_it(visit):
    page = visit("~.~.~.~.@")
    page.click("#run")
    expect(page.locator("#input")).to_be_focused()
    paste(page, "a\nb")
    press(page, "Control+d")
    expect(page.locator("#output")).to_have_text("a\nb97 10 98 -1")


def test_ctrl_d_ends_the_input_from_the_grid_too(visit):
    page = visit("~.@")
    page.click("#run")
    expect(page.locator("#input")).to_be_focused()
    page.focus("#keys")
    press(page, "Control+d")
    expect(page.locator("#output")).to_have_text("-1")


def test_a_step_passes_over_blanks_and_the_pointer_stays_in_view_on_a_phone(visit):
    page = visit("<" + " " * 70 + "@.1", **PHONE)
    for _ in range(3):
        page.tap("#step")
    expect(page.locator("#progress")).to_have_text("8 steps, at (72, 0)")
    for selector in "#step", "#pointer", "#stack li":
        expect(page.locator(selector)).to_be_in_viewport(ratio=1)
    page.uncheck("#skip-blanks")
    page.tap("#step")
    expect(page.locator("#output")).to_have_text("1")


def test_breakpoints(visit):
    page = visit("1.2.3.@")
    for x in 0, 3:
        cell(page, x, 0).dblclick()
    for progress in "0 steps, at (0, 0)", "3 steps, at (3, 0)":
        page.click("#run")
        expect(page.locator("#progress")).to_have_text(progress)
        expect(page.locator("#status")).to_have_text("Paused at a breakpoint")
    cell(page, 5, 0).click()
    press(page, "F9", "Control+Enter")
    expect(page.locator("#progress")).to_have_text("5 steps, at (5, 0)")


def test_stop_shows_the_hints(visit):
    page = visit("><")
    page.locator("#speed").fill("3")
    page.click("#run")
    expect(page.locator("#status")).to_have_text("Running")
    page.click("#stop")
    expect(page.locator("#notes")).to_contain_text("never halts")
    expect(page.locator("#status")).to_have_text("Stopped")


# Pushes and prints 20 random digits, doubles two numbers, and then prints the digits from the stack.
RANDOM_THEN_ASKS = "\n".join(
    [
        "45*v  >1v",
        "   >>>?<>:.\\1-:v",
        "      >2^",
        "   ^           _$&2*.&2*.>:#._@",
    ]
)


@pytest.mark.parametrize("path", ["/idle_time/", "/wall_time/", ""])
def test_a_run_outlasts_a_long_wait_at_a_prompt(visit, path):
    page = visit(RANDOM_THEN_ASKS, path=path, link={"input": "4\n"})
    page.click("#run")
    expect(page.locator("#output")).to_contain_text("8")
    expect(page.locator("#status")).to_have_text("Waiting for input")
    digits = page.inner_text("#output").split()[:-1]
    if not path:
        page.evaluate("sockets[0].close()")
    until_disconnected(page)
    expect(page.locator("#status")).to_have_text("Waiting for input")
    page.keyboard.type("21\n")
    expect(page.locator("#status")).to_have_text("Halted")
    assert len(digits) == 20
    assert page.inner_text("#output").split() == [*digits, "8", "21", "42", *reversed(digits)]


def test_a_run_outlasts_long_pauses_and_the_limit_still_ends_a_running_program(visit):
    page = visit("1.2v\n   >", path="/wall_time/", link={"breakpoints": "2-0"})
    page.locator("#speed").fill("5")
    page.click("#run")
    expect(page.locator("#status")).to_have_text("Paused at a breakpoint")
    until_disconnected(page)
    page.click("#step")
    expect(page.locator("#progress")).to_have_text("3 steps, at (3, 0)")
    page.click("#run")
    expect(page.locator("#status")).to_have_text("Ended by the server's wall time limit")
    expect(page.locator("#output")).to_have_text("1")
    assert page.evaluate("sockets.length") <= 4


def test_step_and_stop_after_the_connection_is_lost_at_a_prompt(visit):
    page = visit("1&v\n  >")
    page.click("#run")
    expect(page.locator("#status")).to_have_text("Waiting for input")
    page.evaluate("sockets[0].close()")
    until_disconnected(page)
    page.click("#step")
    page.fill("#input", "5")
    page.click("#send")
    expect(page.locator("#stack li")).to_have_text(["5", "1"])
    expect(page.locator("#status")).to_have_text("Paused")
    page.evaluate("sockets.at(-1).close()")
    until_disconnected(page)
    page.click("#stop")
    expect(page.locator("#notes")).to_contain_text("never halts")


def test_a_run_is_kept_while_the_server_cannot_be_reached(visit):
    page = visit("1.&.@")
    page.click("#run")
    expect(page.locator("#status")).to_have_text("Waiting for input")
    page.evaluate("sockets[0].close(); WebSocket.prototype.send = function () { this.close(); }; 0")
    until_disconnected(page)
    page.keyboard.type("2\n")
    expect(page.locator("#notice")).to_contain_text("try again")
    page.evaluate("delete WebSocket.prototype.send")
    page.keyboard.type("\n")
    expect(page.locator("#output")).to_have_text("1 2\n\n2")


def test_only_the_cells_in_view_are_drawn(visit):
    page = visit("\n".join(["v" + "1" * 399] * 249 + ["@"]), "wide")
    page.click("#run")
    expect(page.locator("#status")).to_have_text("Halted")
    expect(cell(page, 0, 249)).to_be_in_viewport()
    assert page.locator("#cells span").count() < 2000


def test_calls_are_shown_as_instructions(visit):
    page = visit('A"A"Z', path="/calls/")
    page.click("text=Instructions")
    expect(page.locator("#calls dt")).to_have_text(["A", "R", "F"])
    repeats = (
        "Repeat a text, slowly. Pops a number, then a string. Pushes a string. Costs 60 steps in a tick."
    )
    fails = "Pops nothing. Pushes nothing. Ends the turn."
    expect(page.locator("#calls dd")).to_have_text([ADD_HELP, repeats, fails])
    expect(page.locator("#call-strings")).to_be_visible()
    expect(page.locator("#cell")).to_have_text(f"(0, 0) = 65 'A': {ADD_HELP}")
    expect(page.locator("#cells .call")).to_have_attribute("title", f"(0, 0) = 65\n{ADD_HELP}")
    expect(cell(page, 2, 0)).to_have_attribute("title", "(2, 0) = 65")
    expect(cell(page, 4, 0)).to_have_class("other")


def test_a_server_without_calls_shows_none(visit):
    page = visit("A")
    page.click("text=Instructions")
    expect(cell(page, 0, 0)).to_have_class("other")
    expect(page.locator("#calls")).to_be_hidden()


def test_running_stepping_and_failing_in_calls(visit):
    MAY_REPEAT.clear()
    page = visit('0"a"2R,,12A.F@', path="/calls/", link={"breakpoints": "5-0"})
    page.click("#run")
    expect(page.locator("#status")).to_have_text("Paused at a breakpoint")
    page.click("#step")
    expect(page.locator("#status")).to_have_text("Running")
    MAY_REPEAT.set()
    expect(page.locator("#stack li")).to_have_text(["97'a'", "97'a'", "0"])
    expect(page.locator("#status")).to_have_text("Paused")
    page.click("#run")
    expect(page.locator("#status")).to_have_text("Faulted: a host call failed")
    expect(page.locator("#output")).to_have_text("aa3")
    assert (page.locator("#notes li").count(), "password" in page.content()) == (0, False)


def test_a_run_that_is_started_again_makes_its_calls_again(visit):
    MAY_REPEAT.set()
    page = visit('12A.0"a"1R,&0A.@', path="/calls/")
    page.click("#run")
    expect(page.locator("#status")).to_have_text("Waiting for input")
    page.evaluate("sockets[0].close()")
    until_disconnected(page)
    page.keyboard.type("4\n")
    expect(page.locator("#status")).to_have_text("Halted")
    expect(page.locator("#output")).to_have_text("3 a4\n7")

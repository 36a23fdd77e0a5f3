"""The page in Chromium, against the virtual board. What it claims is checked at the board's pins."""

import http.client
import re
import shutil
import threading
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from codesign.board import connect
from codesign.board.project.settings import board_settings
from codesign.control.training import train
from codesign.design import load_design
from codesign.law import load_model, model_text
from codesign.watch.console import Console
from codesign.watch.server import serving
from tests import cavity
from tests.board.tank import TANK, tuned_tank
from tests.board.test_other_boards import COUPLED, on_board
from tests.board.test_slow_motion import SLOW
from tests.support import design_of
from tests.watch.bench import DESIGN, GOOD, REST, WRONG_SIGN, Cable, command_at_pins

PATIENCE = 120
MARKUP = "<img src=x onerror=alert(1)>"
NAMED = DESIGN.with_settings({"name": MARKUP * 2, "tasks": TANK["tasks"] | {MARKUP: {"constant": 0.6}}})


@pytest.fixture(scope="module")
def browser(need):
    need("chromium", "apt install chromium")
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])


@pytest.fixture
def server():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(server):
    """serve(console) sets it to work, and gives its page's address."""
    with ExitStack() as stack:

        def start(console):
            thread = threading.Thread(target=console.run)
            thread.start()
            stack.callback(thread.join)
            stack.callback(console.close)
            return server.enter_context(serving(console))

        yield start


@pytest.fixture
def visit(browser):
    """visit(address) opens a tab. It must end with no error in its script, and have asked no other server."""
    errors, asked, served = [], set(), set()
    with browser.new_context(viewport={"width": 1100, "height": 700}) as context:
        context.set_default_timeout(1000 * PATIENCE)
        # Without a graphics card, most of the browser's time would go on painting.
        context.add_init_script(
            "for (const name of ['stroke', 'fillText']) CanvasRenderingContext2D.prototype[name] = () => {}"
        )

        def open_tab(address, state="idle"):
            page = context.new_page()
            page.on("pageerror", lambda error: errors.append(error.message))
            page.on("request", lambda request: asked.add(urlsplit(request.url).netloc))
            served.add(urlsplit(address).netloc)
            page.goto(address)
            expect_state(page, state)
            return page

        yield open_tab
    assert (errors, asked) == ([], served)


@pytest.fixture
def watch(serve, visit, tmp_path):
    def open_page(board, model, state="idle", **options):
        return visit(serve(Console(board, model.design, model, out=tmp_path, **options)), state)

    return open_page


@pytest.fixture
def console(board, tmp_path):
    return Console(board, NAMED, GOOD.on(NAMED), model_name=MARKUP, out=tmp_path)


@pytest.fixture
def address(console, serve):
    return serve(console)


@pytest.fixture
def page(visit, address):
    return visit(address)


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def shown_rms(page, index=0):
    return float(page.locator("#rms output").nth(index).get_attribute("data-value"))


def expect_state(page, state):
    expect(page.locator("#state")).to_have_text(state)


def choose_file(page, name, content):
    page.locator("#model-file").set_input_files({"name": name, "mimeType": "text/plain", "buffer": content})


def saved_trace(page):
    with page.expect_download() as download:
        page.get_by_role("link", name="Save trace").click()
    return np.genfromtxt(download.value.path(), delimiter=",", names=True)


def switch_on(page):
    page.get_by_role("switch", name="Control").click()
    expect(page.locator("#state")).to_have_text("holding")


def enter(page, label, text):
    field = page.get_by_label(label, exact=True)
    field.fill(text)
    field.press("Enter")


def test_switching_on_brings_the_error_down_and_stop_rests_the_actuator(page, board):
    until(lambda: shown_rms(page) == pytest.approx(0.6 - 0.35, abs=0.005))
    expect(page.locator("#spectrum-off")).to_be_visible()
    switch_on(page)
    until(lambda: shown_rms(page) < 0.001)
    expect(page.locator("#spectrum-on:visible")).to_have_text("control on")
    assert command_at_pins(board) == pytest.approx(0.5, abs=0.01)

    page.get_by_role("button", name="Stop").click()
    expect(page.locator("#state")).to_have_text("idle")
    assert not board.port.pins["led_driving"]
    until(lambda: command_at_pins(board) == REST)
    expect(page.get_by_role("switch")).not_to_be_checked()


def test_a_new_set_point_is_followed_under_a_load_and_the_saved_trace_shows_it(page, board):
    switch_on(page)
    enter(page, "Set point of y", "2")
    expect(page.locator("#message")).to_contain_text("cannot see 2")
    enter(page, "Set point of y", "0.45")
    until(lambda: command_at_pins(board) == pytest.approx(0.45 - 0.1, abs=0.005))
    enter(page, "Load on u", "0.05")
    until(lambda: command_at_pins(board) == pytest.approx(0.45 - 0.15, abs=0.005))
    expect(page.locator(".reading").last).to_have_text(re.compile(r"^0\.(29|3)"))

    trace = saved_trace(page)
    assert trace.dtype.names == ("time", "y", "u", "y_target")
    assert trace["y_target"][-1] == 0.45
    assert np.median(trace["y"][trace["y_target"] == 0.45]) == pytest.approx(0.45, abs=0.005)


def test_a_fault_on_a_moving_task_is_shown_with_its_cause_and_its_traces(page, board):
    page.get_by_label("Task").select_option("ripple")
    switch_on(page)
    choose_file(page, "wrong.yaml", model_text(WRONG_SIGN).encode())
    expect_state(page, "tripped")
    expect(page.locator("#detail")).to_contain_text(
        "The guard found a fault: y does not answer a full command"
    )
    expect(page.locator("#stale")).to_contain_text("the traces end at the trip")
    assert command_at_pins(board) == REST
    assert shown_rms(page) > 0.1


@pytest.mark.slow
def test_the_slider_keeps_to_gains_that_hold_and_a_loss_beyond_them_is_in_the_trace(watch, board):
    # Each 0.1 of K takes 1 off the proportional gain. Only a law from a prediction has a K.
    fitted = replace(GOOD.training, validation_rmse=0.01)
    page = watch(board, replace(GOOD, input_gain=np.array([[0.1]]), gain=np.zeros((1, 1)), training=fitted))
    switch_on(page)
    slider = page.get_by_label("Slider for Gain K")
    low, high = (int(slider.get_attribute(end)) / 100 for end in ("min", "max"))
    expect(page.locator("#gain-hint")).to_contain_text(f"From {low} to {high}, it holds")
    for key, gain in ("Home", low), ("End", high):
        slider.press(key)
        expect(page.get_by_label("Gain K", exact=True)).to_have_value(str(gain))
        expect(page.locator("#rms-rows")).to_have_text("over the last 500 updates")
        until(lambda: shown_rms(page) < 0.002)

    enter(page, "Gain K", str(2 * high))
    expect(page.locator("#message")).to_contain_text(f"known to hold from {low} to {high}")
    expect_state(page, "tripped")
    trace = saved_trace(page)
    lost = np.flatnonzero(abs(trace["y"] - 0.6) < 0.002)
    leaving = trace[lost[np.diff(lost, prepend=-9) == 1][-1] - 5 :]
    assert abs(leaving["y"] - 0.6).max() > 0.1
    assert np.diff(leaving["time"]) == pytest.approx(DESIGN.timing.update)


@pytest.mark.slow
def test_each_refusal_fits_its_field_and_is_told_once_on_the_page_that_asked(page, visit):
    message = page.locator("#message")
    for label, text, refusal in [
        ("Set point of y", "0.5 V", "the set point of y is '0.5 V'; give a value such as 0.1"),
        ("Load on u", "", "the load on u is empty; give a value such as 0.1"),
    ]:
        enter(page, label, text)
        expect(message).to_have_text(refusal)
    choose_file(page, "big.yaml", bytes(9_000_000))
    expect(message).to_contain_text("big.yaml has 9 MB, and a model at most 1 MB")
    choose_file(page, "log.csv", b"time,y\n0,1\n")
    expect(message).to_contain_text("log.csv is not a controller's model, or is damaged; choose a file")
    enter(page, "Updates", "abc")
    page.get_by_role("button", name="Tune").click()
    expect(message).to_have_text("the budget is 'abc'; give a number of updates, such as 20,000")

    expect(visit(page.url).locator("#message")).to_be_hidden()
    page.reload()
    expect_state(page, "idle")
    expect(message).to_be_hidden()


@pytest.mark.slow
def test_a_tuning_shows_the_true_settings_in_a_new_tab_and_ends_on_what_it_kept(
    page, visit, monkeypatch, no_pictures
):
    may_end = threading.Event()

    def design(design, *_, **__):
        may_end.wait(PATIENCE)
        return tuned_tank(2.0, 0.0).on(design)

    monkeypatch.setattr("codesign.control.training.train", design)
    page.get_by_label("Task").select_option("ripple")
    enter(page, "Load on u", "0.05")
    switch_on(page)
    page.get_by_label("Pause").check()
    expect(page.locator("#stale")).to_contain_text("paused")
    enter(page, "Updates", "3000")
    page.get_by_role("button", name="Tune").click()
    expect(page.locator("#detail")).to_contain_text("Designing controller 2")

    tab = visit(page.url, "tuning")
    expect(tab.get_by_role("switch")).to_be_checked()
    expect(tab.get_by_role("switch")).to_be_disabled()
    for label, value in {"Load on u": "0.05", "Updates": "3,000"}.items():
        expect(tab.get_by_label(label, exact=True)).to_have_value(value)
    expect(tab.locator("#task")).to_have_value("ripple")
    tab.get_by_label("Pause").uncheck()
    expect(page.get_by_label("Pause")).not_to_be_checked()

    may_end.set()
    expect(tab.locator("#tuning-lines li").last).to_contain_text("Kept the start:")
    expect(tab.locator("#tuning-lines")).to_contain_text("It had the least error")
    expect_state(tab, "holding")


@pytest.mark.slow
def test_a_pids_gains_are_set_and_the_measured_loop_is_the_one_that_they_give(watch, board, tmp_path):
    given = {"controller.method": "pid", "controller.pid": {"p": 1, "i": 25_000}}
    page = watch(board, train(DESIGN.with_settings(given), assess=False))
    expect(page.get_by_label("I", exact=True)).to_have_value("25000")
    enter(page, "Set point of y", "0.6")
    switch_on(page)
    enter(page, "P", "3 V")
    expect(page.locator("#message")).to_have_text("the gain P is '3 V'; give a number like 1, with no unit")
    enter(page, "P", "3")
    page.get_by_role("button", name="Save model").click()
    expect(page.locator("#message")).to_contain_text("Wrote")
    assert load_model(tmp_path / "watched.model.yaml").design.controller.pid.p == ((pytest.approx(3),),)

    page.get_by_role("button", name="Measure the loop").click()
    expect(page.locator("#margins")).to_contain_text("phase margin")
    bode = {key: np.squeeze(value) for key, value in page.evaluate("view.bode").items()}
    # The plant is a lag of ten updates. For `late` of an update, it still gets the command before.
    z, late = np.exp(2j * np.pi * bode["hertz"] * 4e-6), board.pin_latency / 4e-6
    pole, rest = np.exp(-0.1), np.exp(-0.1 * (1 - late))
    true = ((3 + 0.1 / (z - 1)) * (1 - rest + (rest - pole) / z) / (z - pole))[bode["sure"]]
    assert bode["sure"].sum() > 40
    decibels = abs(bode["gains"][bode["sure"]] - 20 * np.log10(abs(true)))
    degrees = abs(bode["phases"][bode["sure"]] - np.degrees(np.unwrap(np.angle(true))))
    assert np.median(decibels) < 0.5 and decibels.max() < 4
    assert np.median(degrees) < 3 and degrees.max() < 25
    expect_state(page, "holding")
    expect(page.locator("#bode-outdated")).to_be_hidden()
    enter(page, "P", "2")
    expect(page.locator("#bode-outdated")).to_be_visible()


def test_names_stay_text_and_a_phone_shows_the_traces_and_a_silent_server_disables_the_controls(page, server):
    expect(page.locator("h1")).to_have_text(MARKUP * 2)
    expect(page.locator("#task option").last).to_have_text(MARKUP)
    expect(page.locator("#model")).to_contain_text(MARKUP)
    assert page.locator("img").count() == 0
    page.set_viewport_size({"width": 390, "height": 660})
    for part in "#control", "#traces":
        expect(page.locator(part)).to_be_in_viewport(ratio=1)
    page.locator("#spectrum").scroll_into_view_if_needed()
    expect(page.get_by_role("button", name="Stop")).to_be_in_viewport(ratio=1)

    server.close()
    expect_state(page, "no link")
    expect(page.locator("#stale")).to_contain_text("start it again and open the new address")
    expect(page.locator("#orders :enabled:is(input, select, button), #pause:enabled, a[href]")).to_have_count(
        0
    )


def test_the_stop_key_ends_control_until_it_is_switched_on_again(page, board):
    switch_on(page)
    board.port.pins["stop_key"] = 1
    expect(page.locator("#detail")).to_have_text("The stop key was pressed. The actuators are at rest.")
    board.port.pins["stop_key"] = 0
    expect(page.get_by_role("switch")).not_to_be_checked()
    assert command_at_pins(board) == REST
    switch_on(page)


@pytest.mark.slow
def test_a_lost_cable_disables_all_but_stop_which_arrives_when_the_cable_is_back(watch, board):
    cable = Cable(board.port)
    page = watch(cable.connect(), GOOD, reopen=cable.connect)
    switch_on(page)
    cable.is_plugged = False
    expect(page.locator("#stale")).to_contain_text("the board does not answer")
    expect(page.get_by_role("switch")).to_be_disabled()
    page.get_by_role("button", name="Stop").click()
    expect(page.locator("#detail")).to_contain_text("Stop has not reached the board")
    assert command_at_pins(board) == pytest.approx(0.5, abs=0.02)
    cable.is_plugged = True
    expect_state(page, "idle")
    expect(page.get_by_role("switch")).to_be_enabled()
    until(lambda: command_at_pins(board) == REST)


def test_a_board_that_is_controlling_is_taken_over_without_letting_go(watch, board):
    board.hold(GOOD, 0.7)
    board.port.wait(1e-3)
    page = watch(board, GOOD, "controlling")
    expect(page.get_by_role("switch")).to_be_checked()
    assert command_at_pins(board) == pytest.approx(0.6, abs=0.01)
    page.get_by_role("button", name="Take over").click()
    expect_state(page, "holding")
    expect(page.locator("#found")).to_be_hidden()
    until(lambda: command_at_pins(board) == pytest.approx(0.5, abs=0.01))
    assert saved_trace(page)["y"].min() > 0.58


def test_an_escaped_plant_has_no_error_and_no_reading(watch, board):
    page = watch(board, GOOD.on(DESIGN.with_settings({"guard.enabled": False, "board.trip_after": 0})))
    switch_on(page)
    enter(page, "Load on u", "1e6")
    expect_state(page, "escaped")
    expect(page.locator("#rms output")).to_have_text("\N{EN DASH}")
    expect(page.locator(".reading").first).to_be_empty()
    enter(page, "Load on u", "0")
    page.get_by_role("button", name="Restart the plant").click()
    expect_state(page, "holding")


@pytest.mark.slow
def test_a_plant_with_an_update_of_a_second_is_held_and_follows_a_set_point(watch, verilator):
    model = tuned_tank(settings=SLOW | {"disturbances.load.at": 0})
    board = connect("sim", model.design, programmable=True, slow_motion=True)
    page = watch(board, model)
    switch_on(page)
    enter(page, "Set point of y", "0.45")
    until(lambda: command_at_pins(board) == pytest.approx(0.35, abs=0.005))
    expect(page.locator("#rms-rows")).to_have_text("over the last 10 updates")
    assert np.median(np.diff(saved_trace(page)["time"])) == 1


@pytest.mark.slow
def test_two_sensors_each_have_their_set_point_error_and_gains(watch, verilator):
    pid = {"p": [[0, 1], [1, 0]], "i": [[0, 20_000], [20_000, 0]]}
    controller = {"controls": ["b", "a"], "method": "pid", "pid": pid}
    design = on_board(design_of(COUPLED | {"controller": controller, "timing": {"update": "8 us"}}), "ulx3s")
    page = watch(connect("sim", design, programmable=True), train(design, assess=False))
    expect(page.locator(".trace b")).to_have_text(
        ["a", "b", "Error in b", "Error in a", "Command p", "Command q"]
    )
    enter(page, "Set point of a", "0.3")
    expect(page.locator("#task")).to_have_value("")
    enter(page, "Set point of b", "-0.2")
    expect(page.get_by_label("P", exact=True)).to_have_value("0, 1; 1, 0")
    enter(page, "P", "2")
    expect(page.locator("#message")).to_contain_text("give rows like 0, 1; 1, 0")
    switch_on(page)
    until(lambda: max(shown_rms(page, 0), shown_rms(page, 1)) < 0.005)
    last = saved_trace(page)[-100:]
    assert [last[name].mean() for name in "ab"] == pytest.approx([0.3, -0.2], abs=0.003)


@pytest.mark.slow
def test_a_lock_is_searched_for_and_found_again_after_a_knock(watch, verilator):
    settings = board_settings(load_design(cavity.DESIGN), "red-pitaya", {})
    model = cavity.given_lock(settings | {"plant.define.detuning": "6*p + 90*s - 4 + drift + 0*knock"})
    page = watch(connect("sim", model.design, programmable=True), model)
    page.get_by_role("switch").click()
    expect_state(page, "searching")
    expect_state(page, "locked")
    enter(page, "Load on piezo", "-0.8")
    expect(page.locator("#lock dd").nth(1)).to_have_text("1")
    expect(page.locator("#lock dd").last).to_contain_text("ms")
    assert saved_trace(page)["light"][-100:].min() > 0.4


class _OtherSite(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()

    def log_message(self, *_):
        pass


def test_a_page_without_the_key_or_from_another_origin_is_refused(browser, console, address):
    origin, query = address.split("/?")
    with browser.new_context() as context, ThreadingHTTPServer(("127.0.0.1", 0), _OtherSite) as other:
        context.set_default_timeout(1000 * PATIENCE)
        page = context.new_page()
        assert page.goto(origin).status == 403
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_port}")
        other.shutdown()
        post = "url => fetch(url, {method: 'POST', mode: 'no-cors'}).then(() => 'answered')"
        assert page.evaluate(post, f"{origin}/stop?{query}") == "answered"
        assert console.stops == 0
        page.goto(address)
        page.evaluate(post, f"{origin}/stop?{query}")
        assert console.stops == 1


def test_every_route_needs_the_key_the_origin_and_the_host_and_a_bad_order_is_refused(console, address):
    parts = urlsplit(address)

    def status(method, path, query=parts.query, body=None, **headers):
        with closing(http.client.HTTPConnection(parts.netloc, timeout=PATIENCE)) as connection:
            connection.request(method, f"{path}?{query}", body, headers)
            return connection.getresponse().status

    switch = '{"value": null, "stops": 0}'
    routes = [("GET", path, None) for path in ("/", "/page.js", "/layout", "/view", "/trace.csv")]
    for method, path, body in [*routes, ("POST", "/order/switch_on", switch), ("POST", "/stop", None)]:
        assert {status(method, path, query, body) for query in ("", "key=", "key=%FF", parts.query[:-1])} == {
            403
        }
        for header in ({"Origin": "http://other.test"}, {"Origin": "null"}, {"Host": "other.test"}):
            assert status(method, path, body=body, **header) == 403
    assert (console.stops, console.panel.orders) == (0, 0)
    assert {status(method, path) for method, path, _ in routes} == {200}
    assert status("POST", "/order/rest", body=switch) == status("GET", "/console.py") == 404
    assert {status("POST", "/order/gain", body=body) for body in ("", "[]", "{}", switch)} == {400}
    assert parts.hostname == "127.0.0.1"

"""The page's orders on the virtual board, a poll at a time."""

import signal
import subprocess
import sys
import threading
import urllib.request
from dataclasses import replace
from queue import SimpleQueue

import numpy as np
import pytest

from codesign.board import connect
from codesign.board.cores import checks_of
from codesign.control import training
from codesign.errors import InputError, ToolError
from codesign.law import load_model, model_text
from codesign.watch.console import Console, Panel
from codesign.watch.history import KEPT_ROWS, History
from codesign.watch.view import state_of, view
from tests.board.conftest import SMALL
from tests.support import ROOT, command, reference_model
from tests.watch.bench import DESIGN, GOOD, REST, WRONG_SIGN, Cable, command_at_pins

SWELL = {"tasks.swell": {"expression": "0.6 + 0.1*sin(i*6.283185/1000)", "samples": 1000}}


def step_until(console, reached):
    """`reached` is a state's name, or a test of what the page is told."""
    for _ in range(400):
        console.step()
        shown = view(console)
        if reached(shown) if callable(reached) else shown["state"] == reached:
            return shown
    pytest.fail(f"it stayed {shown['state']}: {shown['detail']} {shown['message']}")


def do(console, name, value=None):
    console.order(name, value, console.stops)
    console.step()
    return view(console)


def holding(board, model=GOOD, **options):
    console = Console(board, model.design, model, **options)
    do(console, "set_point", ["0.6"])
    do(console, "switch_on")
    step_until(console, lambda shown: shown["state"] == "holding" and shown["rms"][0]["value"] < 0.002)
    return console


def worst_error_over_captures(console, count):
    """In the rows that are read while this many new captures begin."""
    starts, start, first = [], console.board.start, console.panel.history.updates[-1]
    console.board.start = lambda settings: (starts.append(settings), start(settings))
    step_until(console, lambda shown: len(starts) >= count)
    console.step()
    console.step()
    history = console.panel.history
    return np.abs(history.errors[history.updates > first]).max()


def test_a_new_capture_does_not_disturb_a_set_point(board):
    assert worst_error_over_captures(holding(board), 2) < 0.002


def test_a_new_capture_makes_no_jump_in_a_moving_task_and_leaving_lets_it_repeat(board):
    console = holding(board, GOOD.on(DESIGN.with_settings(SWELL)))
    do(console, "task", "swell")
    # A PI loop lags this sine by 0.007. A jump would be of up to 0.1.
    assert worst_error_over_captures(console, 2) < 0.01
    step_until(console, lambda shown: console._scope._run.end is not None)
    console.close()
    console.run(hold=True)
    board.port.wait(3000 * DESIGN.timing.update)
    assert board.status().driving


def test_a_task_is_captured_again_on_a_link_that_is_slower_than_the_loop(board, monkeypatch):
    monkeypatch.setattr("codesign.watch.scope._LINK_SECONDS", 300 * DESIGN.timing.update)
    console = holding(Cable(board.port).connect(), GOOD.on(DESIGN.with_settings(SWELL)))
    do(console, "task", "swell")
    assert worst_error_over_captures(console, 2) < 0.01


def test_a_new_capture_does_not_clear_a_trip_that_came_while_rows_were_read(board):
    console, read_capture = holding(board), board.read_capture

    def read_while_the_key_is_tapped(*arguments, **options):
        board.port.pins["stop_key"] = console._scope.status.captured == board.facts.capture_rows
        rows = read_capture(*arguments, **options)
        board.port.pins["stop_key"] = 0
        return rows

    board.read_capture = read_while_the_key_is_tapped
    assert "stop key" in step_until(console, "tripped")["detail"]


def test_with_no_page_a_held_run_is_left_alone_and_old_rows_are_not_called_holding(board, monkeypatch):
    console = holding(board)
    monkeypatch.setattr("codesign.watch.console._WATCHED_SECONDS", -1)
    board.port.wait(board.facts.capture_rows * DESIGN.timing.update)
    for _ in range(3):
        console.step()
    assert board.status().update > board.facts.capture_rows
    monkeypatch.setattr("codesign.watch.view._STALE_SECONDS", -1)
    assert (view(console)["state"], view(console)["stale"][:10]) == ("controlling", "Stale data")


def test_a_step_is_shown_at_the_update_at_which_the_controller_met_it(board):
    console = holding(board)
    do(console, "set_point", ["0.7"])
    console.step()
    columns = console.panel.history.last(200).columns()
    assert np.argmax(columns["y_target"] > 0.65) == np.argmax(columns["u"] > 0.55) > 50


@pytest.mark.parametrize("delay", [0, 2e-3])
def test_a_new_model_that_trips_before_its_run_starts_is_told_with_its_cause(board, monkeypatch, delay):
    console, start = holding(board), board.start
    monkeypatch.setattr(board, "start", lambda settings: (board.port.wait(delay), start(settings)))
    do(console, "model", ("wrong.yaml", model_text(WRONG_SIGN)))
    assert "does not answer a full command" in step_until(console, "tripped")["detail"]


@pytest.mark.parametrize("task", ["swell", ""])
def test_the_traces_hold_the_loss_without_a_gap(board, task):
    unguarded = DESIGN.with_settings(SWELL | {"guard.enabled": False, "board.trip_after": 300})
    console = holding(board, GOOD.on(unguarded))
    do(console, "task", task) if task else None
    do(console, "model", ("wrong.yaml", model_text(WRONG_SIGN)))
    board.port.wait(1000 * DESIGN.timing.update)  # The page falls behind, and would skip rows.
    shown = step_until(console, "tripped")
    history = console.panel.history
    errors = abs(history.errors[history.gaps[-1] :, 0])
    assert "stayed" in shown["detail"] and "board.trip" not in shown["detail"]
    assert "at the trip" in shown["stale"]
    assert errors[0] < 0.01 < 0.2 < errors.max()


def test_a_trip_between_two_captures_is_said_to_be_missing_and_leaves_no_error(board):
    console = holding(board)
    board.port.wait(board.facts.capture_rows * DESIGN.timing.update)
    board.port.push([-0.9])
    board.port.wait(1200 * DESIGN.timing.update)
    shown = step_until(console, "tripped")
    assert ("before the trip" in shown["stale"], shown["rms"]) == (True, [None])


def test_saturation_is_told_and_then_trips(board):
    console = holding(board)
    do(console, "push", ["-0.5"])
    assert "u was at a limit" in step_until(console, "saturated")["detail"]
    assert step_until(console, "tripped")["detail"].startswith(
        "The controller stayed saturated. The actuators"
    )
    assert not board.port.pins["led_driving"]


@pytest.mark.parametrize(
    ("pin", "cause"), [("stop_key", "stop key"), ("reset_key", "reset"), ("adc_stalled", "ADC")]
)
def test_what_ends_control_at_the_board_is_told_and_control_stays_off(board, pin, cause):
    console = holding(board)
    board.port.pins[pin] = 1
    board.port.wait(200e-6)
    board.port.pins[pin] = 0
    board.port.wait(200e-6)
    assert cause in step_until(console, "tripped")["detail"]
    console.step()
    assert not board.port.pins["led_driving"]
    do(console, "switch_on")
    step_until(console, "holding")


def test_a_lost_cable_leaves_the_plant_held_and_a_stop_waits_for_it(board):
    cable = Cable(board.port)
    console = holding(cable.connect(), reopen=cable.connect)
    cable.is_plugged = False
    assert "Stale data" in step_until(console, "no link")["stale"]
    board.port.wait(5000 * DESIGN.timing.update)
    assert command_at_pins(board) == pytest.approx(0.5, abs=0.01)
    with pytest.raises(InputError, match="does not answer"):
        do(console, "gain", "0.5")
    cable.is_plugged = True
    step_until(console, "holding")

    cable.is_plugged = False
    console.step()
    console.step()
    console.stop()
    assert "Stop has not reached the board" in step_until(console, "no link")["detail"]
    cable.is_plugged = True
    step_until(console, "idle")
    assert command_at_pins(board) == REST


@pytest.mark.parametrize("is_a_run", [False, True])
def test_a_board_that_is_found_controlling_is_left_alone_until_it_is_taken_over(board, is_a_run):
    board.run(GOOD, [0.7], hold=True) if is_a_run else board.hold(GOOD, 0.7)
    board.port.wait(1e-3)
    console = Console(board, DESIGN, GOOD)
    shown = step_until(console, "controlling")
    assert (shown["rms"], shown["readings"][0]["value"]) == ([None], pytest.approx(0.7, abs=0.005))
    console.close()
    console.run()
    assert command_at_pins(board) == pytest.approx(0.6, abs=0.01)
    holding(board)
    assert command_at_pins(board) == pytest.approx(0.5, abs=0.01)


def test_an_order_from_before_a_stop_is_never_done(board):
    console = Console(board, DESIGN, GOOD)
    console.order("switch_on", None, 0)
    console.stop()
    with pytest.raises(InputError, match="Stop was pressed"):
        console.order("switch_on", None, 0)
    for _ in range(3):
        console.step()
    assert (view(console)["state"], command_at_pins(board)) == ("idle", REST)


def test_a_bad_order_is_explained_and_control_goes_on(board):
    console = holding(board)
    slower = replace(GOOD, design=DESIGN.with_settings({"timing.update": "8 us"}))
    for name, value, cause in [
        ("gain", "lots", "the gain K is 'lots'"),
        ("gain", "0.5 V", "with no unit"),
        ("pid", ("1", "1", "0", "0"), "not a PID"),
        ("set_point", ["0.1", "0.2"], "a value for each of y"),
        ("task", "targets.csv", "no task"),
        ("model", ("notes.yaml", "a: 1"), "notes.yaml is not a controller's model"),
        ("model", ("slow.yaml", model_text(slower)), "learned at 8 us"),
        ("freeze", True, "nothing is learning"),
        ("tune", "10", "give at least"),
        ("tune", "5000 s", "a number of updates"),
    ]:
        shown = do(console, name, value)
        assert (shown["failed"], shown["state"], cause in shown["message"]) == (True, "holding", True), shown[
            "message"
        ]


def test_the_gain_is_swapped_in_and_saved(board, tmp_path):
    fitted = replace(GOOD.training, validation_rmse=0.01)  # Only a law from a prediction has a K.
    model = replace(GOOD, input_gain=np.array([[100.0]]), training=fitted)
    console = holding(board, model, out=tmp_path)
    do(console, "gain", "0.5")
    do(console, "save_model")
    saved = load_model(tmp_path / "watched.model.yaml")
    assert saved.plain_gain == 0.5
    assert board.status().weights_check in checks_of(board.core_for(saved)) - checks_of(board.core_for(model))
    do(console, "gain", "0.25")
    with pytest.warns(UserWarning, match="kept as"):
        do(console, "save_model")
    assert "watched.model-earlier-1.yaml" in console.panel.message
    assert load_model(tmp_path / "watched.model-earlier-1.yaml").plain_gain == 0.5


def test_a_tuning_is_followed_and_its_result_takes_over(board, tmp_path, monkeypatch):
    monkeypatch.setattr("codesign.report.page.png", lambda figure: b"")
    console, states = holding(board, out=tmp_path), []

    def design(design, *_, **__):
        states.append(view(console)["state"])
        return GOOD.on(design)

    monkeypatch.setattr(training, "train", design)
    shown = do(console, "tune", "2,500")
    assert (set(states), shown["model"]["name"]) == ({"tuning"}, "tuned.yaml")
    assert "Trying the start on the plant" in shown["tuning_lines"]
    assert load_model(tmp_path / "tuned.yaml").training.expected_rmse["ripple"] < 0.01
    step_until(console, "holding")


def test_stop_during_a_design_rests_the_plant_and_frees_the_page_before_the_design_ends(
    board, tmp_path, monkeypatch
):
    console, seen, may_end = holding(board, out=tmp_path), SimpleQueue(), threading.Event()

    def design(design, *_, **__):
        before = board.port.pins["led_driving"]
        console.stop()
        seen.put((threading.current_thread(), before, board.port.pins["led_driving"], view(console)["state"]))
        may_end.wait(120)
        return GOOD.on(design)

    monkeypatch.setattr(training, "train", design)
    do(console, "tune", "2500")
    tuning, *at_the_stop = seen.get(timeout=120)
    assert at_the_stop == [1, 0, "idle"]
    assert "still finishing" in do(console, "tune", "2500")["message"]
    do(console, "switch_on")
    step_until(console, "holding")
    may_end.set()
    tuning.join()
    console.step()  # The tuning's own last order, to stop, must not have reached the board.
    assert (view(console)["state"], (tmp_path / "tuned.yaml").exists()) == ("holding", False)


def test_the_loop_is_measured_only_at_a_set_point_and_a_failure_leaves_control_on(board, monkeypatch):
    def fail(*_, **__):
        raise ToolError("it tripped")

    monkeypatch.setattr("codesign.watch.jobs.loop_response", fail)
    assert "switch on control" in do(Console(board, DESIGN, GOOD), "measure")["message"]
    console = holding(board)
    assert do(console, "measure")["message"] == "the loop was not measured: it tripped"
    assert not step_until(console, "holding")["found"]
    do(console, "task", "ripple")
    assert "at a set point" in do(console, "measure")["message"]


def test_a_frozen_controller_is_measured_without_learning_and_stays_frozen(board, monkeypatch):
    learning, models = DESIGN.with_settings({"core.adapt": True, "timing.update": "12 us"}), []

    def measure(plant, model, *_, **__):
        models.append(model)
        raise ToolError("it tripped")

    monkeypatch.setattr("codesign.watch.jobs.loop_response", measure)
    console = holding(board, replace(GOOD, design=learning))
    do(console, "freeze", True)
    do(console, "measure")
    assert [model.design.core.adapt for model in models] == [False]
    assert (step_until(console, "holding")["model"]["learns"], board.status().frozen) == (True, 1)


def test_a_models_own_core_learns_and_is_let_go_for_a_new_capture_only_if_the_user_says_so(verilator):
    model = reference_model(SMALL | {"core.adapt": True})
    with connect("sim", model.design, model) as board:
        console = Console(board, model.design, model)
        do(console, "switch_on")
        step_until(console, "holding")
        for frozen in (1, 0):
            do(console, "freeze", frozen)
            do(console, "set_point", [f"{100 + 100 * frozen} mV"])
            assert board.status().frozen == frozen
        shown = step_until(console, "controlling")
        assert "the capture is full" in shown["stale"]
        assert shown["readings"][0]["value"] == pytest.approx(0.1, abs=0.02)
        do(console, "repeat", True)
        assert step_until(console, "holding")["stale"] == ""


def test_a_set_point_beyond_the_training_data_is_taken_with_a_warning(verilator):
    model = reference_model(SMALL | {"core.adapt": True})
    beyond = model.spread("V1").high + 0.05
    with connect("sim", model.design, model) as board:
        console = Console(board, model.design, model)
        assert do(console, "set_point", ["0.2"])["message"] == ""
        shown = do(console, "set_point", [str(beyond)])
    assert "trained on V1 from" in shown["message"]
    assert (shown["failed"], shown["set_point"][0]["value"]) == (False, beyond)


def test_the_history_is_bounded_and_its_spectrum_has_the_density_of_white_noise():
    rng, history = np.random.default_rng(0), History.empty(DESIGN)
    for block in range(8):  # Each has an offset of its own, which a segment across a gap would show.
        rows = np.column_stack([0.2 + block % 2 / 2 + 0.01 * rng.standard_normal(3000), np.zeros((3000, 2))])
        history = history.extended(4000 * block, rows)
    ((hertz, power, *_),) = history.spectra
    assert len(history) == KEPT_ROWS
    assert hertz[-1] == pytest.approx(125e3, rel=0.01)
    assert np.sqrt(np.mean(power / hertz[1])) == pytest.approx(0.01 / np.sqrt(125e3), rel=0.06)


def state_with(design, readings, commands, target):
    rows = np.column_stack([readings, commands, np.full(len(readings), target)])
    history, table = History.empty(design).extended(0, rows), np.array([[target]])
    return state_of(Panel(history, table, "", None, "", (), 0, is_on=True)).name


def test_a_relay_that_switches_and_a_cooler_that_is_off_are_not_saturated():
    relay, steady = DESIGN.with_settings({"actuators.u.levels": [0.25, 0.75]}), np.full(500, 0.6)
    assert state_with(relay, steady, np.tile([0.25, 0.75], 250), 0.6) == "holding"
    assert state_with(relay, steady, np.full(500, 0.75), 0.6) == "saturated"
    both = DESIGN.with_settings({"actuators.cooler": {"range": [0, 1], "bits": 12}})
    assert state_with(both, steady, np.tile([0.5, 0], (500, 1)), 0.6) == "holding"
    assert state_with(both, steady, np.tile([9, 0], (500, 1)), 0.6) == "saturated"


def test_an_angle_is_held_across_its_wrap():
    design = DESIGN.with_settings({"sensors.y": {"range": [0, 360], "bits": 12, "wraps": True}})
    assert state_with(design, np.tile([359.9, 0.1], 250), np.full(500, 0.5), 0) == "holding"
    assert state_with(design, np.full(500, 300), np.full(500, 0.5), 0) == "capturing"


def test_a_set_point_beyond_a_limit_is_taken_with_a_warning(board):
    console = Console(board, DESIGN.with_settings({"sensors.y.limits": [0.1, 0.8]}))
    assert do(console, "set_point", ["0.7"])["message"] == ""
    assert (
        do(console, "set_point", ["0.9"])["message"] == "y has a limit at 0.8, so it will stop short of 0.9."
    )


def test_the_command_prints_its_address_first_and_ends_cleanly(programmable, tmp_path):
    (tmp_path / "tank.yaml").write_text(model_text(GOOD), encoding="utf-8")
    options = "--port", "sim", "--no-browser", "--model", tmp_path / "tank.yaml"
    assert "neither a task" in command("board", "watch", *options, "--task", "riple").refusal
    line = [sys.executable, "-m", "codesign", "board", "watch", *options]
    with subprocess.Popen(line, cwd=ROOT, stdout=subprocess.PIPE, text=True) as watch:
        try:
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(watch.stdout.readline().strip()) as reply:
                assert b">Stop</button>" in reply.read()
        finally:
            watch.send_signal(signal.SIGTERM)
        assert (watch.wait(120), watch.stdout.read()) == (0, "")

"""A plant's limits and a lock's pins, on the virtual Red Pitaya's programmable firmware."""

import numpy as np
import pytest

import codesign
from codesign.board import Board, connect
from codesign.board.project.files import board_hdl, project_files
from codesign.board.project.plan import plan_firmware
from codesign.board.project.settings import board_settings
from codesign.board.virtual import VirtualBoard
from codesign.control.live import procedure
from codesign.control.live.board import BoardPlant
from codesign.control.live.journal import Journal
from codesign.design import load_design
from tests.cavity import DESIGN, given_lock
from tests.support import ROOT

#: The fixture's motor, 25 times as quick, so that an update has few clocks.
QUICK_MOTOR = {
    "plant.equations.current": "25*(u - 0.25*current - 0.08*speed)/1.2e-3",
    "plant.equations.speed": "25*(0.08*current - 2e-4*speed - load)/9e-4",
    "disturbances.load.cutoff": 100,
    "timing.update": 8e-6,
    "actuators.u.max_rate": 125_000,
    "tasks.steps": {"expression": "250 if i >= 400 else 0", "samples": 800},
    "controller.method": "observer",
    "excitation.rms": 6,
}
VALVE = {
    "actuators.u": {"range": [-36, 36], "bits": 14, "levels": [-36, -12, 0, 12, 24, 36], "dwell": 16e-6},
    "sensors.current.limits": None,
}


def on_board(design, name="red-pitaya"):
    return design.with_settings(board_settings(design, name, {}))


def tuned_on_the_board(settings, monkeypatch):
    """The result; each trial's outcome; and the DAC's code before each stop."""
    design = on_board(load_design(ROOT / "tests/fixtures/limits/motor.yaml", QUICK_MOTOR | settings))
    journal, trials, stops = Journal(procedure.without_plant(design), None, ""), [], []
    with connect("sim", design, programmable=True) as board:
        board.virtual.keeps_plant = True
        trial, stop = board.trial, board.stop
        monkeypatch.setattr(board, "trial", lambda *given: trials.append(trial(*given)) or trials[-1])
        monkeypatch.setattr(board, "stop", lambda: stops.append(board.virtual.dac_codes[0]) or stop())
        plant = BoardPlant(journal.design, board)
        tuned = procedure.tune(
            design, plant, journal, budget=8000, start=None, seed=0, report=lambda *_: None
        )
    assert tuned.updates <= 8000
    assert set(stops) == {design.actuators["u"].neutral_code}
    return tuned.model, trials


@pytest.mark.slow
def test_tuning_keeps_a_current_and_a_rate(verilator, monkeypatch):
    model, trials = tuned_on_the_board({}, monkeypatch)
    assert 15 < max(abs(each.trace.recording.channels["current"]).max() for each in trials) < 21
    for each in trials:
        u = each.trace.recording.channels["u"]
        # A board rests between trials that nothing holds, and at once after a trip.
        u = u[: each.trace.fault.update] if each.fault else u if each.holding else np.pad(u, 1)
        assert abs(np.diff(u)).max(initial=0) <= 1
    channels = codesign.simulate(model, engine="fast").trace.recording.channels
    assert abs(channels["current"]).max() < 21
    assert 140 < channels["speed"].max() < 255  # In 400 updates, 20 A take it to 142.


@pytest.mark.slow
@pytest.mark.slowest
def test_tuning_keeps_levels_and_their_dwell(verilator, monkeypatch):
    model, trials = tuned_on_the_board(VALVE, monkeypatch)
    for each in (trial.trace.recording.channels for trial in trials):
        assert set(each["u"]) <= {-36, -12, 0, 12, 24, 36}
        assert np.diff(np.flatnonzero(np.diff(each["u"]))).min(initial=2) >= 2
    score = codesign.simulate(model, engine="fast").score
    assert score.fault is None
    assert score.settling_time < 400 * 8e-6


@pytest.mark.parametrize(
    ("name", "pins"),
    [("red-pitaya", ("J18", "K17")), ("ulx3s", ("C8", "C6")), ("max10-plus", ("Y17", "AA17"))],
)
def test_only_a_lock_has_its_pins_and_hold_is_pulled_up(name, pins):
    one = {"actuators.piezo": None, "plant": None, "sensors.*.measures": None, "disturbances": None}
    design = on_board(load_design(DESIGN, one), name)
    board = plan_firmware(design).board
    hold, locked = (next(pin for pin in board.pins if pin.location == place) for place in pins)
    assert (hold.signal, board.ports[hold.port].pull) == ("lock_hold_n", "up")
    assert (locked.signal, locked.port in board.outputs) == ("lock_locked", True)
    plain = plan_firmware(design.with_settings({"lock": None, "run.duration": "0.05 s"})).board
    assert not {pin.location for pin in plain.pins} & {*pins}


@pytest.mark.slow
def test_the_hold_pin_freezes_the_commands_and_the_other_pin_tells_the_lock(verilator):
    design = on_board(load_design(DESIGN, {"core.programmable": True}))
    plan, model = plan_firmware(design).programmable(), given_lock(start=0.2).on(design)
    assert "PACKAGE_PIN J18 IOSTANDARD LVCMOS33 PULLUP TRUE" in project_files(plan)["ngrc_board.xdc"]
    # The virtual board works only keys and lamps, so the stop key and a lamp stand in for the two pins.
    sources = board_hdl(plan)
    for old, new in (
        (".stop_key_n(dio_p_i[0])", ".stop_key_n(1'b1)"),
        (".lock_hold_n(hold_n_i)", ".lock_hold_n(dio_p_i[0])"),
        (".led_tripped(led_o[4])", ".led_tripped()"),
        (".lock_locked(locked_o)", ".lock_locked(led_o[4])"),
    ):
        assert old in sources["ngrc_board.v"]
        sources["ngrc_board.v"] = sources["ngrc_board.v"].replace(old, new)
    virtual = VirtualBoard(plan, sources=sources)

    def watched(count):
        """Whether it says locked at the end, and whether the commands moved."""
        codes = [virtual.wait(5e-5) or virtual.dac_codes.copy() for _ in range(count)]
        return bool(virtual.pins["led_tripped"]), bool(np.ptp(codes[1:], axis=0).any())

    with Board(virtual) as board:
        board.hold(model, [0.0])
        assert watched(5) == (False, True)
        assert any(watched(20)[0] for _ in range(30))
        virtual.pins["stop_key"] = 1
        assert watched(6) == (False, False)
        virtual.pins["stop_key"] = 0
        assert watched(20) == (True, True)
        board.stop()
        assert watched(3) == (False, False)

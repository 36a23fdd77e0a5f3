"""The core's guard in the firmware: a hot plate whose thermometer fails, on the virtual board."""

import numpy as np
import pytest

from codesign.board import Board, Ending, Trial, connect
from codesign.board.project.settings import board_settings
from codesign.board.state import describe_status
from codesign.gateware.firmware.protocol import Trip
from tests.datapath.test_guard import BOUNDS, STATED
from tests.hot_plate import SET_POINT, HotPlate, hot_plate_model
from tests.support import command

RUN = {"control_on": "5 s", "score_from": "150 s", "duration": "260 s", "task": "warm"}
slow = pytest.mark.slow


def on_a_board(method):
    model = hot_plate_model(method)
    return model.on(model.design.with_settings(board_settings(model.design, "max10-plus", {}) | {"run": RUN}))


@pytest.mark.parametrize(
    ("method", "programmable"),
    [("auto", True), pytest.param("pid", False, marks=slow), pytest.param("pid", True, marks=slow)],
)
@pytest.mark.slow
def test_a_failed_thermometer_ends_a_run_with_the_heater_off(verilator, method, programmable):
    model = on_a_board(method)
    with connect("sim", model.design, model, programmable=programmable, slow_motion=True) as board:
        circuit = board.virtual.circuit
        for failure, stated in STATED.items():
            board.virtual.circuit = circuit.with_settings({"failures.T": {"at": "200 s", **stated}})
            trace, score, status = board.run(model)
            plate, (most, word) = HotPlate(at=200, failure="frozen"), BOUNDS[failure]
            for heat in trace.recording.channels["Q"]:  # The trace has only what the failed sensor read.
                plate.step([heat])
            assert SET_POINT - 2 < plate.peak < SET_POINT + most and plate.command == 0
            assert status.trip == Trip.FAULT and word in score.fault and "T " in score.fault
            assert "input 1" in dict(describe_status(board.facts, board.status()))["Trip"]
        board.virtual.circuit = circuit
        _, score, status = board.run(model)
        assert status.trip == Trip.NONE and score.rmse < 1


def test_a_failed_thermometer_ends_the_holding(verilator):
    model = on_a_board("auto")
    failing = model.design.with_settings({"failures.T": {"at": "100 s", "reads": -127}})
    with connect("sim", failing, programmable=True, slow_motion=True) as board:
        board.hold(model, [SET_POINT])
        board.virtual.wait(110)
        status = board.status()
        assert (status.holding, status.hold_trip, board.virtual.dac_codes[0]) == (0, Trip.FAULT, 0)


@pytest.mark.parametrize("at", [0, 150])
@pytest.mark.parametrize(("failure", "word"), [("reads: -127", "rail"), ("", "frozen")])
def test_a_failed_thermometer_ends_a_tuning_within_30_driven_updates(
    verilator, tmp_path, monkeypatch, failure, word, at
):
    captures, read = [], Board.read_capture
    monkeypatch.setattr(Board, "read_capture", lambda *given: captures.append(read(*given)) or captures[-1])
    options = "--port", "sim", "--board", "max10-plus", "--budget", 3000, "--out", tmp_path / "tuned.yaml"
    outcome = command(
        "board", "tune", "hot-plate", *options, "--set", f"failures.T={{at: {at} s, {failure}}}"
    )
    assert outcome.status == 1 and "the sensor T " in outcome.err and word in outcome.err
    readings, commands = (np.concatenate(side)[:, 0] for side in zip(*captures, strict=True))
    failed = max(np.flatnonzero(abs(readings - readings[-1]) > 0), default=0)
    assert failed <= at + 4 and 0 < np.count_nonzero(commands[failed:]) <= 30 and not commands[-20:].any()


def test_the_virtual_plant_starting_again_is_no_jump(verilator):
    model = on_a_board("auto")
    with connect("sim", model.design, programmable=True, slow_motion=True) as board:
        for _ in range(2):
            outcome = board.trial(
                model.design, Trial(updates=80, model=model, targets=SET_POINT, trip_error=50)
            )
            assert (
                outcome.ending is Ending.FINISHED and outcome.levels[0, 0] < 21 < 50 < outcome.levels[-1, 0]
            )

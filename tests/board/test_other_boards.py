"""The ULX3S and the Red Pitaya as virtual boards, each with two actuators."""

from dataclasses import replace

import numpy as np
import pytest

from codesign.board import Ending, Trial, VirtualBoard, connect
from codesign.board.calibration import calibrate
from codesign.board.project.files import board_hdl
from codesign.board.project.plan import plan_firmware
from codesign.board.project.settings import board_settings
from codesign.board.virtual_lab import VirtualOperator
from codesign.control.training import train
from codesign.datapath.program import Program
from codesign.errors import InputError, ToolError
from codesign.gateware.core import build_core
from codesign.sim.run import core_inputs, run
from codesign.sim.score import score
from codesign.sim.targets import target_table
from codesign.study.identification import dynamics_for
from tests.board.conftest import after_reset
from tests.board.tank import first_order_twin, tuned_tank
from tests.support import design_of

COUPLED = {
    "plant": {"equations": {"a": "(p + 0.3*q - a)/30e-6", "b": "(q - 0.2*p - b)/50e-6"}},
    "sensors": {name: {"range": [-1, 1], "bits": 12, "noise": 2e-3} for name in "ab"},
    "actuators": {
        "p": {"range": [-2, 2], "bits": 16, "rest": 0.1},
        "q": {"range": [2, -2], "bits": 16, "limits": [-1.5, 1]},
    },
    "timing": {"update": "4 us"},
    "excitation": {"rms": 0.3, "samples": 400},
    "controller": {
        "controls": ["b", "a"],
        "method": "one-step",
        "terms": ["a", "b", "p[1]", "q[1]"],
        "gain": 0.7,
    },
    "board": {"capture_rows": 1024, "table_rows": 1024},
    "tasks": {"waves": {"expression": {"a": "0.3*sin(i/20)", "b": "0.2*cos(i/30)"}, "samples": 600}},
    "run": {"control_on": "0.1 ms", "score_from": "0.4 ms", "duration": "2 ms"},
}


def on_board(design, name):
    return design.with_settings(board_settings(design, name, {}))


@pytest.fixture(scope="module", params=["ulx3s", "red-pitaya"])
def programmable(request, verilator):
    with connect("sim", on_board(design_of(COUPLED), request.param), programmable=True) as board:
        yield board


@pytest.fixture
def board(programmable):
    return after_reset(programmable)


@pytest.mark.slow
def test_from_a_recording_to_control_as_in_simulation(board):
    design = board.port.plan.design
    assert list(board.port.dac_codes) == [actuator.neutral_code for actuator in design.actuators.values()]
    model = train(design, [board.record(design)], assess=False)
    trace, figures, _ = board.run(model)
    own = build_core(model)
    assert np.array_equal(trace.commands, Program(own.datapath).run(core_inputs(own, trace))[:, :2])
    simulated = score(run(board.core_for(model), target_table(design), engine="fast"), model)
    assert figures.rmse == pytest.approx(simulated.rmse, rel=0.15)
    outcome = board.trial(design, Trial(updates=500, model=model, trip_error=[1, 1e-4], trip_error_after=5))
    assert (outcome.ending, len(outcome.trace) < 20) == (Ending.ERROR, True)


def test_calibration_finds_both_dacs_and_the_stated_latency(board):
    design = board.port.plan.design
    low, high = board.port.plan.board.dac.range
    found = calibrate(board, design, VirtualOperator(board.port, (low + 0.1, high)))
    assert list(found.dacs_volts.values()) == [pytest.approx((low + 0.1, high), abs=0.02)] * 2
    assert found.latency == pytest.approx(board.facts.pin_latency, abs=30e-9)


def test_the_stop_key_brings_both_actuators_to_rest(board):
    design = board.port.plan.design

    def press(fraction):
        board.port.pins["stop_key"] = fraction > 0.02

    assert board.trial(design, Trial(updates=1000, excitation=[[0.5, 0.5]]), press).ending is Ending.STOP_KEY
    assert list(board.port.dac_codes) == [actuator.neutral_code for actuator in design.actuators.values()]


@pytest.mark.slow
def test_a_red_pitaya_updates_every_200_ns_with_a_models_own_core(verilator):
    quick = {
        "plant.equations.y": "(u + load - y)/2e-6",
        "disturbances.load.at": "40 us",
        "timing.update": "200 ns",
    }
    model = tuned_tank(
        settings=quick | {"run": {"control_on": "4 us", "score_from": "80 us", "duration": "0.1 ms"}}
    )
    model = model.on(on_board(model.design, "red-pitaya"))
    with connect("sim", model.design, model) as board:
        trace, figures, _ = board.run(model, hold=True)
        assert (board.facts.update_clocks, board.facts.average_bits) == (25, 4)
        assert board.port.dac_codes[1] == 1 << 13
        inputs = np.column_stack([core_inputs(build_core(model), trace), np.zeros(len(trace), int)])
        assert np.array_equal(trace.commands, Program(board.check(model)).run(inputs)[:, :1])
        assert figures.rmse < 0.003
        with pytest.raises(InputError, match="too short to swap"):
            board.load(model)


def test_the_red_pitayas_models_notice_a_wrong_identifier_and_a_dac_that_starts_at_code_zero(verilator):
    small = {"board.capture_rows": 64, "board.table_rows": 64}
    plan = plan_firmware(on_board(design_of(COUPLED), "red-pitaya").with_settings(small))
    sources = board_hdl(plan)
    top = sources["ngrc_board.v"].replace(".MAXIGP0RID(axi_rid)", ".MAXIGP0RID(12'd0)")
    sources["ngrc_board.v"] = top.replace("dac_raw_2 = 14'd", "dac_raw_2 = 0 * 14'd")
    with pytest.raises(ToolError, match=r"\(AXI identifier, DAC at rest from power-up\)"):
        VirtualBoard(plan, sources=sources)


@pytest.mark.parametrize("programmable", ["ulx3s"], indirect=True)
def test_the_ulx3s_notices_a_missing_adc_and_its_model_a_clock_that_is_too_quick(board):
    board.port.pins["adc_stalled"] = 1
    with pytest.raises(ToolError, match="ADC gives no results"):
        board.play(np.zeros((50, 2)))
    plan = board.port.plan
    timing = plan.board.adc.timing.model_copy(update={"period": 1e-6, "cs_setup": 1e-6, "quiet": 1e-5})
    strict = plan.board.model_copy(update={"adc": plan.board.adc.model_copy(update={"timing": timing})})
    with pytest.raises(ToolError, match=r"\(ADC period, ADC high, ADC low, ADC cs_setup, ADC quiet\)"):
        VirtualBoard(replace(plan, board=strict), sources=board_hdl(plan))


def test_a_twin_takes_one_step_for_each_update_whether_or_not_a_command_changes(board, monkeypatch):
    design, gains = board.port.circuit, np.array([[0.3, 0.1], [-0.1, 0.2]])
    monkeypatch.setattr(board.port, "twin", dynamics_for(first_order_twin(design, 0.6, gains), design))
    moves = np.repeat(np.random.default_rng(0).uniform(-0.8, 0.8, (60, 2)), [1, 1, 4] * 20, axis=0)
    rows = board.trial(design, Trial(updates=len(moves), excitation=moves)).trace.recording.channels
    readings = np.column_stack([rows["a"], rows["b"]])
    misfit = readings[1:] - 0.6 * readings[:-1] - moves[:-1] @ gains.T
    assert misfit.std() == pytest.approx(2e-3 * np.hypot(1, 0.6), rel=0.15)

"""The host's code against the exported firmware, through the UART's pins."""

from dataclasses import replace

import numpy as np
import pytest

from codesign.board import Board, connect
from codesign.board.tables import control_settings, control_tables
from codesign.control.training import train
from codesign.datapath import build_datapath
from codesign.datapath.program import Program
from codesign.design import load_design
from codesign.design.waveforms import excitation_table
from codesign.errors import InputError, ToolError
from codesign.gateware.core import build_core
from codesign.gateware.firmware.protocol import MAGIC, VERSION, Space, weights_check
from codesign.law.features import terms_at, with_signals
from codesign.sim.loop import Stimulus
from codesign.sim.run import core_inputs, record
from codesign.sim.targets import target_table
from codesign.sim.trace import Trace
from tests.board.tank import tuned_tank

#: Enough updates for the law to have all its past samples.
WARM_UP = 10
#: In DAC codes, between fixed and floating point.
ROUNDING = 8


def test_a_recording_is_the_simulators(board, model):
    design = model.design
    recorded, simulated = board.record(design, seed=3), record(design, seed=3)
    actuator = design.actuators["u"]
    assert np.array_equal(
        actuator.to_codes(recorded.channels["u"]), actuator.to_codes(excitation_table(design, 3)[:, 0])
    )
    # Both are chaotic, so compare what each says about the input's effect.
    gains = [
        train(design.with_settings({"controller.method": "two-step"}), [r]).input_gain
        for r in (recorded, simulated)
    ]
    assert gains[0] == pytest.approx(gains[1], rel=0.2)


@pytest.mark.parametrize("dither", [0, 10e-6])
def test_every_command_is_the_datapaths(board, changed, dither):
    model = changed({"board.dither": dither, "tasks.random.samples": 500})
    trace, _, status = board.run(model, seed=1)
    codes = control_tables(model, trace.table, seed=1).get(Space.EXCITATION, np.zeros((1, 1)))
    assert np.std(codes) * abs(model.design.actuators["u"].step) == pytest.approx(dither, rel=0.01)
    inputs = Stimulus(model.design, trace.table, model.lookahead, codes).inputs(0, len(trace), 18)
    inputs[:, :2] = trace.readings
    expected = Program(build_datapath(model, reloadable=True)).run(inputs)
    assert np.array_equal(trace.commands[:, 0], expected[:, 0])
    assert status.saturated == expected[model.design.run_updates[0] :, -1].sum() > 0
    assert (status.update, status.running, status.trip) == (1200, 0, 0)


def law_residual(trace, model):
    """In DAC codes: how far each command is from the floating-point law's."""
    rows = WARM_UP, len(trace) - model.horizon
    channels = with_signals(trace.recording, model.signals)
    now, ahead = slice(*rows), slice(rows[0] + model.horizon, None)
    predicted = terms_at(channels, model.terms, np.arange(*rows)) @ model.weights[0]
    wanted = (
        trace.targets[ahead, 0] - predicted + model.gain[0, 0] * trace.errors[now, 0]
    ) / model.input_gain[0, 0]
    return abs(model.design.actuators["u"].to_codes(wanted) - trace.commands[now, 0])


def test_weights_and_gain_swap_together_between_updates(board, model):
    retrained = train(
        model.design.with_settings({"controller.method": "two-step", "excitation.samples": 4000}), seed=7
    )
    other = retrained.on(model.design).with_gain(0.6)
    table = target_table(model.design)
    tables = control_tables(model, table, 0)
    board.load(model)
    board.write_tables(tables)
    board.start(replace(control_settings(model.design, tables, hold=True), control_on=WARM_UP))
    loads = 0
    while board.status().captured < 2000:
        loads += 1
        board.load(other if loads % 2 else model)
    trace = Trace(model.design, *board.read_capture(2000), table)
    first, second = (law_residual(trace, candidate) <= ROUNDING for candidate in (model, other))
    assert loads > 20
    assert (first | second).all()
    assert min((first & ~second).mean(), (second & ~first).mean()) > 0.3
    half_loaded = replace(model, weights=np.hstack([other.weights[:, :4], model.weights[:, 4:]]))
    assert (law_residual(trace, half_loaded) <= ROUNDING).mean() < 0.2


def test_a_held_run_goes_on_until_stopped(board, model):
    assert board.run(model, hold=True).score.stable
    board.port.wait(10e-3)
    status = board.status()
    assert status.driving
    assert status.update > status.captured == board.facts.capture_rows
    board.stop()
    board.port.wait(3e-6)
    assert board.port.dac_codes[0] == board.facts.neutral_code


def test_an_interrupted_host_stops_the_board(board, model):
    def interrupt(fraction):
        if fraction > 0.1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        board.run(model, hold=True, progress=interrupt)
    assert not board.status().running


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: replace(m, terms=m.terms[:-1], weights=m.weights[:, :-1]), "terms.* A rebuild is needed"),
        (lambda m: replace(m, horizon=1), "horizon.* A rebuild is needed"),
        (lambda m: replace(m, weights=m.weights * 40), "times what its format holds. A rebuild is needed"),
        ({"sensors.V2.range": [-1, 1]}, "converter ranges.* A rebuild is needed"),
        ({"core.adapt": True}, "without learning.* A rebuild is needed.*--adapt"),
        ({"actuators.u.limits": None}, "range of DAC codes.*No rebuild is needed if"),
        ({"run.duration": "20 ms"}, "4,000 updates, and the firmware holds 2,048.*needs no rebuild"),
    ],
)
def test_a_model_that_does_not_match_is_refused_before_anything_changes(
    board, model, changed, change, message
):
    loaded = board.load(model)
    with pytest.raises(InputError, match=message):
        board.run(change(model) if callable(change) else changed(change))
    assert board.status().weights_check == weights_check(loaded.weight_codes)


@pytest.mark.parametrize("version", sorted({1, VERSION - 1, VERSION + 1}))
def test_firmware_of_another_protocol_is_refused_with_the_remedy(board, monkeypatch, version):
    asked = []

    def read_facts(link, space, count, *_):
        asked.append((space, count))
        return [MAGIC, version, *[1] * count][:count]

    monkeypatch.setattr("codesign.board.link.Link.read", read_facts)
    monkeypatch.setattr(board.port, "close", lambda: None)
    with pytest.raises(ToolError, match=rf"speaks protocol {version}.*rebuild is needed: 'bitstream --build"):
        Board(board.port)
    assert asked == [(Space.FACTS, 2)]


def test_a_tuned_model_with_a_resting_command_rejects_a_disturbance(verilator):
    """Its targets go further ahead than its horizon."""
    model = tuned_tank()
    with connect("sim", model.design, model) as board:
        assert board.port.dac_codes[0] == model.design.actuators["u"].to_codes(0.25)
        trace = board.run(model).trace
    inputs = core_inputs(build_core(model), trace)
    assert np.array_equal(
        trace.commands, Program(board.core_for(model).datapath).run(with_dither(inputs))[:, :1]
    )
    assert abs(trace.errors[-200:]).max() < 0.01
    assert trace.recording.channels["u"][-1] - trace.recording.channels["u"][280] == pytest.approx(
        -0.1, abs=0.01
    )


def with_dither(inputs):
    return np.column_stack([inputs, np.zeros(len(inputs), int)])


ONE_SENSOR = """
name: 'tank [1] $x'
plant:
  equations: {'h(t)': '(reg/20 - `h(t)`**2/30)/1e-3'}
  initial: {'h(t)': 10}
sensors: {'h(t)': {range: [40, 0], bits: 12, noise: 0.005}}
actuators: {reg: {range: [0, 1000], bits: 16}}
timing: {clock: 30 MHz, update: 40 us, adc_latency: 1 us, dac_latency: 1.7 us}
excitation: {rms: 60, centre: 200, samples: 600}
controller: {controls: ['h(t)'], method: one-step, terms: ['`h(t)`', '`h(t)`**2', 'reg[1]'], gain: 0.5}
core: {multipliers: 1, word_bits: 16}
board: {capture_rows: 700, table_rows: 600, dac_clock: 15 MHz}
tasks: {wave: {expression: 18 + 2*sin(i*6.283185/200), samples: 200}}
run: {duration: 24 ms, control_on: 0 s, score_from: 8 ms}
"""


def test_another_plant_from_record_to_control(verilator, tmp_path):
    """One inverted sensor, a unipolar actuator, awkward names, another clock, and shared multipliers."""
    (tmp_path / "tank.yaml").write_text(ONE_SENSOR)
    design = load_design(tmp_path / "tank.yaml")
    with connect("sim", design) as recorder:
        model = train(design, [recorder.record(design)])
        with pytest.raises(InputError, match="without a controller"):
            recorder.run(model)
    with connect("sim", design, model) as board:
        assert board.facts.multipliers == 1
        assert board.run(model).score.rmse < 0.03


def test_the_virtual_boards_plant_meets_the_designs_disturbances(board, model):
    parts = [{"noise": 0.02, "sensor": "V2"}, {"step": 0.1, "at": "2 ms", "sensor": "V2"}]
    still = {"plant.equations": dict.fromkeys(model.design.plant.equations, "0"), "disturbances.d": parts}
    board.port.circuit = model.design.with_settings(still)
    before, after = np.split(board.record(model.design).channels["V2"], [400])
    assert after.mean() - before.mean() == pytest.approx(0.1, abs=0.005)
    assert after.std() == pytest.approx(0.02, rel=0.15)

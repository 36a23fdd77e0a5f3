import numpy as np
import pytest

from codesign import Controller
from codesign.datapath import build_datapath
from codesign.datapath.program import Program
from codesign.errors import InputError
from codesign.gateware.core import build_core
from codesign.law import load_model, model_text
from codesign.law.lock import GRACE, USUAL_WAIT, LockState
from codesign.sim.loop import codes_of
from codesign.study.simulation import simulate
from tests.agreement import assert_all_agree, checked_vectors
from tests.cavity import Cavity, Loop, given_lock


def loop_on(offset, sidebands=0.0, settings=()):
    return Loop(Controller(given_lock(settings)), Cavity(offset, sidebands))


@pytest.mark.parametrize("offset", [-23, 0, 9, 88.5])
def test_it_locks_wherever_the_resonance_is_and_says_so_only_then(offset):
    loop = loop_on(offset).lock()
    said = np.array(loop.states) == LockState.LOCKED
    assert said[-600:].all()
    assert abs(np.array(loop.detunings)[said]).max() < 0.5
    assert loop.controller.fault is None


def test_the_hand_over_makes_no_bump():
    loop = loop_on(-23).lock()
    first = loop.states.index(LockState.CATCHING)
    assert abs(loop.detunings[first]) < 0.05
    assert abs(loop.commands[first + 1] - loop.commands[first]).max() < 0.01


def test_a_sideband_that_meets_the_condition_is_passed_by():
    loop = loop_on(-30, sidebands=0.7).lock()
    first = loop.states.index(LockState.CATCHING)
    is_at_sideband = abs(np.array(loop.detunings[:first]) + 12) < 0.3
    assert is_at_sideband.any()
    assert np.array(loop.readings[:first])[is_at_sideband, 1].min() > 0.4
    assert abs(np.array(loop.detunings[first:])).max() < 1


def test_after_a_knock_it_holds_and_then_searches_outward_from_there():
    loop = loop_on(-23).lock().run(2000)
    before, first = loop.commands[-1], len(loop.states)
    loop.cavity.offset += 15
    loop.run(2 * GRACE).lock()
    states, slow = loop.states[first:], np.array(loop.commands)[first + 1 :, 1]
    holding = np.array(states) == LockState.HOLDING
    assert states[GRACE] == LockState.HOLDING
    assert holding.sum() == USUAL_WAIT + 1
    assert np.ptp(slow[holding]) == 0
    assert abs(slow[holding][0] - before[1]) < 0.01
    assert abs(slow - before[1]).max() < 0.8
    assert abs(loop.cavity.detuning) < 0.3


def test_a_beam_that_is_blocked_for_a_moment_needs_no_search():
    loop = loop_on(-23).lock().run(2000)
    first, loop.cavity.beam = len(loop.states), 0.0
    assert not loop.run(500).controller.locked
    loop.cavity.beam = 1.0
    assert loop.run(300).controller.locked
    assert LockState.SEARCHING not in loop.states[first:]


def test_hold_freezes_the_law_and_its_commands_whatever_is_read():
    held, other = (loop_on(-23).lock().run(2000) for _ in range(2))
    before, rng = held.commands[-1], np.random.default_rng(0)
    frozen = [held.controller.step(r, 0.0, hold=True) for r in rng.uniform(-1, 1, (2 * USUAL_WAIT, 2))]
    assert held.controller.lock_state is LockState.HOLDING
    assert not np.ptp(frozen, axis=0).any()
    np.testing.assert_allclose(frozen[0], before, atol=0.003)
    np.testing.assert_allclose(held.run(50).commands[-50:], other.run(50).commands[-50:], atol=0.003)
    assert held.controller.locked


def test_a_search_is_no_fault_but_a_sensor_that_freezes_in_lock_is():
    loop = loop_on(500).run(5000)
    assert (loop.controller.fault, loop.controller.lock_state) == (None, LockState.SEARCHING)
    loop = loop_on(-9).lock()
    for error in np.random.default_rng(0).normal(0, 0.001, 100):
        commands = loop.controller.step([error, 0.8], 0.0)
    assert "light is frozen" in loop.controller.fault
    assert not loop.controller.locked
    assert not commands.any()


def test_the_stated_rate_is_that_of_the_sweep():
    slow = np.array(loop_on(500, settings={"lock.rate": 100}).run(4000).commands)[:, 1]
    assert abs(slow[100:] - slow[:-100]).max() / 100 == pytest.approx(100 * 4e-6, rel=0.01)


RATES = {"actuators.piezo.max_rate": 100, "actuators.slow.max_rate": 40}


def test_the_search_the_catch_and_the_law_keep_the_commands_rates():
    loop = loop_on(-23, settings=RATES).lock()
    loop.cavity.offset += 15
    loop.run(2 * GRACE).lock()
    fastest = abs(np.diff(loop.commands, axis=0)).max(axis=0) / 4e-6
    assert (fastest <= [100, 40]).all()
    assert fastest[1] > 35
    assert abs(loop.cavity.detuning) < 0.3


@pytest.mark.parametrize(("lag_bits", "is_caught"), [(0, False), (10, True)])
def test_a_resonance_is_caught_while_the_actuator_runs_on_after_a_turn(lag_bits, is_caught):
    loop = Loop(Controller(given_lock(lag_bits=lag_bits)), Cavity(-16.5))
    loop.run(4000, lambda: loop.cavity.detuning > 0).run(5)
    assert loop.commands[-10][1] < max(command[1] for command in loop.commands)
    assert (loop.states[-1] == LockState.CATCHING) == is_caught


def every_state(core):
    """Rows of inputs for a core with short waits: it turns, catches, locks, is held, and loses the lock."""
    design = core.model.design
    passing = [(error, 0.7) for error in (0.4, 0.2, -0.1, -0.4, -0.2, 0.01)]
    readings = np.array([*[(0, 0)] * 9, *passing * 3, *[(0.02, 0.8)] * 10, *[(0.3, 0.1)] * 14])
    rows = np.zeros((len(readings), len(core.datapath.inputs)), np.int64)
    rows[:, :2], rows[:, 3], rows[32:34, 4] = codes_of(design.sensors.values(), readings), 1, 1
    assert set(Program(core.datapath).run(rows)[:, -1]) == set(LockState)
    return rows


def brisk_core(**settings):
    settings |= {"lock.wait": "12 us", "actuators.*.max_rate": 1e5}
    return build_core(given_lock(settings, rate=0.3, reach=0.5, confirm=3, lag_bits=1))


def test_myhdl_verilog_vhdl_and_c_agree():
    core = brisk_core()
    assert_all_agree(core, 0, {"lock": every_state(core)})


def test_the_programmable_core_agrees_and_has_the_locked_port():
    core = brisk_core(**{"core.programmable": True})
    vectors = checked_vectors(core, 0, {"lock": every_state(core)})
    ports = dict(zip([p.name for p in core.ports if p.output], np.array(vectors.outputs).T, strict=True))
    np.testing.assert_array_equal(ports["locked"], ports["lock_state"] == LockState.LOCKED)
    assert ports["locked"].any()


@pytest.mark.parametrize(("rates", "lag_bits"), [({}, 0), ({"actuators.*.max_rate": 300}, 10)])
def test_the_float_engine_takes_the_same_course(rates, lag_bits):
    settings = {"disturbances.knock.at": "70 ms", "run.duration": "0.2 s", "run.control_on": 0}
    model = given_lock(settings | rates, lag_bits=lag_bits)
    fixed, exact = (simulate(model, engine=engine).score for engine in ("fast", "float"))
    assert fixed.stable
    assert fixed.lock.losses == exact.lock.losses == 1
    assert fixed.lock.time_to_lock == pytest.approx(exact.lock.time_to_lock, rel=0.01)
    assert fixed.lock.times_to_relock == pytest.approx(exact.lock.times_to_relock, rel=0.01)
    assert fixed.lock.rmse == pytest.approx(exact.lock.rmse, rel=0.05)


def test_a_run_in_the_dark_is_not_stable_though_its_error_is_small():
    score = simulate(given_lock({"lock.while": "light > 0.9", "run.duration": "20 ms"}), engine="fast").score
    assert (score.stable, score.fault, score.lock.share) == (False, None, 0)
    assert "found no lock" in score.warnings[0]


def test_it_takes_over_in_lock_from_another_controller():
    loop, model = loop_on(-23).lock().run(3000), given_lock()
    design, program = model.design, Program(build_datapath(model, tracking=True))
    rows = np.zeros((21, len(program.datapath.inputs)), np.int64)
    applied = codes_of(design.actuators.values(), np.array(loop.commands[-21:]))
    rows[:, :2] = codes_of(design.sensors.values(), np.array(loop.readings[-21:]))
    rows[:-1, 5], rows[:-1, 6:] = 1, applied[:-1] - [a.neutral_code for a in design.actuators.values()]
    rows[-1, 3] = 1
    last = program.run(rows)[-1]
    assert last[-1] == LockState.CATCHING
    assert abs(last[1] - applied[-1, 1]) * design.actuators["slow"].step < 0.005


def test_the_model_file_keeps_the_lock_and_refuses_a_design_without(tmp_path):
    model, path = given_lock(), tmp_path / "model.yaml"
    path.write_text(model_text(model))
    assert load_model(path).law.lock == model.law.lock
    with pytest.raises(InputError, match="designed with a lock that sweeps slow; train again"):
        model.on(model.design.with_settings({"lock": None}))
    path.write_text(model_text(model).replace("slope: 1", "slope: 0"))
    with pytest.raises(InputError, match="a slope of 1 or -1"):
        load_model(path)

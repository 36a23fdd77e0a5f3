"""Sensors that wrap, against the same law on a sensor that reads many turns."""

from dataclasses import replace

import numpy as np
import pytest

import codesign
from codesign.data.recorded import ReadOptions, read_log
from codesign.datapath import build_datapath
from codesign.design import Name, Term
from codesign.errors import InputError
from codesign.gateware.core import build_core
from codesign.law.law import law_of
from codesign.law.model import Spread, model_of
from codesign.law.reaction import Motion, Reaction
from codesign.law.sections import with_system
from codesign.linear.system import StateSpace
from codesign.sim.run import excite, run
from codesign.sim.score import score
from codesign.study.identification import dynamics_for
from tests.support import LOGS, command, design_of

TURN = 4096
SERVO = {
    "plant": {"equations": {"y": "w", "w": "(13000*u - w)/0.1"}, "initial": {"y": 300}},
    "sensors": {"y": {"range": [0, TURN], "bits": 12, "noise": 1, "wraps": True}},
    "actuators": {"u": {"range": [-1, 1], "bits": 16}},
    "timing": {"update": "10 ms"},
    "controller": {"controls": ["y"]},
    "tasks": {"seam": {"constant": 0}},
    "run": {"control_on": 0, "score_from": "3 s", "duration": "12 s"},
}
MANY_TURNS = {"sensors.y": {"range": [-32 * TURN, 32 * TURN], "bits": 18, "noise": 1}, "core.word_bits": 22}
RAMP = 300 + 60.0 * np.arange(1300)[:, None]


def servo(settings=(), unbalanced=1.0):
    """A PID with a preview, whose derivative is filtered in its state. Its gains are in counts."""
    design = design_of(SERVO).with_settings(settings)
    y, now, ahead = (Term((Name(*each),)) for each in (("y", 0), ("y_target", 2), ("y_target", 0)))
    columns = {y: -2e-3, now: 2e-3 * unbalanced - 4e-3, ahead: 4e-3}
    law = law_of(design, [(t, np.array([w])) for t, w in columns.items()], 2, integral=np.array([[-4e-5]]))
    derivative = StateSpace(*(np.array([[each]]) for each in (0.3, 0.7, 9e-3, -9e-3)))
    law = with_system(law, [y], derivative, clips=False)
    spreads = {y: Spread(0, TURN, TURN / 2, 1000), Term((Name("u"),)): Spread(-1, 1, 0, 0.3)}
    return replace(model_of(law), spreads=spreads)


def ran(model, table, engine="fast"):
    return run(build_core(model), np.asarray(table, float), engine=engine)


@pytest.mark.parametrize("engine", ["fast", "float"])
@pytest.mark.parametrize(("start", "way"), [(300, -300), (3800, 296)])
def test_a_target_at_the_seam_is_reached_the_short_way_and_held(engine, start, way):
    model = servo({"plant.initial.y": start})
    trace = ran(model, [[0]], engine)
    figures, angle = score(trace, model), trace.recording.channels["y"]
    assert (figures.stable, figures.warnings) == (True, ())
    assert figures.rmse < 2
    assert angle[-1] - angle[0] == pytest.approx(way, abs=8)
    assert np.ptp(trace.columns()["y"][trace.scored]) > TURN - 2


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("unbalanced", [1.0, 0.97])
def test_over_many_turns_it_is_the_law_on_a_wide_sensor(way, unbalanced):
    wide = ran(servo({**MANY_TURNS, "guard": "off"}, unbalanced), way * RAMP)
    for engine in ("fast", "float"):
        trace = ran(servo((), unbalanced), way * RAMP % TURN, engine)
        assert trace.fault is None
        assert abs(trace.recording.channels["y"][-1]) > 16 * TURN
        assert abs(trace.errors - wide.errors)[400:].max() < 3


def test_a_turn_is_taken_off_an_integrator_that_a_full_command_holds():
    steps = 300 + 1900.0 * (np.arange(1300)[:, None] // 150)
    fast, exact = (ran(servo((), 0.97), steps, engine) for engine in ("fast", "float"))
    assert fast.commands.max() == 2**16 - 1
    assert abs(fast.errors - exact.errors).max() < 8


def test_the_controller_takes_readings_and_targets_on_any_turn():
    model = servo()
    trace, controller = ran(model, RAMP), codesign.Controller(model)
    readings = trace.recording.channels["y"] - 3 * TURN
    commands = [controller.step(y, target)[0] for y, target in zip(readings, RAMP[2:], strict=False)]
    assert commands == pytest.approx(trace.recording.channels["u"])


@pytest.mark.parametrize("programmable", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_hardware_gives_the_same_codes(programmable):
    model = servo(
        {"run": {"control_on": 0, "score_from": 0.1, "duration": 0.9}, "core.programmable": programmable}
    )
    fast, clocked = (ran(model, RAMP + 500, engine) for engine in ("fast", "myhdl"))
    assert fast.recording.channels["y"][-1] > TURN
    assert (fast.commands == clocked.commands).all()


def test_the_guard_still_sees_a_true_jump():
    model = servo({"failures.y": {"at": "5 s", "reads": 2000}})
    trace = ran(replace(model, reaction=Reaction({}, {"y": Motion(130.0, -300.0, 300.0)})), [[0]])
    assert 500 <= trace.fault.update < 505


def test_a_design_without_the_key_has_none_of_its_nodes():
    names = [node.name for node in build_datapath(servo({"sensors.y.wraps": False})).nodes]
    assert not [name for name in names if "turn" in name or "unwrapped" in name]


def test_an_encoders_log_gives_a_design_that_wraps_and_a_twin_that_turns_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, ends in {"encoder_counts.csv": (0, TURN), "encoder_radians.csv": (-np.pi, np.pi)}.items():
        assert command("new", name[:-4], "--data", LOGS / name).status == 0
        design = codesign.load_design(name[:-4])
        assert (design.sensors["angle"].wraps, list(design.tasks)) == (True, ["turn"])
        assert design.sensors["angle"].range == pytest.approx(ends)
    log = read_log(LOGS / name, ReadOptions(), design)
    assert (log.warnings, np.ptp(log.recordings[0].channels["angle"]) > 100) == ([], True)
    with pytest.raises(InputError, match=r"a turn of 6\.28319 rad, and not 7 rad"):
        read_log(
            LOGS / name, ReadOptions(), design.with_settings({"sensors.angle.range": ["0 rad", "7 rad"]})
        )
    plant = dynamics_for(codesign.identify(log.recordings, inputs=["pwm"], sensors=["angle"]).twin, design)
    angle = excite(design, np.full((6000, 1), 0.5), [0], plant).recording.channels["angle"]
    assert angle[-1] == pytest.approx(20 * 0.5 * 60, rel=0.02)


@pytest.mark.slow
def test_a_trained_servo_holds_the_seam_and_ramps_through_it():
    tasks = {"seam": {"constant": 0}, "ramp": {"expression": "3000*t"}}
    model = codesign.train(design_of(SERVO).with_settings({"tasks": tasks}))
    assert max(model.training.expected_rmse.values()) < 2
    assert model.training.margins.gain_margin > 1.5


def test_limits_are_refused():
    with pytest.raises(InputError, match="no ends to keep within"):
        servo({"sensors.y.limits": [100, 200]})

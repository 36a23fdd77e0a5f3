"""Constraints built by hand: what each does to the commands, and the same in every form."""

from dataclasses import replace

import numpy as np
import pytest

import codesign
from codesign.datapath import build_datapath
from codesign.design import Name, Term
from codesign.errors import InputError
from codesign.gateware.core import build_core
from codesign.law import load_model, model_text
from codesign.law.constraints import Barrier, Constraints, Governor, Tap
from codesign.law.curve import Curve
from codesign.law.law import law_of
from codesign.law.model import model_of
from codesign.law.sections import with_system
from codesign.linear.system import StateSpace
from tests.agreement import assert_all_agree
from tests.datapath.test_tuned import commands_of
from tests.support import design_of, reference_model

DESIGN = {
    "sensors": {"y": {"range": [-2, 2], "bits": 14}, "x": {"range": [4, -4], "bits": 12}},
    "actuators": {"u": {"range": [-4, 4], "bits": 14}},
    "timing": {"update": 1e-3},
    "controller": {"controls": ["y"]},
}
#: For x(i+1) = 0.9 x(i) + 0.1 u(i), which rises by 0.9 of its last rise.
BARRIER = Barrier(1, 0.5, 0.0, {"u": 10.0}, (Tap("x", 0, 0),), (0.9,))
SLOW_TAPS = Barrier(
    4, 0.3, 0.01, {"u": 2.0}, (Tap("y", 0, 3), Tap("u", 2, 4), Tap("x", 0, 1)), (0.7, 0.2, -0.1)
)
GOVERNOR = Governor(0.05, (0.004,), (0.02,), (0.01,))
LIMITED = {"sensors.x.limits": [-1, 1.5]}
CASES = {
    "rate": ({"actuators.u.max_rate": 50}, Constraints()),
    "creep": ({"actuators.u.max_rate": 0.15}, Constraints()),
    "relay": ({"actuators.u.levels": [-1, 2]}, Constraints()),
    "valve": ({"actuators.u.levels": [-2, -1, 0, 0.5, 3], "actuators.u.dwell": 0.003}, Constraints()),
    "barriers": (LIMITED | {"sensors.y.limits": [-9, 0.6]}, Constraints({"y": SLOW_TAPS, "x": BARRIER})),
    "governor": ({"controller.overshoot": 0}, Constraints(governor=GOVERNOR, overshoot=0.0)),
}


def model_with(settings, constraints=None, *, state=False, **parts):
    """A PI controller."""
    design, error = design_of(DESIGN).with_settings(settings), [Term((Name(n),)) for n in ("y_target", "y")]
    terms = zip(error, np.array([[6.0], [-6.0]]), strict=True)
    law = law_of(design, terms, 0, integral=np.array([[-0.12]]), **parts)
    if state:
        law = with_system(
            law, error, StateSpace(*map(np.array, ([[0.8]], [[0.1, 0.05]], [[1.0]], [[0.0, 0.0]])))
        )
    return replace(model_of(law), constraints=constraints or Constraints())


def closed_loop(model, targets, load=0.0, start=0.0):
    """The rows of y, x and u, for two lags in series."""
    controller, x, y, rows = codesign.Controller(model), start, start, []
    for target in targets:
        (u,) = controller.step([y, x], target)
        rows.append((y, x, u))
        x, y = 0.9 * x + 0.1 * (u + load), 0.98 * y + 0.02 * x
    assert controller.fault is None
    return np.array(rows).T


STEPS = np.repeat([1.2, -0.8], 600)


@pytest.mark.parametrize("rate", [50, 0.15])
def test_a_command_changes_at_its_rate_and_no_faster(rate):
    u = closed_loop(model_with({"actuators.u.max_rate": rate, "guard": "off"}), STEPS)[2]
    for span in (1, 10, 40):
        change = abs(u[span:] - u[:-span]).max()
        assert change <= rate * span * 1e-3 + (8 / 2**14 if rate < 1 else 0)
    assert change > 0.75 * rate * 0.04


def test_the_rate_holds_behind_a_curve():
    curves = {"u": Curve((-4.0, 0.0, 4.0), (-2.0, 0.0, 6.0))}
    u = closed_loop(model_with({"actuators.u.max_rate": 50}, curves=curves), STEPS)[2]
    assert 0.045 < abs(np.diff(u)).max() <= 0.05


@pytest.mark.parametrize(("bits", "codes"), [(20, 40), (20, 2), (14, 1.5), (14, 0.3)])
def test_it_holds_where_a_step_before_the_curve_is_several_after_it(bits, codes):
    step, curves = 8 / 2**bits, {"u": Curve((-4.0, 0.0, 4.0), (-1.2, 0.0, 6.0))}
    settings = {"actuators.u.bits": bits, "actuators.u.max_rate": codes * step * 1e3, "guard": "off"}
    model = model_with(settings, curves=curves)
    u = closed_loop(model, -STEPS)[2] / step
    assert 0 < abs(np.diff(u)).max() <= max(codes, 1)
    assert abs(u[20:] - u[:-20]).max() <= 20 * codes


@pytest.mark.parametrize("load", [0.0, 0.7])
def test_a_barrier_holds_a_sensor_at_its_limit_and_nothing_winds_up(load):
    free_x = closed_loop(model_with({}), STEPS, load)[1]
    y, x, _ = closed_loop(model_with(LIMITED, Constraints({"x": BARRIER})), STEPS, load)
    assert free_x.max() > 2
    assert (x.min(), x.max()) == pytest.approx((-1, 1.5), abs=0.01)
    assert y.max() < 1.22
    assert y[[599, -1]] == pytest.approx([1.2, -0.8], abs=0.01)


def test_a_target_beyond_the_limits_is_followed_to_them():
    model = model_with({"sensors.y.limits": [-0.5, 1]}, Constraints({"y": Barrier(50, 1.0, 0.0, {}, (), ())}))
    y = closed_loop(model.on(model.design.with_settings({"guard": "off"})), STEPS)[0]
    assert y[[599, -1]] == pytest.approx([1, -0.5], abs=0.005)


def test_levels_are_exact_are_held_for_the_dwell_and_keep_the_mean():
    y, _, u = closed_loop(model_with(*CASES["valve"]), np.full(1500, 0.3))
    assert set(u) <= {-2, -1, 0, 0.5, 3}
    assert np.diff(np.flatnonzero(np.diff(u))).min() == 3
    assert y[500:].mean() == pytest.approx(0.3, abs=0.002)
    assert np.ptp(y[500:]) < 0.02


def test_the_governor_ramps_a_step_from_the_reading_and_passes_a_smooth_target():
    design = design_of(DESIGN).with_settings({"controller.overshoot": 0, "guard": "off"})
    passing = model_of(law_of(design, [(Term((Name("y_target"),)), np.ones(1))], 0))
    controller = codesign.Controller(replace(passing, constraints=CASES["governor"][1]))
    targets = np.concatenate([np.full(300, 1.5), 1.5 - 0.003 * np.arange(100)])
    seen = np.array([controller.step([0.25, 0], target)[0] for target in targets])
    assert seen[2:30] == pytest.approx(0.25 + 0.02 * np.arange(28), abs=1e-3)
    assert seen[250:] == pytest.approx(targets[250:], abs=1e-3)


def test_a_governed_law_starts_without_a_bump_wherever_the_plant_is():
    model = model_with(*CASES["governor"], state=True)
    controller = codesign.Controller(model)
    assert abs(np.array([controller.step([1.5, 0], 1.5) for _ in range(100)])).max() < 0.01


@pytest.mark.parametrize("engine", ["fixed", "float"])
def test_a_governed_law_keeps_nothing_of_a_noisy_reading_at_switch_on(engine):
    model = model_with(*CASES["governor"])
    derivative = zip([Term((Name("y", lag),)) for lag in (0, 1)], np.array([[-20.0], [20.0]]), strict=True)
    model = replace(model, tuned=model.tuned.on(model.design, derivative))
    readings = np.tile([1.0, 0.0], (60, 1))
    readings[model.law.warm_up - 2, 0] += 0.05
    commands = commands_of(model, engine, readings, np.ones((60, 1)), np.ones(60))
    assert abs(commands[10:]).max() < 0.01


def faults_on(readings):
    controller = codesign.Controller(model_with(LIMITED, Constraints({"x": BARRIER._replace(horizon=4)})))
    return [controller.step([0, x], 0) is None or controller.fault for x in readings]


def test_the_guard_trips_past_a_limit_but_not_at_it_nor_on_a_glitch():
    assert not any(faults_on([*np.linspace(0, 1.53, 50), 1.7, *[1.53] * 300]))
    faults = faults_on(np.linspace(0, -1.2, 121))
    assert faults[-1] == "x passed its limits, or its sensor jumped"
    assert 107 < faults.index(faults[-1]) < 113


def test_a_plant_may_start_beyond_its_limits_if_it_comes_back():
    assert not any(faults_on(np.linspace(3, 1, 2000)))
    assert "passed its limits" in faults_on(np.full(500, 3))[-1]


@pytest.mark.parametrize("case", CASES)
def test_fixed_point_follows_the_float_engine(case):
    settings, constraints = CASES[case]
    model = model_with(settings | {"guard": "off"}, constraints, state=True)
    readings, enable = closed_loop(model, STEPS[400:800])[:2].T, np.arange(400) // 20 != 15
    inputs = readings, STEPS[400:800, None], enable
    fixed, exact = (commands_of(model, engine, *inputs).cumsum() / 400 for engine in ("fixed", "float"))
    free = commands_of(model_with({"guard": "off"}, state=True), "fixed", *inputs).cumsum() / 400
    assert abs(fixed - exact).max() < 0.02 < 0.1 < abs(fixed - free).max()


@pytest.mark.parametrize(
    "core", [{}, {"core.multipliers": 1}, pytest.param({"core.programmable": True}, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("actuator", ["creep", "valve"])
def test_every_form_gives_the_same_codes(actuator, core):
    settings = CASES["barriers"][0] | CASES["governor"][0] | CASES[actuator][0] | core
    constraints = CASES["barriers"][1]._replace(governor=GOVERNOR, overshoot=0.0)
    assert_all_agree(build_core(model_with(settings, constraints, state=True)), 0)


def test_the_papers_law_keeps_a_rate_too():
    model = reference_model({"actuators.u.max_rate": 2})
    controller = codesign.Controller(model)
    commands = np.array([controller.step([0.1, 0.0], 0.5)[0] for _ in range(20)])
    assert abs(np.diff(commands)).max() == pytest.approx(2 * model.design.timing.update, rel=0.01)


def test_without_the_keys_there_is_no_node_of_theirs():
    model = model_with(LIMITED, Constraints({"x": BARRIER}, GOVERNOR))
    plain = model.on(design_of(DESIGN))
    assert build_datapath(plain).fingerprint == build_datapath(model_with({})).fingerprint
    assert not any(node.name.startswith("l_") for node in build_datapath(plain).nodes)


def test_they_pass_through_the_model_file(tmp_path):
    constraints = CASES["barriers"][1]._replace(governor=GOVERNOR, follows_slew=True)
    text, path = model_text(model_with(CASES["barriers"][0], constraints)), tmp_path / "model.yaml"
    path.write_text(text, encoding="utf-8")
    assert load_model(path).constraints == constraints
    path.write_text(text.replace("[u, 2, 4,", "[w, 2, 4,"), encoding="utf-8")
    with pytest.raises(InputError, match="'w' is not a"):
        load_model(path)


@pytest.mark.parametrize("settings", [LIMITED, {"controller.overshoot": 0.1}])
def test_a_model_is_not_given_a_key_that_it_cannot_honour(settings):
    model = model_with({})
    with pytest.raises(InputError, match="was not fitted for this"):
        model.on(model.design.with_settings(settings))


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"sensors.x.limits": [-5, 5]}, "cannot see these"),
        ({"sensors.x.limits": [1, 1]}, "widen them"),
        ({"sensors.x.limits": [5, 6]}, "widen them"),
        ({"actuators.u.levels": [1]}, "give two or more"),
        ({"actuators.u.levels": []}, "give two or more"),
        ({"actuators.u.levels": [0, 5]}, "outside its range"),
        ({"actuators.u.levels": [0, 1], "actuators.u.rest": 0.5}, "not one of the levels"),
        ({"actuators.u.levels": [0, 1], "actuators.u.max_rate": 1}, "give a dwell"),
        ({"actuators.u.dwell": 1}, "give the levels too"),
        ({"actuators.u.max_rate": 0}, "max_rate"),
        ({"controller.overshoot": -0.1}, "overshoot"),
    ],
)
def test_bad_keys_are_refused(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        design_of(DESIGN).with_settings(settings)

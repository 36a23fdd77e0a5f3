"""The integrator and the compiled equations: the paper's circuit, and plants that are hard to integrate."""

import ctypes

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from codesign.design import load_design
from codesign.design.expression import FUNCTIONS, evaluate, parse_expression
from codesign.errors import InputError
from codesign.plant import make_world, plant_dynamics
from codesign.plant.ode import integrate
from codesign.plant.work import STATE
from codesign.sim.run import excite
from tests.support import small_design

#: The reference's DAC has no code for exactly zero, which a chaotic circuit would notice.
FREE = {"actuators.u.gain": 0}
IN_VOLTS = np.array([1, 1, 3000])


def double_scroll(time, state):
    v1, v2, current = state
    g = (v1 - v2) / 7860 + 2 * 5.63e-9 * np.sinh(11.6 * (v1 - v2) / 0.58)
    return [(v1 / 3140 - g) / 1e-8, (g - current) / 1e-8, (v2 - 455 * current) / 0.055]


def slopes_of(design):
    dynamics = plant_dynamics(design)

    def slopes(state, time=0.0):
        arrays = np.array(state, float), np.zeros(1), dynamics.parameters, np.zeros(len(state))
        call = ctypes.CFUNCTYPE(None, ctypes.c_double, *[ctypes.c_void_p] * 4)(dynamics.derivatives.address)
        call(time, *(array.ctypes.data for array in arrays))
        return arrays[-1]

    return slopes


def lyapunov_exponent(design, stretch=1e-4, stretches=3000):
    """Benettin's method: follow a neighbouring orbit, and pull it back after each stretch."""
    dynamics = plant_dynamics(design)
    worlds, growth = [make_world(design, dynamics, 0) for _ in range(2)], []
    first, second = (world.work[STATE] for world in worlds)
    second[0] += 1e-6
    for count in range(1, stretches + 1):
        for world in worlds:
            world.status["slope_is_stale"] = True
            integrate(world, count * stretch)
        growth.append(np.linalg.norm((second - first) * IN_VOLTS) / 1e-6)
        second[:] = first + (second - first) / growth[-1]
    return np.log(growth[stretches // 5 :]).mean() / stretch


def test_the_free_circuit_is_chaotic_but_not_at_the_nominal_resistance():
    design = load_design(settings=FREE | {"plant.tolerance": 1e-10})
    assert lyapunov_exponent(design) == pytest.approx(3000, rel=0.15)
    assert abs(lyapunov_exponent(design.with_settings({"plant.parameters.Rn": "3.15k"}))) < 500


@pytest.mark.parametrize("sign", [1, -1])
def test_the_steady_states_are_the_published_ones(sign):
    slopes = slopes_of(load_design())
    found = fsolve(lambda volts: slopes(volts / IN_VOLTS) * IN_VOLTS, sign * np.array([0.6, 0.1, 0.5]))
    v1, v2, current = sign * found / IN_VOLTS
    assert (round(v1, 2), round(v2, 2)) == (0.58, 0.08)
    assert current == pytest.approx(0.19e-3, abs=0.006e-3)


@pytest.mark.parametrize(("tolerance", "allowed"), [(1e-6, 1e-4), (1e-11, 2e-7)])
def test_the_integrator_agrees_with_scipy(tolerance, allowed):
    design = load_design(settings=FREE | {"plant.tolerance": tolerance})
    trace = excite(design, np.zeros((200, 1)), [0], keep_states=True)
    options = {"t_eval": trace.time, "rtol": 1e-12, "atol": 1e-15}
    expected = solve_ivp(double_scroll, (0, 1e-3), [0.35, 0.05, 1e-4], "DOP853", **options).y.T
    assert abs((np.column_stack(list(trace.states.values())) - expected) * IN_VOLTS).max() < allowed
    assert not trace.imprecise


@pytest.mark.parametrize("latency", [0, 1e-6, 5e-6, 9.9e-6, 1e-5, 2.7e-5])
def test_a_sample_within_a_step_is_as_exact_as_one_at_its_end(latency):
    """A sensor that sees the actuator has a step end at each sample."""
    settings = {"plant.equations": {"x": "3e4*v", "v": "3e4*(u - x) - 1e4*v"}, "timing.dac_latency": latency}
    commands, states = np.random.default_rng(0).uniform(-1, 1, (300, 1)), []
    for measures, is_within in ("x", True), ("x + 0*u", False):
        design = small_design(settings | {"sensors.x.measures": measures, "plant.tolerance": 1e-7})
        assert plant_dynamics(design).sees_only_state == is_within
        states.append(excite(design, commands, [0], keep_states=True).states["x"])
    assert np.ptp(states[0]) > 0.5
    assert states[0] == pytest.approx(states[1], abs=1e-6)


def free_run(equation, updates=40, **parameters):
    plant = {"equations": {"x": equation}, "parameters": parameters, "initial": {"x": 1}}
    return excite(small_design({"plant": plant}), np.zeros((updates, 1)), [0])


def test_a_discontinuous_plant_slides_along_its_edge():
    trace = free_run("-1e4*sign(x) + (3e4 if t > 0.255 ms else 0)")
    expected = np.maximum(1 - 1e4 * trace.time, 0) + 2e4 * np.maximum(trace.time - 255e-6, 0)
    assert trace.recording.channels["x"] == pytest.approx(expected, abs=2e-4)


def test_a_plant_that_blows_up_between_samples_escapes_then():
    assert free_run("k*x**2", k=1 / 125e-6).escaped_at == pytest.approx(125e-6, rel=1e-3)


def test_compiled_and_interpreted_expressions_agree():
    texts = [f"{name}({', '.join(['s0', 's1', '0.9'][: f.arity])})" for name, f in FUNCTIONS.items()]
    texts += ["s0 % s1", "-s0**2", "s0**-3", "s0 < s1 <= 2", "s0 > 0 and not s1 > 0 or t == 2", "1/k - s0/k"]
    plant = {"equations": {f"s{index}": text for index, text in enumerate(texts)}, "parameters": {"k": 3}}
    slopes = slopes_of(small_design({"plant": plant, "sensors.x.measures": "s0"}))
    for s0, s1 in [(0.3, 0.7), (-0.004, 1.5), (1.7, -0.4)]:
        values = {"s0": s0, "s1": s1, "t": 2.0, "k": 3.0}
        expected = [evaluate(parse_expression(text, values), values) for text in texts]
        np.testing.assert_allclose(slopes([s0, s1, *[0] * (len(texts) - 2)], 2.0), expected, rtol=1e-12)


@pytest.mark.parametrize("name", ["exp", "sinh", "cosh", "tanh"])
def test_our_exponentials_are_the_librarys_over_their_whole_range(name):
    slopes = slopes_of(small_design({"plant": {"equations": {"x": f"{name}(x)"}}}))
    sizes = np.concatenate([[0], np.geomspace(1e-300, 1, 50), np.geomspace(0.1, 700, 500)])
    values = np.concatenate([sizes, -sizes, [np.nan]])
    np.testing.assert_allclose([slopes([x])[0] for x in values], getattr(np, name)(values), rtol=1e-13)
    ends = np.array([-np.inf, -1e20, -800, 800, 1e20, np.inf])
    with np.errstate(over="ignore"):
        expected = getattr(np, name)(ends)
    assert (
        np.clip([slopes([x])[0] for x in ends], -1e300, 1e300).tolist()
        == np.clip(expected, -1e300, 1e300).tolist()
    )


def test_a_design_without_equations_cannot_be_simulated():
    with pytest.raises(InputError, match=r"plant: there are no equations.*train --data"):
        plant_dynamics(small_design({"plant": None}))

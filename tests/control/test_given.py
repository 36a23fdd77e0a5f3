import control
import numpy as np
import pytest
from scipy import signal

import codesign
from codesign.errors import InputError
from tests.support import design_of

PERIOD = 1e-4
s, z = control.tf("s"), control.tf([1, 0], 1, PERIOD)
#: A lag and a resonance at 3000 rad/s.
PLANT = 1 / ((s / 200 + 1) * (s**2 / 9e6 + 0.05 * s / 3000 + 1))
NOTCH = "(s^2 + 150*s + 9e6)/(s^2 + 4000*s + 9e6)"


def design_with(settings=(), **controller):
    content = {
        "sensors": {"y": {"range": [-2, 2], "bits": 16}},
        "actuators": {"u": {"range": [-8, 8], "bits": 16}},
        "timing": {"update": PERIOD},
        "controller": {"controls": ["y"], **controller},
        "guard": "off",
    }
    return design_of(content).with_settings(settings)


def as_sampled(text):
    system = eval(text.replace("^", "**"), {"s": s, "z": z})
    return control.c2d(control.ss(system), PERIOD, "tustin") if system.isctime() else control.ss(system)


def closed_loop(model, targets, plant=PLANT):
    """The fixed-point controller on python-control's sampled plant: the readings and the commands."""
    controller, sampled = codesign.Controller(model), control.c2d(control.ss(plant), PERIOD)
    state, rows = np.zeros(sampled.nstates), []
    for target in [*np.zeros(10), *targets]:
        reading = sampled.C @ state
        commands = controller.step(reading, [target])
        state = sampled.A @ state + sampled.B @ commands
        rows.append([reading[0], commands[0]])
    return np.array(rows[10:]).T


@pytest.mark.parametrize(
    "text",
    [
        f"(1.5 + 400/s)*{NOTCH}",
        f"(1 + 300/s + 0.001*s/(2e-4*s + 1))*{NOTCH}",
        f"(1.5 + 400/s + 1e4/s^2)*{NOTCH}",
        f"1.5*(s + 200)/(s + 0.01)*{NOTCH}",
        f"1.5*(s + 200)*(s + 30)/(s*(s + 0.1))*{NOTCH}",
        f"1.5*(s + 200)*(s + 30)/(s + 0.1)^2*{NOTCH}",
        f"(1.5 + 400/s + 100*s/(s^2 + 314^2))*{NOTCH}",
        "(1 + 50/s)/(s/1000 + 1)^4",
        "0.005/(z - 1)",
        "0.3*(z - 0.98)/(z^3 - z^2)",
        "0.1 + 0.2/z + 0.1*z^-3",
    ],
)
def test_the_fixed_point_loop_is_python_controls(text):
    model = codesign.train(design_with(transfer={"u": text}))
    targets = np.repeat([0.25, -0.5], 600)
    loop = control.feedback(control.c2d(control.ss(PLANT), PERIOD) * as_sampled(text))
    expected = control.forced_response(loop, U=targets).outputs
    assert closed_loop(model, targets)[0] == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize(
    "text",
    [
        "1.5 + 400/s",
        "1.5 + 400/s + 5e3/s^2",
        "1.5*(s + 200)/(s + 0.01)",
        "1.5*(s + 200)*(s + 9)/(s*(s + 0.1))",
    ],
)
def test_it_does_not_wind_up(text):
    model = codesign.train(design_with({"actuators.u.limits": [-1, 1]}, transfer={"u": f"({text})*{NOTCH}"}))
    readings, commands = closed_loop(model, np.repeat([1.9, 0.5], [3000, 400]))
    assert commands[200:3000] == pytest.approx(1, abs=0.01)
    assert commands[3020] < 0.9 and readings[-1] == pytest.approx(0.5, abs=0.05)


LEAD = (2 * s + 400) / (s + 1000) * (1 + 100 / s)


@pytest.mark.parametrize(
    "system",
    [
        LEAD,
        control.ss(LEAD),
        control.c2d(LEAD, PERIOD, "tustin"),
        control.c2d(control.ss(LEAD), PERIOD, "tustin"),
        signal.lti([-200, -100], [0, -1000], 2),
    ],
)
def test_a_system_from_python_is_the_controller_and_its_model_is_complete(system, tmp_path):
    codesign.save_model(codesign.train(design_with(method="pid"), controller=system), tmp_path / "model.yaml")
    model = codesign.load_model(tmp_path / "model.yaml")
    found, points = codesign.linearize(model), np.exp(1j * np.geomspace(1e-3, 3, 9))
    expected = -control.c2d(LEAD, PERIOD, "tustin")(points)
    assert control.ss(found.A, found.B, found.C, found.D, PERIOD)(points) == pytest.approx(expected)
    assert model.method == "given" and model.law.integral.any()


def test_the_spare_integrator_of_matrices_that_were_never_reduced_is_left_out():
    system = control.ss(0.5 + 100 / s + 1e3 / s**2)
    model, targets = codesign.train(design_with(), controller=system), np.full(600, 0.5)
    loop = control.feedback(control.c2d(control.ss(PLANT), PERIOD) * control.c2d(system, PERIOD, "tustin"))
    assert (system.nstates, len(model.law.state.a)) == (3, 2)
    assert closed_loop(model, targets)[0] == pytest.approx(
        control.forced_response(loop, U=targets).outputs, abs=3e-4
    )


def test_prewarping_keeps_a_notch_where_it_is():
    text = "(s^2 + 100*s + w^2)/(s + w)^2"
    design = design_with(transfer={"u": text}, parameters={"w": 2 * np.pi * 2000}, prewarp="2 kHz")
    found = codesign.linearize(codesign.train(design))
    gain = control.ss(found.A, found.B, found.C, found.D, PERIOD)(np.exp(2j * np.pi * 0.2))
    assert abs(gain) == pytest.approx(100 / (4 * np.pi * 2000))


def test_it_may_read_targets_and_other_sensors_and_starts_from_rest():
    settings = {"sensors.speed": {"range": [0, 4], "bits": 16}, "actuators.v": {"range": [0, 8], "bits": 16}}
    transfer = {"u": "2*y_target - 3*y - 0.5*speed", "v": "1000/s*y_error + 100*speed/(s + 100)"}
    design = design_with(settings | {"actuators.v.rest": 1, "controller.transfer": transfer})
    controller = codesign.Controller(codesign.train(design))
    controller.step([0.25, 1.0], [0.5], enable=False)
    commands = np.array([controller.step([0.25, 1.0], [0.5]) for _ in range(100)])
    time = (np.arange(100) + 0.5) * PERIOD
    assert commands[:, 0] == pytest.approx(-0.25, abs=1e-3)
    assert commands[:, 1] == pytest.approx(1 + 250 * time + 1 - np.exp(-100 * time), abs=1e-3)


def test_with_a_plant_it_has_python_controls_margins():
    text = f"(1.5 + 400/s)*{NOTCH}"
    design = design_with({"tasks.hold.constant": 0.5, "guard": None}, transfer={"u": text})
    model = codesign.train(design, plant=PLANT)
    loop = control.c2d(control.ss(PLANT), PERIOD) * as_sampled(text)
    gain, phase, *_ = control.margin(control.frd(loop, np.geomspace(10, 3e4, 1000)))
    assert model.training.margins.gain_margin == pytest.approx(gain, rel=0.02)
    assert model.training.margins.phase_margin == pytest.approx(phase, abs=1)
    assert codesign.simulate(model, plant=PLANT, engine="fast").score.rmse < 1e-4


def test_a_pole_that_rounding_has_made_unstable_gets_a_warning():
    model = codesign.train(design_with(transfer={"u": "0.01*z/(z^2 - 1.905*z + 0.9048)"}))
    assert any("unstable by itself" in warning for warning in model.training.warnings)


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        ({"transfer": {"u": "1 + 2*s"}}, "transfer.u: .*improper"),
        ({"transfer": {"u": "z*e"}}, "improper.*add a delay"),
        ({"transfer": {"w": "1/s"}}, "'w' is not an actuator"),
        ({"transfer": {"u": "e/s/z"}}, "both s and z"),
        ({"transfer": {"u": "e + 1"}}, "actuators.u.rest"),
        ({"transfer": {"u": "0*e"}}, "no command depends"),
        ({"transfer": {"u": "exp(-0.00015*s)"}}, "1.5 updates"),
        ({"transfer": {"u": "1/s"}, "parameters": {"k": 1}}, "parameters.k: no transfer uses it"),
        ({"transfer": {"u": "1/s"}, "prewarp": "5 kHz"}, "under half the update rate"),
        ({"state_space": {"a": [[0, 1], [0, 0]], "b": [0, 1], "c": [[1, 0]]}}, "b as a list of 2 rows of 1"),
        ({"method": "given"}, "add its transfer or state_space"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(controller, message):
    with pytest.raises(InputError, match=message):
        design_with(**controller)

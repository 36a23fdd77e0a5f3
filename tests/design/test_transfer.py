import numpy as np
import pytest

from codesign.design.transfer import parse_transfer, transfer_of
from codesign.errors import InputError
from codesign.linear.realisation import joined, realised
from tests.support import design_of

INPUTS, CONSTANTS = ["u", "v"], {"K": 3.0, "tau": 5.0}


def blocks_of(texts, period=1e-2):
    paths = []
    for name, text in texts.items():
        expression = parse_transfer(text, [*CONSTANTS, "s"], INPUTS)
        paths += transfer_of(name, expression, "s", CONSTANTS, "u").paths
    return realised(paths, period, discrete=False, late_outputs=True)


def response(blocks, s, output="y", source="u"):
    system, inputs, outputs = joined(blocks)
    gains = system.c @ np.linalg.solve(s * np.eye(system.order) - system.a, system.b) + system.d
    rows = [(port.name == output) * np.exp(-s * port.delay) for port in outputs]
    return rows @ gains @ [(port.name == source) * np.exp(-s * port.delay) for port in inputs]


def by_python(text, s, source="u"):
    values = {"s": s, "exp": np.exp, "pi": np.pi, **CONSTANTS, **{name: name == source for name in INPUTS}}
    return eval(text.replace("^", "**"), values)


def lasting(blocks):
    return int((joined(blocks).system.poles.real > -1e-6).sum())


def plant(transfer, **more):
    sensors = {name: {"range": [-8, 8], "bits": 16} for name in transfer}
    content = {"sensors": sensors, "actuators": {"u": {"range": [-1, 1], "bits": 16}}}
    content |= {"timing": {"update": "10 ms"}, "controller": {"controls": [next(iter(transfer))]}}
    return design_of(content | {"plant": {"transfer": transfer, "parameters": CONSTANTS, **more}})


MODES = " + ".join(
    f"{w * w / 20}/(s^2 + {0.02 * w}*s + {w * w})" for w in np.geomspace(6e3, 6e5, 20).tolist()
)
EXPANDED = " + ".join(f"{c!r}*s^{n}" for n, c in enumerate(np.poly(-np.geomspace(1, 1e5, 10))[::-1].tolist()))


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [
        ("2*exp(-0.1*s)/(5*s + 1)*u", 0.01, 100),
        ("K*(1 - 2*s)/(tau*s + 1)^10*u", 0.01, 10),
        ("(s + 2)/(s + 1)*u - exp(-0.3*s)/(s^2 + s + 4)*u + 4*exp(-s)*u", 0.01, 100),
        ("u/((s/6283)^2 + 0.05*s/6283 + 1)/((s/628300)^2 + 0.03*s/628300 + 1)", 10, 1e7),
        ("(s^2 + 0.1*s + 9)^2/((s + 1)*(s + 1.001)*(s + 1.002)*(s + 30)*s^2)*u", 0.01, 100),
        ("(s + 3)/(s^3 - 3*s^2 + 3*s - 1)*u", 0.01, 100),
        ("(2/(s - 1))/(1 + 2/(s - 1))*u", 0.01, 100),
        (f"({MODES})*u", 10, 1e7),
        (f"1e25/({EXPANDED})*u", 0.01, 1e5),
    ],
    ids=lambda value: str(value)[:20],
)
def test_the_states_have_the_response_of_the_expression(text, low, high):
    blocks = blocks_of({"y": text}, period=1 / high)
    for s in 1j * np.geomspace(low, high, 23):
        assert response(blocks, s) == pytest.approx(by_python(text, s), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("texts", "count"),
    [
        ({"y": "u/(s - 1) + 2*exp(-0.2*s)/((s - 1)*(s + 4))*v"}, 1),
        ({"y": "(1 - exp(-0.5*s))/s*u"}, 1),
        ({"y": "u/s^2", "w": "1e-6*u/s"}, 2),
        ({"y": "exp(-0.3*s)/(s - 2)*u", "w": "(1 + exp(-0.1*s))/((s - 2)*(s + 1))*u"}, 1),
        ({"y": "u/(s^2 - s + 9)", "w": "s*u/(s^2 - s + 9)/(s + 1)"}, 2),
        ({"y": "(u + 2*v)/s", "w": "(3*u + 6*v)/s + v/(s + 1)"}, 1),
        ({"y": "(u + 2*v)/s", "w": "(3*u + 5.99*v)/s"}, 2),
        ({"y": "(s - 1)/(s^2 + s - 2)*u"}, 0),
        ({"y": "u/(s^2 - 2*s + 1)", "w": "u/(s - 1)"}, 2),
        (
            {
                "y": "4.545*s/(s^3 + 0.1818*s^2 - 31.18*s - 4.455)*u",
                "w": "(1.818*s^2 - 44.55)/(s^4 + 0.1818*s^3 - 31.18*s^2 - 4.455*s)*u",
            },
            2,
        ),
    ],
)
def test_a_pole_that_does_not_decay_has_no_hidden_copy(texts, count):
    blocks = blocks_of(texts)
    assert lasting(blocks) == count
    for s in 1j * np.geomspace(0.01, 100, 7):
        for output, text in texts.items():
            for source in INPUTS:
                expected = pytest.approx(by_python(text, s, source), rel=1e-6, abs=1e-18)
                assert response(blocks, s, output, source) == expected


def test_an_unstable_pole_that_was_typed_with_other_digits_is_one():
    assert lasting(blocks_of({"y": "u/(s^2 - 19.62)", "w": "u/(s - 4.429)"})) == 1


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("2/(5s + 1)", "2/(5*s + 1)*u"),
        ("2/(5 s+1) u", "2/(5*s + 1)*u"),
        ("K e^(-2s)/(s(tau s + 1)(s² + 2s + 3)) u(s)", "K*exp(-2*s)/(s*(tau*s + 1)*(s^2 + 2*s + 3))*u"),
        ("2exp(-100 ms*s)(s + 1)/(s^2(s + 2))*u", "2*exp(-0.1*s)*(s + 1)/(s^2*(s + 2))*u"),
        ("-3s^-2 u", "-3*u/s^2"),
        ("1e-3s/(1.5e-1s + 1)", "1e-3*s/(0.15*s + 1)*u"),
    ],
)
def test_what_can_be_read_in_one_way_is_accepted(typed, meant):
    assert response(blocks_of({"y": typed}), 0.7j) == pytest.approx(by_python(meant, 0.7j))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("s^2/(s + 1)*u", r"improper, with s\^2 over s\^1"),
        ("u^2/(s + 1)", "multiplies u by u"),
        ("sin(u)/(s + 1)", "'u' stands inside sin"),
        ("1/(s + u)", "divides by u"),
        ("exp(0.1*s)*u", "in the future"),
        ("exp(-s^2)*u", "dead time"),
        ("exp(-1e-9*s)*u", "does not suit a timing.update"),
        ("u/s^0.5", "a whole one"),
        ("u/(s + 1)^100000", "order within 500"),
        ("u/(s + exp(-s))", "below the line"),
        ("u/(s - s)", "divides by zero"),
        ("u/(s + 1/0)", "undefined or too large"),
        ("u*(((2 + 0*s)^400)^400)^400", "too large"),
        ("u - y", "defined through itself"),
        ("u/(2x + 1)", "cannot read"),
        ("1/2s*u", "not clear"),
        ("1/(s + 1)(s + 2)*u", "not clear"),
        ("e^-2s*u", "not clear"),
        ("u/(5 s*s + 1)", "not seconds"),
        ("u/(10ms + 1)/(s + 1)", "'10ms' is seconds"),
        ("exp(-20 ms)/(s + 1)*u", "'20 ms' is seconds"),
        ("u/(2ms² + s)", "'2ms' is seconds"),
        ("u/(10ms)", "'10ms' is seconds"),
        ("u/(s + 1) + 2/(s + 3)", "acts on no input"),
        ("u/(z - 1)", "'z' is not defined"),
    ],
)
def test_a_mistake_names_its_key_and_the_remedy(text, message):
    with pytest.raises(InputError, match=f"plant.transfer.y: .*{message}"):
        plant({"y": text})


@pytest.mark.parametrize(
    "text", ["1/(10 ms*s + 1)", "1/(s*10ms + 1)", "1/(1 + 10ms s)", "100/(s + 1/(10 ms))", "100/(1/10ms + s)"]
)
def test_a_time_may_have_its_unit(text):
    assert response(blocks_of({"y": text}), 100j) == pytest.approx(1 / (1 + 1j))


def test_a_parameter_may_be_set_but_cannot_drift():
    design = plant({"y": "K/(tau*s + 1)*u"})
    assert design.with_settings({"plant.parameters.tau": 2}).equations != design.equations
    with pytest.raises(InputError, match="no equation uses it"):
        design.with_settings({"plant.parameters.tua": 2})
    with pytest.raises(InputError, match="'K' drifts"):
        design.with_settings({"plant.drift.K": {"by": "10 %"}})

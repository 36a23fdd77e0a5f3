import math

import pytest

from codesign.design import load_design
from codesign.errors import InputError
from tests.cavity import DESIGN


@pytest.mark.parametrize(
    ("text", "windows"),
    [
        ("light > 0.4", {"light": (0.4, math.inf)}),
        ("400 mV >= `light`", {"light": (-math.inf, 0.4)}),
        ("0.2 < light < 0.6", {"light": (0.2, 0.6)}),
        ("(light>-1e-1) and abs(error) < 0.3", {"light": (-0.1, math.inf), "error": (-0.3, 0.3)}),
    ],
)
def test_the_condition_is_a_window_for_each_sensor(text, windows):
    design = load_design(DESIGN, {"lock.while": text})
    assert design.lock.windows(design.sensors) == windows


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("lock.while", "light", "is no comparison"),
        ("lock.while", "ligth > 0.4", "'ligth' is not a sensor.*light"),
        ("lock.while", "light > error", "is not a number"),
        ("lock.while", "light > 0.4 or error > 0", "is not a number"),
        ("lock.while", "light > 4", "can never hold"),
        ("lock.while", "light > -4", "holds for every reading"),
        ("lock.while", None, "while"),
        ("lock.sweep", "light", "is not an actuator"),
        ("controller.controls", ["error", "light"], "one error signal"),
        ("sensors.light.limits", [0, 0.9], "give those the limits instead"),
        ("actuators.slow.levels", [0, 1], "finer than its linewidth"),
        ("core.adapt", True, "leave out --adapt"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(key, value, message):
    with pytest.raises(InputError, match=message):
        load_design(DESIGN, {key: value})

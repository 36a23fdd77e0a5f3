"""A first-order plant with a load, and PI controllers for it that are written down rather than trained."""

from dataclasses import replace

import numpy as np

from codesign.design import Name, Term
from codesign.law.law import law_of
from codesign.law.model import Spread, model_of
from codesign.learn.twin import Twin
from tests.support import design_of

TANK = {
    "plant": {"equations": {"y": "(u + load - y)/40e-6"}, "initial": {"y": 0.25}},
    "disturbances": {"load": {"step": 0.1, "at": "1.3 ms"}},
    "sensors": {"y": {"range": [0, 1], "bits": 12, "noise": 1e-4}},
    "actuators": {"u": {"range": [0, 1], "bits": 16, "rest": 0.25, "limits": [0.05, 0.9]}},
    "timing": {"clock": "50 MHz", "update": "4 us"},
    "controller": {"controls": ["y"]},
    "board": {"capture_rows": 4096, "table_rows": 1024},
    "tasks": {"ripple": {"expression": "0.6 + 0.002*sin(i*6.283185/20)", "samples": 20}},
    "run": {"control_on": "0.2 ms", "score_from": "2 ms", "duration": "3 ms"},
}


def tuned_tank(proportional=1.0, integral=0.1, settings=(), lookahead=4):
    """u = rest + proportional * error + integral * sum(error), where error = target - y."""
    design = design_of(TANK).with_settings(settings)
    y, one = Term((Name("y"),)), np.ones((1, 1))
    terms = Term(), y, Term((Name("y_target", lookahead),))
    columns = zip(terms, np.array([[0.25], [-proportional], [proportional]]), strict=True)
    spreads = dict.fromkeys((y, Term((Name("u"),))), Spread(0.1, 0.9, 0.5, 0.2))
    return replace(model_of(law_of(design, columns, lookahead, integral=-integral * one)), spreads=spreads)


def first_order_twin(design, pole, gains):
    """readings(i) = pole * readings(i - 1) + gains @ commands(i - 1), from zero."""
    inputs, sensors = tuple(design.actuators), tuple(design.sensors)
    terms = tuple(Term((Name(name, 1),)) for name in sensors + inputs)
    weights, limits = np.hstack([pole * np.eye(len(sensors)), gains]), dict.fromkeys(sensors, (-9.0, 9.0))
    initial = np.zeros((1, len(design.channels)))
    return Twin(inputs, sensors, {}, terms, weights, {}, limits, initial, design.timing.update)

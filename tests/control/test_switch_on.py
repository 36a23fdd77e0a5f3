"""Switching on far from where the law was designed."""

from dataclasses import replace

import numpy as np

import codesign
from tests.support import design_of


def test_a_switch_on_far_below_the_working_point_does_not_heat_towards_it():
    design = design_of(
        {
            "plant": {"transfer": {"T": "400*exp(-6*s)/((60*s + 1)*(6*s + 1))*heat"}},
            "disturbances": {"draught": {"noise": 0.005, "cutoff": 0.002, "actuator": "heat"}},
            "sensors": {"T": {"range": [-50, 450], "bits": 14, "noise": 0.05}},
            "actuators": {"heat": {"range": [0, 1], "bits": 16}},
            "timing": {"update": 0.5},
            "controller": {"controls": ["T"], "preview": 0},
            "tasks": {"steps": {"expression": "225 if i >= 1200 else 25", "samples": 2400}},
            "run": {"control_on": 0, "score_from": 600, "duration": 3000},
        }
    )
    model = codesign.train(design, controller="pid")

    def hottest(model, engine):
        return codesign.simulate(model, np.array([25.0]), engine=engine).trace.recording.channels["T"].max()

    assert max(hottest(model, "fast"), hottest(model, "float")) < 32
    assert hottest(replace(model, tuned=replace(model.tuned, steady_start=False)), "fast") > 60

"""Runs that are worked out from one run, against those that are simulated."""

from dataclasses import replace

import numpy as np
import pytest

import codesign
from codesign.control.designers import pid
from codesign.control.problem import Problem
from codesign.control.search.superposition import superposed
from codesign.control.source import Source


def setting(drive):
    design = codesign.load_design(
        {
            "plant": {"equations": {"y": f"{drive} - y"}},
            "sensors": {"y": {"range": [-4, 4], "bits": 12, "noise": 0.002}},
            "actuators": {"u": {"range": [-10, 10], "bits": 16}},
            "timing": {"update": 0.1, "clock": 1e6},
            "excitation": {"rms": 1, "cutoff": 1, "samples": 1000},
            "controller": {"controls": ["y"]},
            "tasks": {"wave": {"expression": "sin(2*pi*i/200)", "samples": 200}},
            "run": {"control_on": 5, "score_from": 30, "duration": 100},
        }
    )
    problem = Problem(design, Source(design, (), None, 0), lambda _: None)
    gains = pid.Gains(*(np.array([[gain]]) for gain in (3.0, 0.3, 0.1, 0.5)))
    law = pid.with_feed_forward(pid.pid_law(problem.ideal, gains, np.zeros(1), problem.tuner.lookahead))
    objective = problem.tuner.observe_with(law)
    features = np.zeros((1, len(objective.scenario.targets), len(law.features)))
    changes = 1e-4 * np.eye(len(law.features))[None]
    return objective, law, objective.evaluate(law, features), features, changes


def test_on_a_linear_plant_each_change_has_its_simulated_effect():
    objective, law, at, features, changes = setting("u")
    found, first = superposed(objective, law, at, features, changes), objective.parts["wander"][0]
    assert len(found) == changes.shape[2] > 4
    for expected, change in zip(found, changes.transpose(2, 0, 1), strict=True):
        simulated = objective.evaluate(replace(law, weights=law.weights + change))
        one, other = ((e.outcomes[0].errors - at.outcomes[0].errors)[first:] for e in (expected, simulated))
        assert one == pytest.approx(other, abs=0.02 * abs(other).max() + 1e-9)


def test_it_declines_where_the_plant_saturates():
    assert superposed(*setting("clip(u, -0.6, 0.6)")) == []

"""The figures of the steps in a run."""

import numpy as np
import pytest

from codesign.sim.limits import step_figures
from codesign.sim.trace import Trace
from tests.support import reference_model


def figures_of(step, noise):
    model = reference_model()
    design = model.design
    (start, *_, stop), sensor = design.run_updates, design.sensors["V1"]
    since = np.maximum(np.arange(stop) - start, 0)
    values = step * (-0.5) ** since + noise * np.random.default_rng(0).standard_normal(stop)
    readings = np.zeros((stop, len(design.sensors)), int)
    readings[:, 0] = np.rint((values - sensor.zero) / sensor.step)
    return step_figures(Trace(design, readings, np.zeros((stop, 1), int), np.zeros((1, 1))), model)


def test_a_switch_on_that_the_disturbances_bury_has_no_overshoot():
    assert figures_of(1.0, 0.005)[0] == pytest.approx(0.5, abs=0.02)
    assert figures_of(0.1, 0.005) == (None, None)

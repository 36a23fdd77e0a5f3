import numpy as np
import pytest

from codesign.plant import plant_dynamics
from codesign.sim.float_engine import FloatEngine
from codesign.sim.simulator import Scenario, Simulator
from tests.support import reference_model

WANDERING = {"disturbances.load": {"actuator": "u", "noise": "2 uA", "cutoff": "1 kHz"}}


@pytest.mark.parametrize("settings", [{}, WANDERING])
def test_a_run_that_takes_over_the_free_plants_course_is_the_same_as_a_first_one(settings):
    model = reference_model(settings)
    scenario = Scenario(0.3 * np.sin(np.arange(900) / 40)[:, None], 500, [3])
    used, fresh = (Simulator(model.design, plant_dynamics(model.design), scenario) for _ in range(2))
    other = used.run(FloatEngine(model.with_gain(0.6).law), model.lookahead)
    first, again, copied = (
        t.run(FloatEngine(model.law), model.lookahead) for t in (fresh, used, used.copy())
    )
    assert not np.array_equal(other.commands, first.commands)
    for later in (again, copied):
        assert np.array_equal(later.readings, first.readings) and np.array_equal(
            later.commands, first.commands
        )


@pytest.mark.parametrize("settings", [{}, WANDERING])
def test_trials_that_are_run_together_are_those_run_alone(settings):
    model = reference_model(settings)
    targets, plant = 0.3 * np.sin(np.arange(900) / 40)[:, None], plant_dynamics(model.design)
    first, second = (Simulator(model.design, plant, Scenario(targets, start, [3])) for start in (500, 30))
    cases = [(trial, model.with_gain(gain).law) for gain in (0, 0.6, -3) for trial in (first, second)]
    together = Simulator.run_all((trial, FloatEngine(law), law.lookahead) for trial, law in cases)
    np.testing.assert_equal(together, [trial.run(FloatEngine(law), law.lookahead) for trial, law in cases])

import numpy as np
import pytest

import codesign
from codesign.control.lock.procedure import Procedure
from codesign.control.lock.simulated import SimulatedPlant
from codesign.control.lock.survey import survey
from codesign.design import load_design
from codesign.errors import InputError, ToolError
from codesign.plant import plant_dynamics
from tests.cavity import DESIGN, LAG, Cavity, Loop
from tests.support import ROOT


def surveyed(design, level=0.0):
    plant = SimulatedPlant(design, plant_dynamics(design), 0)
    return survey(
        design,
        design.lock,
        level,
        Procedure(design, design.lock, plant, print, seed=0).play,
        100_000,
        100_000,
    )


@pytest.mark.parametrize(("gain", "place"), [(90, 0.25), (-90, -0.9), (500, 0.1)])
def test_a_sweep_gives_the_place_the_slope_and_the_lag(gain, place):
    detuning = f"6*p + {gain}*(s - {place}) + drift"
    found = surveyed(load_design(DESIGN, {"plant.define.detuning": detuning}))
    assert found.place == pytest.approx(place, abs=0.025)
    assert found.slope == pytest.approx(gain, rel=0.25)
    assert found.lag == pytest.approx(LAG, rel=0.15)
    assert found.peak == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("offset", [-70, -121, 133])
def test_sidebands_do_not_mislead_the_sweep(offset):
    path = ROOT / "tools" / "cavities" / "sidebands.yaml"
    found = surveyed(load_design(path, {"plant.parameters.offset": offset, "disturbances.knock.step": 0}))
    assert found.place == pytest.approx(offset / 150, abs=0.02)
    assert found.slope < 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lock.while": "light > 0.9"}, "never held while slow swept its range: light read from"),
        ({"tasks.hold.constant": 0.7}, "did not clearly pass 0.7"),
        ({"controller.method": "two-step"}, "a lock needs one of"),
    ],
)
def test_what_cannot_be_locked_is_said(settings, message):
    with pytest.raises(InputError, match=message):
        codesign.train(load_design(DESIGN, settings))


def test_a_trained_lock_holds_the_equations():
    model = codesign.train(load_design(DESIGN))
    result = codesign.simulate(model, engine="fast")
    lock, columns = result.score.lock, result.trace.columns()
    assert (result.score.stable, result.score.warnings, model.training.warnings) == (True, (), ())
    assert (lock.locked, lock.losses) == (True, 1)
    assert max(lock.time_to_lock, *lock.times_to_relock) < 0.2
    assert lock.rmse < 0.005
    assert np.mean((columns["light"] > 0.4) != columns["locked"]) < 0.02
    assert abs(columns["piezo"][columns["locked"] > 0].mean()) < 0.1
    assert model.training.margins.peak_sensitivity < 2.5
    assert result.score.rmse < 1.5 * model.training.expected_rmse["hold"]
    assert result.summary()["lock"]["share"] == columns["locked"][result.trace.scored].mean()


def test_tuning_finds_the_resonance_and_a_law_that_locks_by_itself():
    cavity, calls = Cavity(-23), []

    def step(commands):
        calls.append(commands)
        cavity.offset += 12 * (len(calls) == 7500)  # A knock, while the dither is being sized.
        return cavity.step(commands)

    model = codesign.tune(load_design(DESIGN), step, budget=40_000)
    assert len(calls) <= 40_000
    assert not calls[-1].any()
    assert model.training.warnings == ()
    errors = np.array(Loop(codesign.Controller(model), Cavity(40, seed=1)).lock().run(2000).readings)[
        -1000:, 0
    ]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(model.training.expected_rmse["hold"], rel=0.3)


@pytest.mark.slow
def test_tuning_keeps_a_piezos_rate_from_rest_to_rest():
    cavity, calls = Cavity(-23), [np.zeros(2)]

    def step(commands):
        calls.append(commands)
        return cavity.step(commands)

    model = codesign.tune(load_design(DESIGN, {"actuators.piezo.max_rate": 2000}), step, budget=40_000)
    loop = Loop(codesign.Controller(model), Cavity(40, seed=1)).lock()
    assert model.training.warnings == ()
    assert not calls[-1].any()
    for commands in (calls, loop.commands):
        assert abs(np.diff(np.array(commands)[:, 0])).max() <= 2000 * 4e-6


def test_tuning_in_the_dark_stays_within_its_budget_and_rests():
    cavity, calls = Cavity(500), []

    def step(commands):
        calls.append(commands)
        return cavity.step(commands)

    with pytest.raises(ToolError, match="ran out before the resonance was found"):
        codesign.tune(load_design(DESIGN), step, budget=15_000)
    assert len(calls) <= 15_000
    assert not calls[-1].any()

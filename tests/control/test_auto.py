"""The automatic design, judged on tasks and noise that it never saw."""

from dataclasses import replace

import numpy as np
import pytest

import codesign
from codesign.control import training
from codesign.control.search import descent, objective
from codesign.law import model_text
from tests.support import ROOT, small_design
from tools.benchmark_auto import GAINS, captures, cubic_baseline, errors

#: A search with few candidates, for tests that are not about its quality.
QUICK = {
    "controller.method": "auto",
    "controller.horizon": 1,
    "controller.selection": {"degree": 1, "lags": 1, "input_lags": 1},
    "sensors.x.noise": 1e-3,
    "tasks.rest.constant": 0.5,
}


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 5))])
def test_one_design_follows_every_task_and_captures_the_attractor_from_everywhere(seed):
    model = codesign.train(codesign.load_design(), seed=seed)
    assert (model.method, model.training.warnings) == ("auto", ())
    for task in ("origin", "two-uss", "random"):
        assert codesign.simulate(model, task, engine="fast", seed=seed).score.rmse < 1.55e-3
    assert captures(model) == 100


@pytest.mark.slow
def test_within_a_budget_of_seven_clocks_it_fits_the_papers_multipliers():
    budget = {"controller.selection.clocks": 7, "core.multipliers": 18}
    model = codesign.train(codesign.load_design(settings=budget))
    runs = [codesign.simulate(model, task, engine="fast") for task in model.design.tasks]
    assert max(run.score.rmse for run in runs) < 1.6e-3
    assert runs[0].core.latency_clocks <= 7
    assert runs[0].core.multipliers <= 18
    assert model.training.warnings == ()


def test_the_design_does_not_depend_on_how_many_runs_go_side_by_side(monkeypatch, tmp_path):
    def designed(runs):
        monkeypatch.setenv("CODESIGN_CACHE_MODELS", str(tmp_path / str(runs)))
        monkeypatch.setattr(objective, "_AT_ONCE", runs)
        return model_text(codesign.train(small_design(QUICK | {"plant.tolerance": 1e-6})))

    assert designed(1) == designed(8)
    assert {path.parent.name for path in tmp_path.glob("*/*.yaml")} == {"1", "8"}  # Each did search.


def test_a_core_that_misses_its_budget_of_clocks_says_so():
    settings = {"controller.selection.clocks": 5, "core.multipliers": 1}
    model = codesign.train(codesign.load_design(settings=settings), controller="two-step")
    assert any("12 clocks" in text and "asks for 5" in text for text in model.training.warnings)


@pytest.mark.parametrize("recorded", [False, True], ids=["on the plant", "from one recording"])
@pytest.mark.slow
def test_it_beats_a_cubic_two_step_controller_at_its_best_gain(recorded):
    design = codesign.load_design(ROOT / "tools" / "plants" / "well.yaml")
    baseline = cubic_baseline(design, 0)
    if recorded:
        model = codesign.train(design.model_copy(update={"plant": None}), codesign.record(design))
    else:
        model = codesign.train(design)
    best = np.min([errors(baseline.with_gain(gain), 0) for gain in GAINS], axis=0)
    assert (errors(model.on(design), 0) < best).all()
    assert any("twin" in note for note in model.training.notes) == recorded
    assert any(note.startswith(f"Chose horizon {model.horizon}, K = ") for note in model.training.notes)


@pytest.mark.slow
def test_two_inputs_hold_two_levels():
    model = codesign.train(codesign.load_design(ROOT / "models" / "two-tanks.yaml"))
    assert model.input_gain.shape == model.gain.shape == (2, 2)
    assert max(codesign.simulate(model, "random", engine="fast").score.rmse_by_control.values()) < 1e-3


@pytest.fixture
def searches(monkeypatch, tmp_path):
    """The seeds of the searches that really ran, with an empty cache."""
    seeds = []

    def counted(problem, designed=training.designed):
        seeds.append(problem.source.seed)
        return designed(problem)

    monkeypatch.setattr("codesign.control.cache.cache_folder", lambda name: tmp_path)
    monkeypatch.setattr(training, "designed", counted)
    return seeds


@pytest.mark.slow
def test_a_design_is_searched_for_once_unless_what_it_depends_on_changes(searches, tmp_path):
    first, again = (codesign.train(small_design(QUICK)) for _ in range(2))
    assert model_text(first) == model_text(again)
    np.testing.assert_array_equal(first.weights, again.weights)
    other = codesign.train(small_design(QUICK | {"core.multipliers": 1, "controller.gain": 0.25}))
    assert (searches, other.plain_gain, other.design.core.multipliers) == ([0], 0.25, 1)

    for stored in tmp_path.glob("*.yaml"):
        stored.write_text("damaged: [")
    assert model_text(codesign.train(small_design(QUICK))) == model_text(first)
    codesign.train(small_design(QUICK | {"plant.parameters.b": 2e5}))
    assert searches == [0, 0, 0]


def test_the_scored_target_is_no_part_of_the_design():
    def key(seed):
        return training.training_key(codesign.load_design(settings={"tasks.random.noise.seed": seed}), 0)

    assert key(0) == key(1)


def test_noise_that_the_design_leaves_out_is_found_in_the_recording():
    recording = codesign.record(small_design(QUICK | {"sensors.x.noise": 0.004}))
    model = codesign.train(small_design(QUICK | {"sensors.x.noise": 0}), recording)
    (note,) = (note for note in model.training.notes if "noisier" in note)
    assert float(note.split()[-1].rstrip(".")) == pytest.approx(0.004, rel=0.2)


def test_a_target_beyond_the_actuators_reach_is_named():
    model = codesign.train(small_design(QUICK | {"tasks.rest.constant": 7}))
    assert any("beyond its reach" in warning for warning in model.training.warnings)
    assert any("beyond its reach" in w for w in codesign.simulate(model, engine="fast").score.warnings)


@pytest.mark.slow
def test_a_twin_that_extrapolates_badly_does_not_spoil_the_design():
    design = codesign.load_design(ROOT / "tools" / "plants" / "rikitake.yaml")
    model = codesign.train(design, codesign.record(design))
    assert (errors(model, 0) < errors(cubic_baseline(design, 0), 0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_from_one_smooth_recording_of_the_circuit_it_comes_near_the_noise(seed):
    design = codesign.load_design()
    model = codesign.train(design, codesign.record(design, seed=seed), seed=seed)
    assert errors(model, seed).max() < 2


def test_tuning_gets_as_far_where_superposition_misleads_it(monkeypatch, tmp_path):
    def expected(name):
        monkeypatch.setenv("CODESIGN_CACHE_MODELS", str(tmp_path / name))
        return codesign.train(small_design(QUICK)).training.expected_rmse

    def backwards(objective, law, at, features, changes):
        laws = [replace(law, weights=law.weights - change) for change in changes.transpose(2, 0, 1)]
        return objective.evaluate_near(at, laws)

    usual = expected("usual")
    monkeypatch.setattr(descent, "superposed", backwards)
    assert expected("misled") == pytest.approx(usual, rel=0.05)

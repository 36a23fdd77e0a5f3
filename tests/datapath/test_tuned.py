"""Tuned laws: fixed point and the float engine, each against the law written out in plain Python."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from codesign.datapath import build_datapath
from codesign.datapath.program import Program, run_rows
from codesign.datapath.rates import learning_rates
from codesign.design import Name, Term
from codesign.errors import InputError
from codesign.law import load_model, model_text
from codesign.law.law import law_of
from codesign.sim.float_engine import FloatEngine
from tests.support import ROOT
from tests.tuned_models import random_tuned_model, tuned_commands, wandering_inputs, with_dead_time

UPDATES = 200


def commands_of(model, engine, readings, targets, enable):
    design = model.design
    if engine == "fixed":
        computer, bits = Program(build_datapath(model)), design.core.word_bits
    else:
        computer, bits = (
            FloatEngine(model.law, learning_rates(model) if design.core.adapt else None),
            FloatEngine.target_bits,
        )
    columns = [
        sensor.to_codes(values) for sensor, values in zip(design.sensors.values(), readings.T, strict=True)
    ]
    for sensor, values in zip(design.controls.values(), targets.T, strict=True):
        columns.append(np.round((values - sensor.middle) / np.diff(sensor.range) * 2**bits))
    inputs = np.column_stack([*columns, enable, *np.zeros((2 * design.core.adapt, len(enable)))])
    outputs = np.zeros((len(inputs), len(design.actuators) + 1), np.int64)
    run_rows(computer.address, computer.memory.view(np.int64), inputs.astype(np.int64), outputs)
    return np.column_stack(
        [a.to_values(codes) for a, codes in zip(design.actuators.values(), outputs.T, strict=False)]
    )


def typical_distance(model, first, second):
    """As a share of the span. Rounding may decide when an integrator stops, so a few may differ."""
    return np.quantile(abs(first - second) / [a.span for a in model.design.actuators.values()], 0.9)


@pytest.mark.parametrize("engine", ["fixed", "float"])
@pytest.mark.parametrize("seed", range(30))
def test_the_engines_follow_the_stated_law(seed, engine):
    model = random_tuned_model(seed) if seed % 5 else with_dead_time(random_tuned_model(seed))
    inputs = wandering_inputs(model, UPDATES, seed)
    exact = tuned_commands(model, *inputs)
    assert typical_distance(model, commands_of(model, engine, *inputs), exact) < 1e-3
    wrong = replace(model, tuned=replace(model.tuned, weights=model.tuned.weights * 1.05))
    assert typical_distance(model, commands_of(wrong, engine, *inputs), exact) > 1e-3


@pytest.mark.parametrize("seed", range(8))
def test_both_engines_learn_alike(seed):
    model = random_tuned_model(seed, {"core.adapt": True})
    inputs = wandering_inputs(model, UPDATES, seed)
    assert typical_distance(model, *(commands_of(model, e, *inputs) for e in ("fixed", "float"))) < 5e-3


def test_with_a_handover_the_command_starts_from_rest_and_without_one_it_jumps():
    model = random_tuned_model(1)
    readings, targets, _ = (part[:1].repeat(100, axis=0) for part in wandering_inputs(model, 10, 0))
    rest = [actuator.rest_value for actuator in model.design.actuators.values()]
    jumps = []
    for handover in (64, 0):
        tuned = replace(model, tuned=replace(model.tuned, handover=handover))
        commands = commands_of(tuned, "fixed", readings, targets, np.arange(100) >= 50)
        assert (commands[:50] == rest).all()
        jumps.append(typical_distance(model, commands[50], commands[49]))
    assert jumps[0] < 1e-3 < 0.02 < jumps[1]


@pytest.mark.parametrize("engine", ["fixed", "float"])
def test_control_from_the_first_update_begins_as_it_would_have_later(engine):
    kiln = random_tuned_model(1)
    (y, *_), (u, *_) = kiln.design.sensors.values(), kiln.design.actuators.values()
    gain = np.full(len(kiln.design.actuators), u.span / y.span)
    readings = np.tile([each.to_values(100) for each in kiln.design.sensors.values()], (80, 1))
    targets = readings[:, : len(kiln.design.controls)] + 0.1 * y.span
    for reading_lag, target_lag in product(range(3), range(5)):
        terms = {Term((Name("y0", reading_lag),)): -gain, Term((Name("y0_target", target_lag),)): gain}
        model = replace(kiln, tuned=law_of(kiln.design, terms.items(), target_lag, handover=32))
        at_once, later = (commands_of(model, engine, readings, targets, np.arange(80) >= n) for n in (0, 20))
        assert (at_once[model.law.warm_up :][:60] == later[20:]).all()


def test_a_released_model_keeps_its_early_handover_through_a_new_file(tmp_path):
    text = (ROOT / "tests/fixtures/format-2/held.model.yaml").read_text(encoding="utf-8")
    (tmp_path / "old.yaml").write_text(text.replace("handover: 4", "handover: 64"), encoding="utf-8")
    old = load_model(tmp_path / "old.yaml")
    (tmp_path / "new.yaml").write_text(model_text(old), encoding="utf-8")
    for model in (old, load_model(tmp_path / "new.yaml")):
        assert model.law.warm_up == model.law.longest_unfilled
        assert "keep enable low" in model.training.warnings[-1]


@pytest.mark.parametrize("seed", range(6))
def test_a_tuned_model_keeps_its_codes_through_its_file_and_through_another_gain(seed, tmp_path):
    model = random_tuned_model(seed)
    (tmp_path / "model.yaml").write_text(model_text(model), encoding="utf-8")
    inputs = wandering_inputs(model, UPDATES, seed)
    wanted = commands_of(model, "fixed", *inputs)
    assert (commands_of(load_model(tmp_path / "model.yaml"), "fixed", *inputs) == wanted).all()
    restated = model.with_gain(-0.4).with_gain(0.5)
    assert typical_distance(model, commands_of(restated, "fixed", *inputs), wanted) < 1e-6


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("mean[3]:", "mean:", "holds the present input"),
        ("handover: ", "handover: 3 #", "power of two"),
        ("lookahead: ", "lookahead: -1 #", "out of range"),
        ("  curves:", "  curves: {y0: [[0, 1], [1, 0]]}\n  #", "right of the one before"),
    ],
)
def test_a_damaged_tuning_is_refused_by_its_key(old, new, complaint, tmp_path):
    model = random_tuned_model(0)
    text = model_text(replace(model, tuned=replace(model.tuned, curves={})))
    (tmp_path / "model.yaml").write_text(text.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=f"law.*{complaint}"):
        load_model(tmp_path / "model.yaml")


def test_a_curve_from_narrow_words_to_a_wide_dac_follows_the_law():
    model = next(m for seed in range(30) if "u0" in (m := random_tuned_model(seed)).tuned.curves)
    model = model.on(model.design.with_settings({"core.word_bits": 11, "actuators.u0.bits": 24}))
    inputs = wandering_inputs(model, UPDATES, 0)
    assert (
        typical_distance(model, commands_of(model, "fixed", *inputs), tuned_commands(model, *inputs)) < 0.05
    )

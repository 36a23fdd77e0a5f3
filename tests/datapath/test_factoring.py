"""A factored core is quicker, takes no more products, and follows the same law."""

from dataclasses import replace

import numpy as np
import pytest

import codesign
from codesign.datapath import build_datapath
from codesign.datapath.graph import Product
from codesign.datapath.program import Program
from codesign.design.terms import parse_term
from codesign.gateware.core import build_core
from codesign.law.model import Spread
from codesign.law.model_file import model_text
from tests.random_models import exact_commands, inputs_like_training, random_model
from tests.support import reference_model

#: So wide that no command of these tests saturates.
WIDE = {"actuators.u.range": ["20 mA", "-20 mA"], "guard": "off"}


def with_terms(weights):
    """The reference model with other products."""
    model = reference_model(WIDE)
    kept = {t: w for t, w in zip(model.terms, model.weights[0], strict=True) if t.degree == 1}
    terms = {parse_term(text, ["V1", "V2", "u", "D"]): weight for text, weight in weights.items()}
    spreads = model.spreads | dict.fromkeys(terms, Spread(-1, 1, 0, 0.5))
    row = np.array([[*kept.values(), *terms.values()]])
    return replace(model, terms=(*kept, *terms), weights=row, spreads=spreads, factored=True)


def products(model):
    return sum(isinstance(node, Product) for node in build_datapath(model).nodes)


@pytest.mark.parametrize(
    ("weights", "clocks", "saved"),
    [
        ({"D**3": -1.0, "D**5": 3.0, "D**7": -11.0, "D[1]**5": 2.8}, 6, 0),
        ({"D**7": -11.0}, 5, 0),
        ({"V1*V2**2": 0.16}, 4, 0),
        ({"D*V1[1]**2": -0.3, "D*V2[1]": 0.2, "D*V2[2]": -0.1, "D*V1[3]": 0.1}, 4, 3),
    ],
)
def test_it_is_quicker_and_within_a_dac_step_or_two_of_the_law(weights, clocks, saved):
    model = with_terms(weights)
    core, plain = build_core(model), replace(model, factored=False)
    assert core.latency_clocks == clocks < build_core(plain).latency_clocks
    assert products(plain) - products(model) == saved
    rows = inputs_like_training(core.datapath, 300, 0)
    rows[:, 1] = np.clip(rows[:, 1], rows[:, 0] - 900, rows[:, 0] + 900)  # D is as in training.
    results, actuator = Program(core.datapath).run(rows), model.design.actuators["u"]
    errors = actuator.to_values(results[:, :1]) - exact_commands(core.datapath, rows, results[:, :1])
    assert not results[:, -1].any()
    assert abs(errors[5:]).max() < 2 * abs(actuator.step)


def test_a_factor_far_beyond_its_training_range_is_limited_and_says_so():
    datapath = build_datapath(with_terms({"D**7": -0.1}))
    rows = np.array([[2048 + half, 2048 - half, 0, 1] for half in (600, 900)])  # D is 0.73 V, then 1.1 V.
    assert [Program(datapath).run(row[None])[0, -1] for row in rows] == [0, 1]


@pytest.mark.parametrize("seed", range(20))
def test_it_never_takes_more_products(seed):
    model = random_model(seed)
    assert products(model) <= products(replace(model, factored=False))


@pytest.mark.parametrize("factored", [False, True])
def test_a_model_file_keeps_its_arithmetic(tmp_path, factored):
    assert not reference_model().factored
    (tmp_path / "m.yaml").write_text(
        model_text(replace(reference_model(), factored=factored)), encoding="utf-8"
    )
    assert codesign.load_model(tmp_path / "m.yaml").factored == factored


def test_a_boards_core_takes_the_weights_of_either():
    models = (replace(reference_model(), factored=factored) for factored in (False, True))
    assert len({build_datapath(model, reloadable=True).fingerprint for model in models}) == 1

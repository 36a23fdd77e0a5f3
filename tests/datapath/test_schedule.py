"""What a schedule promises. That it changes no code is tested with the HDL, in `export/test_verify.py`."""

from dataclasses import replace

import pytest

from codesign.datapath import build_datapath
from codesign.datapath.graph import Product
from codesign.datapath.schedule import schedule
from codesign.errors import InputError
from codesign.gateware.core import build_core
from tests.random_models import random_model
from tests.support import reference_model

SLOW = {"excitation.cutoff": "1 kHz"}


@pytest.mark.parametrize(("multipliers", "most_seconds"), [(16, 50e-9), (4, 50e-9), (3, 50e-9), (1, 150e-9)])
def test_the_papers_law_meets_its_latency_targets(multipliers, most_seconds):
    core = build_core(reference_model({"core.multipliers": multipliers}))
    assert core.multipliers <= multipliers
    assert core.latency_clocks <= round(most_seconds * core.model.design.timing.clock)


@pytest.mark.parametrize("multipliers", [None, 1, 2, 5])
@pytest.mark.parametrize("seed", range(10))
def test_each_product_has_a_multiplier_to_itself_for_a_clock(seed, multipliers):
    datapath = build_datapath(random_model(seed, {"core.adapt": seed % 2 == 1}), reloadable=seed % 3 == 0)
    plan = schedule(datapath, multipliers)
    products = [node for node in datapath.nodes if isinstance(node, Product)]
    places = {(unit, plan.steps[node]) for unit, made in enumerate(plan.multipliers) for node in made}
    assert {node for made in plan.multipliers for node in made} == set(products)
    assert len(places) == len(products)
    assert len(plan.multipliers) <= (multipliers or len(products))
    for made in plan.multipliers:  # More choices than these would slow the clock.
        assert len({*made} - plan.staged) + bool({*made} & plan.staged) <= 4


@pytest.mark.parametrize(
    ("settings", "multipliers", "clocks"),
    [
        ({}, 3, 5),
        ({"timing.clock": "125 MHz"}, 6, 5),
        ({"timing.update": "100 us"} | SLOW, 1, 14),
        ({"timing.update": "100 us", "controller.selection.clocks": 10} | SLOW, 2, 9),
        ({"timing.update": "180 ns"}, 4, 5),
    ],
)
def test_left_out_the_multipliers_are_the_fewest_that_the_loop_and_its_period_allow(
    settings, multipliers, clocks
):
    model = reference_model()
    core = build_core(replace(model, design=model.design.with_settings(settings)))
    assert (core.multipliers, core.latency_clocks) == (multipliers, clocks)


@pytest.mark.parametrize("seed", range(10))
def test_the_number_chosen_gives_the_same_schedule_when_it_is_asked_for(seed):
    """A host knows a board's core by its multipliers alone."""
    datapath = build_datapath(random_model(seed), reloadable=True)
    chosen = schedule(datapath)
    asked = schedule(datapath, len(chosen.multipliers))
    assert (asked.latency_clocks, asked.length) == (chosen.latency_clocks, chosen.length)


def test_products_of_earlier_samples_are_made_between_updates():
    core = build_core(reference_model({"core.multipliers": 1}))
    later = {
        node.name for node in core.schedule.multipliers[0] if core.schedule.steps[node] > core.schedule.commit
    }
    assert later == {"p_w_V1_z1", "p_w_V2_z1", "p_w_u_z1", "p_w_D_z1_p3", "p_w_now_V1"}


def test_a_schedule_longer_than_the_period_is_refused_with_the_numbers():
    settings = {"core.multipliers": 1, "timing.clock": "3 MHz"}
    needed = schedule(build_datapath(reference_model(settings)), 1).length
    with pytest.raises(
        InputError, match=f"15 clocks at 3 MHz.* needs {needed} with 1 multiplier; allow more"
    ):
        build_core(reference_model(settings))
    remedies = {"core.multipliers": 8, "guard.ignore": ["V1", "V2"]}
    assert build_core(reference_model(settings | remedies)).min_period_clocks <= 15

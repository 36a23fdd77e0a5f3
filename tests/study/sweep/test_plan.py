"""Numbering the runs of a sweep, at a cost in memory that does not grow with them."""

import tracemalloc
from itertools import islice

import pytest

from codesign.study.sweep import summary
from codesign.study.sweep.axes import parse_axis, parse_tolerances
from codesign.study.sweep.plan import Plan, checked
from codesign.study.sweep.runs import FIGURES, rows_of
from codesign.workers import start_workers
from tests.support import SHORT_RUN, reference_model

MODEL = reference_model(SHORT_RUN)


def plan_of(*axes, tolerances=(), **options):
    parsed = tuple(parse_axis(text, MODEL.design) for text in axes)
    return checked(Plan(MODEL.design, parsed, parse_tolerances(tolerances, MODEL.design), **options))


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("gain=-0.3:0.1:5", ["-0.3", "-0.2", "-0.1", "0", "0.1"]),
        ("timing.dac_latency=0:2us:3", ["0 s", "1e-06 s", "2e-06 s"]),
        ("sensors.*.bits=8:16:3", ["8", "12", "16"]),
        ("sensors.V1.noise=0.1mV:10mV:3:log", ["0.0001 V", "0.001 V", "0.01 V"]),
        ("core.adapt=false,true", ["false", "true"]),
    ],
)
def test_an_axis_has_the_values_that_were_asked_for(text, settings):
    axis = parse_axis(text, MODEL.design)
    assert [axis.setting(index) for index in range(axis.size)] == settings


def test_every_case_comes_once_and_those_of_one_training_together():
    plan = plan_of("gain=0:0.3:3", "excitation.rms=10uA,20uA", tolerances=["5%"], draws=4, trials=2)
    cases = list(map(plan.case, range(len(plan))))
    assert len(set(cases)) == len(cases) == 48
    assert plan.runs_per_training == 12
    assert [(case.trial, case.point[1]) for case in cases] == sorted([(0, 0), (0, 1), (1, 0), (1, 1)] * 12)


def test_a_components_draws_do_not_depend_on_the_other_tolerances():
    alone, among = (plan_of(tolerances=[text], draws=3) for text in ("C1=5%", "5%"))
    key = "plant.parameters.C1"
    assert alone.drawn(alone.case(2))[key] == among.drawn(among.case(2))[key]


@pytest.mark.parametrize("key", ["sensors.V1.noise", "sensors.*.noise"])
def test_a_varied_key_is_drawn_about_each_of_its_values(key):
    plan = plan_of(f"{key}=1mV,10mV", tolerances=["sensors.*.noise=5%"])
    designs = [plan.design.with_settings(plan.settings(plan.case(run))) for run in range(2)]
    assert [design.sensors["V1"].noise for design in designs] == pytest.approx([1e-3, 10e-3], rel=0.05)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_starting_a_huge_sweep_takes_no_more_memory_than_a_small_one():
    def first_rows(count):
        with start_workers(1) as workers:
            plan = Plan(
                MODEL.design, (parse_axis(f"gain=0:0.6:{count}", MODEL.design),), trials=9, model=MODEL
            )
            assert [row["run"] for row in islice(rows_of(plan, workers), 3)] == [0, 1, 2]

    first_rows(200)
    assert peak_bytes(lambda: first_rows(1_000_000)) < peak_bytes(lambda: first_rows(200)) + 1_000_000


def test_the_summary_of_a_huge_sweep_is_thinned_but_counts_every_run(monkeypatch):
    monkeypatch.setattr(summary, "MOST_POINTS", 10)
    monkeypatch.setattr(summary, "MOST_RUNS", 30)
    plan = plan_of("gain=0:0.39:40", trials=5)
    errors = (str(plan.case(number).point[0]) for number in range(len(plan)))
    found = summary.summarise(plan, ({"status": "stable"} | dict.fromkeys(FIGURES, e) for e in errors))
    assert (found.is_thinned, found.stable.shape, found.counts["stable"]) == (True, (10, 3), 200)
    assert found.statistics["rmse"].mean.tolist() == list(range(0, 40, 4))
    assert found.values((9,)) == {"controller.gain": 0.36}

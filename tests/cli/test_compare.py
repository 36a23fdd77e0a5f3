import html
from pathlib import Path

import pytest
import yaml

import codesign
from codesign.data import csv_chunks
from codesign.errors import InputError
from codesign.study.comparison import METHODS
from tests.support import command

#: A lag, which every method holds, and a task beyond its actuator's reach, which none does.
DESIGN = {
    "name": "<b>lag",
    "plant": {"equations": {"x": "-2e4*x + 1e5*u"}},
    "sensors": {"x": {"range": [-8, 8], "bits": 14, "noise": 0.002}},
    "actuators": {"u": {"range": [-1, 1], "bits": 16}},
    "timing": {"update": "10 us"},
    "excitation": {"rms": 0.2, "samples": 1000},
    "controller": {"controls": ["x"], "terms": ["x", "u[1]"]},
    "tasks": {"rest": {"constant": 0}, "<i>far": {"constant": 7.5}},
    "run": {"control_on": "0.1 ms", "score_from": "1 ms", "duration": "5 ms"},
}
QUICK = ["--controllers", "two-step,Linear"]


@pytest.fixture(autouse=True)
def design_file(in_an_empty_folder, no_pictures):
    Path("lag.yaml").write_text(yaml.safe_dump(DESIGN, sort_keys=False))


def compare(*options):
    return command("compare", "lag.yaml", *options)


def report():
    return Path("out/report.html").read_text(encoding="utf-8")


def test_each_figure_is_that_of_train_and_simulate():
    found = compare(*QUICK, "--seed=3", "--multipliers=1", "--json").json
    assert list(found["rmse"]) == ["linear", "two-step"]
    for method, errors in found["rmse"].items():
        design = codesign.load_design("lag.yaml", {"core.multipliers": 1})
        trained = codesign.train(design, controller=method, seed=3)
        for model in (trained, codesign.load_model(f"out/{method}.model.yaml")):
            runs = {task: codesign.simulate(model, task, engine="fast", seed=3) for task in DESIGN["tasks"]}
            assert errors == {task: run.score.rmse for task, run in runs.items()}
        assert found["stable"][method] == {"rest": True, "<i>far": False}
        assert found["gain_margin"][method] == trained.training.margins.gain_margin
        assert found["multipliers"][method] == 1
        assert found["products"][method] > 1
        assert found["latency_clocks"][method] == runs["rest"].summary()["latency_clocks"]


def test_an_unstable_run_and_a_controller_that_cannot_be_trained_are_rows(monkeypatch):
    def refuse(*arguments):
        raise InputError("no effect")

    monkeypatch.setattr("codesign.control.designers.paper.fit_linear", refuse)
    outcome = compare(*QUICK)
    rows = {line.split()[0]: line for line in outcome.out.splitlines()}
    assert (outcome.status, rows["linear"].count("not trained")) == (0, 2)
    assert rows["two-step"].count("unstable") == 1
    assert "Least error: two-step, on rest. No controller is stable on <i>far." in outcome.out
    assert "warning: linear: not trained: no effect" in outcome.err
    assert "warning: two-step: unstable on <i>far;" in outcome.err
    assert html.unescape(report()).count("on the task <i>far, unstable") == 1
    assert "<b>" not in report() and "<i>" not in report()
    assert "not trained: no effect" in html.unescape(report())
    found = compare(*QUICK, "--json").json
    assert (found["rmse"]["linear"]["rest"], found["not_trained"]) == (None, {"linear": "no effect"})
    assert "no controller could be trained" in compare("--controllers=linear").refusal


def test_with_a_recording_the_designs_plant_is_not_used():
    recording = codesign.record(codesign.load_design("lag.yaml"))
    Path("log.csv").write_text(
        "".join(csv_chunks({"in": recording.channels["u"], "out": recording.channels["x"]}))
    )
    options = ["--data=log.csv", "--inputs=in", "--sensors=out", "--update=10us", "--task=rest", "--json"]
    found = compare(*QUICK, *options, "--set=plant.equations.x=1e9*u").json
    assert (found["judged_on"], "on a twin" in report()) == ("twin", True)
    for method, errors in found["rmse"].items():
        model = codesign.load_model(f"out/{method}.model.yaml")
        real = codesign.simulate(model, "rest", design=codesign.load_design("lag.yaml"), engine="fast")
        assert errors == {"rest": pytest.approx(real.score.rmse, rel=0.3)}


def test_every_controller_is_set_beside_the_pid():
    found = compare("--task=rest", "--set=tasks.<i>far=", "--json").json
    errors = {method: by_task["rest"] for method, by_task in found["rmse"].items()}
    assert ["given", *errors] == [*METHODS] and METHODS[1] == "pid" and METHODS[-1] == "auto"
    assert found["over_pid"] == pytest.approx({method: errors[method] / errors["pid"] for method in errors})
    assert errors["auto"] < 1.2 * errors["pid"]


def test_a_gain_that_holds_for_all_is_pointed_out():
    assert "holds for every controller" in compare(*QUICK, "--set=controller.gain=0.5").err


@pytest.mark.usefixtures("no_training")
@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--controllers=linaer", "did you mean 'linear'"),
        ("--task=nowhere", "neither a task"),
        ("--inputs=u", "give one with --data"),
        ("--set=plant=null", "--data"),
    ],
)
def test_bad_options_are_refused_before_any_training(option, words):
    assert words in compare(option).refusal


@pytest.mark.usefixtures("no_training")
def test_somebody_elses_report_is_not_replaced():
    Path("out").mkdir()
    Path("out/report.html").write_text("mine")
    assert ("--force" in compare().refusal, report()) == (True, "mine")

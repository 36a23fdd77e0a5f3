"""The `board` command, as a lab would use it."""

import io
import re
from pathlib import Path

import numpy as np
import pytest
import yaml

from codesign.board.virtual_lab import VirtualOperator
from codesign.design import load_design
from codesign.law import model_text
from tests.support import REFERENCE_MODEL, command

ON_A_BOARD = ("--port", "bench", "--model", "model.yaml")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def plugged_in(board, model, plug_in):
    plug_in(board, model)
    return board


def test_the_papers_experiment_on_the_virtual_board(verilator, no_pictures):
    assert command("board", "record", "--port=sim", "--out=open.csv", "--json").json["rows"] == 4000
    assert command("train", "--data=open.csv", "--controller=two-step", "--out=m.yaml").status == 0
    task = "--model=m.yaml", "--task=random", "--json"
    on_board = command("board", "run", "--port=sim", "--out=board", *task).json
    latency = "--set=timing.adc_latency=1us", "--set=timing.dac_latency=1us"
    simulated = command("simulate", "--engine=fast", *latency, *task).json
    assert on_board["stable"]
    assert on_board["rmse"] < 8e-3
    assert on_board["rmse"] == pytest.approx(simulated["rmse"], rel=0.2)
    assert on_board.keys() == simulated.keys()
    report = Path("board/report.html").read_text(encoding="utf-8")
    assert "simulated, on the virtual board, with 2.05 us of latency" in report
    trace = np.genfromtxt("board/trace.csv", delimiter=",", names=True)[2000:]
    assert (len(trace), np.std(trace["V1"] - trace["V1_target"])) == pytest.approx(
        (14000, on_board["rmse"]), rel=0.02
    )


def test_a_held_run_takes_a_new_gain_and_stops(plugged_in):
    assert "still controlling" in command("board", "run", "--hold", *ON_A_BOARD).err
    before = command("board", "info", "--json", *ON_A_BOARD).json
    assert command("board", "load", "--gain=0.5", *ON_A_BOARD).status == 0
    after = command("board", "info", "--json", *ON_A_BOARD).json
    assert (after["driving"], after["trip"], after["pin_latency"]) == (1, "none", pytest.approx(2.05e-6))
    assert after["weights_check"] != before["weights_check"]
    for action in (["freeze", "--port=bench"], ["save", *ON_A_BOARD]):
        assert "without learning" in command("board", *action).refusal
    assert command("board", "stop", "--port=bench").status == 0
    assert "idle, at rest" in command("board", "info", "--port=bench").out


def test_the_report_has_the_firmwares_clock_and_not_the_designs(plugged_in):
    assert "5 clocks (50 ns)" in command("board", "run", "--set=timing.clock=50MHz", *ON_A_BOARD).out


def test_an_unstable_run_is_a_result(plugged_in):
    line = "board", "run", "--gain=-3", "--set=board.trip_after=100", "--json", *ON_A_BOARD
    assert "known to be unstable" in command(*line).refusal
    assert "known to be unstable" in command("board", "load", "--gain=-3", *ON_A_BOARD).refusal
    outcome = command(*line, "--force")
    assert (outcome.status, outcome.json["stable"], outcome.json["engine"]) == (0, False, "board")
    assert "warning: the board tripped" in outcome.err


def test_a_closed_loop_recording_has_dither_and_can_be_trained_on(plugged_in):
    assert (
        command("board", "record", "--closed-loop", "--task=origin", "--out=closed.csv", *ON_A_BOARD).status
        == 0
    )
    rows = np.genfromtxt("closed.csv", delimiter=",", names=True)[600:]
    assert rows["V1"].std() < 0.05
    assert rows["u"].std() > 5e-6
    assert command("train", "--data=closed.csv", "--controller=two-step", "--out=m.yaml").status == 0
    first = Path("closed.csv").read_bytes()
    assert "closed-earlier-1.csv" in command("board", "record", "--out=closed.csv", *ON_A_BOARD).err
    assert Path("closed-earlier-1.csv").read_bytes() == first


def test_a_simulation_keeps_what_a_board_measured(plugged_in):
    assert command("board", "run", *ON_A_BOARD).status == 0
    measured = {path.read_bytes() for path in Path("out").glob("[!.]*")}
    assert "trace-earlier-1.csv" in command("simulate", "--model=model.yaml", "--engine=fast").err
    assert measured <= {path.read_bytes() for path in Path("out").iterdir()}


def test_calibration_asks_a_person_and_takes_their_reading(plugged_in, monkeypatch):
    hands = VirtualOperator(plugged_in.port)
    steps = iter(
        [
            lambda: "3 mA",
            lambda: hands.apply(-0.9) and "-900 mV",
            lambda: hands.apply(1.0) and "",
            lambda: hands.loop_back(0) or "",
        ]
    )
    limits = "--port=bench", "--set=actuators.u.limits=[-150uA, 150uA]"
    with monkeypatch.context() as patch:
        patch.setattr("builtins.input", lambda: next(steps)())
        found = command("board", "calibrate", "--out=found.yaml", "--json", *limits).json
    assert found["latency"] == pytest.approx(2.05e-6)
    assert load_design("found.yaml").sensors["V1"].range == pytest.approx((-1.25, 1.25), abs=1e-3)
    monkeypatch.setattr("sys.stdin", io.StringIO())
    assert "run it in a terminal" in command("board", "calibrate", *limits).err


def test_the_virtual_board_calibrates_itself_with_the_core_of_a_model(verilator, model):
    Path("model.yaml").write_text(model_text(model), encoding="utf-8")
    found = command("board", "calibrate", "--port=sim", "--model=model.yaml", "--json").json
    assert found["latency"] == pytest.approx(2.05e-6)
    assert load_design(found["file"]).timing.dac_latency == pytest.approx(1e-6)


@pytest.mark.slow
def test_calibrating_again_keeps_the_users_limits_and_follows_an_unedited_design(verilator, model):
    def calibrate(settings):
        Path("model.yaml").write_text(model_text(model.on(model.design.with_settings(settings))), "utf-8")
        assert command("board", "calibrate", "--port=sim", "--model=model.yaml", "--out=b.yaml").status == 0
        return load_design("b.yaml")

    calibrate({})
    assert calibrate({"excitation.samples": 999}).excitation.samples == 999
    content = yaml.safe_load(Path("b.yaml").read_text("utf-8"))
    content["actuators"]["u"]["limits"] = ["-120 uA", "130 uA"]
    header = re.match("(#.*\n)+", Path("b.yaml").read_text("utf-8"))[0]
    Path("b.yaml").write_text(header + yaml.safe_dump(content, sort_keys=False), "utf-8")
    for _ in range(2):
        assert calibrate({}).actuators["u"].limits == pytest.approx((-120e-6, 130e-6))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["stop", "--port=sim"], "lasts for one command"),
        (["record", "--port=sim", "--closed-loop"], "--model"),
        (["record", "--port=sim", "--task=origin"], "--closed-loop"),
        (["record", "--port=sim", "--out=open.npz"], "use --out open.csv"),
        (["record", "--port=sim", "--set=plant="], "no equations"),
        (["run", "--port=sim", "--set=timing.update=4.5us"], "4.5 conversions"),
        (["run", "--port=sim", "--task=randm"], "did you mean 'random'"),
        (["run", "--port=bench", "--firmware-model", REFERENCE_MODEL], "is for --port sim"),
        (["calibrate", "--port=sim", "--volts=1 mA"], "give it in V"),
    ],
)
def test_bad_input_is_refused_before_anything_is_built(arguments, message):
    outcome = command("board", *arguments)
    assert message in outcome.refusal
    assert "..." not in outcome.err


def test_a_missing_port_fails_before_any_training(tmp_path):
    outcome = command("board", "run", "--port", tmp_path / "ttyUSB0")
    assert (outcome.status, outcome.err.startswith("error: cannot open the port")) == (1, True)

"""A plant with an update of one second, on virtual boards that could never simulate all its clocks."""

import numpy as np
import pytest

import codesign
from codesign.board.project.plan import plan_firmware
from codesign.board.project.settings import board_settings
from codesign.board.slow_motion import slowing_for
from codesign.units import parse_quantity
from tests.board.tank import tuned_tank
from tests.support import command

SLOW = {
    "plant.equations.y": "(u + load - y)/10",
    "disturbances.load.at": "100 s",
    "timing.update": "1 s",
    "run": {"control_on": "20 s", "score_from": "90 s", "duration": "200 s", "stable_below": 0.05},
}
slow = pytest.mark.slow


def _answer_to_the_load(readings):
    """The peak in thousandths, its update, and how many updates are over half of it."""
    rise = 1000 * (readings[90:] - 0.6)
    return rise.max(), rise.argmax(), np.sum(rise > rise.max() / 2)


@pytest.mark.parametrize(
    "board", ["max10-plus", pytest.param("ulx3s", marks=slow), pytest.param("red-pitaya", marks=slow)]
)
@pytest.mark.slow
def test_a_slow_plant_runs_as_it_does_in_simulation(board, verilator, tmp_path, no_pictures):
    model = tuned_tank(settings=SLOW)
    model = model.on(model.design.with_settings(board_settings(model.design, board, {})))
    codesign.save_model(model, tmp_path / "tank.yaml")
    outcome = command(
        "board", "run", "--port=sim", "--model", tmp_path / "tank.yaml", "--out", tmp_path / "out"
    )
    assert "times slower than the real one" in outcome.err and "warning" not in outcome.err
    latency = parse_quantity(outcome.out.partition(", with ")[2].partition(" of latency")[0]).value
    assert 0.002 < latency < 0.05

    time, readings = np.loadtxt(tmp_path / "out/trace.csv", delimiter=",", skiprows=1).T[:2]
    simulated = codesign.simulate(model, engine="fast").trace.recording.channels["y"]
    assert np.array_equal(time, np.arange(200))
    # The plant starts with the run, which is up to two updates before the first row.
    assert _answer_to_the_load(readings) == pytest.approx(_answer_to_the_load(simulated), abs=2)
    assert codesign.load_model(tmp_path / "out/model.yaml").design.timing == model.design.timing


@pytest.mark.parametrize(
    ("update", "slowing"), [("100 us", 1), ("1 ms", 5), ("1 s", 5000), ("0.100003 s", 1)]
)
def test_it_slows_only_by_what_keeps_the_conversions_whole(update, slowing):
    assert slowing_for(plan_firmware(tuned_tank(settings=SLOW | {"timing.update": update}).design)) == slowing


def test_a_design_without_equations_is_told_of_its_twin(tmp_path):
    codesign.save_model(tuned_tank(settings={"plant": None, "disturbances": None}), tmp_path / "tank.yaml")
    outcome = command("board", "run", "--port=sim", "--model", tmp_path / "tank.yaml", "--out", tmp_path)
    assert "--plant TWIN_FILE" in outcome.refusal

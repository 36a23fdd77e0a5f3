"""A twin as the virtual board's plant."""

import numpy as np
import pytest

from codesign.board import connect
from codesign.law import load_model, model_text
from codesign.learn.twin import twin_text
from codesign.study.identification import dynamics_for
from codesign.watch.view import layout
from tests.board.tank import first_order_twin, tuned_tank
from tests.support import command
from tests.watch.bench import command_at_pins
from tests.watch.test_console import holding

MODEL = tuned_tank(settings={"plant": None, "disturbances": None})
#: It settles at 1.5 times its command.
TWIN = first_order_twin(MODEL.design, 0.9, np.array([[0.15]]))


@pytest.fixture
def files(tmp_path):
    (tmp_path / "model.yaml").write_text(model_text(MODEL), encoding="utf-8")
    (tmp_path / "twin.yaml").write_text(twin_text(TWIN), encoding="utf-8")
    return "--model", tmp_path / "model.yaml", "--plant", tmp_path / "twin.yaml"


def test_a_twin_is_held_against_a_load(verilator):
    design = MODEL.design
    with connect("sim", design, programmable=True, twin=dynamics_for(TWIN, design)) as board:
        board.hold(MODEL, 0.6)
        for load in 0.0, 0.1:
            board.port.push([load])
            board.port.wait(300 * design.timing.update)
            sent = design.actuators["u"].to_values(board.port.dac_codes[0])
            assert sent == pytest.approx(0.6 / 1.5 - load, abs=0.002)


@pytest.mark.slow
def test_a_design_without_equations_is_tuned_on_its_twin(
    verilator, files, tmp_path, monkeypatch, no_pictures
):
    monkeypatch.setattr("codesign.control.training.train", lambda design, *_, **__: MODEL.on(design))
    outcome = command(
        "board", "tune", "--port=sim", "--budget=2500", "--out", tmp_path / "tuned.yaml", *files
    )
    assert outcome.status == 0, outcome.err
    assert load_model(tmp_path / "tuned.yaml").training.working_point["u"] == pytest.approx(0.4, abs=0.01)


@pytest.mark.parametrize("action", ["info", "calibrate", "tune", "watch"])
def test_a_real_board_takes_no_twin(action, files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "is for --port sim" in command("board", action, "--port", tmp_path / "port", *files).refusal


def test_the_live_page_holds_a_twin(verilator):
    design = MODEL.design
    with connect("sim", design, programmable=True, twin=dynamics_for(TWIN, design)) as board:
        console = holding(board, MODEL)
        assert "twin" in layout(console)["source"]
        assert command_at_pins(board) == pytest.approx(0.6 / 1.5, abs=0.005)

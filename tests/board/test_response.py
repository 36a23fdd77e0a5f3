"""`board response` on the virtual board, against the plant's own transfer function."""

import json

import numpy as np
import pytest

from codesign.law import model_text
from tests.board.tank import TANK, tuned_tank
from tests.support import command


@pytest.mark.parametrize("is_closed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_file_has_the_plant_without_the_hold_and_the_latency(verilator, tmp_path, is_closed):
    (tmp_path / "tank.yaml").write_text(
        json.dumps({**TANK, "disturbances": {"load": {"step": 0.1}}}), encoding="utf-8"
    )
    (tmp_path / "pi.yaml").write_text(model_text(tuned_tank()), encoding="utf-8")
    options = "--port", "sim", "--out", tmp_path / "r.csv", *["--model", tmp_path / "pi.yaml"] * is_closed
    done = command("board", "response", tmp_path / "tank.yaml", *options)
    assert done.status == 0, done.err
    hertz, decibels, degrees, coherence, _ = np.loadtxt(tmp_path / "r.csv", delimiter=",", skiprows=1).T
    true, sure = 1 / (1 + 2j * np.pi * hertz * 40e-6), coherence > 0.95
    assert sure.mean() > 0.9
    assert decibels[sure] == pytest.approx(20 * np.log10(abs(true[sure])), abs=0.5)
    assert degrees[sure] == pytest.approx(np.angle(true[sure], deg=True), abs=3)

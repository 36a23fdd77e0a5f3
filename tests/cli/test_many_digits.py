"""A wavemeter's readings, of which only the last digits move, from the file to the core."""

import json

import numpy as np
import pytest

import codesign
from tests.support import LOGS, command


def test_they_are_kept_the_whole_way(tmp_path, monkeypatch, no_pictures):
    monkeypatch.chdir(tmp_path)
    data, method = ("--data", LOGS / "wavemeter.csv"), ("--controller", "one-step", "--gain", "0.8")
    assert command("new", "x", *data).status == 0
    assert command("identify", "x.yaml", *data, "--out", "twin.yaml").status == 0
    assert command("train", "x.yaml", *data, *method, "--out", "m.yaml").status == 0
    assert command("convert", "--model", "m.yaml", "--out", "rtl").status == 0
    run = command("simulate", "--model", "m.yaml", "--plant", "twin.yaml", "--engine", "fast", "--out", "o")
    assert run.status == 0
    _, frequency, _, target = np.loadtxt("o/trace.csv", delimiter=",", skiprows=1)[-1000:].T
    assert frequency.mean() == pytest.approx(384.228116e12, abs=1e6) == target.mean()
    assert "frequency = 384.228116 THz" in (tmp_path / "o/report.html").read_text(encoding="utf-8")
    manifest = json.loads((tmp_path / "rtl/ngrc_core.json").read_text(encoding="utf-8"))
    assert manifest["sensors"]["frequency"]["zero"] == 384.22808e12
    assert "+ 3.8422808e+14" in (tmp_path / "rtl/ngrc_core.v").read_text(encoding="utf-8")
    controller, offset = codesign.Controller(codesign.load_model("m.yaml")), 0.0
    for _ in range(200):
        offset += (1 - np.exp(-0.2)) * (
            20e6 * controller.step(384.228115e12 + offset, 384.22812e12)[0] - offset
        )
    assert offset == pytest.approx(5e6, abs=2e5)

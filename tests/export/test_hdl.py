"""Conversion is repeatable, and its files are all that a user needs."""

import json
import os
import subprocess

import numpy as np
import pytest

import codesign
from codesign.export.hdl import core_files
from codesign.gateware.core import build_core
from codesign.law import model_text
from tests.random_models import random_model
from tests.support import ROOT, python, reference_model
from tools.regenerate import reference_folders


def test_the_generated_folders_are_not_stale():
    for folder, files in reference_folders().items():
        stale = [name for name, text in files.items() if (ROOT / folder / name).read_text("utf-8") != text]
        assert not stale, f"run 'python -m tools.regenerate' to renew {folder}"


@pytest.mark.parametrize("hash_seed", ["1", "2"])
@pytest.mark.slow
def test_another_process_converts_to_the_same_bytes(tmp_path, hash_seed):
    model = random_model(7, {"core.adapt": True, "core.multipliers": 3})
    (tmp_path / "model.yaml").write_text(model_text(model), encoding="utf-8")
    arguments = "convert", "--model", tmp_path / "model.yaml", "--out", tmp_path / "rtl"
    assert python("-m", "codesign", *arguments, env=os.environ | {"PYTHONHASHSEED": hash_seed}).status == 0
    core_files(build_core(reference_model()))  # What was converted before must leave no trace.
    expected = {name: text.encode() for name, text in core_files(build_core(model)).items()}
    assert {path.name: path.read_bytes() for path in (tmp_path / "rtl").glob("[!.]*")} == expected


BENCH = """\
module bench;
  reg clk = 0, rst = 1, start = 0, enable = 0;
  wire done;
  reg [{x1[bits]}-1:0] x1; reg [{x2[bits]}-1:0] x2; reg [{target[bits]}-1:0] target; wire [{u[bits]}-1:0] u;
  {module} core(.clk(clk), .rst(rst), .start(start), .enable(enable), .done(done),
    .{x1[port]}(x1), .{x2[port]}(x2), .{target[port]}(target), .{u[port]}(u));
  real v1 = 0.35, v2 = 0.05, i = 1e-4, drive = 0, held = 0, next, g;
  integer update, step, edges;
  task tick; begin #1 clk = 1; #1 clk = 0; end endtask
  function real wanted(input integer at); wanted = 0.3 * $sin(0.02 * at); endfunction
  initial begin
    tick; rst = 0;
    repeat ({min_period_clocks}) tick;
    for (update = 0; update < 700; update = update + 1) begin
      x1 = (v1 - {x1[zero]}) / {x1[step]};
      x2 = (v2 - {x2[zero]}) / {x2[step]};
      target = (wanted(update + {lookahead}) - {target[zero]}) / {target[step]};
      enable = update >= 300;
      start = 1; tick; start = 0;
      for (edges = 1; !done && edges < 1000; edges = edges + 1) tick;
      next = {u[zero]} + {u[step]} * $itor(u);
      repeat ({min_period_clocks} - edges) tick;
      $display("%0d %g", edges, v1 - wanted(update));
      for (step = 0; step < 100; step = step + 1) begin  // Euler's method, in steps of 50 ns
        if (step == 41) held = next;
        g = (v1 - v2) / 7860 + 2 * 5.63e-9 * $sinh(20 * (v1 - v2));
        drive = drive + (held - drive) * 50 / 700;
        v1 = v1 + 5 * (v1 / 3140 - g + drive);
        v2 = v2 + 5 * (g - i);
        i = i + 50e-9 * (v2 - 455 * i) / 0.055;
      end
    end
  end
endmodule
"""


def test_the_verilog_and_its_manifest_alone_control_somebody_elses_circuit(need, tmp_path):
    need("iverilog", "apt install iverilog")
    facts = json.loads((ROOT / "rtl" / "ngrc_core.json").read_text())
    ports = {"x1": facts["sensors"]["V1"], "x2": facts["sensors"]["V2"]}
    ports |= {"target": facts["targets"]["V1"], "u": facts["actuators"]["u"]}
    (tmp_path / "bench.v").write_text(BENCH.format_map(facts | ports))
    subprocess.run(["iverilog", ROOT / "rtl" / "ngrc_core.v", "bench.v"], cwd=tmp_path, check=True)
    printed = subprocess.run(
        ["vvp", "a.out"], cwd=tmp_path, check=True, capture_output=True, text=True
    ).stdout
    edges, errors = np.loadtxt(printed.splitlines()).T
    assert set(edges) == {facts["latency_clocks"]}
    assert np.sqrt(np.mean(errors[100:300] ** 2)) > 0.2
    same_run = {
        "sensors.*.noise": 0,
        "tasks.sine": {"expression": "0.3*sin(0.02*i)"},
        "run": {"task": "sine", "control_on": "1.5 ms", "score_from": "2.5 ms", "duration": "3.5 ms"},
    }
    simulated = codesign.simulate(reference_model(same_run), engine="fast").score.rmse
    assert np.sqrt(np.mean(errors[500:] ** 2)) == pytest.approx(simulated, rel=0.05)

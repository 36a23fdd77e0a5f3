"""Learning on the chip, on the virtual board."""

import numpy as np
import pytest

from codesign.board import connect
from codesign.datapath import build_datapath
from codesign.datapath.adaptation import learned_offsets
from codesign.datapath.program import Program
from codesign.errors import InputError
from codesign.law import load_model, model_text
from codesign.sim.run import core_inputs
from tests.support import command

DRIFTED = {
    "plant.drift": {"Rn": {"by": "-10 %"}, "Rd": {"by": "10 %"}, "C1": {"by": "10 %"}},
    "run": {"task": "two-uss", "control_on": "0.5 ms", "score_from": "25 ms", "duration": "40 ms"},
    "board.capture_rows": 8000,
    "core.multipliers": 4,
}


@pytest.fixture(scope="module")
def learner(changed):
    return changed({**DRIFTED, "core.adapt": True})


@pytest.fixture(scope="module")
def short(learner):
    return learner.on(learner.design.with_settings({"run.score_from": "1 ms", "run.duration": "2 ms"}))


@pytest.fixture(scope="module")
def adapting(verilator, learner):
    with connect("sim", learner.design, learner) as board:
        yield board


@pytest.mark.slow
def test_it_learns_a_drifted_plant_and_the_saved_model_keeps_that(adapting, learner, changed, tmp_path):
    fixed = changed(DRIFTED)
    without = adapting.run(fixed)
    learning = adapting.run(learner)
    assert without.trace.learned is None
    assert learning.score.rmse < 0.7 * without.score.rmse
    assert len(learning.trace.learned) > 50
    (tmp_path / "learned.yaml").write_text(model_text(adapting.learned_model(learner)))
    saved = load_model(tmp_path / "learned.yaml").on(fixed.design)
    assert adapting.run(saved).score.rmse < 0.7 * without.score.rmse


def test_the_learned_weights_are_the_datapaths(adapting, short):
    trace = adapting.run(short).trace
    program = Program(build_datapath(short, reloadable=True))
    inputs = core_inputs(adapting.core_for(short), trace)
    assert np.array_equal(program.run(inputs)[:, :1], trace.commands)
    assert np.array_equal(trace.learned[-1], learned_offsets(program.datapath, program.learned()))
    assert trace.learned[-1].any()


def test_another_rate_of_learning_needs_a_rebuild(adapting, short):
    with pytest.raises(InputError, match=r"adapt_rate is 2 here but 1 in the firmware"):
        adapting.run(short.on(short.design.with_settings({"core.adapt_rate": 2})))


def test_the_commands_freeze_restore_and_save(adapting, short, plug_in, tmp_path):
    def saved():
        assert command("board", "save", *on_board, "--out", tmp_path / "saved.yaml").status == 0
        return load_model(tmp_path / "saved.yaml").weights[:, : len(short.terms)]

    on_board = plug_in(adapting, short)
    assert command("board", "run", "--adapt", "--hold", "--out", tmp_path, *on_board).status == 0
    assert "Learning on the chip" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert load_model(tmp_path / "learned.model.yaml").terms[: len(short.terms)] == short.terms
    assert command("board", "freeze", "--port=bench").status == 0
    assert "learning is frozen" in command("board", "info", "--port=bench").out
    assert not np.allclose(saved(), short.weights, rtol=1e-6)
    assert command("board", "restore", "--port=bench").status == 0
    assert np.allclose(saved(), short.weights, rtol=1e-6)
    assert command("board", "resume", "--port=bench").status == 0
    assert not np.allclose(saved(), short.weights, rtol=1e-6)


def test_the_host_can_freeze_and_restore(adapting, learner, short):
    def weights_later():
        adapting.port.wait(1e-3)
        return adapting.learned_model(learner).weights[:, : len(learner.terms)]  # It may add a constant.

    adapting.run(short, hold=True)
    assert not np.array_equal(weights_later(), weights_later())
    adapting.freeze()
    assert np.array_equal(weights_later(), weights_later())
    assert not np.allclose(weights_later(), learner.weights, rtol=1e-6)
    adapting.restore()
    assert np.allclose(weights_later(), learner.weights, rtol=1e-6)
    adapting.freeze(False)
    assert not np.allclose(weights_later(), learner.weights, rtol=1e-6)
    with pytest.raises(InputError, match="not running this model"):
        adapting.learned_model(learner.with_gain(0.7))


def test_firmware_without_learning_says_so(board):
    with pytest.raises(InputError, match="without learning"):
        board.freeze()

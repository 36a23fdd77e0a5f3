"""What the page starts that runs trials of its own: `board tune`, with the same files, and a Bode plot."""

import threading
from collections import deque
from concurrent.futures import Future
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from codesign.board import Board
from codesign.control.live import procedure
from codesign.control.live.board import BoardPlant
from codesign.control.live.explanation import outcome_of
from codesign.control.live.plant import columns_of, tuning_trial
from codesign.control.live.response import LoopResponse, loop_response
from codesign.design import Design
from codesign.files import beside_inputs
from codesign.law import Model
from codesign.report.tune_report import open_journal, report_path, write_tuning
from codesign.sim.loop import Progress
from codesign.sim.trial import Outcome, Trial

MODEL_FILE = "tuned.yaml"

Result = TypeVar("Result")


class _ShownPlant(BoardPlant):
    def __init__(self, design: Design, board: Board) -> None:
        super().__init__(design, board)
        #: The rows of the trials that the page has yet to show.
        self.trials: deque[np.ndarray] = deque()

    def run(self, trial: Trial, progress: Progress | None = None) -> Outcome:
        outcome = super().run(trial, progress)
        if len(trace := outcome.trace):
            targets = trace.targets * (np.nan if trial.model is None else 1.0)
            self.trials.append(np.hstack([columns_of(trace, trace.design.channels), targets]))
        return outcome


class Job(threading.Thread, Generic[Result]):
    """A design cannot be interrupted, so it has a thread that can be left to die at its next request.

    The thread's name is the page's state meanwhile.
    """

    def __init__(self, name: str, design: Design, board: Board) -> None:
        super().__init__(name=name, daemon=True)
        self.plant = _ShownPlant(design, board)
        #: The share that is done, and each stage in words.
        self.share = 0.0
        self.lines: tuple[str, ...] = ()
        self.result: Future[Result] = Future()

    def run(self) -> None:
        try:
            self.result.set_result(self._work())
        except Exception as error:
            self.result.set_exception(error)

    def _work(self) -> Result:
        raise NotImplementedError

    def _tell(self, share: float, text: str = "") -> None:
        self.share = share
        if text:
            self.lines += (text,)


class Tuning(Job[Model]):
    """Making one refuses what can be refused before the plant is touched.

    With a `start`, the result is left holding the plant. Without one, or after a failure, the actuators are
    left at rest.
    """

    def __init__(
        self,
        board: Board,
        design: Design,
        budget: int,
        start: Model | None,
        out: Path,
        *,
        seed: int,
        force: bool,
    ) -> None:
        self._design = design.with_settings({"controller.method": "auto", "controller.gain": None})
        self._board, self._budget, self._first, self._seed, self._force = board, budget, start, seed, force
        self._path = beside_inputs(out / MODEL_FILE)
        self._journal = open_journal(self._design, self._path, "give another --out", fresh=True, force=force)
        procedure.check_tuning(self._journal, budget, start)
        super().__init__("tuning", self._journal.design, board)

    def _work(self) -> Model:
        journal, path = self._journal, self._path
        tuned = procedure.tune(
            self._design,
            self.plant,
            journal,
            budget=self._budget,
            start=self._first,
            seed=self._seed,
            report=self._tell,
            hold=self._first is not None,
        )
        is_simulated, facts = self._board.virtual is not None, tuned.model.training
        write_tuning(tuned, journal, path, is_simulated=is_simulated, force=self._force)
        self.lines += (*facts.notes, *(f"Warning: {text}" for text in facts.warnings))
        kept = f"Kept {tuned.best.name}: {outcome_of(tuned.best)}"
        self._tell(1.0, f"{kept}. It is in {path}, and the report in {report_path(path)}")
        return tuned.model


class LoopMeasurement(Job[LoopResponse]):
    """`holder` has the plant between the trials, and after them. The loop that is measured is `model`'s."""

    def __init__(self, board: Board, holder: Model, model: Model, set_point: np.ndarray) -> None:
        super().__init__("measuring", model.design, board)
        self._holder, self._model, self._set_point = holder, model, set_point

    def _work(self) -> LoopResponse:
        design = self._holder.design
        bound = np.array(design.trip_errors)
        self.plant.hold(
            tuning_trial(self._holder, self._set_point[None], None, bound, design.board.trip_after)
        )
        return loop_response(self.plant, self._model, self._set_point, progress=self._tell)

"""A live plant behind a board's programmable firmware, reached through its link alone."""

from dataclasses import replace

import numpy as np

from codesign.board import Board
from codesign.control.live.limits import updates_to_rest
from codesign.control.live.plant import ENDINGS
from codesign.datapath.guard import faults
from codesign.design import Design
from codesign.errors import InputError, ToolError
from codesign.law import Model
from codesign.sim.loop import Progress
from codesign.sim.trace import LatchedFault, Trace
from codesign.sim.trial import Ending, Outcome, Trial


class BoardPlant:
    """The firmware runs the trials and the fallback, so the plant stays guarded if the link is lost."""

    def __init__(self, design: Design, link: Board) -> None:
        self.name, self.updates = f"the {link.name}", 0
        rows = min(link.facts.capture_rows, link.facts.table_rows)
        self._to_rest = min(updates_to_rest(design), rows // 2)
        self.longest_trial = rows - self._to_rest
        self._design, self._link = design, link
        self._fallback: Model | None = None

    def check(self, model: Model) -> None:
        self._link.check(model)

    def run(self, trial: Trial, progress: Progress | None = None) -> Outcome:
        if self._fallback is not None and (status := self._link.status()).hold_trip == Ending.FAULT.value:
            fault = LatchedFault(faults(self._design.sensors)[status.fault_cause], 0)
            outcome = Outcome(self._no_rows(trial, fault), Ending.FAULT, holding=False)
        else:
            outcome = self._counted(trial, progress)
        if outcome.fault:
            self.stop()  # It has ended the holding too.
        if outcome.ending in (Ending.STOP_KEY, Ending.ADC_SILENT):
            outcome = outcome._replace(error=ToolError(ENDINGS[outcome.ending]))
        is_lost = self._fallback is not None and not outcome.holding
        return outcome._replace(lost=(outcome.lost or Ending.STOPPED) if is_lost else None)

    def hold(self, trial: Trial) -> None:
        if trial.model is not None:
            trips = {name: getattr(trial, name) for name in ("trip_after", "trip_error", "trip_error_after")}
            self._link.hold(trial.model, trial.target_table(self._design), **trips)
        self._fallback = trial.model

    def pause(self) -> bool:
        """The fallback controller has the plant already, or else it is at rest."""
        return self._fallback is None

    def bring_back(self) -> bool:
        return False

    def stop(self) -> None:
        self._fallback = None
        self._link.stop()

    def _counted(self, trial: Trial, progress: Progress | None) -> Outcome:
        model = trial.model or trial.guard
        if trial.model is None and trial.guard is not None and self._fallback is None and self._to_rest:
            # The board rests between trials. The guard's model keeps the rates on the way there.
            table = trial.excitation_table(self._design).take(range(trial.updates), axis=0, mode="wrap")
            rests = np.tile([each.rest_value for each in self._design.actuators.values()], (self._to_rest, 1))
            trial = replace(trial, updates=trial.updates + len(rests), excitation=np.vstack([table, rests]))
        self.updates += trial.updates  # If the link breaks, the trial goes on to its end.
        try:
            outcome = self._link.trial(model.design if model else self._design, trial, progress)
        except InputError as refusal:
            if self._fallback is None or trial.model is self._fallback:
                raise
            # Two programs that each fit the period may not fit it together. The fallback is still a result.
            outcome = Outcome(self._no_rows(trial), Ending.REFUSED, holding=True, error=refusal)
        self.updates -= trial.updates - len(outcome.trace)
        return outcome

    def _no_rows(self, trial: Trial, fault: LatchedFault | None = None) -> Trace:
        design = self._design
        readings, commands = (np.zeros((0, len(each)), int) for each in (design.sensors, design.actuators))
        return Trace(design, readings, commands, trial.target_table(design), fault=fault)

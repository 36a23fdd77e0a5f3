"""A plant's equations as a live plant: each trial goes on from where the last one ended."""

import numpy as np

from codesign.datapath import build_datapath
from codesign.datapath.program import Program
from codesign.design import Design
from codesign.law import Model
from codesign.plant import Dynamics, restart
from codesign.sim.loop import Bench, Chunk, Progress, codes_of, target_codes
from codesign.sim.trace import Trace, escape_message
from codesign.sim.trial import Ending, Outcome, Trial

#: Memory that is never written costs nothing.
MOST_UPDATES = 3_000_000
#: About the latency of a core with a lock: of its own, and programmable.
_CLOCKS = 10, 50
#: The updates for which a controller stands by before it takes over.
_FOLLOWED = 1000
_STREAM = 24


class SimulatedPlant:
    longest_trial = 1 << 19

    def __init__(self, design: Design, dynamics: Dynamics, seed: int) -> None:
        self._design, self._rng = design, np.random.default_rng([seed, _STREAM])
        self._bench = Bench(design, dynamics, _CLOCKS[design.core.programmable], MOST_UPDATES, states=False)
        self._driver: Model | None = None
        self.updates = 0
        restart(self._bench.world, [seed, _STREAM])

    def run(self, trial: Trial, progress: Progress | None = None) -> Outcome:
        design, bench, rows = self._design, self._bench, slice(self.updates, self.updates + trial.updates)
        noise = self._rng.standard_normal((trial.updates, len(design.sensors)))
        table, targets = trial.excitation_table(design), trial.target_table(design)
        if trial.model is None:
            bench.commands[rows] = codes_of(design.actuators.values(), table)
            bench.run_compiled(
                Chunk(rows.start, np.zeros(noise.shape, np.int64), noise), 0, np.zeros(1, np.int64)
            )
        else:
            words = target_codes(design, targets, design.core.word_bits)
            if trial.model is not self._driver:
                self._program = self._taking_over(trial.model, words)
            dither = np.round(table / [actuator.step for actuator in design.actuators.values()])
            inputs = _side_by_side(bench.readings[rows], words, [1, 0, 0], dither, 0 * dither)
            bench.run_compiled(Chunk(rows.start, inputs, noise), self._program.address, self._program.memory)
        self._driver, self.updates = trial.model, rows.stop
        if bench.escaped:
            raise design.error("plant", f"{escape_message(bench.trace(targets))}, in the search for a lock")
        before = Trace(design, bench.readings[:0], bench.commands[:0], targets)
        trace = Trace(design, bench.readings[rows], bench.commands[rows], targets)
        return Outcome(trace, Ending.FINISHED, True, before=before)

    def hold(self, trial: Trial) -> None:
        """No time passes between trials."""

    def stop(self) -> None:
        self._driver = None

    def _taking_over(self, model: Model, words: np.ndarray) -> Program:
        program = Program(build_datapath(model, dither=True, tracking=True)).without_trips()
        rows = slice(max(self.updates - _FOLLOWED, 0), self.updates)
        applied = self._bench.commands[rows] - [each.neutral_code for each in self._design.actuators.values()]
        is_driven = self._driver is not None
        program.run(
            _side_by_side(
                self._bench.readings[rows], words, [0, 0, is_driven], 0 * applied, applied * is_driven
            )
        )
        return program


def _side_by_side(first: np.ndarray, *others: object) -> np.ndarray:
    """Rows of inputs: readings, the target, enable with hold and track, dither, and what is applied."""
    tables = [np.atleast_2d(np.array(each)) for each in others]
    return np.hstack([first, *(np.broadcast_to(t, (len(first), t.shape[1])) for t in tables)]).astype(
        np.int64, order="C"
    )

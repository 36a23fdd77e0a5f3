"""A board as an oscilloscope with a controller in it: a held run, whose capture is read as it fills.

The firmware captures from the start of a run until its memory is full, so a new capture is a new run.
On programmable firmware the run's own core is also the fallback controller, between two runs.
A model's own core has no fallback: a new run lets go of the plant for two updates, so it needs `repeats`.
"""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from codesign.board import Board
from codesign.board.cores import soft_limits, stand_by, with_long_targets
from codesign.board.match import check_design, check_rows
from codesign.board.state import trip_cause
from codesign.board.tables import control_settings, control_tables, target_words
from codesign.design import Design
from codesign.gateware.firmware.protocol import WORD_BITS, Command, Settings, Space, Status, Trip
from codesign.law import Model
from codesign.sim.trial import trip_rule
from codesign.watch.history import SHOWN_ROWS, History

#: A change comes this far into its capture, to show what went before: in updates, and at most in seconds.
_BEFORE_UPDATES, _BEFORE_SECONDS = 100, 0.05
#: What is shown of the time after a trip, in updates.
_AFTER_TRIP = 200
#: A write has surely reached a real board by then.
_LINK_SECONDS = 0.1
_COUNTS = 1 << WORD_BITS


class Pace(NamedTuple):
    """In updates."""

    #: The most that one poll reads, and the most that may wait to be read before the oldest are skipped.
    batch: int
    backlog: int
    #: How far the board may go on between a status and the write that follows from it.
    lead: int


#: A virtual board's time passes as it is read. At this pace, the eye can follow its traces.
VIRTUAL_PACE = Pace(batch=100, backlog=800, lead=200)


@dataclass
class _Run:
    settings: Settings
    #: The history's number for its first update.
    origin: int
    #: The target takes effect at this row. Before it, the fallback's set point did, if there was a fallback.
    takes_effect: int = 0
    held_at: np.ndarray | None = None
    read: int = 0
    #: Whether the fallback has been given this run's core and first target.
    is_backed: bool = False
    #: The update at which it has been told to end.
    end: int | None = None


def is_constant(table: np.ndarray) -> bool:
    return bool((table == table[0]).all())


class Scope:
    """Making one leaves a board that is controlling as it was `found`: its model and target are unknown."""

    def __init__(self, board: Board, design: Design, table: np.ndarray, history: History) -> None:
        check_design(design, board.facts)
        self.board, self.design, self.table, self.history = board, design, table, history.after_change()
        lead = round(_LINK_SECONDS / design.timing.update) + 2
        self.is_virtual = board.virtual is not None
        self.pace = VIRTUAL_PACE if self.is_virtual else Pace(SHOWN_ROWS, SHOWN_ROWS, lead)
        #: The model that controls the plant; and why control ended, if it did so by itself.
        self.model: Model | None = None
        self.trip = ""
        #: Whether it did so while the updates were being captured.
        self.shows_trip = False
        self.repeats = False
        self.status = status = board.status()
        #: Whether the firmware counted saturated updates between the last two polls.
        self.saturates = False
        self.found = bool(status.holding or status.driving)
        self._run: _Run | None = None
        self._has_fallback = False
        if not self.found:
            self.rest()
            self.trip = _cause(status, self.design) if status.trip or status.hold_trip else ""
        elif not status.running:
            self._listen()

    @property
    def is_on(self) -> bool:
        return self.found or self.model is not None

    @property
    def unread(self) -> int:
        return 0 if self._run is None else max(self.status.captured - self._run.read, 0)

    @property
    def is_blind(self) -> bool:
        """Whether no rows will come unless the user does something."""
        if self._run is None:
            return True
        can_renew = self.model is None or self.board.facts.programmable or self.repeats
        return self._run.read >= self.board.facts.capture_rows and not can_renew

    def rest(self) -> None:
        """Bring the actuators to rest, and go on capturing."""
        self.board.reset_for(self.design)
        self.model, self.found, self.trip, self._has_fallback = None, False, "", False
        self.history = self.history.after_change()
        self._listen()

    def aim(self, table: np.ndarray) -> None:
        """Change the target. With control off, it is only what the error is reckoned from."""
        if self.model is not None:
            self.control(self.model, table)
        else:
            self.table, self.history = table, self.history.after_change()

    def control(self, model: Model, table: np.ndarray) -> None:
        """Switch on, or change the model or the target. Nothing changes unless they fit the firmware."""
        board, facts = self.board, self.board.facts
        model = self._as_loaded(model)
        tables = control_tables(model, table, seed=0)
        tables = with_long_targets(tables) if facts.programmable else tables
        longest, remedy = max(map(len, tables.values())), "give it fewer samples"
        check_rows("the target or dither", longest, facts.table_rows, remedy, "table_rows")
        settings, held_at = control_settings(model.design, tables, hold=True), None
        before = min(_BEFORE_UPDATES, int(_BEFORE_SECONDS / facts.update_period))
        if self.model is not None and not self._goes_on():
            return
        if self.is_on and facts.programmable:
            held_at = (table if self.found else self.table)[0]
            self._hand_to_fallback(model, held_at)
            if self.found or table is not self.table:
                board.write_tables(tables)
            if not self._goes_on():  # The fallback has tripped, and a run would drive again.
                return
            control_on = before if is_constant(table) else 0
        elif self.model is not None:
            if model is not self.model:
                board.load(model)
            if table is self.table:
                self.model, self.history = model, self.history.after_change()
                self.freeze(not model.design.core.adapt or bool(self.status.frozen))
                return
            board.write_tables(tables)
            control_on = 0
        else:
            board.prepare(model, table, hold=True)
            control_on = min(before, settings.control_on)
        if self.model is not None and self.model.design.core.adapt and model.design.core.adapt:
            settings = replace(settings, freeze=self.status.frozen)
        self.model, self.table, self.found, self.trip = model, table, False, ""
        self.history = self.history.after_change()
        self._start(replace(settings, control_on=control_on), held_at)

    def freeze(self, frozen: bool) -> None:
        self.board.change_settings(freeze=frozen)
        self.status = self.board.status()
        if self._run is not None:
            self._run.settings = replace(self._run.settings, freeze=frozen)

    def catch_up(self) -> None:
        """Skip the rows that wait to be read, so that what is done next shows at once."""
        if self._run is not None:
            self._run.read = max(self._run.read, self.status.captured)

    def poll(self, *, is_watched: bool = True) -> None:
        """Read the status and the new rows. Unless it `is_watched`, a held run is left to go on."""
        before, goes_on = self.status, self._goes_on()
        self.saturates = self.status.saturated > before.saturated
        if goes_on and self._run is not None:
            self._back_up(self._run)
            self._read(self._run, self.status.captured, self.pace)
            self._renew(self._run, is_watched)

    def leave(self) -> None:
        """Leave control as a held run: a task goes on repeating, and a set point is the fallback's alone."""
        if not self._goes_on() or (run := self._run) is None:
            return
        if self.model is None or (run.is_backed and is_constant(self.table) and not run.settings.dither):
            self.board.link.write(Space.COMMAND, [Command.END])
        elif run.end is not None:
            self.board.change_settings(length=0)
            if not self.board.status().running:
                self._start_again(run)

    def _as_loaded(self, model: Model) -> Model:
        """With the firmware's kind of core and its word length, which the tables depend on."""
        if model is self.model:
            return model
        if self.board.facts.programmable:
            return self.board.core_for(model).model
        self.board.check(model)
        return replace(model, design=model.design.with_settings({"core.programmable": False}))

    def _hand_to_fallback(self, model: Model, set_point: np.ndarray) -> None:
        """The model in control holds on until the next run, so all that a new one does is captured."""
        board, holder = self.board, self.model or model
        board.hold(holder, set_point)
        self._has_fallback = True
        board.set_up(core=board.status().holder, **soft_limits(holder.design))
        if model is not holder:
            stand_by(board, model.design, board.core_for(model), set_point[None])

    def _listen(self) -> None:
        """A run that ends before it would switch on only captures. The fallback drives, if there is one."""
        rows = self.board.facts.capture_rows
        self._start(Settings(closed_loop=1, length=rows, control_on=rows + 1, freeze=self.status.frozen))

    def _start(self, settings: Settings, held_at: np.ndarray | None = None) -> None:
        takes_effect = 0 if self.model is None else settings.control_on + self.model.lookahead
        self._run = _Run(settings, self.history.origin_at(self.board.now()), takes_effect, held_at)
        self.board.start(settings)
        self.status = replace(self.status, captured=0, saturated=0, frozen=int(settings.freeze))

    def _start_again(self, run: _Run) -> None:
        if self._goes_on():
            self._start(replace(run.settings, control_on=0), self.table[0] if self._has_fallback else None)

    def _goes_on(self) -> bool:
        """Read the status, and give up if control has ended. Ask just before a start, which clears a trip."""
        self.status = self.board.status()
        if self.is_on and self._has_ended(self.status):
            self._give_up(self.status)
            return False
        return True

    def _has_ended(self, status: Status) -> bool:
        if self.found:
            return not (status.holding or status.driving)
        return bool(status.trip) or not (status.holding if self._has_fallback else status.running)

    def _give_up(self, status: Status) -> None:
        """What led up to it is read again without a gap, and stays in the traces."""
        self.board.stop()
        run, self.trip = self._run, _cause(status, self.design)
        if run is not None:
            stop = min(status.captured, status.trip_update + _AFTER_TRIP) if status.trip else status.captured
            run.read = max(stop - SHOWN_ROWS, 0)
            self.history = self.history.before(run.origin + run.read)
            self._read(run, stop, Pace(SHOWN_ROWS, SHOWN_ROWS, 0))
        is_capturing = bool(status.running) and status.captured < self.board.facts.capture_rows
        self.shows_trip = run is not None and (
            status.trip_update <= status.captured if status.trip else is_capturing
        )
        if not self.shows_trip:  # The error in these rows is no longer the plant's.
            self.history = self.history.after_change()
        self.model, self.found, self._run, self._has_fallback = None, False, None, False

    def _back_up(self, run: _Run) -> None:
        """Once the run drives, make its core the fallback, at the first row of its target."""
        if run.is_backed or self.model is None or not (self.board.facts.programmable and self.status.driving):
            return
        design = self.model.design
        set_point, trips = target_words(design, self.table[:1])[0], trip_rule(design)._asdict()
        self.board.set_up(holder=self.status.core, set_point=set_point, **trips)
        if not self._has_fallback:
            self.board.link.write(Space.COMMAND, [Command.HOLD])
        run.is_backed = self._has_fallback = True

    def _read(self, run: _Run, captured: int, pace: Pace) -> None:
        if run.read and captured - run.read > pace.backlog:
            run.read = captured - pace.batch
        rows = np.arange(run.read, min(captured, run.read + pace.batch))
        if not len(rows):
            return
        codes = np.hstack(self.board.read_capture(len(rows), first=run.read))
        values = [each.to_values(c) for each, c in zip(self.design.channels.values(), codes.T, strict=True)]
        targets = self.table[rows % len(self.table)] * (np.nan if self.found else 1.0)
        too_early = max(run.takes_effect - run.read, 0)
        if run.held_at is not None:
            targets[:too_early] = run.held_at
        block = np.column_stack([*values, targets])
        self.history = self.history.extended(run.origin + run.read, block, too_early=too_early)
        run.read += len(rows)

    def _renew(self, run: _Run, is_watched: bool) -> None:
        """Begin another capture when this one is full."""
        status, facts = self.status, self.board.facts
        if self.model is None:
            if is_watched and not status.running and self._goes_on():
                was_reset = not self.found and status.conversions != facts.conversions
                self.rest() if was_reset else self._listen()
        elif not status.running:
            self._start_again(run)
        elif not is_watched or status.update < 2 * run.settings.trip_after:
            return  # A new run clears the trips' counts, so they must first have had time to fill.
        elif run.is_backed and not is_constant(self.table):
            self._end_with_table(run)
        elif status.captured == facts.capture_rows and (run.is_backed or self.repeats):
            self._start_again(run)

    def _end_with_table(self, run: _Run) -> None:
        """End the run where its table comes round to the fallback's set point, so that nothing jumps."""
        rows, lead = run.settings.target_rows, self.pace.lead
        if self.status.update + 3 * lead < max(self.board.facts.capture_rows // rows, 1) * rows:
            return
        update = self.board.status().update  # Reading the rows took a while.
        if run.end is None or (run.end - update) % _COUNTS > _COUNTS // 2:
            run.end = -(-(update + lead) // rows) * rows % _COUNTS
            self.board.change_settings(length=run.end)
        # The task stands still until the next run, so on a fast board that does not wait for the next poll.
        deadline = time.monotonic() + 3 * _LINK_SECONDS
        while not self.is_virtual and 0 <= run.end - update <= 2 * lead and time.monotonic() < deadline:
            if not self.board.status().running:
                self._start_again(run)
                return


def _cause(status: Status, design: Design) -> str:
    if trip := status.trip or status.hold_trip:
        cause = trip_cause(trip, status, design.sensors)
        return f"the guard found a fault: {cause}" if trip == Trip.FAULT else cause
    return "the board ceased to control, and gives no cause; it may have been reset"

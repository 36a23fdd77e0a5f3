"""A board with the firmware on it, in physical units: record, load, control."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from codesign.board import cores
from codesign.board.device import Device, Tables, signed
from codesign.board.link import open_serial
from codesign.board.match import (
    check_adapts,
    check_controls,
    check_design,
    check_programmable,
    check_rows,
    datapath_for,
)
from codesign.board.project.board_file import load_board
from codesign.board.project.plan import plan_firmware
from codesign.board.relay_port import RelayPort
from codesign.board.slow_motion import slowing_for
from codesign.board.state import trip_cause, trip_message
from codesign.board.tables import control_settings, control_tables, target_words, trial_settings, trial_tables
from codesign.board.virtual import VirtualBoard
from codesign.data import Recording
from codesign.datapath import Datapath, build_datapath
from codesign.datapath.adaptation import learned_model, learned_offsets
from codesign.datapath.guard import faults
from codesign.design import Design
from codesign.design.waveforms import excitation_levels
from codesign.errors import InputError, ToolError
from codesign.gateware.core import Core, dedicated_core
from codesign.gateware.firmware.protocol import Command, Settings, Space, Status, Trip, weights_check
from codesign.law import Model
from codesign.plant import Dynamics
from codesign.sim.excitation import played
from codesign.sim.loop import SNAPSHOTS, Progress
from codesign.sim.score import Score, score
from codesign.sim.targets import Task, target_table
from codesign.sim.trace import LatchedFault, Trace
from codesign.sim.trial import Ending, Outcome, Trial, trip_rule

VIRTUAL_PORT = "sim"


class BoardRun(NamedTuple):
    trace: Trace
    #: As a simulation's, but a trip also makes it unstable.
    score: Score
    status: Status


def connect(
    port: str,
    design: Design,
    model: Model | None = None,
    *,
    seed: int = 0,
    drift: bool = True,
    programmable: bool = False,
    slow_motion: bool = False,
    twin: Dynamics | None = None,
) -> "Board":
    """The board on a port. `sim` builds a virtual one: programmable if asked, or with the model's core.

    With `slow_motion`, a virtual board skips most of the clocks of a slow plant's update. A `twin` stands
    in for the design's equations.
    """
    if port != VIRTUAL_PORT:
        relay = load_board(design).relay(port)
        return Board(open_serial(port, design.board.baud) if relay is None else RelayPort(port, relay))
    plan = plan_firmware(design)
    if programmable or design.core.programmable:
        plan = plan.programmable()
    elif model is not None:
        plan = plan.with_model(model)
    slowing = slowing_for(plan) if slow_motion else 1
    return Board(VirtualBoard(plan, seed, drift=drift, slowing=slowing, twin=twin))


class Board(Device):
    """Use it in a `with` statement, which closes the port. Closing leaves the board doing what it was."""

    def __enter__(self) -> "Board":
        return self

    def __exit__(self, *_: object) -> None:
        self.port.close()

    @property
    def virtual(self) -> VirtualBoard | None:
        return self.port if isinstance(self.port, VirtualBoard) else None

    @property
    def name(self) -> str:
        """To follow "the" in a sentence."""
        return "virtual board" if self.virtual else f"board on {self.port.name}"

    @property
    def pin_latency(self) -> float:
        """In the plant's time, so longer in slow motion. The facts' averaging is in that time already."""
        unaveraged = replace(self.facts, average_bits=0).pin_latency
        return self.facts.pin_latency + unaveraged * (self.virtual.slowing - 1 if self.virtual else 0)

    def record(self, design: Design, seed: int = 0, progress: Progress | None = None) -> Recording:
        """The learning phase: play the design's excitation, and return the sensors' answer."""

        def play(codes: np.ndarray) -> Trace:
            self.reset_for(design)
            return Trace(design, *self.play(codes, 0, progress), np.zeros((1, len(design.controls))))

        return self._recording(played(design, seed, play, is_real=True))

    def record_under_control(
        self, model: Model, task: Task = None, seed: int = 0, progress: Progress | None = None
    ) -> Recording:
        """A run with dither, at the excitation's RMS unless `board.dither` is set, to train on again."""
        design = model.design
        dither = design.board.dither or float(excitation_levels(design)[1][0])
        dithered = replace(model, design=design.with_settings({"board.dither": dither}))
        trace, _, status = self.run(dithered, task, seed=seed, progress=progress)
        self._check_not_spoilt(status, design.sensors)
        return self._recording(trace)

    def play(
        self, codes: np.ndarray, delay_clocks: int = 0, progress: Progress | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Send a row of DAC codes each update. Returns the ADC codes, and the DAC codes as limited."""
        for room, key in ((self.facts.table_rows, "table_rows"), (self.facts.capture_rows, "capture_rows")):
            check_rows("the excitation", len(codes), room, "lower excitation.samples", key)
        self.stop()
        self.write_tables({Space.EXCITATION: np.reshape(codes, (len(codes), self.facts.actuators))})
        settings = Settings(length=len(codes), excitation_rows=len(codes), delay_clocks=delay_clocks)
        self._check_not_spoilt(self.perform(settings, len(codes), progress))
        return self.read_capture(len(codes), progress)

    def reset_for(self, design: Design) -> None:
        """Come to rest. Programmable firmware forgets its programs, and takes this period and limits."""
        check_design(design, self.facts)
        self.stop()
        if self.facts.programmable:
            cores.reset(self, design)

    def check(self, model: Model) -> Datapath:
        """The model as this firmware would run it, or an error that says why it cannot."""
        if self.facts.programmable:
            return cores.compile_for(model, self.facts).datapath
        return datapath_for(model, self.facts, self.formats)

    def load(self, model: Model) -> Datapath:
        """Swap a model in between two updates. A run in progress, or the holding, goes on with it."""
        if self.facts.programmable:
            core = cores.compile_for(model, self.facts)
            cores.swap_in(self, core)
            return core.datapath
        datapath = self.check(model)
        if not self.facts.swaps_while_running and self.status().running:
            raise InputError("an update is too short to swap weights in; stop the run, and run this model")
        self._load_weights(datapath)
        return datapath

    def prepare(
        self, model: Model, targets: np.ndarray, seed: int = 0, *, hold: bool = False
    ) -> tuple[Datapath, Settings]:
        """Come to rest, and load all that a run needs. Nothing changes unless it all fits."""
        core = cores.compile_for(model, self.facts) if self.facts.programmable else None
        datapath = core.datapath if core else self.check(model)
        design = core.model.design if core else model.design.with_settings({"core.programmable": False})
        rows = design.run_updates[2]
        tables: Tables = control_tables(replace(model, design=design), targets, seed)
        tables = self._fitted(tables, None if hold else rows + (core.lookahead if core else 0))
        self.reset_for(design)
        self._show_start()
        self.set_up(set_point=target_words(design, targets[:1])[0])
        if core:
            cores.swap_in(self, core)
        else:
            self._load_weights(datapath)
        self.write_tables(tables)
        return datapath, control_settings(design, tables, hold)

    def run(
        self,
        model: Model,
        task: Task = None,
        *,
        seed: int = 0,
        hold: bool = False,
        progress: Progress | None = None,
    ) -> BoardRun:
        """The control phase, as the model's design describes it. With `hold`, it goes on until `stop`."""
        design, rows = model.design, model.design.run_updates[2]
        table = target_table(design, task)
        remedy = "shorten run.duration (--hold goes on controlling after it)"
        check_rows("the run", rows, self.facts.capture_rows, remedy, "capture_rows")
        datapath, settings = self.prepare(model, table, seed, hold=hold)
        learned: dict[int, np.ndarray] = {}

        def keep_learned(status: Status) -> None:
            if design.core.adapt and status.captured >= len(learned) * rows / SNAPSHOTS:
                learned[min(status.captured, rows)] = learned_offsets(datapath, self._learned_codes(datapath))

        status = self.perform(settings, rows, progress, keep_learned)
        trace = Trace(design, *self.read_capture(rows, progress), table).with_learned(learned)
        figures = score(trace, model)
        if status.trip:
            warnings = trip_message(self.facts, status, design.sensors), *figures.warnings
            fault = trip_cause(status.trip, status, design.sensors)
            figures = figures._replace(stable=False, warnings=warnings, fault=fault)
        return BoardRun(trace, figures, status)

    def trial(self, design: Design, trial: Trial, progress: Progress | None = None) -> Outcome:
        """Run a guarded trial. It takes over from the fallback controller, if any, and hands back to it."""
        check_programmable(self.facts)
        if trial.model is None and trial.guard is not None:
            added = trial.excitation_table(design) - [each.middle for each in design.actuators.values()]
            trial = replace(trial, model=trial.guard, excitation=added)
        limited = trial.limited(design)
        check_design(limited, self.facts)
        check_controls(limited, self.facts)
        core = None if trial.model is None else cores.compile_for(trial.model.on(limited), self.facts)
        limited, targets = core.model.design if core else limited, trial.target_table(design)
        check_rows("the trial", trial.updates, self.facts.capture_rows, "shorten it", "capture_rows")
        tables = self._fitted(
            trial_tables(limited, trial, targets), trial.updates + (core.lookahead if core else 0)
        )
        settings = trial_settings(limited, trial, tables)
        self.link.write(Space.COMMAND, [Command.END])
        self._show_start()
        cores.stand_by(self, limited, core, targets[:1])
        self.write_tables(tables)
        status = self.perform(settings, trial.updates, progress)
        trace = Trace(design, *self.read_capture(status.captured, progress), targets)
        if status.trip == Trip.FAULT:
            cause = faults(design.sensors)[status.fault_cause]
            trace = replace(trace, fault=LatchedFault(cause, status.trip_update))
        now = self.status()
        lost = Ending(now.hold_trip) if now.hold_trip else None
        return Outcome(trace, Ending(status.trip), bool(now.holding), lost)

    def hold(
        self,
        model: Model,
        set_point: ArrayLike,
        *,
        trip_after: int | None = None,
        trip_error: ArrayLike | None = None,
        trip_error_after: int | None = None,
    ) -> None:
        """Let a model hold the plant whenever no trial drives it, until `stop` or a trip of its own."""
        check_programmable(self.facts)
        core = cores.compile_for(model, self.facts)
        design = core.model.design
        targets = target_table(design, np.reshape(set_point, (1, -1)))
        self._show_start()
        cores.hold(self, core, targets, trip_rule(design, trip_after, trip_error, trip_error_after))

    def freeze(self, frozen: bool = True) -> None:
        """Stop learning on the chip and keep what it has learned, or let it go on."""
        check_adapts(self.facts)
        self.change_settings(freeze=frozen)

    def restore(self) -> None:
        """Forget what the chip has learned, and return to the loaded weights."""
        check_adapts(self.facts)
        self.link.write(Space.COMMAND, [Command.RESTORE])
        self.wait_for(lambda status: not status.restoring, "restore its weights")

    def learned_model(self, model: Model) -> Model:
        """What the loaded `model` has become. Learning pauses while the weights are read."""
        check_adapts(self.facts)
        if self.facts.programmable:  # Its program learns, or there would be nothing to ask for.
            model = model.on(model.design.with_settings({"core.adapt": True}))
        datapath, status = self.check(model), self.status()
        if not status.loaded or status.weights_check not in self._checks_of(model, datapath):
            raise InputError(
                "the board is not running this model at this gain; give the --model and --gain of its last "
                "run or load, which needs no rebuild"
            )
        self.freeze()
        try:
            return replace(learned_model(datapath, self._learned_codes(datapath)), design=model.design)
        finally:
            self.freeze(bool(status.frozen))

    def core_for(self, model: Model) -> Core:
        """The board's core and clock with this model's weights; without learning if the design has none."""
        if self.facts.programmable:
            return cores.compile_for(model, self.facts)
        formats = self.formats if model.design.core.adapt == bool(self.facts.adapts) else None
        design = model.design.with_settings({"timing.clock": self.facts.clock_hz})
        datapath = build_datapath(model, design, reloadable=True, formats=formats)
        return dedicated_core(datapath, self.facts.multipliers)

    def _show_start(self) -> None:
        if self.virtual is not None:
            self.virtual.show_start()

    def _recording(self, trace: Trace) -> Recording:
        return replace(trace.recording, source=f"the recording from {self.port.name}")

    def _check_not_spoilt(self, status: Status, sensors: Iterable[str] = ()) -> None:
        if status.trip:
            raise ToolError(f"the recording is spoilt, because {trip_message(self.facts, status, sensors)}")

    def _load_weights(self, datapath: Datapath) -> None:
        check = weights_check(datapath.weight_codes)
        self.link.write(Space.WEIGHTS, datapath.weight_codes)
        self.wait_for(
            lambda status: bool(status.loaded) and status.weights_check == check, "take its weights"
        )
        if self.facts.adapts:
            self.restore()

    def _fitted(self, tables: Tables, rows: int | None) -> Tables:
        """Cut to the rows that will be read, and checked against the memories."""
        tables = {space: words[:rows] for space, words in tables.items()}
        tables = cores.with_long_targets(tables) if self.facts.programmable else tables
        longest, remedy = max(map(len, tables.values())), "give it fewer samples"
        check_rows("the target or excitation", longest, self.facts.table_rows, remedy, "table_rows")
        return tables

    def _checks_of(self, model: Model, datapath: Datapath) -> set[int]:
        if self.facts.programmable:
            return cores.checks_of(self.core_for(model))
        return {weights_check(datapath.weight_codes)}

    def _learned_codes(self, datapath: Datapath) -> list[int]:
        return signed(self.link.read(Space.WEIGHTS, len(datapath.learned)))

"""The user's orders, carried out on the board by one thread. Only `stop` reaches it from another."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from codesign.board import Board, VirtualBoard
from codesign.board.match import check_programmable
from codesign.control.live.procedure import default_budget
from codesign.control.live.response import LoopResponse
from codesign.design import Design
from codesign.errors import CodesignError, InputError, ToolError, suggest
from codesign.files import save_files
from codesign.gateware.firmware.protocol import Status
from codesign.law import Model, model_text
from codesign.plant import plant_dynamics
from codesign.sim.targets import target_table
from codesign.study.hardware import check_stable
from codesign.watch import fields
from codesign.watch.gains import PidGains, gain_range, pid_gains, with_pid_gains
from codesign.watch.history import History
from codesign.watch.jobs import MODEL_FILE, Job, LoopMeasurement, Result, Tuning
from codesign.watch.link import StoppableLink, StoppedError
from codesign.watch.scope import Scope, is_constant

SAVED_MODEL = "watched.model.yaml"
#: Each order, and the type of its value. `Console` has a method of each name, after an underscore.
ORDERS: dict[str, Any] = {
    "switch_on": None,
    "set_point": list[str],
    "task": str,
    "gain": str,
    "pid": tuple[str, str, str, str],
    "model": tuple[str, str],
    "save_model": None,
    "learn": bool,
    "freeze": bool,
    "tune": str,
    "measure": None,
    "pause": bool,
    "repeat": bool,
    "push": list[str],
    "restart_plant": None,
}

_POLL_SECONDS, _RECONNECT_SECONDS = 0.1, 1.0
#: With no request for this long, the page is taken to be closed.
_WATCHED_SECONDS = 5.0
#: About what Verilator manages between two polls.
_VIRTUAL_CLOCKS = 400_000


class Bode(NamedTuple):
    """With the model and the set point that it was measured for."""

    response: LoopResponse
    model: Model
    table: np.ndarray


@dataclass(frozen=True, eq=False)
class Panel:
    """All that the page shows, as it was at one moment."""

    history: History
    table: np.ndarray
    #: The task that the table is of, or nothing for a set point.
    task: str
    #: The model that controls the plant, or will once it is switched on.
    model: Model | None
    model_name: str
    #: The load on each actuator of a simulated plant.
    load: tuple[float, ...]
    #: Of the last tuning, in updates.
    budget: int
    #: The K that hold in simulation, if that is known.
    gain_range: tuple[float, float] | None = None
    status: Status | None = None
    #: When the board last answered, by `time.monotonic`; and why it does not now.
    heard_at: float = 0.0
    lost: str = ""
    # These are as in `Scope`.
    is_on: bool = False
    found: bool = False
    trip: str = ""
    shows_trip: bool = False
    saturates: bool = False
    is_blind: bool = False
    repeats: bool = False
    has_escaped: bool = False
    paused: History | None = None
    #: The last history with control off that has a spectrum.
    at_rest: History | None = None
    bode: Bode | None = None
    is_busy: bool = False
    #: How many orders were taken up, the page that gave the last, and what came of it.
    orders: int = 0
    sender: str = ""
    message: str = ""
    has_failed: bool = False
    #: The name of the `Job` that is under way, and the share of it that is done.
    job: str = ""
    progress: float = 0.0
    tuning_lines: tuple[str, ...] = ()


class Console:
    """`reopen` connects to the board again after its cable was lost. Files are written in `out`."""

    def __init__(
        self,
        board: Board,
        design: Design,
        model: Model | None = None,
        *,
        model_name: str = "",
        task: str | None = None,
        out: Path = Path("out"),
        seed: int = 0,
        force: bool = False,
        reopen: Callable[[], Board] | None = None,
    ) -> None:
        self.design, self.tasks = design, list(dict.fromkeys([*design.tasks, *([task] if task else [])]))
        self.virtual = board.virtual
        #: How often Stop was pressed; whether the work in hand has yet to notice; whether the board has.
        self.stops, self.halted, self.is_stopped = 0, threading.Event(), False
        self._out, self._seed, self._force, self._reopen = out, seed, force, reopen
        self._orders: dict[str, tuple[Any, str]] = {}
        self._paused: History | None = None
        self._arrival = threading.Condition()
        self._seen_at, self._is_closing, self._has_driven = time.monotonic(), False, False
        self._plug_in(board)
        if self.virtual is not None:
            self.virtual.keeps_plant = True
        task, table = first_target(design, task)
        load = (0.0,) * len(design.actuators)
        self.panel = Panel(
            History.empty(design), table, task, model, model_name, load, default_budget(design)
        )
        self._scope = Scope(board, design, table, self.panel.history)
        self._show(gain_range=model and self._gain_range(model))

    def look(self) -> Panel:
        self._seen_at = time.monotonic()
        return replace(self.panel, paused=self._paused)

    def order(self, name: str, value: Any, stops: int, sender: str = "") -> None:
        """Queue an order from a page that has seen Stop pressed `stops` times. The last of a name counts."""
        if name == "pause":  # It needs no board, so it never waits.
            self._pause(value)
            return
        with self._arrival:
            if stops != self.stops:
                raise InputError("Stop was pressed after this was asked for, so it was not done")
            if self.panel.lost:
                raise InputError("the board does not answer, so this was not done")
            if self.panel.job:
                raise InputError(f"it is still {self.panel.job}; wait for that to end")
            self._orders.pop(name, None)
            self._orders[name] = value, sender
            self._arrival.notify()

    def stop(self) -> None:
        """Rest the actuators now. If the board cannot be reached, that is done as soon as it can."""
        with self._arrival:
            self._orders.clear()
            self.stops, self.is_stopped = self.stops + 1, False
            self.halted.set()
        with suppress(ToolError):
            self._link.stop()
            self.is_stopped = True
        with self._arrival:
            self._arrival.notify()

    def run(self, *, hold: bool = False) -> None:
        """Work until `close` or Ctrl-C. Control that the page began then ends, unless told to `hold`."""
        try:
            while not self._is_closing:
                due = time.monotonic() + (_RECONNECT_SECONDS if self.panel.lost else _POLL_SECONDS)
                self.step()
                with self._arrival:
                    if not self._orders:
                        self._arrival.wait(due - time.monotonic())
        finally:
            self._finish(hold)

    def close(self) -> None:
        self._is_closing = True

    def step(self) -> None:
        """Carry out the oldest order, and poll the board."""
        try:
            if self.panel.lost:
                self._reconnect()
            if self.halted.is_set():
                self._rest()
            self._obey()
            is_watched = time.monotonic() < self._seen_at + _WATCHED_SECONDS
            if is_watched:
                self._let_time_pass()
            self._scope.poll(is_watched=is_watched)
            self._show(lost="")
        except StoppedError:
            pass
        except CodesignError as error:
            with self._arrival:
                self._orders.clear()
                self.panel = replace(self.panel, lost=str(error))

    def _plug_in(self, board: Board) -> None:
        self.board = board
        board.link = self._link = StoppableLink(board.port, self.halted)

    def _reconnect(self) -> None:
        if self._reopen is not None:
            self._link.close()
            self._plug_in(self._reopen())
            self._scope.board = self.board
        if self.halted.is_set():
            return
        # After an order that broke off, or another program's, what the board runs is no longer known.
        if self.panel.is_busy or self.board.status().weights_check != self._scope.status.weights_check:
            self._attach()

    def _attach(self) -> None:
        self._scope = Scope(self.board, self.design, self._scope.table, self._scope.history)
        self._show(is_busy=False)

    def _rest(self) -> None:
        self._link.stop()
        self.is_stopped = True
        self.panel = replace(self.panel, is_on=False, found=False, trip="", is_busy=False)
        self.halted.clear()
        try:
            self._scope.rest()
        except CodesignError:
            self.halted.set()
            raise

    def _finish(self, hold: bool) -> None:
        try:
            if self.halted.is_set() or (self._has_driven and not hold):
                self._link.stop()
            elif not self.panel.lost:
                self._scope.leave()
        finally:
            if self._reopen is not None:
                self._link.close()

    def _show(self, **changes: Any) -> None:
        scope = self._scope
        has_escaped = self.virtual is not None and self.virtual.escaped_at is not None
        if has_escaped:  # Its readings stand still, and tell nothing of the error.
            scope.history = scope.history.after_change()
        if not (scope.is_on or scope.trip or self.panel.job) and scope.history.spectra:
            changes["at_rest"] = scope.history
        names = "history", "table", "status", "is_on", "found", "saturates", "is_blind", "repeats"
        changes |= {name: getattr(scope, name) for name in (*names, "trip", "shows_trip")}
        self.panel = replace(self.panel, heard_at=time.monotonic(), has_escaped=has_escaped, **changes)

    def _let_time_pass(self) -> None:
        """A virtual board stands still unless it is read or waited for. It never outruns a real one."""
        if self.virtual is not None and not self._scope.trip:
            facts, wanted = self.board.facts, self._scope.pace.batch - self._scope.unread
            most = min(_POLL_SECONDS, _VIRTUAL_CLOCKS / facts.clock_hz) * self.virtual.slowing
            with self._link.lock:
                self.virtual.wait(min(wanted * facts.update_period, most))

    def _obey(self) -> None:
        with self._arrival:
            if not self._orders or self.halted.is_set():
                return
            name = next(iter(self._orders))
            value, sender = self._orders.pop(name)
        self.panel = replace(
            self.panel,
            is_busy=True,
            orders=self.panel.orders + 1,
            sender=sender,
            message="",
            has_failed=False,
        )
        try:
            getattr(self, f"_{name}")(*([] if ORDERS[name] is None else [value]))
        except CodesignError as error:
            self.panel = replace(self.panel, message=str(error), has_failed=True)
            if isinstance(error, ToolError):
                self._attach()
        self._show(is_busy=False)

    def _chosen_model(self) -> Model:
        if self.panel.model is None:
            raise InputError("there is no controller yet; load a model, or tune one")
        return self.panel.model

    def _use(self, model: Model) -> None:
        if self._scope.model is not None:
            self._scope.control(model, self._scope.table)
        else:
            self.board.check(model)
        self._show(model=model)

    def _gain_range(self, model: Model) -> tuple[float, float] | None:
        twin = self.virtual and self.virtual.twin
        with suppress(InputError):  # A real plant may have no equations.
            if model.has_gain:
                return gain_range(
                    self.board.core_for(model), twin or plant_dynamics(self.design, drift=False)
                )
        return None

    def _switch_on(self) -> None:
        if self._scope.model is None:
            model, self._has_driven = self._chosen_model(), True
            self._scope.control(model, self._scope.table)

    def _set_point(self, texts: list[str]) -> None:
        values = fields.channel_values("the set point of", texts, self.design.controls)
        for value, (name, sensor) in zip(values, self.design.controls.items(), strict=True):
            low, high = sorted(sensor.range)
            if not low <= value <= high:
                raise InputError(
                    f"the sensor of {name} cannot see {sensor.show(value)}; give a set point from "
                    f"{sensor.show(low)} to {sensor.show(high)}"
                )
        self._scope.aim(np.array([values]))
        warning = _beyond_limits(self.design, values) or _beyond_training(self.panel.model, values)
        self._show(task="", message=warning)

    def _task(self, name: str) -> None:
        if name not in self.tasks:
            raise InputError(f"there is no task '{name}'; {suggest(name, self.tasks)}")
        self._scope.aim(target_table(self.design, name))
        self._show(task=name)

    def _gain(self, text: str) -> None:
        gain = fields.number("the gain K", text, "a number with no unit, such as 0.3")
        self._use(self._chosen_model().with_gain(gain))
        low, high = self.panel.gain_range or (gain, gain)
        if not low <= gain <= high:
            self._show(message=f"K is known to hold from {low:g} to {high:g} only. The plant may be lost.")

    def _pid(self, texts: tuple[str, ...]) -> None:
        if (gains := pid_gains(model := self._chosen_model())) is None:
            raise InputError("this controller is not a PID, so it has no such gains")
        labels, units = ("the gain P", "the gain I", "the gain D", "the filter"), ("", "", "", "s")
        self._use(with_pid_gains(model, PidGains(*map(fields.matrix, labels, texts, gains, units))))

    def _model(self, file: tuple[str, str]) -> None:
        """Its weights and gain, on the design that is being watched."""
        name, model = file[0], fields.model_in(*file)
        check_stable(model, name, force=self._force)
        model = self._on_design(model)
        known = self._gain_range(model)
        self._use(model)
        self._show(model_name=name, gain_range=known)

    def _on_design(self, model: Model) -> Model:
        learns = (self.design if self.panel.model is None else self.panel.model.design).core.adapt
        settings = {"controller.gain": None, "core.adapt": learns and model.has_gain}
        return model.on(self.design.with_settings(settings))

    @property
    def _learns(self) -> bool:
        return self._scope.model is not None and self._scope.model.design.core.adapt

    def _present_model(self) -> Model:
        model = self._scope.model or self._chosen_model()
        return self.board.learned_model(model) if self._learns else model

    def _save_model(self) -> None:
        text = model_text(self._present_model())
        # The page may hold the only copy: of a gain found by hand, as much as of learned weights.
        saved = save_files(self._out, {SAVED_MODEL: text}, force=self._force, irreplaceable=[SAVED_MODEL])
        wrote = f"Wrote {saved.places[SAVED_MODEL]}" + (", with what it has learned" if self._learns else "")
        self._show(message="; ".join([wrote, *saved.notes]))

    def _learn(self, learns: bool) -> None:
        model = self._chosen_model()
        self._use(replace(model, design=model.design.with_settings({"core.adapt": learns})))

    def _freeze(self, frozen: bool) -> None:
        if not self._learns:
            raise InputError("nothing is learning; switch on control and learning first")
        self._scope.freeze(frozen)

    def _tune(self, budget: str) -> None:
        """From the model in control, if there is one. Its result then goes on to the same target."""
        self._check_ready_for_a_job()
        scope, updates = self._scope, fields.count("the budget", budget)
        start = None if scope.model is None else self._chosen_model()
        tuning = Tuning(
            self.board, self.design, updates, start, self._out, seed=self._seed, force=self._force
        )
        self._has_driven = True
        if start is None:
            scope.rest()
        self._show(budget=updates, tuning_lines=())
        try:
            model = self._on_design(self._follow(tuning))
        except CodesignError as error:  # The plant has been let go, whatever the failure.
            self.panel = replace(self.panel, tuning_lines=(*tuning.lines, f"Failed: {error}"))
            raise ToolError(str(error)) from None
        self.panel = replace(self.panel, model=model, model_name=MODEL_FILE, message=tuning.lines[-1])
        self._take_back()
        self._scope.trip = ""  # A trial's trip is part of tuning.
        self._show(gain_range=self._gain_range(model))

    def _measure(self) -> None:
        """With the weights that it has now. Control goes on throughout, and after a failure too."""
        self._check_ready_for_a_job()
        holder, table, was_frozen = self._scope.model, self._scope.table, bool(self._scope.status.frozen)
        if (
            holder is None
            or not is_constant(table)
            or (self.design.lock and not self.panel.history.lock.is_locked)
        ):
            raise InputError("the loop is measured while it holds; switch on control, at a set point")
        model = self._present_model()
        model = replace(model, design=model.design.with_settings({"core.adapt": False}))
        try:
            response = self._follow(LoopMeasurement(self.board, holder, model, table[0]))
            self.panel = replace(self.panel, bode=Bode(response, self._chosen_model(), table))
        except CodesignError as error:
            self.panel = replace(self.panel, message=f"the loop was not measured: {error}", has_failed=True)
        self._take_back()
        if self._learns:
            self._scope.freeze(was_frozen)

    def _check_ready_for_a_job(self) -> None:
        check_programmable(self.board.facts)
        if self._link.cut_off is not None and self._link.cut_off.is_alive():
            raise InputError("the stopped tuning is still finishing a design; try again in a few seconds")

    def _take_back(self) -> None:
        """From a job that has ended. If it left the plant held, the page's model goes on."""
        self._scope = Scope(self.board, self.design, self._scope.table, self._scope.history)
        if self._scope.found:
            self._switch_on()

    def _follow(self, job: Job[Result]) -> Result:
        """Show its stages and trials until it ends. Stop and Ctrl-C cut it off from the board."""
        scope, earlier = self._scope, self.panel.tuning_lines
        with self._arrival:
            self._orders.clear()
            self.panel = replace(self.panel, job=job.name, progress=0.0)
        job.start()
        try:
            while not self.halted.is_set():
                has_ended = bool(wait([job.result], _POLL_SECONDS).done)
                while job.plant.trials:
                    origin = scope.history.origin_at(self.board.now())
                    scope.history = scope.history.after_change().extended(origin, job.plant.trials.popleft())
                self._show(progress=job.share, tuning_lines=job.lines or earlier)
                if has_ended and not self.halted.is_set():
                    return job.result.result()
            raise StoppedError
        except (StoppedError, KeyboardInterrupt):
            self._link.cut_off = job
            self.halted.set()
            self.panel = replace(self.panel, tuning_lines=(*job.lines, "Stopped.") if job.lines else earlier)
            raise
        finally:
            self.panel = replace(self.panel, job="")

    def _pause(self, paused: bool) -> None:
        self._paused = self.panel.history if paused else None

    def _repeat(self, repeats: bool) -> None:
        self._scope.repeats = repeats

    def _simulation(self) -> VirtualBoard:
        if self.virtual is None:
            raise InputError("only a simulated plant can be pushed or restarted; use --port sim")
        return self.virtual

    def _push(self, texts: list[str]) -> None:
        load = fields.channel_values("the load on", texts, self.design.actuators)
        with self._link.lock:
            self._simulation().push(load)
        self._scope.catch_up()
        self._show(load=tuple(load))

    def _restart_plant(self) -> None:
        with self._link.lock:
            self._simulation().restart_plant()
        self._scope.catch_up()
        self._scope.history = self._scope.history.after_change()


def first_target(design: Design, task: str | None) -> tuple[str, np.ndarray]:
    """The task asked for; or else the first constant one, the design's own, or the sensors' middle."""
    constant = (name for name, each in design.tasks.items() if each.constant is not None)
    task = task or next(constant, None) or design.run.task or next(iter(design.tasks), "")
    if not task:
        return "", np.array([[sensor.middle for sensor in design.controls.values()]])
    return task, target_table(design, task)


def _beyond_limits(design: Design, set_point: list[float]) -> str:
    for value, (name, sensor) in zip(set_point, design.controls.items(), strict=True):
        if (limit := float(np.clip(value, *sensor.bounds))) != value and sensor.limits:
            return (
                f"{name} has a limit at {sensor.show(limit)}, so it will stop short of {sensor.show(value)}."
            )
    return ""


def _beyond_training(model: Model | None, set_point: list[float]) -> str:
    """A warning if the model has to extrapolate to a set point, or nothing."""
    if model is None or not model.predicts:
        return ""
    for value, (name, sensor) in zip(set_point, model.design.controls.items(), strict=True):
        seen = model.spread(name)
        if not seen.low <= value <= seen.high:
            return (
                f"The model was trained on {name} from {sensor.show(seen.low)} to {sensor.show(seen.high)}, "
                f"so it may not hold {sensor.show(value)}. Watch the error, or train it over a wider range."
            )
    return ""

"""The compiled loop: some updates of a run whose controller is a C function, or of several at once."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from codesign.jit import call_address, kernel, kernel_inline, short_loop
from codesign.plant import Dynamics
from codesign.plant.bundle import Bundle, at_address
from codesign.plant.ode import ARRIVED, finish_step, is_stepping, plan_step
from codesign.plant.work import LANES, MEASURED
from codesign.plant.world import World, approach, step_for

#: `fault` is the first code that the guard gave in the stretch, or 0, and `fault_at` its update.
_CURSOR = np.dtype([(name, "i8") for name in ("first", "update", "stop", "controller", "fault", "fault_at")])
#: Fewer runs than this are quicker one after another.
_FEWEST = 3


@dataclass(frozen=True, eq=False)
class Stretch(Bundle):
    """Updates to be run, and how far they have got. A table without columns is left out."""

    world: World
    cursor: np.ndarray
    #: These two have a row for each update from the first. The sensors' inputs are filled in on the way.
    inputs: np.ndarray
    noise: np.ndarray
    #: The controller is `address(memory, inputs, outputs)`.
    memory: np.ndarray
    outputs: np.ndarray
    #: The other tables have a row for each update of the whole run.
    readings: np.ndarray
    commands: np.ndarray
    #: What the DACs get: the commands themselves, or else their sums with `loads`.
    applied: np.ndarray
    loads: np.ndarray = field(default_factory=partial(np.zeros, (0, 0), np.int64))
    states: np.ndarray = field(default_factory=partial(np.zeros, (0, 0), np.float32))
    #: Values in the controller's memory, and their record.
    watched: np.ndarray = field(default_factory=partial(np.zeros, 0))
    log: np.ndarray = field(default_factory=partial(np.zeros, (0, 0), float))
    #: A lock's state, which is the last output.
    lock_states: np.ndarray = field(default_factory=partial(np.zeros, (0, 0), np.int8))

    @property
    def updates_done(self) -> int:
        """In the whole run."""
        return int(self.cursor["update"][0])


def cursor_at(first: int, updates: int, address: int) -> np.ndarray:
    """For a stretch that has not begun. With an `address` of 0, it plays the commands that are there."""
    return np.array([(first, first, first + updates, address, 0, 0)], _CURSOR)


def run_alone(stretch: Stretch) -> None:
    """Run to the end of a stretch, or until the plant escapes."""
    world, addresses = stretch.world, np.array([stretch.address])
    _run_until_one_ends(stretch, addresses, world.status["explicit_step"][0], world.address)


#: A run gives its next stretch once the last has been run.
Run = Iterator[Stretch]


def run_together(runs: Iterable[tuple[Dynamics, Run]]) -> None:
    """Run each to its end, on its plant. An error in one of them leaves the others unfinished.

    Like plants take their steps side by side, and each gives the same codes as it does alone.
    """
    alike: dict[tuple, tuple[Dynamics, deque[tuple[Stretch, Run]]]] = {}
    for plant, run in runs:
        if (first := next(run, None)) is not None:
            kind = plant.formula, *(array.shape for array in first.world.arrays())
            alike.setdefault(kind, (plant, deque()))[1].append((first, run))
    for plant, waiting in alike.values():
        if plant.formula and len(waiting) >= _FEWEST:
            _keep_lanes_full(waiting, step_for(waiting[0][0].world, plant, LANES))
        for first, run in waiting:
            for stretch in chain([first], run):
                run_alone(stretch)


def _keep_lanes_full(waiting: deque[tuple[Stretch, Run]], step: int) -> None:
    """The last few runs are put back as they stand."""
    running: list[tuple[Stretch, Run]] = []
    while len(running) + len(waiting) >= _FEWEST:
        while waiting and len(running) < LANES:
            running.append(waiting.popleft())
        _, run = running.pop(_run_in_lanes([stretch for stretch, _ in running], step))
        if (following := next(run, None)) is not None:
            waiting.appendleft((following, run))
    waiting.extend(running)


def _run_in_lanes(stretches: Sequence[Stretch], step: int) -> int:
    """A lane that is left over repeats the work of another."""
    addresses = np.array([stretch.address for stretch in stretches])
    worlds = np.resize([stretch.world.address for stretch in stretches], LANES)
    return int(_run_until_one_ends(stretches[0], addresses, step, worlds.ctypes.data))


@kernel
def _run_until_one_ends(example: Any, addresses: np.ndarray, step: int, worlds: int) -> int:
    """Gives the place of the stretch that has ended. The others can go on from where they are.

    Each waits at its stop for the others, so that they take the same branches and the processor foresees it.
    """
    while True:
        for lane in range(len(addresses)):
            short_loop()
            stretch = at_address(example, addresses[lane])
            stretch.world.status[0].stop = stop = _run_until_step(stretch)
            if stop == ARRIVED:
                return lane
        while _take_steps(example, addresses, step, worlds):
            pass


@kernel_inline
def _take_steps(example: Any, addresses: Any, step: int, worlds: int) -> bool:
    """One for each that is short of its stop. True if any still is."""
    is_explicit = goes_on = False
    for lane in range(len(addresses)):
        short_loop()
        world = at_address(example, addresses[lane]).world
        if is_stepping(world.status[0]):
            is_explicit |= plan_step(world)
    if is_explicit:
        call_address(step, (worlds,))
    for lane in range(len(addresses)):
        short_loop()
        world = at_address(example, addresses[lane]).world
        if is_stepping(world.status[0]):
            finish_step(world)
            goes_on |= is_stepping(world.status[0])
    return goes_on


@kernel_inline
def _run_until_step(stretch: Any) -> float:
    """Run as far as needs no step of the plant. Gives the time to step towards, or `ARRIVED` at the end."""
    world, cursor = stretch.world, stretch.cursor[0]
    while cursor.update < cursor.stop and not world.status[0].escaped:
        update, row = cursor.update, cursor.update - cursor.first
        stop = approach(world, update, stretch.applied, stretch.noise[row], stretch.readings)
        if stop != ARRIVED or world.status[0].escaped:
            return stop
        for index in range(stretch.states.shape[1]):
            short_loop()
            stretch.states[update, index] = world.work[MEASURED, index]
        if cursor.controller != 0:
            _control(stretch, update, stretch.inputs[row])
        cursor.update += 1
    return ARRIVED


@kernel_inline
def _control(stretch: Any, update: int, inputs: np.ndarray) -> None:
    for index in range(stretch.readings.shape[1]):
        short_loop()
        inputs[index] = stretch.readings[update, index]
    call_address(stretch.cursor[0].controller, (stretch.memory, inputs, stretch.outputs))
    for index in range(stretch.commands.shape[1]):
        short_loop()
        stretch.commands[update, index] = stretch.outputs[index]
    cursor = stretch.cursor[0]
    if cursor.fault == 0:
        cursor.fault, cursor.fault_at = stretch.outputs[stretch.commands.shape[1]], update
    if stretch.lock_states.shape[1]:
        stretch.lock_states[update, 0] = stretch.outputs[len(stretch.outputs) - 1]
    for index in range(stretch.loads.shape[1]):
        short_loop()
        stretch.applied[update, index] = stretch.outputs[index] + stretch.loads[update, index]
    for index in range(stretch.log.shape[1]):
        short_loop()
        stretch.log[update, index] = stretch.watched[index]

"""What a core costs, and what its multipliers buy."""

import math
from typing import NamedTuple

from codesign.board.project.files import firmware_hdl
from codesign.board.project.plan import Plan
from codesign.datapath.program import Program
from codesign.datapath.rounding import rounding_bounds
from codesign.datapath.schedule import most_multipliers
from codesign.export.hdl import core_hdl
from codesign.export.stimuli import synthetic_inputs
from codesign.export.synthesis import Resources, fmax, resources
from codesign.gateware.core import Core, dedicated_core
from codesign.gateware.description import MODULE
from codesign.sim.activity import Toggles, count_toggles
from codesign.sim.run import core_inputs, run
from codesign.sim.score import score
from codesign.sim.targets import Task, target_table

_TOGGLE_UPDATES, _WANDERING_UPDATES = 200, 4000


class Cost(NamedTuple):
    resources: Resources
    #: None where the stand-in's largest device is too small.
    fmax_hz: float | None
    #: Of the core alone, even where the rest is of the whole firmware.
    toggles: Toggles
    #: For each actuator, the bound on rounding over the ranges that the signals used.
    rounding: dict[str, float]


class TradeOff(NamedTuple):
    multipliers: int
    latency_clocks: int
    min_period_clocks: int
    #: The closed-loop error; infinite where control is lost. None with no plant, or too long a schedule.
    rmse: float | None


def can_run(core: Core) -> bool:
    return core.model.design.plant is not None and bool(core.model.design.tasks)


def core_cost(core: Core, task: Task = None, seed: int = 0) -> Cost:
    verilog, clock = core_hdl(core, "verilog"), core.model.design.timing.clock
    behaviour = _at_work(core, task, seed)
    return Cost(resources(verilog, MODULE), fmax(verilog, MODULE, clock, core.ports), *behaviour)


def firmware_cost(plan: Plan, task: Task = None, seed: int = 0) -> Cost:
    """Of all the firmware but the vendor's IP."""
    verilog, top = firmware_hdl(plan)
    behaviour = _at_work(plan.core, task, seed)
    return Cost(resources(verilog, top), fmax(verilog, top, plan.layout.clock_hz), *behaviour)


def _at_work(core: Core, task: Task, seed: int) -> tuple[Toggles, dict[str, float]]:
    """Toggles and rounding bounds under control, or else on inputs that wander over the training range."""
    inputs, settled = synthetic_inputs(core, _WANDERING_UPDATES, seed)["gentle"], _TOGGLE_UPDATES
    if can_run(core):
        trace = run(core, target_table(core.model.design, task), seed=seed)
        if trace.escaped_at is None:
            inputs, settled = core_inputs(core, trace), trace.scored.start
    program = Program(core.datapath)
    program.run(inputs, watch=True)
    stretch = inputs[: settled + _TOGGLE_UPDATES][-2 * _TOGGLE_UPDATES :]
    return count_toggles(core, stretch, len(stretch) // 2), rounding_bounds(core.datapath, program.range_used)


def trade_offs(core: Core, task: Task = None, seed: int = 0) -> list[TradeOff]:
    """Every number of multipliers. The codes are the same for all, so only latency changes the error."""
    design = core.model.design
    table = target_table(design, task) if can_run(core) else None
    errors: dict[int, float] = {}
    rows = []
    for count in range(1, most_multipliers(core.datapath) + 1):
        shared = dedicated_core(core.datapath, count)
        fits = shared.min_period_clocks <= design.timing.period_clocks
        if fits and table is not None and shared.latency_clocks not in errors:
            result = score(run(shared, table, seed=seed), core.model)
            errors[shared.latency_clocks] = result.rmse if result.stable else math.inf
        error = errors.get(shared.latency_clocks) if fits else None
        rows.append(TradeOff(count, shared.latency_clocks, shared.min_period_clocks, error))
    return rows

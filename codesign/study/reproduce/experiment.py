"""The paper's whole experiment: train three controllers in each trial, and measure them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import count, product
from typing import Any, NamedTuple

import numpy as np

from codesign.control.training import train
from codesign.design import Design
from codesign.errors import InputError
from codesign.law import Model
from codesign.plant import plant_dynamics
from codesign.sim.loop import Progress
from codesign.sim.targets import target_table
from codesign.study.reproduce.domain import Domain, measure_domain
from codesign.study.reproduce.gains import Curves, measure_gain
from codesign.study.reproduce.published import CONTROLLERS, TASKS, TRAJECTORY_GAINS
from codesign.study.reproduce.sawtooth import SAMPLE_RATES, Latency, sawtooth_latency
from codesign.study.simulation import Result, simulate
from codesign.workers import Workers

_LOWEST_GAINS = {"linear": -2, "one-step": -1, "two-step": -1}
#: On every curve. K = 1 is on the edge of stability, where a coarse grid would otherwise have its best.
_NEARLY_ONE = 0.95


class Grid(NamedTuple):
    """Where to measure: the spacing of K on the curves and in the domain, and the latencies added."""

    curve_step: float
    domain_step: float
    added_latencies: tuple[float, ...]


FULL = Grid(0.05, 0.1, (0.0, 0.5e-6, 1e-6, 2e-6, 3e-6, 4e-6, 5e-6))
QUICK = Grid(0.2, 0.2, (0.0, 2e-6))


@dataclass(frozen=True, eq=False)
class Reproduction:
    """All that was measured. Each mapping is by controller, unless it says otherwise."""

    design: Design
    seeds: range
    models: dict[str, list[Model]]
    curves: dict[str, Curves]
    domains: dict[str, Domain]
    #: By task, the first trial's one-step runs.
    examples: dict[str, Result]
    sawtooth: list[Latency]


def check_bench(design: Design) -> None:
    """Refuse a design on which the paper's experiment makes no sense."""
    remedy = "reproduce repeats the paper's experiment; leave out the design, or use sweep for another plant"
    units = [[each.unit for each in channels.values()] for channels in (design.controls, design.actuators)]
    if units != [["V"], ["A"]]:
        raise InputError(f"{design.document.source} does not control one voltage with one current: {remedy}")
    if missing := [task for task in TASKS if task not in design.tasks]:
        raise design.error("tasks", f"there is no task '{missing[0]}': {remedy}")
    if design.terms is None:
        raise design.error("controller.terms", "every trial needs the same terms; list them")
    plant_dynamics(design)
    for task in TASKS:
        target_table(design, task)


def reproduce(design: Design, seeds: range, grid: Grid, workers: Workers, progress: Progress) -> Reproduction:
    added = np.array(grid.added_latencies)
    gains = {
        name: (np.union1d(_gains(name, grid.curve_step), [_NEARLY_ONE]), _gains(name, grid.domain_step))
        for name in CONTROLLERS
    }
    total = sum(len(seeds) + len(fine) + len(added) * len(coarse) for fine, coarse in gains.values())
    done = count(1)

    def each(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
        """The function's result for every combination of its arguments."""
        results = []
        for result in workers.map(function, product(*arguments)):
            results.append(result)
            progress(next(done) / total)
        return results

    models, curves, domains = {}, {}, {}
    for name, (fine, coarse) in gains.items():
        models[name] = each(_trained, [design], [name], seeds)
        trials = dict(zip(seeds, models[name], strict=True))
        curves[name] = Curves(fine, np.stack(each(measure_gain, [trials], fine), axis=2))
        held = np.reshape(each(measure_domain, [trials], coarse, added), (len(coarse), len(added), -1))
        domains[name] = Domain(coarse, added, held.T)
    sawtooth = [sawtooth_latency(design, rate, seeds[0]) for rate in SAMPLE_RATES]
    shown = models["one-step"][0].with_gain(curves["one-step"].safe_gain_near(TRAJECTORY_GAINS[0]))
    examples = {task: simulate(shown, task, engine="fast", seed=seeds[0]) for task in TASKS}
    return Reproduction(design, seeds, models, curves, domains, examples, sawtooth)


def _gains(controller: str, step: float) -> np.ndarray:
    lowest = _LOWEST_GAINS[controller]
    return np.linspace(lowest, 1, round((1 - lowest) / step) + 1).round(9) + 0.0


def _trained(design: Design, controller: str, seed: int) -> Model:
    """One seed gives each controller the same recording."""
    return train(design.with_settings({"controller.method": controller}), seed=seed, assess=False)

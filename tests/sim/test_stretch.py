"""Runs that are advanced together, against the same runs alone."""

from dataclasses import replace

import numpy as np
import pytest

from codesign.datapath.program import Program
from codesign.design.expression import FUNCTIONS
from codesign.gateware.core import build_core
from codesign.plant import plant_dynamics
from codesign.plant.work import LANES, STATE
from codesign.sim import loop, stretch
from codesign.sim.run import Setup, run_many
from codesign.sim.targets import target_table
from tests.support import SHORT_RUN, reference_model

WITH_A_POLE = {"plant.equations.V1": "(V1/Rn - g + v)/C1", "plant.equations.v": "(u - v)/tau"}
#: For each kind of plant, what all its runs have, and what sets one apart.
KINDS = {
    "plain": ({}, [{"plant.tolerance": 1e-9}, {"controller.gain": -3}, {"run.duration": "1.7 ms"}]),
    "escaping": ({}, [{"plant.parameters.Rn": 300}, {"plant.parameters.C1": 0}]),
    "converters": (
        {"sensors.V1.filter": "300 kHz"},
        [{"sensors.V2.rate": "70 kHz"}, {"actuators.u.slew": 50}, {"timing.dac_latency": "7 us"}],
    ),
    "stiff": (WITH_A_POLE | {"plant.parameters.tau": "1 us"}, [{"plant.parameters.tau": "1 ps"}]),
    "delayed": ({"plant.equations.I": "(V2(t - 3 us) - Rm*I)/L + u(t - 8 us)"}, []),
    "disturbed": ({"disturbances.hum": {"actuator": "u", "noise": "2 uA", "cutoff": "5 kHz"}}, []),
    "adapting": ({"core.adapt": True}, []),
}


def setup(settings, seed=0, engine="fast"):
    core = build_core(reference_model(SHORT_RUN | settings))
    design = core.model.design
    return Setup(core, target_table(design), plant_dynamics(design), engine, seed)


def outcome(trace):
    learned = None if trace.learned is None else trace.learned.tolist()
    return trace.readings.tolist(), trace.commands.tolist(), trace.escaped_at, trace.imprecise, learned


@pytest.fixture
def lanes_in_use(monkeypatch):
    """How many runs there were in each call of the compiled code."""
    counts, advance = [], stretch._run_in_lanes
    monkeypatch.setattr(stretch, "_run_in_lanes", lambda *all: counts.append(len(all[0])) or advance(*all))
    return counts


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_in_a_lane_is_the_run_alone(kind, lanes_in_use):
    shared, own = KINDS[kind][0] | {"sensors.*.bits": 24}, [*KINDS[kind][1], {}, {}, {}]
    setups = [setup(shared | settings, seed) for seed, settings in enumerate(own)]
    together = list(run_many(setups))
    assert lanes_in_use[0] == len(setups)
    assert list(map(outcome, together)) == [outcome(each.run()) for each in setups]
    assert any(trace.escaped_at is not None for trace in together) == (kind == "escaping")


def every_operation():
    """A rate of change for each function, and one for the operators."""
    arguments = {1: "0.5 + V1/4", 2: "1 + V1/4, V2", 3: "V1, V2, 0.2"}
    rates = [
        f"{name}({arguments[operation.arity]}{' + 1' * (name == 'acosh')})"
        for name, operation in FUNCTIONS.items()
    ]
    rates.append("(V1**3 + V2**-2 % 0.3 + 2**V1 + abs(V2)**0.5 + 1e3*t) if V1 > 0 or not V2 <= 0.1 else -V1")
    return {f"plant.equations.s{index}": rate for index, rate in enumerate(rates)} | {"plant.tolerance": 0.01}


@pytest.mark.parametrize("settings", [{}, every_operation()], ids=["circuit", "every operation"])
def test_the_states_are_the_same_to_the_last_bit(settings, lanes_in_use):
    setups = [setup(settings | {"plant.parameters.Rn": 3100 + n}, n) for n in range(LANES)]
    together, alone = ([each._loop() for each in setups] for _ in range(2))
    stretch.run_together(
        (each.bench.dynamics, each.bench.stretches(each.chunks(), each.engine.address, each.engine.memory))
        for each in together
    )
    assert lanes_in_use[0] == LANES
    for one, other in zip(together, alone, strict=True):
        assert other.run().escaped_at is None
        assert np.array_equal(one.bench.world.work[STATE], other.bench.world.work[STATE])


def test_long_equations_are_run_alone(lanes_in_use):
    long = {f"plant.equations.s{index}": f"V1*s{index} + V2" for index in range(60)}
    setups = [setup(long, seed) for seed in range(3)]
    assert list(map(outcome, run_many(setups))) == [outcome(each.run()) for each in setups]
    assert not lanes_in_use


def test_runs_share_targets_and_noise_only_if_theirs_are_the_same():
    first = setup({})
    changes = {"controller.gain": 0.5}, {"run.control_on": "1 ms"}, {"sensors.V1.range": [-2, 2]}
    setups = [replace(setup(settings), table=first.table) for settings in changes]
    setups += [
        first,
        replace(first, seed=1),
        replace(first, table=first.table / 2),
        replace(first, engine="float"),
    ]
    assert list(map(outcome, run_many(setups))) == [outcome(each.run()) for each in setups]


def test_a_run_does_not_depend_on_its_neighbours_or_on_how_it_is_cut(lanes_in_use, monkeypatch):
    others = [{"controller.gain": 0.05 * n} for n in range(10)] + [KINDS["stiff"][0], {"core.adapt": True}]
    setups = [setup(settings, n, "fast" if n % 3 else "float") for n, settings in enumerate(others)]
    alone = [outcome(each.run()) for each in setups]
    monkeypatch.setattr(loop, "_CHUNK", 130)
    for chosen in slice(None), slice(None, None, -1), slice(1, None, 2), slice(2):
        assert list(map(outcome, run_many(setups[chosen]))) == alone[chosen]
    assert max(lanes_in_use) == LANES


def test_only_operations_that_many_updates_share_are_compiled(monkeypatch):
    compiled, original = [], Program.compile
    monkeypatch.setattr(Program, "compile", lambda program: (compiled.append(program), original(program)))
    setups = [*(setup({}, seed) for seed in range(3)), setup({"sensors.*.bits": 10})]
    updates = setups[0].core.model.design.run_updates[2]
    monkeypatch.setattr("codesign.sim.engines._UPDATES_WORTH_COMPILING", 2 * updates)
    together = list(map(outcome, run_many(setups)))
    assert [program.datapath for program in compiled] == [each.core.datapath for each in setups[:3]]
    assert together == [outcome(each.run()) for each in setups]

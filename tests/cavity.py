"""A cavity that is simulated apart from the product, and a lock for it whose law is written by hand."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from codesign.design import Name, Term, load_design
from codesign.law.law import law_of
from codesign.law.lock import Lock
from codesign.law.model import model_of
from codesign.law.sections import with_system
from codesign.linear.system import StateSpace

DESIGN = Path(__file__).parent / "fixtures" / "cavity.yaml"
#: In updates.
LAG = 750


def term(name, lag=0):
    return Term((Name(name, lag),))


def given_lock(settings=(), **changes):
    """A PI on the slow actuator, and a lag on the fast one. It reads its own commands, as observers do."""
    design = load_design(DESIGN, settings)
    terms = [(term("error"), np.array([0, -0.25])), (term("error", 1), np.array([0, -0.05]))]
    terms.append((term("slow", 1), np.array([0, 0.2])))
    law = law_of(design, terms, 1, integral=np.array([[0], [-0.002]]))
    lag = StateSpace(np.array([[0.99]]), np.array([[-0.001]]), np.array([[1.0], [0.0]]), np.zeros((2, 1)))
    lock = Lock(slope=1, threshold=0.12, rate=2e-4, reach=0.25, overrun=0.2, confirm=200, centres=(0.0, 0.0))
    return model_of(replace(with_system(law, [term("error")], lag), lock=lock._replace(**changes)))


class Cavity:
    """With the fixture's gains. `sidebands` is their share of the light, 12 half-widths either side."""

    def __init__(self, offset, sidebands=0.0, seed=0):
        self.offset, self.sidebands, self.beam = offset, sidebands, 1.0
        self.piezo = self.slow = 0.0
        self.rng = np.random.default_rng(seed)

    @property
    def detuning(self):
        return 6 * self.piezo + 90 * self.slow + self.offset

    def step(self, commands):
        self.piezo += (commands[0] - self.piezo) / 3
        self.slow += (commands[1] - self.slow) / LAG
        error = light = 0.0
        for place, share, sign in ((0, 1, 1), (12, self.sidebands, -1), (-12, self.sidebands, -1)):
            detuning = self.detuning - place
            error += sign * share * detuning / (1 + detuning**2)
            light += 0.8 * share / (1 + detuning**2)
        return self.beam * (np.array([error, light]) + self.rng.standard_normal(2) * [0.001, 0.002])


class Loop:
    """Runs a `Controller` on a cavity, and keeps a row for each update."""

    def __init__(self, controller, cavity):
        self.controller, self.cavity = controller, cavity
        self.readings, self.commands, self.states, self.detunings = [], [np.zeros(2)], [], []

    def run(self, updates, until=lambda: False, **flags):
        for _ in range(updates):
            self.readings.append(self.cavity.step(self.commands[-1]))
            self.commands.append(self.controller.step(self.readings[-1], 0.0, **flags))
            self.states.append(self.controller.lock_state)
            self.detunings.append(self.cavity.detuning)
            if until():
                break
        return self

    def lock(self):
        self.run(40_000, lambda: self.controller.locked)
        assert self.controller.locked
        return self.run(600)

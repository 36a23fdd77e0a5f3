"""A lock from a plant's equations, and what to expect of it."""

from codesign.control.lock.laws import Train
from codesign.control.lock.procedure import Procedure
from codesign.control.lock.simulated import MOST_UPDATES, SimulatedPlant
from codesign.control.source import Source
from codesign.design.lock import LockSettings
from codesign.errors import ToolError
from codesign.law import Model


def trained_lock(source: Source, settings: LockSettings, train: Train) -> Model:
    design = source.design
    if source.is_learned or not source.exists:
        raise design.error(
            "lock",
            "a lock is designed while the resonance is held, which needs the plant's equations or the plant "
            "itself; leave out --data and give the equations, or use 'board tune' or codesign.tune",
        )
    plant = SimulatedPlant(design, source.plants[0], source.seed)
    try:
        return Procedure(design, settings, plant, train, seed=source.seed, budget=MOST_UPDATES).run()
    except ToolError as error:
        raise design.error("lock", str(error)) from None

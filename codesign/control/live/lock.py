"""Tuning a design that has a lock. The work is that of `control.lock`, as it is for equations."""

from dataclasses import replace

import numpy as np

from codesign.control import training
from codesign.control.live.journal import Journal
from codesign.control.live.measurement import Measurement
from codesign.control.live.plant import LivePlant, stopping_on_error
from codesign.control.live.session import Reporter
from codesign.control.lock.procedure import Procedure
from codesign.design.lock import LockSettings
from codesign.law import Model


def tuned_lock(
    settings: LockSettings,
    plant: LivePlant,
    journal: Journal,
    *,
    budget: int,
    start: Model | None,
    seed: int,
    report: Reporter,
    hold: bool,
    rests_soon: bool,
) -> tuple[Measurement, list[Measurement]]:
    """The best law, and all that held. It takes seconds, so one that is interrupted keeps nothing."""
    design = journal.design

    def say(text: str) -> None:
        report(plant.updates / budget, text)

    procedure = Procedure(design, settings, plant, training.train, seed=seed, budget=budget, say=say)
    with stopping_on_error(plant):
        model = procedure.run(start and start.on(design))
        if rests_soon or not hold:
            procedure.wind_down()
        if not hold:
            plant.stop()
    journal.updates = plant.updates
    for source in dict.fromkeys(part.source for part in procedure.rows):
        parts = [part for part in procedure.rows if part.source == source]
        channels = {name: np.concatenate([part.channels[name] for part in parts]) for name in design.channels}
        journal.add(replace(parts[0], channels=channels), follows=False)
    tried = [
        Measurement(
            "a rough law" if held.is_rough else "a designed law",
            held.model,
            took_hold=True,
            tasks=dict.fromkeys(procedure.tasks or ["its mean target"], held.trace),
        )
        for held in procedure.held
    ]
    best = tried[procedure.held.index(procedure.best)]
    best.model = model
    return best, tried

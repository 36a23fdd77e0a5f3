"""The paper's three controllers: one fit to one recording, and the law that follows from it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from codesign.control.problem import Problem, Proposal
from codesign.data import Recording
from codesign.design import Design
from codesign.law import Model
from codesign.law.model import Training, full_spreads
from codesign.law.notes import Kind, as_notes
from codesign.learn.diagnosis import clipping, reasons_for_instability
from codesign.learn.fit import HORIZONS, Recipe, fit, fit_linear
from codesign.learn.selection import select_recipe
from codesign.sim.run import record


def propose(problem: Problem) -> list[Proposal]:
    design, source = problem.design, problem.source
    plant = source.plants[0] if source.response else source.dynamics
    recordings = source.recordings or [record(design, source.seed, plant)]
    model = _fitted(design, recordings)
    reasons = reasons_for_instability(model, recordings, settles=True)
    doubts = () if reasons else as_notes(reasons_for_instability(model, recordings), Kind.DOUBT)
    facts = model.training.warned([*clipping(design, recordings), *reasons, *doubts])
    return [Proposal.final(replace(model, training=facts))]


def _fitted(design: Design, recordings: Sequence[Recording]) -> Model:
    if design.controller.method == "linear":
        return fit_linear(design, recordings)
    recipe = _recipe(design)
    if design.terms is not None:
        return fit(design, recordings, replace(recipe, by_site=bool(design.site_terms)))
    recipe, ranking = select_recipe(design, recordings, recipe.method, recipe.horizon)
    model = fit(design, recordings, recipe)
    return replace(model, training=replace(model.training, ranking=ranking))


def _recipe(design: Design) -> Recipe:
    method, horizon = design.controller.method, design.controller.horizon
    return Recipe(
        method, horizon or HORIZONS[method], design.terms or (), design.signals, design.controller.ridge
    )


def smallest_model(design: Design) -> Model:
    """With the terms that the design lists, if any, as if each used its full range and mattered equally."""
    known = design.controller.method in ("one-step", "two-step") and design.terms and not design.site_terms
    recipe = _recipe(design) if known else Recipe("linear", 1, ())
    spreads = full_spreads(design, recipe.signals, recipe.terms)
    peaks = {term.factors[0].name: spread.high for term, spread in spreads.items() if term.degree == 1}
    spans = np.array([sensor.span for sensor in design.controls.values()])[:, None]
    mixing = np.eye(len(spans), len(design.actuators)) / [a.span for a in design.actuators.values()]
    return Model(
        design=design,
        method=recipe.method,
        horizon=recipe.horizon,
        signals=dict(recipe.signals),
        terms=recipe.terms,
        weights=spans / np.array([np.prod([peaks[name] for name, _ in t.factors]) for t in recipe.terms]),
        input_gain=spans * mixing,
        gain=np.zeros((len(spans), len(spans))),
        spreads=spreads,
        training=Training(0.0, 0.0, 0 * mixing),
    )

"""Integral action that works: the strongest gentle one for a law that has none, or has lost it in tuning."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codesign.control.frequency.response import BINS, Response
from codesign.control.search.objective import Objective
from codesign.law.law import Law
from codesign.law.linearised import Slopes, delay_factors


class _Settings(NamedTuple):
    #: Shares of a steady error that are removed in an update. A law's own should reach the third.
    rates: tuple[float, ...] = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4)
    #: What one that is ten times quicker is worth, since a run is too short to show the tail that a slow one
    #: leaves; and the most that any may add to the cost. Under the last rate, a law has none worth the name.
    tenfold: float = 0.1
    bearable: float = 0.3


_SETTINGS = _Settings()


def with_working_integral(law: Law, objective: Objective) -> Law:
    """Tuning may take an integral to nothing or past it, since its run is too short to show the drift."""
    is_in_state = law.state is not None and not law.integral.any()
    if is_in_state or not law.design.controller.integral:
        return law
    steady = _steady_gain(law, objective.conditions.responses[0][0])
    if steady is None:
        return law
    own = np.linalg.eigvals(-steady @ law.integral).real.min()
    if own >= _SETTINGS.rates[2] or (before := objective.evaluate(law)) is None:
        return law
    spans = np.array([actuator.span for actuator in law.design.actuators.values()])
    inverse = spans[:, None] * np.linalg.pinv(steady * spans)
    # Adding to the integral moves every one of its rates by as much.
    laws = {
        rate: replace(law, integral=law.integral - (rate - own) * inverse)
        for rate in _SETTINGS.rates
        if rate > own
    }
    costs = {rate: result.cost for rate, each in laws.items() if (result := objective.evaluate(each))}
    bearable = [rate for rate, cost in costs.items() if cost < before.cost + _SETTINGS.bearable]
    if working := [rate for rate in bearable if rate >= _SETTINGS.rates[2]] or bearable[:1]:
        return laws[min(working, key=lambda rate: costs[rate] - _SETTINGS.tenfold * np.log10(rate))]
    return laws[min(costs)] if costs and own < _SETTINGS.rates[-1] / 3 else law


def _steady_gain(law: Law, response: Response) -> np.ndarray | None:
    """From the integrator's state to the controlled variables, with the rest of the loop closed.

    None if the lowest frequency shows none, as where the plant blocks a constant command.
    """
    linear = Slopes(law, response.values).of(replace(law, integral=0 * law.integral))
    lowest, gains = np.array([1 / BINS]), response.gains[1]
    numerator, denominator = linear.fraction(delay_factors(linear.lags, lowest), lowest)
    steady = gains[law.design.control_columns] @ np.linalg.pinv(denominator[0] - numerator[0] @ gains)
    is_steady = np.linalg.norm(steady.imag, axis=1) < np.linalg.norm(steady.real, axis=1) / 2
    return steady.real if is_steady.all() else None

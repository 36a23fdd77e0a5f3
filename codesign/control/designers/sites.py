"""The automatic design for many controlled variables, whose time grows about as their number.

Each gets a few terms from its neighbours. Trials in closed loop choose a few settings, the same for all,
since the search would take too long to tune every weight.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from codesign.control.designers import pid
from codesign.control.designers.grid import best_along
from codesign.control.designers.linearising import with_integral
from codesign.control.designers.tuned_pid import PID
from codesign.control.frequency.loop import measure_loop
from codesign.control.frequency.response import Approach
from codesign.control.problem import ON_TWINS, Problem, Proposal, Use, excite_enough, ideal_for, nothing_fits
from codesign.control.search.candidate import Candidate, switched_on
from codesign.control.search.explanation import explained
from codesign.control.search.finish import core_within_limits, is_too_slow, with_handover
from codesign.control.search.gain_margin import first_with_gain_margin
from codesign.control.search.loops import USUAL_GAIN_MARGIN
from codesign.control.search.references import reference
from codesign.control.search.rig import Rig, latest_start, settling
from codesign.control.source import Source
from codesign.data import Recording
from codesign.design import Design, Name, Term
from codesign.design.terms import MAX_LAG
from codesign.errors import InputError
from codesign.law import Model
from codesign.law.features import unclipped, with_signals
from codesign.law.law import Columns, Law, target_of
from codesign.law.model import within_preview
from codesign.learn.diagnosis import check_inputs_vary
from codesign.learn.fit import spreads_in
from codesign.learn.neighbours import neighbourhoods
from codesign.learn.sparse_fit import SiteOrders, SparseFits
from codesign.linear.margins import Margins, worst_margins
from codesign.sim.loop import Progress


class Settings(NamedTuple):
    """The first five are a `SiteOrders`."""

    horizon: int
    lags: int = 0
    slack: float = 0.1
    coupled: bool = False
    first_weight: float = 1.0
    gain: float = 0.6
    #: The share of a steady error that integral action takes away in a horizon.
    integral: float = 0.02
    #: Of a PID, in Wu^-1 for each horizon: its derivative, and the feed-forward of the target's change.
    derivative: float = 0.0
    feed_forward: float = 1.0


class _Rules(NamedTuple):
    #: Horizons count from the dead time.
    horizons: tuple[int, ...] = (1, 2, 3, 4, 6, 8, 12)
    slacks: tuple[float, ...] = (0.01, 0.03, 0.1, 0.3, 1.0)
    first_weights: tuple[float, ...] = (0.1, 1.0)
    gains: tuple[float, ...] = (0.0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 0.95)
    integrals: tuple[float, ...] = (0.02, 0.05, 0.1, 0.2, 0.4)
    derivatives: tuple[float, ...] = (0.0, 0.15, 0.4, 0.8)
    feed_forwards: tuple[float, ...] = (0.1, 0.5, 1.0)
    #: One more multiplier at each site must lower the error by this share.
    price: float = 0.08
    #: A target is extrapolated from its change over this many times as long, so a step is passed by little.
    baseline: int = 4
    most_passes: int = 3
    peak_sensitivity: float = 2.5
    disk_margin: float = 0.38
    #: The factor on the cost of a loop that settles at neither end of the targets' range.
    unsettled: float = 10.0


_RULES = _Rules()
#: The least cost of a law that is over the budget of multipliers, which is more than that of any other.
_OVER_BUDGET = 1e6
#: If no choice has a core that fits, so many of the cheapest candidates are built.
_FALLBACKS = 3


def propose(problem: Problem) -> list[Proposal]:
    """On the plant, by experiment; or else fitted to the recordings, and tried on their twins."""
    design, rig, source = problem.design, problem.rig, problem.source
    dead = rig.dead_times(dict.fromkeys(design.actuators, 0))

    def standard_error(design: Design, recordings: Sequence[Recording]) -> float:
        try:
            return max(
                each.standard_error
                for each in neighbourhoods(design, unclipped(rig.design, recordings), dead)
            )
        except InputError:
            return math.inf

    if source.recordings:
        recordings, note = list(source.recordings), ON_TWINS
        check_inputs_vary(design, recordings)
    else:
        recordings, note = excite_enough(rig, standard_error)
    problem.progress(0.1)
    return [Proposal.final(_SiteDesigner(rig, recordings, dead, [note]).model(source, problem.progress))]


class _SiteDesigner:
    def __init__(self, rig: Rig, recordings: list[Recording], dead: dict[str, int], notes: list[str]) -> None:
        self.rig, self.recordings, self.dead, self.notes = rig, recordings, dead, notes
        design, usable = rig.design, unclipped(rig.design, recordings)
        self.reference, self.is_pid = reference(design, recordings), design.controller.method == "pid"
        self.ideal = ideal_for(design, self.reference)
        given, self.budget = design.controller.horizon, design.controller.selection.multipliers
        horizons = [given] if given else [max(dead.values()) + horizon for horizon in _RULES.horizons]
        self.fits = SparseFits(design, neighbourhoods(design, usable, dead), usable, dead, horizons)
        self.options: dict[str, Sequence] = {
            "gain": _RULES.gains,
            "integral": _RULES.integrals if design.controller.integral else (0.0,),
            "horizon": horizons,
        }
        if self.is_pid:
            self.options |= {"derivative": _RULES.derivatives, "feed_forward": _RULES.feed_forwards}
        else:
            self.options |= {"slack": _RULES.slacks, "lags": range(self.fits.most_lags + 1)}
            if within_preview(design, max(horizons)) < max(horizons):
                self.options["feed_forward"] = (0.0, 1.0)
            self.options |= {"coupled": (False, True)} if self.fits.is_coupled else {}
        self.judge = rig.judge(self.ideal, self.reference, 0)
        self.costs: dict[Settings, float] = {}
        self.under_control: list[Recording] = []
        self.trials = 0

    def model(self, plant: Source, progress: Progress) -> Model:
        lags = {self.fits.most_lags} if self.is_pid else {0, self.fits.most_lags}
        horizons, integral = self.options["horizon"][:4], self.options["integral"][0]
        starts = [Settings(horizon, lag, integral=integral) for horizon in horizons for lag in sorted(lags)]
        best = self._descend(min(starts, key=self._cost), passes=1)
        progress(0.4)
        self._identify_under(best)
        if self.budget and not self.is_pid and self._cost(self._descend(best)) >= _OVER_BUDGET:
            self.options["integral"], best = (0.0,), best._replace(integral=0.0)
        progress(0.7)
        series = self._ever_gentler(best)
        ranked = self._ranked(series)
        others = sorted(self.costs, key=self._cost)[:_FALLBACKS]
        chosen = next(filter(None, map(self._candidate, [*ranked, *others])), None)
        if chosen is None:
            raise self._refusal()
        if (asked := self.rig.design.controller.gain_margin) > USUAL_GAIN_MARGIN:
            gentler = map(self._candidate, chain(ranked[1:], series))
            chosen = first_with_gain_margin(chosen, asked, plant, gentler)
        progress(0.9)
        return explained(chosen, self.trials, self.rig, self.reference, self.recordings, self.notes)

    def _refusal(self) -> InputError:
        design, counts = (
            self.rig.design,
            [_multiplications(p.law) for p in map(self._proposal, self.costs) if p],
        )
        if self.budget and min(counts, default=0) > self.budget:
            return design.error(
                "controller.selection.multipliers",
                f"the smallest law that was found needs {min(counts)} multiplications; raise this, or share "
                "multipliers over time with core.multipliers",
            )
        return nothing_fits(design)

    def _proposal(self, settings: Settings) -> Proposal | None:
        model = self.fits.model(SiteOrders._make(settings[: len(SiteOrders._fields)]))
        if model is None:
            return None
        model = replace(model, design=self.ideal, gain=settings.gain * np.eye(len(model.gain)))
        proportional = (1 - settings.gain) * model.inverse_input_gain
        integral = settings.integral / settings.horizon * proportional
        if self.is_pid:
            return Proposal(Use.CANDIDATE, model, self._pid(model, settings, proportional, integral), PID)
        law = with_integral(model, model.lookahead, -integral) if settings.integral else model.law
        if model.lookahead < model.horizon and settings.feed_forward:
            law = with_integral(model, model.lookahead, -integral)
            law = law.on(self.ideal, _extrapolation(model, settings.feed_forward))
        return Proposal(Use.CANDIDATE, model, law)

    def _pid(self, model: Model, settings: Settings, p: np.ndarray, i: np.ndarray) -> Law:
        inverse, updates = model.inverse_input_gain, model.horizon
        pole = np.full((len(p), 1), pid.rough_pole(updates) if settings.derivative else 0.0)
        gains = pid.Gains(p, i, settings.derivative * updates * inverse, pole)
        level = np.array([self.recordings[0].channels[name].mean() for name in self.ideal.actuators])
        law = pid.with_feed_forward(pid.pid_law(self.ideal, gains, level, model.lookahead), updates + 1)
        # The columns of the present targets, and of the newest ones; or with no preview, of earlier ones.
        count, change = len(model.gain), settings.feed_forward * (1 - pole) * inverse
        change = change if law.lookahead else -change
        law.weights[:, 1 + 2 * count : 1 + 3 * count] -= change
        law.weights[:, -count:] += change
        return law

    def _cost(self, settings: Settings) -> float:
        """The error on a probe, with the price of the multipliers."""
        if settings not in self.costs:
            proposal, cost = self._proposal(settings), math.inf
            if proposal is not None:
                count = _multiplications(proposal.law)
                cost = self.judge(proposal.law) * (1 + _RULES.price) ** (count / len(self.ideal.controls))
                if self.budget and count > self.budget:
                    cost = _OVER_BUDGET * count / self.budget + cost / (1 + cost)
                self.trials += 1
            self.costs[settings] = cost
        return self.costs[settings]

    def _descend(self, settings: Settings, passes: int = _RULES.most_passes) -> Settings:
        for _ in range(passes):
            before = settings
            for key, options in self.options.items():
                settings = best_along(settings, key, options, self._cost)
            if 0 in self.options["gain"]:
                # K = 0 saves a multiplier, and with a longer horizon it may be as gentle.
                plain = best_along(
                    settings._replace(gain=0.0), "horizon", self.options["horizon"], self._cost
                )
                settings = min(settings, plain, key=self._cost)
            if settings == before:
                break
        return settings

    def _identify_under(self, settings: Settings) -> None:
        """Record with dither under this law, where the plant is to work, for all later fits."""
        best = self._proposal(settings)
        more = self.rig.record_under(best.law, self.reference, 1, best.model) if best else []
        if usable := unclipped(self.rig.design, more):
            self.under_control = more
            self.fits.add(usable)
            self.costs.clear()
            self.options = {"first_weight": _RULES.first_weights, **self.options}
            self.notes.append(f"Identified {self.rig.name} in closed loop too, with dither, in 1 round.")

    def _ranked(self, series: Iterator[Settings]) -> list[Settings]:
        """Those up to the first that has the usual margins, by their penalised costs."""
        costs = {}
        for settings in series:
            shortfall = _shortfall(self._margins(settings))
            costs[settings] = self._cost(settings) * shortfall**4
            if shortfall == 1:
                break
        return sorted(costs, key=costs.__getitem__)

    def _ever_gentler(self, settings: Settings) -> Iterator[Settings]:
        """The best, and then the best with each greater K."""
        while True:
            settings = self._descend(settings)
            yield settings
            if not (gains := [gain for gain in self.options["gain"] if gain > settings.gain]):
                return
            self.options["gain"], settings = gains, settings._replace(gain=gains[0])

    def _margins(self, settings: Settings) -> Margins | None:
        """The worst at the ends of the targets' range. None if it settles at neither."""
        if (proposal := self._proposal(settings)) is None:
            return None
        design, (centre, amplitude) = self.rig.design, self.reference[:2]
        approach = Approach(0 if self.rig.is_twin else latest_start(design), 2 * settling(design))
        measured = (
            measure_loop(proposal.law, self.rig.plants[0], centre + end * amplitude, approach)
            for end in (-1, 1)
        )
        loops = [loop for loop in measured if loop]
        return worst_margins(loops) if loops else None

    def _candidate(self, settings: Settings) -> Candidate | None:
        """With a bumpless start if that does no harm. None if its core is beyond the design's limits."""
        if (proposal := self._proposal(settings)) is None or self._cost(settings) >= _OVER_BUDGET:
            return None
        design, updates = self.rig.design, settling(self.rig.design)
        model, law = proposal.model, proposal.law
        parts = [with_signals(part, model.signals) for part in (*self.recordings, *self.under_control)]
        dead_time = {name: n * design.timing.update for name, n in self.dead.items()}
        facts, spreads = replace(model.training, dead_time=dead_time), spreads_in(parts, model.terms)
        model = replace(
            model, design=design, method=design.controller.method, spreads=spreads, training=facts
        )
        is_safe = law.is_tuned and not self.rig.is_twin
        for each in (with_handover(law, self.rig, self.reference, updates, is_safe=is_safe), law):
            model = replace(model, tuned=each if each.is_tuned else None)
            if (core := core_within_limits(model)) is not None and (each is law or not is_too_slow(core)):
                proposal = proposal._replace(law=each)
                return switched_on(model, proposal, self._cost(settings), self.rig, self.reference, updates)
        return None


def _extrapolation(model: Model, share: float) -> Columns:
    """From the newest target that is known, along its slope, to the horizon."""
    lag = min(_RULES.baseline * (model.horizon - model.lookahead), MAX_LAG)
    weights = share * (model.horizon - model.lookahead) / lag * model.inverse_input_gain
    for name, column in zip(model.design.controls, weights.T, strict=True):
        yield Term((Name(target_of(name)),)), column
        yield Term((Name(target_of(name), lag),)), -column


def _shortfall(margins: Margins | None) -> float:
    """The factor by which the margins miss the usual ones."""
    if margins is None:
        return _RULES.unsettled
    return max(
        USUAL_GAIN_MARGIN / margins.gain_margin,
        margins.peak_sensitivity / _RULES.peak_sensitivity,
        _RULES.disk_margin / margins.disk_margin,
        1.0,
    )


def _multiplications(law: Law) -> int:
    """The most that it takes. Shared partial products, and weights that round to nothing, may save some."""
    weights = np.hstack([law.weights[:, 1:], *(law.target_weights or ()), law.integral])
    return int(np.count_nonzero(weights)) + sum(max(feature.degree - 1, 0) for feature in law.features)

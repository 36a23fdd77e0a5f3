"""From a setting to a compensator: the best of some LQG designs, refined, reduced, and given feed-forward."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load at first use.

from codesign.control.designers.observer.setting import Setting
from codesign.control.designers.observer.specification import load_for, specification
from codesign.control.search.loops import USUAL_GAIN_MARGIN
from codesign.control.search.structure import lookahead_for
from codesign.linear.anti_windup import anti_windup
from codesign.linear.compensator import Compensator, Tap
from codesign.linear.h2 import optimised, reduced
from codesign.linear.h2_cost import Loops, Specification
from codesign.linear.lqg import kalman_gain, lqg, regulator
from codesign.linear.system import StateSpace


class _Settings(NamedTuple):
    #: The LQG designs: so many prices on the command; input noises, as shares of that which an innovation is
    #: worth; and distrusts of the sensors.
    prices: int = 7
    input_noises: tuple[float, ...] = (0.0, 1.0, 30.0)
    distrusts: tuple[float, ...] = (0.0, 2.0, 10.0)
    #: The shares of a steady error that a first integrator may remove in an update.
    integrals: tuple[float, ...] = (1e-2, 1e-3, 1e-4, 1e-5)
    #: So many designs are refined for a few iterations, and the best for many.
    starts: int = 3
    rough: int = 6
    full: int = 40
    #: A sensitivity that stays over its bound by this factor gets room of this much over what it reached.
    unmet: float = 1.06
    relief: float = 1.15
    #: The last refinement is made at most so often, until no pole beyond this radius hides this excess.
    looks: int = 4
    sharp: float = 0.97
    met: float = 1.01
    #: The share of the error that a multiplication must remove.
    price: float = 0.001
    #: An inverse response is previewed for so many of its time constants, but at most so many updates.
    time_constants: float = 7.0
    longest_preview: int = 300
    #: Beyond so many updates from the response time, the targets' taps grow further apart by this factor.
    dense: int = 6
    spacing: float = 1.25


_SETTINGS = _Settings()


class Synthesis:
    def __init__(self, setting: Setting) -> None:
        self.setting, self._relief = setting, 1.0
        self._load = load_for(setting, np.zeros(setting.channels.actuators))

    def rough(self) -> Compensator | None:
        """Feedback that holds the plant, or None."""
        starts = self._starts
        return starts[0].compensator if starts else None

    def best(self) -> Compensator | None:
        if not self._starts:
            return None
        self._load = load_for(self.setting, self._commands_under_disturbances(self._starts[0]))
        spec = self._spec(USUAL_GAIN_MARGIN)
        starts = (optimised(Loops(spec, start.compensator), _SETTINGS.rough) for start in self._starts)
        loops = optimised(min(starts, key=lambda each: each.cost), _SETTINGS.full)
        if loops.excess > _SETTINGS.unmet:
            self._relief = loops.excess * _SETTINGS.relief
            spec = self._spec(USUAL_GAIN_MARGIN)
            others = [loops.compensator, *(start.compensator for start in self._lqgs(spec))]
            starts = (optimised(Loops(spec, each), _SETTINGS.rough) for each in others)
            loops = optimised(min(starts, key=lambda each: each.cost), _SETTINGS.full)
        return self._with_targets(reduced(loops, self._price(loops)).compensator)

    def for_gain_margin(self, compensator: Compensator, margin: float) -> Compensator:
        """A peak may have been left between the frequencies, so it is then looked for at the loop's poles."""
        poles: list[complex] = []
        for turn in range(_SETTINGS.looks):
            poles += [
                pole for pole in compensator.poles_with(self.setting.models[0]) if abs(pole) > _SETTINGS.sharp
            ]
            loops = Loops(self._spec(margin, self.lookahead, poles), compensator)
            if turn and loops.excess < _SETTINGS.met:
                break
            compensator = optimised(loops, _SETTINGS.full // 2).compensator
        return compensator

    def anti_windup(self, compensator: Compensator) -> StateSpace | None:
        spec, weights = self._spec(USUAL_GAIN_MARGIN), compensator.weights.copy()
        weights[compensator.states.stop :] = 0.0
        answer = Loops(spec, replace(compensator, weights=weights)).answer
        return anti_windup(self.setting.models[0], compensator, spec.frequencies, answer)

    def _price(self, loops: Loops) -> float:
        """Of a multiplication. The design's slack is shared among them."""
        slack = self.setting.design.controller.selection.slack or 0
        return max(_SETTINGS.price, np.log1p(slack) / loops.compensator.size)

    def _spec(
        self, margin: float, lookahead: int | None = None, poles: Iterable[complex] = ()
    ) -> Specification:
        return specification(self.setting, self._load, margin, self._relief, lookahead, poles)

    @cached_property
    def _starts(self) -> list[Loops]:
        return self._lqgs(self._spec(USUAL_GAIN_MARGIN))

    def _lqgs(self, spec: Specification) -> list[Loops]:
        """The best few that hold every model, with an integrator."""
        # An LQG has no integrator yet, so the first ranking leaves out the loads.
        prices = [each for each in spec.prices if not each.shares[:, spec.rounding.stop :].any()]
        plain = [Loops(spec._replace(prices=prices), each) for each in self._designs(spec)]
        found: list[Loops] = []
        for loops in sorted(plain, key=lambda each: each.cost):
            if len(found) < _SETTINGS.starts and loops.is_stable:
                held = (Loops(spec, each) for each in self._with_integrators(loops))
                found += sorted((each for each in held if each.is_stable), key=lambda each: each.cost)[:1]
        return found

    def _designs(self, spec: Specification) -> Iterator[Compensator]:
        model, channels = self.setting.models[0], self.setting.channels
        sizes = np.linalg.norm(spec.gains[0][:, channels.controls], axis=(1, 2))
        # The plant's gain at a slow, and at a quick crossover.
        slow, quick = (np.median(sizes[abs(np.log(spec.frequencies / f)) < 1]) + 1e-12 for f in (0.002, 0.2))
        errors, feedbacks, gains = np.eye(channels.sensors)[list(channels.controls)], [], []
        for root in np.geomspace(min(slow, quick) / 10, max(slow, quick) * 10, _SETTINGS.prices):
            with suppress(ValueError):  # LinAlgError is one.
                feedbacks.append(regulator(model, errors, root**2))
        for noise, distrust in product(_SETTINGS.input_noises, _SETTINGS.distrusts):
            with suppress(ValueError):
                gains.append(kalman_gain(model, (noise + 1e-3) / np.sqrt(slow * quick), distrust))
        for feedback, gain in product(feedbacks, gains):
            with suppress(ValueError):
                yield lqg(model, channels, feedback, gain)

    def _with_integrators(self, loops: Loops) -> Iterator[Compensator]:
        setting, compensator = self.setting, loops.compensator
        if not setting.has_integral:
            yield compensator
            return
        rows, errors = (
            [compensator.states.stop + n for n in setting.main],
            range(setting.channels.first_error, setting.channels.total),
        )
        compensator = compensator.with_taps(list(map(Tap, errors)), rows)
        undoing = -np.linalg.pinv(
            (loops.spec.gains[0, 0, setting.channels.controls] @ loops.answer[0])[:, setting.main].real
        )
        for share in _SETTINGS.integrals:
            weights = compensator.weights.copy()
            weights[rows, -len(errors) :] = share * undoing
            yield replace(compensator, weights=weights)

    def _commands_under_disturbances(self, loops: Loops) -> np.ndarray:
        sensors, actuators, controls = self.setting.channels
        return np.sqrt(loops.powers[len(controls) :][:actuators, :sensors].sum(axis=1))

    @cached_property
    def lookahead(self) -> int:
        """As far as there is preview. An inverse response needs its commands well before the target moves."""
        setting, model = self.setting, self.setting.models[0]
        wanted = lookahead_for(max(model.dead) + 2)
        if setting.reference.is_moving and not setting.spare:
            c = model.c[list(setting.channels.controls)]
            pencil = np.block([[model.a, model.b], [c, np.zeros((len(c), len(model.dead)))]])
            zeros = scipy.linalg.eigvals(pencil, np.diag(np.arange(len(pencil)) < model.order).astype(float))
            rates = np.log(abs(zeros[np.isfinite(zeros) & (abs(zeros) > 1)]))
            wanted = max(
                wanted,
                max(model.dead)
                + round(min(_SETTINGS.time_constants / rates.min(initial=np.inf), _SETTINGS.longest_preview)),
            )
        preview = setting.design.controller.preview
        return min(wanted, wanted if preview is None else preview)

    def _with_targets(self, compensator: Compensator) -> Compensator:
        channels, newest = self.setting.channels, self.lookahead
        quick = min(max(self.setting.models[0].dead) + 1, newest)
        far = np.round(_SETTINGS.dense * _SETTINGS.spacing ** np.arange(24)).astype(int)
        offsets = [*range(-_SETTINGS.dense, _SETTINGS.dense), *far, *-far]
        leads = {0, newest, *(quick + n for n in offsets if -2 * _SETTINGS.dense < quick + n <= newest)}
        targets = range(channels.first_target, channels.first_error)
        compensator = compensator.with_taps(
            [Tap(n, -int(lead)) for lead in sorted(leads) for n in targets], slice(channels.actuators)
        )
        compensator = compensator.with_taps(
            [Tap(n, -lead) for lead in (0, quick) for n in targets], compensator.states
        )
        loops = Loops(self._spec(USUAL_GAIN_MARGIN, newest), compensator)
        loops = reduced(optimised(loops, _SETTINGS.rough, feedback=False), self._price(loops), feedback=False)
        return self.for_gain_margin(loops.compensator, USUAL_GAIN_MARGIN)

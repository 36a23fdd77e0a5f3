"""Measuring a live plant's frequency response in guarded trials, with the loop open or closed.

Each actuator gets the injection in turn. It starts weak, and its lines grow until they stand out of the noise
or would take too much of the room to some limit.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codesign.control.frequency.loop import loop_at
from codesign.control.frequency.response import BINS, Response
from codesign.control.live.journal import Journal
from codesign.control.live.measurement import INJECTION, Measurement
from codesign.control.live.periodic import Answer, Estimate, Multisine, estimate, multisine, stepped_sines
from codesign.control.live.plant import LivePlant, columns_of, stopping_on_error, tuning_trial, why_tripped
from codesign.control.live.sensors import excitation_guard, strongest_excitation
from codesign.control.live.session import Reporter, Session
from codesign.control.live.supervisor import Supervisor
from codesign.data.response import FrequencyResponse, NoiseSpectrum, converter_lags, hold
from codesign.design import Design
from codesign.design.waveforms import excitation_levels
from codesign.errors import InputError, ToolError
from codesign.law import Model
from codesign.linear.margins import Loop
from codesign.sim.loop import Progress
from codesign.sim.targets import Task, target_table
from codesign.sim.trial import Outcome
from codesign.units import show


class _Settings(NamedTuple):
    #: The updates in a cycle of the lowest frequency, unless that is given; and the fewest in a period.
    slowest: int = 1024
    quickest: int = 16
    #: A stepped sine repeats after about so many updates, or after one cycle.
    sine: int = 128
    #: In cycles an update. Up to here, aliases move the response of a plant that lags by under 0.3 dB.
    highest: float = 0.1
    #: The periods that are measured, after one or `slowest` updates in which the plant settles.
    periods: int = 8
    fewest_periods: int = 3
    #: The injection fades in and out over this share of that time.
    fade: float = 0.25
    #: It starts at this share of the strongest excitation. A trip divides it by the second figure.
    first: float = 1 / 32
    after_trip: float = 4.0
    tries: int = 4
    #: The factors by which its lines may change from one try to the next, and the error that they aim at.
    growths: tuple[float, ...] = (8, 4, 2, 1, 1 / 2, 1 / 4)
    error: float = 0.004
    #: With a greater error at most lines, a sensor does not answer.
    unmoved: float = 0.3
    #: The share of its room that a reading may take, an error, and a command or its rate.
    of_readings: float = 0.5
    of_error: float = 0.25
    of_commands: float = 0.7
    #: In open loop a trial trips this near to an end of a sensor's range, as a share of that.
    edge: float = 0.02
    #: The most updates in which a controller takes hold.
    taking_hold: int = 6000


_SETTINGS = _Settings()
SIGNALS = ("multisine", "sine")
#: A point with more coherence than this is good to 0.5 dB and 3 degrees.
COHERENT = 0.95
_MOST_POINTS = 2000


class Sweep(NamedTuple):
    """What is to be measured. Frequencies are in hertz."""

    low: float | None = None
    high: float | None = None
    points: int = 60
    signal: str = "multisine"

    def injections(self, design: Design, longest_trial: int) -> list[Multisine]:
        """Or an InputError."""
        period = design.timing.update
        most = math.floor(longest_trial / (1 + _SETTINGS.fewest_periods + _SETTINGS.fade)) - 1
        high = _SETTINGS.highest if self.high is None else self.high * period
        low = min(1 / _SETTINGS.slowest, high / 10) if self.low is None else self.low * period
        low = max(low, 1 / most) if self.low is None else low
        if self.signal not in SIGNALS:
            raise InputError(f"the signal is {self.signal!r}; use {' or '.join(SIGNALS)}")
        if not (isinstance(self.points, int | np.integer) and 2 <= self.points <= _MOST_POINTS):
            raise InputError(f"{self.points!r} points are asked for; give from 2 to {_MOST_POINTS:,}")
        if not 0 < low < high <= 0.5 + 1e-9:
            raise InputError(
                f"the frequencies go from {show(low / period, 'Hz')} to {show(high / period, 'Hz')}; they "
                f"must rise from above zero to at most half the update rate, {show(0.5 / period, 'Hz')}"
            )
        if round(1 / low) > most:
            raise InputError(
                f"a trial has at most {longest_trial:,} updates, too few for {show(low / period, 'Hz')}; "
                f"start from {show(1.01 / most / period, 'Hz')}, or on a board raise board.table_rows and "
                "board.capture_rows"
            )
        if self.signal == "sine":
            return stepped_sines(min(_SETTINGS.sine, most // 3), low, high, self.points)
        # A narrow band needs closer harmonics than those of its lowest frequency.
        cycles = math.ceil(low * min(max(self.points / (high - low), _SETTINGS.quickest), most / 2))
        return [multisine(min(round(cycles / low), most), low, high, self.points)]

    def updates(self, design: Design) -> int:
        """Roughly those that it takes."""
        each = (_SETTINGS.slowest + _SETTINGS.periods * i.period for i in self.injections(design, 1 << 40))
        return _SETTINGS.tries // 2 * len(design.actuators) * sum(each)


class LoopResponse(NamedTuple):
    """The Bode data of a running loop."""

    loop: Loop
    #: At each of its frequencies: for the actuator that shows least, in the sensor that shows it best.
    coherence: np.ndarray


def measure_response(
    design: Design,
    plant: LivePlant,
    sweep: Sweep,
    *,
    latency: Callable[[], float],
    report: Reporter,
    model: Model | None = None,
    task: Task = None,
    seed: int = 0,
) -> FrequencyResponse:
    """From rest and back to rest. A `model` holds the plant meanwhile, at the mean of the task's targets.

    `latency` tells the time from a reading to its command, which on a board depends on the trials' program.
    """
    injections = sweep.injections(design, plant.longest_trial)
    session = Session(plant, Journal(design, None, ""), 1 << 40, seed, lambda _, text: report(0.0, text))
    with stopping_on_error(plant):
        try:
            player = _open_loop(session) if model is None else _held(session, model.on(design), task)
            measured = _measured(design, player, injections, session.rng, lambda share: report(share, ""))
            response = measured.of_plant(design, latency(), plant.name)
        finally:
            with suppress(Exception):  # The first error is the one to tell, and the plant rests anyway.
                session.wind_down(model.on(design) if model else excitation_guard(design, [], ()))
    plant.stop()
    return response


def loop_response(
    plant: LivePlant, model: Model, set_point: np.ndarray, progress: Progress | None = None
) -> LoopResponse:
    """Of a model that holds the plant at this set point, and goes on to, up to half the update rate.

    It raises a ToolError if the trials trip. Where the coherence is low, the loop's gain is as unsure.
    """
    design = model.design
    bound = np.array(design.trip_errors)

    def play(added: np.ndarray) -> Outcome:
        targets = np.tile(set_point, (len(added), 1))
        return plant.run(tuning_trial(model, targets, added, bound, design.board.trip_after))

    sweep = Sweep(high=0.5 / design.timing.update, points=100)
    player, rng = _Player(play, plant.longest_trial, _ends(design, set_point)), np.random.default_rng(0)
    measured = _measured(design, player, sweep.injections(design, plant.longest_trial), rng, progress)
    response = Response(set_point, measured.means, measured.estimate.values, measured.frequencies * BINS)
    return LoopResponse(loop_at(model.law, response), measured.estimate.coherence.max(axis=1).min(axis=1))


@dataclass
class _Player:
    #: Runs a trial, given a row of changes to the commands for each update.
    play: Callable[[np.ndarray], Outcome]
    longest_trial: int
    #: The low and the high value that each channel must keep within.
    ends: np.ndarray
    #: In open loop: how far the commands' centre is from rest, and whether a trip may move it nearer.
    offset: np.ndarray | float = 0.0
    may_move: bool = False
    remedy: str = "lower excitation.rms, or raise board.trip_error"


def _ends(design: Design, set_point: np.ndarray | None = None) -> np.ndarray:
    sensors = [np.clip(sensor.bounds, *sensor.rails) for sensor in design.sensors.values()]
    ends = np.array([*sensors, *(actuator.reach for actuator in design.actuators.values())]).T
    if set_point is not None:
        most = np.array(design.trip_errors) * _SETTINGS.of_error / _SETTINGS.of_readings
        own = design.control_columns
        ends[:, own] = np.clip(ends[:, own], set_point - most, set_point + most)
    return ends


def _open_loop(session: Session) -> _Player:
    design = session.design
    reach = np.array([sensor.reach for sensor in design.controls.values()]).T
    if (first := session.look(None, reach.mean(axis=0))) is None:
        raise ToolError("the plant's first readings are not numbers; check its sensors")
    # A sensor that rests at an end of its range, as an empty tank's does, cannot trip there.
    edge = _SETTINGS.edge * np.ptp(reach, axis=0) * [[1], [-1]]
    window = np.where(abs(first - reach) > 2 * abs(edge), reach + edge, reach - edge)
    rest, ends = np.array([actuator.rest_value for actuator in design.actuators.values()]), _ends(design)

    def play(changes: np.ndarray) -> Outcome:
        middle = np.tile(window.mean(axis=0), (len(changes), 1))
        commands = np.clip(rest + changes, *ends[:, len(design.sensors) :])
        outcome = session.run(tuning_trial(None, middle, commands, np.ptp(window, axis=0) / 2))
        if outcome.tripped and not session.plant.bring_back():
            session.wind_down(excitation_guard(design, [], ()))
            session.steady(None, middle[0], len(changes) // _SETTINGS.periods, np.inf)
        return outcome

    remedy = "give a model that holds the plant, or an excitation.centre at which it stays in range"
    offset = excitation_levels(design)[0] - rest
    return _Player(play, session.plant.longest_trial, ends, offset, design.excitation.centre is None, remedy)


def _held(session: Session, model: Model, task: Task) -> _Player:
    design, result = session.design, Measurement("the model", model)
    set_point = target_table(design, task, resample=True).mean(axis=0)
    supervisor = Supervisor(session, set_point)
    session.check(model)
    supervisor.take_hold(result, _SETTINGS.taking_hold)
    if not result.took_hold:
        raise ToolError(f"the model did not take hold, since {'; '.join(result.trips.values())}; tune it")

    def play(added: np.ndarray) -> Outcome:
        outcome = supervisor.run(result, INJECTION, np.tile(set_point, (len(added), 1)), added)
        return outcome._replace(lost=None if supervisor.is_held else outcome.ending)

    return _Player(play, session.plant.longest_trial, _ends(design, set_point))


class _Measured(NamedTuple):
    #: In cycles an update.
    frequencies: np.ndarray
    estimate: Estimate
    #: The working point.
    means: dict[str, float]

    def of_plant(self, design: Design, latency: float, name: str) -> FrequencyResponse:
        period, found = design.timing.update, self.estimate
        hertz = self.frequencies / period
        return FrequencyResponse(
            frequencies=hertz,
            values=found.values / hold(hertz, period, latency)[:, None, None] / converter_lags(design, hertz),
            inputs=tuple(design.actuators),
            sensors=tuple(design.sensors),
            coherence=found.coherence,
            noise=tuple(NoiseSpectrum(hertz, np.sqrt(power * period)) for power in found.noise.T),
            source=f"the response of {name}",
        )


def _measured(
    design: Design,
    player: _Player,
    injections: list[Multisine],
    rng: np.random.Generator,
    progress: Progress | None,
) -> _Measured:
    sizes, actuators = _SETTINGS.first * strongest_excitation(design), range(len(design.actuators))
    longest, parts = max(injection.period for injection in injections), list[Estimate]()
    settling = max(longest, min(_SETTINGS.slowest, player.longest_trial // _SETTINGS.periods))
    for injection in injections:
        answers = []
        for actuator in actuators:
            amplitudes = sizes[actuator] * injection.flat(rng)
            answer, _, sizes[actuator] = _best_try(design, player, injection, actuator, amplitudes, settling)
            answers.append(answer)
            if progress:
                progress((len(parts) + len(answers) / len(actuators)) / len(injections))
        parts.append(estimate(answers, len(design.sensors), actuators))
    return _Measured(
        np.concatenate([injection.lines / injection.period for injection in injections]),
        Estimate(*map(np.concatenate, zip(*parts, strict=True))),
        dict(zip(design.channels, answer.means.tolist(), strict=True)),
    )


class _Try(NamedTuple):
    answer: Answer
    #: At each line, as a share of the response.
    errors: np.ndarray
    #: The injection's.
    rms: float

    @property
    def cost(self) -> float:
        return float(np.log(self.errors + _SETTINGS.error).mean())


def _best_try(
    design: Design,
    player: _Player,
    injection: Multisine,
    actuator: int,
    amplitudes: np.ndarray,
    settling: int,
) -> _Try:
    """Of a few. On a plant that distorts, that is not the strongest."""
    tries: list[_Try] = []
    for _ in range(_SETTINGS.tries):
        wave = injection.wave(amplitudes)
        changes, steady = _table(design, player, wave, actuator, settling)
        outcome = player.play(changes)
        if outcome.tripped:
            is_lost = bool(outcome.error or outcome.lost or (outcome.fault and not outcome.fault.of_limits))
            if is_lost or tries:
                break
            amplitudes = amplitudes / _SETTINGS.after_trip
            player.offset = player.offset / (2 if player.may_move else 1)
            continue
        rows, is_lost = columns_of(outcome.trace, design.channels)[steady], False
        whole, late = (
            _try(design, Answer(injection, part), actuator, wave)
            for part in (rows, rows[-_SETTINGS.fewest_periods * len(wave) :])
        )
        tries.append(best := min(whole, late, key=lambda each: each.cost))
        wanted = np.maximum(best.errors / _SETTINGS.error, _SETTINGS.growths[-1])
        for growth in _SETTINGS.growths:
            factors = np.minimum(wanted, growth)
            is_weak = injection.wave(amplitudes * factors).std() <= strongest_excitation(design)[actuator]
            if is_weak and _fits(design, player, best.answer, factors):
                break
        room = (player.longest_trial - _SETTINGS.fewest_periods * len(wave)) / (1 + _SETTINGS.fade)
        if _is_settling(rows, len(wave)) and wanted.max() > 2 and 2 * settling < room:
            settling = min(steady.stop, math.floor(room) - 1)
        elif growth >= 1 and np.quantile(factors, 0.9) < 2:
            break
        amplitudes = amplitudes * factors
    if is_lost or not tries:
        raise ToolError(f"the measurement tripped, since {why_tripped(outcome)}; {player.remedy}")
    return min(tries, key=lambda each: each.cost)


def _try(design: Design, answer: Answer, actuator: int, wave: np.ndarray) -> _Try:
    errors = estimate([answer], len(design.sensors), [actuator]).errors[:, :, 0]
    # A sensor that this actuator does not move would ask for ever more.
    typical = np.median(errors, axis=0)
    return _Try(answer, errors[:, typical <= max(typical.min(), _SETTINGS.unmoved)].max(axis=1), wave.std())


def _is_settling(rows: np.ndarray, period: int) -> bool:
    """Whether some channel changed clearly more after its first period than before its last."""
    changes = rows[period:] - rows[:-period]
    return bool(np.any(changes[:period].std(axis=0) > 2 * changes[-period:].std(axis=0)))


def _table(
    design: Design, player: _Player, wave: np.ndarray, actuator: int, settling: int
) -> tuple[np.ndarray, slice]:
    """The changes to the commands, which fade in and out; and the rows that are measured."""
    fade = math.ceil(_SETTINGS.fade * settling)
    periods = min((player.longest_trial - settling - fade) // len(wave), _SETTINGS.periods)
    steady = slice(settling, settling + periods * len(wave))
    rows = np.arange(steady.stop + fade)
    changes = np.zeros((len(rows), len(design.actuators))) + player.offset
    changes[:, actuator] += wave[rows % len(wave)]
    shares = np.clip(np.minimum(rows, rows[::-1]) / fade, 0, 1)
    return changes * (1 - np.cos(np.pi * shares))[:, None] / 2, steady


def _fits(design: Design, player: _Player, answer: Answer, factors: np.ndarray) -> bool:
    """Whether each channel would keep to its share of the room, with the lines so many times as strong."""
    sensors, actuators = design.sensors.values(), design.actuators.values()
    waves = answer.injection.wave(answer.at(answer.injection.lines) * factors[:, None])
    shares = [_SETTINGS.of_readings] * len(sensors) + [_SETTINGS.of_commands] * len(actuators)
    # What hardly moves needs no room, as a cooler does that is off.
    least = [*(4 * sensor.noise_floor for sensor in sensors), *(abs(each.step) for each in actuators)]
    rooms = np.maximum((player.ends - answer.means) * [[-1], [1]] * shares, least)
    rates = _SETTINGS.of_commands * design.timing.update * np.array([each.usable_rate for each in actuators])
    steps = abs(np.diff(waves[:, len(sensors) :], axis=0)).max(axis=0)
    return bool(np.all([-waves.min(axis=0), waves.max(axis=0)] <= rooms) and np.all(steps <= rates))

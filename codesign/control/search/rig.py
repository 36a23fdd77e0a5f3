"""The plant as on a test rig: one can drive it and read its sensors, and see nothing else of it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np

from codesign.control.search.references import Reference, like_the_tasks, probe
from codesign.data import Recording
from codesign.design import Design
from codesign.design.waveforms import excitation_levels, excitation_table, filtered_noise
from codesign.gateware.core import Core
from codesign.law import Model
from codesign.law.law import Law, law_of
from codesign.learn.dead_time import MAX_DEAD_TIME
from codesign.plant import Dynamics
from codesign.regression import column_rms, rms
from codesign.sim.engines import FastEngine
from codesign.sim.float_engine import FloatEngine
from codesign.sim.run import excite
from codesign.sim.simulator import Scenario, Simulator, with_ideal_converters
from codesign.sim.trace import escape_message


class Lengths(NamedTuple):
    """In updates."""

    #: A probe is long enough for a dozen moves of the fastest targets, and is scored in parts.
    probe: int = 3000
    parts: int = 6
    #: A task is scored for so long, and a plant that nothing disturbs, after the longest settling.
    task: int = 4000
    calm: int = 1000
    #: What a candidate gets to take hold in, and the longest that a plant is left to itself before.
    settling: int = 200
    longest_settling: int = 1000
    latest_start: int = 1500
    #: In which a twin is led from its own path to the targets.
    easing: int = 100
    #: A plant that runs away is recorded in bursts. A shorter one holds no row of a regression.
    shortest_burst: int = 12
    most_bursts: int = 200


LENGTHS = Lengths()
#: Each use of the seed has a stream of its own, apart from those of `record` and of scored runs.
_EXCITE, _RECORD, _JUDGE, _CAPTURE, _TASKS = 11, 12, 13, 14, 18
#: Probes are told apart by number: those of the rounds come first.
FINAL_DRAW = 100
#: Taking hold can need commands far beyond the recorded ones, where a twin is no guide. So a run that is lost
#: on one is tried again from earlier switch-ons, at these shares of the time.
STARTS_ON_TWIN = (1.0, 0.8, 0.6, 0.4)
#: How far dither shakes the plant, in noise floors of its sensors.
_DITHER = 12.0
#: How far past the recordings a twin is taken to hold, as a share of their range.
_MARGIN = 0.1
#: A pulse is this share of the way from rest to mid-range. It is felt above the integrator's errors, and the
#: answer has begun at a share of its early peak.
_PULSE, _FELT, _BEGUN = 0.2, 1e-4, 0.05
#: The finest converters whose codes fit the words of a run in open loop.
_RECORDED_BITS = 30
#: The cost of a run in which the plant escaped, in amplitudes of the target.
_LOST = 100.0


@dataclass(frozen=True)
class Rig:
    design: Design
    #: The plant; or several that it might be, all of which a controller must suit.
    plants: tuple[Dynamics, ...]
    seed: int
    #: The most updates for which a plant is left to itself before a trial, unless capture is on trial.
    patience: int = LENGTHS.latest_start
    #: Of twins with products, the recordings. Away from those, as after a large command, they are no guide.
    recordings: Sequence[Recording] = ()
    #: Trials that have run the free plant already. Each entry keeps alive the objects whose ids are its key.
    _switch_ons: dict[tuple, tuple[list[Simulator], Reference]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @property
    def is_twin(self) -> bool:
        return self.plants[0].is_twin

    @property
    def extrapolates(self) -> bool:
        return bool(self.recordings)

    @property
    def name(self) -> str:
        return "the learned twin" if self.is_twin else "the plant"

    def within(self, recordings: Sequence[Recording]) -> "Rig":
        """The rig whose trials start before the idle plant leaves the recordings' range, as a twin's must."""
        rest = np.tile(
            [actuator.rest_value for actuator in self.design.actuators.values()], (LENGTHS.latest_start, 1)
        )
        idle = excite(self.design, rest, [self.seed, _EXCITE], self.plants[0]).recording
        inside = np.ones(len(idle), bool)
        for name in self.design.sensors:
            seen = np.concatenate([part.channels[name] for part in recordings])
            middle, reach = (seen.max() + seen.min()) / 2, (0.5 + _MARGIN) * np.ptp(seen)
            inside &= abs(idle.channels[name] - middle) < reach
        return replace(self, patience=max(int(inside.cumprod().sum()), LENGTHS.shortest_burst))

    def excited(self, strength: float = 1.0, cutoff: float | None = None) -> list[Recording]:
        """The design's excitation, or a stronger and wider one. A plant that runs away gets short bursts."""
        design, seed, pieces = self.design, self.seed, []
        if cutoff is not None:
            sizes, seed = (excitation_levels(design)[1] * strength).tolist(), seed + 1000 * round(strength)
            design = design.with_settings(
                {"excitation.rms": sizes, "excitation.cutoff": cutoff, "excitation.order": 2}
            )
        table = excitation_table(design, seed)
        for burst, first in enumerate(_burst_starts(len(table))):
            commands = np.roll(table, -first, axis=0)
            trace = excite(design, commands, [self.seed, _EXCITE, burst], self.plants[0])
            pieces += _usable(design, trace.recording, 0, trace.escaped_at is not None)
            if trace.escaped_at is None or sum(map(len, pieces)) >= len(table):
                break
        if not pieces and cutoff is None:
            remedy = "check the equations and the sensors' ranges"
            raise design.error("plant", f"{escape_message(trace)}, too soon to learn from; {remedy}")
        return pieces

    def start(self, rng: np.random.Generator) -> int:
        """A random moment at which to switch on."""
        return round(min(latest_start(self.design), self.patience) * rng.uniform(0.1, 1))

    def trials(self, design: Design, scenario: Scenario, core_clocks: int | None = None) -> list[Simulator]:
        return [Simulator(design, p, self._eased(design, p, scenario), core_clocks) for p in self.plants]

    def _eased(self, design: Design, plant: Dynamics, scenario: Scenario) -> Scenario:
        """Where twins extrapolate, the targets set out from the free twin's path, and join the scenario's.

        An error then says how well a law controls, and only `switch_ons` whether it takes hold.
        """
        if not self.extrapolates or self.patience < LENGTHS.latest_start:  # That path would lead away.
            return scenario
        joined = min(scenario.start + LENGTHS.easing, len(scenario.targets))
        idle = Scenario(scenario.targets[:joined], joined, scenario.seed, disturbances=scenario.disturbances)
        free = Simulator(design, plant, idle).run(FloatEngine(law_of(design, [])), 0)
        if free.escaped:
            return scenario
        gone = np.clip((np.arange(joined) - scenario.start) / LENGTHS.easing, 0, 1)
        targets = scenario.targets.copy()
        targets[:joined] += free.errors * np.cos(np.pi / 2 * gone[:, None]) ** 2
        return scenario._replace(targets=targets)

    def dead_times(self, from_data: dict[str, int]) -> dict[str, int]:
        """Estimates from noisy data, made exact by the answer to a pulse, since a run can be repeated."""
        ideal = with_ideal_converters(self.design, bits=_RECORDED_BITS)
        rests = np.array([actuator.rest_value for actuator in ideal.actuators.values()])
        commands = np.tile(rests, (MAX_DEAD_TIME + 5, 1))
        steady, found = excite(ideal, commands, [self.seed], self.plants[0]).recording, dict(from_data)
        for index, (name, actuator) in enumerate(ideal.actuators.items()):
            pulsed = commands.copy()
            pulsed[0, index] += _PULSE * (actuator.middle - rests[index] or actuator.span)
            moved = excite(ideal, pulsed, [self.seed], self.plants[0]).recording
            rows = min(len(steady), len(moved))
            changes = [
                (moved.channels[c][:rows] - steady.channels[c][:rows]) / s.span
                for c, s in ideal.controls.items()
            ]
            answer = abs(np.array(changes)).max(axis=0)
            if (felt := np.flatnonzero(answer > _FELT * answer.max(initial=0.0))).size:
                answer = answer[: max(from_data[name], felt[0]) + 4]
                found[name] = max(int(np.argmax(answer > _BEGUN * answer.max())) - 1, 0)
        return found

    def judge(self, design: Design, reference: Reference, draw: int) -> Callable[[Law], float]:
        """Gives a law's RMS error on one probe, in amplitudes of the target.

        It is the geometric mean over parts of the run, so that a part beyond the actuators' reach does not
        hide the others.
        """
        scenario, first = self._probing(reference, np.random.default_rng([self.seed, _JUDGE, draw]))
        trials = self.trials(design, scenario)

        def cost(law: Law) -> float:
            engine, logs = FloatEngine(law), []
            for trial in trials:
                engine.load(law)
                outcome = trial.run(engine, law.lookahead)
                if outcome.escaped:
                    return _LOST * (2 - len(outcome.errors) / len(scenario.targets))
                squares = (outcome.errors[first:] / reference.amplitude).reshape(
                    LENGTHS.parts, -1, len(reference.amplitude)
                ) ** 2
                logs.append(np.log(squares.mean(axis=1) + 1e-18).mean() / 2)
            return float(np.exp(np.mean(logs)))

        return cost

    def on_the_tasks(self, core: Core, reference: Reference) -> float:
        """The mean logarithm of the RMS errors in fixed point: half pooled, and half each by itself."""
        rng, first, logs = np.random.default_rng([self.seed, _TASKS]), LENGTHS.longest_settling, []
        for table in like_the_tasks(self.design, reference, rng, first + LENGTHS.task):
            start = self.start(rng)
            scenario = Scenario(
                np.pad(table, ((start, 0), (0, 0)), "edge"), start, [int(rng.integers(2**32))]
            )
            for trial in self.trials(self.design, scenario, core.latency_clocks):
                outcome = trial.run(FastEngine(core, trips=False), core.model.lookahead)
                scored = outcome.errors[start + first : len(scenario.targets) - core.model.lookahead]
                errors = _LOST * reference.amplitude if outcome.escaped else column_rms(scored) + 1e-300
                logs.append(
                    np.log([rms(errors), *errors]) @ [len(errors), *np.ones(len(errors))] / (2 * len(errors))
                )
        return float(np.mean(logs))

    def holding(self, law: Law, reference: Reference, *, disturbed: bool = True) -> float:
        """The RMS error in amplitudes: in the middle of the targets' range, or undisturbed at a set point."""
        start = self.start(np.random.default_rng([self.seed, _TASKS]))
        first, plant = start + LENGTHS.longest_settling, self.plants[0]
        levels, scored = (
            (reference.centre, LENGTHS.task) if disturbed else (reference.set_points[0], LENGTHS.calm)
        )
        scenario = Scenario(
            np.tile(levels, (first + scored, 1)), start, [self.seed, _TASKS], disturbances=disturbed
        )
        trial = Simulator(law.design, plant, self._eased(law.design, plant, scenario))
        outcome = trial.run(FloatEngine(law), law.lookahead)
        return _LOST if outcome.escaped else rms(outcome.errors[first:] / reference.amplitude)

    def switch_ons(
        self, law: Law, reference: Reference, tries: int, settling: int, *, disturbed: bool = True
    ) -> np.ndarray:
        """The RMS error in amplitudes, `settling` updates after each of many switch-ons of the free plant."""
        key = id(law.design), id(reference), tries, settling, disturbed
        if key not in self._switch_ons:
            scenarios = self._switched_on(reference, tries, settling, disturbed=disturbed)
            trials = list(map(partial(Simulator, law.design), cycle(self.plants), scenarios))
            self._switch_ons[key] = trials, reference
        engine, trials, errors = FloatEngine(law), self._switch_ons[key][0], []
        outcomes = Simulator.run_all((trial, engine.copy(), law.lookahead) for trial in trials)
        for trial, outcome in zip(trials, outcomes, strict=True):
            left = outcome.errors[trial.scenario.start + settling :] / reference.amplitude
            if not (outcome.escaped or self.design.controller.integral):  # An offset is then to be expected.
                left -= left.mean(axis=0)
            errors.append(math.inf if outcome.escaped else rms(left))
        return np.array(errors)

    def _switched_on(
        self, reference: Reference, tries: int, settling: int, *, disturbed: bool
    ) -> Iterator[Scenario]:
        rng = np.random.default_rng([self.seed, _CAPTURE])
        table = probe(reference, rng, LENGTHS.probe)
        for _ in range(tries):
            start = replace(self, patience=LENGTHS.latest_start).start(rng)
            rows = rng.integers(len(table)) + np.arange(start + settling + LENGTHS.settling)
            seed = [int(rng.integers(2**32))]
            yield Scenario(table.take(rows % len(table), axis=0), start, seed, disturbances=disturbed)

    def record_under(
        self, law: Law, reference: Reference, draw: int, fit: Model | None = None
    ) -> list[Recording]:
        """On a probe. For closed-loop identification, with dither that is sized by a `fit`."""
        rng, design = np.random.default_rng([self.seed, _RECORD, draw]), law.design
        wider = reference._replace(amplitude=reference.amplitude * 1.1)
        scenario, first = self._probing(wider if fit else reference, rng)
        if fit:
            scenario, first = (
                scenario._replace(dither=_dither(fit, law, reference, scenario, rng)),
                scenario.start,
            )
        recordings = []
        for index, plant in enumerate(self.plants):
            trial = Simulator(design, plant, scenario._replace(seed=[*scenario.seed, index]))
            outcome = trial.run(FloatEngine(law, dither=True), law.lookahead)
            recordings += _usable(design, trial.recording(outcome), first, outcome.escaped)
        return recordings

    def _probing(self, reference: Reference, rng: np.random.Generator) -> tuple[Scenario, int]:
        """A run on a probe, and the first update that is scored."""
        start, table = self.start(rng), probe(reference, rng, LENGTHS.probe)
        first = start + LENGTHS.settling
        targets = np.vstack([np.tile(reference.centre, (first, 1)), table])
        return Scenario(targets, start, [int(rng.integers(2**32))]), first


def _dither(
    fit: Model, law: Law, reference: Reference, scenario: Scenario, rng: np.random.Generator
) -> np.ndarray:
    design = law.design
    floors = np.maximum(
        [sensor.noise_floor for sensor in design.controls.values()], reference.amplitude / 1000
    )
    spans = np.array([np.ptp(actuator.reach) for actuator in design.actuators.values()])
    sizes = np.minimum(_DITHER * abs(fit.inverse_input_gain) @ floors, 0.1 * spans)
    noise = filtered_noise(rng, (len(scenario.targets), len(sizes)), min(0.7 / fit.horizon, 0.45), 1)
    return noise / noise.std(axis=0) * sizes


def latest_start(design: Design) -> int:
    """The most updates for which a trial leaves the plant to itself before control."""
    return min(design.run_updates[0], LENGTHS.latest_start)


def settling(design: Design) -> int:
    """The updates that the design's runs leave a loop to settle in, within reason."""
    start, scored, _ = design.run_updates
    return int(np.clip(scored - start, LENGTHS.settling, LENGTHS.longest_settling))


def _burst_starts(length: int) -> Iterator[int]:
    """Later bursts begin at scattered places in the table, so that no two are alike."""
    return (round(length * (burst * 0.618034 % 1)) for burst in range(LENGTHS.most_bursts))


def _usable(design: Design, recording: Recording, first: int, escaped: bool) -> list[Recording]:
    """The rows from `first`; of a plant that escaped, only up to where it last was within its sensors."""
    inside = np.ones(len(recording), bool)
    for name, sensor in design.sensors.items():
        low, high = sensor.reach
        inside &= (low < recording.channels[name]) & (recording.channels[name] < high)
    stop = int(np.flatnonzero(inside).max(initial=0)) if escaped else len(recording)
    return [recording.rows(first, stop)] if stop - first >= LENGTHS.shortest_burst else []

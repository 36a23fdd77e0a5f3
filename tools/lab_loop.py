"""The linear plants of `loops/` in a loop of their own, which shares no code with the product.

A loop's file is a design with plain numbers and one task, `job`. Its disturbances are white, of unit RMS, and
held for an update. The plant starts from `plant.initial`, where `excitation.centre` would keep it.
"""

import copy
import math
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from lab_plant import HELD, Stream
from scipy import linalg, signal

FOLDER = Path(__file__).parent / "loops"
UPDATES, SCORE_FROM = 8000, 2000
#: A plant is lost once a sensor's signal is this many spans from the middle of its range.
_LOST_SPANS = 5.0
#: The recording's noise: its cutoff in cycles an update, and the share of the rows over which it fades.
_CUTOFF, _FADE = 0.25, 0.1

#: From the update's number and its readings to the commands.
Control = Callable[[int, np.ndarray], np.ndarray]


def loop_names(*, held_out: bool = False) -> list[str]:
    return sorted(path.stem for path in (FOLDER / "held_out" if held_out else FOLDER).glob("*.yaml"))


def load_loop(name: str, *, held_out: bool = False) -> "Loop":
    folder = FOLDER / "held_out" if held_out else FOLDER
    document = yaml.safe_load((folder / f"{name}.yaml").read_text("utf-8"))
    if "file" in (job := document["tasks"]["job"]):
        job["file"] = str(folder / job["file"])
    return Loop(document)


class Converters:
    """The ADCs or the DACs, with an element for each."""

    def __init__(self, channels: dict[str, dict[str, Any]]) -> None:
        self.names = list(channels)
        self.low, self.high = np.array([keys["range"] for keys in channels.values()], float).T
        self.span = self.high - self.low
        self.top = np.array([2 ** keys["bits"] - 1 for keys in channels.values()])
        self.step = self.span / (self.top + 1)
        self.noise = np.array([keys.get("noise", 0.0) for keys in channels.values()])

    def rounded(self, values: np.ndarray) -> np.ndarray:
        codes = np.floor((values - self.low) / self.step + 0.5)
        return self.low + self.step * np.minimum(np.maximum(codes, 0), self.top)


class Loop:
    """x(i+1) = a x(i) + b (u(i - delay) - centre) + e w(i), and the sensors see level + c x(i).

    If the dead time is not whole, x ends with the command that still acts for a part of the update.
    """

    def __init__(self, document: dict[str, Any]) -> None:
        self.document, self.name, self.period = document, document["name"], document["timing"]["update"]
        self.adcs, self.dacs = Converters(document["sensors"]), Converters(document["actuators"])
        self.controls = [self.adcs.names.index(name) for name in document["controller"]["controls"]]
        each = np.ones(len(self.dacs.names))
        self.centre, self.swing = (document["excitation"][key] * each for key in ("centre", "rms"))
        rests = [keys.get("rest", 0.0) for keys in document["actuators"].values()]
        self.rest = np.clip(rests, self.dacs.low, self.dacs.high)
        job = document["tasks"]["job"]
        if "file" in job:
            self.table = np.loadtxt(job["file"], delimiter=",", skiprows=1)[:, 1:]
        else:
            self.table = job["constant"] * np.ones((1, len(self.controls)))
        dead_time = round(document["timing"].get("dac_latency", 0) / self.period, 6)
        self.delay = math.floor(dead_time)
        rates, self.c, self.level = self._linearised()
        self._rates, self._dead_time = rates, dead_time
        self.a, self.b, self.e = _sampled(rates * self.period, len(each), dead_time - self.delay)
        self.c = np.pad(self.c, [(0, 0), (0, len(self.a) - len(rates))])

    @property
    def is_stable(self) -> bool:
        return bool(abs(np.linalg.eigvals(self.a)).max() < 1 - 1e-9)

    def targets(self, ahead: int = 0) -> np.ndarray:
        """A row for each update of a run."""
        return self.table[(np.arange(UPDATES) + ahead) % len(self.table)]

    def response(self, hertz: np.ndarray) -> np.ndarray:
        """From the actuators to the sensors, as a network analyser sees it."""
        count, s = len(self._rates), 2j * np.pi * hertz[:, None, None]
        a, b = np.split(self._rates[:, : count + len(self.centre)], [count], axis=1)
        late = np.exp(-s * self._dead_time * self.period)
        return self.c[:, :count] @ np.linalg.solve(s * np.eye(count) - a, b[None]) * late

    def noise_density(self, hertz: np.ndarray) -> np.ndarray:
        """Of each sensor's readings with no control, per root hertz."""
        z = np.exp(2j * np.pi * hertz * self.period)[:, None, None]
        moves = self.c @ np.linalg.solve(z * np.eye(len(self.a)) - self.a, self.e[None])
        return np.sqrt(2 * self.period * (np.sum(abs(moves) ** 2, axis=2) + self.adcs.noise**2))

    def without_plant(self) -> dict[str, Any]:
        """The design of a user who has no equations, and knows neither the disturbances nor the dead time."""
        document = copy.deepcopy(self.document)
        del document["plant"], document["disturbances"]
        document["timing"].pop("dac_latency", None)
        for sensor in document["sensors"].values():
            del sensor["measures"]
        return document

    def _linearised(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates' slopes by state, command and noise; the sensors' slopes by state; and their levels."""
        plant, noises = self.document["plant"], list(self.document["disturbances"])
        states, count = list(plant["equations"]), len(plant["equations"])
        texts = [*plant["equations"].values(), *(s["measures"] for s in self.document["sensors"].values())]
        initial = [plant.get("initial", {}).get(state, 0.0) for state in states]
        start = np.array([*initial, *self.centre, *[0.0] * len(noises)])

        def values(move: np.ndarray) -> np.ndarray:
            scope = dict(zip([*states, *self.dacs.names, *noises], start + move, strict=True))
            return np.array([eval(str(text), scope) for text in texts])

        level = values(0 * start)
        slopes = np.column_stack([values(move) - level for move in np.eye(len(start))])
        move = np.linspace(-2, 3, len(start))
        is_linear = np.allclose(values(move), level + slopes @ move) and not slopes[count:, count:].any()
        if not is_linear or abs(level[:count]).max() * self.period > 1e-9:
            raise ValueError(f"{self.name} must be linear, start at rest, and have sensors of states alone")
        return slopes[:count], slopes[count:, :count], level[count:]


def _sampled(rates: np.ndarray, actuators: int, late: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """a, b and e, from rates by the update. A command arrives the share `late` of the way through one."""
    count, width = rates.shape
    square = np.pad(rates, [(0, width - count), (0, 0)])
    a, b, e = np.split(linalg.expm(square)[:count], [count, count + actuators], axis=1)
    if not late:
        return a, b, e
    new, below = linalg.expm(square * (1 - late))[:count, count : count + actuators], [(0, actuators), (0, 0)]
    return np.pad(np.hstack([a, b - new]), below), np.vstack([new, np.eye(actuators)]), np.pad(e, below)


class LiveLoop:
    """A loop's plant, driven an update at a time. Its noises depend on the seed alone."""

    def __init__(self, loop: Loop, seed: int = 0, stream: Stream = Stream.LIVE) -> None:
        self.loop, self.updates, self._rng = loop, 0, np.random.default_rng([seed, stream])
        self.reset()

    def reset(self) -> None:
        loop = self.loop
        self._state, self._on_the_way = np.zeros(len(loop.a)), deque([0 * loop.centre] * loop.delay)
        self.lost = False
        self._sense()

    def step(self, commands: np.ndarray) -> np.ndarray:
        """Apply the commands, wait a period, and return the readings. A lost plant's readings stay."""
        loop = self.loop
        self.updates += 1
        if not self.lost:
            self._on_the_way.append(loop.dacs.rounded(commands) - loop.centre)
            noises = self._rng.standard_normal(loop.e.shape[1])
            self._state = loop.a @ self._state + loop.b @ self._on_the_way.popleft() + loop.e @ noises
            self._sense()
        return self.readings

    def _sense(self) -> None:
        adcs, signals = self.loop.adcs, self.loop.level + self.loop.c @ self._state
        self.lost = bool(abs((signals - adcs.low) / adcs.span - 0.5).max() > _LOST_SPANS)
        self.readings = adcs.rounded(signals + adcs.noise * self._rng.standard_normal(len(signals)))


class Run(NamedTuple):
    """Row i has the readings, and the commands that answer them."""

    readings: np.ndarray
    commands: np.ndarray
    #: The RMS of reading less target, over the scored updates and all controlled sensors.
    error: float
    lost: bool


def run(loop: Loop, control: Control, seed: int = 0, stream: Stream = Stream.SCORING) -> Run:
    plant = LiveLoop(loop, seed, stream)
    readings, commands = np.zeros((UPDATES, len(loop.level))), np.zeros((UPDATES, len(loop.centre)))
    for update in range(UPDATES):
        readings[update] = plant.readings
        commands[update] = control(update, plant.readings)
        plant.step(commands[update])
    errors = (readings[:, loop.controls] - loop.targets())[SCORE_FROM:]
    return Run(readings, loop.dacs.rounded(commands), math.sqrt(np.mean(errors**2)), plant.lost)


def is_enabled(update: int) -> bool:
    return update >= HELD


def excitation(loop: Loop, seed: int = 0) -> np.ndarray:
    """A column for each actuator: uniform noise of the design's RMS, low-passed, that fades in and out."""
    white = np.random.default_rng([seed, Stream.RECORDING, 1]).uniform(-1, 1, (len(loop.swing), UPDATES))
    noise = (signal.lfilter(*signal.butter(1, 2 * _CUTOFF), white) * signal.windows.tukey(UPDATES, _FADE)).T
    return noise * loop.swing / noise.std(axis=0)

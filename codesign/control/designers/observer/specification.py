"""What an observer design minimises, and the margins that it keeps."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from codesign.control.designers.observer.setting import Setting
from codesign.control.search.references import task_spectra
from codesign.linear.compensator import Channels
from codesign.linear.h2_cost import Bound, Price, Sources, Specification


class Weights(NamedTuple):
    """Each RMS's exponent in a geometric mean. The errors all include that of the disturbances."""

    tasks: float = 1.0
    #: After a step of a load, and of the target.
    load: float = 0.15
    step: float = 0.03
    #: Where the preview is too short, that step and its effort count so many times more, against overshoot.
    unforeseen: float = 33.0
    #: The sum of the errors after those steps, in which a slow tail shows that their RMS hides.
    settled: float = 0.04
    #: Under any other load of the size and speed of the plant's own, where equations only describe that.
    alike: float = 0.6
    #: And with the sensors' noise alone, since the plant may then be quieter than they say.
    quiet: float = 0.3
    #: The commands' changes: under the disturbances, and at that step.
    effort: float = 0.005
    step_effort: float = 0.01
    #: A command that nears its room, and a spare actuator's that stays off its centre.
    room: float = 2.0
    centring: float = 0.1
    #: The share of a weight that is on the controls' pooled error. The rest keeps a small one from neglect.
    pooled: float = 0.8


class _Settings(NamedTuple):
    #: The bound on the sensitivity, and how much more the other models and the sensors' side may have.
    peak: float = 1.98
    on_others: float = 1.25
    at_sensors: float = 1.15
    #: With actuators to spare, the inverse of the disk margin may be this much more, or they would fight.
    for_the_disk: float = 1.28
    #: A gain margin is kept by a plant with this share of it, whose sensitivity is bounded to suit.
    share_of_margin: float = 0.78
    #: The loop must stand an error in its dead time of this share, plus this many updates.
    delay_share: float = 0.04
    least_delay: float = 0.2
    #: At half the update rate, the gain is unsure by the second share of that at the first frequency.
    sampling_zero: tuple[float, float] = (0.35, 0.2)
    #: The RMS of a command as a share of its room: under the disturbances, and on a task.
    disturbed_room: float = 0.45
    task_room: float = 0.8
    #: The RMS of its changes under the disturbances, as a share of what its rate allows.
    disturbed_rate: float = 0.1
    #: Their price sets in as this power of the mean square.
    sharpness: float = 4.0
    #: The load is this many times the RMS that cancels the disturbances, within these shares of the room.
    load: float = 3.0
    load_limits: tuple[float, float] = (0.1, 0.4)
    #: A load and a step of the target each come once in so many updates.
    between_loads: int = 5000
    between_steps: int = 1000
    #: That sum forgets in so many updates, and counts as an error that lasts for so many.
    forgetting: int = 5000
    lasting: int = 1000
    #: A spare actuator is centred if it is within this share of its room when the others are at their ends.
    centred: float = 0.02


WEIGHTS, _SETTINGS = Weights(), _Settings()


def specification(
    setting: Setting,
    load: np.ndarray,
    margin: float,
    relief: float,
    lookahead: int | None,
    poles: Iterable[complex],
) -> Specification:
    """With this step `load`, this gain `margin`, and `relief` times the usual sensitivity.

    Without a `lookahead` it is for the feedback alone, and has no targets. It looks closely at the
    frequencies of the closed loop's `poles`.
    """
    design, frequencies = setting.design, setting.frequencies(lookahead or 0, poles)
    gains, noises = map(
        np.array, zip(*(model.responses(frequencies) for model in setting.models), strict=True)
    )
    sources, prices, rounding = _prices(setting, frequencies, noises, load, has_targets=lookahead is not None)
    moved = _with_sampling_zero_moved(frequencies, gains[0])
    factors, bounds = _bounds(setting, frequencies, margin, relief, len(moved))
    spans = np.array([sensor.span / 2 for sensor in design.sensors.values()]) / setting.output_units
    controlled = spans[list(setting.channels.controls)]
    steps = [
        actuator.step / unit
        for actuator, unit in zip(design.actuators.values(), setting.input_units, strict=True)
    ]
    return Specification(
        setting.models,
        frequencies,
        np.array(
            [
                *gains,
                *setting.gains_elsewhere(frequencies),
                *moved,
                *(factor * gains[0] for factor in factors),
            ]
        ),
        sources,
        prices,
        bounds,
        rounding,
        float(np.mean(np.square(steps))) / 12,
        4.0 ** (1 - design.core.word_bits) / 12,
        np.concatenate([spans, np.ones(len(steps)), controlled, 0 * controlled]),
    )


def _with_sampling_zero_moved(frequencies: np.ndarray, gains: np.ndarray) -> list[np.ndarray]:
    """If sampling put a zero near half the update rate: the plant with the other sign there.

    The least change of the latency moves that zero. A law that cancelled it would ring at that rate.
    """
    start, share = _SETTINGS.sampling_zero
    change = share * abs(gains[np.searchsorted(frequencies, start)])
    is_near = abs(gains[-1]) < change
    ramp = np.clip((frequencies[:, None, None] - start) / (0.5 - start), 0, 1) ** 2
    return [gains - ramp * is_near * np.copysign(change, gains[-1].real)] if is_near.any() else []


def load_for(setting: Setting, disturbed: np.ndarray) -> np.ndarray:
    """From the RMS of each command under the disturbances."""
    return np.clip(_SETTINGS.load * disturbed, *np.outer(_SETTINGS.load_limits, setting.rooms))


def _prices(
    setting: Setting, frequencies: np.ndarray, noises: np.ndarray, load: np.ndarray, *, has_targets: bool
) -> tuple[Sources, list[Price], slice]:
    sheet, actuators = (
        _Sheet(setting.channels, frequencies, len(noises), setting.control_units),
        np.eye(len(load)),
    )
    noise, rounding = (
        sheet.add("readings", noises * sheet.white),
        sheet.add("commands", sheet.white * actuators),
    )
    quiet, rooms, main = noise + rounding, setting.rooms, actuators[:, setting.main]
    leak = 0.0 if setting.has_integral else 1 / _SETTINGS.between_steps
    step = sheet.white / (leak - np.expm1(-2j * np.pi * frequencies))[:, None, None]
    loads = sheet.add("loads", step * main * load[:, None] / np.sqrt(_SETTINGS.between_loads))
    sheet.price(WEIGHTS.load * setting.has_integral, "errors", quiet + loads)
    floors = np.diag(
        [sensor.noise_floor for sensor in setting.design.sensors.values()] / setting.output_units
    )
    of_sensors = rounding + sheet.add("readings", sheet.white * floors)
    summed = step / (1 / _SETTINGS.forgetting - np.expm1(-2j * np.pi * frequencies))[:, None, None]
    summed /= _SETTINGS.lasting * np.sqrt(_SETTINGS.forgetting)
    tails = sheet.add("loads", summed * main * load[:, None])
    if has_targets:
        tails += sheet.add("targets", summed * np.diag(setting.reference.amplitude / setting.control_units))
    sheet.price(WEIGHTS.settled * setting.has_integral, "errors", of_sensors + tails)
    if conditions := setting.conditions:
        shape = sheet.white / np.hypot(1, (frequencies[:, None, None] / conditions.bandwidth) ** 2)
        alike = np.diag(conditions.disturbance / setting.input_units) * shape / np.linalg.norm(shape, axis=0)
        sheet.price(WEIGHTS.alike, "errors", quiet + sheet.add("loads", alike))
        sheet.price(WEIGHTS.quiet, "errors", of_sensors)
    sheet.price(WEIGHTS.effort, "changes", quiet)
    sheet.limit(WEIGHTS.room, quiet, _SETTINGS.disturbed_room * rooms, _SETTINGS.sharpness)
    if rated := np.flatnonzero(np.isfinite(setting.rates)).tolist():
        sheet.limit(
            WEIGHTS.room,
            quiet,
            _SETTINGS.disturbed_rate * setting.rates,
            _SETTINGS.sharpness,
            rated,
            "changes",
        )
    if has_targets:
        _price_targets(sheet, setting, frequencies, quiet, step)
    else:
        sheet.price(WEIGHTS.tasks, "errors", quiet)
    if setting.spare and setting.has_integral:
        at_ends = (frequencies == frequencies[0])[:, None, None] * main * rooms[:, None]
        steady = sheet.add("loads", at_ends)
        steady += sheet.add("targets", setting.steady_gains[0] @ at_ends) if has_targets else []
        sheet.limit(WEIGHTS.centring, steady, _SETTINGS.centred * rooms, 1, setting.spare)
    return sheet.sources(), sheet.prices(), slice(rounding[0], rounding[-1] + 1)


def _price_targets(
    sheet: "_Sheet", setting: Setting, frequencies: np.ndarray, quiet: list[int], step: np.ndarray
) -> None:
    tasks = task_spectra(setting.design, setting.reference, frequencies)
    for spectrum in tasks:
        own = [] if spectrum is None else sheet.add("targets", spectrum / setting.control_units[:, None])
        sheet.price(WEIGHTS.tasks / len(tasks), "errors", quiet + own)
        if own:
            sheet.limit(
                WEIGHTS.room / len(tasks),
                quiet + own,
                _SETTINGS.task_room * setting.rooms,
                _SETTINGS.sharpness,
            )
    sizes = np.diag(setting.reference.amplitude / setting.control_units)
    steps = sheet.add("targets", step * sizes / np.sqrt(_SETTINGS.between_steps))
    design, preview = setting.design, setting.design.controller.preview
    # A governor, a barrier or a rate already tames a step.
    is_tamed = design.controller.overshoot is not None or any(each.limits for each in design.sensors.values())
    is_tamed |= bool(np.isfinite(setting.rates).any())
    is_foreseen = preview is None or preview > max(setting.models[0].dead) + 1
    more = 1 if is_foreseen or is_tamed else WEIGHTS.unforeseen
    sheet.price(more * WEIGHTS.step, "errors", quiet + steps)
    sheet.price(more * WEIGHTS.step_effort, "changes", quiet + steps)


def _bounds(
    setting: Setting, frequencies: np.ndarray, margin: float, relief: float, moved: int
) -> tuple[list[float], list[Bound]]:
    """And the factors on the first plant's gain of the plants that only they look at."""
    _, actuators, controls = setting.channels
    peak = max(_SETTINGS.peak * relief, min(0.99 * margin / (margin - 1), 4.0))
    factors = [margin * _SETTINGS.share_of_margin] * (margin > peak / (peak - 1))
    others = [peak * _SETTINGS.on_others] * (len(setting.models) - 1) + [peak] * len(setting.elsewhere)
    others += [peak * _SETTINGS.on_others] * moved
    peaks = np.array([peak, *others, *[0.99 / (1 - _SETTINGS.share_of_margin)] * len(factors)])[:, None]
    spans = np.array([sensor.span for sensor in setting.design.controls.values()]) / setting.control_units
    at_sensors, every = Bound(True, list(controls), spans, peaks), list(range(actuators))
    if setting.spare:
        together = Bound(False, every, None, peaks * _SETTINGS.for_the_disk, 0.5)
        bounds = [at_sensors, together, *(Bound(False, [n], np.ones(1), peaks) for n in every)]
    else:
        bounds = [Bound(False, every, np.ones(actuators), peaks)]
        bounds += [at_sensors._replace(peaks=peaks * _SETTINGS.at_sensors)] * (actuators > 1)
    for index, dead in enumerate(setting.models[0].dead):
        # By the small-gain theorem, the loop then stands that error in the dead time.
        late = _SETTINGS.least_delay + _SETTINGS.delay_share * dead
        most = np.full((len(peaks), len(frequencies)), np.inf)
        most[0] = relief / (2 * np.sin(np.pi * np.minimum(late * frequencies, 0.5)))
        bounds.append(Bound(False, [index], np.ones(1), most, 1.0))
    return factors, bounds


class _Sheet:
    """Collects sources, and the prices on what they do."""

    def __init__(
        self, channels: Channels, frequencies: np.ndarray, models: int, control_units: np.ndarray
    ) -> None:
        self._pooling = (control_units / control_units.max()) ** 2
        sensors, actuators, controls = channels
        edges = np.concatenate([[0], (frequencies[1:] + frequencies[:-1]) / 2, [0.5]])
        #: Unit white noise.
        self.white = np.sqrt(2 * np.diff(edges))[:, None, None]
        sizes = [(len(frequencies), count) for count in (actuators, len(controls), actuators)]
        self._shapes = dict(zip(Sources._fields, [(models, len(frequencies), sensors), *sizes], strict=True))
        rows = np.split(np.eye(len(controls) + 2 * actuators), np.cumsum([len(controls), actuators]))
        self._outputs = dict(zip(("errors", "commands", "changes"), rows, strict=True))
        self._sources: list[tuple[str, np.ndarray]] = []
        self._prices: list[tuple[np.ndarray, list[int], Price]] = []

    def add(self, kind: str, spectra: np.ndarray) -> list[int]:
        """Returns the places of the new sources."""
        first = len(self._sources)
        self._sources += [(kind, spectrum) for spectrum in np.moveaxis(spectra, -1, 0)]
        return list(range(first, len(self._sources)))

    def price(self, weight: float, kind: str, sources: list[int]) -> None:
        rows, pooled = self._outputs[kind], WEIGHTS.pooled * (kind == "errors")
        self._prices += [
            (row, sources, Price(weight * (1 - pooled) / len(rows), np.zeros(0))) for row in rows
        ]
        if pooled:
            self._prices.append((self._pooling @ rows, sources, Price(weight * pooled, np.zeros(0))))

    def limit(
        self,
        weight: float,
        sources: list[int],
        limits: np.ndarray,
        sharpness: float,
        only: Sequence[int] = (),
        kind: str = "commands",
    ) -> None:
        """On the commands' RMS."""
        for index in only or range(len(limits)):
            price = Price(weight, np.zeros(0), limits[index] ** 2, sharpness)
            self._prices.append((self._outputs[kind][index], sources, price))

    def sources(self) -> Sources:
        return Sources(
            *(
                np.stack(
                    [np.broadcast_to(each if own == kind else 0j, shape) for own, each in self._sources],
                    axis=-1,
                )
                for kind, shape in self._shapes.items()
            )
        )

    def prices(self) -> list[Price]:
        sources = np.eye(len(self._sources))
        return [
            price._replace(shares=np.outer(row, sources[own].sum(axis=0))) for row, own, price in self._prices
        ]

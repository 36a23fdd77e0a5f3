"""The part of the objective that comes from frequency responses: margins, noise and disturbances."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from codesign.control.frequency.response import BINS, Response
from codesign.control.search.conditions import Conditions
from codesign.control.search.references import Reference
from codesign.control.search.rig import Rig
from codesign.data import Recording
from codesign.design import Design
from codesign.law.law import Law
from codesign.law.linearised import Slopes, delay_factors
from codesign.linear.disk import balanced, largest_singular_values
from codesign.linear.stacks import determinant, inverse, product


class Clearance(NamedTuple):
    """The loop's Nyquist curve must stay out of an oval about -1, whose radius gives the gain margin."""

    #: The radius across the axis (phase margin) and away from 0 (gain reduction), as shares of that one.
    across: float = 0.75
    behind: float = 0.7
    #: A twin's phase is less sure, and its variants already hold some of the change that a margin is for.
    across_on_twin: float = 1.0
    on_variant: float = 0.8
    #: With its dead time off by this share, plus this many updates, the curve must keep this far from -1.
    #: A law that compensates dead time would otherwise rely on knowing it exactly. One that keeps under the
    #: last share of that distance has given it up.
    delay_share: float = 0.15
    least_delay: float = 0.25
    when_delayed: float = 0.12
    given_up: float = 0.8
    #: So must it with a twin's phase off by so many of these, up to this many times the highest frequency
    #: that was excited. The loop must thus cross over where the recordings still say something.
    standard_errors: float = 2.0
    past_excitation: float = 1.3
    #: Beyond the usual gain margin the oval grows no more, since an unstable plant could not keep out of it.
    #: The loop's gain must instead be low enough wherever its phase is within this many radians of -180°.
    near_crossover: float = 0.4
    #: The penalty sets in at about this depth inside the oval, which is made larger by as much.
    softness: float = 0.04
    #: Deep inside, halving the depth is worth a third of the error, so a plant that forbids the margin
    #: is still controlled well.
    weight: float = 0.5
    #: A retuning that gives up the margin is of no use, whatever its error.
    weight_in_retuning: float = 4.0
    #: It keeps this share of the integral action, which it would otherwise trade away, even past zero.
    integral_kept: float = 0.4
    #: Targets that come too late to act on are extrapolated, but a step may be passed by only this
    #: share. The small step may move a command by this share of its span, or else by so many times what the
    #: plant's inverse asks; and larger ones in proportion.
    overshoot: float = 0.33
    kick: float = 0.1
    kick_of_inverse: float = 4.0
    #: A disk margin of more than this many times the one that is wanted is not worked out.
    ample: float = 1.5


CLEARANCE = Clearance()
#: Every search is for this margin. Any other is reached by retuning its result.
USUAL_GAIN_MARGIN = 2.0
#: What the sum over the bins may miss Bode's integral by, for each actuator.
_BODE_TOLERANCE = 0.1


class Linear(NamedTuple):
    """The parts of an `Evaluation` that come from frequency responses."""

    blocks: list[np.ndarray]
    clearances: np.ndarray
    characteristic: np.ndarray
    load_gain: np.ndarray


def margin_penalty(clearances: np.ndarray, weight: float) -> tuple[float, np.ndarray]:
    """The penalty, and its slope in each clearance."""
    depths = np.maximum(1 - clearances, 0) / CLEARANCE.softness
    cubes = depths * depths * depths  # A power takes many times as long.
    total = 1 + cubes @ depths
    penalty = weight / 4 * float(np.log(total))
    return penalty, -weight * cubes / total / CLEARANCE.softness


def values_at(responses: Sequence[Response]) -> dict[str, np.ndarray]:
    """Each channel's steady value, by working point."""
    return {name: np.array([each.values[name] for each in responses]) for name in responses[0].values}


class Loops:
    """The loop at every working point of every plant, in the frequency domain."""

    def __init__(
        self, rig: Rig, conditions: Conditions, reference: Reference, noise: np.ndarray, *, is_final: bool
    ) -> None:
        design = rig.design
        points = [(index, response) for index, group in enumerate(conditions.responses) for response in group]
        bins = conditions.bins
        self._responses, self._frequencies = [response for _, response in points], bins / BINS
        self._gains = np.array([response.gains[bins] for response in self._responses])
        self._values = values_at(self._responses)
        self._controlled = design.control_columns
        self._noise = np.maximum(noise, [sensor.noise_floor for sensor in design.sensors.values()])
        self._amplitude = reference.amplitude
        # Each designer allows for an error in the dead time in its own way, so the choice does not.
        late = (
            0 if is_final else CLEARANCE.least_delay + CLEARANCE.delay_share * (conditions.response_time - 2)
        )
        turns = 2 * np.pi * late * self._frequencies[:, None] + self._unknown_phase(rig.recordings, design)
        self._turns = np.exp(1j * np.minimum(turns, np.pi))
        self._steps = np.array([abs(actuator.step) for actuator in design.actuators.values()]) / np.sqrt(12)
        self._spans = np.array([actuator.span for actuator in design.actuators.values()])
        self._held = min(len(reference.set_points), len(conditions.responses[0]))
        # The square roots of each bin's share of a white noise's power, and of the disturbances'.
        self._white = np.sqrt(2 * np.gradient(self._frequencies))[:, None, None]
        spectrum = self._white / np.hypot(1, (self._frequencies[:, None, None] / conditions.bandwidth) ** 2)
        self._disturbance = spectrum * conditions.disturbance / np.linalg.norm(spectrum, axis=0)
        self._shares = np.array([CLEARANCE.on_variant if index else 1.0 for index, _ in points])
        self._radii = self._radii_for(USUAL_GAIN_MARGIN)
        self._aim: tuple[np.ndarray, np.ndarray] | None = None
        self._across = CLEARANCE.across_on_twin if rig.is_twin else CLEARANCE.across
        self._slopes: tuple[tuple, Slopes, np.ndarray] | None = None

    def _unknown_phase(self, recordings: Sequence[Recording], design: Design) -> np.ndarray:
        """By frequency and actuator: how far off a twin's phase may be, by the excitation above it."""
        if not recordings:
            return np.zeros(1)
        edges, energies = np.append(self._frequencies, 0.5), np.zeros((1, 1))
        for part in recordings:
            commands = np.column_stack([part.channels[name] for name in design.actuators])
            lines = np.fft.rfft((commands - commands.mean(axis=0)) * np.hanning(len(part))[:, None], axis=0)
            below = np.cumsum(abs(lines) ** 2, axis=0) * 16 / 3 / len(part)
            at_edges = [np.interp(edges, np.fft.rfftfreq(len(part)), column) for column in below.T]
            energies = energies + np.diff(at_edges).T
        felt = (abs(self._gains[0] / self._noise[:, None]) ** 2).sum(axis=1) * energies
        turns = CLEARANCE.standard_errors / np.sqrt(np.cumsum(felt[::-1], axis=0)[::-1] + 1e-30)
        # Further up, the twin's gain is as arbitrary as its phase, and a plant's is likely to have fallen.
        ends = np.where(turns < np.pi, self._frequencies[:, None], 0.0).max(axis=0)
        return turns * (self._frequencies[:, None] < CLEARANCE.past_excitation * ends)

    def _radii_for(self, gain_margin: float) -> np.ndarray:
        return (1 - 1 / gain_margin) * (1 + CLEARANCE.softness) * self._shares

    def aim_at(self, gain_margin: float, start: Law) -> None:
        # If the search could not allow for an error in the dead time, that would outweigh the new aim.
        turns, allowing = self._turns, self.evaluate(start).clearances.min()
        self._turns = np.ones_like(turns)
        if allowing > min(self.evaluate(start).clearances.min(), 1) * CLEARANCE.given_up:
            self._turns = turns
        self._radii = self._radii_for(min(gain_margin, USUAL_GAIN_MARGIN))
        self._aim = np.log(gain_margin) * (1 + CLEARANCE.softness) * self._shares, start.integral

    def evaluate(self, law: Law) -> Linear:
        numerator, denominator = self._fractions(law)
        characteristic = denominator - product(numerator, self._gains)
        closed = inverse(characteristic)
        sensitivity = product(closed, denominator)
        clearances = self._clearances(1 / np.diagonal(sensitivity, axis1=2, axis2=3) - 1)
        if len(self._spans) > 1:
            clearances = np.dstack([clearances, self._disk_clearances(sensitivity)])
        if self._aim is not None:
            log_margins, integral = self._aim
            kept = np.vdot(law.integral, integral) / np.vdot(integral, integral) if integral.any() else 1
            more = self._gain_clearances(sensitivity, log_margins), [kept / CLEARANCE.integral_kept]
            clearances = np.concatenate([clearances, *more], axis=None)

        held = slice(self._held)
        gains, commands = self._gains[held][:, :, self._controlled], product(closed[held], numerator[held])
        of_noise = (np.eye(len(self._noise))[self._controlled] + product(gains, commands)) * self._noise
        quiet = np.concatenate([of_noise, product(gains, closed[held]) * self._steps], axis=3) * self._white
        of_loads = product(gains, sensitivity[held])
        disturbed = np.concatenate([quiet, of_loads * self._disturbance], axis=3)
        blocks = [
            _as_residuals(errors[:, :, control]) / amplitude
            for errors in (disturbed, quiet)
            for control, amplitude in enumerate(self._amplitude)
        ]
        blocks.append(_as_residuals(commands * self._noise * self._white / self._spans[:, None]))
        load_gain = (abs(of_loads) / self._noise[self._controlled, None]).max(axis=(0, 1, 2))
        return Linear(blocks, clearances.ravel(), determinant(characteristic).ravel(), load_gain)

    def is_unstable(self, characteristic: np.ndarray) -> bool:
        """By Bode's integral: the mean logarithm of a stable loop's characteristic function is at most 0.

        A loop with far too much gain keeps well clear of -1 and has a small sensitivity, so nothing else in
        its frequency response shows that it only swings between its limits.
        """
        logs = np.log(characteristic.real**2 + characteristic.imag**2 + 1e-300) / 2
        powers = self._white.ravel() ** 2
        means = logs.reshape(-1, len(powers)) @ powers / powers.sum()
        return bool(means.max() > _BODE_TOLERANCE * len(self._spans))

    def _clearances(self, loops: np.ndarray) -> np.ndarray:
        """For the loop through each actuator, with the others closed."""
        distance = (1 + loops) / self._radii[:, None, None]
        along = np.where(distance.real > 0, distance.real, distance.real / CLEARANCE.behind)
        # The real part of -loops, once a delay has turned it as near to 1 as it may.
        sizes, cosines = np.sqrt(loops.real**2 + loops.imag**2), self._turns.real
        turned = abs(loops.imag) * self._turns.imag - loops.real * cosines
        turned = np.where(-loops.real >= sizes * cosines, sizes, turned)
        delayed = np.maximum(1 + sizes**2 - 2 * turned, 0) / CLEARANCE.when_delayed**2
        return np.sqrt(np.minimum(along**2 + (distance.imag / self._across) ** 2, delayed))

    def _disk_clearances(self, sensitivity: np.ndarray) -> np.ndarray:
        """For all loops at once: the disk margin, over what one loop has at the side of its oval."""
        wanted = 1 / np.hypot(1 / (CLEARANCE.across * self._radii[:, None]), 0.5)
        matrices = sensitivity - np.eye(len(self._spans)) / 2
        sizes = np.sqrt(abs(matrices).sum(axis=2).max(axis=2) * abs(matrices).sum(axis=3).max(axis=2))
        near = CLEARANCE.ample * wanted * sizes > 1  # That is a bound, which most frequencies pass.
        sizes[near] = largest_singular_values(balanced(matrices[near]))
        return np.minimum(1 / (wanted * sizes), CLEARANCE.ample)

    def _gain_clearances(self, sensitivity: np.ndarray, log_margins: np.ndarray) -> np.ndarray:
        """From half an ellipse on the Nichols chart, for the nearest eigenvalue of the loop."""
        values = sensitivity[..., 0] if len(self._spans) == 1 else np.linalg.eigvals(sensitivity)
        logs = np.log(1 - 1 / values + 1e-300)
        gains = logs.real / np.where(logs.real < 0, log_margins[:, None, None], CLEARANCE.softness)
        return np.hypot(gains, logs.imag / CLEARANCE.near_crossover).min(axis=2)

    def _fractions(self, law: Law) -> tuple[np.ndarray, np.ndarray]:
        """N and D, by working point unless the law is the same at all."""
        has_products = any(feature.degree > 1 for feature in law.operands)
        shape = law.operands, dict(law.signals), dict(law.curves) if has_products else bool(law.curves)
        if self._slopes is None or self._slopes[0] != shape:
            varies = (
                has_products or law.curves or any(np.isfinite(s.limits).any() for s in law.signals.values())
            )
            slopes = Slopes(law, {name: x if varies else x[:1] for name, x in self._values.items()})
            self._slopes = shape, slopes, delay_factors(slopes.lags, self._frequencies)
        _, slopes, delays = self._slopes
        return slopes.of(law).fraction(delays, self._frequencies)


def _as_residuals(spectra: np.ndarray) -> np.ndarray:
    """Real numbers whose mean square is the power in these bins, averaged over the working points."""
    values = np.ascontiguousarray(spectra).view(float).ravel()
    return values * np.sqrt(len(values) / len(spectra))

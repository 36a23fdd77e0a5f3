"""An experiment that only equations allow: small signals, and as little noise beside them as is wanted."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from codesign.control.frequency.response import Approach, quiet_run
from codesign.control.search.references import Reference
from codesign.control.search.rig import Rig, settling
from codesign.data import Recording
from codesign.design.waveforms import lagged_noise
from codesign.law.law import Law
from codesign.regression import column_rms
from codesign.sim.float_engine import FloatEngine
from codesign.sim.simulator import Scenario, Simulator


class _Settings(NamedTuple):
    updates: int = 10_000
    fade: int = 200
    #: The dither, as a share of a command's span and of a target's amplitude: too small to meet a curvature.
    of_commands: float = 3e-4
    of_targets: float = 1e-3
    #: The answer to it stays under this share of each channel's span.
    small: float = 0.05
    #: It has parts with these time constants, in updates.
    time_constants: tuple[float, ...] = (0.1, 20.0, 400.0)
    #: The answer to it is magnified until it is this many times what is there without it.
    clearance: float = 10.0
    #: A loop that holds has a command at a limit in under this share of its updates.
    saturated: float = 0.2


_SETTINGS = _Settings()
_STREAM = 17


def linearised_recordings(rig: Rig, law: Law, reference: Reference) -> list[Recording]:
    """A run in the middle of the targets' range, plus the magnified answer to dither of runs without noise.

    There are none if the law does not hold the plant there.
    """
    design, rng, plant = law.design, np.random.default_rng([rig.seed, _STREAM]), rig.plants[0]
    approach = Approach(rig.start(rng), 2 * settling(design))
    first, limits = approach.start + approach.settling, np.array([a.reach for a in design.actuators.values()])
    targets = np.tile(reference.centre, (first + _SETTINGS.updates, 1))
    simulator = Simulator(design, plant, Scenario(targets, approach.start, [rig.seed, _STREAM]))
    noisy = simulator.run(FloatEngine(law), law.lookahead)
    if noisy.escaped or np.isin(noisy.commands[first:], limits).mean() > _SETTINGS.saturated:
        return []
    rows = np.hstack([noisy.readings, noisy.commands])[first:]
    spreads, spans = (
        rows.std(axis=0) + 1e-300,
        np.array([channel.span for channel in design.channels.values()]),
    )
    for loads, moves in _dithers(rng, np.ptp(limits, axis=1), reference.amplitude):
        loads, moves = (np.pad(table, ((first, 0), (0, 0))) for table in (loads, moves))
        up, down = (quiet_run(law, plant, approach, targets + sign * moves, sign * loads) for sign in (1, -1))
        if up.escaped or down.escaped:
            return []
        answer = np.hstack([up.readings - down.readings, up.commands - down.commands + 2 * loads])[first:]
        if (column_rms(answer) > _SETTINGS.small * spans).any():  # The two runs have parted, as in chaos.
            return []
        if not answer.any():  # A law without feedback ignores its targets.
            continue
        # Both must stand out: a tight loop has a small error, and commands as large as the disturbances.
        shares = column_rms(answer) / spreads
        rows += (
            _SETTINGS.clearance
            * answer
            / (min(shares[design.control_columns].max(), shares[-len(limits) :].max()) + 1e-300)
        )
    return [
        Recording(dict(zip(design.channels, rows.T, strict=True)), design.timing.update, closed_loop=True)
    ]


def _dithers(
    rng: np.random.Generator, spans: np.ndarray, amplitudes: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Of each actuator; and then of the targets, which show what a tight loop hides of a load."""
    for sizes in np.diag(spans):
        yield (
            _SETTINGS.of_commands * sizes * _dither(rng, len(spans), 0),
            np.zeros((_SETTINGS.updates, len(amplitudes))),
        )
    yield (
        np.zeros((_SETTINGS.updates, len(spans))),
        _SETTINGS.of_targets * amplitudes * _dither(rng, len(amplitudes), 1),
    )


def _dither(rng: np.random.Generator, columns: int, skipped: int) -> np.ndarray:
    """Without its quickest `skipped` parts. It fades in, so that the recording starts near rest."""
    shape = _SETTINGS.updates, columns
    parts = [lagged_noise(rng.standard_normal(shape), each) for each in _SETTINGS.time_constants[skipped:]]
    return np.sum(parts, axis=0) * np.minimum(np.arange(_SETTINGS.updates) / _SETTINGS.fade, 1)[:, None] ** 4

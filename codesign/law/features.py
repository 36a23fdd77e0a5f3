"""From recordings to the columns of a regression."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np

from codesign.data import Recording
from codesign.data.sheet import runs
from codesign.design import Design, Signal, Term
from codesign.regression import Rows

NO_SIGNALS: Mapping[str, Signal] = MappingProxyType({})


def unclipped(design: Design, recordings: Sequence[Recording]) -> list[Recording]:
    """The stretches in which no sensor is at an end of its range."""
    parts = []
    for recording in recordings:
        inside = np.ones(len(recording), bool)
        for name, sensor in design.sensors.items():
            (low, high), values = sensor.rails, recording.channels[name]
            inside &= (low + abs(sensor.step) / 2 < values) & (values < high - abs(sensor.step) / 2)
        parts += [recording.rows(start, stop) for start, stop in runs(inside)]
    return parts


def with_signals(recording: Recording, signals: Mapping[str, Signal]) -> dict[str, np.ndarray]:
    """A recording's channels, and the signals derived from them. The first sample stands for earlier ones."""
    channels = dict(recording.channels)
    for name, signal in signals.items():
        total = sum(weight * delayed(channels[part], lag) for (part, lag), weight in signal.parts.items())
        channels[name] = np.clip(np.add(total, signal.offset), *signal.limits)
    return channels


def delayed(values: np.ndarray, lag: int) -> np.ndarray:
    """Each row as it was `lag` rows earlier, or else the first."""
    return values[np.maximum(np.arange(len(values)) - lag, 0)] if lag else values


def terms_at(channels: Mapping[str, np.ndarray], terms: Sequence[Term], rows: np.ndarray) -> np.ndarray:
    """A column for each term, with its values at these rows. A negative lag looks ahead."""
    factors = {factor for term in terms for factor in term.factors}
    values = {factor: channels[factor.name][rows - factor.lag] for factor in factors}
    columns = np.ones((len(rows), len(terms)), order="F")
    for column, term in zip(columns.T, terms, strict=True):
        for factor in term.factors:
            column *= values[factor]
    return columns


def depth_of(terms: Sequence[Term], signals: Mapping[str, Signal] = NO_SIGNALS) -> int:
    """How many samples back the terms reach, through their signals too."""
    factors = {factor for term in terms for factor in term.factors}
    return max([0, *(lag + (signals[name].depth if name in signals else 0) for name, lag in factors)])


def signals_used(signals: Mapping[str, Signal], terms: Sequence[Term]) -> dict[str, Signal]:
    used = {factor.name for term in terms for factor in term.factors}
    return {name: signal for name, signal in signals.items() if name in used}


def channels_used(signals: Mapping[str, Signal], terms: Sequence[Term]) -> set[str]:
    """Those that the terms read, through their signals too."""
    used = {factor.name for term in terms for factor in term.factors}
    return (used - set(signals)) | {part for name in used & set(signals) for part, _ in signals[name].weights}


def regression_rows(
    parts: Sequence[Mapping[str, np.ndarray]],
    terms: Sequence[Term],
    outputs: Sequence[Term],
    most: int,
    signals: Mapping[str, Signal] = NO_SIGNALS,
) -> Rows:
    """Columns for `terms` and `outputs`. No row spans two parts; of more than `most`, a draw is kept."""
    every = [*terms, *outputs]
    names = {factor for term in every for factor in term.factors}
    back, ahead = depth_of(every, signals), -min(0, *(lag for _, lag in names))
    lengths = [len(next(iter(part.values()))) for part in parts]
    starts = np.cumsum([0, *lengths])
    rows = np.concatenate(
        [start + np.arange(back, n - ahead) for start, n in zip(starts, lengths, strict=False)]
    )
    if len(rows) > most:
        # Every n-th row could fall in step with a periodic input.
        rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
    joined = {name: np.concatenate([part[name] for part in parts]) for name in {name for name, _ in names}}
    columns = terms_at(joined, every, rows)
    return Rows(columns[:, : len(terms)], columns[:, len(terms) :])


def sum_lines(weights: np.ndarray, terms: Sequence[Term], digits: int = 6) -> list[str]:
    """A weighted sum as text, a term to a line."""
    products = [f" * {term}" if term.factors else "" for term in terms]
    return [
        f"    {'-' if weight < 0 else '+'} {abs(weight):<{digits + 5}.{digits}g}{product}".rstrip()
        for weight, product in zip(weights, products, strict=True)
    ]

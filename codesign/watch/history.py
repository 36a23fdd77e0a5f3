"""The newest rows that were captured, and the error's RMS and spectrum in them."""

import time
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from codesign.control.live.measurement import saturated_shares
from codesign.design import Design
from codesign.sim.loop import codes_of
from codesign.sim.trace import Trace
from codesign.study.spectrum import FEWEST_ROWS, Spectrum, spectra
from codesign.watch.lock import LockLog

KEPT_ROWS, SHOWN_ROWS = 16_384, 2000
#: The state and the RMS are of this much of the plant's time, but within these numbers of rows.
_RECENT_SECONDS, _RECENT_ROWS = 5.0, (10, 500)
_SPECTRUM_ROWS = 4096


@dataclass(frozen=True, eq=False)
class History:
    """In physical units. An unknown target is not a number."""

    design: Design = field(repr=False)
    #: The update of each row. It jumps where updates were not captured.
    updates: np.ndarray
    #: A column for each sensor, each actuator and each target.
    values: np.ndarray
    #: How many of the last rows came after the last change of controller or target.
    fresh: int = 0
    #: When the last row was read, by `time.monotonic`.
    read_at: float | None = None
    lock: LockLog = field(default_factory=LockLog)

    @classmethod
    def empty(cls, design: Design) -> "History":
        return cls(design, np.zeros(0, np.int64), np.zeros((0, len(design.channels) + len(design.controls))))

    def __len__(self) -> int:
        return len(self.updates)

    def extended(self, first: int, values: np.ndarray, *, too_early: int = 0) -> "History":
        """With rows from update `first` on, of which the first `too_early` came before the last change."""
        return History(
            self.design,
            np.append(self.updates, first + np.arange(len(values)))[-KEPT_ROWS:],
            np.vstack([self.values, values])[-KEPT_ROWS:],
            min(self.fresh + len(values[too_early:]), KEPT_ROWS),
            time.monotonic(),
            self.lock.extended(self.design, first + too_early, values[too_early:]),
        )

    def after_change(self) -> "History":
        return replace(self, fresh=0, lock=LockLog())

    def before(self, update: int) -> "History":
        """Without the rows from this update on, which are to be read again."""
        kept = int(np.searchsorted(self.updates, update))
        fresh = max(self.fresh - (len(self) - kept), 0)
        return replace(self, updates=self.updates[:kept], values=self.values[:kept], fresh=fresh)

    def origin_at(self, seconds: float) -> int:
        """The update of a capture that begins at this time on the host's clock, which is only roughly so."""
        return max(round(seconds / self.design.timing.update), int(self.updates.max(initial=0)) + 2)

    def last(self, rows: int) -> "History":
        kept = slice(max(len(self) - rows, 0), None)
        return replace(self, updates=self.updates[kept], values=self.values[kept])

    def recent(self) -> "History":
        """The rows that tell how the loop is doing now."""
        rows = int(np.clip(_RECENT_SECONDS / self.design.timing.update, *_RECENT_ROWS))
        return self.last(min(rows, self.fresh))

    @property
    def gaps(self) -> np.ndarray:
        """The rows that do not follow the one before."""
        return np.flatnonzero(np.diff(self.updates) != 1) + 1

    @property
    def errors(self) -> np.ndarray:
        """Reading less target, a column for each controlled variable."""
        design = self.design
        readings, targets = self.values.T[design.control_columns], self.values.T[len(design.channels) :]
        columns = zip(design.controls.values(), readings, targets, strict=True)
        return np.column_stack(
            [sensor.nearest(reading, target) - target for sensor, reading, target in columns]
        )

    @property
    def rms_errors(self) -> np.ndarray:
        if not len(self):
            return np.full(len(self.design.controls), np.nan)
        return np.sqrt(np.mean(self.errors**2, axis=0))

    @property
    def saturated(self) -> np.ndarray:
        """For each actuator, the share of the rows at a limit."""
        return (
            saturated_shares(self._trace(self.values)) if len(self) else np.zeros(len(self.design.actuators))
        )

    @cached_property
    def spectra(self) -> list[Spectrum]:
        """Of each error, in the longest unbroken stretch of the last rows. Empty if that is too short."""
        rows = self.last(min(self.fresh, _SPECTRUM_ROWS))
        stretch = max(reversed(np.split(rows.values, rows.gaps)), key=len)
        if len(stretch) < FEWEST_ROWS or np.isnan(stretch).any():
            return []
        return list(spectra(self._trace(stretch), slice(None), None).values())

    def _trace(self, rows: np.ndarray) -> Trace:
        design = self.design
        readings, commands, targets = np.hsplit(rows, [len(design.sensors), len(design.channels)])
        codes = codes_of(design.sensors.values(), readings), codes_of(design.actuators.values(), commands)
        return Trace(design, *codes, targets)

    def columns(self) -> dict[str, np.ndarray]:
        """Those of a run's `trace.csv`."""
        design = self.design
        names = [*design.channels, *(f"{name}_target" for name in design.controls)]
        seconds = (self.updates - self.updates[:1]) * design.timing.update
        return {"time": seconds, **dict(zip(names, self.values.T, strict=True))}

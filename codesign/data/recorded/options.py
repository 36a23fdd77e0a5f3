"""What a user can say about a log."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from codesign.data import Table
from codesign.data.read import in_time, read_data
from codesign.data.swept import Sweep
from codesign.design import Design
from codesign.errors import InputError


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a log, by the names of the command line's options. The rest is found out."""

    inputs: Sequence[str] = ()
    sensors: Sequence[str] = ()
    controls: Sequence[str] = ()
    update: float | None = None
    resample: bool = False
    time: str | None = None
    time_unit: str | None = None
    sheet: str | None = None
    #: Whether a row's inputs were set "before" its readings were taken, or "after".
    input_timing: str | None = None
    #: The inputs' values before the first row, as numbers or with their units.
    step_from: Sequence[str | float] = ()

    def __post_init__(self) -> None:
        if self.input_timing not in (None, "before", "after"):
            raise InputError(f"--input-timing is '{self.input_timing}'; give before or after")
        if self.update is not None and not 0 < self.update < math.inf:
            raise InputError(f"update is {self.update}; give the period in seconds, above zero")

    def table(self, source: Path | Any, design: Design | None = None) -> Table:
        """Read a file or a DataFrame, unless that is done, as a recording in time."""
        return in_time(source if isinstance(source, Table | Sweep) else self.data(source, design))

    def data(self, source: Path | Any, design: Design | None = None) -> Table | Sweep:
        columns = [*self.inputs, *self.sensors, *self.controls] or list(design.channels if design else ())
        period = self.update or (design.timing.update if design else None)
        return read_data(
            source, sheet=self.sheet, time=self.time, time_unit=self.time_unit, columns=columns, period=period
        )

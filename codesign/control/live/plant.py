"""All that tuning knows of a live plant: it runs trials. Tables are physical, with a row for each update."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Protocol

import numpy as np

from codesign.law import Model
from codesign.sim.loop import Progress
from codesign.sim.trace import Trace
from codesign.sim.trial import Ending, Outcome, Trial

#: An error trips at this count, so that one spike of a sensor does not.
ERROR_TRIP_AFTER = 3

ENDINGS = {
    Ending.SATURATION: "the command stayed at a limit",
    Ending.ERROR: "the error passed its bound",
    Ending.STOP_KEY: "the board's stop key was pressed",
    Ending.ADC_SILENT: "the board's ADC stopped answering; check its clock and wiring",
    Ending.FAULT: "the guard tripped",
    Ending.NO_NUMBER: "a reading was not a number",
    Ending.REFUSED: "the board refused it",
    Ending.STOPPED: "it was stopped",
}


class LivePlant(Protocol):
    #: What reports call it.
    name: str
    #: The updates spent so far, and the most that one trial may have.
    updates: int
    longest_trial: int

    def check(self, model: Model) -> None:
        """Raise an InputError if this model cannot be run."""

    def run(self, trial: Trial, progress: Progress | None = None) -> Outcome:
        """Take over from the fallback controller without a bump, or else start from rest.

        A plant that is waited for tells `progress`, which may raise an error to end the tuning.
        """

    def hold(self, trial: Trial) -> None:
        """Repeat this trial of one row between the others, and after a trip. Its model is the fallback."""

    def pause(self) -> bool:
        """Make the plant safe for a long computation. Returns whether it runs on with nothing to hold it."""

    def bring_back(self) -> bool:
        """Put a lost plant back where it started, if there is a way to."""

    def stop(self) -> None:
        """Put the actuators at rest, with no fallback controller."""


@contextmanager
def stopping_on_error(plant: LivePlant) -> Iterator[None]:
    """Whatever goes wrong within, Ctrl-C too, leaves the actuators at rest."""
    try:
        yield
    except BaseException:
        with suppress(Exception):  # The first error is the one to tell.
            plant.stop()
        raise


def tuning_trial(
    model: Model | None,
    targets: np.ndarray,
    excitation: np.ndarray | None,
    trip_error: np.ndarray | float,
    trip_after: int = 0,
) -> Trial:
    """Of as many updates as `targets` has rows."""
    return Trial(
        updates=len(targets),
        model=model,
        targets=targets,
        excitation=excitation,
        trip_after=trip_after,
        trip_error=trip_error,
        trip_error_after=ERROR_TRIP_AFTER,
    )


def why_tripped(outcome: Outcome) -> str:
    if outcome.fault:
        return str(outcome.fault)
    return ENDINGS[outcome.ending] + (f" ({outcome.error})" if outcome.error else "")


def columns_of(trace: Trace, names: Iterable[str]) -> np.ndarray:
    return np.column_stack([trace.recording.channels[name] for name in names])

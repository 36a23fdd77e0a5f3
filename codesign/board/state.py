"""What a board is doing, in words."""

from collections.abc import Iterable

from codesign.datapath.guard import faults
from codesign.gateware.firmware.protocol import Facts, Status, Trip
from codesign.units import show

TRIP_CAUSES = {
    Trip.SATURATION: "the controller stayed saturated",
    Trip.ERROR: "the error stayed large",
    Trip.STOP_KEY: "the stop key was pressed",
    Trip.ADC_SILENT: "its ADC gives no results; check the ADC and its clock",
}
_SETTINGS: dict[int, str] = {
    Trip.SATURATION: " (see board.trip_after)",
    Trip.ERROR: " (see board.trip_error)",
}


def trip_cause(trip: int, status: Status, sensors: Iterable[str]) -> str:
    """`trip` is the run's or the fallback controller's."""
    return str(faults(sensors)[status.fault_cause]) if trip == Trip.FAULT else TRIP_CAUSES[Trip(trip)]


def trip_message(facts: Facts, status: Status, sensors: Iterable[str] = ()) -> str:
    when = show(status.trip_update * facts.update_period, "s", 4)
    cause = trip_cause(status.trip, status, sensors or _inputs(facts))
    return f"the board tripped at {when} and gave up control: {cause}{_SETTINGS.get(status.trip, '')}"


def describe_status(facts: Facts, status: Status) -> list[tuple[str, str]]:
    """Rows of a table."""
    activity = "driving" if status.driving else "holding the plant" if status.holding else "running, at rest"
    learning = f"; learning is {'frozen' if status.frozen else 'on'}" if facts.adapts else ""
    loaded = status.loaded or status.holding
    codes = ", ".join(map(str, facts.split(status.sensed)))
    trips = [trip_message(facts, status)] if status.trip else []
    trips += (
        [f"holding ended: {trip_cause(status.hold_trip, status, _inputs(facts))}"] if status.hold_trip else []
    )
    return [
        ("State", activity if status.running or status.holding else "idle, at rest"),
        ("Program" if facts.programmable else "Weights", f"loaded{learning}" if loaded else "none loaded"),
        ("ADC codes now", f"none: {TRIP_CAUSES[Trip.ADC_SILENT]}" if status.adc_silent else codes),
        ("Last run", f"{status.update:,} updates, {status.saturated:,} of them saturated"),
        ("Trip", "; ".join(trips) or "none"),
        ("Damaged frames", str(status.bad_frames)),
    ]


def _inputs(facts: Facts) -> list[str]:
    """The firmware does not know its sensors' names."""
    return [f"input {number}" for number in range(1, facts.sensors + 1)]

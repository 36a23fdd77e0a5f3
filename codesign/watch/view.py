"""What the page is told, as plain data: its layout once, and then the state and the traces."""

import math
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from codesign.board.state import TRIP_CAUSES
from codesign.design import Converter, Design, Sensor
from codesign.design.document import MAX_BYTES
from codesign.design.lock import LockSettings
from codesign.gateware.firmware.protocol import Trip
from codesign.linear.margins import Loop
from codesign.study.spectrum import Spectrum
from codesign.units import show
from codesign.watch.console import Console, Panel
from codesign.watch.fields import matrix_text
from codesign.watch.gains import WIDEST_GAIN, pid_gains
from codesign.watch.history import SHOWN_ROWS, History
from codesign.watch.lock import LockLog
from codesign.watch.scope import is_constant

#: The plant is held while each RMS error is within any of: a share of the sensor's span, a share of the
#: target's range, and some noise floors.
_OF_SPAN, _OF_RANGE, _OF_NOISE = 0.02, 0.1, 5.0
#: The share of the recent updates at a limit that counts as saturation.
_OFTEN = 0.05
#: Data are stale after this many seconds, and this many updates.
_STALE_SECONDS, _STALE_UPDATES = 2.0, 3
#: The load's slider reaches this share of its actuator's range, either way.
_LOAD_OF_REACH = 0.1
#: A point of the Bode plot is unsure below this coherence, which stands for a standard error of 10 %.
_COHERENT = 1 / 3


class State(NamedTuple):
    name: str
    detail: str


def layout(console: Console) -> dict[str, Any]:
    design, board = console.design, console.board
    actuators = [
        _channel(name, each) | {"load": _LOAD_OF_REACH * np.ptp(each.reach)}
        for name, each in design.actuators.items()
    ]
    twin = " and twin" if console.virtual and console.virtual.twin else ""
    return {
        "name": design.name,
        "source": f"virtual board{twin}, all simulated" if console.virtual else board.name,
        "period": design.timing.update,
        "rows": SHOWN_ROWS,
        "sensors": [_channel(name, each) for name, each in design.sensors.items()],
        "actuators": actuators,
        "controls": design.control_columns,
        "tasks": console.tasks,
        "virtual": console.virtual is not None,
        "programmable": board.facts.programmable,
        "adapts": bool(board.facts.adapts),
        "widest_gain": WIDEST_GAIN,
        "largest_file": MAX_BYTES,
        "swept": design.lock and list(design.channels).index(design.lock.sweep),
    }


def view(console: Console) -> dict[str, Any]:
    is_halted = console.halted.is_set()  # Before the panel, which is at rest by the time that this clears.
    panel, design = console.look(), console.design
    is_stopped = is_halted and console.is_stopped
    state = _stop_state(panel, is_stopped) if is_halted else state_of(panel)
    shown = panel.history if panel.paused is None else panel.paused
    controls = design.controls.values()
    return {
        "state": state.name,
        "detail": state.detail,
        "stale": staleness(panel, time.monotonic()),
        "stops": console.stops,
        "on": panel.is_on and not is_stopped,
        "found": panel.found,
        "busy": panel.is_busy,
        "orders": panel.orders,
        "sender": panel.sender,
        "message": panel.message,
        "failed": panel.has_failed,
        "task": panel.task,
        "set_point": _numbers(panel.table[0], controls) if is_constant(panel.table) else None,
        "load": _numbers(np.array(panel.load), design.actuators.values()),
        "model": _model(panel),
        "frozen": bool(panel.status and panel.status.frozen),
        "paused": panel.paused is not None,
        "repeats": panel.repeats,
        "job": panel.job,
        "progress": panel.progress,
        "budget": f"{panel.budget:,}",
        "tuning_lines": panel.tuning_lines,
        "readings": _readings(console, panel),
        "lock": _lock_figures(panel) if design.lock else None,
        "bode": _bode(panel),
        "spectra": _spectra(shown) if panel.is_on or panel.trip or panel.job or panel.paused else [],
        "spectra_off": [] if panel.at_rest is None else _spectra(panel.at_rest),
        **_traces(shown),
    }


def state_of(panel: Panel) -> State:
    if panel.lost:
        return State("no link", f"{_sentence(panel.lost)} Trying again.")
    if panel.job == "measuring":
        return State(panel.job, "Control goes on, with small sines added to the commands.")
    if panel.job:
        return State(panel.job, _sentence(panel.tuning_lines[-1] if panel.tuning_lines else "starting"))
    if panel.trip:
        return State("tripped", f"{_sentence(panel.trip)} The actuators are at rest.")
    if panel.status is not None and panel.status.adc_silent:
        return State("tripped", _sentence(TRIP_CAUSES[Trip.ADC_SILENT]))
    if not panel.is_on:
        return State("idle", "Control is off, and the actuators are at rest.")
    if panel.has_escaped:
        return State("escaped", "Control is on, but the simulated plant has left all bounds.")
    if panel.is_blind or _is_old(panel.history, time.monotonic()):
        if panel.saturates:
            return State("saturated", "The board counts updates at a limit.")
        return State("controlling", "The board is driving the plant, but its error is not being captured.")
    return _loop_state(panel)


def staleness(panel: Panel, now: float) -> str:
    """Why the traces are not of the present, or nothing if they are."""
    history = panel.history
    age = "" if history.read_at is None else f" The newest row is {now - history.read_at:.0f} s old."
    if panel.lost:
        return f"Stale data: the board does not answer.{age}"
    if panel.is_busy and not panel.job and now - panel.heard_at > _STALE_SECONDS:
        return f"Stale data: the board is still carrying out the last order.{age}"
    if panel.paused is not None:
        return "The plots and the RMS error are paused. The state and the readings are live."
    if panel.is_blind and panel.trip and not panel.job:
        end = "at the trip" if panel.shows_trip else "before the trip, which came between two captures"
        escape = ", and restarts the simulated plant, which has escaped" if panel.has_escaped else ""
        return f"Stale data: the traces end {end}. Stop clears it{escape}.{age}"
    if panel.has_escaped and not panel.job:
        return "Stale data: the simulated plant has escaped, and stands still. Restart it."
    if panel.is_blind and not panel.job:
        if panel.found:
            return "No traces: a run that began earlier has the capture. Take over, or stop it."
        return f"Stale data: the capture is full. Tick 'Repeat the capture' for more.{age}"
    if _is_old(history, now):
        return f"Stale data: {'a trial shows when it ends' if panel.job else 'no new rows'}.{age}"
    return ""


def _is_old(history: History, now: float) -> bool:
    limit = _STALE_SECONDS + _STALE_UPDATES * history.design.timing.update
    return history.read_at is not None and now - history.read_at > limit


def _stop_state(panel: Panel, is_stopped: bool) -> State:
    if is_stopped:
        return State("idle", "Stopped. The actuators are at rest.")
    if panel.lost:
        return State("no link", "Stop has not reached the board, and will when it answers. Use its stop key.")
    return State("stopping", "Stop is on its way to the board.")


def _loop_state(panel: Panel) -> State:
    recent, design = panel.history.recent(), panel.history.design
    if design.lock and panel.history.lock.rows:
        return _lock_state(panel.history.lock, design.lock)
    shares = dict(zip(design.actuators, recent.saturated, strict=True))
    # Of a heater and a cooler, one is always at a limit.
    if sum(share <= _OFTEN for share in shares.values()) < len(design.controls):
        name = max(shares, key=shares.__getitem__)
        return State(
            "saturated", f"{name} was at a limit in {shares[name]:.0%} of the last {len(recent)} updates."
        )
    if panel.found:
        return State("controlling", "The board was found controlling, with a model and target of its own.")
    if not len(recent):
        return State("capturing", "Control is taking hold.")
    judged = list(zip(design.controls.items(), recent.rms_errors, _bounds(design, panel.table), strict=True))
    for (name, sensor), error, bound in judged:
        if error > bound:
            return State(
                "capturing", f"Control is on, but the RMS error in {name} is over {sensor.show(bound)}."
            )
    within = ", and ".join(f"in {name} is under {sensor.show(bound)}" for (name, sensor), _, bound in judged)
    return State("holding", f"The RMS error {within}.")


def _lock_state(log: LockLog, settings: LockSettings) -> State:
    if log.is_locked:
        return State("locked", f"The resonance is held, with {settings.condition}.")
    if log.lit_for:
        return State("capturing", f"A resonance is in view, with {settings.condition}.")
    if log.is_still and log.losses:
        return State("waiting", "The lock was lost, and the commands hold for a moment.")
    return State("searching", f"{settings.sweep} sweeps until {settings.condition}.")


def _lock_figures(panel: Panel) -> dict[str, str]:
    """By label."""
    log, period = panel.history.lock if panel.is_on else LockLog(), panel.history.design.timing.update
    return {
        "Time in lock": f"{log.locked_rows / log.rows:.1%}" if log.rows else "none",
        "Losses": str(log.losses),
        "Last relock": "none" if log.relock is None else show(log.relock * period, "s"),
    }


def _bounds(design: Design, table: np.ndarray) -> list[float]:
    pairs = zip(design.controls.values(), np.ptp(table, axis=0), strict=True)
    return [max(_OF_SPAN * s.span, _OF_RANGE * extent, _OF_NOISE * s.noise_floor) for s, extent in pairs]


def _traces(history: History) -> dict[str, Any]:
    shown, recent = history.last(SHOWN_ROWS), history.recent()
    errors = zip(history.design.controls.values(), recent.rms_errors, strict=True)
    return {
        "columns": [_short(column) for column in shown.values.T],
        "gaps": shown.gaps.tolist(),
        "rms": [None if np.isnan(error) else _number(error, sensor, 3) for sensor, error in errors],
        "rms_rows": len(recent),
    }


def _spectra(history: History) -> list[dict[str, Any]]:
    """The amplitude densities, and the strongest tones in words."""

    def plotted(spectrum: Spectrum, sensor: Converter) -> dict[str, Any]:
        hertz, power, _, tones = spectrum
        named = [f"{sensor.show(tone.rms)} at {show(tone.frequency, 'Hz')}" for tone in tones]
        return {
            "hertz": _short(hertz[1:-1]),
            "density": _short(np.sqrt(power[1:-1] / hertz[1])),
            "tones": named,
        }

    return list(map(plotted, history.spectra, history.design.controls.values()))


def _bode(panel: Panel) -> dict[str, Any] | None:
    """The margins are those of the points that are sure."""
    if panel.bode is None:
        return None
    (loop, coherence), model, table = panel.bode
    sure = coherence > _COHERENT
    degrees = np.degrees(np.unwrap(np.angle(loop.loci), axis=0))
    # Near its crossover, a stable loop lags by less than a turn.
    at_crossover = degrees[abs(np.log(abs(loop.loci) + 1e-30)).argmin(axis=0), range(degrees.shape[1])]
    return {
        "hertz": _short(loop.frequencies),
        "gains": [_short(_decibels(locus)) for locus in loop.loci.T],
        "phases": list(map(_short, (degrees - 360 * np.ceil(at_crossover / 360 - 0.25)).T)),
        "sensitivity": _short(_decibels(loop.sensitivity_size)),
        "sure": sure.tolist(),
        "margins": _margins(loop, sure),
        "outdated": model is not panel.model or not np.array_equal(table, panel.table),
    }


def _margins(loop: Loop, sure: np.ndarray) -> str:
    if sure.sum() < 2:
        return "Too noisy to give margins"
    loop = loop._replace(
        frequencies=loop.frequencies[sure], gain=loop.gain[sure], sensitivity=loop.sensitivity[sure]
    )
    margins = loop.margins
    # They take the last point for half the update rate, where the phase always crosses.
    crosses = sure[-1] or np.any((loop.loci.imag[1:] * loop.loci.imag[:-1] < 0) & (loop.loci.real[1:] < 0))
    gain = f"{margins.gain_margin:.2g}" if crosses and math.isfinite(margins.gain_margin) else "not found"
    phase = f"{margins.phase_margin:.0f}°" if math.isfinite(margins.phase_margin) else "not found"
    return f"Gain margin {gain}, phase margin {phase}, peak sensitivity {margins.peak_sensitivity:.2g}"


def _decibels(values: np.ndarray) -> np.ndarray:
    return 20 * np.log10(abs(values) + 1e-30)


def _readings(console: Console, panel: Panel) -> list[dict[str, Any] | None]:
    """The sensors by the status, which needs no capture; and the commands by the last row."""
    design, history, status = console.design, panel.history, panel.status
    is_live = len(history) and not panel.is_blind
    values = list(history.values[-1] if is_live else [None] * len(design.channels))
    if status is not None and not panel.job:
        is_unknown = status.adc_silent or panel.has_escaped
        codes = zip(design.sensors.values(), console.board.facts.split(status.sensed), strict=True)
        values[: len(design.sensors)] = [None if is_unknown else s.to_values(c) for s, c in codes]
        if not panel.is_on:
            values[len(design.sensors) :] = [each.rest_value for each in design.actuators.values()]
    pairs = zip(values, design.channels.values(), strict=False)
    return [None if value is None else _number(value, each, 3) for value, each in pairs]


def _model(panel: Panel) -> dict[str, Any] | None:
    if (model := panel.model) is None:
        return None
    pid = pid_gains(model)
    return {
        "name": panel.model_name,
        "method": model.method,
        "gain": model.plain_gain if model.has_gain else None,
        "gain_range": panel.gain_range,
        "pid": pid and list(map(matrix_text, pid)),
        "learns": model.design.core.adapt,
    }


def _channel(name: str, converter: Converter) -> dict[str, Any]:
    return {
        "name": name,
        "unit": "%" if converter.in_percent else converter.unit,
        "factor": 100 if converter.in_percent else 1,
        "prefixed": bool(converter.unit) and not show(1e-3, converter.unit).startswith("0"),
        "reach": converter.reach,
        "step": abs(converter.step),
        "turn": converter.span if isinstance(converter, Sensor) and converter.wraps else 0,
    }


def _number(value: float, converter: Converter, digits: int = 5) -> dict[str, Any]:
    return {"value": float(value), "text": converter.show(float(value), digits)}


def _numbers(values: np.ndarray, converters: Iterable[Converter]) -> list[dict[str, Any]]:
    return [_number(value, each) for value, each in zip(values, converters, strict=True)]


def _short(values: np.ndarray) -> list[float | None]:
    """JSON has no NaN. The digits are enough for a range that is far from zero, as a laser's is."""
    return [None if value != value else float(f"{value:.10g}") for value in values.tolist()]


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:].rstrip(".") + "."

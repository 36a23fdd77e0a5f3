"""A run's figures as rows of text, for the terminal and the reports alike."""

import math

from codesign.control.designers import runs_trials
from codesign.design import Design
from codesign.design.converters import common_unit
from codesign.report.summary import Rows, core_rows, error_text, step_text
from codesign.sim.lock_score import LockScore
from codesign.study.error_budget import ErrorBudget, Limit
from codesign.study.simulation import Result
from codesign.study.spectrum import Tone
from codesign.units import show

LIMITS = {
    Limit.NOISE: "the sensor's noise",
    Limit.DELAY: "the loop's delay",
    Limit.RANGE: "an actuator's range",
    Limit.TARGET: "following the target",
    Limit.MARGIN: "the margin",
    Limit.CONTROLLER: "the controller",
}
_MOST_TONES_NAMED = 3


def limit_text(budget: ErrorBudget, design: Design) -> str:
    """What limits the error, the figure that shows it, and the remedy."""
    limit = budget.limited_by
    return f"{LIMITS[limit].capitalize()}: {_evidence(budget, design)}. {_remedy(limit, design)}."


def _evidence(budget: ErrorBudget, design: Design) -> str:
    def size(value: float) -> str:
        return show(value, design.sensors[budget.control].unit)

    whole, (actuator, saturated, _) = f"of the {size(budget.error)} in {budget.control}", budget.saturation
    delay = show(budget.delay * design.timing.update, "s")
    peak = f"the peak sensitivity is {budget.margins.peak_sensitivity:.3g}" if budget.margins else ""
    return {
        Limit.NOISE: f"with quantisation it is {size(budget.noise)} in {budget.control}",
        Limit.DELAY: f"{whole}, {size(budget.unpredictable)} cannot be foreseen {delay} ahead",
        Limit.RANGE: f"{actuator} is at a limit in {saturated:.1%} of the updates",
        Limit.TARGET: f"{whole}, {size(budget.following)} moves with the target",
        Limit.MARGIN: f"{peak}, which leaves no room for more gain",
        Limit.CONTROLLER: f"{whole}, noise and delay explain {size(budget.least)}{peak and ', and '}{peak}",
    }[budget.limited_by]


def _remedy(limit: Limit, design: Design) -> str:
    is_auto = design.controller.method == "auto"
    margin = "Lower controller.gain_margin" if runs_trials(design) else "Try --controller auto"
    return {
        Limit.NOISE: "Use a quieter sensor, more bits or a narrower range",
        Limit.DELAY: "Shorten the latency or timing.update, or measure the disturbance sooner",
        Limit.RANGE: "Widen its range or limits, or make the target or the disturbance smaller",
        Limit.TARGET: "Make the target slower or smoother"
        + ("" if is_auto else ", or try --controller auto"),
        Limit.MARGIN: f"{margin}, or shorten the latency",
        Limit.CONTROLLER: (
            "Train with this task and its disturbances, though an inverse response may allow no better"
            if is_auto
            else "Try --controller auto"
        ),
    }[limit]


def tone_change(tone: Tone) -> str:
    """What control does to it."""
    if not (tone.uncontrolled_rms > 0 and tone.rms > 0):
        return ""
    return f"{20 * math.log10(tone.rms / tone.uncontrolled_rms):+.1f} dB"


def _limit_rows(result: Result) -> Rows:
    design = result.model.design
    rows = [("Limited by", limit_text(result.budget, design))] if result.budget else []
    tones = [(name, tone) for name, each in result.spectra[0].items() for tone in each.tones]
    for name, tone in tones[:_MOST_TONES_NAMED]:
        change = tone_change(tone) and f" ({tone_change(tone)} by control)"
        size = show(tone.rms, design.sensors[name].unit)
        rows.append((f"Tone in {name}", f"{size} at {show(tone.frequency, 'Hz')}{change}"))
    return rows


def _bound_rows(result: Result) -> Rows:
    """What each sensor with limits did under control."""
    design, rows = result.model.design, []
    for name, sensor in design.sensors.items():
        values = result.trace.recording.channels[name][design.run_updates[0] :]
        if sensor.limits and len(values):
            seen, allowed = (" to ".join(map(sensor.show, (min(v), max(v)))) for v in (values, sensor.limits))
            rows.append((f"Range of {name}", f"{seen}, with limits of {allowed}"))
    return rows


def _lock_rows(lock: LockScore, unit: str) -> Rows:
    if lock.time_to_lock is None:
        return [("In lock", "never")]
    rows = [
        ("In lock", f"{lock.share:.1%} of the time{'' if lock.locked else ', but not at the end'}"),
        ("Time to lock", show(lock.time_to_lock, "s")),
        ("Losses of lock", str(lock.losses)),
    ]
    rows += [("Longest relock", show(max(lock.times_to_relock), "s"))] if lock.times_to_relock else []
    return [*rows, ("RMS error in lock", error_text(lock.rmse, unit))]


def score_rows(result: Result, *, explained: bool = True) -> Rows:
    """If `explained`, with what limits the error and the tones in it."""
    design, score, trace = result.model.design, result.score, result.trace
    sensed, driven = common_unit(design.controls.values()), common_unit(design.actuators.values())

    def seconds(updates: int) -> str:
        return show(updates * design.timing.update, "s")

    # A run that ended at once has no figures, and a PID whose gains were given predicts nothing.
    figures = [
        *((f"RMS error of {n}", rmse, design.sensors[n].unit) for n, rmse in score.rmse_by_control.items()),
        ("RMS input", score.rms_input, driven),
        ("Largest input while scored", score.max_input, driven),
        ("Prediction error", score.prediction_rmse, sensed),
    ]
    return [
        ("Stable", "yes" if score.stable else "no"),
        *([("Guard", f"tripped at {seconds(trace.fault.update)}")] if trace.fault else []),
        *(_lock_rows(score.lock, sensed) if score.lock else []),
        *((label, show(value, unit)) for label, value, unit in figures if math.isfinite(value)),
        *([] if score.overshoot is None else [("Steps", step_text(score.overshoot, score.settling_time))]),
        *_bound_rows(result),
        *(_limit_rows(result) if explained else []),
        ("Scored", f"{seconds(trace.scored.start)} to {seconds(len(trace))}"),
        ("Engine", result.engine),
        *core_rows(result.core),
    ]

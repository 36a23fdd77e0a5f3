"""Figures as rows of text, for the terminal and the reports alike."""

import math

from codesign.control.designers import runs_trials
from codesign.design import Design, Term
from codesign.design.converters import common_unit
from codesign.design.schema import Timing
from codesign.gateware.core import Core, ProgrammedCore
from codesign.law import Model
from codesign.law.law import Law
from codesign.linear.margins import Margins
from codesign.sim.lock_score import LockScore
from codesign.study.error_budget import ErrorBudget, Limit
from codesign.study.simulation import Result
from codesign.study.spectrum import Tone
from codesign.units import show

Rows = list[tuple[str, str]]

LIMITS = {
    Limit.NOISE: "the sensor's noise",
    Limit.DELAY: "the loop's delay",
    Limit.RANGE: "an actuator's range",
    Limit.TARGET: "following the target",
    Limit.MARGIN: "the margin",
    Limit.CONTROLLER: "the controller",
}
_MOST_TONES_NAMED = 3


def error_text(value: float, unit: str, missing: str = "none") -> str:
    """An error, which a run that was lost may not have."""
    return show(value, unit) if math.isfinite(value) else missing


def latency_text(clocks: int, timing: Timing) -> str:
    return f"{clocks} clocks ({show(clocks / timing.clock, 's')})"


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


def step_text(overshoot: float, settling_time: float | None) -> str:
    settling = "not settled" if settling_time is None else f"settled in {show(settling_time, 's')}"
    return f"overshoot {100 * overshoot:.1f} %, {settling}"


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


def core_rows(core: Core) -> Rows:
    rows = [
        ("Multipliers", str(core.multipliers)),
        ("Latency", latency_text(core.latency_clocks, core.model.design.timing)),
        ("Shortest period", f"{core.min_period_clocks} clocks"),
    ]
    if isinstance(core, ProgrammedCore):
        sizes = core.processor.sizes
        for key, used in core.stored.needs._asdict().items():
            rows.append((f"core.{key}", f"{used:,} used of {getattr(sizes, key):,}"))
    return rows


def terms_of(model: Model) -> tuple[Term, ...]:
    """The inputs and the terms of the prediction; or those of the law, where tuning has changed them."""
    return *model.input_terms, *(model.terms if model.tuned is None else model.law.features)


def equations(model: Model) -> list[str]:
    """The prediction, from which the paper's law follows; or a tuned law as it is computed."""
    return model.equations() if model.tuned is None else model.law.equations()


def model_rows(model: Model) -> Rows:
    return [*_fit_rows(model), *loop_rows(model)]


def loop_rows(model: Model) -> Rows:
    """What training expects of the closed loop."""
    facts, unit = model.training, common_unit(model.design.controls.values())
    rows = [
        (f"Expected error, {task}", error_text(rmse, unit, "control is lost"))
        for task, rmse in facts.expected_rmse.items()
    ]
    rows += [
        (f"Steps, {task}", step_text(overshoot, facts.settling_time.get(task)))
        for task, overshoot in facts.overshoot.items()
        if task in facts.expected_rmse
    ]
    return rows + (margin_rows(facts.margins) if facts.margins else [])


def margin_rows(margins: Margins) -> Rows:
    def limited(value: float, text: str) -> str:
        return text if math.isfinite(value) else "unlimited"

    rise, fall, phase, delay, peak, disk = margins
    return [
        (
            "Gain margin",
            limited(rise, f"{rise:.3g} times") + (f" up, {fall:.3g} times down" if fall < math.inf else ""),
        ),
        ("Phase margin", limited(phase, f"{phase:.0f} degrees")),
        ("Delay margin", show(delay, "s") if math.isfinite(delay) else "unlimited"),
        ("Peak sensitivity", f"{peak:.3g}"),
        *([] if math.isnan(disk) else [("Disk margin", f"{disk:.3g}")]),
    ]


def _states(law: Law) -> str:
    count = len(law.state.a) if law.state else 0
    return f", {count} state{'s' * (count > 1)}" if count else ""


def _fit_rows(model: Model) -> Rows:
    design, training = model.design, model.training
    if not model.has_gain:
        return [("Method", model.method + _states(model.law))]
    if model.tuned and not design.has_many_controls:  # Tuning has left little of the fit in the law.
        law, integral = model.law, " and integral action" if model.law.integral.any() else ""
        return [("Method", f"{model.method}, {len(law.features) - 1} terms{_states(law)}{integral}")]
    rows = [
        (
            "Method",
            f"{model.method}, horizon {model.horizon}, {len(terms_of(model))} terms{_states(model.law)}",
        ),
        ("Gain K", str(model.plain_gain)),
        ("Validation error", error_text(training.validation_rmse, common_unit(design.controls.values()))),
        ("Ridge parameter", f"{training.ridge:.3g}"),
    ]
    for row, (control, sensor) in enumerate(design.controls.items()):
        for column, (name, actuator) in enumerate(design.actuators.items()):
            value, error = model.input_gain[row, column], training.input_gain_error[row, column]
            if design.has_many_controls and not value:
                continue
            unit = f" {sensor.unit}/{actuator.unit}" if sensor.unit and actuator.unit else ""
            spread = f" ± {float(f'{error:.2g}'):g}" if error else ""
            label = " (standard error)" if error else ""
            rows.append((f"Wu, {name} to {control}", f"{value:.4g}{spread}{unit}{label}"))
    return rows

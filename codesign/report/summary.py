"""A model's and a core's figures as rows of text, for the terminal and the reports alike."""

import math

from codesign.design import Term
from codesign.design.converters import common_unit
from codesign.design.schema import Timing
from codesign.gateware.core import Core, ProgrammedCore
from codesign.law import Model
from codesign.law.law import Law
from codesign.linear.margins import Margins
from codesign.units import show

Rows = list[tuple[str, str]]


def error_text(value: float, unit: str, missing: str = "none") -> str:
    """An error, which a run that was lost may not have."""
    return show(value, unit) if math.isfinite(value) else missing


def latency_text(clocks: int, timing: Timing) -> str:
    return f"{clocks} clocks ({show(clocks / timing.clock, 's')})"


def step_text(overshoot: float, settling_time: float | None) -> str:
    settling = "not settled" if settling_time is None else f"settled in {show(settling_time, 's')}"
    return f"overshoot {100 * overshoot:.1f} %, {settling}"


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

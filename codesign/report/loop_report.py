"""What a run's report says of the loop: its margins, its Bode plots and its step responses."""

import math
from collections.abc import Sequence

import numpy as np

from codesign.control.frequency.steps import LOAD
from codesign.design import Design
from codesign.law.model import Model
from codesign.linear.margins import Margins, worst_margins
from codesign.report import loop_figures
from codesign.report.page import Part, Picture, Section, Table
from codesign.study.working_points import WorkingPoint
from codesign.units import show

_MOST_DRAWN = 5
MARGINS = (
    "Gain margin",
    "Gain reduction margin",
    "Phase margin",
    "Delay margin",
    "Peak sensitivity",
    "Disk margin",
)
MEANING = (
    "The plant's gain may be multiplied by the gain margin, or divided by the gain reduction margin. "
    "The loop is opened at the actuators, and a change is the same in all of them. Within a disk margin a, "
    "each actuator may change in its own way, by any factor (2 + d) / (2 - d) with complex |d| < a."
)


def margin_cells(margins: Margins) -> list[str]:
    gain, reduction, phase, delay, peak, disk = margins
    texts = f"{gain:.3g}", f"{reduction:.3g}", f"{phase:.0f}°", show(delay, "s"), f"{peak:.3g}", f"{disk:.3g}"
    return [
        text if math.isfinite(value) else "unknown" if math.isnan(value) else "unlimited"
        for value, text in zip(margins, texts, strict=True)
    ]


def margins_in_brief(points: Sequence[WorkingPoint]) -> str:
    loops = [point.loop for point in points if point.loop]
    if len(loops) < len(points):
        lost = f"{len(points) - len(loops)} of {len(points)} working points"
        return f"On a constant target, the simulated loop does not settle at {lost}."
    if not loops:
        return ""
    gain, _, phase, _, peak, _ = margin_cells(worst_margins(loops))
    figures = f"gain margin is {gain}, the phase margin {phase} and the peak sensitivity {peak}"
    return f"At worst, the simulated {figures}."


def _stored_margins(margins: Margins) -> Section:
    source = (
        "These are the worst margins that training found in simulation; they were not measured in this run. "
        "A run on equations, or on a twin with --plant, also has Bode plots and step responses if it "
        "controls only a few variables."
    )
    return Section("Margins", [source, Table(MARGINS, [margin_cells(margins)], MEANING)])


def loop_sections(model: Model, points: Sequence[WorkingPoint], plant: str) -> list[Section]:
    """`plant` says what the loop was closed around. Without `points`, there was no such plant."""
    design = model.design
    if not points:
        return [_stored_margins(model.training.margins)] if model.training.margins else []
    rows = [
        [
            point_name(point.levels, design),
            *(margin_cells(point.loop.margins) if point.loop else ["does not settle"]),
        ]
        for point in points
    ]
    source = (
        f"Simulated on {plant}, without noise, across the tasks' targets. They hold for small signals: "
        "a transient that saturates an actuator, or overcomes friction, may meet less margin."
    )
    margins: list[Part] = [source, Table(("Working point", *MARGINS), rows, MEANING)]
    drawn = {point_name(point.levels, design): point for point in _most_telling(points)}
    if loops := {name: point.loop for name, point in drawn.items() if point.loop}:
        several = " Each eigenvalue has a line, but the sensitivity's gain is its largest singular value."
        caption = "Up to half the update rate. Lines coincide where the loop is the same." + (
            several if len(design.actuators) > 1 else ""
        )
        margins.append(Picture(loop_figures.bode(loops), caption))
    responses: list[Part] = []
    if steps := {name: point.steps for name, point in drawn.items() if point.steps}:
        loads = " and ".join(f"{show(LOAD * a.span, a.unit)} at {n}" for n, a in design.actuators.items())
        caption = (
            "Scaled up from small steps, so no actuator saturates. The controller is told its target ahead, "
            f"but not the load, which is {loads}."
        )
        responses.append(Picture(loop_figures.step_responses(steps, design), caption))
    return [Section("Margins", margins), Section("Step responses", responses)]


def point_name(levels: np.ndarray, design: Design) -> str:
    parts = []
    for level, (name, sensor) in zip(levels, design.controls.items(), strict=True):
        parts.append(f"{name} = {sensor.show(level if abs(level) > 1e-9 * sensor.span else 0.0, 4)}")
    return ", ".join(parts)


def _most_telling(points: Sequence[WorkingPoint]) -> list[WorkingPoint]:
    """Of those that settle, a few across the range, with the most sensitive among them."""
    settled = [point for point in points if point.loop]
    if len(settled) <= _MOST_DRAWN:
        return settled
    worst = int(np.argmax([point.loop.margins.peak_sensitivity for point in settled if point.loop]))
    places = np.linspace(0, len(settled) - 1, _MOST_DRAWN).round().astype(int)
    places[abs(places - worst).argmin()] = worst
    return [settled[place] for place in places]

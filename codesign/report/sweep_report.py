"""The report of a sweep."""

import math

import numpy as np

from codesign.report import sweep_figures as figures
from codesign.report.page import Opening, Picture, Section, Table, page
from codesign.report.summary import error_text
from codesign.sim.targets import task_name
from codesign.study.sweep.plan import Plan
from codesign.study.sweep.runs import STATUSES
from codesign.study.sweep.summary import Point, Summary
from codesign.units import show

_MOST_ROWS = 200


def sweep_report(summary: Summary) -> str:
    plan = summary.plan
    pictures = _pictures(summary) if summary.counts["failed"] < len(plan) else []
    verdict = f"{count_sentence(summary)} {best_sentence(summary)}".strip()
    opening = Opening(verdict, summary.best is not None, next(iter(pictures), None), sweep_warnings(summary))
    sections = [
        Section("", pictures[1:]),
        Section("Points", [points_table(summary, _MOST_ROWS)]),
        Section("What was run", [Table((), _plan_rows(plan))]),
    ]
    lead = "All figures are simulated. results.csv has a row for each run."
    return page(f"Sweep of {plan.design.name}", lead, opening, sections)


def count_sentence(summary: Summary) -> str:
    counts = ", ".join(f"{summary.counts[status]:,} {status}" for status in STATUSES)
    return f"{len(summary.plan):,} runs: {counts}."


def best_sentence(summary: Summary) -> str:
    if summary.best is None:
        return "At no point is every run stable."
    error = show(summary.statistics["rmse"].mean[summary.best], figures.unit_of(summary, "rmse"))
    place = figures.point_text(summary, dict(enumerate(summary.best)))
    return f"The lowest mean error with every run stable is {error}, at {place}." if place else ""


def sweep_warnings(summary: Summary) -> list[str]:
    warnings = []
    if failed := summary.counts["failed"]:
        warnings.append(f"{failed:,} of the runs failed. The first: {summary.first_failure}")
    if summary.is_thinned:
        warnings.append(f"the summary rests on {summary.stable.size:,} of the runs; results.csv has them all")
    return warnings


def points_table(summary: Summary, most: int) -> Table:
    """Every point, or else the best ones."""
    points, means, caption = summary.points, summary.statistics["rmse"].mean, ""
    if len(points) > most:
        caption = f"The best {most} of {len(points):,} points. "
        means = np.where(np.isfinite(means), means, np.inf)
        points = sorted(points, key=lambda at: (-summary.stable[at].sum(), means[at]))[:most]
    rows = [_point_cells(summary, point) for point in points]
    if summary.stable.shape[-1] > 1:
        caption += "Means ± standard errors. Unstable runs count; one that escaped, up to its escape."
    if "Lower error" in rows[0]:
        caption += (
            " The last two columns compare each run with the first point's, in the same trial and draw."
        )
    return Table(list(rows[0]), [list(row.values()) for row in rows], caption)


def _point_cells(summary: Summary, point: Point) -> dict[str, str]:
    places = zip(summary.plan.axes, summary.kept, point, strict=True)
    cells = {axis.key: figures.value_text(axis, kept[index]) for axis, kept, index in places}
    repeats, unit = summary.stable.shape[-1], figures.unit_of(summary, "rmse")
    mean, error, median, worst = (
        error_text(values[point], unit, "–") for values in summary.statistics["rmse"]
    )
    cells["Stable"] = f"{summary.stable[point].sum()} of {repeats}"
    cells["RMS error"] = mean if error == "–" else f"{mean} ± {error}"
    if repeats > 1:
        cells |= {"Median": median, "Worst": worst}
    rms_input = summary.statistics["rms_input"].mean[point]
    cells["RMS input"] = error_text(rms_input, figures.unit_of(summary, "rms_input"), "–")
    if summary.plan.tolerances and point:
        pairs = summary.pairs(point)
        cells["Lower error"] = f"{pairs.better} of {pairs.both_stable}" if any(point) else ""
        cells["Newly unstable"] = str(pairs.lost) if any(point) else ""
    return cells


def _pictures(summary: Summary) -> list[Picture]:
    pictures = []
    sizes = [len(summary.kept[at]) for at in figures.by_length(summary)]
    few_curves = math.prod(sizes[1:]) <= figures.MOST_CURVES
    if sizes and few_curves:
        caption = "Means and standard errors. At a hollow marker, some run is not stable."
        pictures.append(Picture(figures.curves(summary), caption))
    if len(sizes) > 1 and (sizes[1] > 2 or not few_curves):
        caption = "Mean RMS error. At a cross, some run is not stable."
        if (maps := math.prod(sizes[2:])) > figures.MOST_MAPS:
            caption += f" These are the first {figures.MOST_MAPS} of {maps} maps."
        pictures.append(Picture(figures.heat_maps(summary), caption))
    if summary.plan.tolerances or not sizes:
        points = summary.points if math.prod(sizes) <= figures.MOST_CURVES else [summary.points[0]]
        points += [summary.best] if summary.best is not None and summary.best not in points else []
        caption = "The spread over draws and trials. A curve ends at the share of runs that are stable."
        pictures.append(Picture(figures.distributions(summary, points), caption))
    return pictures


def _plan_rows(plan: Plan) -> list[tuple[str, str]]:
    rows = [
        (
            axis.key,
            f"{figures.value_text(axis, 0)} to {figures.value_text(axis, axis.size - 1)}, {axis.size} values",
        )
        for axis in plan.axes
    ]
    rows += [
        (key, f"uniform within ±{100 * share:g} %, {plan.draws} draws") for key, share in plan.tolerances
    ]
    fixed = {
        "controller.method": (
            "Controller",
            plan.model.method if plan.model else plan.design.controller.method,
        ),
        "run.task": ("Task", task_name(plan.design, plan.task)),
    }
    rows += [row for key, row in fixed.items() if key not in [axis.key for axis in plan.axes]]
    trials = f"{plan.trials}, from seed {plan.seed}"
    return [*rows, ("Training", _training_text(plan)), ("Trials", trials), ("Engine", plan.engine)]


def _training_text(plan: Plan) -> str:
    if plan.model is not None:
        return "none: one given model meets every change"
    again = [axis.key for axis in plan.axes if axis.key in plan.trained_keys]
    if plan.retrain and plan.tolerances:
        again.append("draw")
    return (
        f"again for each {', '.join(['trial', *again])}" if again else "once a trial, on the design as it is"
    )

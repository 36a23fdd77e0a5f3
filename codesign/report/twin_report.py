"""The report of a twin: its errors, its predictions beside the data, and its equations."""

from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from codesign.learn.twin import Twin
from codesign.learn.twin.blocks import Curve, channel_behind
from codesign.learn.twin.state import State
from codesign.report.page import Code, Opening, Picture, Section, Table, page
from codesign.report.plots import COLOURS, GREY, Room, label_x, label_y, literal, new_figure, scaled, thinned
from codesign.report.response_report import bode_picture, fit_report
from codesign.report.summary import error_text
from codesign.study.identification import Identification

ERROR_HEADER = (
    "Sensor",
    "One-step RMS error",
    "Over the horizon",
    "Free-run RMS error",
    "Spread of the data",
)
_MOST_SENSORS, _MOST_CURVES, _CLOSE_UP = 8, 4, 300
#: In cycles a sample.
_BAND = np.geomspace(5e-4, 0.5, 600)


def twin_report(found: Identification) -> str:
    twin = found.twin
    title = f"A twin from {', '.join(twin.inputs)} to {', '.join(twin.sensors)}"
    if found.fit and not found.predictions:
        return fit_report(title, twin, found.fit)
    caption = "Left: the longest stretch. Right: its first samples."
    runs = {
        "horizon": ("Over the horizon", f"Each reading is predicted {twin.horizon} samples ahead."),
        "free_run": (
            "Free run",
            f"From the inputs and its first {twin.depth} readings, the twin runs alone.",
        ),
        "one_step": ("One step ahead", "Each reading is predicted from the measured samples before it."),
    }
    pictures = {kind: Picture(_figure(found, kind), f"{text} {caption}") for kind, (_, text) in runs.items()}
    opening = Opening(_verdict(found), not twin.warnings, pictures.pop("horizon"), twin.warnings)
    sections = [
        Section("Errors", [Table(ERROR_HEADER, error_rows(found)), *twin.notes]),
        Section("The twin", [Code("\n".join(twin.equations())), "In SI units; [n] is n samples ago."]),
        *(Section(runs[kind][0], [picture]) for kind, picture in pictures.items()),
    ]
    if twin.state and twin.is_linear:
        meaning = (
            "Left: the gain from each input, with that of other models which the data allow in grey. "
            "Right: the spectrum of the disturbances and the noise, with no control."
        )
        sections.insert(2, Section("By frequency", [Picture(_spectra_figure(twin, twin.state), meaning)]))
    if twin.curves:
        meaning = (
            "An input's curve gives its effect. A sensor's turns its reading into what the equation gives."
        )
        sections.append(Section("Curves", [Picture(_curves_figure(twin), meaning)]))
    if found.fit:
        sections.insert(1, Section("The response", [bode_picture(found.fit)]))
    return page(title, origin(found), opening, sections)


def _verdict(found: Identification) -> str:
    """Of the sensor that is predicted least well over the horizon, for its spread."""
    spreads = _spreads(found)
    shares = {name: found.rmse("horizon", name) / spread for name, spread in spreads.items() if spread}
    name = max(shares, key=shares.__getitem__, default=found.twin.sensors[0])
    _, one_step, horizon, free_run, spread = error_rows(found)[found.twin.sensors.index(name)]
    worst = ", the sensor that it follows least well," if len(spreads) > 1 else ""
    return (
        f"The twin's RMS error in {name}{worst} is {one_step} one step ahead, and {free_run} running free. "
        f"Over the {found.twin.horizon} samples that a controller must foresee it is {horizon}. "
        f"The spread of the data is {spread}."
    )


def origin(found: Identification) -> str:
    sources = ", ".join(found.sources)
    if found.scored_on == "test":
        return f"Errors on test data, unseen in training: {sources}."
    return f"Errors on the training data, which flatters them (give --test FILE): {sources}."


def error_rows(found: Identification) -> list[list[str]]:
    rows = []
    for name, spread in _spreads(found).items():
        figures = *(found.rmse(kind, name) for kind in ("one_step", "horizon", "free_run")), spread
        rows.append([name, *(error_text(each, found.twin.units.get(name, "")) for each in figures)])
    return rows


def _spreads(found: Identification) -> dict[str, float]:
    spreads = np.vstack([part.measured for part in found.predictions]).std(axis=0)
    return dict(zip(found.twin.sensors, spreads.tolist(), strict=True))


def _spectra_figure(twin: Twin, state: State) -> Figure:
    sensors, interval = twin.sensors[:_MOST_SENSORS], twin.interval or 1.0
    figure, axes = new_figure(len(sensors), 2, (10, 0.8 + 2.4 * len(sensors)), sharex=True)
    band = np.union1d(_BAND, [tone.frequency for tone in twin.tones])
    (gains, noise), others = state.model.responses(band), [each.responses(band)[0] for each in state.others]
    for index, (name, (left, right)) in enumerate(zip(sensors, axes, strict=True)):
        for other in others:
            left.loglog(band / interval, abs(other[:, index]) + 1e-30, color=GREY, linewidth=0.7)
        for gain, source, colour in zip(gains[:, index].T, twin.inputs, cycle(COLOURS)):
            left.loglog(band / interval, abs(gain) + 1e-30, color=colour, label=literal(source))
        density = np.linalg.norm(noise[:, index], axis=1) * np.sqrt(2 * interval)
        right.loglog(band / interval, density, color=COLOURS[0])
        left.set_ylabel(literal(f"gain to {name}"))
        right.set_ylabel(literal(f"{twin.units.get(name) or name} / √{'Hz' if twin.interval else 'cycle'}"))
    axes[0, 0].legend(frameon=False)
    for plot in axes[-1]:
        plot.set_xlabel("frequency (Hz)" if twin.interval else "cycles a sample")
    return figure


def _curves_figure(twin: Twin) -> Figure:
    curves = [(name, block) for name, block in twin.blocks.items() if isinstance(block, Curve)][:_MOST_CURVES]
    figure, axes = new_figure(1, len(curves), (min(4.5 * len(curves), 10), 3))
    for plot, (name, curve) in zip(axes.ravel(), curves, strict=True):
        unit = twin.units.get(channel_behind(name, twin.blocks), "")
        kx, ky = label_x([plot], curve.source, curve.knots, unit), label_y(plot, name, curve.values, unit)
        plot.plot(curve.knots * kx, curve.values * ky, color=COLOURS[0])
    return figure


def _figure(found: Identification, kind: str) -> Figure:
    """For each sensor, the data with the prediction, and the error below."""
    twin, part = found.twin, max(found.predictions, key=lambda part: len(part.measured))
    sensors = twin.sensors[:_MOST_SENSORS]
    figure, axes = new_figure(
        2 * len(sensors),
        2,
        (10, 0.6 + 3 * len(sensors)),
        Room(top=0.45, columns=1.0),
        sharex="col",
        width_ratios=(2, 1),
        height_ratios=(2, 1) * len(sensors),
    )
    time = (twin.depth + np.arange(len(part.measured))) * (twin.interval or 1)
    for column, rows in enumerate((slice(None), slice(_CLOSE_UP))):
        label, per_second = scaled("time", time[rows], "s") if twin.interval else ("sample", 1.0)
        axes[-1, column].set_xlabel(label)
        for index, name in enumerate(sensors):
            measured, predicted = part.measured[rows, index], getattr(part, kind)[rows, index]
            panels = {
                name: [(measured, GREY, 2.2, "data"), (predicted, COLOURS[0], 0.7, "twin")],
                "error": [(predicted - measured, COLOURS[1], 0.7, "")],
            }
            for plot, (title, curves) in zip(axes[2 * index :, column], panels.items(), strict=False):
                factor = label_y(plot, title, curves[0][0], twin.units.get(name, ""))
                for values, colour, width, legend in curves:
                    points = thinned(time[rows] * per_second, values * factor)
                    plot.plot(*points, color=colour, linewidth=width, label=legend)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="upper right", ncols=2, frameon=False)
    return figure

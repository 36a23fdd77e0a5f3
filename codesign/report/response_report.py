"""A frequency response as a Bode plot, and the report of its fit."""

from itertools import islice, product

import numpy as np
from matplotlib.figure import Figure

from codesign.data.response import FrequencyResponse
from codesign.learn.response.rational import PartialFractions
from codesign.learn.response.search import Fitted
from codesign.learn.twin import Twin
from codesign.report.page import Code, Opening, Picture, Section, page
from codesign.report.plots import COLOURS, GREY, literal, new_figure
from codesign.units import show

_MOST_TRACES = 4


def bode_figure(response: FrequencyResponse, fit: PartialFractions | None = None) -> Figure:
    """A column for each pair of a sensor and an input. The fit's error is below its phase."""
    pairs = list(islice(product(enumerate(response.sensors), enumerate(response.inputs)), _MOST_TRACES))
    figure, axes = new_figure(2 + bool(fit), len(pairs), (10, 6.5), sharex=True)
    hertz = response.frequencies
    for ((row, sensor), (column, source)), (gain, phase, *below) in zip(pairs, axes.T, strict=True):
        values, colour = response.values[:, row, column] + 1e-30, GREY if fit else COLOURS[0]
        angles = np.unwrap(np.angle(values))
        gain.set_title(literal(f"{source} to {sensor}"), fontsize="medium")
        gain.semilogx(hertz, 20 * np.log10(abs(values)), ".", color=colour, label="measured")
        phase.semilogx(hertz, np.degrees(angles), ".", color=colour)
        if fit:
            ratios = fit.response(hertz)[:, row, column] / values
            gain.semilogx(hertz, 20 * np.log10(abs(values * ratios)), linewidth=1, label="fit")
            phase.semilogx(hertz, np.degrees(angles + np.angle(ratios)), linewidth=1)
            below[0].loglog(hertz, 100 * abs(ratios - 1), ".", color=COLOURS[1], markersize=3)
    for plot, label in zip(axes[:, 0], ("gain (dB)", "phase (degrees)", "error (%)"), strict=False):
        plot.set_ylabel(label)
    for plot in axes[-1]:
        plot.set_xlabel("frequency (Hz)")
    if fit:
        axes[0, 0].legend(frameon=False)
    return figure


def bode_picture(fitted: Fitted) -> Picture:
    return Picture(bode_figure(fitted.response, fitted.best), "The measured points, and their fit.")


def fit_report(title: str, twin: Twin, fitted: Fitted) -> str:
    opening = Opening(" ".join(twin.notes), not twin.warnings, bode_picture(fitted), twin.warnings)
    sampled = f"In SI units, for commands that are held for {show(twin.interval or 1.0, 's')}."
    sections = [Section("The twin", [Code("\n".join(twin.equations())), sampled])]
    return page(title, f"Fitted to {fitted.response.source}.", opening, sections)

"""What a report says of the error: what limits it, its spectrum with and without control, and its tones."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullLocator

from codesign.design import Design
from codesign.report.page import Part, Picture, Section, Table
from codesign.report.plots import COLOURS, Room, literal, new_figure
from codesign.report.run_summary import limit_text, tone_change
from codesign.study.error_budget import ErrorBudget
from codesign.study.spectrum import Spectrum
from codesign.units import show

_MOST_DRAWN = 4
#: The density is drawn down to this share of its peak.
_DEPTH = 1e-6
_WITHOUT = COLOURS[-1]


def error_section(
    design: Design, budget: ErrorBudget | None, spectra: Mapping[str, Spectrum], source: str
) -> Section:
    """`source` says how the error without control is known."""
    parts: list[Part] = []
    if budget is not None:
        parts += [limit_text(budget, design), _budget_table(budget, design)]
    if spectra:
        largest = sorted(
            spectra, key=lambda name: -spectra[name].power.sum() / design.sensors[name].span ** 2
        )
        drawn = {name: each for name, each in spectra.items() if name in largest[:_MOST_DRAWN]}
        caption = (
            f"The error about its mean. The cumulative RMS is of all that is above a frequency. {source}"
        )
        some = f" These are the {_MOST_DRAWN} largest errors." if len(drawn) < len(spectra) else ""
        parts += [Picture(_spectra(drawn, design), caption + some), *_tone_table(drawn, design)]
    return Section("What limits the error", parts)


def _budget_table(budget: ErrorBudget, design: Design) -> Table:
    unit, (actuator, saturated, use) = design.sensors[budget.control].unit, budget.saturation
    errors = {
        f"Error of {budget.control}": budget.error,
        "The sensor's noise and quantisation": budget.noise,
        f"Unpredictable {show(budget.delay * design.timing.update, 's')} ahead": budget.unpredictable,
        "Moving with the target": budget.following,
    }
    rows = [
        (name, show(value, unit), f"{min(value / budget.error, 1) ** 2:.0%}" if budget.error else "")
        for name, value in errors.items()
        if value
    ]
    caption = (
        "What is unpredictable over the loop's delay includes the noise, and no linear controller could "
        f"remove it (the Harris index). {actuator} is at a limit in {saturated:.1%} of the updates, and its "
        f"RMS is {use:.0%} of the way there."
    )
    return Table(("Part", "RMS", "Share of the mean square"), rows, caption)


def _tone_table(spectra: Mapping[str, Spectrum], design: Design) -> list[Table]:
    rows = [
        (
            name,
            show(tone.frequency, "Hz"),
            *(show(value, design.sensors[name].unit) for value in (tone.uncontrolled_rms, tone.rms)),
            tone_change(tone),
        )
        for name, spectrum in spectra.items()
        for tone in spectrum.tones
    ]
    header = ("Tone in", "Frequency", "Without control", "With control", "Change")
    caption = (
        "Narrow peaks that are not the target's, with the RMS in each band. A sharp resonance is one too."
    )
    return [Table(header, rows, caption)] if rows else []


def _spectra(spectra: Mapping[str, Spectrum], design: Design) -> Figure:
    size, room = (10, 1.0 + 2.4 * len(spectra)), Room(top=0.45, columns=1.0)
    figure, axes = new_figure(len(spectra), 2, size, room, sharex=True)
    for (density, cumulative), (name, spectrum) in zip(axes, spectra.items(), strict=True):
        frequencies, unit = spectrum.frequencies[1:], design.sensors[name].unit
        both = {
            "without control": (spectrum.uncontrolled, _WITHOUT),
            "with control": (spectrum.power, COLOURS[0]),
        }
        lines = {label: (power, colour) for label, (power, colour) in both.items() if power is not None}
        for label, (power, colour) in lines.items():
            above = np.cumsum(power[::-1])[::-1]
            sums = np.sqrt([above[0], *above[2:]])  # The first point takes in all that is slower.
            density.plot(frequencies, np.sqrt(power[1:] / frequencies[0]), color=colour, lw=0.8, label=label)
            cumulative.plot(frequencies, sums, color=colour, lw=1.3)
        density.set_ylabel(literal(f"{name} − target ({unit or 1}/√Hz)"))
        cumulative.set_ylabel(literal(f"cumulative RMS ({unit})" if unit else "cumulative RMS"))
        for plot in (density, cumulative):
            _logarithmic(plot)
        for place, tone in enumerate(sorted(spectrum.tones)):
            density.axvline(tone.frequency, color=COLOURS[1], linestyle=":", linewidth=0.9, zorder=1)
            where = {"xycoords": density.get_xaxis_transform(), "ha": "right", "fontsize": "small"}
            density.annotate(f"{show(tone.frequency, 'Hz')} ", (tone.frequency, 0.03 + 0.08 * place), **where)
    for plot in axes[-1]:
        plot.set_xlabel("frequency (Hz)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="upper center", ncols=2, frameon=False)
    return figure


def _logarithmic(plot: Any) -> None:
    """Over whole decades. Minor ticks and typeset powers of ten would double the time that drawing takes."""
    values = np.array([line.get_ydata() for line in plot.lines])
    high = values.max() or 1.0
    # The cumulative RMS falls to nothing at the end.
    low = max(values[:, : -values.shape[1] // 10].min(), _DEPTH * high)
    plot.set_ylim(10.0 ** math.floor(math.log10(low)), 10.0 ** math.ceil(math.log10(1.01 * high)))
    plot.set(xscale="log", yscale="log")
    for axis in (plot.xaxis, plot.yaxis):
        axis.set(major_formatter=EngFormatter(), minor_locator=NullLocator())

"""`inspect`: what the reader makes of a file."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from codesign.cli.options import Force, Json
from codesign.cli.output import note, print_json, print_table, warn_about
from codesign.cli.reader import describe, recording_options
from codesign.errors import InputError
from codesign.files import check_output, save_file

if TYPE_CHECKING:
    from codesign.data import Table
    from codesign.data.recorded import ReadOptions
    from codesign.data.swept import Sweep


@recording_options
def inspect(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE",
            help="A recording or a frequency response: text, a workbook, MAT, HDF5, TDMS, Parquet or NumPy.",
        ),
    ],
    *,
    reading: "ReadOptions",
    json: Json = False,
    plot: Annotated[
        Path | None, Option("--plot", metavar="FILE.png", help="Draw each channel, or a Bode plot.")
    ] = None,
    force: Force = False,
) -> None:
    """Show how a recording is read: its channels, units, interval, roles and faults."""
    if plot is not None and plot.suffix.lower() != ".png":
        raise InputError(f"the plot is a PNG picture; give --plot a name that ends in .png, not '{plot}'")
    if plot is not None:
        check_output(plot, force=force)
    from codesign.data import Table

    table = reading.data(file)
    warn_about(file, table.notes)
    if not isinstance(table, Table):
        _inspect_sweep(table, reading, json=json, plot=plot, force=force)
        return
    table = table.timed(reading.update)
    rows, roles = _roles(table, reading)
    if plot is not None:
        from codesign.report.recording_plot import recording_png

        save_file(plot, recording_png(table), force=force)
        note(f"Wrote {plot}")
    if json:
        print_json(_summary(table) | {"roles": roles})
        return
    _print_channels(table)
    if rows:
        print_table("As a log of a plant", rows)


def _inspect_sweep(
    sweep: "Sweep", reading: "ReadOptions", *, json: bool, plot: Path | None, force: bool
) -> None:
    """Which trace is the plant's may be left open, unless the user named one, or wants it drawn."""
    import numpy as np

    from codesign.units import show

    try:
        response = sweep.response(reading.inputs, reading.sensors) if sweep.has_response or plot else None
    except InputError as error:
        if plot or reading.inputs or reading.sensors:
            raise
        response = None
        note(str(error))
    if response and plot:
        from codesign.report.plots import png
        from codesign.report.response_report import bode_figure

        save_file(plot, png(bode_figure(response)), force=force)
        note(f"Wrote {plot}")
    hertz, first = (
        sweep.frequencies,
        dict(zip(sweep.headings, (c.values[0] for c in sweep.columns), strict=True)),
    )
    band = [np.nanmin(hertz), np.nanmax(hertz)]
    if json:
        summary = {"kind": "frequency", "rows": len(hertz), "interval": None, "channels": list(first)}
        print_json(summary | {"first": list(first.values()), "band": band})
        return
    rows = [
        [name, kind, f"{value:.6g}"] for (name, value), kind in zip(first.items(), sweep.kinds, strict=False)
    ]
    title = f"{sweep.source}: {len(hertz):,} points from {show(band[0], 'Hz')} to {show(band[1], 'Hz')}"
    print_table(title, rows, ["column", "read as", "first"])


def _roles(table: "Table", reading: "ReadOptions") -> tuple[list[tuple[str, str]], dict[str, Any] | None]:
    """Not every file is a log of a plant, so unknown roles are an error only if the user named some."""
    from codesign.data.recorded import find_roles, log_of

    try:
        roles = find_roles(table, reading.inputs, reading.sensors, reading.controls)
        chosen = replace(reading, inputs=roles.inputs, sensors=roles.sensors)
        return describe(roles, log_of(table, replace(chosen, resample=reading.resample or table.uneven)))
    except InputError:
        if reading.inputs or reading.sensors or reading.controls:
            raise
        return [], None


def _summary(table: "Table") -> dict[str, object]:
    return {
        "kind": "time",
        "rows": table.rows,
        "interval": table.interval,
        "channels": table.names,
        "first": [values[0] for values in table.channels.values()],
        "units": list(table.units.values()),
        "notes": table.notes,
        "sheets": table.sheets,
    }


def _print_channels(table: "Table") -> None:
    import numpy as np

    from codesign.units import digits_for, show

    spacing = "at uneven times" if table.uneven else "with no stated interval (give it with --update)"
    if table.interval:
        spacing = f"every {show(table.interval, 's', 6)} ({show(1 / table.interval, 'Hz', 6)})"
    rows = []
    for name, values in table.channels.items():
        unit, values = ("%", 100 * values) if name in table.in_percent else (table.units[name], values)
        figures = values[0], np.fmin.reduce(values), np.fmax.reduce(values)
        digits = max(digits_for(figures[2], figures[2] - figures[1], 4), 6)
        cells = ["-" if math.isnan(figure) else f"{figure:.{digits}g}" for figure in figures]
        rows.append([name, unit, *cells, f"{np.isnan(values).sum():,}"])
    header = ["channel", "unit", "first", "lowest", "highest", "missing"]
    print_table(f"{table.source}: {table.rows:,} rows {spacing}", rows, header)

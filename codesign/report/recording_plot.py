"""A picture of a recording as it was read."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from codesign.data import Table
from codesign.report.plots import png, thinned

_MAX_CHANNELS = 12
_MAX_GAPS_MARKED = 200


def recording_png(table: Table) -> bytes:
    """A panel for each channel against time, with a red line at each gap."""
    names = table.names[:_MAX_CHANNELS]
    time = np.arange(table.rows) * (table.interval or 1) if table.time is None else table.time
    gaps = table.timebase.breaks[:_MAX_GAPS_MARKED]
    figure = Figure(figsize=(9, 1 + 1.5 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for panel, name in zip(panels, names, strict=True):
        rows, values = thinned(np.arange(table.rows), table.channels[name])
        x, y = (np.insert(each, np.searchsorted(rows, gaps), np.nan) for each in (time[rows] * 1.0, values))
        panel.plot(x, y, linewidth=0.8, marker="." if table.rows < 100 else "")
        panel.vlines(time[gaps], 0, 1, transform=panel.get_xaxis_transform(), color="tab:red", linewidth=0.6)
        unit = table.units[name]
        panel.set_ylabel(name[:24] + (f" ({unit[:12]})" if unit else ""), parse_math=False)
        panel.grid(alpha=0.3)
    if table.time is None and table.interval is None:
        panels[-1].set_xlabel("sample")
    else:
        panels[-1].set_xlabel("time")
        panels[-1].xaxis.set_major_formatter(EngFormatter(unit="s"))
    shown = f": the first {len(names)} of {len(table.names)} channels" if names != table.names else ""
    figure.suptitle(Path(table.source).name + shown, parse_math=False)
    return png(figure, dpi=120)

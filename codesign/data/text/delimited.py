"""Tables of numbers, in any dialect."""

import re

import numpy as np

from codesign.data.labels import STAMP_LABEL
from codesign.data.limits import check_shape
from codesign.data.sheet import Column, Sheet
from codesign.data.text.body import Body
from codesign.data.text.header import read_header
from codesign.data.text.layout import find_layout
from codesign.data.text.lines import TextFile
from codesign.encoding import WINDOWS
from codesign.errors import InputError


def read_delimited(text: TextFile, head: list[str], separator: str | None) -> Sheet:
    """Read a text file: its layout from the first lines, then its rows in one pass."""
    source = text.source
    layout = find_layout(source, head, separator)
    above = head[: layout.start]
    header = read_header(source, above, layout)
    capacity = text.count_lines() - layout.start
    check_shape(source, capacity - 1, len(layout.columns))
    body = Body(source, layout, above, header.width, capacity)
    body.read(text.blocks())
    if not body.rows:
        raise InputError(f"{source} has no complete row of numbers; check that it was saved to its end")
    read = dict(zip(layout.numbers + layout.words, body.values[:, : body.rows], strict=False))
    columns = []
    for place, label in sorted(header.labels.items()):
        if place in body.codes:
            label = label._replace(written=label.written or f"ch{place + 1}")
            columns.append(body.codes[place].column(label, read[place]))
        elif place in read:
            columns.append(Column(label, read[place]))
    if layout.stamps:
        columns.append(Column(STAMP_LABEL, body.values[-1, : body.rows]))
    notes = layout.notes + header.notes + body.notes
    if text.encoding == WINDOWS and any(re.search(r"[^\0-\x7f]{3}", c.label.written) for c in columns):
        notes.append("the names are in an unknown code page, so they are garbled; save the file as UTF-8")
    sheet = Sheet(source, columns, body.lines[: body.rows], header.settings, body.breaks, notes)
    sheet.stamp_headings = [header.labels[place].written for place in layout.stamps]
    if len(layout.columns) == 1 and not layout.words:
        _break_at_blank_lines(sheet, body.lines[: body.rows])
    return sheet


def _break_at_blank_lines(sheet: Sheet, lines: np.ndarray) -> None:
    """In a lone column, an empty cell looks like a blank line, so lags must not span one."""
    steps = np.diff(lines)
    rows = np.flatnonzero(steps > steps.min(initial=len(lines) + 2)) + 1
    if len(rows):
        sheet.breaks += rows.tolist()
        sheet.notes.append(
            f"line {lines[rows[0] - 1] + 1}: a line with no value is read as a gap ({len(rows):,} in all)"
        )

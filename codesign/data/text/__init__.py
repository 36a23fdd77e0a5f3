"""Text as a sheet: a table in any dialect, or a serial terminal's log."""

from codesign.data.sheet import Sheet, first_few
from codesign.data.text.delimited import read_delimited
from codesign.data.text.lines import Opener, TextFile
from codesign.data.text.terminal import is_terminal_log, read_terminal_log
from codesign.errors import InputError


def read_text(source: str, opener: Opener, separator: str | None = None) -> Sheet:
    """Read the bytes that `opener` gives. The `separator` is found out, unless it is given."""
    text = TextFile(source, opener)
    head = text.head()
    if head[0].startswith("version https://git-lfs."):
        raise InputError(f"{source} is a Git LFS pointer, not the recording; 'git lfs pull' brings the data")
    sheet = read_terminal_log(text, head) if is_terminal_log(head) else read_delimited(text, head, separator)
    lost = "a block of the file is lost, and the rows that it cuts are left out"
    sheet.notes += first_few(sorted(text.lost), "lost blocks", lambda number: f"line {number}: {lost}")
    if text.has_zeros:
        sheet.notes.append("stray zero bytes are skipped")
    return sheet

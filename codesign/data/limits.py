"""How large a recording may be. Each limit is checked before the memory is spent."""

from codesign.errors import InputError

MAX_BYTES = 2_000_000_000
MAX_ROWS = 20_000_000
MAX_COLUMNS = 1_000
MAX_VALUES = 80_000_000
#: Of more, only a part is learned from, or scored on.
LEARNED_ROWS, LEARNED_VALUES = 200_000, 4_000_000
MAX_LINE_LENGTH = 50_000
#: Lines of text above the data, and again below them.
MAX_TEXT_LINES = 10_000
#: For a serial log with labels or units, which is read far more slowly than a table.
MAX_TERMINAL_LINES, MAX_TERMINAL_LINE_LENGTH = 2_000_000, 5_000
#: For the formats that a library unpacks: their arrays, the structures around one, and the work.
MAX_ARRAYS, MAX_DEPTH = 20_000, 10
MAX_UNPACK_SECONDS, MAX_UNPACK_MEMORY = 60, 3_000_000_000


def check_bytes(source: str, size: int) -> None:
    """Refuse a file that is too large."""
    if size > MAX_BYTES:
        raise InputError(
            f"{source} holds more than the limit of {MAX_BYTES / 1e9:g} GB; split it into several files"
        )


def check_unpacked(source: str, size: int) -> None:
    """Refuse a file whose content, in bytes, is more than the largest table's."""
    if size > 8 * MAX_VALUES:
        raise InputError(
            f"{source} unpacks to more than the limit of {8 * MAX_VALUES / 1e6:g} MB; split it up"
        )


def check_shape(source: str, rows: int, columns: int) -> None:
    """Refuse a table that is too large."""
    for count, limit, what, remedy in (
        (columns, MAX_COLUMNS, "columns", "save one sample a row and one channel a column"),
        (rows, MAX_ROWS, "rows", "split it into several files"),
        (rows * columns, MAX_VALUES, "values", "save fewer channels, or split it into several files"),
    ):
        if count > limit:
            raise InputError(f"{source} has {count:,} {what}, and the limit is {limit:,}; {remedy}")

"""A text file as lines, whatever its encoding and line ending, a piece at a time."""

import io
import re
import statistics
from collections.abc import Callable, Iterator
from itertools import starmap
from typing import BinaryIO

from codesign.data.limits import MAX_LINE_LENGTH, MAX_TEXT_LINES
from codesign.encoding import encoding_of
from codesign.errors import InputError

Opener = Callable[[], BinaryIO]

_PIECE = 1 << 17
_HEAD_LENGTH = 2_000_000
_BANNER_LINES = 20
_END_OF_FILE = "\x1a"
#: Typeset signs and spaces, the DOS end of file, and the mark of an appended file.
_PLAINER = {"−": "-", "\xa0": " ", "\u202f": " ", _END_OF_FILE: "", "\ufeff": ""}
#: How units and that mark read once UTF-8 has been taken for Windows-1252, by a spreadsheet or after damage.
_PLAINER |= {"Â°": "°", "Âµ": "µ", "Î¼": "μ", "Î©": "Ω", "ï»¿": ""}
#: What a serial line or a power cut leaves in a log, which says nothing of its encoding: control codes, lost
#: blocks, and the zeros and noise that stand next to plain text.
_DAMAGE = re.compile(
    rb"[\x01-\x08\x0e-\x1f]|\0{4,}|\xff{8,}|(?<=[\t-~]{2})\0+|\A\0*[\xfe\xff]+(?=[^\0]{200})"
)
#: A lost block reads as zeros after a power cut, or as erased flash memory: 0xFF, however that decodes.
_FILLERS, _LEAST_ERASED = "\0\xff\ufffd\uffff", 8
#: What stands for the line in which a block was lost. It joins the start of one row to the end of another.
_LOST_LINE = "\ufffd"
#: East Asian input methods type ASCII in full-width forms.
_FULL_WIDTH = re.compile("[\uff01-\uff5e]")
#: A terminal's colours, bell, framing and flow control. Any other control character is damage.
_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x02\x03\x07\x0c\x11\x13]")
_CONTROL = re.compile(r"[\x01-\x08\x0b\x0c\x0e-\x1f\x7f]")
_ORDINARY_BYTES = bytes(code for code in range(256) if not _CONTROL.match(chr(code)))
#: The share of control characters from which a file is binary. Random bytes have a tenth.
_BINARY = 0.04


class TextFile:
    """The lines of a file. The last one is empty if the file ends with a line ending."""

    def __init__(self, source: str, opener: Opener) -> None:
        self.source, self._opener, self.has_zeros = source, opener, False
        #: The numbers of the lines in which a block was lost.
        self.lost: set[int] = set()
        with opener() as file:
            start = file.read(_PIECE)
        self.encoding = encoding_of(_DAMAGE.sub(lambda damage: b" " * len(damage[0]), start))
        text = _TERMINAL_CODES.sub("", start.decode(self.encoding, errors="replace")) if self.encoding else ""
        self._least_zeros = _least_lost_zeros(text)
        self._lost_block = re.compile(f"\0{{{self._least_zeros},}}|[{_FILLERS[1:]}]{{{_LEAST_ERASED},}}")
        if self.encoding is None or len(_CONTROL.findall(text)) > max(4, _BINARY * len(text)):
            raise InputError(
                f"{source} is not a text file, a workbook, or a MAT, HDF5, TDMS, Parquet or NumPy file; "
                "export the recording as CSV"
            )

    def blocks(self) -> Iterator[str]:
        """All the lines, some thousands at a time, with endings between them only. The last comes alone."""
        rest, count = "", 0
        with self._open() as file:
            while text := file.read(_PIECE):
                text = rest + _plainer(text)
                if _has_control(text):
                    text = _CONTROL.sub("\ufffd", _TERMINAL_CODES.sub("", text))
                has_fillers = any(filler in text for filler in _FILLERS)
                if has_fillers:  # A block may be longer than any line may be.
                    text = self._lost_block.sub("\0" * self._least_zeros, text)
                self._check_lengths(text, count)
                text, ending, rest = text.rpartition("\n")
                if ending:
                    if has_fillers:
                        text = "\n".join(starmap(self._without_zeros, enumerate(text.split("\n"), count + 1)))
                    count += text.count("\n") + 1
                    yield text
        yield self._without_zeros(count + 1, rest) if rest.strip("\0") else ""

    def head(self) -> list[str]:
        """Enough lines to hold the longest preamble and some data."""
        lines: list[str] = []
        length = 0
        for block in self.blocks():
            lines += block.split("\n")
            length += len(block)
            if len(lines) > MAX_TEXT_LINES + 1000 or length > _HEAD_LENGTH:
                break
        return lines

    def count_lines(self) -> int:
        """An upper bound on the rows, found much faster than they are read."""
        count = 1
        with self._open() as file:
            while text := file.read(8 * _PIECE):
                count += text.count("\n")
        return count

    def _without_zeros(self, number: int, line: str) -> str:
        if number <= _BANNER_LINES and re.search(r"[^\W\d]", line) and not re.search(r"\b[0-9]", line):
            line = line.lstrip("\0")  # What a serial port gives while its device starts, before the names.
        if self._lost_block.search(line):
            self.lost.add(number)
            return _LOST_LINE
        self.has_zeros |= "\0" in line
        return line.replace("\0", "")

    def _open(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(self._opener(), self.encoding, errors="replace")

    def _check_lengths(self, text: str, before: int) -> None:
        start = 0
        while len(text) - start > MAX_LINE_LENGTH:
            if (end := text.rfind("\n", start, start + MAX_LINE_LENGTH + 1)) < 0:
                number = before + text.count("\n", 0, start) + 1
                raise InputError(
                    f"{self.source}, line {number}: longer than the limit of {MAX_LINE_LENGTH:,} characters; "
                    "save one sample a row and one channel a column"
                )
            start = end + 1


def _plainer(text: str) -> str:
    if text.isascii():
        return text.replace(_END_OF_FILE, "")
    for odd, plain in _PLAINER.items():
        text = text.replace(odd, plain)
    return _FULL_WIDTH.sub(lambda wide: chr(ord(wide[0]) - 0xFEE0), text)


def _least_lost_zeros(start: str) -> int:
    """How many zeros in a row mean a loss. Some loggers end or pad every line with them."""
    lengths = [len(run) for run in re.findall("\0+", start)]
    is_padded = len(lengths) > max(start.count("\n") / 4, 3)
    return 4 * statistics.median_high(lengths) if is_padded else 2


def _has_control(text: str) -> bool:
    """As `_CONTROL.search`, which is far slower."""
    return bool(text.encode().translate(None, _ORDINARY_BYTES))

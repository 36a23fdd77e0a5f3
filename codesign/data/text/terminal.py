"""A serial terminal's log: `label: value` pairs, units after the numbers, or the monitor's time stamps."""

import re
from array import array
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from codesign.data.labels import STAMP_LABEL, is_unit, parse_label, unit_of
from codesign.data.limits import MAX_TERMINAL_LINE_LENGTH, MAX_TERMINAL_LINES, MAX_TEXT_LINES, check_shape
from codesign.data.sheet import Column, Sheet
from codesign.data.text.dialect import weighted_rows
from codesign.data.text.lines import TextFile
from codesign.data.text.stamps import Clock, is_stamp
from codesign.data.words import Codes
from codesign.errors import InputError

_STAMP = re.compile(
    r'[\s"]*\[?(?:(?P<date>[0-9][-0-9./]{5,9})[ T_,;\t]|(?P<day>(?:[A-Z][a-z]{2} +){1,2}[0-9]{1,2} ))?'
    r"(?P<clock>[0-9]{1,2}:[0-9]{2}:[0-9]{2}(?:[.:][0-9]+|,[0-9]{3}(?=[] :]))?"
    r'(?: ?[AP]M|Z|[-+][0-9]{2}:[0-9]{2})?)(?(day)(?: 2[0-9]{3})?)"?(?P<arrow>\]?\s*-?>|\]|:\s)?'
)
#: A stamp as the value of a label, as in a JSON object; and seconds in front: `Stats 12.5:`, `[ 12.5]`.
_LABELLED_STAMP = re.compile(
    r'"?\b\w{1,40}"?\s*[:=]\s*"?(?P<stamp>(?:[0-9][-0-9./]{5,9}[ T])?[0-9]+:[-+:.0-9Z]+)"?'
)
_SECONDS = re.compile(r"\s*(?:(?:[^\W\d]+ )?([0-9]+\.[0-9]+):|\[ *([0-9]+\.[0-9]+)\])\s(?=.*[:=])")
#: A whole line as a spreadsheet saves one cell.
_QUOTED = re.compile(r'"((?:[^"]|"")*)"[,;\s]*')
#: What heads a group of values, as `bed` does in `bed: temp=52 pwm=0.4`.
_GROUP = re.compile(r'(\w+)"?:[\s{"]*$')
_FIELD = re.compile(
    r'(?:(?P<label>(?:[^\W\d]|@)(?:(?! - )[\w .()\[\]/%°\'@-]){0,40}?)"?\s*[:=]\s*"?|(?<= /)|(?<![\w.:/+-]))'
    r"(?P<number>[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?(?![-:/.0-9])|(?:nan|inf|ovf)\b))",
    re.IGNORECASE,
)
#: A line as a printed list, tuple or bytes object, or between the marks that some plotters ask for.
_FRAMED = re.compile(r"\s*(?:[\[(<{].*[])>}],?|b'.*'|\$.*;)\s*")
_LAST_DECIMALS = re.compile(r"[0-9](?:[.,]([0-9]*))?\s*$")
_UNIT = re.compile(r'( ?)((?:[^\W\d]|[%°])[\w%°/^*]{0,11})(?![\w%°/^*]|"?\s*[:=])')
_WORD_VALUE = re.compile(
    r'(?P<label>(?:(?:^|(?<=[,;|\t])) *[a-z][a-z ]{0,30} )?\b\w{1,40})"?[:=] ?(?!"?(?:nan|inf|ovf|null))'
    r'(?P<word>[a-z]+|"[a-z][^"]{0,80}")(?=[,;|\t}]|\s*$| +\w+[:=])',
    re.IGNORECASE,
)
_PROSE = re.compile(r"\s*[^\W\d]{2,}\b.*?\b[^\W\d]{2,} [^\W\d]{2,}")
_SEPARATOR = re.compile(r"[,;|\t]")
_PUNCTUATION = ' \t,;|"{}[]()<>'
#: A monitor stamps lines as they reach the computer, which is in batches up to this many seconds late.
_LATEST_ARRIVAL = 0.1


class _Field(NamedTuple):
    label: str
    value: float
    unit: str
    #: How many cells follow its own.
    cells_after: int


class _Form(NamedTuple):
    """What the lines that one statement printed have in common."""

    labels: tuple[str, ...]
    #: Without their prefixes, which may change from line to line.
    units: tuple[str, ...]
    has_stamp: bool
    has_arrow: bool
    has_words: bool
    #: The labels of a line that has only words for values.
    states: tuple[str, ...]


class _Line(NamedTuple):
    form: _Form
    fields: list[_Field]
    stamp: str
    #: What stands between the fields, but for punctuation.
    words: str
    #: By label, the values that are words.
    states: dict[str, str]


def is_terminal_log(head: Sequence[str]) -> bool:
    """Whether the usual line has labels, units, brackets or a monitor's stamp, which no table has."""
    rows, decimal_comma = weighted_rows(head), _has_decimal_comma(head)
    votes: dict[_Form, list[float]] = {}
    for weight, text in rows:
        votes.setdefault(_parse(text, decimal_comma).form, []).append(weight)
    form = max(votes, key=lambda form: sum(votes[form]), default=None)
    if form is None or len(votes[form]) < 2 or not form.labels:
        return False
    has_units = any(map(is_unit, form.units)) and not (form.has_words and _starts_with_word(rows[0][1]))
    is_framed = 2 * sum(bool(_FRAMED.fullmatch(text)) for _, text in rows) > len(rows)
    return form.has_arrow or any(form.labels) or has_units or is_framed


def read_terminal_log(text: TextFile, head: Sequence[str]) -> Sheet:
    """Read the lines of the usual forms. A sample may take several lines."""
    if text.count_lines() > MAX_TERMINAL_LINES:
        raise InputError(
            f"{text.source} has more than the limit of {MAX_TERMINAL_LINES:,} lines with labels or units; "
            "split it into several files, or log plain numbers"
        )
    decimal_comma = _has_decimal_comma(head)
    usual = _usual_lines([_parse(line, decimal_comma) for line in head[-1000:]])
    check_shape(text.source, text.count_lines() // len(usual), sum(len(line.fields) for line in usual))
    rows = _Rows(usual)
    lines: Iterable[Any] = chain((line for block in text.blocks() for line in block.split("\n")), [None])
    recent: deque[str] = deque(maxlen=20 * len(usual))
    for number, (line, following) in enumerate(pairwise(lines), 1):
        if following is None and _is_cut_off(line, recent):
            rows.skip(number, line, is_lost_sample=True)
        elif line.strip():
            recent.append(line)
            rows.add(number, line, _parse(line, decimal_comma))
    if not rows.lines:
        raise InputError(f"{text.source} has no complete sample; print the same values in every line")
    return rows.sheet(text.source)


def _is_cut_off(line: str, recent: Iterable[str]) -> bool:
    """Whether the last number of a line with no ending has fewer decimals than that of any recent line."""
    found = [len(match[1] or "") if (match := _LAST_DECIMALS.search(text)) else 0 for text in (line, *recent)]
    return bool(line.strip()) and found[0] < min(found[1:], default=0)


class _Rows:
    """Collects the samples. Each is one line of each usual form, in order."""

    def __init__(self, usual: list[_Line]) -> None:
        self.usual = usual
        self.fields = [field for line in usual for field in line.fields]
        self.values, self.times, self.lines = array("d"), array("d"), array("i")
        self.breaks: set[int] = set()
        self.above: list[tuple[int, str]] = []
        self.skipped: list[tuple[int, str]] = []
        self._skipped_count = 0
        self._sample: list[_Line] = []
        self._clock = Clock()
        self._states = {label: (Codes(), array("d")) for line in usual for label in line.states}
        self._other_forms: Counter[_Form] = Counter()

    def _as_usual(self, line: _Line) -> _Line:
        """Some values are printed only at times. A line that lacks some is damaged, unless that recurs."""
        usual, given = self.usual[0], {field.label: field for field in line.fields}
        wanted, labels = usual.form.labels, line.form.labels
        if len(self.usual) > 1 or "" in given or len(given) < len(labels) or "\ufffd" in line.words:
            return line
        if 2 * len(given.keys() & wanted) <= len(wanted) or bool(line.stamp) != bool(usual.stamp):
            return line
        self._other_forms[line.form] += 1
        fields = [given.get(field.label, field._replace(value=np.nan)) for field in usual.fields]
        has_units = tuple(_without_prefix(field.unit) for field in fields) == usual.form.units
        is_whole = labels[-1] == wanted[-1] and (
            given.keys() > set(wanted) or self._other_forms[line.form] > 3
        )
        return line._replace(form=usual.form, fields=fields) if has_units and is_whole else line

    def add(self, number: int, text: str, line: _Line) -> None:
        line = line if line.form == self.usual[0].form else self._as_usual(line)
        if self._sample and line.form == self.usual[0].form:
            self.skip(number, text, is_lost_sample=True)
        if line.form != self.usual[len(self._sample)].form:
            labels = {field.label for field in self.fields}
            is_prose = "" not in labels and bool(_PROSE.match(_without_stamp(text)))
            is_remark = (is_prose or all(line.form.labels)) and labels.isdisjoint(line.form.labels)
            self.skip(number, text, is_lost_sample=not is_remark or "\ufffd" in text)
            return
        self._sample.append(line)
        if len(self._sample) == len(self.usual):
            self._store(number, text)

    def _store(self, number: int, text: str) -> None:
        stamp = self._sample[0].stamp
        try:
            self.times.append(self._clock.seconds(stamp) if ":" in stamp else float(stamp or 0))
        except ValueError:
            self.skip(number, text, is_lost_sample=True)
            return
        fields = (field for line in self._sample for field in line.fields)
        self.values.extend(
            field.value * _ratio(field.unit, first.unit)
            for field, first in zip(fields, self.fields, strict=True)
        )
        states = {label: word for line in self._sample for label, word in line.states.items()}
        for label, (codes, values) in self._states.items():
            values.append(codes[states.get(label, "")])
        self.lines.append(number)
        self._sample.clear()

    def skip(self, number: int, text: str, *, is_lost_sample: bool) -> None:
        if is_lost_sample:
            self._sample.clear()
            self.breaks.add(len(self.lines))
        if self.lines:
            self._skipped_count += 1
            self.skipped = self.skipped or [(number, text)]
        elif len(self.above) < MAX_TEXT_LINES:
            self.above.append((number, text))

    def sheet(self, source: str) -> Sheet:
        names = self._names()
        values = np.array(self.values).reshape(len(self.lines), -1).T.copy()
        columns = [
            Column(parse_label(field.label or name, field.unit), row)
            for field, name, row in zip(self.fields, names or [""] * len(values), values, strict=True)
        ]
        columns += [
            codes.column(parse_label(label), np.array(row)) for label, (codes, row) in self._states.items()
        ]
        unread = ([] if names else self.above[-1:]) + self.skipped
        notes = [
            f"line {number}: '{text.strip()[:40]}' is not a sample, and is skipped" for number, text in unread
        ]
        if self._skipped_count > 1:
            notes.append(f"and {self._skipped_count - 1:,} more lines that are no samples")
        notes += [
            f"'{line.words[:40]}' stands between the values, and is not read"
            for line in self.usual
            if re.search("[0-9]", line.words)
        ]
        breaks = sorted(self.breaks - {0, len(self.lines)})
        extra = {label for form in self._other_forms for label in form.labels} - set(
            self.usual[0].form.labels
        )
        if extra:
            notes.append(f"only some lines have {', '.join(sorted(extra))[:200]}, which is left out")
        if self.usual[0].stamp:
            columns.append(Column(STAMP_LABEL, self._times(notes, breaks)))
        return Sheet(source, columns, np.array(self.lines), [text for _, text in self.above], breaks, notes)

    def _names(self) -> list[str]:
        """From the last line above the samples that has a word for each of them."""
        if any(field.label for field in self.fields):
            return []
        places = [-1 - field.cells_after for field in self.fields]
        for _, text in reversed(self.above[-3:]):
            text = _without_stamp(text)
            if _FRAMED.fullmatch(text):
                text = re.sub(r"^\s*(?:b'|.)|(?:\\[rn])*.,?\s*$", "", text)
            cells = [cell.strip(" \"#$'") for cell in _SEPARATOR.split(text.strip(",;|\t "))]
            if len(set(places)) == len(places) and len(cells) >= -places[0]:
                names = [cells[place] for place in places]
            else:
                names = text.lstrip("# ").split()
            if len(names) == len(places) and all(re.search(r"[^\W\d]", name) for name in names):
                return names
        return []

    def _times(self, notes: list[str], breaks: list[int]) -> np.ndarray:
        times = np.array(self.times)
        if not self.usual[0].form.has_arrow or len(times) < 10:
            return times
        rows = np.arange(len(times))
        rows += np.searchsorted(breaks, rows, side="right")
        trend = np.polyval(np.polyfit(rows, times, 1), rows)
        if 1e-6 < np.abs(times - trend).max() < _LATEST_ARRIVAL:
            notes.append("the time stamps tell when each line arrived, so the interval is their trend")
            digits = 1 + int(np.log10(max(np.ptp(trend) / np.abs(times - trend).max(), 1)))
            return rows * float(f"{(trend[1] - trend[0]) / (rows[1] - rows[0]):.{digits}g}")
        return times


def _usual_lines(lines: list[_Line]) -> list[_Line]:
    """A line of each form that makes up a sample, in their order."""
    counts = Counter(line.form for line in lines if line.fields or line.states)
    forms: list[_Form] = []
    for form, count in counts.most_common():
        taken = {label for other in forms for label in other.labels}
        is_part = all(form.labels) and "" not in taken and taken.isdisjoint(form.labels)
        if not forms or (is_part and count > max(0.8 * counts[forms[0]], 1)):
            forms.append(form)
    return list({line.form: line for line in lines if line.form in forms}.values())


def _without_stamp(text: str) -> str:
    return text[stamp.end() :] if (stamp := _STAMP.match(text)) else text


def _has_decimal_comma(head: Sequence[str]) -> bool:
    """Whether commas stand between digits, and the values are set apart in another way."""
    text = "\n".join(_without_stamp(line[:MAX_TERMINAL_LINE_LENGTH]) for _, line in weighted_rows(head))
    is_set_apart = re.search(r"[;|\t]|[0-9],[0-9]+ ?[^\d\n,]*[, ] ?[^\W\d][^:=\n]{0,40}[:=]", text)
    return bool(is_set_apart and re.search("[0-9],[0-9]", text) and not re.search(r"[0-9]\.[0-9]", text))


def _starts_with_word(text: str) -> bool:
    """As `ms 10 mA 5` does, where a word that looks like a unit is the next value's label."""
    return bool(re.match(r"\s*[^\W\d]+ [-+.0-9]", text))


def _parse(text: str, decimal_comma: bool) -> _Line:
    stamp, has_arrow = "", False
    text = text if len(text) <= MAX_TERMINAL_LINE_LENGTH else ""
    if '""' in text and (match := _QUOTED.fullmatch(text)):
        text = match[1].replace('""', '"')
    if (match := _STAMP.match(text)) and is_stamp(match["clock"]):
        stamp, has_arrow = f"{match['date'] or ''} {match['clock']}".strip(), bool(match["arrow"])
        text = text[match.end() :]
    elif match := _SECONDS.match(text):
        stamp, text = match[1] or match[2], text[match.end() :]
    elif (match := _LABELLED_STAMP.search(text)) and is_stamp(match["stamp"]):
        stamp, text = match["stamp"], text[: match.start()] + text[match.end() :]
    if decimal_comma:
        text = re.sub("(?<=[0-9]),(?=[0-9])", ".", text)
    text = re.sub(r"\b0x[0-9A-Fa-f]{1,15}\b", lambda number: str(int(number[0], 16)), text)
    states = {match["label"].strip(): match["word"].strip('"') for match in _WORD_VALUE.finditer(text)}
    text = (_WORD_VALUE.sub("", text) if states else text).rstrip(",;|\t ")
    fields, groups, words, at = [], [""], "", 0
    cells_after = len(_SEPARATOR.findall(text))
    while match := _FIELD.search(text, at):
        words += text[at : match.start()].strip(_PUNCTUATION)
        group = _GROUP.search(text, at, match.start())
        groups.append(f"{group[1]}_" if group else groups[-1])
        cells_after -= len(_SEPARATOR.findall(text, at, match.end()))
        at, unit = match.end(), ""
        if (after := _UNIT.match(text, at)) and (not after[1] or is_unit(after[2])):
            at, unit = after.end(), after[2]
        value = float(match["number"].lower().replace("ovf", "nan"))
        fields.append(_Field((match["label"] or "").strip(), value, unit, cells_after))
    words += text[at:].strip(_PUNCTUATION)
    if any(groups):
        counts = Counter(field.label for field in fields)
        fields = [
            field._replace(label=group + field.label) if field.label and counts[field.label] > 1 else field
            for field, group in zip(fields, groups[1:], strict=True)
        ]
    labels, units = tuple(f.label for f in fields), tuple(_without_prefix(f.unit) for f in fields)
    form = _Form(labels, units, bool(stamp), has_arrow, bool(words), () if fields else tuple(states))
    return _Line(form, fields, stamp, words, states)


@lru_cache(maxsize=1000)
def _without_prefix(unit: str) -> str:
    known = unit_of(unit)
    return known.unit if known and known.unit else unit


@lru_cache(maxsize=1000)
def _ratio(unit: str, other: str) -> float:
    first, second = unit_of(unit), unit_of(other)
    return first.value / second.value if first and second else 1.0

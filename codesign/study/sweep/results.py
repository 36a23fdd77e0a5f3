"""`results.csv`: rows in the order of their runs, so that an interruption leaves a whole beginning."""

import csv
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from codesign.control.cache import NOT_COMPUTING
from codesign.data.write import csv_cell
from codesign.errors import InputError
from codesign.files import (
    MARK,
    check_output,
    check_writable,
    discard,
    is_ours,
    is_unchanged,
    keep_earlier,
    mark_as_saved,
    protect,
    write_files,
)
from codesign.keys import code_key, key_of
from codesign.study.sweep.plan import Plan
from codesign.study.sweep.runs import FIGURES, STATUSES, Row, columns, place_of, rows_at
from codesign.workers import Workers

RESULTS, STATE, REPORT = "results.csv", "sweep.json", "report.html"
_LOCK = ".sweep.lock"
#: The share by which a figure that is run again may differ, for rounding.
_SAME_FIGURE = 1e-9
#: Or else by so many times the most that these changes of the initial state, as shares of it, make.
_SCATTERS, _NUDGES = 2.0, (1e-12, -1e-12, 2e-12, -2e-12, 3e-12, -3e-12)
#: More runs than this take too long to count as easily made again.
_MOST_REPLACED_RUNS = 100


class Results:
    """The rows of a plan in a folder. `sweep.json` has the keys of their plan, files and code."""

    def __init__(self, plan: Plan, folder: Path) -> None:
        self.plan, self.folder, self.path = plan, folder, folder / RESULTS
        self._columns = columns(plan)
        self._header = ",".join(map(csv_cell, self._columns)) + "\n"
        self._files = plan.files()
        self._stamps = list(map(_stamp, self._files))
        #: Whether the file is known to hold nothing but what sweeps wrote.
        self._is_unedited = False
        self._state = {
            "note": MARK,
            "plan": plan.key(),
            "files": key_of(self._files),
            "code": code_key(*NOT_COMPUTING),
            "runs": len(plan),
        }

    @contextmanager
    def held(self, *, force: bool = False) -> Iterator[None]:
        """Keep other sweeps out of the folder. The system lets go when this process ends, in whatever way."""
        protect(*self._files)
        for name in RESULTS, STATE:
            check_output(self.folder / name, force=True)
        check_writable(self.folder, [RESULTS, STATE], force=force)
        check_output(self.folder / REPORT, force=force)
        lock = FileLock(self.folder / _LOCK, timeout=0)
        with self._reporting_errors():
            self.folder.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise InputError(
                    f"another sweep is writing to {self.folder}; wait until it ends, or choose another --out"
                ) from None
        try:
            yield
        finally:
            with suppress(InputError):  # Unmarked rows are only kept more carefully.
                if self._is_unedited:
                    mark_as_saved(self.path, repeatable=False)
            lock.release()

    def open(
        self,
        workers: Workers,
        *,
        restart: bool = False,
        force: bool = False,
        note: Callable[[str], None] = lambda text: None,
    ) -> int:
        """Make the file ready for more rows, and return the number that it already has."""
        state = json.dumps(self._state) + "\n"
        with self._reporting_errors():
            stored, self._is_unedited = self._earlier_state(), is_unchanged(self.path)
            earlier = {} if restart else stored
            by_other_code = bool(earlier) and earlier.get("code") != self._state["code"]
            if by_other_code and (checked := self._rows_confirmed(earlier, workers)):
                note(
                    f"{self.path} is from another version of this package or its libraries; "
                    f"{checked} of its runs were repeated, and gave the same figures"
                )
                write_files(self.folder, {STATE: state}, force=True)
                earlier = self._state
            if earlier == self._state:
                done, size = self._whole_rows()
                os.truncate(self.path, size)
                return done
            if earlier and not force:
                self._refuse_to_discard_unfinished(earlier)
            if self.path.exists() and not self._may_replace(stored):
                keep_earlier(self.folder, [RESULTS, STATE, REPORT])
            elif not is_ours(self.folder / STATE):
                keep_earlier(self.folder, [STATE])
            write_files(self.folder, {RESULTS: self._header, STATE: state}, force=True)
            self._is_unedited = True
            discard(self.folder / REPORT)
        return 0

    def append(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Write each row as it comes, and pass it on."""
        for row in rows:
            self._check_files()
            with self._reporting_errors(), self.path.open("ab") as file:
                line = ",".join(_cell(row.get(name)) for name in self._columns) + "\n"
                file.write(line.encode(errors="replace"))
            yield row

    def read(self) -> Iterator[dict[str, str]]:
        with self.path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
            yield from csv.DictReader(file)

    def _earlier_state(self) -> dict[str, Any]:
        try:
            state = json.loads((self.folder / STATE).read_bytes())
            return state if isinstance(state["runs"], int) and self.path.stat().st_size else {}
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return {}

    def _check_files(self) -> None:
        stamps = list(map(_stamp, self._files))
        if stamps != self._stamps and key_of(self._files) != self._state["files"]:
            changed = next(
                path for path, a, b in zip(self._files, stamps, self._stamps, strict=True) if a != b
            )
            raise InputError(
                f"{changed} changed during the sweep; put the original back and repeat the command to go on, "
                "or add --restart to begin again"
            )
        self._stamps = stamps

    def _rows_confirmed(self, earlier: dict[str, Any], workers: Workers) -> int:
        """How many rows were run again to the same figures; zero if any differs, or they are another plan's.

        Keys that other code made cannot be compared with ours, so the rows themselves must tell.
        """
        files = self._state["files"]
        if earlier["runs"] != len(self.plan) or earlier.get("files", files) != files:
            return 0
        try:
            sample = self._sample(self._whole_rows()[0])
        except InputError:
            return 0
        again = list(rows_at(self.plan, workers, list(sample)))
        pairs = list(zip(sample.values(), again, strict=True))
        if any(old["status"] != new["status"] for old, new in pairs):
            return 0
        differences = np.max([_differences(*pair) for pair in pairs], axis=0)
        if differences.max() > _SAME_FIGURE:
            # A chaotic or unstable plant magnifies the last bit. Nudging its start shows by how much.
            nudged = (rows_at(self.plan.nudged(share), workers, list(sample)) for share in _NUDGES)
            scatter = np.max(
                [_differences(*pair) for rows in nudged for pair in zip(rows, again, strict=True)], axis=0
            )
            if (differences > np.maximum(_SCATTERS * scatter, _SAME_FIGURE)).any():
                return 0
        return len(sample)

    def _sample(self, done: int) -> dict[int, dict[str, str]]:
        """The last row, and the first with each status and each varied value that is not a number."""
        names = ["status", *(axis.key for axis in self.plan.axes if not axis.numeric)]
        sample, seen = {}, set[tuple[str, str]]()
        for number, row in enumerate(islice(self.read(), done)):
            cells = {(name, row[name]) for name in names}
            if not cells <= seen or number == done - 1:
                sample[number] = row
                seen |= cells
        return sample

    def _may_replace(self, stored: dict[str, Any]) -> bool:
        """Whether the rows are as this version wrote them, and either this sweep's or few."""
        rows = self._line_count() - 1
        is_few = rows <= min(len(self.plan), _MOST_REPLACED_RUNS)
        is_repeatable = stored == self._state or (stored.get("code") == self._state["code"] and is_few)
        return self._is_unedited and (is_repeatable or not rows)

    def _line_count(self) -> int:
        with self.path.open("rb") as file:
            return sum(line.endswith(b"\n") for line in file)

    def _refuse_to_discard_unfinished(self, earlier: dict[str, Any]) -> None:
        done, runs = self._line_count() - 1, earlier["runs"]
        if not 0 < done < runs:
            return
        if earlier.get("code") != self._state["code"]:
            what = "a sweep with other rows, from another version of this package or its libraries"
            remedy = "repeat its command, if need be with that version,"
        elif earlier.get("plan") == self._state["plan"]:
            what = f"this sweep from before a change to {' or '.join(map(str, self._files)) or 'its files'}"
            remedy = "put the original back"
        else:
            what, remedy = "another sweep", "repeat its command"
        raise InputError(
            f"{self.folder} holds {what}, stopped after {done} of {runs} runs; "
            f"{remedy} to finish it, choose another --out, or add --restart"
        )

    def _whole_rows(self) -> tuple[int, int]:
        """How many rows are whole, and the byte at which they end. Only a crash's leavings may follow."""
        with self.path.open("rb") as file:
            header = file.readline()
            if _text(header) != self._header:
                raise self._changed(1)
            done, size = 0, len(header)
            for line in file:
                if done < len(self.plan) and (not line.endswith(b"\n") or b"\0" in line):
                    break
                if not self._is_row(_text(line), done):
                    if line.strip() or any(map(bytes.strip, file)):
                        raise self._changed(done + 2)
                    break
                done, size = done + 1, size + len(line)
        return done, size

    def _is_row(self, line: str, number: int) -> bool:
        """Whether a line is one that this run could have written."""
        try:
            cells = dict(zip(self._columns, next(csv.reader([line])), strict=True))
            figures = {name: float(cells[name]) for name in FIGURES if cells[name]}
        except (csv.Error, ValueError):
            return False
        return (
            number < len(self.plan)
            and line.startswith(",".join(map(_cell, place_of(self.plan, number).values())) + ",")
            and cells["status"] in STATUSES
            and all(cells[name] == _cell(value) for name, value in figures.items())
        )

    def _changed(self, line: int) -> InputError:
        return InputError(
            f"{self.path}, line {line}: it is not as the sweep wrote it, perhaps because a spreadsheet saved "
            "the file; put the original back, choose another --out, or add --restart to set the rows aside"
        )

    @contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"cannot write {self.path}: {error.strerror}. Its rows so far are kept; "
                "free some space or close the file, and repeat the command to go on"
            ) from None


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def _differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[float]:
    """Of each figure, as a share of the larger. One that only one row has differs wholly."""
    cells = ([_cell(row.get(name)) for row in (first, second)] for name in FIGURES)
    return [
        abs(float(a) - float(b)) / max(abs(float(a)), abs(float(b))) if a and b and a != b else float(a != b)
        for a, b in cells
    ]


def _text(line: bytes) -> str:
    """An editor, or version control, may add a byte-order mark or change the line endings."""
    return line.decode("utf-8-sig", errors="replace").replace("\r\n", "\n")


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.12g}" if math.isfinite(value) else ""
    return "" if value is None else str(value) if isinstance(value, int) else csv_cell(str(value))

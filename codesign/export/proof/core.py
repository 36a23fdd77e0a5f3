"""The proof of a model's own core, by induction over updates; and the search for a run that breaks it."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import count

import numpy as np

from codesign.errors import ToolError
from codesign.export.proof import Finding, Property, obstacle
from codesign.export.proof.netlist import Cell, Netlist
from codesign.export.proof.run import Breach, Run, Subject, limits_of
from codesign.export.proof.terms import Range, Terms, Word
from codesign.export.stimuli import failing_inputs, synthetic_inputs
from codesign.gateware.core import Core
from codesign.gateware.description import MODULE

#: The codes of some of the inputs, for each update. The others are unknown.
Rows = Sequence[Mapping[str, int]]

#: A range that grows more often than this takes its whole word; after so many rounds, all do.
_GROWTHS, _ROUNDS = 3, 24
#: A search runs each kind of known input for so many clocks, and unknown ones for at most so many updates.
_SEARCH_CLOCKS, _SEARCH_UPDATES = 1500, 6


def prove_core(core: Core, verilog: str) -> list[Finding]:
    """What holds of this text, by the limits and the clock counts of `core`."""
    properties = _properties(core)
    try:
        subject = Subject(core, Netlist(verilog, MODULE))
    except ToolError as error:
        return [Finding(each, "not proved", str(error)) for each in properties]
    try:
        doubts = _induction(subject)
    except (ToolError, RecursionError) as error:
        doubts = dict.fromkeys(properties, obstacle(error))
    findings = {each: Finding(each, "proved") for each in properties}
    findings |= {each: Finding(each, "not proved", detail) for each, detail in doubts.items()}
    with suppress(ToolError, RecursionError):
        for failure in _failures(subject, set(doubts)):
            findings[failure.property] = failure
    return [findings[each] for each in properties]


def _properties(core: Core) -> list[Property]:
    """Those that the model has."""
    limits = limits_of(core)
    applies = {
        Property.RATE: any(each.step is not None for each in limits),
        Property.LEVELS: any(each.levels for each in limits),
        Property.DWELL: any(each.levels and each.spacing > 1 for each in limits),
        Property.FAULT: core.model.design.guard.enabled,
        Property.SAME: False,
        Property.FIRMWARE: False,
    }
    return [each for each in Property if applies.get(each, True)]


def _induction(subject: Subject) -> dict[Property, str]:
    """The properties that are left in doubt, and why.

    The base is a reset from any state, and two updates. The step is any update after any two: the first
    prepares the second from the delay lines, and the second gives the commands that the third starts from.
    """
    terms = Terms()
    base = Run(subject, terms)
    base.reset()
    ranges, idle, step = _ready_states(subject, base)
    # A wait of any length between updates changes only these, and leaves them in their ranges.
    restless = {cell: ranges[cell] for cell, word in idle.state.items() if word != idle.first_state[cell]}

    base.forget(restless)
    base.check_reset()

    def advance() -> None:
        for run in (base, step):
            run.forget(restless)
            run.update({})

    advance()
    step.breaches.clear()
    step.waits = {each.port: terms.unknown("", 0, each.spacing - 1) for each in subject.limits}
    assumed = _counters(subject, step)
    advance()
    at_first, after = _counters(subject, base), _counters(subject, step)
    kept = [key for key in assumed if terms.ask(terms.no(at_first[key])).impossible]
    while True:
        given = terms.all_of(*(assumed[key] for key in kept))
        lost = [key for key in kept if not terms.ask(terms.all_of(given, terms.no(after[key]))).impossible]
        if not lost:
            break
        kept = [key for key in kept if key not in lost]
    later = [each._replace(condition=terms.all_of(given, each.condition)) for each in step.breaches]
    return _doubts(terms, [*later, *idle.breaches, *base.breaches], _properties(subject.core))


def _ready_states(subject: Subject, base: Run) -> tuple[dict[Cell, Range], Run, Run]:
    """Ranges that hold the state after `base`, and that neither an idle clock nor an update leaves.

    With them come such a clock and such an update.
    """

    def widened(ranges: Mapping[Cell, Range], *runs: Run) -> dict[Cell, Range]:
        ends = {
            cell: [*ranges.get(cell, ()), *(e for run in runs for e in run.state[cell][1:])]
            for cell in base.state
        }
        return {
            cell: (max(min(found), cell.range[0]), min(max(found), cell.range[1]))
            for cell, found in ends.items()
        }

    ranges, growths, rounds = widened(subject.expected, base), Counter[Cell](), count()
    while True:
        idle, update = (Run(subject, base.terms, ranges) for _ in range(2))
        idle.idle()
        update.update({})
        if (grown := widened(ranges, idle, update)) == ranges:
            return ranges, idle, update
        growths.update(cell for cell in ranges if grown[cell] != ranges[cell])
        is_late = next(rounds) >= _ROUNDS
        for cell, (low, high) in grown.items():
            is_lost = growths[cell] > _GROWTHS or (is_late and low < high)
            ranges[cell] = cell.range if is_lost else (low, high)


def _counters(subject: Subject, run: Run) -> dict[tuple[str, Cell], Word]:
    """For each register that may count a command's spacing: that it has no less to go than the command."""
    return {
        (limits.port, cell): run.terms.apart(run.state[cell], run.waits[limits.port], 0)
        for limits in subject.limits
        for cell, ends in subject.expected.items()
        if limits.spacing > 1 and ends == (0, limits.spacing - 1) and cell.name in subject.delays
    }


def _doubts(terms: Terms, breaches: Iterable[Breach], properties: Sequence[Property]) -> dict[Property, str]:
    doubts: dict[Property, str] = {}
    for breach in breaches:
        open_ones = [each for each in properties if breach.property in (each, None) and each not in doubts]
        if open_ones and not (answer := terms.ask(breach.condition)).impossible:
            reason = "the solver gave up" if answer.example is None else "the induction does not close"
            detail = f"{reason}: it may be that {breach.text}"
            doubts |= dict.fromkeys(open_ones, detail)
    return doubts


def _failures(subject: Subject, wanted: set[Property]) -> Iterator[Finding]:
    """Runs from reset that break these. One that the solver suggests is played again, with real products."""
    for rows, is_known in _trials(subject.core) if wanted else ():
        run, too_hard = Run(subject, Terms({} if is_known else None)), set[Property]()
        for updates in _play(run, rows):
            for each in [each for each in Property if each in wanted - too_hard]:
                breaches = [breach.condition for breach in run.breaches if breach.property is each]
                impossible, example = run.terms.ask(run.terms.any_of(*breaches))
                if example is not None and (failure := _replayed(subject, each, rows[:updates], example)):
                    wanted.remove(each)
                    yield failure
                elif example is None and not impossible:
                    too_hard.add(each)
            run.breaches.clear()
            if wanted <= too_hard:
                break
        if not wanted:
            return


def _play(run: Run, rows: Rows) -> Iterator[int]:
    """Gives the number of updates so far. Every other one is followed by an idle clock."""
    run.reset()
    yield 0
    for updates, row in enumerate(rows, 1):
        run.update(row)
        if updates % 2:
            run.idle()
        yield updates


def _replayed(subject: Subject, broken: Property, rows: Rows, example: Mapping[str, int]) -> Finding | None:
    run = Run(subject, Terms(example))
    for _ in _play(run, rows):
        for breach in run.breaches:
            if breach.property is broken:
                detail = f"at clock {breach.clock}, {breach.text}" + (
                    f": {breach.word.low}" if breach.word else ""
                )
                return Finding(broken, "failed", detail, run.waveform())
    return None


def _trials(core: Core) -> Iterator[tuple[Rows, bool]]:
    """Inputs, and whether they are all known. Known readings leave the solver few products to guess."""
    datapath, law = core.datapath, core.model.law
    names = [port.name for port in datapath.inputs]
    start = max(law.warm_up * law.is_tuned, core.lookahead)
    updates = start + max(_SEARCH_CLOCKS // core.min_period_clocks, _SEARCH_UPDATES)

    def rows_of(table: np.ndarray) -> list[dict[str, int]]:
        return [dict(zip(names, row, strict=True)) for row in table.tolist()]

    parts = synthetic_inputs(core, updates, 0)
    flags = {port.name: int(name == "enable") for name, port in datapath.flags.items()}
    gentle = [row | flags for row in rows_of(parts.pop("gentle"))]
    known, waited = [*flags, *(port.name for port in datapath.sensors.values())], start - core.lookahead
    readings = [{name: row[name] for name in known} for row in gentle[waited : start + _SEARCH_UPDATES]]
    yield gentle[:waited] + readings, False
    yield gentle[:start] + [{}] * _SEARCH_UPDATES, False
    yield from ((rows_of(table), True) for table in parts.values())
    for end in ("low", "high"):
        targets = {port.name: getattr(port, end) for port in datapath.targets.values()}
        yield [row | targets for row in gentle], True
    if core.model.design.guard.enabled:
        yield rows_of(failing_inputs(core, updates)), True

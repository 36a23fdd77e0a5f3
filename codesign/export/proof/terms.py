"""Whole numbers that depend on unknowns. Each has bounds, which settle most questions without the solver."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

Range = tuple[int, int]

#: The solver sees so many operations back from a question, and more only if that leaves it open.
_DEPTHS = 6, 18, 54, math.inf
#: Z3's own count of its work on a question. Unlike a time-out, it does not depend on the machine's load.
_EFFORT = 10_000_000


class Word(NamedTuple):
    """A term's name in SMT-LIB, and its bounds. A condition is 0 or 1."""

    text: str
    low: int
    high: int

    @property
    def is_constant(self) -> bool:
        return self.low == self.high

    def fits(self, low: float, high: float) -> bool:
        return low <= self.low and self.high <= high


@lru_cache(maxsize=4096)
def constant(value: int) -> Word:
    return Word(str(value) if value >= 0 else f"(- {-value})", value, value)


FALSE, TRUE = constant(0), constant(1)


class Answer(NamedTuple):
    impossible: bool
    #: The unknowns, by label, that make it so. None if it is impossible, or if the solver gave up.
    example: dict[str, int] | None = None


class Terms:
    """Makes terms. With `given`, every unknown has its value there or else 0, so that all are constants."""

    def __init__(self, given: Mapping[str, int] | None = None) -> None:
        self._given, self.is_concrete = given, given is not None
        self._names: dict[str, str] = {}
        self._definitions: dict[str, tuple[str | None, list[str]]] = {}
        self._labels: dict[str, str] = {}
        self._bounds: dict[str, Range] = {}
        self._products: dict[tuple[Word, Word], Word] = {}
        #: What each condition tests: a term, and the range that it is within.
        self.tests: dict[str, tuple[str, float, float]] = {}

    def unknown(self, label: str, low: int, high: int) -> Word:
        if self.is_concrete or low == high:
            return constant(min(max((self._given or {}).get(label, 0), low), high))
        name = f"t{len(self._definitions)}"
        self._definitions[name], self._labels[name] = (None, []), label
        return self.always(Word(name, low, high))

    def always(self, word: Word) -> Word:
        """Tell the solver a word's bounds. They must hold whatever the unknowns, not only in one branch."""
        if word.is_constant:
            return constant(word.low)
        self._bounds[word.text] = word.low, word.high
        return word

    def _term(self, form: str, operands: Sequence[Word], low: int, high: int) -> Word:
        if low == high:
            return constant(low)
        text = form.format(*(word.text for word in operands))
        if text not in self._names:
            name = self._names[text] = f"t{len(self._definitions)}"
            self._definitions[name] = text, [word.text for word in operands if not word.is_constant]
        return Word(self._names[text], low, high)

    def add(self, a: Word, b: Word) -> Word:
        if FALSE in (a, b):
            return a if b == FALSE else b
        return self._term("(+ {} {})", (a, b), a.low + b.low, a.high + b.high)

    def subtract(self, a: Word, b: Word) -> Word:
        return FALSE if a.text == b.text else self._term("(- {} {})", (a, b), a.low - b.high, a.high - b.low)

    def multiply(self, a: Word, b: Word) -> Word:
        """A product of two variables is cut out: it may be any number in its range."""
        if TRUE in (a, b):
            return a if b == TRUE else b
        corners = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
        if a.is_constant or b.is_constant:
            return self._term("(* {} {})", (a, b), min(corners), max(corners))
        if (a, b) not in self._products:
            low = max(min(corners), 0) if a.text == b.text else min(corners)
            self._products[a, b] = self.unknown("", low, max(corners))
        return self._products[a, b]

    def shift_right(self, a: Word, bits: int) -> Word:
        return self._term(f"(div {{}} {1 << bits})", [a], a.low >> bits, a.high >> bits) if bits else a

    def wrap(self, a: Word, low: int, high: int) -> Word:
        """The number from `low` to `high` that has the same low bits."""
        size = high - low + 1
        if (turns := (a.low - low) // size) == (a.high - low) // size:
            return self.add(a, constant(-turns * size))
        return self._term(f"(- (mod (+ {{}} {-low}) {size}) {-low})", [a], low, high)

    def choose(self, condition: Word, a: Word, b: Word) -> Word:
        if condition.is_constant:
            return a if condition.low else b
        low, high = min(a.low, b.low), max(a.high, b.high)
        if a.text == b.text:
            return Word(a.text, low, high)
        return self._term("(ite (> {} 0) {} {})", (condition, a, b), low, high)

    def within(self, a: Word, low: float = -math.inf, high: float = math.inf) -> Word:
        if a.high < low or a.low > high or a.fits(low, high):
            return constant(int(a.fits(low, high)))
        if a.fits(0, 1) and low > 0:
            return a
        low, high = low if low > a.low else -math.inf, high if high < a.high else math.inf
        ends = [constant(int(end)).text if math.isfinite(end) else "" for end in (low, high)]
        test = self._term(f"(ite (<= {ends[0]} {{}} {ends[1]}) 1 0)", [a], 0, 1)
        self.tests[test.text] = a.text, low, high
        return test

    def apart(self, a: Word, b: Word, low: float = -math.inf, high: float = math.inf) -> Word:
        """Whether a - b is from `low` to `high`. Against a constant, it is a test of the other word."""
        if b.is_constant:
            return self.within(a, low + b.low, high + b.low)
        if a.is_constant:
            return self.within(b, a.low - high, a.low - low)
        return self.within(self.subtract(a, b), low, high)

    def outside(self, a: Word, low: float, high: float) -> Word:
        return self.no(self.within(a, low, high))

    def differ(self, a: Word, b: Word) -> Word:
        return self.no(self.apart(a, b, 0, 0))

    def no(self, a: Word) -> Word:
        return self.within(a, 0, 0)

    def all_of(self, *conditions: Word) -> Word:
        return self._joined("and", conditions, FALSE, TRUE)

    def any_of(self, *conditions: Word) -> Word:
        return self._joined("or", conditions, TRUE, FALSE)

    def _joined(self, operator: str, conditions: Sequence[Word], decisive: Word, neutral: Word) -> Word:
        left = [condition for condition in dict.fromkeys(conditions) if condition != neutral]
        if decisive in left or len(left) < 2:
            return decisive if decisive in left else (*left, neutral)[0]
        return self._term(f"(ite ({operator}{' (> {} 0)' * len(left)}) 1 0)", left, 0, 1)

    def ask(self, condition: Word, *, briefly: bool = False) -> Answer:
        """Can it be 1? What lies beyond the solver's sight is free, so "impossible" holds at any depth."""
        if condition.is_constant:
            return Answer(False, {}) if condition.low else Answer(True)
        for depth in _DEPTHS[:1] if briefly else _DEPTHS:
            defined, free = self._behind(condition.text, depth)
            answer = self._solve(condition.text, defined, free)
            if answer.impossible or free <= self._labels.keys():
                return answer
        return Answer(False)

    def _behind(self, name: str, depth: float) -> tuple[set[str], set[str]]:
        """The terms that are defined within so many operations of this one, and those that they read."""
        defined: set[str] = set()
        free = {name}
        while depth and (opened := {each for each in free if each not in self._labels}):
            defined |= opened
            free = free.union(*(self._definitions[each][1] for each in opened)) - defined
            depth -= 1
        return defined, free

    def _solve(self, goal: str, defined: set[str], free: set[str]) -> Answer:
        import z3

        lines = [f"(declare-const {name} Int)" for name in _in_order(free)]
        lines += [f"(define-fun {name} () Int {self._definitions[name][0]})" for name in _in_order(defined)]
        for name in _in_order((defined | free) & self._bounds.keys()):
            low, high = map(constant, self._bounds[name])
            lines.append(f"(assert (<= {low.text} {name} {high.text}))")
        solver = z3.SimpleSolver(ctx=z3.Context())
        solver.set(rlimit=_EFFORT)
        solver.from_string("\n".join([*lines, f"(assert (> {goal} 0))"]))
        if (result := solver.check()) != z3.sat:
            return Answer(result == z3.unsat)
        model = solver.model()
        found = (each for each in model.decls() if each.name() in self._labels)
        return Answer(False, {self._labels[each.name()]: model[each].as_long() for each in found})


def _in_order(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: int(name[1:]))

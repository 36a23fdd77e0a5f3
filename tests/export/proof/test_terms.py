"""Terms against Python's own arithmetic, for every value of two small unknowns."""

import operator
from itertools import product

import pytest

from codesign.export.proof.terms import Terms, constant

OPERATIONS = {
    "add": (lambda t, a, b: t.add(a, b), operator.add),
    "subtract": (lambda t, a, b: t.subtract(a, b), operator.sub),
    "scale": (lambda t, a, b: t.multiply(a, constant(-3)), lambda a, b: -3 * a),
    "shift": (lambda t, a, b: t.shift_right(a, 2), lambda a, b: a >> 2),
    "wrap": (lambda t, a, b: t.wrap(a, -2, 1), lambda a, b: (a & 1) - (a & 2)),
    "wrap once": (lambda t, a, b: t.wrap(b, 0, 7), lambda a, b: b & 7),
    "within": (lambda t, a, b: t.within(a, -2, 1), lambda a, b: -2 <= a <= 1),
    "greater": (lambda t, a, b: t.apart(a, b, 1), operator.gt),
    "less than a constant": (lambda t, a, b: t.apart(constant(-1), a, 1), lambda a, b: a < -1),
    "choose": (lambda t, a, b: t.choose(t.differ(a, b), a, constant(9)), lambda a, b: a if a != b else 9),
    "any": (lambda t, a, b: t.any_of(t.no(a), t.within(b, -1)), lambda a, b: a == 0 or b >= -1),
}


@pytest.fixture(autouse=True)
def solver():
    pytest.importorskip("z3")


@pytest.mark.parametrize("name", OPERATIONS)
def test_bounds_and_solver_agree_with_python(name):
    build, exact = OPERATIONS[name]
    terms, wrong = Terms(), []
    a, b = terms.unknown("a", -5, 3), terms.unknown("b", -3, -1)
    word = build(terms, a, b)
    for x, y in product(range(-5, 4), range(-3, 0)):
        value = int(exact(x, y))
        assert word.low <= value <= word.high
        assert build(terms, constant(x), constant(y)) == constant(value)
        differs = terms.outside(word, value, value)
        wrong.append(terms.all_of(terms.within(a, x, x), terms.within(b, y, y), differs))
    assert terms.ask(terms.any_of(*wrong)).impossible


def test_an_example_comes_from_the_whole_of_a_long_chain():
    terms = Terms()
    word = terms.unknown("a", 0, 100)
    for _ in range(70):
        word = terms.add(word, constant(1))
    assert terms.ask(terms.within(word, 77, 77)) == (False, {"a": 7})
    assert terms.ask(terms.within(word, 77, 77), briefly=True) == (False, None)


def test_a_product_of_unknowns_keeps_only_its_range():
    terms = Terms()
    a, b = terms.unknown("a", -5, 3), terms.unknown("b", -3, 2)
    assert (terms.multiply(a, b)[1:], terms.multiply(a, a)[1:]) == ((-10, 15), (0, 25))

"""Which candidate wins."""

import pytest

from codesign.control.search.candidate import Candidate, best_of
from tests.support import reference_model


def winner(*rows):
    """The place of the best among rows of cost, error and switch-ons that took hold."""
    return best_of([Candidate(reference_model(), place, *row) for place, row in enumerate(rows)]).proposal


def test_taking_hold_every_time_beats_a_lower_error():
    assert winner((-6, 0.002, 22), (-5, 0.005, 24)) == 1


def test_where_all_miss_some_a_few_more_misses_are_chance():
    assert winner((-6, 0.002, 21), (-5, 0.005, 23)) == 0
    assert winner((-6, 0.002, 15), (-5, 0.005, 23)) == 1


def test_a_law_that_never_controls_earns_nothing_by_being_steady():
    assert winner((-5, 0.002, 21), (-3, 0.8, 24)) == 0


@pytest.mark.parametrize(
    ("cost", "captured", "is_chosen"), [(-6.3, 20, True), (-6.05, 20, False), (-9, 17, False)]
)
def test_on_a_twin_with_products_a_few_misses_only_have_a_price(cost, captured, is_chosen):
    sure, other = (Candidate(reference_model(), None, c, 0.003, n) for c, n in ((-6, 24), (cost, captured)))
    assert best_of([sure, other], extrapolates=True) is (other if is_chosen else sure)
    assert best_of([sure, other]) is sure

"""A comparison warns of what training would, and says each thing once."""

import pytest

import codesign
from codesign.study.comparison import compare
from tests.support import small_design


@pytest.mark.parametrize("recorded", [False, True], ids=["on the plant", "on a twin"])
@pytest.mark.slow
def test_a_loop_that_settles_has_no_warning_of_an_unstable_inverse(recorded):
    design = codesign.load_design("lorenz")
    (entry,) = compare(design, [codesign.record(design)] if recorded else [], methods=["two-step"]).entries
    assert entry.margins is not None
    assert not any("inverse" in text for text in entry.warnings)


def test_the_size_of_a_core_is_that_of_its_law():
    design = small_design({"controller.terms": ["x", "x[1]", "x[2]"], "core.multipliers": 1})
    (entry,) = compare(design, methods=["one-step"]).entries
    # Three terms and two targets, of which two readings and a target are of earlier updates.
    assert entry.size[:3] == (5, 1, 3)


def test_a_task_that_is_lost_on_a_twin_is_told_once():
    design = small_design({"tasks.rest.constant": 7, "sensors.x.noise": 1e-3})
    (entry,) = compare(design, [codesign.record(design)], methods=["two-step"]).entries
    assert sum("unstable: u sits at" in text for text in entry.warnings) == 1

"""The ways to design a law. Each is a module here, with `propose(problem) -> list[Proposal]`."""

from collections.abc import Callable
from typing import NamedTuple

from codesign.design import Design


class Designer(NamedTuple):
    module: str
    #: The values of `controller.method` for which it is asked, and any further condition.
    methods: tuple[str, ...]
    when: Callable[[Design], bool] = lambda design: True
    #: Whether its laws are chosen by trials in closed loop, and so depend on the tasks and the core.
    runs_trials: bool = True


def _is_given(design: Design) -> bool:
    return design.controller.method == "pid" and design.controller.pid is not None


def _has_few(design: Design) -> bool:
    return not (design.has_many_controls or _is_given(design))


#: They are asked in this order, and each sees what those before it have proposed.
DESIGNERS = [
    Designer("paper", ("one-step", "two-step", "linear"), runs_trials=False),
    Designer("given", ("given",), runs_trials=False),
    Designer("given_pid", ("pid",), _is_given, runs_trials=False),
    Designer("sites", ("auto", "pid"), lambda design: design.has_many_controls and not _is_given(design)),
    Designer("tuned_pid", ("auto", "pid"), _has_few),
    Designer(
        "observer",
        ("auto", "observer"),
        lambda design: _has_few(design) or design.controller.method == "observer",
    ),
    Designer("linearising", ("auto",), _has_few),
]


def designers_for(design: Design) -> list[Designer]:
    return [each for each in DESIGNERS if design.controller.method in each.methods and each.when(design)]


def runs_trials(design: Design) -> bool:
    return any(designer.runs_trials for designer in designers_for(design))

"""The `guard` and `failures` sections of a design file: what trips the controller, and what is to fail."""

from typing import Annotated

from pydantic import BeforeValidator, model_validator

from codesign.design.fields import (
    Label,
    Number,
    Positive,
    Quantity,
    Seconds,
    Section,
    Switchable,
    as_list,
    between,
)
from codesign.errors import InputError


class GuardSettings(Switchable):
    enabled: bool = True
    #: Multiplies every wait, and the largest jump that is believed.
    slack: Annotated[Number, between(1, 1000)] = 1.0
    #: The sensors that are not checked.
    ignore: Annotated[tuple[Label, ...], BeforeValidator(as_list)] = ()
    #: The sensors that never rest at a rail, and are as noisy as stated. They need not show that first.
    strict: Annotated[tuple[Label, ...], BeforeValidator(as_list)] = ()
    #: The longest that a command at its limit may go unanswered. Left out, it follows from the plant.
    timeout: Annotated[Seconds, Positive] | None = None


class Failure(Section):
    """From `at` on, a sensor `reads` a value, with its noise. Without one, it repeats its last code."""

    at: Seconds = 0.0
    reads: Quantity | None = None
    #: The time constant with which it gets there, as a probe that has fallen off does.
    lag: Seconds = 0.0

    @model_validator(mode="after")
    def _lags_towards_a_value(self) -> "Failure":
        if self.lag and self.reads is None:
            raise InputError("a frozen sensor has no 'lag'; remove it, or add the value that it 'reads'")
        return self

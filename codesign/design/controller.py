"""The `controller` section of a design file: what to control, and by which method."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator, model_validator

from codesign.design.fields import (
    Hertz,
    Label,
    Matrix,
    Number,
    PlainMatrix,
    Quantity,
    Seconds,
    Section,
    Whole,
    as_list,
    between,
)
from codesign.design.selection import Selection
from codesign.errors import InputError

MAX_TERMS = 1000
MAX_HORIZON = 150

Method = Literal["auto", "observer", "one-step", "two-step", "linear", "pid", "given"]


class Pid(Section):
    """u = p e + i (the integral of e) + d (the rate of change of e), with e = target - reading."""

    p: Matrix = ((0.0,),)
    i: Matrix = ((0.0,),)
    d: Matrix = ((0.0,),)
    #: The time constant of the derivative's low-pass filter. Left out, it is a tenth of d / p.
    filter: Seconds | None = None


class StateSpaceKeys(Section):
    """x' = a x + b e, or x(i+1) if it is discrete; u = c x + d e."""

    a: PlainMatrix = ()
    b: PlainMatrix = ()
    c: PlainMatrix = ()
    d: PlainMatrix = ()
    discrete: bool = False
    #: Left out, they are the errors of the controlled variables.
    inputs: Annotated[tuple[Label, ...], BeforeValidator(as_list)] = ()


class Controller(Section):
    controls: Annotated[tuple[Label, ...], Field(min_length=1), BeforeValidator(as_list)]
    method: Method = "auto"
    signals: dict[Label, str] = Field(default_factory=dict, max_length=MAX_TERMS)
    terms: tuple[str, ...] | None = Field(None, max_length=MAX_TERMS)
    selection: Selection = Selection()
    horizon: Annotated[Whole, between(1, MAX_HORIZON)] | None = None
    ridge: Annotated[Number, between(0)] | None = None
    gain: PlainMatrix | None = None
    input_gain: Matrix | None = None
    #: The factor by which the plant's gain may rise, which auto and pid are tuned to keep.
    gain_margin: Annotated[Number, between(1.1, 20)] = 2.0
    #: The most updates ahead for which targets are known. Left out, there is no limit.
    preview: Annotated[Whole, between(0)] | None = None
    #: The most by which a step may pass its target, as a share of the step.
    overshoot: Annotated[Number, between(0, 1)] | None = None
    #: Whether the laws that are searched for have integral action.
    integral: bool = True
    #: For the method pid. Left out, its gains are tuned.
    pid: Pid | None = None
    #: For the method given: by actuator, an expression in s or z; or else matrices.
    transfer: dict[Label, str] = Field(default_factory=dict)
    parameters: dict[Label, Quantity] = Field(default_factory=dict)
    state_space: StateSpaceKeys | None = None
    #: The frequency at which a continuous one keeps its response exactly.
    prewarp: Hertz | None = None

    @property
    def has_system(self) -> bool:
        return bool(self.transfer or self.state_space)

    @model_validator(mode="before")
    @classmethod
    def _a_system_is_used(cls, keys: Any) -> Any:
        has_system = isinstance(keys, dict) and (keys.get("transfer") or keys.get("state_space"))
        return keys | {"method": "given"} if has_system and keys.get("method") is None else keys

    @model_validator(mode="after")
    def _has_one_system(self) -> "Controller":
        if self.transfer and self.state_space:
            raise InputError("it has both a transfer and a state_space; remove one")
        if self.method == "given" and not self.has_system:
            raise InputError("the method given takes your own controller; add its transfer or state_space")
        return self

    @field_validator("method", mode="before")
    @classmethod
    def _any_letter_case(cls, given: object) -> object:
        return given.lower() if isinstance(given, str) else given

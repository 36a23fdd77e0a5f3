"""Pure delays in equations, such as `u(t - tau)`."""

from collections.abc import Iterator, Mapping

from codesign.design.expression import DELAY, Call, Expression, Name, evaluate, names_in
from codesign.errors import InputError
from codesign.units import show

#: The longest delay, and the shortest but for none, in update periods.
LONGEST_DELAY, SHORTEST_DELAY = 100_000, 1e-3


def constants_of(parameters: Mapping[str, float], definitions: Mapping[str, Expression]) -> dict[str, float]:
    """The parameters, and the definitions that follow from them alone."""
    constants = dict(parameters)
    for name, expression in definitions.items():
        if _is_constant(expression, constants) and not any(delays_in(expression)):
            constants[name] = float(evaluate(expression, constants))
    return constants


def delays_in(expression: Expression) -> Iterator[tuple[str, Expression]]:
    """Each name that is given a time, with that time."""
    match expression:
        case Call(operation, (Name(name), time)) if operation == DELAY:
            yield name, time
        case Call(_, arguments):
            for argument in arguments:
                yield from delays_in(argument)


def delay_of(time: Expression, constants: Mapping[str, float]) -> float:
    """How long before `t` a checked time is."""
    return -float(evaluate(time, {**constants, "t": 0.0}))


def check_delay(name: str, time: Expression, constants: Mapping[str, float], period: float) -> None:
    if name in constants:
        raise InputError(f"'{name}' is a constant, so it has no delay; for a product, write {name}*(...)")
    if any(delays_in(time)) or not _is_shifted_time(time, constants):
        raise InputError(
            f"the time in {name}(...) must be t less a constant, such as a parameter that does not drift; "
            f"write {name}(t - tau) for a delay, or {name}*(...) for a product"
        )
    check_length(name, delay_of(time, constants), period)


def check_length(name: str, delay: float, period: float) -> None:
    shortest, longest = SHORTEST_DELAY * period, LONGEST_DELAY * period
    if delay < 0:
        raise InputError(f"'{name}' is read {show(-delay, 's')} in the future; make the delay zero or more")
    if delay != 0 and not shortest <= delay <= longest:
        raise InputError(
            f"the delay of '{name}', {show(delay, 's')}, does not suit a timing.update of "
            f"{show(period, 's')}; make it zero, or from {show(shortest, 's')} to {show(longest, 's')}"
        )


def _is_constant(expression: Expression, constants: Mapping[str, float]) -> bool:
    return all(name in constants for name in names_in(expression))


def _is_shifted_time(time: Expression, constants: Mapping[str, float]) -> bool:
    match time:
        case Call("+", (first, second)) if _is_constant(first, constants):
            return _is_shifted_time(second, constants)
        case Call("+" | "-", (first, second)) if _is_constant(second, constants):
            return _is_shifted_time(first, constants)
    return time == Name("t")

"""The proof that a board's firmware gives its DAC writers only codes within the limits.

The cores, their programs and the host's settings are left free: any register may hold anything.
"""

from collections.abc import Iterator, Mapping, Sequence

from codesign.errors import ToolError
from codesign.export.proof import Finding, Property, obstacle
from codesign.export.proof.netlist import Cell, Logic, Netlist
from codesign.export.proof.terms import FALSE, TRUE, Range, Terms, Word
from codesign.gateware.firmware.top import MODULE

#: What the firmware asks of `rst` after power-up.
_RESET_CLOCKS = 4


def prove_firmware(verilog: str, limits: Sequence[Range]) -> Finding:
    """`limits` are each actuator's lowest and highest code."""
    try:
        netlist, terms = Netlist(verilog, MODULE), Terms()
        _check_no_bypass(netlist, len(limits))
        breaches = *_beyond_limits(netlist, terms, limits), _written_unissued(netlist, terms)
        for condition, text in breaches:
            if not terms.ask(condition).impossible:
                raise ToolError(f"the induction does not close: it may be that {text}")
    except (ToolError, RecursionError) as error:
        return Finding(Property.FIRMWARE, "not proved", obstacle(error))
    return Finding(Property.FIRMWARE, "proved")


class _Clock:
    """The words during a clock: those `given`, those that follow from the clock `before`, or else any."""

    def __init__(
        self, netlist: Netlist, terms: Terms, before: "_Clock | None", given: Mapping[Cell, Word]
    ) -> None:
        self._terms, self._before, self.words = terms, before, dict(given)
        self.logic: Logic = Logic(netlist, terms, self.word)

    def word(self, cell: Cell) -> Word:
        if cell not in self.words:
            if self._before is None or cell.kind == "input":
                self.words[cell] = self._terms.unknown(cell.name, *cell.range)
            else:
                self.words[cell] = self._terms.always(self._before.logic.following(cell))
        return self.words[cell]


def _check_no_bypass(netlist: Netlist, actuators: int) -> None:
    """Programs, tables and the host's frames all lie in memories, and reach the DACs by these alone."""
    codes = [_register(netlist, f"loop_codes_{number + 1}") for number in range(actuators)]
    ends = {bits[0] for name, bits in netlist.wires.items() if name.endswith(("loop_write", "loop_live"))}
    ends.update(*(code.bits for code in codes))
    pins = [bit for name in netlist.ports if name.startswith("dac_") for bit in netlist.wires[name]]
    sources = netlist.behind(pins, ends)
    if not sources.issuperset(codes) or any(cell.kind.startswith("$memrd") for cell in sources):
        raise ToolError("its DACs do not take their codes from the limiters of this design's actuators alone")


def _beyond_limits(netlist: Netlist, terms: Terms, limits: Sequence[Range]) -> Iterator[tuple[Word, str]]:
    """From the second clock on, a code is within its limits once it has been issued, or has changed."""
    now = _Clock(netlist, terms, _Clock(netlist, terms, None, {}), {})
    issued, following = now.word(_register(netlist, "loop_issue")), _Clock(netlist, terms, now, {})
    for number, (low, high) in enumerate(limits, 1):
        code = _register(netlist, f"loop_codes_{number}")
        is_new = terms.any_of(issued, terms.differ(following.word(code), now.word(code)))
        beyond = terms.outside(following.word(code), low, high)
        yield terms.all_of(is_new, beyond), f"the code of actuator {number} is outside {low} to {high}"


def _written_unissued(netlist: Netlist, terms: Terms) -> tuple[Word, str]:
    """A reset clears `write` and some of what it reads. Those stay clear until a code is issued."""
    write, issue = (_register(netlist, name) for name in ("loop_write", "loop_issue"))
    probe, reset = (_Clock(netlist, terms, None, {}) for _ in range(2))
    probe.logic.following(write)
    for _ in range(_RESET_CLOCKS):
        reset.words[netlist.inputs["rst"]] = TRUE
        reset = _Clock(netlist, terms, reset, {})
    flags = [cell for cell in probe.words if len(cell.bits) == 1 and cell.kind != "input"]
    clear = [write, *(cell for cell in flags if reset.word(cell) == FALSE)]
    waiting = _Clock(netlist, terms, None, dict.fromkeys([issue, *clear], FALSE))
    rises = terms.any_of(reset.word(write), *map(waiting.logic.following, clear))
    return rises, "a code is written before any has been limited"


def _register(netlist: Netlist, ending: str) -> Cell:
    """MyHDL puts the names of the enclosing blocks before a signal's own."""
    found = {cell for name, cell in netlist.named.items() if name.endswith(ending)}
    if len(found) != 1 or "rst" not in netlist.inputs:
        raise ToolError(f"it has no rst, or no single {ending}; give the design that bitstream had")
    return found.pop()

"""A core's Verilog, driven by its ports' protocol with unknown inputs, and checked after every clock edge."""

import io
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

from vcd import VCDWriter

from codesign.datapath.graph import Delay
from codesign.errors import ToolError
from codesign.export.proof import Property
from codesign.export.proof.netlist import Cell, Logic, Netlist, range_of
from codesign.export.proof.terms import FALSE, TRUE, Range, Terms, Word, constant
from codesign.files import MARK
from codesign.gateware.core import Core
from codesign.gateware.description import MODULE
from codesign.gateware.rings import Ring, rings_of
from codesign.law.constraints import dwell_updates, rate_limit


class Limits(NamedTuple):
    """What the model allows one command, in DAC codes."""

    port: str
    range: Range
    rest: int
    levels: list[int]
    #: The largest change in an update, if there is one.
    step: int | None
    #: The updates from one change to the next.
    spacing: int


class Breach(NamedTuple):
    """`condition` is 1 if the property is broken. With no property, all the proofs rest on it."""

    property: Property | None
    condition: Word
    clock: int
    #: What is wrong, and the word that shows it.
    text: str
    word: Word | None


def limits_of(core: Core) -> list[Limits]:
    design, found = core.model.design, []
    for name, actuator in design.actuators.items():
        low, high = actuator.code_limits
        speed = core.model.law.constraints.max_rate(actuator) * design.timing.update
        rate = None if actuator.levels else rate_limit(speed / abs(actuator.step), high - low)
        pace = rate or (None, dwell_updates(design, actuator) if actuator.levels else 1)
        found.append(
            Limits(core.command_ports[name], (low, high), actuator.neutral_code, actuator.level_codes, *pace)
        )
    return found


class Subject:
    """A netlist, and the core that it should be."""

    def __init__(self, core: Core, netlist: Netlist) -> None:
        self.core, self.netlist, self.limits = core, netlist, limits_of(core)
        self.delays = {node.name for node in core.datapath.nodes if isinstance(node, Delay)}
        for port in core.ports:
            found = netlist.ports.get(port.name, {})
            if (len(found.get("bits", ())), found.get("direction") == "output") != (port.bits, port.output):
                raise ToolError(f"its port {port.name} is not the model's; give the options that convert had")
        self.rings = {ring.cells: ring for ring in rings_of(core.datapath)}
        for name, rows in netlist.memory_rows.items():
            ring = self.rings.get(name)
            if not (
                ring and range(len(ring.delays)) == rows and {ring.place, ring.filled} <= netlist.named.keys()
            ):
                raise ToolError(f"its memory {name} is not the model's")

    @cached_property
    def expected(self) -> dict[Cell, Range]:
        """The range that the datapath gives a register. It is only a guess, until it has been proved."""
        ranges = {node.name: (node.low, node.high) for node in self.core.datapath.nodes}
        for ring in self.rings.values():
            ranges |= {ring.place: (0, len(ring.delays) - 1), ring.filled: (0, 1)}
        named = self.netlist.named
        return {named[name]: ends for name, ends in ranges.items() if name in named}


class Run:
    """Starts with the registers anywhere in `ranges`, or in their words. Keeps every `Breach` that may be."""

    def __init__(self, subject: Subject, terms: Terms, ranges: Mapping[Cell, Range] | None = None) -> None:
        self._subject, self._core, self._netlist, self.terms = subject, subject.core, subject.netlist, terms
        self.clock, self.state = 0, dict[Cell, Word]()
        self.breaches: list[Breach] = []
        #: The words of ports and registers before each edge.
        self._history: list[dict[str, Word]] = []
        #: The words of each memory that are known.
        self._memories: dict[str, dict[int, Word]] = {name: {} for name in self._netlist.memory_rows}
        #: By port: the updates for which a command may not change.
        self.waits = {limits.port: FALSE for limits in subject.limits}
        self._tripped, self._was_reset = FALSE, ranges is not None
        #: Whether `done` has been on time. If not, no register is what the datapath expects.
        self._in_step = True
        self.forget(ranges or {register: register.range for register in self._netlist.registers})
        self.first_state = dict(self.state)
        #: The outputs at the last `done` or reset. A rate counts from those, whatever came between.
        self._sent = self._outputs

    def forget(self, ranges: Mapping[Cell, Range]) -> None:
        """From now on these registers are anywhere in their ranges, and so are the words of memories."""
        self.state |= {cell: self._unknown(cell.name, *ends) for cell, ends in ranges.items()}
        self._outputs = self._sample()[0]
        for known in self._memories.values():
            known.clear()

    def reset(self) -> None:
        """One edge with `rst`, and then as few as the protocol allows before `start`."""
        for edge in range(self._core.min_period_clocks):
            self._edge({"rst": FALSE, "start": FALSE} if edge else {"rst": TRUE})
            self.check_reset()
        self._sent = self._outputs

    def check_reset(self) -> None:
        """For any clock from a reset to the first `start`."""
        for limits in self._subject.limits:
            self._check_rests(Property.RESET, TRUE, limits)

    def idle(self) -> None:
        self._edge({"rst": FALSE, "start": FALSE})

    def update(self, codes: Mapping[str, int]) -> None:
        """The shortest period. The inputs have these `codes`, or any, until `done`; and then any at all."""
        held = {}
        for port in self._core.datapath.inputs:
            cell = self._netlist.inputs[port.name]
            given = port.name in codes and self.terms.wrap(constant(codes[port.name]), *cell.range)
            held[port.name] = given or self._unknown(port.name, *cell.range)
        for edge in range(1, self._core.min_period_clocks + 1):
            done = edge == self._core.latency_clocks
            inputs = held if edge <= self._core.latency_clocks else {}
            self._edge({"rst": FALSE, "start": constant(int(edge == 1)), **inputs}, done=done)
            if done:
                self._check_update(self.terms.differ(held["enable"], FALSE))

    def waveform(self) -> str:
        """A VCD file of a run whose words are all constants. Clock n rises after n periods."""
        file, half = io.StringIO(), round(5e11 / self._core.model.design.timing.clock)
        widths = {name: len(bits) for name, bits in self._netlist.wires.items()}
        rows = [*self._history, self._words({})]
        with VCDWriter(file, timescale="1 ps", date="", comment=MARK) as writer:
            wires = {n: writer.register_var(MODULE, n, "wire", widths[n]) for n in rows[0] if n in widths}
            for clock, words in enumerate(rows):
                for name in words.keys() & wires.keys() - {"clk"}:
                    writer.change(wires[name], 2 * clock * half, words[name].low % (1 << widths[name]))
                writer.change(wires["clk"], 2 * clock * half, int(clock > 0))
                writer.change(wires["clk"], (2 * clock + 1) * half, 0)
        return file.getvalue()

    def _words(self, inputs: Mapping[str, Word]) -> dict[str, Word]:
        return {**inputs, **self._outputs, **{cell.name: word for cell, word in self.state.items()}}

    def _unknown(self, name: str, low: int, high: int) -> Word:
        return self.terms.unknown(f"{name}@{self.clock}", low, high)

    def _logic(self, inputs: Mapping[str, Word]) -> Logic:
        state = self.state | {self._netlist.inputs[name]: word for name, word in inputs.items()}
        return Logic(self._netlist, self.terms, state.__getitem__, self._fetch)

    def _sample(self) -> tuple[dict[str, Word], list[Word]]:
        """The outputs, whatever the inputs do meanwhile; and the conditions that one of them wraps."""
        inputs = self._netlist.inputs.items()
        logic = self._logic({name: self._unknown(f"{name} between", *cell.range) for name, cell in inputs})
        names = "done", "fault", "fault_cause", *self._core.command_ports.values()
        return {name: logic.wire(name) for name in names}, logic.wraps

    def _edge(self, given: Mapping[str, Word], *, done: bool = False) -> None:
        ports, resets = self._netlist.inputs.items(), given["rst"] == TRUE
        inputs = {name: given.get(name) or self._unknown(name, *cell.range) for name, cell in ports}
        logic, state = self._logic(inputs), dict(self.state)
        if self.terms.is_concrete:
            self._history.append(self._words(inputs))
        self.clock += 1
        for register, old in self.state.items():
            if (word := logic.following(register)) != old:
                state[register] = self._as_expected(register, word)
            if logic.wraps:
                self._check_wraps(logic.wraps, register.name)
        self._write(logic, state, resets=resets)
        self.state, self._was_reset, before = state, True, self._outputs
        self._outputs, wraps = self._sample()
        self._check_wraps(wraps, "an output")
        wrong = self.terms.differ(self._outputs["done"], constant(int(done)))
        self._in_step &= wrong == FALSE
        self._check(Property.DONE, wrong, f"done is {'low' if done else 'high'}")
        for limits in self._subject.limits:
            command = self._outputs[limits.port]
            changed = TRUE if resets else self.terms.differ(command, before[limits.port])
            self._check_command(limits, command, changed)
            if not (done or resets):
                self._check(Property.HOLD, changed, f"{limits.port} changes without done", command)

    def _as_expected(self, register: Cell, word: Word) -> Word:
        """Where its bounds are wider than the datapath's, the solver may show that they need not be."""
        low, high = self._subject.expected.get(register, register.range)
        is_wider = self._in_step and not word.fits(low, high)
        if is_wider and self.terms.ask(self.terms.outside(word, low, high), briefly=True).impossible:
            word = Word(word.text, max(word.low, low), min(word.high, high))
        return self.terms.always(word)

    def _check(self, property: Property | None, condition: Word, text: str, word: Word | None = None) -> None:
        if condition.high:
            self.breaches.append(Breach(property, condition, self.clock, text, word))

    def _check_wraps(self, wraps: list[Word], name: str) -> None:
        self._check(Property.WRAP, self.terms.any_of(*wraps), f"a value wraps on its way to {name}")
        wraps.clear()

    def _check_command(self, limits: Limits, command: Word, changed: Word) -> None:
        terms, (low, high) = self.terms, limits.range
        beyond = terms.all_of(changed, terms.outside(command, low, high))
        self._check(Property.LIMITS, beyond, f"{limits.port} is outside {low} to {high}", command)
        if limits.levels:
            between = terms.all_of(changed, *(terms.outside(command, code, code) for code in limits.levels))
            self._check(Property.LEVELS, between, f"{limits.port} is at no level", command)

    def _check_rests(self, property: Property, cause: Word, limits: Limits) -> None:
        command = self._outputs[limits.port]
        drives = self.terms.all_of(cause, self.terms.outside(command, limits.rest, limits.rest))
        self._check(property, drives, f"{limits.port} is not at its rest of {limits.rest}", command)

    def _check_update(self, enable: Word) -> None:
        terms, before, outputs = self.terms, self._sent, self._outputs
        fault = terms.any_of(outputs["fault"], terms.differ(outputs["fault_cause"], FALSE))
        lapses = terms.all_of(self._tripped, enable, terms.no(outputs["fault"]))
        self._check(Property.FAULT, lapses, "fault falls while enable is high")
        self._tripped, self._sent = fault, outputs
        for limits in self._subject.limits:
            self._check_rests(Property.ENABLE, terms.no(enable), limits)
            self._check_rests(Property.FAULT, fault, limits)
            at_rest = terms.within(outputs[limits.port], limits.rest, limits.rest)
            stops = terms.all_of(terms.any_of(terms.no(enable), fault), at_rest)
            self._check_change(limits, terms.subtract(outputs[limits.port], before[limits.port]), stops)

    def _check_change(self, limits: Limits, change: Word, stops: Word) -> None:
        """Resting comes first, so a command that `stops` keeps no rate or dwell."""
        terms, port, wait = self.terms, limits.port, self.waits[limits.port]
        moves = terms.all_of(terms.differ(change, FALSE), terms.no(stops))
        if limits.step is not None:
            leaps = terms.all_of(moves, terms.outside(change, -limits.step, limits.step))
            self._check(Property.RATE, leaps, f"{port} changes by more than {limits.step}", change)
        early = terms.all_of(moves, terms.within(wait, 1))
        text = f"{port} changes twice within {limits.spacing} updates"
        self._check(Property.DWELL if limits.levels else Property.RATE, early, text)
        counts = terms.all_of(terms.within(wait, 1), terms.no(stops))
        left = terms.choose(counts, terms.subtract(wait, TRUE), FALSE)
        self.waits[port] = terms.choose(moves, constant(limits.spacing - 1), left)

    def _is_written(self, ring: Ring, address: Word, state: Mapping[Cell, Word]) -> Word:
        """A memory has no reset. The words that its ring has passed are in range, as `_write` checks."""
        terms, named = self.terms, self._netlist.named
        passed = terms.apart(state[named[ring.place]], address, 1)
        exists = terms.within(address, 0, len(ring.delays) - 1)
        return terms.all_of(exists, terms.any_of(terms.differ(state[named[ring.filled]], FALSE), passed))

    def _fetch(self, port: Cell, address: Word) -> Word:
        name = port.memory
        if address.is_constant and address.low in self._memories[name]:
            return self._memories[name][address.low]
        ring, anything = self._subject.rings[name], self._unknown(name, *range_of(len(port.bits), True))
        if not self._was_reset:
            return anything
        sound = self._unknown(name, ring.last.low, ring.last.high)
        return self.terms.choose(self._is_written(ring, address, self.state), sound, anything)

    def _write(self, logic: Logic, state: Mapping[Cell, Word], *, resets: bool) -> None:
        terms, writes = self.terms, []
        for port in self._netlist.writers:
            if (enable := logic.pin(port, "EN", True)) not in (FALSE, constant(-1)):
                raise ToolError("it writes a memory at times that the model's core does not")
            if enable != FALSE:
                writes.append((port.memory, logic.pin(port, "ADDR"), logic.pin(port, "DATA", True)))
        self._check_wraps(logic.wraps, "a memory")
        for name, known in self._memories.items():
            ring, own = self._subject.rings[name], [write[1:] for write in writes if write[0] == name]
            pointers = [self._netlist.named[each] for each in (ring.place, ring.filled)]
            if not (own or resets or any(state[cell] != self.state[cell] for cell in pointers)):
                continue
            row = terms.unknown("", 0, len(ring.delays) - 1)
            unsound = TRUE if resets else terms.no(self._is_written(ring, row, self.state))
            for address, data in own:
                beyond = terms.outside(data, ring.last.low, ring.last.high)
                unsound = terms.choose(terms.differ(row, address), unsound, beyond)
                if not address.is_constant:
                    known.clear()
                elif address.low < len(ring.delays):
                    known[address.low] = data
            breach = terms.all_of(self._is_written(ring, row, state), unsound)
            self._check(None, breach, f"{name} holds a word outside its range")

"""The datapath evaluated without a simulator: a small compiled interpreter, the same for every model.

A program and its values share one array of 64-bit words, so compiled callers need only its address:

    header | a value for each node | saturation counts | lows | highs | tables

The tables are the reads, operations, writes, rings, moves and guarded moves. Each has rows of one kind, so
that there are no instructions to tell apart. They name a value by its place in the array. A long stretch of
a delay line that nothing reads is a ring buffer, so that its length costs no time.

For very many updates, the table of operations can be turned into machine code.
"""

from collections.abc import Iterator
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from llvmlite import ir

from codesign.datapath.graph import Datapath, Delay, Node, Product, Sum, Weight, Within, unread_stretches
from codesign.jit import c_function, call_address, kernel, kernel_inline, machine_code, short_loop

#: The header: where each table begins and the last ends, the number of nodes, two flags, two constants,
#: and the address of the operations' machine code, or 0.
_READS, _OPERATIONS, _WRITES, _RINGS, _MOVES, _GUARDED_MOVES, _END, _COUNT = range(8)
_WATCH, _SATURATED, _ZERO, _ONE, _COMPILED, _VALUES = range(8, 14)
#: An operation is these words and then its rows: terms to add up or, if it `_TESTS`, conditions to meet.
_RESULT, _LENGTH, _TESTS, _OFFSET, _SHIFT, _LOW, _HIGH, _GATE, _REST, _FLAGGED, _ROWS = range(11)
_ROW_WORDS = 4
#: A ring is these words and then its cells. What leaves it waits in `_LEAVING` for its move.
_ENTERING, _LEAVING, _CELL_COUNT, _OLDEST, _CELLS = range(5)
_SHORTEST_RING = 3

#: The outputs that follow the commands. With a lock, its state comes after those.
STATUS_OUTPUTS = 2

Places = dict[Node, int]


class Program:
    """A datapath just after reset. `address(memory, inputs, outputs)` runs one update.

    Inputs are in the order of `Datapath.inputs`. Outputs are the commands, the fault, `saturated`, and any
    lock's state.
    """

    def __init__(self, datapath: Datapath) -> None:
        self.datapath, count = datapath, len(datapath.nodes)
        self._places = {node: _VALUES + index for index, node in enumerate(datapath.nodes)}
        values = [*map(_first_value, datapath.nodes), *[0] * count, *[2**62] * count, *[-(2**62)] * count]
        self._rings = unread_stretches(datapath, _SHORTEST_RING)
        tables = _tables(datapath, self._places, self._rings)
        starts = np.cumsum([_VALUES + len(values), *map(len, tables)]).tolist()
        code = [word for table in tables for word in table]
        self.memory = np.array([*starts, count, 0, 0, 0, 1, 0, *values, *code], np.int64)
        self.address = _update().address

    def run(self, inputs: np.ndarray, *, watch: bool = False) -> np.ndarray:
        """The outputs for rows of inputs. With `watch`, each node's range is kept too."""
        self.memory[_WATCH] = watch
        outputs = np.zeros((len(inputs), len(self.datapath.results) + STATUS_OUTPUTS), np.int64)
        run_rows(self.address, self.memory, np.ascontiguousarray(inputs, np.int64), outputs)
        return outputs

    @property
    def operations(self) -> bytes:
        """Their table. Laws that differ only in their weights mostly have the same."""
        return self.memory[self.memory[_OPERATIONS] : self.memory[_WRITES]].tobytes()

    def compile(self) -> None:
        """The same codes sooner. It takes about as long as 200,000 updates, once for the same operations."""
        self._code = _compiled(self.operations, len(self._places))  # Kept, since the address goes with it.
        self.memory[_COMPILED] = self._code.get_function_address("operations")

    def restart_guard(self) -> None:
        """Put the guard as it is after a reset, and leave the law as it is."""
        for node, place in self._places.items():
            if isinstance(node, Delay) and node.guards:
                self.memory[place] = node.initial

    def without_trips(self) -> "Program":
        """The same program, whose guard never latches a fault."""
        latches = [self._places[node] for node, _, _ in self.datapath.fault.addends]
        moves = self.memory[self.memory[_GUARDED_MOVES] : self.memory[_END]].reshape(-1, 5)
        moves[np.isin(moves[:, 0], latches), 2] = _ZERO
        return self

    def value(self, node: Node) -> int:
        """Of any node but an accumulated product, or a delay that only the next one reads."""
        return self._word(node, 0)

    def learned(self) -> list[int]:
        return [self.value(offset) for offset in self.datapath.learned]

    def saturations(self, node: Node) -> int:
        return self._word(node, 1)

    def range_used(self, node: Node) -> tuple[int, int]:
        node = next((ring[0].inputs[0] for ring in self._rings if node in ring), node)
        return self._word(node, 2), self._word(node, 3)

    def _word(self, node: Node, block: int) -> int:
        return int(self.memory[self._places[node] + block * len(self._places)])


def _first_value(node: Node) -> int:
    return node.code if isinstance(node, Weight) else node.initial if isinstance(node, Delay) else 0


def _tables(datapath: Datapath, places: Places, stretches: list[list[Delay]]) -> list[list[int]]:
    operations = [word for node in datapath.nodes for word in _operation(node, places, datapath)]
    rings, moves, guarded = [], [], []
    for stretch in stretches:
        ends = places[stretch[0].inputs[0]], places[stretch[-1]]
        rings += [*ends, len(stretch), 0, *(delay.initial for delay in reversed(stretch))]
    in_rings = {delay for stretch in stretches for delay in stretch}
    # The far end of a delay line was made last, and must move first. No delay feeds a guarded one.
    for node in reversed(datapath.nodes):
        if not isinstance(node, Delay) or node in in_rings:
            continue
        if node.is_plain:
            moves += [places[node], places[node.inputs[0]]]
        else:
            enable = _ONE if node.enable is None else places[node.enable]
            clear = _ZERO if node.clear is None else places[node.clear]
            guarded += [places[node], places[node.inputs[0]], enable, clear, node.initial]
    reads, writes = ([places[node] for node in nodes] for nodes in (datapath.inputs, datapath.results))
    writes[len(datapath.commands) : len(datapath.commands)] = places[datapath.fault], _SATURATED
    return [reads, operations, writes, rings, moves, guarded]


def _operation(node: Node, places: Places, datapath: Datapath) -> list[int]:
    if isinstance(node, Sum):
        rows = list(_terms(node, places))
        gate = _ONE if node.gate is None else places[node.gate]
        limits = node.limits or (node.low, node.high)
        finish = [node.offset, node.shift, *limits, gate, node.rest, node in datapath.flagged]
    elif isinstance(node, Product) and not node.accumulated:
        rows = [(places[node.left], places[node.right], node.shift, 1)]
        finish = [0, 0, node.low, node.high, _ONE, 0, 0]
    elif isinstance(node, Within):
        rows = [(places[tested], low, high, 0) for tested, low, high in node.conditions]
        finish = [0] * (_ROWS - _OFFSET)
    else:
        return []
    words = [word for row in rows for word in row]
    return [places[node], _ROWS + len(words), isinstance(node, Within), *finish, *words]


def _terms(node: Sum, places: Places) -> Iterator[tuple[int, int, int, int]]:
    """(a, b, shift, factor) stands for (a * b >> shift) * factor."""
    for part, shift, sign in node.addends:
        if isinstance(part, Product) and part.accumulated:
            yield places[part.left], places[part.right], 0, sign << shift
        else:
            yield places[part], _ONE, max(-shift, 0), sign << max(shift, 0)


@lru_cache(maxsize=16)
def _compiled(operations: bytes, count: int) -> Any:
    """`_add_up` and `_test` for each operation in turn, with the table's words as constants."""
    words, at, module, word = np.frombuffer(operations, np.int64).tolist(), 0, ir.Module(), ir.IntType(64)
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [word.as_pointer()]), "operations")
    code = ir.IRBuilder(function.append_basic_block())
    compare = code.icmp_signed

    def read(place: int) -> Any:
        return word(1) if place == _ONE else code.load(code.gep(function.args[0], [word(place)]))

    def write(place: int, value: Any) -> None:
        code.store(value, code.gep(function.args[0], [word(place)]))

    def within(value: Any, low: int, high: int) -> Any:
        return code.and_(compare(">=", value, word(low)), compare("<=", value, word(high)))

    while at < len(words):
        result, length, tests, offset, shift, low, high, gate, rest, flagged = words[at : at + _ROWS]
        rows = [words[row : row + _ROW_WORDS] for row in range(at + _ROWS, at + length, _ROW_WORDS)]
        at += length
        if tests:
            conditions = [within(read(place), least, most) for place, least, most, _ in rows]
            write(result, code.zext(reduce(code.and_, conditions, ir.IntType(1)(1)), word))
            continue
        terms = [code.mul(code.ashr(code.mul(read(a), read(b)), word(s)), word(f)) for a, b, s, f in rows]
        total = code.ashr(reduce(code.add, terms, word(offset)), word(shift))
        write(result, exact := code.select(compare("!=", read(gate), word(0)), total, word(rest)))
        with code.if_then(code.not_(within(exact, low, high)), likely=False):
            write(result, code.select(compare("<", exact, word(low)), word(min(low, high)), word(high)))
            write(result + count, code.add(read(result + count), word(1)))
            if flagged:
                write(_SATURATED, word(1))
    code.ret_void()
    return machine_code(module)


@kernel_inline
def _add_up(memory: Any, at: int) -> int:
    """Carry out the operation at a place. Returns 1 if that raises the `saturated` flag."""
    total = memory[at + _OFFSET]
    for row in range(at + _ROWS, at + memory[at + _LENGTH], _ROW_WORDS):
        short_loop()
        total += (memory[memory[row]] * memory[memory[row + 1]] >> memory[row + 2]) * memory[row + 3]
    exact = total >> memory[at + _SHIFT] if memory[memory[at + _GATE]] else memory[at + _REST]
    result = memory[at + _RESULT]
    if memory[at + _LOW] <= exact <= memory[at + _HIGH]:
        memory[result] = exact
        return 0
    memory[result] = min(max(exact, memory[at + _LOW]), memory[at + _HIGH])
    memory[result + memory[_COUNT]] += 1
    return memory[at + _FLAGGED]


@kernel_inline
def _test(memory: Any, at: int) -> None:
    met = True
    for row in range(at + _ROWS, at + memory[at + _LENGTH], _ROW_WORDS):
        short_loop()
        met &= memory[row + 1] <= memory[memory[row]] <= memory[row + 2]
    memory[memory[at + _RESULT]] = met


@kernel_inline
def _move_delays(memory: Any) -> None:
    ring = memory[_RINGS]
    while ring < memory[_MOVES]:
        oldest, cells = memory[ring + _OLDEST], memory[ring + _CELL_COUNT]
        memory[memory[ring + _LEAVING]] = memory[ring + _CELLS + oldest]
        memory[ring + _CELLS + oldest] = memory[memory[ring + _ENTERING]]
        memory[ring + _OLDEST] = oldest + 1 if oldest + 1 < cells else 0
        ring += _CELLS + cells
    for row in range(memory[_MOVES], memory[_GUARDED_MOVES], 2):
        short_loop()
        memory[memory[row]] = memory[memory[row + 1]]
    for row in range(memory[_GUARDED_MOVES], memory[_END], 5):  # Delay, source, enable, clear, initial.
        if memory[memory[row + 3]]:
            memory[memory[row]] = memory[row + 4]
        elif memory[memory[row + 2]]:
            memory[memory[row]] = memory[memory[row + 1]]


@c_function("void(CPointer(i8), CPointer(i8), CPointer(i8))")
def _update(memory: Any, inputs: Any, outputs: Any) -> None:
    reads, at, writes, count = memory[_READS], memory[_OPERATIONS], memory[_WRITES], memory[_COUNT]
    for index in range(at - reads):
        short_loop()
        memory[memory[reads + index]] = inputs[index]
    memory[_SATURATED] = saturated = 0
    if memory[_COMPILED]:
        call_address(memory[_COMPILED], (memory,))
    else:
        while at < writes:
            if memory[at + _TESTS]:
                _test(memory, at)
            else:
                saturated |= _add_up(memory, at)
            at += memory[at + _LENGTH]
        memory[_SATURATED] = saturated
    for index in range(memory[_RINGS] - writes):
        short_loop()
        outputs[index] = memory[memory[writes + index]]
    _move_delays(memory)
    for at in range(_VALUES, _VALUES + count * memory[_WATCH]):
        memory[at + 2 * count] = min(memory[at + 2 * count], memory[at])
        memory[at + 3 * count] = max(memory[at + 3 * count], memory[at])


@kernel
def run_rows(address: int, memory: np.ndarray, inputs: np.ndarray, outputs: np.ndarray) -> None:
    """Run a compiled controller on rows of inputs."""
    for row in range(len(inputs)):
        call_address(address, (memory, inputs[row], outputs[row]))

"""Two programmable cores in the firmware: one leads, and the other is loaded or stands by.

The leader starts at `tick`, and its command goes to the DACs. The follower starts once that command is
known, and takes it for its own. So its delay lines and its integrator are true at every update, and a new
program, or the fall-back after a trip, is only a change of leader between two updates.
"""

from collections.abc import Sequence

from myhdl import always, always_comb, block

from codesign.gateware.firmware.controller import learned_word, signed_or_zero
from codesign.gateware.firmware.memory import loadable
from codesign.gateware.firmware.programs import Slot, program_loader
from codesign.gateware.firmware.protocol import CORES, WORD_BITS, Facts, Space, Trip
from codesign.gateware.firmware.signals import Block, Shared, Wire, counter, flag, word, words, wrapping
from codesign.gateware.processor import Processor

#: An update must hold the leader's latency, the follower's shortest period, and these.
STANDBY_CLOCKS = 16

_NO_TRIP = int(Trip.NONE)


class Roles:
    """What is decided between two updates, and holds through the next. `status.core` is the leader."""

    def __init__(self) -> None:
        self.idle, self.follow = flag(), flag()
        #: The leader has a program; its command is used; that is for a run; the targets are the run's.
        self.computes, self.leads, self.by_run, self.from_table = flag(), flag(), flag(), flag()


@block
def two_cores(clk: Wire, shared: Shared, row: Wire, processor: Processor, facts: Facts) -> Block:
    """In place of `controller`. A row of the target table is that of its own update."""
    settings, setup, status, loop = shared.settings, shared.setup, shared.status, shared.loop
    registers = status.ready, status.program_check, status.latency_clocks, status.min_period_clocks
    slots = tuple(Slot(*each) for each in zip(*registers, strict=True))
    roles, cores = Roles(), tuple(processor.signals() for _ in slots)
    target_bits = [len(cores[0][port]) for port in processor.names("targets").values()]
    ahead = tuple(tuple(word(bits) for bits in target_bits) for _ in slots)
    learned, address = words(CORES, WORD_BITS), counter(facts.table_rows)
    phase = wrapping(2)

    def both(port: str) -> tuple[Wire, ...]:
        return tuple(ports[port] for ports in cores)

    commands = zip(processor.names("commands").values(), loop.commands, facts.actuator_codes, strict=True)
    return (
        choose_leader(clk, shared, roles, *slots, *both("done"), *both("saturated")),
        [
            core_in_slot(clk, shared, roles, number, *each, processor, facts)
            for number, each in enumerate(zip(slots, cores, ahead, strict=True))
        ],
        [leading_command(roles.leads, status.core, *both(port), out, c.rest) for port, out, c in commands],
        leading_command(roles.leads, status.core, *both("fault_cause"), loop.fault_cause, 0),
        [leading_command(roles.leads, status.core, *both("locked"), shared.lock.locked, 0)]
        if shared.lock
        else [],
        rows_ahead(clk, loop.reset, row, settings.target_rows, *slots, address, phase, facts.table_rows),
        [
            targets_ahead(clk, shared, channel, address, phase, *each, facts.table_rows)
            for channel, each in enumerate(zip(*ahead, strict=True))
        ],
        [learned_word(clk, *pair) for pair in zip(both("learned_data"), learned, strict=True)],
        either(setup.core, *learned, loop.learned),
        either(setup.core, *status.ready, status.loaded),
        either(setup.core, *status.program_check, status.weights_check),
    )


@block
def choose_leader(
    clk: Wire,
    shared: Shared,
    roles: Roles,
    first: Slot,
    second: Slot,
    done_0: Wire,
    done_1: Wire,
    saturated_0: Wire,
    saturated_1: Wire,
) -> Block:
    """The run's core leads while the run drives, and else the fallback if it is holding.

    After a trip one update is at rest, so that the fallback does not carry on from the command that failed.
    `roles.follow` comes two clocks after `loop.issue`. With no program, `loop.done` follows `tick` by one.
    """
    settings, setup, status, loop = shared.settings, shared.setup, shared.status, shared.loop
    loaded_0, loaded_1, ready_0, ready_1 = first.loaded, second.loaded, first.ready, second.ready
    busy, following, limited, ticked, ran = flag(), flag(), flag(), flag(), flag()
    chosen, wanted, leader_loaded, follower_loaded, follower_done = flag(), flag(), flag(), flag(), flag()

    @always_comb
    def choose() -> None:
        roles.idle.next = not busy and not loop.tick
        if loop.by_run or not status.holding:
            chosen.next = setup.core
            wanted.next = loop.by_run and settings.closed_loop
        else:
            chosen.next = setup.holder
            wanted.next = not (ran and status.trip != _NO_TRIP)

    @always_comb
    def answer() -> None:
        if status.core:
            loop.done.next = (roles.computes and done_1) or ticked
            loop.saturated.next = roles.leads and saturated_1
            leader_loaded.next = loaded_1
            follower_loaded.next = loaded_0
            follower_done.next = done_0
        else:
            loop.done.next = (roles.computes and done_0) or ticked
            loop.saturated.next = roles.leads and saturated_0
            leader_loaded.next = loaded_0
            follower_loaded.next = loaded_1
            follower_done.next = done_1

    @always(clk.posedge)
    def decide() -> None:
        ticked.next = loop.tick and not roles.computes
        limited.next = loop.issue
        roles.follow.next = limited
        if roles.idle:
            status.core.next = chosen
            roles.computes.next = (chosen and loaded_1) or (not chosen and loaded_0)
            roles.leads.next = wanted and ((chosen and ready_1) or (not chosen and ready_0))
            roles.by_run.next = loop.by_run
            roles.from_table.next = loop.by_run or (status.running and not status.holding)
        elif not leader_loaded:
            roles.computes.next = 0
        if loop.tick:
            busy.next = 1
            following.next = 0
            ran.next = roles.by_run
        elif roles.follow:
            busy.next = follower_loaded
            following.next = 1
        elif following and (follower_done or not follower_loaded):
            busy.next = 0
        if loop.reset:
            busy.next = 0
            following.next = 0
            ran.next = 0
            status.core.next = 0
            roles.computes.next = 0
            roles.leads.next = 0

    return choose, answer, decide


@block
def core_in_slot(
    clk: Wire,
    shared: Shared,
    roles: Roles,
    number: int,
    slot: Slot,
    ports: dict[str, Wire],
    ahead: Sequence[Wire],
    processor: Processor,
    facts: Facts,
) -> Block:
    """One core with its loader, and its inputs as leader or as follower."""
    host, loop = shared.host, shared.loop
    settings, setup, status = shared.settings, shared.setup, shared.status
    start, enable, track, address = (ports[name] for name in ("start", "enable", "track", "weight_address"))
    is_leader, in_use, dithering, restore = flag(), flag(), flag(), ports["restore"]
    loaded, ready, address_bits = slot.loaded, slot.ready, len(address)
    targets, dithers, applied = (
        tuple(ports[name] for name in processor.names(role).values())
        for role in ("targets", "dithers", "applied")
    )

    @always_comb
    def compare() -> None:
        is_leader.next = status.core == number

    @always_comb
    def feed() -> None:
        start.next = (is_leader and roles.computes and loop.tick) or (
            not is_leader and loaded and roles.follow
        )
        enable.next = is_leader and roles.leads
        track.next = not is_leader and roles.leads
        dithering.next = roles.leads and roles.by_run and settings.dither
        restore.next = is_leader and status.restoring
        address.next = host.address[address_bits:]

    @always(clk.posedge)
    def protect() -> None:
        in_use.next = ready and (
            (is_leader and roles.leads)
            or (status.holding and setup.holder == number)
            or (status.running and settings.closed_loop and setup.core == number)
        )

    given = ports | {"clk": clk, "rst": loop.reset, "freeze": settings.freeze}
    given |= dict(zip(processor.names("sensors").values(), loop.readings, strict=True))
    given |= {"hold": shared.lock.hold} if shared.lock else {}
    loading = ports["load"], ports["load_address"], ports["load_data"]
    return (
        compare,
        feed,
        protect,
        processor.block(**given),
        program_loader(clk, loop.reset, host, number, in_use, ports["done"], slot, *loading),
        [held_target(clk, roles, *each) for each in zip(ahead, setup.set_point, targets, strict=True)],
        [signed_or_zero(clk, dithering, *pair) for pair in zip(loop.excitation, dithers, strict=True)],
        [
            applied_change(clk, roles.idle, is_leader, code, change, codes.rest)
            for code, change, codes in zip(loop.codes, applied, facts.actuator_codes, strict=True)
        ],
    )


@block
def held_target(clk: Wire, roles: Roles, row: Wire, set_point: Wire, target: Wire) -> Block:
    """target = `row` or `set_point`, as a signed word; one clock later, and held through an update.

    Both cores get the leader's kind of target, so that the follower's integrator takes up no error.
    """
    bits = len(target)

    @always(clk.posedge)
    def feed() -> None:
        if roles.idle and roles.from_table:
            target.next = row.signed()
        elif roles.idle:
            target.next = set_point[bits:].signed()

    return feed


@block
def applied_change(clk: Wire, idle: Wire, is_leader: Wire, code: Wire, change: Wire, rest: int) -> Block:
    """change = code - rest for the follower, one clock later. It is zero before it can become the leader."""

    @always(clk.posedge)
    def subtract() -> None:
        change.next = 0
        if not is_leader and not idle:
            change.next = code - rest

    return subtract


@block
def leading_command(leads: Wire, leader: Wire, first: Wire, second: Wire, command: Wire, rest: int) -> Block:
    """command = the `leader`'s code while it `leads`, and else `rest`; in the same clock."""

    @always_comb
    def select() -> None:
        if not leads:
            command.next = rest
        elif leader:
            command.next = second
        else:
            command.next = first

    return select


@block
def either(choice: Wire, first: Wire, second: Wire, result: Wire) -> Block:
    """result = `second` if `choice`, and else `first`; in the same clock."""

    @always_comb
    def select() -> None:
        if choice:
            result.next = second
        else:
            result.next = first

    return select


@block
def rows_ahead(
    clk: Wire,
    rst: Wire,
    row: Wire,
    length: Wire,
    first: Slot,
    second: Slot,
    address: Wire,
    phase: Wire,
    rows: int,
) -> Block:
    """address = (row + lookahead) mod length, three clocks later. No lookahead may reach `length`.

    The lookahead is the first core's in `phase` 0, the second's in 1, and zero in 2 and 3.
    """
    lookahead_0, lookahead_1 = first.lookahead, second.lookahead
    total, wrapped, bits = word(len(length) + 1), word(len(length) + 1), len(address)

    @always(clk.posedge)
    def add() -> None:
        phase.next = phase + 1
        if rst:
            phase.next = 0
        if phase == 0:
            total.next = row + lookahead_0
        elif phase == 1:
            total.next = row + lookahead_1
        else:
            total.next = row
        wrapped.next = total
        if total >= length:
            wrapped.next = total - length
        address.next = 0
        if wrapped < rows:
            address.next = wrapped[bits:]

    return add


@block
def targets_ahead(
    clk: Wire, shared: Shared, channel: int, address: Wire, phase: Wire, first: Wire, second: Wire, rows: int
) -> Block:
    """One control's table, read for each core and the trip in turn. A word comes in the phase that asked."""
    stored, now = word(len(first)), word(len(first))

    @always(clk.posedge)
    def share() -> None:
        if phase == 0:
            first.next = stored
        elif phase == 1:
            second.next = stored
        else:
            now.next = stored

    return (
        share,
        loadable(clk, shared.host, int(Space.TARGET), channel, address, stored, rows),
        as_adc_code(now, shared.loop.expected[channel], len(now)),
        as_adc_code(shared.setup.set_point[channel], shared.loop.set_point_codes[channel], len(now)),
    )


@block
def as_adc_code(target: Wire, code: Wire, target_bits: int) -> Block:
    """A target word spans its sensor's range, so its top bits are the ADC's code, but for the sign."""
    top, kept = len(code) - 1, min(len(code), target_bits)
    sign = target_bits - 1

    @always_comb
    def shorten() -> None:
        code.next = 0
        code.next[top] = not target[sign]
        for place in range(1, kept):
            code.next[top - place] = target[sign - place]

    return shorten

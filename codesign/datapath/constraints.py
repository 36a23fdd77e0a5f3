"""A law's `Constraints` in fixed point, with the actuators' rates and levels. Without any it adds nothing."""

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any

from codesign.datapath.builder import Builder, NodeGroup, in_units_of
from codesign.datapath.features import Features
from codesign.datapath.graph import Addend, Delay, Node, Product, Sum
from codesign.datapath.weights import Coefficient, make_weights, weighted
from codesign.design import Name, Term
from codesign.fixed import Q, finest_fraction
from codesign.law.constraints import Barrier, Tap, dwell_updates, rate_limit
from codesign.law.law import Law, codes_an_update, command_codes, command_rate

#: The bits of a governed target's register. With what is added to it, it fits the programmable core's word.
_GOVERNOR_BITS = 30
#: A change of a command, in codes, that stands for no limit.
_UNLIMITED = 1 << 28
#: The most fraction bits of a barrier's sum; and the most beyond those of its largest weight.
_FINEST, _SPREAD = 24, 12


class Limiter(NodeGroup):
    """Give the law its `targets`, put each command `within` its window and `in_levels`, and `close`."""

    PREFIX = "l_"

    def __init__(self, builder: Builder, law: Law) -> None:
        self._builder, self._law, self._design, self._own = builder, law, law.design, law.constraints
        #: By actuator: what the barriers and the rate add to its command.
        self.held: dict[str, Node] = {}
        #: Those whose values come round to them again.
        self.registers: list[Node] = []
        self._governed: list[tuple[Delay, list[Addend], Node]] = []
        self._taps: dict[Tap, Node] = {}

    @property
    def sensors(self) -> set[str]:
        """Those that it reads."""
        taps = (tap for barrier in self._own.barriers.values() for tap in barrier.taps)
        return {*self._own.barriers, *(tap.channel for tap in taps)} & {*self._design.sensors}

    def targets(self, words: Mapping[str, Node], sensors: Mapping[str, Node]) -> dict[str, Node]:
        """Those that differ from the `words` of the ports. `sensors` are the ADCs' ports."""
        changed: dict[str, Node] = {}
        for index, (name, given) in enumerate(words.items()):
            word = self._clamped(name, given) if name in self._own.barriers else given
            word = self._governor(index, name, word, sensors[name]) if self._own.governor else word
            changed |= {} if word is given else {name: word}
        return changed

    def close(self, active: Node, resting: Node) -> None:
        for register, addends, reading in self._governed:
            name, finer = register.name, register.fraction - reading.fraction
            fields: dict[str, Any] = {"limits": (register.low, register.high)}
            moved = self._sum(f"moved_{name}", f"{name} under control", addends, gate=active, **fields)
            start = self._sum(f"start_{name}", f"{name} at rest", [Addend(reading, finer)], gate=resting)
            register.source = self._sum(f"n_{name}", f"next {name}", [moved, start], **fields)

    def narrows(self, name: str) -> bool:
        return bool(command_rate(self._law, name) or self._barriers_on(name))

    def within(self, name: str, wanted: Node, applied: Node, features: Features, fields: dict) -> Sum:
        """`wanted` is within the fixed limits, `applied` stands for the command, and `fields` describe it."""
        builder, rest = self._builder, command_codes(self._law, name).rest
        last = builder.delayed(self._sum(f"applied_{name}", f"command of {name}", [applied]), 1, rest)
        change = [Addend(wanted), Addend(last, sign=-1)]
        for sensor, barrier in self._barriers_on(name).items():
            steady, ends = self._window(name, sensor, barrier, features)
            meaning = f"the change in {name} that {sensor} allows, less {steady.name}"
            allowed = self._sum(f"{name}_{sensor}", meaning, [*change, Addend(steady, sign=-1)], limits=ends)
            change = [Addend(steady), Addend(allowed)]
        if rate := command_rate(self._law, name):
            step = {"limits": (-rate.codes, rate.codes), "gate": self._once_in(name, rate.every)}
            change = [Addend(self._sum(f"step_{name}", f"the change in {name}", change, **step))]
        command = builder.add(Sum(addends=(Addend(last), *change), clips=True, **fields))
        parts = Addend(command), Addend(wanted, sign=-1)
        self.held[name] = self._sum(f"held_{name}", f"what the window adds to {name}", parts)
        return command

    def at_rate(self, name: str, wanted: Sum, active: Node) -> Sum:
        """For the DAC's code behind a curve, where one step of the law's may be several."""
        rest, (low, high) = (
            self._design.actuators[name].neutral_code,
            self._design.actuators[name].code_limits,
        )
        if (rate := rate_limit(codes_an_update(self._law, name), high - low)) is None:
            return wanted
        last = self._register(f"dac_{name}", f"last DAC code of {name}", low, high, initial=rest)
        parts = Addend(wanted), Addend(last, sign=-1)
        fields: dict[str, Any] = {"limits": (-rate.codes, rate.codes)}
        fields["gate"] = self._once_in(f"dac_{name}", rate.every)
        step = self._sum(f"dac_step_{name}", f"the change in the DAC code of {name}", parts, **fields)
        fields = {"limits": (low, high), "gate": active, "rest": rest, **in_units_of(wanted)}
        last.source = command = self._sum(f"rated_{name}", wanted.meaning, [last, step], **fields)
        self.registers.append(last)
        return command

    def unless_held(self, name: str, command: Node) -> Node:
        """The command; but its lowest value, as if it saturated, while its window holds it back."""
        if name not in self.held:
            return command
        free = self._within(f"free_{name}", f"{name} is as wanted", (self.held[name], 0, 0))
        return self._sum(f"unheld_{name}", f"{name} if it is free", [command], gate=free, rest=command.low)

    def in_levels(self, name: str, wanted: Sum, active: Node, resting: Node) -> Sum:
        """The level nearest to the `wanted` code and what is owed, so that their means are the same."""
        builder, actuator = self._builder, self._design.actuators[name]
        codes, dwell = actuator.level_codes, dwell_updates(self._design, actuator)
        rest, shift = actuator.neutral_code, (dwell - 1).bit_length()
        most = max(high - low for low, high in pairwise(codes)) << shift
        owed = self._register(f"owed_{name}", f"what {name} is owed", -most, most)
        aim = self._sum(f"aim_{name}", f"{name} with what is owed", [Addend(wanted), Addend(owed, -shift)])
        addends, offset = [], codes[0]
        for number, (low, high) in enumerate(pairwise(codes), 1):
            meaning, above = f"{name} takes level {number} or more", (aim, (low + high) // 2 + 1, aim.high)
            flag = self._within(f"above{number}_{name}", meaning, above)
            addends.append(Addend(self._sum(f"up{number}_{name}", meaning, [], offset=high - low, gate=flag)))
        if dwell > 1:
            wait = self._register(f"wait_{name}", f"updates until {name} may switch", 0, dwell - 1)
            may = self._within(f"may_{name}", f"{name} may switch", (wait, 0, 0))
            last = self._register(
                f"last_{name}", f"last level of {name}", *actuator.code_limits, initial=rest
            )
            parts = [*addends, Addend(last, sign=-1)]
            switch = self._sum(f"switch_{name}", f"the change in {name}", parts, offset=offset, gate=may)
            addends, offset = [Addend(last), Addend(switch)], 0
        level = Sum(
            name=f"level_{name}",
            meaning=f"DAC code of {name}",
            addends=tuple(addends),
            offset=offset,
            limits=actuator.code_limits,
            clips=True,
            gate=active,
            rest=rest,
            **in_units_of(wanted),
        )
        self._next(owed, [owed, wanted, Addend(builder.add(level), sign=-1)])
        owed.clear = resting
        self.registers += [owed, last] if dwell > 1 else [owed]
        if dwell > 1:
            last.source, parts = level, [Addend(level), Addend(last, sign=-1)]
            moved = self._sum(f"moved_{name}", f"how far {name} has switched", parts)
            stays = self._within(f"stays_{name}", f"{name} has not switched", (moved, 0, 0))
            self._next(wait, [wait], offset=-1, gate=stays, rest=wait.high)
        return level

    def _clamped(self, name: str, word: Node) -> Node:
        bounds = self._own.bounds(name, self._design.sensors[name])
        ends = sorted(round(min(max((end - word.zero) / word.step, word.low), word.high)) for end in bounds)
        meaning = f"target of {name}, within its limits"
        return self._sum(f"clamped_{name}", meaning, [word], limits=tuple(ends), **in_units_of(word))

    def _governor(self, index: int, name: str, target: Node, port: Node) -> Node:
        builder, own, word = self._builder, self._own.governor, Q(self._builder.word_bits)
        assert own is not None
        finer, bits = max(_GOVERNOR_BITS - word.bits, 0), self._design.sensors[name].bits
        fields: dict[str, Any] = {"limits": (word.lowest, word.highest), **in_units_of(target)}
        centred = [Addend(port, word.bits - bits)]
        reading = self._sum(f"reading_{name}", name, centred, offset=word.lowest, **fields)
        register = Delay(name=f"l_g_{name}", low=word.lowest << finer, high=word.highest << finer)
        register.meaning, register.fraction = f"governed target of {name}", target.fraction + finer
        moves = [self._sum(f"first_{name}", f"first reading of {name}", [reading], gate=self._first)]
        if most := math.ceil(min(own.smooth[index] / abs(target.step), word.highest)):
            parts = Addend(target), Addend(builder.delayed(target), sign=-1)
            limits = {"limits": (-most, most), "gate": self._started}
            moves.append(self._sum(f"smooth_{name}", f"smooth move of the target of {name}", parts, **limits))
        addends = [Addend(builder.add(register)), *(Addend(move, finer) for move in moves)]
        rounding = {"offset": (1 << finer) >> 1, "shift": finer}
        governed = self._sum(f"target_{name}", register.meaning, addends, **rounding, **fields)
        parts = Addend(target), Addend(governed, sign=-1)
        gap = self._sum(f"gap_{name}", f"the way that the target of {name} has to go", parts, **fields)
        coefficient = Coefficient(f"w_share_{name}", f"the governor of {name}", own.share, own.share)
        (share,) = make_weights(builder, [coefficient], 2 * finer + 2, builder.weight_bits, loadable=False)
        shift = max(share.fraction - finer, 0)
        part = builder.add(Product(name=f"l_share_{name}", left=share, right=gap, shift=shift))
        part.meaning, speeds = f"a share of {gap.name}", (-own.fall[index], own.rise[index])
        ends = (min(max(speed / target.step * 2**finer, register.low), register.high) for speed in speeds)
        step = self._sum(
            f"ramp_{name}",
            f"step of the governed target of {name}",
            [Addend(part, finer + shift - share.fraction)],
            limits=tuple(sorted(int(math.copysign(math.ceil(abs(end)), end)) for end in ends)),
        )
        self.registers.append(register)
        self._governed.append((register, [*addends, Addend(step)], reading))
        return governed

    def _barriers_on(self, name: str) -> dict[str, Barrier]:
        return {sensor: barrier for sensor, barrier in self._own.barriers.items() if name in barrier.gains}

    def _window(
        self, name: str, sensor: str, barrier: Barrier, features: Features
    ) -> tuple[Node, tuple[int, int]]:
        """The change that steers the sensor to mid-range, and those beside it that steer to its limits."""
        builder, channel = self._builder, self._design.sensors[sensor]
        gain = barrier.gains[name] / self._design.actuators[name].step
        operands = [features.centred(sensor), *(self._tap(tap, features) for tap in barrier.taps)]
        coefficients = []
        for weight, operand in zip((barrier.approach, *barrier.weights), operands, strict=True):
            label, value = f"w_{name}_{sensor}_{operand.name}", -gain * weight * operand.step
            coefficients.append(
                Coefficient(label, f"{operand.name} in {sensor}'s barrier", value, abs(value))
            )
        finest = [finest_fraction(each.reach, builder.weight_bits) for each in coefficients]
        fraction = max(min(max(finest), min(finest) + _SPREAD, _FINEST), 0)
        weights = make_weights(builder, coefficients, fraction, builder.weight_bits, loadable=False)
        steady = self._sum(
            f"steady_{name}_{sensor}",
            f"the change in {name} that steers {sensor} to mid-range",
            weighted(builder, weights, operands, fraction),
            **{"offset": (1 << fraction) >> 1, "shift": fraction, "limits": (-_UNLIMITED, _UNLIMITED)},
        )
        ends = sorted(
            gain * barrier.approach * (end - channel.middle) for end in self._own.bounds(sensor, channel)
        )
        low, high = (round(min(max(end, -2 * _UNLIMITED), 2 * _UNLIMITED)) for end in ends)
        return steady, (low, high)

    def _tap(self, tap: Tap, features: Features) -> Node:
        if tap in self._taps:
            return self._taps[tap]
        channel, lag, shift = tap
        if channel in self._design.sensors:
            newest = features.centred(channel)
            older = self._builder.delayed(newest, lag)
        else:
            newest, older = (features.feature(Term((Name(channel, 1 + age),))) for age in (0, lag))
        name = f"{channel}_{lag}_{shift}"
        meaning = f"{2**shift} times the recent mean of {channel}"
        total = self._register(f"total_{name}", meaning, newest.low << shift, newest.high + 1 << shift)
        mean = self._sum(f"mean_{name}", f"mean of {channel}", [total], shift=shift)
        first = self._sum(f"first_{name}", f"first sample of {channel}", [newest], gate=self._first)
        parts = [Addend(older), Addend(mean, sign=-1)]
        change = self._sum(f"change_{name}", f"change in {total.name}", parts, gate=self._started)
        self._next(total, [total, change, Addend(first, shift)])
        self.registers.append(total)
        word, parts = Q(self._builder.word_bits), [Addend(newest), Addend(mean, sign=-1)]
        fields = {"shift": 1, "limits": (word.lowest, word.highest), "gate": self._started}
        meaning = f"{channel} less its recent mean"
        self._taps[tap] = self._sum(f"tap_{name}", meaning, parts, scale=2 * newest.step, **fields)
        return self._taps[tap]

    def _once_in(self, name: str, updates: int) -> Node | None:
        if updates == 1:
            return None
        count = self._register(f"count_{name}", f"updates until {name} may change", 0, updates - 1)
        waits = self._within(f"waits_{name}", f"{name} may not change", (count, 1, count.high))
        self._next(count, [count], offset=-1, gate=waits, rest=count.high)
        return self._within(f"turn_{name}", f"{name} may change", (count, 0, 0))

    @cached_property
    def _started(self) -> Node:
        flag = self._register("started", "0 in the first update", 0, 1)
        self._next(flag, [flag], offset=1)
        return self._within("later", "0 in the first update", (flag, 1, 1))

    @cached_property
    def _first(self) -> Node:
        return self._within("first", "1 in the first update", (self._started, 0, 0))

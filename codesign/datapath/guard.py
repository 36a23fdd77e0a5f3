"""The guard in fixed point. It latches a fault when a reading is not believed, or a command is not answered.

It needs no multiplier. A trip takes effect from the next update, so none of it lies between start and done.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

from codesign.datapath.builder import Builder
from codesign.datapath.graph import Addend, Condition, Delay, Node, Sum, Within
from codesign.datapath.guard_limits import (
    PERSISTENCE,
    AnswerLimits,
    ReadingLimits,
    answer_limits,
    reading_limits,
)
from codesign.design import Sensor
from codesign.fixed import shifted
from codesign.law import Model
from codesign.law.reaction import pushing_codes


class Check(IntEnum):
    IMPOSSIBLE = 1
    FROZEN = 2
    UNANSWERED = 3


_WORDS = {
    Check.IMPOSSIBLE: "the sensor {} jumped, or is at a rail that the plant cannot have reached",
    Check.FROZEN: "the sensor {} is frozen",
    Check.UNANSWERED: (
        "{} does not answer a full command (a probe is off or stuck, an actuator is open or reversed, "
        "or the target is out of reach)"
    ),
}
_OF_LIMITS = "{} passed its limits, or its sensor jumped"
#: For a core that does not fit. It goes before the other remedies.
GUARD_REMEDY = "list sensors in guard.ignore, "
#: A rail takes in this many bits' share of the span, since a real ADC may stop short of its last code.
_RAIL_BITS = 9
#: The small peaks of noise that show a sensor to be as noisy as stated, and their largest size in RMS.
_PEAKS, _PEAK_OF_NOISE = 3, 3.0
#: A small error, or a weak actuator, counts by 1 towards a trip. Any other counts by 1 + 2**this.
_HASTE_BITS = 3
#: The trend has at most this many bits below the reading's, for its leak.
_MOST_FINER = 10
#: Its band has at least this many.
_TREND_BITS = 6
#: A limit is passed by this share of the span that the limits allow, or by so many noise floors.
_PAST_LIMIT, _PAST_NOISE = 0.025, 5.0
#: A variable that starts beyond a limit must come nearer within so many of its barrier's horizons.
_HORIZONS_TO_RETURN = 16


class Fault(NamedTuple):
    sensor: str
    check: Check
    #: For a sensor with limits, a reading beyond them is an impossible one too.
    of_limits: bool = False

    def __str__(self) -> str:
        return (_OF_LIMITS if self.of_limits else _WORDS[self.check]).format(self.sensor)


def faults(sensors: Iterable[str]) -> dict[int, Fault]:
    """By the code that the core gives for each. Zero is none."""
    limited = [name for name, each in sensors.items() if each.limits] if isinstance(sensors, Mapping) else []
    found = (Fault(n, check, check is Check.IMPOSSIBLE and n in limited) for n in sensors for check in Check)
    return dict(enumerate(found, 1))


def limit_tolerance(sensor: Sensor) -> float:
    """By how much a reading may be beyond its limits."""
    return max(_PAST_LIMIT * sensor.allowed_span, _PAST_NOISE * sensor.noise_floor)


def fault_bits(sensors: int) -> int:
    return (sensors * len(Check)).bit_length()


class _Push(NamedTuple):
    """The conditions that a command is short of half a push, and short of a full one."""

    easy: Condition
    free: Condition


class Guard:
    """Gate the law by the condition `sound`, and `watch` once its commands exist."""

    def __init__(self, builder: Builder, model: Model, enable: Node) -> None:
        self._builder, self._model, self._design, self._enable = builder, model, model.design, enable
        self._nodes, self._faults = _Nodes(builder, "guard"), faults(self._design.sensors)
        self._latch = self._nodes.register("cause", "the fault that is latched, or 0", 0, len(self._faults))
        self.sound, self._off = (
            (self._latch, 0, 0),
            self._nodes.within("off", "enable is low", (enable, 0, 0)),
        )

    def watch(
        self, readings: Mapping[str, Node], targets: Mapping[str, Node], commands: Mapping[str, Node]
    ) -> Sum:
        """From the words of sensors and targets, and the DAC codes. Gives the cause, or 0 without enable."""
        readings = {name: word for name, word in readings.items() if name not in self._design.guard.ignore}
        controls = {name: word.step for name, word in readings.items() if name in targets}
        answers, passes = answer_limits(self._model, controls, self._builder.choose), []
        for name, word in readings.items():
            limits = reading_limits(self._model, name, word.step, self._builder.choose)
            reading = _Reading(_Nodes(self._builder, name), word, limits, self._off)
            if name in answers:
                drivers = answers[name].actuators + answers[name].weaker
                pushes = {each: self._push(each, commands[each]) for each in drivers}
                answer = _Answer(reading, targets[name], pushes, answers[name])
                passes.append((Fault(name, Check.UNANSWERED), answer.is_in_time(self._enable)))
                passes.append((Fault(name, Check.FROZEN), answer.has_not_stopped_dead()))
            if limits.repeats:
                passes.append((Fault(name, Check.FROZEN), reading.is_noisy()))
            sensor, barrier = self._design.sensors[name], self._model.law.constraints.barriers.get(name)
            fault = Fault(name, Check.IMPOSSIBLE, bool(sensor.limits))
            if math.isfinite(limits.jump) or any(limits.rails):
                passes.append((fault, reading.is_possible()))
            if barrier:
                patience = _HORIZONS_TO_RETURN * barrier.horizon
                passes.append((fault, reading.is_within(sensor, patience, self._design.guard.slack)))
        return self._latched(passes)

    def watch_in_lock(self, readings: Mapping[str, Node], unlocked: Node) -> Sum:
        """Out of lock a reading may jump, go dark or not answer. Only one that freezes in lock is a fault."""
        passes = []
        for name, word in readings.items():
            limits = reading_limits(self._model, name, word.step, self._builder.choose)
            if limits.repeats and name not in self._design.guard.ignore:
                reading = _Reading(
                    _Nodes(self._builder, name), word, limits._replace(repeats_at_rail=False), unlocked
                )
                passes.append((Fault(name, Check.FROZEN), reading.is_noisy()))
        return self._latched(passes)

    def _latched(self, passes: Sequence[tuple[Fault, Node]]) -> Sum:
        """Of checks that fail together, the plainest names the cause. It also needs the newest reading."""
        nodes, latch = self._nodes, self._latch
        codes = {fault: code for code, fault in self._faults.items()}
        cause = nodes.sum("none", "no fault", [])
        for fault, flag in sorted(passes, key=lambda each: -each[0].check):
            meaning = f"{codes[fault]} without {flag.name}"
            cause = nodes.sum(f"cause{codes[fault]}", meaning, [Addend(cause)], gate=flag, rest=codes[fault])
        latch.source, latch.enable = cause, nodes.within("sound", "no fault is latched", self.sound)
        latch.clear = self._off
        return nodes.sum("fault", "the cause of the fault, or 0", [Addend(latch)], gate=self._enable)

    def _push(self, name: str, command: Node) -> _Push:
        actuator = self._design.actuators[name]
        (low, high), rest, pushing = actuator.code_limits, actuator.neutral_code, pushing_codes(actuator)
        first, last = ((end + rest) // 2 if end in pushing else end for end in (low, high))
        return _Push((command, first, last), (command, low + (low in pushing), high - (high in pushing)))


class _Nodes(NamedTuple):
    """Adds the nodes of one sensor's checks. `{}` in a meaning is its name."""

    builder: Builder
    sensor: str

    def register(self, name: str, meaning: str, low: int, high: int) -> Delay:
        return self.builder.add(Delay(**self._words(name, meaning), low=low, high=high, guards=True))

    def sum(self, name: str, meaning: str, addends: Sequence[Addend], **fields: Any) -> Sum:
        return self.builder.add(
            Sum(**self._words(name, meaning), addends=tuple(addends), clips=True, **fields)
        )

    def within(self, name: str, meaning: str, *conditions: Condition) -> Within:
        return self.builder.add(Within(**self._words(name, meaning), conditions=conditions))

    def accumulate(self, register: Delay, *addends: Addend, **fields: Any) -> Sum:
        """Its next value is itself and these, held within its range."""
        fields.setdefault("limits", (register.low, register.high))
        following = Sum(name=f"n_{register.name}", addends=(Addend(register), *addends), clips=True, **fields)
        following.meaning, register.source = f"next {register.name}", self.builder.add(following)
        return following

    def change(self, name: str, word: Node, lag: int, **fields: Any) -> Sum:
        addends = [Addend(word), Addend(self.builder.delayed(word, lag), sign=-1)]
        return self.sum(name, f"the change in {{}} since {lag} ago", addends, **fields)

    def unusual_repeats(self, same: Node, fewest: int, clear: Node) -> Sum:
        """The updates running with `same`, less twice the most that have ended since a `clear`.

        `same` must be 0 while `clear` is 1.
        """
        most = (1 << (4 * fewest).bit_length()) - 1
        repeats = self.register("repeats", "updates running in which {} repeated", 0, most)
        longest = self.register("longest", "the most repeats of {} that have ended", 0, most)
        self.accumulate(repeats, offset=1, gate=same)
        parts = [Addend(longest), Addend(repeats, sign=-1), Addend(same, most.bit_length())]
        lead = self.sum("lead", "negative if more than those end now", parts)
        longest.source = self.sum("ended", "the repeats of {} so far", [Addend(repeats)])
        longest.enable = self.within("record", "the most repeats of {} have just ended", (lead, lead.low, -1))
        longest.clear = clear
        return self.sum("unusual", "the unusual repeats of {}", [Addend(repeats), Addend(longest, 1, -1)])

    def _words(self, name: str, meaning: str) -> dict[str, Any]:
        label = name if self.sensor == "guard" else f"{name}_{self.sensor}"
        return {"name": f"guard_{label}", "meaning": meaning.format(self.sensor)}


class _Reading:
    """The checks of one sensor by itself."""

    def __init__(self, nodes: _Nodes, word: Node, limits: ReadingLimits, off: Node) -> None:
        self.nodes, self.word, self.limits, self._off = nodes, word, limits, off
        self._noise = round(_PEAK_OF_NOISE * limits.noise)
        self._inside: dict[tuple[bool, bool], Node] = {}
        if limits.repeats:
            gate = {} if limits.repeats_at_rail else {"gate": self._off_rails(), "rest": self._noise + 1}
            self._change = nodes.change("change", word, limits.held, **gate)
            same = nodes.within("same", "{} repeats", (self._change, 0, 0), (off, 0, 0))
            self._unusual = nodes.unusual_repeats(same, limits.repeats, off)

    @cached_property
    def moves(self) -> Node:
        """Of a sensor that is stated to be noisy, whether or not it has shown that."""
        usual = self._unusual, self._unusual.low, self.limits.repeats - 1
        return self.nodes.within("moves", "{} repeats no more than usual", usual)

    def is_possible(self) -> Node:
        nodes, updates = self.nodes, self.limits.updates
        believed = self._off_rails(self.limits.rails) if math.isinf(self.limits.jump) else self._is_near()
        count = nodes.register("doubts", "updates running in which {} is not believed", -1, updates)
        count.initial = -1  # The first readings differ from a delay line that is still empty.
        cleared = Addend(believed, (updates + 1).bit_length(), -1)
        following = nodes.accumulate(count, cleared, offset=1, limits=(0, updates))
        return nodes.within("possible", "{} is possible", (following, 0, updates - 1))

    def is_within(self, sensor: Sensor, patience: int, slack: float) -> Node:
        """It may start beyond its limits, if it then keeps coming nearer to them."""
        nodes, word = self.nodes, self.word
        ends = [
            round(min(max((end - sensor.middle) / word.step, word.low), word.high)) for end in sensor.bounds
        ]
        over = nodes.sum(
            "over", "{} above its limit", [Addend(word)], offset=-max(ends), limits=(0, 2 * word.high)
        )
        parts, fields = [Addend(word, sign=-1)], {"offset": min(ends), "limits": (0, 2 * word.high)}
        beyond = [Addend(over), Addend(nodes.sum("under", "{} below its limit", parts, **fields))]
        least = nodes.register("least", "the least by which {} has been beyond its limits", 0, 2 * word.high)
        least.initial, least.clear = least.high, self._off
        worse = nodes.sum("worse", "by how much {} is beyond that", [*beyond, Addend(least, sign=-1)])
        better = nodes.sum("better", "by how much that falls", [Addend(worse)], limits=(-least.high, 0))
        nodes.accumulate(least, Addend(better))
        most, excess = (
            round(slack * limit_tolerance(sensor) / abs(word.step)),
            nodes.sum("excess", "{} beyond", beyond),
        )
        stalled = nodes.within("out", "{} stays beyond", (excess, most + 1, excess.high), (better, 0, 0))
        passed = nodes.within("passed", "{} has passed its limits", (worse, most + 1, worse.high))
        bits = round(slack * patience).bit_length()
        count = nodes.register("outside", "how long {} has been beyond its limits", 0, PERSISTENCE << bits)
        following = nodes.accumulate(count, Addend(passed, bits), offset=1, gate=stalled)
        count.clear = self._off
        return nodes.within("limits", "{} keeps its limits", (following, 0, count.high - 1))

    def is_noisy(self) -> Node:
        """Repeats count once the sensor has shown its noise, so one that is quieter than stated passes."""
        nodes, change, unusual = self.nodes, self._change, self._unusual
        if self.limits.is_strict:
            return self.moves
        rises = nodes.within("rises", "{} rises by no more than its noise", (change, 1, self._noise))
        rose, fell = (
            (nodes.builder.delayed(rises, self.limits.held), 1, 1),
            # A loop without noise hunts between neighbouring codes, and then stays on one.
            (change, -self._noise, -max(round(self.limits.resolution) + 1, round(self.limits.noise / 2))),
        )
        peak = nodes.within("peak", "{} rose and fell by no more than its noise", rose, fell)
        awaited = nodes.register("awaited", "the peaks of noise that {} has yet to show", 0, _PEAKS)
        awaited.initial = _PEAKS
        nodes.accumulate(awaited, Addend(peak, sign=-1))
        parts = [Addend(unusual), Addend(awaited, unusual.high.bit_length(), -1)]
        counted = nodes.sum("counted", "the repeats of {} that count", parts)
        return nodes.within("noisy", "{} is not frozen", (counted, counted.low, self.limits.repeats - 1))

    def _is_near(self) -> Node:
        """A step shows in y - y[3] for three updates running, and a glitch of one or two does not."""
        nodes, limits, jump, gate = self.nodes, self.limits, round(self.limits.jump), dict[str, Any]()
        if limits.only_to_rail:
            gate = {"gate": nodes.within("rail", "{} is at a rail", (self._off_rails(), 0, 0))}
        elif any(limits.rails):
            gate = {"gate": self._off_rails(limits.rails), "rest": jump + 1}
        change = nodes.change("jump", self.word, PERSISTENCE * limits.held, **gate)
        return nodes.within("near", "{} is believed", (change, -jump, jump))

    def _off_rails(self, rails: tuple[bool, bool] = (True, True)) -> Node:
        word, margin = self.word, 1 + (self.word.high - self.word.low >> _RAIL_BITS)
        if rails not in self._inside:
            inside = word, word.low + margin * rails[0], word.high - margin * rails[1]
            self._inside[rails] = self.nodes.within("inside", "{} is off its rails", inside)
        return self._inside[rails]


class _Answer:
    """The checks of a controlled variable against its commands.

    The trend is the sum of the reading's changes, held within a band, so it lies at the end towards which the
    reading last moved. One that has risen as far as it can passes; one that falls back or never rose fails.
    """

    def __init__(
        self, reading: _Reading, target: Node, pushes: Mapping[str, _Push], limits: AnswerLimits
    ) -> None:
        self._nodes, self._limits, self._pushes, word = reading.nodes, limits, pushes, reading.word
        nodes, near = reading.nodes, round(max(limits.move, limits.least_error))
        self._easy = nodes.within(
            "easy", "no command for {} is past half", *(p.easy for p in pushes.values())
        )
        self._free = nodes.within("free", "no command for {} is full", *(p.free for p in pushes.values()))
        self._error = nodes.sum("error", "the target less {}", [Addend(target), Addend(word, sign=-1)])
        self._small = nodes.within("small", "the error in {} is small", (self._error, -near, near))
        # No change counts for more than a glitch could undo, unless the plant itself is as quick.
        most = round(max(limits.move / 3, limits.fastest))
        # The trend needs none of the bits below the ADC's step, unless its band would then be coarse.
        self._spare = (
            max(min(round(reading.limits.resolution), round(limits.move) >> _TREND_BITS), 1).bit_length() - 1
        )
        most = most >> self._spare << self._spare
        change = nodes.change("step", word, 1, limits=(-most, most))
        self._moves = reading.moves if reading.limits.repeats else self._quiet_one_moves(change)
        self._content = self._is_content(self._trend(change))

    def is_in_time(self, enable: Node) -> Node:
        nodes, full = self._nodes, 1 + (1 << _HASTE_BITS)
        most, relieved = full * self._limits.updates, self._easy if self._limits.is_gentle else self._free
        count = nodes.register("waited", f"{full} times the updates for which {{}} has not answered", 0, most)
        down = [Addend(flag, _HASTE_BITS + 1, -1) for flag in (self._content, relieved, *self._unwinding())]
        down.append(Addend(self._small, _HASTE_BITS, -1))
        if self._limits.weaker:
            quick = (self._pushes[name].free for name in self._limits.actuators)
            down.append(
                Addend(nodes.within("weak", "only a weak command for {} is full", *quick), _HASTE_BITS, -1)
            )
        pace = nodes.sum("pace", "how much longer {} has now not answered", down, offset=full)
        nodes.accumulate(count, Addend(pace), gate=enable)
        return nodes.within("answers", "{} answers", (count, 0, most - 1))

    def _unwinding(self) -> Iterator[Node]:
        """A command at the limit that its error opposes is the integrator's doing, and will soon leave it."""
        error = self._error
        for name, direction in self._limits.directions:
            command, low, high = self._pushes[name].free
            for way, first, last in ((-1, command.low, low - 1), (1, high + 1, command.high)):
                opposed = (error, error.low, -1) if way == direction else (error, 1, error.high)
                if first <= last:
                    meaning = "a full command is against the error in {}"
                    yield self._nodes.within("unwinds", meaning, (command, first, last), opposed)

    def has_not_stopped_dead(self) -> Node:
        """On its way to a far target under a full command. A plant that levels off slows down first."""
        flags = [Addend(self._moves), Addend(self._free), Addend(self._small), Addend(self._content, sign=-1)]
        signs = self._nodes.sum("signs", "the signs that {} has not stopped dead", flags, offset=1)
        return self._nodes.within("alive", "{} has not stopped dead", (signs, 1, signs.high))

    def _quiet_one_moves(self, change: Node) -> Node:
        """A quiet sensor repeats for long at its target, so only repeats under a strong command count."""
        nodes, fewest = self._nodes, self._limits.updates
        same = nodes.within("same", "{} repeats under a strong command", (change, 0, 0), (self._easy, 0, 0))
        unusual = nodes.unusual_repeats(same, fewest, self._easy)
        return nodes.within("moves", "{} repeats no more than usual", (unusual, unusual.low, fewest - 1))

    def _trend(self, change: Node) -> Delay:
        """It is forgotten when the commands ease. Where it leaks, a creep is no answer."""
        nodes, limits = self._nodes, self._limits
        leak_bits = math.floor(math.log2(limits.move / limits.updates))
        leaks = limits.keeps_moving and leak_bits >= -_MOST_FINER
        finer = max(-leak_bits, -self._spare) if leaks else -self._spare
        band = shifted(round(limits.move), finer)
        trend = nodes.register("trend", "the last move of {} under a strong command", -band, band)
        leak = [Addend(self._sign("far", 2 * limits.move), leak_bits + finer, -1)] if leaks else []
        kept = nodes.within("kept", "the trend of {} still holds", (self._easy, 0, 0), (self._moves, 1, 1))
        nodes.accumulate(trend, Addend(change, finer), *leak, gate=kept)
        return trend

    def _is_content(self, trend: Delay) -> Node:
        """1 if the error is negligible, or the trend is past half of its band on the side of the target."""
        scale = (2 * trend.high).bit_length()
        parts = [Addend(self._sign("side", self._limits.least_error), scale), Addend(trend, sign=-1)]
        lack, most = self._nodes.sum("lack", "the move that {} lacks", parts), (1 << scale) - trend.high // 2
        return self._nodes.within("content", "{} is at its target, or on its way", (lack, -most, most))

    def _sign(self, name: str, least: float) -> Node:
        """Of an error beyond the power of two nearest to `least`, and else 0."""
        shift = round(math.log2(least)) + 1
        fields = {"offset": 1 << shift - 1, "shift": shift, "limits": (-1, 1)}
        return self._nodes.sum(
            name, f"the sign of an error in {{}} beyond {1 << shift - 1}", [Addend(self._error)], **fields
        )

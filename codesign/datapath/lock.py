"""A law's `Lock` in fixed point. It needs no multiplier.

Who commands in an update follows from the registers and the flags alone. The readings decide the next one.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from codesign.datapath.builder import Builder, NodeGroup, in_units_of
from codesign.datapath.graph import Addend, Condition, Delay, Node, Sum
from codesign.design.lock import LockSettings
from codesign.law.law import Law
from codesign.law.lock import CENTRING_BITS, GENTLE_BITS, GRACE, MEAN_BITS, WIDENING, Lock, wait_in

#: A DAC's bits and a position's fraction bits together. Twice the span, either way, then fits 32 bits.
_POSITION_BITS = 28


def _on(flag: Node) -> Condition:
    return flag, 1, 1


def _off(flag: Node) -> Condition:
    return flag, 0, 0


class Locker(NodeGroup):
    """After `begin`, a command is the sum of what is `wanted` and `parked`. Then `govern` and `close`."""

    PREFIX = "lock_"

    def __init__(self, builder: Builder, law: Law, lock: Lock, settings: LockSettings) -> None:
        self._builder, self._law, self._lock, self._settings = builder, law, lock, settings
        self._actuators, self.swept = law.design.actuators, settings.sweep
        centres = zip(self._actuators.items(), lock.centres, strict=True)
        self._centres = {name: int(actuator.to_codes(centre)) for (name, actuator), centre in centres}
        self._fractions = {name: _POSITION_BITS - each.bits for name, each in self._actuators.items()}
        self._engaged = self._register("engaged", "the law has caught the resonance", 0, 1)
        self._dark = self._register("dark", "updates without the condition", 0, GRACE + wait_in(law.design))
        self._age = self._register("age", "updates with it under the law", 0, lock.confirm)
        self._thaw = self._register("thaw", "updates until readings from a hold are gone", 0, law.warm_up - 1)
        self._held = {name: self._position(name) for name in self._actuators}
        low, high = (end - self._centres[self.swept] for end in self._actuators[self.swept].code_limits)
        self._base = self._register("base", "where it was caught, less the centre", min(low, 0), max(high, 0))

    @property
    def seen_limits(self) -> tuple[int, int]:
        low, high = self._actuators[self.swept].code_limits
        return low - self._base.high, high - self._base.low

    def begin(self, active: Node, hold: Node) -> None:
        """From the flags that control is on, and that it is to be frozen."""
        self._active, self._hold = active, hold
        self._free = _off(hold), _off(self._thaw)
        acting = *self._free, _on(self._engaged), (self._dark, 0, GRACE - 1)
        self._acting = self._within("acting", "the law commands", *acting)
        self._parked = self._within("parked", "the law does not command", _off(self._acting))
        locked = self._within("locked", "it is in lock", *acting, (self._age, self._age.high, self._age.high))
        steady = self._sum("steady", "it is not searching", [self._engaged, self._thaw, hold], limits=(0, 1))
        flags = [steady, self._acting, locked]
        self.state = self._sum("now", "the state of the lock", flags, offset=1, gate=active)
        self._in_control = self._within("control", "the law is in control", _on(active), _on(self._engaged))
        #: 1 while the law's states are to be zero.
        self.idle = self._within("idle", "the law is not in control", _off(self._in_control))
        #: 1 while the guard is to leave the sensors alone.
        self.unlocked = self._within("unlocked", "it is not in lock", (self.state, 0, self.state.high - 1))

    @property
    def registers(self) -> list[Delay]:
        """Those that go into a command."""
        return [self._base, *self._held.values()]

    def wanted(self, name: str, total: dict) -> dict:
        """The fields of the law's sum, about where the resonance was caught, and 0 unless the law acts."""
        base = [Addend(self._base, total["shift"])] * (name == self.swept)
        return total | {"addends": (*total["addends"], *base), "gate": self._acting}

    def parked(self, name: str) -> Addend:
        """The held command, or 0 while the law acts."""
        limits, fraction = self._actuators[name].code_limits, self._fractions[name]
        parked = self._sum(
            f"parked_{name}",
            f"the command of {name} without the law",
            [self._held[name]],
            **{"shift": fraction, "limits": limits, "gate": self._parked},
        )
        return Addend(parked)

    def seen(self, applied: Sum) -> Sum:
        """The law reads the swept command back as if the resonance had been caught at its centre."""
        addends = [Addend(applied), Addend(self._base, sign=-1)]
        word: dict[str, Any] = {"scale": applied.scale, "zero": applied.zero, "limits": self.seen_limits}
        return self._sum("seen", f"{self.swept} as the law sees it", addends, **word)

    def govern(self, states: Sequence[Delay]) -> None:
        """They stand still unless the law is acting."""
        for state in states:
            moves = self._acting
            if state.enable is not None:
                moves = self._within(f"moves_{state.name}", "it may move", _on(state.enable), _on(moves))
            state.enable, state.clear = moves, self.idle

    def close(
        self, readings: Mapping[str, Node], error: Node, applied: Mapping[str, Node], track: Node | None
    ) -> None:
        """From the sensors' words, the error, and the codes that the DACs get.

        With `track` another controller drives, and the law may take over from it in lock.
        """
        lit = self._within("lit", self._settings.condition, *self._conditions(readings))
        searching = self._within(
            "searching", "it searches", _on(self._active), _off(self._engaged), *self._free
        )
        upward = self._register("upward", "the sweep goes up", 0, 1, initial=1)
        rising = self._within("rising", "the sweep goes up", _on(upward))
        step, turn = self._sweep(searching, rising)
        off = self._within("off", "nothing drives", _off(self._active), *([_off(track)] if track else []))
        passing = [_on(lit), _on(searching)]
        if self._lock.lag_bits:
            catch = self._catch(error, self._moving_up(applied[self.swept], off), passing)
        else:
            catch = self._catch(error, rising, [*passing, _off(turn)])
        upward.source = self._sum("n_upward", "the other way", [Addend(upward, sign=-1)], offset=1)
        # A catch that fails has overshot, so the next search begins backward.
        upward.enable = self._sum("reverses", "the sweep reverses", [turn, catch], limits=(0, 1))
        taken = (
            [self._within("taken", "it is handed over", _on(track), _on(lit), _off(self._active))]
            if track
            else []
        )
        self._count(lit, [catch, *taken])
        self._move(applied, step, searching, off)

    def _conditions(self, readings: Mapping[str, Node]) -> list[Condition]:
        sensors, conditions = self._law.design.sensors, []
        for name, window in self._settings.windows(sensors).items():
            word = readings[name]
            ends = sorted(
                min(max((end - sensors[name].middle) / word.step, word.low), word.high) for end in window
            )
            conditions.append((word, math.ceil(ends[0]), math.floor(ends[1])))
        return conditions

    def _sweep(self, searching: Node, rising: Node) -> tuple[list[Addend], Node]:
        """The addends of its step, and the flag that it turns."""
        lock, held = self._lock, self._held[self.swept]
        span = self._distance(self._actuators[self.swept].span)
        fastest, first = (max(self._distance(x), 2) for x in (lock.rate_in(self._law.design), lock.reach))
        rate = self._register("rate", "the sweep's step", 0, fastest, initial=fastest >> GENTLE_BITS)
        reach = self._register("reach", "where this leg ends", 0, 2 * span, initial=first)
        ahead = self._register("ahead", "how far it is past the search's start", -2 * span, 2 * span)
        left = self._sum("left", "what is left of this leg", [reach, Addend(ahead, sign=-1)], limits=(0, 1))
        ends = [
            self._within("top", "it is at the top", _on(rising), (held, held.high, held.high)),
            self._within("bottom", "it is at the bottom", _off(rising), (held, held.low, held.low)),
        ]
        goes_on = self._within("goes_on", "the leg goes on", _on(left), *map(_off, ends))
        turn = self._within("turn", "the sweep turns", _on(searching), _off(goes_on))
        turned = self._sum("turned", "that distance, at a turn", [ahead], gate=turn)
        self._next(ahead, [ahead, rate, Addend(turned, 1, -1)], enable=searching)
        self._next(reach, [reach] * WIDENING, enable=turn)
        self._next(rate, [Addend(rate, 1)], enable=turn)
        over = self._within("over", "a search would begin anew", _on(self._active), _off(self._engaged))
        ahead.clear = reach.clear = rate.clear = self._within("anew", "there is no search", _off(over))
        up = self._sum("up", "the sweep's step, if it goes up", [rate], gate=rising)
        return [Addend(up, 1), Addend(rate, sign=-1)], turn

    def _moving_up(self, applied: Node, off: Node) -> Node:
        """1 while the command is above a model of its actuator."""
        held, bits = self._held[self.swept], self._lock.lag_bits
        low, high = (end << held.fraction for end in self._actuators[self.swept].code_limits)
        word = {"initial": held.initial, **in_units_of(held)}
        place = self._register("place", f"where {self.swept} has got to", low, high, **word)
        parts = [Addend(applied, held.fraction), Addend(place, sign=-1)]
        lead = self._sum("lead", "how far the command is above that", parts)
        self._next(place, [place, Addend(lead, -bits)])
        place.clear = off
        return self._within("moving_up", f"{self.swept} moves up", (lead, 1 << bits, lead.high))

    def _catch(self, error: Node, rising: Node, passing: Sequence[Condition]) -> Node:
        """1 as the error, having been on the near side, reaches zero."""
        sign = self._lock.slope * (1 if error.step * self._actuators[self.swept].step > 0 else -1)
        up = self._sum("error_up", "the error, on the way up", [error], gate=rising)
        past = self._sum(
            "past", "the error, positive past the resonance", [Addend(up, 1, sign), Addend(error, 0, -sign)]
        )
        least = min(max(round(self._lock.threshold / abs(error.step)), 1), -past.low)
        near = self._within("near", "the resonance is just ahead", (past, past.low, -least))
        armed = self._register("armed", "the resonance was just ahead", 0, 1)
        same = self._within("same", "it is the same pass", *passing)
        self._next(armed, [armed, near], gate=same)
        return self._within("catch", "it is caught", _on(armed), _on(same), (past, 0, past.high))

    def _count(self, lit: Node, catches: Sequence[Node]) -> None:
        dark, control = self._dark, _on(self._in_control)
        stays = self._within("stays", "the law keeps control", control, (dark, 0, dark.high - 1))
        self._next(self._engaged, [stays, *catches])
        free = self._within("free", "nothing is frozen by hold", *self._free)
        self._next(
            dark, [dark], offset=1, gate=self._within("out", "the condition fails", _off(lit)), enable=free
        )
        dark.clear = self.idle
        unbroken = self._within("unbroken", "the lock is unbroken", control, (dark, 0, GRACE - 1))
        self._next(self._age, [self._age, self._acting], gate=unbroken)
        self._next(self._thaw, [self._thaw, Addend(self._hold, self._law.warm_up.bit_length())], offset=-1)

    def _move(self, applied: Mapping[str, Node], step: list[Addend], searching: Node, off: Node) -> None:
        """Each held command is the mean of the one that is applied, stands still, or searches."""
        frozen = self._within("frozen", "the commands are its own", _on(self._active), _off(self._acting))
        follows = self._within(
            "follows", "a law commands, and sees the resonance", _off(frozen), _off(self._dark)
        )
        for name, held in self._held.items():
            fraction, parts, offset = self._fractions[name], step, 0
            if name != self.swept:
                parts = [Addend(held, -CENTRING_BITS, -1)]
                offset = self._centres[name] << fraction >> CENTRING_BITS
            onward = self._sum(
                f"onward_{name}", f"{name}'s step in a search", parts, offset=offset, gate=searching
            )
            parts = [Addend(applied[name], fraction - MEAN_BITS), Addend(held, -MEAN_BITS, -1)]
            nearer = self._sum(f"nearer_{name}", f"the step of {name}'s mean", parts, gate=follows)
            self._next(held, [held, onward, nearer])
            held.clear = off
        self._next(self._base, [applied[self.swept]], offset=-self._centres[self.swept], enable=self.idle)

    def _position(self, name: str) -> Delay:
        actuator, fraction, start = self._actuators[name], self._fractions[name], self._lock.start
        beyond = self._distance(self._lock.overrun) * (name == self.swept)
        first = (
            actuator.neutral_code if start is None or name != self.swept else int(actuator.to_codes(start))
        )
        low, high = (end << fraction for end in actuator.code_limits)
        word = {
            "initial": first << fraction,
            "fraction": fraction,
            "scale": actuator.step,
            "zero": actuator.zero,
        }
        return self._register(
            f"held_{name}", f"the held command of {name}", low - beyond, high + beyond, **word
        )

    def _distance(self, value: float) -> int:
        actuator = self._actuators[self.swept]
        return round(min(value, actuator.span) / abs(actuator.step) * 2 ** self._fractions[self.swept])

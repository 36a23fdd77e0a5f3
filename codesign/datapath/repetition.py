"""A law's `Repetition` in fixed point.

Its memory and the last period's targets are delay lines that nothing reads on the way, which every core keeps
in RAM. A correction is ready before `start`, and enters the sum that takes the target from its port.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from codesign.datapath.builder import Builder, NodeGroup, in_units_of
from codesign.datapath.graph import Addend, Condition, Delay, Node, Product, Sum
from codesign.datapath.weights import Coefficient, make_weights, weighted
from codesign.fixed import finest_fraction, signed_bits
from codesign.law.repetition import FADE_BITS, SAME_CODES, STRAIN, STRAINED, Repetition

#: The most bits that the memory has below a target's, for the small steps of a gain that has been halved.
_FINER = 4


class Memory(NodeGroup):
    """Give the law the `corrected` targets, and then `close` the loop."""

    PREFIX = "r_"

    def __init__(self, builder: Builder, repetition: Repetition, ports: Mapping[str, Node]) -> None:
        self._builder, self._settings, self._ports = builder, repetition, ports
        full = 1 << FADE_BITS
        most = max([repetition.wait + full, *repetition.halved_at])
        self._repeated = self._register("repeated", "updates for which the targets have repeated", 0, most)
        fields: dict[str, Any] = {"offset": -repetition.wait, "limits": (0, full), "fraction": FADE_BITS}
        fade = self._sum("fade", "the share of the correction that is played", [self._repeated], **fields)
        self._entering: dict[str, Delay] = {}
        self.played: dict[str, Node] = {}
        self._bounds: dict[str, int] = {}
        self.corrected: dict[str, Node] = {}
        for (name, port), limit in zip(ports.items(), repetition.limits, strict=True):
            bound = self._bounds[name] = max(round(min(limit / abs(port.step), port.high)), 1)
            finer = min(builder.word_bits - signed_bits(-bound, bound), _FINER)
            word: dict[str, Any] = {"fraction": port.fraction + finer, "scale": port.scale}
            ends, meaning = (-bound << finer, bound << finer), f"what was learned for {name}"
            first = self._entering[name] = self._register(f"memory_{name}", meaning, *ends, **word)
            oldest = builder.delayed(first, repetition.period - repetition.lead - 1)
            played = Product(name=f"r_played_{name}", left=oldest, right=fade, shift=FADE_BITS, **word)
            played.meaning, self.played[name] = f"correction of {name}", builder.add(played)
            self.corrected[name] = self._sum(
                f"target_{name}",
                f"corrected target of {name}",
                [Addend(port, finer), Addend(played)],
                **{"offset": (1 << finer) >> 1, "shift": finer, "limits": (port.low, port.high)},
                **in_units_of(port),
            )

    def close(
        self,
        readings: Mapping[str, Node],
        targets: Mapping[str, Node],
        lookahead: int,
        unsaturated: Sequence[Condition],
        resting: Node,
    ) -> None:
        """From the words of the controlled variables and their true targets, and a test of each command."""
        self._count_repeats(targets, resting)
        learns, errors = self._is_unstrained(unsaturated, resting), []
        for name, bound in self._bounds.items():
            now, port = self._builder.delayed(targets[name], lookahead), self._ports[name]
            fields = {
                "limits": (-bound, bound),
                "gate": learns,
                "fraction": port.fraction,
                "scale": port.scale,
            }
            addends = [Addend(readings[name]), Addend(now, sign=-1)]
            errors.append(self._sum(f"error_{name}", f"error of {name} to learn from", addends, **fields))
        early = [
            self._within(f"early{number}", f"halving {number} is yet to come", (self._repeated, 0, at - 1))
            for number, at in enumerate(self._settings.halved_at, 1)
        ]
        for row, (name, first) in enumerate(self._entering.items()):
            first.source = self._learned(name, self._step(row, name, errors), early)

    def _count_repeats(self, targets: Mapping[str, Node], resting: Node) -> None:
        period = self._settings.period

        def changes(lag: int) -> list[Node]:
            return [
                self._sum(
                    f"change{lag}_{name}",
                    f"the change in the target of {name} since {lag} ago",
                    [Addend(target), Addend(self._builder.delayed(target, lag), sign=-1)],
                )
                for name, target in targets.items()
            ]

        still = self._register("still", "updates for which the targets have stood still", 0, period)
        self._count(still, self._within("stand", "the targets stand", *((c, 0, 0) for c in changes(1))))
        age = self._register("age", "updates under control, up to a period", 0, period)
        self._count(age, None)
        same = [(change, -SAME_CODES, SAME_CODES) for change in changes(period)]
        conditions = *same, (still, 0, period - 1), (age, period, period)
        self._count(self._repeated, self._within("repeat", "the targets repeat", *conditions))
        age.clear = self._repeated.clear = resting

    def _is_unstrained(self, unsaturated: Sequence[Condition], resting: Node) -> Node:
        """Of a heater and a cooler one is always at a limit, so a free command for each variable will do."""
        flags = [self._within(f"free_{test[0].name}", "it is not at a limit", test) for test in unsaturated]
        free = flags[0]
        if len(flags) > 1:
            count = self._sum("free", "the commands that are not at a limit", flags)
            free = self._within("enough", "enough commands are free", (count, len(self._ports), len(flags)))
        strain = self._register("strain", "recent saturation", 0, self._settings.most_strain)
        self._next(strain, [strain, Addend(free, STRAIN.bit_length(), -1)], offset=STRAIN)
        strain.clear = resting
        return self._within("learns", "errors are learned from", (strain, 0, STRAINED - 1))

    def _step(self, row: int, name: str, errors: Sequence[Node]) -> Sum:
        """At the full gain. It may take the memory from one of its limits to the other."""
        first, builder = self._entering[name], self._builder
        taps = [
            (builder.delayed(error, lag), weight * error.step / first.step)
            for lag, weights in enumerate(self._settings.learning[:, row])
            for error, weight in zip(errors, weights, strict=True)
        ]
        addends, fraction = self._filter(f"learning_{name}", taps)
        fields = {"offset": (1 << fraction) >> 1, "shift": fraction, **in_units_of(first)}
        meaning, limits = f"step in the correction of {name}", (2 * first.low, 2 * first.high)
        return self._sum(f"step_{name}", meaning, addends, limits=limits, **fields)

    def _learned(self, name: str, step: Sum, early: Sequence[Node]) -> Sum:
        """The gain is its last value, and each half that it has not yet lost."""
        settings, first = self._settings, self._entering[name]
        lags = enumerate(settings.smoothing, settings.lead - settings.half)
        taps = [(self._builder.delayed(self.played[name], lag), weight) for lag, weight in lags]
        addends, fraction = self._filter(f"smoothing_{name}", taps)
        word = in_units_of(first)
        addends.append(Addend(step, fraction - len(early), -1))
        for number, flag in enumerate(early, 1):
            meaning = f"the step of {name}, until halving {number}"
            kept = self._sum(f"step{number}_{name}", meaning, [step], gate=flag, **word)
            addends.append(Addend(kept, fraction - number, -1))
        fields = {"offset": (1 << fraction) >> 1, "shift": fraction, "limits": (first.low, first.high)}
        return self._sum(f"learned_{name}", f"correction of {name} to come", addends, **fields, **word)

    def _filter(self, name: str, taps: Sequence[tuple[Node, float]]) -> tuple[list[Addend], int]:
        """The addends of weighted operands, and their fraction bits."""
        builder = self._builder
        coefficients = [
            Coefficient(f"w_{name}_{number}", f"{operand.name} in the {name}", weight, abs(weight))
            for number, (operand, weight) in enumerate(taps)
        ]
        fraction = finest_fraction(1.0, builder.weight_bits)
        weights = make_weights(builder, coefficients, fraction, builder.weight_bits, loadable=False)
        return weighted(builder, weights, [operand for operand, _ in taps], fraction), fraction

    def _count(self, counter: Delay, gate: Node | None) -> None:
        """Up to its most, and back to zero without the `gate`."""
        name, fields = f"n_{counter.name}", {"offset": 1, "limits": (0, counter.high), "gate": gate}
        counter.source = self._sum(name, f"next {counter.name}", [counter], **fields)

"""A law's features in fixed point. Products that terms share, or that are delayed copies, are made once."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import islice, product

from codesign.datapath.builder import Builder, described_as
from codesign.datapath.curves import curved_word
from codesign.datapath.graph import Addend, Delay, Node, Product, Sum, Weight, Within
from codesign.design import Name, Signal, Term
from codesign.fixed import Q, finest_fraction, quantise, shifted, signed_bits
from codesign.law import Model
from codesign.law.law import command_codes, middles, target_of
from codesign.units import digits_for

#: A word is sized for the full range of the ports while that leaves this many bits to the range seen in
#: training. Otherwise it is narrowed and saturates, which costs a clock.
_BITS_IN_USE = 11
#: A product whose factors are limited has room for 2**this times its size in training, with 18 bits.
_HEADROOM_BITS = 5
_MAX_SPLITS = 2000


class Features:
    """Makes each feature from `codes`: the node that holds each converter's code, or a target's word.

    A high power needs a narrower range than the ports give it. Either each product saturates, which takes a
    clock each, or it `limits_factors` once, before any product.
    """

    def __init__(
        self, builder: Builder, model: Model, codes: Mapping[str, Node], *, limits_factors: bool
    ) -> None:
        self._limits_factors = limits_factors
        self._builder, self._law, self._model, self._codes = builder, model.law, model, codes
        self._controls = {target_of(name): name for name in model.design.controls}
        self._middles = middles(model.design)
        self._sums: dict[Signal, Node] = {}
        self._products: dict[Term, Node] = {}
        self._samples: dict[Name, Node] = {}
        self._windows: dict[tuple[Name, int], Node] = {}
        #: What signals were before the reset.
        self._rests: dict[Node, int] = {}

    def feature(self, term: Term) -> Node:
        """A channel or target less the middle of its range; a signal; or a product of physical values."""
        if term.degree > 1:
            return self._monomial(term)
        (factor,) = term.factors
        return self._from_samples(factor) if factor.name in self._law.signals else self._sample(factor)

    def centred(self, name: str) -> Node:
        """A channel less the middle of its range, before any curve."""
        middle = self._model.design.channels[name].middle
        return self._signal(Signal(((name, 1.0),), -middle), f"s_{name}", None)

    @cached_property
    def age(self) -> Delay:
        """The updates since reset, for as far back as the law looks."""
        most = max(self._law.depth, self._law.lookahead, self._law.warm_up)
        age = self._builder.add(Delay(name="n_updates", meaning="updates since reset", high=most))
        following = Sum(name="n_updates_next", addends=(Addend(age),), offset=1, limits=(0, most))
        following.meaning = "updates since reset, with this one"
        age.source = self._builder.add(following)
        return age

    def _sample(self, sample: Name) -> Node:
        name, lag = sample
        if sample not in self._samples and lag == 0:
            self._samples[sample] = self._word(name)
        elif sample not in self._samples:
            delayed = self._builder.delayed(self._sample(Name(name)), lag, self._at_rest(name))
            is_late = name in self._controls and lag > self._law.longest_unfilled > 0
            self._samples[sample] = self._filled(delayed, sample) if is_late else delayed
        return self._samples[sample]

    def _filled(self, delayed: Node, sample: Name) -> Node:
        """Until a target has come down its delay line, which starts at zero, the last one stands in."""
        builder, last = self._builder, self._sample(Name(sample.name, 1))
        waiting = Within(name=f"c_{delayed.name}", conditions=((self.age, 0, sample.lag - 1),))
        waiting.meaning = f"fewer than {sample.lag} updates since reset"
        gate = builder.add(waiting)
        stand_in = Sum(name=f"g_{delayed.name}", addends=(Addend(last),), gate=gate, **described_as(last))
        addends, limits = (Addend(delayed), Addend(builder.add(stand_in))), (last.low, last.high)
        return builder.add(
            Sum(name=f"f_{delayed.name}", addends=addends, limits=limits, clips=True, **described_as(delayed))
        )

    def _word(self, name: str) -> Node:
        """The newest sample of a channel or target as the law sees it, less the middle of its range."""
        curve = self._law.curves.get(self._controls.get(name, name))
        if curve is not None and name in self._model.design.actuators:
            return self._before_curve(name)
        word = self._codes[name] if name in self._controls else self.centred(name)
        return word if curve is None else curved_word(self._builder, curve, word, self._middles[name])

    def _before_curve(self, name: str) -> Node:
        """The law's own result, which counts in the DAC's steps but may pass its range."""
        actuator, code = self._model.design.actuators[name], self._codes[name]
        half = 2 ** (actuator.bits - 1)
        shift = max(signed_bits(code.low - half, code.high - half) - self._builder.word_bits, 0)
        word = Sum(name=f"s_{name}", meaning=name, addends=(Addend(code),), offset=-half, shift=shift)
        word.scale = actuator.step * 2**shift
        return self._builder.add(word)

    def _at_rest(self, name: str) -> int:
        """After a reset, the commands that came before count as resting ones."""
        actuator = self._model.design.actuators.get(name)
        if actuator is None:
            return 0
        word = self._sample(Name(name))
        rest = float(actuator.to_values(command_codes(self._law, name).rest))
        return min(max(math.floor((rest - actuator.middle) / word.step + 1e-6), word.low), word.high)

    def _from_samples(self, factor: Name) -> Node:
        """Any signal, from the words of its samples, so that it shares their delay lines and curves."""
        if factor in self._samples:
            return self._samples[factor]
        if delayed := self._from_a_newer_sample(factor):
            return delayed
        builder, bits, parts = self._builder, self._builder.word_bits, self._law.parts_of(factor)
        signal = self._law.signals.get(factor.name, Signal(()))
        words = self._words(parts)
        steps = {part: parts[part] * word.step for part, word in words.items()}
        unit = max(steps.values(), key=abs)
        addends = tuple(self._scaled(words[part], step / unit) for part, step in steps.items())
        level = (signal.offset + sum(w * self._middles[part.name] for part, w in parts.items())) / unit
        low, high = Sum(name="", addends=addends, offset=round(level)).unlimited
        ends = [round(min(max(end / unit, low), high)) for end in signal.limits]
        shift = max(signed_bits(min(ends), max(ends)) - bits, 0)
        node = Sum(
            name=f"s_{spelt(Term((factor,)))}" if factor.name in self._law.signals else f"v_{factor.name}",
            meaning=str(Term((factor,))),
            addends=addends,
            offset=round(level),
            slack=1.0,
            shift=shift,
            limits=(min(ends) >> shift, max(ends) >> shift),
            clips=True,
            scale=unit * 2**shift,
        )
        if factor.name in self._law.signals:
            self._samples[factor] = node
        if not any(part.name in self._controls for part in parts):
            rests = [self._at_rest(part.name) * (len(parts) // len(words)) for part in words]
            self._rests[node] = _first_value(node, rests)
        return builder.add(node)

    def _from_a_newer_sample(self, factor: Name) -> Node | None:
        """A signal of the channels is worked out once, and then delayed. Targets fill their lines apart."""
        newer = [s for s, node in self._samples.items() if s.name == factor.name and node in self._rests]
        lag = min((sample.lag for sample in newer), default=factor.lag)
        if lag >= factor.lag:
            return None
        node = self._samples[Name(factor.name, lag)]
        return self._builder.delayed(node, factor.lag - lag, self._rests[node])

    def _words(self, parts: Mapping[Name, float]) -> dict[Name, Node]:
        """The word of each part; but for a moving average, the sum of them all in the newest's place."""
        newest, count = min(parts), len(parts)
        window = {Name(newest.name, newest.lag + age): parts[newest] for age in range(count)}
        if parts == window and count > 2 and count.bit_count() == 1 and newest.name not in self._controls:
            return {newest: self._window(newest, count)}
        return {part: self._sample(part) for part in parts}

    def _window(self, newest: Name, count: int) -> Node:
        """The sum of `count` samples is that of half as many, now and earlier, so 16 take four adders."""
        if count == 1:
            return self._sample(newest)
        if (newest, count) not in self._windows:
            half, word = self._window(newest, count // 2), self._sample(newest)
            earlier = self._builder.delayed(half, count // 2, self._at_rest(newest.name) * (count // 2))
            total = Sum(
                name=f"sum{count}_{word.name}", addends=(Addend(half), Addend(earlier)), **described_as(word)
            )
            total.meaning = f"the sum of {count} samples from {word.meaning}"
            self._windows[newest, count] = self._builder.add(total)
        return self._windows[newest, count]

    def _scaled(self, word: Node, ratio: float) -> Addend:
        """A word times a ratio of at most 1: by a shift if that will do, and else by a multiplier."""
        builder, power = self._builder, _power_of_two(ratio)
        if power is not None:
            return Addend(word, power, 1 if ratio > 0 else -1)
        fraction = finest_fraction(1.0, builder.word_bits)
        (code,) = quantise([ratio], [fraction], builder.word_bits)
        name = word.name.removeprefix("s_")
        weight = builder.add(Weight(name=f"k_{name}", code=code, low=code, high=code, fraction=fraction))
        scaled = Product(name=f"p_{name}", left=weight, right=word, shift=fraction, fraction=word.fraction)
        scaled.meaning = f"{ratio:.6g} times {word.meaning}"
        return Addend(builder.add(scaled))

    def _factor(self, name: str) -> Node:
        return self._limited_factors[name] if self._limits_factors else self._full_factor(name)

    @cached_property
    def _limited_factors(self) -> dict[str, Node]:
        """The factors of a product that would leave too many bits unused share its headroom equally."""
        terms, bits = [term for term in self._law.operands if term.degree > 1], self._builder.word_bits
        names = dict.fromkeys(factor.name for term in terms for factor in term.factors)
        words, peaks, unused = {name: self._full_factor(name) for name in names}, {}, {}
        for name, word in words.items():
            peaks[name] = max(self._model.spread(name).peak_about() / abs(word.step), 1.0)
            unused[name] = max(math.log2(max(-word.low, word.high, 1) / peaks[name]), 0.0)
        allowed, most_unused = dict(unused), max(bits - _BITS_IN_USE, 2)
        for term in terms:
            spare = sorted(unused[factor.name] for factor in term.factors)
            if sum(spare) > most_unused:
                headroom = min(max(bits - 13, 2), _HEADROOM_BITS)
                share = max((headroom - sum(spare[:n])) / (len(spare) - n) for n in range(len(spare)))
                allowed |= {name: min(allowed[name], share) for name, _ in term.factors}
        limited = (name for name in words if allowed[name] < unused[name])
        return words | {n: self._limited(words[n], math.ceil(peaks[n] * 2 ** allowed[n])) for n in limited}

    def _limited(self, word: Node, reach: int) -> Node:
        """Where the word is a plain sum, that is made again with the limits, which then cost no clock."""
        limits = tuple(min(max(end, word.low), word.high) for end in (-reach, reach))
        fields: dict = {"name": f"l_{word.name}", "limits": limits}
        node = Sum(addends=(Addend(word),), **described_as(word), **fields)
        if isinstance(word, Sum) and not (word.clips or word.gate or word.accumulates):
            node = replace(word, **fields)
        node.meaning = f"{word.meaning}, limited for its products"
        return self._builder.add(node)

    def _full_factor(self, name: str) -> Node:
        if self._middles.get(name) == 0:
            return self._sample(Name(name))
        signal = self._law.signals.get(name, Signal(((name, 1.0),)))
        is_from_codes = all(part not in (*self._controls, *self._law.curves) for part, _ in signal.weights)
        if not (signal.is_static_sum and is_from_codes):
            return self._from_samples(Name(name))
        prefix = "s" if name in self._law.signals else "v"
        return self._signal(signal, f"{prefix}_{name}", self._model.spread(name).peak_about())

    def _signal(self, signal: Signal, name: str, peak: float | None) -> Node:
        """A weighted sum of channels, as a share of the largest one's half span."""
        if signal in self._sums:
            return self._sums[signal]
        channels, bits = self._model.design.channels, self._builder.word_bits
        halves = {c: weight * channels[c].step * 2 ** (channels[c].bits - 1) for c, weight in signal.weights}
        scale = max(halves.values(), key=abs)
        # Ports are read in the first clock only, so one part that needs a multiplier takes all off them.
        from_ports = all(_power_of_two(half / scale) is not None for half in halves.values())
        parts = [self._part(channel, half / scale, from_port=from_ports) for channel, half in halves.items()]
        fraction = max(bits - 1, *(part_fraction for _, part_fraction, _, _ in parts))
        level = (signal.offset + sum(weight * channels[c].middle for c, weight in signal.weights)) / scale
        addends = tuple(
            Addend(node, fraction - part_fraction, sign) for node, part_fraction, sign, _ in parts
        )
        exact_offset = (level + sum(part_level for *_, part_level in parts)) * 2**fraction
        offset = round(exact_offset)
        low, high = Sum(name=name, addends=addends, offset=offset).unlimited
        shift = max(signed_bits(low, high) - bits, 0)
        shift = max(shift - self._narrowing(peak, scale * 2.0 ** (shift - fraction)), 0)
        node = Sum(
            name=name,
            meaning=f"{signal:.{digits_for(signal.offset, abs(scale), 6)}g}",
            addends=addends,
            offset=offset,
            slack=abs(offset - exact_offset),
            shift=shift,
            limits=(Q(bits).lowest, Q(bits).highest),
            fraction=fraction - shift,
            scale=scale,
        )
        self._sums[signal] = self._builder.add(node)
        return node

    def _part(self, channel: str, ratio: float, *, from_port: bool) -> tuple[Node, int, int, float]:
        """`ratio` times a centred channel, as (node, fraction bits, sign, what to add to centre it)."""
        power, sign = _power_of_two(ratio), 1 if ratio > 0 else -1
        if from_port and power is not None:
            return self._codes[channel], self._model.design.channels[channel].bits - 1 - power, sign, -ratio
        word = self.centred(channel)
        node, shift, sign = self._scaled(word, ratio)
        return node, word.fraction - shift, sign, 0.0

    def _narrowing(self, peak: float | None, step: float) -> int:
        """How many top bits to give up for finer steps, where training used little of a word."""
        if peak is None:
            return 0
        bits = self._builder.word_bits
        unused = bits - 1 - math.log2(max(peak / abs(step), 2.0**-10))
        headroom = min(max(bits - 14, 1), 4)
        return self._builder.choose(
            math.floor(unused) - headroom if unused > max(bits - _BITS_IN_USE, 2) else 0
        )

    def _monomial(self, term: Term) -> Node:
        lag = min(factor.lag for factor in term.factors)
        if lag > 0:
            return self._builder.delayed(self._monomial(term.delayed(-lag)), lag)
        if term.degree == 1:
            return self._factor(term.factors[0].name)
        if term not in self._products:
            left, right = min(_splits(term), key=self._cost)
            self._products[term] = self._multiply(term, self._monomial(left), self._monomial(right))
        return self._products[term]

    def _cost(self, split: tuple[Term, Term]) -> tuple[int, ...]:
        """The fewest new products, then the shortest wait for the newest sample.

        A tuned law puts the shortest chain of products first. The others keep the codes that they always had.
        """
        unique = {part.delayed(-min(factor.lag for factor in part.factors)) for part in split}
        new = sum(part.degree - 1 for part in unique if part not in self._products)
        wait = max(part.degree * any(factor.lag == 0 for factor in part.factors) for part in split)
        return ((wait - 1).bit_length(), new, wait) if self._law.is_tuned else (new, wait)

    def _multiply(self, term: Term, left: Node, right: Node) -> Node:
        builder, bits, name = self._builder, self._builder.word_bits, f"m_{spelt(term)}"
        exact = Product(name=name, left=left, right=right)
        shift = max(signed_bits(exact.low, exact.high) - bits, 0)
        peak = math.prod(self._model.spread(factor.name).peak_about() for factor in term.factors)
        if not self._limits_factors:
            shift = max(shift - self._narrowing(peak, left.step * right.step * 2**shift), 0)
        node = Product(name=name, meaning=str(term), left=left, right=right, shift=shift)
        node.fraction, node.scale = left.fraction + right.fraction - shift, left.scale * right.scale
        if node.format.bits <= bits:
            return builder.add(node)
        node.name += "_wide"
        limits = Q(bits).lowest, Q(bits).highest
        return builder.add(
            Sum(name=name, addends=(Addend(builder.add(node)),), limits=limits, **described_as(node))
        )


def spelt(term: Term) -> str:
    """A term for a signal's name: `D*V1[1]**2` is `D_V1_z1_p2`."""
    return "_".join(
        name + (f"_z{lag}" if lag else "") + (f"_p{power}" if power > 1 else "")
        for (name, lag), power in Counter(term.factors).items()
    )


def _first_value(node: Sum, words: list[int]) -> int:
    """A signal's code, given that of the word in each addend, which a weight may scale."""
    total = node.offset
    for (part, shift, sign), word in zip(node.addends, words, strict=True):
        scaled = part.left.low * word >> part.shift if isinstance(part, Product) else word
        total += sign * shifted(scaled, shift)
    return min(max(total >> node.shift, node.low), node.high)


def _power_of_two(ratio: float) -> int | None:
    power = max(round(math.log2(abs(ratio))), -16)
    return power if math.isclose(abs(ratio), 2.0**power, rel_tol=1e-9) else None


def _splits(term: Term) -> Iterator[tuple[Term, Term]]:
    """The ways to write a term as the product of two others."""
    powers: Counter[Name] = Counter(term.factors)
    for taken in islice(product(*(range(power + 1) for power in powers.values())), _MAX_SPLITS):
        left = Counter(dict(zip(powers, taken, strict=True)))
        if 0 < sum(taken) < term.degree:
            yield Term(tuple(left.elements())), Term(tuple((powers - left).elements()))

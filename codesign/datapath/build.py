"""A model to a datapath: features, one wide sum for each actuator, the guard, and learning if asked for."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from codesign.datapath import adaptation, integrator, sizes
from codesign.datapath.builder import Builder, described_as
from codesign.datapath.constraints import Limiter
from codesign.datapath.curves import curved_change, curved_command
from codesign.datapath.factoring import Factoring
from codesign.datapath.features import Features, spelt
from codesign.datapath.graph import (
    Addend,
    Condition,
    Datapath,
    Delay,
    InputPort,
    Node,
    Sum,
    Weight,
    Within,
    ancestors,
)
from codesign.datapath.guard import Guard
from codesign.datapath.inputs import add_inputs
from codesign.datapath.lock import Locker
from codesign.datapath.rates import Rates, learning_rates
from codesign.datapath.repetition import Memory
from codesign.datapath.state import LinearState, cut_off, rest_at
from codesign.datapath.turns import Turns
from codesign.datapath.weights import (
    BIAS_BITS,
    BIAS_FRACTION,
    Coefficient,
    accumulator_fraction,
    make_weights,
    weighted,
    with_headroom,
)
from codesign.design import Actuator, Design, Name, Term
from codesign.design.fields import MAX_CHANNELS
from codesign.errors import InputError
from codesign.fixed import finest_fraction
from codesign.law import Model
from codesign.law.law import Law, command_codes, resting_offsets, resting_state, target_of
from codesign.law.sections import full_scale

#: The most fraction bits of an integral gain. They resolve a DAC step in a billion updates.
_FINEST_INTEGRAL_GAIN = 40


def build_datapath(
    model: Model,
    design: Design | None = None,
    *,
    reloadable: bool = False,
    dither: bool = False,
    tracking: bool = False,
    formats: Sequence[int] | None = None,
) -> Datapath:
    """The fixed-point form of a model, for the converters and core settings of `design` or else its own.

    A `reloadable` one keeps its weights in registers, with headroom, and has `dither` ports too.
    With the `formats` of an earlier datapath, it is the same hardware with this model's weights.

    With `tracking` it can stand by while another controller drives. While `enable` is low, it takes the
    ports `applied_<actuator>` as its own commands, less the resting code. While `track` is high as well, its
    integrator and state follow them, so that taking over makes no bump. With those ports at zero it is
    unchanged.
    """
    model = model if design is None else model.on(design)
    if reloadable and len(model.design.actuators) > MAX_CHANNELS:  # Each would weigh every channel.
        raise InputError(
            f"a board's core has at most {MAX_CHANNELS} actuators; use fewer sites, or 'convert'"
        )
    assembly = _Assembly(
        model, formats, reloadable=reloadable, dither=dither or reloadable, tracking=tracking
    )
    return assembly.datapath()


@dataclass
class _Actuator:
    """What one actuator's learning needs from its command."""

    #: The law's result, within its limits. It is the DAC's code unless there is a curve.
    command: Sum
    fraction: int
    trained: list[Weight]
    #: By the place of its feature in the law.
    offsets: dict[int, Delay]
    #: Of a tuned law: the integrator's step.
    step: Node | None = None


class _Assembly:
    def __init__(
        self, model: Model, formats: Sequence[int] | None, *, reloadable: bool, dither: bool, tracking: bool
    ) -> None:
        law = self.law = model.law
        self.model, self.design, self.reloadable = model, model.design, reloadable
        if self.design.core.adapt:
            _check_can_adapt(law)
        self.builder = Builder(self.design.core, formats)
        self.rates = learning_rates(model) if self.design.core.adapt else None
        #: The places of the features whose weights learn.
        self.learning = [index for index, learns in enumerate(law.adaptable) if learns and self.rates]
        inputs = add_inputs(
            self.builder, self.design, adapt=bool(self.rates), dither=dither, tracking=tracking
        )
        self.sensors, self.targets, self.flags, self.dithers, self.applied = inputs
        self.latched: dict[Node, Node] = {
            port: self.builder.latch(port) for port in inputs.ports if port not in self.sensors.values()
        }
        self.codes = {name: command_codes(law, name) for name in self.design.actuators}
        self.changes = {name: self._applied_change(name) for name in self.applied}
        # Commands are fed back before they exist, so features see a stand-in with the same bounds.
        self.stand_ins = {name: Node(name=name, low=c.low, high=c.high) for name, c in self.codes.items()}
        self.lock = law.lock and self.design.lock and Locker(self.builder, law, law.lock, self.design.lock)
        #: A rate goes by these, since a lock shifts the command that the law reads back.
        self.sent = dict(self.stand_ins)
        if self.lock:
            low, high = self.lock.seen_limits
            self.stand_ins[self.lock.swept] = Node(name=self.lock.swept, low=low, high=high)
        self.true_targets = {name: self.latched[port] for name, port in self.targets.items()}
        turns = self.turns = Turns(self.builder, model, self.sensors, self.true_targets)
        readings, self.limiter = self.sensors | turns.readings, Limiter(self.builder, turns.model.law)
        governed = turns.targets | self.limiter.targets(self.true_targets | turns.targets, readings)
        self.true_targets |= governed
        self.memory = law.repetition and Memory(self.builder, law.repetition, {**self.targets, **governed})
        seen = self.memory.corrected if self.memory else self.true_targets
        targets = {target_of(name): word for name, word in seen.items()}
        # A board's core must take the weights of any model with its terms, so it has one arithmetic.
        self.is_factored = model.factored and not reloadable
        codes = readings | self.stand_ins | targets
        self.features = Features(self.builder, turns.model, codes, limits_factors=self.is_factored)
        self.fed_back: list[Node] = []
        #: What the limits take off each command, if the state reads that.
        self.cuts: list[Node] = []
        #: By integrator: the command that it is part of, before its limits.
        self.integrating: dict[Node, Node] = {}
        self.enable = self.latched[self.flags["enable"]]
        self.guard = Guard(self.builder, model, self.enable) if self.design.guard.enabled else None

    def datapath(self) -> Datapath:
        if self.lock:
            self.lock.begin(self.active, self.latched[self.flags["hold"]])
        operands = [self.features.feature(feature) for feature in self.law.features[1:]]
        ahead, now = (
            [self.features.feature(Term((Name(target_of(name), lag),))) for name in self.targets]
            for lag in (0, self.law.lookahead)
        )
        state = LinearState(self.builder, self.law.state) if self.law.state else None
        fixed = state.words if state else [] if self.law.is_tuned else [*ahead, *now]
        factoring = Factoring(self.builder, self._weighed(operands)) if self.is_factored else None
        actuators = {
            name: self._command(row, name, operands, fixed, factoring)
            for row, name in enumerate(self.stand_ins)
        }
        of_state = self._close(state) if state else []
        if self.memory:
            readings, unsaturated = {n: self.features.centred(n) for n in self.targets}, self._free(actuators)
            self.memory.close(readings, self.true_targets, self.law.lookahead, unsaturated, self.resting)
        if self.rates is not None:
            self._learn(self.rates, actuators, operands)
        if self.reloadable:
            self._give_addresses(list(actuators.values()), of_state)
        commands = {name: self._dac_code(name, actuator.command) for name, actuator in actuators.items()}
        learned = tuple(offset for actuator in actuators.values() for offset in actuator.offsets.values())
        fault = self._fault(commands)
        commands = self._constrained(commands)
        applied = {name: self._as_applied(name, actuator.command) for name, actuator in actuators.items()}
        lock_state = self.lock.state if self.lock else None
        seen = self._close_lock(self.lock, applied) if self.lock else applied
        if self.turns.readings:
            steady = {self.active: 1, self.features.age: self.features.age.high}
            tracks = [self.latched[port] for name, port in self.flags.items() if name == "track"]
            self.turns.close(self.integrating, steady | dict.fromkeys(tracks, 0))
        real = {self.sent[n]: applied[n] for n in applied} | {self.stand_ins[n]: seen[n] for n in seen}
        nodes = self._in_order(real, [*commands.values(), fault, *filter(None, [lock_state])])
        ports = self.sensors, self.targets, self.dithers, self.flags
        formats = self.builder.finish()
        fed_back = (*self.fed_back, *self.limiter.registers, *self.turns.counts)
        corrections = tuple(self.memory.played.values()) if self.memory else ()
        extras = learned, fed_back, self.applied, corrections
        return Datapath(self.model, nodes, *ports, commands, fault, formats, *extras, lock_state=lock_state)

    def _weighed(self, operands: list[Node]) -> list[Node]:
        """Each operand, once for every command that gives it a weight."""
        used = (self.law.weights != 0) | (self.law.adaptable & bool(self.rates))
        return [operands[index] for index in used[:, 1:].nonzero()[1]]

    def _close_lock(self, lock: Locker, applied: dict[str, Sum]) -> dict[str, Sum]:
        """Returns the commands as the law reads them back."""
        lock.govern([n for n in self.builder.nodes if isinstance(n, Delay) and n.clear and not n.guards])
        readings, track = (
            {name: self.features.centred(name) for name in self.sensors},
            self.flags.get("track"),
        )
        lock.close(readings, self.errors[0], applied, track and self.latched[track])
        self.fed_back += lock.registers
        return applied | {lock.swept: lock.seen(applied[lock.swept])}

    def _constrained(self, commands: dict[str, Sum]) -> dict[str, Sum]:
        if self.law.constraints.governor:
            self.limiter.close(self.active, self.resting)
        curved = [name for name in commands if name in self.law.curves]
        commands = commands | {n: self.limiter.at_rate(n, commands[n], self.active) for n in curved}
        stepped = [name for name, actuator in self.design.actuators.items() if actuator.levels]
        return commands | {
            n: self.limiter.in_levels(n, commands[n], self.active, self.resting) for n in stepped
        }

    def _close(self, state: LinearState) -> list[Weight]:
        inputs = list(map(self.features.feature, self.law.operands[len(self.law.features) + 1 :]))
        self.fed_back += state.words
        weights = state.close([*inputs, *self.cuts], self.idle, loadable=self.reloadable)
        if (start := resting_state(self.law)) is not None:
            moving = Within(name="c_moving", meaning="a controller drives", conditions=((self.idle, 0, 0),))
            driven = self.builder.add(moving) if self.applied else self.active
            state.rest_at(start, self.readings, driven, self.idle)
        return weights

    @property
    def readings(self) -> list[Node]:
        """As the law sees them."""
        return [self.features.feature(Term((Name(name),))) for name in self.sensors]

    @cached_property
    def active(self) -> Node:
        """1 while the law is in control."""
        conditions = [self.guard.sound] if self.guard else []
        if self.law.is_tuned:
            age = self.features.age
            self.fed_back.append(age)
            conditions.append((age, self.law.warm_up, age.high))
        if not conditions:
            return self.enable
        # These are known before the update starts, so they cost it no clock.
        ready = Within(name="c_ready", meaning="the law may take control", conditions=tuple(conditions))
        active = Sum(name="c_active", addends=(Addend(self.enable),), gate=self.builder.add(ready))
        active.meaning = "the law is in control"
        return self.builder.add(active)

    @cached_property
    def resting(self) -> Node:
        resting = Within(name="c_resting", meaning="control is off", conditions=((self.active, 0, 0),))
        return self.builder.add(resting)

    @cached_property
    def idle(self) -> Node:
        """1 while control is off, and the law tracks no other controller."""
        if not self.applied:
            return self.resting
        conditions = (self.resting, 1, 1), (self.latched[self.flags["track"]], 0, 0)
        return self.builder.add(Within(name="c_idle", meaning="no controller drives", conditions=conditions))

    @cached_property
    def errors(self) -> list[Node]:
        """Each controlled variable less its target."""
        return self._less_targets(self.law.lookahead)

    def _less_targets(self, lag: int) -> list[Node]:
        pairs = {name: (Name(name), Name(target_of(name), lag)) for name in self.targets}
        return [
            adaptation.tracking_error(self.builder, name, *(self.features.feature(Term((s,))) for s in pair))
            for name, pair in pairs.items()
        ]

    def _fault(self, commands: dict[str, Sum]) -> Sum:
        """The guard watches the sensors that the law reads."""
        if self.guard is None:
            return self.builder.add(Sum(name="guard_fault", meaning="0, since the guard is off", addends=()))
        read = {name for name, _ in self.law.samples_in(self.law.operands)}
        read |= {*self.targets, *self.design.guard.strict, *self.limiter.sensors}
        read |= set(self.design.lock.windows(self.design.sensors) if self.design.lock else ())
        readings = {name: self.features.centred(name) for name in self.sensors if name in read}
        if self.lock:
            return self.guard.watch_in_lock(readings, self.lock.unlocked)
        return self.guard.watch(readings, self.true_targets, commands)

    def _free(self, actuators: dict[str, _Actuator]) -> list[Condition]:
        """The conditions that each command is not at a limit."""
        commands = {name: self.limiter.unless_held(name, each.command) for name, each in actuators.items()}
        return [(node, self.codes[n].low + 1, self.codes[n].high - 1) for n, node in commands.items()]

    def _applied_change(self, name: str) -> Node:
        """What another controller applied less the resting command, as the law sees it."""
        change, curve = self.latched[self.applied[name]], self.law.curves.get(name)
        if curve is None:
            return change
        return curved_change(self.builder, curve, change, self.design.actuators[name], self.codes[name].rest)

    def _as_applied(self, name: str, command: Sum) -> Sum:
        """The command that is fed back."""
        if name not in self.changes:
            return command
        addends, limits = (Addend(command), Addend(self.changes[name])), self.codes[name][:2]
        total = Sum(name=f"a_{name}", addends=addends, limits=limits, clips=True, **described_as(command))
        total.meaning = f"the command of {name} that was applied"
        return self.builder.add(total)

    @cached_property
    def _columns(self) -> tuple[list[tuple[str, str, float]], np.ndarray]:
        """Each operand's label, meaning and peak; and the weights, with a row for each actuator.

        The bias comes first. Last come the targets or states, whose weights never learn.
        """
        law, model = self.law, self.model
        columns = [("bias", "the constant", sizes.peak(model, law.features[0]))]
        columns += [(spelt(term), str(term), sizes.peak(model, term)) for term in law.features[1:]]
        for when in law.target_weights._fields if law.target_weights else ():
            for c in self.targets:
                columns.append(
                    (f"{when}_{c}", f"the target of {c} {when}", sizes.peak(model, Term((Name(c),))))
                )
        return columns, np.hstack(
            [law.weights, *(law.target_weights or ()), *([law.state.c] if law.state else [])]
        )

    @cached_property
    def _feedback(self) -> np.ndarray:
        return self.law.feedback

    def _places(self, row: int) -> list[int]:
        """The columns that a command has weights for. Of many sites, most are zero: one stands for all."""
        values = self._columns[1][row]
        if self.reloadable or self.rates or not self.design.has_many_controls:
            return list(range(len(values)))
        return sorted(
            {0, *np.flatnonzero(values).tolist(), *(1 + np.flatnonzero(values[1:] == 0)[:1]).tolist()}
        )

    def _coefficients(
        self, row: int, name: str, places: list[int], words: list[Node], fixed: list[Node]
    ) -> list[Coefficient]:
        """One for each of these columns. `words` are the operands of all but the bias."""
        actuator, (columns, values) = self.design.actuators[name], self._columns
        prefix = "w" if len(self.stand_ins) == 1 else f"w_{name}"
        if self.law.state:
            columns = columns + [(word.meaning, word.meaning, 1.0) for word in fixed]
        coefficients, effort = [], sizes.effort(self.model)[row] if self.reloadable else 0.0
        for index, step in zip(places, [1.0, *(word.step for word in words)], strict=True):
            label, meaning, peak = columns[index]
            value, to_codes = values[row, index] - (0.0 if index else actuator.zero), step / actuator.step
            coefficient = Coefficient(f"{prefix}_{label}", meaning, value * to_codes, abs(value * to_codes))
            if index in self.learning:
                # Trained part and learned offset each have half the word, so their sum cannot overflow.
                coefficient = coefficient._replace(
                    reach=max(coefficient.reach, self._bound(row, index, to_codes))
                )
            if self.reloadable:
                coefficient = with_headroom(coefficient, abs(effort / peak * to_codes))
            coefficients.append(coefficient)
        return coefficients

    def _bound(self, row: int, index: int, to_codes: float) -> float:
        return float(abs(self.rates.bounds[row, index] * to_codes)) if self.rates else 0.0

    def _command(
        self, row: int, name: str, operands: list[Node], fixed: list[Node], factoring: Factoring | None
    ) -> _Actuator:
        builder, actuator, bits = self.builder, self.design.actuators[name], self.builder.weight_bits
        places, every = self._places(row), [*operands, *fixed]
        words, features = [every[place - 1] for place in places[1:]], bisect(places, len(operands)) - 1
        bias, *others = self._coefficients(row, name, places, words, fixed)
        sensor_steps = [abs(sensor.step) for sensor in self.design.controls.values()]
        codes_per_step = float(max(self._feedback[row] * sensor_steps) / abs(actuator.step))
        fraction = accumulator_fraction(builder, others, codes_per_step)
        groups = (
            ([bias], min(fraction, BIAS_FRACTION), BIAS_BITS),
            (others[:features], fraction, bits - 1 if self.rates else bits),
            (others[features:], fraction, bits),
        )
        trained = [
            weight
            for coefficients, finest, width in groups
            if coefficients
            for weight in make_weights(builder, coefficients, finest, width, loadable=self.reloadable)
        ]
        weights: list[Node] = list(trained)
        offsets = {}
        for index in self.learning:
            step = operands[index - 1].step if index else 1.0
            bound = self._bound(row, index, step / actuator.step)
            offset, weights[index] = adaptation.learned_offset(
                builder, trained[index], bound, bits if index else BIAS_BITS - 6
            )
            offset.scale = actuator.step / step
            offsets[index] = offset
        pairs = weights[1:], words
        addends = weighted(
            builder, *(factoring.regrouped(*pairs, fraction) if factoring else pairs), fraction
        )
        rounding = (1 << fraction) >> 1
        if weights[0].low == weights[0].high:
            rounding += weights[0].low << fraction - weights[0].fraction
        else:
            addends.append(Addend(weights[0], fraction - weights[0].fraction))
        if name in self.dithers:
            addends.append(Addend(self.latched[self.dithers[name]], fraction))
        left_out = 0.5 * (sum(map(_peak, every)) - sum(map(_peak, words)))
        total = {
            "addends": tuple(addends),
            "offset": rounding,
            "slack": _slack(weights, words, fraction) + left_out,
            "shift": fraction,
            **_in_codes_of(actuator),
        }
        if self.law.is_tuned:
            command, gains, increment = self._with_states(row, name, total)
            return _Actuator(command, fraction, [*trained, *gains], offsets, increment)
        return _Actuator(self._limited(name, total), fraction, trained, offsets)

    def _limited(self, name: str, total: dict) -> Sum:
        """The sum with these fields, held within the actuator's limits, and at rest while control is off."""
        low, high, rest = self.codes[name]
        words: dict = {"name": f"command_{name}", "meaning": f"DAC code of {name}"}
        if name in self.law.curves:
            words = {"name": f"law_{name}", "meaning": f"the command of {name} before its curve"}
        fields: dict = {"limits": (low, high), "gate": self.active, "rest": rest}
        if not self.limiter.narrows(name):
            return self.builder.add(Sum(**words, **total, **fields))
        wanted = Sum(name=f"wanted_{name}", meaning=f"{name} before its window", **total, **fields)
        fields |= words | _in_codes_of(self.design.actuators[name])
        return self.limiter.within(name, self.builder.add(wanted), self.sent[name], self.features, fields)

    def _dac_code(self, name: str, command: Sum) -> Sum:
        if name not in self.law.curves:
            return command
        self.fed_back.append(command)
        word = self.features.feature(Term((Name(name),)))
        fields = {"name": f"command_{name}", "meaning": f"DAC code of {name}", "gate": self.active}
        return curved_command(self.builder, self.law.curves[name], word, self.design.actuators[name], fields)

    def _with_states(self, row: int, name: str, total: dict) -> tuple[Sum, list[Weight], Node]:
        """A tuned law's command; the weights of its integrator; and the integrator's step."""
        builder, actuator, handover = self.builder, self.design.actuators[name], self.law.handover
        gains, fraction = self._integral_gains(row, name)
        states = [integrator.state(builder, f"z_{name}", f"integral of {name}", actuator, fraction)]
        if handover:
            meaning = f"switch-on offset of {name}"
            states.append(integrator.state(builder, f"b_{name}", meaning, actuator, handover.bit_length()))
        self.fed_back += states
        total["addends"] += tuple(Addend(state, total["shift"] - state.fraction) for state in states)
        self.integrating |= {states[0]: Sum(name=name, **total)} if self.law.integral[row].any() else {}
        track = self.latched[self.flags["track"]] if self.applied and not self.lock else None
        tracks, tracking = track is not None and self.law.integral[row].any(), None
        mends = self.law.state is not None and self.law.state.windup is not None
        if handover or tracks or mends or self.lock:
            total = self.lock.wanted(name, total) if self.lock else total
            limits = states[-1].low >> states[-1].fraction, states[-1].high >> states[-1].fraction
            wanted = Sum(
                name=f"t_{name}",
                meaning=f"unlimited command of {name}",
                limits=None if mends else limits,
                clips=not mends,
                **total,
            )
            parked = [self.lock.parked(name)] if self.lock else []
            total = {"addends": (Addend(builder.add(wanted)), *parked), **_in_codes_of(actuator)}
        if (offsets := resting_offsets(self.law)) is not None:
            rest_at(builder, states[1], offsets[row], self.readings, (states[1], self.active), self.idle)
        elif handover:
            flags = self.active, self.resting
            integrator.hand_over(builder, states[1], wanted, self.codes[name].rest, flags, handover, track)
        if track is not None and tracks:
            parts = Addend(self.changes[name]), Addend(wanted, sign=-1)
            gap = Sum(name=f"gap_{name}", addends=parts, offset=self.codes[name].rest, gate=track)
            gap.meaning, gap.scale = f"the applied command of {name} less the law's", actuator.step
            tracking = integrator.Tracking(track, builder.add(gap))
        command = self._limited(name, total)
        if mends:
            most = abs(self.law.weights[row]) @ [full_scale(self.law, term) for term in self.law.features]
            bits = builder.choose(round((most + actuator.span) / abs(actuator.step)).bit_length())
            self.cuts.append(cut_off(builder, name, command, wanted, bits, track and self.active))
        addends = weighted(self.builder, gains, self.errors, fraction)
        stops = self.resting, tracking, self.limiter.held.get(name)
        step = integrator.integrate(builder, states[0], addends, fraction, command, *stops)
        return command, gains, step

    def _integral_gains(self, row: int, name: str) -> tuple[list[Weight], int]:
        """The weights of the errors in the integrator's step, and the fraction bits of their sum."""
        builder, step = self.builder, self.design.actuators[name].step
        coefficients = []
        for control, gain, error in zip(self.targets, self.law.integral[row], self.errors, strict=True):
            value = gain * error.step / step
            coefficient = Coefficient(f"ki_{name}_{control}", f"the integral of {control}", value, abs(value))
            coefficients.append(with_headroom(coefficient, 0.0) if self.reloadable else coefficient)
        finest = finest_fraction(max(coefficient.reach for coefficient in coefficients), builder.weight_bits)
        fraction = builder.choose(min(max(finest, 0), _FINEST_INTEGRAL_GAIN))
        gains = make_weights(builder, coefficients, fraction, builder.weight_bits, loadable=self.reloadable)
        return gains, fraction

    def _learn(self, rates: Rates, actuators: dict[str, _Actuator], operands: list[Node]) -> None:
        builder, horizon = self.builder, self.model.horizon
        words = [self.features.centred(name) for name in self.sensors]
        unsaturated = [(node, node.low + 1, node.high - 1) for node in words] + self._free(actuators)
        freeze, restore = (self.latched[self.flags[name]] for name in ("freeze", "restore"))
        conditions = [(self.active, 1, 1), *unsaturated]
        learning = adaptation.may_learn(builder, conditions, freeze, rates.clean_updates)
        # With a short preview the paper's law aims at an earlier target, which is no fault of its weights.
        is_late = not self.law.is_tuned and self.law.lookahead < horizon
        missed = self._less_targets(horizon) if is_late else self.errors
        errors = [*missed, *(builder.delayed(error, horizon) for error in self.errors)]
        earlier = {index: builder.delayed(operands[index - 1], horizon) for index in self.learning[1:]}
        for row, (name, actuator) in enumerate(actuators.items()):
            addends, fraction = self._model_error(name, actuator, errors)
            step = abs(self.design.actuators[name].step)
            limit, band = rates.error_limits[row] / step, rates.dead_bands[row] / step
            error = adaptation.prediction_error(builder, name, addends, fraction, limit)
            error = adaptation.beyond(builder, error, band)
            for index, offset in actuator.offsets.items():
                feature = earlier.get(index)
                in_codes = rates.steps[index] * (feature.step**2 if feature else 1.0)
                adaptation.close_loop(builder, offset, error, feature, in_codes, learning, restore)

    def _model_error(self, name: str, actuator: _Actuator, errors: list[Node]) -> tuple[list[Addend], int]:
        """The addends of the error that the weights learn from, in DAC codes; and their fraction bits."""
        if actuator.step is not None:
            return [Addend(actuator.step, sign=-1)], actuator.step.fraction
        addends = weighted(self.builder, actuator.trained[-len(errors) :], errors, actuator.fraction)
        if name in self.dithers:
            dither = self.builder.delayed(self.latched[self.dithers[name]], self.model.horizon)
            addends.append(Addend(dither, actuator.fraction, -1))
        return addends, actuator.fraction

    def _give_addresses(self, actuators: list[_Actuator], of_state: list[Weight]) -> None:
        """The weights that learn come first, so that a learned offset has the address of its weight."""
        ordered = [actuator.trained[index] for actuator in actuators for index in self.learning]
        ordered += [weight for actuator in actuators for weight in actuator.trained]
        for address, weight in enumerate(dict.fromkeys(ordered + of_state)):
            weight.address = address

    def _in_order(self, real: dict[Node, Sum], outputs: list[Sum]) -> tuple[Node, ...]:
        """Put the `real` commands in place of stand-ins, drop what nothing uses, and put operands first."""
        for node in self.builder.nodes:
            if isinstance(node, Sum) and not real.keys().isdisjoint(node.operands):
                node.addends = tuple(a._replace(node=real.get(a.node, a.node)) for a in node.addends)
        used = ancestors(outputs, through_delays=True)
        # Delays keep the order of their lines, in which the fast engine shifts them.
        held = (node for node in self.builder.nodes if isinstance(node, InputPort | Delay))
        ordered: dict[Node, None] = {
            node: None for node in held if node in used or isinstance(node, InputPort)
        }

        def place(node: Node) -> None:
            if node not in ordered:
                for operand in node.operands:
                    place(operand)
                ordered[node] = None

        for node in self.builder.nodes:
            if node in used:
                place(node)
        return tuple(ordered)


def _check_can_adapt(law: Law) -> None:
    if law.repetition:
        raise law.design.error(
            "core.adapt",
            "learning on the chip would change the loop that this law's repetitive control was fitted to; "
            "leave out --adapt, or train with repetition=off",
        )
    if law.state and not law.integral.any():
        raise law.design.error(
            "core.adapt",
            "a tuned law learns from its integrator, and this one has linear state but no integrator; "
            "leave out --adapt, or train it with integral action",
        )


def _in_codes_of(actuator: Actuator) -> dict:
    return {"scale": actuator.step, "zero": actuator.zero}


def _peak(node: Node) -> int:
    return max(-node.low, node.high)


def _slack(weights: Sequence[Node], operands: Sequence[Node], fraction: int) -> float:
    """The rounding of the weights that have no node: a constant bias, and those that came out as zero."""
    peaks = [1, *map(_peak, operands)]
    return sum(
        0.5 * peak * 2.0 ** (fraction - weight.fraction)
        for index, (weight, peak) in enumerate(zip(weights, peaks, strict=True))
        if weight.low == weight.high and (index == 0 or weight.low == 0)
    )

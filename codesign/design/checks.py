"""What must hold between the keys of a design file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from codesign.design.converters import Actuator, Converter, Sensor
from codesign.design.delays import check_delay, constants_of, delays_in
from codesign.design.disturbances import Part
from codesign.design.document import Key, KeyProblem
from codesign.design.expression import Expression, Name, names_in, parse_expression
from codesign.design.fields import MAX_CHANNELS, as_list, for_channel
from codesign.design.schema import MAX_UPDATES, DesignFile, Plant, Task
from codesign.design.sites import is_per_site
from codesign.design.terms import Signal, Term, parse_signal, parse_term
from codesign.errors import InputError, suggest
from codesign.units import show

#: The smallest core latches, multiplies and sums, then prepares the next update.
SHORTEST_PERIOD_CLOCKS = 4
#: In noise floors.
_NARROWEST_LIMITS = 10


#: By controlled variable, the terms that share a weight, place by place. None lies beyond the end of a line.
SiteTerms = dict[str, tuple[Term | None, ...]]


class Equations(NamedTuple):
    """A plant's parsed expressions. Each definition comes after those that it uses."""

    definitions: dict[str, Expression]
    derivatives: dict[str, Expression]
    outputs: dict[str, Expression]


@contextmanager
def at(*key: str | int) -> Iterator[None]:
    """Blame this key for an error raised inside."""
    try:
        yield
    except InputError as error:
        raise KeyProblem(key, str(error)) from None


def check_design(design: DesignFile) -> None:
    _check_period(design)
    _check_channels(design)
    _check_controller(design)
    _check_guard(design)
    _check_lock(design)
    _check_trip_error(design)
    _check_excitation(design)
    for name, parts in design.disturbances.items():
        for index, part in enumerate(parts):
            _check_disturbance(design, ("disturbances", name, index), part)
    for name, task in design.tasks.items():
        _check_task(design, ("tasks", name), task)
    _check_run(design)


def parse_equations(design: DesignFile, plant: Plant) -> Equations:
    _check_distinct(
        {
            ("plant", "equations"): plant.equations,
            ("plant", "parameters"): plant.parameters,
            ("plant", "define"): plant.define,
            ("actuators",): design.actuators,
            ("disturbances",): design.disturbances,
        }
    )
    _check_plant_values(design, plant)
    names = [*plant.equations, *plant.parameters, *plant.define, *design.actuators, *design.disturbances, "t"]
    measurable = [*plant.equations, *plant.define, *design.disturbances]
    by_key: dict[Key, Expression] = {}

    def parsed(text: str, *key: str) -> Expression:
        with at(*key):
            by_key[key] = parse_expression(text, names, delays=True)
        return by_key[key]

    definitions = {name: parsed(text, "plant", "define", name) for name, text in plant.define.items()}
    derivatives = {name: parsed(text, "plant", "equations", name) for name, text in plant.equations.items()}
    outputs: dict[str, Expression] = {}
    for name, sensor in design.sensors.items():
        if sensor.measures is None and name not in measurable:
            remedy = f"give it 'measures', or rename it: {suggest(name, measurable)}"
            raise KeyProblem(
                ("sensors", name), f"the plant has no state or definition of this name; {remedy}"
            )
        outputs[name] = (
            parsed(sensor.measures, "sensors", name, "measures") if sensor.measures else Name(name)
        )
    definitions = _in_order(definitions)
    constants = constants_of(plant.steady_parameters, definitions)
    for key, expression in by_key.items():
        for name, time in delays_in(expression):
            with at(*key):
                check_delay(name, time, constants, design.timing.update)
    return Equations(definitions, derivatives, outputs)


def parse_signals(design: DesignFile, texts: Mapping[str, str], key: Key) -> dict[str, Signal]:
    _check_distinct({("sensors",): design.sensors, ("actuators",): design.actuators, key: texts})
    signals = {}
    for name, text in texts.items():
        with at(*key, name):
            signals[name] = parse_signal(text, design.sensors)
    return signals


def parse_terms(design: DesignFile, signals: Mapping[str, Signal]) -> tuple[Term, ...] | None:
    if design.controller.terms is None:
        return None
    terms: list[Term] = []
    inputs = {Term((Name(name),)) for name in design.actuators}
    for index, text in enumerate(design.controller.terms):
        with at("controller", "terms", index):
            term = parse_term(text, [*design.channels, *signals])
            if term in terms and design.sites:  # Two sites may mean the same product.
                continue
            if term in terms:
                raise InputError(f"'{text}' is listed twice; remove one")
            # Every model has each present input by itself, so listing it changes nothing.
            if term not in inputs:
                check_invertible(term, design)
                terms.append(term)
    return tuple(terms)


def parse_site_terms(
    design: DesignFile, signals: Mapping[str, Signal], stated: Mapping[str, Any]
) -> tuple[SiteTerms, ...]:
    """`stated` is the file's content, with its `[k]`. A site's own inputs come before its terms."""
    sites, controller = design.sites, stated["controller"]
    controls, terms = (as_list(controller.get(key)) for key in ("controls", "terms"))
    if sites is None or not any(map(is_per_site, terms)) or not all(map(is_per_site, controls)):
        return ()
    inputs = [name for name in stated["actuators"] if is_per_site(name)]
    of_sites = {sites.name_at(name, site) for name in inputs for site in sites.numbers}
    inputs += [f"`{name}`" for name in design.actuators if name not in of_sites]

    def at_each_site(text: str) -> tuple[Term | None, ...]:
        texts = (sites.name_at(text, site) for site in sites.numbers)
        return tuple(None if own is None else parse_term(own, [*design.channels, *signals]) for own in texts)

    rows = list(zip(*dict.fromkeys(map(at_each_site, (*inputs, *terms))), strict=True))
    groups = [
        {name: row for site, row in enumerate(rows, 1) if (name := sites.name_at(control, site))}
        for control in controls
    ]
    if sites.weights == "shared":
        return tuple(groups)
    return tuple({name: row} for group in groups for name, row in group.items())


def check_size(design: DesignFile, site_terms: tuple[SiteTerms, ...]) -> None:
    """Beyond `MAX_CHANNELS`, whatever weighs every channel against every other would take too long."""
    counts = {kind: len(getattr(design, kind)) for kind in ("sensors", "actuators", "disturbances")}
    kind = max(counts, key=counts.__getitem__)
    if counts[kind] <= MAX_CHANNELS:
        return
    needs = {
        "sites, with [k] in controller.controls and controller.terms": site_terms,
        "the method one-step or two-step": design.controller.method in ("one-step", "two-step"),
        "one actuator for each controlled variable": len(design.actuators) == len(design.controls),
        "a core that does not adapt": not design.core.adapt,
        "no limits on sensors, and no max_rate, levels or overshoot": not design.constraint_keys,
    }
    for need, is_met in needs.items():
        if not is_met:
            message = f"{counts[kind]} {kind} need {need}; change that, or keep to {MAX_CHANNELS}"
            raise KeyProblem(("sites",) if design.sites else (kind,), message)


def check_invertible(term: Term, design: DesignFile) -> None:
    for name, lag in term.factors:
        if name in design.actuators and lag == 0:
            raise InputError(
                f"'{term}' holds the present input, which the law must solve for; use {name}[1] instead"
            )


def _in_order(definitions: dict[str, Expression]) -> dict[str, Expression]:
    needs = {
        name: [used for used in names_in(expression) if used in definitions]
        for name, expression in definitions.items()
    }
    try:
        return {name: definitions[name] for name in TopologicalSorter(needs).static_order()}
    except CycleError as error:
        cycle = error.args[1]
        message = f"is defined through itself ({' -> '.join(cycle)}); make one of them a state"
        raise KeyProblem(("plant", "define", cycle[0]), message) from None


def _check_distinct(groups: Mapping[Key, Mapping[str, Any]]) -> None:
    owners: dict[str, Key] = {}
    for key, names in groups.items():
        for name in names:
            if name in owners:
                owner = ".".join(map(str, owners[name]))
                raise KeyProblem((*key, name), f"this name is also used in {owner}; rename one")
            owners[name] = key


def check_known(key: Key, name: str, known: Mapping[str, Any], what: str) -> None:
    if name not in known:
        raise KeyProblem(key, f"'{name}' is not {what}; {suggest(name, known)}")


def check_unit(key: Key, value: float | None, unit: str) -> None:
    given = getattr(value, "unit", "")
    if given and unit and given != unit:
        raise KeyProblem(key, f"the value is in {given}; give it in {unit}")


def _check_plant_values(design: DesignFile, plant: Plant) -> None:
    for name, value in plant.initial.items():
        key = ("plant", "initial", name)
        check_known(key, name, plant.equations, "a state")
        if name in design.sensors and design.sensors[name].measures is None:
            check_unit(key, value, design.sensors[name].unit)
    for name, drift in plant.drift.items():
        check_known(("plant", "drift", name), name, plant.parameters, "a parameter")
        check_unit(("plant", "drift", name, "to"), drift.to, getattr(plant.parameters[name], "unit", ""))


def _check_period(design: DesignFile) -> None:
    timing = design.timing
    if timing.period_clocks < SHORTEST_PERIOD_CLOCKS:
        raise KeyProblem(
            ("timing", "update"),
            f"{show(timing.update, 's')} is {timing.period_clocks} clocks at {show(timing.clock, 'Hz')}, and "
            f"no core takes under {SHORTEST_PERIOD_CLOCKS}; lengthen it, or raise timing.clock",
        )


def _check_channels(design: DesignFile) -> None:
    for name, sensor in design.sensors.items():
        check_unit(("sensors", name, "range"), sensor.range[1], sensor.unit)
        check_unit(("sensors", name, "noise"), sensor.noise, sensor.unit)
        _check_bounds(("sensors", name, "limits"), sensor)
    for name, actuator in design.actuators.items():
        check_unit(("actuators", name, "range"), actuator.range[1], actuator.unit)
        check_unit(("actuators", name, "offset"), actuator.offset, actuator.unit)
        for kind, rate in (("slew", actuator.slew), ("max_rate", actuator.max_rate)):
            check_unit(("actuators", name, kind), rate, actuator.unit and f"{actuator.unit}/s")
        _check_levels(("actuators", name), actuator, design.timing.update)
        for limit in actuator.limits or ():
            check_unit(("actuators", name, "limits"), limit, actuator.unit)
        if actuator.code_limits[0] >= actuator.code_limits[1]:
            raise KeyProblem(("actuators", name, "limits"), _no_room(actuator))
        _check_rest(("actuators", name, "rest"), actuator)
    taken = {"time", *(f"{control}_target" for control in design.controller.controls)}
    taken |= {"locked", "lock_state"} if design.lock else set()
    for name, channel in design.channels.items():
        key = "sensors" if name in design.sensors else "actuators", name
        for end in channel.recorded or ():
            check_unit((*key, "recorded"), end, channel.unit)
        if name in taken:
            raise KeyProblem(key, "traces use this name for another column; rename it")


def _check_bounds(key: Key, sensor: Sensor) -> None:
    if sensor.limits is None:
        return
    for limit in sensor.limits:
        check_unit(key, limit, sensor.unit)
    low, high = (sensor.show(end) for end in sorted(sensor.range))
    if np.isinf(sensor.bounds).all():
        raise KeyProblem(
            key, f"the sensor reads only {low} to {high}, so it cannot see these; widen its range"
        )
    if sensor.allowed_span <= _NARROWEST_LIMITS * sensor.noise_floor:
        raise KeyProblem(key, f"these leave no more of {low} to {high} than the noise takes; widen them")


def _check_levels(key: Key, actuator: Actuator, update: float) -> None:
    if actuator.levels is None:
        if actuator.dwell:
            raise KeyProblem((*key, "dwell"), "this is the least time at a level; give the levels too")
        return
    low, high = actuator.model_copy(update={"levels": None}).reach
    for level in actuator.levels:
        check_unit((*key, "levels"), level, actuator.unit)
        if not low - 1.001 * abs(actuator.step) <= level <= high + 1.001 * abs(actuator.step):
            bound = "range" if actuator.limits is None else "limits"
            raise KeyProblem((*key, "levels"), f"{actuator.show(level)} is outside its {bound}; widen that")
    if len(actuator.level_codes) < max(len(actuator.levels), 2):
        raise KeyProblem((*key, "levels"), "give two or more, each at least a step of the DAC from the next")
    if actuator.max_rate:
        raise KeyProblem(
            (*key, "max_rate"), "a command jumps between its levels; in place of this give a dwell at each"
        )
    if actuator.dwell > MAX_UPDATES * update:
        raise KeyProblem((*key, "dwell"), "this is longer than any run; shorten it")
    rest = actuator.rest
    if rest is not None and abs(rest - actuator.rest_value) > 1.001 * abs(actuator.step):
        raise KeyProblem((*key, "rest"), f"{actuator.show(rest)} is not one of the levels; give one of them")


def _no_room(actuator: Actuator) -> str:
    low, high = (actuator.show(end) for end in sorted(actuator.range))
    return f"these leave none of the range, {low} to {high}; widen them"


def _check_rest(key: Key, actuator: Actuator) -> None:
    check_unit(key, actuator.rest, actuator.unit)
    if actuator.rest is not None and abs(actuator.rest - actuator.rest_value) > 1.001 * abs(actuator.step):
        rest, low, high = (actuator.show(value) for value in (actuator.rest, *actuator.reach))
        bound = "range" if actuator.limits is None else "limits"
        raise KeyProblem(key, f"{rest} is outside {low} to {high}; move it inside, or widen the {bound}")


def _check_controller(design: DesignFile) -> None:
    controller, actuators = design.controller, len(design.actuators)
    controls = len(controller.controls)
    for name in controller.controls:
        check_known(("controller", "controls"), name, design.sensors, "a sensor")
    if len(set(controller.controls)) < controls:
        raise KeyProblem(("controller", "controls"), "a sensor is listed twice; list each once")
    if controls > actuators:
        message = (
            f"{controls} variables need as many actuators, and the design has {actuators}; "
            "list no more than there are actuators"
        )
        raise KeyProblem(("controller", "controls"), message)
    for key, columns in (("gain", controls), ("input_gain", actuators)):
        matrix = getattr(controller, key)
        if matrix is not None and np.shape(matrix) not in ((1, 1), (controls, columns)):
            raise KeyProblem(("controller", key), f"give one number, or a {controls} by {columns} matrix")
    if controller.input_gain and np.linalg.matrix_rank(controller.input_gain) < len(controller.input_gain):
        raise KeyProblem(
            ("controller", "input_gain"), "it has no inverse; correct it, or leave it out to fit it"
        )


def _check_guard(design: DesignFile) -> None:
    for key in ("ignore", "strict"):
        for name in getattr(design.guard, key):
            check_known(("guard", key), name, design.sensors, "a sensor")
    for name, failure in design.failures.items():
        check_known(("failures", name), name, design.sensors, "a sensor")
        check_unit(("failures", name, "reads"), failure.reads, design.sensors[name].unit)


_NOT_WITH_A_LOCK = {
    "limits": "a lock's search must go wherever its actuators can; give those the limits instead",
    "levels": "a lock needs commands far finer than its linewidth; leave this out",
    "overshoot": "a lock makes no steps; leave this out",
}


def _check_lock(design: DesignFile) -> None:
    if (lock := design.lock) is None:
        return
    with at("lock", "while"):
        lock.windows(design.sensors)
    check_known(("lock", "sweep"), lock.sweep, design.actuators, "an actuator")
    unit = design.actuators[lock.sweep].unit
    check_unit(("lock", "rate"), lock.rate, unit and f"{unit}/s")
    if len(design.controller.controls) > 1:
        raise KeyProblem(("controller", "controls"), "a lock holds one error signal; list only that")
    if design.core.adapt:
        raise KeyProblem(("core", "adapt"), "a core with a lock cannot learn on the chip; leave out --adapt")
    for *path, key in (each.split(".") for each in design.constraint_keys):
        if key in _NOT_WITH_A_LOCK:
            raise KeyProblem((*path, key), _NOT_WITH_A_LOCK[key])


def _check_trip_error(design: DesignFile) -> None:
    stated, key, names = design.board.trip_error, ("board", "trip_error"), design.controller.controls
    if isinstance(stated, dict | list):
        _check_each(key, stated, design.controls)
    if stated is not None and min(for_channel(stated, name, names) for name in names) <= 0:
        raise KeyProblem(key, "it must be above zero; to turn the trips off, set board.trip_after to 0")


def _check_each(key: Key, setting: Any, channels: Mapping[str, Converter]) -> None:
    """A setting given by name or as a list covers every channel, in that channel's unit."""
    if setting is None:
        return
    for name in setting if isinstance(setting, dict) else ():
        check_known(key, name, channels, "one of its channels")
    if isinstance(setting, dict | list) and len(setting) != len(channels):
        raise KeyProblem(key, f"give one value for all, or one for each of {', '.join(channels)}")
    units = {channel.unit for channel in channels.values()}
    for name, channel in channels.items():
        value = for_channel(setting, name, list(channels))
        if isinstance(setting, dict | list) or getattr(value, "unit", "") not in units:
            check_unit(key, value, channel.unit)


def _check_cutoff(design: DesignFile, key: Key, cutoff: float | None) -> None:
    nyquist = 0.5 / design.timing.update
    if cutoff is not None and not 1e-6 * nyquist < cutoff < nyquist:
        raise KeyProblem(
            key,
            f"{show(cutoff, 'Hz')} does not suit a timing.update of {show(design.timing.update, 's')}; keep "
            f"it between {show(1e-6 * nyquist, 'Hz')} and half the update rate, {show(nyquist, 'Hz')}",
        )


def _check_excitation(design: DesignFile) -> None:
    excitation = design.excitation
    _check_each(("excitation", "rms"), excitation.rms, design.actuators)
    _check_each(("excitation", "centre"), excitation.centre, design.actuators)
    _check_cutoff(design, ("excitation", "cutoff"), excitation.cutoff)
    for name in design.actuators if excitation.rms is not None else ():
        if for_channel(excitation.rms or 0.0, name, list(design.actuators)) <= 0:
            message = f"the input {name} would never vary, so nothing could be learned; set it above zero"
            raise KeyProblem(("excitation", "rms"), message)


def _check_disturbance(design: DesignFile, key: Key, part: Part) -> None:
    for section, name, channels, what in (
        ("actuator", part.actuator, design.actuators, "an actuator"),
        ("sensor", part.sensor, design.sensors, "a sensor"),
    ):
        if name is not None:
            check_known((*key, section), name, channels, what)
            check_unit((*key, part.kind), part.size, channels[name].unit)
    _check_cutoff(design, (*key, "cutoff"), part.cutoff)
    _check_cutoff(design, (*key, "lowest"), part.lowest)
    lowest, highest = part.band(design.timing.update)
    if part.kind == "pink" and lowest >= highest:
        message = f"{show(lowest, 'Hz')} is not below the cutoff, {show(highest, 'Hz')}; set it lower"
        raise KeyProblem((*key, "lowest"), message)


def _check_task(design: DesignFile, key: Key, task: Task) -> None:
    controls = design.controls
    _check_each((*key, "constant"), task.constant, controls)
    _check_each((*key, "expression"), task.expression, controls)
    for name in controls if task.expression is not None else ():
        with at(*key, "expression"):
            parse_expression(for_channel(task.expression or "", name, list(controls)), ["i", "t"])
    if task.noise is not None:
        _check_each((*key, "noise", "peak"), task.noise.peak, controls)
        _check_each((*key, "noise", "centre"), task.noise.centre, controls)
        _check_cutoff(design, (*key, "noise", "cutoff"), task.noise.cutoff)
        if task.samples is not None and task.samples < 40:
            raise KeyProblem((*key, "samples"), "filtered noise needs more; give at least 40")


def _check_run(design: DesignFile) -> None:
    if design.run.task is not None:
        check_known(("run", "task"), design.run.task, design.tasks, "a task")
    _check_each(("run", "stable_below"), design.run.stable_below, design.controls)
    start, scored, end = design.run_updates
    if end > MAX_UPDATES:
        message = f"{end:.3g} updates are over the limit of {MAX_UPDATES:,}; shorten the run"
        raise KeyProblem(("run", "duration"), message)
    for key, update in (("score_from", scored), ("control_on", start)):
        if update >= end:
            times = [show(count * design.timing.update, "s") for count in (update, end)]
            message = f"{times[0]} is not before the end, {times[1]}; lower it, or raise run.duration"
            raise KeyProblem(("run", key), message)

"""The report of one closed-loop run, and the files that go with it."""

import math
from dataclasses import replace

from codesign.data import csv_chunks
from codesign.datapath.graph import Delay, InputPort, Node, Product, Sum, Weight, Within
from codesign.datapath.program import Program
from codesign.datapath.rounding import rounding_bounds
from codesign.design import Design
from codesign.design.converters import common_unit
from codesign.files import Content
from codesign.gateware.rings import rings_of
from codesign.law import Model, model_text
from codesign.report import run_figures
from codesign.report.error_report import error_section
from codesign.report.lock_report import lock_picture, sweep_pictures
from codesign.report.loop_report import loop_sections, margins_in_brief
from codesign.report.page import Code, Opening, Part, Picture, Section, Table, page
from codesign.report.rounding import rounding_table
from codesign.report.run_summary import LIMITS, score_rows
from codesign.report.summary import equations, error_text, model_rows
from codesign.sim.lock_score import lock_states
from codesign.sim.score import score
from codesign.study.simulation import Result, Uncontrolled
from codesign.units import show

_RUN_FILES = ("report.html", "model.yaml", "trace.csv")
_LEARNED_MODEL_FILE = "learned.model.yaml"


def run_file_names(design: Design) -> list[str]:
    """What `run_files` will hold, known before the run."""
    return [*_RUN_FILES, _LEARNED_MODEL_FILE] if design.core.adapt else list(_RUN_FILES)


def run_files(result: Result) -> dict[str, Content]:
    contents = run_report(result), model_text(result.model), csv_chunks(result.trace.columns())
    files: dict[str, Content] = dict(zip(_RUN_FILES, contents, strict=True))
    if result.learned_model is not None:
        files[_LEARNED_MODEL_FILE] = model_text(result.learned_model)
    return files


def run_report(result: Result) -> str:
    model, program = result.model, result.replayed()
    warnings = list(dict.fromkeys((*result.score.warnings, *model.training.warnings)))
    has_rows = len(result.trace) > 1
    picture = _overview(result) if has_rows else None
    opening = Opening(_verdict(result), result.score.stable, picture, warnings)
    sections = [
        Section("The run in figures", [Table((), score_rows(result, explained=False))]),
        *_sweep_section(result),
        _error_section(result),
        *loop_sections(model, result.working_points, _analysed_plant(result)),
        *(_pictures(result) if has_rows else []),
        Section("The controller", _model_parts(model, is_stable=result.score.stable)),
        Section("The loop's delay", [_delay_table(result)]),
        Section("What fixed point costs", _fixed_point_parts(result, program)),
        Section("Signals of the core", [_signal_table(result, program)] if len(result.trace) else []),
    ]
    title = f"{model.design.name}: {model.method} control, task {result.task}"
    return page(title, result.origin, opening, sections)


def _sweep_section(result: Result) -> list[Section]:
    if not ((lock := result.model.law.lock) and (settings := result.model.design.lock)):
        return []
    return [Section("The sweep", [*sweep_pictures(result.trace, settings, lock_states(result.trace, lock))])]


def _overview(result: Result) -> Picture:
    if (lock := result.model.law.lock) and (settings := result.model.design.lock):
        return lock_picture(result.trace, settings, lock_states(result.trace, lock))
    if result.has_many_sites:
        return Picture(
            run_figures.space_time(result.trace), "A row for each site. Control starts at the line."
        )
    caption = "The whole run, and close up around the switch-on (dotted). The target is dashed."
    return Picture(run_figures.time_series(result.trace), caption)


def _analysed_plant(result: Result) -> str:
    if result.dynamics is None:
        return "the design's equations and timing (not on the board)"
    return "the twin" if result.dynamics.is_twin else "the plant"


def _error_section(result: Result) -> Section:
    spectra, known = result.spectra
    source = {
        Uncontrolled.SIMULATED: "Without control, it is the same run with the actuators at rest.",
        Uncontrolled.ESTIMATED: (
            "The plant was not run without control, so that error is estimated through the loop's "
            f"sensitivity, as found on {_analysed_plant(result)}."
        ),
        Uncontrolled.UNKNOWN: "The error without control is unknown, since the loop's sensitivity is.",
    }[known]
    return error_section(result.model.design, result.budget, spectra, source)


def _verdict(result: Result) -> str:
    controls, outcome = result.model.design.controls, result.score
    if outcome.fault:
        return f"The guard tripped and the actuators rested, since {outcome.fault}."
    if not outcome.stable:
        return "Not stable: the controller did not hold the plant on its target."
    if lock := outcome.lock:
        error = _error(result, lock.rmse)
        return f"In lock for {lock.share:.1%} of the time, with an RMS error there of {error}."
    errors = [f"{show(rmse, controls[n].unit)} in {n}" for n, rmse in outcome.rmse_by_control.items()]
    if result.has_many_sites:
        errors = [f"{_error(result, outcome.rmse)} over {len(controls)} controlled variables"]
    sentences = [
        f"Stable, with an RMS error of {' and '.join(errors)}.",
        f"It is limited by {LIMITS[result.budget.limited_by]}." if result.budget else "",
        margins_in_brief(result.working_points),
    ]
    return " ".join(filter(None, sentences))


def _model_parts(model: Model, *, is_stable: bool) -> list[Part]:
    if not is_stable:  # This run belies what training expected.
        model = replace(model, training=replace(model.training, expected_rmse={}, margins=None))
    parts: list[Part] = [Code("\n".join(equations(model))), "In SI units; [n] is n samples ago."]
    parts += [Table((), model_rows(model), "As found in training."), *model.training.notes]
    if model.training.ranking:
        chosen = {str(term) for term in (*model.input_terms, *model.terms)}
        figure = run_figures.selection_curve(model.training.ranking, chosen)
        parts.append(Picture(figure, "Terms in the order in which they were picked. Lower is better."))
    return parts


def _pictures(result: Result) -> list[Section]:
    trace = result.trace
    portrait = run_figures.portrait(trace, result.free_run())
    series = [] if result.has_many_sites else [run_figures.error_series(trace)]
    sections = [
        Section("Error", [Picture(figure, "The sensor's reading less its target.") for figure in series]),
        Section("Phase portrait", [Picture(portrait, "The plant left to itself, and the controlled orbit.")]),
    ]
    if states := run_figures.state_series(trace):
        sections.append(
            Section("Hidden states", [Picture(states, "The plant's other states, as simulated.")])
        )
    if trace.learned is not None:
        without = result.rerun("fast", adapt=False)
        figure = run_figures.learning_series(trace, without, result.model)
        parts: list[Part] = [
            Picture(figure, "Each weight's change is shown times its feature's RMS in training.")
        ]
        if without is not None:
            errors = (_error(result, rmse) for rmse in (result.score.rmse, score(without, result.model).rmse))
            parts.append("The RMS error is {} with learning, and {} without.".format(*errors))
        sections.append(Section("Learning on the chip", parts))
    return sections


def _error(result: Result, value: float) -> str:
    return error_text(value, common_unit(result.model.design.controls.values()))


def _delay_table(result: Result) -> Table:
    design, core = result.model.design, result.core
    timing, sensors, actuators = design.timing, design.sensors.values(), design.actuators.values()
    parts = {
        "Anti-aliasing filter (time constant)": max(
            1 / (2 * math.pi * s.filter) if s.filter else 0 for s in sensors
        ),
        "Age of a free-running ADC's sample (mean)": max(_mean_age(s.rate, timing.update) for s in sensors),
        "ADC": timing.adc_latency,
        f"Core: {core.latency_clocks} clocks at {show(timing.clock, 'Hz')}": core.latency_clocks
        / timing.clock,
        "DAC": timing.dac_latency,
        "DAC settling (time constant)": max(actuator.settling for actuator in actuators),
        "Driver's lag (time constant)": max(actuator.lag for actuator in actuators),
    }
    parts = {name: delay for name, delay in parts.items() if delay} | {"Total": sum(parts.values())}
    rows = [(name, show(delay, "s"), f"{delay / timing.update:.1%}") for name, delay in parts.items()]
    return Table(
        ("Part", "Delay", "Share of the period"), rows, "Holding each command adds half a period on average."
    )


def _mean_age(rate: float | None, period: float) -> float:
    locked = rate is None or math.isclose(rate * period, round(rate * period), rel_tol=1e-9)
    return 0.0 if locked or rate is None else 0.5 / rate


def _fixed_point_parts(result: Result, program: Program) -> list[Part]:
    parts: list[Part] = []
    other = result.rerun("fast" if result.engine == "float" else "float")
    if other is not None:
        errors = [result.score.rmse, score(other, result.model).rmse]
        fixed, exact = errors[::-1] if result.engine == "float" else errors
        bits = result.model.design.core.word_bits
        rows = [
            (f"Fixed point, {bits} bits", _error(result, fixed)),
            ("Floating point", _error(result, exact)),
        ]
        rows += (
            [("Difference", f"{fixed / exact - 1:+.1%}")]
            if exact > 0 and math.isfinite(fixed / exact)
            else []
        )
        parts.append(Table(("Arithmetic", "RMS error"), rows, "The same converters, delay and noise."))
    if len(result.trace):
        datapath = result.core.datapath
        parts.append(rounding_table(datapath, rounding_bounds(datapath, program.range_used)))
    return parts


def _signal_table(result: Result, program: Program) -> Table:
    def row(node: Node) -> tuple[str, ...]:
        low, high = program.range_used(node)
        ends = sorted(code * node.step + 0.0 for code in (low, high))
        used = f"{ends[0]:.4g}" if low == high else f"{ends[0]:.4g} to {ends[1]:.4g}"
        share = f"{max(-low, high) / -node.format.lowest:.0%}"
        overflow = "saturates" if isinstance(node, Sum) and node.saturates else "cannot overflow"
        word = str(node.format) + ("" if node.scale == 1 else f" × {node.scale:.5g}")
        return node.name, node.meaning, word, used, share, overflow, str(program.saturations(node))

    in_memory = {delay for ring in rings_of(result.core.datapath) for delay in ring.delays[:-1]}
    nodes = [
        node
        for node in result.core.datapath.nodes
        if node not in in_memory
        and not isinstance(node, InputPort | Within)
        and not (isinstance(node, Product) and node.accumulated)
    ]
    return Table(
        ("Signal", "Holds", "Format", "Range used", "Of its word", "For any input", "Saturations"),
        [
            row(node)
            for node in sorted(nodes, key=lambda node: (isinstance(node, Weight), isinstance(node, Delay)))
        ],
        "Weights turn their operand's code into DAC codes. Their products and sums are exact.",
    )

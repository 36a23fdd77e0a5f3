"""The product's error over an expert's LQG, on loops where a PID is the wrong structure. All is simulated.

    python tools/benchmark_lqg.py [LOOP ...] [--from equations|recording|both|response|tune]

A run has 8,000 updates, the first 12 with `enable` low, and its error is the RMS of reading less target from
update 2,000. The controller runs as its fixed-point datapath, in the loop of `lab_loop.py`. The LQG is that
of `lab_lqg.py`, and meets the same noise. A loop that is lost, tripped or refused counts 100.

A recording has 8,000 rows with noise on every actuator, in open loop, or under a gentle LQG if the plant is
unstable. `tune` drives a stable plant as a function, for at most `--budget` updates. A response has 601
points with 1 % noise, and each sensor's noise spectrum in 4,000 lines of 16 averages. In these cases the
design has no equations, disturbances or dead time.
"""

import argparse
import math
import time
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
from lab_loop import LiveLoop, Loop, Run, excitation, is_enabled, load_loop, loop_names, run
from lab_lqg import lqg_control, tuned_lqg
from lab_plant import Stream

import codesign
from codesign.datapath.build import build_datapath
from codesign.datapath.graph import Product
from codesign.errors import CodesignError
from codesign.law import Model

SOURCES = ("equations", "recording")
BUDGET = 30_000
LOST = 100.0
#: The true error may be this many times `expected_rmse` without a warning.
_PROMISE_KEPT = 1.5


class Score(NamedTuple):
    error: float
    #: Over the LQG's error, or `LOST`.
    ratio: float
    #: Over `expected_rmse`; not a number if none was given.
    over_expected: float
    #: Why the loop counts as lost, or None.
    lost: str | None


def run_rival(loop: Loop, seed: int = 0) -> Run:
    return run(loop, lqg_control(loop, tuned_lqg(loop).tuning), seed)


def run_model(loop: Loop, model: Model, seed: int = 0) -> tuple[Run, str | None]:
    """The run, and the cause if the guard tripped."""
    controller, targets = codesign.Controller(model), loop.targets(model.lookahead)

    def control(update: int, readings: np.ndarray) -> np.ndarray:
        return controller.step(readings, targets[update], is_enabled(update))

    return run(loop, control, seed), controller.fault


def score(loop: Loop, model: Model, seed: int = 0) -> Score:
    result, fault = run_model(loop, model, seed)
    lost = fault or ("the plant escaped" if result.lost else None)
    ratio = LOST if lost else result.error / run_rival(loop, seed).error
    return Score(result.error, ratio, result.error / model.training.expected_rmse.get("job", math.nan), lost)


def recording(loop: Loop, seed: int = 0) -> dict[str, np.ndarray]:
    """Columns by channel."""
    noise = excitation(loop, seed)
    if loop.is_stable:
        result = run(loop, lambda update, _: loop.centre + noise[update], seed, Stream.RECORDING)
    else:
        # Its own commands are about half the size of the noise, which the best LQG's would drown.
        gentle = tuned_lqg(loop, float(min(loop.swing / loop.dacs.span)))
        result = run(loop, lqg_control(loop, gentle.tuning, noise), seed, Stream.RECORDING)
    if result.lost:
        raise RuntimeError(f"{loop.name} was lost while it was recorded; lower its excitation.rms")
    columns = np.hstack([result.commands, result.readings]).T
    return dict(zip(loop.dacs.names + loop.adcs.names, columns, strict=True))


def response(loop: Loop, seed: int = 0) -> codesign.FrequencyResponse:
    rng, hertz = np.random.default_rng(seed), np.geomspace(1e-4, 0.5, 601) / loop.period
    values, lines = loop.response(hertz), np.arange(1, 4001) / 8000 / loop.period
    values *= 1 + 0.01 * (rng.standard_normal(values.shape) + 1j * rng.standard_normal(values.shape))
    densities = loop.noise_density(lines).T
    densities *= np.sqrt(rng.gamma(16, 1 / 16, densities.shape))
    noise = tuple(codesign.NoiseSpectrum(lines, density) for density in densities)
    return codesign.FrequencyResponse(
        hertz, values, tuple(loop.dacs.names), tuple(loop.adcs.names), noise=noise
    )


def design_and_data(loop: Loop, source: str, seed: int = 0) -> tuple[codesign.Design, Any]:
    """What a user has, as the first arguments of `codesign.train`."""
    if source == "equations":
        return codesign.load_design(loop.document), []
    data = response(loop, seed) if source == "response" else [recording(loop, seed)]
    return codesign.load_design(loop.without_plant()), data


def designed(loop: Loop, source: str, controller: str = "auto", seed: int = 0, budget: int = BUDGET) -> Model:
    if source != "tune":
        return codesign.train(*design_and_data(loop, source, seed), controller=controller, seed=seed)
    plant = LiveLoop(loop, seed)

    def step(commands: np.ndarray) -> np.ndarray:
        if plant.updates >= budget or not np.all((loop.dacs.low <= commands) & (commands <= loop.dacs.high)):
            raise RuntimeError(f"{loop.name} was sent {commands} at update {plant.updates}")
        return plant.step(commands)

    design = codesign.load_design(loop.without_plant(), {"controller.method": controller})
    return codesign.tune(design, step, budget=budget, reset=plant.reset, seed=seed, real_time=False)


def benchmark(loops: list[Loop], source: str, options: argparse.Namespace) -> None:
    print(f"\n{options.controller} from {source}")
    print(f"{'loop':10}  over LQG   peak  LQG's  true/expected  warned  products  states   CPU s")
    ratios, warned, broken = [], 0, 0
    for loop in loops:
        if source == "tune" and not loop.is_stable:
            continue
        tuned_lqg(loop)  # The rival's tuning is not timed.
        began = time.process_time()
        try:
            model = designed(loop, source, options.controller, options.seed, options.budget)
        except CodesignError as error:
            print(f"{loop.name:10}refused: {error}", flush=True)
            ratios.append(LOST)
            continue
        seconds, facts = time.process_time() - began, model.training
        result = score(loop, model, options.seed)
        ratios.append(result.ratio)
        warned += bool(facts.warnings)
        broken += not facts.warnings and not result.over_expected <= _PROMISE_KEPT
        print(row(loop, model, result, seconds), flush=True)
        if options.verbose:
            for label, texts in ("note", facts.notes), ("warning", facts.warnings):
                print("".join(f"    {label}: {text}\n" for text in texts), end="", flush=True)
    if ratios:
        print(f"geometric mean {geometric_mean(ratios):.3g}, worst {max(ratios):.3g}")
        print(f"of {len(ratios)}, {warned} warned, and {broken} broke the promise without a warning")


def row(loop: Loop, model: Model, result: Score, seconds: float) -> str:
    margins, state = model.training.margins, model.law.state
    products = sum(isinstance(node, Product) for node in build_datapath(model).nodes)
    return (
        f"{loop.name:10}{result.ratio:10.2f}{margins.peak_sensitivity if margins else math.nan:7.2f}"
        f"{tuned_lqg(loop).peak_sensitivity:7.2f}{result.over_expected:15.2f}"
        f"{'yes' if model.training.warnings else 'no':>8}{products:10}{len(state.a) if state else 0:8}"
        f"{seconds:8.1f}{f'  lost: {result.lost}' if result.lost else ''}"
    )


def show_rivals(loops: list[Loop], seed: int) -> None:
    headings = "error", "steady", "effort", "peak", "price", "distrust", "input noise"
    print(f"{'loop':10}" + "".join(f"{heading:>12}" for heading in headings))
    for loop in loops:
        tuning, *steady = tuned_lqg(loop)
        figures = run_rival(loop, seed).error, *steady, *(10**power for power in tuning)
        print(f"{loop.name:10}" + "".join(f"{figure:12.3g}" for figure in figures), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("loops", nargs="*", metavar="LOOP", help="by default, all")
    parser.add_argument("--held-out", action="store_true", help="the loops that are kept for a final test")
    parser.add_argument(
        "--from", dest="source", choices=[*SOURCES, "both", "response", "tune"], default="both"
    )
    parser.add_argument("--controller", default="auto")
    parser.add_argument("--seed", type=int, default=0, help="of the training, the recording and the run")
    parser.add_argument("--budget", type=int, default=BUDGET, help="the updates that tune may spend")
    parser.add_argument("--verbose", action="store_true", help="print each model's notes and warnings")
    parser.add_argument("--rivals", action="store_true", help="print the LQGs and their errors, and stop")
    options = parser.parse_args()
    names = loop_names(held_out=options.held_out)
    for name in set(options.loops).difference(names):
        parser.error(f"there is no loop {name}; choose from {', '.join(names)}")
    loops = [load_loop(name, held_out=options.held_out) for name in options.loops or names]
    if options.rivals:
        show_rivals(loops, options.seed)
    else:
        for source in SOURCES if options.source == "both" else [options.source]:
            benchmark(loops, source, options)


if __name__ == "__main__":
    main()

"""The automatic design against a two-step controller on every monomial up to cubic, on several plants.

python tools/benchmark_auto.py [DESIGN ...] [--seed N]
python tools/benchmark_auto.py --reference      five seeds on the double-scroll circuit, in mV

The baseline gets its best gain for each task; an automatic design has one gain for all. Errors are simulated,
in noise floors of the sensor.
"""

import argparse
import math
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

import codesign
from codesign import Design, Model

BUILT_IN = ["double-scroll", "lorenz", "chua", "duffing", "two-tanks"]
PLANTS = sorted(map(str, (Path(__file__).parent / "plants").glob("*.yaml")))
GAINS = (-0.3, 0.0, 0.3, 0.5, 0.7, 0.9)


def cubic_baseline(design: Design, seed: int) -> Model:
    factors = [f"{name}{lag}" for name in design.sensors for lag in ("", "[1]")]
    terms = ["1", *(f"{name}[1]" for name in design.actuators)]
    terms += [
        "*".join(term) for degree in (1, 2, 3) for term in combinations_with_replacement(factors, degree)
    ]
    return codesign.train(design.with_settings({"controller.terms": terms}), controller="two-step", seed=seed)


def errors(model: Model, seed: int) -> np.ndarray:
    """One for each task."""
    floor = np.mean([sensor.noise_floor for sensor in model.design.controls.values()])
    runs = [codesign.simulate(model, task, engine="fast", seed=seed) for task in model.design.tasks]
    return np.array([run.score.rmse / floor if run.trace.escaped_at is None else math.inf for run in runs])


def captures(model: Model) -> int:
    """From how many of 100 points on the double scroll's attractor control takes hold within 2.5 ms."""
    count = 0
    for start in np.linspace(2e-3, 30e-3, 100).tolist():
        times = {"run.control_on": start, "run.score_from": start + 2.5e-3, "run.duration": start + 4e-3}
        count += (
            codesign.simulate(model, design=model.design.with_settings(times), engine="fast").score.rmse
            < 3e-3
        )
    return count


def reference() -> None:
    design = codesign.load_design()
    print("| Seed | Multipliers | Clocks |", " | ".join(design.tasks), "| Captures |\n" + "|---" * 7 + "|")
    for seed in range(5):
        model = codesign.train(design, seed=seed)
        cells = [f"{1e3 * design.sensors['V1'].noise_floor * error:.2f}" for error in errors(model, seed)]
        core = codesign.build_core(model)
        print_row(seed, core.multipliers, core.latency_clocks, *cells, f"{captures(model)} of 100")


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("designs", nargs="*", default=BUILT_IN + PLANTS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--reference", action="store_true")
    options = parser.parse_args()
    if options.reference:
        reference()
        return
    print("| Plant | Tasks | Cubic two-step | `auto` | `auto`, one recording |\n|---|---|---|---|---|")
    for source in options.designs:
        design = codesign.load_design(source)
        baseline, seed = cubic_baseline(design, options.seed), options.seed
        figures = (
            np.min([errors(baseline.with_gain(gain), seed) for gain in GAINS], axis=0),
            errors(codesign.train(design, seed=seed), seed),
            errors(codesign.train(design, codesign.record(design, seed=seed), seed=seed), seed),
        )
        cells = [", ".join(f"{error:.3g}" for error in row) for row in figures]
        print_row(Path(source).stem, ", ".join(design.tasks), *cells)


if __name__ == "__main__":
    main()

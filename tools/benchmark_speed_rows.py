"""The rows of benchmark_speed.py, which runs this file for each. Each imports what it needs.

A row is timed as a whole process, unless it marks a part as `timed`.
"""

import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from urllib.request import ProxyHandler, build_opener

INPUTS = Path(os.environ.get("BENCHMARK_INPUTS", ""))
#: The paper's two-step controller for the double scroll.
MODEL = str(Path(os.environ.get("BENCHMARK_TREE", ""), "models", "double-scroll.model.yaml"))
COMMAND = sys.executable, "-m", "codesign"
STEPS, C_STEPS, POLLS, TERMS, LAGS, DESIGNS = 100_000, 5_000_000, 100, 20, 4, 100
#: A resonance at 10 rad/s, under a PI controller.
LINEAR = {
    "plant": {"equations": {"y": "v", "v": "100*(u - y) - 8*v"}},
    "sensors": {"y": {"range": [-2, 2], "bits": 14, "noise": 0.001}},
    "actuators": {"u": {"range": [-5, 5], "bits": 16}},
    "timing": {"update": 0.01, "clock": 1e6},
    "excitation": {"rms": 0.3, "cutoff": 10, "samples": 4000},
    "controller": {"controls": ["y"]},
    "tasks": {"sine": {"expression": "sin(2*pi*i/500)", "samples": 500}},
    "run": {"control_on": 1, "score_from": 10, "duration": 1000},
}


class Row(NamedTuple):
    what: str
    work: Callable[[], object]
    #: The time is divided by this.
    repeats: int = 1
    peer_name: str = ""
    peer: Callable[[], object] | None = None
    #: Makes its input files.
    prepare: Callable[[], object] | None = None
    is_cold: bool = False


@contextmanager
def timed() -> Iterator[None]:
    start = time.process_time()
    yield
    Path("seconds").write_text(str(time.process_time() - start))


def command(line: str, **options: Any) -> Row:
    arguments = [word.format(model=MODEL, inputs=INPUTS) for word in line.split()]
    return Row(line, partial(subprocess.run, [*COMMAND, *arguments], check=True), **options)


def on_a_recording(line: str, rows: int) -> Row:
    return command(line.replace("FILE", f"{{inputs}}/{rows}.csv"), prepare=partial(recording, rows))


def recording(rows: int) -> Path:
    """The double scroll's, as a file. Beyond a million rows it repeats."""
    if not (path := INPUTS / f"{rows}.csv").exists():
        import numpy as np

        import codesign

        design = codesign.load_design(settings={"excitation.samples": min(rows, 1_000_000)})
        made = codesign.record(design, seed=7)
        columns = [
            np.arange(rows) * float(design.timing.update),
            *(np.resize(made.channels[n], rows) for n in ("V1", "V2", "u")),
        ]
        np.savetxt(path, np.column_stack(columns), "%.10g", ",", header="time,V1,V2,u", comments="")
    return path


def train(source: Any, *, recorded: bool = False, **options: Any) -> None:
    import codesign

    design = codesign.load_design(source)
    data = [codesign.record(design)] if recorded else []
    with timed():
        codesign.train(design, data, **options)


def simulate(engine: str) -> None:
    import codesign

    model = codesign.load_model(MODEL)
    codesign.simulate(model, engine="fast" if engine == "myhdl" else engine)
    with timed():
        codesign.simulate(model, engine=engine)


def with_solve_ivp(runs: int = 1) -> None:
    """The same loop, restarted at each sample and at each command's arrival."""
    import numpy as np
    from scipy.integrate import solve_ivp

    import codesign

    model = codesign.load_model(MODEL)
    design, controller, table = (
        model.design,
        codesign.Controller(model),
        codesign.simulate(model, engine="fast").trace.table,
    )
    assert design.plant
    rn, c1, c2, inductance, rm, rd, ir, alpha, vd = map(float, design.plant.parameters.values())
    period, lag, (on, _, updates) = (
        float(design.timing.update),
        float(design.actuators["u"].lag),
        design.run_updates,
    )
    delay, noise = (
        design.timing.adc_latency + design.timing.dac_latency,
        np.random.default_rng(0).normal(0, 1e-3, (updates, 2)),
    )

    def slopes(now: float, state: np.ndarray, start: float, level: float) -> list[float]:
        v1, v2, current = state.tolist()
        u = level + (start - level) * math.exp(-now / lag)
        g = (v1 - v2) / rd + 2 * ir * math.sinh(max(min(alpha * (v1 - v2) / vd, 700), -700))
        return [(v1 / rn - g + u) / c1, (g - current) / c2, (v2 - rm * current) / inductance]

    def advanced(state: np.ndarray, first: float, last: float) -> np.ndarray:
        return solve_ivp(slopes, (first, last), state, rtol=1e-6, atol=1e-9, args=(start, level)).y[:, -1]

    state, start, level, began = (
        np.array(list(design.plant.initial.values()), float),
        0.0,
        0.0,
        time.process_time(),
    )
    for update in range(updates):
        target = table[(update + controller.lookahead) % len(table)]
        (wanted,) = controller.step(state[:2] + noise[update], target, update >= on).tolist()
        state = advanced(state, period - delay, period)
        start, level = level + (start - level) * math.exp(-period / lag), wanted
        state = advanced(state, 0.0, period - delay)
    Path("seconds").write_text(str(runs * (time.process_time() - began)))


def linear_run() -> None:
    import codesign

    model = codesign.train(codesign.load_design(LINEAR), controller="pid")
    with timed():
        codesign.simulate(model, engine="fast")


def with_python_control() -> None:
    """A like loop, with no converters, limits or noise."""
    import control
    import numpy as np

    plant, times = control.c2d(control.tf(100, [1, 8, 100]), 0.01), np.arange(100_000) * 0.01
    with timed():
        loop = control.feedback(plant * control.tf([0.52, -0.5], [1, -1], 0.01))
        control.forced_response(loop, times, np.sin(2 * np.pi * times / 5))


def stable_system(order: int, channels: int) -> tuple[Any, Any, Any]:
    """Its a, b and c."""
    import numpy as np

    random = np.random.default_rng(0)
    a, b, c = (random.normal(size=shape) for shape in ((order, order), (order, channels), (channels, order)))
    return 0.95 * a / abs(np.linalg.eigvals(a)).max(), b, c


def lqg_gains() -> None:
    import numpy as np
    import scipy.linalg  # noqa: F401

    from codesign.linear.innovation import InnovationModel
    from codesign.linear.lqg import kalman_gain, regulator

    (a, b, c), eye, zeros = stable_system(20, 2), np.eye(2), np.zeros(2)
    model = InnovationModel(a, b, c, 0 * b, np.zeros(20), eye, (0, 0), zeros, zeros)
    with timed():
        for _ in range(DESIGNS):
            regulator(model, eye, 1.0), kalman_gain(model, 1.0, 0.0)


def with_dlqr_and_dlqe() -> None:
    import control
    import numpy as np

    (a, b, c), eye = stable_system(20, 2), np.eye(2)
    with timed():
        for _ in range(DESIGNS):
            control.dlqr(a, b, c.T @ c, eye), control.dlqe(a, b, c, eye, eye)


def margins() -> None:
    import numpy as np

    from codesign.linear.margins import Loop
    from codesign.linear.system import StateSpace

    system, band = StateSpace(*stable_system(10, 1), np.zeros((1, 1))), np.geomspace(1e-3, 0.5, 400)
    with timed():
        for _ in range(DESIGNS):
            gain = system.response(band)
            _ = Loop(np.zeros(1), {}, band, gain, 1 / (1 + gain)).margins


def with_stability_margins() -> None:
    import control
    import numpy as np

    system, band = control.ss(*stable_system(10, 1), 0, dt=1), 2 * np.pi * np.geomspace(1e-3, 0.5, 400)
    with timed():
        for _ in range(DESIGNS):
            gain = control.frd(system, band, smooth=True)
            control.stability_margins(gain), control.disk_margins(system, band)


def steps() -> None:
    import codesign

    model = codesign.load_model(MODEL)
    controller, trace = codesign.Controller(model), codesign.simulate(model, engine="fast").trace
    readings = zip(*(trace.recording.channels[name].tolist() for name in model.design.sensors), strict=True)
    rows = list(zip(readings, trace.targets.tolist(), strict=True))[-STEPS // 10 :] * 10
    controller.step(*rows[0])
    with timed():
        for reading, target in rows:
            controller.step(reading, target)


def with_simple_pid() -> None:
    from simple_pid import PID

    pid = PID(1.0, 0.1, 0.05, sample_time=None, output_limits=(-1, 1))
    with timed():
        for _ in range(STEPS):
            pid(0.1, dt=0.01)


def c_steps() -> None:
    import codesign

    codesign.convert(codesign.load_model(MODEL), ".")
    Path("main.c").write_text(f"""#include <stdio.h>
#include <time.h>
#include "ngrc_core.h"
int main(void) {{
  static ngrc_state state;
  int32_t sensors[2] = {{2048, 2048}}, targets[1] = {{0}}, commands[1];
  ngrc_reset(&state);
  clock_t start = clock();
  for (int i = 0; i < {C_STEPS}; i++) {{
    sensors[0] = 2048 + i % 5;
    ngrc_step(&state, sensors, targets, 1, commands);
  }}
  printf("%g", (double)(clock() - start) / CLOCKS_PER_SEC);
}}
""")
    subprocess.run([os.environ.get("CC", "cc"), "-O2", "main.c", "ngrc_core.c", "-o", "main"], check=True)
    Path("seconds").write_bytes(subprocess.check_output("./main"))


def read(rows: int) -> None:
    from codesign import read_recordings

    with timed():
        read_recordings(recording(rows), "u", ["V1", "V2"])


def with_pandas(rows: int) -> None:
    import pandas

    with timed():
        pandas.read_csv(recording(rows))


def oscillator(rows: int) -> tuple[Any, Any]:
    """No polynomial describes it exactly, so that many terms matter."""
    import numpy as np

    random = np.random.default_rng(0)
    u, y = random.uniform(-1, 1, rows), random.normal(0, 0.01, rows)
    for k in range(2, rows):
        y[k] += 1.1 * np.sin(y[k - 1]) - 0.6 * y[k - 2] + 0.4 * u[k - 1] + 0.2 * u[k - 2] * np.exp(-y[k - 1])
    return u, y


def select(rows: int) -> None:
    import numpy as np

    from codesign.design import Name, Term
    from codesign.learn.candidates import Candidates, lagged
    from codesign.learn.frols import frols

    is_release = not Path(os.environ["BENCHMARK_TREE"], "codesign", "law").exists()
    regression_rows = import_module(f"codesign.{'learn' if is_release else 'law'}.features").regression_rows
    u, y = oscillator(rows)
    with timed():
        terms = Candidates(factors=lagged(["y", "u"], 1, LAGS), degree=3).terms()
        columns, outputs = regression_rows([{"u": u, "y": y}], terms, [Term((Name("y"),))], rows)
        np.linalg.lstsq(columns[:, frols(columns, outputs, TERMS).order], outputs, rcond=None)


def with_sysidentpy(rows: int) -> None:
    """Without its information criterion, which would take many times as long."""
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    u, y = oscillator(rows)
    with timed():
        parts = {"estimator": LeastSquares(), "basis_function": Polynomial(3)}
        FROLS(ylag=LAGS, xlag=LAGS, n_terms=TERMS, order_selection=False, **parts).fit(
            X=u[:, None], y=y[:, None]
        )


def page() -> None:
    """The server's time, with its virtual board, while it is asked for the view as the page asks."""
    import psutil

    line = [*COMMAND, "board", "watch", "--port=sim", "--no-browser", "--model", MODEL]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as watch:
        try:
            address, opener = (
                watch.stdout.readline().strip() if watch.stdout else "",
                build_opener(ProxyHandler({})),
            )
            opener.open(
                address.replace("/?", "/order/switch_on?"), json.dumps({"value": None, "stops": 0}).encode()
            ).close()
            before = sum(psutil.Process(watch.pid).cpu_times()[:2])
            for _ in range(POLLS):
                with opener.open(address.replace("/?", "/view?")) as reply:
                    reply.read()
                time.sleep(0.1)
            Path("seconds").write_text(str(sum(psutil.Process(watch.pid).cpu_times()[:2]) - before))
        finally:
            watch.terminate()


def sweep(runs: int) -> Row:
    line = f"sweep --controller two-step --vary gain=0:0.6:{runs // 10} --vary Rn=3.1k:3.2k:10 --out out"
    return command(line, repeats=runs, peer_name="solve_ivp", peer=partial(with_solve_ivp, runs))


_RUN = "simulate --model {model} --engine fast --out out"
ROWS = {
    "first-run": command("simulate --engine fast --out out", is_cold=True),
    "auto-equations": Row("train(design) for the double scroll", partial(train, "double-scroll")),
    "auto-recording": Row("the same from its recording", partial(train, "double-scroll", recorded=True)),
    "auto-linear": Row("train(design) for a resonance", partial(train, LINEAR)),
    "auto-two-tanks": Row("train(design) for two loops", partial(train, "two-tanks")),
    "two-step": Row(
        "train(design, controller='two-step')", partial(train, "double-scroll", controller="two-step")
    ),
    "run-fast": Row(
        "simulate(model), 16,000 updates", partial(simulate, "fast"), 1, "solve_ivp", with_solve_ivp
    ),
    **{
        f"run-{e}": Row(f"the same on the {e} engine", partial(simulate, e))
        for e in ("float", "verilator", "myhdl")
    },
    "run-linear": Row("100,000 updates of a PID", linear_run, 1, "python-control", with_python_control),
    "lqg": Row("the two gains, for 20 states", lqg_gains, DESIGNS, "python-control", with_dlqr_and_dlqe),
    "margins": Row("of 10 states, at 400 points", margins, DESIGNS, "python-control", with_stability_margins),
    "step": Row("Controller.step", steps, STEPS, "simple-pid", with_simple_pid),
    "step-c": Row("ngrc_step", c_steps, C_STEPS),
    **{
        f"read-{n}": Row(
            "read_recordings", partial(read, n), 1, "pandas", partial(with_pandas, n), partial(recording, n)
        )
        for n in (400_000, 4_000_000)
    },
    **{
        f"select-{n}": Row(
            "20 of 165 terms", partial(select, n), 1, "SysIdentPy", partial(with_sysidentpy, n)
        )
        for n in (5000, 50_000)
    },
    "simulate": command(_RUN),
    "simulate-long": command(f"{_RUN} --set run.duration=16s"),
    "simulate-long-auto": command("simulate --engine fast --out out --set run.duration=16s"),
    **{f"sweep-{runs}": sweep(runs) for runs in (1000, 10_000)},
    **{f"train-{n}": on_a_recording("train --data FILE --out model.yaml", n) for n in (4000, 400_000)},
    **{
        f"identify-{n}": on_a_recording("identify --data FILE --inputs u --sensors V1,V2 --out out", n)
        for n in (4000, 400_000)
    },
    **{f"inspect-{n}": on_a_recording("inspect FILE", n) for n in (4000, 4_000_000)},
    **{f"sites-{n}": command(f"convert lorenz-96 --set sites.ring={n} --out out") for n in (16, 64, 256)},
    "help": command("--help"),
    "new": command("new design"),
    "compare": command("compare --out out"),
    "reproduce": command("reproduce --out out"),
    **{name: command(f"{name} --model {{model}} --out out") for name in ("convert", "quartus")},
    **{name: command(f"{name} --model {{model}}") for name in ("verify", "estimate", "narrow")},
    "prove": command("verify --prove --model {model}"),
    "bitstream": command("bitstream --board ulx3s --model {model} --out out"),
    "board-info": command("board info --port sim"),
    "board-calibrate": command("board calibrate --port sim"),
    "board-record": command("board record --port sim --out recording.csv"),
    "board-run": command("board run --port sim --model {model} --out out"),
    "board-tune": command("board tune --port sim --out model.yaml"),
    "page": Row("a view of board watch, ten a second", page, POLLS),
}

if __name__ == "__main__":
    getattr(ROWS[sys.argv[1]], sys.argv[2])()

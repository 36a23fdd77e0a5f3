"""The manual's tables of hardware cost, for the reference design.

python tools/benchmark_cost.py [core|firmware|programmable] [--only WORD]

Sizes and speeds are estimated with the open stand-ins for Quartus; toggles and errors are simulated.
From an empty cache, a core takes about a minute and a firmware three.
"""

import argparse
from typing import NamedTuple

import codesign
from codesign.board.project.plan import plan_firmware
from codesign.gateware.core import build_core
from codesign.study.cost import core_cost, firmware_cost
from codesign.units import show

HEADER = ("Controller", "`--multipliers`", "Multipliers", "Latency", "LUTs", "Registers", "Fmax", "Toggles")


class Case(NamedTuple):
    controller: str
    multipliers: int | None
    adapt: bool = False
    programmable: bool = False

    @property
    def label(self) -> str:
        flags = [f"--{name}" for name in ("adapt", "programmable") if getattr(self, name)]
        return f"`{' '.join([self.controller, *flags])}`"


CASES = {
    "core": [
        *(Case("two-step", count) for count in (None, 1)),
        Case("linear", None),
        *(Case("auto", count) for count in (None, 1)),
        Case("two-step", None, adapt=True),
    ],
    "firmware": [Case("two-step", None), Case("two-step", None, programmable=True)],
}


def cells(case: Case, *, firmware: bool) -> list[str]:
    settings = {"core.multipliers": case.multipliers, "core.adapt": case.adapt}
    settings["core.programmable"] = case.programmable
    design = codesign.load_design("double-scroll")
    trained = codesign.train(design, controller=case.controller)
    model = trained.on(trained.design.with_settings(settings))
    plan = plan_firmware(model.design).with_model(model) if firmware else None
    core = plan.core if plan else build_core(model)
    cost = firmware_cost(plan) if plan else core_cost(core)
    return [
        case.label,
        str(case.multipliers or "left out"),
        str(cost.resources.multipliers),
        show(core.latency_clocks / design.timing.clock, "s"),
        f"{cost.resources.luts:,}",
        f"{cost.resources.registers:,}",
        "none" if cost.fmax_hz is None else show(cost.fmax_hz, "Hz"),
        f"{cost.toggles.busy:,.0f}",
    ]


def programmable_lines() -> list[str]:
    """The one processor's cost, and each controller's program."""
    lines = ["| Program | Latency | Shortest period | Words to load |", "|---|---|---|---|"]
    for case in (
        *(Case(name, None) for name in ("linear", "two-step", "auto")),
        Case("auto", None, adapt=True),
    ):
        design = codesign.load_design("double-scroll", {"core.programmable": True, "core.adapt": case.adapt})
        core = build_core(codesign.train(design, controller=case.controller))
        clocks = f"{core.latency_clocks} clocks | {core.min_period_clocks} clocks"
        lines.append(f"| {case.label} | {clocks} | {len(core.program):,} |")
    cost = core_cost(core)
    return [*lines, "", f"{cost.resources}, Fmax {cost.fmax_hz and show(cost.fmax_hz, 'Hz')}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", nargs="?", choices=[*CASES, "programmable"], help="default: all")
    parser.add_argument("--only", default="", metavar="WORD", help="rows with this word, as in auto or adapt")
    options = parser.parse_args()
    for table in [options.table] if options.table else [*CASES, "programmable"]:
        if table == "programmable":
            print("", table, "", *programmable_lines(), sep="\n")
            continue
        print(f"\n{table}\n\n| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|")
        for case in CASES[table]:
            if options.only in case.label:
                print(f"| {' | '.join(cells(case, firmware=table == 'firmware'))} |", flush=True)


if __name__ == "__main__":
    main()

"""Processor time and peak memory of each feature, beside a release and beside other tools. It needs a Unix.

python tools/benchmark_speed.py --list
python tools/benchmark_speed.py "step*" "auto*"      rows by name; all of them take about an hour
python tools/benchmark_speed.py --release 3e412c6    a revision or a folder; "" for none
python tools/benchmark_speed.py --work DIR           keeps the compiled code and the inputs for next time

Each figure comes from a process of its own, and a row's sides run one after another. A row that added
to the compiled code is run again. The peers come with the `benchmark` and `test` extras.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from benchmark_speed_rows import ROWS, Row

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "3e412c6"


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        factor, unit = next(
            (f, u) for f, u in ((1, "s"), (1e3, "ms"), (1e6, "µs"), (1e9, "ns")) if self.seconds * f >= 1
        )
        return f"{self.seconds * factor:.3g} {unit}, {self.megabytes:.0f} MB"


def checked_out(release: str, work: Path) -> Path:
    if Path(release, "codesign").is_dir():
        return Path(release).resolve()
    folder = work / f"release-{release}"
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", release], cwd=ROOT)
        folder.mkdir()
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    return folder


def run(name: str, part: str, tree: Path, work: Path, cache: Path) -> Cost | None:
    """Of one part of a row, with the package in `tree`. None if that cannot do it."""
    with tempfile.TemporaryDirectory() as out, (work / "errors.log").open("a") as errors:
        settings = {"PYTHONPATH": tree, "CODESIGN_CACHE": cache, "CODESIGN_CACHE_MODELS": Path(out, "models")}
        settings |= {
            "PYTHONPYCACHEPREFIX": work / "bytecode",
            "BENCHMARK_TREE": tree,
            "BENCHMARK_INPUTS": work,
        }
        environment = (
            os.environ | {"OPENBLAS_NUM_THREADS": "1"} | {key: str(v) for key, v in settings.items()}
        )
        environment["PYTHONPATH"] += os.pathsep + os.environ.get("PYTHONPATH", "")
        # With the prefix, it would have every library compiled from source at each import.
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        line = [sys.executable, str(ROOT / "tools" / "benchmark_speed_rows.py"), name, part]
        process = subprocess.Popen(line, cwd=out, env=environment, stdout=subprocess.DEVNULL, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        own = Path(out, "seconds")
        seconds = float(own.read_text()) if own.exists() else usage.ru_utime + usage.ru_stime
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return None if status else Cost(seconds / ROWS[name].repeats, megabytes)


def measured(name: str, part: str, tree: Path, work: Path) -> Cost | None:
    cache = work / ("cache" if tree == ROOT else "cache-of-release")

    def once() -> Cost | None:
        with tempfile.TemporaryDirectory() as empty:
            return run(name, part, tree, work, Path(empty) if ROWS[name].is_cold else cache)

    def compiled() -> set[Path]:
        """Less the bytecode of generated source, which an empty cache has anew each time."""
        bytecode = (path for path in work.glob("bytecode/**/*.pyc") if path.parent.name != "core")
        return {*cache.glob("kernels/*"), *bytecode}

    before, cost = compiled(), once()
    return cost if compiled() == before else once()


def cells(name: str, row: Row, release: Path | None, work: Path) -> list[object]:
    if row.prepare:
        run(name, "prepare", ROOT, work, work / "cache")
    own, old = measured(name, "work", ROOT, work), release and measured(name, "work", release, work)
    peer = row.peer and measured(name, "peer", ROOT, work)
    ratios = own and old and f"{own.seconds / old.seconds:.2f}, {own.megabytes / old.megabytes:.2f}"
    other = peer and own and f"{row.peer_name}: {peer}; {peer.seconds / own.seconds:.3g} times as long"
    return [name, own or "failed", old or "", ratios or "", other or ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("patterns", nargs="*", default=["*"], metavar="ROW")
    parser.add_argument("--list", action="store_true")
    parser.add_argument("--release", default=RELEASE)
    parser.add_argument("--work", type=Path, metavar="DIR")
    options = parser.parse_args()
    rows = {n: row for n, row in ROWS.items() if any(fnmatchcase(n, each) for each in options.patterns)}
    if not rows:
        parser.error("no row has such a name; see --list")
    if options.list:
        print("\n".join(f"{name:22}{row.what}" for name, row in rows.items()))
        return
    with tempfile.TemporaryDirectory() as scratch:
        work = (options.work or Path(scratch)).resolve()
        work.mkdir(parents=True, exist_ok=True)
        release = checked_out(options.release, work) if options.release else None
        print("| Row | This tree | The release | Time and memory, over its | Peer |\n" + "|---" * 5 + "|")
        for name, row in rows.items():
            found = cells(name, row, release, work)
            print("|", " | ".join(map(str, found)), "|", flush=True)
            if "failed" in found:
                print((work / "errors.log").read_text()[-1000:], file=sys.stderr)


if __name__ == "__main__":
    main()

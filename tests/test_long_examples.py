"""The manual's examples that take minutes, at their full size.

An address in an example is replaced by one that the test has started. The Red Pitaya's examples are run
beside its stand-ins, in `board/project/test_red_pitaya.py`.
"""

import signal
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest

from tests.manual import PAGES, long_examples
from tests.study.test_workers import local_cluster
from tests.support import ROOT, command

pytestmark = pytest.mark.slow

#: By page, a file that its examples write, and what the last one prints.
EXPECTED = {
    "ulx3s.md": ("out/bitstream/ngrc_board.bit", "Built out/bitstream"),
    "results.md": ("out/paper/report.html", "two-step"),
    "core.md": ("out/estimate.html", "which meets the clock"),
    "prove.md": ("hdl/ngrc_core.v", "no sum wraps proved"),
    "tune.md": ("tuned-tuning/report.html", "Stable yes"),
    "../README.md": ("out/report.html", "Stable yes"),
}
SLOWEST = "ulx3s.md", "results.md", "tune.md"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_page_with_long_examples_has_a_test():
    tested = {Path(page).name for page in EXPECTED} | {"lock.md", "sweeps.md", "watch.md", "red-pitaya.md"}
    assert {page.name for page in PAGES if long_examples(page)} == tested


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.slowest] if page in SLOWEST else []) for page in EXPECTED]
)
def test_the_examples_do_what_they_say(page):
    for arguments in long_examples(page):
        outcome = command(*arguments)
        assert outcome.status == 0, (arguments, outcome.err)
    written, printed = EXPECTED[page]
    assert Path(written).stat().st_size > 10_000
    assert printed in " ".join(outcome.out.split())


def test_the_sweep_runs_on_a_cluster():
    ((*arguments, option, _),) = long_examples("sweeps.md")
    with local_cluster(2) as (cluster, _):
        outcome = command(*arguments, option, cluster.scheduler_address, "--json")
    assert (outcome.json["runs"], outcome.json["failed"]) == (100, 0)


@pytest.mark.slowest
def test_a_lock_is_tuned_on_the_virtual_red_pitaya():
    _, tuning, _ = long_examples("lock.md")
    stand_ins = {"laser.yaml": "cavity", tuning[tuning.index("--port") + 1]: "sim"}
    outcome = command(*(stand_ins.get(word, word) for word in tuning), "--json")
    assert outcome.status == 0, outcome.err
    assert outcome.json["warnings"] == []
    assert outcome.json["expected_rmse"]["hold"] < 0.005


def test_the_live_page_opens(monkeypatch):
    (arguments,) = long_examples("watch.md")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    line = [sys.executable, "-m", "codesign", *arguments, "--no-browser"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as watch:
        try:
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(watch.stdout.readline().strip().replace("/?", "/layout?")) as reply:
                assert b"double-scroll" in reply.read()
        finally:
            watch.send_signal(signal.SIGTERM)
        assert watch.wait(120) == 0

"""The `sweep` command, on short runs of the reference circuit."""

import csv
import json
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import codesign
from codesign.study.sweep import runs
from codesign.study.sweep.results import Results
from tests.support import REFERENCE_MODEL, RELEASED, ROOT, SHORT_RUN, as_options, command, verdict_of

RESULTS = Path("out/results.csv")
STORED = "--model", REFERENCE_MODEL
TRAINED = "--controller", "two-step"
GAINS = "--vary", "controller.gain=0:0.6:7"


def sweep(*arguments, workers=1):
    return command("sweep", *as_options(SHORT_RUN), "--workers", workers, "--json", *arguments)


@pytest.fixture(autouse=True)
def pictures_only_where_they_are_tested(request):
    if "report" not in request.node.originalname:
        request.getfixturevalue("no_pictures")


def rows(path=RESULTS):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def column(name):
    return [row[name] for row in rows()]


@pytest.fixture
def trainings(monkeypatch):
    """The designs that are trained on."""
    designs, train = [], runs.train
    monkeypatch.setattr(
        runs, "train", lambda design, **options: designs.append(design) or train(design, **options)
    )
    return designs


def test_each_row_is_the_run_that_simulate_gives():
    outcome = sweep(*TRAINED, "--vary", "gain=0:0.3:2", "--vary", "sensors.*.noise=1mV,2mV", "--trials", 2)
    assert outcome.json["runs"] == len(rows()) == 8
    assert "50 % done" in outcome.err
    for row in rows()[0], rows()[-1]:
        seed, design = int(row["seed"]), codesign.load_design(settings=SHORT_RUN)
        model = codesign.train(design, controller="two-step", gain=float(row["controller.gain"]), seed=seed)
        noisy = model.on(model.design.with_settings({"sensors.*.noise": row["sensors.*.noise"]}))
        alone = codesign.simulate(noisy, engine="fast", seed=seed).summary()
        assert [float(row[name]) for name in runs.FIGURES] == pytest.approx(
            [alone[name] for name in runs.FIGURES], rel=1e-9
        )
    errors = np.array(column("rmse"), float).reshape(2, 4)
    points = outcome.json["points"]
    assert [point["rmse"] for point in points] == pytest.approx(errors.mean(axis=0))
    assert [point["rmse_standard_error"] for point in points] == pytest.approx(np.ptp(errors, axis=0) / 2)
    assert outcome.json["best"] == min(points, key=lambda point: point["rmse"])


def test_the_rows_do_not_depend_on_the_workers_or_the_batches(monkeypatch):
    options = *TRAINED, *GAINS, "--tolerance", "Rn,C1=3%", "--draws", 2, "--trials", 2
    sweep(*options, "--out", "two", workers=2)
    monkeypatch.setattr(runs, "_batch_size", lambda *_: 5)
    sweep(*options)
    assert len(set(column("rmse"))) == 28
    assert Path("two/results.csv").read_bytes() == RESULTS.read_bytes()


@pytest.mark.parametrize(
    "options",
    [
        "--vary gain=0,0.3,-3 --vary timing.clock=100MHz,400kHz --vary Rn=3.1k,3.2k --trials 2",
        "--vary run.task=origin,random --vary sensors.V1.noise=1mV,2mV --tolerance C1=5% --draws 2",
    ],
)
def test_runs_in_lanes_that_share_cores_and_targets_give_the_rows_of_runs_alone(options, monkeypatch):
    for size in 1, 24:
        monkeypatch.setattr(runs, "_batch_size", lambda *_, size=size: size)
        assert sweep(*STORED, *options.split(), "--out", size).status == 0
    assert len({row["rmse"] for row in rows(Path("1/results.csv"))}) >= 8
    assert Path("24/results.csv").read_bytes() == Path("1/results.csv").read_bytes()


def test_a_run_that_fails_in_its_lane_fails_alone(monkeypatch):
    monkeypatch.setattr(runs, "_batch_size", lambda *_: 8)
    ringing = {"plant.equations.a": "w*b", "plant.equations.b": "-w*a", "plant.initial.a": 1}
    sweep(*STORED, *as_options(ringing | {"plant.parameters.w": 1}), "--vary", "w=1,2,1e12,3")
    assert column("status") == ["stable", "stable", "failed", "stable"]
    assert "too stiff" in rows()[2]["message"]


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ("--vary timing.dac_latency=1us:2us:3 --vary Rn=3.1k,3.14k", 1),
        ("--vary gain=0,0.3 --trials 2", 2),
        ("--vary Rn=3.1k,3.14k --vary gain=0,0.3 --retrain", 2),
        ("--vary core.word_bits=14,18 --vary gain=0,0.3 --retrain", 1),
        ("--vary gain=0,0.3 --vary excitation.rms=10uA:20uA:3", 3),
        ("--tolerance C1=2% --draws 3", 1),
        ("--tolerance C1=2% --draws 3 --vary gain=0,0.3 --retrain", 3),
    ],
)
def test_training_happens_only_when_what_it_sees_has_changed(options, count, trainings):
    assert sweep(*TRAINED, *options.split()).json["failed"] == 0
    assert len(trainings) == len(set(column("validation_rmse"))) == count


@pytest.mark.parametrize(("retrain", "seen"), [([], [3140]), (["--retrain"], [3100, 3120])])
def test_a_changed_plant_is_trained_on_only_if_asked(retrain, seen, trainings):
    sweep(*TRAINED, "--vary", "Rn=3.1k,3.12k", *retrain)
    assert [design.plant.parameters["Rn"] for design in trainings] == seen


def test_every_point_meets_the_same_draws_of_the_tolerances():
    outcome = sweep(*STORED, "--vary", "core.adapt=false,true", "--tolerance", "5%", "--draws", 8)
    fixed, adapting = ([row for row in rows() if row["core.adapt"] == value] for value in ("false", "true"))
    drawn = np.array([[row["plant.parameters.Rn"] for row in part] for part in (fixed, adapting)], float)
    assert drawn[0].tolist() == drawn[1].tolist()
    assert len(set(drawn[0])) == 8
    assert 0.02 < abs(drawn / 3140 - 1).max() <= 0.05
    pairs = [(a, b) for a, b in zip(fixed, adapting, strict=True) if a["stable"] == b["stable"] == "true"]
    assert all(a["rmse"] != b["rmse"] for a, b in pairs)
    against_first = outcome.json["points"][1]["against_first"]
    assert against_first["both_stable"] == len(pairs) > 0
    assert against_first["better"] == sum(float(b["rmse"]) < float(a["rmse"]) for a, b in pairs)


def test_unstable_and_failed_runs_are_rows():
    outcome = sweep(*STORED, "--vary", "gain=0.3,-3", "--vary", "timing.clock=100MHz,400kHz")
    assert outcome.status == 0
    assert column("status") == ["stable", "failed", "unstable", "failed"]
    assert column("stable") == ["true", "false", "false", "false"]
    assert "raise timing.clock" in rows()[1]["message"]
    assert rows()[1]["rmse"] == ""
    assert "2 of the runs failed" in outcome.err


def test_a_failed_training_fails_its_own_runs_only():
    sweep(*TRAINED, "--vary", "Rn=100,3.14k", "--vary", "gain=0,0.3", "--retrain")
    assert column("status") == ["failed", "failed", "stable", "stable"]
    assert column("message")[0].startswith("training failed: ")


def test_a_sweep_in_which_all_fails_still_has_a_report():
    assert sweep(*STORED, *GAINS, "--set", "timing.clock=1MHz", "--multipliers", 1).json["best"] is None
    assert "7 of the runs failed" in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("options", "pictures"),
    [
        ("--vary gain=0:0.6:3 --trials 2", ["standard errors"]),
        ("--vary gain=0:0.6:8 --vary timing.dac_latency=1us:2us:8", ["At a cross"]),
        ("--vary task=origin,random --tolerance 2% --draws 3", ["standard errors", "spread over draws"]),
    ],
)
def test_the_report_suits_the_sweep(options, pictures):
    sweep(*STORED, *options.split())
    captions = [part.partition("</figcaption>")[0] for part in report_parts("<figcaption>")]
    assert len(captions) == len(pictures)
    assert all(words in caption for words, caption in zip(pictures, captions, strict=True))
    assert " stable, " in verdict_of(Path("out/report.html").read_text())


def report_parts(separator):
    return Path("out/report.html").read_text().split(separator)[1:]


#: A shell starts a background job with SIGINT ignored, and its children inherit that.
AS_IN_A_TERMINAL = (
    "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
    "from codesign.cli.app import main; main()"
)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
@pytest.mark.slow
def test_an_interrupted_sweep_goes_on_to_the_same_rows(stop, tmp_path):
    options = [*STORED, "--vary", "gain=0:0.6:120", "--set", "run.duration=10ms"]
    line = [
        sys.executable,
        "-c",
        AS_IN_A_TERMINAL,
        "sweep",
        *as_options(SHORT_RUN),
        *options,
        "--workers",
        "1",
    ]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*line, "--out", tmp_path / "out"], cwd=ROOT, **pipes) as process:
        while process.poll() is None and not (RESULTS.exists() and rows()):
            time.sleep(0.005)
        process.send_signal(getattr(signal, stop))
        assert "Traceback" not in process.communicate()[1]
    assert 0 < sweep(*options).json["resumed"] < 120
    sweep(*options, "--out", "whole")
    assert RESULTS.read_bytes() == Path("whole/results.csv").read_bytes()


def test_resuming_trains_only_for_the_runs_that_are_left(trainings):
    sweep(*TRAINED, *GAINS, "--trials", 3)
    whole = RESULTS.read_bytes()
    RESULTS.write_bytes(b"".join(whole.splitlines(keepends=True)[:17])[:-20])
    trainings.clear()
    assert sweep(*TRAINED, *GAINS, "--trials", 3).json["resumed"] == 15
    assert (RESULTS.read_bytes(), len(trainings)) == (whole, 1)


def test_another_sweep_does_not_replace_an_unfinished_one():
    sweep(*STORED, *GAINS)
    begun = keep_rows(3)
    assert "stopped after 3 of 7 runs" in sweep(*STORED, *GAINS, "--seed", 1).refusal
    assert RESULTS.read_bytes() == begun
    assert sweep(*STORED, *GAINS, "--seed", 1, "--restart").json["resumed"] == 0
    assert set(column("seed")) == {"1"}


def keep_rows(count):
    begun = b"".join(RESULTS.read_bytes().splitlines(keepends=True)[: count + 1])
    RESULTS.write_bytes(begun)
    return begun


def write_target(name, level, period=5e-6):
    Path(name).write_text("time,V1\n" + "".join(f"{row * period},{level}\n" for row in range(50)))


@pytest.mark.parametrize(
    "options",
    [
        "--vary gain=0,0.3 --task b.csv",
        "--vary gain=0,0.3 --set tasks.mine.file=b.csv --task mine",
        "--set tasks.mine.file=a.csv --task mine --vary tasks.mine.file=a.csv,b.csv",
    ],
)
def test_an_edited_target_file_makes_the_rows_stale(options):
    options = *TRAINED, *options.split()
    write_target("a.csv", 0.1)
    write_target("b.csv", 0.1)
    assert sweep(*options).json["stable"] == 2
    before = column("rmse")[1]
    write_target("b.csv", 0.1)
    assert sweep(*options).json["resumed"] == 2
    write_target("b.csv", 0.4)
    assert sweep(*options).json["resumed"] == 0
    assert column("rmse")[1] != before
    begun = keep_rows(1)
    write_target("b.csv", 0.2)
    assert "b.csv, stopped after 1 of 2 runs" in sweep(*options).refusal
    assert RESULTS.read_bytes() == begun


def during_the_sweep(monkeypatch, action):
    """Do something once, after the first row."""
    append = Results.append

    def interrupted(results, rows):
        for row in append(results, rows):
            yield row
            if row["run"] == 0:
                monkeypatch.setattr(Results, "append", append)
                action()

    monkeypatch.setattr(Results, "append", interrupted)


def test_a_target_file_that_is_edited_during_the_sweep_stops_it(monkeypatch):
    write_target("a.csv", 0.1)
    during_the_sweep(monkeypatch, lambda: write_target("a.csv", 0.45))
    assert "a.csv changed during the sweep" in sweep(*STORED, *GAINS, "--task", "a.csv").refusal
    write_target("a.csv", 0.1)
    assert sweep(*STORED, *GAINS, "--task", "a.csv").json["resumed"] == 1


@pytest.mark.parametrize("second", [[], ["--restart", "--force", "--seed", 1]])
def test_a_second_sweep_into_the_same_folder_is_refused(second, monkeypatch):
    outcomes = []
    during_the_sweep(monkeypatch, lambda: outcomes.append(sweep(*STORED, *GAINS, *second)))
    assert sweep(*STORED, *GAINS).status == 0
    assert "another sweep is writing to out" in outcomes[0].refusal
    assert column("run") == list("0123456")


def test_a_design_file_may_move_and_gain_comments():
    shutil.copy(RELEASED / "double-scroll.yaml", "a.yaml")
    sweep("a.yaml", *TRAINED, *GAINS)
    Path("b.yaml").write_text("# A remark\n" + Path("a.yaml").read_text(encoding="utf-8"), encoding="utf-8")
    assert sweep("b.yaml", *TRAINED, *GAINS).json["resumed"] == 7


#: The sweep that version 0.1.0 stored.
EARLIER = "--model", RELEASED / "two-step.model.yaml", "--vary=gain=0:0.6:4", "--tolerance=Rn=1%", "--draws=2"


@pytest.mark.parametrize("kept", [8, 5])
def test_a_sweep_of_an_earlier_version_goes_on(kept):
    shutil.copytree(RELEASED / "sweep", "out")
    whole, begun = column("rmse"), keep_rows(kept)
    outcome = sweep(*EARLIER)
    assert (outcome.json["resumed"], "2 of its runs were repeated" in outcome.err) == (kept, True)
    assert RESULTS.read_bytes().startswith(begun)
    # The circuit magnifies the last bit until a code differs, and the RMS is of only 200 updates.
    np.testing.assert_allclose(np.array(column("rmse"), float), np.array(whole, float), rtol=1 / 200**0.5)
    assert "repeated" not in sweep(*EARLIER).err


def test_other_rows_of_an_earlier_version_are_neither_used_nor_lost():
    shutil.copytree(RELEASED / "sweep", "out")
    whole = RESULTS.read_bytes()
    begun = keep_rows(5)
    assert "from another version" in sweep(*EARLIER, "--adapt").refusal
    assert RESULTS.read_bytes() == begun
    RESULTS.write_bytes(whole)
    assert sweep(*EARLIER, "--adapt").json["resumed"] == 0
    assert Path("out/results-earlier-1.csv").read_bytes() == whole != RESULTS.read_bytes()


def test_rows_are_not_used_after_a_change_to_the_code_that_changes_them(monkeypatch):
    sweep(*STORED, *GAINS)
    state = Path("out/sweep.json")
    state.write_text(json.dumps(json.loads(state.read_text()) | {"code": "of the code before"}))
    score = runs.score
    monkeypatch.setattr(runs, "score", lambda *run: score(*run)._replace(rmse=1.0))
    assert sweep(*STORED, *GAINS).json["resumed"] == 0
    assert set(column("rmse")) == {"1"}


def test_a_target_file_is_read_and_trained_for_as_simulate_does(monkeypatch):
    tasks, train = [], runs.train
    monkeypatch.setattr(
        runs, "train", lambda design, **given: tasks.append(given["task"]) or train(design, **given)
    )
    write_target("slow.csv", 0.3, period=2e-5)
    options = *TRAINED, "--task", "slow.csv"
    assert "--resample" in sweep(*options, *GAINS).refusal
    outcome = sweep(*options, "--resample", "--vary", "gain=0,0.3")
    alone = command("simulate", *options, *as_options(SHORT_RUN), "--resample", "--engine=fast", "--json")
    assert float(column("rmse")[1]) == pytest.approx(alone.json["rmse"], rel=1e-9)
    assert tasks == ["slow.csv"]
    assert {line for line in alone.err.splitlines() if "slow.csv" in line} <= set(outcome.err.splitlines())


def test_a_twin_stands_in_for_the_plant_as_in_simulate():
    options = RELEASED / "two-tanks.yaml", *TRAINED, "--plant", RELEASED / "two-tanks.twin.yaml"
    options += "--set=plant=", "--set=run.duration=2000s"
    outcome = command("sweep", *options, "--vary=gain=0.1,0.5", "--workers=1")
    assert "on a learned twin" in outcome.out
    alone = command("simulate", *options, "--gain=0.5", "--engine=fast", "--json")
    assert float(column("rmse")[1]) == pytest.approx(alone.json["rmse"], rel=1e-9)
    assert "would change nothing" in command("sweep", *options[:5], "--tolerance=5%").refusal


def test_somebody_elses_results_are_not_replaced():
    RESULTS.parent.mkdir()
    RESULTS.write_text("mine\n")
    assert "--force" in sweep(*STORED, *GAINS).refusal
    assert RESULTS.read_text() == "mine\n"


@pytest.mark.usefixtures("no_training")
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "nothing to sweep"),
        ("--vary gain", "KEY=START:STOP:COUNT"),
        ("--vary gain=0:1", "KEY=START:STOP:COUNT"),
        ("--vary gain=0:1:0.1", "not a step"),
        ("--vary gain=0:1:0", "from 1 to"),
        ("--vary gain=0:1:5:log", "cannot reach zero"),
        ("--vary timing.dac_latency=1us:2V:3", "one unit"),
        ("--vary timing.dac_latncy=1us:2us:3", "dac_latency"),
        ("--vary plant.parameters.Rx=1:2:3", "no equation uses it"),
        ("--vary gain=0,1 --vary controller.gain=0,1", "twice"),
        ("--vary task=origin,random --task origin", "leave out one"),
        ("--vary gain=0:1:1000000 --trials 1000", "over 100,000,000 runs"),
        ("--tolerance Rx=5%", "no value"),
        ("--tolerance Rn=5", "under 100 %"),
        ("--trials 2 --draws 3", "nothing to draw"),
        ("--trials 2 --engine quick", "no engine"),
        ("--trials 2 --task nowhere", "neither a task"),
        ("--vary excitation.rms=10uA,20uA --model STORED", "leave out --model"),
        ("--vary controller.gain_margin=2,3 --model STORED", "leave out --model"),
        ("--vary controller.gian=0,1 --model STORED", "did you mean 'gain'"),
        ("--trials 2 --retrain --model STORED", "leave out one"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, words):
    assert (
        words in sweep(*(REFERENCE_MODEL if word == "STORED" else word for word in options.split())).refusal
    )
    assert not Path("out").exists()


def test_a_cluster_has_its_own_number_of_workers():
    with socket.create_server(("127.0.0.1", 0)) as ours:
        outcome = sweep("--trials", "2", "--scheduler", f"tcp://127.0.0.1:{ours.getsockname()[1]}")
    assert "leave out --workers" in outcome.refusal

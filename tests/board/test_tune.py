"""`board tune` through the serial link. Only the first test searches; the others are handed controllers."""

import pytest
import serial
import yaml

import codesign
from codesign.board import connect
from codesign.control import training
from codesign.control.assessment import working_loops
from codesign.control.live import procedure
from codesign.control.live.board import BoardPlant
from codesign.control.live.journal import Journal
from codesign.plant import plant_dynamics
from tests.board.conftest import after_reset
from tests.board.tank import tuned_tank
from tests.support import command, verdict_of

STEADY = {"disturbances.load.at": 0}
GOOD, WRONG_SIGN = tuned_tank(1.0, 0.1, STEADY), tuned_tank(-3.0, -0.5, STEADY)
DESIGN = GOOD.design


@pytest.fixture(scope="module")
def programmable(verilator):
    with connect("sim", DESIGN, programmable=True) as board:
        yield board


@pytest.fixture
def board(programmable):
    return after_reset(programmable)


@pytest.fixture
def tune(board, plug_in, tmp_path, monkeypatch):
    """The command, for a design whose equations are not those of the plant on the port."""
    monkeypatch.setattr("codesign.report.page.png", lambda figure: b"")
    plug_in(board, GOOD)
    content = DESIGN.with_settings({"plant.equations.y": "(y - u - load)/1e-3"}).portable_content()
    (tmp_path / "tank.yaml").write_text(yaml.safe_dump(content), encoding="utf-8")
    common = "board", "tune", tmp_path / "tank.yaml", "--port", "bench", "--out", tmp_path / "tuned.yaml"
    return lambda *options: command(*common, "--budget", "10ms", *options)


def hand_out(monkeypatch, *models):
    waiting = list(models)

    def train(design, *_, **__):
        return (waiting.pop(0) if len(waiting) > 1 else waiting[0]).on(design)

    monkeypatch.setattr(training, "train", train)


def is_at_rest(board):
    status = board.status()
    return not (status.running or status.holding or status.driving)


@pytest.mark.slow
def test_no_tuned_model_is_lost_to_another_tuning_or_to_training(tune, tmp_path, monkeypatch):
    def stored():
        return {path.read_bytes() for path in tmp_path.rglob("[!.]*") if path.is_file()}

    hand_out(monkeypatch, GOOD)
    out = tmp_path / "tuned.yaml"
    assert tune().status == 0
    first = stored()
    assert "tuned-earlier-1.yaml" in tune("--seed=1").err
    second = out.read_bytes()
    assert "tuned-new.yaml" in tune("--start", out).err
    assert out.read_bytes() == second
    assert "tuned-earlier-2.yaml" in command("train", tmp_path / "tank.yaml", "--out", out).err
    assert first | {second} <= stored()


def test_it_tunes_the_plant_on_the_port_and_never_sees_the_equations(tune, board, tmp_path, monkeypatch):
    seen, train = [], training.train
    monkeypatch.setattr(
        training, "train", lambda *given, **more: seen.append(given[0]) or train(*given, **more)
    )
    figures = tune("--controller", "pid", "--json").json
    assert seen and all(design.plant is None and not design.disturbances for design in seen)
    assert 2000 < figures["updates"] <= 2500 and figures["warnings"] == [] and is_at_rest(board)
    model = codesign.load_model(tmp_path / "tuned.yaml")
    true = codesign.simulate(model, design=DESIGN, engine="fast").score.rmse
    assert true < 4e-4 and figures["expected_rmse"]["ripple"] == pytest.approx(true, rel=0.4)
    loop = working_loops(codesign.build_core(model, design=DESIGN), plant_dynamics(DESIGN))[0]
    assert figures["phase_margin"] == pytest.approx(loop.margins.phase_margin, rel=0.15)
    report = (tmp_path / "tuned-tuning/report.html").read_text("utf-8")
    assert "Noise was added to the commands" in report and verdict_of(report).startswith("Kept ")
    assert "What limits the error on ripple" in report and "measured sensitivity" in report


@pytest.mark.slow
def test_it_finds_and_runs_an_observer_on_a_resonance(verilator, tmp_path, no_pictures):
    resonance = {"y": "2e4*v", "v": "2e4*(u + shake - y - 0.02*v)"}
    settings = {
        "plant.equations": resonance,
        "disturbances": {"shake": {"noise": 0.01}},
        "timing": {"clock": "50 MHz", "update": "12 us", "adc_latency": "1 us", "dac_latency": "1 us"},
        "tasks": {"hold": {"constant": 0.4}},
        "excitation": {"rms": 0.02, "centre": 0.4},
        "run": {"control_on": 0, "score_from": "20 ms", "duration": "60 ms"},
    }
    design, path, out = DESIGN.with_settings(settings), tmp_path / "beam.yaml", tmp_path / "tuned.yaml"
    path.write_text(yaml.safe_dump(design.portable_content()), encoding="utf-8")
    options = "--port", "sim", "--out", out, "--budget", 6000, "--controller", "observer", "--json"
    outcome = command("board", "tune", path, *options)
    assert "Controller 2: " in outcome.err and "tripped" not in outcome.err
    model = codesign.load_model(out)
    true = codesign.simulate(model, design=design, engine="fast").score.rmse
    # Without control, white noise of RMS s in each period T shakes the mode by s sqrt(w T / 4 zeta).
    assert model.law.state and true < 0.01 * (2e4 * 12e-6 / 0.04) ** 0.5 / 4
    assert outcome.json["expected_rmse"]["hold"] == pytest.approx(true, rel=0.3)


@pytest.mark.slow
def test_a_bad_controller_trips_and_the_good_one_is_left_holding(tune, board, monkeypatch):
    hand_out(monkeypatch, GOOD, WRONG_SIGN)
    outcome = tune("--hold")
    assert outcome.status == 0 and "Controller 2: tripped during taking hold" in outcome.err
    assert "Kept controller 1" in outcome.err and board.status().holding


@pytest.mark.parametrize("is_lost", [False, True])
@pytest.mark.slow
def test_the_start_holds_the_plant_during_a_design(tune, board, tmp_path, monkeypatch, is_lost):
    codesign.save_model(GOOD, tmp_path / "start.yaml")
    holding = []

    def train(design, *_, **__):
        holding.append(board.status().holding)
        if is_lost:
            board.stop()
        return GOOD.on(design)

    monkeypatch.setattr(training, "train", train)
    outcome = tune("--start", tmp_path / "start.yaml", "--json")
    assert holding and all(holding) and "Controller 2: tripped" not in outcome.err
    assert any("the plant was lost" in text for text in outcome.json["warnings"]) == is_lost


@pytest.mark.parametrize("error", [KeyboardInterrupt, serial.SerialException])
@pytest.mark.slow
def test_an_interruption_leaves_the_plant_safe_and_it_resumes(tune, board, tmp_path, monkeypatch, error):
    hand_out(monkeypatch, GOOD)
    write, best = board.port.write, tmp_path / "tuned-tuning/best.model.yaml"
    requests = []

    def failing(data):
        requests.extend([data] if best.exists() else [])
        # Ctrl-C comes once, and a lost cable stays lost.
        if len(requests) == 5 or (len(requests) > 5 and error is not KeyboardInterrupt):
            raise error
        return write(data)

    with monkeypatch.context() as patch:
        patch.setattr(board.port, "write", failing)
        outcome = tune("--budget", 2800)
    assert outcome.status != 0 and "The same command goes on" in outcome.err
    assert not (tmp_path / "tuned.yaml").exists()
    assert is_at_rest(board) if error is KeyboardInterrupt else board.status().holding
    outcome = tune("--budget", 2800, "--json")
    assert "Exciting" not in outcome.err and outcome.json["earlier_updates"] > 1500
    assert outcome.json["earlier_updates"] + outcome.json["updates"] <= 2800


def test_a_long_trial_can_be_ended_from_its_progress(board):
    known, shares = procedure.without_plant(DESIGN).with_settings({"core.programmable": True}), []

    def report(share, text):
        if board.status().running and board.status().captured > 20:
            shares.append(share)
            raise KeyboardInterrupt

    plant, journal = BoardPlant(known, board), Journal(known, None, "")
    with pytest.raises(KeyboardInterrupt):
        procedure.tune(DESIGN, plant, journal, budget=30_000, start=None, seed=0, report=report)
    assert len(shares) == 1 and sum(map(len, journal.recordings)) < 10 and is_at_rest(board)


def test_the_stop_key_ends_it(tune, board):
    board.port.pins["stop_key"] = 1
    outcome = tune()
    assert outcome.status == 1 and "stop key" in outcome.err and is_at_rest(board)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--budget", "100"], "give at least"),
        (["--budget", "nan"], "a number of updates"),
        (["--budget", "3V"], "--budget"),
        (["--start", "absent.yaml"], "absent.yaml"),
    ],
)
def test_a_mistake_is_refused_before_any_port_is_opened(tmp_path, options, message):
    out = tmp_path / "model.yaml"
    assert message in command("board", "tune", "--port", tmp_path / "no-port", "--out", out, *options).refusal
    assert list(tmp_path.iterdir()) == []

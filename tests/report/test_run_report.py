import base64
import html
import io
import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

import codesign
from codesign.design import Name, Term
from codesign.gateware.core import build_core
from codesign.law.law import state_of
from codesign.report.run_report import run_report
from codesign.report.summary import model_rows
from codesign.units import parse_quantity
from tests.support import SHORT_RUN, reference_model, small_design, verdict_of


@pytest.fixture(scope="module")
def result():
    return codesign.simulate(reference_model(SHORT_RUN), engine="fast")


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    return codesign.save_report(result, tmp_path_factory.mktemp("report")).read_text(encoding="utf-8")


def row(page, start):
    rows = [re.findall("<td>(.*?)</td>", line) for line in re.findall("<tr>(.*)</tr>", page)]
    return next(list(map(html.unescape, cells[1:])) for cells in rows if cells and cells[0].startswith(start))


def figure(page, start):
    return parse_quantity(row(page, start)[0]).value


def test_the_page_needs_nothing_else_and_its_pictures_are_not_blank(page):
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) == 7
    assert not re.search(r"<script|<link|url\(|@import", page)
    for source in sources:
        pixels = imread(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,"))))
        assert (pixels[..., 2] - pixels[..., 0] > 0.3).mean() > 1e-3  # Something was drawn in blue.


def test_its_figures_are_those_of_the_run(page, result):
    exact = codesign.simulate(result.model, engine="float").score.rmse
    assert figure(page, "RMS error of V1") == pytest.approx(result.score.rmse, rel=5e-3)
    assert figure(page, "Fixed point, 18 bits") == pytest.approx(result.score.rmse, rel=5e-3)
    assert figure(page, "Floating point") == pytest.approx(exact, rel=5e-3)
    assert figure(page, "Largest input while scored") == pytest.approx(result.score.max_input, rel=5e-3)
    assert "\n".join(result.model.equations()) in html.unescape(page)


def test_it_opens_with_its_verdict_and_its_picture(page):
    verdict = verdict_of(page)
    assert verdict.startswith("Stable, with an RMS error")
    rows = re.findall(r"<tr><td>V1 = [^<]*</td><td>([^<]*)", page)
    assert f"gain margin is {min(rows, key=float)}," in verdict


def page_of(result):
    return html.unescape(run_report(result))


def test_the_margins_are_those_of_this_run_and_not_of_training(no_pictures):
    model = codesign.train(small_design({"run.duration": "5 ms"}))
    stronger = model.design.with_settings({"actuators.u.gain": 2})
    page = page_of(codesign.simulate(model, np.full(3, 1.0), design=stronger, engine="fast"))
    for point in ("x = 0", "x = 1"):  # The design's task, and this run's target.
        assert float(row(page, point)[0]) == pytest.approx(model.training.margins.gain_margin / 2, rel=0.01)


def test_an_unstable_loop_is_given_no_margins(no_pictures):
    model = codesign.train(small_design({"run.duration": "5 ms", "sensors.x.noise": 1e-3}), gain=-3)
    page = page_of(codesign.simulate(model, engine="fast"))
    assert ('"verdict bad">Not stable' in page, row(page, "x = 0")) == (True, ["does not settle"])


def test_a_boards_run_says_where_its_margins_come_from(no_pictures):
    model = codesign.train(small_design({"run.duration": "5 ms"}))
    on_board = replace(codesign.simulate(model, engine="fast"), dynamics=None)
    assert "not on the board" in page_of(on_board)
    unknown = build_core(replace(model, design=model.design.with_settings({"plant": None})))
    assert "not measured in this run" in page_of(replace(on_board, core=unknown))


def test_the_delay_is_shown_part_by_part(page, result):
    parts = [figure(page, name) for name in ("ADC", "Core", "DAC", "Driver")]
    assert parts == pytest.approx([1e-6, result.core.latency_clocks * 1e-8, 1e-6, 0.7e-6])
    assert figure(page, "Total") == pytest.approx(sum(parts), rel=5e-3)


def test_each_signal_has_its_format_range_and_saturation_count(page, result):
    v1, codes = result.trace.recording.channels["V1"], result.trace.commands
    _, word, used, _, overflow, count = row(page, "s_V1")
    assert (word, overflow, count) == ("Q0.17 × 1.25", "cannot overflow", "0")
    assert used == f"{v1.min():.4g} to {v1.max():.4g}"
    assert row(page, "command_u")[-2:] == ["saturates", str(((codes == 0) | (codes == 65535)).sum())]


def test_a_laws_states_are_counted_in_its_summary():
    model = codesign.train(small_design({"controller.method": "pid", "controller.pid": {"p": 0.1}}))
    state = state_of(
        model.law, [(Term((Name("x"),)), np.ones(2) / 100)], np.eye(2) / 2, np.ones((1, 2)) / 100
    )
    model = replace(model, tuned=replace(model.law, state=state))
    assert dict(model_rows(model))["Method"] == "pid, 2 states"
    learned = replace(codesign.train(small_design(), gain=0.5), tuned=model.law)
    assert dict(model_rows(learned))["Method"].endswith("terms, 2 states")

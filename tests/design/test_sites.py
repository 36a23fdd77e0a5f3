"""Sites stated once, against the same design written out by hand; and their shared weights."""

import numpy as np
import pytest

import codesign
from codesign.control.source import Source
from codesign.control.training import train
from codesign.datapath import build_datapath
from codesign.design import design_from
from codesign.design.document import parse_document
from codesign.law import load_model, model_text
from codesign.report.run_report import run_report
from codesign.sim.run import excite

ROD = """\
sites: {line: 3}
plant:
  parameters:
    c[k]: [1, 2, 3]
  equations:
    T[k]: c[k]*u[k] + T[k-1] - 2*T[k] + T[k + 1](t - 0.05) + d[k] + k/10 kHz
  initial: {T2: 1}
sensors:
  T[k]: {range: [-8, 8], bits: 20}
  T3: {bits: 12}
actuators:
  u[k]: {range: [-9, 9], bits: 16}
disturbances:
  d[k]: [{step: 1}, {step: 2, actuator: "u[k]"}]
timing: {update: 0.02}
controller:
  controls: T[k]
  method: one-step
  terms: ["1", "T[k-1]", "T[k]", "T[k+1]"]
"""


def rod(settings=(), text=ROD):
    return design_from(parse_document(text, "rod.yaml"), settings)


def readings(design):
    return excite(design, np.random.default_rng(0).normal(size=(50, 3)), [0]).readings


@pytest.mark.parametrize(
    ("sites", "before", "after"),
    [
        ({"line": 3}, "T1", "T3(t - 0.05)"),
        ({"line": 3, "ends": "zero"}, "0", "0"),
        ({"ring": 3}, "T3", "T1(t - 0.05)"),
    ],
)
def test_sites_behave_as_the_design_written_out(sites, before, after):
    neighbours = {1: (before, "T2(t - 0.05)"), 2: ("T1", "T3(t - 0.05)"), 3: ("T2", after)}
    equations = {
        f"T{n}": f"{n}*(u{n} + 2) + {left} - 2*T{n} + {right} + 3 + {n}e-4"
        for n, (left, right) in neighbours.items()
    }
    by_hand = {
        "plant": {"equations": equations, "initial": {"T2": 1}},
        "sensors": {f"T{n}": {"range": [-8, 8], "bits": bits} for n, bits in ((1, 20), (2, 20), (3, 12))},
        "actuators": {f"u{n}": {"range": [-9, 9], "bits": 16} for n in neighbours},
        "timing": {"update": 0.02},
        "controller": {"controls": list(equations)},
    }
    assert abs(readings(rod({"sites": sites})) - readings(codesign.load_design(by_hand))).max() <= 1


@pytest.mark.parametrize("weights", ["shared", "separate"])
def test_each_site_has_only_its_own_terms(weights):
    plant = {"equations": {"T[k]": "c[k]*u[k] + T[k-1] - 2*T[k] + T[k+1]"}}
    plant["parameters"] = {"c[k]": 2 if weights == "shared" else [1, 2, 3, 4]}
    settings = {"sites": {"line": 4, "ends": "zero", "weights": weights}, "sensors.T3": None}
    design = rod(settings | {"plant": plant, "disturbances": None, "excitation.samples": 600})
    model = train(design, assess=False)
    by_name = dict(zip(map(str, model.terms), model.weights.T, strict=True))
    coupling = np.column_stack([by_name[name] for name in design.controls])
    expected = np.eye(4) + 0.02 * (np.eye(4, k=1) + np.eye(4, k=-1) - 2 * np.eye(4))
    assert coupling == pytest.approx(expected, abs=2e-3)
    assert ((coupling == 0) == (expected == 0)).all()
    gains = 0.02 * np.array([design.plant.parameters[f"c{n}"] for n in range(1, 5)])
    assert model.input_gain == pytest.approx(np.diag(gains), rel=0.03, abs=0)
    assert len(set(np.diag(coupling))) == (1 if weights == "shared" else 4)


def test_the_lorenz_96_ring_is_held_with_five_multipliers_a_site(tmp_path):
    design = codesign.load_design("lorenz-96", {"sites.ring": 8, "excitation.samples": 1000})
    codesign.save_model(train(design, assess=False), tmp_path / "ring.yaml")
    result = codesign.simulate(codesign.load_model(tmp_path / "ring.yaml"), engine="fast")
    assert result.trace.errors[400:800].std() > 3
    assert result.score.rmse < 1.5 * design.sensors["x1"].noise_floor
    assert (result.core.multipliers, result.score.warnings) == (40, ())
    assert "A row for each site" in run_report(result)


def test_two_names_for_all_sites_may_not_make_the_same_name():
    text = ROD.replace("{line: 3}", "{line: 11}").replace("c[k]: [1, 2, 3]", "c[k]: 1\n    c1[k]: 2")
    with pytest.raises(codesign.InputError, match=r"line 5: .* c\[k\] both make the name c11"):
        rod(text=text)


def test_a_recorded_range_goes_to_one_site():
    design = rod().with_recorded({"T2": (0, 1)})
    assert [sensor.recorded for sensor in design.sensors.values()] == [None, (0, 1), None]
    assert list(design.sensors) == ["T1", "T2", "T3"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("{line: 3}", "3", "line 1: sites: expected keys and values"),
        ("{line: 3}", "{line: 3, ring: 3}", "either 'ring' or 'line'"),
        ("{line: 3}", "{ring: 3, ends: zero}", "a ring has no 'ends'"),
        ("{line: 3}", "{line: 257}", "sites.line: 257 is out of range"),
        ("[1, 2, 3]", "[1, 2]", r"line 4: plant.parameters.c\[k\]: has 2 entries; .* or 3"),
        ("c[k]: [1, 2, 3]", "k: 1", "k is the site's number"),
        ("c[k]: [", "c[k+1]: [", r"write it like x\[k\]"),
        ("2*T[k]", "2*S[k]", "line 6: plant.equations.T1: .*'S1'"),
        ("bits: 20", "bits: 30", "line 9: sensors.T1.bits"),
        ("{bits: 12}", '{measures: "T[k]"}', "line 10: sensors.T3.measures: this belongs to no site"),
    ],
)
def test_a_mistake_is_refused_at_the_line_that_states_it(old, new, words):
    with pytest.raises(codesign.InputError, match=words):
        rod(text=ROD.replace(old, new))


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("controller.method=auto", "65 sensors need the method one-step or two-step"),
        ("controller.terms=[1, x1]", r"need sites, with \[k\] in"),
        ("core.adapt=true", "need a core that does not adapt"),
        ("actuators.u1.max_rate=1000", "no max_rate"),
    ],
)
def test_over_64_sites_refuse_what_would_weigh_all_against_all(setting, words):
    with pytest.raises(codesign.InputError, match=words):
        codesign.load_design("lorenz-96", ["sites.ring=65", setting])


@pytest.mark.slow
def test_over_64_sites_follow_their_targets_and_are_stored_without_their_zeros(tmp_path):
    model, path = train(codesign.load_design("lorenz-96", ["sites.ring=80"])), tmp_path / "model.yaml"
    assert model.training.expected_rmse["wave"] < 2 * model.design.sensors["x1"].noise
    assert model.training.margins is None
    assert any("margins of over 64 actuators" in warning for warning in model.training.warnings)
    path.write_text(text := model_text(model), encoding="utf-8")
    loaded = load_model(path)
    assert len(text) < 1000 * 80
    assert model_text(loaded) == text
    assert np.array_equal(loaded.weights, model.weights)
    assert np.allclose(loaded.input_gain, 0.01 * np.eye(80), rtol=0.02, atol=0)
    with pytest.raises(codesign.InputError, match="a board's core has at most 64"):
        build_datapath(model, reloadable=True)
    path.write_text(text.replace(", 80: 0.0}", ", 9999999999: 0.0}", 1), encoding="utf-8")
    with pytest.raises(codesign.InputError, match=r"input_gain: .* places from 1 to 256"):
        load_model(path)


def test_a_twin_of_over_64_sites_is_refused():
    source = Source(codesign.load_design("lorenz-96", ["sites.ring=65"]), (), None, 0)
    with pytest.raises(codesign.InputError, match="a twin has at most 64"):
        _ = source.twin

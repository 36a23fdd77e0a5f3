import subprocess
import sys
import zipfile

import pytest
import yaml

import codesign
from codesign.control.cache import training_key
from codesign.errors import InputError
from tests.support import ROOT, command

fmpy = pytest.importorskip("fmpy")

#: In the order of their value references in unit.c.
VARIABLES = {
    "u": ('causality="input"', 'start="0"'),
    "load": ('causality="input"', 'start="0"'),
    "y": ('causality="output" initial="exact"', 'start="0"'),
    "der(y)": ('causality="local"', 'derivative="{state}"'),
    "rate": ('causality="parameter" variability="fixed"', 'start="1"'),
    "life": ('causality="parameter" variability="fixed"', 'start="1e9"'),
}
DESIGN = {
    "plant": {"fmu": "unit.fmu", "parameters": {"rate": 4}, "initial": {"y": 0.3}},
    "disturbances": {"load": {"step": 0.2, "at": 1}},
    "sensors": {"y": {"range": [-4, 4], "bits": 20}},
    "actuators": {"u": {"range": [-2, 2], "bits": 16}},
    "timing": {"update": "10 ms"},
    "excitation": {"samples": 400},
    "controller": {"controls": ["y"], "transfer": {"u": "3 + 12/s"}},
    "tasks": {"hold": {"constant": 1}},
    "run": {"score_from": 8, "duration": 10},
}
AS_EQUATIONS = {"plant.fmu": None, "plant.equations.y": "rate*(u + load - y)"}


def description(version, kind, events):
    if version == 2:
        head, form = (
            f'guid="1" numberOfEventIndicators="{events}"',
            "<ScalarVariable {} {}><Real {}/></ScalarVariable>",
        )
        structure = '<Outputs><Unknown index="3"/></Outputs><Derivatives><Unknown index="4"/></Derivatives>'
    else:
        head, form = 'instantiationToken="1"', "<Float64 {} {} {}/>"
        structure = '<Output valueReference="2"/><ContinuousStateDerivative valueReference="3"/>'
    variables = "".join(
        form.format(f'name="{name}" valueReference="{reference}"', *keys)
        for reference, (name, keys) in enumerate(VARIABLES.items())
    ).format(state=3 if version == 2 else 2)
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="unit" {head}>'
        f'<{kind} modelIdentifier="unit"/>'
        f"<ModelVariables>{variables}</ModelVariables><ModelStructure>{structure}</ModelStructure>"
        "</fmiModelDescription>"
    )


@pytest.fixture(scope="module")
def library(tmp_path_factory, need):
    need("gcc", "apt install gcc")
    path = tmp_path_factory.mktemp("unit") / f"unit{fmpy.sharedLibraryExtension}"
    # A unit must have every function of the standard. Those that unit.c leaves out fail.
    kinds = fmpy.fmi2.FMU2Model, fmpy.fmi2.FMU2Slave, fmpy.fmi3.FMU3Model, fmpy.fmi3.FMU3Slave
    names = {name for kind in kinds for name in dir(kind) if name.startswith(("fmi2", "fmi3"))}
    stubs = path.with_name("stubs.c")
    stubs.write_text("".join(f"__attribute__((weak)) int {name}() {{ return 3; }}\n" for name in names))
    sources = ROOT / "tests/fixtures/unit.c", stubs
    subprocess.run(["gcc", "-shared", "-fPIC", *sources, "-o", path, "-lm"], check=True)
    return path


@pytest.fixture
def design_on(library, tmp_path):
    def build(version=2, kind="CoSimulation", platform=None, events=0):
        platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
        with zipfile.ZipFile(tmp_path / "unit.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", description(version, kind, events))
            archive.write(library, f"binaries/{platform}/{library.name}")
        (tmp_path / "design.yaml").write_text(yaml.safe_dump(DESIGN))
        return codesign.load_design(tmp_path / "design.yaml")

    return build


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("kind", ["CoSimulation", "ModelExchange"])
def test_a_unit_behaves_as_its_equations_do(design_on, version, kind):
    design = design_on(version, kind).with_settings({"timing.dac_latency": "20 ms"})
    equations = design.with_settings(AS_EQUATIONS)
    recorded, expected = (codesign.record(each).channels["y"] for each in (design, equations))
    assert recorded == pytest.approx(expected, abs=2e-5)
    # Training starts the unit again for each of its runs.
    model, expected = codesign.train(design), codesign.train(equations).training.margins
    assert model.training.margins.gain_margin == pytest.approx(expected.gain_margin, rel=1e-3)
    assert codesign.simulate(model, engine="fast").score.rmse < 1e-4


@pytest.mark.parametrize("kind", ["CoSimulation", "ModelExchange"])
def test_a_sensor_may_measure_an_expression_through_a_filter(design_on, kind):
    design = design_on(kind=kind).with_settings({"sensors.y.measures": "2*y + 1", "sensors.y.filter": 5})
    recorded, expected = (
        codesign.record(d).channels["y"] for d in (design, design.with_settings(AS_EQUATIONS))
    )
    assert recorded == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("kind", ["CoSimulation", "ModelExchange"])
def test_a_unit_that_fails_ends_the_run(design_on, kind):
    with pytest.raises(InputError, match=r"escaped at (2|2.0\d) s"):
        codesign.record(design_on(kind=kind).with_settings({"plant.parameters.life": 2}))


def test_its_model_runs_from_any_folder_and_needs_the_file_only_for_that(design_on, tmp_path):
    (tmp_path / "far").mkdir()
    path = tmp_path / "far" / "model.yaml"
    codesign.save_model(codesign.train(design_on()), path)
    assert not codesign.load_model(path).training.outdated
    options = "--model", path, "--engine", "fast", "--json", "--out", tmp_path / "run"
    assert codesign.simulate(codesign.load_model(path), engine="fast").score.stable
    (tmp_path / "unit.fmu").rename(tmp_path / "moved.fmu")
    assert "there is no file" in command("simulate", *options).refusal
    assert codesign.Controller(codesign.load_model(path)).step([0], [0], enable=False) == 0


def test_what_is_kept_of_training_follows_the_file(design_on):
    assert training_key(design_on(), 0) != training_key(design_on(version=3), 0)


@pytest.mark.parametrize(
    ("built", "settings", "message"),
    [
        ({"platform": "abacus"}, {}, f"no binary for {fmpy.platform}"),
        ({"kind": "ModelExchange", "events": 1}, {}, "has events.*co-simulation"),
        ({}, {"actuators.v": DESIGN["actuators"]["u"]}, "no real input for the actuator 'v'"),
        ({}, {"sensors.Y": DESIGN["sensors"]["y"]}, "no real output for the sensor 'Y'.*y"),
        ({}, {"plant.parameters.rat": 1}, "no parameter or start value 'rat'.*rate"),
        ({}, {"plant.fmu": __file__}, "is not an FMU"),
        ({}, {"plant.equations.x": "-x"}, "does not go with 'fmu'"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(design_on, built, settings, message):
    with pytest.raises(InputError, match=message):
        codesign.record(design_on(**built).with_settings(settings))


def test_without_fmpy_the_extra_is_named(design_on, monkeypatch):
    design = design_on()
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(InputError, match=r"\[fmu\]"):
        codesign.record(design)

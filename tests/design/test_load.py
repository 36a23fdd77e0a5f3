"""Design files as people write them, and one message for each mistake."""

import re
import textwrap

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel

import codesign
from codesign.control.training import check_period
from codesign.design import built_in_designs, load_design
from codesign.design.schema import DesignFile
from codesign.design.waveforms import excitation_table, task_table
from codesign.errors import InputError
from tests.support import REFERENCE_DESIGN, ROOT

TEXT = REFERENCE_DESIGN.read_text(encoding="utf-8")
MANUAL = ROOT / "docs" / "design-files.md"


@pytest.fixture
def load(tmp_path):
    def save_and_load(text, encoding="utf-8"):
        (tmp_path / "my.yaml").write_bytes(text.encode(encoding))
        return load_design(tmp_path / "my.yaml")

    return save_and_load


def edited(old, new):
    assert old in TEXT
    return TEXT.replace(old, new, 1)


def meaning(design):
    return design.model_dump(warnings=False, exclude={"plant": {"define"}}), design.equations, design.terms


@pytest.mark.parametrize("name", built_in_designs())
def test_every_built_in_design_loads_under_its_own_name(name):
    assert load_design(name).name == name


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("C1: 10 nF", "C1: 1e-8"),
        ("C1: 10 nF", "C1: 10n"),
        ("C1: 10 nF", "C1: 0.01 µF"),
        ("update: 5 us", "update: 5μs"),
        ("3.14 kOhm", "3k14"),
        ("3.14 kOhm", "3.14 kΩ"),
        ("455 Ohm", "455 \u2126"),
        ("455 Ohm", "455\u00a0ohms"),
        ("controls: [V1]", "controls: V1"),
        ("bits: 16", "bits: 16.0"),
        ("method: auto", "method: Auto"),
        ("g: (V1 - V2)/Rd + 2*Ir", "g: (V1 \u2013 V2)/Rd + 2\u00b7Ir"),
        ("[-1.25 V", "[\u20131.25 V"),
        ("clock: 100 MHz", "clock:\t100 MHz\t# a tab"),
        ("format: 1\n", "---\n"),
        ("g: (V1 - V2)/Rd +", "g: >\n      (V1 - V2)/Rd\n      +"),
    ],
)
def test_other_spellings_mean_the_same(load, old, new):
    assert meaning(load(edited(old, new))) == meaning(load_design())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_any_encoding_and_line_ending(load, encoding, ending):
    text = TEXT.replace(" us", " µs").replace("\n", ending)
    assert meaning(load(text, encoding)) == meaning(load_design())


@pytest.mark.parametrize(("word", "encoding"), [("Схема", "cp1251"), ("電気回路", "cp932")])
def test_another_code_page_may_fill_comments_but_not_names(load, word, encoding):
    assert meaning(load(f"# {word}\n{TEXT}", encoding)) == meaning(load_design())
    with pytest.raises(InputError, match=r"line 4: .*save the file as UTF-8"):
        load(edited("name: double-scroll", f"name: {word}"), encoding)


def test_an_accent_is_the_same_however_it_was_typed(load):
    text = re.sub(r"\bV2\b", "Vé", TEXT).replace("  Vé: {range", "  Ve\u0301: {range")
    assert list(load(text).sensors) == ["V1", "Vé"]


@pytest.mark.parametrize("name", ["on", "no", "y", "N", "true", "null", "in", "lambda", "e", "V(out)", "θ"])
def test_names_that_yaml_or_python_would_take_for_something_else(load, name):
    design = load(re.sub(r"\bV2\b", name, TEXT).replace(f"- {name}\n", f"- '{name}'\n"))
    assert list(design.sensors) == ["V1", name]
    assert design.signals["D"].weights == (("V1", 1.0), (name, -1.0))


def test_a_caret_is_a_power_and_an_alias_shares_settings(load):
    text = TEXT.replace("**", "^").replace("  V1: {range", "  V1: &adc {range")
    design = load(re.sub(r"  V2: \{range.*", "  V2: {<<: *adc, bits: 10}", text))
    assert design.terms == load_design().terms
    assert (design.sensors["V2"].bits, design.sensors["V2"].noise) == (10, 1e-3)


@pytest.mark.parametrize(
    ("old", "new", "key", "remedy"),
    [
        ("C2: 10 nF", "C1: 11 nF", "plant.parameters.C1", "duplicate of the key on line 9; remove one"),
        ("update: 5 us", "updte: 5 us", "timing.updte", "did you mean 'update'"),
        ("excitation:", "exitation:", "exitation", "did you mean 'excitation'"),
        ("peak: 0.6", "peek: 0.6", "tasks.random.noise.peek", "did you mean 'peak'"),
        ("update: 5 us", "update: 5 uF", "timing.update", "is in F; give it in s"),
        ("update: 5 us", "update: 5,5 us", "timing.update", "use a decimal point"),
        ("update: 5 us", "update: 20 ns", "timing.update", "lengthen it"),
        ("update: 5 us", "update: -5 us", "timing.update", "must be at least 0"),
        ("noise: 1 mV", "noise: 1 mA", "sensors.V1.noise", "give it in V"),
        ("[-1.25 V, 1.25 V]", "[-1.25 V, 1.25 A]", "sensors.V1.range", "give it in V"),
        ("[-1.25 V, 1.25 V]", "[1 V, 1 V]", "sensors.V1.range", "the two ends are the same"),
        ("[-1.25 V, 1.25 V]", "1.25 V", "sensors.V1.range", r"a list, as in \[a, b\]"),
        ("rms: 15 uA", "rms: 15 uV", "excitation.rms", "give it in A"),
        ("rms: 15 uA", "rms: 0", "excitation.rms", "never vary"),
        ("cutoff: 20 kHz", "cutoff: 100 kHz", "excitation.cutoff", "half the update rate"),
        ("format: 1", "format: 2", "format", "newer than 1.*upgrade"),
        ("bits: 16", "bits: 16.5", "actuators.u.bits", "whole number"),
        ("bits: 16, ", "", "actuators.u.bits", "required; add it"),
        ("lag: 0.7 us", "limits: [2 mA, 3 mA]", "actuators.u.limits", "widen them"),
        ("L: 55 mH", "L: 55m", "plant.parameters.L", "add the unit"),
        ("L: 55 mH", "L: .nan", "plant.parameters.L", "not a number"),
        ("Rm*I)/L", "RM*I)/L", "plant.equations.I", "did you mean 'Rm'"),
        ("Rm*I)/L", "Rm*I/L", "plant.equations.I", "brackets match"),
        ("g: (V1", "g: g + (V1", "plant.define.g", "defined through itself"),
        ("alpha: 11.6", "I: 11.6", "plant.parameters.I", "rename one"),
        ("V2: 0.05 V", "V3: 0.05 V", "plant.initial.V3", "not a state"),
        ("V2: {range", "V3: {range", "controller.signals.D", "'V2' is not defined"),
        ("controls: [V1]", "controls: [v1]", "controller.controls", "did you mean 'V1'"),
        ("controls: [V1]", "controls: [V1, V2]", "controller.controls", "no more than there are actuators"),
        ("method: auto", "method: twostep", "controller.method", "'two-step'"),
        ("- D**3", "- u*D", "controller.terms.7", r"use u\[1\] instead"),
        ("- D**3", "- V1", "controller.terms.7", "listed twice"),
        ("input_gain: 500", "input_gain: 0", "controller.input_gain", "no inverse"),
        ("input_gain: 500", "gain: [1, 2]", "controller.gain", "1 by 1 matrix"),
        ("input_gain: 500", "gain: 0.3 V", "controller.gain", "plain number"),
        ("{constant: 0 V}", "{constant: 0 V, file: a.csv}", "tasks.origin", "exactly one"),
        ("tanh(sin(0.0076*i)/0.11)", "min(i, 1)", r"tasks.two-uss.1\)", "put quotes"),
        ("task: random", "task: randon", "run.task", "did you mean 'random'"),
        ("duration: 80 ms", "duration: 8 ms", "run.score_from", "raise run.duration"),
        ("duration: 80 ms", "duration: 80 h", "run.duration", "over the limit"),
        ("name: double-scroll", "name: !!python/object/apply:os.getcwd []", "name", "not allowed"),
    ],
)
def test_a_mistake_names_file_line_key_and_remedy(load, old, new, key, remedy):
    line = TEXT[: TEXT.index(old)].count("\n") + 1 if "V2: {range" not in old else r"\d+"
    with pytest.raises(InputError, match=rf"^\S+my\.yaml, line {line}: {key}: .*{remedy}"):
        load(edited(old, new))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no 'key: value' lines"),
        ("time,V1\n0,1\n", "no 'key: value' lines.*--data"),
        ("a: 1\n\tb: 2\n", "line 2: not valid YAML.*indent with spaces"),
        ("a: [u[1], V1]\n", "line 1: not valid YAML.*put quotes"),
        ("a: \x01\n", "not text"),
        ("a: &a [*a]\n", "fewer aliases"),
        ("kind: controller\n", "give it with --model"),
    ],
)
def test_what_is_not_a_design_file(load, text, message):
    with pytest.raises(InputError, match=rf"my\.yaml.*{message}"):
        load(text)


def test_settings_override_add_and_remove_keys():
    texts = ["timing.update=2.5us", "sensors.*.bits=10", "controller.terms=[u[1], V1]", "run.task="]
    design = load_design(settings=[*texts, "actuators.u.range.1=-1mA", "tasks.up={constant: 0.1}"])
    assert (design.timing.update, design.run.task, design.tasks["up"].constant) == (2.5e-6, None, 0.1)
    assert [sensor.bits for sensor in design.sensors.values()] == [10, 10]
    assert [str(term) for term in design.terms] == ["u[1]", "V1"]
    assert design.actuators["u"].range == (1.0215e-3, -1e-3)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("timing.update", "expected KEY=VALUE"),
        ("timing.updat=1us", r"\(as overridden\): timing.updat: unknown key; did you mean 'update'"),
        ("timing.update.x=1", "no such key"),
        ("plant.parameters.RN=3k", "no equation uses it; did you mean 'Rn'"),
        ("plant.parameters.Rn=3 nF", "give it in Ohm"),
        ("controller.gain=[1", "not valid YAML"),
    ],
)
def test_a_wrong_setting_is_refused(setting, message):
    with pytest.raises(InputError, match=message):
        load_design(settings=[setting])


@pytest.mark.parametrize(("score_from", "start"), [(None, 1500), ("2 ms", 300), (0, 0)])
def test_control_starts_no_later_than_scoring_unless_told_to(score_from, start):
    assert load_design(settings={"run": {"score_from": score_from}}).run_updates[0] == start


def dotted_keys(content, above=""):
    for key, value in content.items() if isinstance(content, dict) else enumerate(content):
        yield f"{above}{key}"
        if isinstance(value, dict | list):
            yield from dotted_keys(value, f"{above}{key}.")


_WORDS = [
    "0",
    "-1",
    "1",
    "40",
    "1e-50",
    "1e50",
    "1e400",
    "5 us",
    "1 kHz",
    "V1",
    "u",
    "x y",
    "",
    "true",
    "2 %",
]
_SCALARS = st.none() | st.sampled_from(_WORDS) | st.text(max_size=4)
_VALUES = st.recursive(
    _SCALARS,
    lambda x: st.lists(x, max_size=3) | st.dictionaries(st.sampled_from(_WORDS), x, max_size=2),
    max_leaves=4,
)
_KEYS = sorted(set(dotted_keys(load_design().model_dump(warnings=False, mode="json"))))
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=400)


@SEEDED
@given(st.sampled_from(_KEYS), _SCALARS | _VALUES)
def test_any_value_at_any_key_gives_a_usable_design_or_a_refusal(key, value):
    try:
        design = REFERENCE.with_settings({key: value})
        check_period(design)
        tables = [task_table(design, name) for name, task in design.tasks.items() if task.file is None]
    except InputError as error:
        assert str(error).startswith("double-scroll (built in)")
    else:
        assert all(abs(table).max() < float("inf") for table in (excitation_table(design, 0), *tables))


REFERENCE = load_design(settings={"controller.method": "two-step"})


@settings(SEEDED, max_examples=150)
@given(st.integers(0, len(TEXT)), st.integers(0, 30), st.text(" \t\n:-[]{},#&*!|>'\"%@`?<\\0aµ", max_size=4))
def test_any_damage_to_the_text_gives_a_design_or_a_refusal(tmp_path_factory, start, length, inserted):
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_text(TEXT[:start] + inserted + TEXT[start + length :], encoding="utf-8")
    try:
        assert load_design(path).sensors
    except InputError as error:
        assert str(error).startswith(str(path))


def test_the_manuals_example_trains_and_controls(load):
    example = re.search(r"```yaml\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)[1]
    design = load(textwrap.dedent(example))
    model = codesign.train(design)
    assert not model.training.warnings
    assert all(codesign.simulate(model, task, engine="fast").score.stable for task in design.tasks)


def sections(annotation):
    if (
        isinstance(annotation, type)
        and not hasattr(annotation, "__args__")
        and issubclass(annotation, BaseModel)
    ):
        yield annotation
        for name, field in annotation.model_fields.items():
            yield from () if name in ("board", "selection") else sections(field.annotation)
    for argument in getattr(annotation, "__args__", ()):
        yield from sections(argument)


def test_the_manual_names_every_key():
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", MANUAL.read_text(encoding="utf-8")))))
    keys = {f.alias or key for section in sections(DesignFile) for key, f in section.model_fields.items()}
    assert {"settling", "peak", "over"} <= keys
    assert {key for key in keys - named if not key.startswith("adapt")} == set()

"""Keys, and the compiled code that is kept under them."""

import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

from codesign import keys
from codesign.control import cache
from codesign.control.cache import training_key
from codesign.data import Recording
from codesign.generated import import_generated
from codesign.keys import files_named, key_of, without
from tests.support import REFERENCE_MODEL, ROOT, python, reference_model, small_design


def test_different_values_have_different_keys():
    long = np.zeros(5000)
    values = [
        None,
        0,
        0.0,
        -0.0,
        False,
        "0",
        b"0",
        "",
        (),
        [],
        {},
        [[]],
        ["ab", "c"],
        ["a", "bc"],
        [["a"], "bc"],
    ]
    values += [{"a": 1, "b": 2}, {"b": 2, "a": 1}, {1: 2}, {"1": 2}, {1, 2}, {1, 3}, "\udc80", 0.1 + 0.2, 0.3]
    values += [long, long.reshape(2, -1), long.astype(np.int64), np.where(np.arange(5000) == 2500, 1e-300, 0)]
    assert len(set(map(key_of, values))) == len(values)


def test_a_key_is_the_same_in_another_process():
    script = (
        "import sys; from codesign.keys import key_of; from codesign.law import load_model;"
        "print(key_of(load_model(sys.argv[1]), {'a', 'b', 'c'}))"
    )
    other = python("-c", script, REFERENCE_MODEL, env=os.environ | {"PYTHONHASHSEED": "1"})
    assert other.out.strip() == key_of(cache.load_model(REFERENCE_MODEL), {"c", "b", "a"})


def test_only_what_is_named_is_left_out():
    def key(first, second):
        return key_of(without({"tasks": {"a": {"seed": first}}, "seed": second}, "tasks.*.seed"))

    assert key(0, 0) == key(1, 0) != key(0, 1)


@pytest.mark.parametrize("value", [threading.Lock(), iter([1]), [1].append, np.array([None])])
def test_what_cannot_be_digested_is_refused(value):
    with pytest.raises(TypeError, match="cannot make a key"):
        key_of({"deep": [value]})


def test_a_file_counts_by_its_content_wherever_it_is_named(tmp_path):
    named = {"any": [{"key": "a.csv"}], "other": "no such file\0" * 100}
    (tmp_path / "a.csv").write_text("1")
    before = key_of(files_named(named, tmp_path))
    (tmp_path / "a.csv").write_text("2")
    assert key_of(files_named(named, tmp_path)) != before


@pytest.mark.parametrize("method", ["one-step", "auto"])
def test_the_training_key_has_the_units(method):
    def key(unit):
        return training_key(
            small_design({"controller.method": method, "sensors.x.range": [-8, f"8 {unit}"]}), 0
        )

    assert key("V") == key("V") != key("A")


def test_the_training_key_has_a_section_that_is_added_later():
    design = small_design()

    class Extended(type(design)):
        added: float = 0.0

    def key(value):
        extended = Extended.model_construct(**dict(design), added=value)
        extended.__pydantic_private__ = design.__pydantic_private__
        return training_key(extended, 0)

    assert key(1.0) != key(2.0)


def test_a_search_is_not_repeated_for_what_is_applied_afterwards():
    def key(settings):
        start = {"controller.method": None, "run.control_on": 0, "run.score_from": "3 ms"}
        return training_key(small_design(start | settings), 0)

    afterwards = {"controller.gain": 0.2, "core.multipliers": 1, "core.adapt": True, "run.duration": 1}
    assert key({}) == key(afterwards | {"controller.method": "auto", "board.baud": 9600})
    assert key({}) != key({"core.word_bits": 12})


def test_a_kept_design_follows_a_recordings_units_and_the_libraries(tmp_path, monkeypatch):
    monkeypatch.setenv("CODESIGN_CACHE_MODELS", str(tmp_path))
    searches = []

    def design_for(unit):
        recording = Recording({"x": np.zeros(3)}, 1.0, units={"x": unit})
        cache.remembered("key", [recording], lambda: searches.append(unit) or reference_model())

    for unit in "VVA":
        design_for(unit)
    monkeypatch.setattr(cache, "code_key", keys.code_key.__wrapped__)
    design_for("V")
    assert searches == ["V", "A"]
    monkeypatch.setattr(keys, "_version", lambda library: "99" if library == "scipy" else "")
    design_for("V")
    assert searches == ["V", "A", "V"]


def test_the_code_key_follows_every_module_that_is_not_left_out(tmp_path, monkeypatch):
    copy = Path(
        shutil.copytree(ROOT / "codesign", tmp_path / "codesign", ignore=shutil.ignore_patterns("*.pyc"))
    )
    monkeypatch.setattr(keys, "_PACKAGE", copy)
    monkeypatch.setattr(keys, "_sources", keys._sources.__wrapped__)

    def after_editing(name):
        with (copy / name).open("a") as file:
            file.write("EDITED = True\n")
        return keys.code_key.__wrapped__(*cache.NOT_COMPUTING)

    assert after_editing("cli/app.py") == after_editing("cli/sweep.py") != after_editing("fixed.py")


def test_generated_code_is_imported_once_for_each_source(tmp_path, monkeypatch):
    monkeypatch.setenv("CODESIGN_CACHE", str(tmp_path))
    first = import_generated("value = 1\n", "trial")
    assert import_generated("value = 1\n", "trial") is first
    assert (first.value, import_generated("value = 2\n", "trial").value) == (1, 2)


def test_the_tests_keep_their_models_out_of_the_users_cache():
    script = (
        "from codesign.files import cache_folder as at; print(at('models').parent == at('kernels').parent)"
    )
    assert python("-c", script).out == "False\n"


OTHER = """
from typing import NamedTuple
SHIFT, SCALE, UNUSED = 1, 1, 1
class Pair(NamedTuple):
    a: int; b: int
"""
KERNELS = """
import other
from other import SHIFT, Pair
from codesign.jit import c_function, kernel, kernel_inline

@kernel
def outer(pair):
    return inner(pair.a) * other.SCALE

@c_function("i8(i8)")
def for_c(x):
    return inner(x)

@kernel_inline
def inner(x):
    return x << SHIFT

print(outer(Pair(3, 5)), for_c().ctypes(1), len(outer.stats.cache_hits), for_c().cache_hits)
"""


def test_a_kernel_is_compiled_again_exactly_when_what_it_reads_has_changed(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    places = {"CODESIGN_CACHE": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}

    def results_and_hits(source):
        (tmp_path / "other.py").write_text(source)
        outcome = python("-B", tmp_path / "kernels.py", env=os.environ | places)
        assert outcome.status == 0, outcome.err
        return outcome.out.strip()

    assert results_and_hits(OTHER) == "6 2 0 0"
    assert results_and_hits(OTHER.replace("1, 1, 1", "1, 1, 9")) == "6 2 1 1"
    assert results_and_hits(OTHER.replace("1, 1, 1", "2, 1, 1")) == "12 4 0 0"
    assert results_and_hits(OTHER.replace("1, 1, 1", "1, 7, 1")) == "42 2 0 1"
    assert results_and_hits(OTHER.replace("a: int; b: int", "b: int; a: int")) == "10 2 0 1"

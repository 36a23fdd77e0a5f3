"""What is asked of numba's internals. The cache's keys are tested in test_keys.py."""

import gc
import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core.errors import NumbaError

from codesign.jit import kernel, kernel_inline
from codesign.plant import on_demand
from tests.support import ROOT


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CODESIGN_CACHE_KERNELS", str(tmp_path))


@on_demand.kernel_on_demand
def halved(values: np.ndarray) -> float:
    if values[0] < 0:
        raise ValueError("negative")
    return values[0] / 2


@kernel
def halved_if_asked(values, asked):
    return halved(values) if asked else values[0]


def test_a_kernel_on_demand_is_compiled_when_it_is_first_reached_and_its_errors_pass():
    compiled = on_demand._KERNELS[__name__, "halved"].overloads
    assert (halved_if_asked(np.array([6.0]), False), len(compiled)) == (6, 0)
    assert (halved_if_asked(np.array([6.0]), True), len(compiled)) == (3, 1)
    with pytest.raises(ValueError, match="negative"):
        halved_if_asked(np.array([-6.0]), True)


@kernel_inline
def doubled(value):
    return 2 * value


@kernel
def doubled_twice(value):
    return doubled(doubled(value))


def test_a_merged_kernel_has_no_wrapper_and_python_can_still_call_it():
    assert doubled_twice(3) == 12
    assert "cpython" not in doubled.inspect_llvm(doubled.signatures[0])
    assert doubled(3) == 6


def test_a_merged_kernel_is_compiled_once_for_all_constants_and_the_collector_runs_again():
    tripled = kernel_inline(lambda value: 3 * value)
    assert kernel(lambda value: tripled(1) + tripled(2) + tripled(value))(4) == 21
    assert (len(tripled.signatures), gc.isenabled()) == (1, True)


@pytest.mark.parametrize("values", [(1.5, -2.5), (np.nan, 1.0), (1.0, np.nan), (3, 2.5), (-7, 4)])
def test_a_kernels_min_max_and_int_are_pythons(values):
    def extremes(a, b):
        return min(a, b), max(a, b), max(a, b, 2), int(-2.7), int(a > b)

    np.testing.assert_equal(kernel(extremes)(*values), extremes(*values))


def test_a_kernel_counts_no_references_and_so_cannot_allocate():
    with pytest.raises(NumbaError, match="NRT"):
        kernel(lambda size: np.empty(size)[0])(3)


def test_a_cached_kernel_is_loaded_without_the_compiler(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import sys\n"
        "from codesign.jit import kernel\n"
        "print(kernel(lambda value: value + 1)(1), 'numba.np.linalg' in sys.modules)\n"
    )
    line, environment = [sys.executable, script], os.environ | {"PYTHONPATH": str(ROOT)}
    printed = [subprocess.check_output(line, env=environment, text=True).split() for _ in range(2)]
    assert printed == [["2", "True"], ["2", "False"]]

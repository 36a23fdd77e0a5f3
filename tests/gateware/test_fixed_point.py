"""Fixed-point signals know their values, and a block that mixes their formats is refused."""

import math

import pytest
from myhdl import Signal, always, always_comb, intbv

from codesign.datapath import build_datapath
from codesign.errors import InputError
from codesign.export.hdl import core_files
from codesign.fixed import Q
from codesign.gateware.core import build_core
from codesign.gateware.fixed_point import FixedSignal, fixed_block
from codesign.generated import import_generated
from tests.support import reference_model

ADC = Q(12, 12, scale=2.5, zero=-1.25, signed=False)


@pytest.mark.parametrize(
    ("word", "value", "code", "text"),
    [
        (Q(8, 4), -2.6, -42, "Q3.4"),
        (Q(6, -3), 100.1, 13, "Q8.-3"),
        (Q(6, 9, scale=-2.0), 0.1, -26, "Q-4.9 * -2"),
        (ADC, 0.3, 2540, "UQ0.12 * 2.5 - 1.25"),
    ],
)
def test_a_signal_takes_the_nearest_code_and_shows_its_value(word, value, code, text):
    signal = FixedSignal(word)
    signal.next_real = value
    signal._update()
    assert (int(signal), len(signal), str(word)) == (code, word.bits, text)
    assert signal.real == pytest.approx(word.zero + word.scale * code / 2**word.fraction)
    assert float(str(signal)) == pytest.approx(value, abs=abs(word.step) / 2)


@pytest.mark.parametrize("value", [1.25, -1.26, 1e300, -math.inf, math.nan])
def test_a_value_beyond_the_word_is_refused_unless_it_may_saturate(value):
    with pytest.raises(InputError, match=r"give a value from -1\.25 to 1\.24939"):
        ADC.code(value)
    if not math.isnan(value):
        assert ADC.code(value, saturate=True) == (4095 if value > 0 else 0)


@fixed_block
def multiply_add(clk, a, b, c, y, shift):
    @always(clk.posedge)
    def compute():
        exact = intbv(0, min=-(2**20), max=2**20)
        exact[:] = a * b
        exact[:] = exact >> shift
        if c > 0:
            exact[:] = exact + c
        y.next = exact

    return compute


@fixed_block
def wire(a, y):
    @always_comb
    def copy():
        y.next = a

    return copy


def elaborate(shift, c=Q(8, 4, 2.0), y=Q(12, 4, 2.0)):  # noqa: B008
    return multiply_add(Signal(False), *map(FixedSignal, (Q(8, 4, 2.0), Q(8, 6), c, y)), shift)


def test_formats_must_agree_once_rescaled():
    elaborate(6)
    with pytest.raises(InputError, match=r"line \d+: `exact` and `c` have steps of 0.0625 and 0.125; .*<< 1"):
        elaborate(5)
    with pytest.raises(InputError, match=r"`y` and `exact` .* multiply one by a weight"):
        elaborate(6, y=Q(12, 4, 3.0))
    with pytest.raises(InputError, match=r"zeros at 0 and -1\.25"):
        wire(FixedSignal(ADC), FixedSignal(ADC._replace(zero=0)))


def test_the_cores_own_arithmetic_is_checked():
    core = build_core(reference_model({"core.multipliers": 16}))
    wrong = import_generated(core.source.replace("term39 << 2", "term39 << 3"), "core")
    with pytest.raises(InputError, match="`sum39` and `term39` have steps"):
        wrong.ngrc_core(**core.signals())


@pytest.mark.parametrize(
    "signal",
    [FixedSignal(ADC._replace(scale=3.3)), FixedSignal(Q(12)), Signal(intbv(0)[14:]), 5],
    ids=["scale", "sign", "width", "no signal"],
)
def test_a_port_refuses_another_format(signal):
    core = build_core(reference_model())
    core.block(**core.signals() | {"x_V1": Signal(intbv(0)[12:]), "x_V2": FixedSignal(ADC)})
    with pytest.raises(InputError, match=r"x_V1 takes UQ0\.12 \* 2\.5 - 1\.25"):
        core.block(**core.signals() | {"x_V1": signal})


def test_each_file_names_a_weight_with_its_code_and_its_value_in_the_law():
    model = reference_model()
    code = next(node.code for node in build_datapath(model).nodes if node.name == "w_V2")
    value = -model.weights[0, list(map(str, model.terms)).index("V2")] / model.input_gain[0, 0]
    files = core_files(build_core(model))
    for suffix, start in {"py": "W_V2 =", "v": "localparam", "vhd": "constant w_V2:"}.items():
        lines = files[f"ngrc_core.{suffix}"].splitlines()
        (line,) = (line for line in lines if line.startswith(start) and line.endswith("the weight of V2"))
        assert str(code) in line
        assert float(line.split("= ")[-1].split(",")[0]) == pytest.approx(value, rel=1e-3)

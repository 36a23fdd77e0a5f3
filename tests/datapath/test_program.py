"""The fixed-point datapath against the exact law, and against fxpmath."""

from dataclasses import replace

import numpy as np
import pytest
from fxpmath import Fxp

from codesign.datapath import build_datapath
from codesign.datapath.graph import Delay, Product, Sum, Weight
from codesign.datapath.program import Program
from codesign.datapath.rounding import rounding_bounds
from codesign.design import Name, Term
from codesign.errors import InputError
from codesign.export.stimuli import synthetic_inputs
from codesign.gateware.core import build_core
from tests.random_models import exact_commands, inputs_like_training, random_model
from tests.support import reference_model
from tests.tuned_models import random_tuned_model

#: More updates than any lag or horizon here reaches back.
FILLED = 12


def rounding_errors(datapath, inputs):
    """Each actuator's distance from the exact law, in updates with no saturation in living memory."""
    program = Program(datapath)
    outputs = program.run(inputs, watch=True)
    actuators = datapath.model.design.actuators.values()
    fixed = np.column_stack([a.to_values(codes) for a, codes in zip(actuators, outputs.T, strict=False)])
    errors = abs(fixed - exact_commands(datapath, inputs, outputs[:, :-2]))
    clean = np.convolve(outputs[:, -1], np.ones(FILLED))[: len(inputs)] == 0
    clean[:FILLED] = False
    return errors[clean], program


@pytest.mark.parametrize("reloadable", [False, True])
@pytest.mark.parametrize("seed", range(60))
def test_commands_stay_within_the_rounding_bound_of_the_exact_law(seed, reloadable):
    datapath = build_datapath(random_model(seed), reloadable=reloadable)
    errors, program = rounding_errors(datapath, inputs_like_training(datapath, 1000, seed))
    here, anywhere = (
        np.array(list(rounding_bounds(datapath, reach).values())) for reach in (program.range_used, None)
    )
    assert len(errors) > 100
    assert (errors.max(axis=0) <= here * (1 + 1e-6)).all()
    assert (here <= anywhere * (1 + 1e-9)).all()


def test_the_reference_bound_is_tight_enough_to_catch_a_wrong_weight():
    datapath = build_datapath(reference_model({"actuators.u.range": ["20 mA", "-20 mA"]}))
    inputs = inputs_like_training(datapath, 2000, 0)
    errors, program = rounding_errors(datapath, inputs)
    bound = rounding_bounds(datapath, program.range_used)["u"]
    assert bound / 5 < errors.max() <= bound
    next(node for node in datapath.nodes if node.name == "w_V2").code += 50
    assert rounding_errors(datapath, inputs)[0].max() > bound


def test_the_bound_is_the_same_for_a_sample_of_any_age():
    model = random_tuned_model(1)
    sensor, column = next(iter(model.design.sensors)), model.tuned.columns[Term((Name("mean", 3),))]
    laws = (model.tuned.on(model.design, [(Term((Name(sensor, lag),)), column)]) for lag in (100, 500))
    near, far = (replace(model, tuned=law) for law in laws)
    assert rounding_bounds(build_datapath(far)) == rounding_bounds(build_datapath(near))


def fxp(code, word, fraction=None):
    return Fxp(code, True, word.bits, word.fraction if fraction is None else fraction, raw=True)


def requantised(value, word, fraction=None):
    fraction = word.fraction if fraction is None else fraction
    return int(Fxp(value, True, word.bits, fraction, rounding="floor", overflow="saturate").val)


def test_every_product_and_command_of_the_reference_is_what_fxpmath_computes():
    datapath = build_datapath(reference_model())
    (command,) = datapath.commands.values()
    products = [node for node in datapath.nodes if isinstance(node, Product) and not node.accumulated]
    program, seen = Program(datapath), set()
    for row in np.vstack(list(synthetic_inputs(build_core(datapath), 12, 0).values())):
        held = {node: program.value(node) for node in datapath.nodes if isinstance(node, Delay)}
        code, fault, flag = program.run(row[None])[0]
        assert not fault

        def word(node, held=held):
            return fxp(held.get(node, program.value(node)), node.format)

        for node in products:
            assert program.value(node) == requantised(word(node.left) * word(node.right), node.format)
        # The operands count as whole codes here, because the weights turn those into DAC codes.
        total = command.offset / 2**command.shift
        for part, _, _ in command.addends:
            total += float((word(part.left) * fxp(int(word(part.right).val), part.right.format, 0))())
        expected = Fxp(total, False, 16, 0, rounding="floor", overflow="saturate")
        clipped = not 0 <= total < 2**16
        assert (code, flag) == ((int(expected.val), clipped) if row[-1] else (33190, 0))
        seen.add(clipped)
    assert seen == {False, True}


def test_the_papers_law_takes_sixteen_products_of_eighteen_bits():
    products = [node for node in build_datapath(reference_model()).nodes if isinstance(node, Product)]
    assert len(products) == 16
    assert sum(not product.accumulated for product in products) == 5
    assert max(operand.format.bits for product in products for operand in product.operands) == 18


@pytest.mark.parametrize("seed", range(30))
def test_no_signal_leaves_its_interval_or_its_word_for_any_input(seed):
    datapath = build_datapath(random_model(seed, {"core.adapt": seed % 2 == 1}))
    program, bits = Program(datapath), datapath.model.design.core.word_bits
    program.run(np.vstack(list(synthetic_inputs(build_core(datapath), 500, seed).values())), watch=True)
    for node in datapath.nodes:
        if isinstance(node, Product):
            assert max(operand.format.bits for operand in node.operands) <= bits, node.name
        if isinstance(node, Sum) and not node.saturates:
            assert program.saturations(node) == 0, node.name
        if not getattr(node, "accumulated", False):
            low, high = program.range_used(node)
            assert node.low <= low <= high <= node.high, node.name


@pytest.mark.parametrize("seed", range(12))
def test_compiled_operations_give_the_interpreters_codes_and_saturations(seed):
    datapath = build_datapath(random_model(seed) if seed else reference_model())
    interpreted, compiled = Program(datapath), Program(datapath)
    compiled.compile()
    extreme = synthetic_inputs(build_core(datapath), 40, seed).values()
    inputs = np.vstack([inputs_like_training(datapath, 200, seed), *extreme])
    assert np.array_equal(compiled.run(inputs, watch=True), interpreted.run(inputs, watch=True))
    for figure in (Program.value, Program.saturations, Program.range_used):
        assert all(figure(compiled, node) == figure(interpreted, node) for node in datapath.nodes)
    assert any(map(compiled.saturations, datapath.nodes))


def test_a_saturated_command_is_flagged_and_fed_back_as_it_was_applied():
    datapath = build_datapath(reference_model({"actuators.u.limits": ["-50 uA", "80 uA"]}))
    actuator = datapath.model.design.actuators["u"]
    inputs = np.tile([2048, 2048, 0, 1], (40, 1))
    inputs[20:22, 2] = 100_000
    inputs[22, 2] = -3000
    outputs = Program(datapath).run(inputs)
    values = actuator.to_values(outputs[:, 0])
    wanted = exact_commands(datapath, inputs, outputs[:, :1])[:, 0]
    assert values[20] == pytest.approx(80e-6, abs=abs(actuator.step))
    assert values[5:] == pytest.approx(np.clip(wanted, -50e-6, 80e-6)[5:], abs=5 * abs(actuator.step))
    assert (outputs[5:, -1] == (abs(wanted - 15e-6) > 65e-6)[5:]).all()


def test_with_enable_low_the_command_is_neutral_and_the_delay_lines_fill():
    datapath = build_datapath(reference_model({"actuators.u.range": ["20.3 mA", "-20 mA"]}))
    actuator = datapath.model.design.actuators["u"]
    inputs = inputs_like_training(datapath, 10, 0)
    inputs[:-1, -1] = 0
    codes = Program(datapath).run(inputs)[:, :1]
    assert abs(actuator.to_values(codes[:-1])).max() <= abs(actuator.step) / 2
    wanted = exact_commands(datapath, inputs, codes)[-1]
    assert actuator.to_values(codes[-1]) == pytest.approx(wanted, abs=2 * abs(actuator.step))


def test_reloadable_hardware_takes_a_retrained_model_but_not_one_beyond_its_formats():
    model = reference_model()
    built = build_datapath(model, reloadable=True)
    again = build_datapath(model.with_gain(0.6), reloadable=True, formats=built.formats)
    assert again.fingerprint == built.fingerprint
    assert again.weight_codes != built.weight_codes
    assert all(isinstance(weight, Weight) for weight in again.loadable)
    with pytest.raises(InputError, match="times what its format holds"):
        build_datapath(model.with_gain(300), reloadable=True, formats=built.formats)

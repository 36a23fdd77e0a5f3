"""`plant.transfer` as equations. Each entry becomes a definition, so nothing after the design knows of it."""

from collections.abc import Collection, Mapping

from codesign.design.checks import Equations, at, parse_equations
from codesign.design.delays import check_length, constants_of
from codesign.design.document import KeyProblem
from codesign.design.expression import Expression, names_in
from codesign.design.schema import DesignFile, Plant
from codesign.design.transfer import equations_of, parse_transfer, transfer_of
from codesign.errors import InputError
from codesign.linear.realisation import realised


def parse_transfers(design: DesignFile, plant: Plant) -> dict[str, Expression]:
    others = [*plant.equations, *plant.define, *design.actuators, *design.disturbances]
    expressions = {}
    for name, text in plant.transfer.items():
        with at("plant", "transfer", name):
            if name in (*others, *plant.parameters):
                raise InputError("the plant also has this name for something else; rename one")
            if "s" in (*others, *plant.parameters, name):
                raise InputError("s is its variable; give your own s another name")
            expressions[name] = parse_transfer(text, [*plant.parameters, "s"], [*others, *plant.transfer])
    return expressions


def plant_equations(design: DesignFile, plant: Plant, transfers: Mapping[str, Expression]) -> Equations:
    equations = _with_stand_ins(design, plant, dict.fromkeys(transfers, ()))
    if not transfers:
        return equations
    constants, period = constants_of(plant.steady_parameters, equations.definitions), design.timing.update
    paths, offsets = [], {}
    only_input = next(iter(design.actuators)) if len(design.actuators) == 1 else None
    for name, expression in transfers.items():
        with at("plant", "transfer", name):
            for drifting in plant.drift.keys() & names_in(expression):
                raise InputError(
                    f"'{drifting}' drifts, and a transfer function is constant; write this part under "
                    f"plant.equations, or for a gain define an input, such as v: {drifting}*u"
                )
            own, offsets[name] = transfer_of(name, expression, "s", constants, only_input)
            for path in own:
                check_length(path.input, path.delay, period)
        paths += own
    with at("plant", "transfer"):
        states, outputs = equations_of(realised(paths, period, discrete=False, late_outputs=True), offsets)
    defined = {*plant.define, *transfers}
    reads = {name: sorted(defined.intersection(names_in(output))) for name, output in outputs.items()}
    equations = _with_stand_ins(design, plant, reads)
    return Equations(equations.definitions | outputs, equations.derivatives | states, equations.outputs)


def _with_stand_ins(design: DesignFile, plant: Plant, reads: Mapping[str, Collection[str]]) -> Equations:
    """Each entry stands as a definition of what it reads with no state between, which puts it in order."""
    texts = {name: " + ".join(["t", *(f"`{other}`" for other in others)]) for name, others in reads.items()}
    try:
        return parse_equations(design, plant.model_copy(update={"define": plant.define | texts}))
    except KeyProblem as problem:
        if problem.key[:2] == ("plant", "define") and problem.key[2] in texts:
            problem.key = "plant", "transfer", problem.key[2]
        raise

"""A plant given as a system of python-control or `scipy.signal`, from the actuators to the sensors."""

from typing import Any

from codesign.design import Design
from codesign.design.checks import Equations
from codesign.design.systems import read_system
from codesign.design.transfer import equations_of, parse_transfer, transfer_of
from codesign.linear.realisation import Block, Port, balanced, realised
from codesign.linear.system import StateSpace
from codesign.plant.dynamics import Dynamics, dynamics_of
from codesign.plant.stepped import Stepped


def system_dynamics(design: Design, system: Any) -> Dynamics:
    """The system in place of the design's plant, from a state of zero."""
    actuators, sensors, period = list(design.actuators), list(design.sensors), design.timing.update
    discrete, matrices, texts = read_system(system, actuators, sensors, period)
    if matrices:
        blocks = [
            Block(balanced(StateSpace(*matrices)), list(map(Port, actuators)), list(map(Port, sensors)))
        ]
    else:
        variable = "z" if discrete else "s"
        paths = [
            path
            for sensor, row in zip(sensors, texts, strict=True)
            for actuator, text in zip(actuators, row, strict=True)
            for path in transfer_of(
                sensor, parse_transfer(text, [variable], ()), variable, {}, actuator
            ).paths
        ]
        blocks = realised(paths, period, discrete=discrete, late_outputs=False)
    offsets = dict.fromkeys(sensors, 0.0)
    if not discrete:
        return dynamics_of(design, Equations({}, *equations_of(blocks, offsets)), {}, {})
    stepped = Stepped(design)
    states, outputs = equations_of(
        blocks,
        offsets,
        lambda port: stepped.driven(port.name, round(port.delay / period)),
        # A reading comes before the command that answers it, so it sees the last.
        lambda port: stepped.driven(port.name, max(round(port.delay / period), 1)),
    )
    return stepped.dynamics(states, outputs, {})

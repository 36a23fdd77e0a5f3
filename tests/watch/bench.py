"""The plant that the live page is tested on. At rest it settles at 0.35, with its own load of 0.1."""

from codesign.board import Board
from codesign.errors import ToolError
from tests.board.tank import tuned_tank

STEADY = {"disturbances.load.at": 0}
GOOD, WRONG_SIGN = tuned_tank(1.0, 0.1, STEADY), tuned_tank(-3.0, -0.5, STEADY)
DESIGN = GOOD.design
REST = 0.25


class Cable:
    """The virtual board as a real one, which goes at a real one's pace and can be unplugged."""

    name, is_plugged, is_open = "bench", True, True

    def __init__(self, virtual):
        self.virtual = virtual

    def connect(self):
        if not self.is_plugged:
            raise ToolError("cannot open the port")
        self.is_open = True
        return Board(self)

    def __getattr__(self, name):
        return getattr(self.virtual, name)

    def write(self, data):
        assert self.is_open
        if not self.is_plugged:
            raise OSError("unplugged")
        return self.virtual.write(data)

    def close(self):
        self.is_open = False


def command_at_pins(board):
    return float(DESIGN.actuators["u"].to_values(board.port.dac_codes[0]))

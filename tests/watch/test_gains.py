import numpy as np
import pytest

from codesign.control.designers.pid import Gains, pid_law
from codesign.design import Name, Term
from codesign.errors import InputError
from codesign.law.model import model_of
from codesign.sim.controller import Controller
from codesign.watch import fields
from codesign.watch.gains import PidGains, pid_gains, with_pid_gains
from tests.watch.bench import DESIGN

PERIOD = DESIGN.timing.update


def test_new_gains_act_as_a_textbook_pid_and_keep_the_feed_forward():
    design = DESIGN.with_settings({"controller.method": "pid", "guard.enabled": False})
    law = pid_law(design, Gains(*np.reshape([1.0, 0.1, 0.0, 0.0], (4, 1, 1))), np.array([0.3]), 0)
    model = model_of(law.on(design, [(Term((Name("y_target"),)), np.array([0.4]))]))
    wanted = PidGains(*np.reshape([2.0, 0.01 / PERIOD, 3 * PERIOD, PERIOD], (4, 1, 1)))
    changed = with_pid_gains(model, wanted)
    assert np.ravel(pid_gains(changed)) == pytest.approx(np.ravel(wanted))

    controller, errors = Controller(changed), np.repeat([0, 1 / 64], 30)
    commands = np.ravel([controller.step([0.5 - error], [0.5]) for error in errors])
    step = np.arange(30)
    assert commands[30:] == pytest.approx(0.5 + (2 + 0.01 * step + 1.5 * 0.5**step) / 64, abs=3e-4)


@pytest.mark.parametrize("text", ["0.5 V", "", "1,5", "nan", "1; 2"])
def test_a_gain_is_one_plain_number(text):
    with pytest.raises(InputError, match=r"the gain P is .*; give a number like 2, with no unit"):
        fields.matrix("the gain P", text, np.array([[2.0]]))

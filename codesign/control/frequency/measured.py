"""The loop that a law makes with a measured response: on its points, and on its twin beyond them."""

import numpy as np

from codesign.control.frequency.loop import loop_at
from codesign.control.frequency.response import BINS, Response
from codesign.data.response import hold
from codesign.law.law import Law
from codesign.learn.response.search import Fitted
from codesign.linear.innovation import InnovationModel
from codesign.linear.margins import Loop

#: A point that scatters by more than this share of its value tells less than the fit does.
_NOISY = 0.2


def measured_loop(law: Law, fitted: Fitted, twin: InnovationModel, latency: float, at: Loop) -> Loop | None:
    """About the working point of the twin's loop `at`. None if by Nyquist's criterion it is unstable."""
    period, hertz = law.design.timing.update, fitted.response.frequencies
    misses = np.where(fitted.scatter < _NOISY, fitted.response.values - fitted.best.response(hertz), 0)
    misses *= hold(hertz, period, latency)[:, None, None]
    own, rows = np.unique(hertz[hertz * period < 0.5], return_index=True)
    beyond = at.frequencies[(at.frequencies < own[0]) | (at.frequencies > own[-1])]
    cycles = np.union1d(own, beyond) * period
    gains = twin.responses(cycles)[0]
    measured = gains.copy()
    measured[np.searchsorted(cycles, own * period)] += misses[rows]
    loops = [loop_at(law, Response(at.levels, at.values, each, cycles * BINS)) for each in (gains, measured)]
    of_twin, of_points = (np.linalg.det(np.eye(gains.shape[2]) + loop.gain) for loop in loops)
    turned = np.unwrap(np.angle(of_points / of_twin))
    return loops[1] if abs(turned[-1] - turned[0]) < np.pi else None

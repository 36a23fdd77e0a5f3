"""A world's status, and the integrators' work array, which has a column for each state."""

import numpy as np

from codesign.jit import kernel_inline

STATUS = np.dtype(
    [
        *((name, "f8") for name in ("time", "written_at", "period", "delay")),
        *((name, "i8") for name in ("derivatives", "outputs", "commands_written")),
        *((name, "?") for name in ("discrete", "escaped", "has_slow_adcs", "reads_between")),
        # The integrator, and its choice of method.
        ("explicit_step", "i8"),
        ("steps", "f8", 2),
        # The time to step to, and a later one that an explicit step may reach in passing it.
        *((name, "f8") for name in ("stop", "beyond")),
        # The step that is tried: its length, its end, how many such are to be taken, and its error.
        *((name, "f8") for name in ("step", "end", "count", "error")),
        *(
            (name, "f8")
            for name in ("tolerance", "smallest_step", "chosen_at", "reviewed_at", "fastest_rate")
        ),
        *((name, "i8") for name in ("forced_steps", "short_steps", "stalls")),
        *((name, "?") for name in ("slope_is_stale", "implicit", "chatters")),
        # Random inputs, disturbances and delays.
        ("key", "u8"),
        *((name, "f8") for name in ("next_jump", "disturbance_scale")),
        *((name, "i8") for name in ("draws", "renewals", "writes_kept", "steps_kept")),
        *((name, "?") for name in ("seeded", "has_taps_or_parts")),
    ],
    align=True,
)

#: The state, a trial state, the initial state, and each state's largest size so far.
STATE, TRIAL, INITIAL, PEAK = range(4)
#: For the Jacobian: a state, the slope at the present state, and the slopes one and two increments from it.
PROBE, BASE, NEAR, FAR = range(4, 8)
#: For Newton's method: a stage's known part, the last two corrections, and the row swaps of the LU factors.
KNOWN, CORRECTION, LAST_CORRECTION, PIVOT = range(8, 12)
#: What disturbances have added to the initial state.
DISTURBED = 12
#: The slopes' part in the quartic term of an explicit step's course, and the state that the sensors see.
QUARTIC, MEASURED = 13, 14
#: The first of a step's seven slopes, which is that at its start. The last is that at its end.
SLOPE = 15
WORK_ROWS = SLOPE + 7

#: Where in an explicit step the stages lie. The last two stages share the last node.
NODE_TIMES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0)
NODES = len(NODE_TIMES)
#: How many plants can be stepped side by side: the doubles in the widest vector register.
LANES = 8
#: Times that differ by less than this share of the update period are the same, but for rounding.
SAME_TIME = 1e-7


@kernel_inline
def on_course(start: float, end: float, first: float, last: float, quartic: float, share: float) -> float:
    """A state at this share of a step. The slopes at its ends, and QUARTIC, are multiplied by its length."""
    rise = end - start
    bend = first - rise + share * (2 * rise - last - first + (1 - share) * quartic)
    return start + share * (rise + (1 - share) * bend)

"""What steers the two searches behind a twin: for an equation's structure, and for its parameters."""

import math
from typing import NamedTuple


class Penalties(NamedTuple):
    """The share of the RMS error that each part of an equation must take off.

    It adds to the Bayesian information criterion, which takes a model's own faults for evidence.
    """

    #: For each weight, and each parameter of an element.
    parameter: float
    #: For each pole. Spare ones follow a disturbance, and invent fast modes that a controller would excite.
    pole: float
    #: For each other sensor, and for having products at all: they extrapolate worse than blocks do.
    sensor: float
    products: float
    #: For the square of the ratio by which an input's weights cancel, and the most for that.
    cancellation: float = 0.001
    most_cancellation: float = 0.3
    #: For a mode that alternates from sample to sample in a smooth sensor, times its size. The leapfrog rule
    #: predicts well with one, but no such plant has it.
    alternating: float = 0.3


class StructureSearch(NamedTuple):
    # The criterion
    plain: Penalties = Penalties(parameter=0.001, pole=0.003, sensor=0.01, products=0.005)
    cautious: Penalties = Penalties(parameter=0.002, pole=0.015, sensor=0.02, products=0.02)
    #: A sensor is smooth if a sample moves it by under this share of its spread.
    smooth: float = 0.25
    #: A smaller alternating mode is harmless. The poles are those of the mean slopes in every such row.
    damped: float = 0.25
    pole_stride: int = 16
    #: A term is dropped, and a pole is put at 1, if that costs less than this: two standard errors, squared.
    needless: float = 4.0

    # The data
    #: The most rows on which structures are compared, and to which the best is fitted; and their pieces.
    search_rows: int = 5000
    fit_rows: int = 60_000
    piece_rows: int = 1000
    rows_per_term: int = 12
    #: So few steps of each input cannot tell a curve from a lag, so their model is linear.
    linear_steps: int = 2

    # Gauss-Newton iterations
    for_start: int = 6
    for_terms: int = 2
    for_elements: int = 4
    for_kept: int = 10
    for_last: int = 12
    for_all_rows: int = 3
    #: The last fit goes on to this gain in twice the log-likelihood, since a disturbance's size shows weakly.
    last_tolerance: float = 0.05

    # Dead times and orders
    #: The present input is needed if it brings the one-step error below this share. The dead time that is
    #: found without it may be as long as this, since a smooth input hides its first lags.
    needs_present_input: float = 0.8
    no_dead_time: int = 2
    #: The order of the model that tells that, the most rows for it, and the fewest for each of its terms.
    present_order: int = 4
    present_rows: int = 10_000
    present_rows_per_term: int = 3
    #: A measured disturbance acts late if that gains this much in twice the log-likelihood.
    later_pays: float = 50.0
    #: A first lag beyond this is a dead time, which the data may overstate.
    prompt: int = 3
    highest_order: int = 8
    #: Other lags are fitted if their estimated cost is within this of the best: a new filter gains a little.
    near: float = 10.0

    # Blocks and products, each against the other
    block_rounds: int = 4
    product_rounds: int = 3
    #: Blocks are pursued if the first gains this share of what products do, and products if they gain this
    #: share of what all blocks do.
    share_of_products: float = 0.25
    share_of_blocks: float = 0.7

    # Blocks
    #: After one that leaves less than this share of the squared error, those that did not pay are tried
    #: again: what was hidden under the error may show.
    retry_blocks: float = 0.5
    #: A curve's parameters at first, and at most.
    coarse: int = 5
    fine: int = 17
    #: One is offered on a channel that spends the share `dwell` of its time in `levels` of this many bins.
    bins: int = 32
    levels: int = 8
    dwell: float = 0.005
    #: The first width of hysteresis and the first knee of friction, in standard deviations.
    width: float = 0.5
    knee: float = 0.15
    #: Friction takes no more than this share off the speed in one sample; more would make it chatter. Its
    #: weights sum to at least this share of the largest.
    most_friction: float = 1.5
    net_friction: float = 1 / 3
    #: A pole can be a lag if it is in this range, and as near as this to the real axis. So many are tried.
    lag_poles: tuple[float, float] = (0.3, 0.99)
    nearly_real: float = 0.1
    most_lag_poles: int = 2
    #: A limit on such a lag is first put where it would hold for this share of the time.
    at_limit: float = 0.1

    # Products
    most_candidates: int = 500
    most_terms: int = 60
    #: How many lags of each channel may be factors.
    factor_lags: int = 4
    #: The richest first: the lags of other sensors, the degree of a product, that of a power, and whether a
    #: power has `slopes`.
    families: tuple[tuple[int, int, int, bool], ...] = (
        (2, 3, 7, True),
        (2, 3, 7, False),
        (1, 3, 7, False),
        (1, 2, 7, False),
        (1, 2, 3, False),
        (1, 1, 3, False),
    )
    #: A cautious twin's factor is centred if its mean is this many deviations from zero. Nearer than that,
    #: centring would only spoil a plant's symmetry.
    off_centre: float = 0.3
    #: Hinges are offered at these quantiles, of this many signals.
    knots: tuple[float, ...] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
    hinged: int = 6
    #: Forward regression ends after this many picks that gain nothing.
    patience: int = 5
    #: Terms are selected again, through the new filter, if they left under this share of the squared error.
    retry_products: float = 0.8
    #: The most selections of all terms at once, and the most terms that are added one by one.
    at_once: int = 2
    one_by_one: int = 8

    # Output error
    #: It is tried where the free run misses by this share of the spread, and each stretch has this many rows.
    poor_free_run: float = 0.1
    least_run: int = 120
    #: It is kept if it leaves less than this share of that error, and no more than this multiple of the
    #: one-step error: a fit that follows a disturbance, or a controller, loses more there.
    better_free_run: float = 0.75
    worse_one_step: float = 1.6

    # A plant with many sites
    #: Terms that together lower a sensor's RMS error by less than this share are left out.
    site_slack: float = 0.003
    #: Older readings stand in for missing products, and then a free run drifts. They must pay by this factor.
    older_pays: float = 1.5


class Estimation(NamedTuple):
    #: Errors below this share of the sensor's spread are rounding, and all equally good.
    exact: float = 1e-7
    #: The variance of a reading that says nothing, as a multiple of the others'.
    missing: float = 1e7
    #: Normal equations are accurate enough if each column has this share of its power to itself.
    independent: float = 1e-8

    # First weights
    #: Least squares is repeated through the filter this often, or until it gains less than this for each row.
    turns: int = 2
    settled: float = 0.02

    # Gauss-Newton steps
    #: They stop once one gains less than this in twice the log-likelihood: a third of a weight's penalty.
    converged: float = 3.0
    #: Parameters are logarithms or the like. These are their step for a slope, and their largest change.
    difference: float = 1e-5
    stride: float = 1.5
    #: The same step for the filter's slopes, and the rows over which a term's slope is averaged.
    filter_difference: float = 1e-7
    slope_rows: int = 200
    #: The dampings that are tried in turn, in multiples of the errors' variance, and the shares of each step.
    dampings: tuple[float, ...] = (0.3, 30.0, 3000.0)
    shares: tuple[float, ...] = (1.0, 0.3, 0.08)

    # The disturbance
    #: The logarithms of its white and its slow part over the noise, and of its cutoff.
    first_noise: tuple[float, ...] = (-1.0, 0.0, -5.0)
    lowest: tuple[float, ...] = (-10.0, -10.0, math.log(1e-4))
    highest: tuple[float, ...] = (6.0, 12.0, math.log(0.2))
    first_order: int = 2
    #: The grid from which its fit may start again.
    orders: tuple[int, ...] = (1, 2, 4)
    cutoffs: tuple[float, ...] = (0.002, 0.008, 0.04)
    #: What each order must gain: the filter's time goes as its square.
    per_order: float = 1.0
    #: A fit of the disturbance alone ends within these of the best logarithms, and of the least cost.
    noise_tolerance: float = 0.02
    cost_tolerance: float = 0.1

    # Output error
    #: The readings to which a run's starting state is fitted.
    warm_up: int = 12
    #: A free run's errors wander slowly. The criterion takes them for about this many independent ones.
    independent_errors: int = 50
    #: The first weights are fitted through each of these double poles, and get this many steps.
    first_poles: tuple[float, ...] = (0.7, 0.9, 0.97)
    first_steps: int = 3


class StateSearch(NamedTuple):
    #: A linear twin's readings may go this many spans past the data.
    margin: float = 1000.0
    #: The readings, beyond the dead time, from which its state is found: at most, and as a share of the data.
    warm_up: int = 40
    length_per_warm_up: int = 10
    #: Equations are easier to read, so in `identify` a state must take this share off their one-step error.
    pays: float = 0.02
    #: Errors below this share of a sensor's spread are a file's rounding, and all equally good.
    exact: float = 1e-4
    #: No nonlinear part is looked for if none, nor their own past, explains this share of the innovations.
    unexplained: float = 0.005
    #: In fewer rows, chance would hide one.
    rows_to_tell: int = 1500
    #: An equation's disturbances are tried as a state if its innovations' own past explains this share.
    coloured: float = 0.05
    #: The data rule out a model that loses more than this in twice the log-likelihood, for each parameter.
    #: The gain of the one that replaces it is off by this share.
    misfit: float = 10.0
    gain_error: float = 0.05


SEARCH, ESTIMATION, STATE = StructureSearch(), Estimation(), StateSearch()

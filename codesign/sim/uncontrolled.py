"""Whether a sensor that is not controlled shows that the plant is lost, however small the error is."""

from collections.abc import Iterator

import numpy as np

from codesign.law import Model
from codesign.sim.trace import Trace

#: The scored rows are judged in this many parts, if each has so many rows.
_PARTS, _FEWEST_ROWS = 6, 8
#: A sensor runs away if its swing grows by this factor in each of the last three parts, to this share of its
#: span in all; or if it ends at a rail, after this share of the rows there.
_GROWTH, _FAR, _PINNED = 1.15, 0.2, 0.05
#: A reading is nothing within this many noise floors of zero, plus this share of its greatest.
_NOISE, _DARK = 6.0, 0.02
#: An error lasts if its mean is this many times its deviation, and keeps this share over half a part.
_BIASED, _LASTING = 3.0, 0.8
#: An integral may miss by this many updates' change, plus this share of its whole change.
_LATE, _INEXACT = 3, 0.005


def lost_sensors(trace: Trace, model: Model) -> Iterator[str]:
    """What is wrong with each. A measured disturbance is none of the controller's doing."""
    design = trace.design
    if len(trace) - trace.scored.start < _PARTS * _FEWEST_ROWS:
        return
    for column, (name, sensor) in enumerate(design.sensors.items()):
        if name in design.controls or sensor.wraps or (sensor.measures or name) in design.disturbances:
            continue
        low, high = sensor.code_limits
        values, codes = trace.recording.channels[name], trace.readings[:, column]
        # A range that starts at zero has a rail at which a sound sensor may rest.
        railed = ((codes <= low) | (codes >= high)) & (abs(values) > _NOISE * trace.noise_floor(name))
        has_left = _is_pinned(railed[trace.scored]) and ((low < codes) & (codes < high)).any()
        if (has_left or _grows(trace, name)) and not _integrates_a_control(trace, name, railed):
            how = "the end of its range" if has_left else "and ever faster"
            yield f"the sensor {name} has run away, to {sensor.show(values[-1])}, {how}"
        elif _is_dark(trace, name, model):
            yield f"the sensor {name} has gone dark and the error does not answer, so the lock is lost"


def _is_pinned(railed: np.ndarray) -> bool:
    """One that has come back from as long a stay only clips."""
    stay = int(railed[::-1].cumprod().sum())
    return stay > max(_PINNED * len(railed), np.count_nonzero(railed) / 2)


def _grows(trace: Trace, name: str) -> bool:
    """Faster than in proportion to time, and with no target that does so."""

    def is_growing(values: np.ndarray) -> bool:
        swings = np.array([np.ptp(part) for part in np.array_split(values, _PARTS)])
        return bool((swings[-3:] > _GROWTH * swings[-4:-1]).all() and swings.argmax() == _PARTS - 1)

    values = trace.recording.channels[name][trace.scored]
    is_far = np.ptp(values) > _FAR * trace.design.sensors[name].span
    return is_far and is_growing(values) and not any(map(is_growing, trace.targets[trace.scored].T))


def _integrates_a_control(trace: Trace, name: str, railed: np.ndarray) -> bool:
    """As a motor's angle does its speed. It then goes where the target sends it."""
    rows = int((~railed).cumprod().sum())
    if rows < _FEWEST_ROWS:
        return True  # Had it kept that speed, the run would have ended in an escape.
    channels = trace.recording.channels
    values = channels[name][:rows]
    sums = np.cumsum([channels[control][:rows] for control in trace.design.controls], axis=1).T
    sums = (sums - sums.mean(axis=0)) / (sums.std(axis=0) + 1e-300)
    fitted = sums @ np.linalg.lstsq(sums, values - values.mean(), rcond=None)[0]
    allowed = (
        _NOISE * trace.noise_floor(name) + _LATE * abs(np.diff(fitted)).max() + _INEXACT * np.ptp(values)
    )
    return bool(abs(values - values.mean() - fitted).max() <= allowed)


def _is_dark(trace: Trace, name: str, model: Model) -> bool:
    """A signal of one sign has fallen to nothing, and an error is left that the loop should not leave.

    Either alone is common in a sound loop: a cooler's flow stops, and a law with no integral has an offset.
    """
    last, values = slice(-((len(trace) - trace.scored.start) // _PARTS), None), trace.recording.channels[name]
    seen = [values.min(), values.max(), *(model.spread(name)[:2] if model.predicts else ())]
    nothing = _NOISE * trace.noise_floor(name) + _DARK * max(map(abs, seen))
    has_both_signs = min(seen) < -nothing and max(seen) > nothing
    if has_both_signs or abs(values[last]).max() > nothing or np.ptp(trace.targets[last], axis=0).any():
        return False
    errors = trace.errors[last]
    earlier, bias = (abs(half.mean(axis=0)) for half in np.array_split(errors, 2))
    floors = [trace.noise_floor(control) for control in trace.design.controls]
    lasts = (bias > _BIASED * np.maximum(errors.std(axis=0), floors)) & (bias > _LASTING * earlier)
    if model.tuned is None or not model.tuned.integral.any():
        lit = trace.errors[trace.scored][abs(values[trace.scored]) > 2 * nothing]
        lasts &= len(lit) >= _FEWEST_ROWS and bias > _BIASED * abs(lit.mean(axis=0))
    return bool(lasts.any())

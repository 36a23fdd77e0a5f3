"""Files of frequency responses and noise spectra as one response, perhaps of a design's channels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from codesign.data import Table
from codesign.data.recorded.options import ReadOptions
from codesign.data.response import FrequencyResponse
from codesign.data.swept import Sweep
from codesign.design import Design
from codesign.errors import InputError


def response_of(
    files: Sequence[Table | Sweep], options: ReadOptions, design: Design | None = None
) -> FrequencyResponse | None:
    """None if all are recordings. Several responses are bands of one, or else one for each actuator."""
    sweeps = [file for file in files if isinstance(file, Sweep)]
    if not sweeps:
        return None
    if tables := [file for file in files if isinstance(file, Table)]:
        raise InputError(
            f"{sweeps[0].source} is by frequency, and {tables[0].source} is in time; give only one kind"
        )
    responses = [sweep for sweep in sweeps if sweep.has_response]
    if not responses:
        raise InputError(
            f"{sweeps[0].source} is a noise spectrum, which says nothing of the actuators; give the plant's "
            "response too, with another --data"
        )
    parts = [_read(sweep, options, design) for sweep in responses]
    is_by_input = design is not None and len(design.actuators) == len(parts) > len(parts[0].inputs)
    whole = _side_by_side(parts) if is_by_input else _joined(parts)
    for sweep in (sweep for sweep in sweeps if not sweep.has_response):
        whole = whole.with_noise(sweep.noise(whole.sensors))
    return whole if design is None else for_design(design, whole)


def for_design(design: Design, response: FrequencyResponse) -> FrequencyResponse:
    """Its channels stand for the design's, in order."""
    inputs, sensors = tuple(design.actuators), tuple(design.sensors)
    if response.values.shape[1:] != (len(sensors), len(inputs)):
        raise InputError(
            f"{response.source} goes from {', '.join(response.inputs)} to {', '.join(response.sensors)}, but "
            f"{design.document.source} from {', '.join(inputs)} to {', '.join(sensors)}; give a trace for "
            "each pair, or start a design from it with 'python -m codesign new NAME --data FILE'"
        )
    return replace(response, inputs=inputs, sensors=sensors)


def _read(sweep: Sweep, options: ReadOptions, design: Design | None) -> FrequencyResponse:
    known = (list(design.actuators), list(design.sensors)) if design else ((), ())
    return sweep.response(options.inputs, options.sensors or options.controls, known)


def _coherence(part: FrequencyResponse) -> np.ndarray:
    return np.ones(part.values.shape) if part.coherence is None else part.coherence


def _joined(parts: Sequence[FrequencyResponse]) -> FrequencyResponse:
    first, *others = parts
    for other in others:
        if (other.inputs, other.sensors) != (first.inputs, first.sensors):
            raise InputError(f"{first.source} and {other.source} have different traces; give one plant's")
        first = replace(
            first.with_noise(other.noise),
            frequencies=np.append(first.frequencies, other.frequencies),
            values=np.vstack([first.values, other.values]),
            coherence=np.vstack([_coherence(first), _coherence(other)]),
        )
    return first.usable()


def _side_by_side(parts: Sequence[FrequencyResponse]) -> FrequencyResponse:
    first = parts[0]
    for other in parts:
        if other.values.shape != first.values.shape or not np.allclose(other.frequencies, first.frequencies):
            raise InputError(
                f"{first.source} and {other.source} are taken for one actuator each, but differ in their "
                "frequencies or sensors; measure both with the same settings"
            )
    return replace(
        first,
        values=np.dstack([part.values for part in parts]),
        coherence=np.dstack(list(map(_coherence, parts))),
        inputs=tuple(name for part in parts for name in part.inputs),
    )

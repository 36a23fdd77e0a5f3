"""The public functions that read recordings and learn twins from them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from codesign.api.arguments import Names, as_names
from codesign.api.responses import as_response
from codesign.data import Recording
from codesign.data.recorded import Log, ReadOptions, fitted, read_log
from codesign.data.recording import excerpt
from codesign.design import Design
from codesign.errors import InputError, printable
from codesign.study import identification
from codesign.study.identification import Identification

#: A recording, arrays by channel name, or a pandas DataFrame.
Samples = Recording | Mapping[str, ArrayLike] | Any


def read_recordings(
    path: str | Path | Any,
    inputs: Names = (),
    sensors: Names = (),
    *,
    design: Design | None = None,
    update: float | None = None,
    resample: bool = False,
    time: str | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
    input_timing: str | None = None,
    step_from: ArrayLike = (),
) -> list[Recording]:
    """A file's or a DataFrame's unbroken stretches. With a `design`, the columns stand for its channels."""
    if not (isinstance(path, str) or hasattr(path, "__fspath__") or _is_frame(path)):
        raise InputError(f"expected a file's name or a DataFrame, not a {type(path).__name__}")
    time, sheet = (None if given is None else str(given) for given in (time, sheet))
    before = np.ravel(step_from).tolist()
    options = ReadOptions(
        as_names(inputs),
        as_names(sensors),
        (),
        update,
        resample,
        time,
        time_unit,
        sheet,
        input_timing,
        before,
    )
    return _read(path, options, design).recordings


def identify(
    data: Samples | Sequence[Samples],
    inputs: Names = (),
    sensors: Names = (),
    *,
    test: Samples | Sequence[Samples] = (),
    update: float | None = None,
    present_input: bool | None = None,
) -> Identification:
    """Learn a twin of the plant from `data`, and score it on `test`. `update` is the period of arrays."""
    if response := as_response(data):
        names = tuple(as_names(inputs)) or response.inputs, tuple(as_names(sensors)) or response.sensors
        if (len(names[1]), len(names[0])) != response.values.shape[1:]:
            raise InputError("give a name for each of the response's inputs and sensors, or none")
        response, tests = replace(response, inputs=names[0], sensors=names[1]), _as_parts(test)
        return identification.identify_response(
            response, None, [_as_recording(t, update) for t in tests], update
        )
    if not (inputs and sensors):
        raise InputError("name the channels, as in identify(data, 'u', 'y')")
    timing = None if present_input is None else "after"
    options = ReadOptions(as_names(inputs), as_names(sensors), update=update, input_timing=timing)
    training: list[Recording] = []
    testing: list[Recording] = []
    for recordings, given in ((training, data), (testing, test)):
        for part in _as_parts(given):
            if not _is_frame(part):
                recordings.append(_as_recording(part, update))
                continue
            log = _read(part, options)
            recordings += log.recordings
            options = replace(options, input_timing=log.input_timing)
    return identification.identify(
        training, options.inputs, options.sensors, testing, present_input=present_input
    )


def recordings_for(design: Design, data: Samples | Sequence[Samples]) -> list[Recording]:
    """Whatever is given as `data`, as the design's channels. Rows with no time are an update apart."""
    recordings = []
    for part in _as_parts(data):
        if _is_frame(part):
            recordings += _read(part, ReadOptions(update=design.timing.update), design).recordings
        else:
            recordings.append(fitted(design, _as_recording(part)))
    recordings, notes = excerpt(recordings, list(design.channels))
    for text in notes:
        warnings.warn(text, stacklevel=3)
    return recordings


def _read(source: Any, options: ReadOptions, design: Design | None = None) -> Log:
    log = read_log(source, options, design)
    for text in (*log.warnings, *log.remarks):
        warnings.warn(printable(f"{log.recordings[0].source}: {text}"), stacklevel=3)
    return log


def _is_frame(data: object) -> bool:
    return hasattr(data, "columns") and hasattr(data, "index")


def _as_parts(data: Samples | Sequence[Samples]) -> Sequence[Samples]:
    return data if isinstance(data, list | tuple) else [cast(Samples, data)]


def _as_recording(data: Samples, update: float | None = None) -> Recording:
    if isinstance(data, Recording):
        return replace(data, interval=data.interval or update)
    try:
        return Recording(
            {name: np.atleast_1d(np.asarray(values, float)) for name, values in data.items()}, update
        )
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            "data must be finite; give a Recording, a DataFrame, "
            "or arrays of numbers by name: {'u': ..., 'y': ...}"
        ) from None

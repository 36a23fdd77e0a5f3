"""The public function that reads a frequency response, and what else stands for one."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from codesign.api.arguments import Names, as_names
from codesign.data.recorded import ReadOptions
from codesign.data.recorded.responses import for_design, response_of
from codesign.data.response import FrequencyResponse, hold
from codesign.design import Design
from codesign.errors import InputError


def read_response(*files: str | Path | Any, inputs: Names = (), sensors: Names = ()) -> FrequencyResponse:
    """From files or DataFrames of a frequency response, and perhaps of the sensors' noise spectra."""
    if not files or not all(
        isinstance(file, str | os.PathLike) or hasattr(file, "columns") for file in files
    ):
        raise InputError("give the name of each file, or a DataFrame, as an argument of its own")
    options = ReadOptions(as_names(inputs), as_names(sensors))
    read = [options.data(file) for file in files]
    if (response := response_of(read, options)) is None:
        raise InputError(f"{read[0].source} is a recording in time; read it with read_recordings")
    return response


def as_response(given: object, design: Design | None = None) -> FrequencyResponse | None:
    """Ours or python-control's, with any design's names. None for anything else."""
    if isinstance(given, FrequencyResponse):
        response = given.usable()
    elif hasattr(given, "omega") and hasattr(given, "input_labels"):
        response = _from_control(given, design)
    else:
        return None
    return for_design(design, response) if design else response


def _from_control(data: Any, design: Design | None) -> FrequencyResponse:
    """A discrete one has a hold in it, which is taken out."""
    hertz = np.asarray(data.omega, float) / (2 * np.pi)
    values = np.moveaxis(data.frdata if hasattr(data, "frdata") else data.fresp, -1, 0)
    if period := design.timing.update if design and data.dt is True else data.dt:
        if period is True:
            raise InputError("the response is discrete, but has no period; give it one as dt")
        values = np.where(hertz * period <= 0.5, 1 / hold(hertz, period), 0)[:, None, None] * values
    return FrequencyResponse(hertz, values, tuple(data.input_labels), tuple(data.output_labels)).usable()

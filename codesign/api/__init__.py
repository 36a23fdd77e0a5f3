"""The public Python API. All of it can be imported from `codesign` itself."""

from codesign.api.control import linearize, load_design, record, save_model, save_report, simulate, train
from codesign.api.hardware import build_core, convert
from codesign.api.live import measure_response, tune
from codesign.api.recordings import identify, read_recordings
from codesign.api.responses import read_response
from codesign.data import Recording
from codesign.data.response import FrequencyResponse, NoiseSpectrum
from codesign.design import Design
from codesign.fixed import Q
from codesign.gateware.core import Core
from codesign.gateware.fixed_point import FixedSignal, fixed_block
from codesign.law import Model, load_model
from codesign.learn.twin import Twin, load_twin
from codesign.sim.controller import Controller
from codesign.study.identification import Identification
from codesign.study.simulation import Result

__all__ = [
    "Controller",
    "Core",
    "Design",
    "FixedSignal",
    "FrequencyResponse",
    "Identification",
    "Model",
    "NoiseSpectrum",
    "Q",
    "Recording",
    "Result",
    "Twin",
    "build_core",
    "convert",
    "fixed_block",
    "identify",
    "linearize",
    "load_design",
    "load_model",
    "load_twin",
    "measure_response",
    "read_recordings",
    "read_response",
    "record",
    "save_model",
    "save_report",
    "simulate",
    "train",
    "tune",
]

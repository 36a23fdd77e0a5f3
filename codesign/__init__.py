"""Learn a controller from data, simulate it clock by clock, and put it on an FPGA.

The names in `codesign.api`, which can all be imported from here, are the public API. The rest may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from codesign.errors import CodesignError as CodesignError
from codesign.errors import InputError as InputError
from codesign.errors import ToolError as ToolError
from codesign.version import __version__ as __version__

if TYPE_CHECKING:
    from codesign.api import *  # noqa: F403

_API = """Design Identification Model Recording Result Twin convert identify load_design load_model load_twin
read_recordings record save_model save_report simulate train tune linearize measure_response
FrequencyResponse NoiseSpectrum read_response
Controller Core FixedSignal Q build_core fixed_block"""
__all__ = ["CodesignError", "InputError", "ToolError"]
__all__ += _API.split()


def __getattr__(name: str) -> Any:
    """The API loads at first use, so that the command line starts quickly."""
    if name in __all__:
        return getattr(import_module("codesign.api"), name)
    raise AttributeError(f"module 'codesign' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted(__all__)

"""Keys for results that are kept on disk. A key digests whole values, so that it cannot forget an input.

Whatever is not to count must be named, with `without`. A value that cannot be digested is an error.
"""

import dataclasses
import dis
import enum
import hashlib
import importlib.metadata
import platform
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from codesign.files import is_file, sha256_of

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^\s*(?:from|import) (\w+)", re.MULTILINE)
_SCALARS = (bool, int, float, complex, str, bytes)
#: Libraries whose version a result depends on, though no code of ours need import them.
_UNDERLYING = {"numba": "llvmlite"}

_Paths = frozenset[tuple[str, ...]]


class _Without(NamedTuple):
    value: object
    paths: _Paths


def key_of(*values: object) -> str:
    """32 hexadecimal digits, the same in every process, that change when any part of a value does.

    A `Path` counts by its file's content. A function counts by its code and by all that it refers to,
    which is what a compiler would read.
    """
    digest = hashlib.sha256()
    for leaf in _leaves(values, frozenset(), ()):
        data = leaf.encode(errors="surrogatepass") if isinstance(leaf, str) else leaf
        digest.update(b"%d:" % len(data))
        digest.update(data)
    return digest.hexdigest()[:32]


def without(value: object, *names: str) -> object:
    """A value for `key_of`, less the parts with these dotted names. `*` is every name at its level."""
    return _Without(value, frozenset(tuple(name.split(".")) for name in names))


def files_named(value: object, *folders: Path) -> list[Path]:
    """The files that any text within a value names, as seen from these folders."""
    texts = dict.fromkeys(leaf for leaf in _leaves(value, frozenset(), ()) if isinstance(leaf, str))
    paths = (folder / text for text in texts for folder in folders)
    return list(dict.fromkeys(path.resolve() for path in paths if is_file(path)))


def source_key() -> str:
    """Of this package's source alone, so the same on any machine."""
    return key_of(_sources(()))


@cache
def code_key(*leaving_out: str) -> str:
    """Of this package's source less these subpackages, and of the libraries that it imports."""
    sources = _sources(leaving_out)
    return key_of(sources, library_versions(_IMPORT.findall("\n".join(sources.values()))))


def library_versions(names: Iterable[str]) -> dict[str, str]:
    """The versions of those names that are installed libraries, and of Python and the machine."""
    libraries = set(names) - sys.stdlib_module_names - {_PACKAGE.name}
    libraries |= {_UNDERLYING[name] for name in libraries if name in _UNDERLYING}
    system = {"python": platform.python_version(), "machine": f"{sys.platform} {platform.machine()}"}
    return system | {name: _version(name) for name in sorted(libraries) if _version(name)}


@cache
def _version(library: str) -> str:
    try:
        return importlib.metadata.version({"yaml": "pyyaml"}.get(library, library))
    except importlib.metadata.PackageNotFoundError:
        return ""


@cache
def _sources(leaving_out: tuple[str, ...]) -> dict[str, str]:
    """Read once, so that they stay those of the code that is running."""
    paths = {path.relative_to(_PACKAGE).as_posix(): path for path in _PACKAGE.rglob("*.py")}
    return {
        name: paths[name].read_text(encoding="utf-8")
        for name in sorted(paths)
        if name.partition("/")[0] not in leaving_out
    }


def _leaves(value: Any, left_out: _Paths, within: tuple[int, ...]) -> Iterator[str | bytes]:
    """A value, flattened so that no other gives the same. Only the value's own texts come as `str`."""
    if isinstance(value, _Without):
        yield from _leaves(value.value, left_out | value.paths, within)
        return
    if id(value) in within:  # As in a function that calls itself.
        yield b"again %d" % within.index(id(value))
        return
    yield type(value).__qualname__.encode()
    content, parts = _opened(value)
    yield content
    for name, part in parts:
        below = frozenset(path[1:] for path in left_out if path[0] in (name, "*"))
        if () not in below:
            yield name.encode(errors="surrogatepass")
            yield from _leaves(part, below, (*within, id(value)))
    yield b"end"


def _opened(value: Any) -> tuple[str | bytes, Iterable[tuple[str, Any]]]:
    """A value's own content, and its parts by name."""
    if value is None or value is Ellipsis:
        return b"", ()
    if isinstance(value, enum.Enum):
        return b"", [(value.name, value.value)]
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return value.tobytes(), [("dtype", value.dtype), ("shape", value.shape)]
    if isinstance(value, _SCALARS):  # A subclass may carry more, such as a unit.
        kind: Any = next(kind for kind in _SCALARS if isinstance(value, kind))
        content = value if isinstance(value, str | bytes) else kind.__repr__(value).encode()
        return content, getattr(value, "__dict__", {}).items()
    if isinstance(value, Path):
        return _content_of(value), ()
    if isinstance(value, np.dtype | range | slice) or type(value).__module__.startswith("numba.core.types"):
        return repr(value).encode(), ()
    if isinstance(value, set | frozenset):
        return "".join(sorted(map(key_of, value))).encode(), ()
    if callable(value) or isinstance(value, ModuleType | CodeType):
        return b"", _parts_of_code(value).items()
    return b"", _parts_of_data(value)


def _content_of(path: Path) -> bytes:
    if path.is_dir():
        return bytes(path.resolve())
    try:
        return bytes.fromhex(sha256_of(path))
    except OSError:
        return b"unreadable"


def _parts_of_data(value: Any) -> Iterable[tuple[str, Any]]:
    if isinstance(value, Mapping):  # In order, since that of a design's channels matters.
        return [(name if isinstance(name, str) else key_of(name), part) for name, part in value.items()]
    if isinstance(value, tuple | list):
        return zip(getattr(value, "_fields", map(str, range(len(value)))), value, strict=True)
    if isinstance(value, BaseModel):
        return _parts_of_section(value)
    if dataclasses.is_dataclass(value):
        return [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
    raise TypeError(f"cannot make a key of a {type(value).__name__}; give the data that it stands for")


def _parts_of_section(section: BaseModel) -> Iterator[tuple[str, Any]]:
    for name in type(section).model_fields:
        part = getattr(section, name)
        yield name, part
        if name not in section.model_fields_set and not isinstance(part, BaseModel | dict):
            yield name, b"by default"  # Code can tell a default from the same value written out.
    yield from (section.__pydantic_private__ or {}).items()


def _parts_of_code(value: Any) -> dict[str, Any]:
    if isinstance(value, CodeType):  # Not its file or lines, so that it may move.
        names = "code", "consts", "names", "varnames", "freevars", "argcount", "exceptiontable"
        return {name: getattr(value, f"co_{name}", None) for name in names}
    if library := _library_of(value):
        return {"name": value.__name__, "library": library, "versions": library_versions([library])}
    if hasattr(value, "made_key"):  # A kernel keeps its own, since many others call it.
        return {"key": value.made_key()}
    if hasattr(value, "__wrapped__"):  # Such as a function that numba compiles.
        return {"function": value.__wrapped__, "options": getattr(value, "targetoptions", None)}
    if isinstance(value, FunctionType):
        return {
            "name": value.__qualname__,
            "code": value.__code__,
            "defaults": (value.__defaults__, value.__kwdefaults__),
            "closure": [cell.cell_contents for cell in value.__closure__ or ()],
            "globals": _globals_of(value),
        }
    if isinstance(value, enum.EnumMeta):
        return dict(value.__members__)
    if isinstance(value, type) and issubclass(value, Exception):  # Compiled code only raises it.
        return {"module": value.__module__, "name": value.__qualname__}
    if isinstance(value, type) and hasattr(value, "_field_defaults"):
        return {name: getattr(value, name) for name in ("__name__", "_fields", "_field_defaults")}
    raise TypeError(f"cannot make a key of {value!r}; give the data that it stands for")


def _library_of(value: Any) -> str:
    """The library that a module, class or function belongs to; empty if it is of no library."""
    if isinstance(value, np.ufunc):
        return "numpy"
    if not hasattr(value, "__name__") or not isinstance(getattr(value, "__self__", None), ModuleType | None):
        return ""
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    name = str(module).partition(".")[0]
    return name if name in sys.stdlib_module_names or (name != _PACKAGE.name and _version(name)) else ""


def _globals_of(function: FunctionType) -> dict[str, Any]:
    """The global values that a function reads. Of a module that is no library, those that it names."""
    names, attributes = _names_read(function.__code__)

    def read(value: Any, within: tuple[ModuleType, ...] = ()) -> Any:
        if not isinstance(value, ModuleType) or _library_of(value):
            return value
        known = {} if value in within else vars(value)
        return {name: read(known[name], (*within, value)) for name in attributes if name in known}

    return {name: read(function.__globals__[name]) for name in names if name in function.__globals__}


@cache
def _names_read(code: CodeType) -> tuple[list[str], list[str]]:
    """The global names, and the attributes."""
    steps = [step for part in _nested(code) for step in dis.get_instructions(part)]
    names = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    return sorted(names), sorted(attributes)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)

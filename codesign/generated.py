"""Importing Python source that this package wrote. MyHDL needs it to be in a file."""

import importlib.util
import sys
import threading
from types import ModuleType

from codesign.files import cache_folder, write_file
from codesign.keys import key_of

_LOCK = threading.RLock()


def import_generated(source: str, kind: str) -> ModuleType:
    """The module with this source. Callers build it from checked data, never from a user's text."""
    name = f"codesign_{kind}_{key_of(source)}"
    with _LOCK:
        if name not in sys.modules:
            path = cache_folder(kind) / f"{name}.py"
            if not path.is_file() or path.read_bytes() != source.encode():
                write_file(path, source, force=True)
            spec = importlib.util.spec_from_file_location(name, path)
            if spec is None or spec.loader is None:
                raise ImportError(path)
            sys.modules[name] = importlib.util.module_from_spec(spec)
            try:
                spec.loader.exec_module(sys.modules[name])
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]

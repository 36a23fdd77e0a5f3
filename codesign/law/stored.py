"""What the files of models and twins share: readable YAML under a comment, read back with checks."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import yaml

from codesign.design.document import Document, KeyProblem, read_document
from codesign.errors import InputError
from codesign.files import MARK
from codesign.version import __version__

_Loaded = TypeVar("_Loaded")


class FileKind(NamedTuple):
    #: The value of the file's key `kind`, and the newest format that can be read.
    kind: str
    newest: int
    #: For messages: what such a file is, what it holds, and the command that writes one.
    name: str
    holds: str
    command: str

    def text(self, comment: Sequence[str], content: dict[str, Any], file_format: int) -> str:
        header = [f"{MARK} {__version__}. {self.holds}, in SI units; [n] is n samples ago.", "", *comment]
        body = yaml_text({"format": file_format, "kind": self.kind} | content)
        return "".join(f"# {line}".rstrip() + "\n" for line in header) + body

    def load(self, path: str | Path, build: Callable[[Document], _Loaded]) -> _Loaded:
        """What `build` makes of the file. A `KeyProblem` of its own becomes an error that names the line."""
        remedy = f"'python -m codesign {self.command}' writes"
        document = read_document(Path(path), f"{remedy} {self.name}")
        if document.content.get("kind") != self.kind:
            raise InputError(f"{path} is not {self.name}; {remedy} one")
        document.check_format(self.newest)
        try:
            return build(document)
        except KeyProblem as problem:
            raise document.error(problem.key, str(problem)) from None


class _Dumper(yaml.SafeDumper):
    """Writes text without quotes even where it looks like a number: the reader takes all as text."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]


# Only these mean something else to the reader, so only they need quotes.
_Dumper.add_implicit_resolver("tag:yaml.org,2002:null", re.compile(r"(?:~|null|<<|)\Z"), None)


def yaml_text(content: dict[str, Any]) -> str:
    """YAML that `read_document` reads back, with every float exact."""
    options: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "width": 110}
    return yaml.dump(_as_text(content), Dumper=_Dumper, default_flow_style=None, **options)


def _as_text(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _as_text(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_as_text(item) for item in value]
    text = str(value)
    # Other YAML readers take 1e-05 for text, and 1.0e-05 for a number.
    return text.replace("e", ".0e") if isinstance(value, float) and "." not in text else text

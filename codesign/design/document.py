"""YAML files as plain data that remembers its lines.

Every scalar stays text until the schema reads it, so `1e-9`, `on` and `no` mean what they seem to.
"""

import copy
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from codesign.encoding import WINDOWS, encoding_of
from codesign.errors import InputError

MAX_BYTES = 1_000_000
MAX_VALUES = 100_000
MAX_NESTING = 30
_EXAMPLE = "'python -m codesign new NAME' writes a design, also for measurements that you give with --data"

#: The place of a value: its keys and list positions from the top.
Key = tuple[str | int, ...]

#: Outside a comment, a word of another script as it reads in Windows-1252.
_FOREIGN_WORD = re.compile(r"(?<![^\r\n])[^#\r\n]*[^\0-\x7f]{3}")
_SYNTAX_REMEDY = "indent with spaces, and put quotes around text that holds [ ] { } , : or starts with * or `"


class KeyProblem(Exception):
    """A mistake at one key. The document turns it into an error that names file and line."""

    def __init__(self, key: Key, message: str) -> None:
        super().__init__(message)
        self.key = key


@dataclass(frozen=True)
class Document:
    """A file's content, with where each part came from."""

    content: dict[str, Any]
    source: str
    lines: Mapping[Key, int] = field(default_factory=dict)
    overridden: frozenset[Key] = frozenset()
    #: Where the files that it names are looked for.
    folder: Path = Path()
    #: The key under which the content stands, in a larger file.
    within: Key = ()

    def error(self, key: Key, message: str) -> InputError:
        """An error that names the file, the line and the key."""
        key = tuple(map(str, key))
        line = next((self.lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self.lines), None)
        if any(key[: len(given)] == given[: len(key)] for given in self.overridden):
            place = f"{self.source} (as overridden)"
        else:
            place, key = self.source if line is None else f"{self.source}, line {line}", self.within + key
        return InputError(": ".join(filter(None, [place, ".".join(map(str, key)), message])))

    @classmethod
    def of(cls, content: Mapping[str, Any], source: str) -> "Document":
        """Keys and values from Python."""
        return cls(_plain(content), source)

    def section(self, name: str) -> "Document":
        lines = {key[1:]: line for key, line in self.lines.items() if key[0] == name}
        return Document(self.content[name], self.source, lines, folder=self.folder, within=(name,))

    def with_settings(self, settings: Mapping[str, Any]) -> "Document":
        """A copy with dotted keys set. `*` stands for every name at its level; None removes a key."""
        content = copy.deepcopy(self.content)
        keys: set[Key] = set()
        for dotted, value in settings.items():
            try:
                keys.update(_assign(content, tuple(dotted.split(".")), _plain(value)))
            except (TypeError, ValueError, IndexError):
                raise InputError(
                    f"{self.source}: cannot set {dotted}: there is no such key; "
                    "join the design file's keys with dots, as in timing.update"
                ) from None
        return replace(self, content=content, overridden=self.overridden | keys)

    def check_format(self, newest: int) -> None:
        given = str(self.content.get("format", newest))
        if not re.fullmatch("[1-9][0-9]{0,5}", given):
            raise self.error(("format",), f"'{given}' is not a version; write format: {newest}")
        if int(given) > newest:
            raise self.error(("format",), f"{given} is newer than {newest}, the last known; upgrade codesign")


def read_document(path: Path, remedy: str = _EXAMPLE) -> Document:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES:,} bytes; is it a design or model file?")
    return parse_document(_decode(data, path), str(path), path.absolute().parent, remedy)


def parse_document(text: str, source: str, folder: Path = Path(), remedy: str = _EXAMPLE) -> Document:
    content, lines = _parse(text, source)
    if not isinstance(content, dict):
        raise InputError(f"{source} has no 'key: value' lines; {remedy}")
    return Document(content, source, lines, folder=folder)


def parse_setting(text: str) -> tuple[str, Any]:
    """`KEY=VALUE`, where the value may be a list or a mapping as in a design file."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise InputError(f"--set {text}: expected KEY=VALUE, as in --set timing.update=2.5us")
    if value in ("", "null", "~"):
        return key, None
    if not value.startswith(("[", "{", "'", '"')):
        return key, value
    if re.fullmatch(r"\[[^'\"{]*\w\[\d+\][^'\"{]*\]", value):  # YAML would take a lag for a list.
        return key, [item.strip() for item in value[1:-1].split(",")]
    return key, _parse(value, f"--set {key}")[0]


def _decode(data: bytes, path: Path) -> str:
    encoding = encoding_of(data.rstrip(b"\x1a"))
    if encoding is None:
        raise InputError(f"{path} is not text in a known encoding; save it as UTF-8")
    text = data.decode(encoding, errors="replace")
    if encoding == WINDOWS and (garbled := _FOREIGN_WORD.search(text)):
        line = len(text[: garbled.end()].splitlines())
        raise InputError(f"{path}, line {line}: this is in an unknown code page; save the file as UTF-8")
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ").rstrip("\x1a")


def _parse(text: str, source: str) -> tuple[Any, dict[Key, int]]:
    text = re.sub(r"(?m)(?<=\S)[ \t]*\t[ \t]*", " ", text)  # PyYAML refuses a tab even before a comment.
    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        where = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{source}{where}: not valid YAML ({error.problem}); {_SYNTAX_REMEDY}") from None
    except (yaml.YAMLError, ValueError):
        raise InputError(f"{source} holds characters that are not text; save it as plain UTF-8") from None
    except RecursionError:
        raise InputError(f"{source} is nested over {MAX_NESTING} deep; flatten it") from None
    builder = _Builder(source)
    return (None if root is None else builder.build(root, ())), builder.lines


class _Builder:
    """Nodes to plain data, counting values as aliases expand."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.lines: dict[Key, int] = {}
        self.count = 0

    def build(self, node: yaml.Node, key: Key, depth: int = 0) -> Any:
        self.count += 1
        if self.count > MAX_VALUES or depth > MAX_NESTING:
            limits = f"over {MAX_VALUES:,} values or {MAX_NESTING} levels"
            raise self._error(node, key[:3], f"with its aliases the file has {limits}; use fewer aliases")
        if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
            raise self._error(node, key, f"the YAML tag '{node.tag}' is not allowed; remove it")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, key, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            for index, item in enumerate(node.value):
                self.lines[(*key, str(index))] = item.start_mark.line + 1
            return [self.build(item, (*key, str(index)), depth + 1) for index, item in enumerate(node.value)]
        return None if node.value in ("", "~", "null") and not getattr(node, "style", None) else node.value

    def _mapping(self, node: yaml.MappingNode, key: Key, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for name_node, value_node in node.value:
            name = name_node.value
            if not isinstance(name, str):
                raise self._error(name_node, key, f"a key must be a name; {_SYNTAX_REMEDY}")
            if name in own:
                first = self.lines[(*key, name)]
                raise self._error(
                    name_node, (*key, name), f"duplicate of the key on line {first}; remove one"
                )
            if name == "<<" and isinstance(value_node, yaml.MappingNode):
                merged |= self.build(value_node, key, depth)
            else:
                self.lines[(*key, name)] = name_node.start_mark.line + 1
                own[name] = self.build(value_node, (*key, name), depth)
        return merged | own

    def _error(self, node: yaml.Node, key: Key, message: str) -> InputError:
        return Document({}, self.source, {key: node.start_mark.line + 1}).error(key, message)


def _plain(value: Any) -> Any:
    """A value from Python, as the file would have held it."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if value is None else str(value)


def _assign(parent: Any, path: tuple[str, ...], value: Any) -> list[Key]:
    if not isinstance(parent, dict | list) or not path[0]:
        raise TypeError(path)
    assigned: list[Key] = []
    for name in list(parent) if path[0] == "*" and isinstance(parent, dict) else path[:1]:
        place: Any = int(name) if isinstance(parent, list) else name
        if len(path) > 1:
            if isinstance(parent, dict) and parent.get(name) is None:
                parent[name] = {}
            assigned += [(name, *rest) for rest in _assign(parent[place], path[1:], value)]
            continue
        parent[place] = copy.deepcopy(value)
        if value is None:
            del parent[place]
        assigned.append((name,))
    return assigned

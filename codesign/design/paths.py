"""The files that a design names. A file's paths start at its folder; a setting's, where the user stands."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from codesign.design.document import Document, Key
from codesign.files import is_file


def with_settings_located(document: Document) -> Document:
    """The document, with each path that a setting gave made absolute."""
    content = copy.deepcopy(document.content)
    for key, section in _paths(content, Path()):
        if any(key[: len(given)] == given for given in document.overridden):
            section[key[-1]] = str(Path(section[key[-1]]).absolute())
    return replace(document, content=content)


def portable_content(document: Document) -> dict[str, Any]:
    """A copy of the content with every path absolute."""
    content = copy.deepcopy(document.content)
    for key, section in _paths(content, document.folder):
        written = Path(section[key[-1]])
        path = document.folder / written
        # A board file that is not beside the design is looked for where the user stands.
        if key[0] == "board" and not is_file(path) and is_file(written):
            path = written
        section[key[-1]] = str(path.absolute())
    return content


def _paths(content: dict[str, Any], folder: Path) -> Iterator[tuple[Key, dict[Any, Any]]]:
    """Each key that holds a path, with the section that it is in. The content need not be valid."""
    tasks, board = content.get("tasks"), content.get("board")
    for name, task in tasks.items() if isinstance(tasks, dict) else ():
        if isinstance(task, dict) and isinstance(task.get("file"), str):
            yield ("tasks", name, "file"), task
    if isinstance(plant := content.get("plant"), dict) and isinstance(plant.get("fmu"), str):
        yield ("plant", "fmu"), plant
    kind = board.get("type") if isinstance(board, dict) else None
    # A built-in board's name has no folder and no suffix.
    if isinstance(kind, str) and (set(kind) & set("./\\") or is_file(folder / kind) or is_file(kind)):
        yield ("board", "type"), content["board"]

"""The keys of a design on which a model's margins and expected errors depend."""

from collections.abc import Iterator
from typing import Any

from codesign.design import Design

Key = tuple[str, ...]

#: These bear on no figure of a trained model. A key that is not named here counts.
_IGNORED: dict[str, Any] = {
    **dict.fromkeys(("format", "name", "board", "excitation", "controller", "failures"), True),
    **{kind: {"__all__": {"recorded"}} for kind in ("sensors", "actuators")},
    "plant": {"drift"},
    "core": {"instructions", "constants", "data_words"},
    "run": {"task"},
}
#: Margins are for small signals and fixed weights, so these bear on the errors alone.
_OF_RUNS = ("run",), ("disturbances",), ("guard",), ("core", "adapt"), ("core", "adapt_rate")


def loop_settings(design: Design) -> dict[Key, Any]:
    """Their values in SI units. Defaults are left out, so that a new key does not look like a change."""
    content = design.model_dump(exclude=_IGNORED, exclude_defaults=True, warnings=False)
    for task in content.get("tasks", {}).values():
        if "file" in task:
            task["file"] = str((design.document.folder / task["file"]).resolve())
    if design.plant and design.plant.fmu:
        content["plant"]["fmu"] = str((design.document.folder / design.plant.fmu).resolve())
    return dict(_flattened(content, ()))


def changed_keys(before: Design, after: Design) -> list[Key]:
    old, new = loop_settings(before), loop_settings(after)
    return [key for key in old | new if old.get(key) != new.get(key)]


def bears_on_margins(key: Key, design: Design) -> bool:
    """A task does through its working points, unless the design has it no more."""
    if key[0] == "tasks":
        return key[1] in design.tasks
    return not any(key[: len(start)] == start for start in _OF_RUNS)


def bears_on_error(key: Key, task: str) -> bool:
    return key[0] != "tasks" or key[1] == task


def _flattened(value: Any, key: Key) -> Iterator[tuple[Key, Any]]:
    if isinstance(value, dict):
        for name, part in value.items():
            yield from _flattened(part, (*key, name))
    else:
        yield key, value

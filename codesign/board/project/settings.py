"""What `--board` brings into a design: the board's own clock, converters and latencies."""

from collections.abc import Mapping
from typing import Any

from codesign.board.project.board_file import load_board
from codesign.board.project.plan import check_counts, pacing
from codesign.design import Design
from codesign.gateware.firmware.layout import Layout
from codesign.gateware.firmware.protocol import ActuatorCodes
from codesign.units import show

_UNITS = {"timing.clock": "Hz", "timing.adc_latency": "s", "timing.dac_latency": "s"}


def board_settings(design: Design, name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of `design` that must change for this board. Those that the user has `given` stay.

    A design that already names the board keeps its clock and latencies, which may have been calibrated.
    """
    wanted: dict[str, Any] = {"board.type": name}
    board = load_board(design.with_settings(wanted))
    check_counts(design, board)
    chosen = design.board.type == name and "type" in design.board.model_fields_set
    if not chosen and "timing.clock" not in given:
        wanted["timing.clock"] = board.clock
    moved = design.with_settings(wanted)
    interfaces = board.interfaces(moved)
    wanted |= {f"sensors.{sensor}.bits": interfaces.adc_bits for sensor in design.sensors}
    wanted |= {f"actuators.{actuator}.bits": interfaces.dac_bits for actuator in design.actuators}
    if not chosen:
        conversions, average_bits = pacing(moved, interfaces)
        clock_hz, any_codes = round(moved.timing.clock), (ActuatorCodes(0, 0, 0),)
        facts = Layout(clock_hz, interfaces, conversions, average_bits, 1, (0,), any_codes, 0, 0).facts
        wanted["timing.adc_latency"] = round(facts.adc_latency, 12)
        wanted["timing.dac_latency"] = round(facts.output_clocks / facts.clock_hz, 12)
    if design.board.inputs and (not chosen or "board.inputs" in given):
        ends = [show(end, "V", 7) for end in board.adc.range]
        wanted |= {f"sensors.{name}.range": ends for name, s in design.sensors.items() if s.unit == "V"}
    wanted = {key: value for key, value in wanted.items() if key not in given}
    after = design.with_settings(wanted)
    return {
        key: value
        for key, value in wanted.items()
        if key == "board.type" or _text(after, key) != _text(design, key)
    }


def describe_changes(before: Design, after: Design, changed: Mapping[str, Any]) -> list[str]:
    """Sentences that say what changed, and what the user's own circuit must do."""
    board = load_board(after)

    changes = [
        f"{key} from {_text(before, key)} to {_text(after, key)}" for key in changed if key != "board.type"
    ]
    lines = [f"For the {board.name}, {'changed ' + '; '.join(changes) if changes else 'nothing changed'}."]
    for channels, connector, where in (
        (after.sensors, board.adc, "input"),
        (after.actuators, board.dac, "output"),
    ):
        ends = " to ".join(show(end, "V") for end in connector.range)
        others = [
            f"{name} ({' to '.join(map(channel.show, channel.range))})"
            for name, channel in channels.items()
            if channel.unit != "V" or tuple(channel.range) != tuple(connector.range)
        ]
        if others:
            lines.append(f"Its {where} spans {ends}, which your circuit must match to {', '.join(others)}.")
    return lines


def _text(design: Design, key: str) -> str:
    section, *names, last = key.split(".")
    parent = getattr(design, section)
    value = getattr(parent[".".join(names)] if names else parent, last)
    if last == "range":
        return f"[{', '.join(show(end, 'V', 7) for end in value)}]"
    return show(value, _UNITS[key], 7) if key in _UNITS else str(value)

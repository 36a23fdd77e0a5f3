"""One session at the firmware's pins, in MyHDL, Verilog and VHDL, read by decoders written here."""

import random
from dataclasses import astuple
from itertools import pairwise

import numpy as np
import pytest
from myhdl import StopSimulation, block, delay, instance

from codesign.board.project.files import firmware_hdl
from codesign.board.project.max10 import gateware
from codesign.board.project.max10.gateware import max10_firmware
from codesign.board.project.plan import plan_firmware
from codesign.datapath.program import Program
from codesign.export.simulators import GHDL, ICARUS, Device, play
from codesign.gateware.firmware.panel import LAMPS
from codesign.gateware.firmware.protocol import (
    REQUEST,
    WRITE,
    Command,
    Settings,
    Space,
    decode_frame,
    encode_frame,
)
from codesign.gateware.firmware.signals import signals_of
from codesign.gateware.ports import PortSpec
from tests.support import reference_model

BIT_CLOCKS, CONVERSION_CLOCKS, UPDATES, CONTROL_ON = 8, 30, 14, 3
#: The table repeats within the run. Its ends saturate the command, and the rest lets learning begin.
TARGETS = [3000, -500, 900, -(2**17), 2**17 - 1, 0, 70, -1, 2000, 400, -900, 1]
DITHER = [0xDBC0 - 2**16, 77]
SETTINGS = {
    "timing.clock": "30 MHz",
    "board": {"baud": 30e6 / BIT_CLOCKS, "capture_rows": 16, "table_rows": len(TARGETS)},
    "core": {"adapt": True, "multipliers": 3},
}
PORTS = [
    PortSpec(name, len(signal), output=name in (*gateware.OUTPUTS, *gateware.ADC_OUTPUTS, *LAMPS))
    for name, signal in signals_of(gateware.PORTS).items()
]
INPUTS = [port.name for port in PORTS[1:] if not port.output]
OUTPUTS = [port.name for port in PORTS if port.output]


@pytest.fixture(scope="module")
def plan():
    model = reference_model()
    return plan_firmware(model.design.with_settings(SETTINGS)).with_model(model)


def uart_line(plan):
    """The level at each clock, with room after each request for its reply."""
    run = Settings(1, 1, UPDATES, CONTROL_ON, len(DITHER), len(TARGETS), trip_after=99, trip_error_codes=9)
    requests = [
        (Space.WEIGHTS, plan.layout.core.datapath.weight_codes),
        (Space.TARGET, TARGETS),
        (Space.EXPECTED, [2048] * len(TARGETS)),
        (Space.EXCITATION, DITHER),
        (Space.SETTINGS, astuple(run)),
        (Space.COMMAND, [Command.START]),
        (Space.FACTS, 7),
        (Space.SENSED, UPDATES),
        (Space.COMMANDED, UPDATES),
        (Space.WEIGHTS, 3),
        (Space.STATUS, 5),
    ]
    bits = [1] * 5
    for sequence, (space, words) in enumerate(requests, 1):
        size, reading = space.word_bytes, isinstance(words, int)
        data = b"" if reading else b"".join((word % 256**size).to_bytes(size, "big") for word in words)
        header = REQUEST.pack(
            sequence, space if reading else space | WRITE, 0, words if reading else len(words)
        )
        for byte in encode_frame(header + data):
            bits += [0, *((byte >> place) & 1 for place in range(8)), 1]
        bits += [1] * 11 * (11 + (words * size if reading else len(data) // 8))
    return np.repeat(bits, BIT_CLOCKS).tolist()


@pytest.fixture(scope="module")
def vectors(plan):
    rng, line, rows = random.Random(0), uart_line(plan), []
    for clock, level in enumerate(line):
        pins = {"rst": clock < 4, "stop_key_n": 1, "reset_key_n": clock != len(line) - 150, "uart_rx": level}
        for adc in (1, 2):  # The second ADC answers a clock late.
            valid = pins[f"adc_valid_{adc}"] = clock % CONVERSION_CLOCKS == 10 + adc
            pins[f"adc_code_{adc}"] = valid * rng.choice([0, 4095, *rng.sample(range(2000, 2100), 20)])
        rows.append([int(pins[name]) for name in INPUTS])
    return rows


@pytest.fixture(scope="module")
def from_myhdl(plan, vectors):
    seen, pins = [], signals_of(gateware.PORTS)

    @block
    def bench():
        @instance
        def drive():
            for row in vectors:
                for name, value in zip(INPUTS, row, strict=True):
                    pins[name].next = value
                pins["clk"].next = False
                yield delay(1)
                pins["clk"].next = True
                yield delay(1)
                seen.append([int(pins[name]) for name in OUTPUTS])
            raise StopSimulation

        return drive, max10_firmware(**pins, layout=plan.layout)

    top = bench()
    try:
        top.run_sim(quiet=1)
    finally:
        top.quit_sim()
    return seen


def replies(pins):
    line, heard, clock = pins["uart_tx"], [], 10
    while clock < len(line) - 10 * BIT_CLOCKS:
        if not line[clock]:
            heard.append(sum(line[clock + (2 * bit + 3) * BIT_CLOCKS // 2] << bit for bit in range(8)))
            clock += 9 * BIT_CLOCKS
        clock += 1
    return [decode_frame(frame) for frame in bytes(heard).split(b"\xc0")[:-1]]


def dac_frames(pins):
    """The clock of each frame's last falling edge, and its word."""
    frames, bits = {}, ""
    for clock, (before, now) in enumerate(pairwise(pins["dac_sclk"]), 1):
        if pins["dac_sync_n"][clock]:
            bits = ""
        elif before and not now:
            bits += str(pins["dac_data"][clock])
            frames |= {clock: int(bits, 2)} if len(bits) == 24 else {}
    return frames


@pytest.mark.slow
def test_the_pins_show_the_datapaths_commands_at_the_stated_latency(plan, vectors, from_myhdl):
    pins = dict(
        zip(OUTPUTS + INPUTS, [*zip(*from_myhdl, strict=True), *zip(*vectors, strict=True)], strict=True)
    )
    answers, frames, facts = replies(pins), dac_frames(pins), plan.layout.facts
    assert [answer[:2] for answer in answers] == [bytes([sequence, 0x80]) for sequence in range(1, 12)]
    assert answers[6][2:6] == b"NGRC"
    words = list(frames.values())
    assert words[0] == words[-1] == facts.neutral_code

    first = next(index for index, word in enumerate(words) if word != facts.neutral_code) - CONTROL_ON
    written = list(frames)[first : first + UPDATES]
    results = [clock + 1 - facts.output_clocks - facts.core_clocks for clock in written]
    assert all(pins["adc_valid_2"][clock] for clock in results)
    sensed = [(pins["adc_code_1"][clock - 1], pins["adc_code_2"][clock]) for clock in results]
    inputs = [
        (*codes, TARGETS[i % len(TARGETS)], i >= CONTROL_ON, 0, 0, DITHER[i % 2])
        for i, codes in enumerate(sensed)
    ]
    program = Program(plan.core.datapath)
    commands = program.run(np.array(inputs))[:, 0]
    assert words[first : first + UPDATES + 1] == [*commands, facts.neutral_code]
    assert answers[7][2:] == b"".join(one.to_bytes(2, "big") for one, _ in sensed)
    assert answers[8][2:] == commands.astype(">u2").tobytes()
    assert np.frombuffer(answers[9][2:], ">i4").tolist() == program.learned()[:3]
    assert any(program.learned()[:3])


@pytest.mark.parametrize(
    ("simulator", "program"), [(ICARUS, "iverilog"), (GHDL, "ghdl")], ids=["Verilog", "VHDL"]
)
@pytest.mark.slow
def test_both_languages_pass_the_same_vectors(need, plan, vectors, from_myhdl, simulator, program):
    need(program, f"apt install {program}")
    files, top = firmware_hdl(plan, simulator.language)
    reset = 4
    assert play(simulator, Device(files, top, PORTS), vectors)[reset:] == from_myhdl[reset:]

    neutral = plan.layout.facts.neutral_code
    corrupt = {name: text.replace(str(neutral), str(neutral + 1)) for name, text in files.items()}
    assert play(simulator, Device(corrupt, top, PORTS), vectors[:200])[reset:] != from_myhdl[reset:200]

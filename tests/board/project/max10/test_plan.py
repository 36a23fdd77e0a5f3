from dataclasses import replace
from importlib.resources import files

import pytest

from codesign.board.project.files import project_files
from codesign.board.project.plan import plan_firmware
from codesign.design import load_design
from codesign.errors import InputError
from tests.support import reference_model

BOARD = (files("codesign.board.project.max10") / "max10-plus.yaml").read_text(encoding="utf-8")
SMALL = {"board.capture_rows": 16, "board.table_rows": 16}


def design(settings):
    return load_design("double-scroll", settings)


@pytest.fixture
def other_board(tmp_path):
    def write(*changes):
        text = BOARD
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "board.yaml").write_text(text, encoding="utf-8")
        return {"board.type": str(tmp_path / "board.yaml"), **SMALL}

    return write


@pytest.mark.parametrize(
    ("clock", "asked", "reached", "supply"),
    [
        (100, 30, 25, "3.6 to 5.5 V"),
        (60, 30, 30, "3.6 to 5.5 V"),
        (100, 20, 20, "2.7 to 3.6 V"),
        (50, 20, 50 / 3, "2.7 to 3.6 V"),
        (25, 30, 12.5, "3.6 to 5.5 V"),
    ],
)
def test_the_dac_clock_is_the_nearest_below_the_setting(clock, asked, reached, supply):
    plan = plan_firmware(design({"timing.clock": clock * 1e6, "board.dac_clock": asked * 1e6}))
    assert clock / plan.layout.interfaces.frame.period == pytest.approx(reached)
    assert plan.layout.interfaces.dac_timing.supply == supply


def test_the_capture_holds_the_papers_run():
    assert plan_firmware(design({})).layout.capture_rows >= 80e-3 / 5e-6


def test_memories_are_counted_as_quartus_slices_them():
    """In slices of 8,192 by 1, these rows take more than the 181 blocks of their best shapes."""
    with pytest.raises(InputError, match=r"need 18[3-9] M9K memory blocks, and the .* has 182"):
        plan_firmware(design({"board.capture_rows": 27_648, "board.table_rows": 8192})).with_model(
            reference_model()
        )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sensors.I": {"range": [-1e-3, 1e-3], "bits": 12}}, "3 sensors and the .* has 2 ADCs"),
        ({"sensors.V2.bits": 14}, "14 bits and the board's ADC has 12"),
        ({"actuators.u.bits": 12}, "12 bits and the board's DAC has 16"),
        ({"timing.update": "2.5us"}, "2.5 conversions.*use 2 us or 3 us"),
        ({"timing.update": "1us"}, r"100 clocks \(1 us\), and a converter's frame needs 106 clocks"),
        ({"timing.clock": "10MHz"}, "outside the 25 MHz to 125 MHz"),
        ({"timing.clock": "150MHz"}, "outside the 25 MHz to 125 MHz that the ADC's IP allows"),
        ({"timing.clock": "97.3MHz"}, "cannot come from the 50 MHz oscillator"),
        ({"board.dac_clock": "40MHz"}, "needs 33 ns; use 30 MHz or less"),
        ({"board.baud": 20e6}, "is 12,500,000"),
        ({"run.duration": "200ms"}, r"40,960 updates .* need 2\d\d M9K memory blocks, and the .* has 182"),
        ({"board.type": "max10plus"}, "did you mean 'max10-plus'"),
        ({"board.device": "10M50]; exit"}, "no MAX 10 part"),
        ({"board.device": "10M08DAF484C8G"}, "needs 2 ADCs.*10M25DA"),
        ({"board.device": "10M50DCF484C8G"}, "needs 2 ADCs"),
        ({"board.device": "10M50DAF256C8G"}, "F256 package.*F484.*board.type"),
        ({"board.device": "10M25DAF484C7G"}, r"need \d+ M9K memory blocks, and the 10M25DAF484C7G has 75"),
    ],
)
def test_a_design_that_does_not_fit_is_refused_with_the_numbers(settings, message):
    with pytest.raises(InputError, match=message):
        plan_firmware(design(settings))


def test_a_core_that_does_not_fit_is_refused_with_the_numbers(other_board):
    model = reference_model()
    small = other_board(("multipliers: 144", "multipliers: 4"))
    with pytest.raises(InputError, match=r"takes \d+ multipliers and the .* has 4; .*--multipliers 4"):
        plan_firmware(design(small | {"core.multipliers": 16})).with_model(model)
    assert (
        plan_firmware(design(small | {"core.multipliers": 4})).with_model(model).layout.facts.multipliers <= 4
    )
    with pytest.raises(InputError, match=r"takes 16 multipliers .* has 4; .*--multipliers 1, or keep"):
        plan_firmware(design(small | {"core.multipliers": 4, "core.word_bits": 24})).with_model(model)
    slow = {"core.multipliers": 1, "core.adapt": True, "timing.clock": "25MHz", **SMALL}
    hurried = plan_firmware(design(slow))
    layout = replace(hurried.layout, conversions=1)
    with pytest.raises(InputError, match=r"25 clocks .* the core needs \d+ clocks"):
        replace(hurried, layout=layout).with_model(model)


def test_another_board_is_a_file(other_board):
    settings = other_board(
        ("name: Terasic MAX 10 Plus", "name: 'Mine [exec rm] $x \\ */ -->'"),
        ("10M50DAF484C6G ", "10M25DAF256C7G "),
        ("oscillator: 50 MHz", "oscillator: 10 MHz"),
        ("UART_RX", "SERIAL_IN"),
        ("channels: [0, 0]", "channels: [3, 1]"),
        ("  led_loaded: LEDR[1]\n", ""),
    )
    project = project_files(plan_firmware(design(settings)))
    assert "DEVICE 10M25DAF256C7G" in project["ngrc_board.qsf"]
    assert "PIN_E16 -to SERIAL_IN" in project["ngrc_board.qsf"]
    assert {"use_ch3", "use_ch10"} < set(project["ngrc_adc.tcl"].split())
    for expected in (".clk1_multiply_by(10)", ".uart_rx(SERIAL_IN)", "assign LEDR[1] = 1'b0"):
        assert expected in project["ngrc_board.v"]
    assert not any("[exec" in text or "$x" in text for text in project.values())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pins: [N5]", "pins: ['N5; exit']", r"line \d+: ports.MAX10_CLK1_50.pins.0.* not valid"),
        ("standard: 2.5 V", "standard: '[exit]'", "not valid"),
        ("device: 10M50DAF484C6G", "device: 10M08SAE144C8G", r"line \d+: device.*needs 2 ADCs"),
        ("pins: [D9]", "pins: [N5]", "N5 is used twice"),
        ("stop_key_n: KEY[0]", "stop_key_n: KEY[7]", "not among the ports"),
        ("  uart_tx: UART_TX\n", "", "uart_tx must be wired"),
        ("led_ready:", "led_redy:", "did you mean 'led_ready'"),
        ("led_ready: LEDR[0]", "led_ready: KEY[1]", "both inputs and outputs"),
        ("KEY: {", "KEY: {pull: down, ", "cannot pull KEY down"),
    ],
)
def test_a_mistake_in_a_board_file_is_named(other_board, old, new, message):
    with pytest.raises(InputError, match=message):
        plan_firmware(design(other_board((old, new))))

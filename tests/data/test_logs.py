"""Loggers as people write them: their lines, their time stamps, and the names that they choose."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codesign.data import csv_chunks, read_table
from codesign.errors import InputError
from tests.support import LOGS


def lines(form, count=40):
    """Lines at 10 ms, whose channels start at 7 and -2.25."""
    values = ({"i": 10 * i, "t": i / 100, "a": 7 + i % 3, "b": -2.25 - i % 5} for i in range(count))
    return "".join(form.format(**row) + "\r\n" for row in values)


STYLES = {
    "plotter": (lines("ms:{i},a:{a},b:{b},"), "a b"),
    "units": (lines("Time = {i} ms | a = {a} V | b = {b}N"), "a b"),
    "changing prefix": ("time,a,b\n0 s,7000 mV,-2.25\n" + lines("{t} s,{a} V,{b}").partition("\n")[2], "a b"),
    "decimal commas": (lines("t: {t}; a: {a}; b: {b}").replace(".", ","), "a b"),
    "monitor": ("12:00:00.000 -> a b\n" + lines("12:00:01.{i:03} -> {a} {b}"), "a b"),
    "bracketed stamps": (lines("[2024-03-01 12:00:01.{i:03}] {a},{b}"), "ch1 ch2"),
    "weekday": (lines("[Fri Mar 01 12:00:01.{i:03} 2024] {a},{b}"), "ch1 ch2"),
    "logging": (lines("2024-03-01 12:00:01,{i:03} - INFO - a={a}, b={b}"), "a b"),
    "json": (lines('{{"t": {t}, "a": {a}, "b": {b}, "ok": true}}'), "a b"),
    "a line each": (lines(">t:{t}\n>a:{a}\n>b:{b}"), "a b"),
    "lists": ("['t', 'a', 'b']\n" + lines("[{t}, {a}, {b}]"), "a b"),
    "bytes": ("b't,a,b\\r\\n'\n" + lines("b'{t},{a},{b}\\r\\n'"), "a b"),
    "hexadecimal": (lines("t={t} a=0x{a:04X} b={b}"), "a b"),
    "words": (lines("t {t} a {a} b {b}"), "a b"),
    "banner": ("rst:0x1 (POWERON_RESET),boot:0x13\nready\n" + lines("t:{t} a:{a} b:{b}"), "a b"),
    "broken first line": ("7,b:3.5\n" + lines("t:{t},a:{a},b:{b}"), "a b"),
    "broken first row": (".25\n" + lines("{t},{a},{b}"), "ch1 ch2"),
    "cut last line": (lines("t:{t},a:{a},b:{b}") + "t:0.4,a:7,b:-2", "a b"),
    "stray bytes": ("\0\0\xff\xfet,a,b\n" + lines("\x1b[0m{t},\0{a},{b}"), "a b"),
}


@pytest.mark.parametrize("style", STYLES)
def test_serial_logs(read, style):
    text, names = STYLES[style]
    table = read(text, "latin-1")
    assert (table.names, table.rows, table.interval) == (tuple(names.split()), 40, pytest.approx(0.01))
    assert np.array(list(table.channels.values()))[:, :2].tolist() == [[7, 8], [-2.25, -3.25]]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize(
    ("before", "ending"), [(b"\xff\xfe", b"\n"), (b"\0" * 64, b"\n"), (b"", b"\n\0"), (b"boot\xf3\n", b"\n")]
)
def test_damage_to_a_log_does_not_change_its_units(read, encoding, before, ending):
    text = "t,a (°C),b (µA)\n" + lines("{t},{a},{b}")
    table = read(before + text.encode(encoding).replace(b"\n", ending))
    assert (table.names, table.rows) == (("a", "b"), 40)
    assert table.column("b")[0] == pytest.approx(-2.25e-6)


def test_a_garbled_line_is_a_gap_and_a_remark_is_not(read):
    text = lines("a:{a} b:{b}").splitlines()
    table = read("\n".join([*text[:10], "a:7 b", *text[10:20], "battery: 3.7", *text[20:]]))
    assert list(map(len, table.recordings(["a"]))) == [10, 30]
    assert table.notes[0].startswith("line 11: 'a:7 b' is not a sample")


def test_a_block_of_zeros_splits_a_recording():
    before, after = read_table(LOGS / "nul_block.csv").recordings(["temp"])
    assert (len(before), before.channels["temp"][-1], after.channels["temp"][0]) == (198, 54.016, 61.417)


FORMS = {
    "table": ("a,b\n", "{0},{0}.125\n"),
    "timed": ("t;a;b\r\n", "{0};{0};{0},125\r\n"),
    "column": ("b\n", "{0}.125\n"),
    "spaces": ("a b\n", "{0} {0}.125\n"),
    "padded": ("a,b\n", "{0},{0}.125\n\0\0"),
    "labels": ("", "a: {0} b: {0}.125\n"),
    "json": ("", '{{"a": {0}, "b": {0}.125}}\n'),
    "a line each": ("", ">a:{0}\n>b:{0}.125\n"),
}


@pytest.mark.parametrize("filler", ["\0", "\xff"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_wherever_a_block_is_lost_no_row_is_made_up_and_no_stretch_spans_it(read, form, filler):
    header, row = FORMS[form]
    text = header + "".join(map(row.format, range(300)))
    starts = [
        *range(len(text) // 2, len(text) // 2 + 24),
        *range(60, 75),
        *range(len(text) - 70, len(text), 9),
    ]
    for start, size in [*((start, 64) for start in starts), (500, 1_500_000)]:
        end = start + min(size, 512)
        table = read(text[:start] + filler * size + text[end:], "latin-1")
        parts = [part.channels["b"] for part in table.recordings(["b"])]
        assert all((np.diff(part) == 1).all() and (part % 1 == 0.125).all() for part in parts), start
        assert "a" not in table.names or (table.column("a") + 0.125 == table.column("b")).all(), start
        assert sum(map(len, parts)) >= 300 - text[start:end].count("\n") - 2, start


@pytest.mark.parametrize("states", [("OFF", "ON"), ("False", "True")])
def test_the_states_of_a_switch_are_numbers(read, states):
    table = read("t,relay,y\n" + "".join(f"{i / 10},{states[i % 3 > 0]},{i % 7}\n" for i in range(30)))
    assert table.column("relay")[:4].tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("name", "channels"),
    [
        ("sheet.xlsx", "u y"),
        ("scope_struct.mat", "u y"),
        ("dspace_struct.mat", "u y"),
        ("two_sets.mat", "u y"),
        ("matrix_and_vector.mat", "data2 data3 current"),
        ("plotter_labels.txt", "pwm speed"),
        ("monitor_stamps.txt", "pwm speed"),
        ("serial_nul.log", "u y"),
        ("t_now.csv", "u y"),
    ],
)
def test_one_recording_in_many_styles(name, channels, in_this_process):
    table = read_table(LOGS / name)
    assert (table.names, table.rows, table.interval) == (tuple(channels.split()), 200, 0.01)
    u, y = list(table.channels.values())[:2]
    assert (u[0], y[0], y[1:]) == (0.274, 0, pytest.approx(0.9 * y[:-1] + 0.1 * u[:-1], abs=2e-5))


def test_labelled_values_with_units():
    table = read_table(LOGS / "labels_with_units.txt")
    assert {name: values[0] for name, values in table.channels.items()} == {
        "Duty": 0.637,
        "Force": 0,
        "RPM": 900,
    }
    assert (table.rows, table.interval, table.units["Force"]) == (200, None, "N")


def test_degrees_celsius_however_spelt(read):
    table = read("t,a (Deg C),b (DEGC),c [°C]\n0,1,2,3\n1,2,1,2\n")
    assert set(table.units.values()) == {"degC"}


def test_names_are_not_taken_for_units():
    table = read_table(LOGS / "ch1_ch2.csv")
    assert (table.column("ch1")[0], table.column("ch2")[0], table.units) == (0.3, 1.5, {"ch1": "", "ch2": ""})


WORDS = (
    "ch CH Ch u y x z a b c d e f g h k l m n p q r s v w A B C F G H I J K L M N P Q R S T U V W X Y "
    "in out mV mA kV mm cm kg Pa pH ms us min max mean rpm RPM pwm amp amps volt volts Volt deg rad bar psi "
    "mol cmd ref pos vel acc temp flow level load fan hum ps pv PV SP MV OP CV mv ma uA nm pm km "
    "kp ki kd mu nu Fa Ka kT mT cA Ca Gs Ns second hour value unit count adc code"
)
names = st.builds(
    "{}{}".format, st.sampled_from(WORDS.split()), st.sampled_from(["", "", "", "1", "2", "3", "_1", "_raw"])
)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    st.lists(names, min_size=1, max_size=4, unique=True),
    st.sampled_from([",", ";", "\t", " ", ", "]),
    st.sampled_from(["", "Second run\n", "rig,two\n", "# saved by the logger\n"]),
    st.booleans(),
)
def test_any_header_of_plausible_names_leaves_the_numbers_as_they_are(read, chosen, separator, title, timed):
    values = np.random.default_rng(0).normal(size=(12, len(chosen))).round(3)
    rows = [["time", *chosen], *([row / 8, *samples] for row, samples in enumerate(values))]
    table = read(title + "".join(separator.join(map(str, row[not timed :])) + "\n" for row in rows))
    assert table.interval == (0.125 if timed else None)
    if np.array(list(table.channels.values())).T.tolist() != values.tolist():
        # Only `rig,two` above `mV,mA` cannot be told from names and their units, and then the reader says so.
        assert (table.names, timed) == (tuple(re.split("[ ,]", title.strip("# \n"))), False)
        assert "is read as units" in table.notes[0]


def test_names_like_units_under_a_title(read):
    assert read("Device;Uno\nmV,mA\n1.5,2\n2.5,1\n").column("mV")[0] == 1.5
    assert "line 2 is read as units" in read("Device,Uno\nmV,mA\n1.5,2\n2.5,1\n").notes[0]


def timed(time, name="time"):
    return "".join(csv_chunks({name: time, "y": np.sin(np.arange(len(time)))}))


def test_small_jitter_is_even(read):
    assert read_table(LOGS / "sleep_jitter.csv").interval == pytest.approx(1.0025, abs=1e-4)
    on_a_coarse_timer = np.ceil(np.arange(400) * 0.05 * 64) / 64
    assert read(timed(on_a_coarse_timer)).interval == 0.05


def test_a_rate_that_changes_is_not_jitter(read):
    assert read(timed(np.cumsum(np.repeat([1.0, 1.15], 200)))).uneven


def test_the_time_and_its_unit_can_be_stated(read):
    text = timed(500 + 20 * np.arange(30), "k9")
    assert read(text).names == ("k9", "y")
    for column in ("K9", "1"):
        table = read(text, time=column, time_unit="us")
        assert (table.names, table.interval) == (("y",), pytest.approx(20e-6))
    for options, message in (
        ({"time": "y"}, "does not keep rising"),
        ({"time": "z"}, "use one of: k9, y"),
        ({"time_unit": "ms"}, "name it with --time"),
        ({"time": "k9", "time_unit": "V"}, "not a known unit of time"),
    ):
        with pytest.raises(InputError, match=message):
            read(text, **options)


def test_a_step_at_a_repeated_time_is_kept(read):
    rows = [(t, 0) for t in range(11)] + [(t, 5) for t in range(10, 30)]
    table = read("time (s),u,y\n" + "".join(f"{t},{u},{t / 7}\n" for t, u in rows))
    assert (table.interval, table.column("u").tolist()) == (1, [0] * 10 + [5] * 20)

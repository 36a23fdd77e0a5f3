import contextlib
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from codesign.data import csv_cell, csv_chunks, limits, read_table
from codesign.errors import InputError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


def rows(form, count=40):
    """Rows at 1 ms, whose channels a and b start at 1.5 and -2.25."""
    return "".join(form.format(i=i, t=i / 1000, a=1.5 + i % 3, b=-2.25 - i % 5) + "\n" for i in range(count))


def beside(settings, text):
    lines = text.splitlines()
    return "".join(f"{left},{line}\n" for left, line in zip(settings + [",,"] * 99, lines, strict=False))


PLAIN = "time,a,b\n" + rows("{t},{a},{b}")
SIDE = ["Record Length,40,Points", "Sample Interval,1e-3,s", ",,", "Source,CH1,", "Vertical Units,V,"]
LAYOUTS = {
    "settings beside": (beside(SIDE, rows("{t},{a},")), "CH1"),
    "numeric preamble": ("Scope,12\n40,1\n0.5,7\nTime,Ampl\n" + rows("{t},{a}"), "Ampl"),
    "units row": ("Time;A;B\n(ms);(V);(V)\n\n" + rows("{i};{a};{b}").replace(".", ","), "A B"),
    "names in settings": ("Source,CH1,CH2\nSecond,Volt,Volt\n" + rows("{t},{a},{b}"), "CH1 CH2"),
    "simulator": ("time\tV(a)\tI(R1)\n" + rows("{t}\t{a}\t{b}"), "V(a) I(R1)"),
    "rate in comment": ("#Sample rate: 1 kHz\n\na (V),b (V)\n" + rows("{a},{b}"), "a b"),
    "spaces": ("# t [ms] a [V] b [V]\n" + rows("  {i}  {a} {b}"), "a b"),
    "no header": (rows("{t},{a},{b}"), "ch1 ch2"),
    "suffix": ("time_ms,a,state\n" + rows("{i},{a},OK"), "a"),
    "iso": ("when,a\n" + rows("2024-03-01T12:00:00.{i:03}Z,{a}"), "a"),
    "date and clock": ("Date;Time;a\n" + rows("01.03.2024;12:00:00,{i:03};{a}"), "a"),
    "one column": ("dt = 1 ms\na\n" + rows("{a}").replace(".", ","), "a"),
    "remark under names": ("time,a\n# warm, dry\n" + rows("{t},{a}"), "a"),
    "full width": ("time\uff08ms\uff09,a\n" + rows("{i},{a}"), "a"),
    "unknown unit": ("dt=1ms\na,b,c\nV,px,uA\n" + rows("{a},{b},{b}"), "a b c"),
    "unit for a name": ("in ms,a in V\n" + rows("{i},{a}"), "a"),
    "bracket for a name": ("[s],a[V],b[V]\n" + rows("{t},{a},{b}"), "a b"),
    "capitals": ("TIME (MS),A (V),B (MV)\n" + rows("{i},{a},{b}"), "A B"),
    "indented": (
        "Size,7\nBlock,1,1\nTraceName,a,b\nVUnit,V,V\nHResolution,1e-3,1e-3\nHUnit,s,s\nPoint,1,1\nAt,9:30,9:30\n"
        + rows(",{a},{b}"),
        "a b",
    ),
    "title under names": ("time\ta\nStep: R=1K  (Run: 1/1)\n" + rows("{t}\t{a}"), "a"),
    "title under settings": ("Source,a,\nSampling Period,1e-3,\nMode,Fine,\nData,\n" + rows("{t},{a},"), "a"),
    "units under a time": (
        "No.,Elapsed,a,b,c\nNO.,Time,V,V,V\n" + rows("{i},0:00:00.{i:03},{a},{b},{b}"),
        "a b c",
    ),
    "units in the cells": ("time,a,b\n" + rows("{i} ms,{a} V,{b} mA"), "a b"),
    "footer": (PLAIN + "\nMean,2,3\nEnd\n", "a b"),
    "long preamble": ("".join(f"Key{i},{i}\n" for i in range(900)) + PLAIN, "a b"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    text, names = LAYOUTS[layout]
    table = read(text)
    assert (table.names, table.rows, table.interval) == (tuple(names.split()), 40, 1e-3)
    assert table.column(table.names[0])[:3].tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("name", "count", "interval", "first"),
    [
        ("instruments/rigol_ds1054z.csv", 1200, 5e-10, {"CH1": 3.28, "CH2": 0.96, "CH3": -0.16, "CH4": 0}),
        ("instruments/keysight_scope_0.csv", 2000, 1e-9, {"1": -4.0201005e-4, "2": -2.0100502e-4}),
        ("instruments/moku_go.csv", 1024, 191.872e-6, {"Channel A": 0.2979971, "Channel B": 0.9489497}),
        ("instruments/labview_3ch.lvm", 2000, 0.977e-3, {"F": 0.05253, "m_1": 0.234571, "m_2": 0.24444}),
        ("records/buck_valid.csv", 999, 1e-5, {"input": 2.2, "y": 15.6}),
        (
            "records/cascaded_tanks.csv",
            1024,
            4,
            {"uEst": 3.2567, "uVal": 0.97619, "yEst": 5.205, "yVal": 4.9728},
        ),
        ("records/silverbox_SNLS80mV.csv", 131072, None, {"V1": 0.0057756, "V2": 0.0093978}),
    ],
)
def test_real_files(measured_data, name, count, interval, first):
    table = read_table(measured_data / name)
    assert (table.rows, table.interval, table.notes) == (count, interval, ())
    assert {name: table.column(name)[0] for name in table.names} == first


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("time,a\n", "no rows of numbers"),
        (PLAIN.replace("0.005,3.5", "0.005,x"), "line 7: 'x' in column 2"),
        (PLAIN.replace("0.0,1.5", "0.0,x"), "line 2: 'x' in column 2"),
        (PLAIN.replace("0.005,3.5", "0.005,3,5"), "line 7: 4 cells"),
        (PLAIN.replace(".", ","), "decimal mark"),
        (PLAIN + PLAIN.replace("a,b", "c,d"), "line 42"),
        (PLAIN.replace("time", "time (ticks)"), "not a known unit of time"),
        ("7,25\n3,5\n4,75\n", "two whole numbers"),
        (PLAIN.replace(",a,", ",a (M V),"), "milli or mega"),
        ("1," * 30_000, "limit of 50,000 characters"),
        ("1.5," * 1001 + "\n", "limit is 1,000"),
    ],
    ids=lambda text: text[-20:],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("unit", ["Ns", "PS"])
def test_an_impulse_or_a_power_is_not_scaled_as_a_time(read, unit):
    table = read(PLAIN.replace(",a,", f",a ({unit}),"))
    assert (table.column("a")[0], table.units["a"], table.interval) == (1.5, unit, 1e-3)
    assert "its values are as written" in table.notes[0]
    assert read(f"TIME ({unit}),a\n" + rows("{i},{a}")).interval == {"Ns": 1e-9, "PS": 1e-12}[unit]


def test_faults_are_noted_by_line_and_split_the_recording(read):
    text = PLAIN.replace("0.005,3.5", "0.005,9.9E+37").replace("0.02,3.5,-2.25\n", "") + "0.04,2"
    table = read(text)
    assert sorted(note.split(":")[0] for note in table.notes) == ["line 22", "line 41", "line 7"]
    assert [len(part) for part in table.recordings(["A", "b"])] == [5, 14, 19]
    assert [len(part) for part in table.recordings(["b"])] == [20, 19]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (rows("{i} {a} {b}"), "counts the rows"),
        (PLAIN.replace(",a,", ",A (MV),"), "read as mV"),
        (PLAIN.replace(",a,", ",Ток,").encode("cp1251"), "unknown code page"),
    ],
    ids=["index", "capitals", "code page"],
)
def test_a_guess_is_noted(read, content, note):
    assert [note in text for text in read(content).notes] == [True]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_names_in_any_script_survive_unicode(read, encoding):
    assert read("数据,Größe\n1.5,2\n0.5,7\n3.5,1\n", encoding).names == ("数据", "Größe")


def test_a_sign_far_below_a_start_in_ascii_is_read_as_utf_8(read):
    assert read("true,b\n" + "1.5,2\n0.5,7\n" * 20_000 + "1.5,−3\n").column("b")[-1] == -3


def test_a_spoilt_first_row_is_noted(read):
    assert read(PLAIN.replace("0.0,1.5", "ca 0,1.5")).notes[0].startswith("line 2: 'ca 0")


def test_a_last_number_cut_short_is_left_out(read):
    assert read(PLAIN[:-2]).rows == 39
    assert read(PLAIN[:-1]).rows == 40


@pytest.mark.parametrize("form", [".3f", ".4f", ".2e", ".4g"])
def test_rounded_stamps(read, form):
    table = read("t,a\n" + "".join(f"{i / 610.35:{form}},1.5\n" for i in range(3000)))
    assert table.interval == pytest.approx(1 / 610.35, rel=1e-3)
    assert len(table.recordings(["a"], interval=1 / 610.35)) == 1


def test_midnight(read):
    assert read("time,a\n23:59:58,1\n23:59:59,2\n00:00:00,3\n").time.tolist() == [0, 1, 2]


def test_uneven_steps_are_resampled_only_on_request(read):
    time = np.cumsum(np.random.default_rng(1).uniform(0.7, 1.3, 300))
    table = read("".join(csv_chunks({"time": time, "y": np.sin(time / 9)})))
    assert table.interval is None
    with pytest.raises(InputError, match="--resample"):
        table.recordings(["y"], interval=1)
    (even,) = table.recordings(["y"], interval=1, resample=True)
    assert even.channels["y"] == pytest.approx(np.sin((time[0] + np.arange(len(even))) / 9), abs=1e-3)


def test_decimation_filters_sensors_and_holds_inputs(read):
    n = np.arange(2000)
    table = read("".join(csv_chunks({"time": n / 1e3, "u": n // 7, "y": np.sin(n / 90) + np.sin(n * 1.3)})))
    (slow,) = table.recordings(["u", "y"], interval=5e-3, resample=True, held=["u"])
    assert slow.channels["u"].tolist() == (n // 7)[::5].tolist()
    assert slow.channels["y"][10:-10] == pytest.approx(np.sin(n / 90)[::5][10:-10], abs=1e-3)
    with pytest.raises(InputError, match="use one of: u, y"):
        table.recordings(["z"])


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "struct.mat"])
def test_arrays(tmp_path, name):
    arrays = {"u": np.array([3.0, 1, 2]), "y": np.array([4, 6, 5]), "fs": 250.0}
    if name == "a.npz":
        np.savez(tmp_path / name, **arrays)
    else:
        savemat(tmp_path / name, arrays if name == "a.mat" else {"run": arrays}, do_compression=True)
    table = read_table(tmp_path / name)
    assert (table.names, table.interval, table.column("y").tolist()) == (("u", "y"), 0.004, [4, 6, 5])


def test_pickles_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", u=np.array([{}, {}]))
    with pytest.raises(InputError, match="Python objects"):
        read_table(tmp_path / "a.npz")


@pytest.mark.skipif(sys.platform != "linux", reason="needs resource limits")
@pytest.mark.parametrize(("line", "limit"), [("1\n", limits.MAX_ROWS), ("a:1\n", limits.MAX_TERMINAL_LINES)])
def test_too_many_rows_are_refused_under_a_cap_on_memory(tmp_path, line, limit):
    path = tmp_path / "long.csv"
    path.write_text("a\n" + line * (limit + 1))
    script = (
        "import resource, sys; from codesign.data import read_table\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 10**8,) * 2)\n"
        "resource.setrlimit(resource.RLIMIT_CPU, (20, 20)); read_table(sys.argv[1])"
    )
    run = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert re.search(f"InputError: .*limit (is|of) {limit:,}", run.stderr)


def test_written_text_stays_text_and_reads_back(read):
    assert csv_cell("=1+1") == "'=1+1"
    names = ["=cmd", 'a,"b"', "-x", "V(out)"]
    values = np.array([2**24 - 1, 5, 7]) / 2**24
    table = read("".join(csv_chunks({"time": 1000 + np.arange(3) * 5e-6} | dict.fromkeys(names, values))))
    assert (list(table.names), table.interval) == (names, 5e-6)
    assert table.column("=cmd") == pytest.approx(values, rel=1e-9)


@seeded
@given(
    st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=20),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["", "My run, 3rd try\n", "# gain 2\n\n"]),
)
def test_any_dialect_gives_the_same_values(read, values, marks, ending, encoding, title):
    text = "t(µs)|y[mV]\n" + "".join(f"{2.5 * i}|{value!r}\n" for i, value in enumerate(values))
    table = read((title + text.replace(".", marks[1]).replace("|", marks[0])).replace("\n", ending), encoding)
    assert (table.interval, table.units) == (2.5e-6, {"y": "V"})
    assert table.column("y").tolist() == [value / 1000 for value in values]


@settings(seeded, max_examples=500)
@given(
    st.sampled_from([text[-500:] for text, _ in LAYOUTS.values()] + [t[:200] for t, _ in LAYOUTS.values()]),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 200), st.text('019.,;e-: \t\n"#tµ(', max_size=6))),
)
def test_damage_gives_a_table_or_a_clear_error(read, text, edits):
    for start, length, insert in edits:
        text = text[:start] + insert + text[start + length :]
    with contextlib.suppress(InputError):
        table = read(text)
        assert all(len(part) for part in table.recordings(table.names))


def test_samples_saved_along_the_rows_are_pointed_out(tmp_path):
    samples = np.random.default_rng(0).normal(size=(3, 50))
    for values, is_noted in ((samples, True), (samples.T, False)):
        np.savetxt(tmp_path / "saved.csv", values, delimiter=",")
        assert any("transpose" in note for note in read_table(tmp_path / "saved.csv").notes) == is_noted


@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ","), ("\t", ".")])
def test_a_long_table_is_read_the_same_by_arrow_and_by_numpy(read, monkeypatch, separator, decimal):
    pytest.importorskip("pyarrow")
    values = np.random.default_rng(0).normal(size=(900, 2)) * [1e-9, 1e5]
    lines = [f"{n},{a!r}, {b:+.18e}" for n, (a, b) in enumerate(values.tolist())]
    lines[300], values[300, 0] = lines[300].replace(repr(values[300, 0].item()), "OVLD"), np.nan
    lines[500:500] = ["", "# warm"]
    text = "\n".join(["time,a,b", *lines, "900,0.5"]).replace(",", separator).replace(".", decimal)
    monkeypatch.setattr("codesign.data.text.lines._PIECE", 2000)
    by_numpy = read(text)
    monkeypatch.setattr("codesign.data.text.body._MANY_VALUES", 0)
    by_arrow = read(text)
    for table in (by_numpy, by_arrow):
        np.testing.assert_array_equal(np.transpose(list(table.channels.values())), values)
    assert by_arrow.notes == by_numpy.notes and "line 302: 'a' is missing" in by_arrow.notes[-1]

"""The formats that libraries unpack. Each file is written by another library than the one that reads it."""

import datetime
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

import codesign
from codesign.data import read_table
from codesign.errors import InputError
from tests.support import LOGS, python

T = np.arange(50) / 100
U, Y = np.random.default_rng(0).normal(size=(2, 50))
NOON = datetime.datetime(2024, 3, 1, 12)


def cell(*items):
    array = np.empty((1, len(items)), object)
    for place, item in enumerate(items):
        array[0, place] = item
    return array


def structures(*items):
    return np.array([[tuple(item.values()) for item in items]], [(name, object) for name in items[0]])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    with path.open("wb") as file:
        book.save(file)


def iddata(path, u=U, y=Y, ts=0.01):
    fields = {
        "Domain": "Time",
        "OutputData": cell(y[:, None]),
        "OutputName": cell("y"),
        "OutputUnit": cell(""),
    }
    fields |= {"InputData": cell(u[:, None]), "InputName": cell("u"), "Ts": cell(ts), "TimeUnit": "seconds"}
    savemat(path, {"z": MatlabObject(structures(fields), "iddata")}, appendmat=False)


def hdf5(path, datasets, attributes=(), **options):
    with h5py.File(path, "w", **options) as file:
        for name, values in datasets.items():
            file[name] = values
        for name, key, value in attributes:
            file[name].attrs[key] = value


def tdms(path):
    with TdmsWriter(str(path)) as writer:
        for part in (slice(20), slice(20, None)):
            given = {"wf_increment": 0.01, "unit_string": "mV"}
            writer.write_segment(
                [ChannelObject("run", n, 1000 * v[part], given) for n, v in (("u", U), ("y", Y))]
            )


def with_matio(version, make):
    def write(path):
        matio = pytest.importorskip("matio")
        matio.save_to_mat(path, make(matio.utils.matclass), version=version)

    return write


def mat(variables, **options):
    return lambda path: savemat(path, variables, appendmat=False, oned_as="column", **options)


def timeseries(matclass):
    def one(name, values):
        timing = {"Units": np.array(["seconds"]), "Increment_": np.array([[0.01]])}
        fields = {"Name": np.array([name]), "Data_": values[:, None]}
        return matclass.MatlabOpaque(
            fields | {"TimeInfo": matclass.MatlabOpaque(timing, "tsdata.timemetadata")}, "timeseries"
        )

    return {"u": one("u", U), "y": one("y", Y)}


def simulink(text=lambda name: name):
    signals = [
        {"values": v[:, None], "dimensions": np.ones((1, 1)), "label": text(n)}
        for n, v in (("u", U), ("y", Y))
    ]
    return {
        "Scope": structures({"time": T[:, None], "signals": structures(*signals), "blockName": text("m/S")})
    }


DSPACE = {
    "X": structures({"Name": "", "Type": 4, "Data": T[None], "Unit": "s"}),
    "Y": structures(
        *(
            {"Name": n, "Data": v[None], "Unit": "", "XIndex": 1, "Path": "Model Root"}
            for n, v in (("u", U), ("y", Y))
        )
    ),
    "Description": {"GeneralInfo": {"User": "lab"}, "Measurement": {"Length": 0.49}},
}
ROWS = [("time", "u", "y"), *zip(T, U, Y, strict=True)]
WRITERS = {
    "workbook": lambda path: workbook(path, run=ROWS),
    "workbook with notes": lambda path: workbook(
        path,
        empty=[],
        about=[["Rig 2"], ["gain", 3]],
        run=[["Step test"], [], *([None, *row] for row in ROWS)],
    ),
    "workbook with dates": lambda path: workbook(
        path, run=[ROWS[0], *((NOON + datetime.timedelta(seconds=t), u, y) for t, u, y in ROWS[1:])]
    ),
    "workbook with days and times": lambda path: workbook(
        path,
        run=[
            ("day", *ROWS[0]),
            *((NOON.date(), datetime.time(12, 0, 0, round(t * 1e6)), u, y) for t, u, y in ROWS[1:]),
        ],
    ),
    "workbook with pasted lines": lambda path: workbook(
        path, run=[[",".join(map(str, row))] for row in ROWS]
    ),
    "MAT 4": mat({"t": T, "u": U, "y": Y}, format="4"),
    "MAT with a rate": mat({"run": {"u": U, "y": Y, "fs": 100}}, do_compression=True),
    "MAT with names": mat({"data": np.column_stack([T, U, Y]), "colheaders": cell("time", "u", "y")}),
    "MAT with tout": mat({"out": {"tout": T, "u": U, "y": Y}}),
    "Simulink": mat(simulink()),
    "Simulink, a structure each": mat(
        {
            n: {"time": T, "signals": {"values": v, "dimensions": 1, "label": ""}}
            for n, v in (("u", U), ("y", Y))
        }
    ),
    "dSPACE": mat({"rec1_001": DSPACE}),
    "iddata": iddata,
    "MAT 7.3": with_matio("v7.3", lambda _: {"t": T[:, None], "u": U[:, None], "y": Y[:, None]}),
    "Simulink in MAT 7.3": with_matio("v7.3", lambda _: simulink(lambda name: np.array([name]))),
    "table in MAT": with_matio("v7", lambda _: {"log": pd.DataFrame({"time": T, "u": U, "y": Y})}),
    "table in MAT 7.3": with_matio("v7.3", lambda _: {"log": pd.DataFrame({"time": T, "u": U, "y": Y})}),
    "timeseries": with_matio("v7", timeseries),
    "HDF5": lambda path: hdf5(path, {"run/time": T, "run/u": U, "run/y": Y}),
    "HDF5 with attributes": lambda path: hdf5(
        path, {"u": 1000 * U, "y": Y}, [("/", "sample_rate", 100.0), ("u", "units", "mV")]
    ),
    "HDF5 records": lambda path: hdf5(path, {"log": np.rec.fromarrays([T, U, Y], names="time,u,y")}),
    "HDF5 matrix": lambda path: hdf5(
        path, {"log": np.column_stack([T, U, Y])}, [("log", "columns", ["time", "u", "y"])]
    ),
    "HDF5 in groups": lambda path: hdf5(path, {"time": T, "inputs/u": U, "outputs/y": Y}),
    "TDMS": tdms,
}


@pytest.mark.parametrize("style", WRITERS)
def test_every_format_gives_the_same_table(style, tmp_path, in_this_process):
    WRITERS[style](path := tmp_path / "saved.mat")
    table = read_table(path)
    assert (table.names, table.interval) == (("u", "y"), 0.01)
    assert np.array(list(table.channels.values())) == pytest.approx(np.array([U, Y]), rel=1e-14)


def test_a_sheet_or_set_is_chosen_by_name_place_or_columns(tmp_path, in_this_process):
    workbook(book := tmp_path / "a.xlsx", first=ROWS, second=[("time", "a", "b"), *ROWS[1:21]])
    assert "--sheet: 'second' (20 rows)" in read_table(book).notes[0]
    for choice in ({"sheet": "SECOND"}, {"sheet": "2"}, {"columns": ["a"]}):
        assert read_table(book, **choice).names == ("a", "b")
    with pytest.raises(InputError, match=r"no sheet or set 'secnd'.*second"):
        read_table(book, sheet="secnd")
    assert [read_table(LOGS / "two_sets.mat", sheet=name).rows for name in ("est", "val")] == [200, 300]


def test_sets_of_one_length_are_not_mixed(tmp_path, in_this_process):
    savemat(path := tmp_path / "a.mat", {"a": {"u": U, "y": Y, "Ts": 1}, "b": {"u": Y, "y": U, "Ts": 2}})
    table = read_table(path, sheet="b")
    assert (table.names, table.interval, table.column("u")[0]) == (("u", "y"), 2, Y[0])


def test_a_matrix_gets_no_names_from_a_remark_and_no_time_from_a_position(tmp_path, in_this_process):
    savemat(
        path := tmp_path / "a.mat",
        {"u": U, "y": np.column_stack([abs(Y).cumsum(), Y]), "text": ["a motor", "in 1998"]},
    )
    assert read_table(path).names == ("u", "y1", "y2")


def test_the_inputs_of_an_iddata_are_known(tmp_path, in_this_process):
    iddata(path := tmp_path / "a.mat")
    assert read_table(path).stated_inputs == ("u",)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"time (ms)": 1000 * T, "u": U, "y (mV)": 1000 * Y}),
        pd.DataFrame({"u": U, "y": Y}, index=T),
        pd.DataFrame({"u": U, "y": Y}, index=pd.date_range(NOON, periods=50, freq="10ms", tz="UTC")),
        pd.DataFrame({"at": pd.to_timedelta(T, "s"), "u": U, "y": Y}).convert_dtypes(),
        pd.DataFrame({"at": [f"12:00:00.{row:02}" for row in range(50)], "u": U, "y": Y}),
    ],
    ids=["column", "index", "dates", "durations", "text"],
)
def test_a_data_frame_is_read_as_a_file_is_and_left_as_it_was(frame):
    before = frame.copy()
    (recording,) = codesign.read_recordings(frame, "u", "y")
    assert (recording.interval, recording.channels["y"]) == (0.01, pytest.approx(Y))
    assert frame.equals(before)


def test_rows_dropped_from_a_data_frame_are_a_gap():
    with pytest.warns(UserWarning, match="a gap"):
        parts = codesign.read_recordings(pd.DataFrame({"u": U, "y": Y}).drop(20), "u", "y", update=1)
    assert list(map(len, parts)) == [20, 29]


def test_a_missing_library_is_named_with_its_extra(monkeypatch):
    monkeypatch.setattr("codesign.data.binary.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"python_calamine.*ngrc-codesign\[formats\]"):
        read_table(LOGS / "sheet.xlsx")


def test_no_code_is_loaded_and_no_other_file_is_read(tmp_path, in_this_process):
    marker = tmp_path / "ran"
    pickle = np.void(f"cos\nmkdir\n(V{marker}\ntR.".encode())
    hdf5(other := tmp_path / "other.h5", {"z": U})
    links = {"z": h5py.ExternalLink(other, "z"), "loop": h5py.SoftLink("/")}
    hdf5(path := tmp_path / "a.h5", {"u": U, "y": Y, "object": pickle} | links, [("/", "pickled", pickle)])
    assert (read_table(path).names, marker.exists()) == (("u", "y"), False)
    with h5py.File(path, "w") as file:
        file.create_dataset("u", (8,), "u1", external=[(str(other), 0, 8)])
    with pytest.raises(InputError, match="in other files"):
        read_table(path)


def huge_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("u", (10**12,), float, chunks=(1000,))


def sparse_workbook(path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(path)


def overstated_archive(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.infolist()[0].file_size = 2 * 10**9


def cut_short(path):
    path.write_bytes((LOGS / "scope_struct.mat").read_bytes()[:3000])


@pytest.mark.skipif(sys.platform != "linux", reason="needs resource limits")
def test_huge_and_damaged_files_are_refused_under_caps_on_memory_and_time(tmp_path):
    messages = {
        huge_hdf5: "limit of 640 MB",
        overstated_archive: "limit of 640 MB",
        sparse_workbook: "limit of 3 GB",
        cut_short: "is damaged",
    }
    for write in messages:
        write(tmp_path / write.__name__)
    script = (
        "import resource, sys\n"
        "resource.setrlimit(resource.RLIMIT_AS, (10**9,) * 2)\n"
        "resource.setrlimit(resource.RLIMIT_CPU, (20, 20))\n"
        "from codesign.data import read_table; from codesign.errors import InputError\n"
        "for path in sys.argv[1:]:\n"
        "    try: read_table(path)\n"
        "    except InputError as error: print(error)"
    )
    lines = python("-c", script, *(tmp_path / write.__name__ for write in messages)).out.splitlines()
    assert [text in line for text, line in zip(messages.values(), lines, strict=True)] == [True] * 4, lines


def test_a_library_that_takes_too_long_is_stopped(monkeypatch):
    monkeypatch.setattr("codesign.data.binary.MAX_UNPACK_SECONDS", 0.001)
    with pytest.raises(InputError, match=r"limit of 0\.001 s"):
        read_table(LOGS / "sheet.xlsx")

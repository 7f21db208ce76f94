"""One small log, as instruments save it: a step of 0.02 s, four commands, and a lag that starts at 0.25."""

import gzip
import shutil
import sys
import tracemalloc
from contextlib import nullcontext
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.signal import lfilter

import torchph as ph

pytestmark = pytest.mark.filterwarnings("error")

FILES = Path(__file__).parent / "layouts"
T, U = np.arange(40) / 50, np.repeat([0, 1.5, 0.5, 2], 10)
Z = (0.25 + lfilter([0, 0.2], [1, -0.8], U)).round(4)
ROWS = [f"{t},{u},{z}" for t, u, z in zip(T, U, Z, strict=True)]
FRAME = pd.DataFrame({"t": T, "u": U, "z": Z})


def read(path, time="t", inputs="u", sensors="z", **more):
    return ph.read_log(path, time=time, inputs=inputs, sensors=sensors, **more)


def assert_clean(log, rows=40):
    np.testing.assert_allclose(log.t - log.t[0], T[:rows], atol=1e-12)
    np.testing.assert_array_equal(log.z[:, 0], Z[:rows])
    assert log.u is None or log.u[:, 0].tolist() == U[:rows].tolist()


@pytest.fixture
def write(tmp_path):
    def write(*lines):
        (tmp_path / "log.csv").write_text("\n".join(lines) + "\n", "utf-8")
        return tmp_path / "log.csv"

    return write


@pytest.mark.parametrize(
    ("file", "names", "rows"),
    [
        ("row_count.csv", ("X", "CH1", "CH2"), 40),
        ("settings_beside.csv", ("col4", (), "col5"), 40),
        ("struct_array.mat", ("X", "drive", "level"), 40),
        ("long_form.csv", ("last_changed", "number.valve", "sensor.room"), 40),
        ("labelled.txt", ("t", "pwm", "speed"), 40),
        ("segments.lvm", ("X_Value", "Drive", "Level"), 24),
        ("shared_stamps.csv", ("__time", "/cmd/data", "/joint/position"), 28),
    ],
)
def test_each_layout_gives_the_clean_log_also_when_gzipped(tmp_path, file, names, rows):
    assert_clean(read(FILES / file, *names), rows)
    (packed := tmp_path / f"{file}.gz").write_bytes(gzip.compress((FILES / file).read_bytes()))
    assert_clean(read(packed, *names), rows)


def test_a_segments_settings_are_no_readings_when_the_time_is_not_asked_for():
    with pytest.warns(ph.DataWarning, match="holds no data"):
        assert_clean(read(FILES / "segments.lvm", None, (), "Level", dt=0.02), 24)


def each(form):
    return [form.format(k=k, t=t, u=u, z=z) for k, (t, u, z) in enumerate(zip(T, U, Z, strict=True))]


TEXTS = {
    "equals signs": each("t={t} u={u} V z={z}"),
    "labels with spaces": ["Booting...", *each("t: {t}, u: {u}, z (m): {z}")],
    "labels and decimal commas": [line.replace(".", ",") for line in each("t:{t};u:{u};z:{z}")],
    "one label to a line": each(">t:{t}\n>u:{u}\n>z:{z}"),
    "JSON lines": each('{{"t": {t}, "u": {u}, "z": {z}}}'),
    "messages": ["t,u,z", *ROWS[:9], "Overrun!", "Retry, wait, go, now", "0.17,Motor hot", *ROWS[9:]],
    "messages between spaces": ["t u z", *each("{t} {u} {z}")[:9], "Error 5 seen", *each("{t} {u} {z}")[9:]],
    "a new header in another order": ["t,u,z", *ROWS[:9], "z,t,u", "m,s,V", *each("{z},{t},{u}")[9:]],
    "statistics below": ["t,u,z", *ROWS, "", "Std,1,2", "Count,40,40"],
    "a mode that becomes a word": [
        "mode,t,u,z",
        *each("0,{t},{u},{z}")[:9],
        "",
        *each("auto,{t},{u},{z}")[9:],
    ],
    "R's row names": ['"t" "u" "z"', *each('"{k}" {t} {u} {z}')],
    "R's row names and commas": ['"t","u","z"', *each('"row {k}",{t},{u},{z}')],
    "settings like labelled values": ["t=0, u=1, z=2, gain=3", "t,u,z", *ROWS],
    "full-width brackets": ["t（s）,u,z", *ROWS],
    "a row twice": ["t,u,z", *ROWS[:5], *ROWS[4:]],
    "long form by time": ["t,name,value,quality", *each("{t},z,{z},192\n{t},other,open,0\n{t},u,{u},192")],
    "pandas durations": FRAME.assign(t=pd.to_timedelta(T + 86399.5, "s").round("ms")).to_csv().splitlines(),
}


@pytest.mark.parametrize("name", TEXTS)
def test_other_files_of_the_same_kinds(write, name):
    assert_clean(read(write(*TEXTS[name])))


@pytest.mark.parametrize(
    "setting", ["Sample interval (ms),20", "# Sampling rate: 50 Hz", "dt = 0.02", "Sample Rate,0.05 kSa/s"]
)
def test_a_row_count_takes_the_stated_step_but_a_time_does_not(write, setting):
    assert_clean(read(write(setting, "n,u,z", *each("{k},{u},{z}")), "n"))
    for label in ("t", "n (ms)"):
        assert read(write(setting, f"{label},u,z", *each("{k},{u},{z}")), label[0]).t[-1] == 39


def test_a_command_in_long_form_holds_but_not_while_it_is_unavailable(write):
    rows = "u,1,0,V", "u,unavailable,2,V", "u,3,4,V", *(f"z,{k},{k - 1},cm" for k in range(6))
    log = read(write("name,state,t,unit", *rows))
    np.testing.assert_array_equal(log.u[:, 0], [np.nan, 1, 1, np.nan, np.nan, 3])
    assert log.z[:, 0].tolist() == list(range(6)) and log.names.units == {"u": "V", "z": "cm"}


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["t,u,z", "0,1,", "0,,2", "1,1,", "1,2,3"], "line 5, column 't'.* disagree"),
        (["t (s),u,z", "0,1,2", "t (ms),u,z", "1000,1,2"], "line 3 changes a unit"),
        (["t,u,z", "0,1,2", "1,1,2", "t,u,z", "0,1,2"], "separate runs"),
        (["t,u,z", "0,1,2", "oops,1,2", "2,1,2"], "line 3, column 't'"),
        (["t,name,low,high", "0,u,1,2", "0,z,1,2"], "column of readings 'value'"),
        (["t,name,value", "0,u,1", "0,y,1"], "no column 'u'|no column 'z'"),
        (["t,u,z", "45355.5,1,2", "45355.500488,1,2"], "could be a spreadsheet's date or a plain number"),
    ],
)
def test_what_is_unclear_is_refused(write, lines, message):
    with pytest.raises(ValueError, match=message):
        read(write(*lines))


def times(write, stamps, label="t"):
    return read(write(f"{label};u;z", *(f"{stamp};1;2" for stamp in stamps)), label).t.tolist()


@pytest.mark.parametrize(
    ("stamps", "seconds", "warning"),
    [
        (["20240301105959", "20240301110000"], [0, 1], None),
        (["20240229T235959.5Z", "20240301T000000.25Z"], [0, 0.75], None),
        (["20240301105959900", "20240301110000000"], [0, 0.1], None),
        (["202403011059", "202403011100"], [0, 60], None),
        (["240301_105959", "240301_110000"], [0, 1], None),
        (["20240229", "20240301"], [0, 86400], None),
        (["20240301 10:59:59", "20240301 11:00:00"], [0, 1], None),
        (["241130 23:59:58", "241130 23:59:59", "241201 00:00:00"], [0, 1, 2], None),
        (["20240301", "20240341"], [20240301, 20240341], None),
        (["23:59:59", "1 day, 0:00:01"], [0, 2], None),
        (739312.45 + T[:3] / 86400, [0, 0.02, 0.04], "MATLAB datenum"),
        (45355.5 + np.arange(3) / 144, [0, 600, 1200], "spreadsheet's date"),
        (["45355.5", "45355.5005"], [45355.5, 45355.5005], None),
        (["739312", "739332"], [739312, 739332], None),
        ([f"2024-03-31 {own}" for own in ("01:59:58", "01:59:59", "03:00:00")], [0, 1, 2], "daylight"),
        ([f"11/03/2024 {own} AM" for own in ("1:40", "1:50", "1:00")], [0, 600, 1200], "daylight"),
        ([f"27.10.2024 0{hour}:00" for hour in (1, 2, 2, 3)], [0, 3600, 7200, 10800], "daylight"),
        ([f"2024-07-03 {own}" for own in ("01:59:58", "01:59:59", "03:00:00")], [0, 1, 3602], None),
        ([f"2024-03-31 {own}Z" for own in ("01:59:58", "01:59:59", "03:00:00")], [0, 1, 3602], None),
    ],
)
def test_clocks(write, stamps, seconds, warning):
    with pytest.warns(ph.DataWarning, match=warning) if warning else nullcontext():
        assert times(write, stamps) == pytest.approx(seconds, abs=1e-9)


def test_long_form_out_of_order_across_daylight_saving_is_refused(write):
    rows = [f"2024-03-31 {clock},{name},1" for name in "uz" for clock in ("01:59:58", "01:59:59", "03:00:00")]
    with pytest.raises(ValueError, match="daylight saving, and the rows are not in order"):
        read(write("t,name,value", *rows))


def test_the_brackets_of_a_column_of_dates_hold_no_unit(write):
    assert times(write, ["10:00:00", "10:00:02"], "Time (UTC)") == [0, 2]


def test_pandas_brings_missing_cells_and_local_clocks():
    t = pd.to_datetime(["2024-03-31 01:59:58", "2024-03-31 01:59:59", "2024-03-31 03:00:00"])
    with pytest.warns(ph.DataWarning, match="daylight"):
        log = ph.Trajectory(t=t, z=pd.DataFrame({"a": [1, None, 3], "b": 0.5}).convert_dtypes())
    np.testing.assert_array_equal(np.c_[log.t, log.z], [[0, 1, 0.5], [1, np.nan, 0.5], [2, 3, 0.5]])
    assert ph.Trajectory(t=t.tz_localize("UTC"), z=log.z).t.tolist() == [0, 1, 3602]


def test_arrays_of_structs(tmp_path):
    signals = np.array([(U, "u"), (Z, "z")], [("values", object), ("label", object)])
    for content in ({"out": {"t": T, "signals": signals}}, {"log": FRAME.to_records(index=False)}):
        savemat(tmp_path / "a.mat", content)
        assert_clean(read(tmp_path / "a.mat"))
    assert read(FILES / "struct_array.mat", "X", "drive", "level").names.unit("level") == "m"


def test_parquet(tmp_path):
    stamps = pd.Timestamp("2024-05-06", tz="CET") + pd.to_timedelta(T, "s").round("ms")
    long = FRAME.melt("t", var_name="name").astype({"name": "category"})
    for frame in (FRAME, FRAME.assign(t=stamps, note="a").set_index("t"), FRAME.astype(str), long):
        frame.to_parquet(tmp_path / "a", row_group_size=30)
        assert_clean(read(tmp_path / "a"))
    pd.DataFrame({"t": [0, 1], "u": [True, None], "z": [None, 2]}).convert_dtypes().to_parquet(tmp_path / "a")
    log = read(tmp_path / "a")
    np.testing.assert_array_equal(np.c_[log.u, log.z], [[1, np.nan], [np.nan, 2]])


def test_hdf5_groups_records_and_units(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/t"], file["run/io"], file["note"] = T, FRAME[["u", "z"]].to_records(index=False), "text"
        file["run/t"].attrs["units"] = "s"
    log = read(tmp_path / "a.h5", "/run/t")
    assert_clean(log)
    assert log.names.units == {"/run/t": "s"}


def test_matlab_7_3_with_an_array_of_structs(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["t"] = T[None]
        for name, values in (("u", U), ("z", Z)):
            file[f"#refs#/{name}"], file[f"#refs#/n{name}"] = values[None], np.uint16([[ord(name)]])
            file[f"#refs#/n{name}"].attrs["MATLAB_class"] = np.bytes_("char")
        for field, prefix in (("Data", ""), ("Name", "n")):
            links = [[file[f"#refs#/{prefix}{name}"].ref] for name in "uz"]
            file.create_dataset(f"Y/{field}", data=links, dtype=h5py.ref_dtype)
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_clean(read(tmp_path / "a.mat"))


def test_hdf5_reads_nothing_outside_the_file(tmp_path):
    Z.tofile(tmp_path / "private")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["t"], file["u"] = T, U
        file.create_dataset("z", (40,), float, external=[(str(tmp_path / "private"), 0, 320)])
        file["other"] = h5py.ExternalLink(str(tmp_path / "b.h5"), "/")
    shutil.copy(tmp_path / "a.h5", tmp_path / "b.h5")
    with pytest.raises(ValueError, match="no column 'z'. Its columns are 't', 'u'\\."):
        read(tmp_path / "a.h5")


def test_files_that_unpack_past_the_limits_are_refused_before_they_do(tmp_path, monkeypatch):
    for module in ("reading", "table"):
        monkeypatch.setattr(f"torchph.data.{module}.MAX_BYTES", 10**6)
    (tmp_path / "gzip").write_bytes(gzip.compress(bytes(10**6)) * 50)
    pd.DataFrame({"t": np.zeros(10**6, np.int8)}).to_parquet(tmp_path / "parquet")
    FRAME.assign(z=pd.Categorical(["1" * 400_000] * 40)).to_parquet(tmp_path / "texts")
    with h5py.File(tmp_path / "hdf5", "w") as file, h5py.File(tmp_path / "loop", "w") as loop:
        file.create_dataset("t", (10**12,), float, chunks=(1000,))
        loop["again"] = loop
    for name in ("gzip", "parquet", "texts", "hdf5", "loop"):
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match="more than 1 MB"):
                read(tmp_path / name)
            assert tracemalloc.get_traced_memory()[1] < 6 * 10**6, name
        finally:
            tracemalloc.stop()


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "a").write_bytes(b"\x89HDF\r\n")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"extra \[hdf5\]"):
        read(tmp_path / "a")

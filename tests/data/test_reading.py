import datetime
import re
import struct
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
from scipy.io import savemat

import torchph as ph
from torchph.data import reading, table, variables

pytestmark = pytest.mark.filterwarnings("error")

T, U, X = [0.0, 0.5, 1.0], [1.234, -2.5, 1500.0], [0.125, 3.0, -0.001]
CLEAN = "t,u,x\n0,1.234,0.125\n0.5,-2.5,3\n1,1500,-0.001\n"
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def write(tmp_path):
    def write(content, name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def read(path, **roles):
    return ph.read_log(path, **({"time": "t", "states": "x", "inputs": "u"} | roles))


def assert_clean(log):
    assert (log.t.tolist(), log.u[:, 0].tolist(), log.x[:, 0].tolist()) == (T, U, X)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def repacked(path, changes, **members):
    with zipfile.ZipFile(path) as old:
        for name in old.namelist():
            members[name] = old.read(name)
            for before, after in changes.items():
                members[name] = members[name].replace(before, after)
    with zipfile.ZipFile(path, "w") as new:
        for name, content in members.items():
            new.writestr(name, content)
    return path


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("Température °C\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "padding after the end": CLEAN + "\0\0\0\x1a",
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in EUROPEAN.split()),
    "thousands points": EUROPEAN.replace("1500", "1.500,0"),
    "zero byte in a title": "rig\0 2\n" + CLEAN,
    "thousands commas": CLEAN.replace("1500", '"1,500.0"'),
    "thousands spaces": EUROPEAN.replace("1500", "1\u202f500"),
    "semicolons and points": CLEAN.replace(",", ";"),
    "separator hint": "sep=;\n" + EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned by tabs": CLEAN.replace(",", "\t\t").replace("t\t\tu", "t\tu"),
    "spaces": "  " + CLEAN.replace(",", "   "),
    "spaces and units": "t (s) u [V] x (m)\n" + BODY.replace(",", " "),
    "bars": CLEAN.replace(",", " | "),
    "title": "Log of t u x on rig 2\nrate,2\nchannels,t,u,x\n\n" + CLEAN,
    "comments": '# a,"5 inch pipe\n% t u x\n' + CLEAN.replace("\n0.5", "\n# pause, t, u\n0.5"),
    "comment as header": "# run 1\n# " + CLEAN,
    "comment as spaced header": "# " + CLEAN.replace(",", " "),
    "labelled comment as header": "% Columns: " + CLEAN,
    "units row": f"{HEADER}\ns,-,1/s\n{BODY}",
    "units in names": 't [s],"u\n(V)",x / m\n' + BODY,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "upper case": CLEAN.upper(),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "index and notes": ',t,u,x,note\n0,0,1.234,0.125,"a,\nb"\n1,0.5,-2.5,3\n2,1,1500,-0.001,"5"" pipe"\n',
    "header repeated": CLEAN.replace("\n0.5", f"\n{HEADER}\n0.5"),
    "footer": CLEAN + "Total,1,2\nEnd of log\n",
    "other spellings": "t,u,x\n0,+1.234,.125\n0.5,−2.5,3D0\n1,1.5E+03,-1e-3\n",
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(write, name):
    log = read(write(SAVED[name]))
    assert_clean(log)
    assert log.names == ph.Names(time="t", states="x", inputs="u", outputs="y1")


@pytest.mark.parametrize(("name", "encoding"), [("Höhe", "cp850"), ("уровень", "cp1251"), ("水位", "cp932")])
def test_a_code_page_is_read_but_for_its_own_letters(write, name, encoding):
    assert_clean(read(write(CLEAN.replace("x", f"x ({name})").encode(encoding))))
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        read(write(CLEAN.replace("x", name).encode(encoding)), states=name)


REFUSED = [
    ("title\n\nt,u,x\n0,1,2\n\n1,2,oops\n", "line 6, column 'x': 'oops' is not a number"),
    ("t,u,x\nabout 0,1,2\n1,2,3\n2,2,3\n", "line 2, column 't': 'about 0' is not a number"),
    ("t,u,x\n0,1,oops\n1,2,3\n", "line 2, column 'x'"),
    ("t,u,x\n0,1,2\n1,2,1_0\n", "'1_0' is not a number"),
    ("t,u,x\n0,1,2\n1,2,10²\n", "is not a number"),
    ("t,u,x\n0,1,2\n1,1e999,2\n", "line 3, column 'u': '1e999' is infinite"),
    ("t,u,x\n0,1,2\n,2,3\n2,1,1\n", "line 3, column 't': the empty cell is not a time"),
    ("t,u,x\n0,1,2\n2,1,2\n1,1,2\n", "line 4, column 't': '1' is not later than '2' in line 3"),
    ("t,u,x\n0,1,2\n0,1,3\n", "give the step as dt"),
    ('t,u,x\n0,1,"1,234"\n1,2,3\n', "line 2, column 'x': '1,234' could be 1.234 or 1234"),
    ('t,u,x\n0,1,0.5\n1,2,"1,234"\n', "could be 1.234 or 1234"),
    ("t;u;x\n0;1;998\n1;2;1.002\n", "could be 1.002 or 1002"),
    ("t,u,x\n0,1,2\n0,5,1,2\n", "line 3 has 4 cells, but the header has 3"),
    ("t u x\n0 1 2\n1 2\n2 3 4\n", "line 3 has 2 cells"),
    ('t,u,x,note\n0,1,2,"a\n1,2,3,\n2,3,4,b"\n3,4,5,\n', "line 2 opens a quote"),
    ("t,u,x,x\n0,1,2,3\n", "'x' (column 3) and 'x' (column 4)"),
    ("t,u,X,z,X \n0,1,2,3,4\n", "'x' could be 'X' (column 3) and 'X' (column 5)"),
    ("Rig 2\nt;u;xx\ns;V;m\n0,5;1;2\n", "no column 'x'. Its columns are 't', 'u', 'xx'. Did you mean 'xx'?"),
    ("a;b;c\n0,5;1;2\n", "Its columns are 'a', 'b', 'c'"),
    (BODY, "its columns are called 'col1', 'col2', 'col3'"),
    ("t,u,x\n0,1,\n1,2,\n", "the column 'x' holds no numbers"),
    ("t,u,x\n", "no rows of numbers"),
    ("", "is empty"),
    (bytes(range(1, 256)) * 9, "not a text table"),
    (b"PK\x03\x04 and no more", "is damaged"),
    (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
    (b"MATLAB 7.3 MAT-file\0", "is damaged"),
    (b"MATLAB 5.0 MAT-file\0", "is damaged"),
    ("t,u,x\n01/02/2024 23:59:59,1,2\n02/02/2024 00:00:00,1,2\n", "day/month/year or month/day/year"),
    ("t,u,x\n2024-02-28,1,2\n2024-02-30,1,2\n", "line 3, column 't': '2024-02-30' is not a date"),
    ("t,u,x\nFeb 28 23:59:59,1,2\nMar 1 00:00:00,1,2\n", "in a common year or in a leap year"),
    ("t,u,x\nFeb 27,1,2\nFeb 28,1,2\nMar 1,1,2\n", "'Feb 27' is not a date"),
    ("t,u,x\nMay 24,1,2\nJun 25,1,2\n", "'May 24' is not a date"),
    (
        "t,u,x\n24-May-06 17:00,1,2\n24-May-06 17:01,1,2\n24-May-07 09:00,1,2\n",
        "line 4, column 't': '24-May-07 09:00' could be day/month/year or year-month-day",
    ),
    ("t,u,x\n24/05/06,1,2\n24/05/07,1,2\n", "could be day/month/year or year-month-day"),
    ("t,u,x\n28/02/23,1,2\n29/02/23,1,2\n", "'29/02/23' is not a date"),
    ("t,u,x\nMay 6 10:00:00,1,2\nMay 6 2024 10:00:01,1,2\n", "not one like those above it"),
    ("t,u,x\nMay 7 10:00:00,1,2\nMay 6 10:00:01,1,2\n", "is not later than"),
    ("t,u,x\n12:30,1,2\n12:31,1,2\n", "hours:minutes or minutes:seconds"),
    ("t,u,x\n2024-01-01T00:00:00Z,1,2\n2024-01-01T00:00:01,1,2\n", "do not both have a time zone"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_a_bad_or_ambiguous_file_is_refused_with_the_place_and_the_cause(write, content, message):
    with pytest.raises(ValueError, match=r"log\.csv.*" + re.escape(message)):
        read(write(content))


def test_an_exact_name_wins_over_another_case_but_two_names_never_share_a_column(write):
    log = read(write("t,V,v\n0,1,2\n1,3,4\n"), states="v", inputs="V")
    assert (log.u[:, 0].tolist(), log.x[:, 0].tolist()) == ([1, 3], [2, 4])
    with pytest.raises(ValueError, match="would both be column"):
        read(write("t,v\n0,1\n1,3\n"), states="v", inputs="V")


def test_decimal_commas_in_one_column_make_points_in_another_thousands(write, tmp_path):
    rows = [["t", "u", "x"], ["0", "998", "0,5"], ["1", "1.002", "1,5"]]
    for path in (write("\n".join(map("\t".join, rows))), workbook(tmp_path / "typed.xlsx", data=rows)):
        assert read(path).u[:, 0].tolist() == [998, 1002]


def test_columns_without_a_header_are_numbered(write):
    assert_clean(read(write(BODY), time="col1", inputs="col2", states="col3"))
    assert_clean(read(write("0,1,2\n" + BODY), time="0", inputs="1", states="2"))


@pytest.mark.parametrize("cell", ["", " ", "NaN", "n/a", "#N/A", "#DIV/0!", "#WERT!", "-"])
def test_missing_cells_become_nan_and_keep_their_row(write, cell):
    log = read(write(f"x,t,u\n1,0,2\n{cell},1,3\n4,2,{cell}\n"))
    np.testing.assert_array_equal(np.c_[log.x, log.u], [[1, 2], [np.nan, 3], [4, np.nan]])


@pytest.mark.parametrize(
    ("stamps", "seconds"),
    [
        (["1700000000.000001", "1700000000.000002", "1700000000.000004"], [0, 1e-6, 3e-6]),
        (["2024-12-31T23:59:59.999999999", "2025-01-01T00:00:00"], [0, 1e-9]),
        (["2024-03-31 01:59:59+01:00", "2024-03-31 03:00:00+02:00", "2024-03-31T01:00:01Z"], [0, 1, 2]),
        (["01.02.2024 23:59:59,5", "02.02.2024 00:00:00,0"], [0, 0.5]),
        (["03/04/2024 11:59:59 AM", "03/04/2024 12:00:01 PM"], [0, 2]),
        (["12/01/24 23:59:59", "13/01/24 00:00:00"], [0, 1]),
        (["1/31/2024 23:59", "2/1/2024 0:01"], [0, 120]),
        (["28-Feb-2024 10:00:00", "01-Mar-2024 10:00:00"], [0, 2 * 86400]),
        (["Feb 28 23:59:58", "Feb 28 23:59:59", "Mar 1 00:00:00", "Mar 1 00:00:01"], [0, 1, 2, 3]),
        (["Feb 28 23:59:59", "Feb 29 00:00:00", "Mar 1 00:00:00"], [0, 1, 86401]),
        (["Tue 31 Dec 23:59:59", "Wed 1 Jan 00:00:00"], [0, 1]),
        (["24-May-06 23:59:58", "24-May-06 23:59:59", "24-May-07 00:00:00"], [0, 1, 2]),
        (["06-May-24 23:59:59", "07-May-24 00:00:00"], [0, 1]),
        (["31-Dec-99 23:59:59", "01-Jan-00 00:00:00"], [0, 1]),
        (["24/05/06 23:59:58", "24/05/06 23:59:59", "24/05/07 00:00:00"], [0, 1, 2]),
        (["24.05.31 23:59:59", "24.06.01 00:00:00"], [0, 1]),
        (["05.06.2024 23:59:58", "05.06.2024 23:59:59", "05.07.2024 00:00:00"], [0, 1, 2]),
        (["01/02/2024 23:59:58", "01/02/2024 23:59:59", "02/02/2024 00:00:00"], [0, 1, 2]),
        (["01.01.2024", "01.02.2024"], [0, 31 * 86400]),
        (["Monday, May 6th, 2024", "7 May 2024", "2024-May-08", "09MAY2024"], [0, 86400, 172800, 259200]),
        (["January 2024", "February 2024"], [0, 31 * 86400]),
        (["23:59:59.75", "00:00:00.25"], [0, 0.5]),
        (["59:59.9", "00:00.1"], [0, 0.2]),
        (["20000", "20004"], [20000, 20004]),
    ],
)
def test_clocks_become_seconds_without_losing_digits(write, stamps, seconds):
    assert read(write("t\tu\tx\n" + "".join(f"{stamp}\t1\t2\n" for stamp in stamps))).t.tolist() == seconds


def test_a_date_and_its_time_are_one_cell_between_spaces(write):
    assert read(write("t u x\n2024-01-01 10:00:00 1 2\n2024-01-01 10:00:02 3 4\n")).t.tolist() == [0, 2]


def test_clocks_in_other_units_are_not_read_in_silence(write):
    with pytest.warns(ph.DataWarning, match="Unix time in nanoseconds"):
        log = read(write("t,u,x\n1700000000000000001,1,2\n1700000000000000004,1,2\n"))
    assert log.t.tolist() == [0, 3e-9]
    assert read(write("t,u,x\n45355.5,1,2\n45355.625,1,2\n")).t.tolist() == [45355.5, 45355.625]


def test_dt_stands_for_the_time_column(write):
    assert_clean(read(write(CLEAN), time=None, dt=0.5))
    assert ph.read_log(write("t\n0,5\n1,25\n"), states="t", dt=2).x[:, 0].tolist() == [0.5, 1.25]
    with pytest.warns(ph.DataWarning, match="line 3 holds no data, so it takes no time"):
        assert ph.read_log(write("x\n1\n\n2\n"), states="x", dt=2).t.tolist() == [0, 2]


def test_a_file_that_ends_mid_line_keeps_only_what_is_whole(write):
    with pytest.warns(ph.DataWarning, match="line 5 stops short"):
        assert_clean(read(write(CLEAN + "1.5,2")))
    whole = "t,u,x\n" + "".join(f"{i},1,10.250\n" for i in range(8))
    for cut in ("8,1,1", "8,1,1.025e"):
        with pytest.warns(ph.DataWarning, match="line 10 stops short"):
            assert read(write(whole + cut)).x[:, 0].tolist() == [10.25] * 8
    assert len(read(write(whole + "8,1,10.500"))) == 9


def test_a_short_line_is_missing_its_last_cells(write):
    with pytest.warns(ph.DataWarning, match="line 3, column 'x': the line ends before"):
        assert read(write("t,u,x\n0,1,2\n1,2\n2,3,4\n")).x.isnan()[:, 0].tolist() == [False, True, False]


def test_a_workbook_is_read_from_the_one_sheet_that_has_the_columns(tmp_path):
    start = datetime.datetime(2024, 5, 6, 7, 8, 9)
    stamps = [start + datetime.timedelta(seconds=t) for t in T]
    rows = [
        ["Rig 2"],
        [],
        ["T", "u", "x"],
        ["", "V", "m"],
        *zip(stamps, U, ["0,125", 3, -0.001], strict=True),
    ]
    assert_clean(read(workbook(tmp_path / "a.xlsx", notes=[["gain", 2], [1, 2]], data=rows)))
    both = workbook(tmp_path / "b#.xlsx", one=[["t", "u", "x"], [0, 1, 2], [1, 2, "?!"]], two=rows)
    with pytest.raises(ValueError, match="several sheets: 'one', 'two'"):
        read(both)
    assert_clean(read(f"{both}#two"))
    with pytest.raises(ValueError, match="sheet 'one', row 3, column 'x'"):
        read(f"{both}#one")
    with pytest.raises(ValueError, match="no sheet 'three'"):
        read(f"{both}#three")


@pytest.mark.parametrize("rate", [1, 400, 2000, 3000, 50_000])
@pytest.mark.parametrize(
    ("start", "digits", "layout"),
    [
        (45727 + 14 / 24, 16, "yyyy-mm-dd h:mm:ss"),
        (45727.7, 15, "dd/mm/yyyy hh:mm:ss.000"),
        (1 - 2 / 86400, 16, "h:mm:ss.000"),
        (0, 16, "[h]:mm:ss.000"),
    ],
)
def test_a_workbook_keeps_times_finer_than_a_millisecond(tmp_path, rate, start, digits, layout):
    book, t = openpyxl.Workbook(), np.arange(8) / rate
    book.active.append(["t", "u", "x"])
    for row, days in enumerate(start + t / 86400, 2):
        book.active.append([float(f"{days:.{digits}g}"), 1, 2])
        book.active.cell(row, 1).number_format = layout
    book.save(tmp_path / "log.xlsx")
    # A third of a millisecond has no last digit, so it is only as good as the digits in the file.
    error = 0.0 if rate != 3000 else 1e-9 if start < 1 else 3e-6 if digits == 16 else 1e-5
    np.testing.assert_allclose(read(tmp_path / "log.xlsx").t, t, rtol=0, atol=error)


def test_a_workbook_of_iso_dates_keeps_their_digits(tmp_path):
    book = openpyxl.Workbook(iso_dates=True)
    for row in [["t", "u", "x"], *([datetime.datetime(2025, 3, 11, 14, 0, 0, k), 1, 2] for k in (0, 2000))]:
        book.active.append(row)
    book.save(tmp_path / "coarse.xlsx")
    assert read(repacked(tmp_path / "coarse.xlsx", {b":00.002<": b":00.0025<"})).t.tolist() == [0, 0.0025]


def test_matlab_vectors_structs_and_matrices(tmp_path):
    path = tmp_path / "log.mat"
    for options in ({}, {"do_compression": True}, {"format": "4"}, {"oned_as": "column"}):
        savemat(path, {"t": T, "u": U, "x": X, "rate": 2.0}, **options)
        assert_clean(read(path))
    savemat(path, {"run": {"t": T, "z": np.c_[U, X]}})
    assert_clean(read(path, inputs="z1", states="run.z2"))
    savemat(path, {"t": T, "u": U, "x": X[:2]})
    with pytest.raises(ValueError, match="'x' has 2 values but 't' has 3"):
        read(path)
    savemat(path, {"t": T, "u": U, "x": np.array(X) * 1j})
    with pytest.raises(ValueError, match="must be a real number"):
        read(path)


def test_numpy_files_never_load_a_pickle(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "unpickled"), "w")

    stamps = np.datetime64("2024-01-01") + np.array([0, 500, 1000], "timedelta64[ms]")
    np.savez(tmp_path / "a.npz", t=stamps, u=U, x=X, extra=np.array([Marker()] * 3))
    assert_clean(read(tmp_path / "a.npz"))
    with pytest.raises(ValueError, match="not loaded: extra"):
        read(tmp_path / "a.npz", states="extra")
    assert not (tmp_path / "unpickled").exists()
    np.save(tmp_path / "b.npy", np.rec.fromarrays([T, U, X], names="t,u,x"))
    assert_clean(read(tmp_path / "b.npy"))


def test_files_past_the_limits_are_refused_before_they_are_parsed(write, tmp_path, monkeypatch):
    with write("").open("wb") as sparse:
        sparse.truncate(table.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="more than 256 MB"):
        read(tmp_path / "log.csv")
    with pytest.raises(ValueError, match="more than 5,000,000 rows"):
        read(write("1\n" * 5_100_000))
    monkeypatch.setattr(table, "MAX_BYTES", 10**6)
    with zipfile.ZipFile(tmp_path / "packed.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.npy", bytes(2 * 10**6))
    with pytest.raises(ValueError, match="more than 1 MB"):
        read(tmp_path / "packed.npz")


def boxed(value):
    cell = np.empty((1, 1), object)
    cell[0, 0] = value
    return cell


@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: {"x": a}, lambda a: {"a": boxed({"b": a})}])
@pytest.mark.parametrize("dtype", [np.float64, np.uint8])
def test_the_limit_holds_at_any_depth_of_a_matlab_file(tmp_path, monkeypatch, wrap, dtype):
    for module in (reading, table, variables):
        monkeypatch.setattr(module, "MAX_BYTES", 10**6)
    path, clean = tmp_path / "log.mat", {"run": {"t": T, "u": U, "x": X, "note": "rig 2", "none": []}}
    savemat(path, clean | {"more": wrap(np.zeros(100_000, dtype))}, do_compression=True)
    assert_clean(read(path, states="run.x"))
    savemat(path, clean | {"more": wrap(np.zeros(800_000, dtype))}, do_compression=True)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="more than 1 MB"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 4 * 10**6
    finally:
        tracemalloc.stop()


def test_a_matlab_file_cannot_claim_what_it_does_not_hold(tmp_path):
    path = tmp_path / "log.mat"
    savemat(path, {"run": {"inner": {"t": 1.0}}})
    one, many = (struct.pack("=4i", 5, 8, size, size) for size in (1, 9000))
    # The second shape in the file is that of the inner struct.
    path.write_bytes(path.read_bytes().replace(one, many, 2).replace(many, one, 1))
    with pytest.raises(ValueError, match="more than 256 MB"):
        read(path)
    nested = 1.0
    for _ in range(120):
        nested = boxed(nested)
    savemat(path, {"t": nested})
    with pytest.raises(ValueError, match="nested more than 100 deep"):
        read(path)


def test_a_workbook_cannot_repeat_a_text_past_the_limit(tmp_path, monkeypatch):
    book = workbook(tmp_path / "a.xlsx", data=[["t", "u", "x"], *([k, 1, 2, True] for k in range(40))])
    listing = f'<Override PartName="/xl/texts.xml" ContentType="{SHARED_STRINGS}"/><Override'.encode()
    texts = f'<sst xmlns="{SHEET_MAIN_NS}"><si><t>a</t></si><si><t>{"a" * 30_000}</t></si></sst>'
    # Each TRUE becomes a reference to the second text.
    path = repacked(book, {b't="b"': b't="s"', b"<Override": listing}, **{"xl/texts.xml": texts})
    assert len(read(path)) == 40
    monkeypatch.setattr(table, "MAX_BYTES", 10**6)
    with pytest.raises(ValueError, match="more than 1 MB"):
        read(path)


def test_a_long_log_reads_to_the_last_digit(tmp_path):
    columns = np.c_[np.arange(70_000) / 7, np.random.default_rng(0).normal(size=(70_000, 2))]
    np.savetxt(tmp_path / "log.csv", columns, fmt="%.17g", delimiter=",", header="t,u,x")
    log = read(tmp_path / "log.csv")
    np.testing.assert_array_equal(np.c_[log.t, log.u, log.x], columns)


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"dt": 1}, "either time"),
        ({"time": None, "dt": -1}, "positive"),
        ({"states": ()}, "something measured"),
        ({"states": "u"}, "both as an input and as a state"),
        ({"states": "t"}, "both as the time"),
    ],
)
def test_roles_are_checked_before_the_file_is_opened(roles, message):
    with pytest.raises(ValueError, match=message):
        read("absent.csv", **roles)


def test_a_log_may_hold_only_inputs_and_outputs(write):
    log = read(write(CLEAN), states=(), outputs="x")
    assert (log.n_states, log.y[:, 0].tolist()) == (0, X)


def test_samples_must_be_complete(write):
    samples = ph.read_samples(write(CLEAN), states="x", derivatives="t", inputs="u")
    assert [table[:, 0].tolist() for table in (samples.dx, samples.u, samples.x)] == [T, U, X]
    with pytest.raises(ValueError, match="line 3, column 'dx': the value is missing"):
        ph.read_samples(write("x,dx\n1,2\n3,NaN\n"), states="x", derivatives="dx")
    with pytest.raises(ValueError, match="2 states but 1 derivatives"):
        ph.read_samples(write(CLEAN), states=["x", "u"], derivatives="t")

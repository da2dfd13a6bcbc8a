import gzip
import io
import pickle
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fem_adjoint.errors import InputError
from fem_adjoint.files import limits
from fem_adjoint.files.tables.read import read_numbers, read_table

PLAIN = "x,value\n0.5,-12.25\n1500,0.003\n"
EXPECTED = {"x": [0.5, 1500], "value": [-12.25, 0.003]}
IN_ORDER = {"columns": ["x", "value"]}
seeded = settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))


@pytest.fixture
def entry(tmp_path):
    def write(content):
        path = tmp_path / "wells.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return {"file": str(path)}

    return write


@pytest.fixture
def read(entry):
    def columns(content, roles=("x", "value", "sigma"), **keys):
        rows = read_table(entry(content) | keys, roles, ["x"])
        return {role: values.tolist() for role, values in rows.columns.items()}

    return columns


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


SHEET = [["Survey of 2024"], [], ["X (m)", "Value"], [0.5, -12.25], [1500, "0,003"]]
SAME = {
    "semicolons and decimal commas": ("x;value\r\n0,5;-12,25\r\n1500;0,003\r\n", {}),
    "grouped thousands": ("x;value\n0,5;-12,25\n1.500,0;0,003\n", {}),
    "spaces in thousands": ("x\tvalue\n0,5\t\N{MINUS SIGN}12,25\n1 500\t0,003\n", {}),
    "quoted decimal commas": ('x,value\n"0,5","-12,25"\n1500,"0,003"\n', {}),
    "blanks and decimal commas": ("x value\n0,5 -12,25\n1500 0,003\n", {}),
    "stated delimiter": ("sep=|\nx|value\n0.5|-12.25\n1500|0.003\n", {}),
    "tabs that align": ("x\t\tvalue\n0.5\t\t-12.25\n1500\t0.003\n", {}),
    "old Mac line ends": (PLAIN.replace("\n", "\r"), {}),
    "byte-order mark": (PLAIN.encode("utf-8-sig"), {}),
    "UTF-16": (PLAIN.encode("utf-16"), {}),
    "UTF-16 unmarked": (PLAIN.encode("utf-16-be"), {}),
    "code page": (PLAIN.replace("value", "value (°C)").encode("cp1252"), {}),
    "named code page": (
        PLAIN.replace("value", "Т").encode("cp1251"),
        {"encoding": "cp1251", "columns": {"value": "т"}},
    ),
    "titles and comments": ('The value at x, 2024\n# a "note\n\nx,value\n,\n0.5,-12.25\n% more\n1500,0.003\nEnd\n', {}),
    "commented header": ("# x value\n0.5 -12.25 # first\n1500 0.003\n", {}),
    "units in blanks": ("X (m)  Value [deg C]\n0.5 -12.25\n1500 0.003\n", {}),
    "row of units": ("x,value\nm,K\n0.5,-12.25\n1500,0.003\n", {}),
    "row of dashes": ("x,value\n-,-\n0.5,-12.25\n1500,0.003\n", {}),
    "total": ("site,x,value\na,0.5,-12.25\nb,1500,0.003\nTotal,1500.5,-12.247\n", {}),
    "text with breaks": ('note,x,value\n"a,\n# b",0.5,-12.25\nWell 2; 3,1500,0.003\n', {}),
    "trailing text left off": ("x,value,note\n0.5,-12.25,dry\n1500,0.003\n", {}),
    "trailing delimiters": ("x,value\n0.5,-12.25,\n1500,0.003,\n", {}),
    "Fortran": ("  5.0D-01 -1.225d+01\n  1.5D+03  3.0D-03\n\x1a", IN_ORDER),
    "no header": ("0.5,-12.25\n1500,0.003", IN_ORDER),
    "no header, a title": ("Log 7 of the north hole\n0.5 -12.25\n1500 0.003", IN_ORDER),
    "header replaced": ("depth T\n0.5 -12.25\n1500 0.003", IN_ORDER),
    "by position": ("a\t-12.25\t0.5\nb 2\t0.003\t1500", {"columns": {"x": 2, "value": 1}}),
    "count above": ("2\n0.5 -12.25\n1500 0.003", IN_ORDER | {"skip_rows": 1}),
    "gzip": (gzip.compress(PLAIN.encode()), {}),
    "zip": (zipped({"a/w.csv": PLAIN, "__MACOSX/a/._w.csv": "", "README.txt": "x"}), {}),
    "zip member": (zipped({"a/w.csv": PLAIN, "b.csv": ""}), {"member": "w.csv"}),
    "workbook": (workbook(one=SHEET), {}),
    "workbook sheet in a zip": (zipped({"w.xlsx": workbook(one=[[1]], two=SHEET)}), {"sheet": "two"}),
    "array": (npy(np.array([[0.5, -12.25], [1500, 0.003]])), IN_ORDER),
    "array with names": (npy(np.array([(0.5, -12.25), (1500, 0.003)], [("x", float), ("value", float)])), {}),
}
REFUSED = {
    "comma in doubt": ("x;value\n1;1,234\n", {}, "'1,234' in row 2.*set decimal"),
    "point in doubt": ("x;value\n950;1.234\n", {}, "'1.234' in row 2.*set decimal"),
    "both marks": ("x;value\n1,5;2.5\n", {}, "both decimal marks"),
    "against the stated mark": ("x;value\n1;2.5\n", {"decimal": ","}, "row 2: '2.5'"),
    "bare decimal commas": ("x,value\n0,5,12,25\n", {}, "row 2: has 4 cell.*decimal comma"),
    "bare decimal commas, no header": ("0,5,12,25\n", IN_ORDER, "has 4 columns"),
    "delimiter in doubt": ("A 1,5\nB 2,5\n", {"columns": {"x": 1}}, "set `delimiter`"),
    "short row": ("x,value,year\n1,2,2020\n3,2021\n4,5,2022\n", {}, "row 3: has 2 cell"),
    "gap between blanks": ("x value sigma\n1 2 3\n4 6\n7 8 9\n", {}, "row 3: has 2 cell"),
    "count above": ("2\n1 2\n3 4\n", IN_ORDER, "row 1.*skip_rows"),
    "bad first row": ("1 2x\n3 4\n5 6\n", IN_ORDER, "row 1: '2x'"),
    "gap in the first row": ("NaN NaN\n3 4\n", IN_ORDER, "row 1: x is missing"),
    "second header": (PLAIN + PLAIN, {}, "row 4"),
    "open quote": ('x,value,note\n1,2,"a\n3,4,b\n', {}, "row 2: a quotation mark"),
    "empty": ("x,value\n1,2\n3,\n5,NaN\n", {}, "rows 3, 4: value is missing.*skip_missing"),
    "spreadsheet error": ("x,value\n1,2\n#N/A,4\n", {}, "row 3: x is missing"),
    "infinite": ("x,value\n1,1e999\n", {}, "row 2: '1e999'"),
    "underscore": ("x,value\n1,1_0\n", {}, "row 2: '1_0'"),
    "zero sigma": ("x,value,sigma\n1,2,1\n3,4,0\n5,6,-1\n", {}, "rows 3, 4: sigma must be positive"),
    "no header": ("1,2\n3,4\n", {}, r"no header.*columns = \['x', 'value'\]"),
    "no such column": (PLAIN, {"columns": {"value": "valeu"}}, "did you mean 'value'"),
    "two such columns": ("x,value (K),value (C)\n1,2,3\n", {}, "2 columns could be 'value'.*`columns`"),
    "no such axis": (PLAIN, {"fixed": {"z": 0}}, "no such axis"),
    "no such text": ("x,land\n1,Morocco\n", {"where": {"land": "Marocco"}}, "did you mean 'Morocco'"),
    "text in a code page": ("x,land\n1,Мир\n".encode("cp1251"), {"where": {"land": "Мир"}}, "set `encoding`"),
    "nothing picked": (PLAIN, {"where": {"x": {"min": 1e4}}}, "no row meets"),
    "header alone": ("x,value\n", {}, "no rows"),
    "two members": (zipped({"a.csv": PLAIN, "b.csv": PLAIN}), {}, "`member`.*a.csv, b.csv"),
    "two sheets": (workbook(one=SHEET, two=SHEET), {}, "`sheet`.*one, two"),
    "cut zip": (zipped({"a.csv": PLAIN})[:-30], {}, "cut short"),
    "cut gzip": (gzip.compress(PLAIN.encode())[:-9], {}, "cut short"),
    "cut array": (npy(np.ones((9, 2)))[:-8], IN_ORDER, "cut short"),
    "pickle": (npy(np.array([{}])), IN_ORDER, "not a readable .npy"),
    "web page": ("<!DOCTYPE html>\n<p>404</p>", {}, "web page"),
}


@pytest.mark.parametrize("case", SAME)
def test_every_spelling_gives_the_same_table(read, case):
    content, keys = SAME[case]
    assert read(content, **keys) == EXPECTED


@pytest.mark.parametrize("case", REFUSED)
def test_doubt_and_damage_are_refused_with_the_cause(read, case):
    content, keys, message = REFUSED[case]
    with pytest.raises(InputError, match=f"^wells.csv: .*{message}"):
        read(content, **keys)


def test_the_decimal_key_settles_the_doubt(read):
    assert read("x;value\n1;1,234\n", decimal=",")["value"] == [1.234]
    assert read("x;value\n1;1,234\n", decimal=".")["value"] == [1234]


@pytest.mark.parametrize(
    ("content", "keys", "values", "warning"),
    [
        ("x,value\n0,1\n2,0\n3,\n", {"missing": [0.0], "skip_missing": True}, [1], "no value in rows 3, 4"),
        ("x,value\n1,2\n3,4\n1,2\n", {}, [2, 4, 2], "row 4 repeats the place of row 2"),
        ("x,value\n1,2\n3,-999\n", {}, [2, -999], "-999 in row 3"),
        ("x,value\n1,2\n#3,4\n5,6\n", {}, [2, 6], "row 3 commented out"),
        ("x,value\n1,2\nlost\n", {}, [2], "row 3 ('lost') taken for a footer"),
        ("x,value,error\n1,2,3\n", {}, [2], "no column 'sigma', and does not use 'error'"),
        ("0,1\n2.5,3.5\n", IN_ORDER, [1, 3.5], "only numbers the columns"),
        ("x,T\n1,2\n", {}, None, "no column 'value', and does not use 'T'"),
    ],
)
def test_nothing_is_passed_over_in_silence(read, caplog, content, keys, values, warning):
    assert read(content, **keys).get("value") == values
    assert warning in caplog.text


def test_the_problems_sigma_fills_gaps_and_is_scaled_with_the_values(read, caplog):
    columns = read("x,value,sigma\n1,10,2\n2,20,\n", sigma=5.0, scale=-0.5)
    assert columns == {"x": [1, 2], "value": [-5, -10], "sigma": [1, 2.5]}
    assert "no sigma in row 3" in caplog.text


def test_rows_are_picked_in_order_and_keep_their_labels(entry):
    text = "x,land,year\n" + "".join(f"{9 - i},{'ab'[i % 2]},{2000 + i}\n" for i in range(10))
    rows = read_table(entry(text) | {"where": {"Land": "B", "year": {"min": 2003}}, "every": 2}, ["x"], ["x"])
    assert rows.columns["x"].tolist() == [6, 2]
    assert list(pickle.loads(pickle.dumps(rows.labels))) == ["wells.csv row 5", "wells.csv row 9"]


def test_time_and_temperature_are_told_apart_by_case(read):
    assert read("x,T,t\n1,2,3\n", ("t", "value"), columns={"value": "T"}) == {"x": [1], "t": [3], "value": [2]}


def test_merging_averages_distinct_rows_and_keeps_sigma(read):
    text = "id,x,value,sigma\nb,5,1,2\na,1,7,1\nb,5,1,2\nb,7,3,4\nc,1,9,1\n"
    assert read(text, merge="id") == {"x": [6, 1, 1], "value": [2, 7, 9], "sigma": [3, 1, 1]}
    assert read(text, merge=True) == {"x": [5, 1, 7], "value": [1, 8, 3], "sigma": [2, 1, 4]}


def test_degrees_are_projected_before_they_are_scaled(read):
    keys = {"roles": ("x", "y", "z"), "projection": "EPSG:32630", "scale": {"x": 1e-3}, "fixed": {"z": 2}}
    # The origin of UTM zone 30, and a degree of the meridian at the zone's scale of 0.9996.
    columns = read("Lat,Lon\n0,-3\n1,-3\n", **keys)
    assert np.allclose(list(columns.values()), [[500, 500], [0, 0.9996 * 110574.39], [2, 2]])
    with pytest.raises(InputError, match="row 2: x and y are no longitude"):
        read("x,y\n500000,3500000\n", **keys)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda content: zipped({"a.csv": content})])
def test_the_unpacked_size_is_limited(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read(pack(b"1,2\n" * 2**19))


def test_bare_numbers_are_read_in_order(entry):
    for content in ("1.5 2\n3\n", "# a\nvalues\n1,5;2;3\n", "1.5\n2\n3", "1.5,2,3,\n", npy(np.array([[1.5, 2, 3]]))):
        assert read_numbers(entry(content)).tolist() == [1.5, 2, 3]
    assert read_numbers(entry("1,5\n2,5\n") | {"decimal": ","}).tolist() == [1.5, 2.5]
    for content, message in {"1,5\n2,5\n": "one number or two", "1,,3\n": "row 1", "1 2\n3 x\n": "row 2"}.items():
        with pytest.raises(InputError, match=message):
            read_numbers(entry(content))


NUMBER = st.one_of(
    st.integers(-3000, 3000), st.integers(-(10**6), 10**6).map(lambda n: n / 1000), st.floats(-1e99, 1e99)
)


@settings(seeded, max_examples=300)
@given(
    table=st.lists(st.tuples(NUMBER, NUMBER), min_size=1, max_size=6),
    marks=st.sampled_from(
        [(",", "."), (", ", "."), (";", "."), *((d, m) for d in (";", "\t", " ", "|") for m in ".,")]
    ),
    header=st.sampled_from([None, ("x", "value"), ("X (m)", "VALUE [K]"), ("# x", "value")]),
    title=st.sampled_from([[], ["Survey"], ["Wells of the north, by x; final", ""], ["# made in 2024, run 3"]]),
    note=st.sampled_from([None, "dry", '"a, b; c"', '"12 ½"']),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_a_saved_table_reads_back_exactly_or_asks_for_a_key_that_settles_it(
    read, table, marks, header, title, note, encoding, end
):
    delimiter, decimal = marks
    extra = [note] if note else []
    rows = [[repr(number).replace(".", decimal) for number in row] + extra for row in table]
    lines = [*title, *map(delimiter.join, ([[*header, *["note"] * len(extra)]] if header else []) + rows)]
    content, keys = end.join(lines).encode(encoding), {} if header else {"columns": ["x", "value", *[""] * len(extra)]}
    try:
        columns = read(content, **keys)
    except InputError as error:
        assert "set decimal" in str(error)
        columns = read(content, decimal=decimal, **keys)
    assert list(zip(columns["x"], columns["value"], strict=True)) == table


@settings(seeded, max_examples=400)
@given(
    text=st.lists(st.sampled_from([*'12,,;\t  \n\n\r"#.-e(\0', "x", "value", "NaN", "1.5", "x,value\n"])).map("".join),
    keys=st.sampled_from([{}, IN_ORDER, {"columns": {"x": 1}}, {"merge": True, "skip_missing": True}]),
)
def test_any_text_gives_finite_numbers_or_an_input_error(entry, text, keys):
    for read in (lambda e: read_table(e | keys, ["x", "value"], ["x"]).columns["x"], read_numbers):
        try:
            values = read(entry(text))
        except InputError:
            continue
        assert len(values) and np.isfinite(values).all()

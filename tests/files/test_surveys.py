import gzip
import zipfile

import numpy as np
import openpyxl
import pytest
from surveys import line, survey_text

import fem_adjoint as fa

TEXT = """4# Number of electrodes
# x z
0 0
1.5 0.25
3 0
4.5 0
2 # Number of data
#a b m n rhoa err
1 2 3 4 107.57 0.01
1 0 3 0 97.5 0.02  # a pole at Mönchberg
0
"""


def delimited(mark, decimal=".", padded=False):
    rows = [row.split("  #")[0].replace("# N", "#N").replace("r of ", "r_of_").split() for row in TEXT.splitlines()]
    rows = [["x", "z"] if row[0] == "#" else row for row in rows]
    return "\n".join(mark.join(row + [""] * padded * (6 - len(row))).replace(".", decimal) for row in rows)


SAVED = {
    "as it is": TEXT.encode(),
    "UTF-8 mark and CRLF": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 with no mark": TEXT.encode("utf-16-be"),
    "code page and CR": TEXT.replace("\n", "\r").encode("cp1252"),
    "tabs": delimited("\t").encode(),
    "runs of tabs": delimited("\t\t").encode(),
    "commas": delimited(",").encode(),
    "commas from a spreadsheet": delimited(",", padded=True).encode(),
    "commas and blanks": delimited(", ").encode(),
    "semicolons and decimal commas": delimited(";", ",", padded=True).encode(),
    "blanks and decimal commas": TEXT.replace(".", ",").encode(),
    "titles, remarks and empty rows": (
        "Profile 7, May 2019\n# wet\n\n" + TEXT.replace("3 0\n", "3 0\n\n# x moved\n")
    ).encode(),
    "a remark below the header": TEXT.replace("err\n", "err\n# a dipole first, then m alone\n").encode(),
    "case and units": TEXT.replace("x z", "X(m) Z [m]").replace("a b m n rhoa", "A B M N Rhoa/Ohmm").encode(),
    "per cent": TEXT.replace("err", "err/%").replace("0.01", "1").replace("0.02", "2").encode(),
    "Fortran": TEXT.replace("107.57", "1.0757D+02").encode(),
    "no closing zero": TEXT[:-2].encode(),
    "gzip": gzip.compress(TEXT.encode()),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **keys):
        (tmp_path / "s.dat").write_bytes(content.encode() if isinstance(content, str) else content)
        return fa.read_survey(tmp_path / "s.dat", **keys)

    return read


def assert_is_the_survey(survey):
    assert survey.electrodes.tolist() == [[0, 0], [1.5, 0.25], [3, 0], [4.5, 0]]
    assert survey.abmn.tolist() == [[1, 2, 3, 4], [1, 0, 3, 0]]
    assert (survey.quantity, survey.values.tolist(), survey.errors.tolist()) == ("rhoa", [107.57, 97.5], [0.01, 0.02])


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_it(read, way):
    assert_is_the_survey(read(SAVED[way]))


def test_a_zip_a_workbook_and_columns_by_position(tmp_path, read):
    with zipfile.ZipFile(tmp_path / "s.zip", "w") as archive:
        archive.writestr("day/s.dat", TEXT)
    book = openpyxl.Workbook()
    for row in delimited(";").splitlines():
        book.active.append([float(cell) if cell.replace(".", "").isdigit() else cell for cell in row.split(";")])
    book.save(tmp_path / "s.xlsx")
    assert_is_the_survey(fa.read_survey(tmp_path / "s.zip"))
    assert_is_the_survey(fa.read_survey(tmp_path / "s.xlsx"))
    assert_is_the_survey(read(TEXT.replace("#a b m n rhoa err\n", ""), columns=["a", "b", "m", "n", "rhoa", "err"]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4#", "5#", "row 1 announces 5 electrodes, but 4 follow"),
        ("4#", "3#", "row 6: is past the 3 electrodes of row 1"),
        ("2 #", "3 #", "row 7 announces 3 data, but 2 follow"),
        ("2 #", "1 #", "row 10: is past the 1 data of row 7"),
        ("4# Number of electrodes\n", "", "row 2: a survey begins with the number of electrodes"),
        ("# x z\n", "", "row 1: name the 2 coordinates"),
        ("#a b m n rhoa err\n", "", "row 7: the data's columns are not named.*columns = "),
        ("107.57 0.01", "107.57", r"row 9: has 5 number\(s\), where the data have 6"),
        ("107.57", "1O7.57", "row 9: '1O7.57' in column 'rhoa' is not a finite number"),
        ("107.57", "NaN", "row 9: rhoa is missing or NaN.*skip_missing"),
        ("107.57", "107,57", "both decimal marks"),
        ("1.5 0.25", "1.5 nan", "row 4: a coordinate is missing"),
        ("1 2 3 4", "1 2 3 5", "row 9: electrodes are numbered from 1 to 4"),
        ("1 2 3 4", "1 2.5 3 4", "row 9: electrodes are numbered"),
        ("1 2 3 4", "1 2 2 4", "row 9: two of a, b, m and n are at one place"),
        ("1 0 3 0", "0 0 3 4", "row 10: a and b are both at infinity"),
        ("0.02", "-0.02", "row 10: err is negative"),
        ("0.02", "2", "err is a fraction.*err/%"),
        ("rhoa", "u", "voltages u but no currents i"),
        ("rhoa", "r/furlong", "unit of the column 'r/furlong'"),
        ("err", "RHOA", "two columns 'rhoa'"),
    ],
)
def test_a_fault_is_named_with_its_row(read, old, new, message):
    with pytest.raises(fa.InputError, match=f"s.dat: .*{message}"):
        read(TEXT.replace(old, new))


def test_rows_that_are_left_out_or_repeated_are_named(read, caplog):
    rows = [[1, 2, 3, 4, 0, 5, 1], [1, 2, 3, 4, 0, 6, 1], [1, 4, 2, 3, 0, -999, 1], [1, 3, 2, 4, 0, 7, 0]]
    survey = read(survey_text(line(4), rows, "a b m n r rhoa valid"), missing=[-999], skip_missing=True)
    assert (survey.quantity, survey.values.tolist(), survey.labels[1]) == ("rhoa", [5, 6], "s.dat row 10")
    for message in ("row 12 marked as not valid", "no rhoa in row 11", "row 10 repeat"):
        assert message in caplog.text


@pytest.mark.parametrize(
    ("points", "keys", "expected"),
    [
        ([[5, 7, 1], [6, 7, 1.5], [7, 7, 1]], {}, [[5, 1], [6, 1.5], [7, 1]]),
        ([[9, 9, 0], [6, 5, 0], [3, 1, 0]], {}, [[0, 0], [5, 0], [10, 0]]),
        ([[0, 0, 0], [1, 0, 0], [2, 0, 0]], {"dimension": 3}, [[0, 0, 0], [1, 0, 0], [2, 0, 0]]),
        ([[0, 0, 0], [1, 0.5, 0], [2, 0, 0]], {"dimension": 2}, [[0, 0], [1, 0.5], [2, 0]]),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 0]], {}, [[0, 0, 0], [1, 0, 0], [0, 1, 0]]),
    ],
)
def test_a_line_becomes_a_section(read, points, keys, expected):
    np.testing.assert_allclose(read(survey_text(points, [[1, 0, 2, 3]]), **keys).electrodes, expected, atol=1e-12)


def test_doubt_about_the_geometry_names_the_key_that_settles_it(read, caplog):
    with pytest.raises(fa.InputError, match="y may be a height.*dimension = 2"):
        read(survey_text([[0, 0], [1, 0.5], [2, 0]], [[1, 0, 2, 3]], axes="x y"))
    valley = survey_text([[0, 0], [2, -1], [4, 0]], [[1, 0, 2, 3]])
    assert not read(valley).ground.buried.any() and "set surface = 0" in caplog.text
    assert read(valley, surface=0).ground.buried.tolist() == [False, True, False]
    with pytest.raises(fa.InputError, match=r"\(0, 0\) is 0.5 above the ground"):
        read(valley, surface=-0.5)


def test_a_borehole_under_a_slope(read):
    ground = read(survey_text([[0, 10], [2, 10.5], [3, 8], [3, 9], [4, 11], [6, 11]], [[1, 0, 2, 3]])).ground
    np.testing.assert_allclose(ground.depth(ground.electrodes), [0, 0, 2.75, 1.75, 0, 0])


def test_the_field_surveys(outside_data):
    profile, grid = (fa.read_survey(outside_data / "resistivity" / name) for name in ("gallery.dat", "gallery3d.dat"))
    assert (profile.electrodes.shape, profile.abmn.shape, profile.errors.shape) == ((21, 2), (116, 4), (116,))
    assert (grid.electrodes.shape, grid.abmn.shape, grid.errors) == ((126, 3), (753, 4), None)
    # Dipoles of length a, one length apart: k = -6 pi a.
    assert [profile.factors[0], grid.factors[0]] == pytest.approx([-12 * np.pi, -15 * np.pi])

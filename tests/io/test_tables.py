import contextlib
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hjsampler.errors import HJWarning, InputError
from hjsampler.io import formats
from hjsampler.io.tables import read_series, read_states

pytestmark = pytest.mark.filterwarnings("error::hjsampler.errors.HJWarning")

NAMES = ["x", "débit"]
STATES = [[0.5, -1.25], [2.0, 1234.5], [-3.0, 0.002]]
CLEAN = "x,débit\n0.5,-1.25\n2,1234.5\n-3,2e-3\n"
BODY = CLEAN.partition("\n")[2]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "données (2).csv"


@pytest.fixture(scope="module")
def read(path):
    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_states(path, **{"dim": 2, **options}).tolist()

    return read


SAVED = {
    "clean": CLEAN,
    "no header": BODY,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "  \t "),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "thousands points": "x;débit\n0,5;-1,25\n2;1.234,5\n-3;0,002\n",
    "thousands spaces": "x;débit\n0,5;\u22121,25\n2;1\u00a0234,5\n-3;0,002\n",
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "a mark for each column": "x;débit\n0,5;-1.25\n2;1234.5\n-3;0.002\n",
    "fortran": BODY.replace(",", " ").replace("e", "D"),
    "title": "Run 7, spring\nRows,3\nExported,2024-01-31\n\n" + CLEAN,
    "title and no header": "My draws\n" + BODY,
    "units row": "x,débit\n(m),m3/s\n" + BODY,
    "units in names": "X (m), Débit [m3/s]\n" + BODY,
    "empty rows and columns": ",,,\n,x,débit,\n,0.5,-1.25,\n  \n,2,1234.5,\n,-3,2e-3,\n,,,\n",
    "pandas": ",x,débit\n0,0.5,-1.25\n4,2,1234.5\n7,-3,2e-3\n",
    "r": '"x" "débit"\n"1" 0.5 -1.25\n"2" 2 1234.5\n"3" -3 2e-3\n',
    "savetxt": "# débit x\n-1.25 0.5\n1234.5 2\n# a remark\n2e-3 -3\n",
    "order and notes": 'DÉBIT,note,X\n-1.25,"a; b,\nc",0.5\n1234.5,,2\n2e-3,ok,-3',
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, form):
    assert read(SAVED[form], names=NAMES) == STATES


@pytest.mark.parametrize("form", sorted(set(SAVED) - {"savetxt", "order and notes"}))
def test_the_same_with_no_names_and_no_dimension(read, form):
    assert read(SAVED[form], dim=None) == STATES


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("y1,y0\n1,2\n", {}, [[2, 1]]),
        ("s,S\n1,2\n", {"names": ["S", "s"]}, [[2, 1]]),
        (",0,1\n0,5,6\n1,7,8\n", {}, [[5, 6], [7, 8]]),
        ("0,1\n2,3\n", {}, [[0, 1], [2, 3]]),
        ("0.5\n1.5\n", {}, [[0.5, 1.5]]),
        ("0.5, 1.5, 2\n", {"dim": 1}, [[0.5], [1.5], [2]]),
        ("x\n1,5\n2,25\n", {"dim": 1}, [[1.5], [2.25]]),
        ("1,5\n2\n", {"dim": 1}, [[1.5], [2]]),
        ("0.5,\nNA,\n", {"allow_missing": True}, [[0.5, np.nan], [np.nan, np.nan]]),
        ("a,b\nnull,1\n2,#N/A\n", {"allow_missing": True}, [[np.nan, 1], [2, np.nan]]),
    ],
)
def test_shapes_orders_and_gaps(read, text, options, expected):
    np.testing.assert_array_equal(read(text, **options), expected)


@pytest.mark.parametrize(
    ("text", "options", "doubt", "last"),
    [
        ("a,b\n1,2\n", {"names": NAMES}, "read in that order", [1, 2]),
        ("1,5\n2,5\n", {"dim": 1}, "one number", [2.5]),
        ("a;b\n1.234;5\n", {}, "If it means 1234", [1.234, 5]),
        ("0,5,6\n1,5,6\n2,7,8\n", {}, "left out", [7, 8]),
        ("0,1\n0.5,1.5\n", {}, "read as data", [0.5, 1.5]),
        ("0,1\n" + "0.5,1.5\n" * 300, {}, "read as a header", [0.5, 1.5]),
    ],
    ids=range(6),
)
def test_a_guess_is_announced(read, text, options, doubt, last):
    with pytest.warns(HJWarning, match=doubt):
        assert read(text, **options)[-1] == last


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no rows of numbers"),
        ("x,v\n\n1,2\n3,4o\n", {}, r"row 4, column 2 \('v'\): '4o'"),
        ("about 1,2\n3,4\n", {}, "row 1, column 1"),
        ("x\n#DIV/0!\n3\n", {"dim": 1}, "row 2, column 1"),
        ("x,v\n1,2\nx,v\n3,4\n", {}, "row 3, column 1"),
        ("1,2\n" * 500 + "1,inf\n", {"allow_missing": True}, "row 501, column 2"),
        ("1,2\n3,\n", {}, "row 2, column 2: the value is missing"),
        ("1 2\n3\n4 5\n", {"allow_missing": True}, "row 2 has 1 cells"),
        ("x,v\n1,2\n3,4,5\n6,7\n", {}, "row 3 has 3 cells"),
        ("x,v\n1,2,9\n3,4,5\n", {}, "fewer cells"),
        ("1 2 3\n4 5 6\n", {}, "3 columns.*2 coordinates. Transpose"),
        ("x\tv\n1,234\t5\n", {}, "may be 1.234 or 1234"),
        ("x;v\n0,5;1\n0.5;2\n", {}, "row 3.*another decimal mark"),
        ("v,x\n1,2\n", {"names": NAMES}, "no column named 'débit'"),
        ("x,x,débit\n1,2,3\n", {"names": NAMES}, "which column is 'x'"),
        ("id,x,débit\na,1,2\nb,1,2\nTotal,2,4\n", {"names": NAMES}, "row 4.*summary"),
        ('x,v,note\n1,2,"open\n3,4,b\n', {}, "row 2.*quotes"),
        (b"\xd0\xcf\x11\xe0", {}, "old .xls"),
        (b"\x1f\x8b\x08\x00", {}, "not a table"),
        (b"PK\x03\x04cut", {}, "not a readable"),
        (b"\x93NUMPY\x01", {}, "not a readable"),
    ],
    ids=lambda case: str(case)[:20],
)
def test_a_mistake_is_named(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_absent_and_oversized_files(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="absent.csv: No such file"):
        read_states(tmp_path / "absent.csv", dim=1)
    monkeypatch.setattr(formats, "MAX_TEXT_BYTES", 10)
    with pytest.raises(InputError, match="the limit is"):
        read(CLEAN)


def test_numpy_files(tmp_path):
    x, flow = np.array(STATES).T
    np.save(tmp_path / "plain.npy", np.asfortranarray(STATES))
    np.save(tmp_path / "fields.npy", np.rec.fromarrays([flow, x], names=NAMES[::-1]))
    np.savez_compressed(tmp_path / "one.npz", draws=STATES)
    np.savez(tmp_path / "columns.npz", débit=flow, x=x)
    for name in ("plain.npy", "fields.npy", "one.npz", "columns.npz"):
        assert read_states(tmp_path / name, dim=2, names=NAMES).tolist() == STATES


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": np.array([{}, 1], dtype=object)}, "never loaded"),
        ({"a": np.ones((2, 2, 2))}, r"\(2, 2, 2\)"),
        ({"a": np.ones(2), "b": np.ones(3)}, r"a \(2,\), b \(3,\)"),
        ({"a": np.ones(2) * 1j}, "real numbers"),
        ({"a": [[1, 2], [3, np.nan]]}, "row 2, column 2"),
    ],
)
def test_unusable_arrays(tmp_path, arrays, message):
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read_states(tmp_path / "bad.npz", dim=2)


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = "Notes only"
    sheet = book.create_sheet("draws")
    for row in (["Title"], [], [None, "Débit", "x"], [None, -1.25, 0.5], [], [None, "1234.5", 2]):
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    assert read_states(tmp_path / "book.xlsx", dim=2, names=NAMES).tolist() == STATES[:2]

    sheet["C6"] = "=1+1"
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="row 6, column 3: the formula"):
        read_states(tmp_path / "book.xlsx", dim=2, allow_missing=True)


@settings(max_examples=150)
@given(
    rows=st.integers(1, 3).flatmap(
        lambda dim: st.lists(
            st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=dim, max_size=dim), min_size=1
        )
    ),
    style=st.sampled_from([",.", ";.", ";,", "\t.", " .", "|."]),
    header=st.booleans(),
)
def test_any_numbers_come_back_exactly(read, rows, style, header):
    dim = len(rows[0])
    lines = [list("abc"[:dim])] * header + [[f"{x:.17e}".replace(".", style[1]) for x in row] for row in rows]
    with warnings.catch_warnings(action="ignore"):
        assert read("\n".join(map(style[0].join, lines)), dim=dim) == rows


PIECES = [*',;\t \n\n\n"#.-', "1", "0", "2.5", "x", "t", "NA", "2020-01-31", "1/2/20"]


@settings(max_examples=500)
@given(st.binary(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=16).map("".join))
def test_any_content_is_refused_or_gives_a_table(read, path, content):
    with warnings.catch_warnings(action="ignore"):
        for dim in (None, 1, 2):
            with contextlib.suppress(InputError):
                assert np.isfinite(read(content, dim=dim)).all()
        with contextlib.suppress(InputError):
            assert (np.diff(read_series(path, time_unit="days").times) >= 0).all()

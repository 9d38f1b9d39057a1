"""Tables in text and in workbooks: each is read rightly, or refused with its cause."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from greenop import InvalidValue, LimitExceeded
from greenop.files import Ambiguous, read
from greenop_app.files import Hints, read_array
from support import saved

TABLE = np.array([[1.5, 2.25, 3.0], [0.125, 100.0, 6.5]])
PLAIN = "1.5,2.25,3.0\n0.125,100.0,6.5\n"
FRAME = pd.DataFrame(TABLE)
SAME = {
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": PLAIN.encode("utf-16-be"),
    "code page": ("Porosité à 20°\n" + PLAIN).encode("cp1252"),
    "spaces": "  1.5   2.25 3.0\n0.125 \t100.0  6.5",
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": PLAIN.replace(",", "\t").replace(".", ","),
    "decimal commas and spaces": PLAIN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": '"1,5","2,25",3\n"0,125",100,"6,5"',
    "line ends": PLAIN.replace("\n", "\r", 1).replace("\n", "\r\n\r\n"),
    "comments": "# made today, by a script\n% 1,2,3\n" + PLAIN.replace("\n", " # row\n"),
    "title": "Run 3; porosity, in percent\n\n" + PLAIN,
    "padded title": "Porosity,,\n,,\n" + PLAIN + ",,\n",
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "declared separator": "sep=;\n" + PLAIN.replace(",", ";"),
    "fortran": "1.5D+00 2.25d0 3.\n1.25E-01 1.0D+02 .65D+01",
    "an exponent in the header": "depth,2.5E+01,75,125\n5,1.5,2.25,3\n15,0.125,100,6.5\n",
    "pandas": FRAME.to_csv(),
    "pandas, no index": FRAME.to_csv(index=False),
    "pandas, no header": FRAME.to_csv(header=False),
    "pandas, named index": FRAME.rename_axis("row").to_csv(),
    "pandas, labels": pd.DataFrame(TABLE, ["top", "bottom"], list("abc")).to_csv(),
    "pandas, european": FRAME.to_csv(sep=";", decimal=","),
    "pandas, tabs": FRAME.to_csv(sep="\t"),
    "pandas, spaces": FRAME.to_csv(sep=" "),
    "note below": PLAIN + "\nSource: the lab, 2024\n",
    "totals": "name,a,b,c\ntop,1.5,2.25,3\nbase,0.125,100,6.5\nTotal,1.625,102.25,9.5\n",
    "note beside": "1.5,2.25,3.0,,checked\n0.125,100.0,6.5,,\n",
    "stated shape": "2 3\n" + PLAIN.replace(",", " "),
    "offset": ",,,\n,,,\n,1.5,2.25,3.0\n,0.125,100.0,6.5\n",
    "other digits": PLAIN.replace("1", "１"),
    "write.csv": '"","V1","V2","V3"\n"1",1.5,2.25,3\n"2",0.125,100,6.5\n',
    "write.csv2": '"";"V1";"V2";"V3"\n"1";1,5;2,25;3\n"2";0,125;100;6,5\n',
    "write.table": '"V1" "V2" "V3"\n"1" 1.5 2.25 3\n"2" 0.125 100 6.5\n',
}


@pytest.mark.parametrize("form", SAME)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    assert read_array(saved(tmp_path, SAME[form])).tolist() == TABLE.tolist()


LINE = pd.Series([1.5, 2.0, 0.25, 4.75])


@pytest.mark.parametrize(
    "text",
    [
        "1.5 2 0.25 4.75",
        "1.5\n2\n0.25\n4.75",
        "1,5\n2\n0,25\n4,75",
        "1,5\n2,0\n0,25\n4,75",
        '"","x"\n"1",1.5\n"2",2\n"3",0.25\n"4",4.75',
        '"x"\n"1" 1.5\n"2" 2\n"3" 0.25\n"4" 4.75',
        LINE.to_csv(),
        LINE.to_csv(index=False),
        LINE.to_frame().T.to_csv(),
    ],
)
def test_a_1d_field_is_a_row_or_a_column(tmp_path, text):
    assert read(saved(tmp_path, text), ndim=1).values.tolist() == LINE.tolist()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1.5,2.5\n,4.5\n", "line 2, column 1 is empty"),
        ("1.5,,3.5\n4.5,5.5,6.5\n", "line 1, column 2 is empty"),
        (",2.5,3.5\n4.5,5.5,6.5\n", "line 1, column 1 is empty"),
        ("1.5,2.5\n\n3.5\n4.5,5.5\n", "line 3, column 2 is empty or missing"),
        ("1.5,2.5\n3.5,4.5\n5.5\n", "line 3, column 2 is empty or missing"),
        ("1.5,2.5,3.5\n4.5,5.5\n", "line 2, column 3 is empty or missing"),
        ("a,b,c\n1.5,2.5,\n3.5,4.5,\n", "line 2, column 3 is empty"),
        ("1.5,2.5x\n3.5,4.5\n", "line 1, column 2 holds '2.5x'"),
        ("#N/A,2.5\n3.5,4.5\n", "line 1, column 1 holds '#N/A'"),
        ("NA\n3.5\n4.5\n", "line 1, column 1 holds 'NA'"),
        ('3.5\n4.5\n""\n', "line 3, column 1 is empty"),
        ("1,5;2.5\n3,5;4,5\n", "decimal mark"),
        ("1,234\t5,678\n2,345\t6,789\n", "may group thousands"),
        ("0,1,2\n5,6,7\n8,9,3\n", "ambiguous at line 1"),
        ("3,5\n4,5\n", "ambiguous at line 1"),
        ("perm\n<0.01\n2.5\n3.5\n", "line 2, column 1 holds '<0.01'"),
        ("< 0.01\n2.5\n3.5\n", "line 1, column 1 holds '< 0.01'"),
        ("about 1.5\n2.5\n3.5\n", "line 1, column 1"),
        ("2.5\n3.5\nn.d.\n", "line 3, column 1 holds 'n.d.'"),
        ("2.5\n####\n3.5\n", "line 2, column 1 holds '####'"),
        ("#DIV/0!\n2.5\n3.5\n", "line 1, column 1 holds '#DIV/0!'"),
        ("1,5;2,5\n#NV;4,5\n5,5;6,5\n", "line 2, column 1 holds '#NV'"),
        ("1.5 2.5\n#N/A #N/A\n5.5 6.5\n", "line 2, column 1 holds '#N/A'"),
        ("perm\n1.5\n\n2.5\n3.5\n", "line 3 is empty"),
        ("perm\n\n2.5\n3.5\n", "line 2 is empty"),
        ("1.5\t2.5\n\t\n3.5\t4.5\n", "line 2 is empty"),
        ("1.5,2.5\n3.5,4.5\n,\n", "line 3 is empty"),
        ("x,y,k\n0,0,1.5\n1,0,2.5\n0,1,3.5\n1,1,4.5\n0,2,5.5\n", "no row for the cell at (1, 2)"),
        ("x,y,k\n0,0,1.5\n1,0,2.5\n0,1,3.5\n1,1,4.5\n1,1,5.5\n", "line 6 repeats"),
        ("x,y,k\n.1,.7,1.5\n.4,.2,2.5\n.9,.3,3.5\n.6,.8,4.5\n", "not on a grid"),
        ("", "no numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
    ],
)
def test_a_faulty_table_gets_its_line_and_column(tmp_path, text, words):
    with pytest.raises(InvalidValue, match=re.escape(words)):
        read_array(saved(tmp_path, text))


def test_hints_settle_what_is_ambiguous(tmp_path):
    path = saved(tmp_path, "0,1,2\n5,6,7\n8,9,3\n")
    assert [len(read_array(path, hints=Hints(header=said))) for said in (True, False)] == [2, 3]
    path = saved(tmp_path, "3,5\n4,5\n")
    assert [read_array(path, hints=Hints(decimal=m))[0, 0] for m in ("point", "comma")] == [3, 3.5]


@settings(max_examples=400)
@given(st.text('01,.;\t\n\r "e-a#', max_size=30) | st.binary(max_size=30).map(b"1".__add__))
def test_any_text_gives_numbers_or_a_clear_error(tmp_path_factory, content):
    try:
        assert np.isfinite(read_array(saved(tmp_path_factory.getbasetemp(), content))).all()
    except InvalidValue as refusal:
        assert "cannot be read" not in refusal.message


GRID = np.round(np.random.default_rng(0).lognormal(2, 1, (6, 7)), 4) + 5e-5
X, Y = 25 + 50 * np.arange(7), 5 + 10 * np.arange(6)
NAMED = pd.DataFrame(GRID, pd.Index(Y, name="depth"), X)
LONG = NAMED.rename_axis(index="y", columns="x").stack().rename("k").reset_index()


def text_of(array, separator=",", header=""):
    return header + "".join(separator.join(f"{x:.10g}" for x in row) + "\n" for row in array)


@pytest.mark.parametrize(
    ("text", "pick", "field"),
    [
        (NAMED.to_csv(index=False), "header=yes", GRID),
        (NAMED.to_csv(header=False), "index=yes", GRID),
        ("a,b,c,d,e,f,g\n" + NAMED.to_csv(index=False), "header=yes", GRID),
        (text_of(np.block([[0, X], [Y[:, None], GRID]])), "header=yes:index=yes", GRID),
        (text_of(np.c_[1:7, GRID]), "index=no", np.c_[1:7, GRID]),
        (text_of(np.sin(np.arange(9.0))[:, None] ** 2), "header=no", np.sin(np.arange(9.0)) ** 2),
        ("850;2.191\n6.339;2.470\n", "decimal=comma", [[850, 2191], [6339, 2470]]),
        ("850\t2.191\n6.339\t2.470\n", "decimal=comma", [[850, 2191], [6339, 2470]]),
        (text_of(GRID, " ", "# FACTOR 0.001\n"), "factor=0.001", GRID / 1000),
        (text_of(GRID.reshape(3, 14), " ", "# shape (6, 7)\n"), "shape=6,7", GRID),
        (text_of(GRID.reshape(-1, 1), " ", "7 6\n"), "shape=6,7", GRID),
        (text_of(GRID, " ", "INTERNAL 1.0 (FREE) -1\n"), "shape=6,7", GRID),
        (LONG.to_csv(index=False, header=False), "layout=ijk", GRID),
        (LONG.assign(poro=0.2).to_csv(), "k", GRID),
        (pd.DataFrame({"depth": Y, "k": GRID[:, 0], "poro": 0.2}).to_csv(), "k", GRID[:, 0]),
        ("1.5,-9999\n2.5,3.5\n", "nodata=-9999:missing=inactive", [[1.5, 0], [2.5, 3.5]]),
    ],
)
def test_two_readings_are_both_named_and_each_option_works(tmp_path, text, pick, field):
    path = saved(tmp_path, text)
    with pytest.raises(Ambiguous, match=re.escape(f":{pick}")) as refusal:
        read(path)
    fields = {options: read(f"{path}:{options}").values for options, _ in refusal.value.choices}
    assert fields[pick] == pytest.approx(np.array(field))


@pytest.mark.parametrize(
    "text",
    [
        NAMED.to_csv(),
        NAMED.add_suffix("m").to_csv(),
        NAMED.add_prefix("x").reset_index().to_csv(),
        ",".join(f'"{x}"' for x in X) + "\n" + text_of(GRID),
        " ".join(f'"{x}"' for x in X)
        + "\n"
        + NAMED.rename(str).to_csv(sep=" ", header=False, quoting=2),
        LONG.to_csv(),
        LONG.sample(frac=1, random_state=0).to_csv(sep=";", decimal=",", index=False),
        LONG.assign(y=-LONG.y).to_csv(index=False),
        LONG[["x", "y", "k"]].to_csv(sep=" ", index=False, header=False),
        "% Model: rock\n% x   y   k (m^2)\n" + text_of(LONG[["x", "y", "k"]].to_numpy(), "  "),
        LONG.set_axis(["Var1", "Var2", "Freq"], axis=1).to_csv(),
    ],
)
def test_coordinates_are_not_data(tmp_path, text):
    field = read(saved(tmp_path, text), ndim=2)
    assert field.values == pytest.approx(GRID)
    assert field.widths in (None, (10, 50)) and field.notes


@pytest.mark.parametrize("slope", [0, 0.013])
def test_data_that_counts_is_not_dropped(tmp_path, slope):
    ramp = np.outer(np.arange(1, 9), 1 + slope * np.arange(10))
    for field in (ramp, ramp.T):
        assert read(saved(tmp_path, text_of(field))).values == pytest.approx(field)


def test_a_column_is_picked_beside_anything(tmp_path):
    well = pd.DataFrame(
        {
            "date": pd.date_range("2020", periods=4),
            "well": ["A #1", "B, 2"] * 2,
            "k (µm²)": LINE,
            "Kx:Ky": 2 * LINE,
            "poro": [0.2, None, None, 0.1],
        }
    )
    well.to_excel(tmp_path / "well.xlsx", sheet_name="log")
    header, body = well.to_csv(index=False).split("\n", 1)
    for path in [
        tmp_path / "well.xlsx",
        f"{tmp_path}/well.xlsx:log",
        saved(tmp_path, f"{header}\n,,mD,-,%\n{body}", "units.csv"),
        saved(tmp_path, well.to_csv(sep=";", decimal=",").encode("cp1252"), "german.csv"),
        saved(tmp_path, well.to_csv(sep="\t", index=False).encode("utf-16"), "excel.txt"),
    ]:
        for name, factor in (("k (µm²)", 1), ("K", 1), ("Kx:Ky", 2)):
            assert read(f"{path}:{name}").values.tolist() == (factor * LINE).tolist()
        with pytest.raises(Ambiguous, match=r"no column 'проницаемость'.*:k \(µm²\)"):
            read(f"{path}:проницаемость")
    path = saved(tmp_path, "# depth perm\n0.5 1.5\n1.5 0.25\n")
    assert [read(path, name).values.tolist() for name in ("perm", "2")] == [[1.5, 0.25]] * 2


def test_grouped_thousands_are_read_where_only_that_reading_holds(tmp_path):
    for text in ("1.234,5;2,5", '"1,234.5",2.5', "1\xa0234,5\t2,5", "1'234.5;2.5", "1 234,5;2,5"):
        assert read(saved(tmp_path, text)).values.tolist() == [1234.5, 2.5], text


def test_missing_cells_are_filled_only_when_asked(tmp_path):
    path = saved(tmp_path, "a,b\n1.5,NA\n,\n2.5,3.5\n")
    field = read(path, missing="inactive")
    assert field.values.tolist() == [[1.5, 0], [0, 0], [2.5, 3.5]]
    assert "Missing cells are 0: 3 of 6." in field.notes
    assert read(path, missing=7, blank="skip").values.tolist() == [[1.5, 7], [2.5, 3.5]]


def test_slices_and_wrapped_rows(tmp_path):
    volume = np.stack([GRID, 2 * GRID])
    path = saved(tmp_path, "# slice\n".join(map(text_of, volume)))
    assert read(path, ndim=3).values == pytest.approx(volume)
    with pytest.raises(InvalidValue, match="2 x 6 x 7 values, but a 2D field"):
        read(path, ndim=2)
    path = saved(tmp_path, text_of([part for row in GRID for part in (row[:4], row[4:])], " "))
    assert read(path, shape=(6, 7)).values == pytest.approx(GRID)
    with pytest.raises(InvalidValue, match="slowest axis first"):
        read(saved(tmp_path, text_of(GRID)), shape=(7, 6))


def workbook(tmp_path, cells, hidden=False):
    book = openpyxl.Workbook()
    for i, j in np.ndindex(GRID.shape):
        book.active.cell(i + 3, j + 2, GRID[i, j])
    for place, value in cells.items():
        book.active[place] = value
    if hidden:
        book.create_sheet("old").append([1.5, 2.5])
        book["old"].sheet_state = "hidden"
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def test_a_workbook_with_a_title_a_note_and_a_hidden_sheet(tmp_path):
    field = read(workbook(tmp_path, {"A1": "Permeability (mD)", "A11": "Source: lab"}, True))
    assert field.values == pytest.approx(GRID)
    for words in ("Excel workbook, 6 x 7 values from", "Permeability (mD)", "Source: lab", "'old'"):
        assert words in str(field)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (
            {f"{column}9": f"={column}8*2" for column in "BCDEFGH"},
            "line 9, column 2 holds the formula",
        ),
        ({f"{column}5": None for column in "BCDEFGH"}, "line 5 is empty"),
        ({"C4": "#N/A"}, "line 4, column 3 holds '#N/A'"),
        ({"B3": None}, "line 3, column 2 is empty"),
    ],
)
def test_a_gap_in_a_workbook_is_refused(tmp_path, cells, words):
    with pytest.raises(InvalidValue, match=words):
        read(workbook(tmp_path, cells))


def test_a_workbook_with_cells_far_apart_is_refused(tmp_path):
    with pytest.raises(LimitExceeded, match="too large"):
        read(workbook(tmp_path, {f"XFD{row}": 1 for row in range(1, 3000)}))


@settings(max_examples=200)
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    labels=st.sampled_from(["none", "counts", "names", "places"]),
    above=st.sampled_from(["", "# a comment, with 2 numbers: 1.5\n"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([0, 1, 2]),
)
def test_random_fields_come_back_from_every_dialect(
    tmp_path_factory, seed, shape, marks, labels, above, end, encoding, quoting
):
    rng = np.random.default_rng(seed)
    field = rng.normal(size=shape) * 10.0 ** rng.integers(-20, 20)
    frame = pd.DataFrame(field)
    if labels == "names":
        frame = frame.add_prefix("é").add_prefix("row ", axis=0)
    if labels == "places":
        frame = frame.rename(lambda i: 5 + 10 * i).add_prefix("x").rename_axis("depth")
    labelled = labels != "none"
    text = frame.to_csv(
        sep=marks[0], decimal=marks[1], header=labelled, index=labelled, quoting=quoting
    )
    path = saved(tmp_path_factory.getbasetemp(), (above + text).replace("\n", end).encode(encoding))
    try:
        readings = [read(path, ndim=2)]
    except Ambiguous as doubt:
        readings = [read(f"{path}:{options}", ndim=2) for options, _ in doubt.choices]
        assert not labelled or min(shape) == 1
    assert any(np.array_equal(reading.values, field) for reading in readings)

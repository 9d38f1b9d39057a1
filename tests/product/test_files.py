import json
import re

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io

from greenop import InvalidValue
from greenop_app.cli import main
from greenop_app.files import Hints, read_array, split_name
from greenop_client import encode_array
from support import error, load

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
    "pandas": FRAME.to_csv(),
    "pandas, no index": FRAME.to_csv(index=False),
    "pandas, no header": FRAME.to_csv(header=False),
    "pandas, named index": FRAME.rename_axis("row").to_csv(),
    "pandas, labels": pd.DataFrame(TABLE, ["top", "bottom"], list("abc")).to_csv(),
    "pandas, european": FRAME.to_csv(sep=";", decimal=","),
    "pandas, tabs": FRAME.to_csv(sep="\t"),
    "pandas, spaces": FRAME.to_csv(sep=" "),
    "write.csv": '"","V1","V2","V3"\n"1",1.5,2.25,3\n"2",0.125,100,6.5\n',
    "write.csv2": '"";"V1";"V2";"V3"\n"1";1,5;2,25;3\n"2";0,125;100;6,5\n',
    "write.table": '"V1" "V2" "V3"\n"1" 1.5 2.25 3\n"2" 0.125 100 6.5\n',
}


def saved(tmp_path, content, name="table.CSV"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def solve(capsys, *arguments):
    status = main(["solve", *map(str, arguments)])
    return status, *capsys.readouterr()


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
def test_a_1d_field_is_a_row_or_a_column(tmp_path, capsys, text):
    status, out, err = solve(
        capsys, "rte-1d", "--eta", saved(tmp_path, text), "--f", "1", "--out", "-"
    )
    assert status == 0, err
    assert error(np.loadtxt(out.splitlines()), load("rte-1d").apply(LINE.to_numpy(), 1).u) < 1e-14
    assert "method classical, error estimate" in err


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


def test_binary_formats_and_names(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(TABLE))
    np.savez(tmp_path / "a.npz", k=TABLE, other=TABLE.T)
    io.savemat(tmp_path / "a.mat", {"k": TABLE, "note": "text"})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["rock/k"], file["other"] = TABLE, TABLE.T
    with h5py.File(tmp_path / "b.MAT", "w", userblock_size=512) as file:  # as MATLAB 7.3 writes
        file.create_dataset("k", data=TABLE.T).attrs["MATLAB_class"] = np.bytes_("double")
    FRAME.to_excel(tmp_path / "a.xlsx")
    FRAME.to_excel(
        tmp_path / "b.xlsx", sheet_name="k", header=False, index=False, startrow=2, startcol=1
    )
    saved(tmp_path, json.dumps(TABLE.tolist()).encode("utf-16"), "a.json")
    saved(tmp_path, json.dumps({"model": "x", "k": encode_array(TABLE), "f": [1]}), "b.json")
    for name in [
        "a.npy",
        "a.npz:k",
        "a.mat",
        "a.h5:rock/k",
        "b.MAT",
        "a.xlsx",
        "b.xlsx:k",
        "a.json",
        "b.json:k",
    ]:
        assert read_array(*split_name(f"{tmp_path}/{name}")).tolist() == TABLE.tolist(), name
    assert read_array(saved(tmp_path, "x,u\n0.5,1.5\n1.5,2.5\n"), "u").tolist() == [1.5, 2.5]
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    saved(tmp_path, (tmp_path / "a.npz").read_bytes()[:90], "cut.npz")
    for name, words in {
        "a.h5": "'other', 'rock/k'",
        "a.npz:z": "no array 'z'",
        "pickle.npy": "Python objects",
        "cut.npz": "zip",
        "none.csv": "No such file",
    }.items():
        with pytest.raises(InvalidValue, match=words):
            read_array(*split_name(f"{tmp_path}/{name}"))


@pytest.mark.parametrize("out", ["u.npy", "u.CSV", "u.mat", "u.h5"])
def test_solve_writes_each_format_locally_and_remotely(tmp_path, capsys, server, out):
    options = ["--boundary", "dirichlet,neumann", "--extent", "2000", "50", "--tol", "1e-8"]
    options += (
        ["--url", server.url]
        if out == "u.h5"
        else ["--plot", tmp_path / "u.png"] * (out == "u.npy")
    )
    table = saved(tmp_path, PLAIN)
    assert (
        solve(
            capsys, "divergence-2d", "--eta", table, "--f", table, "--out", tmp_path / out, *options
        )[0]
        == 0
    )
    expected = load("divergence-2d").problem.solve(
        TABLE, TABLE, extent=(2000, 50), boundary=("dirichlet", "neumann")
    )
    assert error(read_array(tmp_path / out), expected) < 1e-8
    assert {path.name for path in tmp_path.iterdir()} == {
        "table.CSV",
        out,
        *["u.png"] * (out == "u.npy"),
    }


def test_a_failed_solve_loses_nothing(tmp_path, capsys):
    table, old = saved(tmp_path, PLAIN), saved(tmp_path, "kept", "u.csv")
    for options, words in [
        (["--f", "1", "--out", table], "destroy an input"),
        (["--f", "nan", "--out", old], "finite"),
        (["--f", "1", "--out", tmp_path / "u.doc"], ".npy"),
        (["--f", "1", "--out", tmp_path / "none/u.csv"], "folder that exists"),
    ]:
        status, _, err = solve(capsys, "divergence-2d", "--eta", table, *options)
        assert (status, words in err) == (1, True)
    assert (table.read_text(), old.read_text()) == (PLAIN, "kept")

"""The commands that solve, as typed."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile

import greenop
from greenop import GreenopWarning
from greenop.files import open_arrays, read
from greenop_app.cli import main
from greenop_app.files import read_array
from greenop_client import load_operator
from support import GREENOP, error, load, run, saved

TABLE = np.array([[1.5, 2.25, 3.0], [0.125, 100.0, 6.5]])
PLAIN = "1.5,2.25,3.0\n0.125,100.0,6.5\n"


def solve(capsys, *arguments):
    status = main(["solve", *map(str, arguments)])
    return status, *capsys.readouterr()


@pytest.fixture
def typed(capsys, tmp_path, monkeypatch):
    """Runs a line in a folder that holds k.csv, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, PLAIN, "k.csv")

    def command(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        return capsys.readouterr()

    return command


@pytest.fixture(params=["here", "on a server"])
def where(request):
    return "" if request.param == "here" else f" --url {request.getfixturevalue('server').url}"


def test_one_limit_that_is_set_brings_no_others_with_it(typed, monkeypatch):
    monkeypatch.setenv("GREENOP_ELLIPTIC_CELLS", "5")
    assert "the limit is 5" in typed("solve --eta k.csv --f 1", status=1).err
    monkeypatch.setenv("GREENOP_ELLIPTIC_CELLS", "6")
    seen = []
    monkeypatch.setattr(greenop.Limits, "check", lambda limits, *_: seen.append(limits))
    typed("solve --eta k.csv --f 1")
    assert seen[0].stack_values > greenop.Limits().stack_values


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


def test_what_was_read_is_reported_and_options_hold_for_one_file(typed, tmp_path):
    saved(tmp_path, "Permeability\n25,75,125\n" + PLAIN, "k.csv")
    saved(tmp_path, "0,1,2\n5,6,7\n", "f.csv")
    line = "solve divergence-2d --eta k.csv{} --f f.csv --boundary DIRICHLET --tol 1e-9 --out -"
    assert "':header=yes' (2 x 3 values" in typed(line.format(""), 1).err
    out, err = typed(line.format(":header=yes"))
    assert "eta is k.csv: text separated by commas, 2 x 3 values from 0.125 to 100" in err
    assert "Line 1 is taken as a title: 'Permeability'" in err
    expected = load("divergence-2d").apply(
        TABLE, [[0, 1, 2], [5, 6, 7]], boundary="dirichlet", tol=1e-9
    )
    assert error(np.loadtxt(out.splitlines(), delimiter=","), expected.u) < 1e-8


def test_a_stated_cell_size_is_used_only_when_asked(typed, tmp_path):
    saved(tmp_path, "ncols 3\nnrows 2\ncellsize 50\n" + PLAIN.replace(",", " "), "k.asc")
    line = "solve divergence-2d --eta k.asc --f 1 --boundary dirichlet --tol 1e-9 --out "
    assert "To use them, add --widths 50,50." in typed(line + "unit.npy").err
    typed(line + "sized.nc --widths file")
    assert read("sized.nc").widths == (50, 50)
    assert error(read("sized.nc").values, 150**2 * np.load("unit.npy")) < 1e-8


@pytest.mark.parametrize(
    "line",
    [
        "solve --boundary dirichlet divergence-2d --eta k.csv --f -1e-3",
        "solve --eta k.csv --f -.1E-2 --boundary dirichlet dirichlet --extent 1 divergence-2d",
        "solve --eta k.csv --f=-0.001 --wall 0=0 1=dirichlet divergence-2d",
    ],
)
def test_arguments_come_in_any_order(typed, line):
    u = np.loadtxt(typed(line + " --out - --tol 1e-9").out.splitlines(), delimiter=",")
    assert (
        error(u, load("divergence-2d").apply(TABLE, -1e-3, boundary="dirichlet", tol=1e-9).u) < 1e-8
    )


def test_models_prints_in_a_legacy_code_page():
    printed = run(
        *GREENOP, "models", env=os.environ | {"PYTHONIOENCODING": "cp1252"}, errors="replace"
    )
    assert "-div (eta grad u) = f" in printed


def test_an_answer_of_zero_is_explained_once_in_flags(typed):
    out, err = typed("solve divergence-2d --eta k.csv --f 1 --out -")
    assert not np.loadtxt(out.splitlines(), delimiter=",").any()
    assert err.count("warning") == 1 and "u is zero" in err and "--boundary dirichlet" in err


def test_a_bar_between_two_temperatures(typed, where):
    np.save("bar.npy", np.full((3, 20), 340))
    line = "solve divergence-2d --eta bar.npy --extent 0.003,0.1 --wall left=1200,right=350"
    out, err = typed(line + " --tol 1e-9" + where)
    flows = {row.split()[0]: float(row.split()[-1]) for row in out.splitlines()[1:]}
    assert flows == pytest.approx({"0-": 0, "0+": 0, "1-": 8670, "1+": -8670})
    assert "1- (left)" in out and "proved bound" in err


def test_every_key_has_a_flag(typed, where):
    rng = np.random.default_rng(0)
    eta, f, field = rng.uniform(1, 2, (3, 4, 5, 6))
    widths, wall, held, part = (
        rng.uniform(1, 2, 5),
        rng.random((4, 5)),
        eta > 1.95,
        np.zeros((5, 6)),
    )
    part[1:3, 4:] = 1
    np.savez("a.npz", eta=eta, f=f, field=field, widths=widths, wall=wall, held=held)
    out, _ = typed(
        "solve divergence-3d --eta a.npz:eta --f a.npz:f --reaction a.npz:field "
        "--anisotropy 1 a.npz:field 0.5 --widths 2,a.npz:widths,3 --fixed a.npz:held -2 "
        "--wall 0-=3,where:1..2x4.. 0+=flux:-1 --wall 2+=value:a.npz:wall,transfer:4 "
        "--boundary neumann,periodic,dirichlet --outputs flows flux --tol 1e-9 --out u.h5 --json"
        + where
    )
    expected = load("divergence-3d").apply(
        eta,
        f,
        reaction=field,
        anisotropy=[1, field, 0.5],
        widths=[2, widths, 3],
        fixed={"where": held, "value": -2},
        boundary={
            "0-": {"value": 3, "where": part},
            "0+": {"flux": -1},
            "1": "periodic",
            "2-": 0,
            "2+": {"value": wall, "transfer": 4},
        },
        outputs=["flows", "flux"],
        tol=1e-9,
    )
    assert json.loads(out)["flows"] == pytest.approx(expected.flows)
    assert error(read("u.h5:u").values, expected.u) < 1e-8
    assert error(read("u.h5:flux_1").values, expected.flux[1]) < 1e-8


def test_a_sunlit_slab(typed, where):
    np.save("cloud.npy", np.full(40, 2.0))
    line = "solve rte-1d --eta cloud.npy --absorption 0.1 --wall left=beam:1,cosine:0.5 --json"
    boundary = {"left": {"beam": 1, "cosine": 0.5}}
    expected = load("rte-1d").apply(
        np.full(40, 2.0), 0, absorption=0.1, boundary=boundary, outputs=["flows"]
    )
    assert json.loads(typed(line + where).out)["flows"] == pytest.approx(expected.flows, 1e-2)


def test_effective_conductivity_of_layers_in_an_image(typed, where):
    labels = np.zeros((4, 5, 6), np.uint8)
    labels[:2] = 255
    tifffile.imwrite("scan.tif", labels, photometric="minisblack")
    line = "effective --eta scan.tif --tol 1e-6" + where
    result = json.loads(typed(line + " --phases 0=1,255=3 --json").out)
    # Across the layers it is the harmonic mean, and along them the arithmetic one.
    assert result["conductivity"] == pytest.approx([1.5, 2, 2])
    rows = typed(line + " --phases 0=1,255=0 --axes 0,2").out.splitlines()
    assert rows[1].endswith("no path") and float(rows[2].split()[-1]) == pytest.approx(1)
    assert "tensor" in typed(line + " --phases 0=1,255=3 --periodic").out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "Give a source with --f"),
        ("--wall front=1", "the sides are"),
        ("--wall left=1 1-=2", "twice"),
        ("--wall left=hot", "no number or file"),
        ("--wall left=1,where:0..5", "count from 0 to 1"),
        ("--wall left=k.csv", "must be a number or have shape (2,)"),
        ("--wall left=1 --outputs flux --out u.npy", "holds one array"),
        ("--wall left=1 --widths file", "states no cell size"),
        ("--wall left=1 --phases 0:1", "LABEL=VALUE"),
        ("--wall left=1 --deadline 1e-9", "deadline"),
    ],
)
def test_a_mistake_is_named(typed, flags, cause):
    assert cause in typed(f"solve divergence-2d --eta k.csv {flags}", 1).err


def test_solve_needs_no_model_and_says_when_the_walls_were_forgotten(typed, where):
    line = "solve --eta k.csv --f k.csv --reaction 1 --tol 1e-9 --out u.npy" + where
    with pytest.warns(GreenopWarning):
        expected = greenop.solve(TABLE, TABLE, reaction=1, tol=1e-9)
    err = typed(line).err
    assert error(np.load("u.npy"), expected.u) < 1e-8 and "walls: periodic, by default" in err
    assert f"warning: {expected.warnings[0].partition('.')[0]}. Add --boundary" in err
    assert "warning" not in typed(line + " --boundary periodic").err


def test_a_start_saves_iterations(typed):
    np.save("rock.npy", np.exp(np.random.default_rng(0).normal(size=(60, 60))))
    line = "solve --eta rock.npy --wall left=1 right=0 --method classical --tol 1e-8 --json"
    cold, warm = (typed(line + more).out for more in (" --out u.npy", " --start u.npy"))
    assert json.loads(warm)["iterations"] < json.loads(cold)["iterations"] / 2


def test_the_operator_and_its_entries(typed, where):
    line = "operator --eta k.csv --boundary dirichlet --tol 1e-6" + where
    exact = load("divergence-2d").dense(TABLE, boundary="dirichlet", tol=1e-9)
    typed(line + " --out g.npz")
    assert error(load_operator("g.npz").to_dense(), exact) < 1e-5
    out = typed(line + " --rows 0,4 --columns 1 2 5 --out -").out
    assert error(np.loadtxt(out.splitlines(), delimiter=","), exact[[0, 4]][:, [1, 2, 5]]) < 1e-5
    assert "--rows or --columns" in typed(line + " --out g.csv", 1).err


def test_a_model_of_ones_own_takes_named_and_complex_parts(typed):
    rng = np.random.default_rng(0)
    speed, real, imag = rng.uniform(1, 2, (3, 24, 8, 8))
    f, pitch = real + 1j * imag, rng.uniform(1, 2, 24)
    cases = {"eta/speed": speed, "eta/pitch": pitch, "f": f, "u/up": f / speed, "u/on": f * speed}
    np.savez("data.npz", **cases)
    np.savez("one.npz", **{key: array[0] for key, array in cases.items()})
    main("train own --data data.npz --out . --steps 2".split())  # noqa: SIM905
    expected = greenop.load("own").apply({"speed": speed[0], "pitch": pitch[0]}, f[0])
    for eta in ("one.npz", f"speed=one.npz:eta/speed pitch={pitch[0]}"):
        assert "expected error" in typed(f"solve own --eta {eta} --f one.npz:f --out u.npz").err
        assert error(np.load("u.npz")["u/on"], expected.u["on"]) < 1e-6
    for suffix, name in (("h5", "u/on"), ("mat", "u_on"), ("nc", "u_on_imag")):
        for _ in range(2):
            typed(f"solve own --eta one.npz --f 1+2j --out u.{suffix}")
        with open_arrays(Path(f"u.{suffix}")) as contents:
            assert contents.arrays[name].shape == (8, 8)
    assert "speed=FILE pitch=FILE" in typed("solve own --eta speed=one.npz --f 1", 1).err
    assert "holds one array" in typed("solve own --eta one.npz --f 1 --out u.npy", 1).err


def test_evolve_follows_a_cooling_bar(typed, where):
    x = (np.arange(20) + 0.5) / 20
    np.save("bar.npy", np.ones(20)), np.save("sine.npy", np.sin(np.pi * x))
    line = "evolve --eta bar.npy --start sine.npy --storage 2 --wall 0=0 --tol 1e-6" + where
    out = typed(line + " --times 0.1,0.4 --out u.nc --plot u.png").out
    # A sine is an eigenvector of the discrete operator.
    exact = np.outer(
        np.exp(-800 * np.sin(np.pi / 40) ** 2 * np.array([0.1, 0.4])), np.sin(np.pi * x)
    )
    found = read("u.nc")
    assert error(found.values, exact) < 1e-5 and "inflow at 0.4" in out and Path("u.png").exists()
    assert found.coordinates.axes[0].places.tolist() == [0.1, 0.4]
    Path("times.csv").write_text("0.1\n0.4\n")
    assert json.loads(typed(line + " --times times.csv --out u.npz --json").out)["times"] == [
        0.1,
        0.4,
    ]
    assert error(np.load("u.npz")["u"], exact) < 1e-5

"""Fields that say where their cells lie are lined up or refused, and answers keep those places."""

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from scipy import io

import greenop
from greenop import GreenopWarning, InvalidValue
from greenop.files import read, write
from greenop_app.cli import main
from greenop_client import Client
from support import error, saved

K, F = np.random.default_rng(0).uniform(1, 2, (2, 5, 5))
Y, X = 6e6 - 15 - 30 * np.arange(5), 5e5 + 15 + 30 * np.arange(5)
KEYS = {"boundary": "dirichlet", "widths": 30, "tol": 1e-9}
WKT = 'PROJCS["UTM 33N",GEOGCS["WGS 84",AUTHORITY["EPSG","4326"]],AUTHORITY["EPSG","32633"]]'


def geotiff(path, values, west=5e5, code=32633):
    tags = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, west, 6e6, 0))]
    tags += [(34735, "H", 12, (1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, code)), (42113, "s", 0, "-1")]
    tifffile.imwrite(path, values, extratags=tags, metadata=None)
    return path


def netcdf(path, values, axes="yx"):
    """As GDAL copies a map: with south first."""
    with io.netcdf_file(path, "w") as file:
        for name, places in (("x", X), ("y", Y[::-1])):
            file.createDimension(name, 5)
            file.createVariable(name, "d", [name])[:] = places
        file.createVariable("crs", "c", []).crs_wkt = WKT
        band = file.createVariable("Band1", "d", list(axes))
        band[:], band.grid_mapping = values[::-1] if axes == "yx" else values[::-1].T, "crs"
    return path


def lines(values):
    return "\n".join(map(repr, values.ravel().tolist()))


@pytest.fixture
def maps(tmp_path, monkeypatch):
    """F in each format that names its directions."""
    monkeypatch.chdir(tmp_path)
    geotiff("k.tif", K), geotiff("f.tif", F), netcdf("f.nc", F), netcdf("xy.nc", F, "xy")
    head = "ncols 5\nnrows 5\nxllcenter 500015\nyllcorner 5999850\ncellsize 30\n"
    saved(tmp_path, head + lines(F), "f.asc"), saved(tmp_path, WKT, "f.prj")
    saved(tmp_path, "5 5 1\n1\nf\n" + lines(F[::-1]), "f.dat")
    labelled(F).T.to_dataframe("f").sample(frac=1, random_state=0).to_csv("f.csv")
    tifffile.imwrite("world.tif", F[::-1])
    saved(tmp_path, "30\n0\n0\n30\n500015\n5999865\n", "world.tfw")
    return ["f.tif", "f.nc", "xy.nc", "f.asc", "f.dat", "f.csv", "world.tif"]


def labelled(values):
    return xr.DataArray(values, {"y": Y, "x": X})


def solve(line):
    return main(f"solve --boundary dirichlet --widths 30 --tol 1e-9 {line}".split())


def test_files_are_lined_up_in_python_and_on_the_command_line(maps, capsys):
    exact = greenop.solve(K, F, **KEYS).u
    for name in maps:
        result = greenop.solve(read("k.tif"), read(name), **KEYS)
        assert error(result.u, exact) < 1e-8 and not result.warnings, name
        assert solve(f"--eta k.tif --f {name} --out u.npy") == 0
        assert error(np.load("u.npy"), exact) < 1e-8, name
    assert "warning" not in capsys.readouterr().err
    assert np.array_equal(read("xy.nc").values, F[::-1].T)


def test_files_of_another_place_are_refused(maps, capsys):
    geotiff("east.tif", F, west=500_060), geotiff("zone.tif", F, code=32632)
    for name, cause in (("east.tif", "'x' from 500075"), ("zone.tif", "EPSG:32632")):
        assert solve(f"--eta k.tif --f {name}") == 1
        assert cause in capsys.readouterr().err
        assert solve(f"--eta k.tif --f {name}:coordinates=ignore") == 0


@pytest.mark.parametrize("suffix", ["tif", "nc", "vtk"])
def test_an_answer_lies_on_its_inputs_map(maps, suffix):
    exact = greenop.solve(F, 1, **KEYS).u
    for name in set(maps) - {"f.dat"}:
        assert solve(f"--eta {name} --f 1 --out u.{suffix}") == 0
        back = read(f"u.{suffix}")
        found = greenop.solve(back, 1, **KEYS).to_xarray().coords
        assert sorted(found["x"].values) == list(X) and sorted(found["y"].values) == sorted(Y)
        turned = greenop.solve(read("k.tif"), fixed={"where": 1, "value": back}, **KEYS)
        assert error(turned.u, exact) < 1e-6, name
        if suffix != "vtk" and name not in ("f.csv", "world.tif"):
            assert back.coordinates.epsg == 32633, name


def test_cells_with_no_data_stay_so_and_other_maps_may_lack_them(maps):
    hole = np.arange(25).reshape(5, 5) == 3
    geotiff("k.tif", np.where(hole, -1, K))
    for out in ("u.tif", "u.nc"):
        assert solve(f"--eta k.tif:missing=inactive --f 1 --out {out}") == 0
        assert np.array_equal(read(out, missing=-5).values == -5, hole)
        assert solve(f"--eta k.tif:missing=inactive --f {out}") == 0
    geotiff("f.tif", np.where(hole.T, -1, F))
    assert solve("--eta k.tif:missing=inactive --f f.tif") == 1


@pytest.mark.parametrize("size", [3e-12, 2.5e-8, 0.25, 4e7])
@pytest.mark.parametrize("scale", [1, 1e-40])
def test_a_tiff_keeps_any_cell_size(tmp_path, size, scale):
    write(tmp_path / "u.tif", np.stack([K] * 2) * scale, widths=[3 * size, 2 * size, size])
    assert read(tmp_path / "u.tif").widths == pytest.approx((3 * size, 2 * size, size), 1e-6, 0)


def test_netcdf_keeps_uneven_cells(tmp_path):
    write(tmp_path / "u.nc", K, widths=[[1, 20, 2, 5, 3], 2])
    assert read(tmp_path / "u.nc").widths == ((1, 20, 2, 5, 3), 2)


@pytest.fixture(params=["library", "client"])
def model(request):
    """Calls a method of divergence-2d."""
    if request.param == "library":
        own = greenop.load("divergence-2d")
        yield lambda method, *arrays, **keys: getattr(own, method)(*arrays, **keys)
        return
    with Client(request.getfixturevalue("server").url) as client:
        yield lambda method, *arrays, **keys: getattr(client, method)(
            "divergence-2d", *arrays, **keys
        )


def test_every_labelled_field_of_a_call_is_lined_up(model):
    def call(wrap, wall):
        keys = {
            "reaction": wrap(F / 900),
            "anisotropy": [1, wrap(F)],
            "widths": [wall(K[:, 1]), 30],
        }
        keys["fixed"] = {"where": wrap(F > 1.9), "value": wrap(K)}
        keys["boundary"] = {"left": wall(F[:, 0]), "1+": {"flux": wall(K[:, 0])}}
        eta = K if wrap is np.asarray else labelled(K)
        return model("gradient", eta, wrap(F), wrap(K), tol=1e-9, **keys)

    exact = call(np.asarray, np.asarray)
    result = call(lambda a: labelled(a).T.sortby("y"), lambda a: xr.DataArray(a, {"y": Y})[::-1])
    data = result.to_xarray()
    assert error(data.eta_gradient.values, exact.eta_gradient) < 1e-8 and not result.warnings
    xr.testing.assert_allclose(data.u, labelled(exact.u))


def test_a_stack_keeps_its_labels(model):
    wells = xr.concat([labelled(F), labelled(K)], pd.Index(["a", "b"], name="well")).T
    data = model("apply", labelled(K), wells, outputs=["flows", "flux"], **KEYS).to_xarray()
    assert data.u.dims == ("well", "y", "x") and data.flux_1.dims == ("well", "y", "x_face")
    assert error(data.u.sel(well="a").values, greenop.solve(K, F, **KEYS).u) < 1e-8


@pytest.mark.parametrize(
    ("eta", "keys", "cause"),
    [
        (labelled(K), {"reaction": labelled(F).assign_coords(x=X + 90)}, "'x' from 500105"),
        (labelled(K), {"boundary": {"left": labelled(F)[0]}}, "the axis 'x'"),
        (labelled(K).to_dataframe("k").reset_index(), {}, "pivot"),
        (labelled(K).to_series(), {}, "unstack"),
        (pd.DataFrame(K, list("abcde")), {"reaction": pd.DataFrame(F, list("abcdz"))}, "'z'"),
    ],
)
def test_labels_that_do_not_fit_are_refused(eta, keys, cause):
    with pytest.raises(InvalidValue, match=cause):
        greenop.solve(eta, 1, **KEYS | keys)


@pytest.mark.parametrize(
    ("eta", "keys", "cause"),
    [
        (labelled(K), {"widths": None}, r"widths=\[30, 30\]"),
        (labelled(K).assign_coords(x=[0, 1, 3, 7, 9]), {"widths": None}, "not evenly spaced"),
        (labelled(K).T, {"boundary": {"left": 1}}, "x as its first axis"),
        (labelled(K), {"reaction": xr.DataArray(F, dims=["a", "b"])}, "the axis 'b'"),
        (pd.DataFrame(K[:, :2], columns=["depth", "k"]), {}, "different quantities"),
    ],
)
def test_labels_that_are_not_used_are_a_warning(eta, keys, cause):
    with pytest.warns(GreenopWarning, match=cause):
        assert greenop.solve(eta, 1, **KEYS | keys).warnings


def test_pandas_is_lined_up_by_its_index_and_plain_arrays_get_centres():
    eta, f = (labelled(values).to_pandas() for values in (K, F))
    result = greenop.solve(eta, f.T.sample(frac=1, random_state=1), **KEYS)
    plain = greenop.solve(pd.DataFrame(K), F, **KEYS)
    assert error(result.u, plain.u) < 1e-8 and not result.warnings + plain.warnings
    assert greenop.solve(K, F, **KEYS).to_xarray().x.values.tolist() == [15, 45, 75, 105, 135]


def test_an_operator_lines_up_its_sources(model):
    operator = model("operator", labelled(K), boundary="dirichlet", widths=30)
    assert np.array_equal(operator @ labelled(F).T, operator @ F)

"""Every format that is not a table, and writing."""

import gzip
import json
import os
import re
import stat
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import io, sparse

from greenop import InvalidValue, LimitExceeded
from greenop.files import Ambiguous, read, write
from greenop.toolkit import quote
from greenop_app.files import read_array, split_name
from greenop_client import decode_array, encode_array
from greenop_training import Dataset, load_recipe
from support import ROOT, run, saved

TABLE = np.array([[1.5, 2.25, 3.0], [0.125, 100.0, 6.5]])
FRAME = pd.DataFrame(TABLE)
VOLUME = np.arange(60.0).reshape(3, 4, 5) ** 2 + 0.5
LABELS = (np.random.default_rng(0).random((3, 4, 5)) < 0.5).astype(np.uint8) * 255


def same(field, expected):
    return np.array_equal(field.values, expected)


def words(array, each_line=4):
    flat = [f"{x:g}" for x in np.ravel(array)]
    return "".join(" ".join(flat[k : k + each_line]) + "\n" for k in range(0, len(flat), each_line))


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
        "a.h5": "':other'.*':rock/k'",
        "a.npz:z": "no array 'z'",
        "pickle.npy": "Python objects",
        "cut.npz": "zip",
        "none.csv": "No such file",
    }.items():
        with pytest.raises(InvalidValue, match=words):
            read_array(*split_name(f"{tmp_path}/{name}"))


def test_compressed_files_are_known_by_their_content(tmp_path):
    for suffix in ("gz", "bz2", "xz", "zip"):
        FRAME.to_csv(tmp_path / f"a.csv.{suffix}")
        assert same(read((tmp_path / f"a.csv.{suffix}").rename(tmp_path / "a.dat")), TABLE)


def packed_netcdf(path, values, classic):
    """As xarray writes int16 with a scale, an offset and a fill value."""
    stored = np.where(np.isnan(values), -999, np.round((values - 50) / 0.125)).astype("i2")
    facts = {"scale_factor": 0.125, "add_offset": 50.0, "_FillValue": np.int16(-999)}
    axes = {f"axis{k}": 10.0 * (k + 1) * np.arange(n) for k, n in enumerate(values.shape)}
    with io.netcdf_file(path, "w") if classic else h5py.File(path, "w") as file:
        for name, places in axes.items():
            if classic:
                file.createDimension(name, len(places))
                file.createVariable(name, "d", [name])[:] = places
            else:
                file.create_dataset(name, data=places).make_scale(name)
        for name in ("eta", "f", "u") if values.ndim > 2 else ("k",):
            if classic:
                file.createVariable(name, "h", list(axes))[:] = stored
                file.variables[name]._attributes.update(facts)
            else:
                file.create_dataset(name, data=stored).attrs.update(facts)
                for dimension, axis in zip(file[name].dims, axes, strict=True):
                    dimension.attach_scale(file[axis])
    return path


@pytest.mark.parametrize("classic", [True, False])
def test_netcdf_is_unpacked_and_its_fill_value_is_missing(tmp_path, classic):
    field = read(packed_netcdf(tmp_path / "a.nc", TABLE, classic))
    assert same(field, TABLE) and field.widths == (10, 20)
    path = packed_netcdf(tmp_path / "b.nc", np.where(TABLE == 100, np.nan, TABLE), classic)
    with pytest.raises(InvalidValue, match=r"no value at \[1\]\[1\], which is the file's fill"):
        read(path)
    assert same(read(path, missing="inactive"), np.where(TABLE == 100, 0, TABLE))


@pytest.mark.parametrize("classic", [True, False])
@pytest.mark.parametrize("memory", [0, 1 << 30])
def test_training_data_is_unpacked_too(tmp_path, classic, memory):
    cases = np.where(VOLUME == 2500.5, np.nan, VOLUME)
    with Dataset(packed_netcdf(tmp_path / "d.nc", cases, classic), memory) as data:
        assert np.array_equal(data.eta(1), VOLUME[1])
        with pytest.raises(InvalidValue, match=r"nan at eta\[2\]\[2\]\[0\]"):
            data.check_values()


def test_hdf5_links_default_fills_and_octave(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data/k"], file["eta"] = TABLE, h5py.SoftLink("/data/k")
        file["data/loop"] = h5py.SoftLink("/data")
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["far"] = h5py.ExternalLink("a.h5", "data/k")
    with h5py.File(tmp_path / "octave.h5", "w") as file:
        file["k/type"], file["k/value"] = np.bytes_("matrix"), TABLE.T
        file["k"].attrs["OCTAVE_NEW_FORMAT"] = 1
    for name in ("a.h5", "a.h5:eta", "a.h5:/data/k", "b.h5", "octave.h5:k"):
        assert same(read(f"{tmp_path}/{name}"), TABLE), name
    with h5py.File(tmp_path / "masked.nc", "w") as file:
        file["k"], file.attrs["_NCProperties"] = np.float32([1, 9.96921e36]), "version=2"
    with pytest.raises(InvalidValue, match=r"no value at \[1\]"):
        read(tmp_path / "masked.nc")


def test_matlab_structs(tmp_path):
    io.savemat(tmp_path / "a.mat", {"rock": {"perm": TABLE, "name": "sand"}, "dx": 2.0})
    assert same(read(tmp_path / "a.mat"), TABLE) and same(
        read(tmp_path / "a.mat", "rock.perm"), TABLE
    )
    io.savemat(tmp_path / "b.mat", {"rock": {"perm": TABLE, "poro": TABLE}, "k": TABLE})
    with pytest.raises(Ambiguous, match=r"rock\.perm.*rock\.poro.*:k"):
        read(tmp_path / "b.mat")


def test_octave_text(tmp_path):
    def variable(name, kind, facts, body):
        return (
            f"# name: {name}\n# type: {kind}\n" + "".join(f"# {x}\n" for x in facts) + body + "\n\n"
        )

    sides = ["rows: 2", "columns: 3"]
    entries = [(i + 1, j + 1, TABLE[i, j]) for j in range(3) for i in range(2)]
    path = saved(
        tmp_path,
        "# Created by Octave 7.3.0\n"
        + variable("s", "scalar struct", ["ndims: 2"], " 1 1\n# length: 2")
        + variable("t", "sq_string", ["elements: 1", "length: 2"], "12")
        + variable("k", "matrix", sides, words(TABLE, 3))
        + variable("S", "sparse matrix", ["nnz: 6", *sides], words(entries, 3))
        + variable("v", "matrix", ["ndims: 3"], " 3 4 5\n" + words(VOLUME.T, 1)),
        "a.mat",
    )
    for name, expected in {"s.k": TABLE, "S": TABLE, "v": VOLUME}.items():
        assert same(read(path, name), expected)
    with pytest.raises(Ambiguous, match="several arrays"):
        read(path)


ESRI = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 50\nNODATA_value -1\n"
GRDECL = "-- made by hand\nSPECGRID\n5 4 3 1 F /\nGRIDUNIT\n'METRES' /\nNOECHO\n"
GRDECL += "PINCH\n/\nMAPUNITS -- Generated : by hand\n METRES /\nMINPORV\n0.1 /\n"
VTK = "# vtk DataFile Version 3.0\nk\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 5 4 3\n"


@pytest.mark.parametrize(
    ("head", "field", "tail", "widths"),
    [
        (ESRI, TABLE, "", (50, 50)),
        ("north: 4\nsouth: 0\neast: 9\nwest: 0\nrows: 2\ncols: 3\n", TABLE, "", (2, 3)),
        ("SGSIM\n1 5 4 3 .5 .5 .5 1. 2. 3. 1\nvalue\n", VOLUME, "", (3, 2, 1)),
        ("grid (3x2x1)\n1\nk\n", TABLE, "", None),
        (GRDECL + "DX\n60*1 /\nDY\n60*2 /\nDZ\n60*3 /\nPERMX -- mD\n", VOLUME, "/\n", (3, 2, 1)),
        (VTK + "SPACING 1 2 3\nPOINT_DATA 60\nSCALARS k float\n", VOLUME, "", (3, 2, 1)),
    ],
)
def test_a_grid_format_has_the_shape_that_it_states(tmp_path, head, field, tail, widths):
    found = read(saved(tmp_path, head + words(field, 1) + tail))
    assert same(found, field) and found.widths == widths
    for count in (-1, 1):
        spoilt = words(np.resize(field, field.size + count), 1)
        with pytest.raises(InvalidValue, match="but holds"):
            read(saved(tmp_path, head + spoilt + tail))


def test_grid_formats_mark_missing_and_inactive_cells(tmp_path):
    for text in (ESRI + "1 2 3 4 -1 6", "t\n1 3 2 1\nk\n1\n2\n3\n4\n-999\n6"):
        with pytest.raises(InvalidValue, match=r"no value at \[1\]\[1\]"):
            read(saved(tmp_path, text))
    text = GRDECL + "ACTNUM\n59*1 0 /\nPERMX\n20*1.5 2.5D0\n39*4/\nCOPY\nPERMX PERMY /\n/\n"
    assert read(saved(tmp_path, text)).values.ravel().tolist() == [1.5] * 20 + [2.5] + [4] * 38 + [
        0
    ]
    assert read(saved(tmp_path, "PERMX\n3*1 3*2 /"), shape="2,3").values.tolist() == [
        [1] * 3,
        [2] * 3,
    ]
    for more, cause in [("MULTIPLY\n'PERMX' 2 /\n/", "MULTIPLY"), ("INCLUDE\n'a' /", "INCLUDE")]:
        with pytest.raises(InvalidValue, match=cause):
            read(saved(tmp_path, text + more))


def test_images_stacks_and_phases(tmp_path):
    expected, slices = np.where(LABELS, 12, 0.5), [Image.fromarray(part) for part in LABELS]
    tifffile.imwrite(tmp_path / "plain.tif", LABELS, photometric="minisblack", compression="zlib")
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 3}
    tifffile.imwrite(tmp_path / "ij.tif", LABELS, imagej=True, resolution=(2, 4), metadata=metadata)
    slices[0].save(
        tmp_path / "lzw.tif", save_all=True, append_images=slices[1:], compression="tiff_lzw"
    )
    (tmp_path / "scan").mkdir()
    for k, (image, mode) in enumerate(zip(slices, ("L", "RGB", "P"), strict=True), start=9):
        image.convert(mode).save(tmp_path / f"scan/slice{k}.png")
    for name in ("plain.tif", "ij.tif", "lzw.tif", "scan"):
        for phases in ({0: 0.5, 255: 12}, "0..89=0.5,other=12", "0-89=0.5,90..=12"):
            assert same(read(tmp_path / name, phases=phases), expected), name
    assert read(tmp_path / "ij.tif").widths == (3, 0.25, 0.5)
    with pytest.raises(InvalidValue, match="no phase: 255"):
        read(tmp_path / "ij.tif", phases={0: 1})
    with pytest.raises(InvalidValue, match="overlap"):
        read(tmp_path / "ij.tif", phases="0..100=1,100..255=2")
    (tmp_path / "scan/slice10.png").unlink()
    with pytest.raises(InvalidValue, match="slice 10"):
        read(tmp_path / "scan")


def test_colours_nodata_and_cut_off_stacks(tmp_path):
    Image.fromarray(LABELS[0][..., None] * np.uint8([1, 0, 0])).save(tmp_path / "red.png")
    with pytest.raises(InvalidValue, match="in colour: #000000, #ff0000"):
        read(tmp_path / "red.png")
    assert same(read(tmp_path / "red.png", phases="#FF0000=1,other=0"), LABELS[0] > 0)
    tifffile.imwrite(tmp_path / "geo.tif", TABLE, extratags=[(42113, "s", 0, "100", True)])
    with pytest.raises(InvalidValue, match=r"no value at \[1\]\[1\]"):
        read(tmp_path / "geo.tif")
    for options in ({"imagej": True}, {"metadata": None}, {}):
        tifffile.imwrite(tmp_path / "a.tif", np.ones((9, 40, 40), np.uint8), **options)
        with pytest.raises(InvalidValue):
            read(saved(tmp_path, (tmp_path / "a.tif").read_bytes()[:9000]))


def test_raw_volumes(tmp_path):
    for dtype in ("u1", "<u2", ">u2", "<f4", ">f4", "<f8", "<i4"):
        assert same(read(saved(tmp_path, LABELS.astype(dtype).tobytes()), shape="3x4x5"), LABELS)
    path = saved(tmp_path, (VOLUME.astype(int) + 300).astype(">u2").tobytes(), "scan.raw")
    with pytest.raises(Ambiguous, match="dtype=uint16be"):
        read(path, shape=(3, 4, 5))
    assert same(read(f"{path}:shape=3,4,5:dtype=uint16be"), VOLUME.astype(int) + 300)
    for options, cause in [({}, "shape=Z,Y,X"), ({"shape": (3, 4, 6)}, "120 bytes")]:
        with pytest.raises(InvalidValue, match=cause):
            read(path, **options)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\xff\xd8\xff\xe0\0\x10JFIF", "JPEG"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", ".xls"),
        (gzip.compress(b"X\n\0\0\0\x03\0\x04", mtime=0), "R's own"),
        (b"%%MatrixMarket matrix array real general\n2 1\n1.5\n2.5\n", "Matrix Market"),
        (b"DSAA\n2 2\n0 1\n0 1\n1 4\n1 2\n3 4\n", "Surfer"),
        (b"P2\n2 2\n255\n1 2\n3 4\n", "Netpbm"),
        (b"~Version\nVERS. 2.0\n~A\n1.5 2.5\n", "LAS"),
        (b"\x80\x04\x95\x05\0\0\0", "pickle"),
    ],
)
def test_other_formats_are_refused_by_name(tmp_path, content, name):
    with pytest.raises(InvalidValue, match=name):
        read(saved(tmp_path, content))


def test_bytes_after_an_array_are_not_passed_over(tmp_path):
    with (tmp_path / "two.npy").open("wb") as file:
        np.save(file, TABLE), np.save(file, TABLE)
    with pytest.raises(InvalidValue, match="after its array"):
        read(tmp_path / "two.npy")


def test_a_declared_size_is_refused_before_loading(tmp_path):
    side = 10**6  # loading any of these would take terabytes
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("k", (side, side), "f8", chunks=(8, 8))[0, 0] = 1
    io.savemat(tmp_path / "a.mat", {"k": sparse.csc_array((side, 10**5))})
    io.savemat(tmp_path / "b.mat", {"s": {"k": sparse.csc_array((side, 10**5))}})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("k.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(file, header)
    saved(tmp_path, f"ncols {side}\nnrows {side}\ncellsize 1\n1 2", "a.asc")
    saved(tmp_path, f"PERMX\n{side**2}*1 /", "a.inc")
    for path in list(tmp_path.iterdir()):
        with pytest.raises(LimitExceeded, match=r"the limit is .* memory"):
            read(path)
    with pytest.raises(LimitExceeded, match="too large"):
        read(saved(tmp_path, gzip.compress(b"1 " * 10**6)), most=10)


@settings(max_examples=120)
@given(
    seed=st.integers(0, 10**6),
    shape=st.lists(st.integers(1, 5), min_size=1, max_size=3),
    suffix=st.sampled_from([".npy", ".npz", ".csv", ".mat", ".h5", ".nc", ".tif", ".vtk"]),
    is_even=st.booleans(),
)
def test_random_fields_come_back_from_every_writer(tmp_path_factory, seed, shape, suffix, is_even):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / f"u{suffix}"
    shape = shape[:2] if suffix == ".csv" else shape
    field = rng.normal(size=shape) * 10.0 ** rng.integers(-60, 60)
    widths = [rng.uniform(1, 2, () if is_even else n) for n in shape]
    write(path, field, widths=widths, facts={"method": "classical", "warnings": "é"})
    # A TIFF has no axes of length 1, and holds float32. Nothing marks a CSV's first row as data.
    said = {".tif": {"shape": shape}, ".csv": {"header": False, "index": False}}.get(suffix, {})
    found = read(path, "u" if suffix == ".mat" else None, ndim=len(shape), **said)
    np.testing.assert_allclose(found.values, field, 1e-7 * (suffix == ".tif"))
    if is_even and suffix in (".nc", ".vtk") and min(shape) > 1:
        assert found.widths == pytest.approx(np.array(widths))


def test_writing_keeps_the_other_variables(tmp_path):
    np.savez(tmp_path / "a.npz", k=TABLE, u=0, flux_0=0)
    io.savemat(tmp_path / "a.mat", {"rock": {"k": TABLE}, "u": 0}, do_compression=True)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["rock/k"], file["u"], file.attrs["note"] = TABLE, 0, "kept"
    with h5py.File(tmp_path / "b.mat", "w", userblock_size=512) as file:
        file.create_dataset("k", data=TABLE.T).attrs["MATLAB_class"] = np.bytes_("double")
    for name, other in {"a.npz": "k", "a.mat": "rock.k", "a.h5": "rock/k", "b.mat": "k"}.items():
        write(tmp_path / name, VOLUME)
        assert same(read(tmp_path / name, other), TABLE) and same(
            read(tmp_path / name, "u"), VOLUME
        )
    assert set(np.load(tmp_path / "a.npz")) == {"k", "u"}
    with h5py.File(tmp_path / "a.h5") as file:
        assert file.attrs["note"] == "kept"
    octave = "# name: k\n# type: scalar\n1.5\n"
    for path in (packed_netcdf(tmp_path / "a.nc", TABLE, True), saved(tmp_path, octave, "c.mat")):
        with pytest.raises(InvalidValue, match=r"also holds.*'k'"):
            write(path, VOLUME)


def test_writing_keeps_the_mode_and_the_link(tmp_path):
    target, link = saved(tmp_path, "old", "real.dat"), tmp_path / "u.npy"
    target.chmod(0o640)
    link.symlink_to(target.name)
    write(link, TABLE)
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o640
    assert same(read(target), TABLE)
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write(pipe, TABLE)
    assert pipe.is_fifo() and os.read(reader, 3) == b"1.5"
    os.close(reader)


def test_a_write_that_fails_part_way_leaves_the_old_file(tmp_path):
    for suffix in (".npy", ".npz", ".csv", ".mat", ".h5", ".nc", ".tif", ".vtk"):
        write(tmp_path / f"u{suffix}", TABLE)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    script = """
import pathlib, resource, sys, numpy, greenop.files
from greenop.toolkit import atomic_path
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    for limit in (1024, path.stat().st_size + 100):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
        try:
            greenop.files.write(path, numpy.ones((20, 20)))
        except OSError as error:
            print(error)
try:
    with atomic_path(path) as scratch, greenop.files.writing_hdf5(scratch) as file:
        file["u"] = numpy.ones(1000)
except OSError as error:
    print(error)
"""
    printed = run(sys.executable, "-B", "-c", script, tmp_path)
    assert printed.count(f"File too large: '{tmp_path}/u.") == 2 * len(before) + 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


RECIPE = (ROOT / "training/greenop_training/recipes/divergence-1d-paper.toml").read_text()


@pytest.mark.parametrize(
    ("pattern", "mistake", "cause"),
    [
        ("periodic = true", 'periodic = "false"', "architecture.periodic is 'false'"),
        (r"\[data\]", "[dat]", "'dat' is unknown"),
        (r"\nsteps =", "\nstep =", "'schedule.step' is unknown"),
        (r"\ncount = .*", "\ncount = -5", "data.count is -5"),
        (r"\npadded = .*", "", "architecture.padded is missing"),
    ],
)
def test_recipes_are_checked(tmp_path, pattern, mistake, cause):
    with pytest.raises(InvalidValue, match=re.escape(cause)):
        load_recipe(saved(tmp_path, re.sub(pattern, mistake, RECIPE), "a.toml"))
    marked = saved(tmp_path, RECIPE.encode("utf-8-sig"), "b.toml")
    assert load_recipe(marked) == load_recipe("divergence-1d-paper")


def test_names_keep_their_script_but_cannot_drive_a_terminal():
    assert quote("κ пласт 渗透率\x1b[2J\n\u202e") == r"'κ пласт 渗透率\x1b[2J\n\u202e'"


def test_the_playground_reads_with_the_same_reader(http, tmp_path):
    def post(content, **query):
        return http.post("/read", content=content, params=query)

    reply = post(LABELS.tobytes(), suffix="raw", shape="3,4,5", phases="0=1,255=2").json()
    assert np.array_equal(decode_array(reply["array"]), 1 + (LABELS > 0))
    assert reply["report"][0] == "raw uint8, 3 x 4 x 5 values from 1 to 2."
    refusal = post(b"850;2.191\n6.339;2.470\n")
    assert refusal.status_code == 422 and refusal.json()["error"]["message"].startswith("The file")
    options = refusal.json()["error"]["choices"][1]["options"]
    reply = post(b"850;2.191\n6.339;2.470\n", options=options).json()
    assert decode_array(reply["array"])[0, 1] == 2191
    write(tmp_path / "a.h5", TABLE)
    assert "server does not open" in post((tmp_path / "a.h5").read_bytes()).text
    assert post(b"1", options="shape=x").status_code == 422
    assert post(f"PERMX\n{10**12}*1 /").status_code == 413

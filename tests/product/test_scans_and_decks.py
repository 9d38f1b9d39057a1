"""The forms that real rasters, scans, decks and sheets take."""

import datetime
import io
import struct
import tracemalloc
import warnings

import numpy as np
import openpyxl
import pytest
import tifffile
from PIL import Image

from greenop import GreenopWarning, InvalidValue, effective
from greenop.files import Ambiguous, read
from support import saved

WHOLE = np.random.default_rng(0).integers(1, 100, (6, 7)).astype(np.uint8)
REAL = WHOLE / 16 + 0.5
STACK = np.stack([WHOLE + k for k in range(7)])
GREY = {"photometric": "minisblack"}


def tiff(tmp_path, pixels, **options):
    """Without the note of the array's shape that only tifffile writes."""
    tifffile.imwrite(tmp_path / "a.tif", pixels, **{"metadata": None} | options)
    return tmp_path / "a.tif"


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return read(*arguments, **options)


def words(values):
    return " ".join(f"{x:.10g}" for x in np.ravel(values))


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (WHOLE.astype("i2") * 99, {"byteorder": ">", "compression": "lzw"}),
        (REAL, {"compression": "lzw", "tile": (16, 16)}),
        (REAL.astype("f4"), {"compression": "zlib", "predictor": True}),
        (REAL, {"compression": "zstd", "bigtiff": True}),
        (REAL.astype("f4"), {"compression": "lerc"}),
        (WHOLE % 4, {"bitspersample": 2}),
    ],
)
def test_a_tiff_gives_its_stored_values_in_any_codec(tmp_path, pixels, options):
    assert np.array_equal(quietly(tiff(tmp_path, pixels, **options)).values, pixels)


def test_fax_codes_and_an_orientation(tmp_path):
    Image.fromarray(WHOLE > 50).save(tmp_path / "a.tif", compression="group4")
    assert np.array_equal(read(tmp_path / "a.tif").values, WHOLE > 50)
    path = tiff(tmp_path, WHOLE, compression="lzw", extratags=[(274, "H", 1, 4, True)])
    with pytest.warns(GreenopWarning, match="Rows are as stored"):
        assert np.array_equal(read(path).values, WHOLE)


def test_lerc_cannot_tell_zero_from_no_data(tmp_path):
    with pytest.warns(GreenopWarning, match="zeros may be NaN"):
        read(tiff(tmp_path, REAL * (WHOLE > 9), compression="lerc"))


def test_an_old_imagej_stack_has_no_compression_tag(tmp_path):
    data = tiff(tmp_path, STACK, imagej=True, metadata={"axes": "ZYX"}).read_bytes()
    tag = struct.pack("<HHI", 259, 3, 1)
    assert tag in data
    path = saved(tmp_path, data.replace(tag, struct.pack("<HHI", 260, 3, 1)), "b.tif")
    assert np.array_equal(read(path).values, STACK)


def test_pages_keep_their_order_whatever_their_tags(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for k, page in enumerate(STACK):
            shade, codec = ("minisblack", "miniswhite")[k % 2], "lzw" if k == 3 else None
            file.write(page, photometric=shade, compression=codec, metadata=None)
    assert np.array_equal(read(tmp_path / "a.tif").values, STACK)


@pytest.mark.parametrize("count", [2, 3, 5])
@pytest.mark.parametrize("layout", ["contig", "separate"])
def test_bands_are_neither_dropped_nor_an_axis(tmp_path, count, layout):
    bands = np.stack([REAL * (k + 1) for k in range(count)], -1 if layout == "contig" else 0)
    names = '<Item name="DESCRIPTION" sample="1" role="description">ky</Item>'
    path = tiff(tmp_path, bands, planarconfig=layout, extratags=[(42112, "s", 0, names)], **GREY)
    with pytest.raises(Ambiguous, match="several bands"):
        read(path)
    for name in ("2", "ky"):
        assert np.array_equal(read(path, name).values, 2 * REAL)
    assert read(path, "all").shape == (count, *REAL.shape)


def test_channels_and_grey_in_three_bands(tmp_path):
    path = tiff(tmp_path, np.stack([WHOLE] * 3), photometric="rgb", planarconfig="separate")
    assert np.array_equal(read(path).values, WHOLE)
    path = tiff(tmp_path, np.stack([STACK, 2 * STACK], 1), imagej=True, metadata={"axes": "ZCYX"})
    assert np.array_equal(read(path, "2").values, 2 * STACK)


def test_masks_and_marks_make_cells_missing_unless_they_are_disowned(tmp_path):
    hidden = WHOLE[0, 0] == WHOLE
    with tifffile.TiffWriter(tmp_path / "mask.tif") as file:
        file.write(WHOLE, metadata=None)
        file.write(~hidden, photometric="mask", subfiletype=4, metadata=None)
    Image.fromarray(WHOLE).save(tmp_path / "a.png", transparency=int(WHOLE[0, 0]))
    marked = tiff(tmp_path, WHOLE, extratags=[(42113, "s", 0, str(WHOLE[0, 0]))])
    text = f"ncols 7\nnrows 6\ncellsize 1\nNODATA_value {WHOLE[0, 0]}\n{words(WHOLE)}"
    for path in (tmp_path / "mask.tif", tmp_path / "a.png", marked, saved(tmp_path, text)):
        with pytest.raises(InvalidValue, match=r"no value at \[0\]\[0\]"):
            read(path)
        assert np.array_equal(read(path, missing=0.5).values, np.where(hidden, 0.5, WHOLE))
        assert np.array_equal(read(path, nodata="none").values, WHOLE)


def test_slices_of_several_bit_depths_are_refused(tmp_path):
    Image.fromarray(WHOLE > 50).save(tmp_path / "s0.png")
    Image.fromarray(WHOLE).save(tmp_path / "s1.png")
    with pytest.raises(InvalidValue, match=r"s1\.png.*bit depth"):
        read(tmp_path)


def test_ome_states_a_cell_size(tmp_path):
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 2, "PhysicalSizeZ": 3}
    path = tiff(tmp_path, STACK, ome=True, metadata={"axes": "ZYX", **sizes})
    assert read(path).widths == (3, 2, 0.5)


def test_a_damaged_file_never_shows_a_librarys_own_error(tmp_path):
    picture = io.BytesIO()
    Image.fromarray(WHOLE).save(picture, "png")
    rng = np.random.default_rng(0)
    for whole in (tiff(tmp_path, STACK, compression="lzw").read_bytes(), picture.getvalue()):
        for _ in range(60):
            data = bytearray(whole[: rng.integers(len(whole) // 2, 2 * len(whole))])
            data[rng.integers(8, min(len(data), 200))] = rng.integers(256)
            try:
                read(saved(tmp_path, bytes(data), "b.tif"), most=10**6)
            except InvalidValue as error:
                assert error.__cause__ is None or error.message.endswith("Save it again.")
            except ValueError as error:
                assert "the limit is" in str(error)


def test_a_scan_stays_in_its_own_type(tmp_path):
    scan = np.resize(STACK, (64, 256, 256))
    path = tiff(tmp_path, scan, **GREY)
    read(path)
    tracemalloc.start()
    pores = read(path, phases="0..50=1,other=0")
    assert pores.ndim == 3 and "64 x 256 x 256 values from 0 to 1" in str(pores)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert pores.compact.dtype == np.uint8 and peak < 4 * scan.size
    assert pores.values.dtype == np.float64 and np.array_equal(pores.values, scan <= 50)


@pytest.mark.parametrize("title", ["7 6 1", "7 6 1 1.0 1.0 1.0 0 0 0", "run 2: nx=7, ny=6", "7x6"])
def test_gslib_with_its_sides_as_the_title(tmp_path, title):
    text = "\n1\nperm\n" + words(REAL).replace(" ", "\n")
    assert np.array_equal(read(saved(tmp_path, title + text)).values, REAL)
    with pytest.raises(InvalidValue, match="cut off"):
        read(saved(tmp_path, "7 6 2" + text))


def test_vtk_with_bytes_as_colours_and_other_arrays(tmp_path):
    head = "# vtk DataFile Version 5.1\nk\n{}\nDATASET STRUCTURED_POINTS\nDIMENSIONS 8 7 1\n"
    head += "SPACING 1 2 1\nORIGIN 0 0 0\nCELL_DATA 42\nCOLOR_SCALARS rock%20type 1\n"
    rest = b"\nTENSORS stress float\n" + bytes(42 * 36) + b"\n"
    for body in (
        head.format("BINARY").encode() + WHOLE.tobytes() + rest,
        head.format("ASCII") + words(WHOLE / 255) + "\nGLOBAL_IDS n vtkIdType\n" + words(WHOLE),
    ):
        field = read(saved(tmp_path, body), "rock type")
        assert np.array_equal(field.values, WHOLE) and field.widths == (2, 1)


LAYERS = "DIMENS\n3 2 2 /\nPERMX\n6*1 6*4 /\n"


def corner_points(x=(0, 1, 3, 6), turn=0.0, tilt=0.0, throw=0.0, levels=(0, 1, 1, 4)):
    places = (np.add.outer(1j * np.array([0, 2, 4]), x).ravel()) * np.exp(1j * turn) + 5e5
    pillars = [(p.real, p.imag, 0, p.real + tilt, p.imag, 9) for p in places]
    depths = np.repeat(np.array(levels, float), 24).reshape(4, 4, 6) + throw * (np.arange(6) > 3)
    return f"COORD\n{words(pillars)} /\nZCORN\n{words(depths)} /\n"


@pytest.mark.parametrize(
    "geometry",
    [
        corner_points(),
        corner_points(turn=0.5),
        "DX\n1 2 3 1 2 3 /\nDY\n12*2 /\nDZ\n6*1 6*3 /\nTOPS\n6*900 /\nNTG\n12*1 /\n",
        "DXV\n1 2 3 /\nDYV\n2*2 /\nDZV\n1 3 /\n",
    ],
)
def test_a_deck_of_boxes_is_solved_in_its_own_geometry(tmp_path, geometry):
    field = quietly(saved(tmp_path, LAYERS + geometry), "PERMX")
    assert np.hstack(field.widths) == pytest.approx([1, 3, 2, 1, 2, 3], 1e-3)
    # The harmonic mean across the layers, and the arithmetic one along them, by thickness.
    assert effective(field, tol=1e-6).conductivity == pytest.approx([16 / 7, 3.25, 3.25], 1e-5)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (corner_points(tilt=1), "geometry"),
        (corner_points(throw=0.5), "geometry"),
        (corner_points(levels=(0, 1, 2, 4)), "geometry"),
        (corner_points(levels=(0, 0, 0, 4)), "geometry"),
        ("DX\n12*1 /\nDY\n12*1 /\nDZ\n3*1 9*2 /\n", "geometry"),
        ("DX\n12*1 /\nDY\n12*1 /\nDZ\n12*1 /\nTOPS\n3*0 3*5 /\n", "geometry"),
        ("EQUALS\nDZ 5 1 3 1 2 1 1 /\n/\n", "geometry"),
        ("FAULTS\n'F' 1 1 1 2 1 2 X /\n/\nMULTFLT\nF 0 /\n/\n", "MULTFLT"),
        ("NTG\n12*0.5 /\n", "NTG"),
        ("MULTZ\n6*0 6*1 /\n", "MULTZ"),
        ("EDIT\nMULTIPLY\nTRANZ 0.1 /\n/\n", "TRANZ"),
        ("PERMZ\n12*0.1 /\n", "PERMZ"),
        ("NNC\n1 1 1 3 2 2 5.0 /\n/\n", "NNC"),
    ],
)
def test_what_a_deck_holds_beyond_its_values_is_a_warning(tmp_path, more, cause):
    with pytest.warns(GreenopWarning, match=cause):
        field = read(saved(tmp_path, LAYERS + more), "PERMX")
    assert cause in effective(field).warnings[0]


def test_a_whole_deck_and_a_lone_keyword(tmp_path):
    text = "RUNSPEC\nOIL\nSTART\n1 'JAN' 2015 /\nGRID\n" + LAYERS + "PROPS\nPVTO\n0.1 20 1 1 /\n"
    text += "0.2 30 1 1\n90 1 1 /\n/\nINCLUDE\n'a' /\nSCHEDULE\nWELSPECS\nP1 G 1 1 9 OIL /\n/\nEND"
    assert quietly(saved(tmp_path, text)).values.ravel().tolist() == [1] * 6 + [4] * 6
    assert read(saved(tmp_path, "ACTNUM\n11*1 0 /")).values.tolist() == [1] * 11 + [0]


def workbook(tmp_path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    return tmp_path / "a.xlsx"


@pytest.mark.parametrize("place", [0, 2, 4])
@pytest.mark.parametrize("header", [[], ["k"]])
def test_a_value_that_became_a_date_is_refused(tmp_path, place, header):
    for date in (datetime.datetime(2024, 5, 1), "01. Mai", "May-01", "1/5/2024"):
        cells = [*header, *[2.25] * place, date, *[3.5] * (4 - place)]
        for path in (
            workbook(tmp_path, [[cell] for cell in cells]),
            saved(tmp_path, "\n".join(map(str, cells))),
        ):
            with pytest.raises(InvalidValue, match=f"line {len(header) + place + 1}, column 1"):
                read(path)


@pytest.mark.parametrize("length", [3, 5, 9])
def test_a_column_is_found_beside_another_table(tmp_path, length):
    log = [["depth", "perm"], *([1000 + k, k * k + 0.5] for k in range(6)), *[[None] * 2] * 3]
    side = [["share", "value"], *([k / 10, 20 + k] for k in range(length)), *[[None] * 2] * 9]
    for turn in (1, -1):
        rows = [[*a, None, None, *b] for a, b in zip(*[log, side][::turn], strict=False)]
        assert read(workbook(tmp_path, rows), "perm").values.tolist() == [
            k * k + 0.5 for k in range(6)
        ]


def test_a_long_table_with_paraviews_names_and_a_lost_row(tmp_path):
    rows = [f"{REAL[i, j]},{25 + 50 * j},{5 + 10 * i},0" for i, j in np.ndindex(6, 7) if i != 2]
    path = saved(tmp_path, "\n".join(["k,Points:0,Points:1,Points:2", *rows]))
    with pytest.raises(InvalidValue, match=r"no row for the cell at \(25, 25"):
        read(path, "k")
    field = read(path, "k", missing=1)
    assert np.array_equal(field.values, np.where(np.arange(6)[:, None] == 2, 1, REAL))
    with pytest.warns(GreenopWarning, match="not evenly spaced"):
        assert read(path, "k", blank="skip").shape == (5, 7)

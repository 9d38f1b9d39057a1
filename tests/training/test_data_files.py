"""Users' files as they are: names, axes, kinds of value, and what the values tell."""

import os

import h5py
import numpy as np
import pytest
import torch
from scipy import fft, io

from benchmarks.simulators import simulate
from greenop import InvalidValue
from greenop_training import Dataset
from greenop_training._axes import Reading

N = 30


def smooth(*lead, grid=(12, 10), seed=0):
    """Fields that are smooth along the grid, and unrelated along every other axis."""
    noise = np.random.default_rng([seed, *lead]).standard_normal((*lead, *grid))
    waves = sum(k**2 for k in np.indices(grid))
    return fft.idctn(noise * np.exp(-waves / 6), axes=range(-len(grid), 0), norm="ortho")


@pytest.fixture
def read(tmp_path):
    def read(arrays, **reading):
        np.savez(tmp_path / "d.npz", **arrays)
        with Dataset(tmp_path / "d.npz", reading=Reading(**reading)) as data:
            data.check_values()
            assert data.notes
            return data

    return read


def names(parts):
    return [part.name for part in parts]


def save_h5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values


def nested(arrays, convert):
    tree = {}
    for name, values in arrays.items():
        group, _, part = name.partition("/")
        tree[group] = tree.get(group, {}) | {part: convert(values)} if part else convert(values)
    return tree


def save_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            if np.iscomplexobj(values):
                values = np.ascontiguousarray(values).view([("real", "f8"), ("imag", "f8")])
            values = values[:, None] if values.ndim == 1 else values
            file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = np.bytes_("double")
        file["eta"].attrs["MATLAB_class"] = np.bytes_("struct")


SAVERS = {
    "d.npz": lambda path, arrays: np.savez(path, **arrays),
    "d.h5": save_h5,
    "d.mat": lambda path, arrays: io.savemat(path, nested(arrays, np.asarray)),
    "d73.mat": save_matlab_73,
    "d.pt": lambda path, arrays: torch.save(nested(arrays, torch.tensor), path),
}


@pytest.mark.parametrize("memory", [0, 1 << 30])
@pytest.mark.parametrize("name", SAVERS)
def test_groups_numbers_booleans_and_complex_values_in_every_format(name, memory, tmp_path):
    f = smooth(N, 4)
    arrays = {"eta/mask": smooth(N) > 0, "eta/rate": np.arange(N) / 7, "f": f, "u": f * (2 + 1j)}
    SAVERS[name](tmp_path / name, arrays)
    with Dataset(tmp_path / name, memory) as data:
        layout, (eta, f, u) = data.layout, data.plain(3)
    assert [(x.name, x.number) for x in layout.eta] == [("mask", False), ("rate", True)]
    assert (layout.u[0].complex, layout.f[0].complex, layout.dependence) == (True, False, "linear")
    assert np.array_equal(eta, [arrays["eta/mask"][3], np.full((12, 10), 3 / 7)])
    assert np.array_equal(f[:, 0] + 1j * f[:, 1], arrays["f"][3])
    assert np.array_equal(u[:, 0] + 1j * u[:, 1], arrays["u"][3])


class Planted:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_pytorch_file_runs_no_code(tmp_path):
    torch.save({"u": torch.ones(3, 3), "f": Planted(tmp_path / "ran")}, tmp_path / "d.pt")
    with pytest.raises(InvalidValue, match="could run code"):
        Dataset(tmp_path / "d.pt")
    assert not (tmp_path / "ran").exists()


def test_flags_name_the_arrays_and_the_rest_are_reported(read):
    arrays = {"coeff": smooth(N), "Kx": smooth(N, seed=1), "sol": smooth(N, seed=2), "t": [1, 2]}
    with pytest.raises(InvalidValue, match=r"has no u.*'coeff'.*--eta"):
        read(arrays)
    data = read(arrays, eta="Kx,coeff", u="sol")
    assert (names(data.layout.eta), data.layout.f) == (["Kx", "coeff"], ())
    assert np.array_equal(data.plain(2)[0][1], arrays["coeff"][2])
    assert "warning: not used: Kx, t." in read(arrays, eta="coeff", u="sol").notes[-1]
    with pytest.raises(InvalidValue, match="add --eta coeff"):
        read({"coeff": smooth(N), "f": smooth(N), "u": smooth(N)})
    with pytest.raises(InvalidValue, match="'real', which is taken"):
        read({"eta": smooth(N), "u/real": smooth(N), "u/imag": smooth(N)})


@pytest.mark.parametrize(
    ("eta", "sources", "reading"),
    [
        ("nxy", "nmcxy", {"channels": "first"}),
        ("nxy", "nmxyc", {"channels": "last"}),
        ("nxy", "ncxy", {"channels": "first"}),
        ("ncxy", "ncxy", {"channels": "first"}),
        ("ncxy", "nmxy", {"channels": "first"}),
        ("nxyc", "nxyc", {"channels": "last"}),
        ("nc", "nmxy", {"channels": "last"}),
        ("n1xy", "nm1xy", {}),
        ("nxy1", "nxy1", {}),
        ("n", "nxy", {}),
        ("1n", "nmx", {}),
        ("n", "nmxy", {"ndim": 2}),
        ("", "nxyz", {"ndim": 3}),
        ("nxyz", "nmxyz", {}),
        ("xyn", "xyn", {}),
        ("xyn", "xymn", {}),
        ("", "xn", {}),
        ("", "xnc", {"channels": "last"}),
    ],
)
def test_each_axis_is_read_as_it_was_meant(read, eta, sources, reading):
    sizes = {"n": N, "m": 4, "c": 2, "x": 12, "y": 10, "z": 11}

    def made(letters):
        order = [k for k in "nmcxyz" if k in letters]
        grid = tuple(sizes[k] for k in order if k in "xyz")
        values = smooth(*(sizes[k] for k in order if k in "nmc"), grid=grid)
        stored = np.einsum(f"{''.join(order)}->{letters.replace('1', '')}", values)
        return values, stored.reshape([sizes.get(k, 1) for k in letters])

    meant, stored = made(sources)
    data = read({"f": stored, "u": stored} | ({"eta": made(eta)[1]} if eta else {}), **reading)
    assert (len(data), data.sources) == (N, 4 if "m" in sources else 1)
    assert data.shape == tuple(sizes[k] for k in "xyz" if k in sources)
    assert names(data.layout.u) == (["0", "1"] if "c" in sources else [None])
    assert len(data.layout.eta) == bool(eta) + ("c" in eta)
    assert np.array_equal(data.plain(5)[2].ravel(), meant[5].ravel())


@pytest.mark.parametrize(
    ("arrays", "question"),
    [
        ({"f": smooth(N, 4), "u": smooth(N, 4)}, "--ndim 2 or --ndim 3"),
        ({"eta": smooth(N), "u": smooth(N, 2)}, "add --channels first"),
        ({"eta": smooth(N, 2), "u": smooth(N, 2)}, "--ndim 3, or with --channels"),
        ({"eta": smooth(N), "u": np.moveaxis(smooth(N, 2), 1, -1)}, "add --channels last"),
        ({"f": smooth(N, grid=(40,)), "u": smooth(N, grid=(20,))}, "add --resample"),
        (dict.fromkeys(["eta", "u"], smooth(grid=(12, 12, 20))), "--cases first or --cases last"),
    ],
)
def test_it_asks_where_it_is_in_doubt(read, arrays, question):
    with pytest.raises(InvalidValue, match=question):
        read(arrays)


def test_a_source_on_another_grid_is_resampled(read):
    slopes = np.random.default_rng(0).standard_normal((N, 1))
    f, u = (slopes * np.linspace(1, 2, n) for n in (41, 16))
    data = read({"F": f.T, "U": u.T}, resample=True)
    assert np.allclose(data.plain(4)[1], u[4])


def test_components_are_not_taken_for_sources(read):
    plate = simulate("plate", 60, 0, side=10)
    pairs = {x: np.stack([plate[f"{x}/down"], plate[f"{x}/across"]], 2) for x in "fu"}
    components = {"eta": plate["eta"], "f": pairs["f"][:, 0], "u": pairs["u"][:, 0]}
    with pytest.raises(InvalidValue, match="--channels first for components"):
        read(components)
    assert read(components, channels="none").sources == 2
    reactor = {k: v if k == "eta" else v[:, :2] for k, v in simulate("reactor", 40, 0, 8).items()}
    assert "add --channels first" in read(reactor).notes[-1]


@pytest.mark.parametrize("kind", ["normal", "positive", "unit bumps"])
@pytest.mark.parametrize("wall", [0, 0.02, 300])
def test_an_offset_is_found_from_the_data(read, kind, wall):
    """A rod with u = ``wall`` at one end. Without that, u is about 0.02 to 0.1."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 32)
    eta = np.exp(2 * smooth(200, grid=(33,)))
    f = {
        "normal": rng.standard_normal((200, 32)),
        "positive": rng.random((200, 32)) * rng.uniform(0.5, 1.5, (200, 1)),
        "unit bumps": 8 * np.exp(-(((x - rng.uniform(0.2, 0.8, (200, 1))) / 0.05) ** 2)),
    }[kind]
    rise = 32 * (np.eye(33, 32) - np.eye(33, 32, -1))
    load = f + 32**2 * wall * eta[:, :1] * (x == 0)
    u = np.linalg.solve(rise.T * eta[:, None] @ rise, load[..., None])[..., 0]
    data = read({"eta": eta[:, 1:], "f": f, "u": u})
    assert data.layout.dependence == ("affine" if wall else "linear")
    # A fixed total of f could stand for an offset, so the user is told.
    assert ("add --affine" in data.notes[-1]) == (kind == "unit bumps" and not wall)


def test_a_repeated_eta_stays_on_one_side_of_the_split(read):
    eta = np.tile(smooth(10), (3, 1, 1))
    training, held_out = read({"eta": eta, "f": smooth(N), "u": smooth(N)}).split(0)
    assert len(held_out) == 3
    assert sorted(training + held_out) == list(range(N))
    assert not {k % 10 for k in training} & {k % 10 for k in held_out}


@pytest.mark.parametrize("sources", [(), (1,), (5,)])
def test_a_file_of_one_case_opens(tmp_path, sources):
    eta, f = np.ones((1, 12, 9)), np.random.default_rng(0).random((1, *sources, 12, 9))
    np.savez(tmp_path / "one.npz", eta=eta, f=f, u=2 * f)
    with Dataset(tmp_path / "one.npz") as data:
        assert (len(data), data.shape, data.sources) == (1, (12, 9), max(sources, default=1))
        assert np.array_equal(data[0][2], 2 * f.reshape(-1, 12, 9))

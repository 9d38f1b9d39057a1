import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from greenop_client import InvalidOperator, InvalidValue, Operator, load_operator
from support import PAPER, SIX, error, load


@pytest.mark.parametrize("name", SIX + PAPER)
def test_the_server_the_dense_matrix_and_the_offline_operator_agree(client, name, tmp_path):
    eta, f = client.sample(name)
    client.operator(name, eta).save(tmp_path / "g")
    green = load_operator(tmp_path / "g")
    assert error(green @ f, client.apply(name, eta, f, method="learned").u) < 1e-4
    columns = [0, 17, eta.size - 1]
    dense = client.dense(name, eta, columns=columns, method="learned")
    assert error(green.as_linear_operator() @ np.eye(eta.size)[:, columns], dense) < 1e-4
    assert (green @ np.stack([f, f])).shape == (2, *eta.shape)
    assert eta.ndim == 1 or 50 * green.nbytes <= 4 * eta.size**2


@pytest.mark.parametrize("name", ["divergence-2d", "schrodinger-2d"])
@pytest.mark.parametrize("boundary", [("dirichlet", "neumann"), ("neumann", "periodic")])
def test_walls_and_units_travel_with_the_operator(http, name, boundary):
    eta, f = load(name).problem.sample(0, shape=(16, 32))
    options = {"boundary": boundary, "extent": 3.0}
    green = Operator(
        http.post(
            "/operator",
            json={"model": name, "eta": eta.tolist(), **options},
            headers={"X-Greenop-Operator-Versions": "1, 2"},
        ).json()
    )
    local = load(name).operator(eta, **options)
    assert error(green.to_dense(), local.to_dense()) < 1e-4
    assert error(green @ f.ravel(), local @ f) < 1e-4


@pytest.fixture(scope="module")
def compressed():
    return load("divergence-1d").operator(np.linspace(1, 2, 32)).compressed()


def test_bad_sources_and_newer_versions_are_refused(compressed):
    for f in (np.ones(5), np.full(32, np.nan)):
        with pytest.raises(InvalidValue):
            Operator(compressed) @ f
    with pytest.raises(InvalidOperator, match="Upgrade"):
        Operator(compressed | {"version": 99})


def test_a_pickle_is_never_loaded(tmp_path):
    np.savez(tmp_path / "g.npz", header=np.array([{}], dtype=object))
    with pytest.raises(InvalidOperator, match="allow_pickle"):
        load_operator(tmp_path / "g.npz")


@settings(max_examples=150)
@given(st.data())
def test_a_damaged_file_is_refused_or_unchanged(compressed, tmp_path_factory, data):
    path, f = tmp_path_factory.getbasetemp() / "damaged.npz", np.arange(32.0)
    Operator(compressed).save(path)
    raw = path.read_bytes()
    at = data.draw(st.integers(0, len(raw)))
    path.write_bytes(
        raw[:at]
        + data.draw(st.binary(max_size=3))
        + raw[at + data.draw(st.sampled_from([1, 3, 10**6])) :]
    )
    try:
        green = load_operator(path)
    except InvalidOperator as damage:
        assert "operator" in damage.message
    else:
        assert np.array_equal(green @ f, Operator(compressed) @ f)


@settings(max_examples=150)
@given(st.data())
def test_an_inconsistent_operator_is_refused_or_applies(compressed, data):
    part = data.draw(st.sampled_from(["form", "arrays"]))
    key = data.draw(st.sampled_from(sorted(compressed[part])))
    value = data.draw(
        st.sampled_from(
            [None, -1, 10**9, "x", [], [10**9], ["open"], np.ones((2, 3)), np.full(2, np.nan)]
        )
    )
    try:
        green = Operator(compressed | {part: compressed[part] | {key: value}})
    except InvalidOperator as damage:
        assert "damaged" in damage.message
    else:
        assert np.isfinite(green @ np.arange(32.0)).all()

"""``start``, ``tol`` on the compressed operator, ``rows`` and ``/evolve``, against the library."""

import asyncio

import numpy as np
import pytest

from greenop_client import AsyncClient, GreenopError, InvalidValue, LimitExceeded, NotCovered
from support import error, load

NAME, WALLS = "divergence-2d", {"left": 1, "right": 0}
ETA, F, STORAGE = np.random.default_rng(0).uniform(1, 2, (3, 96, 104))


def test_a_start_saves_iterations(client):
    cold = client.apply(NAME, ETA, F, boundary=WALLS, tol=1e-8)
    warm = client.apply(NAME, ETA, F, boundary=WALLS, tol=1e-8, start=cold.u)
    assert (warm.iterations < cold.iterations, error(warm.u, cold.u) < 2e-8) == (True, True)
    assert "left at 1" in repr(warm)
    assert error(client.gradient(NAME, ETA, F, F, boundary=WALLS, start=cold.u).u, cold.u) < 1e-2
    with pytest.raises(InvalidValue, match="start"):
        client.apply(NAME, ETA, F, start=ETA.T)


def test_the_compressed_operator_meets_tol_or_refuses(client):
    rough, f = np.where(ETA > 1.5, 1e3, 1)[:32, :32], F[:32, :32] - F[:32, :32].mean()
    exact = load(NAME).apply(rough, f, tol=1e-9).u
    for tol in (None, 1e-6):
        green = client.operator(NAME, rough, tol=tol)
        assert max(green.error_estimate, error(green @ f, exact)) <= (tol or 1e-2)
    with pytest.raises(GreenopError) as caught:
        client.operator("rte-1d", client.sample("rte-1d")[0], tol=1e-9)
    assert caught.value.code == "tolerance_not_met"


def test_only_the_chosen_rows_count_and_are_sent(client):
    rows, columns, keys = [5, 9000, 17], np.arange(110) * 90, {"boundary": WALLS, "tol": 1e-6}
    with pytest.raises(LimitExceeded, match="GREENOP_DENSE_VALUES"):
        client.dense_result(NAME, ETA, columns, **keys)
    expected = load(NAME).dense(ETA, columns=rows, **keys)[columns].T  # G is symmetric
    listed = client.dense_result(NAME, ETA, columns, rows=rows, **keys).G
    for found in (listed, client.dense(NAME, ETA, columns, rows=np.array(rows), **keys)):
        assert (found.shape, error(found, expected) < 1e-4) == ((3, 110), True)


def test_evolve_equals_the_librarys(server, client):
    eta, f, storage, times = ETA[:9, :8], F[:9, :8], STORAGE[:9, :8], np.geomspace(0.01, 1, 20)
    keys = {"boundary": WALLS, "tol": 1e-6, "outputs": ["flows"]}
    expected = load(NAME).evolve(eta, 3, times, f, storage=storage, **keys)

    async def awaited():
        async with AsyncClient(server.url) as twin:
            return await twin.evolve(NAME, eta, 3, times, f, storage, **keys)

    for found in (client.evolve(NAME, eta, 3, times, f, storage, **keys), asyncio.run(awaited())):
        assert (found.times, error(found.u, expected.u) < 1e-5) == (times.tolist(), True)
        assert found.flows["left"] == pytest.approx(expected.flows["left"], rel=1e-3)
    assert "walls: closed" in repr(client.evolve(NAME, eta, f, [1]))


@pytest.mark.parametrize(
    ("name", "times", "kind"),
    [
        (NAME, [2, 1], InvalidValue),
        (NAME, [], InvalidValue),
        (NAME, np.arange(1, 2000), LimitExceeded),
        ("rte-2d", [1], NotCovered),
    ],
)
def test_evolve_refuses(client, name, times, kind):
    with pytest.raises(kind):
        client.evolve(name, ETA, 0, times)

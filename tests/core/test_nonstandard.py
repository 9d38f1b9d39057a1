import numpy as np
import pytest

import greenop
from support import error, load


@pytest.mark.parametrize("shape", [(64,), (24,), (8, 16)])
@pytest.mark.parametrize("wavelet", ["haar", "db3", "db6"])
def test_exact_with_the_full_band(shape, wavelet):
    rng = np.random.default_rng(0)
    matrix, f = rng.standard_normal((np.prod(shape),) * 2), rng.standard_normal(shape)
    form = greenop.compress(matrix, shape, levels=3, wavelet=wavelet)
    assert error(form.to_dense(), matrix) < 1e-13
    assert error(form @ f, matrix @ f.ravel()) < 1e-13


@pytest.mark.parametrize(
    ("name", "shape"), [("schrodinger-1d", (256,)), ("schrodinger-2d", (32, 32))]
)
def test_error_falls_as_the_band_grows(name, shape):
    model = load(name)
    matrix = model.dense(model.problem.sample(0, shape=shape)[0], method="classical")
    forms = [greenop.compress(matrix, shape, band=band) for band in (0, 1, 2, 4)]
    errors = [error(form.to_dense(), matrix) for form in forms]
    assert all(np.diff(errors) < 0)
    assert errors[-1] < errors[0] / 30
    assert forms[2].size < matrix.size / 8


@pytest.mark.parametrize(
    ("size", "options", "field"),
    [
        (7, {}, "levels"),
        (8, {"shape": (3, 3)}, "matrix"),
        (8, {"band": -1}, "band"),
        (8, {"wavelet": "bior2.2"}, "wavelet"),
    ],
)
def test_refusals(size, options, field):
    with pytest.raises(greenop.InvalidValue) as caught:
        greenop.compress(np.eye(size), **options)
    assert caught.value.field == field

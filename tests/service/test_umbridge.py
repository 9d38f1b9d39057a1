import numpy as np
import pytest
import umbridge

from support import error, load


@pytest.mark.parametrize("path", ["/umbridge", ""])
def test_the_stock_client(server, path):
    url, local = server.url + path, load("divergence-2d")
    assert "rte-2d" in umbridge.supported_models(url)
    model = umbridge.HTTPModel(url, local.name)
    assert (model.get_input_sizes(), model.get_output_sizes({"shape": [3, 5]})) == (
        [6400, 6400],
        [15],
    )
    assert (
        model.supports_gradient(),
        model.supports_apply_jacobian(),
        model.supports_apply_hessian(),
    ) == (True, False, False)
    eta, f, weights = np.random.default_rng(0).uniform(1, 2, (3, 16, 24))
    options = {"tol": 1e-8, "boundary": ["dirichlet", "neumann"], "extent": [2, 3]}
    config, inputs = {"shape": [16, 24], **options}, [eta.ravel().tolist(), f.ravel().tolist()]
    expected = local.gradient(eta, f, weights, **options)
    assert error(model(inputs, config)[0], expected.u) < 1e-7
    for index, gradient in enumerate((expected.eta_gradient, expected.f_gradient)):
        assert (
            error(model.gradient(0, index, inputs, weights.ravel().tolist(), config), gradient)
            < 1e-7
        )


CALL = {"name": "rte-1d", "config": {"shape": [2]}, "input": [[1, 1], [1, 1]]}


def test_replies_carry_no_extra_keys(http):
    assert set(http.get("/umbridge/Info").json()) == {"protocolVersion", "models"}
    reply = http.post("/umbridge/Evaluate", json=CALL)
    assert (set(reply.json()), reply.headers["X-Greenop-Method"]) == ({"output"}, "classical")


@pytest.mark.parametrize(
    "config",
    [
        {"shape": 2, "tol": 1e-6, "boundary": "vacuum", "outputs": []},  # as MATLAB writes it
        {"shape": [2], "tol": [1e-6], "method": ["auto"], "boundary": {"left": ["vacuum"]}},  # R
    ],
)
def test_config_as_other_languages_write_it(http, config):
    (u,) = http.post("/Evaluate", json=CALL | {"config": config}).json()["output"]
    assert u == pytest.approx(load("rte-1d").apply([1, 1], 1).u)
    assert http.post("/InputSizes", json=CALL | {"config": []}).json()["inputSizes"] == [300, 300]


def test_config_takes_every_key_and_adds_outputs(server):
    model, local = umbridge.HTTPModel(server.url, "divergence-3d"), load("divergence-3d")
    eta, f, reaction = np.random.default_rng(0).uniform(1, 2, (3, 3, 4, 5))
    keys = {"tol": 1e-8, "boundary": {"0-": 2, "1": "periodic"}, "outputs": ["flows", "flux"]}
    fixed = {"where": eta > 1.9, "value": 3}
    expected = local.apply(eta, f, reaction=reaction, fixed=fixed, **keys)
    config = keys | {
        "shape": [3, 4, 5],
        "reaction": reaction.ravel().tolist(),
        "fixed": fixed | {"where": fixed["where"].tolist()},
    }
    u, flows, *flux = output = model([eta.ravel().tolist(), f.ravel().tolist()], config)
    assert model.get_output_sizes(config) == list(map(len, output)) == [60, 5, 80, 75, 72]
    assert flows == pytest.approx([expected.flows[k] for k in ("0-", "0+", "2-", "2+", "fixed")])
    for found, field in zip([u, *flux], [expected.u, *expected.flux], strict=True):
        assert error(found, field) < 1e-7


def test_a_wall_field_may_be_flat_and_each_axis_boxed(http):
    wall, ones = np.arange(8.0).reshape(2, 4), [1] * 24
    config = {"shape": [[2], [3], [4]], "widths": [[1], [1, 2, 3], [2]], "tol": [1e-8]}
    config["boundary"] = {"1+": {"value": wall.ravel().tolist(), "transfer": [2]}}
    call = {"name": "divergence-3d", "config": config, "input": [ones, ones]}
    keys = {"widths": [1, [1, 2, 3], 2], "boundary": {"1+": {"value": wall, "transfer": 2}}}
    expected = load("divergence-3d").apply(np.ones((2, 3, 4)), 1, tol=1e-8, **keys)
    assert error(http.post("/Evaluate", json=call).json()["output"], expected.u) < 1e-7


@pytest.mark.parametrize(
    ("route", "change", "kind"),
    [
        ("ModelInfo", {"name": "heat"}, "ModelNotFound"),
        ("Evaluate", {"input": [[1, 1]]}, "InvalidInput"),
        ("Evaluate", {"input": [[1, 1, 1], [1, 1]]}, "InvalidInput"),
        ("Evaluate", {"input": [[1, -1], [1, 1]]}, "InvalidInput"),
        ("InputSizes", {"config": {"shape": [10**6]}}, "InvalidInput"),
        ("Gradient", {"outWrt": 0, "inWrt": 2, "sens": [1, 1]}, "InvalidInput"),
        ("ApplyJacobian", {}, "UnsupportedFeature"),
        ("ApplyHessian", {}, "UnsupportedFeature"),
    ],
)
@pytest.mark.parametrize("path", ["/umbridge", ""])
def test_errors_take_the_protocols_form(http, path, route, change, kind):
    reply = http.post(f"{path}/{route}", json=CALL | change)
    assert (reply.status_code, set(reply.json()["error"])) == (400, {"type", "message"})
    assert reply.json()["error"]["type"] == kind

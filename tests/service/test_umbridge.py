import numpy as np
import pytest
import umbridge

from support import error, load


def test_the_stock_client(server):
    url, local = f"{server.url}/umbridge", load("divergence-2d")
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
def test_errors_take_the_protocols_form(http, route, change, kind):
    reply = http.post(f"/umbridge/{route}", json=CALL | change)
    assert (reply.status_code, set(reply.json()["error"])) == (400, {"type", "message"})
    assert reply.json()["error"]["type"] == kind

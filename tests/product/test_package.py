import sys

import pytest

import greenop
import greenop_client
from greenop_app.cli import main
from support import PAPER, SIX, SOLID, run


def test_serving_does_not_import_torch():
    script = """
import sys, greenop_app.cli, greenop_app.service, greenop_training
greenop_app.service.create_app()
print("torch" in sys.modules)
"""
    assert run(sys.executable, "-c", script) == "False\n"


def test_the_client_needs_only_numpy_and_httpx(server):
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["greenop", "scipy", "orjson", "pybase64", "numba", "pydantic"]))
from greenop_client import Client
with Client("{server.url}") as client:
    eta, f = client.sample("divergence-2d")
    offline = client.operator("divergence-2d", eta) @ f
    print(abs(offline - client.apply("divergence-2d", eta, f).u).max())
"""
    assert float(run(sys.executable, "-c", script)) < 1e-7


@pytest.mark.parametrize("package", [greenop, greenop_client])
def test_public_names_are_listed(package):
    public = {name for name, value in vars(package).items() if callable(value) and name[0] != "_"}
    assert public == set(package.__all__) - {"__version__"}


def test_models_lists_every_shipped_model(capsys):
    assert main(["models"]) == 0
    assert {line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]} == {
        *SIX,
        *PAPER,
        *SOLID,
    }

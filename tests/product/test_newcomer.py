"""The README and the own-operator tutorial, as pasted, from a wheel in a new environment."""

import os
import sys

import pytest

from benchmarks.server import Server
from support import PAPER, ROOT, SIX, blocks, number, program, run, same_output

README, TUTORIAL = ROOT / "README.md", ROOT / "docs/own-operator.md"


class Newcomer:
    """An empty environment, and a folder to work in."""

    def __init__(self, folder):
        self.folder, self.programs = folder, folder / "venv/bin"
        run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT)
        run(sys.executable, "-m", "venv", folder / "venv")
        self.wheel = next(folder.glob("*.whl"))

    def shell(self, script, folder=None):
        path = f"{self.programs}{os.pathsep}{os.environ['PATH']}"
        return run("sh", "-ec", script, cwd=folder or self.folder, env=os.environ | {"PATH": path})

    def python(self, *blocks):
        return run(self.programs / "python", "-c", "\n".join(blocks), cwd=self.folder)

    def install(self, extra=""):
        self.shell(
            f"pip install --quiet --no-compile -c constraints.txt '{self.wheel}{extra}'", ROOT
        )


@pytest.fixture
def newcomer(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    return Newcomer(tmp_path)


def test_the_readme_and_the_tutorial_run_as_pasted(newcomer):
    program("curl")
    (solve, ask), (simulate, use, call) = (blocks(page, "python") for page in (README, TUTORIAL))
    (_, learn, curl), (train, serve) = (blocks(page, "sh") for page in (README, TUTORIAL))

    newcomer.install()
    assert same_output(newcomer.python(solve), blocks(README, "text")[0])
    assert all(name in newcomer.shell("greenop models") for name in SIX + PAPER)

    newcomer.shell("sh scripts/cpu-torch.sh python", ROOT)
    newcomer.install("[train]")
    assert (
        newcomer.python("import greenop_training as x; print(*x.recipe_names())").count("rte") > 1
    )
    newcomer.python(simulate)
    assert learn == train.splitlines(keepends=True)[0] + serve  # so one training does for both
    printed = newcomer.shell(train)
    assert "Serve it with: " + serve in printed
    assert number(printed, "\ndata") < 0.15  # a slow machine takes fewer steps in its minute
    assert number(printed, "expected_error covered") >= 80

    flags = serve.replace(" models", f" {newcomer.folder}/models").split()[2:]
    with Server(*flags, command=[newcomer.programs / "greenop"]) as server:
        ask, call = (x.replace("http://localhost:8000", server.url) for x in (ask, call))
        printed = newcomer.python(use, call)
        assert number(printed, "offline error") == pytest.approx(number(printed, "error"), rel=0.1)
        assert 0 < number(newcomer.python(ask), "expected under") < 0.5
        assert '"proved":true' in newcomer.shell(curl.replace("localhost:8000", server.url))
        assert "playground" in newcomer.shell(f"curl -s {server.url}/").lower()
    assert all((newcomer.folder / name).exists() for name in ("flow.png", "river.png", "G.npz"))

"""docs/own-operator.md, as it is pasted, but with fewer runs and a short training."""

import re
import shlex

import pytest

from benchmarks.server import Server
from greenop_app.cli import main
from support import ROOT


def test_the_tutorial_runs_as_pasted(tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs/own-operator.md").read_text()
    simulate, train, use, serve, call = re.findall(
        r"^```(?:python|sh)\n(.*?)^```", page, re.M | re.S
    )
    monkeypatch.chdir(tmp_path)
    exec(simulate.replace(": 400", ": 100").replace(": 50", ": 10"), {})
    for command in train.replace("--minutes 3", "--steps 150").splitlines():
        assert main(shlex.split(command)[1:]) == 0
    printed = capsys.readouterr()
    assert "u is taken to be affine in f" in printed.err
    assert "Serve it with: " + serve in printed.out
    assert "expected_error covered" in printed.out
    exec(use, names := {})
    assert names["error"] < 0.1
    assert (tmp_path / "river.png").exists()
    with Server(*serve.replace(" models", f" {tmp_path}/models").split()[2:]) as server:
        exec(call.replace("http://localhost:8000", server.url), names)
    offline = float(capsys.readouterr().out.split()[-1])
    assert offline == pytest.approx(names["error"], rel=0.01)

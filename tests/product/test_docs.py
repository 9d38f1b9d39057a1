import doctest
import os
import re
import sys
from pathlib import Path

import pytest

import greenop
from greenop_app.settings import Settings
from support import ROOT, program, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def number(text, label):
    return float(re.search(rf"{label}\W*?([\d.]+(?:e[-+]\d+)?)", text)[1])


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p.stem != "own-operator" and blocks(p, "python")],
    ids=lambda p: p.stem,
)
def test_python_blocks_run_as_pasted(page, server, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for block in blocks(page, "python"):
        exec(block.replace("http://localhost:8000", server.url), {})
        printed = capsys.readouterr().out
        assert printed and "nan" not in printed


def test_the_readmes_curl_call(server):
    program("curl")
    (block,) = (block for block in blocks(PAGES[0], "sh") if "curl" in block)
    reply = run("sh", "-c", block.replace("localhost:8000", server.url))
    assert '"method":"learned"' in reply
    assert number(reply, "error_estimate") < 1e-2


def test_the_tutorial_briefly(tmp_path):
    page = ROOT / "docs/own-operator.md"
    script = blocks(page, "sh")[0].replace("examples/", f"{ROOT}/examples/")
    script = script.replace("--count 800", "--count 40").replace("--minutes 3", "--steps 200")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    assert (
        number(run("sh", "-ec", script, cwd=tmp_path, env=os.environ | {"PATH": path}), "held out")
        < 0.15
    )
    assert (
        number(run(sys.executable, "-c", blocks(page, "python")[0], cwd=tmp_path), "error") < 0.15
    )


def test_doctests():
    for module in (greenop._model, greenop._nonstandard):
        failed, tried = doctest.testmod(module)
        assert (failed, tried > 0) == (0, True)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            titles = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])


def test_every_setting_is_in_the_table():
    table = (ROOT / "docs/deployment.md").read_text()
    assert [
        name for name in Settings.model_fields if f"| `GREENOP_{name.upper()}` |" not in table
    ] == []


def example(name, *arguments, folder):
    return run(sys.executable, ROOT / "examples" / name, *arguments, cwd=folder)


def test_the_preconditioning_example(server, tmp_path):
    printed = example("precondition_cg.py", "--url", server.url, folder=tmp_path)
    assert number(printed, "preconditioned iterations") <= 10
    assert number(printed, "plain iterations") > 100


def test_the_inversion_example(tmp_path):
    printed = example(
        "invert_permeability.py", "--cells", "24", "--iterations", "25", folder=tmp_path
    )
    assert number(printed, "log permeability") < 0.5
    assert (tmp_path / "inversion.png").exists()


def test_the_monte_carlo_example(tmp_path):
    printed = example("monte_carlo.py", "--media", "20", "--classical", "2", folder=tmp_path)
    assert number(printed, "against classical") < 1e-2
    # Between the uniform media with eta = 1 and 5.
    assert 0.542 < number(printed, "mean intensity") < 0.821
    assert (tmp_path / "monte-carlo.png").exists()

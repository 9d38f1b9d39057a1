import contextlib
import doctest
import io
import os
import re
import runpy
import sys
from pathlib import Path
from unittest import mock

import pytest
import yaml

import greenop
import greenop_client
from greenop_app.settings import Settings
from greenop_training import Dataset
from support import ROOT, blocks, number, run, same_output

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return run("sh", "-ec", script, cwd=folder, env=os.environ | {"PATH": path})


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p.stem not in ("README", "own-operator") and blocks(p, "python")],
    ids=lambda p: p.stem,
)
def test_python_blocks_run_as_pasted_and_print_what_is_shown(
    page, server, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    names, everything = {}, ""
    pairs = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    for block, shown in re.findall(pairs, page.read_text(), re.MULTILINE | re.DOTALL):
        exec(block.replace("http://localhost:8000", server.url), names)
        everything += (printed := capsys.readouterr().out)
        assert not shown or same_output(printed, shown), printed
    assert not re.search(r"\bnan\b", everything)
    if page.stem == "tutorial":
        (tmp_path / "composite.png").unlink()
        flow = number(shell(blocks(page, "sh")[-1], tmp_path), "left")
        assert flow == pytest.approx(names["result"].flows["1-"], rel=1e-5)
        assert names["direct"] == pytest.approx(names["exact"], rel=1e-3)
        assert (tmp_path / "composite.png").exists()


def test_doctests():
    for module in (greenop._model, greenop._nonstandard, greenop._shortcuts, greenop.autograd):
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


def test_the_citation_is_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == greenop.__version__


def test_the_reference_names_all_that_is_public_and_the_gallery_every_example():
    reference, gallery = ((ROOT / f"docs/{name}.md").read_text() for name in ("python", "examples"))
    public = {*greenop.__all__, *greenop_client.__all__} - {"__version__"}
    assert [name for name in public if not re.search(rf"[`.]{name}\b", reference)] == []
    assert [path for path in (ROOT / "examples").glob("*.py") if path.name not in gallery] == []


def example(name, *arguments, folder):
    """What it prints. It runs in this process, which has loaded the kernels already."""
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        mock.patch.object(sys, "argv", [name, *arguments]),
    ):
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return printed.getvalue()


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


def test_the_tortuosity_example(tmp_path):
    printed = example("tortuosity.py", folder=tmp_path)
    # A staircase is a first-order error: about 0.6 over the voxels a side.
    assert number(printed, "difference from Maxwell") < 0.01
    assert 1.7 < number(printed, "tortuosity") < 1.9
    assert (tmp_path / "tortuosity.png").exists()


def test_the_pumping_test_example(tmp_path):
    assert number(example("pumping_test.py", folder=tmp_path), "from Theis") < 3e-3
    assert (tmp_path / "pumping-test.png").exists()


def test_the_resistances_example(tmp_path):
    printed = example("resistances.py", "--shape", "60", "80", "--points", "5", folder=tmp_path)
    assert number(printed, "from G") == pytest.approx(number(printed, "one solve"), rel=1e-3)


def test_the_finite_element_example(tmp_path):
    example("fem_data.py", "--count", "3", "--out", "fem.npz", folder=tmp_path)
    with Dataset(tmp_path / "fem.npz") as data:
        assert len(data) == 3 and data.layout.is_scalar


def test_the_heat_sink_example(tmp_path):
    printed = example("heat_sink.py", folder=tmp_path)
    assert number(printed, "at first") > 130 and number(printed, "at last") < 30
    assert number(printed, "by the patch") == pytest.approx(1000, abs=0.2)
    assert (tmp_path / "heat-sink.png").exists()


def test_the_jax_example():
    printed = run(sys.executable, ROOT / "examples/jax_gradient.py")  # JAX does not survive a fork
    assert number(printed, "finite differences") < 1e-4

"""Imports run one way. Those inside functions and under ``TYPE_CHECKING`` count too."""

import ast
import graphlib
import re

import pytest

from support import ROOT

LAYERS = [
    "greenop_client",
    "_version _errors _warnings _progress",
    "_support",
    "_supervision",
    "_checks _cache _labelled _many _architecture _element_design _stencil",
    "solvers files _nonstandard",
    "problems",
    "runtime _dense _operator _time",
    "nn _networks",
    "_model",
    "_data_models _torch",
    "_load",
    "_shortcuts toolkit",
    "autograd",
    "greenop",
    "greenop_training",
    "greenop_app",
]
"""The packages, and the rooms of greenop. Each may import only from the lines above its own."""
LAYER_OF = {room: k for k, line in enumerate(LAYERS) for room in line.split()}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts[1:]).removesuffix(".__init__"): path
    for folder in ("app", "client", "model", "training")
    for path in (ROOT / folder).rglob("*.py")
}


def imports(path):
    """The modules that a source file imports, by their full names."""
    package = path.relative_to(ROOT).parts[1:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            module = [*base, *filter(None, [node.module])]
            yield from (".".join([*module, alias.name]) for alias in node.names)


@pytest.mark.parametrize("folder", ["app", "client", "model", "training", "examples"])
def test_no_package_imports_anothers_private_module(folder):
    for path in (ROOT / folder).rglob("*.py"):
        own = path.relative_to(ROOT).parts[1]
        for name in imports(path):
            package, *rest = name.split(".")
            if package.startswith("greenop") and package != own:
                assert not any(re.match("_[^_]", part) for part in rest), f"{path}: {name}"


def used_by(module):
    """The project's own modules that one imports."""
    for name in imports(MODULES[module]):
        while name and name not in MODULES:
            name = name.rpartition(".")[0]
        if name and name != module:
            yield name


def room_of(module):
    package, *rest = module.split(".")
    return rest[0] if package == "greenop" and rest else package


def test_every_room_imports_only_from_the_layers_below_it():
    assert set(map(room_of, MODULES)) == set(LAYER_OF)
    pairs = {(room_of(module), room_of(used)) for module in MODULES for used in used_by(module)}
    assert [(a, b) for a, b in pairs if a != b and LAYER_OF[a] <= LAYER_OF[b]] == []


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({module: set(used_by(module)) for module in MODULES})
    assert len(list(order.static_order())) == len(MODULES)


def test_the_families_of_equations_know_nothing_of_each_other():
    families = [f"greenop.problems.{name}" for name in ("_elliptic", "_transport", "_custom")]
    for module in (module for module in MODULES if module.startswith(tuple(families))):
        others = tuple(family for family in families if not module.startswith(family))
        assert [used for used in used_by(module) if used.startswith(others)] == []

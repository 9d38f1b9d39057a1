"""The cache of compiled kernels saves time, and never decides an answer."""

import importlib.util
import resource
import signal

import numba
import pytest

from greenop._support import jit

SOURCE = """
from greenop._support.jit import exact_kernel

@exact_kernel
def scaled(x):
    return {} * x
"""
CALLER = """
from sample import exact_kernel, scaled

@exact_kernel
def shifted(x):
    return scaled(x) + 1
"""


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Gives a module as a new process would find it: only its files are left."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(jit.logging.getLogger("greenop"), "handlers", [])
    monkeypatch.setattr(jit.logging.getLogger("greenop"), "propagate", True)
    monkeypatch.setattr("sys.dont_write_bytecode", True)

    def start(name, source):
        path = tmp_path / f"{name}.py"
        if not path.exists() or path.read_text() != source:
            path.write_text(source)
        spec = importlib.util.spec_from_file_location(name, path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(jit.sys.modules, name, module)
        jit._say_once.cache_clear()
        jit._borrowed.cache_clear()
        spec.loader.exec_module(module)
        return module

    return start


@pytest.fixture
def new_run(imported):
    return lambda factor=2: imported("sample", SOURCE.format(factor)).scaled


def test_compiling_is_announced_once_and_only_on_standard_error(new_run, capsys):
    kernel = new_run()
    assert numba.njit(lambda x: x)(1) == 1
    assert capsys.readouterr() == ("", "")
    assert (kernel(1), kernel(1.5)) == (2, 3)
    out, err = capsys.readouterr()
    assert (out, err.count("compiling")) == ("", 1)
    assert new_run()(1) == 2
    assert capsys.readouterr() == ("", "")


def test_a_kernel_is_compiled_again_when_one_that_it_calls_has_changed(new_run, imported):
    for factor in (2, 30):
        new_run(factor)
        assert imported("caller", CALLER).shifted(1) == factor + 1


def test_kernels_are_compiled_even_where_numba_is_turned_off(new_run, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    kernel = new_run()
    assert (kernel(1), len(kernel.signatures), numba.config.DISABLE_JIT) == (2, 1, True)


def test_a_lean_kernel_compiles_with_a_numba_whose_private_parts_differ(imported, monkeypatch):
    monkeypatch.setattr(jit, "binding", None)
    assert imported("sample", SOURCE.format(2).replace("exact", "lean")).scaled(4) == 8


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda x: b""),
        ("nbi", lambda x: x[:40]),
        ("nbc", lambda x: x[:99]),
        ("nbc", flipped),
    ],
)
def test_a_damaged_cache_is_replaced(new_run, tmp_path, suffix, damage):
    new_run()(1)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    for hits in (0, 1):
        kernel = new_run()
        assert (kernel(4), len(kernel.stats.cache_hits)) == (8, hits)


def test_a_full_disk_neither_fails_nor_brings_an_old_kernel_back(new_run, capsys):
    new_run(2)(1)
    kernel, limits = new_run(30), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))  # room for the index alone
    try:
        assert kernel(1) == 30
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err
    assert new_run(30)(1) == 30

"""Numba's cache saves time, and can never stop a run."""

import importlib.util
import sys

import numba
import numpy as np
import pytest

SOURCE = """
from casemix.methods.numerics.weights.compiler import entry

@entry
def first(values):
    return values[0]
"""


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """Loads a compiled function afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (tmp_path / "sample.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("sample", tmp_path / "sample.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "sample", module)
        spec.loader.exec_module(module)
        assert module.first(np.array([7.0])) == 7
        return module.first.stats

    return load


def test_with_nowhere_to_write_it_compiles_each_time(compiled, tmp_path, monkeypatch):
    # Files in the folders' places stop even root.
    (tmp_path / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    assert compiled().cache_path is None


def test_a_damaged_cache_is_replaced_and_a_changed_kernel_is_noticed(compiled, tmp_path, monkeypatch):
    assert not compiled().cache_hits and compiled().cache_hits
    (index,) = tmp_path.glob("__pycache__/*.nbi")
    index.write_bytes(index.read_bytes()[:20])
    assert not compiled().cache_hits and compiled().cache_hits
    monkeypatch.setattr("casemix.methods.numerics.weights.compiler._KERNELS", 0)
    assert not compiled().cache_hits

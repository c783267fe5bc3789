"""The cache of compiled functions, and the notice."""

import importlib.util
import sys

import numba
import pytest

from mixmod._core import compiling

HELPER = """
from mixmod._core.compiling import compiled

@compiled()
def number():
    return {}
"""
CALLER = """
from mixmod._core.compiling import compiled
from mixmod.helper import number

@compiled()
def twice():
    return 2 * number()
"""


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Import a compiled function and its helper afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(compiling._notice, "can_cache", True)
    (tmp_path / "caller.py").write_text(CALLER, encoding="utf-8")

    def load(number):
        compiling._stamp_of_imports.cache_clear()
        (tmp_path / "helper.py").write_text(HELPER.format(number), encoding="utf-8")
        for name in ("helper", "caller"):
            found = importlib.util.spec_from_file_location(f"mixmod.{name}", tmp_path / f"{name}.py")
            monkeypatch.setitem(sys.modules, found.name, module := importlib.util.module_from_spec(found))
            found.loader.exec_module(module)
        return module.twice

    return load


def test_the_cache_serves_until_a_helper_in_another_file_changes(imported):
    assert imported(1)() == 2
    again = imported(1)
    assert again() == 2 and again.stats.cache_hits
    assert imported(100)() == 200


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is elsewhere")
@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_install_compiles_and_says_why_it_waits(
    has_home, imported, tmp_path, monkeypatch, capsys
):
    # A file in a folder's place stops even root from writing there.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").mkdir() if has_home else (tmp_path / "home").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(compiling, "is_interactive", lambda: True)
    monkeypatch.setattr(compiling, "_PATIENCE", 0)
    monkeypatch.setattr(compiling._notice, "_is_said", False)
    assert imported(3)() == 6
    (notice,) = capsys.readouterr().err.splitlines()
    assert ("NUMBA_CACHE_DIR" in notice) == (not has_home)
    assert any(tmp_path.glob("home/**/*.nbi")) == has_home

"""Imports run downwards and never in a circle, and files keep out of each other's private attributes."""

import ast
import graphlib
import subprocess
import sys
from functools import cache

import pytest

from support import ROOT

#: From the bottom up. Packages on one line may not import each other.
LAYERS = [
    ["_core"],
    ["_core.contract"],
    ["_core.data"],
    ["_core.engine"],
    ["extend"],
    ["models", "inference"],
    ["_storage", "_describe"],
    ["estimators"],
    ["io", "datasets"],
    ["images"],
    ["series"],
    ["plot"],
    ["report"],
    [""],  # The front door.
    ["_cli", "testing"],
    ["__main__"],
]
HEIGHTS = {package: height for height, packages in enumerate(LAYERS) for package in packages}


@cache
def modules():
    """Each module's syntax tree, by its name below ``mixmod``."""
    found = {}
    for folder in ("mixmod", "models", "inference"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT).with_suffix("").parts[folder == "mixmod" :]
            name = ".".join(parts[:-1] if parts[-1] == "__init__" else parts)
            found[name] = path, ast.parse(path.read_text(encoding="utf-8"))
    return found


def imported_by(name):
    """What a module imports anywhere. Only a front door may name things for type checkers alone."""
    path, tree = modules()[name]
    is_door = path.name == "__init__.py"
    guarded = [
        node for node in tree.body if isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test)
    ]
    skipped = {inner for node in guarded for inner in ast.walk(node)} if is_door else set()
    for node in set(ast.walk(tree)) - skipped:
        targets = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{name} has a relative import"
            targets = [f"{node.module}.{alias.name}" for alias in node.names]
        for parts in (target.split(".") for target in targets):
            if parts[0] == "mixmod":
                candidates = (".".join(parts[1:end]) for end in range(len(parts), 0, -1))
                yield next(candidate for candidate in candidates if candidate in modules())


def package_of(name):
    parts = name.split(".")
    return next(package for package in (".".join(parts[:2]), parts[0]) if package in HEIGHTS)


def test_no_import_runs_upwards_or_sideways():
    pairs = [(name, target) for name in modules() for target in imported_by(name)]
    assert len(pairs) > 500
    assert [
        (name, target)
        for name, target in pairs
        if package_of(name) != package_of(target) and HEIGHTS[package_of(target)] >= HEIGHTS[package_of(name)]
    ] == []


def test_no_imports_run_in_a_circle():
    graph = {name: set(imported_by(name)) - {name} for name in modules()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules())


def test_families_and_algorithms_use_only_what_an_outside_author_can():
    """They reach the contract, the data and the engine through ``mixmod.extend`` alone."""
    built_in = [name for name in modules() if package_of(name) in ("models", "inference")]
    pairs = [(name, target) for name in built_in for target in imported_by(name)]
    assert sum(target == "extend" for _, target in pairs) > 100
    assert [pair for pair in pairs if package_of(pair[1]).startswith("_core.")] == []


def test_the_front_door_has_no_loose_modules():
    assert {path.stem for path in (ROOT / "mixmod").glob("*.py")} == {"__init__", "__main__", "testing"}


@pytest.mark.parametrize("names", ["open_raster, read_table, read_marks", "Series, read_series"])
def test_reading_files_imports_no_pytorch(names):
    code = f"import sys; from mixmod.io import {names}; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def foreign_private_reads(tree):
    """Underscored attributes that the file does not define itself, inherited ones included."""
    own = {"_replace", "_fields", "_asdict"}  # The public interface of a named tuple.
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
        elif (
            isinstance(node, ast.Attribute)
            and isinstance(node.ctx, ast.Store)
            and ast.unparse(node.value) == "self"
        ):
            own.add(node.attr)
    attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and node.attr not in own]
    return [ast.unparse(node) for node in attributes if node.attr[0] == "_" and not node.attr.endswith("__")]


def test_few_files_read_the_private_attributes_of_another():
    reads = [
        f"{name}: {read}" for name, (_, tree) in modules().items() for read in foreign_private_reads(tree)
    ]
    assert len(reads) < 30, "\n".join(reads)

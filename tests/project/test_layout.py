"""A folder imports only from those below it, and no modules import each other in a circle."""

import ast
from graphlib import TopologicalSorter

import pytest
from launch import ROOT

PACKAGE = ROOT / "petsc_overlap"
LAYERS = [
    "runtime", "stencil", "lattice", "costs", "gluonic", "formats", "formats/links",
    "formats/gauge", "formats/stored", "operators", "kernel_spectrum", "sign", "overlap",
    "preconditioners/inverses", "overlap_eigenpairs", "krylov", "preconditioners", "solvers",
    "contractions", "propagator", "observables", "actions", "dynamics", "ensembles",
    "analysis", "paper", "timing", "reports", "cli/common", "cli/commands", "cli",
]  # fmt: skip


def imported_files(path):
    """The package's files that `path` imports, inside functions and for types too."""
    for node in ast.walk(ast.parse(path.read_text())):
        names = [alias.name for alias in getattr(node, "names", []) if isinstance(alias, ast.alias)]
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: imports are absolute"
            names = [f"{node.module}.{name}" for name in names]
        for name in names:
            target = ROOT.joinpath(*name.split("."))
            places = target, target.parent
            files = [file for p in places for file in (p / "__init__.py", p.with_suffix(".py"))]
            found = next((file for file in files if file.exists()), None)
            if found and PACKAGE in found.parent.parents:
                yield found


@pytest.fixture(scope="module")
def graph():
    return {path: set(imported_files(path)) for path in PACKAGE.glob("*/**/*.py")}


def layer(path):
    return LAYERS.index(path.parent.relative_to(PACKAGE).as_posix())


def test_imports_run_one_way(graph):
    assert PACKAGE / "stencil/layout.py" in graph[PACKAGE / "stencil/stencil.py"]
    for path, imported in graph.items():
        assert all(layer(other) <= layer(path) for other in imported), path


def test_no_circles(graph):
    assert set(TopologicalSorter(graph).static_order()) == set(graph)


def test_folders_are_documented_and_mirrored():
    architecture, project = (ROOT / "docs/architecture.md").read_text(), ROOT / "pyproject.toml"
    for folder in LAYERS:
        assert f"`{folder}/`" in architecture
        assert f'"petsc_overlap.{folder.replace("/", ".")}"' in project.read_text()
    tested = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    assert {folder.as_posix() for folder in tested} <= {*LAYERS, "project", "cluster"}

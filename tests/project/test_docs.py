"""The docs and the examples say what the code does."""

import json
import re
import runpy
import shlex

import numpy as np
import pytest
from launch import ROOT, python
from petsc4py import PETSc

import petsc_overlap as po
from petsc_overlap.cli.main import COMMANDS, load_command
from petsc_overlap.runtime.options_file import shipped_names

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    *("library", "own_unitary", "own_hermitian"),
    *("own_preconditioner", "petsc_preconditioner", "solve_then_contract"),
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert capfd.readouterr().err == ""


def test_a_readers_own_krylov_method(tmp_path):
    printed = python(ROOT / "examples/own_krylov.py", cwd=tmp_path).stdout
    assert printed.count("converged: True") == 3
    assert (tmp_path / "own_krylov.png").exists()


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "console")], ids=lambda p: p.name)
def test_command_examples_run(page, command):
    lines = re.findall(r"^\$ petsc-overlap (.*)", "".join(blocks(page, "console")), re.MULTILINE)
    assert lines
    for line in lines:
        assert command(*shlex.split(line, comments=True)).out


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_programs(name, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
    PETSc.Sys.syncFlush()
    printed = capfd.readouterr().out
    assert "converged: True" in printed
    assert "False" not in printed


def test_paper_figures_draws_and_resumes(small_options, tmp_path):
    line = [ROOT / "examples/paper_figures.py", "--figures", 5, "--a", small_options[1]]
    line += ["--kappa-a", 0.1]
    assert python(*line, cwd=tmp_path).stdout.count("== A") == 4
    reports = sorted((tmp_path / "paper_figures").glob("A-*.json"))
    assert all(json.loads(path.read_text())["bounds_hold"] for path in reports)
    reports[0].unlink()
    assert python(*line, cwd=tmp_path).stdout.count("== A") == 1
    assert (tmp_path / "paper_figures/figure5.png").exists()


def test_the_ensemble_skips_what_is_done(tmp_path):
    for seed in range(3):
        gauge = po.generate_gauge(po.Lattice((2, 2, 2, 4)), seed=seed, sweeps=2)
        po.write_gauge(gauge, tmp_path / f"conf{seed}")
    line = [ROOT / "examples/ensemble.py", "--mu", 0.6, "conf0", "conf1"]
    python(*line, cwd=tmp_path)
    printed = python(*line, "conf2", cwd=tmp_path).stdout
    assert (printed.count("done before"), printed.count("solved")) == (2, 1)
    reports = [json.loads(path.read_text()) for path in tmp_path.glob("ensemble/*.json")]
    pions = np.array([report["masses"][0]["pion"] for report in reports])
    means = (pions.sum(axis=0) - pions) / 2
    error = 2**0.5 * np.arccosh((means[:, 1] + means[:, 3]) / (2 * means[:, 2])).std()
    assert printed.split()[-1] == f"{error:.5f}"
    assert (tmp_path / "ensemble/effective_mass.png").exists()


def test_every_option_method_and_public_name_is_documented():
    options, api = ((ROOT / "docs" / name).read_text() for name in ("options.md", "api.md"))
    for command in map(load_command, COMMANDS):
        for option in (*command.options, *command.prefixed):
            assert re.search(rf"`-{option.name}\b", options), option.name
    for name in shipped_names():
        assert f"`{name}.opts`" in options
    for name in po.__all__:
        assert getattr(po, name).__doc__
        assert re.search(rf"`{name}\b", api), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_importing_the_package_starts_nothing():
    code = "import sys, petsc_overlap; print({'petsc4py.PETSc', 'mpi4py.MPI'} & set(sys.modules))"
    assert python("-c", code).stdout.strip() == "set()"


def test_single_precision_petsc_is_refused():
    from petsc_overlap.runtime.vectors import require_double_precision

    with pytest.raises(po.InputError, match="double precision is needed"):
        require_double_precision("float32")

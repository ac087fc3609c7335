"""The docs and the examples say what the code does."""

import json
import re
import runpy
import shlex
import sys

import model
import numpy as np
import pytest
from dense import grid_links
from launch import ROOT, python
from petsc4py import PETSc

import petsc_overlap as po
from petsc_overlap.cli.main import COMMANDS, load_command
from petsc_overlap.runtime.options_file import shipped_names

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    *("library", "own_unitary", "own_hermitian"),
    *("own_preconditioner", "petsc_preconditioner", "solve_then_contract"),
]
EXCERPT = re.compile(r"# (examples/\w+\.py)\n(.*)", re.DOTALL)
SHRUNKEN = {
    "Lattice((6, 6, 6, 24))": "Lattice((2, 2, 2, 8))",
    "Lattice((4, 4, 4, 16)), beta=5.8, sweeps=100": "Lattice((2, 2, 2, 4)), sweeps=2",
    "range(10, 170, 10)": "range(10, 60, 10)",
    "Lattice((4, 4, 4, 4))": "Lattice((2, 2, 2, 4))",
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def program(page):
    """The page's Python, without its excerpts of examples, which run as those."""
    return "\n".join(block for block in blocks(page, "python") if not EXCERPT.match(block))


def shrunken(code):
    for full, small in SHRUNKEN.items():
        code = code.replace(full, small)
    return code


@pytest.fixture
def script(tmp_path, monkeypatch, capfd):
    """Runs an example on its shrunken lattice, in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        path = tmp_path / f"{name}.py"
        path.write_text(shrunken((ROOT / "examples" / path.name).read_text()))
        monkeypatch.setattr(sys, "argv", [path.name, *map(str, arguments)])
        try:
            run.names = runpy.run_path(str(path), run_name="__main__")
        finally:
            po.show_progress(False)
        PETSc.Sys.syncFlush()
        return capfd.readouterr().out

    return run


@pytest.mark.parametrize("page", [p for p in PAGES if program(p)], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    exec(shrunken(program(page)), {})
    assert capfd.readouterr().err == ""


@pytest.mark.exhaustive
def test_the_tutorial_at_full_size_shows_plateaus(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(program(ROOT / "docs/tutorial.md"), names := {})
    heavy, kaon, pion = (line.get_ydata()[1:9] for line in names["right"].lines)
    assert (heavy > kaon).all() and (kaon > pion).all()
    assert heavy.std() < 0.05 * heavy.mean()
    found = names["found"]
    assert 0.7 < found["pcac_mass"] / found["bare_mass"] < 1.2
    assert found["pion_mass_error"] < 0.1 * found["pion_mass"] < 0.1 * found["nucleon_mass"]


def test_excerpts_are_those_of_the_examples():
    found = [EXCERPT.match(block) for page in PAGES for block in blocks(page, "python")]
    excerpts = [match.groups() for match in found if match]
    assert excerpts
    for name, code in excerpts:
        assert " ".join(code.split()) in " ".join((ROOT / name).read_text().split()), name


def test_a_readers_own_krylov_method(script, tmp_path):
    assert script("own_krylov").count("converged: True") == 3
    assert (tmp_path / "own_krylov.png").exists()


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "console")], ids=lambda p: p.name)
def test_command_examples_run(page, command):
    lines = re.findall(r"^\$ petsc-overlap (.*)", "".join(blocks(page, "console")), re.MULTILINE)
    assert lines
    for line in lines:
        assert command(*shlex.split(line, comments=True)).out


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_programs(name, script):
    printed = script(name)
    assert "converged: True" in printed
    assert "False" not in printed


def test_the_schwinger_models_index_is_minus_its_flux(script, tmp_path):
    printed = script("schwinger", "--size", 6, "--flux", -2)
    assert "flux -2, index 2 " in printed and "bounds hold: True" in printed
    assert (tmp_path / "schwinger.png").exists()


def test_a_readers_own_sign_function(script, tmp_path):
    errors = [float(line.split()[-1]) for line in script("own_sign").splitlines()]
    assert len(errors) == 2 and max(errors) < 1e-8
    assert (tmp_path / "own_sign.png").exists()


def test_the_ri_mom_vertices_obey_their_identities(script):
    assert "converged: True" in script("ri_mom")
    names = script.names
    links, b = grid_links(names["gauge"]), names["b"]
    overlap = model.Overlap(model.wilson(links, po.kappa_from_wilson_mass(-1.4), (0, 0, 0, 1)))
    ahead, behind = (overlap.subtracted(0.1 + step) @ b.reshape(-1, 12) for step in (1e-5, -1e-5))
    slope, inverse = names["mean"](b, ahead - behind) / 2e-5, names["inverse"]
    np.testing.assert_allclose(names["vertex"](np.eye(12)), -inverse @ slope @ inverse, atol=1e-5)
    assert names["ward_defect"] < 1e-6


@pytest.mark.exhaustive
def test_the_ri_mom_factors_are_one_on_unit_links(script, monkeypatch):
    monkeypatch.setitem(SHRUNKEN, "beta=6.0, sweeps=10", "'unit'")
    assert script("ri_mom").count("= 1.0000") == 5


def test_the_level_spacings_are_those_of_the_dense_operator(script, tmp_path):
    means = []
    for seed in range(2):
        gauge = po.generate_gauge(po.Lattice((2, 2, 2, 2)), seed=seed, sweeps=2)
        po.write_gauge(gauge, tmp_path / f"conf{seed}")
        links = grid_links(po.stout_smear(gauge, 0.125, steps=3))
        d = model.Overlap(model.wilson(links, po.kappa_from_wilson_mass(-1.4), (0, 0, 0, 1))).d0
        spacings = np.diff(np.linalg.svd(d, compute_uv=False)[::-2][:4])
        means.append(np.exp(-np.abs(np.diff(np.log(spacings)))).mean())
    mean, _, error = script("level_spacings", "--modes", 4, "conf0", "conf1").split()[-3:]
    assert [float(mean), float(error)] == pytest.approx([np.mean(means), np.std(means)], abs=2e-3)
    assert (tmp_path / "level_spacings.png").exists()


def test_paper_figures_draws_and_resumes(small_options, tmp_path):
    line = [ROOT / "examples/paper_figures.py", "--figures", 5, "--a", small_options[1]]
    line += ["--kappa-a", 0.1]
    assert python(*line, cwd=tmp_path).stdout.count("== A") == 2
    reports = sorted((tmp_path / "paper_figures").glob("A-*.json"))
    assert all(json.loads(path.read_text())["bounds_hold"] for path in reports)
    reports[0].unlink()
    assert python(*line, cwd=tmp_path).stdout.count("== A") == 1
    assert (tmp_path / "paper_figures/figure5.png").exists()


def test_the_ensemble_skips_what_is_done(script, tmp_path):
    for seed in range(3):
        gauge = po.generate_gauge(po.Lattice((2, 2, 2, 4)), seed=seed, sweeps=2)
        po.write_gauge(gauge, tmp_path / f"conf{seed}")
    line = ["ensemble", "--mu", 0.6, "conf0", "conf1"]
    script(*line)
    printed = script(*line, "conf2")
    assert (printed.count("done before"), printed.count("solved")) == (2, 1)
    pion = po.read_ensemble(tmp_path / "ensemble").array("pion").mean(axis=0)
    assert f"pion_mass: {np.arccosh((pion[1] + pion[3]) / (2 * pion[2])):.5f} +- unknown" in printed
    assert (tmp_path / "ensemble/effective_mass.png").exists()
    (tmp_path / "conf2").rename(tmp_path / "conf1")
    po.write_gauge(po.generate_gauge(gauge.lattice, seed=7, sweeps=2), tmp_path / "conf0")
    printed = script(*line)
    assert "conf0: solved" in printed and "configuration 1: done before" in printed


def test_every_option_method_and_public_name_is_documented():
    options = (ROOT / "docs/options.md").read_text()
    for command in map(load_command, COMMANDS):
        for option in (*command.options, *command.prefixed):
            assert re.search(rf"`-{option.name}\b", options), option.name
    for name in shipped_names():
        assert f"`{name}.opts`" in options
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/reference.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(po.__all__)
    assert all(getattr(po, name).__doc__ for name in po.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_source_files_that_the_pages_name_exist():
    text = "".join(page.read_text() for page in PAGES)
    named = set(re.findall(r"`([a-z_]+/[\w/]*(?:\.py|\.cpp|\.hpp|/))`", text))
    assert "operators/kernel.py" in named
    homes = ROOT, ROOT / "petsc_overlap"
    assert not {name for name in named if not any((home / name).exists() for home in homes)}


def test_the_changelog_and_the_citation_have_the_version():
    newest = re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1]
    assert newest == po.__version__
    assert f"\nversion: {newest}\n" in (ROOT / "CITATION.cff").read_text()


def test_importing_the_package_starts_nothing():
    code = "import sys, petsc_overlap; print({'petsc4py.PETSc', 'mpi4py.MPI'} & set(sys.modules))"
    assert python("-c", code).stdout.strip() == "set()"


def test_single_precision_petsc_is_refused():
    from petsc_overlap.runtime.vectors import require_double_precision

    with pytest.raises(po.InputError, match="double precision is needed"):
        require_double_precision("float32")

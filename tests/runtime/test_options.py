"""Options that would be cut short, overridden or ignored in silence."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
import specimens
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import ENVIRONMENT, ROOT, python
from petsc4py import PETSc

import petsc_overlap as po
from petsc_overlap.runtime import memory
from petsc_overlap.runtime.options_file import parse_options

UNIT = ["-gauge_type", "unit", "-lattice_dims", "2,2,2,2"]
YAML = (
    "$base: &base\n  rtol: 1.0e-4\nksp:\n  <<: *base\n  type: cg\nsource_position: [1, 0, 0, 1]\n"
)


def test_long_lists_and_paths_arrive_whole(command, tmp_path):
    mus = np.linspace(0.7, 0.9, 70).tolist()
    folder = tmp_path.joinpath(*["a" * 200] * 6)
    folder.mkdir(parents=True)
    options = ["-overlap_mu", ",".join(map(str, mus)), "-ksp_rtol", 1e-4]
    assert command("propagator", *UNIT, *options).report["overlap_mu"] == mus
    command("gauge", *UNIT, "-gauge_output", folder / "u")
    assert (folder / "u").exists()


@pytest.mark.parametrize("option", ["-options_file_yaml", "-options_file", "-options_string_yaml"])
def test_yaml(command, option):
    Path("cg.yaml").write_text(YAML)
    report = command("solve", *UNIT, option, YAML if "string" in option else "cg.yaml").report
    assert (report["ksp_type"], report["ksp_rtol"]) == ("cg", 1e-4)
    assert report["source_position"] == [1, 0, 0, 1]


@pytest.mark.parametrize("name", ["o.opts", "o.yaml"])
def test_damaged_options_files_give_options_or_a_refusal(tmp_path, name):
    content = YAML.encode() if "yaml" in name else (ROOT / "options/sumr.opts").read_bytes()

    @settings(max_examples=150)
    @given(st.data())
    def attempt(draw):
        (tmp_path / name).write_bytes(specimens.damaged(content, draw))
        with contextlib.suppress(po.InputError):
            given = parse_options(["-options_file", str(tmp_path / name)])
            assert all(key.isascii() and key.isprintable() for key in given.values)

    attempt()


@pytest.mark.parametrize("text", ["", "\n \n", "# nothing\n"])
def test_an_empty_options_file_is_named(command, text):
    Path("empty.opts").write_text(text)
    assert "warning: empty.opts" in command("gauge", *UNIT, "-options_file", "empty.opts").err


@pytest.mark.parametrize(("mass", "meaning"), [(1.4, "give -1.4"), (-2.5, "doublers")])
def test_a_kernel_mass_outside_its_range(command, mass, meaning):
    assert meaning in command("solve", *UNIT, "-wilson_mass", mass).err
    with pytest.warns(UserWarning, match=meaning):
        po.sign_mat(po.wilson_mat(po.GaugeField(po.Lattice((2,) * 4)), 1 / (8 + 2 * mass)))


def test_the_command_line_wins_and_other_slips_are_named(command, small):
    database = PETSc.Options()
    database["overlap_rho"], database["overlap_muu"], database["my_own"] = 1.5, 0.1, 1
    run = command("solve", *UNIT, "-overlap_rho", 1.1)
    assert (run.report["overlap_rho"], database.getReal("overlap_rho")) == (1.1, 1.5)
    assert run.err == "warning: nothing in this run reads -overlap_muu; did you mean -overlap_mu?\n"
    assert "no option -overlap_muu" in command("solve", *UNIT, "-overlap_muu", 0.1, status=2).err
    database["ksp_rtoll"] = 1e-12
    with pytest.warns(UserWarning, match="-ksp_rtoll; did you mean -ksp_rtol"):
        po.OverlapSolver(small.sign_mat())


def test_a_slip_in_the_environment(monkeypatch):
    monkeypatch.setitem(ENVIRONMENT, "PETSC_OPTIONS", "-gauge_seeed 3")
    assert "did you mean -gauge_seed?" in python("-m", "petsc_overlap", "gauge", *UNIT).stderr


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/task_0", "slurm/job_7/memory.max"),
        ("5:memory:/a/b", "memory/a/b/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_batch_job(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000000\n")
    (tmp_path / "own").write_text(f"3:cpu:/other\n{line}\n")
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "GROUP_ROOT", tmp_path)
    with pytest.raises(po.InputError, match="GiB"):
        po.GaugeField(po.Lattice((8, 8, 8, 8)))


@pytest.mark.skipif(np.iinfo(PETSc.IntType).bits > 32, reason="needs 32-bit indices")
def test_a_lattice_that_petsc_cannot_index(command, monkeypatch):
    monkeypatch.setattr(memory, "memory_per_rank", lambda comm: 1e20)
    assert "64-bit" in command("solve", "-lattice_dims", "96,96,96,256", status=2).err

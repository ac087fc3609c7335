"""How warnings reach the user, and the one for a launcher that does not fit MPI."""

import warnings

import pytest
from petsc4py import PETSc

import petsc_overlap as po
from petsc_overlap.runtime.launcher import sign_of_other_tasks

UNIT = ["-gauge_type", "unit", "-lattice_dims", "2,2,2,2"]


def test_progress_does_not_turn_warnings_off(small):
    PETSc.Options()["ksp_rtoll"] = 1e-3
    po.show_progress()
    try:
        with pytest.warns(UserWarning, match="did you mean -ksp_rtol"):
            po.OverlapSolver(small.sign_mat())
    finally:
        po.show_progress(False)


@pytest.mark.parametrize(
    ("variables", "sign"),
    [
        ("SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=2", "SLURM_STEP_NUM_TASKS=2"),
        ("OMPI_COMM_WORLD_SIZE=4", "OMPI_COMM_WORLD_SIZE=4"),
        ("PMI_SIZE=4 SLURM_STEP_NUM_TASKS=1", "PMI_SIZE=4"),
        ("PALS_RANKID=0 PALS_LOCAL_SIZE=8", "PALS_LOCAL_SIZE=8"),
        ("PMIX_RANK=1", "PMIX_RANK=1"),
        ("PMIX_RANK=0 PMI_SIZE=x", None),
        ("SLURM_NTASKS=8 SLURM_PROCID=0 SLURM_ARRAY_TASK_ID=3", None),
        ("SLURM_NTASKS=8 SLURM_STEP_ID=5 SLURM_STEP_NUM_TASKS=1", None),
        ("SLURM_STEP_ID=4294967290 SLURM_STEP_NUM_TASKS=4", None),
        ("SLURM_PTY_PORT=1 SLURM_STEP_NUM_TASKS=4", None),
        ("OMPI_COMM_WORLD_SIZE=1 SLURM_STEP_NUM_TASKS=4", None),
    ],
)
def test_what_launchers_say(variables, sign):
    assert sign_of_other_tasks(dict(pair.split("=") for pair in variables.split())) == sign


def test_independent_copies_are_named_once(command, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    for _ in range(2):
        assert command("gauge", *UNIT).err.count("warning: the launcher") == 1
    with pytest.warns(UserWarning, match="--mpi="):
        po.Lattice((2,) * 4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        po.Lattice((2,) * 4, PETSc.COMM_SELF)

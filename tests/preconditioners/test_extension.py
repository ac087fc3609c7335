"""Preconditioners of the user's and of PETSc's, against dense algebra."""

from typing import ClassVar

import numpy as np
import pytest
from dense import distance
from raising import raises

import petsc_overlap as po


class Plain:
    """A PETSc Python PC that knows nothing of ours."""

    seen: ClassVar = set()

    def apply(self, pc, x, y):
        self.seen.add(len(x.array_r.view(complex)) // 576)
        x.copy(y)


class Scaling(po.OverlapPC):
    seen: ClassVar = set()
    masses: ClassVar = set()
    builds = multimass = 0

    def build(self, pc):
        self.builds += 1
        assert self.kernel.getSize()[0] == self.lattice.create_spinor().getSize()

    def prepare_multimass(self):
        Scaling.multimass += 1

    def precondition(self, r, z):
        self.seen.add(len(r.array_r.view(complex)) // 576)
        self.masses.add(round(po.mu_from_rho(self.rho), 9))
        z.axpby(1 / self.rho, 0, r)


class Stacked(Scaling):
    takes_blocks = True


class Applying(Plain, po.OverlapPC):
    """It overrides PETSc's apply, so the solver deflates for it."""


class Idle(po.OverlapPC):
    def precondition(self, r, z):
        z.set(0)


def options(kind, prefix=""):
    return {f"{prefix}pc_python_type": f"{__name__}.{kind.__name__}"}


@pytest.mark.parametrize(
    ("kind", "prefix", "width"),
    [(Plain, "", 1), (Scaling, "", 1), (Stacked, "", 12), (Plain, "nested_", 1)],
)
def test_a_pc_sees_blocks_only_if_it_says_so(small, kind, prefix, width):
    kind.seen.clear()
    run = po.solve_propagator(small.sign_mat(), [0.7, 0.9], options=options(kind, prefix))
    assert kind.seen == {width}
    assert (
        distance(run.array(0.7).reshape(-1, 12), np.linalg.inv(small.massive(0.7))[:, :12]) < 1e-7
    )
    if issubclass(kind, Scaling):
        assert Scaling.multimass
        assert Scaling.masses >= {0.7, 0.9}


@pytest.mark.parametrize("kind", [Scaling, Applying])
def test_a_pc_of_the_users_is_deflated(small, kind):
    sign, b = small.sign_mat(), po.make_source(small.gauge.lattice)
    plain, deflated = (
        po.OverlapSolver(sign, 1.01, options=options(kind), modes=count).solve(b)
        for count in (0, 288)
    )
    assert (plain.converged, deflated.converged) == (True, True)
    assert deflated.iterations < plain.iterations / 4


class Returning(po.OverlapPC):
    def precondition(self, r, z):
        return r / self.rho


def test_a_pc_that_returns_its_result_is_refused(small):
    solver = po.OverlapSolver(small.sign_mat(), options=options(Returning))
    with raises(po.InputError, "must write its result into z"):
        solver.solve(po.make_source(small.gauge.lattice))


def test_the_fallback_takes_a_pc_by_its_class_alone(small):
    stalling = options(Idle) | options(Scaling, "fallback_") | {"fallback_ksp_type": "fgmres"}
    solver = po.OverlapSolver(small.sign_mat(), 1.5, options=stalling)
    solution = solver.solve(po.make_source(small.gauge.lattice))
    assert solution.converged
    assert "Scaling" in solution.method


def test_the_pc_and_its_matrix_follow_kappa(small):
    q, b = po.wilson_mat(small.gauge, 0.15, bc=small.bc), po.make_source(small.gauge.lattice)
    solvers = [
        po.OverlapSolver(po.sign_mat(q), 1.5, options=o)
        for o in (options(Scaling), {"pc_type": "ilu"})
    ]
    for solver in solvers:
        solver.solve(b)
    po.set_kappa(q, small.kappa)
    for solver in solvers:
        assert (
            distance(solver.solve(b).x.array.view(complex), np.linalg.inv(small.overlap(1.5))[:, 0])
            < 1e-7
        )
    assert solvers[0].ksp.getPC().getPythonContext().builds == 2


@pytest.mark.parametrize(
    ("line", "on"),
    [
        ("-pc_type ilu -pc_factor_levels 1", 1),
        ("-pc_type bjacobi -sub_ksp_type preonly -ksp_type gmres", 2),
        ("-pc_type asm -pc_wilson_kappa 0.14 -overlap_modes 2", 2),
        ("-pc_type ksp -ksp_ksp_rtol 0.05", 1),
        ("-nested_pc_type sor", 1),
    ],
)
def test_petscs_pcs_in_a_command(small, small_options, command, line, on):
    run = command("solve", *small_options, "-overlap_rho", 1.3, *line.split(), on=on)
    assert (run.err, "stalled" in run.report["method"]) == ("", False)
    exact = np.linalg.norm(np.linalg.inv(small.overlap(1.3))[:, 0])
    assert run.report["solution_norm"] == pytest.approx(exact, rel=1e-6)


def test_ilu_on_two_ranks_names_its_parallel_form(small_options, command):
    assert "bjacobi" in command("solve", *small_options, "-pc_type", "ilu", on=2, status=2).err


def test_the_users_matrix_is_the_one_that_is_used(small):
    """D_u itself, factorised, leaves almost nothing to iterate."""
    from petsc4py import PETSc

    d_u, size = small.overlap(1.1), small.gauge.lattice.create_spinor().getSize()
    if size > len(d_u):
        d_u = np.kron(d_u.real, np.eye(2)) + np.kron(d_u.imag, [[0, -1], [1, 0]])
    pmat, b = PETSc.Mat().createDense((size, size), array=d_u), po.make_source(small.gauge.lattice)
    assert (
        po.OverlapSolver(small.sign_mat(), 1.1, options={"pc_type": "lu"}, pmat=pmat)
        .solve(b)
        .iterations
        <= 4
    )
    with pytest.raises(po.InputError, match="pmat has no effect"):
        po.OverlapSolver(small.sign_mat(), pmat=pmat, method="sumr")


@pytest.mark.parametrize(
    ("option", "target", "message"),
    [
        ("pc_python_type", "absent.Mine", "no module absent on Python's path"),
        ("pc_python_type", f"{__name__}.Absent", f"the module {__name__} has no Absent"),
        ("pc_python_type", "absent.py:Mine", "there is no file absent.py"),
        ("pc_python_type", f"{__file__}:Absent", "has no Absent"),
        ("pc_python_type", __name__, "must name a preconditioner"),
        ("nested_pc_python_type", "absent.Mine", "no module absent"),
        ("fallback_ksp_python_type", "absent.Mine", "no module absent"),
        ("ksp_monitor_python", "absent.py", "there is no file absent.py"),
    ],
    ids=["module", "class", "file", "class in a file", "no class", "nested", "fallback", "monitor"],
)
def test_a_class_that_is_not_there_is_refused_by_its_option(option, target, message, small):
    sign = po.sign_mat(po.wilson_mat(small.gauge, small.kappa))
    with pytest.raises(po.InputError, match=f"^-{option} .*{message}"):
        po.OverlapSolver(sign, options={option: target})


def test_a_command_takes_a_preconditioner_from_a_file(small_options, command):
    line = ["solve", *small_options, "-overlap_mu", 0.5]
    ours = command(*line, "-pc_python_type", f"{__file__}:Scaling").report
    assert "Scaling" in ours["method"]
    assert ours["solution_norm"] == pytest.approx(command(*line).report["solution_norm"])

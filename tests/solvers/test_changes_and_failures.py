"""What was decided about a Mat is decided again, and a failing preconditioner only costs time."""

import model
import numpy as np
import pytest
from dense import Dense, array, distance, grid_links, noise, times, vec
from raising import raises

import petsc_overlap as po
from petsc_overlap.runtime.options import defaults

SIZE = 192


@pytest.fixture
def gauge():
    return po.generate_gauge(po.Lattice((2, 2, 2, 2)), sweeps=3)


def dense_q(gauge, potential=0.0):
    return model.times_gamma5(model.wilson(grid_links(gauge), 0.2, (0, 0, 0, 1), 0, potential))


def residual(q, rho, solution, b):
    x = array(solution.x)
    return distance(rho * x + model.times_gamma5(model.newton_sign(q)) @ x, b)


def twisted(gauge):
    with gauge.edit() as links:
        links[:, 3] *= np.exp(0.05j)


@pytest.mark.filterwarnings("ignore:Q is Hermitian only to")
def test_a_mat_may_cease_to_be_hermitian_and_return(gauge):
    q, b = po.wilson_matrix(gauge, bc="antiperiodic"), noise(SIZE)
    sign = po.sign_mat(q, lattice=gauge.lattice, deflate=2)
    solver, sumr = (po.OverlapSolver(sign, 1.2, method=name) for name in (None, "sumr"))
    for potential in 0, 1e-11, 0.1, 0:
        po.wilson_matrix(gauge, bc="antiperiodic", chemical_potential=potential).copy(q)
        solution = solver.solve(vec(b))
        assert solution.converged and residual(dense_q(gauge, potential), 1.2, solution, b) < 1e-8
        assert solution.settings.get("sign_error_is_estimate", False) == bool(potential)
        times(sign, b)
        assert sign.isHermitianKnown()[1] == (not potential)
        if potential:
            with pytest.raises(po.InputError, match="SUMR needs a Hermitian kernel"):
                sumr.solve(vec(b))
    assert sumr.solve(vec(b)).converged


def test_a_nearly_hermitian_mat_gets_a_warning(gauge):
    with pytest.warns(UserWarning, match=r"Hermitian only to \de-1[12]"):
        po.sign_mat(po.wilson_matrix(gauge, chemical_potential=1e-11))


@pytest.mark.filterwarnings("ignore:this is the sign function of M")
def test_the_sign_of_one_of_our_own_shells_follows_the_links(gauge):
    sign = po.sign_mat(po.wilson_mat(gauge, 0.1, hermitian=False))
    first = sign.getPythonContext().set_up()
    twisted(gauge)
    assert sign.getPythonContext().set_up() is not first


def test_edited_links_leave_the_files_of_modes_alone(gauge, tmp_path):
    paths, b = [tmp_path / "q.h5", tmp_path / "overlap.h5"], noise(SIZE)
    for _ in range(2):  # the second time, the files are read
        own = po.GaugeField.of(gauge.lattice, gauge.links)
        sign = po.sign_mat(po.wilson_mat(own, bc="antiperiodic"), deflate=4, modes_file=paths[0])
        solver = po.OverlapSolver(sign, 1.2, modes=2, modes_file=paths[1])
        solver.solve(vec(b))
        contents = [path.read_bytes() for path in paths]
        twisted(own)
        assert residual(dense_q(own), 1.2, solver.solve(vec(b)), b) < 1e-8
        assert [path.read_bytes() for path in paths] == contents
        assert sorted(tmp_path.iterdir()) == sorted(paths)


def test_a_preconditioner_is_updated_and_not_built_again(gauge):
    solver = po.OverlapSolver(
        po.sign_mat(po.wilson_mat(gauge)), 1.5, options={"pc_python_type": f"{__name__}.Counting"}
    )
    for _ in range(3):
        assert solver.solve(vec(noise(SIZE))).converged
        twisted(gauge)
    assert solver.ksp.getPC().getPythonContext().calls == ("build", "update", "update")


class Counting(po.OverlapPC):
    calls = ()

    def build(self, pc):
        self.calls += ("build",)

    def update(self, pc):
        self.calls += ("update",)

    def precondition(self, r, z):
        r.copy(z)


class Broken(po.OverlapPC):
    takes_blocks, value, calls = True, np.nan, 0

    def precondition(self, r, z):
        self.calls += 1
        z.axpby(self.value if self.calls > 2 else 1, 0, r)


class Infinite:
    def apply(self, pc, x, y):
        y.set(np.inf)


@pytest.mark.parametrize("ksp", ["fgmres", "gmres", "bcgs"])
@pytest.mark.parametrize("name", ["Broken", "Infinite"])
def test_a_users_failing_preconditioner_is_named_and_left_out(gauge, name, ksp):
    options = {"ksp_type": ksp, "pc_python_type": f"{__name__}.{name}"}
    sign, b = po.sign_mat(po.wilson_mat(gauge, bc="antiperiodic")), noise(SIZE)
    solution = po.OverlapSolver(sign, 1.5, options=options).solve(vec(b))
    assert f"after {name} returned a NaN or an infinity" in solution.method
    assert solution.converged and residual(dense_q(gauge), 1.5, solution, b) < 1e-8


def test_many_masses_survive_a_failing_preconditioner(gauge):
    dense, options = Dense(gauge), {"pc_python_type": f"{__name__}.Broken"}
    found, expected = (
        po.solve_propagator(dense.sign_mat(), [0.3, 0.5], options=each) for each in (options, {})
    )
    assert found.converged
    np.testing.assert_allclose(found.masses[0].pion, expected.masses[0].pion, rtol=1e-6)


@pytest.mark.parametrize("potential", [1.5, pytest.param(3, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("pc", [{}, {"pc_python_type": "petsc_overlap.WilsonPC"}], ids=len)
def test_our_preconditioners_may_overflow(potential, pc):
    free, b = po.GaugeField(po.Lattice((2, 2, 2, 4))), noise(384)
    sign = po.sign_mat(po.wilson_mat(free, chemical_potential=potential, bc="antiperiodic"))
    solution = po.OverlapSolver(sign, 1.5, options=pc).solve(vec(b))
    assert solution.converged and residual(dense_q(free, potential), 1.5, solution, b) < 1e-8


def test_sweeps_that_diverge_at_the_users_kappa_are_left_out(gauge):
    options = {"nested_pc_wilson_kappa": 0.99, "nested_pc_wilson_sweeps": 99}
    solver = po.OverlapSolver(po.sign_mat(po.wilson_mat(gauge)), 1.5, options=options)
    with pytest.warns(UserWarning, match="sweeps diverge at kappa 0.99"):
        assert solver.solve(vec(noise(SIZE))).converged


@pytest.mark.parametrize("watch", ["nested_ksp_monitor", "nested_ksp_monitor_true_residual"])
def test_watching_the_inner_solve_does_not_change_it(gauge, watch, capfd):
    sign, b = po.sign_mat(po.wilson_mat(gauge)), vec(noise(SIZE))
    plain, watched = (po.OverlapSolver(sign, options=o).solve(b) for o in ({}, {watch: None}))
    assert "0 KSP" in capfd.readouterr().out
    assert (array(plain.x) == array(watched.x)).all()
    assert plain.wilson_applications == watched.wilson_applications


def test_mfn_names_slepcs_own_cause_and_takes_an_eigenvector(gauge):
    q, dense = po.wilson_mat(gauge, chemical_potential=0.3, bc="antiperiodic"), dense_q(gauge, 0.3)
    values, vectors = np.linalg.eig(dense)
    with defaults({"sign_mfn_type": "expokit"}), raises(po.InputError, "exponential"):
        times(po.sign_mat(q), noise(SIZE))
    free = po.wilson_mat(po.GaugeField(gauge.lattice), chemical_potential=0.1)
    with defaults({"sign_mfn_ncv": "30"}):
        x = vectors[:, 0]
        assert distance(times(po.sign_mat(q), x), np.sign(values[0].real) * x) < 1e-10
        flat = np.ones(SIZE, complex)
        found = times(po.sign_mat(free), flat)
    assert distance(found, times(po.sign_mat(free), flat)) < 1e-9

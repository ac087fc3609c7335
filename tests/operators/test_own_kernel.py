"""A user's own Mat as the kernel, against dense algebra and MILC's numbers."""

import model
import numpy as np
import pytest
from launch import ROOT, python
from petsc4py import PETSc

import petsc_overlap as po
from petsc_overlap.operators.wilson import Wilson

DIMS, KAPPA, BC = (2, 2, 2, 4), 0.21, (0, 0, 0, 1)
LINKS = model.rough_links(DIMS, 3)
# A site-dependent mass, which no Wilson operator has.
EXTRA = np.repeat(0.1 * np.cos(np.arange(32.0)), 12)


def gauge_field(links=LINKS):
    lattice = po.Lattice(DIMS)
    return po.GaugeField.of(lattice, links.reshape(-1, 4, 3, 3)[lattice.global_sites])


def own_mat(gauge, strength=1.0):
    q, diagonal = po.wilson_matrix(gauge, KAPPA, bc=BC), gauge.lattice.create_spinor()
    extra = (
        strength
        * EXTRA.reshape(-1, 4, 3)[gauge.lattice.global_sites]
        * model.G5.diagonal()[:, None]
    )
    diagonal.array[:] = np.repeat(extra, len(diagonal.array) // extra.size)
    q.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    return q


class Shell:
    def __init__(self, mat):
        self.mult = lambda _, x, y: mat.mult(x, y)


def own_sign(strength=1.0, **keywords):
    gauge = gauge_field()
    return po.sign_mat(own_mat(gauge, strength), lattice=gauge.lattice, **keywords)


@pytest.fixture(scope="module")
def dense():
    return model.Overlap(model.wilson(LINKS, KAPPA, BC) + np.diag(EXTRA))


def test_solves_modes_and_the_spectrum_of_a_shell(dense):
    mat, lattice = own_mat(gauge_field()), po.Lattice(DIMS)
    shell = PETSc.Mat().createPython(mat.getSizes(), Shell(mat))
    shell.setUp()
    sign, moduli = po.sign_mat(shell, lattice=lattice), 2 * np.linalg.svd(dense.d0)[1][::-1]
    modes, spectrum = po.overlap_modes(sign, 2), po.overlap_spectrum(sign, 1.1, count=1)
    np.testing.assert_allclose(modes.moduli, moduli[:4:2], atol=1e-7)
    assert spectrum.bounds_hold
    assert spectrum.eigenvalues["D_u"].real.min() == pytest.approx(0.1 + moduli[0] ** 2 / 2)
    exact = np.linalg.inv(0.1 * dense.one + 2 * dense.d0)[:, 0]
    for choice in {}, {"method": "sumr"}, {"modes": modes}:
        solution = po.OverlapSolver(sign, 1.1, **choice).solve(po.make_source(lattice))
        assert "stalled" not in solution.method
        np.testing.assert_allclose(solution.x.array.view(complex), exact, atol=1e-7)
    with pytest.raises(po.InputError, match="the kernel has none"):
        po.OverlapSolver(sign, options={"pc_type": "ilu"}).solve(po.make_source(lattice))


def stored_run(strength, **keywords):
    try:
        run = po.solve_propagator(own_sign(strength, bc=BC), [0.3, 0.6], file="p.h5", **keywords)
    except po.InputError as error:
        return str(error)
    return run.resumed_columns, run.masses[0].pion


def test_a_propagator_is_stored_for_this_kernel_alone(dense, ranks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    s = (dense.inverse(0.3) - dense.one)[:, :12] / 0.7
    pion = (np.abs(s) ** 2).reshape(4, -1).sum(axis=1)
    for resumed, (count, found) in (0, ranks(2, stored_run, 1.0)[0]), (12, stored_run(1.0)):
        assert count == resumed
        np.testing.assert_allclose(found, pion, rtol=1e-6)
    np.testing.assert_allclose(po.read_propagator("p.h5").masses[0].pion, pion, rtol=1e-6)
    assert "another kernel" in stored_run(1 + 1e-6)
    assert "cannot be copied to groups" in stored_run(1.0, groups=2)


def test_petscs_pcs_get_the_kernels_own_entries():
    sign, b = own_sign(), po.make_source(po.Lattice(DIMS))
    plain, exact = (
        po.OverlapSolver(sign, 1.01, options={"pc_type": k}).solve(b) for k in ("none", "lu")
    )
    assert exact.converged
    assert exact.iterations < 0.8 * plain.iterations


def test_what_a_mat_cannot_tell_is_found_or_asked_for():
    links = LINKS.copy()
    links[1, ..., 3, :, :] = 0
    sign = po.sign_mat(own_mat(gauge_field(links)), lattice=po.Lattice(DIMS))
    with pytest.raises(po.InputError, match="no open boundary"):
        po.solve_propagator(sign, 0.5, low_mode_average=True)
    with pytest.warns(UserWarning, match="state its boundary condition"):
        po.solve_propagator(sign, 0.9, position=(0, 0, 0, 1), options={"ksp_rtol": 1e-4})
    with pytest.raises(po.InputError, match=r"sign_mat\(q, lattice="):
        po.OverlapSolver(po.sign_mat(own_mat(gauge_field())))
    with pytest.raises(po.InputError, match="rows and columns"):
        po.sign_mat(own_mat(gauge_field()), lattice=po.Lattice((2, 2, 2, 2)))


class Shifted(Wilson):
    """A subclass with a parameter of its own."""

    offset = 0.0

    def step(self, *arguments, shift=0.0, **keywords):
        return super().step(*arguments, shift=shift + self.offset, **keywords)


def pion_of_a_subclass(groups):
    q = Shifted(gauge_field(), KAPPA, BC)
    q.offset = 0.05
    return po.solve_propagator(po.sign_mat(q.as_mat()), 0.5, groups=groups).masses[0].pion


def test_groups_copy_all_parameters_of_a_kernel(ranks):
    np.testing.assert_allclose(ranks(2, pion_of_a_subclass, 2)[0], pion_of_a_subclass(1), rtol=1e-6)


@pytest.mark.complex_only
def test_milcs_planar_kernel(data):
    printed = python(
        ROOT / "examples/own_kernel.py", data / "milc_lat.sample.inst"
    ).stdout.splitlines()
    assert list(map(float, printed[0].split()[1:])) == pytest.approx(
        [-0.1488577, -0.7348799, -0.7382828], abs=2e-7
    )
    assert printed[1].endswith("0.0000000 0.5850547 with index -1")
    assert "converged: True" in printed[2]

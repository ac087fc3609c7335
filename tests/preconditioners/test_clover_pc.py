"""WilsonPC with a clover term, and the inner FGMRES in single precision."""

import model
import numpy as np
import pytest
from dense import array, distance, noise, vec
from hypothesis import given
from hypothesis import strategies as st
from raising import raises

import petsc_overlap as po
from petsc_overlap.krylov.single_fgmres import SingleFGMRES
from petsc_overlap.operators.shell import python_context
from petsc_overlap.preconditioners.inverses.clover import CloverInverse
from petsc_overlap.preconditioners.inverses.wilson import Fit
from petsc_overlap.runtime.ranks import as_comm


@pytest.mark.parametrize("dims", [(4, 2, 2, 4), (3, 2, 2, 3)], ids=["even-odd", "Jacobi"])
@pytest.mark.parametrize("kernel_csw", [0, 0.5])
def test_the_sweeps_converge_to_the_inverse_of_the_clover_operator(dims, kernel_csw):
    gauge, links = po.GaugeField(po.Lattice(dims)), model.rough_links(dims, 2)
    with gauge.edit() as own:
        own[:] = links.reshape(own.shape)
    q = python_context(po.wilson_mat(gauge, 0.2, csw=kernel_csw, bc="antiperiodic"))
    inverse, x = CloverInverse(q, 1.3, low_precision=False), noise(q.size)
    inverse.sweeps = 60
    exact = 0.4 * x + 0.7 * np.linalg.solve(model.wilson(links, 0.09, (0, 0, 0, 1), 1.3), x)
    assert distance(inverse.apply(x[None], Fit(0.09, 0.4, 0.7))[0], exact) < 1e-5


def test_the_clover_term_saves_iterations_for_a_light_quark():
    gauge = po.stout_smear(po.generate_gauge(po.Lattice((4, 4, 4, 4)), beta=5.6, sweeps=8), 0.1, 2)
    sign, b = po.sign_mat(po.wilson_mat(gauge, 0.19)), vec(noise(12 * 4**4))
    plain, clover = (
        po.OverlapSolver(
            sign, 1.01, method="wilson_pc", options={"pc_wilson_csw": csw, "ksp_rtol": 1e-5}
        ).solve(b)
        for csw in (0, 1)
    )
    assert clover.converged
    assert distance(array(clover.x), array(plain.x)) < 1e-3
    assert clover.iterations < plain.iterations


def test_a_clover_term_needs_the_wilson_kernel(small):
    q = po.wilson_matrix(small.gauge, small.kappa, bc=small.bc)
    solver = po.OverlapSolver(
        po.sign_mat(q, lattice=small.gauge.lattice), options={"nested_pc_wilson_csw": 1}
    )
    with raises(po.InputError, "pc_wilson_csw needs a wilson_mat"):
        solver.solve(po.make_source(small.gauge.lattice))


@given(steps=st.integers(1, 6), seed=st.integers(0, 99), scale=st.sampled_from([1e-30, 1, 1e30]))
def test_single_fgmres_minimises_the_residual_over_its_directions(steps, seed, scale):
    size, directions, told = 40, [], []
    a = np.eye(size) + noise(size**2, seed).reshape(size, size) / 15
    b, weights = scale * noise(size, seed + 1), np.random.default_rng(seed).uniform(1, 2, (6, size))

    def precondition(r):
        directions.append(r[0] * weights[len(directions)])  # another one at each step
        return directions[-1][None]

    def goes_on(_, residual):
        told.append(residual)
        return True

    fgmres = SingleFGMRES(as_comm(), (1, size), steps)
    x = fgmres.solve(lambda z: (z @ a.T).astype(np.complex64), precondition, b[None], goes_on)[0]
    span = np.array(directions).T
    best = span @ np.linalg.lstsq(a @ span, b, rcond=None)[0]
    assert distance(x, best) < 1e-4
    assert told[-1] == pytest.approx(distance(a @ x, b), rel=1e-3)

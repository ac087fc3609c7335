"""The derivative of the sign function, against divided differences on dense eigenvectors."""

import model
import numpy as np
import pytest
from dense import distance, grid_links, noise, vec
from exact import dense_mat, hadamard_model
from scipy.linalg import expm

import petsc_overlap as po
from petsc_overlap.actions.action import gaussian_momenta
from petsc_overlap.runtime.ranks import as_comm
from petsc_overlap.runtime.vectors import COMPLEX_PETSC

PHASES = 0.3, 0, 0, 1


def exact_gradient(q, left, right):
    """The matrix W with d Re left^+ sign(Q) right = Re sum conj(W) dQ, for a Hermitian dQ."""
    values, vectors = np.linalg.eigh(q)
    opposite = np.outer(values, values) < 0
    slopes = 2 * opposite / np.add.outer(np.abs(values), np.abs(values))
    a, b = vectors.conj().T @ left, vectors.conj().T @ right
    w = vectors @ (slopes * np.outer(a, b.conj())) @ vectors.conj().T
    return (w + w.conj().T) / 2


def of_entries(left, right):
    w = left.T @ right.conj()
    return (w + w.conj().T) / 2


@pytest.fixture(scope="module")
def field():
    return po.generate_gauge(po.Lattice((2, 3, 2, 2)), beta=5.5, sweeps=4)


@pytest.mark.parametrize(("csw", "deflate"), [(0, 0), (0, 7), (0.9, 5)])
def test_the_wilson_kernel_in_both_precisions(field, csw, deflate):
    def dense_q(links):
        return model.times_gamma5(model.wilson(links, 0.21, PHASES, csw))

    sign = po.sign_mat(po.wilson_mat(field, 0.21, csw=csw, bc=PHASES), deflate=deflate)
    links, left, right = grid_links(field), noise(288, 1), noise(288, 2)
    gradients = [po.sign_derivative(sign, vec(left), vec(right), tol=tol) for tol in (1e-10, 1e-4)]
    assert 0 < distance(gradients[1], gradients[0]) < 1e-4
    x = gaussian_momenta(field.lattice, ("direction",))
    moved = [dense_q(expm(1e-3 * k * x.reshape(links.shape)) @ links) for k in (1, -1, 2, -2)]
    change = np.tensordot([8, -8, -1, 1], moved, 1) / 12e-3
    slope = np.vdot(exact_gradient(dense_q(links), left, right), change).real
    assert abs(np.vdot(gradients[0], x).real - slope) < 1e-9 * np.linalg.norm(gradients[0])


@pytest.mark.parametrize("seed", range(6))
def test_a_users_kernel_with_near_zero_and_degenerate_modes(seed):
    rng = np.random.default_rng(seed)
    values = rng.uniform(0.1, 2, 64) * rng.choice([-1, 1], 64)
    values[:5] = (
        10 ** -rng.uniform(1.5, 5) * np.array([1, 1, -1, 3, -7]) * (1, 1, (-1) ** seed, 1, 1)
    )
    q, scale, tol = (
        hadamard_model(values, rng)[0],
        2.0 ** (80 * seed - 160),
        10 ** -rng.uniform(3, 9),
    )
    sign = po.sign_mat(dense_mat(scale * q), deflate=5 + seed)
    rows = [noise(64, k) if COMPLEX_PETSC else noise(64, k).real for k in (1, 2)]
    left, right = map(vec, rows)
    for other, row in (right, rows[1]), (left, rows[0]):
        found = po.sign_derivative(sign, left, other, tol=tol, kernel_derivative=of_entries)
        assert distance(scale * found, exact_gradient(q, rows[0], row)) < tol


def gradient_on_ranks():
    gauge = po.generate_gauge(po.Lattice((2, 2, 2, 4)), "random")
    sign = po.sign_mat(po.wilson_mat(gauge, csw=0.5, bc="antiperiodic"), deflate=4)
    left, right = (po.make_source(gauge.lattice, "random", seed=seed) for seed in (1, 2))
    parts = as_comm().allgather((gauge.lattice.global_sites, po.sign_derivative(sign, left, right)))
    sites, values = map(np.concatenate, zip(*parts, strict=True))
    return values[np.argsort(sites)]


def test_two_ranks_agree_with_one(ranks):
    assert distance(ranks(2, gradient_on_ranks)[0], gradient_on_ranks()) < 1e-8


def test_what_has_no_derivative_is_refused(field):
    b = po.make_source(field.lattice)
    with pytest.raises(po.InputError, match="needs a Hermitian kernel"):
        po.sign_derivative(po.sign_mat(po.wilson_mat(field, chemical_potential=0.1)), b, b)
    with pytest.raises(po.InputError, match="needs a kernel_derivative"):
        po.sign_derivative(po.sign_mat(po.wilson_matrix(field), lattice=field.lattice), b, b)

"""Any pair of Q and gamma5, without a lattice, against dense algebra."""

import runpy

import numpy as np
import pytest
from dense import distance, noise
from launch import ROOT

import petsc_overlap as po
from petsc_overlap.runtime.ranks import as_comm
from petsc_overlap.runtime.vectors import entries

SCHWINGER = runpy.run_path(str(ROOT / "examples/schwinger.py"))
RHOS = 1.1, 1.02, 1.5


def problem(order):
    """The Schwinger model with its rows in some order, or with five rows of chirality -1 less."""
    q, signs = SCHWINGER["kernel"](SCHWINGER["links_with_flux"](7, 1, 0.3))
    rows = {
        "shuffled": np.random.default_rng(0).permutation(98),
        "sorted": np.argsort(signs, kind="stable"),  # so a rank may hold one chirality only
        "unequal": np.delete(np.arange(98), [1, 21, 45, 67, 93]),
    }[order]
    return q.tocsr()[rows][:, rows], signs[rows]


def everything(order, local):
    comm, (q, signs) = as_comm(), problem(order)
    own = np.array_split(np.arange(len(signs)), comm.size)[comm.rank]
    sign = (
        po.sign_mat(q[own], chirality=signs[own])
        if local
        else po.sign_mat(q.toarray(), chirality=signs)
    )
    b = sign.createVecRight()
    entries(b, write=True)[:] = noise(len(signs))[own]

    def whole(values):
        return np.concatenate(comm.allgather(np.array(values)), axis=-1)

    solutions = [
        po.OverlapSolver(sign, RHOS[0], **how).solve(b)
        for how in ({}, {"method": "sumr"}, {"modes": 2}, {"options": {"overlap_recycle": 16}})
    ]
    for options in {}, {"pc_type": "none"}:
        solutions += po.OverlapSolver(sign, options=options).solve_masses(b, RHOS)
    assert all(each.converged and "after" not in each.method for each in solutions)
    assert "one search space" in solutions[4].method and "multi-mass CG" in solutions[7].method
    modes, kernel = po.overlap_modes(sign, 7), po.kernel_modes(sign, 5)
    spectrum, comparison = (
        po.overlap_spectrum(sign, 1.1, count=1),
        po.compare_methods(sign, 2, b, check_every=9),
    )
    assert modes.converged and spectrum.bounds_hold and comparison.bounds_hold
    counted = po.mode_number(sign, 1.0, noise=6, seed=3, resolution=0.1)
    return {
        "image": whole(entries(po.overlap_mat(sign, RHOS[0]) * b)),
        "solutions": [whole(entries(each.x)) for each in solutions],
        "modes": (modes.eigenvalues, whole(modes.vectors), whole(modes.index_density).sum()),
        "all moduli": po.overlap_modes(sign, 40).moduli,
        "indices": (modes.index, spectrum.index),
        "kernel": (kernel.values, whole(kernel.vectors)),
        "count": (counted.mode_number[0], counted.mode_number_error[0]),
    }


@pytest.mark.parametrize(
    ("order", "count", "local"),
    [
        ("unequal", 1, False),
        *(
            pytest.param(order, count, local, marks=pytest.mark.exhaustive)
            for order in ("shuffled", "sorted", "unequal")
            for count, local in ((1, True), (2, True), (3, False), (4, True))
        ),
    ],
)
def test_it_agrees_with_dense_algebra(order, count, local, ranks):
    found = ranks(count, everything, order, local)[0] if count > 1 else everything(order, local)
    q, signs = problem(order)
    values, vectors = np.linalg.eigh(q.toarray())
    unitary = signs[:, None] * (vectors * np.sign(values)) @ vectors.conj().T
    b, one = noise(len(signs)), np.eye(len(signs))
    assert distance(found["image"], RHOS[0] * b + unitary @ b) < 1e-9
    for x, rho in zip(found["solutions"], 4 * RHOS[:1] + 2 * RHOS, strict=True):
        assert distance(rho * x + unitary @ x, b) < 1e-8
    index = round(signs.sum() - np.sign(values).sum()) // 2
    assert found["indices"] == (index, index) and index
    eigenvalues, modes, density = found["modes"]
    assert np.abs(modes @ (one + unitary).T - eigenvalues[:, None] * modes).max() < 1e-8
    assert density == pytest.approx(index)
    circle = np.linalg.eigvals(one + unitary)
    moduli = np.sort(np.abs(circle[circle.imag > -1e-9]))
    np.testing.assert_allclose(np.abs(eigenvalues), moduli[:7], atol=1e-8)
    np.testing.assert_allclose(found["all moduli"], moduli[:40], atol=1e-8)
    lowest, modes = found["kernel"]
    np.testing.assert_allclose(np.abs(lowest), np.sort(np.abs(values))[:5], atol=1e-12)
    assert np.abs((q @ modes.T) - lowest * modes.T).max() < 1e-12
    assert abs(found["count"][0] - (np.abs(circle) < 1).sum()) < 4 * found["count"][1]


def solution_and_index():
    comm, (q, signs) = as_comm(), problem("sorted")
    own = np.split(np.arange(98), [49])[comm.rank]
    sign = po.sign_mat(q[own], chirality=signs[own])
    b = sign.createVecRight()
    entries(b, write=True)[:] = noise(98)[own]
    x = po.OverlapSolver(sign, 1.5, options={"ksp_rtol": 1e-5}).solve(b).x
    return entries(x).copy(), po.overlap_modes(sign, 1, tol=1e-2).index


def test_each_rank_may_hold_one_chirality_only(ranks):
    (q, signs), (parts, indices) = (
        problem("sorted"),
        zip(*ranks(2, solution_and_index), strict=True),
    )
    (values, vectors), x = np.linalg.eigh(q.toarray()), np.concatenate(parts)
    image = 1.5 * x + signs * ((vectors * np.sign(values)) @ (vectors.conj().T @ x))
    assert distance(image, noise(98)) < 1e-5
    assert set(indices) == {-np.sign(values).sum() / 2}


@pytest.mark.parametrize(
    ("signs", "cause"),
    [
        ([1, -1, 0, 1], "one is 0"),
        ([1, -1, np.nan, 1], "one is nan"),
        ([1, -1, 1j, 1], "must be +1 or -1"),
        ([True, False, True, False], "list of +1 and -1"),
        (np.eye(4), "list of +1 and -1"),
        ([1, -1], "has 2"),
        ([1, 1, 1, 1], "both +1 and -1"),
    ],
)
def test_a_chirality_that_is_no_gamma5_is_refused(signs, cause):
    with pytest.raises(po.InputError) as refusal:
        po.sign_mat(np.diag([1.0, -2, 3, -4]), chirality=signs)
    assert cause in str(refusal.value)


def test_what_needs_a_lattice_says_so(tmp_path):
    q, signs = problem("sorted")
    sign, path = po.sign_mat(q, chirality=signs), tmp_path / "modes.h5"
    for work in (
        lambda: po.solve_propagator(sign, 0.1),
        lambda: po.quark_loops(sign, 0.1),
        lambda: po.index_density(sign),
        lambda: po.overlap_modes(sign, 2, file=path),
        lambda: po.overlap_spectrum(sign, 1.1, vectors_file=path),
        lambda: po.sign_mat(q, chirality=signs, modes_file=path),
    ):
        with pytest.raises(po.InputError, match="lattice"):
            work()
    with pytest.raises(po.InputError, match="another kernel"):
        modes = po.overlap_modes(sign, 1)
        po.OverlapSolver(po.sign_mat(q, chirality=-signs), modes=modes)


def test_a_matrix_in_another_order_is_not_given_our_gamma5_in_silence(small):
    lattice, signs = small.gauge.lattice, small.g5.diagonal()
    rows = np.arange(576).reshape(-1, 4, 3).swapaxes(1, 2).ravel()  # spin runs fastest
    with pytest.warns(UserWarning, match="give chirality= in place of lattice="):
        po.sign_mat(small.q[np.ix_(rows, rows)], lattice=lattice)
    with pytest.raises(po.InputError, match="this chirality differs"):
        po.sign_mat(small.q, lattice=lattice, chirality=signs[rows])


@pytest.mark.parametrize("scale", [1, 1e-40])
def test_the_public_parts_make_up_the_sign_function(small, scale):
    sign = po.sign_mat(scale * small.q, deflate=6) if scale != 1 else small.sign_mat(deflate=6)
    modes, rational = po.kernel_modes(sign), po.rational_approximation(sign, 1e-9)
    exact = scale * small.q_values[np.argsort(np.abs(small.q_values))]
    rest = exact[np.abs(exact[:, None] / modes.values - 1).min(axis=1) > 1e-11]
    assert len(rest) == len(exact) - 6
    terms = rational.weights / (rest[:, None] ** 2 + rational.shifts)
    assert np.abs(np.abs(rest) * terms.sum(axis=1) - 1).max() <= 1.01 * rational.error < 1e-9
    if scale == 1:
        for count in 3, 6, 9:
            np.testing.assert_allclose(po.kernel_modes(sign, count).values, exact[:count])
        assert modes.vectors.shape == (6, 4, 2, 3, 2, 4, 3)


def test_all_modes_of_a_small_matrix_and_the_gamma_matrices():
    values = np.array([3.0, -1, 2, -0.5, 4])
    assert po.kernel_modes(po.sign_mat(np.diag(values)), 4).values == pytest.approx(
        [-0.5, -1, 2, 3]
    )
    gammas = po.gamma_matrices()
    products = np.einsum("mab,nbc->mnac", gammas, gammas)
    assert (products + products.swapaxes(0, 1) == 2 * np.multiply.outer(np.eye(5), np.eye(4))).all()
    assert (np.linalg.multi_dot(list(gammas[:4])) == gammas[4]).all()

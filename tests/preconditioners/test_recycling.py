"""Recycling may cost speed, never accuracy. All is compared with dense algebra."""

import numpy as np
import pytest
from dense import Dense, array, distance, fluxes, noise, vec
from hypothesis import given, settings
from hypothesis import strategies as st

import petsc_overlap as po
from petsc_overlap.costs import work
from petsc_overlap.costs.memory import Job
from petsc_overlap.operators.shell import python_context
from petsc_overlap.preconditioners.recycling import SPARE, RecycledSpace

RHO, SIZE = po.rho_from_mu(0.001), 972
RECYCLING = {"overlap_recycle": 24, "ksp_rtol": 1e-7}


@pytest.fixture(scope="module")
def charged():
    return Dense(fluxes((3, 3, 3, 3), (1, 1)), 0.22, "antiperiodic")


@pytest.fixture(scope="module")
def zero_modes(charged):
    values, vectors = np.linalg.eigh(charged.g5 + charged.sign)
    return vectors[:, np.abs(values) < 1e-9].T


def space_of(dense, size):
    return RecycledSpace(python_context(dense.sign_mat()).kernel, size)


def test_later_sources_and_other_masses_are_cheaper(charged):
    def costs(options):
        solver = po.OverlapSolver(charged.sign_mat(), options=options, modes=0)
        for seed, rho in enumerate([RHO, RHO, po.rho_from_mu(0.003)]):
            solver.rho, b = rho, noise(SIZE, seed)
            solution = solver.solve(vec(b))
            assert solution.settings["overlap_recycle"] == options["overlap_recycle"]
            assert distance(charged.overlap(rho) @ array(solution.x), b) < 1e-7
            yield solution.wilson_applications

    shares = np.divide([*costs(RECYCLING)], [*costs(RECYCLING | {"overlap_recycle": 0})])
    assert (shares[1:] < [0.6, 0.8]).all()


def test_the_space_is_dropped_when_the_operator_changes(charged):
    q = po.wilson_mat(charged.gauge, 0.2, bc=charged.bc)
    solver = po.OverlapSolver(po.sign_mat(q), RHO, options=RECYCLING | {"ksp_rtol": 1e-4})
    solver.solve(vec(b := noise(SIZE)))
    assert len(solver.formulation.recycled)
    po.set_kappa(q, charged.kappa)
    assert not len(solver.formulation.recycled)
    assert distance(charged.overlap(RHO) @ array(solver.solve(vec(b)).x), b) < 1e-4


def test_a_space_of_wrong_products_costs_no_accuracy(charged):
    solver = po.OverlapSolver(charged.sign_mat(), 1.2, options=RECYCLING)
    solver.set_up()
    rows = noise(6 * SIZE, 1).reshape(6, SIZE)
    solver.formulation.recycled.record(rows, -rows @ charged.g5, 0.0)  # each claims a zero mode
    solution = solver.solve(vec(b := noise(SIZE)))
    assert solution.converged
    assert distance(charged.overlap(1.2) @ array(solution.x), b) < 1e-7


@settings(max_examples=8)
@given(size=st.integers(4, 30), before=st.integers(0, 30), after=st.integers(0, 30))
def test_a_bounded_space_keeps_the_zero_modes(charged, zero_modes, size, before, after):
    """Whatever else it sees, its correction then inverts D_u on them."""
    space, others = space_of(charged, size), noise((before + after) * SIZE).reshape(-1, SIZE)
    for rows in others[:before], zero_modes, others[before:]:
        space._skipping = 0
        space.record(rows, rows @ charged.sign.T, 0.0)
        assert len(space) <= size + 1 + 2 * SPARE
    y = np.zeros_like(zero_modes)
    space.correct(0.05 * zero_modes, y, 1.05)
    assert distance(y, zero_modes) < 2e-2
    y, r = np.zeros_like(y), 0.05 * zero_modes
    removed = space.remove_low_part(r, 1.05)
    assert np.linalg.norm(r) < 2e-3
    space.correct(r, y, 1.05, removed)
    assert distance(y, zero_modes) < 2e-2


@pytest.mark.parametrize("groups", [1, 2])
def test_many_masses_on_two_ranks(small, small_options, command, groups):
    line = "-overlap_mu 0.01,0.1 -overlap_recycle 16 -nested_pc_wilson_csw 1 -propagator_file p.h5"
    run = command("propagator", *small_options, *line.split(), "-propagator_groups", groups, on=2)
    assert (run.err, run.report["overlap_recycle"]) == ("", 16)
    for mu in 0.01, 0.1:
        columns = po.read_propagator("p.h5").array(mu).reshape(-1, 12)
        assert np.linalg.norm(small.massive(mu) @ columns - small.one[:, :12], axis=0).max() < 1e-8


@pytest.mark.parametrize("method", ["sumr", "cg_chiral"])
def test_a_method_that_cannot_recycle_refuses(small, method):
    with pytest.raises(po.InputError, match="-overlap_recycle needs a flexible KSP"):
        po.OverlapSolver(small.sign_mat(), method=method, options=RECYCLING)


def test_the_automatic_size_follows_the_mass_and_the_memory():
    def size(mu, kilobytes_per_site, solves=12):
        job = Job(po.rho_from_mu(mu), masses=1, held=12)
        return work.best_recycled_count(job, solves, 16**4, 16**4, 1e3 * kilobytes_per_site * 16**4)

    assert size(0.003, 1000) == size(0.003, 50) > size(0.003, 33) > size(0.003, 25) == 0
    assert size(0.003, 1000) > size(0.03, 1000) > size(0.03, 1000, solves=1) == size(0.2, 1000) == 0

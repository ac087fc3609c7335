"""Each action: its value against dense algebra, and its force against finite differences."""

import model
import numpy as np
import pytest
from dense import fluxes, grid_links, noise

import petsc_overlap as po
from petsc_overlap.actions.action import gaussian_momenta, move_links
from petsc_overlap.operators.wilson_derivative import wilson_derivative

ANTIPERIODIC = 0, 0, 0, 1


def thermalised(dims=(2, 2, 2, 2)):
    return po.generate_gauge(po.Lattice(dims), beta=5.5, sweeps=4)


@pytest.fixture(scope="module")
def field():
    return thermalised()


def dense_q(gauge, mass, phases=ANTIPERIODIC):
    kappa = po.kappa_from_wilson_mass(mass)
    return model.times_gamma5(model.wilson(grid_links(gauge), kappa, phases))


class Assembled(po.DiracKernel):
    """Wilson's kernel as a user would give it, and on another scale."""

    def matrix(self, gauge):
        q = po.wilson_matrix(gauge, bc="antiperiodic")
        q.scale(100)
        return q

    def derivative(self, gauge, left, right):
        return 100 * wilson_derivative(gauge, "antiperiodic", 0.2, 0.0, left, right)


def smeared(links, **how):
    return po.WilsonKernel(-1.4, "antiperiodic", links, **how)


ACTIONS = {
    "rectangles": lambda: po.GaugeAction(2.3, "iwasaki"),
    "topology": lambda: po.TopologyFixing(smeared(po.HEX(), csw=1), tol=1e-9),
    "2+1": lambda: po.OverlapQuarks(smeared(po.Stout(0.1, 2)), (0.04, 0.04, 0.3), tol=1e-9),
    "squared": lambda: po.OverlapQuarks(
        smeared(po.HEX(), csw=0.7, deflate=3), 0.2, 0.5, tol=1e-9, method="cg_squared"
    ),
    "own quarks": lambda: po.OverlapQuarks(Assembled(po.Stout()), 0.3, tol=1e-9),
    "own topology": lambda: po.TopologyFixing(Assembled(), 10, tol=1e-9),
}


def force_error(name, dims=(2, 2, 2, 2)):
    return ACTIONS[name]().force_error(thermalised(dims), step=3e-4)


@pytest.mark.parametrize("name", ACTIONS)
def test_the_force_is_the_slope_of_the_value(name):
    assert force_error(name) < 1e-5


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ACTIONS)
@pytest.mark.parametrize(("count", "dims"), [(2, (2, 3, 2, 4)), (4, (2, 2, 4, 4))])
def test_that_holds_on_several_ranks(name, count, dims, ranks):
    assert max(ranks(count, force_error, name, dims)) < 1e-5


def test_the_check_notices_a_wrong_force(field):
    class Wrong(po.GaugeAction):
        def force(self, gauge):
            return 1.01 * super().force(gauge)

    assert Wrong(6.0).force_error(field) > 1e-3


@pytest.mark.parametrize("distance", [2e-3, -2e-3])
def test_an_eigenvalue_of_q_beside_zero(distance):
    """A flux gives a zero mode, so an eigenvalue crosses zero on the way from the mass 0."""
    gauge = fluxes((3, 3, 2, 2), (1, 1))
    move_links(gauge, gaussian_momenta(gauge.lattice, ("rough",)), 0.1)
    masses = np.linalg.eigvals(model.wilson(grid_links(gauge), 1.0, (0, 0, 0, 0))) / 2 + 3.5
    crossing = -masses.real[np.abs(masses.imag) < 1e-9].min()
    kernel = po.WilsonKernel(crossing + 4 * distance)
    assert (
        np.abs(np.linalg.eigvalsh(dense_q(gauge, crossing + 4 * distance, (0,) * 4))).min() < 3e-3
    )
    for action in po.OverlapQuarks(kernel, 0.2, tol=1e-9), po.TopologyFixing(kernel, tol=1e-9):
        assert action.force_error(gauge, step=1e-4) < 1e-5


@pytest.mark.parametrize("method", [None, "cg_squared"])
def test_the_quarks_value_and_noise_are_those_of_the_determinant(method):
    """With zero modes, so that their factor counts. The bound on the error must cover."""
    gauge = fluxes((3, 3, 2, 2), (1, 1))
    other = gauge.copy()
    move_links(other, gaussian_momenta(gauge.lattice, ("rough",)), 0.05)
    quarks = po.OverlapQuarks(po.WilsonKernel(-1.5), 0.02, [0.3], method=method)
    draws = [noise(432, seed) / 2**0.5 for seed in (1, 2)]
    quarks.refresh(gauge, iter(draws).__next__)
    plus = np.tile(np.repeat([True, False], 6), 36)

    def dirac(links):
        sign = model.newton_sign(dense_q(links, -1.5, (0,) * 4))
        unitary = np.where(plus, 1, -1)[:, None] * sign
        massive = {mu: (1 + mu) / 2 * np.eye(432) + (1 - mu) / 2 * unitary for mu in (0.02, 0.3, 1)}
        return massive, round(-sign.trace().real / 2)

    (first, _), (d, index) = dirac(gauge), dirac(other)
    blocks = {mu: (m.conj().T @ m)[np.ix_(plus, plus)] for mu, m in d.items()}
    expected = np.linalg.slogdet(blocks[0.02])[1] - np.linalg.slogdet(d[0.02])[1]
    assert index and expected == pytest.approx(index * np.log(0.02))
    for xi, (mu, heavy) in zip(draws, [(0.02, 0.3), (0.3, 1)], strict=True):
        phi = (first[mu].conj().T @ np.linalg.solve(first[heavy].conj().T, xi))[plus]
        expected += np.vdot(phi, blocks[heavy] @ np.linalg.solve(blocks[mu], phi)).real
    value, error = quarks.value(other)
    assert abs(value - expected) < error < 1e-6


def test_the_topology_fixing_starts_from_its_noise(field):
    fixing, xi = po.TopologyFixing(po.WilsonKernel(-1.4, "antiperiodic"), 0.3), noise(192)
    fixing.refresh(field, lambda: xi)
    assert fixing.value(field)[0] == pytest.approx(np.vdot(xi, xi).real, abs=1e-8)
    other, t = thermalised((2, 2, 2, 2)), 0.6 * po.kappa_from_wilson_mass(-1.4)
    move_links(other, gaussian_momenta(field.lattice, ("rough",)), 0.2)
    q = dense_q(field, -1.4)
    phi = np.linalg.solve(q + 1j * t * np.eye(192), q @ xi)
    parts = phi, t * np.linalg.solve(dense_q(other, -1.4), phi)
    assert fixing.value(other)[0] == pytest.approx(np.linalg.norm(parts) ** 2, abs=1e-8)


def test_a_field_of_another_index_is_not_allowed():
    flux, kernel = fluxes((3, 3, 2, 2), (1, 1)), po.WilsonKernel(bc="antiperiodic")
    fixing = po.TopologyFixing(kernel)
    fixing.refresh(flux, lambda: noise(432))
    assert fixing.allows(flux) and not fixing.allows(po.GaugeField(flux.lattice))


def test_the_search_and_dense_algebra_give_one_index(monkeypatch):
    flux = fluxes((3, 3, 2, 2), (1, -1))
    dense = po.WilsonKernel().on(flux).index
    monkeypatch.setattr("petsc_overlap.overlap_eigenpairs.index.LARGEST_DENSE", 0)
    assert po.WilsonKernel().on(flux).index == dense == 2

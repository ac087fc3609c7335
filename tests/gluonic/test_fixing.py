"""Gauge fixing ends at a local maximum, as a dense Hessian confirms."""

import numpy as np
import pytest
from scipy.linalg import expm

import petsc_overlap as po

DIMS = (2, 3, 2, 4)
DIRECTIONS = {"coulomb": 3, "landau": 4}


def generators():
    """An orthonormal basis of the traceless anti-Hermitian matrices."""
    units = np.eye(18).view(complex).reshape(18, 3, 3)
    parts = units - units.conj().swapaxes(1, 2)
    parts -= np.einsum("nii,ab->nab", parts, np.eye(3) / 3)
    basis = np.linalg.svd(parts.view(float).reshape(18, 18))[2][:8]
    return np.ascontiguousarray(basis).view(complex).reshape(8, 3, 3)


def ahead(dims, mu):
    return np.roll(np.arange(np.prod(dims)).reshape(dims[::-1]), -1, 3 - mu).ravel()


def largest_curvature(gauge, kind):
    """Of the sum of Re tr exp(X(x)) U_mu(x) exp(-X(x + mu)), expanded link by link."""
    t, volume = generators(), gauge.lattice.volume
    form = np.zeros((volume, 8, volume, 8))
    for mu in range(DIRECTIONS[kind]):
        for x, y in enumerate(ahead(gauge.lattice.dims, mu)):
            own = np.einsum("aij,bjk,ki->ab", t, t, gauge.links[x, mu]).real / 2
            form[x, :, x] += own
            form[y, :, y] += own
            form[x, :, y] -= np.einsum("aij,jk,bki->ab", t, gauge.links[x, mu], t).real
    form = form.reshape(8 * volume, -1)
    return np.linalg.eigvalsh(form + form.T)[-1]


def symmetric_links(name, dims=DIMS, seed=0):
    """Fields whose symmetry the sweeps keep, and with it a saddle."""
    rng, volume = np.random.default_rng(seed), np.prod(dims)
    links = np.tile(np.eye(3, dtype=complex), (volume, 4, 1, 1))
    if name == "abelian":
        angles = rng.uniform(-np.pi, np.pi, (volume, 4, 3))
        return links * np.exp(1j * (angles - angles.mean(axis=2, keepdims=True)))[..., None]
    if name == "real":
        noise = rng.normal(size=links.shape)
        return expm(noise - noise.swapaxes(2, 3)) + 0j
    if name == "signs":
        g = np.array([[1, 1, 1], [-1, -1, 1], [1, -1, -1]])[rng.integers(3, size=volume)] + 0j
    else:
        g = np.exp(2j * np.pi / 3 * rng.integers(3, size=(volume, 1))) * np.ones(3)
    if name == "one slice":
        g[volume // dims[3] :] = 1
    for mu in range(4):
        links[:, mu] *= (g * g[ahead(dims, mu)].conj())[..., None]
    if name == "open":
        links[-volume // dims[3] :, 3] = 0
    return links


@pytest.mark.parametrize("kind", DIRECTIONS)
@pytest.mark.parametrize("name", ["centre", "signs", "one slice", "open", "abelian", "real"])
def test_a_symmetric_field_ends_at_a_maximum_and_stays_there(name, kind):
    fixed = po.fix_gauge(po.GaugeField.of(po.Lattice(DIMS), symmetric_links(name)), kind)
    assert fixed.gauge_fix_theta <= 1e-14
    assert largest_curvature(fixed.gauge, kind) < 1e-5
    if name not in ("abelian", "real"):  # these are rotations of unit links
        present = 15 / 16 if (name, kind) == ("open", "landau") else 1
        assert fixed.gauge_fix_functional == pytest.approx(present)
    again = po.fix_gauge(fixed.gauge, kind)
    assert (again.gauge_fix_sweeps, again.gauge.fingerprint()) == (0, fixed.gauge.fingerprint())


def test_a_saddle_is_no_success_at_a_loose_tolerance_or_a_low_limit():
    gauge = po.GaugeField.of(po.Lattice(DIMS), symmetric_links("centre"))
    assert po.fix_gauge(gauge, "landau", tol=1e-2).gauge_fix_functional > 0.99
    with pytest.raises(po.ConvergenceError, match="at a saddle"):
        po.fix_gauge(gauge, "landau", max_it=0)


def fixed_fingerprints(grid):
    lattice = po.Lattice(DIMS, rank_grid=grid)
    gauge = po.GaugeField.of(lattice, symmetric_links("centre")[lattice.global_sites])
    return [po.fix_gauge(gauge, kind, tol=1e-6).gauge.fingerprint() for kind in DIRECTIONS]


@pytest.mark.parametrize("grid", [(2, 1, 1, 1), (1, 1, 1, 2)])
def test_ranks_leave_a_saddle_the_same_way(ranks, grid):
    assert ranks(2, fixed_fingerprints, grid) == [fixed_fingerprints(None)] * 2

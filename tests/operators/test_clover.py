"""The clover term as the kernel, against dense algebra and other codes' numbers."""

import math

import model
import numpy as np
import pytest
from dense import array, distance, grid_links, hopping, noise, times
from hypothesis import given, settings
from hypothesis import strategies as st
from wilson import clover_term

import petsc_overlap as po
from petsc_overlap.operators.wilson import Wilson
from petsc_overlap.paper.wilson_spectrum import q_spectrum
from petsc_overlap.preconditioners.inverses.wilson import Fit, WilsonInverse
from petsc_overlap.runtime.ranks import MPI
from petsc_overlap.stencil.packed import simd_paths

DIMS, KAPPA, CSW, PHASES = (2, 3, 2, 2), 0.21, 1.3, (0.3, 0, 1, 0.5)
TOLERANCES = {8: 1e-14, 4: 1e-6, 2: 7e-4}


def stencils(q):
    return q.packing(False), q.packing(True), q.packing(True).halved()


def hopped(stencil, psi, parity=None):
    """A parity sweep works in place."""
    (field, out, _), image = stencil.work_fields(len(psi)), np.empty_like(psi)
    out = out if parity is None else field
    stencil.pack(field, psi)
    stencil.hop(out, field, (0, 0), (1, 1), parity=parity)
    stencil.unpack(image, out)
    return image


def hopping_and_clover(gauge, psi, csw):
    on_site = clover_term(gauge) @ psi.reshape(len(psi), -1, 12, 1)
    return hopping(gauge, psi) + csw * on_site.reshape(psi.shape)


def field_of(links):
    return po.GaugeField.of(po.Lattice(links.shape[3::-1]), links.reshape(-1, 4, 3, 3))


@pytest.mark.parametrize("simd", simd_paths())
@settings(max_examples=8)
@given(
    dims=st.tuples(*[st.sampled_from([2, 3, 4, 6])] * 4),
    columns=st.integers(1, 2),
    csw=st.sampled_from([-0.7, 1.0, 2.5]),
)
def test_the_stencil_in_every_precision(simd, dims, columns, csw):
    gauge = po.generate_gauge(po.Lattice(dims), "random")
    psi = noise(12 * columns * gauge.lattice.volume).reshape(columns, -1)
    expected = hopping_and_clover(gauge, psi, csw)
    for stencil in stencils(Wilson(gauge, 0.2, simd=simd, csw=csw)):
        assert distance(hopped(stencil, psi), expected) < TOLERANCES[stencil.dtype.itemsize]


@pytest.mark.parametrize("simd", simd_paths())
def test_a_parity_sweep_in_place(simd):
    gauge = po.generate_gauge(po.Lattice((4, 4, 4, 4)), "random")
    psi, odd = noise(3072)[None], np.repeat(gauge.lattice.coordinates().sum(0) % 2, 12)
    expected = np.where(odd, hopping_and_clover(gauge, psi, CSW), psi)
    for stencil in stencils(Wilson(gauge, 0.2, simd=simd, csw=CSW)):
        assert distance(hopped(stencil, psi, 1), expected) < TOLERANCES[stencil.dtype.itemsize]


def test_the_sweeps_forget_their_work_fields_and_invert_the_clover_operator():
    q = Wilson(po.generate_gauge(po.Lattice((4, 4, 4, 4)), "random"), 0.1, csw=CSW)
    for field in q.packing(True).work_fields(1):
        field[:] = np.nan
    x = WilsonInverse(q, 20).apply(b := q.random(1), Fit(0.1, 0, 1))
    assert distance(x - 0.1 * hopping_and_clover(q.gauge, x, CSW), b) < 1e-5


def test_the_kernel_refuses_a_short_clover_field():
    stencil = Wilson(po.GaugeField(po.Lattice((4, 4, 4, 4))), 0.2, csw=1).packing(False)
    stencil._clover = stencil._clover[1:]
    with pytest.raises(ValueError, match="clover has the wrong shape"):
        stencil.hop(*stencil.work_fields(1)[:2], (1, 1), (1, 1))


@pytest.mark.parametrize("kind", ["SU(3)", "U(3)", "open x", "open t"])
@pytest.mark.parametrize("build", [po.wilson_mat, po.wilson_matrix])
def test_both_mats_equal_the_model(kind, build):
    links = model.rough_links(DIMS, 2)
    if kind == "U(3)":
        links *= np.exp(1j * noise(96).real).reshape(*links.shape[:5], 1, 1)
    if kind.startswith("open"):
        mu = "xyzt".index(kind[-1])
        np.moveaxis(links, 3 - mu, 0)[-1, ..., mu, :, :] = 0
    m, x = model.wilson(links, KAPPA, PHASES, CSW), noise(288)
    mat = build(field_of(links), KAPPA, csw=CSW, bc=PHASES, hermitian=False)
    assert distance(times(mat, x), m @ x) < 1e-14
    assert distance(times(mat, x, "multHermitian"), m.conj().T @ x) < 1e-14
    q = build(field_of(links), KAPPA, csw=CSW, bc=PHASES)
    assert distance(times(q, x), np.tile(np.repeat([1, -1], 6), 24) * (m @ x)) < 1e-14


@pytest.mark.parametrize("csw", [math.nan, math.inf, "1", 1j, None])
@pytest.mark.parametrize("build", [po.wilson_mat, po.wilson_matrix])
def test_a_bad_coefficient_is_refused(csw, build):
    with pytest.raises(po.InputError, match=r"clover coefficient|csw must be a real number"):
        build(po.GaugeField(po.Lattice(DIMS)), csw=csw)


def errors_of_a_split(grid):
    split, alone = po.Lattice((4, 4, 6, 4), rank_grid=grid), po.Lattice((4, 4, 6, 4), MPI.COMM_SELF)
    gauge, whole = (po.generate_gauge(lattice, "random") for lattice in (split, alone))
    q, psi = Wilson(gauge, 0.2, csw=CSW), noise(12 * alone.volume)[None]
    own, expected = (
        field.reshape(-1, 12)[split.global_sites].reshape(1, -1)
        for field in (psi, hopping_and_clover(whole, psi, CSW))
    )
    errors = [
        distance(hopped(s, own), expected) / TOLERANCES[s.dtype.itemsize] for s in stencils(q)
    ]
    x = po.make_source(split, "random")
    defect = po.wilson_matrix(gauge, csw=CSW) * x - q.as_mat() * x
    return max(*errors, defect.norm() / x.norm() / 1e-14)


@pytest.mark.parametrize("grid", [(1, 1, 3, 1), (2, 1, 1, 2)])
def test_on_ranks(ranks, grid):
    assert max(ranks(math.prod(grid), errors_of_a_split, grid)) < 1


@pytest.mark.parametrize("options", [{}, {"ksp_type": "fgmres", "pc_type": "ilu"}])
def test_a_solver_follows_kappa_and_the_links(options):
    gauge = field_of(model.rough_links(DIMS, 2))
    q, b = po.wilson_mat(gauge, 0.17, csw=CSW, bc=PHASES), po.make_source(gauge.lattice)
    solver = po.OverlapSolver(po.sign_mat(q), 1.5, options=options)
    solver.solve(b)
    po.set_kappa(q, KAPPA)
    with gauge.edit() as links:
        links[:] = model.rough_links(DIMS, 3).reshape(links.shape)
    overlap = model.Overlap(model.wilson(grid_links(gauge), KAPPA, PHASES, CSW))
    assert (
        distance((2 * overlap.d0 + 0.5 * overlap.one) @ array(solver.solve(b).x), array(b)) < 1e-8
    )


def test_bridges_norm_and_least_eigenvalue(data):
    gauge = po.read_gauge(data / "bridgepp_conf_04040408.txt.gz", dims=(4, 4, 4, 8))[0]
    q = po.wilson_mat(gauge, 0.12, csw=1, bc="antiperiodic")
    b = np.tile(np.repeat([0, 0, 1, -1], 3), 512) * 2**0.5 * (1 + 1j)
    assert np.linalg.norm(times(q, b)) == pytest.approx(123.817935905285, rel=1e-13)
    with pytest.warns(UserWarning, match="Wilson mass"):
        modes = po.sign_mat(q, deflate=3).getPythonContext().set_up().modes
    assert abs(modes.values[0]) == pytest.approx(0.15203194923405, rel=1e-11)


def test_the_overlap_operator_on_milcs_sample(data):
    """The numbers come from an independent NumPy model, and the file has 32-bit links."""
    gauge = po.read_gauge(data / "milc_lat.sample.l4444")[0]
    sign = po.sign_mat(po.wilson_mat(gauge, 0.2, csw=1, bc="antiperiodic"), deflate=3)
    moduli = np.abs(q_spectrum(sign.getPythonContext(), whole=False).values)
    assert moduli[[0, -1]] == pytest.approx([0.12116709, 2.46019760], rel=1e-6)
    density = (
        -sum(times(sign, e)[k].real for k, e in enumerate(np.eye(12, 3072, dtype=complex))) / 2
    )
    assert density == pytest.approx(0.002083092, abs=1e-7)
    solution = po.OverlapSolver(sign, po.rho_from_mu(0.1)).solve(po.make_source(gauge.lattice))
    assert solution.solution_norm * 2 / 0.9 == pytest.approx(1.12193447, rel=1e-6)

"""The files of release c335397 open whole and resume, although another CPU wrote them.

They are for the links of release 872e3bf after one HYP step, with kappa 0.21, antiperiodic time and
mu 0.5. The clover term has c_sw 1, and the potential is 0.2. For clover.h5 and clover-eigenpairs.h5
the links were first fixed to Coulomb gauge. The C library was kept from using FMA instructions.
"""

import gzip
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg
from dense import distance, grid_links, hopping
from launch import ROOT
from model import GAMMAS, shifts, with_spin
from wilson import clover_term

import petsc_overlap as po

MU, FILES, ONE = 0.5, ROOT / "tests/released/c335397", np.eye(192)
G5 = np.tile(np.repeat([1, 1, -1, -1], 3), 16)[:, None]
GENERAL = (np.arange(2304) % 7 - 3 + 1j * (np.arange(2304) % 5)).reshape(2, 2, 2, 2, 4, 3, 4, 3)
TERMS = {"clover": {"csw": 1.0}, "potential": {"chemical_potential": 0.2}}
VERSIONS = {"uncontracted": 3, "general": 4, "clover": 101, "potential": 203}


@pytest.fixture(autouse=True)
def files_stay_unchanged(folder):
    shutil.copytree(FILES, folder, dirs_exist_ok=True)
    yield
    assert all((folder / old.name).read_bytes() == old.read_bytes() for old in FILES.glob("*.h5"))


@pytest.fixture(scope="module")
def hyp(tiny):
    return po.smear_links(tiny.gauge, "hyp").gauge


@pytest.fixture(scope="module")
def fixed(tiny):
    return po.smear_links(po.fix_gauge(tiny.gauge, "coulomb").gauge, "hyp").gauge


@pytest.fixture(scope="module")
def other(tiny):
    """It differs from `hyp` in one link, before the smearing."""
    with (thin := tiny.gauge.copy()).edit() as links:
        links[-1, 0] *= np.exp(1e-3j)
    return po.smear_links(thin, "hyp").gauge


def sign_of(gauge, modes_file=None, **terms):
    q = po.wilson_mat(gauge, 0.21, bc="antiperiodic", **terms)
    return po.sign_mat(q, modes_file=modes_file)


def dense_q(gauge, csw=0.0, chemical_potential=0.0):
    hops = csw * scipy.linalg.block_diag(*clover_term(gauge))
    for mu, hop in enumerate(shifts(grid_links(gauge), (0, 0, 0, 1))):
        factor = np.exp(chemical_potential * (mu == 3))
        hops = hops + with_spin(np.eye(4) - GAMMAS[mu], factor * hop)
        hops = hops + with_spin(np.eye(4) + GAMMAS[mu], hop.conj().T / factor)
    return G5 * (ONE - 0.21 * hops)


def dense_massive(gauge, mu=MU, **terms):
    values, vectors = np.linalg.eig(dense_q(gauge, **terms))
    sign = (vectors * np.sign(values.real)) @ np.linalg.inv(vectors)
    return (1 + mu) / 2 * ONE + (1 - mu) / 2 * G5 * sign


def version_of(name):
    with h5py.File(name) as file:
        return file.attrs["format_version"]


def source_of(name, gauge):
    """The keywords of the run, and its twelve right-hand sides as columns."""
    if name != "uncontracted":
        return (
            ({"source": GENERAL}, GENERAL.reshape(-1, 12))
            if name == "general"
            else ({}, ONE[:, :12])
        )
    links = po.smear_links(gauge.unsmeared, "nhyp", spatial=True).gauge
    hops = sum(hop + hop.conj().T for hop in list(shifts(grid_links(links), (0,) * 4))[:3])
    b = np.linalg.matrix_power(ONE / 2 + with_spin(np.eye(4), hops) / 12, 3)[:, :12]
    return {"source_smearing": po.GaussianSmearing(1.0, 3, links)}, b


@pytest.mark.parametrize("name", VERSIONS)
def test_propagators(name, hyp, fixed, other):
    gauge, terms, path = fixed if name == "clover" else hyp, TERMS.get(name, {}), f"{name}.h5"
    how, b = source_of(name, gauge)
    read = po.read_propagator(path, contract=False).array(MU)
    assert version_of(path) == VERSIONS[name]
    assert distance(dense_massive(gauge, **terms) @ read.reshape(-1, 12), b) < 1e-8
    again = po.solve_propagator(sign_of(gauge, **terms), MU, file=path, contract=False, **how)
    assert again.converged and again.resumed_columns == 12
    np.testing.assert_array_equal(again.array(MU), read)
    with pytest.raises(po.InputError, match="another gauge field"):
        po.solve_propagator(sign_of(other, **terms), MU, file=path, contract=False, **how)


def test_a_checkpoint_with_a_random_source(hyp, other, monkeypatch):
    monkeypatch.setattr("petsc_overlap.formats.stored.parts.is_running", lambda name: False)
    how = {"source": "random", "position": (0, 0, 0, 0), "file": "stopped.h5", "contract": False}
    for gauge, seed, cause in (other, 1, "another gauge field"), (hyp, 2, "another source"):
        with pytest.raises(po.InputError, match=cause):
            po.solve_propagator(sign_of(gauge), MU, seed=seed, **how)
    assert po.solve_propagator(sign_of(hyp), MU, **how).resumed_columns == 1
    assert not Path("stopped.h5.parts").exists()


def test_a_file_on_fixed_links_takes_a_sinks_smearing_and_a_sequential_source(fixed, hyp):
    sign, smearing = sign_of(fixed, csw=1.0), po.GaussianSmearing(0.8, links=fixed.unsmeared)
    read = po.read_propagator("clover.h5", sink_smearing=smearing)
    solved = po.solve_propagator(sign, MU, sink_smearing=smearing)
    assert distance(read.masses[0].pion, solved.masses[0].pion) < 1e-7
    how = {"sink_time": 1, "hadron": "pion"}
    assert po.three_point_correlators(sign, read, MU, **how).converged
    with pytest.raises(po.InputError, match="another gauge"):
        po.read_propagator("clover.h5", sink_smearing=po.GaussianSmearing(0.8, links=hyp))
    with pytest.raises(po.InputError, match="another gauge"):
        po.three_point_correlators(sign_of(hyp, csw=1.0), read, MU, **how)


def test_an_old_and_a_new_propagator_make_a_meson(hyp, other):
    read = po.read_propagator("uncontracted.h5")
    antiquark = po.solve_propagator(sign_of(hyp), MU)
    found = po.meson_correlators(read, MU, antiquark=antiquark)["pseudoscalar"]
    quark = po.solve_propagator(sign_of(hyp), MU, **source_of("uncontracted", hyp)[0])
    assert (
        distance(found, po.meson_correlators(quark, MU, antiquark=antiquark)["pseudoscalar"]) < 1e-7
    )
    with pytest.raises(po.InputError, match="another gauge field"):
        po.meson_correlators(read, MU, antiquark=po.solve_propagator(sign_of(other), MU))


def test_overlap_modes_with_a_clover_term(hyp, other):
    modes = po.overlap_modes(sign_of(hyp, csw=1.0), 2, file="clover-modes.h5")
    overlap, vectors = 2 * dense_massive(hyp, 0, csw=1.0), modes.vectors.reshape(2, -1).T
    assert version_of("clover-modes.h5") == 101
    assert np.linalg.norm(overlap @ vectors - modes.eigenvalues * vectors) < 2e-8
    lowest = np.linalg.svd(overlap, compute_uv=False)[:-4:-2]
    np.testing.assert_allclose(modes.moduli, lowest, atol=1e-8)
    with pytest.raises(po.InputError, match="another gauge field"):
        po.overlap_modes(sign_of(other, csw=1.0), 2, file="clover-modes.h5")


def test_eigenpairs_with_a_clover_term(fixed):
    with h5py.File(name := "clover-eigenpairs.h5") as file:
        values, vectors = file["Q/values"][:], file["Q/vectors"][:].reshape(2, -1).T
    assert version_of(name) == 101
    assert distance(dense_q(fixed, 1.0) @ vectors, values * vectors) < 1e-10
    sign = sign_of(fixed, name, csw=1.0)
    solution = po.OverlapSolver(sign, po.rho_from_mu(MU)).solve(po.make_source(fixed.lattice))
    assert solution.converged and solution["sign_deflate"] >= 2


def test_loops(hyp, other):
    how = {"noise": 2, "seed": 3, "modes": 0, "file": "loops.h5"}
    loops = po.quark_loops(sign_of(hyp), MU, **how)
    assert (version_of("loops.h5"), loops.resumed_vectors) == (1, 2)
    assert loops.masses[0].condensate == pytest.approx(0.977448676682958, rel=1e-12)
    exact = np.trace(np.linalg.inv(dense_massive(hyp)) - ONE).real / (1 - MU) / 16
    assert loops.masses[0].condensate == pytest.approx(exact, rel=0.1)
    with pytest.raises(po.InputError, match="another gauge field"):
        po.quark_loops(sign_of(other), MU, **how)


def test_a_hopping_matrix(tiny):
    with gzip.open("hopping.mtx.gz") as file:
        assert b"version 1, extents 2x2x2x2" in file.read(200)
    expected = hopping(tiny.gauge, ONE + 0j, "antiperiodic").T
    assert distance(scipy.io.mmread("hopping.mtx.gz").toarray(), expected) < 1e-15
    gauge, info = po.read_gauge("hopping.mtx.gz")
    assert info.boundary_sign and distance(gauge.links, tiny.gauge.links) < 1e-15

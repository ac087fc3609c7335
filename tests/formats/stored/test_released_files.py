"""The files of release 872e3bf open whole and resume.

They are for kappa 0.21 and antiperiodic time, with sources at (1, 0, 1, 1). In the stopped run,
mu = 0.9 has converged and mu = 0.1 has not.
"""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from dense import distance, grid_links

import petsc_overlap as po
from petsc_overlap.formats.stored.overlap_modes import ModesFile
from petsc_overlap.formats.stored.propagator import checksum

pytestmark = pytest.mark.usefixtures("release_files")
POSITION, SOURCE = (1, 0, 1, 1), slice(12 * 13, 12 * 14)
SMEARING = po.GaussianSmearing(1.0, 3)


def smeared_source(dense):
    """(1 + e (H - 6))^3 with e = 1 / 12, on the point source."""
    links, psi = grid_links(dense.gauge), dense.one[SOURCE].reshape(12, 2, 2, 2, 2, 4, 3)
    for _ in range(3):
        hops = sum(
            np.roll(psi, -1, 4 - mu) @ links[..., mu, :, :].swapaxes(-1, -2)
            + np.roll(psi @ links[..., mu, :, :].conj(), 1, 4 - mu)
            for mu in range(3)
        )
        psi = psi + (hops - 6 * psi) / 12
    return psi.reshape(12, -1).T


def solve_smeared(dense, mus):
    sign = dense.sign_mat()
    return po.solve_propagator(
        sign, mus, position=POSITION, source_smearing=SMEARING, file="smeared.h5"
    )


def check_smeared(dense, mu):
    found = po.read_propagator("smeared.h5").array(mu).reshape(-1, 12)
    assert distance(dense.massive(mu) @ found, smeared_source(dense)) < 1e-8


def test_a_propagator_with_a_smeared_source(tiny):
    with h5py.File("smeared.h5") as file:
        assert file.attrs["format_version"] == 2
        pion = json.loads(file.attrs["settings"])["masses"][0]["pion"]
    check_smeared(tiny, 0.3)
    np.testing.assert_allclose(po.read_propagator("smeared.h5").masses[0].pion, pion)
    before = Path("smeared.h5").read_bytes()
    assert solve_smeared(tiny, 0.3).resumed_columns == 12
    assert Path("smeared.h5").read_bytes() == before


@pytest.mark.filterwarnings("ignore:.*checksum mismatch")
@pytest.mark.parametrize("fault", ["unknown", "damaged"])
def test_a_column_of_zeros_is_solved_and_the_file_repaired(tiny, fault):
    with h5py.File("smeared.h5", "r+") as file:
        file["propagator"][0, 5] = 0
        if fault == "unknown":  # as the release stored a column whose checkpoint had vanished
            file["true_residual"][0, 5], file["residual_bound"][0, 5] = 1, np.inf
            zero = np.zeros(192, complex)
            file["checksums"][0, 5] = np.uint64(checksum(tiny.gauge.lattice, zero, 1, np.inf))
    assert solve_smeared(tiny, 0.3).resumed_columns == 11
    check_smeared(tiny, 0.3)
    assert [path.name for path in Path().glob("smeared*")] == ["smeared.h5"]


def test_columns_with_a_bound_for_each_mass(tiny):
    with h5py.File("stopped.h5.parts/column-07.h5") as file:
        assert file.attrs["format_version"] == 2
        converged = file["propagator"][1]
    how = {"position": POSITION, "file": "stopped.h5", "columns": 1}
    po.solve_propagator(tiny.sign_mat(), [0.1, 0.9], **how)
    stored = po.read_propagator("stopped.h5")
    np.testing.assert_array_equal(stored.array(0.9)[..., 2, 1], converged)
    for mu in stored.mus:
        found = stored.array(mu).reshape(-1, 12)
        assert distance(tiny.massive(mu) @ found, tiny.one[:, SOURCE]) < 1e-8
    assert not Path("stopped.h5.parts").exists()


def check_modes(dense, modes, count):
    vectors = modes.vectors.reshape(count, -1)
    defects = vectors @ dense.overlap(1).T - modes.eigenvalues[:, None] * vectors
    assert np.linalg.norm(defects, axis=1).max() < 1e-8
    lowest = np.linalg.svd(dense.overlap(1), compute_uv=False)[::-2]
    np.testing.assert_allclose(modes.moduli, lowest[:count], atol=1e-8)


def opened(dense, name):
    identity = dense.sign_mat().getPythonContext().q.identity()
    return ModesFile(Path(name), dense.gauge.lattice, identity)


def test_overlap_modes(tiny):
    file = opened(tiny, "modes.h5")
    kernel, stored = file.vectors("Q", 2), file.vectors("overlap", 2)
    lowest = tiny.q_values[np.argsort(abs(tiny.q_values))[:2]]
    assert distance(kernel @ tiny.q.T, lowest[:, None] * kernel) < 1e-10
    modes = po.overlap_modes(tiny.sign_mat(), 2, file="modes.h5")
    check_modes(tiny, modes, 2)
    np.testing.assert_allclose(file.contents.values, modes.eigenvalues)
    np.testing.assert_array_equal(modes.vectors.reshape(2, -1), stored)
    check_modes(tiny, po.overlap_modes(tiny.sign_mat(), 3, file="modes.h5"), 3)
    assert len(opened(tiny, "modes.h5").contents.values) == 3


def test_a_stopped_search(tiny):
    parts = Path("searching.h5.parts")
    with h5py.File(parts / "search.h5") as whole, h5py.File(parts / "search-00000.h5") as block:
        expected = whole["vectors"][:]
        expected[json.loads(block.attrs["settings"])["rows"]] = block["vectors"][:]
    found = opened(tiny, "searching.h5").search.load()
    np.testing.assert_array_equal(found, expected.reshape(len(expected), -1))
    check_modes(tiny, po.overlap_modes(tiny.sign_mat(), 2, file="searching.h5"), 2)
    assert not parts.exists()

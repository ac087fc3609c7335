"""The exponential of momenta, against their eigenvalues."""

import model
import numpy as np
import pytest
from gradients import generators

from petsc_overlap.lattice.su3 import exponential_map

SIZES = np.array([0, 1e-200, 1e-9, 0.01, 0.5, 1.99, 2.01, 7, 100, 1e5, 1.3])


def test_exact_and_reversible_for_any_size_and_for_degenerate_momenta():
    turns = model.exponentials(generators((5, len(SIZES), 3, 3), 1))
    spectra = np.array([[1, 1, -2], [-1, -1, 2], [1, 0, -1], [1, 1 + 1e-8, -2 - 1e-8], [3, -1, -2]])
    angles = (spectra / np.linalg.norm(spectra, axis=1)[:, None])[:, None] * SIZES[:, None]
    momenta, exact = (
        turns * values[..., None, :] @ model.dagger(turns)
        for values in (4j * angles, np.exp(1j * angles))
    )
    start = model.exponentials(generators(turns.shape, 2))
    links, bound = start.copy(), 4e-15 * np.maximum(SIZES, 1)[:, None, None]
    exponential_map(links, momenta, 0.25)
    assert (np.abs(links - exact @ start) < bound).all()
    exponential_map(links, momenta, -0.25)
    assert (np.abs(links - start) < bound).all()


def test_a_view_is_updated_in_place_and_a_matrix_ignores_its_neighbours():
    momenta, links = generators((3, 4, 3, 3), 3), np.tile(np.eye(3, dtype=complex), (3, 4, 1, 1))
    momenta[0, 0], momenta[1, 0, 0, 1] = 1e3 * momenta[0, 0], np.inf
    whole = links.copy()
    exponential_map(whole, momenta, 0.3)
    exponential_map(links[:, 1], momenta[:, 1], 0.3)
    assert np.array_equal(links[:, 1], whole[:, 1]) and (links[:, 2] == np.eye(3)).all()
    assert np.isnan(whole[1, 0]).all()
    with pytest.raises(ValueError, match="shape"):
        exponential_map(links, momenta.reshape(4, 3, 3, 3), 0.3)

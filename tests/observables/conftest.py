from types import SimpleNamespace

import model
import numpy as np
import pytest

import petsc_overlap as po

DIMS, KAPPA = (3, 2, 2, 4), 0.235


@pytest.fixture(scope="session")
def instanton():
    """A field with two zero modes and no degenerate pairs, its dense model, and its low modes."""
    links = model.flux_links(DIMS, (1, 1)) @ model.exponentials(
        model.traceless_antihermitian(0.1 * model.rough_links(DIMS, 2))
    )
    gauge = po.GaugeField(po.Lattice(DIMS))
    with gauge.edit() as own:
        own[:] = links.reshape(own.shape)
    overlap = model.Overlap(model.wilson(links, KAPPA, (0, 0, 0, 1)))
    sign = po.sign_mat(po.wilson_mat(gauge, KAPPA, bc="antiperiodic"), deflate=0)
    squares, vectors = np.linalg.eigh(model.dagger(overlap.d0) @ overlap.d0)
    index = round(np.trace(model.times_gamma5(overlap.one - overlap.d0)).real)
    assert abs(index) == 2
    return SimpleNamespace(
        dims=DIMS,
        gauge=gauge,
        sign=sign,
        overlap=overlap,
        index=index,
        moduli=2 * np.sqrt(np.clip(squares, 0, 1)),
        vectors=vectors,
        modes=po.overlap_modes(sign, 4),
    )

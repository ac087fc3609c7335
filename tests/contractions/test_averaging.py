import tracemalloc

import numpy as np
import pytest
from dense import G5, GAMMAS, Dense

import petsc_overlap as po
from petsc_overlap.runtime import memory

MATRICES = {
    "pseudoscalar": [G5],
    "scalar": [np.eye(4)],
    "vector": GAMMAS[:3],
    "axial_t": [GAMMAS[3] @ G5],
    "tensor_t": GAMMAS[:3] @ GAMMAS[3],
}


def from_every_site(s, matrix, extent):
    """The Wick contraction from each source site, with times counted from that site's."""
    sites = len(s) // 12
    sink, source = (
        np.kron(m, np.eye(3)) for m in (matrix, GAMMAS[3] @ matrix.conj().T @ GAMMAS[3])
    )
    blocks = s.reshape(sites, 12, sites, 12).swapaxes(1, 2)
    back = G5_12 @ blocks.conj().swapaxes(2, 3) @ G5_12
    loops = -np.einsum("xyab,xyba->yx", sink @ blocks @ source, back).real
    by_time = loops.reshape(sites, extent, -1).sum(axis=2)
    return np.array([np.roll(row, -(y * extent // sites)) for y, row in enumerate(by_time)])


G5_12 = np.kron(G5, np.eye(3))


@pytest.mark.parametrize(
    ("kind", "count", "on"), [("unit", 288, 1), ("random", 288, 2), ("random", 5, 1)]
)
def test_the_average_matches_dense(command, kind, count, on):
    dense, mu = Dense(po.generate_gauge(po.Lattice((2, 2, 2, 3)), kind), 0.22), 0.1
    field = ["-gauge_type", kind, "-lattice_dims", "2,2,2,3", "-wilson_kappa", 0.22]
    options = ["-overlap_mu", mu, "-source_position", "1,0,0,2", "-overlap_modes", count]
    run = command("propagator", *field, *options, "-low_mode_average", "-plot_file", "p.png", on=on)
    s = (np.linalg.inv(dense.massive(mu)) - dense.one) / (1 - mu)
    low = np.linalg.eigh(dense.overlap(1, "normal"))[1][:, : 2 * count]
    low = low @ low.conj().T @ s
    for name, matrices in MATRICES.items():
        whole, part = (
            np.mean([from_every_site(x, m, 3) for m in matrices], axis=0) for x in (s, low)
        )
        expected = whole.mean(axis=0) if count == 288 else (whole - part)[17] + part.mean(axis=0)
        found = run.report["masses"][0]["mesons_averaged"][name]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


@pytest.fixture(scope="module")
def all_modes(small):
    return po.overlap_modes(small.sign_mat(), 288)


def test_the_matrices_between_modes_are_never_whole(small, all_modes):
    """All 288 modes of this field would need 4 x 576 x 576 numbers for each matrix."""
    quarks = po.solve_propagator(small.sign_mat(), 0.5, contract=False)
    tracemalloc.start()
    po.contract_propagator(quarks, modes=all_modes, low_mode_average=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * 4 * 576**2


def test_averaging_that_cannot_fit_is_refused_before_the_solves(small, all_modes, monkeypatch):
    sign, smearing = small.sign_mat(), po.GaussianSmearing(1.0, links=small.gauge)
    monkeypatch.setattr(memory, "memory_per_rank", lambda comm: 800 * 192 * 48)
    with pytest.raises(po.InputError, match="a propagator with 288 overlap modes needs"):
        po.solve_propagator(
            sign, 0.5, modes=all_modes, low_mode_average=True, sink_smearing=smearing
        )
    assert sign.getPythonContext().applications == 0

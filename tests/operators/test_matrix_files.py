import gzip
import warnings

import h5py
import model
import numpy as np
import pytest
from dense import distance, noise, times
from scipy import io, sparse
from specimens import random_unitary

import petsc_overlap as po
from petsc_overlap.runtime.vectors import entries, vec_from

DIMS = (2, 2, 2, 2)


def dense_of(mat):
    starts, columns, values = mat.getValuesCSR()
    return sparse.csr_matrix((values, columns, starts), mat.getSize()).toarray()


def assert_holds(mat, matrix):
    if mat.getSize()[0] == len(matrix):
        np.testing.assert_allclose(dense_of(mat), matrix, atol=1e-14)
    else:  # on pairs of reals
        assert distance(times(mat, noise(len(matrix))), matrix @ noise(len(matrix))) < 1e-14


def save_as_hdf5(path, matrix):
    matrix = sparse.csc_matrix(matrix)
    with h5py.File(path, "w", userblock_size=512) as file:
        group = file.create_group("Problem/A")
        group.attrs["MATLAB_sparse"] = matrix.shape[0]
        group["ir"], group["jc"] = matrix.indices.astype("u8"), matrix.indptr.astype("u8")
        pairs = [("real", "f8"), ("imag", "f8")]
        group["data"] = matrix.data.view(pairs) if matrix.dtype == complex else matrix.data
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("kind", ["complex", "real", "symmetric", "skew", "hermitian", "pattern"])
def test_every_kind_of_matrix_in_every_format(tmp_path, kind):
    a = noise(49).reshape(7, 7) * (noise(49, 1).real.reshape(7, 7) > -0.3)
    matrices = {"complex": a, "real": a.real, "symmetric": a + a.T, "skew": a.real - a.real.T}
    a = (matrices | {"hermitian": a + a.conj().T, "pattern": 1.0 * (a != 0)})[kind]
    io.mmwrite(
        tmp_path / "a.mtx", sparse.coo_matrix(a), field="pattern" if kind == "pattern" else None
    )
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "a.mtx").read_bytes()))
    io.savemat(tmp_path / "a.mat", {"A": sparse.csc_matrix(a), "b": np.ones(7)})
    save_as_hdf5(tmp_path / "a73.mat", a)
    for name in "a.mtx", "a.gz", "a.mat", "a73.mat":
        assert_holds(po.read_matrix(tmp_path / name), a)


def test_names_and_bad_files(tmp_path):
    io.savemat(path := tmp_path / "two.mat", {"A": sparse.eye(3), "B": 2 * sparse.eye(4)})
    assert_holds(po.read_matrix(path, name="B"), 2 * np.eye(4))
    io.mmwrite(tmp_path / "dense.mtx", np.eye(3))
    save_as_hdf5(cut := tmp_path / "cut.mat", np.eye(3))
    cut.write_bytes(cut.read_bytes()[:2000])
    for file, keywords, cause in (
        (path, {}, "it has A, B"),
        (path, {"name": "A", "gamma5": True}, "12 rows for each site"),
        (path, {"name": "A", "lattice": po.Lattice(DIMS)}, "needs 192"),
        (tmp_path / "dense.mtx", {}, "coordinate form"),
        (cut, {}, "corrupt"),
        (__file__, {}, "neither"),
    ):
        with pytest.raises(po.InputError, match=cause):
            po.read_matrix(file, **keywords)


def solved_with_the_file(path, grid):
    lattice = po.Lattice(DIMS, rank_grid=grid)
    sign = po.sign_mat(po.read_matrix(path, gamma5=True, lattice=lattice), lattice=lattice)
    b = vec_from(noise(192).reshape(16, 12)[lattice.global_sites], lattice.comm)
    solution = po.OverlapSolver(sign, 2.0).solve(b)
    return solution.converged, lattice.global_sites, entries(solution.x).copy()


def test_a_file_is_a_kernel_on_any_grid_of_ranks(tmp_path, ranks):
    m = model.wilson(model.rough_links(DIMS, 1), 0.2, (0, 0, 0, 1), 0, 0.2)
    save_as_hdf5(tmp_path / "m.mat", m)
    d = 2 * np.eye(192) + model.times_gamma5(model.newton_sign(model.times_gamma5(m)))
    expected = np.linalg.solve(d, noise(192)).reshape(16, 12)
    for converged, sites, x in ranks(2, solved_with_the_file, tmp_path / "m.mat", (2, 1, 1, 1)):
        assert converged and distance(x, expected[sites].ravel()) < 1e-7


@pytest.mark.parametrize(
    "name, hermitian", [("periodic_L4_b3.55_k0.137n0_1", False), ("smallLQCD_A1", True)]
)
def test_burkes_matrices_serve_as_q(data, name, hermitian):
    q = po.read_matrix(data / f"burke_{name}.mat", gamma5=True)
    sign, x = po.sign_mat(q, tol=1e-7, deflate=0), noise(3072)
    assert sign.getPythonContext().hermitian == hermitian
    image = times(sign, x)
    assert distance(times(sign, image), x) < 1e-6 < distance(image, x)
    assert np.vdot(image, times(q, x)).real > 0.8 * np.linalg.norm(image) * np.linalg.norm(
        times(q, x)
    )


SWAP = np.kron([[0, 1], [1, 0]], np.eye(2))  # the gamma5 of SuiteSparse's QCD set
CUBE = (3, 3, 3, 3)


def on_spins(spin, sites):
    return sparse.kron(sparse.eye(sites), np.kron(spin, np.eye(3)), "csr")


def sparse_of(mat):
    starts, columns, values = mat.getValuesCSR()
    return sparse.csr_matrix((values, columns, starts), (len(starts) - 1, mat.getSize()[1]))


def saved_in_basis(path, matrix, rotation):
    turn = on_spins(rotation, matrix.shape[0] // 12)
    io.savemat(path, {"M": (turned := sparse.csc_matrix(turn @ matrix @ turn.conj().T))})
    return turned


def random_basis(seed):
    return random_unitary(np.random.default_rng(seed), (), 4)


@pytest.mark.complex_only
@pytest.mark.parametrize(
    ("csw", "potential", "twist"), [(0, 0, 0), (1.1, 0, 0), (0, 0.3, 0), (1.1, 0.3, 0.1)]
)
def test_another_gamma5_is_found_and_applied(tmp_path, csw, potential, twist):
    m = model.wilson(model.rough_links(DIMS, 1), 0.2, (0, 0, 0, 1), csw, potential)
    m += 1j * twist * model.times_gamma5(np.eye(192))
    path, q = tmp_path / "m.mat", model.times_gamma5(m)
    for seed in range(3):
        saved_in_basis(path, m, rotation := random_basis(seed))
        with pytest.warns(UserWarning, match="the matrix has gamma5 = .* the spin basis stays"):
            found = dense_of(po.read_matrix(path, gamma5=True))
        turn = on_spins(rotation, 16).toarray()
        assert min(distance(found, s * turn @ q @ turn.conj().T) for s in (1, -1)) < 1e-13
        with pytest.warns(UserWarning, match="rotated to"):
            found = dense_of(po.read_matrix(path, gamma5=True, lattice=po.Lattice(DIMS)))
        for ours, theirs in (found @ found, q @ q), (model.times_gamma5(found), m):
            powers = [np.trace(np.linalg.matrix_power(a, 4)) for a in (ours, theirs)]
            assert powers[0].real == pytest.approx(powers[1].real, rel=1e-12)
    saved_in_basis(path, m, np.eye(4)[[0, 1, 3, 2]])  # DeGrand and Rossi's has our gamma5
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        po.read_matrix(path, gamma5=True)


def rows_of_q(path, grid):
    lattice = grid and po.Lattice(CUBE, rank_grid=grid)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        rows = sparse_of(po.read_matrix(path, gamma5=True, lattice=lattice))
    if lattice:
        rows -= sparse_of(
            po.wilson_matrix(po.generate_gauge(lattice, "random"), chemical_potential=0.2)
        )
    return rows, [str(warning.message) for warning in said]


@pytest.mark.complex_only
def test_on_a_lattice_a_wilson_matrix_is_rotated_to_our_whole_basis(tmp_path, ranks):
    gauge = po.generate_gauge(po.Lattice(CUBE), "random")
    m = sparse_of(po.wilson_matrix(gauge, chemical_potential=0.2, hermitian=False))
    saved_in_basis(path := tmp_path / "m.mat", m, random_basis(5))
    difference, said = rows_of_q(path, (1, 1, 1, 1))
    assert abs(difference).max() < 1e-13 and "rotated to our gamma basis" in said[0]
    assert all(abs(rows).max() < 1e-13 for rows, _ in ranks(3, rows_of_q, path, (1, 3, 1, 1)))
    halves = [rows for rows, _ in ranks(2, rows_of_q, path, None)]  # they share the middle site
    assert abs(sparse.vstack(halves) - rows_of_q(path, None)[0]).max() == 0


@pytest.mark.complex_only
def test_suitesparses_matrix_gives_the_q_of_its_links(data, tmp_path):
    hopping = io.loadmat(file := data / "conf6_0-4x4-30.mat")["Problem"]["A"][0, 0]
    io.savemat(path := tmp_path / "m.mat", {"M": (m := sparse.eye(3072).tocsc() - 0.2 * hopping)})
    gauge = po.read_gauge(file)[0]
    for lattice, expected in (
        (None, on_spins(SWAP, 256) @ m),
        (gauge.lattice, sparse_of(po.wilson_matrix(gauge))),
    ):
        with pytest.warns(UserWarning, match=r"gamma5 = \[\[0, 0, 1, 0\], \[0, 0, 0, 1\]"):
            q = po.read_matrix(path, gamma5=True, lattice=lattice)
        assert abs(sparse_of(q) - expected).max() < 1e-12 and q.isHermitian(1e-13)


def test_a_matrix_that_gamma5_does_not_fit_is_named(tmp_path):
    m = model.wilson(model.rough_links(DIMS, 1), 0.2, (0, 0, 0, 1))
    colour_first = np.arange(192).reshape(16, 4, 3).swapaxes(1, 2).ravel()
    for matrix, rotation, how, cause in (
        (model.times_gamma5(m), np.eye(4), {"gamma5": True}, "Hermitian already"),
        (m[colour_first][:, colour_first], np.eye(4), {"gamma5": True}, "in any spin basis"),
        (model.times_gamma5(m), random_basis(1), {"lattice": po.Lattice(DIMS)}, "seems to have"),
    ):
        saved_in_basis(tmp_path / "m.mat", matrix, rotation)
        with pytest.warns(UserWarning, match=cause):
            po.read_matrix(tmp_path / "m.mat", **how)

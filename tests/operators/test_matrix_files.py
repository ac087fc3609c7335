import gzip

import h5py
import model
import numpy as np
import pytest
from dense import distance, noise, times
from scipy import io, sparse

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

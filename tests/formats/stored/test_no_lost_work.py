"""What was solved is kept and used again, and a damaged file is never believed."""

import resource
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from dense import distance, noise
from hypothesis import given, settings
from hypothesis import strategies as st
from specimens import damaged

import petsc_overlap as po
from petsc_overlap.formats.stored.overlap_modes import ModesFile
from petsc_overlap.formats.stored.propagator import Column
from petsc_overlap.formats.stored.resuming import PropagatorFile


@pytest.fixture
def propagator(small_options, command):
    def run(mus, *options, **how):
        line = [*small_options, "-propagator_file", "p.h5", "-overlap_mu", mus, *options]
        return command("propagator", *line, **how)

    return run


def check(small, mus, rtol=1e-8):
    stored = po.read_propagator("p.h5")
    assert stored.mus == mus
    for mu in mus:
        assert (
            distance(small.massive(mu) @ stored.array(mu).reshape(-1, 12), small.one[:, :12]) < rtol
        )


def test_a_mass_that_misses_does_not_take_the_others_with_it(small, propagator):
    propagator("0.1,0.9", "-options_file", "sumr", "-ksp_max_it", 10, status=1)
    assert not Path("p.h5").exists()
    assert "using 12 of 24" in propagator("0.1,0.9").err
    check(small, (0.1, 0.9))


def test_a_finished_file_is_used_extended_and_never_lost(small, propagator):
    first = propagator("0.5,0.7", "-ksp_rtol", 1e-5, on=2).report
    before = Path("p.h5").read_bytes()
    again = propagator(0.7, "-ksp_rtol", 1e-3)
    assert (again.report["wilson_applications"], again.report["resumed_columns"]) == (0, 12)
    assert again.report["masses"][0]["pion"] == pytest.approx(first["masses"][1]["pion"])
    assert "using 12 of 12" in again.err
    assert Path("p.h5").read_bytes() == before
    assert "is replaced" in propagator("0.7,0.5,0.9").err
    check(small, (0.7, 0.5, 0.9))
    before = Path("p.h5").read_bytes()
    assert "another source" in propagator(0.8, "-source_type", "wall", status=2).err
    assert "p.h5.old1" in propagator(0.8).err
    assert Path("p.h5.old1").read_bytes() == before


def test_a_rough_solution_is_the_first_guess(small, tmp_path):
    sign, path = small.sign_mat(), tmp_path / "p.h5"
    for rtol, file in (1e-7, path), (1e-9, path), (1e-9, None):
        solved = po.solve_propagator(sign, 0.5, options={"ksp_rtol": rtol}, file=file)
        if file:
            warm = solved.iterations
    assert 0 < warm < solved.iterations / 2


def test_a_full_disk_is_named_and_the_columns_stay(small, propagator):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for size, name in (1000, "column-00.h5"), (40_000, "p.h5"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            with pytest.raises(po.InputError, match=f"{name}: cannot be written: File too large"):
                po.solve_propagator(small.sign_mat(), 0.5, file="p.h5", options={"ksp_rtol": 1e-10})
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert propagator(0.5, "-ksp_rtol", 1e-6).report["resumed_columns"] == 12
    check(small, (0.5,), 1e-10)


def test_a_file_that_is_open_or_locked_is_read(released, tmp_path):
    with h5py.File(tmp_path / "eigenpairs.h5", "r"), h5py.File(tmp_path / "propagator.h5", "r+"):
        sign = released.sign_mat(modes_file=tmp_path / "eigenpairs.h5")
        assert len(sign.getPythonContext().set_up().modes) == 4
        assert po.read_propagator(tmp_path / "propagator.h5").converged
    with pytest.raises(po.InputError, match="directory"):
        po.read_propagator(tmp_path)


@pytest.mark.parametrize("kind", ["propagator", "overlap modes", "eigenpairs"])
def test_damage_gives_the_same_result_or_a_refusal(released, tmp_path, kind):
    path = tmp_path / "file.h5"

    def read():
        if kind == "propagator":
            return po.read_propagator(path).array(0.8)
        if kind == "overlap modes":
            return po.overlap_modes(sign, 1, file=path).vectors
        return (
            released.sign_mat(deflate=2, modes_file=path).getPythonContext().set_up().modes.values
        )

    sign = released.sign_mat(deflate=2)
    if kind == "propagator":
        po.solve_propagator(sign, 0.8, file=path)
    right, content = read(), path.read_bytes()

    @settings(max_examples=40)
    @given(st.data())
    def attempt(draw):
        path.write_bytes(damaged(content, draw))
        try:
            np.testing.assert_allclose(read(), right, atol=1e-10)
        except po.InputError as error:
            assert "file.h5" in str(error)

    attempt()


@pytest.mark.parametrize("kind", ["column", "search"])
def test_damaged_parts_are_the_same_or_passed_over_with_a_warning(folder, tmp_path, kind):
    lattice, path = po.Lattice((2, 2, 2, 2)), tmp_path / "file.h5"
    rows = noise(384).reshape(2, -1)

    def opened():
        if kind == "column":
            return PropagatorFile(path, lattice, {"source_seed": 1}, [0.1, 0.2])
        return ModesFile(path, lattice, {"source_seed": 1})

    if kind == "column":
        opened().save(3, Column(rows, np.array([1e-9, 1e-3]), np.array([2e-9, 2e-3])))
    else:
        opened().search.save(rows := rows[:, :96].copy(), None)
    (part,) = (tmp_path / "file.h5.parts").iterdir()
    content = part.read_bytes()

    @settings(max_examples=60)
    @given(st.data())
    def attempt(draw):
        part.write_bytes(damaged(content, draw))
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", UserWarning)
            found = opened().load(3) if kind == "column" else opened().search.load()
        if kind == "column":
            known = np.isfinite(found.bounds)
            np.testing.assert_array_equal(found.spinors[known], rows[known])
        elif (known := np.array(found is not None)).all():
            np.testing.assert_array_equal(found, rows)
        assert known.all() or "file.h5" in str(warned[0].message)

    attempt()


def test_a_damaged_spinor_file_is_refused_or_changed_in_place(tmp_path):
    """A .npy has no checksum, so damage to its numbers changes those numbers and no others."""
    lattice, path = po.Lattice((2, 2, 2, 2)), tmp_path / "x.npy"
    po.write_spinor(path, lattice, right := po.make_source(lattice, "random"))
    content = path.read_bytes()

    @settings(max_examples=100)
    @given(st.data())
    def attempt(draw):
        path.write_bytes(damaged(content, draw))
        try:
            found = po.read_spinor(path, lattice)
        except po.InputError as error:
            assert "x.npy" in str(error)
        else:
            assert np.count_nonzero(found.array != right.array) <= 2

    attempt()

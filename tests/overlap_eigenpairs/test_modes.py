"""The overlap operator's low modes against dense algebra."""

from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from dense import Dense, fluxes
from hypothesis import given, settings
from hypothesis import strategies as st

import petsc_overlap as po
from petsc_overlap.formats.stored.mode_search import SearchCheckpoints

FIELDS = {
    "rough": lambda: Dense(po.generate_gauge(po.Lattice((2, 2, 3, 4)), "random"), 0.3),
    "both chiralities": lambda: Dense(po.GaugeField(po.Lattice((2, 2, 4, 4))), 1 / 6),
    "degenerate": lambda: Dense(po.GaugeField(po.Lattice((4, 2, 2, 4))), 0.2, "antiperiodic"),
    "charged": lambda: Dense(fluxes((3, 3, 3, 3), (1, 1)), 0.22, "antiperiodic"),
    "opposite charge": lambda: Dense(fluxes((3, 3, 3, 3), (1, -1)), 0.22, "antiperiodic"),
    "a tiny pair": lambda: Dense(twisted(1e-5), 1 / 6),
}


def twisted(angle):
    gauge = po.GaugeField(po.Lattice((2, 2, 4, 4)))
    with gauge.edit() as links:
        links[:, 3] *= np.exp(1j * angle * np.array([1, -1, 0]))
    return gauge


@cache
def field(name):
    return FIELDS[name]()


@cache
def exact_moduli(dense):
    """Singular values of 1 + gamma5 sign(Q): a pair has two, and a zero mode one."""
    values = np.linalg.svd(dense.overlap(1), compute_uv=False)[::-1]
    zero = int((values < 1e-9).sum())
    return np.concatenate([values[:zero], values[zero::2]])


def check(dense, modes, count):
    vectors = modes.vectors.reshape(count, -1)
    defects = vectors @ dense.overlap(1).T - modes.eigenvalues[:, None] * vectors
    assert modes.converged
    assert (np.linalg.norm(defects, axis=1) <= modes.residuals + 1e-13).all()
    assert modes.residuals.max() <= 1e-8
    np.testing.assert_allclose(modes.moduli, exact_moduli(dense)[:count], atol=1e-8)
    np.testing.assert_allclose(vectors.conj() @ vectors.T, np.eye(count), atol=1e-7)
    assert modes.index == round(-np.trace(dense.sign).real / 2)
    assert sum(modes.zero_modes.values()) == (exact_moduli(dense) < 1e-9).sum()
    assert modes.index_density.sum() == pytest.approx(modes.index, abs=1e-6)


@pytest.mark.parametrize("name", FIELDS)
def test_none_is_missed_or_invented(name):
    dense = field(name)
    sign = dense.sign_mat()

    @settings(max_examples=3)
    @given(st.integers(1, 20))
    def any_count(count):
        check(dense, po.overlap_modes(sign, count), count)

    any_count()


def test_the_charged_fields_have_opposite_zero_modes():
    indices = [-np.trace(field(name).sign).real / 2 for name in ("charged", "opposite charge")]
    assert sorted(np.round(indices)) == [-2, 2]


def test_all_modes_give_the_local_index_density_and_plane_waves_are_flat():
    dense = field("charged")
    with pytest.warns(UserWarning, match="there are only"):
        modes = po.overlap_modes(dense.sign_mat(), len(dense.one))
    assert len(modes.moduli) == (len(dense.one) + np.count_nonzero(modes.chiralities)) // 2
    local = -dense.sign.diagonal().real.reshape(-1, 12).sum(axis=1) / 2
    np.testing.assert_allclose(modes.index_density.ravel(), local, atol=1e-9)
    np.testing.assert_allclose(po.overlap_modes(field("both chiralities").sign_mat(), 3).ipr, 1)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_instanton(data, command, count):
    options = ["-gauge_file", data / "milc_lat.sample.inst", "-lattice_bc", "antiperiodic"]
    options += ["-overlap_modes", 2, "-overlap_modes_tol", 1e-4, "-sign_deflate", 0]
    report = command("modes", *options, on=count).report
    assert report["zero_modes"] == {"positive_chirality": 0, "negative_chirality": 1}
    assert report["moduli"][0] == 0
    assert report["ipr"][0] > 1.2


def test_slepcs_solvers_give_the_first_vectors(small, small_options, command):
    run = command("modes", *small_options, "-overlap_modes", 2, "-eps_type", "gd", "-eps_view")
    assert "EPS Object" in run.out
    np.testing.assert_allclose(run.report["moduli"], exact_moduli(small)[:2], atol=1e-8)


def test_the_file_is_read_on_other_ranks_extended_and_refused(small, small_options, command):
    line = ["modes", *small_options, "-overlap_modes_file", "m.h5", "-overlap_modes"]
    rough = command(*line, 3, "-overlap_modes_tol", 1e-3, "-plot_file", "m.png", on=3).report
    assert max(rough["residuals"]) > 1e-8
    finer, more = (command(*line, count).report for count in (2, 6))
    with h5py.File("m.h5") as file:
        assert file["overlap/vectors"].shape == (6, 4, 2, 3, 2, 4, 3)
    assert finer["converged"] is more["converged"] is True
    before = Path("m.h5").read_bytes()
    again = command(*line, 5, on=2).report
    assert again["wilson_applications"] < more["wilson_applications"] / 5
    np.testing.assert_allclose(again["ipr"], more["ipr"][:5])
    check(small, po.overlap_modes(small.sign_mat(), 6, file="m.h5"), 6)
    others = {
        "-wilson_kappa 0.2": "kappa",
        "-lattice_bc periodic": "lattice",
        "-stout_steps 1": "gauge",
    }
    for other, cause in others.items():
        assert cause in command(*line, 9, *other.split(), status=2).err
    assert Path("m.h5").read_bytes() == before


def test_a_killed_search_keeps_the_file_and_its_blocks(small, tmp_path, monkeypatch):
    path, save, calls = tmp_path / "m.h5", SearchCheckpoints.save, []

    def dying(file, halves, block):
        save(file, halves, block)
        calls.append(block)
        if sum(each is not None for each in calls) == 3:
            raise KeyboardInterrupt

    po.overlap_modes(small.sign_mat(), 1, file=path)
    before = path.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SearchCheckpoints, "save", dying)
        po.overlap_modes(small.sign_mat(), 10, file=path)
    assert path.read_bytes() == before
    sign = small.sign_mat()
    sign.getPythonContext().set_up()
    resumed, cold = (po.overlap_modes(sign, 10, file=f) for f in (path, None))
    check(small, resumed, 10)
    assert resumed.wilson_applications < 0.7 * cold.wilson_applications
    assert [each.name for each in tmp_path.iterdir()] == ["m.h5"]


def test_what_cannot_be_done(small_options, command):
    large = ["-lattice_dims", "24,24,24,24", "-overlap_modes", 100_000]
    assert "GiB" in command("modes", *large, status=2).err
    run = command(
        "modes", *small_options, "-overlap_modes", 1, "-overlap_modes_tol", 1e-17, status=1
    )
    assert run.report["converged"] is False

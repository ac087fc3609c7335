"""Results and resuming do not depend on how the ranks share the sources."""

import h5py
import numpy as np
import pytest
from dense import distance
from petsc4py import PETSc

import petsc_overlap as po
from petsc_overlap.lattice.regrouping import Regrouping
from petsc_overlap.propagator.groups import _caught


def there_and_back(count):
    whole = po.Lattice((2, 4, 2, 6))
    groups = Regrouping(whole, count)
    labels = [
        1j * lattice.global_sites[:, None] + np.arange(12) for lattice in (whole, groups.lattice)
    ]
    spread = groups.spread(labels[0])
    np.testing.assert_array_equal(spread, labels[1])
    last = groups.collect(groups.own * spread if groups.own == count - 1 else None, count - 1)
    np.testing.assert_array_equal(last, (count - 1) * labels[0].ravel())
    return groups.own


@pytest.mark.parametrize("count", [2, 4])
def test_fields_reach_every_group_and_return(ranks, count):
    assert ranks(4, there_and_back, count) == np.repeat(range(count), 4 // count).tolist()


@pytest.mark.parametrize(("on", "groups", "used"), [(2, "auto", 2), (2, 1, 1), (4, 2, 2)])
def test_any_grouping_resumes_and_matches_dense(released, command, tmp_path, on, groups, used):
    field = ["-gauge_file", "links.npy", "-wilson_kappa", 0.21, "-lattice_bc", "antiperiodic"]
    rest = [
        "-overlap_mu",
        "0.3,0.1",
        "-source_position",
        "1,0,1,3",
        "-overlap_modes",
        2 * (on == 2),
    ]
    line = ["propagator", *field, *rest, "-propagator_file", "stopped.h5"]
    report = command(*line, "-propagator_groups", groups, on=on).report
    assert (report["propagator_groups"], report["resumed_columns"]) == (used, 2)
    assert report["sign_applications"] > 20
    with h5py.File("stopped.h5") as ours, h5py.File("propagator.h5") as theirs:
        found, old = (file["propagator"][:].reshape(2, 12, -1) for file in (ours, theirs))
    assert distance(found, old) < 1e-7
    source = released.one[:, 12 * 29 : 12 * 30]
    residuals = np.linalg.norm(released.massive(0.1) @ found[1].T - source, axis=0)
    assert report["masses"][1]["true_residual"] == pytest.approx(residuals.max(), abs=1e-9)
    assert not (tmp_path / "stopped.h5.parts").exists()


def test_a_miss_or_an_error_in_a_group_reaches_all(small_options, command):
    line = ["propagator", *small_options, "-propagator_groups", 2]
    assert "limit of 1 iter" in command(*line, "-ksp_max_it", 1, status=1, on=2).err
    assert "-sign_max_it" in command(*line, "-sign_max_it", 2, status=1, on=2).err
    assert "cannot form 2 equal groups" in command(*line, status=2, on=3).err


@pytest.mark.parametrize("wrapper", [SystemError("returned a result"), PETSc.Error(101)])
def test_a_group_knows_our_errors_in_any_wrapper(wrapper):
    def fail(cause):
        raise wrapper from cause

    caught = _caught(lambda: fail(po.ConvergenceError("stalled")))
    assert (type(caught), str(caught)) == (po.ConvergenceError, "stalled")
    with pytest.raises(type(wrapper)):
        _caught(lambda: fail(KeyError()))


def test_groups_take_smeared_sources_and_refine_every_slice(small_options, command):
    line = ["propagator", *small_options, "-overlap_mu", 0.8, "-source_smear_width", 1]
    line += ["-propagator_every_slice", "-ksp_rtol", 1e-6]
    alone, shared = (command(*line, on=on).report for on in (1, 2))
    assert shared["propagator_groups"] == 2
    for key, tolerance in ("pion", 1e-5), ("pion_error", 0.9):
        np.testing.assert_allclose(
            shared["masses"][0][key], alone["masses"][0][key], rtol=tolerance
        )


def norm_read_back(path):
    sign = po.sign_mat(po.wilson_mat(po.generate_gauge(po.Lattice((2, 2, 2, 2)), sweeps=1)))
    solved = po.solve_propagator(sign, 0.8, file=path, keep=False, options={"ksp_rtol": 1e-2})
    return np.sum(np.abs(solved.array(0.8)) ** 2), solved.masses[0].pion_unsubtracted.sum()


def test_spinors_that_are_not_kept_are_read_back_on_every_rank(ranks, tmp_path):
    (first, pion), (second, _) = ranks(2, norm_read_back, tmp_path / "p.h5")
    assert first + second == pytest.approx(pion)

"""Propagators from Python: solved, stored and read again."""

import json

import h5py
import numpy as np
import pytest
from dense import distance, noise, vec

import petsc_overlap as po


def exact(dense, mu, site):
    columns = np.linalg.inv(dense.massive(mu))[:, 12 * site : 12 * site + 12]
    return columns.reshape(*dense.gauge.lattice.dims[::-1], 4, 3, 4, 3)


def test_the_function_gives_what_the_command_reports(small, small_options, command):
    propagator = po.solve_propagator(small.sign_mat(), [0.5, 0.2], file="api.h5")
    report = command("propagator", *small_options, "-overlap_mu", "0.5,0.2").report
    assert propagator.converged
    assert (propagator.mus, propagator.true_residuals.shape) == ((0.5, 0.2), (2, 12))
    timeless = {k: v for k, v in propagator.report().items() if not k.endswith("seconds")}
    assert timeless.items() <= report.items()
    for each in propagator, po.read_propagator("api.h5"), po.read_propagator("api.h5", keep=False):
        assert distance(each.array(0.2), exact(small, 0.2, 0)) < 1e-7
        for name, values in po.meson_correlators(each, 0.2).items():
            np.testing.assert_allclose(values, report["masses"][1]["mesons"][name], atol=1e-14)


@pytest.mark.parametrize("form", ["sites", "spinor", "Vec"])
def test_sources_of_the_users_own(small, form):
    values = noise(576).reshape(4, 2, 3, 2, 4, 3)
    values = values[..., 0, 0] if form == "sites" else values
    source = vec(values) if form == "Vec" else values
    column = po.solve_propagator(small.sign_mat(), 0.8, source=source, position=(0, 0, 0, 0)).array(
        0.8
    )[..., 2, 1]
    b = (values.reshape(48, -1) * np.eye(12)[7]).ravel()
    assert distance(small.massive(0.8) @ column.ravel(), b) < 1e-8


def test_without_keep_the_spinors_come_from_the_file(small, tmp_path):
    sign, path = small.sign_mat(), tmp_path / "p.h5"
    with pytest.raises(po.InputError, match="only the correlators"):
        po.solve_propagator(sign, 0.8, keep=False).array(0.8)
    propagator = po.solve_propagator(sign, 0.8, keep=False, file=path)
    assert distance(propagator.array(0.8), exact(small, 0.8, 0)) < 1e-7
    path.unlink()
    po.solve_propagator(sign, 0.7, keep=False, file=path)
    with pytest.raises(po.InputError, match="replaced"):
        propagator.array(0.8)


def read_block(path, mu):
    propagator = po.read_propagator(path, mu=mu)
    lattice = propagator.lattice
    block = lattice.block_of(lattice.comm.rank)
    return propagator.mus, block, propagator.array(0.1), po.meson_correlators(propagator, 0.1)


@pytest.mark.parametrize(("count", "mu"), [(1, None), (2, 0.1), (4, None)])
def test_the_releases_propagator_opens_whole(released, ranks, tmp_path, count, mu):
    path, whole = tmp_path / "propagator.h5", exact(released, 0.1, 1 + 4 + 8 * 3)
    mesons = json.loads((tmp_path / "propagator.json").read_text())["masses"][1]["mesons"]
    found = ranks(count, read_block, path, mu) if count > 1 else [read_block(path, mu)]
    for mus, block, array, correlators in found:
        assert mus == ((0.1,) if mu else (0.3, 0.1))
        np.testing.assert_allclose(array, whole[block], atol=1e-7)
        for name, values in mesons.items():
            np.testing.assert_allclose(correlators[name], values, atol=1e-13)


def test_the_releases_columns_and_eigenpairs_open_whole(released, tmp_path):
    sign = released.sign_mat(modes_file=tmp_path / "eigenpairs.h5")
    stopped = tmp_path / "stopped.h5"
    with h5py.File(tmp_path / "stopped.h5.parts/column-03.h5") as file:
        kept = file["propagator"][1]
    propagator = po.solve_propagator(sign, [0.3, 0.1], position=(1, 0, 1, 3), file=stopped)
    assert (propagator.resumed_columns, propagator.settings["sign_deflate"]) == (2, 4)
    np.testing.assert_array_equal(propagator.array(0.1)[..., 1, 0], kept)
    assert distance(propagator.array(0.3), exact(released, 0.3, 29)) < 1e-7


def test_files_and_masses_that_are_not_there(released, tmp_path):
    path = tmp_path / "propagator.h5"
    (tmp_path / "cut.h5").write_bytes(path.read_bytes()[:50_000])
    for name, cause in {"no.h5": "No such", "eigenpairs.h5": "format", "cut.h5": "whole"}.items():
        with pytest.raises(po.InputError, match=cause):
            po.read_propagator(tmp_path / name)
    with pytest.raises(po.InputError, match=r"no mu 0\.2, only 0\.3, 0\.1"):
        po.meson_correlators(po.read_propagator(path), 0.2)

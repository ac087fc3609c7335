"""Solving without contracting, and contracting without solving."""

import logging

import h5py
import numpy as np
import pytest

import petsc_overlap as po

MUS = [0.4, 0.7]


def numbers(propagator):
    def leaves(value):
        if isinstance(value, dict | list):
            for item in value.values() if isinstance(value, dict) else value:
                yield from leaves(item)
        else:
            yield np.nan if value is None else value

    report = propagator.report()
    return list(leaves([report["masses"], report["mixed_masses"]]))


@pytest.mark.parametrize("source", [{}, {"source": "z3grid", "grid": (1, 3, 1)}])
def test_two_steps_give_what_one_does(small, tmp_path, source):
    sign, smeared = small.sign_mat(), po.GaussianSmearing(0.7, links=small.gauge)
    modes, path = po.overlap_modes(sign, 2), tmp_path / "p.h5"
    solving = {"source_smearing": smeared, "modes": modes, **source}
    sinks = {"sink_smearing": smeared, "sink_momenta": [(0, 3, 0)], "mixed_masses": True}
    sinks["low_mode_average"] = not source
    solved = po.solve_propagator(sign, MUS, file=path, contract=False, **solving)
    assert (solved.masses, solved.converged) == ([], True)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 3
    whole, read = (
        po.solve_propagator(sign, MUS, **solving, **sinks),
        po.read_propagator(path, contract=False),
    )
    before = sign.getPythonContext().q.applications
    for each in solved, read:
        found = po.contract_propagator(each, modes=modes, source_smearing=smeared, **sinks)
        np.testing.assert_allclose(numbers(found), numbers(whole), rtol=1e-9, atol=1e-12)
    assert sign.getPythonContext().q.applications == before
    with pytest.raises(po.InputError, match="smeared as the source was"):
        po.contract_propagator(read, modes=modes, **sinks)


def test_an_uncontracted_propagator_serves_every_reader(small, tmp_path, caplog):
    sign, path = small.sign_mat(), tmp_path / "p.h5"
    solved = po.solve_propagator(sign, 0.5, file=path, keep=False, contract=False)
    with caplog.at_level(logging.INFO, "petsc_overlap"):
        resumed = po.solve_propagator(sign, 0.5, file=path)
    assert "12 of 12 columns are done" in caplog.records[0].getMessage()
    for each in solved, po.read_propagator(path):
        np.testing.assert_allclose(
            po.meson_correlators(each, 0.5)["pseudoscalar"], resumed.masses[0].pion
        )
    other = po.overlap_modes(po.sign_mat(po.wilson_mat(small.gauge, 0.19, bc=small.bc)), 1)
    for keywords, cause in ({}, "needs the modes"), ({"modes": other}, "another wilson_kappa"):
        with pytest.raises(po.InputError, match=cause):
            po.contract_propagator(solved, low_mode_average=True, **keywords)
    with pytest.raises(po.InputError, match="pass them to contract_propagator"):
        po.solve_propagator(sign, 0.5, contract=False, mixed_masses=True)


def test_every_way_to_a_correlator_has_the_check_of_its_time_slices(tmp_path, monkeypatch):
    gauge, path = po.GaugeField(po.Lattice((2, 2, 2, 16))), tmp_path / "p.h5"
    sign = po.sign_mat(po.wilson_mat(gauge, 1 / 6, bc="antiperiodic"))
    loose = {"contract": False, "options": {"ksp_rtol": 1e-3}}
    with pytest.warns(UserWarning, match="of the propagator exceeds 1 %"):
        solved = po.solve_propagator(sign, 0.8, file=path, **loose)
    for way in (
        lambda: po.contract_propagator(solved),
        lambda: po.read_propagator(path),
        lambda: po.read_propagator(path, contract=False),
        lambda: po.meson_correlators(solved, 0.8),
        lambda: po.meson_correlators(solved, 0.8, antiquark=solved),
        lambda: po.nucleon_correlators(solved, 0.8, momentum=(1, 0, 0)),
    ):
        with pytest.warns(UserWarning, match="at mu 0.8 the error bound of .* exceeds 1 %"):
            way()
    monkeypatch.setattr("petsc_overlap.contractions.slice_errors.LARGEST_RELATIVE_ERROR", 1e-20)
    refined = po.solve_propagator(sign, 0.8, every_slice=True, **loose)
    for each in refined, po.contract_propagator(refined):
        assert not each.converged and "error bound above 1 %" in each.reason
    stopped = po.solve_propagator(sign, 0.8, contract=False, options={"ksp_max_it": 1})
    with pytest.warns(UserWarning, match="did not converge"):
        po.meson_correlators(stopped, 0.8)

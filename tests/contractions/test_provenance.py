"""A result knows its gauge field, and every operation on two things compares them."""

import json
import zlib

import h5py
import numpy as np
import pytest
from dense import gauge_transformed

import petsc_overlap as po

MU = 0.5


def field(seed=1):
    return po.generate_gauge(po.Lattice((2, 2, 2, 4)), beta=5.7, seed=seed, sweeps=4)


def copy_of(gauge):
    return po.GaugeField.of(gauge.lattice, gauge.links)


def solved(gauge, **keywords):
    return po.solve_propagator(po.sign_mat(po.wilson_mat(gauge, bc="antiperiodic")), MU, **keywords)


def pion(propagator, links=None):
    smearing = po.GaussianSmearing(0.8, links=links)
    return po.meson_correlators(propagator, MU, sink_smearing=smearing)["pseudoscalar"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A propagator on smeared links, in memory and read again."""
    thin, path = field(), tmp_path_factory.mktemp("provenance") / "p.h5"
    propagator = solved(po.smear_links(thin, "hex").gauge, file=path)
    return thin, propagator, po.read_propagator(path), path


def test_smearing_then_fixing_keeps_the_unsmeared_links_in_step(run):
    thin, propagator, *_ = run
    fixed = po.fix_gauge(po.smear_links(thin, "hex").gauge, "coulomb").gauge
    np.testing.assert_allclose(pion(solved(fixed)), pion(propagator), rtol=1e-6)


def test_related_links_are_accepted(run, recwarn):
    thin, propagator, read, _ = run
    np.testing.assert_allclose(pion(read, copy_of(thin)), pion(propagator))
    for links in po.smear_links(thin, "ape", spatial=True).gauge, po.wilson_flow(thin, 0.04).gauge:
        np.testing.assert_allclose(pion(read, links), pion(propagator, links))
    assert not recwarn.list


def test_links_of_another_gauge_or_field_are_refused(run):
    thin, propagator, read, path = run
    nudged = copy_of(thin)
    with nudged.edit() as links:
        links[0, 0] = np.eye(3)
    others = [field(2), nudged, gauge_transformed(thin)[0], po.GaugeField(thin.lattice)]
    for links in [*others, po.smear_links(others[2], "ape", spatial=True).gauge]:
        smearing = po.GaussianSmearing(0.8, links=links)
        for call in (
            lambda links=links: pion(propagator, links),
            lambda links=links: pion(read, links),
            lambda smearing=smearing: po.read_propagator(path, sink_smearing=smearing),
            lambda smearing=smearing: solved(thin, source_smearing=smearing),
        ):
            with pytest.raises(po.InputError, match="another gauge"):
                call()


def test_links_that_another_program_smeared(run):
    thin, propagator, read, _ = run
    ours = po.smear_links(thin, "ape", spatial=True, steps=5).gauge
    foreign = copy_of(ours)
    with pytest.warns(UserWarning, match="cannot be verified"):
        np.testing.assert_allclose(pion(propagator, foreign), pion(propagator, ours))
    foreign.remember(thin, "five APE steps")
    np.testing.assert_allclose(pion(read, foreign), pion(propagator, ours))


def test_an_older_file_without_ancestors_still_takes_its_thin_links(run, tmp_path):
    thin, propagator, _, path = run
    (older := tmp_path / "older.h5").write_bytes(path.read_bytes())
    with h5py.File(older, "r+") as file:
        settings = json.loads(file.attrs["settings"])
        del settings["gauge_ancestors"]
        text = json.dumps(settings)
        file.attrs.update(settings=text, settings_crc32=zlib.crc32(text.encode()))
    with pytest.warns(UserWarning, match="cannot be verified"):
        np.testing.assert_allclose(pion(po.read_propagator(older), thin), pion(propagator))


def test_an_edit_is_noticed():
    gauge = field()
    earlier, smearing = copy_of(gauge), po.GaussianSmearing(0.8, links=gauge)
    sign = po.sign_mat(po.wilson_mat(gauge))
    modes, propagator = po.overlap_modes(sign, 1), po.solve_propagator(sign, MU)
    before = pion(propagator)
    with gauge.edit() as links:
        links[:] = field(2).links
    for call in (
        lambda: pion(propagator),
        lambda: pion(propagator, gauge),
        lambda: smearing.apply(po.make_source(gauge.lattice)),
    ):
        with pytest.raises(po.InputError, match="edited"):
            call()
    with pytest.raises(po.InputError, match="another gauge field"):
        po.solve_propagator(sign, MU, modes=modes, low_mode_average=True)
    with pytest.raises(po.InputError, match="another gauge field"):
        po.meson_correlators(propagator, MU, antiquark=po.solve_propagator(sign, MU))
    np.testing.assert_allclose(pion(propagator, earlier), before)


def test_an_operator_that_was_applied_during_an_edit_follows_its_end():
    gauge, other = field(), field(2)
    q, x = po.wilson_mat(gauge), po.make_source(gauge.lattice, "random")
    with gauge.edit() as links:
        q * x
        links[:] = other.links
    assert (q * x - po.wilson_mat(other) * x).norm() < 1e-12

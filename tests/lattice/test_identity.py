"""A field's hash, its signature and its copy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import petsc_overlap as po
from petsc_overlap.lattice import gauge as gauge_module
from petsc_overlap.lattice.signature import NEAR, ROUNDING, are_close, signature

DIMS = (4, 2, 3, 4)


def field(grid=None):
    return po.generate_gauge(po.Lattice(DIMS, rank_grid=grid), "random")


@given(st.integers(0, 96 * 36 - 1), st.sampled_from([1, 1j]), st.integers(0, 2**32))
def test_a_signature_survives_rounding_and_notices_one_entry(place, direction, seed):
    gauge = field()
    ours, links = gauge.signatures()[0], gauge.links.copy()
    links *= 1 + 2e-15 * np.random.default_rng(seed).standard_normal(links.shape)
    assert are_close(ours, signature(gauge.lattice, links), ROUNDING)
    links.flat[place] += 1e-9 * direction
    assert not are_close(ours, signature(gauge.lattice, links), ROUNDING)


def test_a_signature_knows_where_each_link_lies():
    gauge = field()
    links = gauge.links
    for other in np.roll(links, 1, 0), np.roll(links, 1, 1), links.conj(), -links:
        assert not are_close(gauge.signatures()[0], signature(gauge.lattice, other), NEAR)


def test_the_noise_of_a_signature_stays_as_in_stored_files():
    expected = [
        33.941125496954,
        -1.7481893703989,
        52.639128972214,
        0.56593425534238,
        0.48380947843404,
    ]
    np.testing.assert_allclose(po.GaugeField(po.Lattice(DIMS)).signatures()[0], expected, 1e-12)


def signature_on(grid):
    return field(grid).signatures()[0]


def test_a_signature_does_not_depend_on_the_ranks(ranks):
    first, second = ranks(2, signature_on, (2, 1, 1, 1))
    assert first == second and are_close(first, signature_on(None), ROUNDING / 10)


def test_edits_and_copies_compute_no_identity(monkeypatch):
    gauge, calls = field(), []
    for name in "fingerprint", "signature":
        monkeypatch.setattr(gauge_module, name, lambda *given, name=name: calls.append(name))
    for _ in range(3):
        with gauge.edit() as links:
            links *= -1
        gauge = gauge.copy()
    assert not calls
    gauge.identity(), gauge.identity()
    assert sorted(calls) == ["fingerprint", "signature"]


def test_a_copy_is_the_same_field_until_it_is_edited():
    thin = field()
    smeared = po.stout_smear(thin)
    twin, identity, plaquette = smeared.copy(), smeared.identity(), smeared.plaquette()
    assert twin.identity() == identity
    for original in thin, smeared:
        with original.edit() as links:
            links[:] = np.eye(3)
    assert (twin.identity(), twin.plaquette()) == (identity, plaquette)
    np.testing.assert_array_equal(twin.unsmeared.links, field().links)
    with (third := twin.copy()).edit() as links:
        links[0, 0] *= -1
    assert third.fingerprint() != twin.fingerprint() and third.smearing is None
    assert twin.plaquette() == plaquette


def test_a_copy_does_not_revive_unsmeared_links_that_were_edited():
    smeared = po.stout_smear(thin := field())
    with thin.edit() as links:
        links *= -1
    with pytest.raises(po.InputError, match="edited"):
        _ = smeared.copy().unsmeared

"""Mesons with any gamma matrix at either end, and wall sinks, against dense algebra."""

import itertools
import json
import zlib
from types import SimpleNamespace

import h5py
import model
import numpy as np
import pytest

import petsc_overlap as po

DIMS, POSITION, MUS, MODES = (3, 2, 2, 3), (2, 1, 0, 2), (0.4, 0.7), 2
ALL = [f"{sink}:{source}" for sink, source in itertools.product(model.SIXTEEN, repeat=2)]
PAIR = "tensor_xt:axial_y"


def operator(bc="antiperiodic"):
    links = model.rough_links(DIMS, 1)
    gauge = po.GaugeField.of(po.Lattice(DIMS), links.reshape(-1, 4, 3, 3))
    return links, po.sign_mat(po.wilson_mat(gauge, 0.2, bc=bc))


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """The stored run has a wall sink, one further pair, and averaging."""
    (links, sign), path = operator(), tmp_path_factory.mktemp("ends") / "p.h5"
    modes = po.overlap_modes(sign, MODES, tol=1e-9)
    ends = {"sink": "wall", "gammas": PAIR, "low_mode_average": True, "modes": modes}
    solved = po.solve_propagator(sign, MUS, position=POSITION, file=path, **ends)
    overlap = model.Overlap(model.wilson(links, 0.2, (0, 0, 0, 1)))
    site = np.ravel_multi_index(POSITION[::-1], DIMS[::-1])
    quarks = [overlap.subtracted(mu)[:, 12 * site : 12 * site + 12] for mu in MUS]
    return SimpleNamespace(**locals())


def over_time(values, momentum=(0, 0, 0)):
    return {n: model.over_time(DIMS, c, POSITION, momentum) for n, c in values.items()}


def assert_same(found, expected):
    assert list(found) == list(expected)
    ours, theirs = (np.array(list(each.values())) for each in (found, expected))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6 * np.abs(theirs).max())


def test_all_256_pairs_at_rest_moving_and_with_two_masses(case):
    (light, heavy), p = case.quarks, (1, 0, 1)
    found = po.contract_propagator(case.solved, gammas=ALL, sink_momenta=[p], mixed_masses=True)
    for entry, antiquark in (found.masses[0], light), (found.mixed_masses[0], heavy):
        expected = model.mesons(light, antiquark, ALL)
        assert_same(entry.mesons, over_time(expected))
        assert_same(entry.momenta[0].mesons, over_time(expected, p))
    mesons = found.masses[0].mesons
    assert [name for name in mesons if np.iscomplexobj(mesons[name])] == ALL
    np.testing.assert_allclose(mesons["a4_p"], mesons["axial_t:pseudoscalar"], atol=1e-14)


@pytest.mark.parametrize("sink", ["point", "wall"])
def test_all_256_pairs_are_averaged(case, sink):
    ends = {"sink": sink, "gammas": ALL, "low_mode_average": True}
    found = po.contract_propagator(case.solved, **ends).masses[0]
    at_sink = model.wall(DIMS, POSITION) if sink == "wall" else case.overlap.one
    low = at_sink @ case.overlap.low_projector(MODES) @ case.overlap.subtracted(MUS[0])
    # As [sink's time, its site, spin, colour, source's time, its site, spin, colour].
    low = low.reshape((DIMS[3], -1, 4, 3, DIMS[3], np.prod(DIMS[:3]), 4, 3))
    loops = np.einsum("txaiuybj,txciuydj->uytabcd", low, low.conj(), optimize=True)
    loops = np.array([np.roll(each, -u, axis=1) for u, each in enumerate(loops)])
    change = loops.mean(axis=(0, 1)) - loops.reshape(-1, *loops.shape[2:])[case.site]
    expected = {}
    for name in ALL:
        a, b = (model.SIXTEEN[end] for end in name.split(":"))
        left, right = model.G5 @ a, model.G4 @ model.dagger(b) @ model.G4 @ model.G5
        expected[name] = -np.einsum("ca,tabcd,bd->t", left, change, right)
    assert_same({name: found.mesons_averaged[name] - found.mesons[name] for name in ALL}, expected)
    averaged = found.mesons_averaged
    assert np.isrealobj(averaged["a4_p"])
    np.testing.assert_allclose(averaged["a4_p"], averaged["axial_t:pseudoscalar"], atol=1e-12)


def test_a_wall_sink_contracts_the_sums_over_each_slice(case):
    def summed(quark):
        return np.roll(quark.reshape(DIMS[3], -1, 12, 12).sum(axis=1), -POSITION[3], axis=0)

    (light, heavy), mass = map(summed, case.quarks), case.solved.masses[0]
    expected = model.mesons(light, light, [PAIR])
    assert_same(mass.mesons, expected)
    assert (np.abs(mass.pion - expected["pseudoscalar"]) <= mass.pion_error).all()
    assert_same(mass.nucleon, {n: c * [1, -1, -1] for n, c in model.nucleons(light).items()})

    point = po.contract_propagator(case.solved)
    assert (point["sink_type"], case.solved["sink_type"]) == ("point", "wall")
    assert_same(po.nucleon_correlators(point, MUS[0], sink="wall"), mass.nucleon)
    assert_same(po.meson_correlators(point, MUS[0], sink="wall", gammas=PAIR), expected)
    kaon = po.meson_correlators(case.solved, MUS[0], other_mu=MUS[1], antiquark=point)
    assert_same(kaon, model.mesons(light, heavy, [PAIR]))
    smeared = po.meson_correlators(case.solved, MUS[0], sink_smearing=po.GaussianSmearing(1, 3))
    quark = summed(model.gaussian(case.links, (0, 0, 0, 1), 1, 3) @ case.quarks[0])
    assert_same(smeared, model.mesons(quark, quark, [PAIR]))


def test_a_file_gives_its_averages_only_to_the_same_sink(case):
    with h5py.File(case.path) as file:
        assert file.attrs["format_version"] == 5  # which older releases refuse
    averaged = case.solved.masses[0].mesons_averaged
    with pytest.warns(UserWarning, match="no low-mode average of scalar:vector_t"):
        read = po.read_propagator(case.path, sink="wall", gammas=[PAIR, "scalar:vector_t"])
    assert np.isnan(read.masses[0].mesons_averaged.pop("scalar:vector_t")).all()
    assert_same(read.masses[0].mesons_averaged, averaged)
    with pytest.warns(UserWarning, match="lack the run's low-mode averaging"):
        point = po.read_propagator(case.path).masses[0]
    assert point.mesons_averaged is None
    assert_same(point.mesons, over_time(model.mesons(case.quarks[0], case.quarks[0])))


def test_substituted_correlators_that_a_file_lacks_are_undefined_or_refused(case, tmp_path):
    grid = {"source": "z3grid", "grid": (3, 1, 1), "modes": case.modes}
    po.solve_propagator(case.sign, 0.9, file=(path := tmp_path / "p.h5"), **grid)
    with pytest.raises(po.InputError, match="does not hold the modes"):
        po.read_propagator(path, gammas=PAIR)
    with h5py.File(path, "r+") as file:  # as earlier releases wrote it
        settings = json.loads(file.attrs["settings"])
        del settings["masses"][0]["mesons"]["a4_p"], settings["sink_type"]
        text = json.dumps(settings)
        file.attrs.update(settings=text, settings_crc32=zlib.crc32(text.encode()))
    (mass,) = po.read_propagator(path).masses
    assert np.isnan(mass.mesons["a4_p"]).all() and np.isfinite(mass.mesons["scalar"]).all()


def test_a4_p_gives_the_free_quark_mass():
    """At M0 = 1 a free quark at rest has the energy E = 2 artanh(mu), which tends to 2 M0 mu."""
    gauge, mu = po.GaugeField(po.Lattice((2, 2, 2, 6))), 0.1
    sign = po.sign_mat(po.wilson_mat(gauge, po.kappa_from_wilson_mass(-1), bc="antiperiodic"))
    (mass,) = po.solve_propagator(sign, mu, source="wall", position=(0, 0, 0, 4)).masses
    a4_p, energy, t = mass.mesons["a4_p"], 2 * np.arctanh(mu), np.arange(1, 6)
    np.testing.assert_allclose(a4_p[t] / mass.pion[t], np.tanh(2 * energy * (t - 3)), atol=1e-6)
    ratio = (a4_p[3:] - a4_p[1:4]) / (4 * mass.pion[2:5])
    np.testing.assert_allclose(ratio, np.sinh(2 * energy) / 2, atol=1e-6)
    np.testing.assert_allclose(ratio, mass.ward_identity_mass[2:5])


def test_what_cannot_be_contracted_is_refused_by_name(case):
    for keywords, cause in (
        ({"gammas": ["axial_t"]}, "named SINK:SOURCE, not 'axial_t'"),
        ({"gammas": "vector:scalar"}, "each end is one of"),
        ({"sink": "z2"}, "sink type"),
        ({"sink": "wall", "sink_momenta": [(0, 1, 0)]}, "wall sink .* momentum"),
    ):
        with pytest.raises(po.InputError, match=cause):
            po.contract_propagator(case.solved, **keywords)
    with pytest.raises(po.InputError, match="cannot have the momentum"):
        po.meson_correlators(case.solved, MUS[0], momentum=(1, 0, 0))
    with pytest.raises(po.InputError, match="pass them to contract_propagator"):
        po.read_propagator(case.path, contract=False, gammas=PAIR)
    twisted = operator((0.5, 0, 0, 1))[1]
    with (
        pytest.warns(UserWarning, match="a wall does not carry"),
        pytest.raises(po.InputError, match="with a wall sink, low-mode averaging needs"),
    ):
        po.solve_propagator(twisted, 0.5, sink="wall", low_mode_average=True)


@pytest.mark.exhaustive
def test_a_wall_sink_sums_over_ranks_in_space(command):
    line = ["propagator", "-lattice_dims", "2,2,2,2", "-gauge_sweeps", 1, "-overlap_mu", 0.9]
    line += ["-source_position", "0,0,1,1", "-sink_type", "wall", "-ksp_rtol", 1e-7]
    line += ["-three_point_sink_time", 1, "-three_point_hadron", "pion"]
    one = command(*line).report
    two = command(*line, "-lattice_ranks", "1,1,2,1", "-propagator_groups", 1, on=2).report
    for take in lambda r: r["masses"][0]["pion"], lambda r: r["three_point"][0]["u"]["scalar"]:
        np.testing.assert_allclose(take(two), take(one), atol=1e-5)

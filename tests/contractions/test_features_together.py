"""Features that are each right, and must be right together."""

import json
import zlib

import h5py
import model
import numpy as np
import pytest

import petsc_overlap as po

DIMS, MU = (4, 2, 2, 3), 0.5


def sign_of(links, bc="antiperiodic"):
    gauge = po.GaugeField.of(po.Lattice(links.shape[3::-1]), links.reshape(-1, 4, 3, 3))
    return po.sign_mat(po.wilson_mat(gauge, bc=bc))


def without_setting(path, key):
    with h5py.File(path, "r+") as file:
        text = json.dumps({k: v for k, v in json.loads(file.attrs["settings"]).items() if k != key})
        file.attrs.update(settings=text, settings_crc32=zlib.crc32(text.encode()))


def test_a_twisted_grid_gives_the_mean_of_its_points(tmp_path):
    """Two points have three relative Z3 phases, and these seeds draw each once."""
    sign, lattice = sign_of(model.rough_links(DIMS, 1), (0.7, 0, 0, 1)), po.Lattice(DIMS)
    place, seeds = {"position": (3, 1, 0, 1), "grid": (2, 1, 1)}, {}
    for seed in range(20):
        b = po.make_source(lattice, "z3grid", seed=seed, **place).array.view(complex)
        seeds[round(np.angle(np.divide(*b[b != 0])) * 1.5 / np.pi) % 3] = seed
    grids = [
        po.solve_propagator(sign, MU, source="z3grid", seed=s, **place) for s in seeds.values()
    ]
    points = [po.solve_propagator(sign, MU, position=(x, 1, 0, 1)) for x in (1, 3)]
    for take, key in (po.nucleon_correlators, "positive"), (po.meson_correlators, "vector"):
        found, expected = (np.mean([take(p, MU)[key] for p in each], 0) for each in (grids, points))
        np.testing.assert_allclose(found, expected, atol=1e-7)

    po.solve_propagator(sign, MU, source="z3grid", file=tmp_path / "p.h5", **place)
    without_setting(tmp_path / "p.h5", "source_twist")
    with pytest.warns(UserWarning, match="nucleon is undefined"):
        (mass,) = po.read_propagator(tmp_path / "p.h5").masses
    assert np.isnan(mass.nucleon["positive"]).all()
    assert np.isfinite(mass.pion).all()


def test_substitution_is_never_dropped_in_silence(tmp_path):
    sign, path = sign_of(model.rough_links(DIMS, 1)), tmp_path / "p.h5"
    grid = {"source": "z3grid", "grid": (2, 1, 1), "modes": 2}
    solved = po.solve_propagator(sign, [MU, 0.7], file=path, sink_momenta=[(2, 0, 0)], **grid)
    read = po.read_propagator(path, mu=0.7, sink_momenta=[(2, 0, 0)])
    assert read.report()["masses"] == solved.report()["masses"][1:]
    smearing = po.GaussianSmearing(1, links=sign.getPythonContext().q.gauge)
    for call in (
        lambda: po.read_propagator(path, sink_momenta=[(0, 1, 0)]),
        lambda: po.read_propagator(path, mixed_masses=True),
        lambda: po.meson_correlators(read, 0.7, other_mu=0.7),
        lambda: po.nucleon_correlators(read, 0.7, sink_smearing=smearing),
    ):
        with pytest.raises(po.InputError, match="does not hold the modes"):
            call()
    with pytest.warns(UserWarning, match="lack the run's low-mode substitution"):
        assert not po.read_propagator(path, sink_smearing=smearing)["low_mode_substitution"]


@pytest.mark.parametrize("mu", range(4))
def test_an_open_boundary_in_any_direction_forbids_averaging(mu):
    links = model.rough_links(DIMS, 1)
    np.moveaxis(links, 3 - mu, 0)[0, ..., mu, :, :] = 0
    with pytest.raises(po.InputError, match=f"no open boundary.* open in {'xyzt'[mu]},"):
        po.solve_propagator(sign_of(links, "periodic"), MU, low_mode_average=True)


def test_phases_and_momenta_along_an_open_direction_are_named():
    links = model.rough_links(DIMS, 1)
    links[..., 0, 0, :, :] = 0
    with pytest.warns(UserWarning, match="in x is open, so its phase"):
        sign = sign_of(links, (0.5, 0, 0, 1))
    with pytest.warns(UserWarning, match="in x is open") as caught:
        po.solve_propagator(sign, 0.9, source="z3grid", sink_momenta=[(2, 0, 0)])
    assert {str(each.message).split()[-1] for each in caught} == {"equivalent", "conserved"}


def test_momentum_smearing_moves_the_free_profile():
    lattice = po.Lattice((8, 6, 2, 2))
    point, unit = po.make_source(lattice), po.GaugeField(lattice)
    still, moving = (
        po.GaussianSmearing(1, 2, unit, k).apply(point).array.view(complex)[::12]
        for k in (None, (0.5, -1.2, 0))
    )
    x, y = np.add(lattice.coordinates()[:2], [[4], [3]]) % [[8], [6]] - [[4], [3]]
    np.testing.assert_allclose(moving, still * np.exp(2j * np.pi * (0.5 * x / 8 - 1.2 * y / 6)))


def test_a_moving_meson_from_two_propagators():
    links, phases, k = model.rough_links(DIMS, 1), (0, 0, 0, 1), np.array([0.4, 0, 0])
    sign, smearings = sign_of(links), [po.GaussianSmearing(1, 3, momentum=s * k) for s in (1, -1)]
    quark, antiquark = (po.solve_propagator(sign, MU, source_smearing=each) for each in smearings)
    found = po.meson_correlators(
        quark, MU, antiquark=antiquark, momentum=(1, 0, 0), sink_smearing=smearings[0]
    )
    overlap = model.Overlap(model.wilson(links, 0.2, phases))
    s = (overlap.inverse(MU) - overlap.one) / (1 - MU)
    ends = [model.gaussian(links, phases, 1, 3, each) for each in (k, -k)]
    pion = model.mesons(*(end @ s @ end[:, :12] for end in ends))["pseudoscalar"]
    expected = model.over_time(DIMS, pion, (0, 0, 0, 0), (1, 0, 0))
    np.testing.assert_allclose(found["pseudoscalar"], expected, atol=1e-7)
    with pytest.raises(po.InputError, match="another source"):
        po.meson_correlators(quark, MU, antiquark=po.solve_propagator(sign, MU, source="wall"))


IDLE = {
    "propagator -source_smear_width 1.5 -source_momentum 1,0,0": "-source_smear_momentum",
    "solve -source_momentum 1,0,0": "momentum has no effect",
    "solve -source_type wall -source_momentum 2,0,0": "momentum has no effect",
    "solve -source_type wall -source_position 1,0,0,0": "x, y and z have no effect",
    "solve -source_seed 1": "seed has no effect",
    "solve -source_type random -source_spin 0": "the spin and the colour have no effect",
    "solve -source_type random -source_position 0,0,0,1": "time has no effect",
    "solve -source_smear_width 0 -source_smear_steps 3": "-source_smear_steps has no effect",
    "propagator -propagator_mixed_masses": "only one mass",
    "propagator -source_type z2 -source_momentum 1,0,0": "mesons do not see it",
    "gauge -gauge_type unit -gauge_seed 2": "seed has no effect",
    "gauge -smear_type hex -smear_steps 0": "-smear_type has no effect",
}


@pytest.mark.parametrize("line", IDLE)
def test_an_option_without_effect_is_named_once(command, line):
    name, *options = line.split()
    options += ["-gauge_sweeps", 1] * ("unit" not in line) + ["-overlap_mu", 0.8] * (
        name != "gauge"
    )
    assert command(name, "-lattice_dims", "2,2,2,2", *options).err.count(IDLE[line]) == 1

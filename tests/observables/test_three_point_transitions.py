"""Three-point functions with several sink times and unequal masses, against dense algebra."""

import itertools
import warnings

import model
import numpy as np
import pytest

import petsc_overlap as po

DIMS, POSITION, MUS = (3, 2, 2, 3), (1, 0, 1, 2), (0.9, 0.5, 0.7)
SLOW = pytest.mark.exhaustive


@pytest.fixture(scope="module")
def field():
    links = model.rough_links(DIMS, 3)
    gauge = po.GaugeField.of(po.Lattice(DIMS), links.reshape(-1, 4, 3, 3))
    overlap = model.Overlap(model.wilson(links, 0.2, (0, 0, 0, 1)))
    sign = po.sign_mat(po.wilson_mat(gauge, 0.2, bc="antiperiodic"))
    return sign, {mu: overlap.subtracted(mu) for mu in MUS}


@pytest.fixture(scope="module")
def quarks(field):
    return po.solve_propagator(field[0], MUS, position=POSITION)


def assert_covered(found, propagators):
    """Every channel, time and transfer lies within its bound of the Wick contraction."""
    sites, site = np.prod(DIMS), np.ravel_multi_index(POSITION[::-1], DIMS[::-1])
    at_sink = model.wall(DIMS, POSITION) if found["sink_type"] == "wall" else np.eye(12 * sites)
    before, after, idle = (propagators[found[key]] for key in ("mu", "sink_mu", "spectator_mu"))
    b, p = np.eye(12 * sites)[:, 12 * site : 12 * site + 12], found["three_point_sink_momentum"]
    on_sink = (model.coordinates(DIMS)[3] - POSITION[3]) % DIMS[3] == found.sink_time
    phases = np.repeat(on_sink * model.plane_wave(DIMS, POSITION, p).conj(), 12)[:, None]
    # With S(0, x) from the dense matrix itself, each loop is tr[g5 S(0, x) g5 S(x, y) G S(y, 0)].
    g5, through = np.kron(model.G5, np.eye(3)), model.dagger(at_sink) @ (phases * at_sink)
    through = model.times_gamma5(through)
    ends = {
        "u": (g5 @ b.T @ idle @ through @ after, before @ b),
        "d": (g5 @ b.T @ before, after @ (through @ (idle @ b))),
    }
    spins = np.kron(list(model.SIXTEEN.values()), np.eye(3))
    for flavour, entry in itertools.product("ud", (found, *found.momenta)):
        left, right = ends[flavour]
        loops = np.einsum("axb,xca->xbc", left.reshape(12, -1, 12), right.reshape(-1, 12, 12))
        q = np.negative((0, 0, 0) if entry is found else entry["momentum"])
        for name, spin in zip(model.SIXTEEN, spins, strict=True):
            exact = model.over_time(DIMS, np.einsum("xbc,bc->x", loops, spin), POSITION, q)
            assert (np.abs(entry[flavour][name] - exact) <= found[f"{flavour}_error"]).all(), name

    def two_point(quark, momentum):
        values = model.meson(at_sink @ quark @ b, at_sink @ idle @ b, model.G5, model.G5)
        return model.over_time(DIMS, values, POSITION, momentum)

    assert abs(found.two_point - two_point(after, p)[found.sink_time]) <= found.two_point_error
    return two_point(before, p), two_point(after, p)


def test_three_masses_at_two_sink_times(field, quarks):
    masses = dict(zip(("mu", "sink_mu", "spectator_mu"), MUS, strict=True))
    wanted = {"hadron": "pion", "sink_momentum": (1, 0, 0), "momenta": [(1, 0, 1)], **masses}
    results = po.three_point_correlators(field[0], quarks, sink_time=(2, 1), **wanted)
    assert [found.sink_time for found in results] == [2, 1]
    for found in results:
        assert found.converged and masses.items() <= found.report().items()
        assert max(found.u_error) < 1e-3 * np.abs(found.u["scalar"]).min()
        expected = assert_covered(found, field[1])
        np.testing.assert_allclose((found.source_two_point, found.sink_two_point), expected, 1e-5)
    kaon = po.meson_correlators(quarks, MUS[0], other_mu=MUS[2], momentum=(0, 0, -1))
    np.testing.assert_allclose(found.momenta[0]["source_two_point"], kaon["pseudoscalar"])
    with pytest.raises(po.InputError, match="unequal masses need the hadron pion"):
        po.three_point_correlators(field[0], quarks, sink_time=1, **masses)


def test_stored_solves_are_told_apart_by_time_mass_and_sink(field, quarks, tmp_path):
    """The first two have the very same sequential sources."""

    def run(mu, sink_mu, spectator_mu, times, sink):
        wanted = {"sink_mu": sink_mu, "spectator_mu": spectator_mu, "sink_time": times}
        wanted |= {"hadron": "pion", "sink": sink, "folder": tmp_path}
        results = po.three_point_correlators(field[0], quarks, mu, **wanted)
        for found in results:
            assert_covered(found, field[1])
        return [found.wilson_applications > 0 for found in results]

    for is_new in True, False:
        for sink_mu in 0.9, 0.7:
            assert run(0.9, sink_mu, 0.7, [1], "wall") == [is_new]
    assert run(0.5, 0.9, 0.7, [2, 1], "wall") == [True, False]
    assert run(0.9, 0.9, 0.5, [1], "wall") == run(0.9, 0.9, 0.7, [1], "point") == [True]


@SLOW
@pytest.mark.parametrize("sink", ["point", "wall"])
@pytest.mark.parametrize("rtols", [(1e-3, 1e-9), (1e-9, 1e-3)])
def test_the_bounds_cover_loose_solves_of_unequal_masses(field, sink, rtols):
    first, second = ({"options": {"ksp_rtol": rtol}} for rtol in rtols)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*exceeds 1 %")
        loose = po.solve_propagator(field[0], MUS, position=POSITION, sink=sink, **first)
        for mu, sink_mu, idle in itertools.permutations(MUS):
            wanted = {"sink_mu": sink_mu, "spectator_mu": idle, "hadron": "pion", "sink_time": 1}
            found = po.three_point_correlators(field[0], loose, mu, **wanted, **second)
            assert_covered(found, field[1])


def test_the_command_lists_each_process_and_sink_time(command):
    line = ["propagator", "-lattice_dims", "2,2,2,2", "-gauge_sweeps", 1, "-overlap_mu", "0.8,0.9"]
    line += ["-three_point_sink_time", "1,0", "-three_point_masses"]
    more = ["-three_point_hadron", "pion", "-sink_source_gammas", "vector_t:scalar"]
    run = command(*line, "0.9,0.8,0.8", *more, "-sink_type", "wall", "-ksp_rtol", 1e-6)
    keys = "mu", "sink_mu", "spectator_mu", "sink_time"
    found = [[entry[key] for key in keys] for entry in run.report["three_point"]]
    assert found == [[0.9, 0.8, 0.8, 1], [0.9, 0.8, 0.8, 0]]
    assert "mu 0.9 to 0.8, spectator 0.8, sink at 1" in run.out
    assert "mu 0.9; vector_t:scalar" in run.out and "a wall" in run.out
    for masses, cause in (
        ("0.9,0.8,0.8", "need the hadron pion"),
        ("0.9,0.8", "three values of mu"),
        ("0.8,0.8,0.8:0.7,0.7,0.7", "no mu 0.7"),
    ):
        assert cause in command(*line, masses, status=2).err

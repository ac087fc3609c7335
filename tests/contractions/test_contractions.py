"""Smeared ends, momenta, two masses, grids and the nucleon, against dense Wick contractions."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from dense import G5, GAMMAS, Dense, gauge_transformed, hopping
from hypothesis import given, settings
from hypothesis import strategies as st
from wilson import with_phases

import petsc_overlap as po

DIMS, PHASES, POSITION, MUS = (2, 3, 2, 3), (0.3, 0, 0, 0.6), (1, 2, 0, 1), (0.3, 0.6)
EPSILON = np.array([np.linalg.det(np.eye(3)[list(p)]) for p in np.ndindex(3, 3, 3)]).reshape(
    3, 3, 3
)


def smearing_matrix(gauge, width, steps):
    spatial = with_phases(gauge, PHASES)
    with spatial.edit() as links:
        links[:, 3] = 0
    one = np.eye(12 * gauge.lattice.volume)
    g5, hop = (
        np.kron(np.eye(gauge.lattice.volume), np.kron(G5, np.eye(3))),
        hopping(spatial, one + 0j).T,
    )
    return np.linalg.matrix_power(
        one + width**2 / (4 * steps) * ((hop + g5 @ hop @ g5) / 2 - 6 * one), steps
    )


def subtracted(dense, mu):
    return (np.linalg.inv(dense.massive(mu)) - dense.one) / (1 - mu)


def over_time(lattice, values, position, momentum):
    offsets = lattice.coordinates()[:3].T - position[:3]
    wave = np.exp(-2j * np.pi * offsets @ (np.array(momentum) / lattice.dims[:3]))
    return np.roll((values * wave).reshape(lattice.dims[3], -1).sum(axis=1), -position[3])


def vector_meson(s, other):
    g5, loops = np.kron(G5, np.eye(3)), 0
    back = g5 @ other.reshape(-1, 12, 12).conj().swapaxes(1, 2) @ g5
    for gamma in GAMMAS[:3]:
        sink, source = (np.kron(m, np.eye(3)) for m in (gamma, GAMMAS[3] @ gamma @ GAMMAS[3]))
        loops -= np.einsum("xab,xba->x", sink @ s.reshape(-1, 12, 12) @ source, back) / 3
    return loops


def nucleon(s, parity):
    s, k = s.reshape(-1, 4, 3, 4, 3), GAMMAS[0] @ GAMMAS[2]
    d = np.einsum("abc,ABC,mn,MN,xnbNB->xacACmM", EPSILON, EPSILON, k, k, s, optimize=True)
    n = np.einsum("xacACmM,xmaMA,xicjC->xij", d, s, s, optimize=True)
    n -= np.einsum("xacACmM,xmajC,xicMA->xij", d, s, s, optimize=True)
    return np.einsum("xij,ji->x", n, np.eye(4) + parity * GAMMAS[3]) / 2


def close(found, expected):
    found = np.array(found)
    found = found @ [1, 1j] if found.ndim == 2 else found
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    thin = po.generate_gauge(po.Lattice(DIMS), sweeps=3)
    dense = Dense(with_phases(po.smear_links(thin, "hex").gauge, PHASES))
    po.write_gauge(thin, path := tmp_path_factory.mktemp("thin") / "links")
    line = [
        "propagator",
        "-gauge_file",
        path,
        "-smear_type",
        "hex",
        "-lattice_phases",
        "0.3,0,0,0.6",
    ]
    line += ["-source_position", "1,2,0,1", "-source_smear_width", 1.2, "-source_smear_steps", 4]
    source = smearing_matrix(thin, 1.2, 4)
    return SimpleNamespace(thin=thin, lattice=thin.lattice, dense=dense, line=line, source=source)


def test_smeared_ends_momenta_and_two_masses(case, command):
    lattice, ape = case.lattice, po.smear_links(case.thin, "ape", spatial=True).gauge
    line = [*case.line, "-overlap_mu", "0.3,0.6", "-propagator_file", "p.h5"]
    point_sink = command(*line, on=3).report
    line += ["-sink_smear_width", 1, "-sink_smear_link_type", "ape", "-propagator_mixed_masses"]
    report = command(*line, "-sink_momenta", "1,0,0:0,-1,1", "-plot_file", "p.png", on=2).report
    assert report["wilson_applications"] == 0
    b = case.source.reshape(-1, 3, 2, 3, 2, 12)[(slice(None), *POSITION[::-1])]
    light, heavy = (smearing_matrix(ape, 1, 3) @ subtracted(case.dense, mu) @ b for mu in MUS)
    mass, p = report["masses"][0], (0, -1, 1)
    close(
        mass["mesons"]["vector"],
        over_time(lattice, vector_meson(light, light), POSITION, (0, 0, 0)),
    )
    mixed = over_time(lattice, vector_meson(light, heavy), POSITION, p)
    close(report["mixed_masses"][0]["momenta"][1]["mesons"]["vector"], mixed)
    crossed = np.exp(3j * np.pi * PHASES[3] * (np.arange(3) + POSITION[3] >= 3))
    moving = np.add(p, 1.5 * np.array(PHASES[:3]))
    nucleons = [crossed * over_time(lattice, nucleon(light, s), POSITION, moving) for s in (1, -1)]
    for name, expected in zip(("positive", "negative"), nucleons, strict=True):
        close(mass["momenta"][1]["nucleon"][name], expected)

    stored, sink = po.read_propagator("p.h5", keep=False), po.GaussianSmearing(1, links=ape)
    close(
        point_sink["masses"][1]["nucleon"]["positive"],
        po.nucleon_correlators(stored, 0.6)["positive"],
    )
    close(
        po.meson_correlators(stored, 0.3, other_mu=0.6, momentum=p, sink_smearing=sink)["vector"],
        mixed,
    )
    close(
        po.nucleon_correlators(stored, 0.3, momentum=p, sink_smearing=sink)["negative"], nucleons[1]
    )
    with pytest.raises(po.InputError, match="needs its links"):
        po.read_propagator("p.h5", sink_smearing=po.GaussianSmearing(1))
    assert "another source" in command(*line, "-source_smear_steps", 5, status=2).err


@pytest.mark.parametrize("modes", [0, 4, 432])
def test_a_z3_grid_with_substitution(case, command, modes):
    lattice, s = case.lattice, subtracted(case.dense, 0.3)
    options = ["-source_type", "z3grid", "-source_grid", "1,3,1", "-overlap_modes", modes]
    options += ["-overlap_mu", 0.3, "-sink_smear_width", 1.2, "-sink_smear_steps", 4]
    (mass,) = command(*case.line, *options, "-source_seed", 1).report["masses"]
    noise = po.make_source(lattice, "z3grid", position=POSITION, grid=(1, 3, 1)).array.view(
        complex
    )[::12]
    assert np.allclose(noise[np.flatnonzero(noise)] ** 3, [1] * 3)
    points = [noise[k] * case.source[:, 12 * k : 12 * k + 12] for k in np.flatnonzero(noise)]
    low = np.linalg.eigh(case.dense.overlap(1, "normal"))[1][:, : 2 * modes]
    low = case.source @ low @ low.conj().T @ s
    high = (case.source @ s - low) @ sum(points)
    terms = [(1 / 3, low @ point + high) for point in points] + [(-2 / 3, high)]
    mesons = sum(weight * vector_meson(term, term) for weight, term in terms)
    close(mass["mesons"]["vector"], over_time(lattice, mesons, POSITION, (0, 0, 0)))
    baryons = sum(weight * nucleon(term, 1) for weight, term in terms)
    close(mass["nucleon"]["positive"][:2], over_time(lattice, baryons, POSITION, (0.45, 0, 0))[:2])


def test_the_average_with_a_smeared_source(case, command):
    options = ["-overlap_mu", 0.3, "-low_mode_average", "-overlap_modes", 432]
    (mass,) = command(*case.line, *options).report["masses"]
    s, each = subtracted(case.dense, 0.3) @ case.source, []
    for site, position in enumerate(case.lattice.coordinates().T):
        columns = s[:, 12 * site : 12 * site + 12]
        each.append(over_time(case.lattice, vector_meson(columns, columns), position, (0, 0, 0)))
    close(mass["mesons_averaged"]["vector"], np.mean(each, axis=0).real)


def correlators(gauge, width, momentum):
    sign = po.sign_mat(po.wilson_mat(po.smear_links(gauge, "hyp").gauge, bc=PHASES))
    ends = dict.fromkeys(("source_smearing", "sink_smearing"), po.GaussianSmearing(width))
    result = po.solve_propagator(sign, MUS, sink_momenta=[momentum], mixed_masses=True, **ends)
    for entry in result.masses[0], *result.masses[0].momenta, *result.mixed_masses:
        yield from itertools.chain(entry.mesons.values(), getattr(entry, "nucleon", {}).values())


@given(st.integers(0, 99), st.floats(0, 1.5), st.tuples(*[st.integers(-1, 1)] * 3))
@settings(max_examples=2)
def test_every_correlator_is_gauge_invariant(seed, width, momentum):
    gauge = po.generate_gauge(po.Lattice((2, 2, 2, 2)), seed=seed, sweeps=1)
    found, expected = (
        list(correlators(g, width, momentum)) for g in (gauge_transformed(gauge)[0], gauge)
    )
    assert len(expected) == 31
    for ours, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, other, atol=1e-5 * np.abs(other).max() + 1e-10)


def test_a_source_with_momentum_and_the_free_profile():
    lattice = po.Lattice((4, 6, 2, 2))
    b = po.make_source(lattice, "wall", position=(1, 0, 0, 1), momentum=(1, -2, 0))
    x, y, _, t = lattice.coordinates()
    wave = np.exp(2j * np.pi * ((x - 1) / 4 - 2 * y / 6)) * (t == 1)
    smeared = po.GaussianSmearing(1, 5, po.GaugeField(lattice)).apply(b)
    damping = (1 + (2 * np.cos(np.pi / 2) + 2 * np.cos(2 * np.pi / 3) - 4) / 20) ** 5
    np.testing.assert_allclose(smeared.array.view(complex)[::12], damping * wave, atol=1e-14)

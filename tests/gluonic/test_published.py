"""Smearing, flow, gauge fixing and contractions against other codes' published numbers.

Values without a code's name come from an independent NumPy model of the same formulae.
"""

from functools import cache

import numpy as np
import pytest
from dense import array
from wilson import wilson_propagator

import petsc_overlap as po
from petsc_overlap.contractions.correlators import channels, meson_sums
from petsc_overlap.contractions.nucleon import by_parity, nucleon_sums

FILES = {
    "BR": "bridgepp_conf_04040408.txt.gz",
    "L4": "milc_lat.sample.l4444",
    "L6": "milc_lat.sample.l6666",
    "INST": "milc_lat.sample.inst",
    "KS": "ksnhyp_config.4444",
}
ORIGIN, AT_REST, ANTIPERIODIC = (0, 0, 0, 0), [(0, 0, 0)], (0, 0, 0, 1)


@pytest.fixture(scope="module")
def field(data):
    @cache
    def read(name, gauge=None):
        if gauge:
            return po.fix_gauge(read(name), gauge, tol=1e-18)
        return po.read_gauge(data / FILES[name], dims=(4, 4, 4, 8) if name == "BR" else None)[0]

    return read


@pytest.mark.parametrize(
    ("name", "kind", "options", "plaquette", "rel"),
    [
        ("INST", "ape", {}, 2.974836 / 3, 3e-7),  # MILC
        ("INST", "hyp", {}, 2.976299 / 3, 3e-7),  # MILC
        ("BR", "ape", {}, 0.846675761481, 1e-9),
        ("BR", "ape", {"spatial": True, "alpha": 4 / 6.5}, 0.789909492781, 1e-9),
        ("BR", "hyp", {}, 0.956725617464, 1e-9),
        ("BR", "nhyp", {}, 0.956669144702, 1e-9),
        ("BR", "hex", {}, 0.953956059827, 1e-9),
        ("BR", "hex", {"steps": 2}, 0.981473140694, 1e-9),
    ],
)
def test_smeared_plaquettes(field, name, kind, options, plaquette, rel):
    smeared = po.smear_links(field(name), kind, **options)
    assert smeared.smeared_plaquette == pytest.approx(plaquette, rel=rel)


def test_milcs_spatial_hyp(field):
    smeared = po.smear_links(field("L6"), "hyp", spatial=True)
    assert smeared.smeared_spatial_plaquette == pytest.approx(0.9658542, rel=1e-6)


@pytest.mark.parametrize(
    ("regulator", "space", "time"), [(1e-6, 2.8036023, 2.8025315), (0, 2.8036097, 2.8025389)]
)
def test_ks_nhyp(field, regulator, space, time):
    smeared = po.smear_links(field("KS"), "nhyp", alpha=(0.5, 0.5, 0.4), regulator=regulator)
    both, spatial = 3 * smeared.smeared_plaquette, 3 * smeared.smeared_spatial_plaquette
    assert (spatial, 2 * both - spatial) == pytest.approx((space, time), rel=2e-7)


def last(flow):
    return flow.plaquette[-1], flow.energy[-1], flow.charge[-1]


def test_flows(field):
    short = po.wilson_flow(field("BR"), 0.04, step=0.01)
    assert 0.04**2 * 36 * (1 - short.plaquette[-1]) == pytest.approx(0.0154888237555128, rel=1e-11)
    assert (short.energy[0], short.charge[0]) == pytest.approx(
        (2.086818911098, 0.106302151839), rel=1e-9
    )
    expected = 0.995833828013, 0.122148779257, -0.005988816609
    assert last(po.wilson_flow(field("BR"), 1.0)) == pytest.approx(expected, rel=1e-9)
    expected = 2.25605 / 3, 1.39124, -0.0140239  # KS_nHYP
    assert last(po.wilson_flow(field("KS"), 0.04, step=0.01)) == pytest.approx(expected, rel=1e-5)


def test_improved_observables(field):
    def improved(gauge):
        return last(po.wilson_flow(gauge, 0, improved=True))

    assert improved(field("BR"))[1] == pytest.approx(3.23051703618675, rel=1e-11)  # Bridge++
    smeared = po.smear_links(field("BR"), "ape", steps=30, alpha=0.4).gauge
    assert improved(smeared)[2] == pytest.approx(-4.53173555809789e-4, rel=1e-6)  # Bridge++
    charges = po.wilson_flow(field("INST"), 0).charge[0], improved(field("INST"))[2]
    assert charges == pytest.approx((0.458697, 0.665604), rel=2e-6)


@pytest.mark.parametrize(
    ("name", "coulomb", "landau", "rel"),
    [
        ("L4", 0.894051297, 0.8829114, 2e-7),  # Coulomb: MILC
        ("INST", 0.992502153, 0.9919141, 2e-7),  # Coulomb: MILC
        ("BR", 0.866290811382, 0.856585227441, 1e-9),
    ],
)
def test_gauge_functionals(field, name, coulomb, landau, rel):
    found = [field(name, gauge).gauge_fix_functional for gauge in ("coulomb", "landau")]
    assert found == pytest.approx([coulomb, landau], rel=rel)


def pion(lattice, s):
    return channels(meson_sums(lattice, ORIGIN, AT_REST, s, s)[0], ())["pseudoscalar"].real


def point(lattice):
    return np.arange(lattice.volume) == 0


def gaussian(lattice, offsets, width):
    """exp(-r^2 / width^2) on slice 0, summed over the offsets in each direction."""
    line = np.zeros(lattice.dims[0])
    np.add.at(line, np.mod(offsets, len(line)), np.exp(-((np.array(offsets) / width) ** 2)))
    *space, time = lattice.coordinates()
    return line[np.array(space)].prod(axis=0) * (time == 0)


def test_bridges_sources_in_coulomb_gauge(field):
    gauge = field("BR", "coulomb").gauge
    wall = array(po.make_source(gauge.lattice, "wall"))[::12] / 64
    s = wilson_propagator(gauge, 0.12, ANTIPERIODIC, wall)
    assert pion(gauge.lattice, s)[0] == pytest.approx(1.13221575790298, rel=1e-7)
    profile = gaussian(gauge.lattice, range(-3, 4), 2)
    s = wilson_propagator(gauge, 0.12, ANTIPERIODIC, profile / np.linalg.norm(profile), clover=1)
    assert pion(gauge.lattice, s)[0] == pytest.approx(81.2796854325709, rel=1e-7)


def test_milcs_pion_and_proton(field):
    gauge = field("L4", "coulomb").gauge
    s = wilson_propagator(
        gauge, 0.1, ORIGIN, gaussian(gauge.lattice, range(-1, 3), 1.5), clover=1.2
    )
    expected = [4.408250, 0.2786408, 0.06210007, 0.2631309]
    assert pion(gauge.lattice, s) / 64 == pytest.approx(expected, rel=3e-5)
    proton = nucleon_sums(gauge.lattice, ORIGIN, AT_REST, ORIGIN, s)[0, :, 1, 1].real
    assert proton / 64 == pytest.approx([9.230250, 0.1042629, 0.01029983, 0.09333931], rel=5e-5)


def test_the_nucleon_from_a_point(field):
    lattice = field("BR").lattice
    s = wilson_propagator(field("BR"), 0.12, ANTIPERIODIC, point(lattice))
    found = by_parity(nucleon_sums(lattice, ORIGIN, AT_REST, ANTIPERIODIC, s)[0])["positive"]
    assert found[:3].real == pytest.approx([58.23804171, 0.6363542061, 0.01554921927], rel=1e-7)


def test_a_gaussian_source(field):
    smearing, lattice = po.GaussianSmearing(2, 20, field("BR")), field("BR").lattice
    sources = (po.make_source(lattice, spin=c // 3, colour=c % 3) for c in range(12))
    squares = sum(smearing.apply(source).norm() ** 2 for source in sources)
    assert squares == pytest.approx(0.066776231783, rel=1e-9)


def own_pion(gauge, kappa, phases):
    from petsc4py import PETSc

    ksp, rows = PETSc.KSP().create(), []
    ksp.setOperators(po.wilson_mat(gauge, kappa, bc=phases, hermitian=False))
    ksp.getPC().setType("none")
    ksp.setTolerances(1e-11)
    for column in range(12):
        b = po.make_source(gauge.lattice, spin=column // 3, colour=column % 3)
        ksp.solve(b, x := b.duplicate())
        rows.append(array(x))
    return pion(gauge.lattice, np.array(rows))


def test_boundary_phases(field):
    free = own_pion(po.GaugeField(po.Lattice((4, 4, 4, 8))), 0.1, (0.2, 0.4, 0, 0))
    assert 0.2**2 * free[:2] == pytest.approx([0.5504481, 0.01877768], rel=1e-6)  # Chroma
    found = [own_pion(field("BR"), 0.12, (theta, 0, 0, 1))[0] for theta in (0.5, -0.5)]
    assert found == pytest.approx([14.4651011217, 14.4497879252], rel=1e-9)

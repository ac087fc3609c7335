"""The normalisation of each quantity, on made-up ensembles and on free quarks."""

import numpy as np
import pytest
from synthetic import DIMS, EXTENT, M0, SETTINGS, TIMES, analysed, cosh, pion, quark, store, wobble

import petsc_overlap as po

VOLUME, SIGMA = np.prod(DIMS), 0.002
SCALES = np.array([0.9, 1.1, 1.0, 0.95, 1.05, 1.0])  # of whole correlators, with the mean 1


def said(analysis, text):
    return any(text in warning for warning in analysis.warnings)


def test_the_pion_and_the_chiral_limit(tmp_path):
    mus, decays = [0.01, 0.02, 0.04], [0.08, 0.09, 0.1]
    condensates = [SIGMA * (1 + 10 * mu) for mu in mus]
    masses = np.sqrt(4 * 2 * M0 * np.multiply(mus, condensates)) / decays
    exact = list(zip(mus, masses, decays, strict=True))
    reports = [
        SETTINGS | {"masses": [quark(e[0], scale * pion(*e), 3 * e[0]) for e in exact]}
        for scale in SCALES
    ]
    found = analysed(store(tmp_path, "any", reports))
    keys = "mu", "pion_mass", "pion_decay_constant", "condensate_gmor", "pcac_mass"
    wanted = np.transpose([mus, masses, decays, condensates, 3 * np.array(mus)])
    np.testing.assert_allclose([[m[key] for key in keys] for m in found.masses], wanted, 1e-8)
    assert found.condensate_gmor == pytest.approx(SIGMA)
    assert found.masses[0]["pion_mass_error"] is None and said(found, "nothing varies")
    relative = found.masses[0]["pion_decay_constant_error"] / decays[0]
    assert relative == pytest.approx(found.condensate_gmor_error / SIGMA / 2)
    with pytest.raises(po.InputError, match="at least two of the masses"):
        analysed(tmp_path, gmor_range=(0.03, 0.05))


@pytest.mark.parametrize(
    ("settings", "factor", "has_decay", "has_pcac"),
    [
        ({"source_type": "z4"}, 4 * 6 * 8, True, True),
        ({"source_type": "z3grid"}, 1, True, True),
        ({"source_type": "wall"}, 7, False, True),
        ({"source_smear_width": 2.0}, 7, False, True),
        ({"sink_smear_width": 2.0}, 7, False, False),
        ({"sink_type": "wall"}, 7, False, False),
    ],
)
def test_sources_and_sinks(tmp_path, settings, factor, has_decay, has_pcac):
    masses = [[quark(0.02, scale * factor * pion(0.02, 0.3, 0.09))] for scale in SCALES]
    found = analysed(store(tmp_path, "p", [SETTINGS | settings | {"masses": m} for m in masses]))
    (entry,) = found.masses
    assert entry["pion_mass"] == pytest.approx(0.3)
    assert entry["pion_decay_constant"] == (pytest.approx(0.09) if has_decay else None)
    assert entry["pcac_mass"] == (pytest.approx(0.1) if has_pcac else None)
    assert said(found, "f_pi and GMOR need") != has_decay
    assert said(found, "PCAC mass needs") != has_pcac


def test_averaged_correlators_come_first(tmp_path):
    better = pion(0.02, 0.3, 0.09)
    axial = -2 * 0.06 * better * np.tanh(0.3 * (EXTENT / 2 - TIMES)) / np.sinh(0.3)
    entry = quark(0.02, cosh(0.5), pion_averaged=better, mesons_averaged={"a4_p": axial})
    (found,) = analysed(store(tmp_path, "p", [SETTINGS | {"masses": [entry]}] * 5)).masses
    keys = "pion_mass", "pion_decay_constant", "pcac_mass"
    assert [found[key] for key in keys] == pytest.approx([0.3, 0.09, 0.06])


def test_errors_are_those_of_a_jackknife(tmp_path):
    rng, count = np.random.default_rng(3), 40
    pions = pion(0.02, 0.3, 0.09) * wobble(rng, count, 0.5, 0.02)
    wards = 0.1 * wobble(rng, count, 0.5, 0.3)
    reports = [
        SETTINGS | {"masses": [quark(0.02, *pair)]} for pair in zip(pions, wards, strict=True)
    ]
    found = analysed(store(tmp_path, "p", reports), pion_range=(15, 16), pcac_range=(16, 16))

    def direct(keep):
        c, weighted = pions[keep].mean(axis=0), (pions * wards)[keep].mean(axis=0)
        mass = np.arccosh((c[15] + c[17]) / (2 * c[16]))
        z = 2 * mass * c[16] / cosh(mass)[16] / (2 * M0) ** 2
        return mass, 2 * 2 * M0 * 0.02 * np.sqrt(z) / mass**2, weighted[16] / c[16]

    omitted = np.array([direct(np.arange(count) != i) for i in range(count)])
    names = "pion_mass", "pion_decay_constant", "pcac_mass"
    for name, value, column in zip(names, direct(slice(None)), omitted.T, strict=True):
        (mean := found.observables["masses"][0][name]).gamma_method(S=0)
        assert mean.value == pytest.approx(value, 1e-9)
        assert mean.dvalue == pytest.approx(column.std() * np.sqrt(count - 1), 0.01)


@pytest.mark.parametrize(
    "bc", ["periodic", pytest.param("antiperiodic", marks=pytest.mark.exhaustive)]
)
def test_free_quarks(tmp_path, bc):
    """In so small a box, the quarks are at rest and have their pole mass."""
    gauge, mu = po.generate_gauge(po.Lattice((2, 2, 2, 32)), "unit"), 0.15
    sign = po.sign_mat(po.wilson_mat(gauge, po.kappa_from_wilson_mass(-M0), bc=bc))
    propagator = po.solve_propagator(sign, mu, position=(0, 0, 0, 27))
    report = {**propagator._entries(), "three_point": []}
    processes = [{"hadron": "pion", "sink_time": 15}] if bc == "periodic" else []
    processes += [] if processes else [{"polarisation": axis} for axis in (None, "y")]
    for process in processes:
        process = {"sink_time": 10} | process
        report["three_point"].append(po.three_point_correlators(sign, propagator, mu, **process))
    found = analysed(store(tmp_path, "p", [report]), three_point_skip=5)
    (entry,) = found.masses
    pole = entry["pion_mass"] / 2
    # D_mu is singular at the momentum (0, 0, 0, i E) with this E.
    assert np.sinh(pole) / (M0 - 1 + np.cosh(pole)) == pytest.approx(2 * mu / (1 + mu**2), 2e-3)
    assert entry["nucleon_mass"] == pytest.approx(3 * pole, 5e-3)
    assert entry["pcac_mass"] == pytest.approx(np.sinh(2 * pole) / 2, 2e-3)
    assert entry["pcac_mass"] == pytest.approx(2 * M0 * mu, 0.15)
    assert entry["pion_mass_error"] is None and said(found, "fewer than five fields")
    charges = {e["channel"]: e for e in found.three_point}
    vector = charges["vector_t"]
    assert vector["z_v"] == pytest.approx(1, 0.05)
    if bc == "antiperiodic":
        assert vector["u"] == pytest.approx(2 * vector["d"], 0.01)
        for channel in "axial_y", "tensor_xz":
            assert charges[channel]["isovector"] * vector["z_v"] == pytest.approx(5 / 3, 0.01)


def test_the_nucleon_runs_backward_in_the_other_parity(tmp_path):
    forward, partner = np.exp(-0.6 * TIMES), 0.3 * np.exp(-1.5 * (EXTENT - TIMES))
    noise = 0.2 * forward * (-1) ** TIMES  # which cancels only with the right sign
    backward = np.roll((forward - partner - noise)[::-1], 1)
    entry = quark(0.02, cosh(0.3), nucleon={"positive": forward + noise, "negative": -backward})
    (found,) = analysed(store(tmp_path, "p", [SETTINGS | {"masses": [entry]}] * 5)).masses
    assert found["nucleon_mass"] == pytest.approx(0.6)


def three_point(values, at_sink, **more):
    entry = {"mu": 0.02, "three_point_hadron": "pion", "three_point_sink_time": 14}
    return entry | {"u": {"scalar": 3 * values, "vector_t": values}, "two_point": at_sink} | more


def test_z_v_leaves_out_the_backward_pion(tmp_path):
    c2 = cosh(0.2)
    c3 = np.full(EXTENT, 2 * M0 * np.exp(-0.2 * 14) / 1.246)
    report = SETTINGS | {"masses": [quark(0.02, c2)], "three_point": [three_point(c3, c2[14])]}
    scalar, vector = analysed(store(tmp_path, "p", [report] * 5)).three_point
    assert (vector["z_v"], scalar["u"]) == pytest.approx((1.246, 3 / 1.246))


def test_unequal_masses(tmp_path):
    (heavy, light), overlaps = (0.5, 0.2), (1.7, 0.6)
    initial, final = (
        z**2 / (2 * m) * cosh(m) for z, m in zip(overlaps, (heavy, light), strict=True)
    )
    decays = np.exp(-heavy * TIMES - light * (14 - TIMES))
    c3 = 2 * M0 * 0.9 * np.prod(overlaps) / (4 * heavy * light) * decays
    entry = three_point(c3, final[14], sink_mu=0.01, source_two_point=initial, sink_two_point=final)
    _, vector = analysed(
        store(tmp_path, "p", [SETTINGS | {"three_point": [entry]}] * 5)
    ).three_point
    assert vector["u"] == pytest.approx(0.9 / (2 * np.sqrt(heavy * light))) and "z_v" not in vector
    store(tmp_path, "p", [SETTINGS | {"sink_smear_width": 1.0, "three_point": [entry]}] * 5)
    assert said(analysed(tmp_path), "the same shape of the source and the sink")


def test_the_vacuum_and_the_scale(tmp_path):
    index, numbers = [0, 2, -1, 0, 1, -3], [10, 20, 40, 50, 60, 70]
    store(tmp_path, "a", [{"index": q} for q in index], numbers)
    thresholds = np.array([0.04, 0.02, 0.06])
    eigenvalues = 2 * M0 * np.tan(np.arcsin(thresholds / 2))
    counts = [
        abs(q) + s * 2 * VOLUME * SIGMA / np.pi * eigenvalues
        for q, s in zip(index, SCALES, strict=True)
    ]
    store(
        tmp_path,
        "b",
        [SETTINGS | {"thresholds": thresholds, "mode_number": n} for n in counts],
        numbers,
    )
    times = np.linspace(0, 0.6, 13)
    flows = [{"flow": {"time": times, "energy": np.full(13, 0.3 / 0.16 * s)}} for s in SCALES[:5]]
    store(tmp_path, "c", flows, numbers[:5])
    found = analysed(tmp_path, sqrt_t0=0.16)
    assert found.topological_susceptibility == pytest.approx(15 / 6 / VOLUME)
    assert found.condensate_mode_number == pytest.approx(SIGMA)
    assert found.t0 == pytest.approx(0.4)
    spacing = 0.16 / np.sqrt(0.4)
    assert found.lattice_spacing_fm == pytest.approx(spacing)
    assert found.mev["condensate_mode_number"] == pytest.approx(
        197.327 * SIGMA ** (1 / 3) / spacing
    )
    (t0 := found.observables["t0"]).gamma_method(S=0)
    assert t0.dvalue == pytest.approx(0.4 / 2 * SCALES[:5].std(ddof=1) / np.sqrt(5))
    assert list(found.observables["topological_susceptibility"].idl.values()) == [numbers]
    assert found.configurations["c"] == numbers[:5] and said(found, "c: these configurations")
    assert analysed(tmp_path, "a", first=20).topological_susceptibility == pytest.approx(3 / VOLUME)

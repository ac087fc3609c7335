"""The error bounds of three-point functions, against dense algebra and the free field."""

import functools
import itertools
import warnings

import model
import mpmath
import numpy as np
import pytest

import petsc_overlap as po

FREE_DIMS, FREE_MU = (3, 2, 2, 32), 0.8
SPINS = np.kron(list(model.SIXTEEN.values()), np.eye(3))


@functools.cache
def free_blocks():
    """S between two slices of unit links at kappa 1/6, each to the digits of its own size."""
    *space, extent = FREE_DIMS
    sites, blocks = model.coordinates((*space, 1))[:3].T, 0
    with mpmath.workdps(40):
        mu, energies = mpmath.mpf(FREE_MU), (2 * np.arange(extent) + 1) * mpmath.pi / extent
        waves = np.array([[mpmath.expj(p * t) for p in energies] for t in range(extent)])
        for k in sites:
            terms = []
            for energy in energies:
                p = [*(2 * mpmath.pi * k / space), energy]
                m = np.array([3 - sum(map(mpmath.cos, p)), *map(mpmath.sin, p)])
                d = (1 - mu) / 2 * m / mpmath.sqrt(m @ m) + np.eye(5)[0] * (1 + mu) / 2
                terms.append((d / (d @ d) - np.eye(5)[0]) / (1 - mu))
            parts = (waves @ np.array(terms)).astype(complex) / extent
            spins = np.tensordot(parts, [np.eye(4), *-1j * model.GAMMAS], 1)
            wave = np.exp(2j * np.pi * sites @ (k / space))
            blocks += np.kron(np.kron(np.outer(wave, wave.conj()) / len(sites), spins), np.eye(3))
    return lambda t, u: blocks[t - u] * (1 if t >= u else -1)


def dense_blocks(s, extent):
    size = len(s) // extent
    return lambda t, u: s[t * size : (t + 1) * size, u * size : (u + 1) * size]


def exact(block, dims, sink_time, hadron, sink_momentum, transfer, smear):
    """The two-point function and C3 as [flavour, channel, time], from a source at the origin."""
    space = (*dims[:3], 1)
    sink, wave = (model.plane_wave(space, (0, 0, 0), p) for p in (sink_momentum, transfer))
    forward = [block(t, 0) @ smear[0][:, :12] for t in range(dims[3])]
    quark, last = smear[sink_time] @ forward[sink_time], smear[sink_time]

    def two_point(up, down):
        if hadron == "pion":
            return sink.conj() @ (up * down.conj()).reshape(len(sink), -1).sum(axis=1)
        positive = (np.eye(4) + model.G4) / 2
        return np.einsum("x,xij,ji", sink.conj(), model.nucleon_matrix(up, down), positive)

    values = np.zeros((2, 16, dims[3]), complex)
    for (channel, spin), t in itertools.product(enumerate(SPINS), range(dims[3])):
        if hadron == "nucleon" and (channel + t) % 4:  # a quarter, which meets every channel
            values[:, channel, t] = np.nan
            continue
        current = np.kron(np.diag(wave), spin)
        mirrored = model.times_gamma5(model.dagger(model.times_gamma5(current)))
        up, down = (
            last @ (block(sink_time, t) @ (each @ forward[t]))
            for each in (current, mirrored if hadron == "pion" else current)
        )
        step = np.linalg.norm(quark) / np.linalg.norm(up)  # the central difference is exact
        by_up = two_point(quark + step * up, quark) - two_point(quark - step * up, quark)
        values[:, channel, t] = by_up / (2 * step), two_point(quark, down)
    return two_point(quark, quark), values


def covered(found, block, dims, smear=None):
    """Assert that the bounds cover. Returns each slice's error relative to its largest channel."""
    smear = smear or [np.eye(len(block(0, 0)))] * dims[3]
    entry = (found.momenta or [{"momentum": (0, 0, 0), "u": found.u, "d": found.d}])[0]
    sink = (found[f"three_point_{key}"] for key in ("sink_time", "hadron", "sink_momentum"))
    two_point, values = exact(block, dims, *sink, entry["momentum"], smear)
    ours = np.array([[entry[flavour][name] for name in model.SIXTEEN] for flavour in "ud"])
    errors, bounds = np.nanmax(np.abs(ours - values), axis=1), [found.u_error, found.d_error]
    assert abs(found.two_point - two_point) <= found.two_point_error
    assert (errors <= bounds).all(), (errors / bounds).max()
    return (errors / np.abs(ours).max(axis=1)).max(axis=0)


@pytest.fixture(scope="module")
def free():
    sign = po.sign_mat(
        po.wilson_mat(po.GaugeField(po.Lattice(FREE_DIMS)), 1 / 6, bc="antiperiodic")
    )
    return sign, po.solve_propagator(sign, FREE_MU, every_slice=True)


SLOW = pytest.mark.exhaustive
MOVING = {"sink_momentum": (1, 0, 0), "momenta": [(1, 0, 0)]}


@pytest.mark.parametrize(
    ("hadron", "moving"),
    [
        ("pion", {}),
        pytest.param("pion", MOVING, marks=SLOW),
        pytest.param("nucleon", {}, marks=SLOW),
        pytest.param("nucleon", MOVING, marks=SLOW),
    ],
)
def test_a_far_sink_is_refined_like_its_parent_or_flagged(free, hadron, moving):
    wanted = {"sink_time": 15, "hadron": hadron, **moving}
    refined = po.three_point_correlators(*free, FREE_MU, **wanted)
    assert (refined.converged, refined.undecided_slices) == (True, [])
    assert covered(refined, free_blocks(), FREE_DIMS).max() < 1e-5
    with pytest.warns(UserWarning, match=f"{hadron}'s three-point functions exceeds 1 %"):
        plain = po.three_point_correlators(*free, FREE_MU, **wanted, every_slice=False)
    wrong = np.flatnonzero(covered(plain, free_blocks(), FREE_DIMS) > 0.01)
    assert plain.converged and set(wrong) <= set(plain.undecided_slices)
    assert len(plain.undecided_slices) < FREE_DIMS[3]


@SLOW
@pytest.mark.parametrize("hadron", ["pion", "nucleon"])
@pytest.mark.parametrize("moving", [{}, MOVING, {"sink_momentum": (1, 0, 0)}])
@pytest.mark.parametrize("sink_time", [4, 15, 25])
def test_refinement_does_not_hide_the_error_of_the_parent(free, hadron, moving, sink_time):
    sign, wanted = free[0], {"sink_time": sink_time, "hadron": hadron, **moving}
    with pytest.warns(UserWarning, match="exceeds 1 %"):
        rough = po.solve_propagator(sign, FREE_MU, options={"ksp_rtol": 1e-5})
    found = po.three_point_correlators(sign, rough, FREE_MU, **wanted, every_slice=True)
    covered(found, free_blocks(), FREE_DIMS)
    assert not found.converged and "error bound above 1 %" in found.reason


@pytest.mark.parametrize(
    ("hadron", "mu", "width", "rtols"),
    [
        pytest.param(*case, marks=[SLOW] * (case != ("nucleon", 0.5, 1, (1e-3, 1e-7))))
        for case in itertools.product(
            ["pion", "nucleon"], [0.01, 0.5, 0.9], [0, 1], [(1e-3, 1e-7), (1e-9, 1e-3)]
        )
    ],
)
def test_the_bounds_cover_loose_solves_with_zero_modes(instanton, hadron, mu, width, rtols):
    dims, smearing = instanton.dims, po.GaussianSmearing(width, steps=3 if width else None)
    links = instanton.gauge.links.reshape(*dims[::-1], 4, 3, 3)
    smear = dense_blocks(model.gaussian(links, (0, 0, 0, 1), width, 3), dims[3])
    ends = {"source_smearing": smearing, "sink_smearing": smearing}
    first, second = ({"options": {"ksp_rtol": rtol}} for rtol in rtols)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*exceeds 1 %")
        quark = po.solve_propagator(instanton.sign, mu, **ends, **first)
        found = po.three_point_correlators(
            instanton.sign, quark, mu, sink_time=2, hadron=hadron, momenta=[(1, 0, 1)], **second
        )
    block = dense_blocks(instanton.overlap.subtracted(mu), dims[3])
    assert covered(found, block, dims, [smear(t, t) for t in range(dims[3])]).max() > 1e-6

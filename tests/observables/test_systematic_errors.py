"""An error bar covers what a coarse sign function, coarse solves or a coarse resolution do."""

import model
import numpy as np
import pytest
from estimates import flat, pieces_of
from test_index_density import exact_density

import petsc_overlap as po
from petsc_overlap.observables import traces

COARSE = [
    {"poles": 1},
    *(pytest.param(how, marks=pytest.mark.exhaustive) for how in ({"poles": 2}, {"tol": 0.1})),
]
THRESHOLDS = np.array([0.3, 1.0, 1.5, 1.8, 1.95])


def coarse_sign(instanton, how):
    return po.sign_mat(po.wilson_mat(instanton.gauge, 0.235, bc="antiperiodic"), deflate=0, **how)


@pytest.mark.parametrize("how", COARSE)
def test_the_mode_number_and_density_of_a_coarse_sign(instanton, how):
    with pytest.warns(UserWarning, match="blurs more than the resolution"):
        found = po.mode_number(coarse_sign(instanton, how), THRESHOLDS, seed=1, resolution=0.05)
    exact = (instanton.moduli < THRESHOLDS[:, None]).sum(axis=1)
    assert (np.abs(found.mode_number - exact) < 3 * found.mode_number_error).all()
    grid, angles = (2 * np.arcsin(m / 2) for m in (found.moduli, instanton.moduli))
    offsets = np.array([grid, -grid, 2 * np.pi - grid])[..., None] - angles
    smoothed = np.exp(-((offsets / 0.05) ** 2) / 2).sum(axis=(0, 2)) / (0.05 * (2 * np.pi) ** 0.5)
    expected = smoothed / np.cos(grid / 2) / 48
    assert (np.abs(found.density - expected) < 4 * found.density_error + 1e-3).all()


@pytest.mark.parametrize("resolution", [0.5, pytest.param(0.2, marks=pytest.mark.exhaustive)])
@pytest.mark.filterwarnings("ignore:the resolution")
def test_the_mode_number_of_a_coarse_resolution(instanton, resolution):
    found = po.mode_number(instanton.sign, THRESHOLDS, noise=16, seed=1, resolution=resolution)
    exact = (instanton.moduli < THRESHOLDS[:, None]).sum(axis=1)
    assert (np.abs(found.mode_number - exact) < 3 * found.mode_number_error).all()


@pytest.mark.parametrize("how", COARSE)
def test_the_exact_index_density_of_a_coarse_sign(instanton, how):
    found = po.index_density(coarse_sign(instanton, how), probing=5, flow_time=0)
    exact = exact_density(instanton).reshape(found.density.shape)
    assert (np.abs(found.density - exact) < found.density_error).all()
    assert (np.abs(found.density_map - exact.sum(axis=(1, 2))) < found.density_map_error).all()
    assert 1e-6 < abs(found.index - instanton.index) < found.index_error


@pytest.mark.parametrize(
    "mu, options",
    [
        (0.01, {"ksp_rtol": 0.3}),
        pytest.param(0.3, {"ksp_rtol": 0.1}, marks=pytest.mark.exhaustive),
        pytest.param(0.01, {"ksp_rtol": 0, "ksp_atol": 3}, marks=pytest.mark.exhaustive),
    ],
)
def test_the_loops_of_coarse_solves(instanton, mu, options):
    """Against exact solves with the same noise, so the bound alone must cover the difference."""
    found = po.quark_loops(instanton.sign, mu, noise=4, seed=1, modes=0, options=options)
    mass, s = found.masses[0].report(), instanton.overlap.subtracted(mu)
    noise = pieces_of(instanton.gauge.lattice, 4, 1)
    exact = model.loop_estimates(s, 0 * s, noise, mu, instanton.dims).mean(axis=0)
    assert (np.abs(flat(mass, 48) - exact) < flat(mass, 48, "_error")).all()
    assert abs(mass["condensate"] - exact[:4].sum() / 48) < mass["condensate_error"]


def test_the_bound_on_the_solves_is_reached_by_a_residual_along_a_zero_mode():
    mu, image, residual = 0.1, 30.0, 0.2
    change = mu * ((image + residual / (mu * (1 - mu))) ** 2 - image**2)
    bounds = traces.bias_bounds(np.array([mu * image**2]), mu, 16, residual)
    assert bounds["scalar"] == pytest.approx([change])
    assert bounds["condensate"] == pytest.approx(change / 16)

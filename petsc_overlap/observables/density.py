"""The mode number and the spectral density, by stochastic Lanczos quadrature.

An eigenvalue of 1 + gamma5 sign(Q) at the angle a on its circle has the modulus 2 sin(a / 2). It
belongs to the eigenvalue sin(a / 2)^2 of H = (1 +- sign(Q)) / 2 within one chirality. Lanczos on H
gives a Gauss rule for the noise's spectral measure, whose nodes lie about pi / steps apart in a.
"""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from petsc_overlap.costs.memory import quadrature_spinors, require_room
from petsc_overlap.kernel_spectrum.lanczos import gauss_rule, lanczos_of
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.observables.noise import (
    DEFAULT_NOISE,
    FINER_SIGN,
    SIGN_MARGIN,
    Noise,
    RowNoise,
    tell_if_systematic,
    with_systematic,
)
from petsc_overlap.operators.field_seed import field_seed
from petsc_overlap.overlap.operator import kernel_sign
from petsc_overlap.overlap_eigenpairs.eigenpairs import OverlapEigenpairs
from petsc_overlap.overlap_eigenpairs.planning import given_basis
from petsc_overlap.overlap_eigenpairs.result import OverlapModes
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, as_list, require_between
from petsc_overlap.runtime.progress import Progress, warn
from petsc_overlap.runtime.ranks import on_root
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array, norm
from petsc_overlap.sign.function import Sign

# Automatic resolutions. A small lattice has gaps and shells in its spectrum, and is cheap.
COARSEST, FINEST, SMALL_VOLUME, COARSEST_IF_SMALL = 0.05, 5e-4, 8**4, 0.025
WIDTHS_PER_THRESHOLD = 10
# The rule's error is about exp(-2 (steps times resolution)^2) of one node's weight.
STEPS_TIMES_RESOLUTION = 2.2
# An error e of sign(Q) moves an angle by at most sqrt(2 e), and by e / a away from the ends.
TOLERANCE_PER_SQUARED_RESOLUTION = 0.02
REACH, POINTS_AT_ONCE = 9, 128  # a Gaussian has fallen below rounding after so many widths
Rule = tuple[Array, Array, Array]  # the angles, their weights, and how well each is known


class Quadrature(NamedTuple):
    """`coarser` is the rule of half the steps. Both are for a sign function with that error."""

    rule: Rule
    coarser: Rule
    sign_error: float


@dataclass(frozen=True)
class ModeNumber(Result):
    """The mode number and the spectral density, as `mode_number` returns them.

    They count the eigenvalues of 1 + gamma5 sign(Q), with both members of each pair. Errors are
    standard errors over the noise vectors. If the sign function is coarser than the automatic one,
    a bound on its error is added in quadrature, and so is an estimate of what the smoothing does to
    the mode number.

    Attributes
    ----------
    thresholds : numpy.ndarray
        The moduli that were asked for.
    mode_number : numpy.ndarray
        The number of eigenvalues with a modulus below each threshold.
    mode_number_error : numpy.ndarray
        Its error, which is zero where the given modes hold them all.
    resolution : float
        The width over which eigenvalues are smoothed, as an angle on the Ginsparg-Wilson circle.
        In the modulus m it is that times sqrt(1 - m^2 / 4).
    moduli : numpy.ndarray
        The moduli between 0 and 2 at which the densities are given, two for each `resolution`.
    density : numpy.ndarray
        The number of eigenvalues for each site and unit of the modulus. Without a lattice, each
        row of Q counts as a site.
    density_error : numpy.ndarray
        Its error.
    stereographic_eigenvalues : numpy.ndarray
        The same points as 2 M0 m / sqrt(4 - m^2), where M0 is minus the Wilson mass, or 1 for a
        kernel of your own.
    stereographic_density : numpy.ndarray
        The density in that variable, for each site and one sign of it. By the Banks-Casher
        relation, pi times its limit at zero is the chiral condensate Sigma, which is the
        ``condensate`` of `quark_loops` divided by 2 M0.
    stereographic_density_error : numpy.ndarray
        Its error.
    sign_applications : int
        The number of applications of sign(Q).
    wilson_applications : int
        The number of applications of Q, including the set-up.
    seconds : float
        The wall-clock time of the call.
    settings : dict
        The choices that shaped the result, under the names of their options.
    """

    thresholds: Array
    mode_number: Array
    mode_number_error: Array
    resolution: float
    moduli: Array
    density: Array
    density_error: Array
    stereographic_eigenvalues: Array
    stereographic_density: Array
    stereographic_density_error: Array
    sign_applications: int
    wilson_applications: int
    seconds: float
    settings: dict[str, Any]


@checked
def mode_number(
    sign: PETSc.Mat,
    thresholds: float | Iterable[float],
    *,
    noise: int = DEFAULT_NOISE,
    seed: int | None = None,
    resolution: float | None = None,
    modes: OverlapModes | None = None,
) -> ModeNumber:
    """Estimate the mode number and the spectral density of 1 + gamma5 sign(Q).

    One run gives every threshold, and the density over the whole spectrum. A noise vector takes
    4.4 / `resolution` applications of the sign function. The call is collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat` for a Hermitian kernel, with a lattice or a chirality.
    thresholds : float or iterable of float
        The moduli below which the eigenvalues are counted, each between 0 and 2.
    noise : int, optional
        The number of Z4 noise vectors. Default: 8.
    seed : int, optional
        The seed of the noise, which ``settings`` reports as "noise_seed". Default: one that is
        derived from the gauge field, so that different fields get independent noise.
    resolution : float, optional
        The width over which eigenvalues are smoothed, as an angle on the Ginsparg-Wilson circle,
        which near zero equals the modulus. Default: a tenth of the lowest threshold above the
        given modes, but at least 0.0005, and at most 0.05, or 0.025 on fewer than 8^4 sites.
    modes : OverlapModes, optional
        Low modes from `overlap_modes`. They are counted exactly, and only the rest is estimated.
        Default: none.

    Returns
    -------
    ModeNumber
        The estimates and their standard errors.
    """
    context = kernel_sign(sign, "the mode number", "for which D_u is normal")
    started = time.perf_counter()
    q, limits = context.kernel, _angles(levels := checked_thresholds(thresholds))
    seed = field_seed(q) if seed is None else seed
    if isinstance(q.extent, Lattice):
        source, sites = Noise(q.extent, noise, seed), q.extent.volume
    else:
        source, sites = RowNoise(q, noise, seed), q.global_size
    known = _whole(context, modes)
    # Modes that are known to be the lowest leave nothing below the last of them.
    edge = float(_angles(abs(known.values[-1]))) if known and not known.doubt else 0.0
    width = _resolution(context, resolution, limits[limits > edge])
    require_room(q.extent, quadrature_spinors(len(known or ())), context.options.deflate)
    source.warn_if_errors_are_unknown()
    steps = min(math.ceil(STEPS_TIMES_RESOLUTION / width), q.global_size)
    automatic = TOLERANCE_PER_SQUARED_RESOLUTION * width**2
    tolerance = context.tol or automatic
    signs, products = context.applications, q.applications
    context.set_up(2 * noise * steps)

    points = math.ceil(2 * math.pi / width)
    grid = (np.arange(points) + 0.5) * math.pi / points
    counts, coarser_counts = np.zeros((2, noise, len(limits)))
    densities, ends = np.zeros((noise, points)), np.maximum(limits, edge)
    count_bound, density_bound, sign_error = np.zeros(len(limits)), np.zeros(points), 0.0
    with Progress(q.comm, "mode number") as progress:
        for run, (vector, piece) in enumerate(source.batches(1)):
            start, chirality = source.rows(vector, piece), source.chirality(piece[0])
            start = start - known.expand(known.amplitudes(start)) if known else start
            runs = np.linspace(run, run + 1, steps) / (2 * noise)
            rule, coarser, error = _quadrature(context, start, chirality, tolerance, runs, progress)
            counts[vector] += _count(rule, ends, edge, width)
            coarser_counts[vector] += _count(coarser, ends, edge, 2 * width)
            densities[vector] += _density(rule, grid, width)
            if error > SIGN_MARGIN * automatic:
                count_bound += _count_bound(rule, ends, edge, width, error) / noise
                density_bound += _density_bound(rule, grid, width, error) / noise
            sign_error = max(sign_error, error)
    if sign_error > width**2 / 2:
        blur = f"the sign function's error {sign_error:.1e} blurs more than the resolution"
        warn(q.comm, f"{blur} {width:g} does; {FINER_SIGN}")
    count, count_error = source.mean_and_error(counts)
    count_error[limits <= edge] = 0
    # The smoothing's error is taken as the change at twice the width, beyond that change's noise.
    change, change_error = source.mean_and_error(coarser_counts - counts)
    smoothing = np.sqrt(np.fmax(change**2 - change_error**2, 0))
    count_error = with_systematic(count_error, np.hypot(count_bound, smoothing), 1)
    for bound, remedy in (count_bound, FINER_SIGN), (smoothing, "choose a finer resolution"):
        tell_if_systematic(q.comm, count_error, bound, "a mode number", remedy)
    if known:
        moduli, copies = np.abs(known.values), np.where(known.chiralities, 1, 2)
        count += (moduli < levels[:, None]) @ copies
        undecided = (np.abs(moduli - levels[:, None]) < known.residuals) @ copies
        count_error = np.hypot(count_error, undecided)
        densities += _density((_angles(moduli), copies, known.residuals), grid, width)

    settings: dict[str, Any] = q.settings() | context.settings(tolerance) | source.settings
    per_angle, noise_error = source.mean_and_error(densities / sites)
    angle_error = np.hypot(noise_error, density_bound / sites)
    radius = abs(settings.get("wilson_mass", 1)) or 1
    slope, stereographic_slope = np.cos(grid / 2), 2 * radius / np.cos(grid / 2) ** 2
    return ModeNumber(
        thresholds=levels,
        mode_number=count,
        mode_number_error=count_error,
        resolution=width,
        moduli=2 * np.sin(grid / 2),
        density=per_angle / slope,
        density_error=angle_error / slope,
        stereographic_eigenvalues=2 * radius * np.tan(grid / 2),
        stereographic_density=per_angle / stereographic_slope,
        stereographic_density_error=angle_error / stereographic_slope,
        sign_applications=context.applications - signs,
        wilson_applications=round(q.applications - products),
        seconds=time.perf_counter() - started,
        settings=settings | {"overlap_modes": len(known or ())},
    )


def checked_thresholds(thresholds: float | Iterable[float]) -> Array:
    if not (levels := as_list(thresholds)):
        raise InputError("the mode number needs at least one threshold")
    for level in levels:
        require_between("a threshold of the mode number", level, 0, 2)
    return np.array(levels, float)


def _whole(sign: Sign, modes: OverlapModes | None) -> OverlapEigenpairs | None:
    """With all copies of the last eigenvalue, or the rest would depend on the number of ranks."""
    return modes._whole if modes is not None and given_basis(sign, modes) else None


def _resolution(sign: Sign, given: float | None, limits: Array) -> float:
    if given is not None:
        require_between("the resolution", given, FINEST, 1, or_equal=True)
    lowest = float(limits.min(initial=math.pi))
    coarsest = COARSEST_IF_SMALL if sign.kernel.extent.volume < SMALL_VOLUME else COARSEST
    width = given or min(max(lowest / WIDTHS_PER_THRESHOLD, FINEST), coarsest)
    if lowest < 3 * width:
        warn(sign.comm, f"the resolution {width:g} blurs the lowest threshold; give modes below it")
    return width


def _angles(moduli: Any) -> Array:
    return 2 * np.arcsin(np.clip(moduli / 2, 0, 1))


def _moved(angles: Array, change: Array | float) -> Array:
    """The angles after that change of their eigenvalues of H."""
    return _angles(2 * np.sqrt(np.maximum(np.sin(angles / 2) ** 2 + change, 0)))


def _quadrature(
    sign: Sign, start: Array, chirality: int, tolerance: float, steps: Array, progress: Progress
) -> Quadrature:
    """By Lanczos on H. `steps` holds the fraction of all work that is done after each."""
    comm, length, errors = sign.comm, norm(sign.comm, start), []

    def apply(v: Array) -> Array:
        signs, error = sign.apply_with_bound(v, tolerance, allow_single=True)
        errors.append(error)
        return (v + chirality * sign.kernel.chirality.part(signs, chirality)) / 2

    alphas, betas = [], []
    recurrence = lanczos_of(
        comm, apply, sign.kernel.chirality.part(start, chirality) / (length or 1)
    )
    for done, (alpha, beta) in zip(steps, recurrence, strict=False):
        alphas.append(alpha)
        betas.append(beta)
        if beta <= tolerance:  # an invariant subspace, as far as the products can tell
            errors.append(2 * beta)
            break
        progress.update(done)

    def rule(size: int) -> Rule:
        nodes, weights, residuals = gauss_rule(alphas[:size], betas[:size])
        angles = _angles(2 * np.sqrt(np.maximum(nodes, 0)))
        uncertainties = _moved(angles, 2 * residuals) - _moved(angles, -2 * residuals)
        return angles, length**2 * weights, uncertainties

    half = len(alphas) if betas[-1] <= tolerance else max(len(alphas) // 2, 1)
    return on_root(comm, lambda: Quadrature(rule(len(alphas)), rule(half), max(errors)))


def _count(rule: Rule, limits: Array, edge: float, width: float) -> Array:
    """With a smooth step that leaves a cubic count unchanged, and is mirrored at the ends.

    A node that has converged to an eigenvalue needs no smoothing.
    """
    from scipy.special import ndtr

    angles, weights, uncertainties = rule

    def below(ends: Array) -> Array:
        u = (ends[:, None] - angles) / np.clip(uncertainties, 1e-12, width)
        return (ndtr(u) + u * np.exp(-(u**2) / 2) / math.sqrt(8 * math.pi)) @ weights

    mirrored_top = weights.sum() - below(2 * math.pi - limits)
    return (below(limits) - below(2 * edge - limits) + mirrored_top) * (limits > edge)


def _count_bound(rule: Rule, limits: Array, edge: float, width: float, error: float) -> Array:
    """An error e of sign(Q) moves no eigenvalue of H by more than e / 2, by Weyl's inequality."""
    angles, weights, uncertainties = rule
    least, count, most = (
        _count(
            (np.maximum(_moved(angles, change), edge), weights, uncertainties), limits, edge, width
        )
        for change in (error / 2, 0, -error / 2)
    )
    dropped = np.abs(count - _count(rule, limits, edge, width))  # what was moved below the edge
    return np.maximum(np.abs(most - count), np.abs(count - least)) + dropped


def _density(rule: Rule, grid: Array, width: float) -> Array:
    """For each unit of the angle, with a Gaussian that is mirrored at both ends."""
    angles, weights, _ = rule
    return _envelopes(angles, angles, weights, grid, width)[0]


def _density_bound(rule: Rule, grid: Array, width: float, error: float) -> Array:
    """The most that the density changes if each eigenvalue moves as in `_count_bound`."""
    angles, weights, _ = rule
    ends = _moved(angles, -error / 2), _moved(angles, error / 2)
    return np.abs(_envelopes(*ends, weights, grid, width) - _density(rule, grid, width)).max(axis=0)


def _envelopes(lows: Array, highs: Array, weights: Array, grid: Array, width: float) -> Array:
    """The least and the largest density of nodes that each lie somewhere between two angles."""
    middles, result = (lows + highs) / 2, np.zeros((2, len(grid)))
    middles = np.concatenate([middles, -middles, 2 * math.pi - middles])
    spreads, weights = np.tile((highs - lows) / 2, 3), np.tile(weights, 3)
    reaches = spreads + REACH * width
    for start in range(0, len(grid), POINTS_AT_ONCE):
        points = grid[block := slice(start, start + POINTS_AT_ONCE), None]
        near = (middles + reaches > points[0]) & (middles - reaches < points[-1])
        offsets = np.abs(points - middles[near])
        distances = np.array([offsets + spreads[near], np.maximum(offsets - spreads[near], 0)])
        result[:, block] = np.exp(-((distances / width) ** 2) / 2) @ weights[near]
    return result / (math.sqrt(2 * math.pi) * width)

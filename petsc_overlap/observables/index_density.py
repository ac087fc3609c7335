"""The index density q(x) = -tr sign(Q)(x, x) / 2 by probing, beside the gluonic one."""

import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.costs.memory import quadrature_spinors, require_room
from petsc_overlap.formats import npy
from petsc_overlap.formats.output import require_writable
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.stored.index_samples import IndexCheckpoint, IndexSamples
from petsc_overlap.gluonic.flow import flow_times, flowed_charge_density
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.observables.noise import (
    FINER_SIGN,
    SAVE_SECONDS,
    SIGN_MARGIN,
    Noise,
    tell_if_systematic,
    with_systematic,
)
from petsc_overlap.operators.field_seed import field_seed
from petsc_overlap.overlap.operator import kernel_sign
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import Progress, notice
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.sign.function import Sign
from petsc_overlap.sign.options import DEFAULT_TOLERANCE

DEFAULT_PROBING, DEFAULT_NOISE = 3, 4
FLOW_TIME, FLOW_STEP = 1.0, 0.05
# The noise at a site is about 1e-2 without probing, and falls no faster than this with each hop.
TOLERANCE, FALL_PER_HOP = 1e-5, 0.4


@dataclass(frozen=True)
class IndexDensity(Result):
    """The index density of the overlap operator, as `index_density` returns it.

    Fields are this rank's block, of shape (T, Z, Y, X). Errors are standard errors over the noise
    vectors. If the sign function is coarser than the automatic one, a bound on its error is added
    in quadrature. What concerns the gluonic density is None for a kernel without links.

    Attributes
    ----------
    density : numpy.ndarray
        The index density q(x) = -tr sign(Q)(x, x) / 2.
    density_error : numpy.ndarray
        Its error at each site.
    gluonic_density : numpy.ndarray or None
        Minus the clover density of the topological charge after the Wilson flow. The index is
        minus that charge, so the two densities have the same sign.
    index : float
        The sum of `density`, which estimates the index.
    index_error : float
        Its error.
    gluonic_index : float or None
        The sum of `gluonic_density`.
    density_map : numpy.ndarray
        The whole index density summed over y and z, of shape (T, X).
    density_map_error : numpy.ndarray
        Its error.
    gluonic_map : numpy.ndarray or None
        The same sum of `gluonic_density`.
    sign_applications : int
        The number of applications of sign(Q).
    wilson_applications : int
        The number of applications of Q, including the set-up.
    seconds : float
        The wall-clock time of the call.
    settings : dict
        The choices that shaped the result, under the names of their options.
    """

    unreported = ("density", "density_error", "gluonic_density")

    density: Array = field(repr=False)
    density_error: Array = field(repr=False)
    gluonic_density: Array | None = field(repr=False)
    index: float
    index_error: float
    gluonic_index: float | None
    density_map: Array
    density_map_error: Array
    gluonic_map: Array | None
    sign_applications: int
    wilson_applications: int
    seconds: float
    settings: dict[str, Any]


@checked
def index_density(
    sign: PETSc.Mat,
    *,
    probing: int = DEFAULT_PROBING,
    noise: int = DEFAULT_NOISE,
    seed: int | None = None,
    flow_time: float | None = None,
    file: PathLike | None = None,
    checkpoint: PathLike | None = None,
) -> IndexDensity:
    """Estimate the full index density q(x) = -tr sign(Q)(x, x) / 2 by probing.

    A noise vector takes twelve applications of the sign function for each probing colour. The call
    is collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat` for a Hermitian kernel on a lattice.
    probing : int, optional
        The sites of one colour are more than this many hops apart. The error falls exponentially
        with it, and the lattice's diameter gives the exact result from one vector. Default: 3.
    noise : int, optional
        The number of Z4 noise vectors. Default: 4.
    seed : int, optional
        The seed of the noise, which ``settings`` reports as "noise_seed". Default: that with which
        a stored run began, or else one that is derived from the gauge field, so that different
        fields get independent noise.
    flow_time : float, optional
        The time of the Wilson flow of the unsmeared links, for the gluonic density. Default: 1.
    file : str or os.PathLike, optional
        A .npy file for an array of shape (T, Z, Y, X, 3) with the density, its error and the
        gluonic density. Default: nothing is stored.
    checkpoint : str or os.PathLike, optional
        A path PATH. Until the result is whole, the samples are kept in the folder PATH.parts, from
        which a killed run resumes on any number of ranks. Default: `file`.

    Returns
    -------
    IndexDensity
        The densities, their sums and their standard errors.
    """
    context = kernel_sign(sign, "the index density", "for which it is real")
    started = time.perf_counter()
    q, lattice = context.kernel, context.kernel.lattice
    source = Noise(lattice, noise, field_seed(q) if seed is None else seed, "spin_colour", probing)
    if q.gauge is None and flow_time is not None:
        raise InputError("flow_time needs the links: sign_mat(q, lattice=..., gauge=...)")
    flow_times(flow_time := FLOW_TIME if flow_time is None else flow_time, FLOW_STEP)
    for path in file, checkpoint:
        if path is not None:
            require_writable(q.comm, path)
    require_room(lattice, quadrature_spinors(0) + noise / 12, context.options.deflate)
    source.warn_if_errors_are_unknown()
    automatic = max(0 if source.is_exact else TOLERANCE * FALL_PER_HOP**probing, DEFAULT_TOLERANCE)
    tolerance = context.tol or automatic
    source.count = 1 if source.is_exact else noise  # every vector would give the same
    stored = None
    if (path := file if checkpoint is None else checkpoint) is not None:
        choices = {
            "index_probing": probing,
            "sign_tol": context.tol,
            "sign_poles": context.options.poles,
        }
        choices |= {} if seed is None else {"noise_seed": seed}
        stored = IndexCheckpoint(Path(as_path(path)), lattice, q.identity() | choices)
    gluonic = -flowed_charge_density(q.gauge.unsmeared, flow_time, FLOW_STEP) if q.gauge else None

    signs, products = context.applications, q.applications
    state = _samples(context, source, tolerance, stored)
    # An error e of sign(Q) moves half its trace over a site's 12 components by at most 6 e.
    site_bound = 6 * state.sign_error * (state.sign_error > SIGN_MARGIN * automatic)

    def estimate(sums: Array, sites: int) -> tuple[Array, Array]:
        mean, error = source.mean_and_error(sums)
        return mean, with_systematic(error, sites * site_bound, 1)

    density, error = estimate(state.values, 1)
    if file is not None:
        third = np.nan * density if gluonic is None else gluonic
        npy.write_array(file, lattice, np.stack([density, error, third], axis=1))
    if stored:
        stored.remove(source.count * source.pieces)

    maps, block = _maps(lattice, state.values), lattice.local_dims[::-1]
    index, index_error = map(float, estimate(maps.sum(axis=(1, 2)), lattice.volume))
    tell_if_systematic(q.comm, index_error, lattice.volume * site_bound, "the index", FINER_SIGN)
    gluonic_map = None if gluonic is None else _maps(lattice, gluonic[None])[0]
    own = {"index_probing": probing, "index_noise": source.count, "noise_seed": state.seed}
    return IndexDensity(
        density.reshape(block),
        error.reshape(block),
        None if gluonic is None else gluonic.reshape(block),
        index,
        index_error,
        None if gluonic_map is None else float(gluonic_map.sum()),
        *estimate(maps, lattice.dims[1] * lattice.dims[2]),
        gluonic_map=gluonic_map,
        sign_applications=context.applications - signs,
        wilson_applications=round(q.applications - products),
        seconds=time.perf_counter() - started,
        settings=q.settings() | context.settings(tolerance) | own | {"index_flow_time": flow_time},
    )


def _samples(
    sign: Sign, source: Noise, tolerance: float, stored: IndexCheckpoint | None
) -> IndexSamples:
    """Those of all vectors. If some are `stored`, `source` takes their seed."""
    q, work = sign.kernel, source.count * source.pieces
    values = np.zeros((source.count, q.lattice.local_volume))
    state = IndexSamples(values, source.seed)
    if stored and (earlier := stored.load()):
        values[: len(earlier.values)] = earlier.values[: source.count]
        state = replace(earlier, values=values, pieces=min(earlier.pieces, work))
        source.seed = state.seed
        notice(q.comm, f"{stored.folder}: {state.pieces} of the index's {work} sources are done")
    first, saved = state.pieces, time.monotonic()
    sign.set_up(max(work - first, 1))
    with Progress(q.comm, "index density") as progress:
        for vector, pieces in source.batches(q.block_width, first):
            rows = source.rows(vector, pieces)
            images, error = sign.apply_with_bound(rows, tolerance, allow_single=True)
            diagonal = (rows.conj() * images).real
            values[vector] -= diagonal.reshape(len(rows), -1, 12).sum(axis=(0, 2)) / 2
            state.pieces, state.sign_error = state.pieces + len(rows), max(state.sign_error, error)
            if stored and q.comm.bcast(time.monotonic() > saved + SAVE_SECONDS):
                stored.save(state)
                saved = time.monotonic()
            progress.update((state.pieces - first) / (work - first))
    return state


def _maps(lattice: Lattice, fields: Array) -> Array:
    """Each field summed over y and z, as [field, t, x]."""
    maps = np.zeros((len(fields), lattice.dims[3], lattice.dims[0]))
    times, _, _, places = lattice.block_of(lattice.comm.rank)
    maps[:, times, places] = fields.reshape(-1, *lattice.local_dims[::-1]).sum(axis=(2, 3))
    return total(lattice.comm, maps)

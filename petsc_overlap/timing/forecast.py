"""The memory and time that a lattice will need, from the stencil's speed on a stand-in for it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from petsc_overlap.costs.memory import (
    PROCESS_BYTES,
    SPINOR_BYTES,
    propagator_spinors,
    recycling_spinors,
    solve_spinors,
    usable_spinors,
)
from petsc_overlap.costs.work import UNSMEARED_FACTOR, best_recycled_count, solve_seconds
from petsc_overlap.kernel.clover import CLOVER_BYTES
from petsc_overlap.kernel.stencil import FLOPS_PER_SITE
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice, choose_rank_grid
from petsc_overlap.operators.masses import rho_from_mu
from petsc_overlap.operators.wilson import Wilson
from petsc_overlap.runtime.errors import require_between, require_count
from petsc_overlap.runtime.memory import memory_per_rank
from petsc_overlap.runtime.ranks import MPI, as_comm
from petsc_overlap.runtime.results import Result
from petsc_overlap.timing.stencil import PRECISIONS, median_seconds, stencil_task

STAND_IN_SITES = 2**16  # a rank; the speed of a larger block is that of memory too


@dataclass(frozen=True)
class Forecast(Result):
    """The estimated memory and time of a job, as `forecast_job` returns them.

    They are for one mass and the default method, and the times are for a smeared gauge field.

    Attributes
    ----------
    lattice_dims : tuple of four int
        The extents (x, y, z, t) of the job's lattice.
    ranks : int
        The number of ranks of the job.
    overlap_mu : float
        The quark mass mu.
    solve_bytes : float
        The memory that each rank needs for one solve.
    propagator_bytes : float
        The memory that each rank needs for a propagator.
    available_bytes : float
        The memory that each rank has on this machine.
    solve_seconds : float
        The time of one solve.
    propagator_seconds : float
        The time of a propagator.
    rough_factor : float
        An unsmeared field, on which Q has near-zero modes, takes up to this many times as long.
    """

    lattice_dims: tuple[int, ...]
    ranks: int
    overlap_mu: float
    solve_bytes: float
    propagator_bytes: float
    available_bytes: float
    solve_seconds: float
    propagator_seconds: float
    rough_factor: float = UNSMEARED_FACTOR


def forecast_job(
    dims: Sequence[int],
    *,
    mu: float = 0.03,
    csw: float = 0.0,
    ranks: int | None = None,
    seconds: float = 2.0,
    comm: Any = None,
) -> Forecast:
    """Estimate the memory and time of a job from a short benchmark, without allocating its lattice.

    Start as many ranks as one node of the job will have, since they share its memory. The network
    is not in the forecast. The call is collective.

    Parameters
    ----------
    dims : sequence of four int
        The extents (x, y, z, t) of the job's lattice.
    mu : float, optional
        The quark mass mu. Default: 0.03.
    csw : float, optional
        The coefficient of the kernel's clover term, as `wilson_mat` takes it. Default: 0.
    ranks : int, optional
        The number of ranks of the job. Default: that of `comm`.
    seconds : float, optional
        The time to spend on the benchmark. Default: 2.
    comm : PETSc.Comm or mpi4py.MPI.Comm, optional
        The ranks that are timed. Default: all.

    Returns
    -------
    Forecast
        The estimates for one solve and for a propagator.
    """
    comm = as_comm(comm)
    ranks = comm.size if ranks is None else ranks
    require_count("the number of ranks", ranks, 1)
    rho_from_mu(mu)
    require_between("the time to spend", seconds, 0, 3600)
    whole = Lattice(dims, MPI.COMM_SELF)
    block = [
        extent // n for extent, n in zip(dims, choose_rank_grid(whole.dims, ranks), strict=True)
    ]
    while math.prod(block) > STAND_IN_SITES:
        longest = block.index(max(block))
        block[longest] = (block[longest] - 1) // 4 * 4
    grid = choose_rank_grid((2 * comm.size,) * 4, comm.size)
    lattice = Lattice(
        [max(extent, 2) * n for extent, n in zip(block, grid, strict=True)], comm, grid
    )
    q = Wilson(GaugeField(lattice), 0.2, csw=csw)
    medians = median_seconds(comm, {name: stencil_task(q, name, 1) for name in PRECISIONS}, seconds)
    rates = {name: FLOPS_PER_SITE * lattice.local_volume / medians[name] for name in medians}
    return _from_rates(rates, whole.dims, ranks, mu, memory_per_rank(comm), bool(csw))


def _from_rates(
    rates: dict[str, float],
    dims: tuple[int, ...],
    ranks: int,
    mu: float,
    available: float,
    has_clover: bool = False,
) -> Forecast:
    """`rates` are a rank's flops a second in each precision."""
    sites = math.prod(dims) / ranks
    step = {name: FLOPS_PER_SITE * sites / rate for name, rate in rates.items()}
    rho = rho_from_mu(mu)

    def memory(spinors: float, solves: int) -> float:
        recycled = best_recycled_count(
            math.prod(dims), usable_spinors(available, sites) - spinors, rho, solves
        )
        site_bytes = SPINOR_BYTES * (spinors + recycling_spinors(recycled))
        return PROCESS_BYTES + sites * (site_bytes + CLOVER_BYTES * has_clover)

    sizes = memory(solve_spinors(sites, rho), 1), memory(propagator_spinors(sites, rho), 12)
    seconds = solve_seconds(step, rho, 1), solve_seconds(step, rho, 12)
    return Forecast(dims, ranks, mu, *sizes, available, *seconds)

"""Timings of the stencil and the sign function, beside SciPy's CSR product as a yardstick."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.kernel.packed import aligned_zeros
from petsc_overlap.lattice.geometry import site_numbers
from petsc_overlap.lattice.spin import GAMMA, GAMMA5
from petsc_overlap.lattice.su3 import adjoint
from petsc_overlap.operators.wilson import Wilson
from petsc_overlap.overlap.sign import Sign
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.ranks import Comm, largest
from petsc_overlap.runtime.vectors import Array

ROUNDS = 9
Task = Callable[[], object]


def sparse_q(q: Wilson) -> Any:
    """Q as a SciPy CSR matrix, on one rank."""
    import scipy.sparse

    lattice = q.lattice
    position, sites = lattice.coordinates(), np.arange(lattice.volume)
    links = q.gauge.links.copy()
    if q.bc == "antiperiodic":
        links[position[3] == lattice.dims[3] - 1, 3] *= -1

    def blocks(spin: Array, colour: Array, columns: Array) -> Any:
        data = np.einsum("ab,nij->naibj", GAMMA5 @ spin, colour).reshape(-1, 12, 12)
        matrix = scipy.sparse.bsr_matrix(
            (data, columns, np.append(sites, len(sites))), (q.size,) * 2
        )
        matrix = matrix.tocsr()
        matrix.eliminate_zeros()
        return matrix

    matrix = blocks(np.eye(4), np.broadcast_to(np.eye(3), (len(sites), 3, 3)), sites)
    for mu, step in enumerate(np.eye(4, dtype=int)[:, :, None]):
        ahead, behind = (site_numbers(position + s * step, lattice.dims) for s in (1, -1))
        matrix -= q.kappa * blocks(np.eye(4) - GAMMA[mu], links[:, mu], ahead)
        matrix -= q.kappa * blocks(np.eye(4) + GAMMA[mu], adjoint(links[behind, mu]), behind)
    return matrix


def stencil_task(q: Wilson, single: bool, columns: int) -> Task:
    """One application of Q to packed fields, as the sign function makes hundreds of."""
    packing = q.packing(single)
    field, image = (aligned_zeros(packing.shape(columns), packing.dtype) for _ in range(2))
    packing.pack(field, np.vstack([q.random("bench")] * columns))
    return lambda: q.step(image, field)


def median_seconds(comm: Comm, tasks: dict[str, Task], seconds: float) -> dict[str, float]:
    """Each task's time for one call. They take turns, so that a noisy machine slows all alike."""

    def timed(task: Task, calls: int) -> float:
        start = time.perf_counter()
        for _ in range(calls):
            task()
        return largest(comm, time.perf_counter() - start) / calls

    turn = seconds / (ROUNDS * len(tasks))
    calls = {name: max(1, round(turn / timed(task, 3))) for name, task in tasks.items()}
    rounds = [[timed(task, calls[name]) for name, task in tasks.items()] for _ in range(ROUNDS)]
    return dict(zip(tasks, np.median(rounds, axis=0).tolist(), strict=True))


def time_sign(sign: Sign, tolerance: float) -> tuple[float, float, int]:
    """Seconds of one sign application, the share outside the stencil, and its steps of Q."""
    x, stencil = sign.q.random("bench"), event("WilsonDouble")
    sign.set_up(signs_ahead=1)
    sign.apply(x, tolerance)
    PETSc.Log.begin()
    samples = []
    for _ in range(3):
        steps, inside, start = (
            sign.q.applications,
            stencil.getPerfInfo()["time"],
            time.perf_counter(),
        )
        sign.apply(x, tolerance)
        whole = time.perf_counter() - start
        samples.append((whole, 1 - (stencil.getPerfInfo()["time"] - inside) / whole))
    whole, share = np.median(samples, axis=0).tolist()
    return whole, share, round(sign.q.applications - steps)

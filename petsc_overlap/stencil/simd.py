"""The instruction set that all ranks use, once it has agreed with the portable one."""

import math
from functools import cache

import numpy as np

from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import MPI, Comm, together
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.stencil import _loops
from petsc_overlap.stencil.packed import (
    SIMD_BYTES,
    Workspace,
    simd_paths,
    vector_bytes,
)
from petsc_overlap.stencil.stencil import EVENTS, Stencil

PORTABLE, CHECK_EVENT = "portable", "SimdCheck"
DIMS = 4, 2, 2, 4  # enough to fill sixteen lanes
SITES = math.prod(DIMS)
ROUNDINGS = 200  # by which two paths may differ, in units of the stored type's precision
WIDE_ALGEBRA = _loops.vector_bytes() >= 32  # whether the algebra on links uses AVX2


def common_simd(comm: Comm, simd: str) -> str:
    """The narrowest of the paths that the ranks would take. Collective.

    The order of a halo's numbers depends on the vector width, so all must take the same.
    """
    for name in *EVENTS.values(), CHECK_EVENT:  # in one order, also on a rank that checks nothing
        event(name)
    with together(comm):
        wished = vector_bytes(simd)
    paths = [name for name in simd_paths() if SIMD_BYTES[name] <= wished]
    own = next(name for name in paths if name == PORTABLE or agrees_with_portable(name))
    taken, wishes, faulty = zip(
        *comm.allgather((own, simd, paths[: paths.index(own)])), strict=True
    )
    common = min(taken, key=SIMD_BYTES.__getitem__)
    if wrong := [name for names in faulty for name in names]:
        warn(
            comm,
            f"the {wrong[0]} code differs from the portable code on a test field, so {common} is "
            "used instead; please report this, with the CPU and the compiler",
        )
    elif unmet := sorted(set(wishes) - {"auto", common}):
        warn(comm, f"all ranks must use one SIMD path, so they use {common}, not {unmet[0]}")
    return common


@cache
def agrees_with_portable(simd: str) -> bool:
    """In every stored precision. A compiler's fault may show on one kind of CPU alone."""
    numbers = np.exp(1j * np.arange(14 * 9 * SITES) ** 1.5)  # unlike each other, and not small
    matrices, spinor = numbers.reshape(14, SITES, 3, 3) / 3, numbers[None, -12 * SITES :]

    def stencil(path: str, dtype: type) -> Stencil:
        plain = Stencil(
            lambda mu: (matrices[mu], np.roll(by_site[mu], 1, 3 - mu).reshape(-1, 3, 3)),
            *(matrices[4], DIMS, MPI.COMM_SELF, [0] * 8, dtype, path),
        )
        return plain.with_clover(matrices[5:9].reshape(2, 2, SITES, 3, 3))

    by_site = matrices.reshape(-1, *DIMS[::-1], 3, 3)
    expected, single = _exercise(stencil(PORTABLE, float), spinor), stencil(simd, np.float32)
    return all(
        np.abs(_exercise(each, spinor) - expected).max() < _allowed(each) * np.abs(expected).max()
        for each in (stencil(simd, float), single, single.halved())
    )


def _allowed(stencil: Stencil) -> float:
    return min(ROUNDINGS * float(np.finfo(stencil.dtype.name).eps), 0.01)


def _exercise(stencil: Stencil, spinor: Array) -> Array:
    """A result that has passed through the packing, the stencil and the fused update."""
    shape, result = stencil.shape(1), np.empty_like(spinor)
    space = Workspace(2, shape, stencil.dtype, stencil.vector_bytes)
    field, image = space.fields
    stencil.event = event(CHECK_EVENT)  # which keeps it out of the counts of -log_view
    stencil.pack(field, spinor)
    square = stencil.hop(image, field, (0.9, -0.7), (0.3, 0.2), (0.5, field), measure=True)
    if stencil.dtype.itemsize > 2:  # the fused update has no 16-bit form
        space.combine(np.array([[0.6, -0.4], [0, 0]]))
    else:
        stencil.mix(field, (-0.4, -0.4), image, (0.6, field))
    stencil.unpack(result, field, 1 / math.sqrt(square) if square > 0 else math.nan)
    return result

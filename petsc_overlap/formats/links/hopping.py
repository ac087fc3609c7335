"""The links of a Wilson hopping matrix, whose entries may come in any order.

With index 12 site + 3 spin + colour, the block from site x to x + mu is (1 - gamma_mu) U_mu(x),
and the block back is (1 + gamma_mu) U_mu(x)^H. In any gamma basis, a quarter of the first
block's spin trace is the link. To check that the links rebuild the matrix without keeping it,
each block is summed with fixed random weights, and compared with the same sum of the rebuilt one.

With an extent of 2 both hops share a block. Only a known gamma basis can part them, through the
projectors (1 -+ gamma_mu) / 2.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from petsc_overlap.formats.links.header import Header, checked_dims
from petsc_overlap.formats.numbers import from_root
from petsc_overlap.formats.source import PathLike, Source
from petsc_overlap.lattice import noise, su3
from petsc_overlap.lattice.geometry import Dims, Lattice, site_coordinates
from petsc_overlap.lattice.spin import GAMMA
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import largest
from petsc_overlap.runtime.vectors import Array

Entries = tuple[int, Array, Array, Array]  # the matrix's order; rows and columns from 0; values
EntryReader = Callable[[Source], Iterator[Entries]]

LOOSEST_FIT = 1e-3


def _refusal(cause: str) -> InputError:
    return InputError(f"not a Wilson hopping matrix: {cause}")


def _first_site(chunks: Iterator[Entries]) -> tuple[int, dict[int, Array]]:
    """The number of sites, and the blocks in the first site's rows by the site they lead to."""
    blocks: dict[int, Array] = {}
    order = count = 0
    for order, rows, columns, values in chunks:
        if order % 12:
            raise _refusal(f"its order {order} is not 12 times a number of sites")
        count += len(values)
        own = (rows < 12) & (values != 0)
        for row, column, value in zip(rows[own], columns[own], values[own], strict=True):
            block = blocks.setdefault(int(column) // 12, np.zeros((12, 12), complex))
            block[row, column % 12] += value
            if 0 in blocks:
                raise _refusal("it has a diagonal, such as a mass or clover term")
            if len(blocks) > 8:
                raise _refusal("a site has more than 8 neighbours")
    if count < order:
        raise _refusal(f"{count} entries are too few for its order {order}")
    return order // 12, blocks


def _dims(volume: int, neighbours: list[int]) -> Dims:
    """The first site's neighbours are 1, X - 1, X, X (Y - 1), X Y, and so on."""
    strides = [*sorted(neighbours)[:8:2], volume]
    dims = tuple(outer // inner for inner, outer in pairwise(strides))
    if len(dims) < 4 or min(dims) < 3 or math.prod(dims) != volume:
        raise _refusal("it fits no lattice with x fastest and extents of 3 or more")
    return checked_dims(dims)


def gamma_matrices(forward_blocks: list[Array]) -> Array:
    blocks = np.reshape(forward_blocks, (4, 4, 3, 4, 3))
    links = np.einsum("maiaj->mij", blocks) / 4
    weights = links.conj() / (np.abs(links) ** 2).sum(axis=(1, 2), keepdims=True)
    gammas = np.eye(4) - np.einsum("maibj,mij->mab", blocks, weights)
    products = np.einsum("mab,nbc->mnac", gammas, gammas)
    clifford = products + products.swapaxes(0, 1) - 2 * np.multiply.outer(np.eye(4), np.eye(4))
    if not np.abs(clifford).max() < LOOSEST_FIT:
        raise _refusal("its hops are not (1 - gamma) U, with index 12 site + 3 spin + colour")
    return gammas


def _hops(lattice: Lattice, entries: Entries) -> Iterator[tuple[int, tuple[Array, ...], Array]]:
    """This rank's forward (0) and backward (1) entries, the latter with the adjoint undone.

    Each has the index (site, mu, spin, colour, spin, colour), of which site and mu name the link.
    """
    rows, columns, values = (part[entries[3] != 0] for part in entries[1:])
    here, there = (site_coordinates(index // 12, lattice.dims) for index in (rows, columns))
    extents = np.array(lattice.dims)[:, None]
    steps = (there - here + 1) % extents - 1
    if (np.abs(steps).sum(axis=0) != 1).any():
        raise _refusal("it couples sites that are not neighbours")
    mu = np.abs(steps).argmax(axis=0)
    (a, i), (b, j) = divmod(rows % 12, 3), divmod(columns % 12, 3)
    sides = (here, 1, (mu, a, i, b, j), values), (there, -1, (mu, a, j, b, i), values.conj())
    for side, (start, step, index, numbers) in enumerate(sides):
        ranks, sites = lattice.owners(start)
        fits = (steps.sum(axis=0) == step) | (extents[mu, 0] == 2)
        own = (ranks == lattice.comm.rank) & fits
        yield side, tuple(part[own] for part in (sites, *index)), numbers[own]


def _load(read: EntryReader, gammas: Array, path: PathLike, lattice: Lattice, links: Array) -> None:
    spins = np.array([np.eye(4) - gammas, np.eye(4) + gammas.conj()])
    shared = (np.array(lattice.dims) == 2)[:, None, None]
    projectors = np.where(shared, spins / 2, np.eye(4))
    phases = np.exp(2j * np.pi * noise.uniform(("hops",), np.arange(144), 1)).reshape(4, 3, 4, 3)
    weights = np.einsum("kmca,cibj->kmaibj", projectors, phases)
    sums = np.zeros((2, lattice.local_volume, 4), complex)
    links[...] = 0
    for entries in from_root(lattice.comm, path, read):
        for side, (site, mu, a, i, b, j), values in _hops(lattice, entries):
            np.add.at(sums[side], (site, mu), values * weights[side, mu, a, i, b, j])
            if side == 0:
                traced = values * projectors[0, mu, b, a] / 4
                np.add.at(
                    links, tuple(n[traced != 0] for n in (site, mu, i, j)), traced[traced != 0]
                )
    sums -= np.einsum("kmij,smij->ksm", np.einsum("kmab,kmaibj->kmij", spins, weights), links)
    misfit = largest(lattice.comm, np.abs(sums).max())
    # How far the links are from unitary shows how many digits the entries have.
    defects = [su3.unitarity_defect(links[sites]).max() for sites in lattice.chunks()]
    if not misfit < min(LOOSEST_FIT, 1e-11 + 100 * largest(lattice.comm, np.max(defects))):
        raise _refusal(f"its links do not rebuild it (off by {misfit:.1e})")


def read_hopping_header(
    format: str, read: EntryReader, source: Source, own_dims: Dims | None = None
) -> Header:
    """A file that states `own_dims` is ours, and in our gamma basis."""
    volume, blocks = _first_site(read(source))
    if own_dims:
        if math.prod(own_dims) != volume:
            raise _refusal(f"its {volume} sites do not fit the extents in its comment")
        return Header(format, own_dims, 64, partial(_load, read, GAMMA))
    dims = _dims(volume, list(blocks))
    gammas = gamma_matrices([blocks[math.prod(dims[:mu])] for mu in range(4)])
    return Header(format, dims, 64, partial(_load, read, gammas))

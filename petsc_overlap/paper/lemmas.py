"""Eigenpairs of D_u, D_h and D_n from those of the chiral blocks, by the paper's lemmas.

With S_11 x = phi x and sign(Q) x = phi x + sigma y, the plane of x and y is invariant:
    D_u (-+ i x + y) = (rho + phi +- i sigma) (...),
    D_h ((phi + rho + l) x + sigma y) = l (...)   with l = +-sqrt(1 + 2 phi rho + rho^2),
    D_n x = l^2 x,   D_n y = l^2 y.
The paper misprints D_h's upper block as (phi rho + l). With sigma = 0, x alone is an eigenvector.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from petsc_overlap.overlap.operator import Overlap
from petsc_overlap.paper.chiral_blocks import BlockPairs
from petsc_overlap.paper.wilson_spectrum import Eigenpairs
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.ranks import total
from petsc_overlap.runtime.vectors import Array, row_norms
from petsc_overlap.sign.function import Sign

OPERATORS = {"D_u": "unitary", "D_h": "hermitian", "D_n": "normal"}
BATCH_NUMBERS = 2**14  # small lattices take several vectors through the stencil at once


@dataclass(frozen=True)
class LemmaPairs:
    """Entry j of each operator belongs to the same phi. `values` in `pairs` are Rayleigh
    quotients on the operator, and `residuals` are taken with the lemmas' eigenvalues.
    """

    pairs: dict[str, Eigenpairs]
    unconverged: Array


Lemma = dict[str, tuple[Array, Array]]  # for each operator: eigenvalues, and vectors as rows


def _unpaired(rho: float, chirality: int, phi: Array, x: Array) -> Lemma:
    value = rho + phi
    return {"D_u": (value, x), "D_h": (chirality * value, x), "D_n": (value**2, x)}


def _paired(sign: Sign, rho: float, phi: Array, x: Array) -> Lemma:
    y = sign.kernel.chirality.part(sign.apply(x), -1)
    y /= row_norms(sign.comm, y)[:, None]
    branch = np.repeat([1, -1], len(phi))[:, None]
    phi, xs, ys = np.tile(phi, 2)[:, None], np.vstack([x, x]), np.vstack([y, y])
    sigma = np.sqrt(np.abs(1 - phi**2))
    modulus = branch * np.sqrt(1 + 2 * phi * rho + rho**2)
    return {
        "D_u": (rho + phi + 1j * branch * sigma, ys - 1j * branch * xs),
        "D_h": (modulus, (phi + rho + modulus) * xs + sigma * ys),
        "D_n": (modulus**2, np.vstack([x, y])),
    }


def _lemmas(sign: Sign, rho: float, blocks: list[BlockPairs]) -> Iterator[tuple[Lemma, Array]]:
    batch = max(1, BATCH_NUMBERS // sign.q.global_size)
    for block in blocks:
        for i in np.flatnonzero(block.unpaired):
            yield (
                _unpaired(rho, block.chirality, block.phis[[i]], block.vectors[[i]]),
                block.unconverged[[i]],
            )
        paired = np.flatnonzero(~block.unpaired) if block.chirality > 0 else np.empty(0, int)
        for start in range(0, len(paired), batch):
            chosen = paired[start : start + batch]
            lemma = _paired(sign, rho, block.phis[chosen], block.vectors[chosen])
            yield lemma, np.tile(block.unconverged[chosen], 2)


def lemma_pairs(sign: Sign, rho: float, blocks: list[BlockPairs], keep_vectors: bool) -> LemmaPairs:
    comm = sign.comm
    found: dict[str, list[tuple[Array, ...]]] = {name: [] for name in OPERATORS}
    unconverged: list[bool] = []
    with Progress(comm, "checking eigenpairs") as progress:
        for lemma, flags in _lemmas(sign, rho, blocks):
            unconverged.extend(flags)
            for name, (values, vectors) in lemma.items():
                vectors = vectors / row_norms(comm, vectors)[:, None]
                images = Overlap(sign, rho, OPERATORS[name]).apply(vectors)
                quotients = total(comm, (vectors.conj() * images).sum(axis=1))
                residuals = row_norms(comm, images - values.reshape(-1, 1) * vectors)
                quotients = quotients if name == "D_u" else quotients.real
                found[name].append((quotients, residuals, vectors)[: 3 if keep_vectors else 2])
            progress.update(len(unconverged) / (2 * len(blocks[0].phis)))
    pairs = {
        name: Eigenpairs(*map(np.concatenate, zip(*parts, strict=True)))
        for name, parts in found.items()
    }
    return LemmaPairs(pairs, np.array(unconverged))

"""Low modes of the overlap operator, learnt from the products that the solves make anyway.

Since sign(Q)^2 = 1, every product gives two eigenvectors u = z + s sign(Q) z of sign(Q), one for
each s = +1, -1. They need no stored image, for (1 + gamma5 sign(Q)) u = (1 + s gamma5) u is twice
a chiral half of u. So the low modes are the combinations within each s in which that half is
smallest, whatever the mass.

With those as the columns of Z, and the Hermitian D_h = rho gamma5 + sign(Q), any approximation y
of D_u^-1 r gets the Galerkin correction
    y += Z (Z^H D_h Z)^-1 Z^H (gamma5 r - D_h y),   where Z^H D_h = Z^H (rho gamma5 + s).
For a light quark the same step comes first too, with y = 0, or the preconditioner would spend its
effort on the low modes. All this is part of a preconditioner, so errors in Z cost speed and never
accuracy.
"""

from collections.abc import Hashable

import numpy as np

from petsc_overlap.costs.memory import RECYCLING_SPARE as SPARE
from petsc_overlap.kernel_spectrum.blocks import rotate
from petsc_overlap.operators.kernel import Kernel
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.ranks import on_root, total
from petsc_overlap.runtime.vectors import Array, common_norm, row_norms

SIGNS = np.array([1, -1])
# These are tuned with benchmarks/light.py. They decide the speed alone.
LARGEST_MODULUS = 0.9  # of the modes that are used; the preconditioner itself does well above it
ERROR_WEIGHT = 5  # a vector's error counts this many times towards its modulus
LEAST_GAIN = 1.07  # a batch of products that improves the space less starts or doubles a pause
DAMPING, DAMPING_RANGE = 1.5, (1e-3, 0.3)  # t over rho - 1, and the ends of t
ROUNDING, DEPENDENT = 1e-6, 1e-5  # in single precision: a vector's error, a least squared length
CHUNK = 2**14  # numbers whose products are summed in single precision


class RecycledSpace:
    """At most `size` vectors in single precision, half of each sign, and the newest products."""

    def __init__(self, q: Kernel, size: int) -> None:
        self._q, self.size, self._most = q, size, (size + 1) // 2
        self._state: Hashable = None
        self._count = 0

    def __len__(self) -> int:
        return 2 * self._count if self._state == self._q.state else 0

    def _start(self) -> None:
        slots = self._most + SPARE
        # For each half, indexed [s, slot].
        self._halves = [np.empty((2, slots, n), np.complex64) for n in self._q.chirality.sizes]
        self._gram = np.zeros((2, 2, slots, 2, slots), complex)  # [half, s, slot, s', slot']
        self._errors = np.zeros((2, slots, slots), complex)  # their covariance, for each s
        self._state, self._count, self._limit = self._q.state, 0, min(2 * SPARE, slots)
        self._modes: tuple[Array, Array] | None = None
        self._merit, self._pause, self._skipping = 0.0, 0, 0

    def record(self, x: Array, signs: Array, error: float) -> None:
        """Take in the rows of x and of sign(Q) x, whose joint `error` is relative to |x|."""
        with event("Recycling"):
            if self._state != self._q.state:
                self._start()
            lengths = row_norms(self._q.comm, x)
            for row, image, length in zip(x, signs, lengths, strict=True):
                if self._skipping:
                    self._skipping -= 1
                elif length:
                    self._add(row, image, length, error * common_norm(lengths) / length)

    def _add(self, z: Array, image: Array, length: float, error: float) -> None:
        slot = self._count
        count = self._count + 1
        new = [each[:, self._count] for each in self._halves]
        for half in 0, 1:
            own, other = (self._half(v[None], half, 1 / length)[0] for v in (z, image))
            np.add(own, other, out=new[half][0])
            np.subtract(own, other, out=new[half][1])
        local = [[_dots(self._halves[h][s, :count], new[h]) for s in (0, 1)] for h in (0, 1)]
        products = total(self._q.comm, local)  # [half, s, slot, s' of the new one]
        self._gram[:, :, :count, :, slot] = products
        self._gram[:, :, slot, :, :count] = products.conj().transpose(0, 3, 1, 2)
        self._errors[:, slot], self._errors[:, :, slot] = 0, 0
        self._errors[:, slot, slot] = max(error, ROUNDING) ** 2
        self._count, self._modes = count, None
        if count == self._limit:
            self._compress()

    def _ritz_pairs(self) -> list[tuple[Array, Array]]:
        """For each s the rising moduli, and the coefficients of orthonormal vectors as columns."""

        def pairs(s: int) -> tuple[Array, Array]:
            gram, errors = self._gram[:, s, :count, s, :count], self._errors[s, :count, :count]
            weights, axes = np.linalg.eigh(gram.sum(axis=0))
            basis = axes[:, weights > DEPENDENT] / np.sqrt(weights[weights > DEPENDENT])
            normal = 4 * gram[s] + ERROR_WEIGHT**2 * errors  # chirality +1 is half 0, as s = +1 is
            squares, axes = np.linalg.eigh(basis.conj().T @ normal @ basis)
            return np.sqrt(np.abs(squares)), basis @ axes

        count = self._count
        return on_root(self._q.comm, lambda: [pairs(0), pairs(1)])

    def _compress(self) -> None:
        """Keep the lowest vectors: those in use, and as many again that may yet improve them."""
        pairs, old = self._ritz_pairs(), self._count
        used = [min(int((moduli < LARGEST_MODULUS).sum()), self._most) for moduli, _ in pairs]
        count = min(self._most, max(2 * max(used), SPARE), *(len(moduli) for moduli, _ in pairs))
        mix = np.array([coefficients[:, :count] for _, coefficients in pairs])
        for s, half in np.ndindex(2, 2):
            rotate(self._halves[half][s, :old], mix[s])
        gram, adjoint = self._gram[:, :, :old, :, :old], mix.conj().swapaxes(1, 2)
        self._gram[:, :, :count, :, :count] = np.einsum(
            "sai,hsitj,tjb->hsatb", adjoint, gram, mix, optimize=True
        )
        self._errors[:, :count, :count] = adjoint @ self._errors[:, :old, :old] @ mix
        self._count, self._limit = count, min(max(count, SPARE), self._most) + SPARE
        units = np.eye(min(max(used), count))  # so `correct` reads only the vectors in use
        self._modes = _joined(units[:, : used[0]], units[:, : used[1]])
        self._pace(np.concatenate([moduli[:count] for moduli, _ in pairs]))

    def _pace(self, moduli: Array) -> None:
        """Recording costs time, so a space that has stopped improving takes ever fewer products."""
        merit = -np.log(np.clip(moduli / LARGEST_MODULUS, 1e-3, 1)).sum()
        has_improved = self._q.comm.bcast(merit > LEAST_GAIN * self._merit)
        self._pause = 0 if has_improved else max(2 * self._pause, SPARE)
        self._merit, self._skipping = merit, self._pause

    def remove_low_part(self, r: Array, rho: float) -> Array:
        """Take D_u y from the rows of r, for their Galerkin solution y, and return y's weights."""
        with event("Recycling"):
            weights = self._galerkin(r, None, rho)
            self._add_to(r, weights, -(rho + np.outer(SIGNS, SIGNS)))
            return weights

    def correct(self, r: Array, y: Array, rho: float, removed: Array | None = None) -> None:
        """Add the Galerkin correction to the rows of y, which approximate D_u^-1 r.

        If r is what `remove_low_part` has left, the part with the weights `removed` is added too.
        """
        with event("Recycling"):
            weights = self._galerkin(r, y, rho)
            self._add_to(y, weights if removed is None else weights + removed, np.ones((2, 2)))

    def _galerkin(self, r: Array, y: Array | None, rho: float) -> Array:
        """The weights [row, s, slot] of the correction to y, which is zero if not given."""
        if self._modes is None:
            pairs = self._ritz_pairs()
            self._modes = _joined(*(z[:, moduli < LARGEST_MODULUS] for moduli, z in pairs))
        if not self._modes[0].size:
            return np.zeros((len(r), 2, 0))
        count = len(self._modes[0]) // 2
        local = np.zeros((2, count, len(r)), complex)
        for half, chirality in enumerate(SIGNS):
            r_half, y_half = self._half(r, half), None if y is None else self._half(y, half)
            for s, sign in enumerate(SIGNS):
                shift = np.float32(rho + chirality * sign)
                tested = r_half if y_half is None else r_half - shift * y_half
                local[s] += chirality * _dots(self._halves[half][s, :count], tested)
        loads = total(self._q.comm, local).reshape(2 * count, -1)
        return (self._inverse(*self._modes, rho) @ loads).T.reshape(len(r), 2, count)

    def _add_to(self, x: Array, weights: Array, factors: Array) -> None:
        """Add the vectors with these weights to the rows of x, times factors[half, s]."""
        if not (count := weights.shape[2]):
            return
        for half in 0, 1:
            scaled = (weights * factors[half, :, None]).astype(np.complex64)
            step = scaled[:, 0] @ self._halves[half][0, :count]
            step += scaled[:, 1] @ self._halves[half][1, :count]
            self._q.chirality.add_to_half(x, half, step)

    def _half(self, rows: Array, half: int, factor: float = 1.0) -> Array:
        """One chiral half of each row, in single precision."""
        values = self._q.chirality.view(rows, half)
        single = np.empty(values.shape, np.complex64)
        return np.multiply(values, factor, out=single, casting="unsafe").reshape(len(rows), -1)

    def _inverse(self, z: Array, signs: Array, rho: float) -> Array:
        """z G^-1 z^H with G = Z^H D_h Z, damped, for the modes Z that have the coefficients z.

        A vector without its partner makes G nearly singular. So G^-1 becomes (G^2 + t R)^-1 G,
        where R = Z^H D_h^2 Z - G^2 measures how far Z is from an invariant space.
        """
        count = len(z) // 2
        upper, lower = z.conj().T @ self._gram[:, :, :count, :, :count].reshape(2, len(z), -1) @ z
        plus, minus = signs + rho, signs - rho  # D_h on the two halves of each mode
        projected = upper * plus + lower * minus
        projected = (projected + projected.conj().T) / 2
        normal = upper * np.outer(plus, plus) + lower * np.outer(minus, minus)
        damping = np.clip(DAMPING * (rho - 1), *DAMPING_RANGE)
        square = (1 - damping) * projected @ projected + damping * normal
        inverse = np.linalg.lstsq(square, projected, rcond=1e-14)[0]
        return self._q.comm.bcast(z @ inverse @ z.conj().T)


def _joined(plus: Array, minus: Array) -> tuple[Array, Array]:
    """The coefficients of both signs' modes as [s and slot, mode], and the sign s of each."""
    coefficients = np.block([[plus, 0 * minus], [0 * plus, minus]])
    return coefficients, np.repeat(SIGNS, [plus.shape[1], minus.shape[1]])


def _dots(vectors: Array, rows: Array) -> Array:
    """vectors[i]^H rows[j] on this rank, indexed [i, j]."""
    conjugates, result = rows.conj(), np.zeros((len(vectors), len(rows)), complex)
    for start in range(0, vectors.shape[1], CHUNK):
        part = vectors[:, start : start + CHUNK]
        for j, row in enumerate(conjugates):
            result[:, j] += part @ row[start : start + CHUNK]
    return result.conj()

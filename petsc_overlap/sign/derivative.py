"""The derivative of left^+ sign(Q) right, as a sum of terms l^+ dQ r.

Between eigenvectors, d sign(Q) is dQ times the divided difference of the sign. With the projected
modes v_i, the amplitudes a_i of a vector, and x_j = (Q^2 + sigma_j)^-1 times its rest, that gives
    omega_j (sigma_j x_j^+ dQ x_j - (Q x_j)^+ dQ (Q x_j))   for each pole,
    2 Re a_i y_i^+ dQ v_i,  y_i = (1 - s_i sign Q) (|lambda_i| + |Q|)^-1 rest,   for each mode,
    2 conj(a_i) a_k v_i^+ dQ v_k / (|lambda_i| + |lambda_k|)   for modes of opposite signs.
The function in y_i is smooth on the interval. A fit by the same poles makes y_i a sum of the x_j
and Q x_j, so the modes need no solves of their own. Such a fit has half the digits of Zolotarev's.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from petsc4py import PETSc

from petsc_overlap.operators.shell import context_of
from petsc_overlap.operators.wilson import Wilson
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_between
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.vectors import Array, in_natural_unit, norm
from petsc_overlap.sign.function import Sign, vector_rows
from petsc_overlap.sign.multishift import shifted_solutions
from petsc_overlap.sign.rational import RationalSign
from petsc_overlap.sign.zolotarev import Zolotarev

DEFAULT_TOLERANCE, FINEST_TOLERANCE = 1e-8, 1e-13
# Of the tolerance. The rational function's error oscillates, so its slope errs by more than it.
RATIONAL_SHARE, CG_SHARE, FIT_SHARE = 0.03, 0.1, 0.5
POINTS_PER_POLE = 12

Term = tuple[float, Array, Array]  # a weight, and the rows left and right, which may be one array
KernelDerivative = Callable[[Array, Array], Array]


@checked
def sign_derivative(
    sign: PETSc.Mat,
    left: PETSc.Vec,
    right: PETSc.Vec,
    *,
    tol: float = DEFAULT_TOLERANCE,
    kernel_derivative: KernelDerivative | None = None,
) -> Array:
    """Differentiate Re left^+ sign(Q) right with respect to the kernel's own links.

    The result G gives the change at U -> exp(e X) U as e times the sum of Re tr G^+ X. It takes one
    multishift solve if `left` is `right`, and else two. The call is collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat` for a Hermitian Q.
    left, right : PETSc.Vec
        The two vectors, which are held fixed.
    tol : float, optional
        About the error of G, relative to its norm. From about 1e-5 on, the work is in single
        precision. Default: 1e-8.
    kernel_derivative : callable, optional
        For a Q of your own: a function of two arrays l and r, whose rows are this rank's parts of
        some vectors. It returns the derivative of the sum over k of Re l[k]^+ Q r[k] with respect
        to your parameters, as an array of any shape. Default: that of a `wilson_mat`.

    Returns
    -------
    numpy.ndarray
        This rank's block of the traceless anti-Hermitian G, in the shape of ``gauge.links``; or
        what `kernel_derivative` makes of it.
    """
    context = context_of(sign, Sign, "sign_derivative needs a sign_mat")
    require_between("the derivative's tolerance", tol, FINEST_TOLERANCE, 1, or_equal=True)
    if kernel_derivative is None:
        if not isinstance(context.q, Wilson):
            raise InputError("sign_derivative needs a kernel_derivative for a Mat of your own")
        kernel_derivative = context.q.derivative
    x, _, left_unit = in_natural_unit(context.comm, vector_rows(context, left, "left"))
    y, _, right_unit = in_natural_unit(context.comm, vector_rows(context, right, "right"))
    term = 1.0, x, x if left == right else y
    return left_unit * right_unit * summed_derivative(context, [term], tol, kernel_derivative)


def summed_derivative(
    sign: Sign, terms: Iterable[Term], tolerance: float, of_kernel: KernelDerivative
) -> Array:
    """Of the sum of weight Re left^+ sign(Q) right. The terms share the work on the modes."""
    method, total = sign.rational("the derivative of sign(Q)"), np.zeros(())
    for left, right in _pairs(sign, method, terms, tolerance):
        with event("KernelDerivative"):
            total = total + of_kernel(left, right)
    return total / sign.q.unit


def _pairs(
    sign: Sign, method: RationalSign, terms: Iterable[Term], tolerance: float
) -> Iterator[tuple[Array, Array]]:
    modes = method.modes
    single = method.suits_single(tolerance)
    rational, fit = sign.comm.bcast(_poles_and_fit(method, tolerance))
    factors = np.concatenate([rational.weights * rational.shifts, -rational.weights])[:, None]
    opposite = np.outer(modes.values, modes.values) < 0
    mixing = 2 * opposite / np.add.outer(np.abs(modes.values), np.abs(modes.values))
    vectors = modes.single_vectors if single else modes.vectors
    partners = np.zeros_like(vectors)

    def solved(x: Array) -> tuple[Array, Array]:
        """The amplitudes, and as rows the x_j, the Q x_j, the rest and Q times it."""
        amplitudes, rest = modes.split(x)
        sensitivities = rational.sensitivities() * norm(sign.comm, rest) / (norm(sign.comm, x) or 1)
        with event("SignDerivative"):
            rows = shifted_solutions(
                sign.q, rational.shifts, sensitivities, rest, CG_SHARE * tolerance, single,
                sign.options.max_it, spare_rows=2,
            )  # fmt: skip
        if len(modes):
            rows[-2:] = rest[0], sign.q.apply(rest)[0]
        return amplitudes[0], rows

    for weight, left, right in terms:
        a, of_left = solved(left)
        b, of_right = (a, of_left) if right is left else solved(right)
        yield (weight * factors).astype(of_left.real.dtype) * of_left[:-2], of_right[:-2]
        if len(modes):
            sides = [(2 * a, of_left)] if right is left else [(a, of_right), (b, of_left)]
            for amplitudes, rows in sides:
                partners += (weight * amplitudes.conj()[:, None] * fit).astype(rows.dtype) @ rows
            partners += (weight * np.outer(b.conj(), a) * mixing).astype(vectors.dtype) @ vectors
    if len(modes):
        yield partners, vectors


def _poles_and_fit(method: RationalSign, tolerance: float) -> tuple[Zolotarev, Array]:
    """The fewest poles that serve, and for each mode the weights of the rows that give its y."""
    rational = method.covering(RATIONAL_SHARE * tolerance)
    moduli, signs = np.abs(method.modes.values), np.sign(method.modes.values)
    if not len(moduli):
        return rational, np.empty((0, 0))
    poles = len(rational.shifts)
    for count in range(poles, 3 * poles + 2):
        rational = rational.with_poles(count)
        turns = (1 - np.cos(np.linspace(0, np.pi, POINTS_PER_POLE * count))) / 2
        x = rational.low * (rational.high / rational.low) ** turns[:, None]
        basis = np.hstack([1 / (x**2 + rational.shifts), np.ones_like(x)])
        scales = np.append(rational.shifts + rational.low**2, 1.0)
        even, even_error = _fitted(basis * scales, 1 / (moduli + x), x)
        odd, odd_error = _fitted(x * basis * scales, 1 / (moduli + x), x)
        if even_error + odd_error < FIT_SHARE * tolerance:
            break
    even, odd = even * scales, -signs[:, None] * odd * scales
    return rational, np.hstack([even[:, :-1], odd[:, :-1], even[:, -1:], odd[:, -1:]])


def _fitted(basis: Array, targets: Array, x: Array) -> tuple[Array, float]:
    """The weights [target, column], and the largest error in units of 1 / x."""
    lengths = np.linalg.norm(x * basis, axis=0)
    weights = np.linalg.lstsq(x * basis / lengths, x * targets, rcond=1e-15)[0].T / lengths
    return weights, float(np.abs(x * (basis @ weights.T - targets)).max())

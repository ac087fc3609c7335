"""The sign function of a Q that may change: it sets up the method that suits Q, and applies it."""

import copy
import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from petsc_overlap.kernel_spectrum.eigenpairs import KernelEigenpairs
from petsc_overlap.lattice.regrouping import Regrouping
from petsc_overlap.operators.kernel import Kernel
from petsc_overlap.operators.shell import Shell
from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.errors import ConvergenceError, InputError, not_hermitian
from petsc_overlap.runtime.events import event
from petsc_overlap.runtime.ranks import largest
from petsc_overlap.runtime.vectors import Array, in_natural_unit, scalar_count
from petsc_overlap.sign.general import GeneralSign
from petsc_overlap.sign.mode_supply import ModeSupply
from petsc_overlap.sign.options import (
    DEFAULT_TOLERANCE,
    FINEST_TOLERANCE,
    LOOSEST_ROUNDING,
    SignOptions,
)
from petsc_overlap.sign.rational import RationalSign

Observer = Callable[[Array, Array, float], None]


class SignMethod(Protocol):
    """A way to apply sign(Q), which is set up for one state of Q."""

    @property
    def projected(self) -> int:
        """The number of modes of Q that are treated exactly."""

    @property
    def modes(self) -> KernelEigenpairs:
        """Those of them that are orthonormal."""

    def polynomial_range(self) -> tuple[float, float]:
        """The moduli on which a polynomial should follow the sign, to stand in for this method."""

    def apply(
        self, x: Array, x_norm: float, tolerance: float, checking: bool, allow_single: bool
    ) -> tuple[Array, float]:
        """sign(Q) x for a nonzero x, and its error relative to |x|."""

    def apply_adjoint(self, x: Array, x_norm: float, tolerance: float) -> tuple[Array, float]: ...

    def limitation(self) -> str:
        """What it is about Q that makes rounding errors large, if anything does."""

    def on(self, q: Kernel, groups: Regrouping) -> "SignMethod":
        """The same set-up, for the copy of Q on this rank's group."""

    def settings(self, tolerance: float) -> dict[str, object]: ...
    def describe(self, tolerance: float) -> list[str]: ...
    def release_memory(self) -> None: ...


class Sign(Shell):
    """The context of `sign_mat`. `tol` is the user's tolerance, if there is one."""

    def __init__(self, q: SquareOperator, options: SignOptions) -> None:
        options.require_valid(q.global_size)
        self.q, self.comm, self.size, self.dtype = q, q.comm, q.size, q.dtype
        self.options, self.tol, self.applications = options, options.tol, 0
        self._review()
        self.supply = ModeSupply(q, options)
        self._observer: Observer | None = None
        self._method: SignMethod | None = None
        self._state: Hashable = None

    def _review(self) -> None:
        self.options.review(self.q)
        self._reviewed_as, self._uses_mfn = self.hermitian, bool(self.options.mfn_names)

    @property
    def hermitian(self) -> bool:  # type: ignore[override]
        return self.q.hermitian

    @property
    def state(self) -> Hashable:
        return self.q.state

    @property
    def kernel(self) -> Kernel:
        if not isinstance(self.q, Kernel):
            raise InputError(
                "this needs the sign function of a kernel on a lattice, or with a chirality: that "
                "of a wilson_mat, or for your own matrix sign_mat(q, lattice=...) or "
                "sign_mat(q, chirality=...)"
            )
        return self.q

    @property
    def projected(self) -> int:
        return self.set_up().projected

    def set_up(self, signs: float = 0) -> SignMethod:
        """The method for the present Q. A new one has the modes that suit the work ahead."""
        signs, self.supply.signs_ahead = signs + self.supply.signs_ahead, 0
        if self._method is None or self._state != self.state:
            start = self._method.modes.combination() if self._method else None
            self._method = None  # its modes make room for the new ones
            if self.hermitian != self._reviewed_as:
                self._review()
            with event("SignSetUp"):
                if self.hermitian:
                    spectrum = self.supply.interval(signs, start)
                    self._method = RationalSign(self.q, self.options, spectrum)
                else:
                    self._method = GeneralSign(self.q, self.options, self._uses_mfn)
            self._state = self.state
        return self._method

    def rational(self, purpose: str = "Zolotarev's approximation") -> RationalSign:
        """The method, for a `purpose` that needs more of it than every method has."""
        if not (self.hermitian and isinstance(method := self.set_up(), RationalSign)):
            raise not_hermitian(purpose)
        return method

    def on(self, groups: Regrouping) -> "Sign":
        """The same function, with its set-up, on this rank's group."""
        method, twin, q = self.set_up(), copy.copy(self), self.kernel.on(groups)
        twin.q, twin.comm, twin.size, twin.applications = q, q.comm, q.size, 0
        twin.supply = ModeSupply(q, replace(self.options, modes_file=None))
        twin._method, twin._state, twin._observer = method.on(q, groups), q.state, None
        return twin

    def with_default_tolerance(self, tolerance: float) -> "Sign":
        """A view of this function in which `tolerance` stands in where the user chose none."""
        view = copy.copy(self)
        view.tol = self.tol or tolerance
        return view

    @contextmanager
    def observed_by(self, observer: Observer | None) -> Iterator[None]:
        """Within the block, `observer` sees the input, the result and the error of each product."""
        before, self._observer = self._observer, observer
        try:
            yield
        finally:
            self._observer = before

    def apply(
        self,
        x: Array,
        tolerance: float | None = None,
        *,
        checking: bool = False,
        allow_single: bool = False,
    ) -> Array:
        """sign(Q) x. With no tolerance named, a product that rounding spoils is refused."""
        result, error = self.apply_with_bound(
            x, tolerance, checking=checking, allow_single=allow_single
        )
        if tolerance is None and self.hermitian:
            self.rational().require_reached(self.tol or DEFAULT_TOLERANCE, error, LOOSEST_ROUNDING)
        return result

    def apply_adjoint(self, x: Array) -> Array:
        if self.hermitian:
            return self.apply(x)
        method, tolerance = self.set_up(), self.tol or DEFAULT_TOLERANCE
        return self._scaled(x, lambda y, length: method.apply_adjoint(y, length, tolerance))[0]

    def apply_with_bound(
        self,
        x: Array,
        tolerance: float | None = None,
        *,
        checking: bool = False,
        allow_single: bool = False,
    ) -> tuple[Array, float]:
        """sign(Q) x, and a bound on its error relative to |x|; an estimate if Q is not Hermitian.

        A `checking` product does not rely on the user's poles, interval or MFN.
        """
        method = self.set_up()
        aim = max(tolerance or self.tol or DEFAULT_TOLERANCE, FINEST_TOLERANCE)

        def observed(y: Array, length: float) -> tuple[Array, float]:
            result, error = method.apply(y, length, aim, checking, allow_single)
            if self._observer:
                self._observer(y, result, error)
            return result, error

        return self._scaled(x, observed)

    def _scaled(
        self, x: Array, product: Callable[[Array, float], tuple[Array, float]]
    ) -> tuple[Array, float]:
        self.applications += len(x)
        x, x_norm, unit = in_natural_unit(self.comm, x)
        if not math.isfinite(x_norm):
            raise ConvergenceError("the sign function was applied to a vector with a NaN")
        if not x_norm:
            return 0 * x, 0.0
        result, error = product(x, x_norm)
        return result if unit == 1 else unit * result, error

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if mat.isHermitianKnown()[1] != self.hermitian:  # since Q has changed
            mat.setOption(PETSc.Mat.Option.HERMITIAN, self.hermitian)
        self.rows(y, write=True)[:] = self.apply(self.rows(x), allow_single=not self.hermitian)

    def settings(self, automatic_tolerance: float = DEFAULT_TOLERANCE) -> dict[str, object]:
        """The values in use, by their options' names."""
        tolerance, method = self.tol or automatic_tolerance, self.set_up()
        return {
            "sign_tol": tolerance,
            **method.settings(tolerance),
            "sign_deflate": method.projected,
        }

    def release_memory(self) -> None:
        """Drop the work spaces. A check's is several times as large as the next product needs."""
        if self._method:
            self._method.release_memory()

    def describe(self) -> list[str]:
        if self.hermitian:
            title = "sign(Q), by Zolotarev's approximation and multishift CG"
        else:
            name = "SLEPc's MFN" if self._uses_mfn else "Arnoldi's method on a polynomial of Q"
            title = f"sign(Q) of a non-Hermitian Q, by {name}"
        if self._method is None or self._state != self.state:
            return [title, "not set up yet"]
        return [title, *self._method.describe(self.tol or DEFAULT_TOLERANCE)]


def vector_rows(sign: Sign, vec: PETSc.Vec, name: str) -> Array:
    """The entries of a user's Vec, once they are known to be a finite spinor field."""
    expected = scalar_count(sign.q.global_size, sign.dtype)
    fits = (
        isinstance(vec, PETSc.Vec)
        and vec
        and vec.getSizes() == (scalar_count(sign.size, sign.dtype), expected)
    )
    if not all(sign.comm.allgather(bool(fits))):
        raise InputError(f"{name} must be a spinor Vec of this operator, of size {expected}")
    rows = sign.rows(vec)
    if not math.isfinite(largest(sign.comm, np.abs(rows).max(initial=0))):
        raise InputError(f"{name} holds a NaN or an infinity")
    return rows

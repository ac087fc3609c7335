"""The overlap operator in its three forms.

D_u = rho + gamma5 sign(Q) is shifted unitary, D_h = gamma5 D_u is Hermitian and indefinite, and
D_n = D_u^H D_u = rho^2 + 1 + rho (gamma5 sign(Q) + sign(Q) gamma5) commutes with gamma5.
If Q is not Hermitian, D_u is not shifted unitary, and its adjoint takes that of sign(Q).
"""

from collections.abc import Callable, Hashable

from petsc4py import PETSc

from petsc_overlap.operators.shell import Shell, context_of
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import not_hermitian, require_between, require_choice
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.sign.function import Sign

SignFunction = Callable[[Array], Array]

LARGEST_RHO = 1e12
FORMS = {
    "unitary": "D_u = rho + gamma5 sign(Q)",
    "adjoint": "D_u^H = rho + sign(Q) gamma5",
    "hermitian": "D_h = rho gamma5 + sign(Q)",
    "normal": "D_n = D_u^H D_u",
}


@checked
def overlap_mat(sign: PETSc.Mat, rho: float = 1.06, form: str = "unitary") -> PETSc.Mat:
    """Create the overlap operator as a shell Mat, for a KSP or an EPS of your own.

    The call is collective.

    Parameters
    ----------
    sign : PETSc.Mat
        The result of `sign_mat` for a kernel, with a lattice or a chirality.
    rho : float, optional
        The mass parameter rho = (1 + mu) / (1 - mu) >= 1 of D_u = rho + gamma5 sign(Q).
        Default: 1.06.
    form : {"unitary", "adjoint", "hermitian", "normal"}, optional
        The shifted unitary D_u, its adjoint, the Hermitian D_h = gamma5 D_u, or D_n = D_u^H D_u.
        D_n applies the sign function once to a chiral vector, and twice to any other.
        If the kernel is not Hermitian, D_u is not shifted unitary and D_h is refused.
        Default: "unitary".

    Returns
    -------
    PETSc.Mat
        The operator, which acts on the same Vecs as `sign`.
    """
    return Overlap(kernel_sign(sign), rho, form).as_mat()


def kernel_sign(mat: PETSc.Mat, purpose: str = "", reason: str = "") -> Sign:
    """The context of a `sign_mat` whose operator is a kernel, and Hermitian if for a `purpose`."""
    sign = context_of(mat, Sign, "the overlap operator needs a sign_mat")
    if not sign.kernel.hermitian and purpose:
        raise not_hermitian(purpose, reason)
    return sign


class Overlap(Shell):
    """The context of `overlap_mat`. A solver may swap in a `sign_function` of its own accuracy."""

    def __init__(
        self,
        sign: Sign,
        rho: float,
        form: str = "unitary",
        sign_function: SignFunction | None = None,
        use_chirality: bool = True,
    ) -> None:
        require_choice("the form of the overlap operator", form, FORMS)
        if form == "hermitian" and not sign.hermitian:
            raise not_hermitian("the Hermitian form D_h")
        self.sign, self.rho, self.form = sign, rho, form
        self.sign_function: SignFunction = sign_function or sign.apply
        self.comm, self.size = sign.comm, sign.size
        self.hermitian = form in ("hermitian", "normal")
        self._use_chirality = use_chirality

    @property
    def state(self) -> Hashable:
        return self.sign.state, self.rho

    @property
    def rho(self) -> float:
        return self._rho

    @rho.setter
    def rho(self, value: float) -> None:
        require_between("rho", value, 1, LARGEST_RHO, or_equal=True)
        self._rho = float(value)

    def apply(self, x: Array) -> Array:
        return self._apply(self.form, x)

    def apply_adjoint(self, x: Array) -> Array:
        swapped = {"unitary": "adjoint", "adjoint": "unitary"}
        return self._apply(swapped.get(self.form, self.form), x)

    def _apply(self, form: str, x: Array) -> Array:
        sign, rho, chirality = self.sign_function, self.rho, self.sign.kernel.chirality
        gamma5 = chirality.gamma5
        if form == "unitary":
            result = chirality.flip(sign(x))  # in place, since the memory peaks here
            result += rho * x
            return result
        if not self.sign.hermitian:
            if form == "hermitian":  # since Q has changed
                raise not_hermitian("the Hermitian form D_h")
            y = self._apply("unitary", x) if form == "normal" else x
            return rho * y + self.sign.apply_adjoint(gamma5(y))
        if form == "adjoint":
            return rho * x + sign(gamma5(x))
        if form == "hermitian":
            return rho * gamma5(x) + sign(x)
        occupied = chirality.occupied(x)
        if self._use_chirality and not occupied.all(axis=1).any():
            return (rho**2 + 1) * x + 2 * rho * chirality.diagonal_blocks(sign(x), occupied)
        return (rho**2 + 1) * x + rho * (gamma5(sign(x)) + sign(gamma5(x)))

    def describe(self) -> list[str]:
        own = f"the overlap operator {FORMS[self.form]}"
        return [own, f"rho {self.rho:g}", *self.sign.describe(), *self.sign.q.describe()]

"""The kernel of the overlap operator: all that the layers above need to know of it."""

from collections.abc import Hashable, Sequence
from typing import Any, Protocol

from petsc4py import PETSc

from petsc_overlap.lattice.boundary import Boundary, boundary_name, phases_of
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Extent, Lattice
from petsc_overlap.lattice.noise import gaussian
from petsc_overlap.lattice.regrouping import Regrouping
from petsc_overlap.operators.chirality import Chirality
from petsc_overlap.operators.masses import mu_from_rho, rho_as_given
from petsc_overlap.operators.shell import Shell
from petsc_overlap.operators.square import Packing, SquareOperator
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.stencil.stencil import NO_TERM, Term

NO_FIELD = {"smearing": None, "gauge_fingerprint": None, "gauge_ancestors": ()}


class Hopping(Packing, Protocol):
    """A kernel's hopping term on packed fields, with the methods of the compiled `Stencil`.

    It is normalised like Wilson's D_W, so that 1 - kappa D_W is critical near kappa = 1/8.
    It includes any clover term.
    """

    @property
    def has_parity(self) -> bool: ...
    def work_fields(self, columns: int) -> list[Array]: ...
    def range_factor(self, spinors: Array) -> float: ...
    def pack_half(self, out: Array, halves: Array, half: int, scale: float = 1.0) -> None: ...
    def unpack_half(self, out: Array, field: Array, half: int, scale: float = 1.0) -> None: ...
    def mix(
        self, out: Array, factors: tuple[float, float], field: Array, x: Term = NO_TERM
    ) -> None: ...
    def hop(
        self,
        out: Array,
        field: Array,
        diagonal: tuple[float, float],
        hopping: tuple[float, float],
        x: Term = NO_TERM,
        *,
        parity: int | None = None,
    ) -> float: ...


class Kernel(SquareOperator):
    """An operator Q = gamma5 M with its gamma5. It is usually Hermitian, and on a lattice.

    What must also serve a kernel without a `lattice` takes its sizes from `extent`.
    `gauge` and `bc` are None where the user has not stated them. A kernel that `can_regroup`
    copies itself with `on`, and in one that `is_even_odd`, M - 1 only joins even to odd sites.
    """

    chirality: Chirality
    extent: Extent
    gauge: GaugeField | None
    bc: Boundary | None
    can_regroup = is_even_odd = False

    @property
    def lattice(self) -> Lattice:
        if not isinstance(self.extent, Lattice):
            raise InputError(
                "this needs a kernel on a four-dimensional lattice, as from wilson_mat or from "
                "sign_mat(q, lattice=...); this one has only a chirality"
            )
        return self.extent

    def identity(self) -> dict[str, Any]:
        """What a stored result must share with this operator. Collective."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """The keys that describe the operator in a report. Collective."""
        gauge, bc = self.gauge, self.bc
        if not isinstance(self.extent, Lattice):
            return {"kernel_order": self.global_size, **NO_FIELD}
        return {
            "lattice_dims": self.lattice.dims,
            "lattice_ranks": self.lattice.rank_grid,
            "lattice_bc": bc and boundary_name(bc),
            "lattice_phases": bc and phases_of(bc),
            **(gauge.settings() if gauge else NO_FIELD),
        }

    def mass_settings(self, rho: float, mu: float | None = None) -> dict[str, Any]:
        """The keys that describe a quark mass in a report."""
        return {"overlap_rho": rho, "overlap_mu": mu_from_rho(rho) if mu is None else mu}

    def mass_list_settings(self, mus: Sequence[float]) -> dict[str, Any]:
        each = [self.mass_settings(rho_as_given(mu), mu) for mu in mus]
        return {name: [settings[name] for settings in each] for name in each[0]}

    def open_slices(self) -> tuple[tuple[int, ...], ...]:
        """For each direction, the slices that are not joined to the next. Collective."""
        raise NotImplementedError

    def on(self, groups: Regrouping) -> "Kernel":
        """The same operator on this rank's group. Collective over all groups."""
        raise NotImplementedError

    def packing(self, single: bool) -> Hopping:
        raise NotImplementedError

    def fastest_packing(self) -> Hopping:
        """The storage for preconditioners, which need only three digits."""
        return self.packing(single=True)

    def assembled(self, kappa: float) -> PETSc.Mat:
        """1 - kappa times the hopping term, with stored entries. Collective."""
        raise NotImplementedError

    @property
    def block_width(self) -> int:
        """The number of right-hand sides to which the operator is best applied at once."""
        return 1

    def batches(self, rows: Array) -> list[Array]:
        """Views of `rows`, that many at a time."""
        step = self.block_width
        return [rows[start : start + step] for start in range(0, len(rows), step)]

    def random(self, *key: int | str) -> Array:
        return gaussian(key, self.lattice.global_sites, 12).reshape(1, -1)


class DiracForm(Shell):
    """M = gamma5 Q, whose adjoint is Q^H gamma5."""

    hermitian = False

    def __init__(self, q: Kernel) -> None:
        self.q, self.comm, self.size = q, q.comm, q.size

    @property
    def state(self) -> Hashable:
        return self.q.state

    def apply(self, x: Array) -> Array:
        return self.q.chirality.flip(self.q.apply(x))

    def apply_adjoint(self, x: Array) -> Array:
        return self.q.apply_adjoint(self.q.chirality.gamma5(x))

    def describe(self) -> list[str]:
        return ["the kernel's Dirac form M = gamma5 Q", *self.q.describe()[1:]]

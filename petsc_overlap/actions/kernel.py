"""The kernel Q as a function of the links, and what its actions share on the present field."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_overlap.actions.action import set_links
from petsc_overlap.gluonic.link_maps import LinkMap, MappedLinks
from petsc_overlap.lattice.boundary import Boundary, phases_of
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.operators.masses import kappa_from_wilson_mass, require_csw
from petsc_overlap.operators.shell import python_context
from petsc_overlap.operators.wilson import Wilson, wilson_mat
from petsc_overlap.operators.wilson_derivative import wilson_derivative
from petsc_overlap.overlap.operator import kernel_sign
from petsc_overlap.overlap_eigenpairs.index import index_of
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.sign.options import MAX_IT, SignOptions
from petsc_overlap.sign.sign_mat import sign_mat


@checked
class DiracKernel:
    """The base class of a Hermitian kernel Q that follows the links of a Markov chain.

    Subclass it for a kernel of your own, and define `matrix` and `derivative`. Actions that are
    given the same object share its smearing, its sign function and its index.

    Parameters
    ----------
    links : Stout or HEX, optional
        The smearing of the links that Q sees. Default: none.
    deflate : int, optional
        The number of low modes of Q to project out. Default: on each field, the number that
        minimises the estimated cost.
    max_it : int, optional
        The iteration limit of each solve with Q^2. Default: 100000.
    """

    @checked
    def __init__(
        self, links: LinkMap | None = None, deflate: int | None = None, max_it: int = MAX_IT
    ) -> None:
        SignOptions(deflate=deflate, max_it=max_it).require_valid(2**62)
        self.links, self.deflate, self.max_it = links, deflate, max_it
        self.keeps_index = False  # a TopologyFixing sets it, and a chain without that clears it
        self._held: KernelOnField | None = None

    @checked
    def matrix(self, gauge: GaugeField) -> PETSc.Mat:
        """Build Q. It is called for each new field, unless it returns a `wilson_mat`.

        Parameters
        ----------
        gauge : GaugeField
            The links, after any smearing.

        Returns
        -------
        PETSc.Mat
            Q = gamma5 M on the spinor Vecs of the lattice.
        """
        raise InputError(f"{type(self).__name__} must define the method matrix(self, gauge)")

    @checked
    def derivative(self, gauge: GaugeField, left: Array, right: Array) -> Array:
        """Differentiate the sum over k of Re left[k]^+ Q right[k].

        Parameters
        ----------
        gauge : GaugeField
            The links, after any smearing.
        left, right : numpy.ndarray
            This rank's entries of some spinors, as rows, in double or single precision.

        Returns
        -------
        numpy.ndarray
            The traceless anti-Hermitian G, in the shape of ``gauge.links``. At U -> exp(e X) U the
            sum changes by e times the sum of Re tr G^+ X.
        """
        raise InputError(f"{type(self).__name__} must define the method derivative")

    def physics(self) -> dict[str, Any]:
        """Give the parameters that define Q, so that a chain can refuse other ones.

        Returns
        -------
        dict
            Numbers, strings and lists of them, by their names.
        """
        return {"kernel": type(self).__name__, "smearing": self.links and repr(self.links)}

    def on(self, gauge: GaugeField) -> "KernelOnField":
        held = self._held
        if held is None or held.thin is not gauge:
            self._held = None  # before its successor is allocated
            held = self._held = KernelOnField(self, gauge)
        elif held.version != gauge.version:
            held.follow()
        return held

    def forget(self) -> None:
        """Drop all set-ups, so that a trajectory goes the same way after a restart."""
        self._held = None


@checked
class WilsonKernel(DiracKernel):
    """The Wilson kernel Q of the quarks in a Markov chain. The methods are those of `DiracKernel`.

    Parameters
    ----------
    mass : float, optional
        The bare Wilson mass, between -2 and 0. Default: -1.5, for which kappa is 0.2.
    bc : str or sequence of four float, optional
        The fermions' boundary condition, as `wilson_mat` takes it. Default: "periodic".
    links : Stout or HEX, optional
        The smearing of the links that Q sees. Default: none.
    csw : float, optional
        The coefficient of the clover term. Default: 0.
    simd : str, optional
        The instruction set of the stencil, as `wilson_mat` takes it. Default: "auto".
    deflate : int, optional
        The number of low modes of Q to project out. Default: on each field, the number that
        minimises the estimated cost.
    max_it : int, optional
        The iteration limit of each solve with Q^2. Default: 100000.
    """

    @checked
    def __init__(
        self,
        mass: float = -1.5,
        bc: Boundary = "periodic",
        links: LinkMap | None = None,
        *,
        csw: float = 0.0,
        simd: str = "auto",
        deflate: int | None = None,
        max_it: int = MAX_IT,
    ) -> None:
        super().__init__(links, deflate, max_it)
        require_csw(csw)
        self.kappa, self.bc, self.csw = kappa_from_wilson_mass(mass), phases_of(bc), float(csw)
        self._simd = simd

    def matrix(self, gauge: GaugeField) -> PETSc.Mat:
        return wilson_mat(gauge, self.kappa, csw=self.csw, bc=self.bc, simd=self._simd)

    def derivative(self, gauge: GaugeField, left: Array, right: Array) -> Array:
        return wilson_derivative(gauge, self.bc, self.kappa, self.csw, left, right)

    def physics(self) -> dict[str, Any]:
        own = {"wilson_kappa": self.kappa, "wilson_csw": self.csw, "lattice_phases": self.bc}
        return super().physics() | own


class KernelOnField:
    """Q and its sign function on the `thin` links, as they were at their `version`."""

    def __init__(self, kernel: DiracKernel, thin: GaugeField) -> None:
        self._kernel, self.thin = kernel, thin
        self.smeared = GaugeField(thin.lattice) if kernel.links else thin
        self._smear()
        self._build()

    def _smear(self) -> None:
        self.version: Hashable = self.thin.version
        self._mapped: MappedLinks | None = None
        if self._kernel.links:
            self._mapped = self._kernel.links.forward(self.thin)
            set_links(self.smeared, self._mapped.gauge.links)

    def _build(self) -> None:
        kernel, q = self._kernel, self._kernel.matrix(self.smeared)
        self._follows = isinstance(own := python_context(q), Wilson) and own.gauge is self.smeared
        where: dict[str, Any] = {} if self._follows else {"lattice": self.thin.lattice}
        self.sign_mat = sign_mat(q, deflate=kernel.deflate, max_it=kernel.max_it, **where)
        self.sign = kernel_sign(self.sign_mat, "a Markov chain", "for which the weight is real")

    def follow(self) -> None:
        vars(self).pop("index", None)
        self._smear()
        if not self._follows:
            self._build()

    @cached_property
    def index(self) -> int:
        return index_of(self.sign)

    def least_modulus(self) -> float:
        """About the least modulus of an eigenvalue of Q."""
        method = self.sign.rational()
        least = np.abs(method.modes.values).min(initial=method.spectrum.reach[0])
        return float(self.sign.q.unit * least)

    def derivative(self, left: Array, right: Array) -> Array:
        return self._kernel.derivative(self.smeared, left, right)

    def pull_back(self, gradient: Array) -> Array:
        return self._mapped.pull_back(gradient) if self._mapped else gradient

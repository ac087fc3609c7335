"""The gauge field: each rank's links, and what is measured on them."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from petsc_overlap.lattice import su3
from petsc_overlap.lattice.geometry import Lattice, format_dims
from petsc_overlap.lattice.noise import fingerprint
from petsc_overlap.lattice.signature import Signature, signature
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, require_instance
from petsc_overlap.runtime.memory import require_memory
from petsc_overlap.runtime.ranks import largest, total
from petsc_overlap.runtime.results import plain
from petsc_overlap.runtime.vectors import Array

BYTES_PER_SITE = 4 * 9 * 16


class GaugeField:
    """A gauge field U_mu(x), whose links start as unit matrices.

    The links never hold the fermions' boundary sign, which the Wilson operator applies. Read them
    from `links`, and change them with `edit`. Creating a field is collective.

    Parameters
    ----------
    lattice : Lattice
        The lattice, and its distribution over the ranks.

    Attributes
    ----------
    lattice : Lattice
        The lattice of the field.
    smearing : str or None
        A description of how the links were smeared, or None if they were not.
    """

    @checked
    def __init__(self, lattice: Lattice) -> None:
        require_instance("the lattice", lattice, Lattice)
        purpose = f"a {format_dims(lattice.dims)} gauge field"
        require_memory(lattice.comm, 1.2 * BYTES_PER_SITE * lattice.local_volume, purpose)
        self._adopt(lattice, lattice.shifts.storage(4, 3, 3))
        self._storage[...] = np.eye(3)

    def _adopt(self, lattice: Lattice, storage: Array) -> None:
        self.lattice, self._storage = lattice, storage
        self.version = 0
        self.smearing: str | None = None
        self._thin: tuple[GaugeField, int] | None = None
        self._ancestors: tuple[tuple[str, Signature], ...] = ()
        # Each is computed when it is first asked for, and kept with the version that it is of.
        self._hashed: tuple[int, str] | None = None
        self._signed: tuple[int, Signature] | None = None

    @property
    def links(self) -> Array:
        """This rank's links, as a read-only array of shape (local sites, 4, 3, 3).

        The second axis is the direction mu = x, y, z, t.
        """
        view = self._storage[: self.lattice.local_volume]
        view.flags.writeable = False
        return view

    @contextmanager
    def edit(self) -> Iterator[Array]:
        """Open the links for writing, as in ``with gauge.edit() as links``.

        Operators that were built on the field follow the change, and any record of a smearing is
        dropped. The call is collective.

        Yields
        ------
        numpy.ndarray
            This rank's links, of shape (local sites, 4, 3, 3).
        """
        view = self._storage[: self.lattice.local_volume]
        self.version += 1
        self.smearing, self._thin, self._ancestors = None, None, ()
        try:
            yield view
        finally:
            view.flags.writeable = False
            self.version += 1  # again, in case an operator was applied inside the block
        self.lattice.shifts.refresh(self._storage)

    @classmethod
    def of(cls, lattice: Lattice, links: Array) -> "GaugeField":
        """A field with a copy of the first rows of `links`."""
        gauge = cls(lattice)
        with gauge.edit() as own:
            own[:] = links[: lattice.local_volume]
        return gauge

    @classmethod
    def around(cls, lattice: Lattice, with_ghosts: Array) -> "GaugeField":
        """A field that takes over this array, whose ghost rows are filled. Nothing is copied."""
        gauge = cls.__new__(cls)
        gauge._adopt(lattice, with_ghosts)
        return gauge

    def copy(self) -> "GaugeField":
        """Make an independent field with the same links.

        The copy keeps the record of any smearing, with unsmeared links of its own. So stored work
        for this field serves the copy too, until one of them is edited. The call is collective.

        Returns
        -------
        GaugeField
            The new field, on the same lattice.
        """
        twin = GaugeField.of(self.lattice, self.links)
        twin.smearing, twin._thin, twin._ancestors = self.smearing, self._thin, self._ancestors
        if self._thin and self._thin[0].version == self._thin[1]:
            thin = self.unsmeared.copy()
            twin._thin = thin, thin.version
        return twin

    @checked
    def remember(self, before: "GaugeField", smearing: str) -> None:
        """Record that these links come from a smearing of your own.

        This sets `smearing` and `unsmeared`. Call it after the last `edit`. The call is collective.

        Parameters
        ----------
        before : GaugeField
            The field from which these links were smeared.
        smearing : str
            A description of the smearing.
        """
        require_instance("the field before the smearing", before, GaugeField)
        self._ancestors = tuple(zip(before.lineage(), before.signatures(), strict=True))
        self.smearing = ", then ".join(filter(None, (before.smearing, smearing)))
        self._thin = before._thin or (before, before.version)

    @property
    def unsmeared(self) -> "GaugeField":
        """The field before any smearing, which is the field itself if it was not smeared."""
        thin, version = self._thin or (self, self.version)
        if thin.version != version:
            raise InputError("the unsmeared links were edited after they were smeared")
        return thin

    def transformed(self, rotation: Array) -> "GaugeField":
        """The field g(x) U_mu(x) g(x + mu)^H, for this rank's g of shape (local sites, 3, 3).

        The unsmeared links are transformed too, so that the two stay in one gauge.
        """
        result = GaugeField(self.lattice)
        with result.edit() as links:
            for mu in range(4):
                left = su3.multiply(rotation, self.links[:, mu])
                ahead = self.lattice.shifts.moved(rotation, mu, 1)
                links[:, mu] = su3.multiply(left, ahead, adjoint_b=True)
        if self._thin and self._thin[0].version == self._thin[1]:
            result.remember(self.unsmeared.transformed(rotation), self.smearing or "")
        else:
            result.smearing, result._thin = self.smearing, self._thin
        return result

    @property
    def with_ghosts(self) -> Array:
        """The links, followed by those of the sites that `Shifts` numbers. Not to be kept."""
        return self._storage

    def links_behind(self, sites: Array, mu: int) -> Array:
        """U_mu(x - mu) at the local `sites`."""
        return self._storage[self.lattice.shifts.shifted(sites, (mu, -1)), mu]

    @checked
    def plaquette(self, spatial: bool = False) -> float:
        """Measure the mean plaquette.

        The call is collective.

        Parameters
        ----------
        spatial : bool, optional
            Whether to average over the spatial planes only. Default: False.

        Returns
        -------
        float
            The mean of Re tr U_P / 3, which is 1 for unit links.
        """
        u, local = self._storage, 0.0
        planes = list(itertools.combinations(range(4 - spatial), 2))
        for sites in self.lattice.chunks():
            ahead = [self.lattice.shifts.shifted(sites, (mu, 1)) for mu in range(4)]
            for mu, nu in planes:
                one_way = su3.multiply(u[sites, mu], u[ahead[mu], nu])
                other_way = su3.multiply(u[sites, nu], u[ahead[nu], mu])
                local += float(np.vdot(other_way, one_way).real)
        return float(total(self.lattice.comm, local)) / (3 * len(planes) * self.lattice.volume)

    def link_trace(self) -> float:
        """Measure the mean trace of the links.

        The call is collective.

        Returns
        -------
        float
            The mean of Re tr U / 3.
        """
        local = np.einsum("smii->", self.links).real
        return float(total(self.lattice.comm, local)) / (12 * self.lattice.volume)

    def unitarity_defect(self) -> float:
        """Measure how far the links are from unitary.

        The call is collective.

        Returns
        -------
        float
            The largest modulus of an entry of U U^H - 1. The zero links of an open boundary do not
            count.
        """
        defects = []
        for sites in self.lattice.chunks():
            links = self.links[sites]
            defects.append((su3.unitarity_defect(links) * links.any(axis=(-1, -2))).max())
        return largest(self.lattice.comm, np.max(defects))

    def open_slices(self) -> tuple[tuple[int, ...], ...]:
        """For each direction mu, the slices from which all links U_mu are zero. Collective."""
        lattice, found = self.lattice, []
        linked = self.links.any(axis=(2, 3))
        for mu, coordinates in enumerate(lattice.coordinates()):
            counts = np.bincount(coordinates[linked[:, mu]], minlength=lattice.dims[mu])
            found.append(tuple(np.flatnonzero(total(lattice.comm, counts) == 0).tolist()))
        return tuple(found)

    def open_slice(self) -> int | None:
        """The first time slice whose time links are all zero, if the boundary is open."""
        return next(iter(self.open_slices()[3]), None)

    def fingerprint(self) -> str:
        """Compute a hash of every bit of the links.

        It does not depend on the number of ranks. The call is collective.

        Returns
        -------
        str
            Sixteen hexadecimal digits, which reports give as ``gauge_fingerprint``.
        """
        if self._hashed is None or self._hashed[0] != self.version:
            self._hashed = self.version, fingerprint(self.lattice, self.links)
        return self._hashed[1]

    def lineage(self) -> tuple[str, ...]:
        """The fingerprint, and then those of the fields that this one was smeared from."""
        return self.fingerprint(), *(known for known, _ in self._ancestors)

    def signatures(self) -> list[Signature]:
        """For each field of the lineage, numbers that survive another CPU's rounding."""
        if self._signed is None or self._signed[0] != self.version:
            self._signed = self.version, signature(self.lattice, self.links)
        return [self._signed[1], *(signed for _, signed in self._ancestors)]

    def settings(self) -> dict[str, Any]:
        """The keys that name the field in a report. Collective."""
        return {
            "lattice_dims": self.lattice.dims,
            "smearing": self.smearing,
            "gauge_fingerprint": self.fingerprint(),
            "gauge_ancestors": self.lineage()[1:],
        }

    def identity(self) -> dict[str, Any]:
        """The keys by which a stored file is known to be for this field. Collective."""
        own, *ancestors = self.signatures()
        signatures = {"gauge_signature": own, "gauge_ancestor_signatures": ancestors}
        return plain(self.settings()) | signatures

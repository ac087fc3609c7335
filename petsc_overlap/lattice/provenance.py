"""The gauge field that a result belongs to, and the comparison with any other field.

A field is known by a hash of its links, and by the hashes of the fields that it was smeared from.
Two fields that share one of these are the same configuration in the same gauge. So are two that
share a signature, which unlike a hash survives the rounding of another CPU.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.signature import NEAR, Signature, are_close
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import total

# One step of any usual smearing leaves a correlation above 0.8, and halves 1 - plaquette.
LEAST_CORRELATION, LEAST_SMOOTHING = 0.5, 0.1
GAUGE_FIXED_TRACE = 0.6  # Coulomb gauge gives above 0.8 at any usual coupling


@dataclass(frozen=True)
class Provenance:
    """`hashes` are those of the field, and of others that are known to be related to it.

    `field` is None for a result that was read from a file. `complete` is False if nothing records
    the links, or those from which they were smeared. For a file without `signatures`, `verify`
    tests whether its solutions belong to some unsmeared links.
    """

    hashes: frozenset[str]
    field: GaugeField | None = None
    fingerprint: str | None = None
    complete: bool = True
    signatures: tuple[Signature, ...] = ()
    verify: Callable[[GaugeField], bool] | None = None

    @classmethod
    def of(cls, gauge: GaugeField | None) -> "Provenance":
        if gauge is None:
            return cls(frozenset(), complete=False)
        hashes, signatures = gauge.lineage(), tuple(gauge.signatures())
        return cls(frozenset(hashes), gauge, hashes[0], signatures=signatures)

    @classmethod
    def stored(
        cls, settings: Mapping[str, Any], verify: Callable[[GaugeField], bool] | None = None
    ) -> "Provenance":
        own, source = settings.get("gauge_fingerprint"), settings.get("source_smearing")
        known = [own, *settings.get("gauge_ancestors", ()), settings.get("sink_smear_fingerprint")]
        smeared = settings.get("smearing") or settings.get("stout_steps")
        complete = bool(own) and ("gauge_ancestors" in settings or not smeared)
        hashes = frozenset(filter(None, [*known, source and source[2]]))
        keys = "gauge_signature", "source_smear_signature", "sink_smear_signature"
        ancestors = settings.get("gauge_ancestors") and settings.get("gauge_ancestor_signatures")
        stated = *map(settings.get, keys), *(ancestors or ())
        signatures = tuple(filter(None, stated))
        return cls(hashes, None, own, complete, signatures, None if signatures else verify)

    def unsmeared(self) -> GaugeField:
        """The links for a smearing that names none. Collective."""
        if self.field is None:
            raise InputError("this smearing needs its links: GaussianSmearing(width, links=gauge)")
        if self.field.fingerprint() != self.fingerprint:
            raise InputError(
                "the gauge field was edited after the propagator was solved; pass the earlier "
                "links as GaussianSmearing(width, links=...)"
            )
        return self.field.unsmeared

    def require_related(self, links: GaugeField, name: str) -> None:
        """Refuse links of another configuration, or in another gauge. Collective."""
        if self.hashes.intersection(links.lineage()):
            return
        if any(are_close(a, b, NEAR) for a in links.signatures() for b in self.signatures):
            return
        if self.complete and self.verify and self.verify(links.unsmeared):
            return
        if self.complete and not self._resembles(links):
            raise InputError(
                f"{name} belong to another gauge field than the propagator, to another gauge, or "
                "were edited; if you smeared them yourself, say so with "
                "links.remember(gauge, 'how')"
            )
        warn(
            links.lattice.comm,
            f"it cannot be verified that {name} belong to the propagator's gauge field, since "
            "there is no record that one was smeared from the other",
        )

    def _resembles(self, links: GaugeField) -> bool:
        """Whether one field may have been smeared from the other by a foreign program.

        Unit links pass on a gauge-fixed field, where they give a smearing without links.
        """
        if self.field is None or self.field.fingerprint() != self.fingerprint:
            return False
        ours, theirs, lattice = self.field.unsmeared, links.unsmeared, links.lattice
        u, v = ours.links[:, :3], theirs.links[:, :3]
        sums = [np.vdot(u, v).real, su3.trace(u).real.sum(), su3.trace(v).real.sum()]
        overlap, our_trace, their_trace = total(lattice.comm, sums) / (9 * lattice.volume)
        if their_trace > 1 - 1e-12:
            return bool(our_trace > GAUGE_FIXED_TRACE)
        spread = np.sqrt(abs(1 - our_trace**2) * (1 - their_trace**2))
        smoother, rougher = sorted(1 - each.plaquette(spatial=True) for each in (ours, theirs))
        correlated = overlap - our_trace * their_trace > LEAST_CORRELATION * spread
        return bool(correlated and smoother < (1 - LEAST_SMOOTHING) * rougher)

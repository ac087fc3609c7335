"""Whether stored work belongs to this operator and this source.

Parameters must be equal. Links and sources must have the same hash, or signatures that differ only
by rounding. Files from before 0.3.0 have no signatures. Where their hashes differ from ours,
the residuals of their vectors on our operator decide, or else the recipe of their links.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from petsc_overlap.gluonic.smearing import recipe_of
from petsc_overlap.lattice.signature import NEAR, ROUNDING, are_close

KERNEL_ROUNDING = 1e-11  # of a kernel's matrix elements, between numbers of ranks
LATER_TERMS = ("wilson_csw", "wilson_chemical_potential")  # zero in files that lack them
UNFELT = 0.01  # the share of a solver's tolerance by which the links may differ
# Each setting that holds a hash, and the signature that stands in for it.
SIGNATURE_OF = {
    "gauge_fingerprint": "gauge_signature",
    "source_fingerprint": "source_signature",
    "source_smearing": "source_signature",
}
# These settings only help to recognise a field, and need not be equal.
EVIDENCE = (
    "gauge_signature",
    "source_signature",
    "gauge_ancestors",
    "gauge_ancestor_signatures",
    "smearing",
)
HEAT_BATH = (
    "; the same heat bath also gives another field on another kind of CPU, so keep it with "
    "petsc-overlap gauge -gauge_output"
)

Settings = Mapping[str, Any]


def difference(
    saved: Settings, identity: Settings, verify: Callable[[], bool] | None = None
) -> str | None:
    """The first of the settings in `identity` that the `saved` ones do not share.

    `verify` tests the stored vectors on our operator. It is called only if nothing else decides.
    """
    doubts = []
    for name, ours in identity.items():
        if name in EVIDENCE or _is_equal(name, saved.get(name), ours):
            continue
        if name not in SIGNATURE_OF or not _may_be_rounding(name, saved, identity):
            return _described(name, saved, ours)
        key, unfelt = SIGNATURE_OF[name], min(UNFELT * identity.get("ksp_rtol", 0), NEAR)
        if are_close(identity.get(key), saved.get(key), max(ROUNDING, unfelt)):
            continue
        if verify or name != "gauge_fingerprint" or not _has_same_recipe(saved, identity):
            doubts.append(_described(name, saved, ours))
    if not doubts or (verify and verify()):
        return None
    return ", or ".join(dict.fromkeys(doubts))


def _is_equal(name: str, theirs: Any, ours: Any) -> bool:
    if name == "kernel_signature" and ours and theirs:
        return np.allclose(theirs, ours, 0, KERNEL_ROUNDING * np.abs(ours).max())
    return bool((theirs or 0) == (ours or 0) if name in LATER_TERMS else theirs == ours)


def _may_be_rounding(name: str, saved: Settings, identity: Settings) -> bool:
    theirs, ours = saved.get(name), identity[name]
    if not (theirs and ours):
        return False
    if name == "source_smearing" and theirs[:2] + theirs[3:] != ours[:2] + ours[3:]:
        return False  # all but the hash of its links are parameters
    signatures = saved.get(SIGNATURE_OF[name]), identity.get(SIGNATURE_OF[name])
    if all(signatures):
        return are_close(*signatures, NEAR)
    smearings = saved.get("smearing"), identity.get("smearing")
    return name != "gauge_fingerprint" or not all(smearings) or smearings[0] == smearings[1]


def _has_same_recipe(saved: Settings, identity: Settings) -> bool:
    """Whether a field without a signature is the same smearing of ours, of the same links."""
    theirs, ours = (
        (each.get("smearing"), *(each.get("gauge_ancestors") or ())[-1:])
        for each in (saved, identity)
    )
    has_signatures = saved.get("gauge_signature") and identity.get("gauge_signature")
    return not has_signatures and len(ours) == 2 and theirs == ours and bool(recipe_of(ours[0]))


def _described(name: str, saved: Settings, ours: Any) -> str:
    if name == "kernel_signature":
        return "another kernel"
    if name == "gauge_fingerprint":
        smearing = f" ({saved['smearing']})" if saved.get("smearing") else ""
        advice = HEAT_BATH * (saved.get("gauge_type") == "heatbath")
        return f"another gauge field or smearing{smearing}{advice}"
    if name.startswith("source_"):
        return "another source"
    if name in LATER_TERMS:
        return f"another {name} ({saved.get(name) or 0.0}, not {ours or 0.0})"
    return f"another {name} ({saved.get(name)}, not {ours})"

"""The correlators in a stored report, for those that cannot be contracted from the file alone."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from petsc_overlap.contractions.channels import channels_with
from petsc_overlap.contractions.contraction import NEEDS_MODES, Contraction
from petsc_overlap.contractions.correlators import AtMomentum, MassCorrelators, MixedMesons
from petsc_overlap.gluonic.smearing import recipe_of
from petsc_overlap.lattice.signature import NEAR, are_close
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.results import plain
from petsc_overlap.runtime.vectors import Array

ERROR_KEYS = ("pion_error", "undecided_slices")
AVERAGE_KEYS = ("pion_averaged", "mesons_averaged")
SINK_KEYS = tuple(f"sink_smear_{key}" for key in ("width", "steps", "links", "momentum"))


def has_same_pion(saved: Mapping[str, Any], contraction: Contraction) -> bool:
    """Whether the report has correlators with the sinks of `contraction`.

    Older files lack the signature of the sink's links, so their recipe stands in for it. The
    oldest lack the hash too.
    """
    ours = plain(contraction.settings())
    if not saved["masses"] or any(saved.get(key) != ours.get(key) for key in SINK_KEYS):
        return False
    if saved.get("sink_type", "point") != contraction.sink_kind:
        return False
    hashed, signed = "sink_smear_fingerprint", "sink_smear_signature"
    if hashed not in saved or saved[hashed] == ours.get(hashed):
        return True
    if signed in saved:
        return are_close(saved[signed], ours.get(signed), NEAR)
    return bool(recipe_of(saved["sink_smear_links"]))


def _restored(value: Any) -> Any:
    """Arrays from JSON's lists, where a complex number is [re, im]."""
    if isinstance(value, dict):
        return {name: _restored(item) for name, item in value.items()}
    if not isinstance(value, list):
        return value
    array = np.array(value, float)
    return array @ [1, 1j] if array.ndim == 2 else array


def _mesons(reported: Mapping[str, Any], contraction: Contraction) -> dict[str, Array]:
    """The channels of `contraction`. One that the run lacked, as old ones do a4_p, is NaN."""
    known = _restored(reported)
    if missing := [name for name in contraction.gammas if name not in known]:
        if contraction.lacks_modes:
            raise InputError(NEEDS_MODES)
        warn(
            contraction.sources.lattice.comm,
            f"the file holds no low-mode average of {', '.join(missing)}, which is left undefined; "
            "pass the modes to contract_propagator for that",
        )
    undefined = np.nan * known["pseudoscalar"]
    return {
        name: known.get(name, undefined * (1j if name in missing else 1))
        for name in channels_with(contraction.gammas)
    }


def _entries(
    reported: Mapping[str, Any], keys: Sequence[str], contraction: Contraction
) -> dict[str, Any]:
    def restored(key: str) -> Any:
        if key.startswith("mesons"):
            return _mesons(reported[key], contraction)
        return reported[key] if key == "undecided_slices" else _restored(reported[key])

    return {key: restored(key) for key in keys if reported.get(key) is not None}


def with_reported(
    mass: MassCorrelators, reported: Mapping[str, Any], contraction: Contraction
) -> MassCorrelators:
    """With the errors and the averages that the run found."""
    return replace(mass, **_entries(reported, ERROR_KEYS + AVERAGE_KEYS, contraction))


def reported_mass(reported: Mapping[str, Any], contraction: Contraction) -> MassCorrelators:
    """One mass of a run with low-mode substitution, at the momenta of `contraction`."""
    keys = [field.name for field in fields(MassCorrelators) if field.name != "momenta"]
    mass = MassCorrelators(
        momenta=_momenta(reported, contraction), **_entries(reported, keys, contraction)
    )
    if not contraction.has_nucleon:
        for nucleon in mass.nucleon, *(moving.nucleon or {} for moving in mass.momenta):
            for values in nucleon.values():
                values[:] = np.nan
    return mass


def reported_pairs(saved: Mapping[str, Any], contraction: Contraction) -> list[MixedMesons]:
    if not saved["mixed_masses"]:
        raise InputError(NEEDS_MODES)
    return [
        contraction.mixed_mesons(
            tuple(pair["mus"]), _mesons(pair["mesons"], contraction), _momenta(pair, contraction)
        )
        for pair in saved["mixed_masses"]
    ]


def _momenta(reported: Mapping[str, Any], contraction: Contraction) -> list[AtMomentum]:
    known = {tuple(entry["momentum"]): entry for entry in reported["momenta"]}
    if not known.keys() >= set(contraction.momenta):
        raise InputError(NEEDS_MODES)
    return [
        AtMomentum(p, _mesons(known[p]["mesons"], contraction), _restored(known[p]["nucleon"]))
        for p in contraction.momenta
    ]

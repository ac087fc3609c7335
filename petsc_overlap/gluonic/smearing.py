"""Link smearing: stout (hep-lat/0311018), APE, HYP (hep-lat/0103029), nHYP (hep-lat/0702028) and
HEX (hep-lat/0607006). Each rule takes a link U and the sum C of n staples.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from petsc_overlap.gluonic.levels import levels_of, staple_weights
from petsc_overlap.gluonic.projections import project
from petsc_overlap.gluonic.staples import staple_rows, staple_sum
from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import BYTES_PER_SITE, GaugeField
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import (
    InputError,
    require_between,
    require_choice,
    require_count,
    require_instance,
)
from petsc_overlap.runtime.memory import require_memory
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array

USUAL_ALPHAS = {
    "stout": (0.6,),
    "ape": (0.45,),
    "hyp": (0.75, 0.6, 0.3),
    "nhyp": (0.75, 0.6, 0.3),
    "hex": (0.95, 0.76, 0.38),
}
TAYLOR_TERMS = 12
SQUARINGS = 5  # |X| < 6 for a weight below 1, and 0.2^13 / 13! is below rounding
DESCRIPTION = re.compile(
    rf"(\d+) (spatial )?({'|'.join(USUAL_ALPHAS)}) step\(s\) of alpha ([-+e.,\d]+)"
    r"(?:, regulator ([-+e.\d]+))?"
)


@dataclass(frozen=True)
class SmearedLinks(Result):
    """A smeared gauge field, as `smear_links` returns it.

    Attributes
    ----------
    gauge : GaugeField
        The smeared links.
    smeared_plaquette : float
        Their mean Re tr U_P / 3 over all planes.
    smeared_spatial_plaquette : float
        The same over the spatial planes.
    settings : dict
        The choices that shaped the result, under the names of their options.
        ``gauge_fingerprint`` is that of the smeared links.
    """

    unreported = ("gauge",)

    gauge: GaugeField
    smeared_plaquette: float
    smeared_spatial_plaquette: float
    settings: dict[str, Any]


@checked
def smear_links(
    gauge: GaugeField,
    kind: str,
    *,
    steps: int = 1,
    alpha: float | Sequence[float] | None = None,
    spatial: bool = False,
    regulator: float = 0.0,
) -> SmearedLinks:
    """Smear the links of a copy of the field.

    The result does not depend on the number of ranks, to the last bit. The call is collective.

    Parameters
    ----------
    gauge : GaugeField
        The gauge field.
    kind : {"stout", "ape", "hyp", "nhyp", "hex"}
        The smearing. nHYP gives links in U(3), and the others in SU(3).
    steps : int, optional
        The number of smearing steps. Default: 1.
    alpha : float or sequence of float, optional
        The weights: one for stout and APE, and three for the others, from the last level to the
        first. In four dimensions, stout's alpha is 6 times the `weight` of `stout_smear`.
        Default: 0.6 for stout, 0.45 for APE, (0.75, 0.6, 0.3) for HYP and nHYP, and
        (0.95, 0.76, 0.38) for HEX.
    spatial : bool, optional
        Whether to smear in space only, and leave the time links alone. HYP, nHYP and HEX then have
        two levels, whose usual weights are the last two above. Default: False.
    regulator : float, optional
        What nHYP adds to W^H W before it takes the inverse square root. Default: 0.

    Returns
    -------
    SmearedLinks
        The new field and its plaquettes.
    """
    alphas = checked_alphas(kind, steps, alpha, spatial, regulator)
    smeared = _smear(gauge, kind, steps, alphas, spatial, regulator)
    settings = smeared.settings() | {
        "smear_type": kind,
        "smear_steps": steps,
        "smear_alpha": alphas,
        "smear_spatial": spatial,
        "smear_regulator": regulator,
    }
    return SmearedLinks(smeared, smeared.plaquette(), smeared.plaquette(spatial=True), settings)


@checked
def stout_smear(gauge: GaugeField, weight: float = 0.1, steps: int = 1) -> GaugeField:
    """Apply stout smearing to a copy of the field.

    Each step is U <- exp(X) U, where X is the traceless anti-Hermitian part of `weight` times
    (the sum of the six staples) U^H. The call is collective.

    Parameters
    ----------
    gauge : GaugeField
        The gauge field.
    weight : float, optional
        The weight of each staple, which Morningstar and Peardon call rho. Default: 0.1.
    steps : int, optional
        The number of smearing steps. Default: 1.

    Returns
    -------
    GaugeField
        The smeared field.
    """
    require_stout(weight, steps)
    return _smear(gauge, "stout", steps, (6 * weight,), False, 0.0, weight)


def require_stout(weight: float, steps: int) -> None:
    require_between("the stout weight", weight, 0, 1)
    require_count("the number of stout steps", steps, 1)


def checked_alphas(
    kind: str, steps: int, alpha: float | Sequence[float] | None, spatial: bool, regulator: float
) -> tuple[float, ...]:
    """The alphas to use, once all parameters are known to be sound."""
    require_choice("the kind of smearing", kind, USUAL_ALPHAS)
    require_count("the number of smearing steps", steps, 0)
    require_between("the regulator", regulator, 0, 1, or_equal=True)
    if regulator and kind != "nhyp":
        raise InputError("only nhyp smearing takes a regulator")
    usual = USUAL_ALPHAS[kind][-2:] if spatial else USUAL_ALPHAS[kind]
    alphas = usual if alpha is None else tuple(np.ravel(alpha).tolist())
    if len(alphas) != len(usual):
        name = "spatial " * spatial + kind
        raise InputError(f"{name} smearing takes {len(usual)} alpha(s), not {len(alphas)}")
    most = {"stout": 4 if spatial else 6, "hex": 2}.get(kind, 1)
    for value in alphas:
        require_between("alpha", value, 0, or_equal=True)
        if value > most:
            raise InputError(f"an alpha of {kind} smearing must be at most {most}, not {value:g}")
    return tuple(map(float, alphas))


def _smear(
    gauge: GaugeField,
    kind: str,
    steps: int,
    alphas: tuple[float, ...],
    spatial: bool,
    regulator: float,
    weight: float | None = None,
) -> GaugeField:
    require_instance("the gauge field", gauge, GaugeField)
    lattice, levels = gauge.lattice, levels_of(len(alphas) > 1, spatial)
    weights = (weight,) if weight else staple_weights(alphas, spatial)
    fields = 3 + sum(map(len, levels)) / 4
    require_memory(lattice.comm, fields * BYTES_PER_SITE * lattice.local_volume, f"{kind} smearing")
    smeared = GaugeField.of(lattice, gauge.links)
    with Progress(lattice.comm, f"{kind} smearing") as progress:
        for step in range(steps):
            field = smeared.with_ghosts
            for done, (level, alpha) in enumerate(zip(levels, alphas[::-1], strict=True)):
                before, field = field, lattice.shifts.storage(len(level), 3, 3)
                each = weights[done]
                for sites in lattice.spans():
                    for place, (mu, planes) in enumerate(level):
                        rows = staple_rows(lattice, sites, mu, planes, before.shape[1])
                        link, staples = smeared.links[sites, mu], staple_sum(before, rows)
                        field[sites, place] = _update(kind, link, staples, alpha, each, regulator)
                    progress.update(
                        (step + (done + sites.stop / lattice.local_volume) / len(levels)) / steps
                    )
                lattice.shifts.refresh(field)
            with smeared.edit() as links:
                links[:, : field.shape[1]] = field[: len(links)]
    values = ",".join(f"{alpha:g}" for alpha in alphas)
    text = f"{steps} {'spatial ' * spatial}{kind} step(s) of alpha {values}"
    smeared.remember(gauge, text + f", regulator {regulator:g}" * bool(regulator))
    return smeared


def recipe_of(smearing: str | None) -> list[dict[str, Any]] | None:
    """The arguments of each `smear_links` that a field's `smearing` names. None for any other."""
    recipe = []
    for text in (smearing or "").split(", then "):
        if not (match := DESCRIPTION.fullmatch(text)):
            return None
        steps, spatial, kind, alphas, regulator = match.groups()
        recipe.append(
            {
                "kind": kind,
                "steps": int(steps),
                "alpha": [float(alpha) for alpha in alphas.split(",")],
                "spatial": bool(spatial),
                "regulator": float(regulator or 0),
            }
        )
    return recipe


def _update(
    kind: str, link: Array, staples: Array, alpha: float, weight: float, regulator: float
) -> Array:
    """`weight` is alpha / n, and `staples` is C^H."""
    if kind in ("stout", "hex"):
        x = su3.antihermitian_part(su3.multiply(link, staples), -weight)
        return su3.multiply(su3.exponential(x, TAYLOR_TERMS, SQUARINGS), link)
    w = np.ascontiguousarray((1 - alpha) * link + weight * su3.adjoint(staples))
    result = project(w, kind != "nhyp", regulator)
    cut = np.flatnonzero(link[:, 0, 0] == 0)
    result[cut[~link[cut].any(axis=(1, 2))]] = 0  # an open boundary stays open
    return result

"""The usual integrator for given actions, with steps that suit the volume."""

import math
from collections.abc import Iterable, Sequence

from petsc_overlap.actions.action import Action
from petsc_overlap.actions.gauge import GaugeAction
from petsc_overlap.actions.quarks import OverlapQuarks
from petsc_overlap.dynamics.integrators import ForceGradient, Integrator, Leapfrog, Omelyan
from petsc_overlap.lattice.geometry import Lattice

SCHEMES: dict[str, type[Integrator]] = {
    "leapfrog": Leapfrog,
    "omelyan": Omelyan,
    "force_gradient": ForceGradient,
}
# Omelyan's steps in a unit of time on one site, for the outer level: of quarks, and of the links
# alone at beta 6. The variance of delta H grows with the volume, and falls as step^(2 order).
QUARK_RATE, GAUGE_RATE = 1.0, 2.0
RELATIVE_RATES = {Leapfrog: 3.2, Omelyan: 1.0, ForceGradient: 1.3}
INNER_MARGIN = 1.5  # so that the cheap level adds little to delta H


def usual_integrator(
    lattice: Lattice,
    actions: Iterable[Action],
    length: float,
    scheme: type[Integrator] = Omelyan,
    steps: int | None = None,
) -> Integrator:
    """One level each for the overlap quarks, any other terms, and the gauge action, inward."""
    terms = list(actions)
    glue = [action for action in terms if isinstance(action, GaugeAction)]
    quarks = [action for action in terms if isinstance(action, OverlapQuarks)]
    others = [action for action in terms if action not in (*glue, *quarks)]
    levels: list[Sequence[Action]] = [level for level in (quarks, others, glue) if level]
    rate = length * RELATIVE_RATES[scheme] * lattice.volume ** (1 / (2 * scheme.order))
    # The highest frequency of the links grows as the root of the action's curvature.
    stiffness = sum(action.beta * (1 - 8 * action.c1) for action in glue) / 6
    for_glue = rate * GAUGE_RATE * stiffness**0.75
    if len(levels) == 1 and glue:
        return scheme(glue, steps or math.ceil(for_glue))
    usual = math.ceil(rate * QUARK_RATE)
    drifts = usual * (1 if scheme is Leapfrog else 2) ** (len(levels) - 1)
    counts = [steps or usual, *[1] * (len(levels) - 1)]
    if glue:  # the same in each drift whatever `steps` is, so that more of those refine all levels
        counts[-1] = math.ceil(INNER_MARGIN * for_glue / drifts)
    integrator = scheme(levels.pop(), counts.pop())
    while levels:
        integrator = scheme(levels.pop(), counts.pop(), integrator)
    return integrator

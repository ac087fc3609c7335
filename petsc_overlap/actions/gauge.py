"""The gauge action, as a term of a Markov chain."""

from typing import Any

from petsc_overlap.actions.action import Action
from petsc_overlap.gluonic.action import gauge_action, gauge_gradient
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import require_between, require_choice
from petsc_overlap.runtime.vectors import Array

RECTANGLE_WEIGHTS = {"wilson": 0.0, "symanzik": -1 / 12, "iwasaki": -0.331, "dbw2": -1.4088}


@checked
class GaugeAction(Action):
    """The gauge action with plaquettes P and 1x2 rectangles R, on the unsmeared links.

    It is beta times the sum of (1 - 8 c1) (1 - Re tr P / 3) and c1 (1 - Re tr R / 3).

    Parameters
    ----------
    beta : float
        The coupling.
    c1 : float or {"wilson", "symanzik", "iwasaki", "dbw2"}, optional
        The weight of the rectangles. The names stand for 0, -1/12, -0.331 and -1.4088. Default: 0.
    """

    name = "gauge"

    @checked
    def __init__(self, beta: float, c1: float | str = 0.0) -> None:
        require_between("beta", beta, 0, 1e6)
        if isinstance(c1, str):
            require_choice("the gauge action", c1, RECTANGLE_WEIGHTS)
            c1 = RECTANGLE_WEIGHTS[c1]
        require_between("the weight of the rectangles", c1, -100, 1 / 8)
        self.beta, self.c1 = float(beta), float(c1)

    def value(self, gauge: GaugeField) -> tuple[float, float]:
        return gauge_action(gauge, self.beta, self.c1), 0.0

    def force(self, gauge: GaugeField) -> Array:
        return gauge_gradient(gauge, -self.beta, self.c1)

    def physics(self) -> dict[str, Any]:
        return {"gauge_beta": self.beta, "gauge_c1": self.c1}

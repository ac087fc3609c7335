"""The Wilson flow, by Luescher's third-order Runge-Kutta scheme (arXiv:1006.4518)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from petsc_overlap.gluonic.field_strength import charge_density, energy_and_charge
from petsc_overlap.gluonic.staples import plaquettes_through
from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import BYTES_PER_SITE, GaugeField
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import require_between, require_instance
from petsc_overlap.runtime.memory import require_memory
from petsc_overlap.runtime.progress import Progress
from petsc_overlap.runtime.results import Result
from petsc_overlap.runtime.vectors import Array

DEFAULT_STEP, UNSTABLE_STEP = 0.02, 0.157  # the scheme's limit 2.51, over the fastest rate 16
MOST_STEPS = 1e7
STAGES = (0, 1 / 4), (-17 / 9, 8 / 9), (-1, 3 / 4)
TAYLOR_TERMS, SQUARINGS = 9, 3  # |X| < 1 at any stable step
SCALE_LEVEL = 0.3


@dataclass(frozen=True)
class Flow(Result):
    """A flowed gauge field and the measurements along the flow, as `wilson_flow` returns them.

    Attributes
    ----------
    gauge : GaugeField
        The links at the final flow time.
    time : numpy.ndarray
        The flow times t of the measurements in lattice units: 0, and the end of each step.
    plaquette : numpy.ndarray
        The mean plaquette at each time.
    energy : numpy.ndarray
        The mean energy density E at each time.
    charge : numpy.ndarray
        The gluonic topological charge at each time.
    t0 : float or None
        The flow time at which t^2 E = 0.3, or None if the flow does not reach it.
    w0 : float or None
        The square root of the flow time at which t d(t^2 E)/dt = 0.3, or None if the flow does not
        reach it.
    settings : dict
        The choices that shaped the result, under the names of their options.
        ``gauge_fingerprint`` is that of the links before the flow.
    """

    unreported = ("gauge",)

    gauge: GaugeField
    time: Array
    plaquette: Array
    energy: Array
    charge: Array
    t0: float | None
    w0: float | None
    settings: dict[str, Any]


def flow_times(time: float, step: float) -> Array:
    require_between("the flow's step", step, 0, UNSTABLE_STEP)
    require_between("the flow time", time, 0, MOST_STEPS * step, or_equal=True)
    return np.append(step * np.arange(math.ceil(time / step - 1e-9)), time)


@checked
def wilson_flow(
    gauge: GaugeField, time: float, *, step: float = DEFAULT_STEP, improved: bool = False
) -> Flow:
    """Apply the Wilson gradient flow to a copy of the field.

    The call is collective.

    Parameters
    ----------
    gauge : GaugeField
        The gauge field.
    time : float
        The final flow time, in lattice units.
    step : float, optional
        The step of the integrator. The last step may be shorter. Default: 0.02.
    improved : bool, optional
        Whether to add 1x2 loops to the clover definition of the energy density and the topological
        charge. Default: False.

    Returns
    -------
    Flow
        The flowed field, the measurements after each step, and the scales t0 and w0.
    """
    require_instance("the gauge field", gauge, GaugeField)
    lattice, times = gauge.lattice, flow_times(time, step)
    require_memory(lattice.comm, 6 * BYTES_PER_SITE * lattice.local_volume, "the flow")
    flowed, measured = GaugeField.of(lattice, gauge.links), []
    with Progress(lattice.comm, "Wilson flow") as progress:
        for done, size in enumerate(np.diff(times, prepend=0)):
            if size:
                flow_step(flowed, size)
            measured.append([flowed.plaquette(), *energy_and_charge(flowed, improved)])
            progress.update((done + 1) / len(times), f"charge {measured[-1][2]:.3f}")
    flowed.remember(gauge, f"the Wilson flow to {time:g} in steps of {step:g}")
    plaquette, energy, charge = np.array(measured).T
    settings = {"flow_time": time, "flow_step": step, "flow_improved": improved}
    settings |= gauge.settings()
    return Flow(flowed, times, plaquette, energy, charge, *_scales(times, energy), settings)


def flowed_charge_density(gauge: GaugeField, time: float, step: float) -> Array:
    """The clover density of the topological charge at that flow time, at this rank's sites."""
    return charge_density(wilson_flow(gauge, time, step=step).gauge)


def flow_step(gauge: GaugeField, size: float) -> None:
    lattice, x = gauge.lattice, np.zeros((4, gauge.lattice.local_volume, 3, 3), complex)
    for kept, weight in STAGES:
        for sites in lattice.spans():
            for mu in range(4):
                loops = plaquettes_through(gauge, sites, mu)
                x[mu, sites] = kept * x[mu, sites] + su3.antihermitian_part(loops, -weight * size)
        with gauge.edit() as links:
            for sites in lattice.spans():
                for mu in range(4):
                    turn = su3.exponential(x[mu, sites], TAYLOR_TERMS, SQUARINGS)
                    links[sites, mu] = su3.multiply(turn, links[sites, mu])


def _scales(times: Array, energy: Array) -> tuple[float | None, float | None]:
    """The first crossings, on cubic splines through the steps."""
    if len(times) < 3:
        return None, None
    from scipy.interpolate import CubicSpline

    curve = CubicSpline(times, times**2 * energy)
    t0, squared_w0 = (
        next(iter(spline.solve(SCALE_LEVEL, extrapolate=False).tolist()), None)
        for spline in (curve, CubicSpline(times, times * curve(times, 1)))
    )
    return t0, squared_w0 and math.sqrt(squared_w0)

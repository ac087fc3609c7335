"""One step of the chain: new noise, molecular dynamics, and Metropolis's decision."""

import math
import time
from collections.abc import Sequence

import numpy as np

from petsc_overlap.actions.action import Action, Key, gaussian_momenta, set_links, spinor_noise
from petsc_overlap.actions.kernel import DiracKernel
from petsc_overlap.dynamics.history import Trajectory
from petsc_overlap.dynamics.integrators import Integrator
from petsc_overlap.lattice import su3
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.noise import uniform
from petsc_overlap.runtime.errors import ConvergenceError
from petsc_overlap.runtime.progress import Progress, warn
from petsc_overlap.runtime.ranks import largest, total
from petsc_overlap.runtime.vectors import Array, norm

LARGEST_ERROR = 1e-3  # of delta H, beyond which the decision would not be that of the exact chain
NEVER_ACCEPTED = 40  # a delta H above minus the logarithm of any of our random numbers


def force_names(actions: Sequence[Action]) -> dict[int, str]:
    """By the identity of each action. A name that occurs again gets a number."""
    names = [action.name for action in actions]
    return {
        id(action): name + f" {names[: place + 1].count(name)}" * (name in names[:place])
        for place, (action, name) in enumerate(zip(actions, names, strict=True))
    }


def next_trajectory(
    gauge: GaugeField,
    integrator: Integrator,
    length: float,
    kernel: DiracKernel | None,
    stream: Key,
    number: int,
    reverses: bool,
) -> Trajectory:
    """Leave `gauge` at the chain's next field."""
    lattice, actions, start = gauge.lattice, integrator.all_actions, gauge.links.copy()
    comm, started, key = lattice.comm, time.perf_counter(), ("hmc", *stream, number)
    names = force_names(actions)
    seen: dict[str, list[tuple[float, float, float]]] = {name: [] for name in names.values()}

    def watched() -> tuple[int | None, float | None]:
        if kernel is None:
            return None, None
        least = (on := kernel.on(gauge)).least_modulus()
        try:
            return on.index, least
        except ConvergenceError as error:  # an action that needs the index fails by itself
            warn(comm, f"trajectory {number} may go without an index: {error}")
            return None, least

    def hamiltonian() -> Array:
        """Each term's value and error. Their differences keep more digits than the sums'."""
        kinetic = total(comm, np.sum(momenta.view(float) ** 2)) / 2
        return np.array([(kinetic, 0.0), *(action.value(gauge) for action in actions)])

    def see(action: Action, force: Array, seconds: float, done: float) -> None:
        squares = np.einsum("smi,smi->sm", *[force.reshape(-1, 4, 9).view(float)] * 2)
        mean = total(comm, squares.sum()) / (4 * lattice.volume)
        if not math.isfinite(mean):
            raise ConvergenceError(f"the force of {action.name} holds a NaN or an infinity")
        seen[names[id(action)]].append((seconds, mean, largest(comm, squares.max())))
        progress.update(done)

    with Progress(comm, f"trajectory {number}") as progress:
        momenta = gaussian_momenta(lattice, (*key, "momenta"))
        for action in actions:
            action.refresh(gauge, spinor_noise(lattice, (*key, names[id(action)])))
        before, of_start = hamiltonian(), watched()
        integrator.observed(gauge, momenta, length, see)
        after = hamiltonian()
    delta_h, error = float((after - before)[:, 0].sum()), float((after + before)[:, 1].sum())
    if not (math.isfinite(delta_h) and error < max(LARGEST_ERROR, delta_h - NEVER_ACCEPTED)):
        raise ConvergenceError(f"delta H is {delta_h:.3g}, and known only to {error:.1e}")
    threshold = -math.log(uniform((*key, "decision"), np.zeros(1, int), 1)[0, 0])
    accepted = comm.bcast(delta_h < threshold) and all(each.allows(gauge) for each in actions)
    index, lowest = watched() if accepted else of_start
    seconds, reversal = time.perf_counter() - started, None
    end = su3.reunitarise(gauge.links) if accepted else start  # which only removes rounding
    if reverses:
        integrator.evolve(gauge, momenta, -length)
        reversal = {
            "links": norm(comm, gauge.links - start) / math.sqrt(36 * lattice.volume),
            "delta_h": float((hamiltonian() - before)[:, 0].sum()),
        }
    set_links(gauge, end)
    forces = comm.bcast({name: _statistics(np.array(rows)) for name, rows in seen.items()})
    return Trajectory(
        number, bool(accepted), delta_h, error, gauge.plaquette(), index, lowest, integrator.steps,
        length, comm.bcast(seconds), forces, reversal,
    )  # fmt: skip


def _statistics(rows: Array) -> dict[str, float]:
    """The first force has the set-up and the solves of the Hamiltonian, so it is not timed."""
    return {
        "evaluations": len(rows),
        "seconds": float(rows[1:, 0].mean()),
        "rms": math.sqrt(rows[:, 1].mean()),
        "largest": math.sqrt(rows[:, 2].max()),
    }

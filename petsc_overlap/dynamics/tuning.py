"""The thermalisation of a chain, and the outer steps that are tuned during it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from petsc_overlap.dynamics.history import Trajectory
from petsc_overlap.formats.stored.chain import Record
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.ranks import Comm

MOST_REFINEMENT = 10  # of the given steps, or of length V^(1/4) if that is more


@dataclass(frozen=True)
class Tuning:
    """What a run was asked for. Its `steps` are those of the integrator, before any tuning."""

    steps: int
    thermalisation: int | None = None
    acceptance: float | None = None

    @classmethod
    def of(cls, records: Sequence[Record]) -> "Tuning":
        """That of the last stored trajectory."""
        if "tuning" in (last := records[-1]):
            return cls(**last["tuning"])
        return cls(last["steps"], sum(record["thermalising"] for record in records))

    def after(self, records: Sequence[Record], comm: Comm) -> "Tuning":
        """For a run that continues these trajectories. What it leaves out stays as it was."""
        stored, acceptance = Tuning.of(records), self.acceptance
        count = stored.thermalisation if self.thermalisation is None else self.thermalisation
        tuned = (r for r in records if r["thermalising"] and Tuning.of([r]).acceptance)
        if (least := max((record["number"] for record in tuned), default=0)) > (count or 0):
            warn(comm, f"the thermalisation cannot end before trajectory {least}, which was tuning")
            count = least
        if stored.acceptance and self.steps == stored.steps:
            acceptance = acceptance or stored.acceptance
            count = count or stored.thermalisation
            notice(comm, f"the steps stay tuned to an acceptance of {acceptance:g}")
        elif stored.acceptance and not acceptance:
            warn(
                comm, f"{self.steps} steps take the place of the {records[-1]['steps']} tuned ones"
            )
        elif acceptance and self.steps != stored.steps:
            warn(
                comm,
                f"the {self.steps} steps have no effect, since the steps are tuned; "
                "for more of them, ask for a higher acceptance",
            )
        return Tuning(self.steps, count, acceptance)

    def next_steps(
        self, trajectories: Sequence[Trajectory], order: int, length: float, volume: int, comm: Comm
    ) -> int:
        """They depend on the thermalisation alone, and so stay fixed after it."""
        if not (self.acceptance and (early := trajectories[: self.thermalisation])):
            return self.steps
        steps = comm.bcast(_tuned_steps(early, self.acceptance, order, length))
        if steps > (most := MOST_REFINEMENT * max(self.steps, math.ceil(length * volume**0.25))):
            warn(
                comm,
                f"the tuning stops at {most} steps; delta H may not fall with the step, as when "
                "eigenvalues of Q change their sign or the forces are too loose",
            )
        return min(steps, most)


def _tuned_steps(
    trajectories: Sequence[Trajectory], acceptance: float, order: int, length: float
) -> int:
    """The outer steps that give that acceptance, from the later half of these trajectories.

    For a small delta H, the acceptance is erfc(sqrt(<delta H^2> / 8)), and delta H falls as that
    power of the step. Each change of the step is at most a factor of two.
    """
    from scipy.special import erfcinv

    recent = trajectories[len(trajectories) // 2 :]
    steps = np.array([t.steps * (length / t.length) for t in recent])
    scaled = np.abs([t.delta_h for t in recent]) * (steps / steps[-1]) ** order
    # A rare jump of the action does not fall with the step, so it must not decide.
    spread = math.sqrt(np.mean(np.minimum(scaled, 4 * np.median(scaled)) ** 2))
    factor = (spread / (8**0.5 * erfcinv(acceptance))) ** (1 / order)
    return max(round(steps[-1] * min(max(factor, 0.5), 2) + 0.25), 1)

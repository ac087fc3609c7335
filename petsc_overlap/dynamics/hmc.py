"""The Markov chain: its trajectories one after another, stored and resumed."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.actions.action import Key, set_links
from petsc_overlap.actions.kernel import DiracKernel
from petsc_overlap.actions.quarks import OverlapQuarks
from petsc_overlap.actions.topology import TopologyFixing
from petsc_overlap.costs.memory import chain_spinors, require_room
from petsc_overlap.dynamics.history import Chain, Trajectory, summarised
from petsc_overlap.dynamics.integrators import Integrator
from petsc_overlap.dynamics.trajectory import force_names, next_trajectory
from petsc_overlap.dynamics.tuning import Tuning
from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.stored.chain import ChainFolder
from petsc_overlap.gluonic.heatbath import make_special_unitary
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.lattice.noise import seed_of
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import (
    ConvergenceError,
    InputError,
    require_between,
    require_count,
)
from petsc_overlap.runtime.progress import notice, warn
from petsc_overlap.runtime.ranks import root_cause
from petsc_overlap.runtime.results import plain
from petsc_overlap.runtime.vectors import Array

DEFAULT_LENGTH = 0.7
REVERSAL_PER_TOLERANCE, EXACT_REVERSAL = 10, 1e-10
PLAQUETTE_DIGITS = 9  # which neither the ranks nor the CPU change
LEAST_JUDGED, LOW_ACCEPTANCE, STUCK = 5, 0.3, 10
ADVICE = "take more steps, or tune them with a thermalisation and an acceptance"


def require_feasible_chain(lattice: Lattice, integrator: Integrator) -> None:
    actions = integrator.all_actions
    quarks = [action for action in actions if isinstance(action, OverlapQuarks)]
    kernels = _kernels(integrator)
    spinors = chain_spinors(sum(each.solves for each in quarks), len(quarks), len(kernels))
    require_room(lattice, spinors, sum(kernel.deflate or 0 for kernel in kernels))


def physics_of(lattice: Lattice, integrator: Integrator) -> dict[str, Any]:
    """What defines the weight, whichever levels and objects its terms are spread over."""
    each: dict[str, list[Any]] = {}
    for action in integrator.all_actions:
        for name, value in plain(action.physics()).items():
            each.setdefault(name, []).append(value)
    if "hmc_mu" in each:
        each["hmc_mu"] = [sorted(mu for mus in each["hmc_mu"] for mu in mus)]
    for kernel in _kernels(integrator):  # which several terms may share
        for name in kernel.physics():
            each[name] = list({repr(value): value for value in each[name]}.values())
    single = {name: v[0] if len(v) == 1 else sorted(v, key=repr) for name, v in each.items()}
    return {"lattice_dims": list(lattice.dims)} | single


def _kernels(integrator: Integrator) -> list[DiracKernel]:
    users = [a for a in integrator.all_actions if isinstance(a, OverlapQuarks | TopologyFixing)]
    return list(dict.fromkeys(action.kernel for action in users))


@checked
class HMC:
    """A hybrid Monte Carlo chain for the weight exp(-S), where S sums the integrator's actions.

    Each trajectory draws new momenta and pseudofermions, integrates the equations of motion, and
    accepts the end with the probability min(1, exp(-delta H)). The random numbers do not depend on
    the number of ranks. Creating a chain is collective, and so are its methods.

    Parameters
    ----------
    gauge : GaugeField
        The first field, in SU(3). It is changed in place, and always holds the chain's last field.
    integrator : Integrator
        The actions, on their levels.
    length : float, optional
        The time of a trajectory, for the kinetic energy tr P^+ P / 2. Default: 0.7, which is about
        1 in the units of openQCD.
    seed : int, optional
        The seed of the random numbers. They also depend on the first field, so a new chain from the
        end of another does not repeat them. Default: that of the stored chain, or else one that is
        derived from the first field.
    folder : str or os.PathLike, optional
        The folder for the fields and the history. If it holds a chain, that is continued from its
        last field, or refused if its weight is another. Default: nothing is stored.
    save_every : int, optional
        The distance between the trajectories whose fields stay in the folder. Default: 1.
    thermalisation : int, optional
        The number of first trajectories that the statistics leave out. Default: that of the stored
        chain, or else 0.
    acceptance : float, optional
        The acceptance to which the outer steps are tuned during the thermalisation. They then stay
        fixed. A cold start needs this, or else many steps. Default: that of the stored chain if the
        integrator has the same outer steps as then, and else no tuning.
    reversal_every : int, optional
        The distance between the trajectories that are also run backward, as a check that doubles
        their cost. Default: 0, for none.
    kernel : DiracKernel, optional
        The kernel whose index and lowest eigenvalue are recorded. Default: that of the quarks or of
        the topology fixing, and none for a quenched chain.

    Attributes
    ----------
    gauge : GaugeField
        The chain's last field.
    """

    @checked
    def __init__(
        self,
        gauge: GaugeField,
        integrator: Integrator,
        *,
        length: float = DEFAULT_LENGTH,
        seed: int | None = None,
        folder: PathLike | None = None,
        save_every: int = 1,
        thermalisation: int | None = None,
        acceptance: float | None = None,
        reversal_every: int = 0,
        kernel: DiracKernel | None = None,
    ) -> None:
        require_between("the length of a trajectory", length, 0)
        require_count("the distance between saved fields", save_every, 1)
        require_count("the number of thermalising trajectories", thermalisation or 0, 0)
        require_count("the distance between checks of the reversibility", reversal_every, 0)
        if seed is not None:
            require_count("the seed", seed, 0)
        if acceptance is not None:
            require_between("the acceptance", acceptance, 0, 1)
            if not thermalisation:
                raise InputError(
                    "the steps are tuned to an acceptance only during a thermalisation"
                )
        if folder is None and save_every != 1:
            raise InputError("saving every so many fields needs a folder")
        lattice = gauge.lattice
        require_feasible_chain(lattice, integrator)
        make_special_unitary(gauge)
        self.gauge, self._integrator, self._length = gauge, integrator, float(length)
        self._save_every, self._reversal_every = save_every, reversal_every
        self._asked = self._tuning = Tuning(integrator.steps, thermalisation, acceptance)
        self._kernels = list(dict.fromkeys([*filter(None, [kernel]), *_kernels(integrator)]))
        self._given_seed, self._start = seed, gauge.fingerprint()
        self._seed = seed_of(self._start) if seed is None else int(seed)
        self._salt: str | None = f"{gauge.plaquette():.{PLAQUETTE_DIGITS}f}"
        self._physics = physics_of(lattice, integrator)
        self._trajectories: list[Trajectory] = []
        self._before_trajectory: Array | None = None
        self._folder = None if folder is None else ChainFolder(Path(as_path(folder)), lattice.comm)
        if self._folder:
            with self._folder.locked():
                self._resume(self._folder)

    def _resume(self, folder: ChainFolder) -> None:
        comm, (header, records) = self.gauge.lattice.comm, folder.read()
        if len(records) < len(self._trajectories):
            raise InputError(f"{folder.path} has lost trajectories since this chain last saw it")
        if header is None or not records:
            header = {"physics": self._physics, "seed": self._seed, "first_field": self._start}
            folder.begin(header := header | {"first_plaquette": self._salt})
        _require_same(folder.path, header["physics"], self._physics)
        if self._given_seed not in (None, header["seed"]):
            raise InputError(f"{folder.path}: this chain has the seed {header['seed']}")
        self._seed, self._salt = header["seed"], header.get("first_plaquette")
        if len(records) == len(self._trajectories):
            return
        set_links(self.gauge, folder.field(records[-1], self.gauge.lattice.rank_grid).links)
        names = [field.name for field in fields(Trajectory)]
        self._trajectories = [Trajectory(*(record[name] for name in names)) for record in records]
        notice(comm, f"continuing the chain in {folder.path} after trajectory {len(records)}")
        self._tuning = self._asked.after(records, comm)
        if self._start not in (header["first_field"], *(r["gauge_fingerprint"] for r in records)):
            warn(
                comm, f"the chain in {folder.path} began from another field, and goes on as it was"
            )

    @checked
    def run(self, trajectories: int) -> Iterator[Trajectory]:
        """Extend the chain to a total length, and yield each new trajectory once it is stored.

        Parameters
        ----------
        trajectories : int
            The length that the chain is to have, with the trajectories that it has already.

        Returns
        -------
        iterator of Trajectory
            The work is done as it is iterated.

        Raises
        ------
        ConvergenceError
            If a solve fails. The chain then stays at its last trajectory.
        """
        require_count("the number of trajectories", trajectories, 0)
        return self._extended(trajectories)

    def _extended(self, trajectories: int) -> Iterator[Trajectory]:
        self._undo_unfinished()
        with self._folder.locked() if self._folder else nullcontext():
            if self._folder:
                self._resume(self._folder)
            while len(self._trajectories) < trajectories:
                self._review(trajectory := self._next())
                yield trajectory
        for kernel in self._kernels:
            kernel.forget()
        late = [each.accepted for each in self._trajectories[self._thermalisation :]]
        if len(late) >= LEAST_JUDGED and np.mean(late) < LOW_ACCEPTANCE:
            warn(self.gauge.lattice.comm, f"the acceptance is only {np.mean(late):.0%}; {ADVICE}")

    @property
    def _thermalisation(self) -> int:
        return self._tuning.thermalisation or 0

    def _tuned_integrator(self) -> Integrator:
        lattice, order = self.gauge.lattice, self._integrator.order
        return self._integrator.with_steps(
            self._tuning.next_steps(
                self._trajectories, order, self._length, lattice.volume, lattice.comm
            )
        )

    def _undo_unfinished(self) -> None:
        """The links of an interrupted trajectory have passed no Metropolis step."""
        if self._before_trajectory is not None:
            set_links(self.gauge, self._before_trajectory)
        self._before_trajectory = None

    def _next(self) -> Trajectory:
        gauge, number = self.gauge, len(self._trajectories) + 1
        integrator = self._tuned_integrator()
        fixed = [each.kernel for each in integrator.all_actions if isinstance(each, TopologyFixing)]
        for kernel in self._kernels:
            kernel.forget()
            kernel.keeps_index = kernel in fixed
        reverses = bool(self._reversal_every) and number % self._reversal_every == 0
        watched = next(iter(self._kernels), None)
        if watched and watched.keeps_index and self._trajectories:
            last = self._trajectories[-1]
            # Its index spares a search, unless the user has edited the links since.
            if last.index is not None and abs(last.plaquette - gauge.plaquette()) < 1e-13:
                watched.on(gauge).index = last.index
        stream: Key = (self._seed, self._salt) if self._salt else (self._seed,)
        self._before_trajectory = gauge.links.copy()
        try:
            trajectory = next_trajectory(
                gauge, integrator, self._length, watched, stream, number, reverses
            )
            if self._folder:
                record = trajectory.report() | {"thermalising": number <= self._thermalisation}
                record["tuning"] = asdict(self._tuning)
                self._folder.add(gauge, record, number % self._save_every == 0)
        except BaseException as error:
            cause = root_cause(error)
            # All ranks have met these two. After any other, the next run restores the links.
            if isinstance(cause, ConvergenceError | InputError) or gauge.lattice.comm.size == 1:
                self._undo_unfinished()
            if not isinstance(cause, ConvergenceError):
                raise
            place = f" in {self._folder.path}" if self._folder else ""
            raise ConvergenceError(
                f"trajectory {number} has failed: {cause}; the chain{place} stays as it was before"
            ) from None
        self._before_trajectory = None
        self._trajectories.append(trajectory)
        return trajectory

    @property
    def reversal_tolerance(self) -> float:
        """The root mean square by which the links may miss their start after a reversal."""
        tolerances = [getattr(action, "tol", 0) for action in self._integrator.all_actions]
        return max(REVERSAL_PER_TOLERANCE * max(tolerances), EXACT_REVERSAL)

    def _review(self, trajectory: Trajectory) -> None:
        latest = [each.accepted for each in self._trajectories[-STUCK - 1 :]]
        if latest in ([False] * STUCK, [True] + [False] * STUCK):
            warn(self.gauge.lattice.comm, f"{STUCK} trajectories in a row were rejected; {ADVICE}")
        miss = trajectory.reversal["links"] if trajectory.reversal else 0.0
        if not miss <= self.reversal_tolerance:
            warn(
                self.gauge.lattice.comm,
                f"trajectory {trajectory.number} is reversible only to {miss:.1e}, and "
                f"{self.reversal_tolerance:.0e} is allowed; "
                "take more steps, a shorter trajectory or a finer tolerance of the forces",
            )

    def history(self) -> Chain:
        """Collect the whole chain, with what earlier runs have stored, and its statistics.

        Returns
        -------
        Chain
            The record of each trajectory, the acceptance, the autocorrelations and the forces.
        """
        actions = self._integrator.all_actions
        names = force_names(actions)
        quarks = [names[id(action)] for action in actions if isinstance(action, OverlapQuarks)]
        integrator = self._tuned_integrator()
        settings = {
            **self.gauge.settings(),
            **self._physics,
            "integrator": repr(integrator),
            "hmc_trajectories": len(self._trajectories),
            "hmc_length": self._length,
            "hmc_steps": integrator.steps,
            "hmc_seed": self._seed,
            "hmc_thermalisation": self._thermalisation,
            "hmc_acceptance": self._tuning.acceptance,
            "hmc_folder": self._folder and str(self._folder.path),
            "reversal_tolerance": self.reversal_tolerance,
        }
        return summarised(self._trajectories, self._thermalisation, quarks, settings)


def _require_same(path: Path, stored: dict[str, Any], ours: dict[str, Any]) -> None:
    for name in sorted({*stored, *ours}):
        old, new = stored.get(name), ours.get(name)
        is_close = (
            isinstance(old, float)
            and isinstance(new, float)
            and math.isclose(old, new, rel_tol=1e-14)
        )
        if old != new and not is_close:
            raise InputError(
                f"{path}: this chain has another {name} ({old}, not {new}); other physics needs "
                "another folder"
            )

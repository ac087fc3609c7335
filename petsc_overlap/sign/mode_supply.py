"""Where the low modes of a sign function come from: its file, another file, or a search."""

from collections.abc import Callable, Hashable
from pathlib import Path

from petsc_overlap.costs.memory import HEAVY_SOLVE_SPINORS
from petsc_overlap.kernel_spectrum.eigenpairs import KernelEigenpairs, rayleigh_ritz
from petsc_overlap.kernel_spectrum.interval import ModeFinder, SpectralInterval
from petsc_overlap.lattice.geometry import Lattice
from petsc_overlap.operators.kernel import Kernel
from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array
from petsc_overlap.sign.mode_file import RESIDUAL_LIMIT, ModeFile
from petsc_overlap.sign.options import SignOptions

USUAL_SIGNS, SIGNS_IF_SAVED = 100, 300  # ahead by default; at least, if modes are kept in a file


class ModeSupply:
    """The file belongs to the Q that first used it. Later states of Q leave it alone."""

    def __init__(self, q: SquareOperator, options: SignOptions) -> None:
        self._q, self._options = q, options
        self._file: ModeFile | None = None
        if options.modes_file is not None:
            if not (isinstance(q, Kernel) and isinstance(q.extent, Lattice)):
                raise InputError("-sign_modes_file needs a kernel on a lattice")
            self._file = ModeFile(q, Path(options.modes_file))
        self.signs_ahead, self._reserved = 0.0, float(HEAVY_SOLVE_SPINORS)
        self._offered: tuple[Hashable, int, Callable[[int], Array]] | None = None

    def expect(self, signs: float, spinors: float = 0) -> None:
        """The next set-up counts on so many more sign applications, beside so many other fields."""
        self.signs_ahead, self._reserved = self.signs_ahead + signs, max(self._reserved, spinors)

    def offer(self, count: int, read: Callable[[int], Array]) -> None:
        """`count` stored modes of the present Q, of which `read` gives the lowest."""
        self._offered = self._q.state, count, read

    def interval(self, signs: float, start: Array | None) -> SpectralInterval:
        """For the present Q. A search begins from `start`, which holds an earlier Q's modes."""
        q, options, known = self._q, self._options, self._stored_modes()
        finder = ModeFinder(q, options.slepc_prefix, known, start)
        if options.deflate is None and known is None:
            signs = max(signs or USUAL_SIGNS, SIGNS_IF_SAVED * bool(self._file))
            spectrum = finder.cheapest_interval(signs, self._reserved)
        else:
            spectrum = finder.interval(options.deflate or 0)
        if self._file and len(spectrum.modes):
            self._file.save(spectrum.modes)
        options.review_set_up(q, len(spectrum.modes), len(known or ()))
        self._file = None
        return spectrum

    def _stored_modes(self) -> KernelEigenpairs | None:
        most = self._options.deflate
        known = self._file.load(most) if self._file else None
        if known is None and self._offered and self._offered[0] == self._q.state:
            _, count, read = self._offered
            if count := min(count, count if most is None else most):
                return rayleigh_ritz(self._q, read(count), count, RESIDUAL_LIMIT)
        return known

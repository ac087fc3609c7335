"""What the user has chosen for a sign function, and which of those choices have no effect."""

import re
from dataclasses import dataclass
from pathlib import Path

from petsc_overlap.operators.square import SquareOperator
from petsc_overlap.runtime.errors import InputError, require_between, require_count
from petsc_overlap.runtime.options import names_under
from petsc_overlap.runtime.progress import warn
from petsc_overlap.sign.zolotarev import MOST_POLES

DEFAULT_TOLERANCE, FINEST_TOLERANCE = 1e-10, 1e-15
LOOSEST_ROUNDING = 1e-8  # its estimate is cautious, so this much passes whatever the tolerance
MAX_IT, MOST_DEGREE = 100_000, 1000
# A monitor or a view is not idle: that it prints nothing shows that no search took place.
SHAPES_SEARCH = re.compile("(eps|st|bv|ds|rg)_(?!monitor|view|converged_reason)")


@dataclass(frozen=True)
class SignOptions:
    """The arguments of `sign_mat`. None leaves a choice to us."""

    tol: float | None = None
    poles: int | None = None
    deflate: int | None = None
    interval: tuple[float, float] | None = None
    max_it: int = MAX_IT
    modes_file: str | Path | None = None
    prefix: str = ""
    degree: int | None = None

    def require_valid(self, size: int) -> None:
        if self.tol is not None:
            require_between("the sign function's tolerance", self.tol, FINEST_TOLERANCE / 2, 1)
        if self.poles is not None:
            require_count("the number of poles", self.poles, 1, MOST_POLES)
        if self.deflate is not None:
            require_count("the number of projected modes", self.deflate, 0, size // 4)
        if self.interval is not None:
            require_between("the lower end of the interval", self.interval[0], 0)
            require_between("the upper end of the interval", self.interval[1], self.interval[0])
        if self.degree is not None:
            name = "the degree of the sign function's polynomial"
            require_count(name, self.degree, 1, MOST_DEGREE)
        require_count("the sign function's iteration limit", self.max_it, 1)

    @property
    def slepc_prefix(self) -> str:
        return self.prefix + "sign_"

    @property
    def mfn_names(self) -> list[str]:
        prefix = self.slepc_prefix + "mfn_"
        return [f"-{prefix}{name}" for name in names_under(prefix)]

    def names(self) -> list[str]:
        """The options that the user has set."""
        given = {name: value is not None for name, value in vars(self).items()}
        given |= {"prefix": False, "max_it": self.max_it != MAX_IT}
        own = [f"-sign_{name}" for name in given if given[name]]
        return own + self._search_names("") + self._search_names("interval_")

    def _search_names(self, part: str) -> list[str]:
        prefix = self.slepc_prefix + part
        return [f"-{prefix}{name}" for name in names_under(prefix) if SHAPES_SEARCH.match(name)]

    def review(self, q: SquareOperator) -> None:
        """Refuse, or warn of, what does not suit the method for this Q."""
        if q.hermitian:
            idle = self.mfn_names + ["-sign_degree"] * (self.degree is not None)
            return _warn_of_idle(q, idle, ", since Q is Hermitian")
        for name in "poles", "interval", "modes_file":
            if getattr(self, name) is not None:
                raise InputError(f"-sign_{name} needs a Hermitian Q, and this one is not")
        if self.mfn_names:
            idle = sorted({"-sign_degree", "-sign_max_it"} & set(self.names()))
            _warn_of_idle(q, idle, " on MFN, only on the checks of its results")
        if self.tol and (own := f"-{self.slepc_prefix}mfn_tol") in self.mfn_names:
            warn(q.comm, f"-sign_tol has no effect on MFN, which reads {own}")
        return None

    def review_set_up(self, q: SquareOperator, projected: int, stored: int) -> None:
        """The same, once so many modes are `projected`, of which some were `stored`."""
        if not q.hermitian:
            _warn_of_idle(q, self._search_names("") * (not self.deflate), " without -sign_deflate")
            _warn_of_idle(q, self._search_names("interval_"), ", since Q is not Hermitian")
        elif projected == stored:
            cause = "takes its modes from a file" if stored else "projects no mode (-sign_deflate)"
            _warn_of_idle(q, self._search_names(""), f" on the sign function, which {cause}")
        if self.modes_file is not None and not projected:
            warn(
                q.comm,
                f"-sign_modes_file has no effect: the sign function projects no mode, so none is "
                f"read from or saved in {self.modes_file}; -sign_deflate N asks for N modes",
            )


def _warn_of_idle(q: SquareOperator, names: list[str], cause: str) -> None:
    if names:
        warn(q.comm, f"{', '.join(names)}: no effect{cause}")

"""One measurement of a folder: its own configurations, its settings, and means of its reports."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.ensembles.results import Ensemble
from petsc_overlap.formats.stored.ensemble import usual_dims
from petsc_overlap.runtime.averages import FEWEST_FIELDS, Obs, chain_mean
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array

KERNEL_KEYS = ("wilson_mass", "wilson_csw", "smearing")
# A user's function could change these from field to field.
SHARED_KEYS = (
    *(*KERNEL_KEYS, "lattice_phases", "overlap_mu", "thresholds", "flow_improved"),
    *("source_type", "source_smear_width", "sink_type", "sink_smear_width"),
)


class Measurement:
    """`first` is the report of the first field. `remarks` collects what could not be analysed."""

    def __init__(self, ensemble: Ensemble) -> None:
        (self.name,) = ensemble.measurements
        self.ensemble, self.numbers = ensemble, ensemble.numbers
        self.reports = ensemble.reports(self.name)
        self.first = self.reports[0]
        self.dims = self.first.get("lattice_dims") or usual_dims(Path(ensemble.folder), -1) or []
        self.remarks: list[str] = []
        for key in SHARED_KEYS:
            if any(report.get(key) != self.first.get(key) for report in self.reports):
                raise InputError(f"the fields of {self.name} were measured with different {key}")

    @property
    def has_errors(self) -> bool:
        return len(self.numbers) >= FEWEST_FIELDS

    @property
    def has_open_boundary(self) -> bool:
        notes = self.first.get("notes") or ()
        return any(self.first.get("open_slices") or ()) or any("open" in str(n) for n in notes)

    @property
    def mass_unit(self) -> float:
        """2 M0, which turns mu into the bare mass, and divides each propagator."""
        if "wilson_mass" not in self.first:
            self.remark("its kernel states no Wilson mass, so M0 is taken as 1")
        return 2 * abs(self.first.get("wilson_mass") or 1)

    def remark(self, text: str) -> None:
        self.remarks.append(f"{self.name}: {text}")

    def entries(self, key: str, having: str) -> list[tuple[int, dict[str, Any]]]:
        """The numbered entries of that list in the first report."""
        table = self.first.get(key)
        numbered = enumerate(table if isinstance(table, list) else ())
        return [(i, e) for i, e in numbered if isinstance(e, dict) and e.get(having) is not None]

    def column(self, path: Sequence[str | int]) -> list[Any]:
        values: list[Any] = self.reports
        try:
            for part in path:
                values = [value[part] for value in values]
        except (LookupError, TypeError):
            raise InputError(f"some fields of {self.name} have no '{part}'") from None
        return values

    def samples(self, *path: str | int) -> Array:
        """Complex, with the configuration first, and with NaN for what is undefined."""
        values = self.column(path)
        try:
            return np.array(values, complex)
        except (ValueError, TypeError):
            raise InputError(
                f"'{path[-1]}' of {self.name} is not an array of the same kind on all fields"
            ) from None

    def mean(self, samples: Array) -> Obs:
        """With too few fields for an error, it is a constant."""
        if self.has_errors:
            return chain_mean(samples, self.numbers, self.ensemble.folder)
        return chain_mean(np.full(FEWEST_FIELDS, samples.mean()), np.arange(FEWEST_FIELDS), "")

    def undecided(self, *path: str | int) -> set[int]:
        """The time slices on which the solver's error is too large, on any field."""
        return {t for entry in self.column(path) for t in entry.get("undecided_slices") or ()}

"""The stored results of an ensemble, stacked over its configurations."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from petsc_overlap.formats.source import PathLike, as_path
from petsc_overlap.formats.stored import ensemble as stored
from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.averages import chain_means
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import MPI
from petsc_overlap.runtime.results import Report
from petsc_overlap.runtime.vectors import Array

MOST_NAMED = 8  # configurations in one message


class _Absent(InputError):
    """This measurement does not have the key, and another may."""


@dataclass(frozen=True)
class Ensemble:
    """The results on many gauge fields, as `read_ensemble` returns them.

    Attributes
    ----------
    numbers : numpy.ndarray
        The numbers of the configurations that have all these measurements, in rising order.
    measurements : tuple of str
        The names of the measurements, which by default are those of their commands.
    left_out : dict of int to str
        The other configurations, and why each is left out.
    folder : str
        The folder that was read.
    """

    numbers: Array
    measurements: tuple[str, ...]
    left_out: dict[int, str]
    folder: str
    _reports: dict[str, list[Report]] = field(repr=False)

    def reports(self, measurement: str) -> list[Report]:
        """One for each of `numbers`, with complex numbers as such."""
        return self._reports[measurement]

    @checked
    def array(self, key: str, mu: float | None = None, **where: Any) -> Array:
        """Stack one entry of the reports, with the configuration as the first axis.

        Parameters
        ----------
        key : str
            A key of the reports or of their ``masses``, such as "index" or "pion". Dots lead into
            an entry, as in "flow.energy" or "three_point.u".
        mu : float, optional
            The quark mass, where there are several. Default: the only one.
        **where : object
            What chooses among the entries of any other list, such as ``momentum=(1, 0, 0)``.

        Returns
        -------
        numpy.ndarray
            The values, which are complex if they were so. NaN stands for an undefined one, and
            fills up lists that are shorter on some fields.
        """
        where |= {} if mu is None else {"mu": mu}
        found, absences = {}, []
        for name, reports in self._reports.items():
            try:
                found[name] = _stacked([_entry(report, key, where) for report in reports], key)
            except _Absent as absence:
                absences.append(f"{name} {absence}")
        if not found:
            raise InputError(f"{self.folder} has no '{key}': {'; '.join(absences)}")
        first, *others = found.values()
        if not all(_agree(first, other) for other in others):
            raise InputError(
                f"{' and '.join(found)} each have their own '{key}'; name one of these "
                "measurements in read_ensemble"
            )
        return first

    @checked
    def observable(self, key: str, mu: float | None = None, **where: Any) -> Any:
        """Average one entry of the reports, with an error that includes autocorrelation.

        This needs the package pyerrors, and at least five configurations.

        Parameters
        ----------
        key : str
            A key of the reports, as for `array`.
        mu : float, optional
            The quark mass, where there are several. Default: the only one.
        **where : object
            What chooses among the entries of any other list, as for `array`.

        Returns
        -------
        pyerrors.Obs, pyerrors.CObs, pyerrors.Corr or numpy.ndarray
            A real number gives an ``Obs``, a complex one a ``CObs``, a list of either a ``Corr``,
            and anything larger an array of them. An element is None if it is undefined on any
            field. Results from one folder keep their correlations when they are combined.
        """
        return chain_means(self.array(key, mu, **where), self.numbers, self.folder, key)


def _agree(ours: Any, theirs: Any) -> bool:
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    if ours.shape != theirs.shape or not {ours.dtype.kind, theirs.dtype.kind} <= set("biufc"):
        return np.array_equal(ours, theirs)
    return np.allclose(ours, theirs, rtol=1e-9, atol=0, equal_nan=True)


def _entry(report: Report, key: str, where: Mapping[str, Any]) -> Any:
    parts, unused = key.split("."), set(where) - {"mu"}
    masses = report.get("masses", [])
    if _is_table(masses) and parts[0] in masses[0] and ("mu" in where or parts[0] not in report):
        parts.insert(0, "masses")
    measured = np.ravel(report.get("overlap_mu", where.get("mu", 0)))
    if "mu" in where and not any(_agree(mu, where["mu"]) for mu in measured):
        raise _Absent(f"has only mu {', '.join(f'{mu:g}' for mu in measured)}")
    value: Any = report
    for part in parts:
        if not isinstance(value, dict) or part not in value:
            raise _Absent(f"has no '{part}'")
        if _is_table(value := value[part]):
            unused -= set(value[0])
            value = _chosen(value, part, where)
    if unused:
        raise _Absent(f"has no choice of {min(unused)} there")
    return value


def _is_table(value: Any) -> Any:
    return isinstance(value, list) and value and isinstance(value[0], dict)


def _chosen(entries: list[Report], name: str, where: Mapping[str, Any]) -> Report:
    fit = [e for e in entries if all(_agree(e[key], where[key]) for key in where if key in e)]
    if len(fit) == 1:
        return fit[0]
    entries = fit or entries
    labels = [] if fit else [key for key in where if key in entries[0]]
    labels += [key for key in entries[0] if any(e.get(key) != entries[0][key] for e in entries)]
    choices = f" of {labels[0]} {[entry[labels[0]] for entry in entries]}" if labels else ""
    raise _Absent(f"has {name}{choices}; choose one")


def _stacked(values: Sequence[Any], key: str) -> Array:
    if isinstance(values[0], dict):
        raise InputError(f"'{key}' holds {', '.join(values[0])}; name one after a dot")
    try:
        arrays = [np.array(_defined(value)) for value in values]
        shape = np.max([array.shape for array in arrays], axis=0).astype(int)
    except ValueError:
        raise InputError(f"'{key}' is not an array of the same kind on all fields") from None
    if all(array.shape == tuple(shape) for array in arrays):
        return np.array(arrays)
    padded = np.full((len(arrays), *shape), np.nan, np.result_type(float, *arrays))
    for row, array in zip(padded, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return padded


def _defined(value: Any) -> Any:
    if isinstance(value, list):
        return [_defined(item) for item in value]
    return math.nan if value is None else value


def listed(numbers: Iterable[int]) -> str:
    numbers = sorted(numbers)
    more = f" and {len(numbers) - MOST_NAMED} more" * (len(numbers) > MOST_NAMED)
    return ", ".join(map(str, numbers[:MOST_NAMED])) + more


@checked
def read_ensemble(
    folder: PathLike, measurement: str | Iterable[str] | None = None, *, first: int = 0
) -> Ensemble:
    """Read the results that `measure_ensemble`, or a command with ``-gauge_files``, has stored.

    Configurations that are left out get a warning. The call is not collective.

    Parameters
    ----------
    folder : str or os.PathLike
        The folder of the results.
    measurement : str or iterable of str, optional
        The names of the measurements to read, such as "propagator". Default: all.
    first : int, optional
        The lowest number of a configuration to read, as after a thermalisation. Default: 0.

    Returns
    -------
    Ensemble
        The numbers of the configurations, and their results as arrays.
    """
    path = Path(as_path(folder))
    if not (known := stored.measurement_names(path)):
        raise InputError(f"{folder} holds no results of an ensemble")
    wanted = [measurement] if isinstance(measurement, str) else list(measurement or known)
    for name in set(wanted) - set(known):
        raise InputError(f"{folder} has no measurement '{name}'; it has {', '.join(known)}")
    stores = {name: stored.StoredMeasurement(path, name) for name in wanted}
    kept: dict[int, tuple[str, dict[str, Any]]] = {}
    left_out: dict[int, str] = {}
    for number, member in stored.members(path).items():
        if number < first:
            continue
        if not (own := member.get("gauge_fingerprint")):
            left_out[number] = member["failure"]
            continue
        reports = {name: store.report(own) for name, store in stores.items()}
        if lacking := next((name for name in reports if reports[name] is None), None):
            left_out[number] = stores[lacking].failure(own) or f"it has no result of {lacking} yet"
        else:
            kept[number] = own, reports
    if not kept:
        raise InputError(f"no configuration from {first} on in {folder} has {' and '.join(wanted)}")
    _review(folder, {number: own for number, (own, _) in kept.items()}, left_out)
    columns = {name: [reports[name] for _, reports in kept.values()] for name in wanted}
    return Ensemble(np.array(list(kept)), tuple(wanted), left_out, str(folder), columns)


def _review(folder: PathLike, fields: dict[int, str], left_out: dict[int, str]) -> None:
    if left_out:
        cause = f"for {min(left_out)}, {left_out[min(left_out)]}"
        warn(
            MPI.COMM_SELF,
            f"{folder}: these configurations are left out: {listed(left_out)}; {cause}",
        )
    # Only a rejection repeats a field, and then at once.
    last_seen: dict[str, int] = {}
    for place, (number, own) in enumerate(fields.items()):
        if place - last_seen.get(own, place) > 1:
            warn(MPI.COMM_SELF, f"{folder}: configuration {number} repeats an earlier field")
        last_seen[own] = place

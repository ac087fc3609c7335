"""The folder of an ensemble's results, as small JSON files that each appear whole.

`fields/NUMBER.json` says which field a configuration is, and `NAME/HASH.json` holds a measurement
on that field. They are apart because a chain repeats its field after a rejection: that is measured
once, and counts for each of its numbers. Nothing here is collective.
"""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from petsc_overlap.formats.output import whole_file, writing_to
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.ranks import MPI
from petsc_overlap.runtime.results import ComplexPair, plain

KIND, VERSION = "petsc-overlap ensemble", 1
FIELDS, OPTIONS, FAILED = "fields", "options.json", ".failed"
Record = dict[str, Any]


def _marked(value: Any) -> Any:
    """A report's [re, im] could not be told from two real numbers."""
    if isinstance(value, ComplexPair):
        return {"complex": list(value)}
    if isinstance(value, dict):
        return {key: _marked(item) for key, item in value.items()}
    return [_marked(item) for item in value] if isinstance(value, list) else value


def _unmarked(entries: Record) -> Any:
    if list(entries) != ["complex"]:
        return entries
    return complex(*(float("nan") if part is None else part for part in entries["complex"]))


def _text(record: Mapping[str, Any]) -> str:
    try:
        return json.dumps(_marked(plain(record)))
    except TypeError as error:
        raise InputError(f"only numbers, strings and arrays can be stored: {error}") from None


def _write(path: Path, record: Record) -> None:
    text = _text({"kind": KIND, "format_version": VERSION} | record)
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with whole_file(MPI.COMM_SELF, path) as temporary:
        temporary.write_text(text + "\n")


def _read(path: Path, key: str) -> Record | None:
    """None if the file is missing or damaged, so that its work is done again."""
    try:
        record = json.loads(path.read_bytes(), object_hook=_unmarked)
        is_ours, is_later = record["kind"] == KIND, record["format_version"] > VERSION
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if is_ours and is_later:
        raise InputError(f"{path} is of a later version; upgrade petsc-overlap")
    return record if is_ours and key in record else None


def member(folder: Path, number: int) -> Record | None:
    """It has the `file`, and the field's `gauge_fingerprint` or else a `failure`."""
    return _read(folder / FIELDS / f"{number}.json", "file")


def members(folder: Path) -> dict[int, Record]:
    names = (path.stem for path in (folder / FIELDS).glob("*.json"))
    damaged = {"file": "", "failure": f"its entry in {folder / FIELDS} is damaged"}
    numbers = sorted(int(name) for name in names if name.isdecimal())
    return {number: member(folder, number) or damaged for number in numbers}


def usual_dims(folder: Path, besides: int) -> list[int] | None:
    """The extents of any other configuration."""
    for path in (folder / FIELDS).glob("*.json"):
        if path.stem != str(besides) and (record := _read(path, "lattice_dims")):
            return record["lattice_dims"]
    return None


def set_member(folder: Path, number: int, record: Record) -> None:
    _write(folder / FIELDS / f"{number}.json", record)


def drop_member(folder: Path, number: int) -> None:
    with writing_to(path := folder / FIELDS / f"{number}.json"):
        path.unlink(missing_ok=True)


def measurement_names(folder: Path) -> list[str]:
    return sorted(path.parent.name for path in folder.glob(f"*/{OPTIONS}"))


class StoredMeasurement:
    """The results of one measurement, by the hashes of their fields."""

    def __init__(self, folder: Path, name: str) -> None:
        if name == FIELDS or not re.fullmatch(r"\w[\w.+-]*", name):
            raise InputError(f"a measurement cannot be named '{name}'; use letters and digits")
        self.path = folder / name

    def options(self) -> Record | None:
        """Those of its first result, or None before that."""
        path = self.path / OPTIONS
        if not path.exists():
            return None
        if (record := _read(path, "options")) is None:
            raise InputError(f"{path} is damaged, so it is not known what its results are")
        return record["options"]

    def require_options(self, options: Record) -> None:
        ours = json.loads(_text(options), object_hook=_unmarked)
        if (stored := self.options()) is None:
            return
        for name in sorted({*ours, *stored}):
            old, new = (each.get(name, "the default") for each in (stored, ours))
            if old != new:
                raise InputError(
                    f"{self.path} holds results with another {name} ({old}, not {new}); give this "
                    "measurement another folder, or another name (-ensemble_name)"
                )

    def fix_options(self, options: Record) -> None:
        self.require_options(options)
        if self.options() is None:
            _write(self.path / OPTIONS, {"options": options})

    def report(self, field: str) -> Record | None:
        record = _read(self.path / f"{field}.json", "report")
        return record and record["report"]

    def failure(self, field: str) -> str | None:
        record = _read(self.path / f"{field}{FAILED}", "failure")
        return record["failure"] if record else None

    def failed_fields(self) -> set[str]:
        return {path.stem for path in self.path.glob(f"*{FAILED}")}

    def store(self, field: str, report: Mapping[str, Any]) -> None:
        _write(self.path / f"{field}.json", {"report": report})
        with writing_to(self.path):
            (self.path / f"{field}{FAILED}").unlink(missing_ok=True)

    def store_failure(self, field: str, failure: str) -> None:
        _write(self.path / f"{field}{FAILED}", {"failure": failure})

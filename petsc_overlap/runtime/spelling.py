"""Tells a misspelt option from one that is meant for something else."""

import difflib
import re
from collections.abc import Collection

from petsc_overlap.runtime.options import unread_names
from petsc_overlap.runtime.progress import warn
from petsc_overlap.runtime.ranks import Comm

OURS = re.compile(
    "(analyse|bench|compare|density|ensemble|flow|gauge|gvar|hmc|index|lattice|loops|low_mode|"
    "matrix|noise|overlap|plot|propagator|pyerrors|report|sign|sink|smear|solution|source|spectrum|"
    "stout|three_point|wilson)_(?!.*(eps|bv|ds|st|mfn|fn)_)"
)
LIKENESS = 0.8


def likely_meant(name: str, known: Collection[str]) -> str | None:
    """The known name for which `name` seems a slip."""
    nearest = difflib.get_close_matches(name, known, 1, 0)[0]
    is_close = difflib.SequenceMatcher(None, name, nearest).ratio() >= LIKENESS
    return nearest if nearest != name and (is_close or OURS.match(name)) else None


def warn_of_slips(comm: Comm, own: Collection[str]) -> None:
    """For the library, where options that are not its `own` may still find a reader."""
    for name in unread_names():
        if name not in own and (meant := difflib.get_close_matches(name, own, 1, 0.88)):
            warn(comm, f"nothing has read the option -{name}; did you mean -{meant[0]}?")

"""The gamma matrices at the two ends of a meson: the usual channels, and any pair by its name."""

from collections.abc import Iterable

import numpy as np

from petsc_overlap.lattice.spin import GAMMA, GAMMA5, SIXTEEN
from petsc_overlap.runtime.errors import InputError
from petsc_overlap.runtime.vectors import Array

SPACE, TIME = GAMMA[:3], GAMMA[3]
_AT_BOTH_ENDS = {
    "pseudoscalar": [GAMMA5],
    "scalar": [np.eye(4)],
    "vector": list(SPACE),
    "vector_t": [TIME],
    "axial": [gamma @ GAMMA5 for gamma in SPACE],
    "axial_t": [TIME @ GAMMA5],
    "tensor": [SPACE[i] @ SPACE[i - 1] for i in range(3)],
    "tensor_t": [gamma @ TIME for gamma in SPACE],
}
# Each channel is the mean over its pairs of the sink's matrix and the source's.
Channels = dict[str, list[tuple[Array, Array]]]
USUAL: Channels = {name: [(m, m) for m in matrices] for name, matrices in _AT_BOTH_ENDS.items()}
USUAL["a4_p"] = [(TIME @ GAMMA5, GAMMA5)]


def checked_gammas(gammas: str | Iterable[str]) -> tuple[str, ...]:
    """The names SINK:SOURCE, each once."""
    names = tuple([gammas] if isinstance(gammas, str) else gammas or ())
    for name in names:
        ends = name.split(":") if isinstance(name, str) else []
        if len(ends) != 2 or not SIXTEEN.keys() >= set(ends):
            raise InputError(
                f"a pair of gamma matrices is named SINK:SOURCE, not {name!r}; each end is one of "
                f"{', '.join(SIXTEEN)}"
            )
    return tuple(dict.fromkeys(map(str, names)))


def channels_with(gammas: Iterable[str]) -> Channels:
    """The usual channels, and then the named pairs."""
    ends = {name: name.split(":") for name in gammas}
    return USUAL | {name: [(SIXTEEN[a], SIXTEEN[b])] for name, (a, b) in ends.items()}


def real_if_usual(mesons: dict[str, Array]) -> dict[str, Array]:
    """For one mass at rest the usual channels are real, but a named pair may be imaginary."""
    return {name: values.real if name in USUAL else values for name, values in mesons.items()}


def vertices(sink: Array, source: Array) -> tuple[Array, Array]:
    """The spin matrices L and R of C = -tr[L S R S^H]."""
    return GAMMA5 @ sink, TIME @ source.conj().T @ TIME @ GAMMA5

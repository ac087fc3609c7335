"""Defect correction: solve for the true residual, add the result, and measure again."""

from collections.abc import Callable
from typing import TypeVar

State = TypeVar("State")


def defect_correction(
    state: State,
    is_done: Callable[[State], bool],
    improved: Callable[[State], State],
    obstacle: Callable[[State, State], str | None],
) -> tuple[State, str | None]:
    """The last state, and the reason why it is not done, if it is not.

    A state holds a solution's true residual. `obstacle` sees it before and after an outer iteration
    that has not finished the work, and says why another would not help.
    """
    while not is_done(state):
        before, state = state, improved(state)
        if not is_done(state) and (reason := obstacle(before, state)):
            return state, reason
        del before  # its vectors, before the next are allocated
    return state, None

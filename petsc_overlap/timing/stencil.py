"""The stencil as a task, and the timing of tasks in turns."""

import time
from collections.abc import Callable

import numpy as np

from petsc_overlap.operators.wilson import Wilson
from petsc_overlap.runtime.ranks import Comm, largest
from petsc_overlap.stencil.packed import aligned_zeros

ROUNDS = 9
PRECISIONS = ("double", "single", "half")
Task = Callable[[], object]


def stencil_task(q: Wilson, precision: str, columns: int) -> Task:
    """One application of Q to packed fields, as the sign function makes hundreds of."""
    packing = q.fastest_packing() if precision == "half" else q.packing(precision == "single")
    field, image = (aligned_zeros(packing.shape(columns), packing.dtype) for _ in range(2))
    packing.pack(field, np.vstack([q.random("bench")] * columns))
    return lambda: q.step(image, field)


def median_seconds(comm: Comm, tasks: dict[str, Task], seconds: float) -> dict[str, float]:
    """Each task's time for one call. They take turns, so that a noisy machine slows all alike."""

    def timed(task: Task, calls: int) -> float:
        start = time.perf_counter()
        for _ in range(calls):
            task()
        return largest(comm, time.perf_counter() - start) / calls

    turn = seconds / (ROUNDS * len(tasks))
    calls = {name: max(1, round(turn / timed(task, 3))) for name, task in tasks.items()}
    rounds = [[timed(task, calls[name]) for name, task in tasks.items()] for _ in range(ROUNDS)]
    return dict(zip(tasks, np.median(rounds, axis=0).tolist(), strict=True))

"""The options of stochastic estimates."""

from petsc_overlap.observables.noise import DEFAULT_NOISE
from petsc_overlap.runtime.options import Option, count

VECTORS = Option("noise_vectors", count(1), "The number of Z4 noise vectors.", DEFAULT_NOISE)
SEED = Option(
    "noise_seed",
    count(0, 2**63),
    "The seed of the noise. Without it, different gauge fields get independent noise.",
    default_text="that of a stored run, or else derived from the gauge field",
)

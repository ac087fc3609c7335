"""The levels of one smearing step: which staples each new link takes, and their weight.

HYP, nHYP and HEX are nested. Each level starts from the original link, and takes its staples from
the level before, whose links have not yet seen the directions that are still to come.
"""

from collections.abc import Sequence
from itertools import permutations

from petsc_overlap.gluonic.staples import Plane, plain_planes

Level = list[tuple[int, list[Plane]]]  # for each new link of a site: its direction and staples


def staple_weights(alphas: Sequence[float], spatial: bool = False) -> tuple[float, ...]:
    """alpha / n for each level, from the first to the last. The alphas run the other way.

    They are rounded, so that alpha 0.6 gives the very links of the stout weight 0.1.
    """
    pairs = zip(levels_of(len(alphas) > 1, spatial), alphas[::-1], strict=True)
    return tuple(float(f"{alpha / (2 * len(level[0][1])):.15g}") for level, alpha in pairs)


def levels_of(nested: bool, spatial: bool = False) -> list[Level]:
    count = 3 if spatial else 4
    if not nested:
        return [[(mu, plain_planes(mu, count)) for mu in range(count)]]
    pairs = list(permutations(range(count), 2))
    place = pairs.index

    def around(mu: int, nu: int) -> list[Plane]:
        others = permutations({0, 1, 2, 3} - {mu, nu})
        return [Plane(rho, place((mu, eta)), place((rho, eta))) for rho, eta in sorted(others)]

    first = [(mu, [Plane(eta, mu, eta)]) for mu, eta in pairs]
    if spatial:
        return [first, [(mu, around(mu, 3)) for mu in range(3)]]
    last = [
        (mu, [Plane(nu, place((mu, nu)), place((nu, mu))) for nu in range(4) if nu != mu])
        for mu in range(4)
    ]
    return [first, [(mu, around(mu, nu)) for mu, nu in pairs], last]

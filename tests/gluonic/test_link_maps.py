"""Maps of links against the model's smearing, and their pull-back against finite differences."""

import model
import numpy as np
import pytest
from gradients import (
    DECOMPOSITIONS,
    assert_is_gradient,
    block,
    field_of,
    gathered,
    generators,
    noise,
    on_grid,
)

import petsc_overlap as po
from petsc_overlap.gluonic.link_maps import HEX, LinkMap, Stout, link_map

MAPS = {
    Stout(0.13, steps=2): lambda links: model.stout(model.stout(links, 0.78), 0.78),
    Stout(0.9): lambda links: model.stout(links, 5.4),
    HEX(): lambda links: model.hex_smeared(links, (0.95, 0.76, 0.38)),
}


def there_and_back(grid, chosen, links, target):
    """The smeared links V, and the gradient of Re tr target^H V over the original ones."""
    gauge = field_of(links, grid)
    lattice, mapped = gauge.lattice, chosen.forward(gauge)
    with gauge.edit() as own:
        own[:] = 0
    smeared = mapped.gauge.links
    outer = model.traceless_antihermitian(block(lattice, target) @ model.dagger(smeared))
    pulled = mapped.pull_back(outer)
    assert np.array_equal(pulled, mapped.pull_back(outer))
    return gathered(lattice, smeared), gathered(lattice, pulled), mapped.gauge.plaquette()


@pytest.mark.parametrize("chosen", [*MAPS, HEX((0.7, 0, 1.1), steps=2), LinkMap()], ids=repr)
def test_links_and_gradient(chosen):
    links = model.rough_links((3, 2, 3, 3), 1)
    target = noise(links.shape, 2)
    smeared, gradient, _ = there_and_back(None, chosen, links, target)
    if chosen in MAPS:
        assert np.abs(smeared - MAPS[chosen](links)).max() < 1e-13

    def function(varied):
        return np.vdot(target, chosen.forward(field_of(varied)).gauge.links).real

    assert_is_gradient(gradient, function, links, step=5e-5)


@pytest.mark.parametrize(("dims", "grid"), DECOMPOSITIONS[1:])
def test_ranks_give_the_same_bits(ranks, dims, grid):
    links = model.rough_links(dims, 3)
    for chosen in Stout(0.9), HEX(steps=2):
        arguments = chosen, links, noise(links.shape, 4)
        shared = on_grid(ranks, grid, there_and_back, *arguments)
        alone = there_and_back(None, *arguments)
        assert np.array_equal(shared[:2], alone[:2])
        assert shared[2] == pytest.approx(alone[2], abs=1e-14)


@pytest.mark.parametrize(
    ("kind", "steps", "alpha"),
    [("stout", 2, None), ("hex", 2, [0.5, 2, 0.3]), ("stout", 0, None), ("stout", 1, 0)],
)
def test_a_map_gives_the_links_of_smear_links_at_an_open_boundary_too(kind, steps, alpha):
    links = model.rough_links((2, 2, 3, 3), 5)
    links[-1, ..., 3, :, :] = 0
    gauge = field_of(links)
    smeared = po.smear_links(gauge, kind, steps=steps, alpha=alpha).gauge
    mapped = link_map(kind, steps, alpha, False, 0.0).forward(gauge)
    assert np.abs(mapped.gauge.links - smeared.links).max() < 1e-13
    assert mapped.gauge.open_slice() == 2


def test_unit_links_damp_a_transverse_wave():
    gauge = po.GaugeField(po.Lattice((2, 2, 2, 5)))
    wave, angle = np.zeros_like(gauge.links), 2 * np.pi / 5
    wave[:, 0] = np.cos(angle * gauge.lattice.coordinates()[3])[:, None, None] * generators(
        (3, 3), 6
    )
    damping = 1 - 0.1 * 4 * np.sin(angle / 2) ** 2
    assert np.abs(Stout(0.1, 3).forward(gauge).pull_back(wave) - damping**3 * wave).max() < 1e-14


def test_maps_are_values():
    assert link_map("stout", 1, None, False, 0.0) == Stout() != Stout(steps=2)
    assert len({HEX(), HEX([0.95, 0.76, 0.38]), HEX(np.array(HEX().alpha)), link_map("hex")}) == 1
    with pytest.raises(AttributeError):
        Stout().steps = 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *((lambda k=k: link_map(k), f"through {k} smearing") for k in ("ape", "hyp", "nhyp")),
        (lambda: link_map("hex", spatial=True), "through spatial hex smearing"),
        (lambda: link_map("hex", regulator=1e-6), "only nhyp"),
        (lambda: link_map("cool"), "must be one of"),
        (lambda: Stout(np.nan), "stout weight"),
        (lambda: Stout("0.1"), "weight"),
        (lambda: Stout(steps=0), "stout steps"),
        (lambda: HEX((0.9, 0.7)), "takes 3 alpha"),
        (lambda: HEX((3, 0.7, 0.3)), "at most 2"),
        (lambda: HEX().forward(None), "GaugeField"),
        (lambda: HEX().forward(po.GaugeField(po.Lattice((2,) * 4))).pull_back(np.eye(3)), "shape"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(po.InputError, match=message):
        call()

"""The order and the reversibility of each integrator, and Bridge++'s trajectories."""

import numpy as np
import pytest
from dense import G5

import petsc_overlap as po
from petsc_overlap.actions.action import gaussian_momenta, spinor_noise


def trajectory(gauge, integrator, length=0.4):
    """The change of H, and how far the way back misses the start."""
    gauge, start, lattice = gauge.copy(), gauge.links, gauge.lattice
    momenta = gaussian_momenta(lattice, ("momenta",))
    for action in integrator.all_actions:
        action.refresh(gauge, spinor_noise(lattice, (action.name,)))

    def hamiltonian():
        values = [action.value(gauge)[0] for action in integrator.all_actions]
        return np.vdot(momenta, momenta).real / 2 + sum(values)

    before = hamiltonian()
    integrator.evolve(gauge, momenta, length)
    change = hamiltonian() - before
    momenta *= -1
    integrator.evolve(gauge, momenta, length)
    return change, np.abs(gauge.links - start).max()


@pytest.fixture(scope="module")
def field():
    return po.generate_gauge(po.Lattice((2, 2, 2, 2)), beta=5.5, sweeps=4)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    ("scheme", "order"), [(po.Leapfrog, 2), (po.Omelyan, 2), (po.ForceGradient, 4)]
)
def test_the_order_and_the_reversibility(field, scheme, order, nested):
    inner = scheme(po.GaugeAction(4.0), 2) if nested else None
    outer = po.GaugeAction(0.5 if nested else 2.3, "iwasaki")
    (coarse, _), (fine, miss) = (trajectory(field, scheme(outer, n, inner)) for n in (20, 40))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)
    assert miss < 1e-13


def test_loose_quark_forces_are_reversible_within_their_tolerance(field):
    kernel = po.WilsonKernel(-1.4, "antiperiodic", po.Stout())
    glue = po.Omelyan([po.GaugeAction(5.5), po.TopologyFixing(kernel)], 1)
    change, miss = trajectory(field, po.Omelyan(po.OverlapQuarks(kernel, 0.2), 1, glue), 0.1)
    assert abs(change) < 0.1 and miss < 1e-5


def test_a_force_is_the_same_after_the_value(field):
    """A trajectory takes the value before its first force, but after its last."""
    quarks, forces = po.OverlapQuarks(po.WilsonKernel(-1.4, "antiperiodic"), 0.3, tol=0.01), []
    for first in quarks.force, quarks.value:
        quarks.refresh(gauge := field.copy(), spinor_noise(field.lattice, ("noise",)))
        first(gauge)
        forces.append(quarks.force(gauge))
    assert np.abs(forces[0] - forces[1]).max() < 1e-7


def test_kicks_between_two_drifts_are_joined():
    glue = po.Omelyan(po.GaugeAction(1.0), 3)
    steps = po.Omelyan(po.GaugeAction(2.0), 4, glue).flat(1.5)
    assert sum(step for step in steps if isinstance(step, float)) == pytest.approx(1.5)
    for level, count in (0, 9), (1, 49):
        sizes = [step.size for step in steps if getattr(step, "level", None) == level]
        assert len(sizes) == count and sum(sizes) == pytest.approx(1.5)


def bridge_actions(name):
    iwasaki = po.GaugeAction(2.3, "iwasaki")
    if name == "topology_noise":
        kernel = po.WilsonKernel(-1.6, "antiperiodic", po.Stout(0.1, 2))
        return [iwasaki, po.TopologyFixing(kernel, 0.1, tol=1e-11)]
    if name == "noise":
        return [iwasaki, po.OverlapQuarks(po.WilsonKernel(-1.6), (0.0625,) * 2, None, tol=1e-9)]
    return [po.GaugeAction(6.0) if name == "wilson" else iwasaki]


class Negated(po.Action):
    def __init__(self, action):
        self.force = lambda gauge: -action.force(gauge)


@pytest.mark.parametrize(
    ("name", "steps", "negated", "plaquette", "limit"),
    [
        ("wilson", 10, False, 0.623852461953823, 1e-13),
        ("iwasaki", 5, False, 0.627477459735022, 1e-13),
        ("topology_noise", 5, False, 0.627481885315834, 1e-12),
        # Bridge++'s published value is for an overlap force of the wrong sign.
        pytest.param("noise", 5, True, 0.628049202642012, 3e-11, marks=pytest.mark.exhaustive),
        pytest.param("noise", 5, False, 0.6268994866753, 3e-11, marks=pytest.mark.exhaustive),
    ],
)
def test_bridges_trajectories(data, name, steps, negated, plaquette, limit):
    gauge = po.read_gauge(data / "bridgepp_conf_04040408.txt.gz", dims=(4, 4, 4, 8))[0]
    if not (data / "bridgepp_hmc_draws.npz").exists():
        pytest.skip("needs the random numbers of Bridge++'s tests, which have no public source")
    draws, actions = np.load(data / "bridgepp_hmc_draws.npz"), bridge_actions(name)
    # Its pseudofermion D_h xi is D^+ gamma5 xi on both chiralities, which are our two flavours.
    actions[-1].refresh(
        gauge, lambda: (G5 @ draws[name] if name == "noise" else draws[name]).ravel()
    )
    actions[-1] = Negated(actions[-1]) if negated else actions[-1]
    po.Leapfrog(actions, steps).evolve(gauge, draws["momenta"].reshape(-1, 4, 3, 3), 0.1)
    assert gauge.plaquette() == pytest.approx(plaquette, abs=limit)

"""A job's demands reach the search for the modes of Q, and no later search."""

import petsc_overlap as po
from petsc_overlap.kernel_spectrum.interval import ModeFinder


def test_the_search_plans_for_the_solves_and_the_overlap_modes_once(monkeypatch):
    demands, search = [], ModeFinder.cheapest_interval

    def recorded(finder, signs, spinors):
        demands.append((signs, spinors))
        return search(finder, 1, spinors)

    monkeypatch.setattr(ModeFinder, "cheapest_interval", recorded)
    gauge = po.generate_gauge(po.Lattice((2, 2, 2, 2)), sweeps=2)
    for modes in 0, 1:
        sign = po.sign_mat(po.wilson_mat(gauge, bc="antiperiodic"))
        solver = po.OverlapSolver(sign, 1.5, modes=modes)
        solver.set_up(12)
    solver.set_up(1000)
    with gauge.edit() as links:
        links[:, 3] *= -1
    sign * po.make_source(gauge.lattice)
    alone, with_mode, later = demands
    assert with_mode[0] > alone[0] and with_mode[1] > alone[1]
    assert later[0] == 100

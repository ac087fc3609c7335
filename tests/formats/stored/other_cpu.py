"""Work that one process stores and another resumes. As a program, it stores it in this folder."""

import json
import sys
from pathlib import Path

import petsc_overlap as po

MU, SMEARINGS = 0.7, ("stout", "ape", "hyp", "nhyp", "hex")


def fields(thin):
    """One field of each kind that the package computes."""
    found = {kind: po.smear_links(thin, kind, steps=2).gauge for kind in SMEARINGS}
    found |= {kind: po.fix_gauge(thin, kind).gauge for kind in ("coulomb", "landau")}
    found["flow"] = po.wilson_flow(thin, 0.04).gauge
    found["random"] = po.generate_gauge(thin.lattice, "random")
    found["heatbath"] = po.generate_gauge(thin.lattice, sweeps=1)
    found["fixed and smeared"] = po.smear_links(found["landau"], "hyp").gauge
    return found


def sign_of(gauge, **how):
    return po.sign_mat(po.wilson_mat(gauge, 0.21, bc="antiperiodic"), **{"deflate": 2} | how)


def smearing_on(gauge):
    links = po.smear_links(gauge.unsmeared, "nhyp", spatial=True).gauge
    return po.GaussianSmearing(0.8, links=links)


def propagator(gauge, **how):
    how = {"source": "random", "source_smearing": smearing_on(gauge), "contract": False} | how
    return po.solve_propagator(sign_of(gauge), MU, file="propagator.h5", **how)


def modes(gauge, **how):
    return po.overlap_modes(sign_of(gauge, **how), 1, file="modes.h5")


def loops(gauge):
    return po.quark_loops(sign_of(gauge), MU, noise=2, seed=1, modes=0, file="loops.h5")


def kernel_modes(gauge):
    return sign_of(gauge, modes_file="kernel.h5") * po.make_source(gauge.lattice)


WORK = propagator, modes, loops, kernel_modes

if __name__ == "__main__":
    made = fields(po.read_gauge(sys.argv[1])[0])
    Path("fields.json").write_text(json.dumps({name: made[name].identity() for name in made}))
    for work in WORK:
        work(made["fixed and smeared"])

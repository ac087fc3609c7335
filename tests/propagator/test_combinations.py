"""Every pair of choices that shape a propagator, against a dense model.

The suite runs a few combinations; `pytest --exhaustive` runs them all.
"""

import functools
import itertools

import combinations
import model
import numpy as np
import pytest
from combinations import (
    CHOICES,
    DIMS,
    GRID,
    POTENTIAL_CHOICES,
    TRACE_CHOICES,
    is_expressible,
    is_refused,
    options_of,
)
from pairwise import all_pairs, covering, pairs_of
from scipy.linalg import block_diag

import petsc_overlap as po
from petsc_overlap.cli.main import load_command

MASS_KEYS = ("mu", "sink_mu", "spectator_mu")
QUICK = (4, 35, 44)
COVERING = covering(CHOICES, 1, lambda each: is_expressible(each) and not is_refused(each))
# These only say where the links come from or the results go, or repeat another in other units.
WITHOUT_A_SAY = {
    *(
        "gauge_format",
        "gauge_order",
        "gauge_ignore_checks",
        "lattice_dims",
        "report_file",
        "plot_file",
    ),
    *("gauge_type", "gauge_beta", "gauge_seed", "gauge_sweeps", "smear_regulator"),
    *("wilson_mass", "overlap_rho", "overlap_system"),
    *("gauge_files", "ensemble_folder", "ensemble_name", "ensemble_groups"),
}


def names_in(choices):
    return {name for values in choices.values() for options in values.values() for name in options}


def test_every_pair_and_every_option_takes_part():
    assert set().union(*map(pairs_of, COVERING)) == all_pairs(CHOICES)
    command = load_command("propagator")
    used = {name for each in COVERING for name in options_of(each)} | names_in(POTENTIAL_CHOICES)
    assert {option.name for option in (*command.options, *command.prefixed)} - used == WITHOUT_A_SAY
    used |= names_in(TRACE_CHOICES) | {"noise_vectors", "noise_seed"} | WITHOUT_A_SAY
    assert {o.name for name in ("loops", "density") for o in load_command(name).options} <= used


class Expected:
    """The correlators of a combination, from the definitions in the manual."""

    def __init__(self, combination, mode_count):
        self.options = options = options_of(combination)
        m, self.phases, thin = combinations.model_kernel(combination, options)
        self.kind, self.overlap = combination["source"], model.Overlap(m)
        self.subtracted = functools.cache(self.overlap.subtracted)
        self.position = options.get("source_position", (0, 0, 0, 3 * ("source_file" in options)))
        self.at_source, self.at_sink = (self._smearing(end, thin) for end in ("source", "sink"))
        if combination["sink"] == "wall":
            self.at_sink = model.wall(DIMS, self.position) @ self.at_sink
        self.gammas = options.get("sink_source_gammas", ())
        self.substitutes = self.kind == "z3grid" and combination["modes"] not in (
            "automatic",
            "off",
        )
        if self.substitutes or combination["averaging"] == "on":
            assert mode_count >= combinations.MODES
            self.low = self.overlap.low_projector(mode_count)
        self.pattern = self._pattern()
        self.points = np.prod(GRID) if self.kind == "z3grid" else 1

    def _smearing(self, end, thin):
        if not (width := self.options.get(f"{end}_smear_width")):
            return self.overlap.one
        if f"{end}_smear_link_type" in self.options:
            thin = model.stout(thin, combinations.SPATIAL, 3)
        momentum = self.options.get(f"{end}_smear_momentum", (0, 0, 0))
        return model.gaussian(thin, self.phases, width, 3, momentum)

    def _pattern(self):
        """Shape (sites, 12), or (sites, 144) if general. The noise is the product's."""
        offsets = model.coordinates(DIMS).T - self.position
        on_slice = offsets[:, 3] == 0
        if "source_file" in self.options:
            pattern = np.load(self.options["source_file"]).reshape(len(offsets), -1)
        elif self.kind in ("point", "wall"):
            pattern = np.outer(on_slice if self.kind == "wall" else ~offsets.any(1), np.ones(12))
        else:
            place = {} if self.kind == "random" else {"position": (0, 0, 0, self.position[3])}
            place |= {"position": self.position, "grid": GRID} if self.kind == "z3grid" else {}
            noise = po.make_source(po.Lattice(DIMS), self.kind, seed=combinations.SEED, **place)
            pattern = noise.array.view(complex).reshape(-1, 12).copy()
            pattern = pattern if self.kind == "random" else np.repeat(pattern[:, :1], 12, axis=1)
        momentum = np.array(self.options.get("source_momentum", (0, 0, 0)), float)
        momentum += self.phases[:3] / 2 * (self.kind == "z3grid")
        return pattern * model.plane_wave(DIMS, self.position, momentum)[:, None]

    def _sources(self, pattern):
        columns = pattern if self.kind == "general" else pattern[:, :, None] * np.eye(12)
        return self.at_source @ columns.reshape(-1, 12)

    def terms(self, mu):
        """Weights and propagators, whose correlators add up to the result."""
        s, b = self.subtracted(mu), self._sources(self.pattern)
        if not self.substitutes:
            return [(1 / self.points, self.at_sink @ s @ b)]
        low = self.at_sink @ self.low @ s
        high, sites = self.at_sink @ s @ b - low @ b, np.arange(len(self.pattern))
        each = (self.pattern * (sites == k)[:, None] for k in np.flatnonzero(self.pattern[:, 0]))
        terms = [(1 / self.points, low @ self._sources(point) + high) for point in each]
        return [*terms, (1 / self.points - 1, high)]

    def _summed(self, weighted, momentum):
        return {
            name: model.over_time(
                DIMS, sum(w * c[name] for w, c in weighted), self.position, momentum
            )
            for name in weighted[0][1]
        }

    def correlators(self, mu, other_mu=None):
        """The entries of the report that these masses have."""
        quark, antiquark = self.terms(mu), self.terms(other_mu or mu)
        mesons = [
            (w, model.mesons(a, b, self.gammas))
            for (w, a), (_, b) in zip(quark, antiquark, strict=True)
        ]
        baryons = [] if other_mu else [(w, model.nucleons(a)) for w, a in quark]
        crossed = np.arange(DIMS[3]) + self.position[3] >= DIMS[3]
        unwinding = np.exp(3j * np.pi * self.phases[3] * crossed)

        def at(momentum):
            entry = {"mesons": self._summed(mesons, momentum)}
            if baryons:
                moving = self._summed(baryons, np.add(momentum, 1.5 * self.phases[:3]))
                entry["nucleon"] = {name: unwinding * values for name, values in moving.items()}
            return entry

        return at((0, 0, 0)) | {"momenta": list(map(at, self.options.get("sink_momenta", ())))}

    def one_mass(self, mu, field):
        entry = self.correlators(mu)
        pion = entry["pion"] = entry["mesons"]["pseudoscalar"]
        plain = self.at_sink @ self.overlap.inverse(mu) @ self._sources(self.pattern)
        squares = (np.abs(plain) ** 2).reshape(-1, 144).sum(axis=1) / self.points
        entry["pion_unsubtracted"] = model.over_time(DIMS, squares, self.position)
        axial = entry["mesons"]["a4_p"].real
        mass = entry["ward_identity_mass"] = (np.roll(axial, -1) - np.roll(axial, 1)) / (4 * pion)
        if field == "open t":
            mass[np.array([-1, 0]) - self.position[3]] = np.nan
        if "low_mode_average" in self.options:
            entry["mesons_averaged"] = self._averaged(mu, entry["mesons"])
        return entry

    def check_three_point(self, found):
        """One random mixture of all channels, times and transfers checks them all."""
        rng, times = (
            np.random.default_rng(0),
            (model.coordinates(DIMS)[3] - self.position[3]) % DIMS[3],
        )
        insertion, mixed = 0, 0
        for entry in found | {"momentum": (0, 0, 0)}, *found["momenta"]:
            wave = model.plane_wave(DIMS, self.position, entry["momentum"])
            weights = rng.normal(size=(16, DIMS[3]))
            spins = np.einsum(
                "gx,x,gab->xab", weights[:, times], wave, list(model.SIXTEEN.values())
            )
            insertion += block_diag(*np.kron(spins, np.eye(3)))
            values = np.array([[entry[f][name] for name in model.SIXTEEN] for f in "ud"]) @ [1, 1j]
            mixed += (values * weights).sum(axis=(1, 2))
        hadron, time = self.options.get("three_point_hadron"), found["sink_time"]
        s, after, idle = (self.subtracted(found[key]) for key in MASS_KEYS)
        b = self._sources(self.pattern)
        axis, quarks = self.options.get("three_point_polarisation"), 3 * (hadron != "pion")
        momentum = self.options.get("three_point_sink_momentum", 0) + quarks / 2 * self.phases[:3]
        crossed = np.arange(DIMS[3]) + self.position[3] >= DIMS[3]
        unwinding = np.exp(1j * np.pi * quarks * self.phases[3] * crossed) / self.points

        def summed(values, transfer=0):
            return unwinding * model.over_time(DIMS, values, self.position, momentum - transfer)

        at_sites = model.three_point(s, b, self.at_sink, insertion, hadron, axis, after, idle)
        expected = [summed(each)[time] for each in at_sites]
        limit = 2e-6 * np.abs(expected).max() + 1e-7
        np.testing.assert_allclose([complex(*found["two_point"]), *mixed], expected, 0, limit)
        assert_matches(found["sink_two_point"], summed(at_sites[0]), "sink_two_point", 0)
        first = at_sites[0]
        if hadron == "pion":
            first = model.meson(*(self.at_sink @ (m @ b) for m in (s, idle)), model.G5, model.G5)
        for entry in found, *found["momenta"]:
            transfer = np.array(entry.get("momentum", 0))
            if "sink_type" in self.options and transfer.any():
                assert np.isnan(np.array(entry["source_two_point"], float)).all()
            else:
                assert_matches(entry["source_two_point"], summed(first, transfer), "source", 0)

    def _averaged(self, mu, here):
        low, each = self.at_sink @ self.low @ self.subtracted(mu) @ self.at_source, {}
        for site, position in enumerate(map(tuple, model.coordinates(DIMS).T)):
            columns = low[:, 12 * site : 12 * site + 12]
            found = model.mesons(columns, columns, self.gammas)
            each[position] = {n: model.over_time(DIMS, c, position) for n, c in found.items()}
        means = {name: np.mean([c[name] for c in each.values()], axis=0) for name in here}
        return {name: here[name] - each[self.position][name] + means[name] for name in here}


def assert_matches(found, expected, place, scale):
    if isinstance(expected, dict):
        arrays = [v for v in expected.values() if isinstance(v, np.ndarray)]
        scale = max(
            [np.abs(v).max() for v in arrays] * place.endswith(("mesons", "nucleon")) or [0]
        )
        for key, value in expected.items():
            assert_matches(found[key], value, f"{place}/{key}", scale)
    elif isinstance(expected, list):
        for number, pair in enumerate(zip(found, expected, strict=True)):
            assert_matches(*pair, f"{place}/{number}", scale)
    else:
        found = np.array(found, float)
        found = found @ [1, 1j] if found.ndim == 2 else found
        limit = 2e-6 * max(scale, np.nanmax(np.abs(expected))) + 1e-7
        np.testing.assert_allclose(found, expected, rtol=0, atol=limit, err_msg=place)


@pytest.mark.parametrize(
    "combination",
    [
        pytest.param(each, id=str(number), marks=[pytest.mark.exhaustive] * (number not in QUICK))
        for number, each in enumerate(filter(is_expressible, COVERING))
    ],
)
def test_a_combination_equals_the_model_or_is_refused(combination, ranks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    print(combination)
    combinations.write_inputs(combination)
    size = combination["ranks"][0]
    report = (
        ranks(size, combinations.run, combination)[0] if size > 1 else combinations.run(combination)
    )
    assert isinstance(report, str) == is_refused(combination), report
    if is_refused(combination):
        assert any(cause in report for cause in combinations.refusals(combination))
        return
    assert report["converged"]
    expected, mus = (
        Expected(combination, report["overlap_modes"]),
        options_of(combination)["overlap_mu"],
    )
    assert report["low_mode_substitution"] == expected.substitutes
    masses = [expected.one_mass(mu, combination["field"]) for mu in mus]
    assert_matches(report["masses"], masses, "masses", 0)
    pairs = itertools.combinations(mus, 2) if combination["masses"] == "mixed" else []
    assert_matches(report["mixed_masses"], [expected.correlators(*p) for p in pairs], "mixed", 0)
    entries = report.get("three_point", [])
    assert [tuple(found[key] for key in (*MASS_KEYS, "sink_time")) for found in entries] == [
        (*masses, time)
        for masses in combinations.three_point_masses(expected.options)
        for time in expected.options["three_point_sink_time"]
    ]
    for found in entries:
        expected.check_three_point(found)

"""The options of link smearing, for the kernel and for the two ends of a correlator."""

from typing import Any

from petsc_overlap.gluonic.smearing import USUAL_ALPHAS, checked_alphas, smear_links
from petsc_overlap.lattice.gauge import GaugeField
from petsc_overlap.lattice.gaussian import GaussianSmearing
from petsc_overlap.runtime.options import Option, choice, count, listing, number, refuse_without
from petsc_overlap.runtime.progress import warn


class LinkOptions:
    """-<prefix>type, -<prefix>steps and -<prefix>alpha."""

    def __init__(self, prefix: str, purpose: str) -> None:
        self.all = self.type, self.steps, self.alpha = (
            Option(f"{prefix}type", choice(*USUAL_ALPHAS), f"Smear {purpose} by this method."),
            Option(f"{prefix}steps", count(0, 10_000), f"The number of steps of -{prefix}type.", 1),
            Option(
                f"{prefix}alpha",
                listing(number(0, or_equal=True), "A[,A,A]"),
                f"The weights of -{prefix}type, from the last level to the first.",
                default_text="the method's usual weights",
            ),
        )

    def arguments(self, spatial: bool, regulator: float = 0.0) -> dict[str, Any] | None:
        """Those of `smear_links`, checked; None for no smearing."""
        refuse_without(self.type, self.steps, self.alpha)
        if not self.type.given():
            return None
        kind, steps, alpha = (option.get() for option in self.all)
        alpha = checked_alphas(kind, steps, alpha, spatial, regulator)
        return {
            "kind": kind,
            "steps": steps,
            "alpha": alpha,
            "spatial": spatial,
            "regulator": regulator,
        }


class GaussianOptions:
    """-<end>_smear_*, for the source or the sink."""

    def __init__(self, end: str) -> None:
        self.width = Option(
            f"{end}_smear_width",
            number(0, or_equal=True),
            f"Apply Gaussian smearing of this width, in lattice units, to the {end}.",
        )
        self.steps = Option(
            f"{end}_smear_steps",
            count(1),
            f"The number of iterations of the {end}'s Gaussian smearing.",
            default_text="3 width^2",
        )
        self.links = LinkOptions(
            f"{end}_smear_link_", f"the spatial links in the {end}'s Gaussian smearing"
        )
        self.momentum = Option(
            f"{end}_smear_momentum",
            listing(number(-4096, 4096), "X,Y,Z", 3),
            "Momentum smearing gives each quark this momentum, in units of 2 pi / L.",
        )
        self.all = (self.width, self.steps, self.momentum, *self.links.all)

    def check(self) -> None:
        refuse_without(*self.all)
        self.links.arguments(spatial=True)
        GaussianSmearing(self.width.get() or 0, self.steps.get())

    def load(self, gauge: GaugeField) -> GaussianSmearing | None:
        if not self.width.get():
            for option in filter(Option.given, self.all[1:]):
                warn(gauge.lattice.comm, f"-{option.name} has no effect at the width 0")
            return None
        links = gauge.unsmeared
        if arguments := self.links.arguments(spatial=True):
            links = smear_links(links, **arguments).gauge
        return GaussianSmearing(self.width.get(), self.steps.get(), links, self.momentum.get())

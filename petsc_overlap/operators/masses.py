"""Conversions among the ways to state the quark's mass and the kernel's."""

from petsc_overlap.runtime.errors import require_between


def require_kappa(kappa: float) -> None:
    require_between("kappa", kappa, 0, 1e3)


def rho_from_mu(mu: float) -> float:
    """rho = (1 + mu) / (1 - mu)."""
    require_between("mu", mu, 0, 1, or_equal=True)
    return (1 + mu) / (1 - mu)


def mu_from_rho(rho: float) -> float:
    """mu = (rho - 1) / (rho + 1)."""
    require_between("rho", rho, 1, or_equal=True)
    return (rho - 1) / (rho + 1)


def quark_mass(rho: float, kappa: float) -> float:
    """The fermion mass of Arnold et al.: 2 mu / (kappa (1 - mu)) = (rho - 1) / kappa."""
    require_between("rho", rho, 1, or_equal=True)
    require_between("kappa", kappa, 0)
    return (rho - 1) / kappa


def rho_from_quark_mass(mass: float, kappa: float) -> float:
    """The inverse of `quark_mass`."""
    require_between("the quark mass", mass, 0, or_equal=True)
    require_between("kappa", kappa, 0)
    return 1 + kappa * mass


def kappa_from_wilson_mass(mass: float) -> float:
    """kappa = 1 / (8 + 2 M). An overlap kernel has M between -2 and 0."""
    require_between("the Wilson mass", mass, -4)
    return 1 / (8 + 2 * mass)


def wilson_mass_from_kappa(kappa: float) -> float:
    """M = 1 / (2 kappa) - 4."""
    require_between("kappa", kappa, 0)
    return 1 / (2 * kappa) - 4


def rho_as_given(mu: float) -> float:
    """`rho_from_mu`, but a short decimal that went through `mu_from_rho` comes back exactly."""
    rho = rho_from_mu(mu)
    short = float(f"{rho:.12g}")
    return short if short > 1 and mu_from_rho(short) == mu else rho

"""Conversions among the ways to state the quark's mass and the kernel's."""

from collections.abc import Iterable

from petsc_overlap.runtime.arguments import checked
from petsc_overlap.runtime.errors import InputError, as_list, require_between

LARGEST_CSW, LARGEST_POTENTIAL = 100.0, 5.0


def require_csw(csw: float) -> None:
    require_between("the clover coefficient", csw, -LARGEST_CSW, LARGEST_CSW)


def require_potential(potential: float) -> None:
    if isinstance(potential, complex):
        raise InputError(
            "the chemical potential must be real; an imaginary one is a boundary phase"
        )
    require_between("the chemical potential", potential, -LARGEST_POTENTIAL, LARGEST_POTENTIAL)


def require_kappa(kappa: float) -> None:
    require_between("kappa", kappa, 0, 1e3)


@checked
def rho_from_mu(mu: float) -> float:
    """Convert the mass mu to the shift rho of D_u = rho + gamma5 sign(Q).

    Parameters
    ----------
    mu : float
        The mass, with 0 <= mu < 1.

    Returns
    -------
    float
        The shift rho = (1 + mu) / (1 - mu).
    """
    require_between("mu", mu, 0, 1, or_equal=True)
    return (1 + mu) / (1 - mu)


@checked
def mu_from_rho(rho: float) -> float:
    """Convert the shift rho of D_u = rho + gamma5 sign(Q) to the mass mu.

    Parameters
    ----------
    rho : float
        The shift, at least 1.

    Returns
    -------
    float
        The mass mu = (rho - 1) / (rho + 1).
    """
    require_between("rho", rho, 1, or_equal=True)
    return (rho - 1) / (rho + 1)


@checked
def quark_mass(rho: float, kappa: float) -> float:
    """Convert rho to the quark mass in the convention of Arnold et al.

    Parameters
    ----------
    rho : float
        The mass parameter rho = (1 + mu) / (1 - mu) >= 1 of D_u = rho + gamma5 sign(Q).
    kappa : float
        The hopping parameter of the Wilson operator, which must be positive.

    Returns
    -------
    float
        The mass (rho - 1) / kappa = 2 mu / (kappa (1 - mu)).
    """
    require_between("rho", rho, 1, or_equal=True)
    require_between("kappa", kappa, 0)
    return (rho - 1) / kappa


@checked
def rho_from_quark_mass(mass: float, kappa: float) -> float:
    """Convert a quark mass in the convention of Arnold et al. to rho.

    Parameters
    ----------
    mass : float
        The mass, at least 0, as `quark_mass` gives it.
    kappa : float
        The hopping parameter of the Wilson operator, which must be positive.

    Returns
    -------
    float
        The shift rho = 1 + kappa mass of D_u = rho + gamma5 sign(Q).
    """
    require_between("the quark mass", mass, 0, or_equal=True)
    require_between("kappa", kappa, 0)
    return 1 + kappa * mass


@checked
def kappa_from_wilson_mass(mass: float) -> float:
    """Convert a bare Wilson mass to the hopping parameter.

    Parameters
    ----------
    mass : float
        The mass in lattice units, above -4. An overlap kernel has a mass between -2 and 0.

    Returns
    -------
    float
        The hopping parameter kappa = 1 / (8 + 2 mass).
    """
    require_between("the Wilson mass", mass, -4)
    return 1 / (8 + 2 * mass)


@checked
def wilson_mass_from_kappa(kappa: float) -> float:
    """Convert a hopping parameter to the bare Wilson mass.

    Parameters
    ----------
    kappa : float
        The hopping parameter of the Wilson operator, which must be positive.

    Returns
    -------
    float
        The mass 1 / (2 kappa) - 4, in lattice units.
    """
    require_between("kappa", kappa, 0)
    return 1 / (2 * kappa) - 4


def rho_as_given(mu: float) -> float:
    """`rho_from_mu`, but a short decimal that went through `mu_from_rho` comes back exactly."""
    rho = rho_from_mu(mu)
    short = float(f"{rho:.12g}")
    return short if short > 1 and mu_from_rho(short) == mu else rho


def mass_list(mus: float | Iterable[float]) -> tuple[float, ...]:
    masses = as_list(mus)
    if not masses:
        raise InputError("at least one mass is needed")
    for mu in masses:
        require_between("mu", mu, 0, 1, or_equal=True)
    return tuple(map(float, masses))

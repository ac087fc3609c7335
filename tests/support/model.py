"""From links to correlators in plain dense algebra. It imports nothing of the product.

Links are arrays of shape (T, Z, Y, X, 4, 3, 3), and an operator is a matrix over (site, spin,
colour) with x fastest.
"""

import itertools

import numpy as np
from scipy.linalg import expm

GAMMAS = np.array(
    [
        [[0, 0, 1j, 0], [0, 0, 0, 1j], [-1j, 0, 0, 0], [0, -1j, 0, 0]],
        [[0, 0, -1, 0], [0, 0, 0, 1], [-1, 0, 0, 0], [0, 1, 0, 0]],
        [[0, 0, 0, 1j], [0, 0, -1j, 0], [0, 1j, 0, 0], [-1j, 0, 0, 0]],
        [[0, 0, 0, 1], [0, 0, 1, 0], [0, 1, 0, 0], [1, 0, 0, 0]],
    ]
)
G5 = np.linalg.multi_dot(list(GAMMAS)).real
G4 = GAMMAS[3]
CHANNELS = {
    "pseudoscalar": [G5],
    "scalar": [np.eye(4)],
    "vector": GAMMAS[:3],
    "vector_t": [G4],
    "axial": GAMMAS[:3] @ G5,
    "axial_t": [G4 @ G5],
    "tensor": [a @ b for a, b in itertools.combinations(GAMMAS[:3], 2)],
    "tensor_t": GAMMAS[:3] @ G4,
}
SIXTEEN = {"scalar": np.eye(4), "pseudoscalar": G5}
for mu, axis in enumerate("xyzt"):
    SIXTEEN |= {f"vector_{axis}": GAMMAS[mu], f"axial_{axis}": GAMMAS[mu] @ G5}
    SIXTEEN |= {f"tensor_{'xyzt'[nu]}{axis}": GAMMAS[nu] @ GAMMAS[mu] for nu in range(mu)}
EPSILON = np.array([np.linalg.det(np.eye(3)[[*p]]) for p in np.ndindex(3, 3, 3)]).reshape(3, 3, 3)


def dagger(u):
    return u.conj().swapaxes(-1, -2)


def ahead(field, mu, step=1):
    return np.roll(field, -step, 3 - mu)


def traceless_antihermitian(a):
    a = (a - dagger(a)) / 2
    return a - np.trace(a, axis1=-2, axis2=-1)[..., None, None] * np.eye(3) / 3


def exponentials(generators):
    return np.array([expm(x) for x in generators.reshape(-1, 3, 3)]).reshape(generators.shape)


def coordinates(dims):
    """Rows x, y, z, t."""
    return np.indices(dims[::-1]).reshape(4, -1)[::-1]


def rough_links(dims, seed):
    noise = np.random.default_rng(seed).normal(size=(*dims[::-1], 4, 3, 3, 2)) @ [1, 1j]
    return exponentials(traceless_antihermitian(0.45 * noise))


def flux_links(dims, quanta):
    """Abelian flux through the xy and zt planes, which gives zero modes of one chirality."""
    position, angles = coordinates(dims), np.zeros((4, np.prod(dims)))
    for (mu, nu), quantum in zip([(0, 1), (2, 3)], quanta, strict=True):
        unit = 2 * np.pi * quantum / (dims[mu] * dims[nu])
        angles[nu] = unit * position[mu]
        angles[mu] = -unit * dims[mu] * position[nu] * (position[mu] == dims[mu] - 1)
    phases = np.exp(1j * angles.T[..., None] * [1, -1, 0])
    return (phases[..., None] * np.eye(3)).reshape(*dims[::-1], 4, 3, 3)


def rotated(links, g):
    g = g.reshape(*links.shape[:4], 3, 3)
    return np.stack([g @ links[..., mu, :, :] @ dagger(ahead(g, mu)) for mu in range(4)], axis=4)


def gauge_condition(links, directions):
    """The site mean of tr Delta Delta^H / 3."""
    u = np.moveaxis(links, 4, 0)
    delta = traceless_antihermitian(sum(u[mu] - ahead(u[mu], mu, -1) for mu in range(directions)))
    return 3 * np.mean(np.abs(delta) ** 2)


def _staples(along, across, mu, nu):
    up = across @ ahead(along, nu) @ dagger(ahead(across, mu))
    return up + ahead(dagger(across) @ along @ ahead(across, mu), nu, -1)


def _stout(link, staples, alpha):
    weight = alpha / (2 * len(staples))
    return exponentials(traceless_antihermitian(weight * sum(staples) @ dagger(link))) @ link


def stout(links, alpha, directions=4):
    u = np.moveaxis(links, 4, 0)
    new = [
        _stout(u[mu], [_staples(u[mu], u[n], mu, n) for n in range(directions) if n != mu], alpha)
        for mu in range(directions)
    ]
    return np.stack([*new, *u[directions:]], axis=4)


def hex_smeared(links, alphas):
    u = np.moveaxis(links, 4, 0)

    def level(mu, left_out):
        others = [nu for nu in range(4) if nu != mu and nu not in left_out]
        if not others:
            return u[mu]
        staples = [
            _staples(level(mu, {*left_out, nu}), level(nu, {*left_out, mu}), mu, nu)
            for nu in others
        ]
        return _stout(u[mu], staples, alphas[len(left_out)])

    return np.stack([level(mu, set()) for mu in range(4)], axis=4)


def shifts(links, phases):
    """For each direction the matrix of psi(x) -> U_mu(x) psi(x + mu), over (site, colour)."""
    dims = links.shape[3::-1]
    sites, position = np.arange(np.prod(dims)), coordinates(dims)
    for mu in range(4):
        hop = np.zeros((len(sites), 3, len(sites), 3), complex)
        factors = np.exp(1j * np.pi * phases[mu] * (position[mu] == dims[mu] - 1))
        neighbours = ahead(sites.reshape(dims[::-1]), mu).ravel()
        hop[sites, :, neighbours] = factors[:, None, None] * links[..., mu, :, :].reshape(-1, 3, 3)
        yield hop.reshape(3 * len(sites), -1)


def with_spin(spin, matrix):
    sites = len(matrix) // 3
    whole = np.einsum("ab,xiyj->xaiybj", spin, matrix.reshape(sites, 3, sites, 3))
    return whole.reshape(12 * sites, -1)


def gaussian(links, phases, width, steps, momentum=(0, 0, 0)):
    waves = np.exp(-2j * np.pi * np.divide(momentum, links.shape[3:0:-1]))
    hop = sum(wave * shift for wave, shift in zip(waves, shifts(links, phases), strict=False))
    one = np.eye(len(hop))
    step = one + width**2 / (4 * steps) * (hop + dagger(hop) - 6 * one)
    return with_spin(np.eye(4), np.linalg.matrix_power(step, steps))


def clover(links):
    """The sum over mu < nu of i gamma_mu gamma_nu F_mu_nu, from products of shifts."""
    steps, term = list(shifts(links, (0, 0, 0, 0))), 0
    for mu, nu in itertools.combinations(range(4), 2):
        turn = [steps[mu], steps[nu], dagger(steps[mu]), dagger(steps[nu])]
        leaves = sum(np.linalg.multi_dot(turn[k:] + turn[:k]) for k in range(4))
        term += with_spin(1j * GAMMAS[mu] @ GAMMAS[nu], -1j * (leaves - dagger(leaves)) / 8)
    return term


def wilson(links, kappa, phases, csw=0, potential=0):
    """M = 1 - kappa (D_W + c_sw clover)."""
    tilts = np.exp([0, 0, 0, potential])
    hopping = sum(
        with_spin(np.eye(4) - gamma, tilt * u) + with_spin(np.eye(4) + gamma, dagger(u) / tilt)
        for gamma, u, tilt in zip(GAMMAS, shifts(links, phases), tilts, strict=True)
    )
    return np.eye(len(hopping)) - kappa * (hopping + csw * clover(links) if csw else hopping)


def times_gamma5(rows):
    return np.tile(np.repeat(G5.diagonal(), 3), len(rows) // 12)[:, None] * rows


def newton_sign(q):
    """Of any matrix, by Newton's iteration with scaling."""
    for _ in range(60):
        inverse = np.linalg.inv(q)
        if np.abs(inverse - q).max() < 1e-7:
            return (q + inverse) / 2
        scale = (np.linalg.norm(inverse) / np.linalg.norm(q)) ** 0.5
        q = (scale * q + inverse / scale) / 2
    raise AssertionError("an eigenvalue lies on the imaginary axis")


class Overlap:
    """The massless operator D_0 = (1 + gamma5 sign(gamma5 M)) / 2."""

    def __init__(self, m):
        self.one, g5 = np.eye(len(m)), np.tile(np.repeat(G5.diagonal(), 3), len(m) // 12)[:, None]
        values, vectors = np.linalg.eigh(g5 * m)
        self.d0 = (self.one + g5 * (vectors * np.sign(values)) @ dagger(vectors)) / 2

    def inverse(self, mu):
        return np.linalg.inv(mu * self.one + (1 - mu) * self.d0)

    def subtracted(self, mu):
        return (self.inverse(mu) - self.one) / (1 - mu)

    def low_projector(self, count):
        """On `count` modes, where a pair counts one. They must not cut an eigenspace."""
        squares, vectors = np.linalg.eigh(dagger(self.d0) @ self.d0)
        size = 2 * count - (squares < 1e-13).sum()
        assert squares[size] - squares[size - 1] > 1e-9, "the modes cut an eigenspace"
        return vectors[:, :size] @ dagger(vectors[:, :size])


def meson(quark, antiquark, sink, source):
    """The Wick contraction at each site, for propagators of shape (12 sites, 12)."""
    g5, left, right = (np.kron(m, np.eye(3)) for m in (G5, sink, G4 @ dagger(source) @ G4))
    backward = g5 @ dagger(antiquark.reshape(-1, 12, 12)) @ g5
    return -np.einsum("xab,xba->x", left @ quark.reshape(-1, 12, 12) @ right, backward)


def mesons(quark, antiquark, gammas=()):
    found = {
        name: np.mean([meson(quark, antiquark, m, m) for m in matrices], axis=0)
        for name, matrices in CHANNELS.items()
    }
    pairs = {"a4_p": (G4 @ G5, G5)} | {n: [SIXTEEN[end] for end in n.split(":")] for n in gammas}
    return found | {name: meson(quark, antiquark, *ends) for name, ends in pairs.items()}


def wall(dims, position):
    """The matrix that sums over each time slice, and puts the sum above the source."""
    sites = coordinates(dims)
    above = (position[:3] == sites[:3].T).all(axis=1)
    return np.kron(above[:, None] & (sites[3][:, None] == sites[3]), np.eye(12))


def nucleon_matrix(up, down):
    (s, down), k = (each.reshape(-1, 4, 3, 4, 3) for each in (up, down)), GAMMAS[0] @ GAMMAS[2]
    d = np.einsum("abc,ABC,mn,MN,xnbNB->xacACmM", EPSILON, EPSILON, k, k, down, optimize=True)
    n = np.einsum("xacACmM,xmaMA,xicjC->xij", d, s, s, optimize=True)
    return n - np.einsum("xacACmM,xmajC,xicMA->xij", d, s, s, optimize=True)


def nucleons(quark):
    n, projectors = nucleon_matrix(quark, quark), {"positive": G4, "negative": -G4}
    return {name: np.einsum("xij,ji->x", n, np.eye(4) + p) / 2 for name, p in projectors.items()}


def three_point(s, b, at_sink, insertion, hadron, axis, after, spectator):
    """At each site, the two-point function and its change for each flavour as S gains S' I S.

    S' is `after`. The nucleon has only one mass.
    """
    quark, change = at_sink @ (after @ b), at_sink @ (after @ (insertion @ (s @ b)))
    if hadron == "pion":
        g5, idle = np.kron(G5, np.eye(3)), at_sink @ (spectator @ b)
        backward = dagger(times_gamma5(s @ b @ g5)) @ insertion @ after @ dagger(at_sink)
        other = times_gamma5(dagger(backward)) @ g5
        return [meson(x, y, G5, G5) for x, y in ((quark, idle), (change, idle), (idle, other))]
    spin = {None: np.eye(4), "x": (1, 2), "y": (2, 0), "z": (0, 1)}[axis]
    spin = spin if axis is None else -1j * GAMMAS[spin[0]] @ GAMMAS[spin[1]]

    def traced(up, down, spin=spin):
        return np.einsum("xij,ji->x", nucleon_matrix(up, down), spin @ (np.eye(4) + G4) / 2)

    by_up = (traced(quark + change, quark) - traced(quark - change, quark)) / 2
    return [traced(quark, quark, np.eye(4)), by_up, traced(quark, change)]


def loop_estimates(s, low, noise, mu, dims):
    """The manual's samples for noise as [vector, piece, size], with an exact low part."""
    size, g5 = len(s), times_gamma5(np.ones((len(s), 1)))

    def sums(matrix, sources):
        x, b = (
            each.reshape(dims[3], -1, 4, 3, sources.shape[1])
            for each in (matrix @ sources, sources)
        )
        loops = {}
        for name, gamma in SIXTEEN.items():
            if np.allclose(G5 @ gamma, gamma @ G5):
                loops[name] = mu * np.einsum("tnacp,ab,tnbcp->t", x.conj(), gamma, x)
            else:
                there, back = (
                    np.einsum("tnacp,ab,tnbcp->t", u.conj(), gamma, v) for u, v in ((b, x), (x, b))
                )
                loops[name] = (there - back) / 2
        square = np.vdot(g5 * (matrix @ (g5 * sources)), matrix @ sources).real
        return np.append(np.ravel(list(loops.values())), square)

    exact = sums(low @ s, np.eye(size))
    return np.array([sums(s, each.T) - sums(low @ s, each.T) + exact for each in noise])


def exact_loops(s, dims):
    """The loops in the order of SIXTEEN and of time, and then Tr S^2."""
    sites = np.arange(len(s) // 12)
    diagonal = s.reshape(len(sites), 4, 3, len(sites), 4, 3)[sites, :, :, sites]
    traces = np.einsum("gab,xbcac->gx", list(SIXTEEN.values()), diagonal)
    return np.append(traces.reshape(16, dims[3], -1).sum(axis=2), np.sum(s * s.T).real)


def plane_wave(dims, position, momentum):
    offsets = coordinates(dims)[:3].T - position[:3]
    return np.exp(2j * np.pi * offsets @ np.divide(momentum, dims[:3]))


def over_time(dims, values, position, momentum=(0, 0, 0)):
    sums = (values * plane_wave(dims, position, momentum).conj()).reshape(dims[3], -1).sum(axis=1)
    return np.roll(sums, -position[3])

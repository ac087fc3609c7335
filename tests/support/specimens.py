"""Gauge files built from the formats' descriptions, site by site, without the package."""

import io
import itertools
import math
import struct
import zlib

import numpy as np
import scipy.io
import scipy.sparse

DIMS = (4, 2, 6, 8)  # x, y, z, t
MATRIX_DIMS = (3, 4, 3, 5)


def random_unitary(rng, shape, size):
    matrices = rng.normal(size=(*shape, size, size, 2)).view(complex)[..., 0]
    unitary = np.linalg.qr(matrices)[0]
    return unitary / np.linalg.det(unitary)[..., None, None] ** (1 / size)


def random_links(dims=DIMS, seed=0, colours=3):
    """Links of shape (T, Z, Y, X, 4, colours, colours)."""
    return random_unitary(np.random.default_rng(seed), (*dims[::-1], 4), colours)


def dims_of(links):
    return links.shape[3::-1]


def plaquette(links, spatial=1, temporal=1):
    """The weights may be arrays over t."""
    traces = []
    for mu, nu in itertools.combinations(range(4), 2):
        u, v = links[..., mu, :, :], links[..., nu, :, :]
        one_way, other_way = u @ np.roll(v, -1, 3 - mu), v @ np.roll(u, -1, 3 - nu)
        by_time = (one_way * other_way.conj()).sum(axis=(-1, -2)).real.mean(axis=(1, 2, 3))
        traces.append(by_time * (temporal if nu == 3 else spatial))
    return np.mean(traces) / 3


def link_trace(links):
    return np.einsum("...ii", links).real.mean() / 3


def raw(links, dtype):
    return np.ascontiguousarray(links).view(float).astype(dtype).tobytes()


def flipped(content, bit):
    damaged = bytearray(content)
    damaged[bit // 8] ^= 1 << bit % 8
    return bytes(damaged)


def damaged(content, draw):
    """The bytes cut, extended, or with a bit or a stretch changed, often within the header."""
    from hypothesis import strategies as st

    last = len(content) - 1
    place = draw.draw(st.integers(0, min(last, 1500)) | st.integers(0, last))
    junk = draw.draw(st.binary(min_size=1, max_size=9))
    changes = [
        flipped(content, 8 * place + junk[0] % 8),
        content[:place],
        content + junk,
        content[:place] + junk + content[place + len(junk) :],
        content[:place] + junk + content[place:],
    ]
    return changes[draw.draw(st.integers(0, len(changes) - 1))]


def rotated_xors(words):
    sums = [0, 0]
    for position, word in enumerate(words):
        for i, shift in enumerate((position % 29, position % 31)):
            sums[i] ^= (word << shift | word >> (32 - shift)) & 0xFFFFFFFF
    return sums


def nersc(links, dtype=">f8", rows=3, summed_rows=None, **keys):
    words = np.frombuffer(raw(links[..., : summed_rows or rows, :], "=" + dtype[1:]), np.uint32)
    order = "BIG" if dtype[0] == ">" else "LITTLE"
    keys = {
        "DATATYPE": "4D_SU3_GAUGE" + "_3x3" * (rows == 3),
        **{f"DIMENSION_{i + 1}": n for i, n in enumerate(dims_of(links))},
        "CHECKSUM": f"{sum(words.tolist()) % 2**32:x}",
        "PLAQUETTE": f"{plaquette(links):.10f}",
        "LINK_TRACE": f"{link_trace(links):.10f}",
        "FLOATING_POINT": f"IEEE{8 * int(dtype[2])}{order}",
        **keys,
    }
    lines = "".join(f"{key} = {value}\n" for key, value in keys.items() if value is not None)
    return f"BEGIN_HEADER\n{lines}END_HEADER\n".encode() + raw(links[..., :rows, :], dtype)


def milc(links, order="<", site_list=None):
    sites = links.reshape(math.prod(dims_of(links)), -1)
    listed = site_list is not None
    sites = sites[site_list] if listed else sites
    head = struct.pack(order + "5i64si", 20103, *dims_of(links), b"a date", listed)
    head += np.array(site_list if listed else [], order + "i4").tobytes()
    sums = rotated_xors(np.frombuffer(raw(sites, "f4"), np.uint32).tolist())
    return head + struct.pack(order + "2I", *sums) + raw(sites, order + "f4")


def old_milc(links, order=">"):
    return struct.pack(order + "5i2f", 59354, *dims_of(links), 6, 0.1) + raw(links, order + "f4")


def lime(*records):
    parts = []
    for name, data in records:
        data = data.encode() if isinstance(data, str) else data
        parts.append(struct.pack(">IHHQ128s", 0x456789AB, 1, 0, len(data), name.encode()))
        parts.append(data + bytes(-len(data) % 8))
    return b"".join(parts)


def scidac_checksum(links, dtype):
    sites = links.reshape(math.prod(dims_of(links)), -1)
    a, b = rotated_xors([zlib.crc32(raw(site, dtype)) for site in sites])
    return (
        "scidac-checksum",
        f"<scidacChecksum><suma>{a:x}</suma><sumb>{b:x}</sumb></scidacChecksum>",
    )


def ildg(links, dtype=">f8", rows=3, before=()):
    extents = "".join(f"<l{a}> {n} </l{a}>" for a, n in zip("xyzt", dims_of(links), strict=True))
    fields = f"<field>su3gauge</field><rows>{rows}</rows><precision>{8 * int(dtype[2])}</precision>"
    stored = links[..., :rows, :]
    return lime(
        *before,
        ("ildg-format", f"<ildgFormat>{fields}{extents}</ildgFormat>"),
        ("ildg-binary-data", raw(stored, dtype)),
        scidac_checksum(stored, dtype),
    )


def scidac(field, datatype="QDP_F3_ColorMatrix", count=4):
    record = (
        f"<datatype>{datatype}</datatype><precision>F</precision><datacount>{count}</datacount>"
    )
    return lime(
        ("scidac-private-file-xml", "<dims>{} {} {} {} </dims>\0".format(*dims_of(field))),
        ("scidac-private-record-xml", record),
        ("scidac-binary-data", raw(field, ">f4")),
        scidac_checksum(field, ">f4"),
    )


def ddalphaamg(links, order="<"):
    head = struct.pack(order + "4id", *links.shape[:4], 3 * plaquette(links))
    return head + raw(links[..., ::-1, :, :], order + "f8")


def openqcd(links):
    nx, ny, nz, nt = dims_of(links)
    stored = []
    for t, x, y, z in itertools.product(range(nt), range(nx), range(ny), range(nz)):
        if (t + x + y + z) % 2:
            stored += [links[t, z, y, x, 3], links[t - 1, z, y, x, 3]]
            stored += [links[t, z, y, x, 0], links[t, z, y, x - 1, 0]]
            stored += [links[t, z, y, x, 1], links[t, z, y - 1, x, 1]]
            stored += [links[t, z, y, x, 2], links[t, z - 1, y, x, 2]]
    return struct.pack("<4id", nt, nx, ny, nz, 3 * plaquette(links)) + raw(stored, "<f8")


def in_order(links, order):
    """The array that a code saves in an order such as "txyz,mu=txyz,direction_first"."""
    sites, directions, *flags = order.split(",")
    array = np.einsum(f"tzyxmab->{sites}mab", links)
    array = array[..., ["xyzt".index(axis) for axis in directions[3:]], :, :]
    if {"transposed", "adjoint"} & set(flags):
        array = array.swapaxes(-1, -2)
    if {"conjugate", "adjoint"} & set(flags):
        array = array.conj()
    if "even_odd" in flags:
        odd = np.indices(array.shape[:4]).sum(axis=0) % 2 == 1
        array = np.stack([array[~odd], array[odd]]).reshape(2, *array.shape[:3], -1, 4, 3, 3)
    return np.ascontiguousarray(np.moveaxis(array, -3, 0) if "direction_first" in flags else array)


def hirep(links, stated=None):
    body = np.roll(links, 1, axis=4).swapaxes(1, 3)
    head = struct.pack(">5id", links.shape[-1], *body.shape[:4], stated or plaquette(links))
    return head + raw(body, ">f8")


def chiqcd(links):
    planes = np.stack([links.real, links.imag]).transpose(5, 7, 6, 0, 1, 2, 3, 4)
    return planes.astype(">f8").tobytes()


def bridge(links, digits=16):
    return "".join(f"{n:.{digits}e}\n" for n in np.frombuffer(raw(links, float))).encode()


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def hopping_matrix(links, basis_seed=None):
    """D_W in a chiral basis, or in a random one."""
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    gammas = np.array([*(np.kron(pauli[1], p) for p in pauli), np.kron(pauli[0], np.eye(2))])
    if basis_seed is not None:
        rotation = random_unitary(np.random.default_rng(basis_seed), (), 4)
        gammas = rotation @ gammas @ rotation.conj().T
    sites = np.arange(math.prod(dims_of(links))).reshape(links.shape[:4])
    matrix = np.zeros((sites.size, 12, sites.size, 12), complex)
    for mu, gamma in enumerate(gammas):
        ahead = np.roll(sites, -1, 3 - mu).ravel()
        for site, link in enumerate(links[..., mu, :, :].reshape(-1, 3, 3)):
            matrix[site, :, ahead[site]] += np.kron(np.eye(4) - gamma, link)
            matrix[ahead[site], :, site] += np.kron(np.eye(4) + gamma, link.conj().T)
    return scipy.sparse.csc_matrix(matrix.reshape(12 * sites.size, -1))


def matrix_market(matrix, digits=16):
    entries = matrix.tocoo()
    lines = [
        f"{row + 1} {column + 1} {value.real:.{digits}e} {value.imag:.{digits}e}\n"
        for row, column, value in zip(
            entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True
        )
    ]
    np.random.default_rng(0).shuffle(lines)
    size = "{} {} {}\n".format(*matrix.shape, len(lines))
    return ("%%MatrixMarket matrix coordinate complex general\n" + size + "".join(lines)).encode()


def mat(compressed=False, **variables):
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables, do_compression=compressed)
    return stream.getvalue()


SHUFFLED = np.random.default_rng(1).permutation(math.prod(DIMS))

# Name: the builder, the format that is reported, the precision, and whether there is a checksum.
BINARY = {
    "hirep": (hirep, "hirep", 64, False),
    "nersc": (nersc, "nersc", 64, True),
    "nersc-two-row-32": (lambda u: nersc(u, ">f4", 2), "nersc", 32, True),
    "nersc-two-row-little": (lambda u: nersc(u, "<f8", 2), "nersc", 64, True),
    "ildg": (ildg, "ildg", 64, True),
    "ildg-two-row-32": (lambda u: ildg(u, ">f4", 2), "ildg", 32, True),
    "scidac": (scidac, "scidac", 32, True),
    "milc": (milc, "milc", 32, True),
    "milc-site-list": (lambda u: milc(u, ">", SHUFFLED), "milc", 32, True),
    "milc-old": (old_milc, "milc", 32, False),
    "ddalphaamg": (ddalphaamg, "ddalphaamg", 64, False),
    "ddalphaamg-big": (lambda u: ddalphaamg(u, ">"), "ddalphaamg", 64, False),
    "openqcd": (openqcd, "openqcd", 64, False),
    "npy": (npy, "npy", 64, False),
    "npy-fortran-32": (lambda u: npy(np.asfortranarray(u, ">c8")), "npy", 32, False),
}

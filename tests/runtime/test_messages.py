"""Data of any size travel in short messages, since MPI cannot count to 2 GiB."""

import pickle
from contextlib import ExitStack
from unittest import mock

import numpy as np
from dense import noise
from scipy import io, sparse

import petsc_overlap as po
from petsc_overlap.lattice.regrouping import Regrouping
from petsc_overlap.runtime.ranks import as_comm, on_root, total

LIMIT, DIMS = 2**13, (2, 2, 4, 4)
LOWERED = {
    "runtime.ranks.MESSAGE_BYTES": LIMIT,
    "lattice.regrouping.MESSAGE_BYTES": LIMIT,
    "formats.records.CHUNK_BYTES": LIMIT // 2,
    "formats.numbers.CHUNK_CHARACTERS": LIMIT,
    "formats.gauge.mat.CHUNK_ENTRIES": 1000,
}
MATRIX = sparse.random(501, 501, 0.03, "csr", random_state=1) * (1 + 2j)


def watching(sizes):
    """The world, as a communicator that notes the bytes of all that it is given to send."""
    kind = type(as_comm())

    def noted(name):
        def call(comm, *arguments):
            if name.islower():
                sizes.append(len(pickle.dumps(arguments[0])))
            else:
                buffers = [a[0] if isinstance(a, list) else a for a in arguments]
                sizes.extend(getattr(buffer, "nbytes", 0) for buffer in buffers)
            return getattr(kind, name)(comm, *arguments)

        return call

    names = "bcast scatter gather allgather alltoall Bcast Allreduce Alltoallv"
    members = {name: noted(name) for name in names.split()} | {"__module__": kind.__module__}
    return type(kind.__name__, (kind,), members)(as_comm())  # petsc4py knows it by its name


def longest_message():
    comm = watching(sizes := [])
    with ExitStack() as stack:
        for name, value in LOWERED.items():
            stack.enter_context(mock.patch(f"petsc_overlap.{name}", value))
        long = noise(5000).reshape(50, 100)
        assert (on_root(comm, lambda: long) == long).all() and (total(comm, long) == 2 * long).all()
        for name in "a.mtx", "a.mat":
            x, y = (mat := po.read_matrix(name, comm=comm)).createVecs()
            x.set(1)
            mat.mult(x, y)
            ones = np.ones(501) * (1 if x.array.dtype == complex else 1 + 1j)
            expected = np.array_split(MATRIX @ ones, 2)[comm.rank]
            np.testing.assert_allclose(y.array.view(complex), expected, atol=1e-13)
        gauge = po.generate_gauge(po.Lattice(DIMS, comm), "random")
        po.write_gauge(gauge, "links")
        assert (po.read_gauge("links", comm=comm)[0].links == gauge.links).all()
        groups, spinor = Regrouping(gauge.lattice, 2), gauge.links[..., 0].ravel()
        whole = groups.spread_gauge(gauge).links
        assert (whole[gauge.lattice.global_sites] == gauge.links).all()
        back = groups.collect(whole[..., 0].ravel() if groups.own == 1 else None, 1)
        assert (back == spinor).all()
    return max(sizes)


def test_no_message_exceeds_the_limit(ranks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.mmwrite("a.mtx", MATRIX)
    io.savemat("a.mat", {"A": MATRIX})
    assert max(ranks(2, longest_message)) == LIMIT

"""MPI ranks that stay for the whole test run, and call the tests' functions.

Starting mpiexec and PETSc costs more than most tests. Between calls the ranks sleep on a socket.
"""

import contextlib
import importlib
import io
import os
import socket
import subprocess
import sys
import tempfile
import traceback
from multiprocessing.connection import Client, Connection, wait

from launch import ENVIRONMENT, python_line

PATIENCE_SECONDS = 240


class Pool:
    def __init__(self, size):
        with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as door:
            address = os.path.join(folder, "door")
            door.bind(address)
            door.listen(size)
            door.settimeout(PATIENCE_SECONDS)
            line = python_line(__file__, address, ranks=size)
            self._process = subprocess.Popen(line, env=ENVIRONMENT, stdin=subprocess.DEVNULL)
            links = [Connection(door.accept()[0].detach()) for _ in range(size)]
        self._links = sorted(links, key=Connection.recv)

    def call(self, function, *arguments):
        """Each rank's result of a module-level function, run in this process's folder."""
        for link in self._links:
            link.send((sys.path, os.getcwd(), function.__module__, function.__name__, arguments))
        results = {}
        while waiting := [link for link in self._links if link not in results]:
            ready = wait(waiting, PATIENCE_SECONDS)
            assert ready, "the ranks hang"
            for link in ready:
                failure, results[link] = link.recv()
                assert not failure, failure
        return [results[link] for link in self._links]

    def close(self, kill=False):
        for link in self._links:
            link.close()
        if kill:
            self._process.terminate()
        status = self._process.wait(60)
        assert kill or status == 0


def run_command(*words):
    """The exit status of petsc-overlap, and what it printed."""
    from petsc_overlap.cli.main import main

    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        return main(words), out.getvalue(), err.getvalue()


def serve(link):
    importlib.import_module("mpi4py.MPI")  # MPICH yields its core only at this level of threading
    from petsc_overlap.runtime.ranks import as_comm

    link.send(as_comm().rank)
    with contextlib.suppress(EOFError):
        while True:
            sys.path[:], folder, module, name, arguments = link.recv()
            os.chdir(folder)
            try:
                link.send((None, getattr(importlib.import_module(module), name)(*arguments)))
            except BaseException:
                link.send((traceback.format_exc(), None))


if __name__ == "__main__":
    serve(Client(sys.argv[1]))

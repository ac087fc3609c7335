"""Names for the jobs that share a folder, from which one can tell whether a job still runs."""

import os
import re
import secrets
import socket
import zlib
from contextlib import suppress
from pathlib import Path
from weakref import WeakValueDictionary

NAME = re.compile(r"([0-9a-f]{8})-(\d{1,9})-[0-9a-f]{12}")


class Job:
    """Runs for as long as this object lives. Its name is its host, its process and a token."""

    def __init__(self) -> None:
        self.name = f"{_host()}-{os.getpid()}-{secrets.token_hex(6)}"
        _own_jobs[self.name] = self


_own_jobs: WeakValueDictionary[str, Job] = WeakValueDictionary()


def _host() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def is_running(name: str) -> bool | None:
    """Whether the job whose name is within `name` still runs. Only its own host can know."""
    match = NAME.search(name)
    if not match or match[1] != _host():
        return None
    if (process := int(match[2])) == os.getpid():
        return match[0] in _own_jobs
    try:
        os.kill(process, 0)  # sends no signal
    except ProcessLookupError:
        return False
    except PermissionError:
        return True
    with suppress(OSError):  # a killed process keeps its number until its parent asks for it
        return Path(f"/proc/{process}/stat").read_text().rpartition(") ")[2][:1] != "Z"
    return True

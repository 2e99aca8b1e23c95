"""Find and end the processes below one that we started."""

import ctypes
import os
import sys
import time
from collections.abc import Iterable
from contextlib import suppress

import psutil

_PR_SET_CHILD_SUBREAPER = 36
_PATIENCE_SECONDS = 10


def adopt_orphans() -> None:
    """On Linux, keep every descendant below this process even when its parent has died."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def reap() -> bool:
    """Collect dead children, which Flower takes for living ones. Tell whether any are left."""
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True


def kill_descendants() -> None:
    """Kill all that is below this process, including what is forked meanwhile."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while reap() and time.monotonic() < deadline:
        kill(descendants(psutil.Process()))
        time.sleep(0.02)


def is_alive(process: psutil.Process) -> bool:
    """Tell whether a process still runs."""
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def arguments(process: psutil.Process) -> list[str]:
    """Return a process's command line, which is empty once it has ended."""
    with suppress(psutil.Error):
        return process.cmdline()
    return []


def descendants(process: psutil.Process) -> list[psutil.Process]:
    """Return the living processes below this one."""
    with suppress(psutil.Error):
        return [child for child in process.children(recursive=True) if is_alive(child)]
    return []


def kill(processes: Iterable[psutil.Process]) -> None:
    """Kill these processes, and wait until they are gone."""
    processes = list(processes)
    for process in processes:
        with suppress(psutil.Error):
            process.kill()  # psutil refuses if the PID now belongs to another process
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while any(map(is_alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.02)

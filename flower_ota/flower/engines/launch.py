"""Run a ServerApp and a ClientApp on Flower's own runtimes, on this machine alone."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import IO

from flower_ota.errors import InputError, RunError
from flower_ota.flower.engines.bundle import RunConfig, bundle_files
from flower_ota.flower.engines.environment import offline_environment

ENGINES = ("simulation", "deployment")

_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Job:
    """What the launcher asks of its supervisor process."""

    engine: str
    files: dict[str, str]
    num_nodes: int
    keep_output: bool
    launcher_pid: int


def launch(
    engine: str,
    *,
    server_app: str,
    client_app: str,
    run_config: RunConfig,
    num_nodes: int,
    on_poll: Callable[[], None] | None = None,
    log: Path | None = None,
) -> None:
    """Run two apps to their end, and leave no process or temporary file behind.

    The apps run in the caller's working directory but with a temporary ``HOME``, so expand
    ``~`` in paths beforehand. If the caller is interrupted or killed, they are killed.

    Parameters
    ----------
    engine : {"simulation", "deployment"}
        Flower's Ray runtime, or a SuperLink with one SuperNode process for each node.
    server_app, client_app : str
        ``module:attribute``, importable by this process or from the working directory.
    run_config : mapping
        What both apps find in ``context.run_config``.
    num_nodes : int
        Each node finds ``partition-id`` and ``num-partitions`` in its ``node_config``.
    on_poll : callable, optional
        Called about five times a second, and once at the end. Its exceptions end the run.
    log : Path, optional
        A file to overwrite with the output of Flower and the apps.

    Raises
    ------
    InputError
        An argument is wrong, or the simulation lacks Ray.
    RunError
        The ServerApp raised, or a process that the run needs died or did not start. A
        SuperNode that dies once the run has begun is left to the strategy.
    """
    _check_engine(engine, num_nodes)
    files = bundle_files(server_app, client_app, run_config)
    job = Job(engine, files, num_nodes, keep_output=log is not None, launcher_pid=os.getpid())
    with _unwinding_on_sigterm(), _open_log(log) as output, offline_environment() as environment:
        with _supervisor(job, environment, output) as supervisor:
            reason = None
            while reason is None:
                with suppress(subprocess.TimeoutExpired):
                    reason = supervisor.communicate(timeout=_POLL_SECONDS)[0].decode()
                if on_poll:
                    on_poll()
        if supervisor.returncode == 1 and reason:
            raise RunError(reason)
        if supervisor.returncode:
            reason = reason or f"The {engine} ended unexpectedly."
            raise RunError(f"{reason} Flower's last output:\n{_last_lines(output)}")


def _check_engine(engine: str, num_nodes: int) -> None:
    if engine not in ENGINES:
        raise InputError(f"There is no engine {engine!r}. Choose {' or '.join(ENGINES)}.")
    if os.name != "posix":
        raise InputError(f"The {engine} engine needs Linux or macOS. Use WSL, or run in-process.")
    if num_nodes < 1:
        raise InputError(f"num_nodes is {num_nodes}; a run needs at least one node.")
    if engine == "simulation" and find_spec("ray") is None:
        raise InputError(
            "The simulation engine needs Ray, which is not installed. "
            "Add the `simulation` extra: pip install 'flower-ota[simulation]'"
        )


@contextmanager
def _supervisor(
    job: Job, environment: dict[str, str], output: IO[bytes]
) -> Iterator[subprocess.Popen[bytes]]:
    """Start the supervisor, and on leaving wait until it has cleaned up."""
    job_file = Path(environment["HOME"], "job.json")
    job_file.write_text(json.dumps(asdict(job)), "utf-8")
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "flower_ota.flower.engines.supervisor", job_file],
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=output,
        start_new_session=True,  # Ctrl-C reaches only the launcher, which then ends the rest
    )
    try:
        yield process
    finally:
        if process.returncode is None:
            process.terminate()
            process.communicate()
        if process.returncode < 0:  # killed before it could clean up
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """Turn SIGTERM into SystemExit, unless the caller handles it, so that clean-up comes first."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _open_log(log: Path | None) -> IO[bytes]:
    if log is None:
        return tempfile.TemporaryFile()
    try:
        log.parent.mkdir(parents=True, exist_ok=True)
        return log.open("w+b")
    except OSError as error:
        raise InputError(f"Cannot write the log {log}: {error}. Choose another path.") from error


def _last_lines(output: IO[bytes]) -> str:
    output.seek(max(0, output.seek(0, os.SEEK_END) - 4096))
    colourless = re.sub(r"\x1b\[[0-9;]*m", "", output.read().decode(errors="replace"))
    return "\n".join(colourless.splitlines()[-8:])

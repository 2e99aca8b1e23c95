"""Trials on Ray, as the caller sees them.

Ray changes the environment, the signal handlers and the logging of a process that connects to it.
So the connection is held by a child process, `driver`, and the trials are run by `worker`.
"""

import ipaddress
import logging
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from typing import Any
from urllib.parse import urlsplit

from flower_ota.errors import InputError, RunError
from flower_ota.flower.engines.environment import RAY_SETTINGS, offline_environment
from flower_ota.studies.sweep import worker
from flower_ota.studies.sweep.grid import Grid
from flower_ota.studies.sweep.run import Executor, Finished, Work, in_turn

MAX_WORKERS = 10_000
_ANSWER_SECONDS = 4
_HOW = "Give the address that `ray start --head` printed, such as 10.0.0.1:6379."


@contextmanager
def executor(workers: int | None = None, address: str | None = None) -> Iterator[Executor]:
    """Yield what runs a sweep's batches, once it is certain that it can."""
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers must be from 1 to {MAX_WORKERS:,}, not {workers:,}.")
    if address is None and workers in (None, 1):
        yield in_turn
        return
    if find_spec("ray") is None:
        raise InputError("parallel sweeps need Ray: pip install 'flower-ota[simulation]'")
    if os.name != "posix":
        raise InputError("parallel sweeps need Linux or macOS. Use WSL, or leave out workers.")
    if address not in (None, "auto"):
        _check_reachable(address)
    # Ray starts now, while the caller loads the task and checks the grid.
    with _environment(address) as (variables, scratch), closing(_Driver(variables)) as driver:
        driver.send({"workers": workers, "address": address, "scratch": scratch})
        yield partial(_on_ray, driver, address is None)


def _endpoint(address: Any) -> tuple[str, int]:
    with suppress(ValueError, AttributeError, TypeError):
        parts = urlsplit(f"//{address.removeprefix('ray://')}")
        if parts.hostname and parts.port and not parts.path:
            return parts.hostname, parts.port
    raise InputError(f"ray-address = {address!r:.80}: expected HOST:PORT. {_HOW}")


def _check_reachable(address: Any) -> None:
    """Knock at the cluster's port, since Ray itself would keep trying for minutes."""
    import grpc

    host, port = _endpoint(address)
    try:
        socket.create_connection((host, port), _ANSWER_SECONDS).close()
        if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
            target = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
            with grpc.insecure_channel(target, [("grpc.enable_http_proxy", 0)]) as channel:
                grpc.channel_ready_future(channel).result(_ANSWER_SECONDS)
    except (OSError, UnicodeError, grpc.FutureTimeoutError) as error:
        cause = getattr(error, "strerror", None) or str(error) or "something else listens there"
        raise InputError(f"no Ray cluster answers at {address} ({cause}). {_HOW}") from None


def _on_ray(driver: "_Driver", here: bool, grid: Grid, work: Sequence[Work]) -> Finished:
    own_code = any(point.references for point in grid.points)
    driver.send({"parcel": worker.pack(grid, here), "work": work, "own_code": own_code})
    for item, outcome, warnings in iter(driver.receive, None):
        for text in warnings:
            logging.getLogger("flwr").warning(text)
        if isinstance(outcome, Exception):
            raise outcome
        if item:
            yield item, outcome


@contextmanager
def _environment(address: str | None) -> Iterator[tuple[dict[str, str], str | None]]:
    """Yield the driver's variables and scratch folder: offline, unless the cluster is elsewhere."""
    if address is None or (address != "auto" and _is_loopback(_endpoint(address)[0])):
        with offline_environment() as variables:
            token = os.path.expanduser("~/.ray/auth_token")  # which the new HOME would hide
            if os.path.exists(token):
                variables.setdefault("RAY_AUTH_TOKEN_PATH", token)
            yield variables, variables["HOME"]
    else:
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        yield {**os.environ, **RAY_SETTINGS, "PYTHONPATH": path}, None


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


class _Driver:
    """The child process. It cleans up and ends when its input closes, for whatever reason."""

    def __init__(self, variables: dict[str, str]) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", "flower_ota.studies.sweep.driver"],
            env=variables,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            start_new_session=True,  # Ctrl-C reaches only the caller
        )

    def send(self, message: dict[str, Any]) -> None:
        with suppress(BrokenPipeError):  # `receive` will say why
            pickle.dump(message, self._process.stdin)
            self._process.stdin.flush()

    def receive(self) -> Any:
        try:
            return pickle.load(self._process.stdout)
        except (EOFError, pickle.UnpicklingError):
            self._log.seek(0)
            last = "\n".join(self._log.read().decode(errors="replace").splitlines()[-6:])
            raise RunError(
                f"the connection to Ray was lost. With `out`, repeat the sweep to go on.\n{last}"
            ) from None

    def close(self) -> None:
        self._process.terminate()
        for file in (self._process.stdin, self._process.stdout, self._log):
            with suppress(OSError):
                file.close()
        if self._process.wait() < 0:  # killed before it could clean up
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)

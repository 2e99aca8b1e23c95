"""Handles on Flower's processes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from flower_ota.flower.engines import processes
from flower_ota.flower.engines.environment import free_ports, offline_environment


@contextmanager
def flwr_cli_environment() -> Iterator[dict[str, str]]:
    """Yield variables for a plain ``flwr run``, then end the SuperLink that it left running."""
    with offline_environment() as environment:
        environment["FLWR_LOCAL_SUPERLINK_HTTP_API_PORT"] = str(free_ports(1)[0])
        # The SuperLink is detached, so it is known only by the log file that it was given.
        log = str(Path(environment["FLWR_HOME"], "local-superlink", "superlink.log"))
        try:
            yield environment
        finally:
            for process in psutil.process_iter():
                if {"--log-file", log} <= set(processes.arguments(process)):
                    processes.kill([process, *processes.descendants(process)])


def supernode_pid(partition_id: int) -> int | None:
    """Return the PID of a SuperNode that this process launched, or None if it is not running."""
    for process in processes.descendants(psutil.Process()):
        config = f"partition-id={partition_id} num-partitions="
        if any(argument.startswith(config) for argument in processes.arguments(process)):
            return process.pid
    return None

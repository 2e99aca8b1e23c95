"""A scratch folder and an environment in which Flower and Ray talk to this machine only."""

import os
import socket
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import files
from pathlib import Path

HOST = "127.0.0.1"

RAY_SETTINGS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Under `uv run`, Ray would upload the working directory and build each worker's environment.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
"""For every process of ours that starts Ray or connects to it, wherever the cluster is."""

_SETTINGS = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "FLWR_SUPEREXEC_TASK_POLL_INTERVAL": "0.25",  # seconds; 1 by default
    **RAY_SETTINGS,
    # Otherwise Ray finds its own address by opening a socket towards a public DNS server.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_ADDRESS": "local",  # never join an existing cluster
    # Flower's workers need their own runtime environment, so those started early go unused.
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
    # Otherwise Ray hides the GPUs from a worker that has reserved none. Ours share them.
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
    "PYTHONUNBUFFERED": "1",
    "PYTHONIOENCODING": "utf-8:backslashreplace",  # as we read their output, in any locale
}

# Ray puts Unix sockets about 70 bytes below its folder, and their paths hold 103 at most.
_LONGEST_TEMP_ROOT = 16


@contextmanager
def offline_environment() -> Iterator[dict[str, str]]:
    """Yield variables for child processes, whose ``HOME`` is a folder that lasts for the block.

    The children find Flower's programs, and can import what this process can and what is in
    the working directory.
    """
    root = tempfile.gettempdir()
    if len(os.fsencode(root)) > _LONGEST_TEMP_ROOT and os.access("/tmp", os.W_OK):
        root = "/tmp"
    with tempfile.TemporaryDirectory(prefix="ota-", dir=root, ignore_cleanup_errors=True) as home:
        # Without this file Ray asks cloud metadata addresses where it runs, even with stats off.
        Path(home, "ray_bootstrap_config.yaml").write_bytes(b"{}\n")
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("FLWR_")}
        no_proxy = inherited.get("no_proxy") or inherited.get("NO_PROXY")
        no_proxy = "*" if no_proxy == "*" else ",".join(filter(None, [HOST, "localhost", no_proxy]))
        import_path = dict.fromkeys(os.path.abspath(entry) for entry in [*sys.path, "."])
        yield {
            "XDG_CACHE_HOME": os.path.expanduser("~/.cache"),  # downloads outlast the run
            **inherited,
            **_SETTINGS,
            **dict.fromkeys(["HOME", "TMPDIR", "RAY_TMPDIR"], home),
            **dict.fromkeys(["no_proxy", "NO_PROXY"], no_proxy),
            "FLWR_HOME": os.path.join(home, ".flwr"),
            "PATH": os.pathsep.join([*_program_folders(), *os.get_exec_path()]),
            "PYTHONPATH": os.pathsep.join(import_path),
        }


def free_ports(count: int) -> list[int]:
    """Return distinct loopback ports that are free now."""
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in sockets]


def _program_folders() -> list[str]:
    """Return where Flower's programs are installed. They start each other by name."""
    recorded = [file for file in files("flwr") or [] if file.name == "flower-superlink"]
    folders = [os.path.dirname(os.path.abspath(str(file.locate()))) for file in recorded]
    return [*folders, sysconfig.get_path("scripts")]

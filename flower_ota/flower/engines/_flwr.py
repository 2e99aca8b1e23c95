"""All that the engines take from outside Flower's public API."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from flwr.app import Message
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.proto import control_pb2
from flwr.proto.fab_pb2 import Fab
from flwr.proto.federation_config_pb2 import SimulationConfig
from flwr.supercore.control import ControlHttpClient
from flwr.supercore.run import Run, RunNotRunningException
from flwr.supercore.task_identity import TaskIdentity

__all__ = [
    "SUPERLINK_NODE_ID",
    "Control",
    "ErrorCode",
    "Run",
    "RunNotRunningException",
    "server_identity",
    "stamp",
]


@contextmanager
def server_identity(run_id: int) -> Iterator[None]:
    """Let this process create messages as the server of a run, until the block ends."""
    identity = {"_task_id": 1, "_run_id": run_id, "_node_id": SUPERLINK_NODE_ID}
    previous = {name: getattr(TaskIdentity, name) for name in identity}
    try:
        for name, value in identity.items():
            setattr(TaskIdentity, name, value)
        yield
    finally:
        for name, value in previous.items():
            setattr(TaskIdentity, name, value)


def stamp(message: Message, **metadata: int | str) -> None:
    """Set read-only metadata, such as ``message_id``, that a SuperLink would fill in."""
    vars(message.metadata).update({f"_{name}": value for name, value in metadata.items()})


class Control:
    """The calls behind ``flwr run``, ``flwr ls`` and ``flwr log``, without a process for each."""

    def __init__(self, address: str) -> None:
        self._client = ControlHttpClient(f"http://{address}", verify=False)  # there is no TLS

    def online_nodes(self) -> int:
        """Count the SuperNodes that are connected."""
        nodes = self._client.ListNodes(control_pb2.ListNodesRequest()).nodes_info
        return sum(node.status == "online" for node in nodes)

    def submit(self, files: Mapping[str, str], simulation: Mapping[str, Any] | None) -> int:
        """Start the app that consists of these files, and return the run's ID."""
        from flwr.cli.build import build_fab_from_files  # slow to import

        bundle, _ = build_fab_from_files({name: text.encode() for name, text in files.items()})
        request = control_pb2.StartRunRequest(
            fab=Fab(hash_str=hashlib.sha256(bundle).hexdigest(), content=bundle),
            override_federation_config=SimulationConfig(**simulation) if simulation else None,
        )
        return self._client.StartRun(request).run_id

    def status(self, run_id: int) -> tuple[str, str, str]:
        """Return a run's stage (pending, starting, running or finished), outcome and details."""
        runs = self._client.ListRuns(control_pb2.ListRunsRequest(run_id=run_id)).run_dict
        status = runs[run_id].status
        return status.status, status.sub_status, status.details

    def output(self, run_id: int) -> Iterator[str]:
        """Yield what the ServerApp prints, until the run has finished."""
        for response in self._client.StreamLogs(control_pb2.StreamLogsRequest(run_id=run_id)):
            yield response.log_output

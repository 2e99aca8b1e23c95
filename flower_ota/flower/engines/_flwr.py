"""All that the engines take from outside Flower's public API.

Any release of Flower may change these parts, so each is checked before use. The strategies and the
clients need none of them.
"""

import functools
import hashlib
import importlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import flwr
from flwr.app import Message, RecordDict

from flower_ota.errors import InputError

_TESTED = "flwr>=1.38,<1.43"

FLEET_HAS_OWN_PORT = tuple(map(int, flwr.__version__.split(".")[:2])) < (1, 40)
"""Whether SuperNodes reach the SuperLink at a second address, which is public unless it is set."""


@contextmanager
def _relying(engine: str) -> Iterator[None]:
    """Explain the errors that a missing or changed part of Flower raises."""
    try:
        yield
    except (ImportError, AttributeError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{engine} does not work with flwr {flwr.__version__}, whose private parts differ "
            f"({error}). Install a release that it was tested with: pip install '{_TESTED}'. "
            "FedOTA and the clients do not depend on those parts, so `flwr run` is another way."
        ) from error


with _relying("Running Flower apps from flower-ota"):
    from flwr.common.constant import SUPERLINK_NODE_ID as SUPERLINK_NODE_ID
    from flwr.common.constant import ErrorCode as ErrorCode
    from flwr.supercore.run import Run as Run
    from flwr.supercore.run import RunNotRunningException as RunNotRunningException


@functools.cache
def check_in_process() -> None:
    """Refuse a Flower in which this process cannot make and address a server's messages."""
    with _relying("The in-process engine"), server_identity(Run.create_empty(run_id=1).run_id):
        message = Message(RecordDict(), dst_node_id=2, message_type="train")
        stamp(message, message_id="7", src_node_id=3)
        reply = Message(RecordDict(), reply_to=message).metadata
        if (reply.reply_to_message_id, reply.dst_node_id) != ("7", 3):
            raise RuntimeError("a message's metadata cannot be set")


@contextmanager
def server_identity(run_id: int) -> Iterator[None]:
    """Let this process create messages as the server of a run, until the block ends."""
    try:
        holder = importlib.import_module("flwr.supercore.task_identity").TaskIdentity
    except (ImportError, AttributeError):  # then messages need none, or the check says otherwise
        holder = None
    identity = {"_task_id": 1, "_run_id": run_id, "_node_id": SUPERLINK_NODE_ID} if holder else {}
    previous = {name: getattr(holder, name) for name in identity}
    try:
        for name, value in identity.items():
            setattr(holder, name, value)
        yield
    finally:
        for name, value in previous.items():
            setattr(holder, name, value)


def stamp(message: Message, **metadata: int | str) -> None:
    """Set read-only metadata, such as ``message_id``, that a SuperLink would fill in."""
    vars(message.metadata).update({f"_{name}": value for name, value in metadata.items()})


class Control:
    """The calls behind ``flwr run``, ``flwr ls`` and ``flwr log``, without a process for each."""

    def __init__(self, address: str) -> None:
        with _relying("Starting Flower's runtimes"):
            from flwr.proto import control_pb2
            from flwr.supercore.control import ControlHttpClient

            self._requests = control_pb2
            self._client = ControlHttpClient(f"http://{address}", verify=False)  # there is no TLS

    def online_nodes(self) -> int:
        """Count the SuperNodes that are connected."""
        nodes = self._client.ListNodes(self._requests.ListNodesRequest()).nodes_info
        return sum(node.status == "online" for node in nodes)

    def submit(self, files: Mapping[str, str], simulation: Mapping[str, Any] | None) -> int:
        """Start the app that consists of these files, and return the run's ID."""
        with _relying("Starting Flower's runtimes"):
            from flwr.cli.build import build_fab_from_files  # slow to import
            from flwr.proto.fab_pb2 import Fab
            from flwr.proto.federation_config_pb2 import SimulationConfig

            bundle, _ = build_fab_from_files({name: text.encode() for name, text in files.items()})
            request = self._requests.StartRunRequest(
                fab=Fab(hash_str=hashlib.sha256(bundle).hexdigest(), content=bundle),
                override_federation_config=SimulationConfig(**simulation) if simulation else None,
            )
        return self._client.StartRun(request).run_id

    def status(self, run_id: int) -> tuple[str, str, str]:
        """Return a run's stage (pending, starting, running or finished), outcome and details."""
        runs = self._client.ListRuns(self._requests.ListRunsRequest(run_id=run_id)).run_dict
        status = runs[run_id].status
        return status.status, status.sub_status, status.details

    def output(self, run_id: int) -> Iterator[str]:
        """Yield what the ServerApp prints, until the run has finished."""
        for response in self._client.StreamLogs(self._requests.StreamLogsRequest(run_id=run_id)):
            yield response.log_output

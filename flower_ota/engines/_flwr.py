"""All that the engines take from outside Flower's public API."""

from collections.abc import Iterator
from contextlib import contextmanager

from flwr.app import Message
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.supercore.run import Run, RunNotRunningException
from flwr.supercore.task_identity import TaskIdentity

__all__ = [
    "SUPERLINK_NODE_ID",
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

"""Run a ServerApp and its ClientApps in this process: no Ray, no sockets, no waiting."""

import itertools
import logging
import threading
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from copy import copy
from time import monotonic
from types import FunctionType, NoneType
from typing import Any, Self

from flwr.app import Array, Context, Error, Message, Metadata, RecordDict, UserConfigValue
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from flower_ota.errors import InputError
from flower_ota.flower.engines import _flwr

_log = logging.getLogger(__name__)

_run_ids = itertools.count(1)

Config = Mapping[str, UserConfigValue]
_SCALARS = {NoneType, bool, int, float, str, bytes, tuple, FunctionType}
_OBJECTS = (Array, Metadata, Message, Error, Mapping)


def run_in_process(
    server_app: ServerApp,
    client_app: ClientApp,
    num_nodes: int,
    *,
    run_config: Config | None = None,
) -> None:
    """Run unmodified Flower apps, of the Message API or the legacy one, to their end.

    Parameters
    ----------
    server_app : ServerApp
        Runs in the calling thread. Its exceptions propagate.
    client_app : ClientApp
        Runs for one node at a time. Its exceptions reach the server as error replies.
    num_nodes : int
        Each node finds ``partition-id`` and ``num-partitions`` in its ``node_config``.
    run_config : mapping, optional
        What both apps find in ``context.run_config``.
    """
    InProcessGrid(client_app, num_nodes, run_config).serve(server_app)


class InProcessGrid(Grid):
    """A Grid whose nodes are calls to one ClientApp, each node with its own Context.

    Pass a ServerApp to :meth:`serve`, or drive a strategy directly in a ``with`` block
    (Flower creates messages only inside a run)::

        with InProcessGrid(client_app, 10) as grid:
            result = strategy.start(grid=grid, initial_arrays=arrays, num_rounds=3)

    Nodes take turns but stand for devices that work at once, so a time limit applies to
    each node's own time. A node that overruns it is not stopped: its reply is dropped.
    """

    def __init__(
        self, client_app: ClientApp, num_nodes: int, run_config: Config | None = None
    ) -> None:
        if num_nodes < 0:
            raise InputError(f"num_nodes is {num_nodes}; it cannot be negative.")
        _flwr.check_in_process()
        self._client_app = client_app
        self._run_config = dict(run_config or {})
        self._run = _flwr.Run.create_empty(run_id=next(_run_ids))
        self._nodes: dict[int, Context] = {}
        self._replies: dict[str, tuple[Message, float]] = {}  # with the seconds each took
        self._node_ids = itertools.count(_flwr.SUPERLINK_NODE_ID + 1)
        self._message_ids = map(str, itertools.count(1))
        self._turn = threading.Lock()  # the legacy server calls from a thread pool
        self._scope = ExitStack()
        self._owner = threading.current_thread()
        self._ended = False
        self._interrupted = False
        for partition in range(num_nodes):
            self.connect({"partition-id": partition, "num-partitions": num_nodes})

    def connect(self, node_config: Config) -> int:
        """Add a node with an empty state, and return its ID, which no node has had before."""
        node_id = next(self._node_ids)
        self._nodes[node_id] = self._context(node_id, node_config)
        return node_id

    def disconnect(self, node_id: int) -> Config:
        """Remove a node and return its config: ``connect(disconnect(node_id))`` is a restart."""
        return self._nodes.pop(node_id).node_config

    def serve(self, server_app: ServerApp) -> None:
        """Run a ServerApp on this grid."""
        with self:
            server_app(self, self._context(_flwr.SUPERLINK_NODE_ID, {}))

    def __enter__(self) -> Self:
        self._owner = threading.current_thread()
        self._ended = self._interrupted = False
        self._scope.enter_context(_flwr.server_identity(self._run.run_id))
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._ended = True
        self._scope.close()
        if self._interrupted and error_type is None:
            raise KeyboardInterrupt

    def set_run(self, run: _flwr.Run) -> None:
        """Replace the description of the run."""
        self._run = run

    @property
    def run(self) -> _flwr.Run:
        """The description of the run."""
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        """Create a message. Flower now prefers the ``Message`` constructor."""
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> list[int]:
        """Return the connected nodes, in the order in which they connected."""
        self._check_running()
        return list(self._nodes)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        """Have each message handled at once, and keep the replies until they are pulled."""
        return [self._deliver(message) for message in messages]

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        """Return the replies to these messages, each only once."""
        return [self._replies.pop(key)[0] for key in message_ids if key in self._replies]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        """Return the replies of the nodes that took at most ``timeout`` seconds each."""
        replies = [self._replies.pop(key) for key in self.push_messages(messages)]
        return [reply for reply, seconds in replies if timeout is None or seconds <= timeout]

    def _context(self, node_id: int, node_config: Config) -> Context:
        run_config = dict(self._run_config)
        return Context(self._run.run_id, node_id, dict(node_config), RecordDict(), run_config)

    def _check_running(self) -> None:
        """Stop the legacy server, whose threads swallow interrupts and outlive a failed run."""
        if threading.current_thread() is not self._owner:
            if self._ended or self._interrupted:
                raise _flwr.RunNotRunningException
        elif self._interrupted and not self._ended:
            raise KeyboardInterrupt

    def _deliver(self, message: Message) -> str:
        with self._turn:
            self._check_running()
            message_id = next(self._message_ids)
            _flwr.stamp(message, message_id=message_id)
            start = monotonic()
            reply = self._handle(message)
            seconds = monotonic() - start
            if seconds > message.metadata.ttl:  # how the legacy API states its round_timeout
                reply = _undelivered(message, _flwr.ErrorCode.MESSAGE_UNAVAILABLE, "It expired.")
            _flwr.stamp(reply, message_id=next(self._message_ids))
            self._replies[message_id] = reply, seconds
            return message_id

    def _handle(self, message: Message) -> Message:
        node_id = message.metadata.dst_node_id
        if (context := self._nodes.get(node_id)) is None:
            reason = f"Node {node_id} is not connected."
            return _undelivered(message, _flwr.ErrorCode.NODE_UNAVAILABLE, reason)
        try:
            reply = self._client_app(_detached(message), context)
            if not isinstance(reply, Message):
                raise TypeError(f"The ClientApp returned {type(reply).__name__}, not a Message.")
            return _detached(reply)
        except (Exception, SystemExit) as error:
            _log.debug("The ClientApp of node %d failed", node_id, exc_info=True)
            reason = f"{type(error).__name__}: {error}"
            code = _flwr.ErrorCode.CLIENT_APP_RAISED_EXCEPTION
            return Message(Error(code, reason), reply_to=message)
        except KeyboardInterrupt:
            self._interrupted = threading.current_thread() is not self._owner
            raise


def _undelivered(message: Message, code: int, reason: str) -> Message:
    """Return an error that, as in a deployment, comes from the SuperLink and not the node."""
    reply = Message(Error(code, f"The message got no reply. {reason}"), reply_to=message)
    _flwr.stamp(reply, src_node_id=_flwr.SUPERLINK_NODE_ID)
    return reply


def _detached(part: Any) -> Any:
    """Copy all that is mutable in a message. The arrays' bytes are not, so they are shared.

    Flower's constructors would check each value again, which takes longer than a small model.
    """
    kind = type(part)
    if kind is dict:
        return {key: x if type(x) in _SCALARS else _detached(x) for key, x in part.items()}
    if not isinstance(part, _OBJECTS):
        return copy(part)
    twin = object.__new__(kind)
    vars(twin).update(_detached(vars(part)))
    return twin

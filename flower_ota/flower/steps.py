"""The steps of a round in Flower's Message API: from messages to the session, and back."""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from flwr.app import (
    DEFAULT_TTL,
    ArrayRecord,
    ConfigRecord,
    Message,
    MessageType,
    MetricRecord,
    RecordDict,
)
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from flower_ota import protocol
from flower_ota.federation import notices
from flower_ota.federation.driver import Driver
from flower_ota.federation.metrics import dispensable, numbers
from flower_ota.federation.replies import Replies, Reply
from flower_ota.flower.records import record_of, serialised

log = logging.getLogger("flwr")
Aggregate = tuple[ArrayRecord | None, MetricRecord | None]
ROUND = "server-round"

_LONGEST_TTL = 1e9  # seconds


class Steps(Driver, FedAvg):
    """The methods of `FedOTA` that a loop calls in each round, and that a subclass overrides."""

    _timeout: float | None = 3600.0

    def summary(self) -> None:
        """Log FedAvg's summary, and the guarantee."""
        super().summary()
        self._log_guarantee()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Plan the round, charge the ledger, and address the devices that are to send."""
        config[ROUND] = server_round
        nodes = self._open_round(arrays, config, grid)
        config[protocol.KEY] = self._running().request().encode()
        return self._messages(nodes, arrays, config, MessageType.TRAIN)

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> Aggregate:
        """Pass the replies through the uplink, and update the model from the received signal."""
        replies = list(replies)
        if not replies and self._running().done:
            return None, None
        with self._session_step() as session:
            metrics, heard = session.close_round(self._by_node(replies))
        failed = metrics["devices_failed"]
        log.info("aggregate_train: Received %s results and %s failures", len(heard), failed)
        wanted = heard if self._options.client_metrics else ()
        contents = [reply.content for reply in replies if reply.metadata.src_node_id in wanted]
        if contents := [content for content in contents if content.metric_records]:
            own = partial(self.train_metrics_aggr_fn, contents, self.weighted_by_key)
            metrics = numbers(self._clients_metrics(own)) | metrics
        return self._issue() if heard else None, MetricRecord(metrics)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Address the devices that evaluate: none, without `client_metrics`."""
        session = self._running()
        if nodes := session.evaluators(self.fraction_evaluate, self.min_evaluate_nodes):
            self._log_sample("evaluate", nodes)
            config[ROUND] = server_round
        return self._messages(nodes, arrays, config, MessageType.EVALUATE)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Aggregate as `FedAvg` does. Metrics that do not add up are left out, with a warning."""
        if replies := list(replies):
            self._add_caveat(notices.METRICS_ON)
            with dispensable("this round's federated evaluation"):
                return as_metrics(super().aggregate_evaluate(server_round, replies))
        return None

    def _configured(
        self, number: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Return a round's messages as a subclass has left them, paid for and marked as ours."""
        session = self._running()
        messages = list(self.configure_train(number, arrays, config, grid))
        records = [self._arrays_in(content) for content in _contents(messages)]
        if not session.is_open and not session.done:  # it has chosen the nodes itself
            chosen = {message.metadata.dst_node_id for message in messages}
            paid = set(
                self._open_round(arrays, ConfigRecord({**config, ROUND: number}), grid, chosen)
            )
            messages = [message for message in messages if message.metadata.dst_node_id in paid]
        request = session.request().encode()
        for content in _contents(messages):
            if all(own.get(protocol.KEY) != request for own in content.config_records.values()):
                own = content.config_records.get(self.configrecord_key, ConfigRecord())
                content[self.configrecord_key] = ConfigRecord({**own, protocol.KEY: request})
        sent = [serialised(record) for record in {id(r): r for r in records}.values()]
        if sent and all(other == sent[0] for other in sent):
            self._follow(sent[0])
        session.expect({message.metadata.dst_node_id for message in messages})
        return messages

    def _open_round(
        self,
        arrays: ArrayRecord,
        config: ConfigRecord,
        grid: Grid,
        among: Collection[int] | None = None,
    ) -> list[int]:
        def greet(nodes: Sequence[int]) -> Replies:
            asked = ConfigRecord({**config, protocol.KEY: session.request(greeting=True).encode()})
            messages = self._messages(nodes, arrays, asked, MessageType.TRAIN)
            return self._by_node(self._exchange(grid, messages))

        with self._session_step() as session:
            self._follow(serialised(arrays))
            nodes = session.open_round(lambda: list(grid.get_node_ids()), greet, among)
        self._log_sample("train", nodes)
        return nodes

    def _log_sample(self, kind: str, nodes: Collection[int]) -> None:
        seated = len(self._running().nodes.roster.seats)
        log.info("configure_%s: Sampled %s nodes (out of %s)", kind, len(nodes), seated)

    def _issue(self) -> ArrayRecord:
        record = record_of(self._running().model)
        self._held = serialised(record)
        return record

    def _messages(
        self, nodes: Sequence[int], arrays: ArrayRecord, config: ConfigRecord, kind: str
    ) -> list[Message]:
        content = RecordDict(
            {self.arrayrecord_key: arrays, self.configrecord_key: as_config(config)}
        )
        return [
            Message(content, dst_node_id=node, message_type=kind, ttl=self._ttl) for node in nodes
        ]

    def _exchange(self, grid: Grid, messages: list[Message]) -> Iterable[Message]:
        """Send messages that live as long as the round waits, unless they have their own ttl."""
        for message in messages:
            if message.metadata.ttl in (self._ttl, DEFAULT_TTL):
                message.metadata.ttl = self._waits or _LONGEST_TTL
        return grid.send_and_receive(messages, timeout=self._timeout) if messages else []

    @property
    def _waits(self) -> float:
        """The seconds for which a round waits for its replies, or 0 if that has no limit."""
        return min(max(float(self._timeout or 0), 0), _LONGEST_TTL)

    @property
    def _ttl(self) -> float:
        """A lifetime that also suits a loop of the user's own, whose timeout may be hidden."""
        return max(DEFAULT_TTL, self._waits or _LONGEST_TTL)

    def _by_node(self, messages: Iterable[Message]) -> Replies:
        return {message.metadata.src_node_id: self._reply(message) for message in messages}

    def _reply(self, message: Message) -> Reply:
        if message.has_error():
            return Reply(error=message.error.reason or f"error {message.error.code}")
        ours, record = message.content.get(protocol.KEY), self._arrays_in(message.content)
        note = ours.get(protocol.KEY) if isinstance(ours, ConfigRecord) else None
        new = (id(array) for name, array in record.items() if array.data != self._held.get(name))
        return Reply(serialised(record), note, origin=next(new, None))

    def _arrays_in(self, content: RecordDict) -> ArrayRecord:
        """Return the only record of arrays, whatever its name, or else the one of our name."""
        records = {key: one for key, one in content.items() if isinstance(one, ArrayRecord)}
        key = next(iter(records)) if len(records) == 1 else self.arrayrecord_key
        return records[key] if key in records else ArrayRecord()


def _contents(messages: Iterable[Message]) -> Iterable[RecordDict]:
    """Return each content once. Most often, all messages share one."""
    return {id(message.content): message.content for message in messages}.values()


def as_config(config: Mapping[str, Any] | None) -> ConfigRecord:
    """Keep a record as it is, so that values in it last between rounds."""
    return config if isinstance(config, ConfigRecord) else ConfigRecord(dict(config or {}))


def as_metrics(found: Any) -> Any:
    """Keep a mapping or None as it is, and make a record of anything else."""
    return found if found is None or isinstance(found, Mapping) else MetricRecord(numbers(found))

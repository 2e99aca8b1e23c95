"""`FedOTA`, the edge server as a strategy for Flower's Message API."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

from flwr.app import (
    Array,
    ArrayRecord,
    ConfigRecord,
    Message,
    MessageType,
    MetricRecord,
    RecordDict,
)
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result

from flower_ota import protocol
from flower_ota.errors import RunError
from flower_ota.federation import wording
from flower_ota.federation.arrays import Arrays, Patterns, view
from flower_ota.federation.options import Options, Reply
from flower_ota.federation.session import Session
from flower_ota.privacy.ledger import Ledger

log = logging.getLogger("flwr")
Aggregator = Callable[[list[RecordDict], str], MetricRecord]


class FedOTA(FedAvg):
    """Differentially private federated learning over a simulated analog uplink.

    All that `start` returns, logs and stores is (ε, δ)-differentially private with respect to
    replacing one sample (`unit="sample"`) or one device's data (`unit="device"`). The sizes of the
    data sets, the channel, and which devices fail are taken to be public. docs/guarantee.md gives
    the threat model.

    Parameters
    ----------
    **settings
        `epsilon`, `delta`, `clip`, `unit`, `snr_db`, `access`, `power`, `accountant`,
        `learning_rate`, `momentum`, `seed`, `out`, `fraction_train`, `min_train_nodes` and the
        other method settings in docs/settings.md. `power`, `fading` and `uplink` also take objects
        of your own.
    frozen
        Names, shell-style patterns or positions of arrays to leave out of the transmission.
    variances
        Arrays that have to stay positive, beside BatchNorm's, which are recognised.
    client_metrics
        Turn on the clients' own training metrics and federated evaluation. Both bypass the
        channel, so they lie outside the guarantee.
    resume
        Continue the run in `out`, if there is one.
    min_available_nodes
        How many nodes to wait for before round 1. Later rounds go on with those that are left.
    fraction_evaluate, min_evaluate_nodes, weighted_by_key, arrayrecord_key, configrecord_key
        As in `FedAvg`. `weighted_by_key` weights metrics only.
    train_metrics_aggr_fn, evaluate_metrics_aggr_fn
        As in `FedAvg`, with `client_metrics`.

    Attributes
    ----------
    ledger
        What each device has spent. It lasts across calls of `start`.
    outcome
        The summary of the last run, as `flower-ota run --json` prints it.

    Examples
    --------
    >>> strategy = FedOTA(epsilon=5, delta=1e-5, clip=1.0, snr_db=20, min_available_nodes=10)
    >>> strategy.ledger.epsilon_spent
    0.0
    """

    def __init__(
        self,
        *,
        frozen: Patterns = (),
        variances: Patterns = (),
        client_metrics: bool = False,
        resume: bool = False,
        min_available_nodes: int = 2,
        fraction_evaluate: float = 1.0,
        min_evaluate_nodes: int = 2,
        weighted_by_key: str = "num-examples",
        arrayrecord_key: str = "arrays",
        configrecord_key: str = "config",
        train_metrics_aggr_fn: Aggregator | None = None,
        evaluate_metrics_aggr_fn: Aggregator | None = None,
        **settings: Any,
    ) -> None:
        self._options = Options.of(
            settings,
            min_nodes=min_available_nodes,
            frozen=frozen,
            variances=variances,
            client_metrics=client_metrics,
            resume=resume,
        )
        super().__init__(
            fraction_train=self._options.radio.method.fraction_train,
            fraction_evaluate=fraction_evaluate,
            min_train_nodes=self._options.radio.method.min_train_nodes,
            min_evaluate_nodes=min_evaluate_nodes,
            min_available_nodes=min_available_nodes,
            weighted_by_key=weighted_by_key,
            arrayrecord_key=arrayrecord_key,
            configrecord_key=configrecord_key,
            train_metrics_aggr_fn=train_metrics_aggr_fn,
            evaluate_metrics_aggr_fn=evaluate_metrics_aggr_fn,
        )
        self.ledger: Ledger = self._options.new_ledger()
        self.outcome: dict[str, Any] = {}
        self._session: Session | None = None
        self._timeout = 3600.0

    @classmethod
    def _with(cls, options: Options) -> Self:
        """Build the strategy from options that are already checked."""
        strategy = cls()
        strategy._options, strategy.ledger = options, options.new_ledger()
        return strategy

    def summary(self) -> None:
        """Log the guarantee."""
        log.info("Guarantee: %s", wording.guarantee(self._options.radio.method))

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """Train, as `FedAvg.start` does, with the budget spread over `num_rounds`.

        The run ends early, with its model, if the budget is used up or no node is left.
        `Result.train_metrics_clientapp` holds each round's alignment, power, spend and ε.
        """
        model = {name: array.numpy() for name, array in initial_arrays.items()}
        session = self._session = Session(self._options, self.ledger, model, num_rounds)
        self._timeout = timeout
        result = Result(arrays=_record(session.model))

        def commit(metrics: MetricRecord | None) -> None:
            quality = evaluate_fn(session.round, result.arrays.copy()) if evaluate_fn else None
            if quality is not None:
                result.evaluate_metrics_serverapp[session.round] = quality
            session.commit(metrics or {}, quality)

        try:
            if not session.round:
                commit(None)
            while not session.done:
                number, arrays = session.round + 1, result.arrays
                messages = self.configure_train(
                    number, arrays, train_config or ConfigRecord(), grid
                )
                if not session.is_open:
                    break
                moved, metrics = self.aggregate_train(number, self._exchange(grid, messages))
                result.arrays = moved or arrays
                result.train_metrics_clientapp[number] = metrics or MetricRecord()
                config = evaluate_config or ConfigRecord()
                if messages := list(self.configure_evaluate(number, result.arrays, config, grid)):
                    evaluation = self.aggregate_evaluate(number, self._exchange(grid, messages))
                    if evaluation is not None:
                        result.evaluate_metrics_clientapp[number] = evaluation
                commit(metrics)
            self.outcome = session.finish()
        finally:
            session.close()
            self._session = None
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Plan the round, charge the ledger, and address the devices that are to send."""
        session = self._running()

        def address(nodes: Sequence[int], request: protocol.Request) -> list[Message]:
            extra = {"server-round": server_round, protocol.KEY: request.encode()}
            return self._messages(nodes, arrays, {**config, **extra}, MessageType.TRAIN)

        def greet(nodes: Sequence[int]) -> dict[int, Reply]:
            return _by_node(self._exchange(grid, address(nodes, session.request(greeting=True))))

        nodes = session.open_round(lambda: list(grid.get_node_ids()), greet)
        return address(nodes, session.request())

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Pass the replies through the uplink, and update the model from the received signal."""
        session, replies = self._running(), list(replies)
        metrics, heard = session.close_round(_by_node(replies))
        if self._options.client_metrics:
            nodes = set(heard)
            contents = [r.content for r in replies if r.metadata.src_node_id in nodes]
            if contents := [content for content in contents if content.metric_records]:
                metrics = {**self.train_metrics_aggr_fn(contents, self.weighted_by_key), **metrics}
        return _record(session.model) if heard else None, MetricRecord(metrics)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Address the devices that evaluate: none, without `client_metrics`."""
        if not self._options.client_metrics or not self.fraction_evaluate:
            return []
        nodes = self._running().evaluators(self.fraction_evaluate, self.min_evaluate_nodes)
        values = {**config, "server-round": server_round}
        return self._messages(nodes, arrays, values, MessageType.EVALUATE)

    def _running(self) -> Session:
        if self._session is None:
            raise RunError(
                "FedOTA spreads its budget over a known number of rounds, so it has to run through "
                "its own start(), not inside a wrapper or a loop of your own."
            )
        return self._session

    def _messages(
        self, nodes: Sequence[int], arrays: ArrayRecord, config: Mapping[str, Any], kind: str
    ) -> list[Message]:
        content = RecordDict(
            {self.arrayrecord_key: arrays, self.configrecord_key: ConfigRecord(dict(config))}
        )
        return [Message(content, dst_node_id=node, message_type=kind) for node in nodes]

    def _exchange(self, grid: Grid, messages: Iterable[Message]) -> Iterable[Message]:
        messages = list(messages)
        return grid.send_and_receive(messages, timeout=self._timeout) if messages else []


def _record(arrays: Arrays) -> ArrayRecord:
    return ArrayRecord({name: Array(array) for name, array in arrays.items()})


def _by_node(messages: Iterable[Message]) -> dict[int, Reply]:
    return {message.metadata.src_node_id: _reply(message) for message in messages}


def _reply(message: Message) -> Reply:
    if message.has_error():
        return Reply(error=message.error.reason or f"error {message.error.code}")
    content = message.content
    note = content.config_records.get(protocol.KEY, ConfigRecord()).get(protocol.KEY)
    records = list(content.array_records.values())
    try:
        arrays = {name: view(a.data) for name, a in records[0].items()} if len(records) == 1 else {}
    except (ValueError, EOFError):
        arrays = {}
    return Reply(arrays, note)

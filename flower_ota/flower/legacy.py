"""`FedOTA`, the edge server as a strategy for Flower's legacy API."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from flwr.common import (
    Code,
    EvaluateIns,
    FitIns,
    FitRes,
    MetricsAggregationFn,
    NDArrays,
    Parameters,
    Scalar,
    ndarrays_to_parameters,
    parameters_to_ndarrays,
)
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg

from flower_ota import protocol
from flower_ota.errors import InputError, RunError
from flower_ota.federation.arrays import Patterns, view
from flower_ota.federation.options import Options, Reply
from flower_ota.federation.session import Session, log
from flower_ota.privacy.ledger import Ledger

Config = dict[str, Scalar]
_GREETING_TIMEOUT = 3600.0


class FedOTA(FedAvg):
    """`flower_ota.FedOTA` for `flwr.server.strategy` and `NumPyClient`, with the same guarantee.

    Parameters
    ----------
    num_rounds
        The rounds over which the budget is spread. Give `ServerConfig` the same number.
    initial_parameters
        The model to start from. Flower would otherwise take a client's, past the channel.
    **settings, frozen, variances, client_metrics, resume
        As in `flower_ota.FedOTA`. Arrays have no names here, so give positions.
    fraction_fit, fraction_evaluate, min_fit_clients, min_evaluate_clients, min_available_clients
        As in `FedAvg`, like the remaining keywords. `inplace` has no effect.

    Attributes
    ----------
    ledger, outcome
        As in `flower_ota.FedOTA`.
    parameters
        The current model, which Flower's `History` does not keep.
    """

    def __init__(
        self,
        *,
        num_rounds: int | None = None,
        initial_parameters: Parameters | None = None,
        frozen: Patterns = (),
        variances: Patterns = (),
        client_metrics: bool = False,
        resume: bool = False,
        fraction_fit: float = 1.0,
        fraction_evaluate: float = 1.0,
        min_fit_clients: int | None = None,
        min_evaluate_clients: int = 2,
        min_available_clients: int = 2,
        evaluate_fn: Callable[[int, NDArrays, Config], tuple[float, Config] | None] | None = None,
        on_fit_config_fn: Callable[[int], Config] | None = None,
        on_evaluate_config_fn: Callable[[int], Config] | None = None,
        accept_failures: bool = True,
        fit_metrics_aggregation_fn: MetricsAggregationFn | None = None,
        evaluate_metrics_aggregation_fn: MetricsAggregationFn | None = None,
        inplace: bool = True,
        **settings: Any,
    ) -> None:
        if num_rounds is None:
            raise InputError("FedOTA spreads its budget over the rounds. Pass num_rounds=.")
        if initial_parameters is None:
            raise InputError(
                "FedOTA needs initial_parameters=. Flower would otherwise fetch a client's model "
                "past the channel, outside the guarantee."
            )
        if min_fit_clients is not None:
            settings.setdefault("min_train_nodes", min_fit_clients)
        self._options = Options.of(
            {"fraction_train": fraction_fit} | settings,
            min_nodes=min_available_clients,
            frozen=frozen,
            variances=variances,
            client_metrics=client_metrics,
            resume=resume,
        )
        min_fit_clients = self._options.radio.method.min_train_nodes
        super().__init__(
            fraction_fit=fraction_fit,
            fraction_evaluate=fraction_evaluate,
            min_fit_clients=min_fit_clients,
            min_evaluate_clients=min_evaluate_clients,
            min_available_clients=max(min_available_clients, min_fit_clients, min_evaluate_clients),
            evaluate_fn=evaluate_fn,
            on_fit_config_fn=on_fit_config_fn,
            on_evaluate_config_fn=on_evaluate_config_fn,
            accept_failures=accept_failures,
            fit_metrics_aggregation_fn=fit_metrics_aggregation_fn,
            evaluate_metrics_aggregation_fn=evaluate_metrics_aggregation_fn,
        )
        self.ledger: Ledger = self._options.new_ledger()
        self.outcome: dict[str, Any] = {}
        self.parameters = initial_parameters
        self._rounds, self._resumed_at = num_rounds, 0
        self._session: Session | None = None
        self._metrics: dict[str, Any] | None = None  # of the round that awaits its commit

    def __repr__(self) -> str:
        return f"FedOTA(num_rounds={self._rounds})"

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters:
        """Begin the run, and return the initial or the resumed model."""
        model = {str(i): array for i, array in enumerate(parameters_to_ndarrays(self.parameters))}
        session = self._session = Session(self._options, self.ledger, model, self._rounds)
        self.parameters = ndarrays_to_parameters(list(session.model.values()))
        self._resumed_at = session.round
        self.outcome, self._metrics = {}, None if session.round else {}
        return self.parameters

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Plan the round, charge the ledger, and address the devices that are to send."""
        if self._session is None:
            self.initialize_parameters(client_manager)
        session, proxies = self._running(), dict[str, ClientProxy]()
        if session.done:
            log.warning("FedOTA is done after %s rounds; this one is idle.", session.round)
            return []

        def connected() -> list[str]:
            now = client_manager.all()
            proxies.update(now)
            return list(now)

        def instruction(request: protocol.Request) -> FitIns:
            config = self.on_fit_config_fn(session.round + 1) if self.on_fit_config_fn else {}
            return FitIns(parameters, config | {protocol.KEY: request.encode()})

        def greet(nodes: Sequence[str]) -> dict[str, Reply]:
            asked = instruction(session.request(greeting=True))

            def ask(node: str) -> Reply:
                try:
                    return self._reply(proxies[node].fit(asked, _GREETING_TIMEOUT, server_round))
                except Exception as error:
                    return Reply(error=str(error) or type(error).__name__)

            with ThreadPoolExecutor() as pool:
                return dict(zip(nodes, pool.map(ask, nodes), strict=True))

        try:
            nodes = session.open_round(connected, greet)
        except BaseException:
            session.close()
            raise
        if not nodes:  # Flower will not call aggregate_fit
            self._metrics = session.close_round({})[0] if session.is_open else None
            return []
        asked = instruction(session.request())
        return [(proxies[node], asked) for node in nodes]

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, Config]:
        """Pass the results through the uplink, and update the model from the received signal."""
        session = self._running()
        for failure in failures:
            if isinstance(failure, BaseException):
                log.warning("A client failed: %s", failure)
        if failures and not self.accept_failures:
            results = []
        metrics, heard = session.close_round({p.cid: self._reply(res) for p, res in results})
        self._metrics = metrics
        self.parameters = ndarrays_to_parameters(list(session.model.values()))
        shown = {key: value for key, value in metrics.items() if not isinstance(value, list)}
        if self._options.client_metrics and self.fit_metrics_aggregation_fn and heard:
            nodes = set(heard)
            own = [(res.num_examples, res.metrics) for proxy, res in results if proxy.cid in nodes]
            shown = self.fit_metrics_aggregation_fn(own) | shown
        return self.parameters, shown

    def evaluate(self, server_round: int, parameters: Parameters) -> tuple[float, Config] | None:
        """Evaluate on the server. Flower calls this after every round, so it also stores it."""
        session = self._session
        result = super().evaluate(server_round + self._resumed_at, parameters)
        if session and not self.outcome:
            if self._metrics is not None:
                quality = {"loss": result[0], **result[1]} if result else {}
                numbers = {k: float(v) for k, v in quality.items() if hasattr(v, "__float__")}
                session.commit(self._metrics, numbers)
                self._metrics = None
            if session.done:
                self.outcome = session.finish()
                session.close()
        return result

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """Address the devices that evaluate: none, without `client_metrics`."""
        if not self._options.client_metrics or not self.fraction_evaluate:
            return []
        config = self.on_evaluate_config_fn(server_round) if self.on_evaluate_config_fn else {}
        nodes = self._running().evaluators(self.fraction_evaluate, self.min_evaluate_clients)
        proxies = client_manager.all()
        return [(proxies[n], EvaluateIns(parameters, config)) for n in nodes if n in proxies]

    def close(self) -> None:
        """Release `out` and the ledger file, if Flower's server stopped before `num_rounds`."""
        if self._session:
            self._session.close()

    def _running(self) -> Session:
        if self._session is None:
            raise RunError("no round is open. Call configure_fit first, as Flower's server does.")
        return self._session

    def _reply(self, result: FitRes) -> Reply:
        if result.status.code != Code.OK:
            return Reply(error=result.status.message or result.status.code.name)
        tensors, note = result.parameters.tensors, result.metrics.get(protocol.KEY)
        try:
            arrays = {str(i): view(data) for i, data in enumerate(tensors)}
        except (ValueError, EOFError):
            arrays = {}
        return Reply(arrays if len(arrays) == len(self.parameters.tensors) else {}, note)

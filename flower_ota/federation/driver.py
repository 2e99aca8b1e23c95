"""What the two strategies share: all that is not translation to and from Flower's types."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from flower_ota.errors import InputError, RunError
from flower_ota.federation import notices
from flower_ota.federation.arrays import Arrays, Serialised, decoded
from flower_ota.federation.metrics import dispensable, numbers
from flower_ota.federation.names import Misfit
from flower_ota.federation.options import Options
from flower_ota.federation.session import Session
from flower_ota.privacy.ledger import Ledger

log = logging.getLogger("flwr")


class Driver:
    """Takes a strategy's `Session` from its first round to its summary.

    Between the steps, Flower's loop and the user's subclass hold the model, and may replace it.
    The session follows them, so that it stores and continues what they have.
    """

    def _equip(self, options: Options) -> None:
        self._options = options
        self.ledger: Ledger = options.new_ledger()
        self.outcome: dict[str, Any] = {}
        self._session: Session | None = None
        self._held: Serialised = {}  # the session's model, as Flower last had it

    def close(self) -> None:
        """Release `out` and the ledger file, if the run was left before its last round."""
        if self._session:
            self._session.close()

    def _begin(self, model: Arrays, rounds: int) -> Session:
        self.close()
        options, self.outcome, self._session = self._options, {}, None
        self._session = Session(options, self.ledger, model, rounds)
        if options.radio.method.seed is not None:
            options.caution(notices.SEEDED)
        if options.client_metrics:
            log.warning(notices.METRICS_ON)
        else:
            log.info(notices.METRICS_OFF)
        return self._session

    def _log_guarantee(self) -> None:
        options = self._options
        log.info("Guarantee: %s", notices.guarantee(options.radio.method))
        for caveat in notices.caveats(options.radio.method, noise_at=options.radio.noise_at):
            if caveat not in (notices.SEEDED, notices.UPLINK):  # those come as warnings
                log.info("Note: %s", caveat)

    def _running(self) -> Session:
        if self._session is None:
            raise RunError(notices.NOT_OPEN)
        return self._session

    @contextmanager
    def _session_step(self) -> Iterator[Session]:
        """Yield the session, and release its files if the step ends the run by an exception."""
        try:
            yield self._running()
        except BaseException:
            self.close()
            raise

    def _follow(self, arrays: Serialised) -> None:
        """Take the arrays that go to the clients as the model, unless they only encode it."""
        with suppress(Misfit):
            self._adopt(arrays)

    def _settle(self, arrays: Serialised, *, replaced: bool) -> None:
        """Take the arrays that a round ends with as the model. It may have `replaced` the last."""
        session = self._running()
        if session.is_open and replaced:
            raise RunError(notices.BYPASSED)
        if session.is_open:  # nobody was asked, or the replies were thrown away
            session.expect(())
            session.close_round({})
        try:
            self._adopt(arrays)
        except Misfit as misfit:
            raise InputError(f"{misfit}, in the model that the aggregation returned.") from None

    def _adopt(self, arrays: Serialised) -> None:
        if arrays != self._held:
            session = self._running()
            session.model = session.nodes.layout.replaced(session.model, decoded(arrays))
            self._held = arrays

    def _clients_metrics(self, aggregate: Callable[[], Any]) -> Any:
        """Return the clients' training metrics, if the user has opted in and they add up."""
        if self._options.client_metrics:
            with dispensable("this round's client metrics"):
                return aggregate()
        return None

    def _add_caveat(self, text: str) -> None:
        if self._session and not self.outcome:
            self._session.add_caveat(text)

    def _commit(self, metrics: Any, quality: Any) -> None:
        self._running().commit(numbers(metrics), numbers(quality))

    def _finish(self) -> None:
        if self._session and not self.outcome:
            with self._session_step() as session:
                self.outcome = session.finish()
            self.close()

"""The edge server's round, for one run or for a batch of trials. It knows nothing of Flower."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from flower_ota.privacy.ledger import Ledger
from flower_ota.radio.air import analog_uplink, encode
from flower_ota.randomness import Randomness, Stream
from flower_ota.round.control import Outcome, Plan, PowerControl, ratio
from flower_ota.round.optimizer import Optimizer
from flower_ota.round.parts import Radio

_DRAW_AHEAD = 100_000
"""From this many entries, a round's noise is drawn in a thread while the devices compute."""

Signals = Callable[[int], np.ndarray]
"""Returns device k's signal, of shape (..., d). Only the uplink calls it, and may overwrite it."""


class EdgeServer:
    """Plans a round, receives it through the uplink, and updates the model.

    Parameters
    ----------
    sizes
        D of each device in the ledger.
    dimension, rounds
        d and T.
    state
        The `state` of an earlier server, to go on from. It may have known fewer devices.

    Attributes
    ----------
    bounds
        The current estimate of each device's G.
    totals
        Sums over the rounds for each device: `energy` (planned), `realised` (the spend at the true
        gains), `full_spend` and `held` (see `Plan`).
    """

    def __init__(
        self,
        radio: Radio,
        ledger: Ledger,
        randomness: Randomness,
        *,
        sizes: np.ndarray,
        dimension: int,
        rounds: int,
        state: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.radio, self.ledger, self.randomness = radio, ledger, randomness
        method = self._method = radio.method
        self.optimizer = Optimizer(method)
        self.control = PowerControl(
            radio,
            ledger,
            randomness,
            sizes=sizes,
            dimension=dimension,
            log_weights=self.optimizer.log_weights(rounds),
        )
        self.link = self.control.link
        self._ahead: dict[int, Future[np.ndarray]] = {}
        shape = (*randomness.shape, len(sizes))
        first = method.clip if isinstance(method.gradient_bound, str) else method.gradient_bound
        self.bounds = np.full(shape, first)
        self.totals = {key: np.zeros(shape) for key in ("energy", "realised", "full_spend", "held")}
        for key, value in (state or {}).items():
            if key == "bounds" or key in self.totals:
                self.state[key][..., : value.shape[-1]] = value
            else:
                self.optimizer.state[key] = value

    @property
    def state(self) -> dict[str, np.ndarray]:
        """All that the server remembers, beside the model and the ledger."""
        return {"bounds": self.bounds, **self.totals, **self.optimizer.state}

    @property
    def privacy_was_free(self) -> np.ndarray:
        """Whether the devices have sent, always at full power, and yet within a finite budget."""
        spend, budget = self.totals["full_spend"], self.ledger.budget
        within = (spend < budget) & np.isfinite(budget) & (self.totals["held"] == 0)
        return within.all(axis=-1) & self.totals["realised"].any(axis=-1)

    def plan(self, index: int, available: np.ndarray | bool = True) -> Plan:
        """Choose the powers of round `index`, from 0, and charge the ledger."""
        plan = self.control.plan(index, self.bounds, available)
        self.totals["full_spend"] += plan.full_spend
        self.totals["held"] += plan.held
        if self.link.shared and self.link.entries > _DRAW_AHEAD and plan.alignment.any():
            pool = ThreadPoolExecutor(1)
            self._ahead = {plan.serial: pool.submit(self._noise, plan.serial, 0)}
            pool.shutdown(wait=False)
        return plan

    def receive(
        self, plan: Plan, model: np.ndarray, signals: Signals, present: np.ndarray | None = None
    ) -> tuple[np.ndarray, Outcome]:
        """Carry a plan out once, and return the new model, of shape (..., d)."""
        if present is not None:
            plan = self.control.without_absent(plan, present)
        link, outcome = self.link, self.control.outcome(plan)
        total, norms = None, np.zeros_like(plan.alignment)
        for group in _any_trial(plan.alignment):
            members = _any_trial(plan.weights) if link.shared else [group]
            ahead = self._ahead.pop(plan.serial, None)
            noise = ahead.result() if ahead else self._noise(plan.serial, group)
            y = self.radio.uplink(self._transmit(outcome, members, model, signals), noise)
            y *= ratio(1.0, plan.alignment[..., group, None])
            estimate = y[..., : link.dimension]
            norms[..., group] = self._reported_norm(y, outcome.variance[..., group])
            total = estimate if total is None else np.add(total, estimate, out=total)

        if total is not None:
            heard = outcome.samples.sum(axis=-1, keepdims=True)
            total *= ratio(1.0, heard)
            noise_norm = outcome.noise_std[..., None] * np.sqrt(link.dimension)
            model = self.optimizer.step(model, total, noise_norm, heard > 0)
            self._update_bounds(norms, outcome.samples)
        self.totals["energy"] += outcome.power
        self.totals["realised"] += self._realised(outcome) if link.noise_power else plan.charged
        return model, outcome

    def _noise(self, serial: int, group: int) -> np.ndarray:
        noise = self.randomness.normal(Stream.NOISE, serial, group, size=self.link.entries)
        return noise if self.link.noise_power == 1 else noise * np.sqrt(self.link.noise_power)

    def _transmit(
        self, outcome: Outcome, members: list[int], model: np.ndarray, signals: Signals
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Stand in for the devices' transmitters: yield (h, x) for each, one at a time."""
        method, link, plan, scale = self._method, self.link, outcome.plan, outcome.scale
        gains = self.control.channel.true[..., plan.index, :]
        sigma = np.broadcast_to(plan.sigma, scale.shape)
        radius = link.radius(scale, sigma) if link.noise_power else np.full_like(scale, np.inf)
        if method.unit == "device":
            radius = np.minimum(radius, method.clip)
        for k in members:
            signal = signals(k)
            if method.regularization and method.regularizer_at == "device":
                signal = signal + 2 * method.regularization * self.control.sizes[k] * model
            x = encode(signal, radius=radius[..., k], scale=scale[..., k], pilot=link.pilot)
            if sigma[..., k].any():
                own = self.randomness.normal(
                    Stream.ARTIFICIAL_NOISE, plan.serial, k, size=link.entries
                )
                x += (scale[..., k] * sigma[..., k])[..., None] * own
            # Signals may share one buffer, and an uplink of the user's own may hold on to them.
            yield gains[..., k], x if self.radio.uplink is analog_uplink else x.copy()

    def _reported_norm(self, y: np.ndarray, variance: np.ndarray) -> np.ndarray | float:
        """Estimate the sum of a group's signal norms, on the high side, from y/c."""
        link, norm = self.link, np.inf
        if self._method.gradient_bound == "paper" or (link.pilot and not link.shared):
            # Right for a device alone in its block. In a shared one, signals can cancel.
            norm = np.linalg.norm(y[..., : link.dimension], axis=-1)
        if link.pilot:
            norm = np.minimum(norm, (np.maximum(y[..., -1], 0) + np.sqrt(variance)) / link.pilot)
        return norm

    def _update_bounds(self, norms: np.ndarray, samples: np.ndarray) -> None:
        """Set G from the reported norms, for the groups that were heard."""
        method, link = self._method, self.link
        if link.pilot:
            # Devices differ and gradients change, so leave room: more where power is plentiful.
            snr = np.asarray(link.power) / (link.dimension * link.noise_power)
            norms = norms * np.maximum(1.2, np.sqrt(snr) / 100)
        elif method.gradient_bound != "paper":
            return
        bounds = np.clip(ratio(norms, samples), 1e-9 * method.clip, method.clip)
        self.bounds = np.where(samples > 0, bounds, self.bounds)

    def _realised(self, outcome: Outcome) -> np.ndarray:
        """Return each device's spend at the true gains, which the radios do not know."""
        link, plan = self.link, outcome.plan
        squared = (outcome.scale * self.control.channel.true[..., plan.index, :]) ** 2
        noise = link.noise_power + link.group_sum(squared) * plan.sigma**2
        return 2 * link.overhead * link.clip**2 * squared / noise


def _any_trial(values: np.ndarray) -> list[int]:
    """List the places on the last axis that are not 0 in some trial."""
    return np.flatnonzero(values.reshape(-1, values.shape[-1]).any(axis=0)).tolist()

"""The edge server's round, for one run or for a batch of trials. It knows nothing of Flower."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from flower_ota.channel.uplink import encode
from flower_ota.privacy.ledger import Ledger
from flower_ota.randomness import Randomness, Stream
from flower_ota.server.control import Plan, PowerControl
from flower_ota.server.optimizer import Optimizer
from flower_ota.server.radio import Radio

Signals = Callable[[int], np.ndarray]
"""Returns device k's signal, of shape (..., d). Only the uplink may call it."""


@dataclass(frozen=True)
class Outcome:
    """What a round did. All of it is public.

    Attributes
    ----------
    plan
        The plan as carried out, without the devices that were absent.
    power
        Each device's planned ‖x‖². The true one depends on its data, so it is not recorded.
    noise_std
        The standard deviation of the noise in each entry of the mean gradient.
    """

    plan: Plan
    power: np.ndarray
    noise_std: np.ndarray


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
        """Whether every round so far went at full power, and yet within the budget."""
        within = self.totals["full_spend"] < self.ledger.budget
        return (within & (self.totals["held"] == 0)).all(axis=-1)

    def plan(self, index: int, available: np.ndarray | bool = True) -> Plan:
        """Choose the powers of round `index`, from 0, and charge the ledger."""
        plan = self.control.plan(index, self.bounds, available)
        self.totals["full_spend"] += plan.full_spend
        self.totals["held"] += plan.held
        return plan

    def receive(
        self, plan: Plan, model: np.ndarray, signals: Signals, present: np.ndarray | None = None
    ) -> tuple[np.ndarray, Outcome]:
        """Carry a plan out once, and return the new model, of shape (..., d)."""
        if present is not None:
            plan = self.control.without_absent(plan, present)
        link, sizes = self.link, self.control.sizes
        known = self.control.channel.known[..., plan.index, :]
        scale = _ratio(plan.alignment * plan.weights, known)
        samples = link.group_sum(plan.weights * sizes)
        artificial = link.group_sum(plan.weights**2) * plan.sigma**2
        noise_power = 0.0 if self._method.power == "ideal" else link.noise_power
        variance = _ratio(noise_power, plan.alignment**2) + artificial

        total, norms = None, np.zeros_like(plan.alignment)
        for group in _any_trial(plan.alignment):
            members = _any_trial(plan.weights) if link.shared else [group]
            noise = self.randomness.normal(Stream.NOISE, plan.serial, group, size=link.entries)
            if noise_power != 1:
                noise = noise * np.sqrt(noise_power)
            y = self.radio.uplink(self._transmit(plan, members, scale, model, signals), noise)
            y *= _ratio(1.0, plan.alignment[..., group, None])
            estimate = y[..., : link.dimension]
            total = estimate if total is None else np.add(total, estimate, out=total)
            if link.pilot:
                norms[..., group] = y[..., -1] / link.pilot
            elif self._method.gradient_bound == "paper":
                norms[..., group] = np.linalg.norm(estimate, axis=-1)

        heard = samples.sum(axis=-1, keepdims=True)
        noise_std = _ratio(np.sqrt(variance.sum(axis=-1, keepdims=True)), heard)
        if total is not None:
            total *= _ratio(1.0, heard)
            noise_norm = noise_std * np.sqrt(link.dimension)
            model = self.optimizer.step(model, total, noise_norm, heard > 0)
            self._update_bounds(_ratio(norms, samples), _ratio(np.sqrt(variance), samples), samples)
        power = np.minimum(scale**2 * link.energy(plan.loads, plan.sigma), link.power)
        self.totals["energy"] += power
        self.totals["realised"] += self._realised(plan, scale) if noise_power else plan.charged
        return model, Outcome(plan, power, noise_std[..., 0])

    def _transmit(
        self, plan: Plan, members: list[int], scale: np.ndarray, model: np.ndarray, signals: Signals
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Stand in for the devices' transmitters: yield (h, x) for each, one at a time."""
        method, link = self._method, self.link
        gains = self.control.channel.true[..., plan.index, :]
        sigma = np.broadcast_to(plan.sigma, scale.shape)
        radius = (
            np.full_like(scale, np.inf) if method.power == "ideal" else link.radius(scale, sigma)
        )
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
            yield gains[..., k], x

    def _update_bounds(self, norms: np.ndarray, noise: np.ndarray, samples: np.ndarray) -> None:
        """Estimate G from each group's received norm per sample, where it was heard."""
        method, link = self._method, self.link
        if link.pilot:
            # Devices differ and gradients change, so leave room: more where power is plentiful.
            snr = np.asarray(link.power) / (link.dimension * link.noise_power)
            norms = (np.maximum(norms, 0) + noise / link.pilot) * np.maximum(1.2, np.sqrt(snr) / 10)
        elif method.gradient_bound != "paper":
            return
        bounds = np.clip(norms, 1e-9 * method.clip, method.clip)
        self.bounds = np.where(samples > 0, bounds, self.bounds)

    def _realised(self, plan: Plan, scale: np.ndarray) -> np.ndarray:
        """Return each device's spend at the true gains, which the radios do not know."""
        link = self.link
        squared = (scale * self.control.channel.true[..., plan.index, :]) ** 2
        noise = link.noise_power + link.group_sum(squared) * plan.sigma**2
        return 2 * link.overhead * link.clip**2 * squared / noise


def _ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """Divide, with 0 where the divisor is 0."""
    return top / np.where(bottom > 0, bottom, np.inf)


def _any_trial(values: np.ndarray) -> list[int]:
    """List the places on the last axis that are not 0 in some trial."""
    return np.flatnonzero(values.reshape(-1, values.shape[-1]).any(axis=0)).tolist()

"""The per-device record of privacy spent."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flower_ota.privacy import renyi
from flower_ota.privacy.accountants import epsilon_of, privacy_budget


@dataclass(frozen=True)
class Terms:
    """The promise that a ledger keeps. `epsilon` may hold one value for each device.

    `tail` is δ′: the part of `delta` that pays for the chance that any charge on a device's account
    is ever too small, because its channel was estimated too low.
    """

    epsilon: float | tuple[float, ...]
    delta: float
    accountant: str = "exact"
    unit: str = "sample"
    enforced: bool = True
    neighbours: str = "replace"
    tail: float = 0.0

    @property
    def noise_delta(self) -> float:
        """δ − δ′, at which spends are priced."""
        return self.delta - self.tail

    def tail_of(self, serial: int) -> float:
        """Return the part of δ′ for the ledger's charge number `serial`, from 1.

        The parts add up to δ′, however many rounds, restarts and runs draw on the ledger.
        """
        return self.tail / (serial * (serial + 1))


class Pricing(Protocol):
    """Turns the spend r of a round that draws samples at `rate` into a ledger's units, and back."""

    @property
    def rate(self) -> float: ...
    def cost(self, spend: np.ndarray) -> np.ndarray: ...
    def spend(self, cost: np.ndarray) -> np.ndarray: ...


class Ledger:
    """Charges each device before it transmits, and never past its budget.

    For every device, the exact sum of all that `charge` has granted is at most `spent`, which is
    at most `budget`: sums round up, and what is left rounds down. Only a ledger whose terms are
    not enforced, as for the baselines without privacy, records without refusing.

    Attributes
    ----------
    devices
        The devices' names, in the order of the last axis of every array.
    budget, spent
        R, and the spend of all runs so far. `spent` has the leading axes of the trials.
    used
        The part of `spent` that this run was charged.
    charges
        How many charges were ever made. Noise is drawn by this number, so none is used twice.
    unnamed
        The accounts that a device has used without saying who it is.
    holdings
        Each named account's number of samples, and a digest of which they are. See `hold`.
    caveats
        What any run on this ledger has released outside the guarantee.
    order
        α of the Rényi filter, which is fixed before the first charge: one for all devices, or one
        for each. The other accountants have none.
    share
        The fraction of each budget that this run may use.
    save
        Called after every charge, before the charge is granted.

    Examples
    --------
    >>> ledger = Ledger(Terms(epsilon=5, delta=0.01), ["a", "b"])
    >>> ledger.charge(np.array([1.0, 9.0])).round(3)
    array([1.   , 1.542])
    >>> round(ledger.epsilon_spent, 6)
    5.0
    """

    def __init__(
        self,
        terms: Terms,
        devices: Sequence[str] = (),
        *,
        share: float = 1.0,
        shape: tuple[int, ...] = (),
    ) -> None:
        self.terms = terms
        self.share = share
        self.devices: list[str] = []
        self.charges = 0
        self.order: renyi.Order = None
        self.unnamed: set[int] = set()
        self.holdings: dict[str, tuple[int, str | None]] = {}
        self.caveats: list[str] = []
        self.spent = self.used = np.zeros((*shape, 0))
        self.save: Callable[[Ledger], None] = lambda ledger: None
        self.add(devices)

    def add(self, devices: Sequence[str]) -> None:
        """Open accounts for more devices."""
        self.devices = [*self.devices, *devices]
        fresh = np.zeros((*self.spent.shape[:-1], len(devices)))
        self.spent = np.concatenate([self.spent, fresh], axis=-1)
        self.used = np.concatenate([self.used, fresh], axis=-1)
        self.epsilon = np.broadcast_to(np.asarray(self.terms.epsilon, float), len(self.devices))
        self._set_budgets()

    def hold(self, device: str, size: int, digest: str | None) -> None:
        """Record which samples an account stands for. An empty digest erases nothing.

        No digest is kept under unit = device. A device's number of samples is private there, and
        trying each number would find the one that gives the digest.
        """
        _, known = self.holdings.get(device, (0, ""))
        self.holdings[device] = size, "" if self.terms.unit == "device" else digest or known

    def fix_order(self, rate: float, rounds: float) -> None:
        """Give a new Rényi ledger the order that suits so many rounds at this sampling rate.

        With mini-batches, the order that suits a small ε would waste a large one, so there each
        device gets its own.
        """
        if self.terms.accountant != "renyi" or self.charges:
            return
        delta, turns = self.terms.noise_delta, rounds / self.share
        if rate < 1 and len(set(self.epsilon)) > 1:
            self.set_order(renyi.best_orders(self.epsilon.tolist(), delta, rate, turns))
        else:
            self.set_order(renyi.best_order(float(np.min(self.terms.epsilon)), delta, rate, turns))

    def set_order(self, order: int | Sequence[int] | None) -> None:
        """Take over the order of a stored ledger."""
        self.order = tuple(order) if isinstance(order, Sequence) else order
        self._set_budgets()

    def order_of(self, device: int) -> int | None:
        """Return one device's α."""
        return self.order[device] if isinstance(self.order, tuple) else self.order

    def _set_budgets(self) -> None:
        """Give each account the largest total cost that keeps its (ε, δ)."""
        terms = self.terms
        if isinstance(self.order, tuple):
            pairs = zip(self.epsilon.tolist(), self.order, strict=True)
            self.budget = np.array(
                [renyi.budget(e, terms.noise_delta, order) for e, order in pairs]
            )
            return
        distinct, places = np.unique(self.epsilon, return_inverse=True)
        if terms.accountant == "renyi":
            order = self.order or renyi.best_order(
                float(np.min(terms.epsilon)), terms.noise_delta, 1, 1
            )
            budgets = [renyi.budget(e, terms.noise_delta, order) for e in distinct.tolist()]
        else:
            budgets = [
                privacy_budget(e, terms.noise_delta, terms.accountant) for e in distinct.tolist()
            ]
        self.budget = np.array(budgets)[places]

    def seat(self, arrivals: Sequence[int], unnamed: Sequence[int]) -> None:
        """Raise the accounts at which devices arrive to the most that they can have spent.

        Those among them that are `unnamed` could be any device. The others could be any device
        that was ever unnamed.
        """

        def raise_to_highest(seats: Sequence[int], suspects: list[int] | slice) -> None:
            for record in (self.spent, self.used):
                highest = record[..., suspects].max(axis=-1, initial=0, keepdims=True)
                record[..., list(seats)] = np.maximum(record[..., list(seats)], highest)

        raise_to_highest(arrivals, suspects=sorted(self.unnamed))
        raise_to_highest(unnamed, suspects=slice(None))
        self.unnamed.update(unnamed)

    @property
    def limit(self) -> np.ndarray:
        """The budget where it is enforced, and infinity otherwise."""
        return self.budget if self.terms.enforced else np.full_like(self.budget, math.inf)

    @property
    def remaining(self) -> np.ndarray:
        """What this run may still spend on each device."""
        with np.errstate(invalid="ignore"):
            left = np.minimum(self.limit - self.spent, self.share * self.limit - self.used)
        return np.where(np.isinf(self.limit), math.inf, np.nextafter(np.maximum(left, 0), 0))

    @property
    def exhausted(self) -> np.ndarray:
        """Which devices have only rounding error left."""
        return self.remaining < 1e-9 * self.share * self.limit

    def price(self, rate: float) -> Pricing:
        """Return the price of a round in which each sample takes part with chance `rate`."""
        return renyi.Price(self.order, rate)

    def offer(self, rate: float) -> np.ndarray:
        """Return the most that one round at this sampling rate can be granted."""
        return self.remaining

    def charge(self, request: np.ndarray, rate: float = 1.0) -> np.ndarray:
        """Record and return the part of `request` that fits. NaN and negatives get nothing.

        No enforced account passes its budget, and `save` has returned before anything is granted.
        """
        granted = np.minimum(np.where(request > 0, request, 0.0), self.offer(rate))

        def plus(record: np.ndarray) -> np.ndarray:
            total = np.minimum(np.nextafter(record + granted, math.inf), self.limit)
            return np.where(granted > 0, total, record)

        self.spent, self.used = plus(self.spent), plus(self.used)
        self.charges += 1
        self.save(self)
        return granted

    def spent_since(self, earlier: np.ndarray) -> np.ndarray:
        """Return what the accounts have been charged since `spent` was `earlier`."""
        return self.spent - np.where(np.isinf(earlier), 0.0, earlier)

    def epsilon_at(self, spend: float, device: int = 0) -> float:
        """Return the smallest ε whose budget on a device's account covers `spend`."""
        if self.terms.accountant != "renyi":
            return epsilon_of(spend, self.terms.noise_delta, self.terms.accountant)
        order = self.order_of(device)
        return renyi.epsilon_of(spend, self.terms.noise_delta, order) if order else 0.0

    def epsilon_of(self, device: int) -> float:
        """Return the ε that one device has spent, in its worst trial."""
        spent = float(self.spent[..., device].max())
        epsilon = self.epsilon_at(spent, device)
        return (
            min(epsilon, float(self.epsilon[device])) if spent <= self.budget[device] else epsilon
        )

    @property
    def most_exposed(self) -> int:
        """The index of the device that has spent the largest ε."""
        if isinstance(self.order, tuple):  # costs at different orders do not compare
            return max(range(len(self.devices)), key=self.epsilon_of)
        return int(self.spent.argmax()) % len(self.devices)

    @property
    def epsilon_spent(self) -> float:
        """The ε of the most exposed device: a progress figure. The promise is `terms.epsilon`."""
        return self.epsilon_of(self.most_exposed) if self.devices else 0.0

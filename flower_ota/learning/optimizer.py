"""The server's model update. It works on the received signal, so it costs no privacy."""

import numpy as np

from flower_ota.power.weights import descent_weights, momentum_weights
from flower_ota.radio.parameters import ratio
from flower_ota.settings import Method

_ADAM_DECAY = 0.99
_TOLERATED_NOISE = 0.1
"""The noise norm, as a fraction of the clip, from which the noise-aware step shortens."""
_FADING_ROUNDS, _LEAST_EARLY_WEIGHT = 4, 0.3
"""Before the averaging begins, a round's claim falls by e in so many rounds, down to this."""
_FEWEST_AVERAGED = 4


class Optimizer:
    """Gradient descent with Nesterov momentum, or Adam, over any leading axes.

    `state` holds all that it remembers.
    """

    def __init__(self, method: Method, rounds: int) -> None:
        self._method, self._rounds = method, rounds
        self._adam = method.optimizer == "adam"
        # Whole updates, and a step of the user's own, are taken as they are.
        own_rate = None if method.learning_rate == "auto" else method.learning_rate
        plain = method.learning_rate != "auto" and (method.unit == "device" or bool(own_rate))
        if self._adam:
            rate, momentum = 0.02, 0.9
        elif plain:
            rate, momentum = 1.0, 0.0
        else:
            rate, momentum = 0.5 / method.first_clip, 0.9
        self.learning_rate = 1.0 if method.learning_rate == "auto" else own_rate or rate
        self.momentum = momentum if method.momentum is None else method.momentum
        self.noise_aware = not plain if method.noise_aware is None else method.noise_aware
        # Whole updates agree far more than samples do, so their mean is about a clip long.
        is_coherent = method.unit == "device" and method.learning_rate == "auto"
        self._tolerated_noise = 1.0 if is_coherent else _TOLERATED_NOISE
        self.state: dict[str, np.ndarray] = {}

    @property
    def first_averaged(self) -> int:
        """The first step whose model joins the mean."""
        return self._rounds - max(round(self._method.averaging * self._rounds), 1)

    def log_weights(self) -> np.ndarray:
        """Return each round's claim on the budget, given how this optimiser forgets noise."""
        if self._method.mu_over_l is not None:
            return descent_weights(self._rounds, self._method.mu_over_l)
        if self._method.schedule == "decay":  # the shorter steps already discount late noise
            return np.zeros(self._rounds)
        if self._method.averaging:  # all rounds in the mean count alike, and earlier ones fade
            lead = np.minimum(np.arange(self._rounds) - self.first_averaged, 0)
            return np.maximum(lead / _FADING_ROUNDS, np.log(_LEAST_EARLY_WEIGHT))
        return momentum_weights(self._rounds, self.momentum)

    def trust(self, noise: np.ndarray) -> np.ndarray:
        """Return the weight of a round whose noise has this norm, in clips."""
        return 1 / np.hypot(1, self.noise_aware * noise / self._tolerated_noise)

    def damp(self, kept: np.ndarray) -> None:
        """Keep only this share of the momentum."""
        if "velocity" in self.state:
            self.state["velocity"] = self.state["velocity"] * kept

    def step(
        self,
        index: int,
        weights: np.ndarray,
        gradient: np.ndarray,
        noise: np.ndarray,
        active: np.ndarray,
        scale: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """Return the weights after step `index`, from 0, overwriting `gradient`.

        `noise` is the expected norm of the gradient's noise, in clips. It and `active` have shape
        (..., 1). Trials that are not `active` received nothing, and stay as they are. `scale`
        multiplies the learning rate.
        """
        method, old = self._method, self.state
        rate = self.learning_rate * scale
        if method.schedule == "decay":
            # The automatic rate is held for longer where there is little noise to average out.
            last = 0.5 - 0.3 * self.trust(noise) if method.learning_rate == "auto" else 0.5
            rate = rate * np.minimum((1 - index / self._rounds) / last, 1.0)
        if self.noise_aware:
            trust = self.trust(noise)
            gradient *= trust
            # Adam would scale the gradient back up. The automatic rate allows for that itself.
            if self._adam and method.learning_rate != "auto":
                rate = rate * trust
        new = {}
        if self.momentum or self._adam:
            new["velocity"] = self.momentum * old.get("velocity", 0.0) + gradient
        if self._adam:
            steps = new["steps"] = old.get("steps", 0.0) + np.ones_like(noise)
            new["squares"] = _ADAM_DECAY * old.get("squares", 0.0) + gradient**2
            mean = new["velocity"] * (1 - self.momentum) / (1 - self.momentum**steps)
            square = new["squares"] * (1 - _ADAM_DECAY) / (1 - _ADAM_DECAY**steps)
            gradient = mean / (np.sqrt(square) + 1e-8 * method.first_clip)
        elif self.momentum:
            gradient += self.momentum * new["velocity"]
        gradient *= -rate
        moved = np.add(gradient, weights, out=gradient)
        if method.radius is not None:
            norm = np.linalg.norm(moved, axis=-1, keepdims=True)
            moved *= method.radius / np.maximum(norm, method.radius)
        if not active.all():
            new = {key: np.where(active, value, old.get(key, 0.0)) for key, value in new.items()}
            moved = np.where(active, moved, weights)
        self.state = new
        return moved


class Average:
    """The mean of the last models, which takes the place of the very last.

    Each counts by its round's precision. A mean would lag behind a model that is still on its way.
    So it starts anew unless its gradients add up to less than their noise alone would, as they do
    when the model circles a minimum.
    """

    def __init__(self, first: int, rounds: int) -> None:
        self._first, self._last = first, rounds - 1
        sums = ("models", "precisions", "gradients", "variances", "rounds")
        self.state = {f"averaged_{name}": np.zeros(1) for name in sums}

    def add(
        self, index: int, model: np.ndarray, gradient: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Take in step `index`, and return the model to go on with. `noise` is a norm: (..., 1)."""
        if index < self._first:
            return model
        precision = ratio(1.0, noise**2)
        terms = precision * model, precision, gradient, noise**2, np.ones(())
        sums = [total + term for total, term in zip(self.state.values(), terms, strict=True)]
        models, precisions, gradients, variances, rounds = sums
        is_judged = rounds >= _FEWEST_AVERAGED
        circles = np.sum(gradients**2, axis=-1, keepdims=True) < variances
        goes_on = circles | ~is_judged
        self.state = {key: total * goes_on for key, total in zip(self.state, sums, strict=True)}
        if index < self._last:
            return model
        return np.where(circles & is_judged, ratio(models, precisions), model)

"""The paper's synthetic ridge regression, in NumPy, with its optimum in closed form."""

from functools import lru_cache
from typing import Any

import numpy as np

from flower_ota.privacy.statistic import Poll
from flower_ota.randomness import Randomness, Stream
from flower_ota.settings import Settings
from flower_ota.tasks.split import split

SAMPLES, DIMENSION = 10_000, 10


@lru_cache(maxsize=4)
def _samples(seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = Randomness(seed).generator(Stream.DATA)
    inputs = rng.standard_normal((SAMPLES, DIMENSION))
    return inputs, inputs[:, 1] + 3 * inputs[:, 4] + 0.2 * rng.standard_normal(SAMPLES)


class Ridge:
    """F(w) = mean of ½(wᵀu − v)², plus λ‖w‖². Methods take w of shape (..., d).

    Attributes
    ----------
    parts, targets
        Each device's (inputs, targets), and all targets before they were dealt out.
    mu, L, optimum, best
        The extreme eigenvalues of the Hessian, w* and F(w*).
    """

    def __init__(self, settings: Settings) -> None:
        inputs, targets = _samples(settings.data_seed)
        self._settings, self.targets = settings, targets
        self.parts = [(inputs[rows], targets[rows]) for rows in split(targets, settings)]
        self.sizes = np.array([len(v) for _, v in self.parts])
        self._hessian = self._curvature(inputs)
        self.mu, self.L = (float(x) for x in np.linalg.eigvalsh(self._hessian)[[0, -1]])
        w = self.optimum = np.linalg.solve(self._hessian, inputs.T @ targets / SAMPLES)
        self.best = float(
            np.mean((inputs @ w - targets) ** 2) / 2 + settings.regularization * w @ w
        )
        self._lengths = [np.linalg.norm(u, axis=1) for u, _ in self.parts]
        self._moments = [(u.T @ u, u.T @ v) for u, v in self.parts]
        lengths = np.linalg.norm(inputs, axis=1)
        self._longest = float(lengths.max())
        self._steepest = float(np.max(np.abs(inputs @ w - targets) * lengths))

    def gap(self, weights: np.ndarray) -> np.ndarray:
        """Return the normalised optimality gap, (F(w) − F*)/F*."""
        error = weights - self.optimum
        return np.vecdot(error @ self._hessian, error) / 2 / self.best

    def gradient_sum(self, device: int, weights: np.ndarray, clip: float) -> np.ndarray:
        """Return a device's sum of clipped per-sample gradients."""
        gram, moment = self._moments[device]
        sums = weights @ gram - moment
        # Near the optimum no sample's gradient can reach the clip, and the sum is linear in w.
        distance = np.linalg.norm(weights - self.optimum, axis=-1)
        far = self._steepest + self._longest**2 * distance > clip
        if far.any():
            (inputs, targets), limit = self.parts[device], clip / self._lengths[device]
            residuals = weights[far] @ inputs.T
            residuals -= targets
            sums[far] = np.clip(residuals, -limit, limit, out=residuals) @ inputs
        return sums

    def voting_sum(self, device: int, weights: np.ndarray, poll: Poll) -> np.ndarray:
        """Return a device's answer to a poll, of shape (..., d + 1)."""
        inputs, targets = self.parts[device]
        residuals = weights @ inputs.T - targets
        shrinks = poll.clip / np.maximum(np.abs(residuals) * self._lengths[device], poll.clip)
        votes = poll.votes(shrinks).sum(axis=-1, keepdims=True) - len(targets) * poll.offset
        return poll.gain * np.concatenate([(shrinks * residuals) @ inputs, votes], axis=-1)

    def calibrated(self) -> Settings:
        """Return the settings with the constants named in `from_data` taken from the data."""
        settings = self._settings
        found: dict[str, Any] = {"learning-rate": 1 / self.L, "mu-over-l": self.mu / self.L}
        if settings.radius is not None:
            found["clip"] = 2 * settings.radius * self._longest**2
        if settings.radius is not None and "gradient-bound" in settings.from_data:
            largest = [np.linalg.eigvalsh(self._curvature(u))[-1] for u, _ in self.parts]
            found["gradient-bound"] = tuple(2 * settings.radius * float(x) for x in largest)
        return settings.model_copy(
            update={key.replace("-", "_"): found[key] for key in settings.from_data}
        )

    def _curvature(self, inputs: np.ndarray) -> np.ndarray:
        ridge = 2 * self._settings.regularization * np.eye(DIMENSION)
        return inputs.T @ inputs / len(inputs) + ridge

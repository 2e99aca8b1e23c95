"""How much each round deserves of the budget.

If noise in round t adds `influence[t] / r[t]` to the final loss, the best spends are proportional
to √influence. The functions here return the logarithm of that root, for rounds 1 to T.
"""

import numpy as np


def descent_weights(rounds: int, mu_over_l: float) -> np.ndarray:
    """Return the paper's weights, (1 − μ/L)^((T − t)/2): plain descent with step 1/L."""
    contraction = max(1 - mu_over_l, 1e-30)  # μ = L still ranks the rounds before the last
    return np.arange(rounds - 1, -1, -1) * np.log(contraction) / 2


def momentum_weights(rounds: int, momentum: float) -> np.ndarray:
    """Return weights for Nesterov's method that need no knowledge of μ and L.

    One round's noise is followed through the optimiser on quadratic losses whose curvatures,
    times the step, are spread evenly in the logarithm from 1 down to where nothing is forgotten.
    """
    curvature = np.geomspace(0.01 * (1 - momentum) / rounds, 1, 48)
    error, velocity = np.zeros((2, curvature.size))
    influence = np.empty(rounds)
    for lag in range(rounds):
        gradient = curvature * error + (lag == 0)
        velocity = momentum * velocity + gradient
        error = error - gradient - momentum * velocity
        influence[lag] = curvature @ error**2
    return np.log(influence[::-1]) / 2
